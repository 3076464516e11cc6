//! The search for a workload on which a slice is slower than cubic, on the kernel.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Barrier;
use std::thread;

use tcpslice_core::parity::{
    Comparison, Contender, Draw, MOST_TIMES, MOST_TIMES_OVERALL, Outcome, Request, SLACK, Trouble,
};
use tcpslice_core::units::Time;
use tcpslice_tests::exchange::Service;
use tcpslice_tests::lab::Lab;
use tcpslice_tests::pause;
use tcpslice_user::lab::Spinners;

use crate::figure::{Figure, Samples, Target};

const DRAWS: u64 = 40;
/// Seed N stands for the draws from N times this on.
const DRAWS_PER_SEED: u64 = 1_000;
const WORST_SHOWN: usize = 5;

#[derive(clap::Args)]
pub struct Search {
    /// For `parity`: which 40 workloads to draw
    #[arg(long, default_value_t = 1)]
    seed: u32,
    /// For `parity`: only this draw, by the number that a search has printed; may be repeated
    #[arg(long, conflicts_with = "seed")]
    draw: Vec<u64>,
}

/// A client that failed must still come to the barriers, or the others would wait for ever.
fn attempt<T>(step: impl FnOnce() -> T) -> Option<T> {
    catch_unwind(AssertUnwindSafe(step)).ok()
}

/// The mean time from a request, or its `connect`, to the last byte of its reply. Infinite if a
/// reply never came.
fn time_replies(lab: &Lab, draw: &Draw, contender: Contender) -> Time {
    let (port, algorithm) =
        if contender == Contender::Slice { (5_201, None) } else { (5_301, Some("cubic")) };
    let service = Service::start(&lab.place("server"), lab.address("server", port), algorithm);
    let (start, round) = (Barrier::new(draw.clients + 1), Barrier::new(draw.clients));
    let client = |number: usize| -> f64 {
        let mut kept = (!draw.reconnects).then(|| attempt(|| service.connect_here()));
        start.wait();
        let ask = |request: Request| {
            if draw.is_in_step {
                round.wait();
            }
            pause(request.pause.0);
            let bytes = request.size.bytes();
            let time = match &mut kept {
                Some(client) => client.as_mut().and_then(|client| attempt(|| client.ask(bytes))),
                None => attempt(|| service.ask_once_here(bytes)),
            };
            time.map_or(f64::INFINITY, |time| time.as_secs_f64())
        };
        draw.requests(number).map(ask).sum()
    };
    // Cubic needs no daemon, and must leave them all to the slice.
    let is_spared = contender == Contender::Cubic && matches!(draw.trouble, Trouble::Away { .. });
    thread::scope(|scope| {
        scope.spawn(|| {
            start.wait();
            lab.strike(if is_spared { Trouble::None } else { draw.trouble });
        });
        let seconds: f64 = lab.place("client").enter(|| {
            thread::scope(|scope| {
                let all: Vec<_> =
                    (0..draw.clients).map(|it| scope.spawn(move || client(it))).collect();
                all.into_iter().map(|it| it.join().expect("failures are caught")).sum()
            })
        });
        Time(seconds / (draw.clients * draw.rounds) as f64)
    })
}

pub fn compare_once(draw: &Draw, network: &str) -> Comparison {
    let (lab, _awake) = (Lab::up(network), Spinners::start());
    lab.await_health();
    lab.prepare(draw.trouble);
    let cubic = time_replies(&lab, draw, Contender::Cubic);
    Comparison { cubic, slice: time_replies(&lab, draw, Contender::Slice) }
}

fn line(draw: &Draw, times: Comparison) -> String {
    format!(
        "--draw {}: {} / {} = {:.2}×; {draw}",
        draw.seed,
        times.slice,
        times.cubic,
        times.ratio()
    )
}

impl Search {
    pub fn run(&self, rounds: usize) -> Vec<Figure> {
        let first = u64::from(self.seed) * DRAWS_PER_SEED;
        let seeds =
            if self.draw.is_empty() { (first..first + DRAWS).collect() } else { self.draw.clone() };
        let measure = |draw: Draw| {
            let outcome =
                Outcome::of(&draw, rounds as u32, |it| compare_once(it, &it.network_file()));
            eprintln!("{}", line(&draw, outcome.mean));
            (draw, outcome)
        };
        let mut all: Vec<(Draw, Outcome)> = seeds.into_iter().map(Draw::new).map(measure).collect();
        all.sort_by(|a, b| b.1.mean.share_of_limit().total_cmp(&a.1.mean.share_of_limit()));
        println!(
            "\nThe worst draws, slice / cubic; `cargo xtask bench parity --draw N` runs one again:"
        );
        all.iter().take(WORST_SHOWN).for_each(|(draw, it)| println!("  {}", line(draw, it.mean)));
        let outcomes: Vec<Outcome> = all.iter().map(|(_, outcome)| *outcome).collect();
        let one = |name: &str, value: f64, unit: &'static str, most: f64| {
            Figure::plain(name, Samples::from_iter([value]), unit, Target::AtMost(most))
        };
        let lost = outcomes.iter().filter(|it| it.mean.is_lost()).count();
        let lost_at_first = outcomes.iter().filter(|it| it.first.is_lost()).count();
        println!(
            "{lost_at_first} seemed lost in their first run, and show the mean of {rounds} runs."
        );
        vec![
            one(
                &format!("draws slower than {MOST_TIMES}× cubic's time + {SLACK}"),
                lost as f64,
                "",
                0.0,
            ),
            one(
                "geometric mean of slice / cubic",
                Outcome::geometric_mean(&outcomes),
                "",
                MOST_TIMES_OVERALL,
            ),
        ]
    }
}
