//! From a snapshot to a plan. Nothing here sees the controller, so it can run on any thread.
//!
//! | File | Holds |
//! |---|---|
//! | `domains` | Which links are planned together, and where a plan is needed |
//! | `planner` | Admission and allocation for some domains |

pub mod domains;
pub mod planner;
