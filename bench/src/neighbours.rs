//! What tcpslice costs a fast link, and the traffic that it does not serve.

use socket2::Socket;
use tcpslice_tests::command::{Run, tcpslice};
use tcpslice_tests::exchange::Service;
use tcpslice_tests::iperf::Iperf;
use tcpslice_tests::lab::Lab;
use tcpslice_tests::pause;
use tcpslice_tests::transfer::Transfer;

use crate::figure::{Figure, Samples, Target};
use crate::networks::one_link;

const OURS: &str = "tcpslice";

fn lab_of(network: &str, queues: &str) -> Lab {
    Lab::up_with(network, &["--no-spin", "--queues", queues])
}

/// Milliseconds, with a pause before each. The replies go from `a` to `s`, as the transfers do.
fn replies(lab: &Lab, port: u16, algorithm: Option<&'static str>, bytes: u32) -> Samples {
    let service = Service::start(&lab.place("a"), lab.address("a", port), algorithm);
    let mut client = service.connect(&lab.place("s"));
    let ask = |_| {
        pause(0.01);
        client.ask(bytes).as_secs_f64() * 1e3
    };
    (0..200).map(ask).collect()
}

/// One stock iperf3 on 10 Gbit, and a 4 kB reply beside it.
pub fn ten_gigabit(rounds: usize) -> Vec<Figure> {
    let network = one_link("10gbit", "delay = '2ms', min_rate = '1mbit', max_rate = '10gbit'")
        .replace("ports = 5201", "ports = '5201-5202'");
    let run = |(queues, port): (&str, u16)| {
        let lab = lab_of(&network, queues);
        let cubic = if (queues, port) == (OURS, 5_202) { "" } else { "-C cubic" };
        let flags = format!("-c s -p {port} -t 7 -O 1 {cubic}");
        let bulk = Iperf::serve(&lab, "s", port).call(&lab, "a", &flags);
        pause(2.0);
        let reply = replies(&lab, 5_201, (queues != OURS).then_some("cubic"), 4_000).median();
        let bps = bulk.report()["end"]["sum_received"]["bits_per_second"].as_f64();
        [bps.expect("iperf3 reports its rate") / 1e9, reply]
    };
    let setups = [(OURS, 5_202), (OURS, 5_301), ("fifo", 5_301), ("priority", 5_301)];
    let measured: Vec<_> = (0..rounds).map(|_| setups.map(run)).collect();
    let of = |setup: usize, value: usize| Samples::of(&measured, |round| round[setup][value]);
    let figures =
        ["a slice's transfer", "best effort"].into_iter().zip(0..).map(|(bulk, setup)| {
            let rates = [of(setup, 0), of(2, 0)];
            let most = Target::AtMost(1.25 + 0.3 / of(3, 1).median());
            [
                Figure::ratio(
                    format!("{bulk} / cubic in a plain tbf"),
                    rates,
                    "Gbit/s",
                    Target::AtLeast(0.8),
                ),
                Figure::ratio(
                    "  median reply beside it / priority",
                    [of(setup, 1), of(3, 1)],
                    "ms",
                    most,
                ),
            ]
        });
    figures.flatten().collect()
}

/// A light flow of no slice beside four cubic transfers. The control is fq_codel if the kernel has it.
pub fn light_flow(rounds: usize) -> Vec<Figure> {
    const MBIT: f64 = 20.0;
    const PAYLOAD_PART: f64 = 1_448.0 / 1_514.0;
    let network = one_link(&format!("{MBIT}mbit"), "preset = 'embb'");
    let run = |queues: &str| {
        let lab = lab_of(&network, queues);
        let cubic = |socket: &Socket| socket.set_tcp_congestion(b"cubic");
        let start = |port| {
            Transfer::start_with(
                &lab.place("a"),
                &lab.place("s"),
                lab.address("s", port),
                cubic,
                cubic,
            )
        };
        let bulk: Vec<Transfer> = (5_301..5_305).map(start).collect();
        pause(2.0);
        let received = || bulk.iter().map(Transfer::received_bytes).sum::<u64>();
        let (began, before) = (std::time::Instant::now(), received());
        let times = replies(&lab, 5_300, Some("cubic"), 100);
        let mbit = (received() - before) as f64 * 8e-6 / began.elapsed().as_secs_f64();
        (times, 100.0 * mbit / PAYLOAD_PART / MBIT)
    };
    let ours = || run(OURS);
    if tcpslice(&["doctor"]).ended().stdout.contains("no fq_codel") {
        let measured: Vec<_> = (0..rounds).map(|_| ours()).collect();
        let (p90, full) =
            (Samples::of(&measured, |it| it.0.percentile(90)), Samples::of(&measured, |it| it.1));
        return vec![
            Figure::plain("p90 in the FIFO", p90, "ms", Target::AtMost(25.0)),
            Figure::plain("  the link is full to", full, "%", Target::AtLeast(90.0)),
        ];
    }
    let measured: Vec<_> = (0..rounds).map(|_| [ours(), run("fq_codel")]).collect();
    let [ours, alone] = [0, 1].map(|side| Samples::of(&measured, |round| round[side].0.p99()));
    let most = Target::AtMost(1.0 + 2.0 / alone.median());
    vec![Figure::ratio("p99, tcpslice / fq_codel alone", [ours, alone], "ms", most)]
}
