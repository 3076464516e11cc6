//! Meets the bounds of a small problem, which are not linear in the rates.
//!
//! A flow's bound falls as the residual rate on its path rises, roughly as a + b / residual. Each
//! round fits that curve through two analyses, reserves the residual at which it meets the promise,
//! and solves again. If the rounds end on a broken promise, rates are cut towards their minimums,
//! which admission has shown to be safe. The result is safe, and near the optimum but not proven so.

use super::allocation::Allocation;
use super::solver::Solver;
use crate::allocate::analysis::Analysis;
use crate::calculus::Delay;
use crate::units::Rate;

const MOST_ROUNDS: usize = 24;
/// Rounds aim this far under a promise, so that they end on its safe side.
const AIM: f64 = 0.9995;
const SETTLED: f64 = 2e-4;
const MOST_CUT_STEPS: usize = 14;

/// Raising flows one by one takes an analysis for each step.
const MOST_FLOWS_TO_REFILL: usize = 24;
const REFILL_STEPS: [f64; 6] = [1.32, 1.16, 1.08, 1.04, 1.02, 1.01];

pub(super) fn check_and_tighten(
    analysis: &Analysis<'_>,
    mut solver: Solver,
    linear: Allocation,
) -> Allocation {
    let mut bounds = analysis.bounds(&linear.rates);
    if analysis.broken(&bounds).is_empty() {
        return linear;
    }
    if !analysis.network.control.bound.is_sound() {
        return cut(analysis, linear, &bounds);
    }
    let min_rates = analysis.min_rates();
    let (least_bounds, most_residuals) =
        (analysis.bounds(&min_rates), analysis.residuals(&min_rates));
    let mut reserved = vec![Rate::ZERO; min_rates.len()];
    let mut rates = linear.rates;
    for round in 0..MOST_ROUNDS {
        let mut moved = false;
        for (flow, residual) in analysis.residuals(&rates).into_iter().enumerate() {
            let (reservation, bound, least) =
                (&analysis.claims[flow], bounds[flow].time, least_bounds[flow].time);
            let is_broken = !reservation.is_kept_by(bound);
            if !is_broken && reserved[flow] == Rate::ZERO {
                continue;
            }
            let most = most_residuals[flow];
            let part = (reservation.delay * AIM - least).0.max(0.0) / (bound - least).0.max(1e-15);
            let part = if bound.is_finite() { part.min(4.0) } else { 0.5 };
            let fitted =
                Rate(1.0 / (1.0 / most.0 + part * (1.0 / residual.0 - 1.0 / most.0))).min(most);
            // Flows that relax together overshoot, so they go half way; late rounds only tighten.
            let wanted = match round {
                _ if is_broken => fitted.max(reserved[flow]),
                _ if round < MOST_ROUNDS / 2 => (fitted.min(reserved[flow]) + reserved[flow]) * 0.5,
                _ => reserved[flow],
            };
            moved |= (wanted / reserved[flow] - 1.0).abs() > if is_broken { 0.0 } else { SETTLED };
            reserved[flow] = wanted;
            solver.problem.reserve(analysis, flow, wanted);
        }
        if !moved {
            break;
        }
        rates = solver.solve();
        bounds = analysis.bounds(&rates);
    }
    let mut safe = cut(analysis, Allocation::new(rates, &solver), &bounds);
    if safe.rates.len() <= MOST_FLOWS_TO_REFILL {
        refill(analysis, &mut safe.rates);
    }
    safe
}

/// Cuts the flows that share a link with a broken promise, or all flows if that is not enough.
/// `bounds` are those at the allocation's rates.
pub(super) fn cut(
    analysis: &Analysis<'_>,
    mut allocation: Allocation,
    bounds: &[Delay],
) -> Allocation {
    let broken = analysis.broken(bounds);
    let Some(&first) = broken.first() else { return allocation };
    let mut protects = vec![None; analysis.network.links.len()];
    for &flow in &broken {
        analysis.claims[flow].path.rated.iter().for_each(|&link| protects[link] = Some(flow));
    }
    let near = analysis
        .claims
        .iter()
        .map(|reservation| reservation.path.rated.iter().find_map(|&link| protects[link]));
    let mut cut_for: Vec<Option<usize>> = near.collect();
    let rates = |cut_for: &[Option<usize>], kept: f64| -> Vec<Rate> {
        let flows = analysis.claims.iter().zip(&allocation.rates).zip(cut_for);
        flows
            .map(|((reservation, &rate), cut)| {
                cut.map_or(rate, |_| reservation.min_rate + (rate - reservation.min_rate) * kept)
            })
            .collect()
    };
    let worst = |bounds: &[Delay]| {
        broken
            .iter()
            .map(|&flow| bounds[flow].time / analysis.claims[flow].delay)
            .fold(0.0, f64::max)
    };
    let safe = {
        let mut least = analysis.bounds(&rates(&cut_for, 0.0));
        if !analysis.broken(&least).is_empty() {
            cut_for.iter_mut().for_each(|cut| *cut = cut.or(Some(first)));
            least = analysis.bounds(&rates(&cut_for, 0.0));
        }
        largest_safe_part([worst(&least), worst(bounds)], |kept| {
            let bounds = analysis.bounds(&rates(&cut_for, kept));
            (worst(&bounds), analysis.broken(&bounds).is_empty())
        })
    };
    allocation.rates = rates(&cut_for, safe);
    // A cut that only mends rounding is not what holds a rate down.
    if safe < 0.999 {
        allocation.cut_for = cut_for;
    }
    allocation
}

/// Searches from 0 to 1 by secants, because each try is a whole analysis. `try_part` gives the
/// worst ratio of bound to promise and whether all is safe; `ends` has that ratio at 0 and at 1.
fn largest_safe_part(ends: [f64; 2], try_part: impl Fn(f64) -> (f64, bool)) -> f64 {
    let (mut safe, mut too_much) = (0.0, 1.0);
    let (mut earlier, mut latest) = ((0.0, ends[0]), (1.0, ends[1]));
    for _ in 0..MOST_CUT_STEPS {
        let slope = (latest.1 - earlier.1) / (latest.0 - earlier.0);
        let aimed = latest.0 + (1.0 - SETTLED / 4.0 - latest.1) / slope;
        let part =
            if aimed > safe && aimed < too_much { aimed } else { f64::midpoint(safe, too_much) };
        let (ratio, is_safe) = try_part(part);
        if is_safe && ratio > 1.0 - SETTLED / 2.0 {
            return part;
        }
        (safe, too_much) = if is_safe { (part, too_much) } else { (safe, part) };
        (earlier, latest) = (latest, (part, ratio));
    }
    safe
}

/// Hands out what the linear fit left unused. Fairness has its own reasons to leave some.
fn refill(analysis: &Analysis<'_>, rates: &mut [Rate]) {
    if analysis.network.control.fairness > 0.0 {
        return;
    }
    for step in REFILL_STEPS {
        let mut rising: Vec<usize> = (0..rates.len()).collect();
        while !rising.is_empty() {
            rising.retain(|&flow| {
                let before = rates[flow];
                rates[flow] = (before * step).min(analysis.claims[flow].max_rate);
                let rose = rates[flow] > before && analysis.holds(rates);
                rates[flow] = if rose { rates[flow] } else { before };
                rose
            });
        }
    }
}
