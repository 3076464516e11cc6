//! Who may send, and how fast: admission, and the rates that maximise utility within the bounds.
//!
//! [`solver`] handles linear constraints, which the paper's bounds are. For the sound bounds, `sound`
//! fits such constraints to a small problem and `tolls` prices the delays of a large one. Neither
//! lets anything out that the full [`Analysis`] has not passed.

pub(crate) mod acks;
mod admission;
mod allowance;
mod analysis;
mod budgets;
mod calm;
mod constraint;
mod fairness;
pub(crate) mod headroom;
pub(crate) mod keys;
mod link;
pub(crate) mod pools;
pub mod prices;
pub mod problem;
mod refusal;
mod risk;
pub mod solver;
mod sound;
mod tolerance;
mod tolls;
mod totals;

use std::sync::Arc;

pub use self::admission::{Patience, admit};
pub use self::allowance::spare_buckets;
pub(crate) use self::allowance::{Slack, Spare, least_spare_rate, spare_by_level};
pub use self::analysis::Analysis;
pub(crate) use self::calm::{lend_idle_rates, widen_bursts};
pub(crate) use self::constraint::Constraint;
use self::prices::Prices;
use self::problem::Problem;
pub use self::refusal::Refusal;
use self::solver::Solver;
pub(crate) use self::totals::raise_minimums;
use crate::calculus::Envelope;
use crate::network::{LinkId, Network, Path, PriorityLevel, SHORTEST_FRAME, Slice, SliceId};
use crate::units::{Data, Rate, Time};

/// The room that a connection or a pool asks for: its terms, on its path.
#[derive(Clone, Debug)]
pub struct Reservation {
    /// The caller's name for it.
    pub key: u64,
    pub slice: SliceId,
    pub path: Arc<Path>,
    pub delay: Time,
    pub min_rate: Rate,
    pub max_rate: Rate,
    pub burst: Data,
    pub weight: f64,
}

impl Reservation {
    pub fn new(key: u64, slices: &[Slice], slice: SliceId, path: &Arc<Path>) -> Self {
        let Slice { delay, min_rate, max_rate, burst, weight, .. } = slices[slice];
        Self { key, slice, path: Arc::clone(path), delay, min_rate, max_rate, burst, weight }
    }

    /// Gives up what lies above `demand`, but never the minimum.
    #[must_use]
    pub fn wanting(self, demand: Rate) -> Self {
        Self { max_rate: self.max_rate.min(demand).max(self.min_rate), ..self }
    }

    /// For a connection that is not paced. Its promise is for packets of the size that it sends.
    #[must_use]
    pub(crate) fn sending_at_most(self, network: &Network, frame: Data) -> Self {
        let control = &network.control;
        let charged = control.charged().charge_frame(frame.max(SHORTEST_FRAME).bytes());
        Self { burst: Data::from_bytes(charged).min(control.max_packet), ..self }
    }

    /// For a connection that is to be paced, whose burst and rate must suit its round trip.
    #[must_use]
    pub(crate) fn for_transfer(self, network: &Network) -> Self {
        let slice = &network.slices[self.slice];
        let carried = slice.carried_rate(&self.path, network.control.max_packet);
        let burst = slice.needed_burst(self.min_rate, &self.path);
        Self { burst, ..self.wanting(carried) }
    }

    pub(crate) fn level(&self, network: &Network) -> PriorityLevel {
        network.slices.get(self.slice).map_or(PriorityLevel::FIRST, |slice| slice.level)
    }

    /// For one whose rate and burst cannot be changed.
    #[must_use]
    pub(crate) fn fixed_at(self, Envelope { burst, rate }: Envelope) -> Self {
        Self { min_rate: rate, max_rate: rate, burst, ..self }
    }

    /// A bound that equals the promise keeps it, whatever the rounding.
    pub fn is_kept_by(&self, bound: Time) -> bool {
        bound <= self.delay * (1.0 + 1e-9)
    }
}

/// The constraint that holds a rate down.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Limit {
    MaxRate,
    Capacity(LinkId),
    /// The delay promised to the reservation with this index.
    Delay {
        of: usize,
        link: Option<LinkId>,
    },
    Fairness(LinkId),
}

