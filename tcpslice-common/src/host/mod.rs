//! The laws that a host runs, each on its own. [`crate::sender`] combines those of the sending end.
//!
//! | File | Law |
//! |---|---|
//! | [`estimator`] | From ACKs to the share of packets that are marked |
//! | [`source`] | From that share to a pacing rate: the paper's Algorithm 1 |
//! | [`window`] | From loss to a congestion window: CUBIC |
//! | [`round_trip`] | The least round trip, which expires |
//! | [`watch`] | From round trips to whether the promise is kept |
//! | [`delay_backoff`] | Slowing down while it is not |
//! | [`backlog`] | Whether a connection carries a transfer |
//! | [`messages`], [`promise`] | What a sender is told of its slice's messages and delay |
//! | [`progress`] | What a sender shows of itself |
//! | [`echo`] | The receiver's echo of marks |

pub mod backlog;
pub mod delay_backoff;
pub mod echo;
pub mod estimator;
pub mod messages;
pub mod progress;
pub mod promise;
pub mod round_trip;
pub mod source;
pub mod watch;
pub mod window;
