//! The live state, for people and for health checks.
//!
//! | File | Holds |
//! |---|---|
//! | this one | The types that `status --json` prints |
//! | `report` | How they are filled |
//! | `assessment` | The state that a flow is shown in, with its reason |
//! | `slices` | The state of a slice as a whole |
//! | `probed` | What the probes say of a slice |
//! | `capacity` | What the agents have found of lines whose rate varies |
//! | `warnings` | What goes without a promise, though none is broken |
//! | `suggestion` | The `messages` and rates that a slice's traffic would need |
//! | `explanation` | Each reason in words |
//! | `measured` | Which of a sender's measurements are believed, and what holds its rate down |
//! | `delays` | The measured delays of each slice, for the metrics |
//! | `log` | The same states and reasons in the debug log |

mod assessment;
mod capacity;
pub(super) mod delays;
mod explanation;
pub(super) mod log;
mod measured;
mod probed;
pub(super) mod report;
mod slices;
pub(super) mod suggestion;
pub(super) mod warnings;

use serde::Serialize;

use crate::units::{Rate, Time};

macro_rules! states {
    ($($(#[$doc:meta])* $name:ident = $word:literal,)*) => {
        /// A flow's state as users see it: the controller's decision, or what has spoilt that.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub(crate) enum Shown { $($(#[$doc])* $name,)* }

        impl Shown {
            pub const fn word(self) -> &'static str {
                match self { $(Self::$name => $word,)* }
            }
        }

        /// Every state of a flow.
        pub const STATES: [&str; [$($word),*].len()] = [$($word),*];
    };
}

states! {
    Guaranteed = "guaranteed",
    /// Admitted under one of the paper's bounds, or in `reactive` mode.
    Estimated = "estimated",
    Starting = "starting",
    Refused = "refused",
    NoEcn = "no-ecn",
    NoMarks = "no-marks",
    ExcessMarks = "excess-marks",
    OverBurst = "over-burst",
    OverRate = "over-rate",
    AgentDown = "agent-down",
    NodeFault = "node-fault",
    NoSlice = "no-slice",
    Pooled = "pooled",
    /// Admitted, but measurement contradicts its promise.
    Late = "late",
    /// Admitted under its slice's `risk`.
    Likely = "likely",
    /// A transfer that is not paced, as it is faster without its grant or has yet to take it.
    Borrowing = "borrowing",
    /// Served first and measured to be in time, but a queue on its path is not ours.
    Watched = "watched",
    /// Served first, but neither proven nor measured to be in time.
    Unwatched = "unwatched",
}

pub const GUARANTEED: &str = Shown::Guaranteed.word();
pub const ESTIMATED: &str = Shown::Estimated.word();
pub const POOLED: &str = Shown::Pooled.word();
pub const LIKELY: &str = Shown::Likely.word();
pub const BORROWING: &str = Shown::Borrowing.word();
pub const STARTING: &str = Shown::Starting.word();
pub const LATE: &str = Shown::Late.word();
pub const WATCHED: &str = Shown::Watched.word();
pub const UNWATCHED: &str = Shown::Unwatched.word();
/// Of a slice without traffic or a pool.
pub const IDLE: &str = "idle";
pub const AGENT_UP: &str = "up";
/// It has ended `up`, and may come back without a token.
pub const MEMBER_AWAY: &str = "away";

pub fn is_at_risk(state: &str) -> bool {
    ![GUARANTEED, ESTIMATED, POOLED, LIKELY, STARTING, BORROWING, WATCHED, UNWATCHED, IDLE]
        .contains(&state)
}

#[derive(Clone, Debug, Default, Serialize)]
pub struct Status {
    /// False when a promise is at risk, or a new one could not be given.
    pub healthy: bool,
    /// The controller is still waiting for its agents after a start.
    pub recovering: bool,
    pub mode: String,
    pub bound: String,
    /// Flows that ran as best effort because they were past `max_flows` or their host's part, or came from an
    /// address that the file does not give to their host.
    pub untracked: u64,
    pub slices: Vec<SliceStatus>,
    pub flows: Vec<FlowStatus>,
    pub links: Vec<LinkStatus>,
    pub agents: Vec<AgentStatus>,
    /// The hosts that have joined by token.
    pub members: Vec<MemberStatus>,
    pub pools: Vec<PoolStatus>,
    pub totals: Vec<TotalStatus>,
    /// Where candidates are elected: the one that answers, its term, and the others in their order.
    pub leader: Option<String>,
    pub term: Option<u64>,
    pub standbys: Vec<String>,
    /// What goes without a promise, though none is broken.
    pub warnings: Vec<String>,
}

/// One slice with totals, on one link.
#[derive(Clone, Debug, Default, Serialize)]
pub struct TotalStatus {
    pub slice: String,
    pub link: String,
    pub total_min_rate_bps: Option<Rate>,
    pub total_max_rate_bps: Option<Rate>,
    /// Its flows' grants, and its reserved pool.
    pub rate_bps: Rate,
    /// All that it sends there, borrowed and best effort too.
    pub measured_bps: Rate,
    pub dropped_bytes: u64,
}

#[derive(Clone, Debug, Default, Serialize)]
pub struct SliceStatus {
    pub name: String,
    /// The worst of its traffic's.
    pub state: String,
    pub delay_s: Time,
    pub min_rate_bps: Rate,
    pub max_rate_bps: Rate,
    pub flows: u64,
    pub at_risk: u64,
    /// Of its admitted flows together.
    pub rate_bps: Rate,
    pub measured_bps: Rate,
    pub delay_bound_s: Option<Time>,
    /// From `write` to arrival, for messages that keep within its `messages`.
    pub message_bound_s: Option<Time>,
    /// Its priority among the guaranteed queues, from 1.
    pub level: u64,
    /// The highest of its flows', and of its probes'.
    pub measured_delay_s: Option<Time>,
    /// Where it is seen to go without the room that it reserves, or a probe finds it late.
    pub problems: Vec<String>,
    /// The accepted probability that a packet of a flow with a grant is late.
    pub risk: Option<f64>,
    /// On its busiest link, lately, and apart from its paced transfers.
    pub observed_messages: Option<ObservedMessages>,
}

#[derive(Clone, Copy, Debug, Default, Serialize)]
pub struct ObservedMessages {
    /// The payload of the largest write or datagram.
    pub size_bytes: u64,
    /// These two count in messages of that size.
    pub at_once: u64,
    pub per_second: f64,
}

/// What one slice sends on one link beyond its flows' grants.
#[derive(Clone, Debug, Default, Serialize)]
pub struct PoolStatus {
    pub slice: String,
    pub link: String,
    /// False for a slice without `messages`, which shares what the promises leave spare.
    pub reserved: bool,
    pub rate_bps: Rate,
    pub burst_bytes: u64,
    /// What the pool takes, and what it has no room for.
    pub used_bps: Rate,
    pub excess_bps: Rate,
    pub used_bytes: u64,
    pub excess_bytes: u64,
    /// The slice has lately gone past its `messages` here.
    pub exceeded: bool,
}

#[derive(Clone, Debug, Default, Serialize)]
pub struct FlowStatus {
    pub slice: String,
    pub source: String,
    pub destination: String,
    pub state: String,
    /// `because`, if that tells of a problem.
    pub reason: Option<String>,
    /// Why it is in its state, in the words of the controller's debug log.
    pub because: String,
    /// What it is allotted; for a best-effort flow, what it was measured to get.
    pub rate_bps: Rate,
    pub measured_bps: Rate,
    pub delay_bound_s: Option<Time>,
    pub price: Option<f64>,
    /// As its sender estimates it.
    pub mark_share: Option<f64>,
    /// The highest round trip that has lasted for 200 ms in the last second or two.
    pub measured_rtt_s: Option<Time>,
    /// An estimate of the one-way delay, from that round trip.
    pub measured_delay_s: Option<Time>,
    /// The rated links that its data is seen to cross, and its ACKs.
    pub path: Vec<String>,
    pub way_back: Vec<String>,
    /// The file gives it other rated links, which are then in `file_path`.
    pub leaves_file: bool,
    pub file_path: Vec<String>,
    /// The probability with which a packet may pass its bound. `None` for a worst case.
    pub risk: Option<f64>,
    /// What holds its rate down. `None` while that is not known.
    pub limited_by: Option<String>,
}

#[derive(Clone, Debug, Default, Serialize)]
pub struct LinkStatus {
    pub name: String,
    pub interface: String,
    /// What promises count on. For a line whose rate varies, that is its floor.
    pub rate_bps: Rate,
    /// For such a line: the most that it is shaped to, and the estimate of what it carries now.
    pub top_rate_bps: Option<Rate>,
    pub capacity_bps: Option<Rate>,
    /// Allotted to admitted flows.
    pub load_bps: Rate,
    pub measured_bps: Rate,
    pub flows: u64,
    pub price: f64,
    pub problem: Option<String>,
    /// For a line whose far end runs no agent: an estimate from its probes, one way.
    pub measured_delay_s: Option<Time>,
}

#[derive(Clone, Debug, Default, Serialize)]
pub struct AgentStatus {
    pub node: String,
    /// `up`, `starting`, `slow` or `down`.
    pub state: String,
    pub problems: Vec<String>,
    pub overflows: u64,
    pub skipped_packets: u64,
    /// It is of format 1, so flows that depend on it neither pool nor borrow.
    pub outdated: bool,
}

#[derive(Clone, Debug, Default, Serialize)]
pub struct MemberStatus {
    pub name: String,
    /// That of its agent, or [`MEMBER_AWAY`].
    pub state: String,
    pub addresses: Vec<String>,
    pub interface: Option<String>,
    /// Of its port, as it has reported them.
    pub out_bps: Option<Rate>,
    pub in_bps: Option<Rate>,
}