#[derive(Clone, Debug)]
pub struct Allocation {
    pub rates: Vec<Rate>,
    /// The linear constraints under which the rates are the optimum, and their multipliers.
    pub problem: Problem,
    pub prices: Prices,
    /// For each reservation that the analysis cut below the linear optimum, the reservation that it protects.
    cut_for: Vec<Option<usize>>,
}

/// The reservations must have been admitted together. `earlier` only gives the first prices; for that, the
/// reservations of both calls must be in the order of their keys.
pub fn allocate(analysis: &Analysis<'_>, earlier: Option<&Allocation>) -> Allocation {
    let problem = Problem::new(analysis);
    let prices = earlier.map(|earlier| earlier.prices.carried(&earlier.problem, &problem));
    let mut solver = Solver::new(problem, prices);
    acks::split(analysis, &mut solver);
    let rates = solver.solve();
    if solver.is_large() && analysis.network.control.bound.is_sound() {
        let (allocation, bounds) = tolls::allocate(analysis, solver, rates);
        return sound::cut(analysis, allocation, &bounds);
    }
    let linear = Allocation::new(rates, &solver);
    sound::check_and_tighten(analysis, solver, linear)
}

impl Allocation {
    fn new(rates: Vec<Rate>, solver: &Solver) -> Self {
        let (problem, prices) = (solver.problem.clone(), solver.prices.clone());
        Self { cut_for: vec![None; rates.len()], rates, problem, prices }
    }

    /// Whether its slice's `total_max_rate` on the link sets more of its price than the link does.
    pub(crate) fn is_held_by_total(&self, flow: usize, link: LinkId) -> bool {
        let (problem, prices) = (&self.problem, &self.prices);
        problem.members_of(flow).map(|member| problem.resource_of(member)).any(|resource| {
            problem.is_total(resource)
                && problem.link_of(resource) == Some(link)
                && prices.resources[resource] > prices.capacity_price(problem, link)
        })
    }

    /// The link whose room for ACKs keeps this one under its own capacity.
    pub(crate) fn acks_hold(&self, network: &Network, link: LinkId) -> Option<LinkId> {
        let own = analysis::capacity(network, link).mbit();
        network.slower_way_back(link).filter(|_| self.problem.resources[link].capacity < own)
    }

    /// The limit of each reservation: the constraint with the largest part in its price.
    pub fn limits(&self) -> Vec<Limit> {
        let (problem, prices) = (&self.problem, &self.prices);
        let mut largest = vec![(0.0, Limit::MaxRate); self.rates.len()];
        for (index, resource) in problem.resources.iter().enumerate() {
            let link = problem.link_of(index);
            let capacity_price = prices.capacity_price(problem, index);
            let mut dearest: Vec<usize> =
                resource.members.clone().filter(|&m| prices.rebates[m] > 0.0).collect();
            dearest.sort_by(|&a, &b| prices.rebates[b].total_cmp(&prices.rebates[a]));
            for member in resource.members.clone() {
                let delay_price = prices.resources[index] - capacity_price - prices.rebates[member];
                let protected = dearest.iter().find(|&&other| other != member);
                let parts = [
                    link.map(|link| (capacity_price, Limit::Capacity(link))),
                    protected.map(|&other| {
                        (delay_price, Limit::Delay { of: problem.flow_of(other), link })
                    }),
                    link.map(|link| (prices.fairness[member], Limit::Fairness(link))),
                ];
                let held = &mut largest[problem.flow_of(member)];
                *held =
                    parts.into_iter().flatten().fold(*held, |a, b| if b.0 > a.0 { b } else { a });
            }
        }
        let limit = |(flow, (_, limit)): (usize, (f64, Limit))| match self.cut_for[flow] {
            Some(of) => Limit::Delay { of, link: None },
            None if self.rates[flow].mbit() >= problem.utilities[flow].max * (1.0 - 1e-6) => {
                Limit::MaxRate
            }
            None => limit,
        };
        largest.into_iter().enumerate().map(limit).collect()
    }
}

/// Its released names.
#[doc(hidden)]
pub use {Reservation as Booking, Reservation as Claim};
