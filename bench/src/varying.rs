//! `tcpslice up` on lines whose rate varies, with a call, four cubic downloads and an upload.

use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use socket2::Socket;
use tcpslice_common::units::Nanos;
use tcpslice_core::network::Network;
use tcpslice_core::network::trace::Trace;
use tcpslice_core::units::{Data, Rate, Time};
use tcpslice_tests::command::Run as _;
use tcpslice_tests::office::{CALL_PORT, FAR_END, MOBILE_LATENCY_MS, Office};
use tcpslice_tests::pause;
use tcpslice_tests::transfer::Transfer;
use tcpslice_user::lab::Spinners;
use tcpslice_user::system::now;

use crate::autorate::{self, Autorate};
use crate::figure::{Figure, Samples, Target};

/// The load runs for so long before the traces begin anew, and the measurement with them.
const WARM_UP: f64 = 4.0;
const SAMPLE_PERIOD: f64 = 0.1;
/// What the applications get counts with its Ethernet, IPv4 and TCP headers.
const FRAME_OF_PAYLOAD: f64 = 1_514.0 / 1_448.0;
const PROBE: Data = Data(54.0 * 8.0);
/// Out and in, each from its floor to its top.
const USUAL_RANGES: [[f64; 2]; 2] = [[2.0, 15.0], [5.0, 80.0]];
/// It names the directory of Mahimahi's traces, which are not part of this project.
const TRACES_VARIABLE: &str = "MAHIMAHI_TRACES";

struct Line {
    name: &'static str,
    /// As a network file has it.
    trace: String,
    ranges_mbit: [[f64; 2]; 2],
    seconds: f64,
    has_outages: bool,
}

#[derive(Clone, Copy, PartialEq)]
enum Shaper {
    Ours,
    /// With this threshold in milliseconds.
    Autorate(f64),
    Floor,
    Mean,
    Absent,
}

/// The first is the threshold that has given cake-autorate's law the least delay, and the second its default.
const CONTROLS: [(&str, Shaper); 5] = [
    ("cake-autorate's law at 5 ms", Shaper::Autorate(5.0)),
    ("cake-autorate's law at 30 ms", Shaper::Autorate(30.0)),
    ("a shaper at the floor", Shaper::Floor),
    ("a shaper at the mean", Shaper::Mean),
    ("no shaper", Shaper::Absent),
];

/// Each array is for the way out and the way in. Times count from the start of the traces.
struct Run {
    traces: [Trace; 2],
    /// When each datagram was sent, and its delay above the idle one in milliseconds.
    call: [Vec<(Time, f64)>; 2],
    /// What the applications had got by then.
    received: Vec<(Nanos, [Data; 2])>,
    probes: Rate,
}

impl Line {
    fn generated(name: &'static str, trace: String, seconds: f64) -> Self {
        Self { name, trace, ranges_mbit: USUAL_RANGES, seconds, has_outages: false }
    }

    fn traces(&self) -> [Trace; 2] {
        let file = format!(
            "hosts = ['a', 'b']\nlinks = [{{ ends = ['a', 'b'], trace = {} }}]",
            self.trace
        );
        let mut network = Network::parse(&file).expect("it is a network");
        let read = |name: &str| Trace::from_mahimahi(&std::fs::read(name).expect("it is there"));
        network.load_traces(read).expect("they are traces");
        [0, 1].map(|link| network.trace(link).expect("it has one").clone())
    }

    fn measure(&self, shaper: Shaper) -> Run {
        let (mut office, traces) = (Office::mobile(&self.trace), self.traces());
        let means =
            traces.each_ref().map(|it| it.rate_within(Nanos(0), Time(self.seconds).nanos()));
        let rates = [0, 1].map(|way| match (shaper, self.ranges_mbit[way]) {
            (Shaper::Floor, [floor, _]) => format!("{floor}mbit"),
            (Shaper::Mean, _) => format!("{:.2}mbit", means[way].mbit()),
            (_, [floor, top]) => format!("{floor}mbit..{top}mbit"),
        });
        // As on a wire, where no frame is longer than the MTU.
        office.lab.exec("pc", "ip link set to-gw gso_max_segs 1").ok();
        // Where no route leads, the agent's own probes find nothing and move nothing.
        let probe = if matches!(shaper, Shaper::Autorate(_)) { "203.0.113.99" } else { FAR_END };
        if shaper != Shaper::Absent {
            office.up(&format!(
                "--dev wan0 --rate {} --probe {probe} --slice calls:udp/5004:100ms",
                rates.join(",")
            ));
        }
        let (office, is_over) = (&office, &AtomicBool::new(false));
        std::thread::scope(|scope| {
            if let Shaper::Autorate(threshold_ms) = shaper {
                let range = |way: usize| self.ranges_mbit[way].map(Rate::from_mbit);
                let laws = [0, 1].map(|way| {
                    Autorate::new(Time::from_millis(threshold_ms), range(way), means[way])
                });
                scope.spawn(move || autorate::drive(office, laws, is_over));
                // It must see the line idle first.
                pause(1.0);
            }
            let run = self.play(office, traces);
            is_over.store(true, Relaxed);
            run
        })
    }

