//! Meets the sound bounds of a large problem by pricing delay itself.
//!
//! Each promise has a multiplier, its *pressure*, which rises while it is broken and falls while it
//! is not. A flow's *toll* is what one more Mbit/s of it adds to the bounds, by their pressures. The
//! solver shares out the capacity among flows that pay their tolls. What is still broken after the
//! last round is mended by cutting the flows in its way. The result is safe, and not proven optimal.

use super::allocation::Allocation;
use super::pressure::Pressure;
use super::solver::Solver;
use crate::allocate::analysis::Analysis;
use crate::calculus::{Delay, Envelope, Findings};
use crate::units::Rate;

/// The most, from nothing and from the pressures of the plan before.
const COLD_ROUNDS: usize = 120;
const WARM_ROUNDS: usize = 10;
/// In hops that all rounds analyse. Where they end early, the cuts leave more unused.
const MOST_WORK: usize = 80_000_000;
/// Rounds end when no promise is overrun by more than this, and the promises under pressure are as
/// near their limits on average.
const SETTLED: f64 = 0.01;
/// Slopes jump as links fill, so a toll goes only this part of its way, and less in each round.
/// Nor does it rise by more than half of what its flow pays.
const FIRST_DAMPING: f64 = 0.4;
const MOST_RISE: f64 = 0.5;
const HALF_DAMPED_ROUND: f64 = 20.0;

/// The first cut takes this part of an overrun off the rates, and each next one more.
const FIRST_CUT: f64 = 0.3;
const CUT_GROWTH: f64 = 1.6;
const MOST_CUTS: usize = 12;
const LEAST_OVERRUN: f64 = 1e-3;

/// Sets the tolls that flows paid before, and returns their pressures. Empty if there were none.
pub(super) fn carry(earlier: &Allocation, solver: &mut Solver) -> Vec<Pressure> {
    if earlier.pressures.is_empty() {
        return Vec::new();
    }
    let mut old = earlier.problem.keys.iter().zip(0..).peekable();
    let carried = solver.problem.keys.iter().map(|key| {
        while old.next_if(|(other, _)| *other < key).is_some() {}
        let same = old.next_if(|(other, _)| *other == key);
        same.map_or_else(Default::default, |(_, at)| {
            (earlier.prices.tolls[at], earlier.pressures[at])
        })
    });
    let (tolls, pressures) = carried.unzip();
    solver.set_tolls(tolls);
    pressures
}

struct Point {
    rates: Vec<Rate>,
    bounds: Vec<Delay>,
    found: Vec<Findings>,
}

impl Point {
    fn at(analysis: &Analysis<'_>, rates: Vec<Rate>) -> Self {
        let (bounds, found) = analysis.examine(&rates, &[], |_, _| Envelope::default());
        Self { rates, bounds, found }
    }

    /// By reservation: the logarithm of its bound over its promise.
    fn overruns(&self, analysis: &Analysis<'_>) -> Vec<f64> {
        let ratios = analysis
            .claims
            .iter()
            .zip(&self.bounds)
            .map(|(reservation, bound)| bound.time / reservation.delay);
        ratios.map(|ratio| if ratio > 0.25 { ratio.min(4.0).ln() } else { -1.0 }).collect()
    }

    fn slopes(&self, analysis: &Analysis<'_>, weights: impl Iterator<Item = f64>) -> Vec<f64> {
        analysis.slopes(&self.rates, (&self.bounds, &self.found), &weights.collect::<Vec<_>>())
    }
}

