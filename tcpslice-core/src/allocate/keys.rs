//! The keys of reservations that belong to no connection. They sort after all that do.

use crate::network::{LinkId, Network, PriorityLevel, SliceId};

const KIND_SHIFT: u32 = 60;
/// Connections have the kinds below this.
const FIRST_KIND: u64 = 4;
const SUBJECT_SHIFT: u32 = 32;

/// What holds room on one link.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Owner {
    /// The pool of a slice with `messages`.
    Pool(SliceId),
    /// What a slice's connections leave of its `total_min_rate`.
    Total(SliceId),
    /// What a router that cannot be told anything may still be letting through.
    Held(PriorityLevel),
    /// More for the pool of a level's slices without `messages`.
    Spare(PriorityLevel),
    /// The same for one slice whose senders are not paced, and that has a `total_min_rate`.
    Unpaced(SliceId),
    /// For connections of a level that are yet to come.
    Headroom(PriorityLevel),
}

impl Owner {
    pub fn key(self, link: LinkId) -> u64 {
        let (kind, subject) = match self {
            Self::Pool(slice) => (0, slice),
            Self::Total(slice) => (1, slice),
            Self::Held(level) => (2, level.index()),
            Self::Spare(level) => (3, level.index()),
            Self::Unpaced(slice) => (4, slice),
            Self::Headroom(level) => (5, level.index()),
        };
        (FIRST_KIND + kind) << KIND_SHIFT | (subject as u64) << SUBJECT_SHIFT | link as u64
    }

    /// `None` for the key of a connection.
    pub fn of_key(key: u64) -> Option<Self> {
        let subject = ((key % (1 << KIND_SHIFT)) >> SUBJECT_SHIFT) as usize;
        match (key >> KIND_SHIFT).checked_sub(FIRST_KIND)? {
            0 => Some(Self::Pool(subject)),
            1 => Some(Self::Total(subject)),
            2 => PriorityLevel::ALL.get(subject).copied().map(Self::Held),
            3 => PriorityLevel::ALL.get(subject).copied().map(Self::Spare),
            4 => Some(Self::Unpaced(subject)),
            5 => PriorityLevel::ALL.get(subject).copied().map(Self::Headroom),
            _ => None,
        }
    }

    pub fn name(self, network: &Network) -> String {
        match self {
            Self::Pool(slice) | Self::Unpaced(slice) => {
                format!("the pool of {}", network.slices[slice].name)
            }
            Self::Total(slice) => format!("the total of {}", network.slices[slice].name),
            Self::Held(_) | Self::Spare(_) | Self::Headroom(_) => {
                "the pool of new connections".to_owned()
            }
        }
    }
}

pub(crate) fn is_connection(key: u64) -> bool {
    Owner::of_key(key).is_none()
}

/// Whether it is its slice's own traffic, and so counts towards the slice's totals.
pub(crate) fn is_of_slice(key: u64) -> bool {
    matches!(Owner::of_key(key), None | Some(Owner::Pool(_) | Owner::Unpaced(_)))
}
