//! Admission and allocation for a snapshot of some domains. It can take many periods on a large
//! network, so it is handed out, and the controller goes on meanwhile.

use std::sync::Arc;

use super::domains::{Domains, Place};
use crate::allocate::headroom::{Headroom, LinkBuckets, add_headroom};
use crate::allocate::keys::{Owner, is_connection};
use crate::allocate::{
    Allocation, Analysis, Constraint, Patience, Refusal, Reservation, Slack, Spare, admit,
    allocate, lend_idle_rates, raise_minimums, spare_by_level, widen_bursts,
};
use crate::controller::tunables::RATE_BITS;
use crate::model::Model;
use crate::network::{LinkId, Network, PriorityLevel};
use crate::units::{Data, Rate, Time};

/// What a plan covers, and what in there could not be told anything when it was asked for.
#[derive(Debug, Default)]
pub(crate) struct Scope {
    pub domains: Domains,
    /// The keys of reservations, and links. Both are sorted.
    pub frozen: Vec<u64>,
    pub away: Vec<LinkId>,
}

pub(crate) struct PlanInput {
    pub model: Arc<Model>,
    pub scope: Scope,
    pub settled: Vec<Reservation>,
    /// In the order in which they are to be admitted.
    pub candidates: Vec<Reservation>,
    /// The keys of the flows that are idle, sorted.
    pub idle: Vec<u64>,
    /// They promise nothing, and so take no part in admission.
    pub spares: Vec<Reservation>,
    /// The latest plans of its places. Without their prices to start from, a large plan takes so long
    /// that its headroom runs out.
    pub earlier: Vec<Arc<Plan>>,
    /// What has lately come to its links for each plan. `None` if it is to keep no headroom.
    pub arrivals: Option<LinkBuckets>,
}

pub(crate) struct Planned {
    pub model: Arc<Model>,
    pub scope: Scope,
    pub plan: Arc<Plan>,
    pub refused: Vec<(u64, Refusal)>,
    /// By domain.
    pub parts: Vec<Part>,
    /// False if its flows break a bound at their `min_rate`. That happens when a promise was waived
    /// while its agent was away, others were admitted meanwhile, and the agent has returned.
    pub keeps_promises: bool,
}

pub(crate) struct Part {
    /// The indices of its reservations.
    pub reservations: Vec<usize>,
    pub headroom: Headroom,
}

pub(crate) struct Plan {
    /// In the order of their keys, as are the rates and `bounds`.
    pub reservations: Vec<Reservation>,
    pub allocation: Allocation,
    pub bounds: Vec<Time>,
    pub constraints: Vec<Constraint>,
    /// What each one's policer may forgive beyond its burst.
    pub tolerances: Vec<Data>,
    /// By resource.
    pub capacity_prices: Vec<f64>,
    /// By link and level.
    pub spare: Vec<[Spare; PriorityLevel::COUNT]>,
}

impl Plan {
    pub fn index_of(&self, key: u64) -> Option<usize> {
        self.reservations.binary_search_by_key(&key, |reservation| reservation.key).ok()
    }

    pub fn bound_of(&self, key: u64) -> Option<Time> {
        self.index_of(key).map(|index| self.bounds[index])
    }
}

impl PlanInput {
    pub fn new(model: &Arc<Model>) -> Self {
        Self {
            model: Arc::clone(model),
            scope: Scope::default(),
            settled: Vec::new(),
            candidates: Vec::new(),
            idle: Vec::new(),
            spares: Vec::new(),
            earlier: Vec::new(),
            arrivals: None,
        }
    }

