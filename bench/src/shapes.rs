//! Traffic and paths on which a slice could well be slower than no slice, each beside cubic on a
//! port of no slice. The transfers are stock iperf3's.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::thread;
use std::time::Instant;

use socket2::{Protocol, Socket};
use tcpslice_core::parity::{Daemon, Draw, MOST_TIMES, Trouble};
use tcpslice_core::units::{Data, Rate, Time};
use tcpslice_tests::command::{Run, list, number, tcpslice};
use tcpslice_tests::iperf::Iperf;
use tcpslice_tests::lab::Lab;
use tcpslice_tests::transfer::Transfer;
use tcpslice_tests::{file_of, pause};
use tcpslice_user::lab::Spinners;

use crate::figure::{Figure, Samples, Target};
use crate::parity::compare_once;

/// In the slice, and outside it.
const PORTS: [u16; 2] = [5_201, 5_301];
const LEAST_RATE: Target = Target::AtLeast(0.85);
const MOST_TIME: Target = Target::AtMost(MOST_TIMES);

/// One client on a link of 100 Mbit/s.
const BASE: Draw = Draw {
    seed: 0,
    run: 0,
    clients: 1,
    reconnects: false,
    size: Data(0.0),
    is_mixed: false,
    is_in_step: false,
    pause: Time::ZERO,
    rounds: 0,
    rate: Rate(100e6),
    round_trip: Time::ZERO,
    has_messages: false,
    trouble: Trouble::None,
};

/// A text that is missing would silently leave another network to be measured.
fn edited(network: &str, from: &str, to: &str) -> String {
    assert_eq!(network.matches(from).count(), 1, "{from} in {network}");
    network.replace(from, to)
}

/// With the rates of `requests.toml`, and a few more ports.
fn network(draw: &Draw) -> String {
    let file = edited(&draw.network_file(), "'10gbit'", "'100mbit'");
    let file = edited(&file, "ports = 5201", "ports = '5201-5210'");
    edited(&file, "'1kbit'", if draw.clients < 90 { "'1mbit'" } else { "'100kbit'" })
}

fn far(round_trip_ms: f64) -> String {
    network(&Draw { round_trip: Time::from_millis(round_trip_ms), ..BASE })
}

fn lab(network: &str, trouble: Trouble) -> Lab {
    let lab = Lab::up(network);
    lab.await_health();
    lab.prepare(trouble);
    lab
}

/// The `server` node sends, unless the flags have `-R`.
fn iperf(lab: &Lab, port: u16, flags: &str) -> Iperf {
    let algorithm = if port >= PORTS[1] { "-C cubic" } else { "" };
    Iperf::serve(lab, "client", port).call(
        lab,
        "server",
        &format!("-4 -c client -p {port} {algorithm} {flags}"),
    )
}

fn mbit(iperf: Iperf) -> f64 {
    number(&iperf.report()["end"]["sum_received"]["bits_per_second"]) / 1e6
}