/// `rates` are the solver's. The allocation can still break a promise that no slope has led to.
pub(super) fn allocate(
    analysis: &Analysis<'_>,
    mut solver: Solver,
    rates: Vec<Rate>,
    mut pressures: Vec<Pressure>,
) -> (Allocation, Vec<Delay>) {
    let mut point = Point::at(analysis, rates);
    if pressures.is_empty() && analysis.broken(&point.bounds).is_empty() {
        return (Allocation::new(point.rates, &solver), point.bounds);
    }
    let rounds = if pressures.is_empty() { COLD_ROUNDS } else { WARM_ROUNDS };
    pressures.resize(analysis.claims.len(), Pressure::default());
    let (hops, mut work) = (analysis.claims.iter().map(|it| it.path.rated.len()).sum::<usize>(), 0);
    for round in 0..rounds {
        work += hops + analysis.extra_work(&point.found);
        if work > MOST_WORK {
            break;
        }
        let overruns = point.overruns(analysis);
        let slack = pressures
            .iter()
            .zip(&overruns)
            .map(|(it, overrun)| it.value * (overrun.abs() - SETTLED / 2.0));
        if round > 0
            && slack.sum::<f64>() <= 0.0
            && overruns.iter().all(|&overrun| overrun <= SETTLED)
        {
            break;
        }
        for ((pressure, overrun), reservation) in
            pressures.iter_mut().zip(overruns).zip(analysis.claims)
        {
            pressure.answer(overrun, reservation.weight);
        }
        let slopes = point.slopes(analysis, pressures.iter().map(|it| it.value));
        let damping = FIRST_DAMPING / (1.0 + round as f64 / HALF_DAMPED_ROUND);
        let tolls =
            solver.prices.tolls.iter().zip(slopes).enumerate().map(|(flow, (&old, new))| {
                let paid = solver.problem.utilities[flow].price_at(point.rates[flow].mbit());
                // One that has had no toll yet would take far more than its like.
                let part = if old == 0.0 && rounds == WARM_ROUNDS { 1.0 } else { damping };
                old + (part * (new - old)).min(paid * MOST_RISE * part / damping)
            });
        solver.set_tolls(tolls.collect());
        point = Point::at(analysis, solver.approach());
    }
    let point = cut_in_the_way(analysis, point);
    let mut allocation = Allocation::new(point.rates, &solver);
    allocation.cut_for = protected(analysis, &solver, &pressures);
    allocation.pressures =
        if pressures.iter().any(|it| it.value > 0.0) { pressures } else { Vec::new() };
    (allocation, point.bounds)
}

/// Each flow loses in proportion to the overruns of the promises in whose way it is, and so most lose nothing.
fn cut_in_the_way(analysis: &Analysis<'_>, mut point: Point) -> Point {
    for round in 0..MOST_CUTS {
        if analysis.broken(&point.bounds).is_empty() {
            break;
        }
        let overruns = point.overruns(analysis).into_iter();
        let overruns: Vec<f64> =
            overruns.map(|it| if it > 0.0 { it + LEAST_OVERRUN } else { 0.0 }).collect();
        let [plain, squared] =
            [1, 2].map(|power| point.slopes(analysis, overruns.iter().map(|it| it.powi(power))));
        let strength = FIRST_CUT * CUT_GROWTH.powi(round as i32);
        let cut = analysis.claims.iter().zip(&point.rates).zip(plain.into_iter().zip(squared));
        let cut = cut.map(|((reservation, &rate), (plain, squared))| {
            let overrun = if plain > 0.0 { squared / plain } else { 0.0 };
            (rate * (-strength * overrun).exp()).max(reservation.min_rate)
        });
        point = Point::at(analysis, cut.collect());
    }
    point
}

/// For each flow that pays more in tolls than for links: the promise under most pressure on its path.
fn protected(
    analysis: &Analysis<'_>,
    solver: &Solver,
    pressures: &[Pressure],
) -> Vec<Option<usize>> {
    let greater = |a: Option<usize>, b: Option<usize>| {
        a.into_iter().chain(b).max_by(|&a, &b| pressures[a].value.total_cmp(&pressures[b].value))
    };
    let (mut by_link, mut anywhere) = (vec![None; analysis.network.links.len()], None);
    for (index, reservation) in
        analysis.claims.iter().enumerate().filter(|(it, _)| pressures[*it].value > 0.0)
    {
        reservation
            .path
            .rated
            .iter()
            .for_each(|&link| by_link[link] = greater(by_link[link], Some(index)));
        anywhere = greater(anywhere, Some(index));
    }
    let flows =
        solver.prices.totals(&solver.problem).into_iter().enumerate().map(|(flow, paid)| {
            let (utility, near) =
                (solver.problem.utilities[flow], analysis.claims[flow].path.rated.iter());
            let is_held =
                2.0 * solver.prices.tolls[flow] > paid && utility.rate_at(paid) < utility.max;
            near.map(|&link| by_link[link]).fold(None, greater).or(anywhere).filter(|_| is_held)
        });
    flows.collect()
}
