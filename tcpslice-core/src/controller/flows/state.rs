//! The one state that a flow is in, and every way from one state to another.
//!
//! ```text
//! Untraced ──▶ Waiting ──▶ Pooled ◀──▶ Admitted ◀──▶ Inherited
//!                 │           ▲           ▲              │
//!                 ▼           ▼           ▼              │
//!             best effort: Refused, Unserved, Unmatched ◀┘        for good: Broken
//! ```
//!
//! | Event | From | To |
//! |---|---|---|
//! | `Traced` | Untraced, which heeds nothing else | Waiting |
//! | `FeedbackBroken` | Any other | Broken, which heeds nothing else |
//! | `Granted` | Any other | Admitted |
//! | `FoundInstalled` | Any other | Inherited |
//! | `ModelChanged`, `BoundExceeded` | Admitted | Inherited |
//! | `LevelChanged` | Any other | Withdrawn, which then goes on as Waiting does |
//! | `FitsPool` | Any other | Pooled |
//! | `Refused` | Any other | Pooled if its pool will do, and else Refused |
//! | `AgentAway`, `Unmatched` | Any other | Unserved, Unmatched |
//!
//! The state is what the controller has decided. What the agents have been told so far is in the
//! rollout's ledger, and what a sender does with its grant is in its host's reports.

use tcpslice_common::host::source::Fault;

use super::reason::Reason;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum FlowState {
    /// The agents on its path are being asked how it looks there. Until then it has no slice.
    #[default]
    Untraced,
    /// It has had no answer yet.
    Waiting,
    /// It has no reservation of its own, and travels in its slice's pool.
    Pooled,
    Admitted,
    /// It has a grant from another model or another controller, and must be admitted again.
    Inherited,
    /// A new model has taken its grant, to move it to another level. It goes ahead of newcomers.
    Withdrawn,
    /// Until there is room.
    Refused,
    /// Until an agent on its path answers.
    Unserved,
    /// The model gives it no slice, or no path.
    Unmatched,
    /// No marks reach its sender.
    Broken(Fault),
}

#[derive(Debug)]
pub(crate) enum Event {
    Traced,
    /// Its slice has a pool on its path, and it sends little enough for that.
    FitsPool,
    /// Its routers have confirmed its policies, and its host is being told its grant.
    Granted {
        is_provisional: bool,
    },
    /// A new controller has found its policies in the routers' maps.
    FoundInstalled,
    ModelChanged,
    /// A new model puts its packets in another queue.
    LevelChanged {
        may_borrow: bool,
    },
    /// A plan has found its domain over a bound, which an absent agent had made it overlook.
    BoundExceeded,
    Refused {
        why: String,
        fits_pool: bool,
    },
    AgentAway,
    Unmatched,
    FeedbackBroken(Fault),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Action {
    /// Each of these two takes its grant away, if it has one, and tells its agents.
    MoveToPool,
    Demote,
    /// It may have left room, so those that were refused on its links get another try.
    RetryOthers,
    /// The same, if its slice has a `total_min_rate`: it can take less than was kept for it.
    RetryOthersOfTotal,
    CountAdmission,
    CountRefusal,
}

pub(crate) struct Transition {
    pub state: FlowState,
    pub reason: Reason,
    pub actions: &'static [Action],
}

impl FlowState {
    pub fn has_grant(self) -> bool {
        matches!(self, Self::Admitted | Self::Inherited)
    }

    pub fn is_broken(self) -> bool {
        matches!(self, Self::Broken(_))
    }

    /// `None` where the event means nothing in this state. A plan or a rollout can be about a flow
    /// that has broken since it began.
    pub fn transition(self, event: Event) -> Option<Transition> {
        use Action::*;
        let (state, reason, actions): (_, _, &[Action]) = match (self, event) {
            (Self::Untraced, Event::Traced) => (Self::Waiting, Reason::AwaitsPlan, &[]),
            (Self::Untraced, _) | (_, Event::Traced) => return None,

            (Self::Broken(old), Event::FeedbackBroken(new)) if old == new => return None,
            (_, Event::FeedbackBroken(fault)) => {
                (Self::Broken(fault), Reason::NoFeedback(fault), &[Demote, RetryOthers])
            }
            (Self::Broken(_), _) => return None,

            (_, Event::Granted { is_provisional }) => {
                let reason = if is_provisional { Reason::FastAdmission } else { Reason::Planned };
                match self {
                    Self::Admitted => (self, reason, &[]),
                    Self::Inherited | Self::Withdrawn => {
                        (Self::Admitted, reason, &[RetryOthersOfTotal])
                    }
                    _ => (Self::Admitted, reason, &[RetryOthersOfTotal, CountAdmission]),
                }
            }
            (_, Event::FoundInstalled) => (Self::Inherited, Reason::FoundInstalled, &[]),
            (Self::Admitted, Event::ModelChanged) => (Self::Inherited, Reason::ModelChanged, &[]),
            (Self::Admitted, Event::BoundExceeded) => (Self::Inherited, Reason::BoundExceeded, &[]),
            (_, Event::ModelChanged | Event::BoundExceeded) => return None,

            // Its host is told at once, as a sender that goes on missing marks would give up for good.
            (_, Event::LevelChanged { may_borrow }) => (
                Self::Withdrawn,
                Reason::LevelChanged,
                if may_borrow { &[MoveToPool] } else { &[Demote] },
            ),
            (_, Event::FitsPool) => (Self::Pooled, Reason::FitsPool, &[MoveToPool]),
            (_, Event::Refused { why, fits_pool: true }) => {
                (Self::Pooled, Reason::PooledInstead(why), &[MoveToPool])
            }
            (Self::Refused, Event::Refused { why, .. }) => (self, Reason::Refused(why), &[Demote]),
            (_, Event::Refused { why, .. }) => {
                (Self::Refused, Reason::Refused(why), &[Demote, CountRefusal])
            }
            (_, Event::AgentAway) => (Self::Unserved, Reason::AgentWasAway, &[Demote]),
            (_, Event::Unmatched) => (Self::Unmatched, Reason::NoSlice, &[Demote]),
        };
        Some(Transition { state, reason, actions })
    }
}
