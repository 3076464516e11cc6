//! The search for a workload on which a slice is slower than no slice.
//!
//! A seed draws clients that fetch replies across one link. The simulator and the benchmarks each
//! run a [`Draw`] twice, in a slice and under cubic, and compare the mean time of a reply. The
//! slice's `max_rate` and `delay` are loose, so that neither is an excuse for being slower.

mod dice;
mod draw;

pub use self::draw::{Daemon, Draw, Request, Trouble};
use crate::units::Time;

/// One draw's mean time in a slice may be this many times cubic's, and [`SLACK`] more.
pub const MOST_TIMES: f64 = 1.2;
pub const SLACK: Time = Time::from_millis(0.3);
/// The most that the geometric mean of many draws' ratios may be.
pub const MOST_TIMES_OVERALL: f64 = 1.05;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Contender {
    Slice,
    Cubic,
}

/// The mean time of a reply under each contender.
#[derive(Clone, Copy, Debug)]
pub struct Comparison {
    pub slice: Time,
    pub cubic: Time,
}

impl Comparison {
    pub fn ratio(self) -> f64 {
        self.slice / self.cubic
    }

    /// Above 1 where the slice has lost.
    pub fn share_of_limit(self) -> f64 {
        self.slice / (self.cubic * MOST_TIMES + SLACK)
    }

    pub fn is_lost(self) -> bool {
        self.share_of_limit() > 1.0
    }
}

/// One timeout can decide a run, so a draw that seems lost is run again.
#[derive(Clone, Copy, Debug)]
pub struct Outcome {
    pub first: Comparison,
    /// Of all its runs, the first one included.
    pub mean: Comparison,
}

impl Outcome {
    pub fn of(draw: &Draw, most_runs: u32, compare: impl Fn(&Draw) -> Comparison) -> Self {
        let first = compare(draw);
        let again = (1..most_runs).filter(|_| first.is_lost()).map(|run| compare(&draw.again(run)));
        let runs: Vec<Comparison> = again.chain([first]).collect();
        let mean_of = |time: fn(&Comparison) -> Time| {
            runs.iter().map(time).sum::<Time>() * (runs.len() as f64).recip()
        };
        Self {
            first,
            mean: Comparison { slice: mean_of(|it| it.slice), cubic: mean_of(|it| it.cubic) },
        }
    }

    /// Of first runs alone, as repeating only the lost ones would flatter the slice.
    pub fn geometric_mean(all: &[Self]) -> f64 {
        (all.iter().map(|it| it.first.ratio().ln()).sum::<f64>() / all.len() as f64).exp()
    }
}
