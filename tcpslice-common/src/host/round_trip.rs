//! The least round trip, which stands for the path without its queues.

use zerocopy::{Immutable, IntoBytes, TryFromBytes};

use crate::units::{Nanos, Stamp};

/// A sample counts for one or two of these, so a longer route is learned within ten seconds.
const PERIOD: Nanos = Nanos::from_millis(5_000);

/// Zeroed memory has seen nothing.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, TryFromBytes, IntoBytes, Immutable)]
pub struct LeastRoundTrip {
    /// Of this period and the one before, and of this one alone.
    least_us: u32,
    period_us: u32,
    period_began: Stamp,
}

impl LeastRoundTrip {
    pub fn get(&self) -> Nanos {
        Nanos::from_micros(self.least_us.into())
    }

    #[inline(always)]
    pub fn note(&mut self, round_trip: Nanos, now: Nanos) {
        let sample_us = (round_trip.0 / 1_000).clamp(1, u32::MAX.into()) as u32;
        if self.least_us == 0 || self.period_began.age(now) > PERIOD {
            let least_us = if self.least_us == 0 { sample_us } else { self.period_us };
            *self = Self { least_us, period_us: sample_us, period_began: Stamp::of(now) };
        }
        (self.least_us, self.period_us) =
            (self.least_us.min(sample_us), self.period_us.min(sample_us));
    }
}
