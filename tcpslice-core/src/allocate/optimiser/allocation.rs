//! The optimiser's result: each reservation's rate, and what holds it there.

use super::pressure::Pressure;
use super::prices::Prices;
use super::problem::Problem;
use super::solver::Solver;
use crate::allocate::analysis::capacity;
use crate::network::{LinkId, Network};
use crate::units::Rate;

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
    pub(super) cut_for: Vec<Option<usize>>,
    /// By reservation, if some promise holds rates down by tolls.
    pub(super) pressures: Vec<Pressure>,
}

impl Allocation {
    pub(super) fn new(rates: Vec<Rate>, solver: &Solver) -> Self {
        let (problem, prices) = (solver.problem.clone(), solver.prices.clone());
        Self { cut_for: vec![None; rates.len()], rates, problem, prices, pressures: Vec::new() }
    }

    /// The same problem at other rates and prices. A cut no longer holds a rate that has passed it.
    pub(crate) fn moved_to(&self, rates: &[Rate], prices: &Prices) -> Self {
        let cut_for = |flow: usize| self.cut_for[flow].filter(|_| rates[flow] <= self.rates[flow]);
        Self {
            rates: rates.to_vec(),
            problem: self.problem.clone(),
            prices: prices.clone(),
            cut_for: (0..rates.len()).map(cut_for).collect(),
            pressures: Vec::new(),
        }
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
        let own = capacity(network, link).mbit();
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
