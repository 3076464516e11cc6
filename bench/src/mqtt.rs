//! Stock mosquitto, which leaves Nagle's algorithm on, with publishes that come in pairs.

use socket2::Socket;
use tcpslice_tests::command::Run;
use tcpslice_tests::lab::Lab;
use tcpslice_tests::transfer::Transfer;
use tcpslice_tests::{eventually, file_of, pause};
use tcpslice_user::lab::Spinners;

use crate::figure::{Figure, Samples, Target};
use crate::networks::REQUESTS;

/// In the slice, and outside it.
const PORTS: [u16; 2] = [5_201, 5_301];
const DELAY_MS: f64 = 5.0;

/// Prints when each of 200 messages arrived, and when it was published. The first two are not
/// printed, as they wait for the publisher to connect.
const CLIENTS: &str = r#"
mosquitto_sub -h server -p $PORT -t t -F '%U %p' -C 202 -W 40 | tail -n +3 &
sleep 1
bash -c 'for pair in {0..100}; do
    echo $EPOCHREALTIME; echo $EPOCHREALTIME; sleep $((pair ? 0 : 1)).05
done' | mosquitto_pub -h server -p $PORT -t t -l
wait"#;

pub fn publishes(rounds: usize) -> Vec<Figure> {
    let network = REQUESTS.replace("\"2ms", &format!("\"{DELAY_MS}ms"))
        + "messages = { size = '200B', at_once = 4, per_second = 100 }\n";
    let listeners = PORTS.map(|port| format!("listener {port}\n")).concat();
    let (mut lab, configuration) =
        (Lab::up(&network), file_of(&(listeners + "allow_anonymous true\n")));
    let broker = std::env::var("MOSQUITTO_PROGRAM").unwrap_or("mosquitto".to_owned());
    let script = format!("exec {broker} -c {} 2>/dev/null", configuration.path().display());
    lab.spawn(lab.exec("server", &script));
    eventually(|| lab.exec("server", "ss -4tlnH 'sport = 5301'").ok(), |it| !it.is_empty());

    let cubic = |socket: &Socket| socket.set_tcp_congestion(b"cubic");
    let _bulk = [("other", "server"), ("server", "other")].map(|(from, to)| {
        Transfer::start_with(&lab.place(from), &lab.place(to), lab.address(to, 5_400), cubic, cubic)
    });
    let _awake = Spinners::start();
    pause(1.5);
    let p99_ms = |port: u16| {
        let printed =
            lab.exec("client", CLIENTS).env("PORT", port.to_string()).env("LC_ALL", "C").ok();
        let took = |line: &str| {
            let (arrived, published) = line.split_once(' ')?;
            Some((arrived.parse::<f64>().ok()? - published.parse::<f64>().ok()?) * 1e3)
        };
        let times: Option<Samples> = printed.lines().map(took).collect();
        times.filter(|_| printed.lines().count() == 200).expect("all messages arrive").p99()
    };
    let measured: Vec<[f64; 2]> = (0..rounds).map(|_| PORTS.map(p99_ms)).collect();
    let sides = || [0, 1].map(|side| Samples::of(&measured, |round| round[side]));
    let [ours, _] = sides();
    vec![
        Figure::plain("p99 from publisher to subscriber", ours, "ms", Target::AtMost(DELAY_MS)),
        Figure::ratio("the same, slice / no slice", sides(), "ms", Target::AtMost(1.0)),
    ]
}
