//! Slices side by side: a tight one beside a crowd, and two tenants with totals.

use serde_json::Value;
use tcpslice_tests::command::{Run, list, number, tcpslice};
use tcpslice_tests::lab::Lab;
use tcpslice_tests::{eventually, file_of};
use tcpslice_user::lab::Spinners;

use crate::figure::{Figure, Samples, Target};

/// 300 sensors write in the same instant, twice a second.
const CROWD: &str = "hosts = ['robot', 'sensors', 'edge']
routers = ['r']
links = [{ ends = ['robot', 'r'] }, { ends = ['sensors', 'r'] }, { ends = ['r', 'edge'], rate = '100mbit' }]
flows = [
  { name = 'robot', slice = 'motion', from = 'robot', to = 'edge', stop = '6s' },
  { name = 'sensor', slice = 'telemetry', from = 'sensors', to = 'edge', count = 300, message = '1400B', every = '500ms', stop = '6s' },
]
control.levels = 4
slices.motion.preset = 'urllc'
slices.telemetry.preset = 'mmtc'
";

const TENANTS: &str = include_str!("../../examples/tenants.toml");
/// iperf3 counts payload, and totals count frames.
const FRAME_PER_PAYLOAD: f64 = 1514.0 / 1448.0;

pub fn levels(rounds: usize) -> Vec<Figure> {
    let file = file_of(CROWD);
    let p99_ms = |algorithm: &str| {
        let run =
            tcpslice(&["lab", "run", "--json", "--cc", algorithm]).arg(file.path()).ended().json();
        number(&run["phases"][0]["flows"][0]["delay_with_borrowed_p99_s"]) * 1e3
    };
    let measured: Vec<[f64; 2]> = (0..rounds).map(|_| ["tcpslice", "paced"].map(p99_ms)).collect();
    let [ours, paced] = [0, 1].map(|side| Samples::of(&measured, |round| round[side]));
    vec![
        Figure::plain("p99 of a 1 ms slice beside 300 writers", ours, "ms", Target::AtMost(1.0)),
        Figure::plain("the same with fixed pacing in one queue", paced, "ms", Target::None),
    ]
}

/// Mbit/s of frames in each interval of a receiver's report.
fn intervals(report: &Value) -> Vec<f64> {
    let whole = list(&report["intervals"]).iter().filter(|it| number(&it["sum"]["seconds"]) > 0.09);
    whole.map(|it| number(&it["sum"]["bits_per_second"]) / 1e6 * FRAME_PER_PAYLOAD).collect()
}

pub fn tenants(rounds: usize) -> Vec<Figure> {
    let mut lab = Lab::up(TENANTS);
    for (host, port) in [("small", 5_201), ("large", 5_202)] {
        lab.spawn(lab.exec(host, &format!("exec iperf3 -s -p {port} >/dev/null")));
        eventually(|| lab.exec(host, "ss -tlnH").ok(), |it| it.contains(&format!(":{port}")));
    }
    let _awake = Spinners::start();
    let receive = |script: &str| intervals(&lab.exec("server", script).ended().json());
    let round = |_| {
        std::thread::scope(|scope| {
            let large = scope.spawn(|| receive("iperf3 -4 -J -R -c large -p 5202 -P 25 -t 6 -i 1"));
            let small = receive("sleep 3; iperf3 -4 -J -R -c small -p 5201 -t 2 -i 0.1");
            [small[1], large.join().expect("it ran").into_iter().fold(0.0, f64::max)]
        })
    };
    let measured: Vec<[f64; 2]> = (0..rounds).map(round).collect();
    let [small, large] = [0, 1].map(|side| Samples::of(&measured, |round| round[side]));
    vec![
        // 40 Mbit/s within 1%: a sender paces 0.2% under its grant, and 100 ms are 330 frames.
        Figure::plain(
            "the single connection, from 100 to 200 ms",
            small,
            "Mbit/s",
            Target::AtLeast(39.6),
        ),
        Figure::plain("the other slice's highest second", large, "Mbit/s", Target::AtMost(80.0)),
    ]
}
