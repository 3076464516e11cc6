//! Whether a connection has more to send than it gets out, and for how long that has been so.
//!
//! ```text
//!         data waits              for 10 ms             nothing waits
//! Calm ──────────────▶ Backlogged ─────────▶ Busy ─────────────────────▶ Resting
//!   ▲◀── nothing waits ────┘                                               │
//!   └───────────────────────────── it sends again ─────────────────────────┘
//! ```
//!
//! A busy connection carries a *transfer*, and asks for its share of the links. A resting one asks
//! for nothing, so that the others get that share at once. The rest ask for what they use.

use zerocopy::{Immutable, IntoBytes, TryFromBytes};

use crate::units::{Nanos, Stamp};

/// A shorter backlog is a message, which needs no plan.
pub const BUSY_AFTER: Nanos = Nanos::from_millis(10);

#[repr(u8)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, TryFromBytes, IntoBytes, Immutable)]
pub enum Activity {
    #[default]
    Calm,
    Backlogged,
    Busy,
    Resting,
}

impl Activity {
    pub fn has_backlog(self) -> bool {
        self == Self::Backlogged || self == Self::Busy
    }
}

#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, TryFromBytes, IntoBytes, Immutable)]
pub struct Backlog {
    /// What the latest send left behind, and the receiver has room for.
    pub waiting_bytes: u64,
    began_at: Stamp,
    /// The backlog ends then, unless data is seen to wait again.
    lasts_until: Stamp,
}

/// What a send or an ACK shows of the backlog.
#[derive(Clone, Copy, Debug, Default)]
pub struct Waiting {
    /// How long data has waited, in the socket or in a queue. `None` if none does.
    pub since: Option<Nanos>,
    /// How long the backlog may pause and still go on, as while a receiver makes room.
    pub patience: Nanos,
    /// New data is being sent.
    pub is_send: bool,
}

impl Backlog {
    /// Returns the activity that follows on `before`.
    #[inline(always)]
    pub fn note(&mut self, before: Activity, waiting: Waiting, now: Nanos) -> Activity {
        let mut activity = self.activity_at(before, now);
        if let Some(waited) = waiting.since {
            if !activity.has_backlog() {
                (self.began_at, activity) = (Stamp::of(now.since(waited)), Activity::Backlogged);
            }
            self.lasts_until = Stamp::of(now + waiting.patience);
            return self.activity_at(activity, now);
        }
        match activity {
            Activity::Backlogged => Activity::Calm,
            Activity::Busy if waiting.patience == Nanos(0) || self.has_lapsed(now) => {
                Activity::Resting
            }
            Activity::Resting if waiting.is_send => Activity::Calm,
            other => other,
        }
    }

    /// What time alone makes of an activity, as a sender runs only for a send or an ACK.
    #[inline(always)]
    pub fn activity_at(&self, noted: Activity, now: Nanos) -> Activity {
        if noted == Activity::Backlogged && self.age(now) >= BUSY_AFTER {
            Activity::Busy
        } else {
            noted
        }
    }

    /// No data has been seen to wait for longer than its patience.
    #[inline(always)]
    pub fn has_lapsed(&self, now: Nanos) -> bool {
        now > self.lapses_at(now)
    }

    #[inline(always)]
    pub fn lapses_at(&self, now: Nanos) -> Nanos {
        self.lasts_until.nearest(now)
    }

    pub fn age(&self, now: Nanos) -> Nanos {
        self.began_at.age(now)
    }
}
