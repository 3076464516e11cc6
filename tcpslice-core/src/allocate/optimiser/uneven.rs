//! Divides the slow direction of an uneven cable between its data and the other direction's ACKs.

use super::solver::Solver;
use crate::allocate::analysis::acks::{Senders, senders};
use crate::allocate::analysis::{Analysis, capacity};
use crate::network::{LinkId, opposite};
use crate::units::Rate;

const BISECTIONS: usize = 16;

/// One cable's search for the rate of its fast direction, which lies from `low` to `high`.
struct Search {
    fast: LinkId,
    tried: Senders,
    low: Rate,
    high: Rate,
}

/// Sets the capacities of both directions of each uneven cable, so that a bit of the slow one is
/// worth as much to data as to ACKs. Every split that it tries is feasible.
pub(super) fn split(analysis: &Analysis<'_>, solver: &mut Solver) {
    let (network, min_rates) = (analysis.network, analysis.min_rates());
    let least = senders(network, analysis.claims, &min_rates);
    if least.is_empty() {
        return;
    }
    let max_rates: Vec<Rate> =
        analysis.claims.iter().map(|reservation| reservation.max_rate).collect();
    let (most, least_loads) =
        (senders(network, analysis.claims, &max_rates), analysis.loads(&min_rates));
    let search = |((fast, least), most): ((LinkId, Senders), Senders)| {
        let room = capacity(network, opposite(fast)) - least_loads[opposite(fast)];
        let high = most.acked.min(capacity(network, fast)).min(least.fitting(network, room));
        let high = high.max(least.acked);
        Search { fast, tried: Senders { acked: high, ..least }, low: least.acked, high }
    };
    let mut searches: Vec<Search> = least.into_iter().zip(most.into_values()).map(search).collect();
    for round in 0..=BISECTIONS {
        for Search { fast, tried, .. } in &searches {
            let (resources, slow) = (&mut solver.problem.resources, opposite(*fast));
            resources[*fast].capacity =
                (tried.acked + tried.unacked).min(capacity(network, *fast)).mbit();
            resources[slow].capacity =
                (capacity(network, slow) - tried.acks(network)).max(least_loads[slow]).mbit();
        }
        if round == BISECTIONS || searches.iter().all(|search| search.low == search.high) {
            return;
        }
        solver.solve();
        searches.iter_mut().for_each(|search| search.narrow(analysis, solver));
    }
}

impl Search {
    fn narrow(&mut self, analysis: &Analysis<'_>, solver: &Solver) {
        let price = |link: LinkId| solver.prices.capacity_price(&solver.problem, link);
        if price(self.fast) >= price(opposite(self.fast)) * self.tried.slope(analysis.network) {
            self.low = self.tried.acked;
        } else {
            self.high = self.tried.acked;
        }
        self.tried.acked = (self.low + self.high) * 0.5;
    }
}