    fn play(&self, office: &Office, traces: [Trace; 2]) -> Run {
        let (lab, cubic) = (&office.lab, |it: &Socket| it.set_tcp_congestion(b"cubic"));
        lab.restart_traces();
        let upload = Transfer::start_with(
            &lab.place("pc"),
            &lab.place("net"),
            lab.address("net", 5_301),
            cubic,
            cubic,
        );
        let downloads = [5_302, 5_303, 5_304, 5_305].map(|port| office.download(port, "cubic"));
        let received = || {
            let bytes =
                [upload.received_bytes(), downloads.iter().map(Transfer::received_bytes).sum()];
            bytes.map(|it| Data::from_bytes(it) * FRAME_OF_PAYLOAD)
        };
        pause(WARM_UP);
        let (probes, start) = (lab.count("net", "meta l4proto icmp"), lab.restart_traces());
        std::thread::scope(|scope| {
            let call =
                scope.spawn(|| office.timed_call(lab.address("net", CALL_PORT), self.seconds));
            let sample = || (now().since(start), received());
            let later = std::iter::repeat_with(|| (pause(SAMPLE_PERIOD), sample()).1);
            let later = later.take_while(|(time, _)| Time::from(*time).0 < self.seconds);
            let received = [sample()].into_iter().chain(later).collect();
            let probes = PROBE * probes() / Time::from(now().since(start));
            let above_idle =
                |(sent, ms): (Nanos, f64)| (sent.since(start).into(), ms - MOBILE_LATENCY_MS);
            let call =
                call.join().expect("it ends").map(|all| all.into_iter().map(above_idle).collect());
            Run { traces, call, received, probes }
        })
    }
}

impl Run {
    fn p95_ms(&self, way: usize) -> f64 {
        Samples::from_iter(self.call[way].iter().map(|(_, ms)| *ms)).percentile(95)
    }

    /// Of these directions' capacity, between two samples.
    fn percent_between(
        &self,
        ways: &[usize],
        [(from, before), (to, after)]: [(Nanos, [Data; 2]); 2],
    ) -> f64 {
        let got = ways.iter().map(|&way| after[way] - before[way]).sum::<Data>()
            / Time::from(to.since(from));
        100.0 * (got / ways.iter().map(|&way| self.traces[way].rate_within(from, to)).sum())
    }

    fn percent(&self) -> f64 {
        self.percent_between(&[0, 1], [self.received[0], self.received[self.received.len() - 1]])
    }
}

fn compare(line: &Line, rounds: usize) -> Vec<Figure> {
    let runs: Vec<(Run, [Run; 5])> = (0..rounds)
        .map(|_| (line.measure(Shaper::Ours), CONTROLS.map(|(_, it)| line.measure(it))))
        .collect();
    let least = if line.has_outages { Target::None } else { Target::AtLeast(75.0) };
    let throughput = Samples::of(&runs, |(ours, _)| ours.percent());
    let mut figures = vec![Figure::plain(
        format!("{}: throughput", line.name),
        throughput,
        "% of the capacity",
        least,
    )];
    for (index, (name, shaper)) in CONTROLS.into_iter().enumerate() {
        let sides = |value: &dyn Fn(&Run) -> f64| {
            [Samples::of(&runs, |it| value(&it.0)), Samples::of(&runs, |it| value(&it.1[index]))]
        };
        let judged =
            |target| if matches!(shaper, Shaper::Autorate(_)) { target } else { Target::None };
        figures.extend([
            Figure::ratio(
                format!("  against {name}: throughput"),
                sides(&Run::percent),
                "%",
                judged(Target::AtLeast(1.0)),
            ),
            Figure::ratio(
                "    the call's p95 above idle, out",
                sides(&|it| it.p95_ms(0)),
                "ms",
                judged(Target::AtMost(0.5)),
            ),
            Figure::ratio("    in", sides(&|it| it.p95_ms(1)), "ms", judged(Target::AtMost(0.5))),
        ]);
    }
    figures
}

