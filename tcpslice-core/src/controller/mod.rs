//! The controller, as a state machine: it takes the time and the agents' reports, and returns
//! updates. The daemon and the simulator both drive it, in this order:
//!
//! 1. [`Controller::connect`], [`Controller::report`] and the like, as things happen;
//! 2. [`Controller::advance`], then and at each [`Controller::deadline`];
//! 3. [`Controller::take_job`]; the caller runs it, on any thread, and calls [`Controller::finish`];
//! 4. [`Controller::take_updates`].
//!
//! ```text
//!  reports ──▶ paths ──▶ flows ──▶ view ──snapshot──▶ plan ──▶ rollout ──▶ agents ──▶ updates
//!                          ▲        │                            │
//!                          │        └──▶ status                  │
//!                          └───────── granted, or refused ───────┘
//! ```
//!
//! Of these parts, each uses only those above it. The network itself is in `crate::model`.
//!
//! | Part | Holds |
//! |---|---|
//! | `tunables`, `ids` | Every constant with its reason, and the names of flows |
//! | `work_budget` | How much of a large domain's work may be done before newcomers have their turn |
//! | `agents` | Who is there, what is to be sent to each, and what each has confirmed |
//! | `paths` | The links that each flow really crosses |
//! | `flows` | The flows, each in one state, for one reason |
//! | `watch` | Who pings whom, for what no sender measures |
//! | `plan` | Admission and rates for a snapshot |
//! | `rollout` | What is installed, and the safe steps from there to a plan |
//! | `reactive` | The paper's Algorithm 2, for that mode |
//! | `view` | A read-only view of all that, and the snapshots of it |
//! | `status` | The same for people |
//! | `machine` | The [`Controller`], which owns the parts and passes events between them |
//!
//! One invariant ties them together: what the agents have installed at any moment passes the
//! analysis for every flow that is called `guaranteed`.

mod agents;
mod flows;
mod ids;
mod machine;
mod paths;
mod plan;
mod reactive;
mod rollout;
pub mod status;
mod tunables;
mod view;
mod watch;
mod work_budget;

pub use self::machine::job::{Job, Outcome};
pub use self::machine::{Controller, Counters};
pub use self::rollout::plain_grant;
pub use self::status::delays::DelayHistogram;
pub use self::status::report::StatusDraft;
pub use self::status::suggestion::{Observations, SuggestedMessages, Suggestion};
pub use self::view::preview::{Preview, PreviewedFlow, Rehearsal};
pub use crate::model::Model;
// Their released names.
pub use crate::{agent::sampling, model::Model as File, protocol as messages};
