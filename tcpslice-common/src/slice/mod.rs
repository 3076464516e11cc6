//! What hosts and routers know of a slice.
//!
//! | File | Holds |
//! |---|---|
//! | [`terms`] | Its rates and burst, and the scale between its prices and its rates |
//! | [`rules`] | Which connections belong to it |
//! | [`index`] | The search through those rules |
//! | [`level`] | Its priority among the guaranteed queues |

pub mod cgroup;
pub mod index;
pub mod level;
pub mod name;
pub mod rules;
pub mod terms;