/// The law was tuned to other seeds.
pub fn generated(rounds: usize) -> Vec<Figure> {
    let _awake = Spinners::start();
    let line = |name: &'static str, seconds: f64| {
        let trace = |range: &str, seed: u32| {
            format!("{{ kind = '{name}', rate = '{range}', seed = {seed} }}")
        };
        Line::generated(
            name,
            format!("[{}, {}]", trace("3mbit..14mbit", 71), trace("8mbit..70mbit", 72)),
            seconds,
        )
    };
    [line("walk", 30.0), line("handover", 50.0)]
        .iter()
        .flat_map(|line| compare(line, rounds))
        .collect()
}

/// The first 50 s of each. Only Verizon's has a way out.
pub fn recorded(rounds: usize) -> Vec<Figure> {
    let Some(directory) = std::env::var_os(TRACES_VARIABLE) else {
        println!("SKIPPED: set {TRACES_VARIABLE} to the directory of Mahimahi's traces");
        return Vec::new();
    };
    let _awake = Spinners::start();
    let line = |name: &'static str, range_in: [f64; 2]| {
        let files = ["Verizon-LTE-short.up".to_owned(), format!("{name}-LTE-short.down")];
        let trace = format!("{:?}", files.map(|file| Path::new(&directory).join(file)));
        Line { name, trace, ranges_mbit: [[1.5, 15.0], range_in], seconds: 50.0, has_outages: true }
    };
    [line("Verizon", [1.5, 20.0]), line("TMobile", [3.0, 50.0])]
        .iter()
        .flat_map(|line| compare(line, rounds))
        .collect()
}

/// Both directions halve and double together.
pub fn steps(rounds: usize) -> Vec<Figure> {
    const STEP: f64 = 5.0;
    /// The delay counts as back under this, which is above what finding a steady line's capacity adds.
    const CALM_MS: f64 = 20.0;
    let _awake = Spinners::start();
    let trace = "[{ kind = 'steps', rate = ['12mbit', '6mbit'] }, { kind = 'steps', rate = ['50mbit', '25mbit'] }]";
    let line = Line::generated("steps", trace.to_owned(), 7.0 * STEP);
    let runs: Vec<Run> = (0..rounds).map(|_| line.measure(Shaper::Ours)).collect();
    let each = |first: f64, value: &dyn Fn(&Run, Time) -> f64| -> Samples {
        let times = [0.0, 2.0, 4.0].map(|steps| Time((first + steps) * STEP));
        runs.iter().flat_map(|run| times.map(|time| value(run, time))).collect()
    };
    let back = |run: &Run, halved: Time| {
        let slow = run
            .call
            .iter()
            .flatten()
            .filter(|(_, ms)| *ms > CALM_MS)
            .map(|(sent, _)| (*sent - halved).0);
        slow.filter(|after| *after < STEP / 2.0).fold(0.0, f64::max)
    };
    let full = |way: usize| {
        move |run: &Run, doubled: Time| {
            let later = run.received.windows(3).filter(|it| Time::from(it[0].0) > doubled);
            let mut full = later.filter(|it| run.percent_between(&[way], [it[0], it[2]]) >= 85.0);
            full.next().map_or(f64::INFINITY, |it| (Time::from(it[2].0) - doubled).0)
        }
    };
    let floor = Rate::from_mbit(USUAL_RANGES[0][0]);
    let idle = |_| {
        let mut office = Office::mobile(trace);
        office.up(&format!("--dev wan0 --rate 2mbit..15mbit,5mbit..80mbit --probe {FAR_END}"));
        let probes = office.lab.count("net", "meta l4proto icmp");
        pause(STEP);
        100.0 * (PROBE * probes() / Time(STEP) / floor)
    };
    vec![
        Figure::plain(
            "after a halving, the delay is back in",
            each(1.0, &back),
            "s",
            Target::AtMost(1.0),
        ),
        Figure::plain(
            "after a doubling, the downloads have 85% in",
            each(2.0, &full(1)),
            "s",
            Target::AtMost(2.0),
        ),
        Figure::plain(
            "throughput",
            Samples::of(&runs, Run::percent),
            "% of the capacity",
            Target::AtLeast(75.0),
        ),
        Figure::plain(
            "probes",
            Samples::of(&runs, |it| 100.0 * (it.probes / floor)),
            "% of the floor",
            Target::AtMost(1.0),
        ),
        Figure::plain(
            "  on an idle line",
            (0..rounds).map(idle).collect(),
            "% of the floor",
            Target::None,
        ),
    ]
}
