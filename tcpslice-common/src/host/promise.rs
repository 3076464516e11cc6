//! What a host knows of a slice's promise.

use zerocopy::{Immutable, IntoBytes, TryFromBytes};

use crate::packet::overhead::Overhead;

#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, TryFromBytes, IntoBytes, Immutable)]
pub struct Promise {
    /// The slice's `delay`.
    pub delay_ns: u64,
    /// What the policers charge for each frame.
    pub overhead: Overhead,
    /// The slice has a `total_max_rate`, beyond which routers drop what no grant covers.
    pub has_total: u16,
    /// Grants also cover packets without ECT, which they do not under a controller of format 2.
    pub serves_not_ect: u16,
}