    pub fn run(self) -> Planned {
        let Self {
            model,
            scope,
            settled: mut reservations,
            candidates,
            idle,
            spares,
            arrivals,
            ..
        } = self;
        let (network, mut refused) = (&model.network, Vec::new());
        reservations.sort_unstable_by_key(|reservation| reservation.key);
        if !scope.frozen.is_empty() || !scope.away.is_empty() {
            waive_broken_promises(network, &scope, &mut reservations);
        }
        if !candidates.is_empty() {
            let verdicts = admit(network, reservations.clone(), &candidates, Patience::LIVE);
            for (reservation, verdict) in candidates.into_iter().zip(verdicts) {
                match verdict {
                    None => reservations.push(reservation),
                    Some(refusal) => refused.push((reservation.key, refusal)),
                }
            }
        }
        let domain_of = |link: LinkId| scope.domains.index_at(Place::of_link(link));
        if let Some(arrivals) = arrivals {
            let mut sizes = vec![0; scope.domains.all.len()];
            let flows = reservations.iter().filter(|reservation| is_connection(reservation.key));
            flows.filter_map(|it| scope.domains.index_of(&it.path)).for_each(|it| sizes[it] += 1);
            let is_large = |domain: usize| sizes[domain] >= network.control.large_domain;
            add_headroom(network, &mut reservations, &arrivals, |link| {
                domain_of(link).is_some_and(is_large)
            });
        }
        reservations.extend(spares);
        reservations.sort_by_key(|reservation| reservation.key);
        raise_minimums(network, &mut reservations);
        lend_idle_rates(network, &mut reservations, |key| idle.binary_search(&key).is_ok());
        let lean = Analysis::forgiving(network, &reservations);
        let earlier = self.earlier.iter().max_by_key(|plan| plan.reservations.len());
        let mut allocation = allocate(&lean, earlier.map(|plan| &plan.allocation));
        let constraints = allocation.constraints(&lean);
        let is_frozen = |key: u64| scope.frozen.binary_search(&key).is_ok();
        let widened = widen_bursts(&lean, &allocation.rates, is_frozen);
        let analysis = widened.as_ref().map_or(lean, |it| Analysis::forgiving(network, it));
        let (slack, count) =
            (round_down(&analysis, &mut allocation.rates), scope.domains.all.len());
        let headrooms =
            Headroom::by_domain(&analysis, (&allocation.rates, &slack), count, domain_of);
        let Slack { mut spare, tolerances, bounds, .. } = slack;
        for (reservation, &rate) in reservations.iter().zip(&allocation.rates) {
            let level = match Owner::of_key(reservation.key) {
                Some(Owner::Spare(level)) => level,
                // A slice with a pool of its own borrows the room that is left free.
                Some(Owner::Unpaced(_))
                    if model.pools.get(reservation.slice, reservation.path.rated[0]).is_none() =>
                {
                    reservation.level(network)
                }
                _ => continue,
            };
            spare[reservation.path.rated[0]][level.index()].data.rate += rate;
        }
        let capacity_prices = allocation.prices.capacity_prices(&allocation.problem);
        let keeps_promises = analysis.broken(&bounds).is_empty();
        let bounds = bounds.into_iter().map(|bound| bound.time).collect();
        let mut parts: Vec<Part> = headrooms
            .into_iter()
            .map(|headroom| Part { reservations: Vec::new(), headroom })
            .collect();
        for (index, reservation) in reservations.iter().enumerate() {
            if let Some(domain) = scope.domains.index_of(&reservation.path) {
                parts[domain].reservations.push(index);
            }
        }
        let plan = Arc::new(Plan {
            reservations: widened.unwrap_or(reservations),
            constraints,
            allocation,
            bounds,
            tolerances,
            capacity_prices,
            spare,
        });
        Planned { model, scope, plan, refused, parts, keeps_promises }
    }
}

/// Returns what the rates leave. Lower rates never lengthen a real delay, but can a bound of path TFA.
fn round_down(analysis: &Analysis<'_>, rates: &mut Vec<Rate>) -> Slack {
    let dropped = f64::MANTISSA_DIGITS - RATE_BITS;
    let round = |(&rate, reservation): (&Rate, &Reservation)| {
        let lower = Rate(f64::from_bits(rate.0.to_bits() >> dropped << dropped).floor());
        if rate < reservation.max_rate { lower.max(reservation.min_rate) } else { rate }
    };
    let rounded: Vec<Rate> = rates.iter().zip(analysis.claims).map(round).collect();
    let slack = spare_by_level(analysis, &rounded);
    if !analysis.broken(&slack.bounds).is_empty() {
        return spare_by_level(analysis, rates);
    }
    *rates = rounded;
    slack
}

/// What cannot be told anything may hold more than a new file allows. No refusal would mend the
/// promises that this breaks, so they must not count against anyone.
fn waive_broken_promises(network: &Network, scope: &Scope, reservations: &mut [Reservation]) {
    let is_fixed = |it: &&mut Reservation| {
        !is_connection(it.key) || scope.frozen.binary_search(&it.key).is_ok()
    };
    let mut fixed: Vec<&mut Reservation> = reservations.iter_mut().filter(is_fixed).collect();
    let alone: Vec<Reservation> =
        fixed.iter().map(|reservation| Reservation::clone(reservation)).collect();
    let analysis = Analysis::new(network, &alone);
    for index in analysis.broken(&analysis.bounds(&analysis.min_rates())) {
        fixed[index].delay = Time::INFINITE;
    }
}
