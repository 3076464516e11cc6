//! What a sender knows of its slice's messages, and how much it may send back to back.

use zerocopy::{Immutable, IntoBytes, TryFromBytes};

use super::window::INITIAL_WINDOW;
use crate::slice::terms::Terms;
use crate::units::{BILLION, Bps, Nanos};

/// A first flight may be as large as Linux's, if `max_rate` carries that in this time.
const FIRST_FLIGHT_OVER: Nanos = Nanos::from_millis(100);
/// A fast sender keeps this much of `max_rate` in hand, so that a late timer costs it no rate.
const TIMER_LATENESS: Nanos = Nanos::from_millis(2);
/// Declared messages may leave together, if `max_rate` carries them in this time.
const MESSAGES_OVER: Nanos = Nanos(BILLION);
/// Keeps a time at the least rate inside 64 bits.
const MOST_CREDIT_BYTES: u64 = 1 << 29;

/// A slice's `messages`. All zero for a slice without.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, TryFromBytes, IntoBytes, Immutable)]
pub struct Declared {
    /// One message, with its headers.
    pub message_bytes: u32,
    pub at_once: u32,
    /// 1 / `per_second`.
    pub interval_ns: u64,
}

impl Declared {
    pub const NONE: Self = Self { message_bytes: 0, at_once: 0, interval_ns: 0 };

    pub fn is_none(&self) -> bool {
        self.message_bytes == 0
    }

    pub fn at_once_bytes(&self) -> u64 {
        u64::from(self.message_bytes) * u64::from(self.at_once)
    }

    /// The segments of all messages that can be written within `span`.
    pub fn segments_within(&self, span: Nanos, frame_bytes: u32) -> u32 {
        let messages = u64::from(self.at_once) + span.0.div_ceil(self.interval_ns.max(1));
        let each = u64::from(self.message_bytes.div_ceil(frame_bytes.max(1)));
        (messages.min(u32::MAX.into()) * each).min(u32::MAX.into()) as u32
    }

    /// The depth of the bucket that holds a borrowing connection to `max_rate`.
    #[inline(always)]
    pub fn credit_bytes(&self, terms: &Terms, frame_bytes: u32) -> u32 {
        let within = |span: Nanos| Bps(terms.max_rate_bps).bytes_within(span);
        let first_flight = u64::from(INITIAL_WINDOW * frame_bytes).min(within(FIRST_FLIGHT_OVER));
        let messages = self.at_once_bytes().min(within(MESSAGES_OVER));
        let least = u64::from(terms.burst_bytes.max(self.message_bytes));
        least.max(first_flight).max(messages).max(within(TIMER_LATENESS)).min(MOST_CREDIT_BYTES)
            as u32
    }
}
