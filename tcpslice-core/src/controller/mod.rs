//! The controller, as a state machine: it takes the time and the agents' reports, and returns
//! updates. The daemon and the simulator both drive it, in this order:
//!
//! 1. [`Controller::connect`], [`Controller::report`] and the like, as things happen;
//! 2. [`Controller::advance`], then and at each [`Controller::deadline`];
//! 3. [`Controller::take_job`]; the caller runs it, on any thread, and calls [`Controller::finish`];
//! 4. [`Controller::take_updates`].
//!
//! | Part | Owns | Takes | Gives |
//! |---|---|---|---|
//! | `agents` | Who is there, and what each has confirmed | Connects, reports, time | Who can be relied on |
//! | `connections` | What exists, each in one state | Reports | What each one wants |
//! | `inquiry` | Open questions about paths, NAT and tunnels | Answers, strays | The path that each really takes |
//! | `ways` | Paths on which a slice lacks its room | Traces | A file with that room, or why not |
//! | `census` | How far it has got | The places that have changed | A job for their domains |
//! | `planner` | Nothing | A job | A plan, and refusals |
//! | `rollout` | What is installed, and what must drain | A plan, confirmations, time | Updates |
//!
//! Work that grows with a large domain is done at once, unless the caller spreads it out with
//! [`Controller::ration`].
//!
//! Only `machine` holds them all. One invariant ties them together: what the agents have installed
//! at any moment passes the analysis for every connection that is called `guaranteed`.

mod agents;
mod assessment;
mod connections;
mod delays;
mod domains;
mod effort;
mod events;
mod evidence;
mod explanation;
mod file;
mod ids;
mod inquiry;
mod job;
mod machine;
mod measured;
mod planner;
mod pool_use;
mod preview;
mod reactive;
mod reason;
mod recovery;
mod rollout;
mod route;
mod snapshot;
mod state;
mod state_log;
pub mod status;
mod steering;
mod survey;
mod trace;
mod view;
mod ways;

pub use self::delays::DelayHistogram;
pub use self::file::File;
pub use self::job::{Job, Outcome};
pub use self::machine::{Controller, Counters};
pub use self::preview::{Preview, PreviewedFlow, Rehearsal};
pub use self::rollout::plain_grant;
pub use self::view::StatusDraft;
// Their released paths.
pub use crate::agent::sampling;
pub use crate::protocol as messages;
