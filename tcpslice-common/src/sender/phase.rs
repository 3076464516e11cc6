//! Gives a paced sender a random phase, which a slice's `risk` assumes.
//!
//! Senders that get their grants together would else send together for ever. So one gap is longer by
//! a random part of itself: when pacing begins; after each step of the granted rate, since phases
//! that are even over one gap are not over another; and after a timeout or a stall of the host,
//! which release many senders at once.

use crate::packet::flow::FlowKey;
use crate::units::{Bps, Nanos};

/// A rate that moves by less than one in this many leaves the phases nearly even.
const LEAST_STEP: u64 = 16;
/// A send that is later than this was timed by something else than its pacing.
const LATEST: Nanos = Nanos::from_millis(1);
const CHANCE_BITS: u32 = 12;

#[repr(u8)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Phase {
    #[default]
    Random,
    Due,
    /// TCP has been given the longer gap, and may not have sent since.
    Offered,
}

impl Phase {
    /// Call it before each send. A rate is zero while the sender is not paced. `overdue` is how
    /// long data has waited beyond its time.
    #[inline(always)]
    pub fn note(&mut self, [before, now]: [Bps; 2], overdue: Nanos, has_sent: bool) {
        if before.0.abs_diff(now.0) > before.0 / LEAST_STEP || overdue > LATEST {
            *self = Self::Due;
        } else if *self == Self::Offered && has_sent {
            *self = Self::Random;
        }
    }

    /// The pacing rate for the next send, in any unit.
    #[inline(always)]
    pub fn stretch(&mut self, pacing: u64, flow: &FlowKey, now: Nanos) -> u64 {
        if *self == Self::Random {
            return pacing;
        }
        *self = Self::Offered;
        ((pacing << CHANCE_BITS) / ((1 << CHANCE_BITS) + chance(flow, now))).max(1)
    }
}

/// A hash, so that neither kernel nor simulator needs a source of randomness for it. The factor is
/// 2⁶⁴ over the golden ratio.
#[inline(always)]
fn chance(flow: &FlowKey, now: Nanos) -> u64 {
    let mix = |word: u64| (word ^ word >> 32).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    let [.., a, b, c, d] = flow.source;
    let ports = u64::from(flow.source_port) << 16 | u64::from(flow.destination_port);
    mix(mix(mix(now.0) ^ ports ^ u64::from(u32::from_be_bytes([a, b, c, d])) << 32))
        >> (64 - CHANCE_BITS)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_gap_is_longer_after_a_start_a_step_or_a_stall() {
        let stretched = |rates: [u64; 2], overdue_us| {
            let mut phase = Phase::Random;
            phase.note(rates.map(Bps), Nanos::from_micros(overdue_us), true);
            let first = phase.stretch(1_000_000, &FlowKey::default(), Nanos(7));
            phase.note([Bps(rates[1]); 2], Nanos(0), true);
            assert_eq!(phase.stretch(1_000_000, &FlowKey::default(), Nanos(8)), 1_000_000);
            (500_000..1_000_000).contains(&first)
        };
        assert!(stretched([0, 100], 0) && stretched([100, 80], 0) && stretched([100, 100], 1_500));
        assert!(!stretched([100, 103], 500));
    }
}
