//! What the promises leave over, and who gets it.
//!
//! | File | Gives it to |
//! |---|---|
//! | `caps` | Policers, to forgive late timers |
//! | `allowance` | Packets without a grant, and ACKs |
//! | `calm` | The whole bursts of calm flows, and the rates of idle ones to the others |
//! | `headroom` | Flows that are yet to come |

pub mod allowance;
pub mod calm;
mod caps;
pub mod headroom;
