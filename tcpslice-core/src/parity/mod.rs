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

    pub fn geometric_mean(all: &[Self]) -> f64 {
        (all.iter().map(|it| it.ratio().ln()).sum::<f64>() / all.len() as f64).exp()
    }
}
