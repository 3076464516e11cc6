//! What the kernel programs, the daemons and the simulator must agree on: the layout of every
//! map, and the control laws themselves.
//!
//! Everything here runs under the BPF verifier, so it has no floats, no 128-bit or signed
//! division, no allocation and no panic. Map fields are plain integers with a unit suffix, which
//! is how `bpftool` prints them; functions take the types of [`units`].
//!
//! Each part uses only those above it.
//!
//! | Part | Holds |
//! |---|---|
//! | [`units`], [`fixed`] | Integer quantities, and ln and exp in fixed point |
//! | [`packet`] | The parser, and the name of a flow |
//! | [`mod@slice`] | A slice's terms, rules and level |
//! | [`host`] | The single laws of senders and receivers |
//! | [`marker`] | The laws of routers |
//! | [`abi`] | The maps |
//! | [`sender`] | The sender's states, which combine its laws |
#![cfg_attr(not(test), no_std)]

pub mod abi;
pub mod fixed;
pub mod host;
pub mod marker;
pub mod packet;
pub mod sender;
pub mod slice;
pub mod units;

// The released paths of modules whose types `tcpslice-core` takes or returns.
#[doc(hidden)]
pub use self::host::{backlog, estimator, messages, promise, source, watch};
#[doc(hidden)]
pub use self::marker::{crossing, lending};
#[doc(hidden)]
pub use self::packet::{flow, overhead};
#[doc(hidden)]
pub use self::slice::{level, rules, terms};
