//! What the kernel programs, the daemons and the simulator must agree on: the layout of every
//! map, and the control laws themselves.
//!
//! Everything here runs under the BPF verifier, so it has no floats, no 128-bit or signed
//! division, no allocation and no panic. Map fields are plain integers with a unit suffix, which
//! is how `bpftool` prints them; functions take the types of [`units`].
#![cfg_attr(not(test), no_std)]

pub mod abi;
pub mod backlog;
pub mod crossing;
pub mod echo;
pub mod estimator;
pub mod fixed;
pub mod flow;
pub mod hop;
pub mod lending;
pub mod level;
pub mod marker;
pub mod messages;
pub mod overhead;
pub mod packet;
pub mod progress;
pub mod promise;
pub mod restraint;
pub mod round_trip;
pub mod rules;
pub mod sender;
pub mod source;
pub mod terms;
pub mod tunnel;
pub mod units;
pub mod upkeep;
pub mod verdict;
pub mod watch;
pub mod window;
