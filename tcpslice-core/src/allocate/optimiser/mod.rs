//! The rates that maximise utility within the links' capacity and the delay bounds.
//!
//! `solver` handles linear constraints, which the paper's bounds are. For the sound bounds, `fitting`
//! fits such constraints to a small problem and `tolls` prices the delays of a large one. Neither
//! lets anything out that the full [`Analysis`] has not passed.
//!
//! | File | Holds |
//! |---|---|
//! | `problem`, `prices` | The linear problem, and its multipliers |
//! | `resource`, `fairness` | The exact multipliers of one link, while all others stand still |
//! | `solver` | Those steps in turn, until they settle |
//! | `uneven` | The split of an uneven cable's slow direction between data and ACKs |
//! | `fitting` | The sound bounds of a small problem |
//! | `tolls`, `pressure` | The sound bounds of a large one |
//! | `allocation`, `constraint` | The result, and what holds each rate down |

pub(super) mod allocation;
pub(super) mod constraint;
mod fairness;
mod fitting;
mod pressure;
pub mod prices;
pub mod problem;
mod resource;
pub mod solver;
mod tolls;
mod uneven;

use self::allocation::Allocation;
use self::problem::Problem;
use self::solver::Solver;
use super::analysis::Analysis;

/// The reservations must have been admitted together. `earlier` only makes it faster; for that, the
/// reservations of both calls must be in the order of their keys.
pub fn allocate(analysis: &Analysis<'_>, earlier: Option<&Allocation>) -> Allocation {
    let problem = Problem::new(analysis);
    let prices = earlier.map(|earlier| earlier.prices.carried(&earlier.problem, &problem));
    let mut solver = Solver::new(problem, prices);
    let is_tolled = solver.is_large() && analysis.network.control.bound.is_sound();
    let pressures =
        earlier.filter(|_| is_tolled).map_or_else(Vec::new, |it| tolls::carry(it, &mut solver));
    uneven::split(analysis, &mut solver);
    let rates = if pressures.is_empty() { solver.solve() } else { solver.approach() };
    if is_tolled {
        let (allocation, bounds) = tolls::allocate(analysis, solver, rates, pressures);
        return fitting::cut(analysis, allocation, &bounds);
    }
    let linear = Allocation::new(rates, &solver);
    fitting::check_and_tighten(analysis, solver, linear)
}
