//! Who may send, and how fast: admission, and the rates that maximise utility within the bounds.
//!
//! Each part uses only those above it.
//!
//! | Part | Holds |
//! |---|---|
//! | `reservation`, `keys` | What a flow or a pool asks for, and the names of those that are no flows |
//! | `budgets` | The split of a slice's delay among the links of a path |
//! | `analysis` | The delay bounds of a set of reservations, at any rates |
//! | `totals` | A slice's `total_min_rate` and `total_max_rate` |
//! | `admission` | Which reservations fit together, and why one does not |
//! | `optimiser` | Their best rates |
//! | `spare` | What those rates leave over, and who gets it |

mod admission;
mod analysis;
mod budgets;
pub(crate) mod keys;
mod optimiser;
mod reservation;
mod spare;
mod totals;

pub(crate) use self::admission::pools;
pub use self::admission::refusal::Refusal;
pub use self::admission::{Patience, admit};
pub use self::analysis::Analysis;
pub(crate) use self::analysis::acks;
pub use self::optimiser::allocation::{Allocation, Limit};
pub(crate) use self::optimiser::constraint::Constraint;
pub use self::optimiser::{allocate, prices, problem, solver};
pub use self::reservation::Reservation;
/// Its released names.
#[doc(hidden)]
pub use self::reservation::{Reservation as Booking, Reservation as Claim};
pub use self::spare::allowance::spare_buckets;
pub(crate) use self::spare::allowance::{Slack, Spare, least_spare_rate, spare_by_level};
pub(crate) use self::spare::calm::{lend_idle_rates, widen_bursts};
pub(crate) use self::spare::headroom;
pub(crate) use self::totals::raise_minimums;
