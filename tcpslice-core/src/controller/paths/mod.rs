//! The links that a flow really crosses, which need not be those of the file.
//!
//! | File | Holds |
//! |---|---|
//! | `trace` | The result: a flow's links, its addresses after each NAT, and its tunnel |
//! | `queries` | The open questions to agents |
//! | `evidence` | Their answers about one flow, and the trace that follows |
//! | `route` | The search for the path that best explains what the markers have seen |
//! | `learned` | Paths that a slice is seen to take, and on which it lacks its reservations |

pub mod evidence;
pub mod learned;
pub mod queries;
mod route;
pub mod trace;
