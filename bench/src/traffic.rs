//! Delay and throughput of real TCP, from `lab run`.

use serde_json::Value;
use tcpslice_tests::command::{Run, list, number, tcpslice};
use tcpslice_tests::file_of;

use crate::figure::{Figure, Samples, Target};
use crate::networks::{self, one_link};

struct Measured(Value);

impl Measured {
    fn flows(&self, key: &str) -> impl Iterator<Item = f64> {
        list(&self.0["phases"][0]["flows"]).iter().map(move |flow| number(&flow[key]))
    }

    /// Of the flow that fares worst, over all its packets.
    fn p99_ms(&self) -> f64 {
        self.flows("delay_with_borrowed_p99_s").fold(0.0, f64::max) * 1e3
    }

    /// The same, over the packets that its bound is for.
    fn promised_p99_ms(&self) -> f64 {
        self.flows("delay_p99_s").fold(0.0, f64::max) * 1e3
    }

    fn borrowed_percent(&self) -> f64 {
        self.flows("borrowed_packets").sum::<f64>() / self.flows("packets").sum::<f64>() * 100.0
    }

    fn least_bound_ms(&self) -> f64 {
        self.flows("delay_bound_s").fold(f64::INFINITY, f64::min) * 1e3
    }

    fn mbit(&self) -> f64 {
        self.flows("rate_bps").sum::<f64>() / 1e6
    }

    fn jain_index(&self) -> f64 {
        number(&self.0["phases"][0]["jain_index"])
    }
}

/// One list of rounds for each algorithm.
fn in_turns<const N: usize>(
    network: &str,
    algorithms: [&str; N],
    rounds: usize,
) -> [Vec<Measured>; N] {
    let (file, mut runs) = (file_of(network), algorithms.map(|_| Vec::new()));
    for _ in 0..rounds {
        for (algorithm, runs) in algorithms.iter().zip(&mut runs) {
            let mut command =
                tcpslice(&["lab", "run", "--json", "--duration=6s", "--cc", algorithm]);
            runs.push(Measured(command.arg(file.path()).ended().json()));
        }
    }
    runs
}

fn both(runs: [&[Measured]; 2], value: fn(&Measured) -> f64) -> [Samples; 2] {
    runs.map(|runs| Samples::of(runs, value))
}

fn flows(count: usize) -> String {
    format!("[[flows]]\nname = 'f'\nslice = 'x'\nfrom = 'a'\nto = 's'\ncount = {count}\n")
}

pub fn paper(rounds: usize) -> Vec<Figure> {
    let flow = |n: usize| {
        format!("[[flows]]\nname = 'f{n}'\nslice = 'embb'\nfrom = 'h{n}'\nto = 's{n}'\n")
    };
    let network = networks::paper().to_owned() + &(0..3).map(flow).collect::<String>();
    let [ours, paced, cubic, bbr] =
        in_turns(&network, ["tcpslice", "paced", "cubic", "bbr"], rounds);
    let best = (0..rounds).map(|round| {
        [&paced, &cubic, &bbr].map(|runs| runs[round].mbit()).into_iter().fold(0.0, f64::max)
    });
    let p99 = Measured::p99_ms;
    vec![
        Figure::ratio(
            "p99 delay, tcpslice / fixed pacing",
            both([&ours, &paced], p99),
            "ms",
            Target::AtMost(1.5),
        ),
        Figure::ratio(
            "p99 delay, cubic / tcpslice",
            both([&cubic, &ours], p99),
            "ms",
            Target::AtLeast(50.0),
        ),
        Figure::ratio(
            "p99 delay, BBR / tcpslice",
            both([&bbr, &ours], p99),
            "ms",
            Target::AtLeast(50.0),
        ),
        Figure::ratio(
            "throughput, tcpslice / the best other",
            [Samples::of(&ours, Measured::mbit), best.collect()],
            "Mbit/s",
            Target::AtLeast(0.96),
        ),
    ]
}

pub fn gigabit(rounds: usize) -> Vec<Figure> {
    let network =
        one_link("1gbit", "preset = 'embb', delay = '1ms', max_rate = '1gbit', burst = '32000B'")
            + &flows(3);
    let [ours, paced] = in_turns(&network, ["tcpslice", "paced"], rounds);
    let against_bound = |p99_ms: fn(&Measured) -> f64| {
        [p99_ms, Measured::least_bound_ms].map(|value| Samples::of(&ours, value))
    };
    vec![
        Figure::ratio(
            "throughput, tcpslice / fixed pacing",
            both([&ours, &paced], Measured::mbit),
            "Mbit/s",
            Target::AtLeast(0.95),
        ),
        Figure::ratio(
            "p99 delay / bound",
            against_bound(Measured::p99_ms),
            "ms",
            Target::AtMost(1.0),
        ),
        Figure::ratio(
            "p99 delay without borrowed packets / bound",
            against_bound(Measured::promised_p99_ms),
            "ms",
            Target::AtMost(1.0),
        ),
        Figure::plain(
            "packets borrowed",
            Samples::of(&ours, Measured::borrowed_percent),
            "%",
            Target::None,
        ),
    ]
}

pub fn crowd(rounds: usize) -> Vec<Figure> {
    let network =
        one_link("200mbit", "preset = 'embb', delay = '20ms', min_rate = '500kbit'") + &flows(200);
    let [ours, cubic] = in_turns(&network, ["tcpslice", "cubic"], rounds);
    vec![
        Figure::ratio(
            "throughput, tcpslice / cubic",
            both([&ours, &cubic], Measured::mbit),
            "Mbit/s",
            Target::AtLeast(0.95),
        ),
        Figure::plain(
            "Jain's index, tcpslice",
            Samples::of(&ours, Measured::jain_index),
            "",
            Target::AtLeast(0.99),
        ),
        Figure::plain(
            "Jain's index, cubic",
            Samples::of(&cubic, Measured::jain_index),
            "",
            Target::None,
        ),
    ]
}
