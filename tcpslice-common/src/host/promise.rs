//! What a host knows of a slice's promise.

use zerocopy::{Immutable, IntoBytes, TryFromBytes};

use crate::packet::overhead::Overhead;
use crate::units::Nanos;

#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, TryFromBytes, IntoBytes, Immutable)]
pub struct Promise {
    /// The slice's `delay`.
    pub delay_ns: u64,
    /// What the policers charge for each frame.
    pub overhead: Overhead,
    /// The slice has a `total_max_rate`, beyond which routers drop what no grant covers.
    pub has_total: u8,
    /// Grants also cover packets without ECT, which they do not under a controller of format 2.
    pub serves_not_ect: u8,
    pub start: GentleStart,
}

/// A queue on the way may be a switch's that is not ours, where all that senders send too much waits
/// ahead of every slice. So a sender keeps little in flight until it is paced.
#[repr(transparent)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, TryFromBytes, IntoBytes, Immutable)]
pub struct GentleStart(u16);

impl GentleStart {
    pub const NONE: Self = Self(0);
    const PACED_AT_ONCE: u16 = 1 << 15;
    /// A longer path leaves the rack, and a pause for draining costs too much there.
    const NEAR: Nanos = Nanos::from_millis(5);
    /// The window is so much time of the sender's port: for a slice with a `delay`, and for bulk, where
    /// a dozen senders may begin together. Twice what fills the path comes on top, for ACKs that are late.
    pub const QUEUES: [Nanos; 2] = [Nanos::from_millis(1), Nanos::from_micros(125)];

    pub fn new(segments: u32, is_paced_at_once: bool) -> Self {
        let segments = segments.min((Self::PACED_AT_ONCE - 1).into()) as u16;
        Self(segments | if is_paced_at_once { Self::PACED_AT_ONCE } else { 0 })
    }

    #[inline(always)]
    pub fn segments(self) -> u32 {
        (self.0 % Self::PACED_AT_ONCE).into()
    }

    /// A transfer takes a grant that is no slower as soon as it has one, however short it has been.
    #[inline(always)]
    pub fn is_paced_at_once(self) -> bool {
        self.0 >= Self::PACED_AT_ONCE
    }

    #[inline(always)]
    #[must_use]
    pub(crate) fn on_path(self, least_round_trip: Nanos) -> Self {
        if least_round_trip <= Self::NEAR { self } else { Self::NONE }
    }

    /// The most segments in flight. [`Self::NONE`] wraps round to a window that no path fills.
    #[inline(always)]
    pub(crate) fn window(self, least_round_trip: Nanos) -> u64 {
        let [for_a_delay, for_bulk] = Self::QUEUES;
        let segments = u64::from(self.0.wrapping_sub(1) % Self::PACED_AT_ONCE) + 1;
        let is_bulk = u64::from(self.0 / Self::PACED_AT_ONCE);
        let queue = for_a_delay.0 - is_bulk * (for_a_delay.0 - for_bulk.0);
        // A round trip across one switch rounds down to nothing.
        let path = least_round_trip.0 / for_bulk.0 * for_bulk.0;
        segments + 2 * segments * path / queue.max(1)
    }
}
