//! Packets: their headers, their flows, and their size on the wire.
//!
//! | File | Holds |
//! |---|---|
//! | [`flow`] | The addresses and ports that name one direction of a connection |
//! | `segment` | What the parser reads from, and what it finds |
//! | [`tunnel`] | VXLAN, Geneve and GTP-U, and how they carry ECN |
//! | `parser` | From a frame to its TCP or UDP segment |
//! | [`overhead`] | What a line adds to each frame |

pub mod flow;
pub mod overhead;
pub(crate) mod parser;
mod segment;
pub mod tunnel;

pub use self::parser::{outer_header, parse, parse_into};
pub use self::segment::*;
