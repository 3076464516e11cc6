//! The receiver's law: every ACK covers segments that were all marked or all unmarked, and its ECE
//! flag says which. The scheme is DCTCP's (RFC 8257, section 3.2), so a DCTCP receiver serves too.

use super::source::UNPACED_SEGMENTS;
use crate::units::Nanos;

/// In each of these, one marked and one unmarked segment get their ACK at once. That gives
/// [`crate::host::watch`] true round trips, however the others are delayed.
pub const PROMPT_PERIOD: Nanos = Nanos(1 << 26);

#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Echo {
    marked: u8,
    /// It stops at [`UNPACED_SEGMENTS`].
    segments: u8,
    /// The period of the latest prompt ACK for an unmarked and for a marked segment. They wrap.
    unmarked_period: u8,
    marked_period: u8,
}

impl Echo {
    /// The ECE flag that the next ACK carries.
    pub fn ece(&self) -> bool {
        self.marked != 0
    }

    pub fn is_new(&self) -> bool {
        self.segments == 0
    }

    /// Notes an arriving segment. If earlier ones are still `unacked` and differ from it, returns
    /// the ECE flag of an ACK that must go out for them first.
    pub fn on_segment(&mut self, marked: bool, unacked: bool) -> Option<bool> {
        let before = self.ece();
        self.marked = marked.into();
        (unacked && before != marked).then_some(before)
    }

    /// Ask once for each arriving segment.
    #[inline(always)]
    pub fn acks_at_once(&mut self, marked: bool, now: Nanos) -> bool {
        let period = (now.0 / PROMPT_PERIOD.0) as u8;
        let (unmarked_period, marked_period) = (self.unmarked_period, self.marked_period);
        let is_due = period != if marked { marked_period } else { unmarked_period };
        (self.unmarked_period, self.marked_period) =
            if marked { (unmarked_period, period) } else { (period, marked_period) };
        // The sender's unpaced segments may come one to an ACK, so a delayed one would stall it.
        let is_unpaced = u32::from(self.segments) < UNPACED_SEGMENTS;
        self.segments += u8::from(is_unpaced);
        is_due || is_unpaced
    }
}
