//! Why a flow is in its state. `status` and the debug log put these into the same words.

use tcpslice_common::host::source::Fault;

use crate::network::NodeId;
use crate::units::Data;

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) enum Reason {
    // What has led to its state. A flow keeps the latest of these.
    #[default]
    Opened,
    AwaitsPlan,
    FitsPool,
    /// With the planner's words, as `Refused` has.
    PooledInstead(String),
    Planned,
    FastAdmission,
    FoundInstalled,
    ModelChanged,
    LevelChanged,
    BoundExceeded,
    Refused(String),
    AgentWasAway,
    NoSlice,
    NoFeedback(Fault),

    // What the agents report. Each takes the place of one above for as long as it lasts.
    AgentSilent(NodeId),
    /// With the agent's words.
    NodeFault(String),
    OverBurst,
    /// Its messages need the pool of this `messages.mss`.
    ShortSegments(Data),
    OverRate,
    ExcessMarks,
    Late(Lateness),
    NotInForce,
    Borrows,
    Undeclared,
    Unlimited,
    Watched,
    Unwatched,
    /// With the words of the probes' finding.
    ProbedLate(String),
}

/// How measurement contradicts a promise.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Lateness {
    /// Its sender has slowed down to keep the delay.
    BacksOff,
    /// No round trip has been short enough.
    LongPath,
    Queued,
    HeldByLoss,
    UnderMinRate,
    LostMessage,
}
