//! Strict priority among the slices' guaranteed queues.

use zerocopy::{Immutable, IntoBytes, TryFromBytes};

/// From the one that goes first. Zeroed memory is the first, the only one that format 1 has.
#[repr(transparent)]
#[derive(
    Clone,
    Copy,
    Debug,
    Default,
    PartialEq,
    Eq,
    Hash,
    PartialOrd,
    Ord,
    TryFromBytes,
    IntoBytes,
    Immutable,
)]
pub struct PriorityLevel(u32);

impl PriorityLevel {
    pub const COUNT: usize = 4;
    pub const FIRST: Self = Self(0);
    pub const ALL: [Self; Self::COUNT] = [Self(0), Self(1), Self(2), Self(3)];

    /// Any bytes that a map holds give one below `COUNT`.
    #[inline(always)]
    pub fn index(self) -> usize {
        self.0 as usize % Self::COUNT
    }

    /// As people count, from 1.
    pub fn number(self) -> u32 {
        self.index() as u32 + 1
    }
}