/// `measure` gives one round's value in the slice, and outside it.
fn beside_cubic(
    name: &str,
    rounds: usize,
    (unit, target): (&'static str, Target),
    measure: impl Fn() -> [f64; 2],
) -> Figure {
    let measured: Vec<[f64; 2]> = (0..rounds).map(|_| measure()).collect();
    let sides = [0, 1].map(|side| Samples::of(&measured, |round| round[side]));
    Figure::ratio(format!("{name}, slice / cubic"), sides, unit, target)
}

/// One transfer on a troubled or a long path.
pub fn paths(rounds: usize) -> Vec<Figure> {
    let _awake = Spinners::start();
    let with_min_rate = |network: String, rate: &str| edited(&network, "'1mbit'", rate);
    let slow_hop = "tc qdisc add dev to-client root tbf rate 10mbit burst 3100 limit 15000";
    let cases = [
        (
            "round trip of 50 ms",
            with_min_rate(far(50.0), "'80mbit'"),
            Trouble::None,
            "",
            LEAST_RATE,
        ),
        (
            "round trip of 200 ms",
            with_min_rate(far(200.0), "'40mbit'"),
            Trouble::None,
            "",
            LEAST_RATE,
        ),
        ("0.3% lost", far(0.0), Trouble::Loss(0.003), "", LEAST_RATE),
        ("1% lost", far(0.0), Trouble::Loss(0.01), "", LEAST_RATE),
        ("5% lost", far(0.0), Trouble::Loss(0.05), "", LEAST_RATE),
        ("1% lost, round trip of 20 ms", far(20.0), Trouble::Loss(0.01), "", Target::AtLeast(2.0)),
        ("1% overtaken by 1 ms", far(0.0), Trouble::Reordering(0.01), "", LEAST_RATE),
        ("3% overtaken by 1 ms", far(0.0), Trouble::Reordering(0.03), "", LEAST_RATE),
        ("behind an unrated 10 Mbit/s and 15 kB", far(10.0), Trouble::None, slow_hop, LEAST_RATE),
    ];
    let figure =
        |(name, network, trouble, script, target): (&str, String, Trouble, &str, Target)| {
            let lab = lab(&network, trouble);
            lab.exec("r0", script).ok();
            beside_cubic(name, rounds, ("Mbit/s", target), || {
                PORTS.map(|port| mbit(iperf(&lab, port, "-t 5")))
            })
        };
    cases.map(figure).into()
}

/// Replies of 32 kB to 1 MB: too large for a message, and soon over.
pub fn fetches(rounds: usize) -> Vec<Figure> {
    let cases =
        [(8, 200, 250.0), (32, 200, 1_000.0), (8, 1_000, 1_200.0), (100, 32, 0.0), (30, 64, 0.0)];
    let figure = |(clients, kilobytes, pause_ms): (usize, u32, f64)| {
        let (is_in_step, size) = (pause_ms == 0.0, Data::from_bytes(kilobytes * 1_000));
        let pause = Time::from_millis(pause_ms.max(20.0));
        let draw = Draw {
            clients,
            size,
            is_in_step,
            pause,
            rounds: (5.0 / pause.0.max(0.4)) as usize,
            ..BASE
        };
        let name = format!(
            "{clients} × {kilobytes} kB {}",
            if is_in_step { "in step" } else { "with pauses" }
        );
        beside_cubic(&name, rounds, ("ms", MOST_TIME), || {
            let times = compare_once(&draw, &network(&draw));
            [times.slice.millis(), times.cubic.millis()]
        })
    };
    cases.map(figure).into()
}

fn open(lab: &Lab, port: u16) -> (TcpStream, TcpStream) {
    let choose = |socket: &Socket| {
        if port >= PORTS[1] { socket.set_tcp_congestion(b"cubic") } else { Ok(()) }
    };
    Transfer::streams(
        Protocol::TCP,
        &lab.place("server"),
        &lab.place("client"),
        lab.address("client", port),
        choose,
        choose,
    )
}

/// Its rate from the second second on.
fn resume_without(daemon: Daemon) -> [f64; 2] {
    let lab = lab(&far(0.0), Trouble::None);
    let transfers = PORTS.map(|port| {
        let (sender, receiver) = open(&lab, port);
        let transfer = Transfer::over(sender, receiver);
        transfer.send_only(2_000_000);
        transfer
    });
    lab.strike(Trouble::Away { daemon, at: Time(1.5) });
    transfers.map(|transfer| {
        transfer.send_endlessly();
        pause(1.0);
        transfer.mbit_over(2.0)
    })
}

/// The longest time from a `write` to its `read`, in ms.
fn trickle_through_outage(lab: &Lab, port: u16, outage: Trouble) -> f64 {
    const MESSAGES: usize = 600;
    let (mut writer, mut reader) = open(lab, port);
    writer.set_nodelay(true).expect("it is TCP");
    thread::scope(|scope| {
        scope.spawn(|| lab.strike(outage));
        let written = scope.spawn(move || {
            let write = |_| {
                pause(0.005);
                let now = Instant::now();
                writer.write_all(&[0; 100]).map(|()| now).expect("the connection holds")
            };
            (0..MESSAGES).map(write).collect::<Vec<Instant>>()
        });
        let read = |_| reader.read_exact(&mut [0; 100]).map(|()| Instant::now()).expect("it comes");
        let read: Vec<Instant> = (0..MESSAGES).map(read).collect();
        let times = read.into_iter().zip(written.join().expect("it ends"));
        times.map(|(read, written)| (read - written).as_secs_f64() * 1e3).fold(0.0, f64::max)
    })
}

/// What else is on the link, or is missing from it.
pub fn company(rounds: usize) -> Vec<Figure> {
    let _awake = Spinners::start();
    let away = [
        ("the controller", Daemon::Controller),
        ("its agent", Daemon::Host),
        ("its router's agent", Daemon::Router),
    ];
    let mut figures = Vec::from(away.map(|(name, daemon)| {
        let name = format!("a transfer after a rest, without {name}");
        beside_cubic(&name, rounds, ("Mbit/s", LEAST_RATE), || resume_without(daemon))
    }));

    let outage = Trouble::Outage { at: Time(0.5), lasts: Time(0.3) };
    let name = "the worst delay of 100 B every 5 ms, with an outage of 0.3 s";
    figures.push(beside_cubic(name, rounds, ("ms", MOST_TIME), || {
        let lab = lab(&far(0.0), outage);
        PORTS.map(|port| trickle_through_outage(&lab, port, outage))
    }));

    let pools = "messages = { size = '2kB', at_once = 2, per_second = 500 }\n\
        [slices.other]\nmatch = { ports = 6000 }\ndelay = '10ms'\nmin_rate = '1mbit'\nmax_rate = '100mbit'\n\
        messages = { size = '16kB', per_second = 200 }\n";
    let name = "a transfer in a slice with messages, beside another's unused pool";
    figures.push(beside_cubic(name, rounds, ("Mbit/s", LEAST_RATE), || {
        let lab = lab(&(far(0.0) + pools), Trouble::None);
        PORTS.map(|port| {
            let _queries = iperf(&lab, port + 1, "-t 6 -b 2M -l 500 -N");
            mbit(iperf(&lab, port, "-t 5"))
        })
    }));

    let uneven = edited(&far(0.0), "rate = '100000000bit'", "rate = ['10mbit', '100mbit']");
    let uneven = edited(&uneven, "'10000000ns'", "'50ms'");
    let name = "an upload of 10 Mbit/s beside a download of 100";
    figures.push(beside_cubic(name, rounds, ("Mbit/s", Target::AtLeast(0.7)), || {
        let lab = lab(&uneven, Trouble::None);
        PORTS.map(|port| {
            let _download = iperf(&lab, port + 1, "-t 10");
            mbit(iperf(&lab, port, "-R -O 2 -t 6"))
        })
    }));
    figures
}

/// The paper's three flows, each a stock iperf3 with its idle control connection.
pub fn paper_with_iperf(rounds: usize) -> Vec<Figure> {
    let network = include_str!("../../examples/paper.toml");
    let plan = tcpslice(&["plan", "--json"]).arg(file_of(network).path()).ended().json();
    let planned = number(&plan["flows"][0]["rate_bps"]);
    let round = |_| {
        let (lab, _awake) = (lab(network, Trouble::None), Spinners::start());
        let call = |host: u16| {
            let flags = format!("-4 -c s{host} -O 1 -t 4");
            Iperf::serve(&lab, &format!("s{host}"), 5_201).call(&lab, &format!("h{host}"), &flags)
        };
        let all = [0, 1, 2].map(call);
        pause(3.0);
        let status = lab.status();
        let others = list(&status["flows"]).iter().filter(|flow| flow["state"] != "guaranteed");
        // iperf3 counts payload, and a plan frames.
        let slowest = all.map(mbit).into_iter().fold(f64::INFINITY, f64::min) * 1_514.0 / 1_448.0;
        [slowest, planned / 1e6, others.count() as f64]
    };
    let measured: Vec<[f64; 3]> = (0..rounds).map(round).collect();
    let [slowest, planned, others] = [0, 1, 2].map(|it| Samples::of(&measured, |round| round[it]));
    vec![
        Figure::ratio(
            "the slowest of three iperf3 / plan",
            [slowest, planned],
            "Mbit/s",
            LEAST_RATE,
        ),
        Figure::plain("not guaranteed", others, "flows", Target::AtMost(0.0)),
    ]
}
