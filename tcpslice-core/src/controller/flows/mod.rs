//! The flows that exist: what the agents say of each, and the one state that it is in.
//!
//! | File | Holds |
//! |---|---|
//! | `state` | The states, and the one function that moves a flow between them |
//! | `reason` | Why a flow is in its state |
//! | `flow` | One flow: its path, its slice, and its agents' latest reports |
//! | `table` | All flows |
//! | `pool_use` | What flows send beyond their grants, by slice and link |
//! | `recovery` | How a new controller finds the flows of an earlier one |
//! | `untracked` | The connections that could not be made flows |

pub mod flow;
pub mod pool_use;
pub mod reason;
pub mod recovery;
pub mod state;
pub mod table;
pub(super) mod untracked;
