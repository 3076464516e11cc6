//! The controller's own names for things.

use crate::network::NodeId;

/// In order of arrival, and never used twice.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(crate) struct FlowId(u64);

impl FlowId {
    /// Ids from here on name reservations that a flow has left behind.
    pub const FIRST_LEFTOVER: Self = Self(1 << 60);

    /// Moves on to the next id, and returns it.
    pub fn advance(&mut self) -> Self {
        self.0 += 1;
        *self
    }

    /// The key of its reservation.
    pub fn key(self) -> u64 {
        self.0
    }

    /// The key of a pool gives an id that no flow has.
    pub fn of_key(key: u64) -> Self {
        Self(key)
    }
}

/// A sender, as its host's agent names it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct SourceId {
    pub host: NodeId,
    pub id: u64,
}
