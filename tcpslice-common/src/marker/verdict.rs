//! What a marker decides for a packet, and why.

use crate::packet::Ecn;
use crate::slice::level::PriorityLevel;

/// The queues of a rated link. The numbers are the minor ids of its tc classes.
#[repr(u32)]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Class {
    /// The first level. The delay bounds are about the levels' queues.
    Guaranteed = 1,
    /// ACKs and handshakes of the slices, and the agents' connections.
    Signalling = 2,
    BestEffort = 3,
    /// Ahead of best effort. Where the queues lack this class, it is best effort.
    Borrowed = 4,
    /// Under `Guaranteed` in this order, and above `Signalling`.
    SecondLevel = 5,
    ThirdLevel = 6,
    FourthLevel = 7,
    /// [`crate::marker::network_control`]: under the levels, and above `Signalling`.
    NetworkControl = 8,
    /// [`crate::marker::far_queue`]: by turns with `Signalling`.
    OtherAcks = 9,
}

impl Class {
    #[inline(always)]
    pub fn of_level(level: PriorityLevel) -> Self {
        match level.index() {
            0 => Self::Guaranteed,
            1 => Self::SecondLevel,
            2 => Self::ThirdLevel,
            _ => Self::FourthLevel,
        }
    }
}

macro_rules! reasons {
    ($($(#[$doc:meta])* $name:ident = $word:literal,)*) => {
        /// The index into `ts_verdicts`, so a new one goes at the end.
        #[repr(u8)]
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Reason { $($(#[$doc])* $name,)* }

        impl Reason {
            /// In order, as the metrics name them.
            pub const WORDS: [&str; [$($word),*].len()] = [$($word),*];
        }
    };
}

reasons! {
    /// Its flow's grant covers it.
    Granted = "granted",
    Pooled = "pooled",
    /// Neither a grant nor a pool has tokens for it.
    Borrowed = "borrowed",
    /// It must not overtake a packet of its flow that is borrowed.
    BehindBorrowed = "behind_borrowed",
    /// One of a paced flow's few packets that come early, through no fault of its sender.
    Forgiven = "forgiven",
    /// A slice's ACK or handshake, or a packet of an agent's own connection.
    Signalling = "signalling",
    OverSignalling = "over_signalling",
    NetworkControl = "network_control",
    OverNetworkControl = "over_network_control",
    /// Its flow has lately gone beyond its `max_rate`.
    OverMaxRate = "over_max_rate",
    /// Its flow has no grant, and is of a bulk slice or has borrowed for so long that none will come.
    NoGrant = "no_grant",
    /// Its flow was refused, or has lost its promise.
    Demoted = "demoted",
    /// It is of a slice, and its ECN bits are clear.
    NotEct = "not_ect",
    /// It is beyond its slice's `total_max_rate`, and is dropped.
    OverTotal = "over_total",
    NoSlice = "no_slice",
    /// Its slice has no pool here, as under a controller of format 1.
    NoPool = "no_pool",
    /// It is counted a second time, as the kernel had no memory to change its ECN bits or its DSCP.
    EcnUnwritten = "ecn_unwritten",
    /// It is dropped in place of a congestion mark that its sender would never see.
    MarkedUpstream = "marked_upstream",
    /// It is counted a second time, as another CPU kept its link's lock for too long.
    Unlocked = "unlocked",
    /// An ACK or a handshake that would be best effort, on a line whose far end runs no agent.
    OtherAck = "other_ack",
    /// It is dropped, as the line by which it has arrived is full.
    LineFull = "line_full",
}

impl Reason {
    /// `class` is the queue that a link's budgets for network control have given a packet.
    #[inline(always)]
    pub fn for_network_control(class: Class) -> (Class, Self) {
        (
            class,
            if class == Class::BestEffort {
                Self::OverNetworkControl
            } else {
                Self::NetworkControl
            },
        )
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Verdict {
    pub class: Class,
    pub ecn: Ecn,
    pub reason: Reason,
    /// A grant or a reserved pool covers it.
    pub is_promised: bool,
}

impl Verdict {
    #[inline(always)]
    pub(crate) fn new(class: Class, ecn: Ecn, reason: Reason) -> Self {
        Self { class, ecn, reason, is_promised: false }
    }

    #[inline(always)]
    pub fn is_dropped(&self) -> bool {
        matches!(self.reason, Reason::OverTotal | Reason::MarkedUpstream | Reason::LineFull)
    }

    #[inline(always)]
    pub(crate) fn send(&mut self, (class, reason): (Class, Reason)) {
        (self.class, self.reason) = (class, reason);
    }
}
