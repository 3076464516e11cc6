//! The laws of a rated link's egress.
//!
//! | File | Holds |
//! |---|---|
//! | `bucket` | The token bucket |
//! | `verdict` | The queues, and the reasons for which a packet gets one |
//! | [`crossing`] | Which link a flow leaves by, and when the controller hears that it is off its path |
//! | `policy` | Marking and policing a flow that has a grant |
//! | [`ecn`] | The bits that tell later hops what the first one has decided |
//! | [`lending`] | Pools and borrowing, for packets that no grant covers |
//! | [`far_queue`] | ACKs and early drops, on a line whose far end runs no agent |
//! | [`network_control`] | ARP, routing protocols and the like |
//! | [`request`] | How a reply finds its slice |
//! | [`bursts`] | How bursty each slice is |
//! | [`hop`] | Which of those laws decides on a packet |

mod bucket;
pub mod bursts;
pub mod crossing;
pub mod ecn;
pub mod far_queue;
pub mod hop;
pub mod labels;
pub mod lending;
pub mod network_control;
mod policy;
pub mod request;
mod verdict;

/// Its released name.
#[doc(hidden)]
pub use self::bucket::TokenBucket as Bucket;
pub use self::bucket::{Drawn, TokenBucket};
pub use self::policy::{Allowance, AllowanceUse, Marking, Meter, Policy, Role, Surroundings};
pub use self::verdict::{Class, Reason, Verdict};
