//! Network calculus: worst-case delays of token-bucket flows through rate-latency servers.
//! `docs/bounds.md` derives every formula.
//!
//! | File | Holds |
//! |---|---|
//! | `curve` | Arrival and service curves |
//! | `approach` | How a flow comes from one server to the next |
//! | `graph`, `model` | Who crosses which server, and with what curves |
//! | `delay` | A bound, and its method |
//! | `peak` | The longest wait at one FIFO server |
//! | `sweep` | Bursts, carried from server to server |
//! | `excess` | What pools add to those waits |
//! | `subsets` | Tighter bursts in small networks |
//! | `companions`, `tandem` | End-to-end bounds from those bursts |
//! | `findings` | One whole analysis |
//! | `slopes` | How its bounds grow with each rate |
//! | `chance` | Bounds that hold with a probability |
//! | [`saihu`] | Networks in the format of other tools |

mod approach;
pub(crate) mod chance;
mod companions;
mod curve;
mod delay;
mod excess;
mod findings;
mod graph;
mod model;
mod peak;
pub mod saihu;
mod slopes;
mod subsets;
mod sweep;
mod tandem;

pub(crate) use self::approach::{Approach, CostRatio};
/// Its released name.
#[doc(hidden)]
pub use self::curve::Envelope as Bucket;
#[doc(hidden)]
pub use self::curve::{Curve, Envelope, RateLatency};
#[doc(hidden)]
pub use self::delay::Delay;
pub use self::delay::Method;
pub(crate) use self::findings::Findings;
#[doc(hidden)]
pub use self::graph::Graph;
pub(crate) use self::model::Setting;
#[doc(hidden)]
pub use self::model::{Model, Scheduling, Server, Shapes};
pub(crate) use self::slopes::Stakes;
