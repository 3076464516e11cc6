//! Thousands of flows whose delays bind, against a slow optimiser that knows nothing of the bounds' form.

use tcpslice_core::allocate::{Analysis, Reservation};
use tcpslice_core::plan::reservation_of;
use tcpslice_core::units::Rate;

use crate::reference_solver::Program;
use crate::*;

const ROUTERS: usize = 6;
const KINDS: usize = 24;
/// Flows of one kind get one rate, which leaves the reference few variables.
const ALIKE: usize = 60;

fn network(seed: u64) -> Network {
    let mut dice = Dice::new(seed);
    let mut text = dice.topology(ROUTERS, &[1_000, 2_000, 4_000]);
    writeln!(text, "[control]\nlevels = {}", dice.pick(&[1, 1, 2])).unwrap();
    for (name, delay) in [("tight", "1s"), ("loose", "2s")] {
        writeln!(
            text,
            "[slices.{name}]\ndelay = '{delay}'\nmin_rate = '100kbit'\nmax_rate = '100mbit'"
        )
        .unwrap();
    }
    for kind in 0..KINDS {
        let slice = dice.pick(&["tight", "loose"]);
        text += &format!("{}count = {ALIKE}\n", dice.flow(&format!("f{kind}"), slice, ROUTERS));
    }
    // Each slice's delay is a little above what it needs at the least rates.
    let mut network = under(Bound::Fifo, &text);
    // That was chosen for the delays above, which are only placeholders.
    network.longest_unsplit.0 = 0.0;
    let reservations = reservations(&network);
    let analysis = Analysis::new(&network, &reservations);
    let least = analysis.bounds(&analysis.min_rates());
    for (id, slice) in network.slices.iter_mut().enumerate() {
        let own =
            reservations.iter().zip(&least).filter(|(reservation, _)| reservation.slice == id);
        slice.delay.0 =
            own.map(|(_, bound)| bound.time.0).fold(0.0, f64::max) * dice.between(1.15, 1.5);
    }
    network
}

fn reservations(network: &Network) -> Vec<Reservation> {
    (0..network.flows.len()).map(|flow| reservation_of(network, flow)).collect()
}

/// The total in Mbit/s. Each step solves the bounds' tangents, found by differences, near the last rates.
fn reference(network: &Network) -> f64 {
    let reservations = reservations(network);
    let analysis = Analysis::new(network, &reservations);
    let spread = |rates: &[f64]| -> Vec<Rate> {
        rates.iter().flat_map(|&it| [Rate::from_mbit(it); ALIKE]).collect()
    };
    let ratios = |rates: &[f64]| -> Vec<f64> {
        let bounds = analysis.bounds(&spread(rates)).into_iter().zip(&reservations).step_by(ALIKE);
        bounds.map(|(bound, reservation)| bound.time / reservation.delay).collect()
    };
    let utility = |rates: &[f64]| rates.iter().map(|rate| rate.ln_1p()).sum::<f64>();
    let (mut rates, mut best, mut reach) = (vec![0.1; KINDS], vec![0.1; KINDS], 0.5);
    for round in 0..180 {
        // The bounds are not convex, so a second search keeps near what is safe.
        if round == 90 || (round > 90 && ratios(&rates).iter().any(|&it| it > 1.01)) {
            (rates, reach) = (best.clone(), if round == 90 { 0.1 } else { reach * 0.7 });
        }
        let now = ratios(&rates);
        let cut = |steps: i32| {
            rates.iter().map(|it| 0.1 + (it - 0.1) * 0.998_f64.powi(steps * steps)).collect()
        };
        let safe: Vec<f64> =
            (0..).map(cut).find(|it: &Vec<f64>| ratios(it).iter().all(|&it| it <= 1.0)).unwrap();
        if utility(&safe) > utility(&best) {
            best = safe;
        }
        let slopes = (0..KINDS).map(|kind| {
            let mut less = rates.clone();
            less[kind] -= 1e-4;
            now.iter().zip(ratios(&less)).map(|(now, less)| (now - less) / 1e-4).collect::<Vec<_>>()
        });
        let (slopes, mut program): (Vec<_>, _) =
            (slopes.collect(), Program { weights: vec![1.0; KINDS], ..Program::default() });
        for kind in 0..KINDS {
            let terms: Vec<_> = (0..KINDS).map(|other| (other, slopes[other][kind])).collect();
            let limit = 1.0 - now[kind]
                + terms.iter().map(|&(other, slope)| slope * rates[other]).sum::<f64>();
            let (step, excess) = ((1.0 + rates[kind]) * reach, program.variable(1e3));
            program.at_most.extend([
                ([terms, vec![(excess, -1.0)]].concat(), limit),
                (vec![(excess, -1.0)], 0.0),
                (vec![(kind, 1.0)], (rates[kind] + step).min(100.0)),
                (vec![(kind, -1.0)], -(rates[kind] - step).max(0.1)),
            ]);
        }
        for (id, link) in network.rated_links() {
            let sharing =
                (0..KINDS).filter(|kind| reservations[kind * ALIKE].path.rated.contains(&id));
            program.at_most.push((
                sharing.map(|kind| (kind, 1.0)).collect(),
                link.rate.mbit() * 0.97 / ALIKE as f64,
            ));
        }
        (rates, reach) = (program.solve(1e-7), reach * if round < 90 { 0.94 } else { 0.98 });
    }
    best.iter().sum::<f64>() * ALIKE as f64
}

#[test]
fn the_total_rate_is_within_three_percent_of_a_slow_optimisers() {
    let parts = (0..16).map(|seed| {
        let network = network(seed);
        let plan = Plan::new(&network, None);
        assert!(
            plan.flows
                .iter()
                .all(|it| it.delay_bound_s.unwrap() <= it.promised_delay_s * (1.0 + 1e-9))
        );
        let held =
            plan.flows.iter().filter(|it| it.limited_by.as_ref().unwrap().starts_with("delay"));
        assert!(held.count() > 0, "seed {seed} is too easy");
        plan.flows.iter().map(|flow| flow.rate_bps.mbit()).sum::<f64>() / reference(&network)
    });
    let parts: Vec<f64> = parts.collect();
    assert!(parts.iter().all(|&part| part >= 0.97), "{parts:.3?}");
    // The reference is local too, and must not be so weak that it is easy to match.
    assert!(parts.iter().filter(|&&part| part > 1.03).count() <= 2, "{parts:.3?}");
}
