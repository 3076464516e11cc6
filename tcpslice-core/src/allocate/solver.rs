//! Solves a [`Problem`] in the dual, one resource at a time.
//!
//! A resource is solved exactly ([`super::link`]), and again only after one of its flows has been
//! moved by another resource. After a small change, the work therefore stays near the change.

use std::collections::VecDeque;

use super::fairness;
use super::link::{Link, Sharer};
use super::problem::Problem;
use crate::units::Rate;

/// A flow that moves by less than this part of its rate wakes no resource. Small problems can
/// afford digits that people will compare by eye.
const COARSE_TOLERANCE: f64 = 2e-5;
const FINE_TOLERANCE: f64 = 1e-9;
const MOST_MEMBERS_FOR_FINE: usize = 2_000;

/// Stops a degenerate problem. Its rates are then feasible, but short of the optimum.
const MOST_SWEEPS: usize = 2_000;

/// The multipliers, in utility per Mbit/s.
#[derive(Clone, Debug)]
pub struct Prices {
    /// The sum of a resource's capacity multiplier and all its delay multipliers.
    pub resources: Vec<f64>,
    /// By member: its own delay multiplier, which it does not pay.
    pub rebates: Vec<f64>,
    /// By member.
    pub fairness: Vec<f64>,
}

impl Prices {
    pub fn zero(problem: &Problem) -> Self {
        let members = vec![0.0; problem.members.len()];
        Self {
            resources: vec![0.0; problem.resources.len()],
            rebates: members.clone(),
            fairness: members,
        }
    }

    /// These prices of the problem `old`, for those flows and resources that `new` has too.
    pub fn carried(&self, old: &Problem, new: &Problem) -> Self {
        let mut prices = Self::zero(new);
        for (index, (before, after)) in old.resources.iter().zip(&new.resources).enumerate() {
            if after.members.is_empty() {
                continue;
            }
            prices.resources[index] = self.resources[index];
            let key = |problem: &Problem, member: usize| problem.keys[problem.flow_of(member)];
            let mut present = after.members.clone().peekable();
            for member in before
                .members
                .clone()
                .filter(|&m| self.rebates[m] != 0.0 || self.fairness[m] != 0.0)
            {
                while present.next_if(|&other| key(new, other) < key(old, member)).is_some() {}
                if let Some(same) = present.next_if(|&other| key(new, other) == key(old, member)) {
                    (prices.rebates[same], prices.fairness[same]) =
                        (self.rebates[member], self.fairness[member]);
                }
            }
        }
        prices
    }

    pub fn capacity_price(&self, problem: &Problem, resource: usize) -> f64 {
        let rebates: f64 = self.rebates[problem.resources[resource].members.clone()].iter().sum();
        let price = self.resources[resource] - rebates;
        if price > 1e-6 * rebates { price } else { 0.0 }
    }

    pub fn capacity_prices(&self, problem: &Problem) -> Vec<f64> {
        (0..self.resources.len()).map(|resource| self.capacity_price(problem, resource)).collect()
    }

    /// The part of a flow's price that each hop marks: delay price / hops + link price, as in the
    /// paper. Empty if it pays nothing.
    pub fn split_over_hops(
        &self,
        problem: &Problem,
        capacity_prices: &[f64],
        flow: usize,
        hops: usize,
    ) -> Vec<f32> {
        let link_price = |member: usize| capacity_prices[problem.resource_of(member)];
        let paid = |member: usize| {
            (self.resources[problem.resource_of(member)] - self.rebates[member])
                .max(link_price(member))
        };
        let total: f64 = problem.members_of(flow).map(paid).sum();
        let for_delay = total - problem.members_of(flow).map(link_price).sum::<f64>();
        let part = |member: usize| ((for_delay / hops as f64 + link_price(member)) / total) as f32;
        problem.members_of(flow).take(if total > 0.0 { hops } else { 0 }).map(part).collect()
    }

    /// What each flow pays in all.
    pub fn totals(&self, problem: &Problem) -> Vec<f64> {
        let mut totals = vec![0.0; problem.utilities.len()];
        for (resource, price) in problem.resources.iter().zip(&self.resources) {
            for member in resource.members.clone() {
                totals[problem.flow_of(member)] +=
                    price - self.rebates[member] + self.fairness[member];
            }
        }
        totals
    }
}

#[derive(Clone, Copy)]
struct FlowState {
    price: f64,
    /// The rate that all its resources have been told of.
    announced: f64,
}

pub struct Solver {
    pub problem: Problem,
    pub prices: Prices,
    flows: Vec<FlowState>,
    tolerance: f64,
    queue: VecDeque<usize>,
    queued: Vec<bool>,
    link: Link,
}

impl Solver {
    pub fn new(problem: Problem, prices: Option<Prices>) -> Self {
        let prices =
            prices.filter(|_| problem.fairness == 0.0).unwrap_or_else(|| Prices::zero(&problem));
        let paid = prices.totals(&problem).into_iter().zip(&problem.utilities);
        let flows = paid
            .map(|(price, utility)| FlowState { price, announced: utility.rate_at(price) })
            .collect();
        let fine = problem.members.len() <= MOST_MEMBERS_FOR_FINE;
        Self {
            tolerance: if fine { FINE_TOLERANCE } else { COARSE_TOLERANCE },
            queue: VecDeque::new(),
            queued: vec![false; problem.resources.len()],
            link: Link::default(),
            flows,
            prices,
            problem,
        }
    }

    /// The rates meet every constraint, if the minimum rates do.
    pub fn solve(&mut self) -> Vec<Rate> {
        let resources = &self.problem.resources;
        let mut order: Vec<usize> =
            (0..resources.len()).filter(|&index| !resources[index].members.is_empty()).collect();
        // The most crowded first: they set the prices that leave the others with room to spare.
        let share =
            |index: usize| resources[index].capacity / resources[index].members.len() as f64;
        order.sort_unstable_by(|&a, &b| share(a).total_cmp(&share(b)));
        self.queued.fill(false);
        order.iter().for_each(|&index| self.queued[index] = true);
        self.queue = order.into();
        for _ in 0..MOST_SWEEPS * self.queue.len() {
            let Some(resource) = self.queue.pop_front() else { break };
            self.update(resource);
        }
        let flows = self.flows.iter().zip(&self.problem.utilities);
        let mut rates: Vec<f64> =
            flows.map(|(flow, utility)| utility.rate_at(flow.price)).collect();
        self.problem.make_feasible(&mut rates);
        rates.into_iter().map(Rate::from_mbit).collect()
    }

    fn update(&mut self, index: usize) {
        let Self { problem, prices, flows, link, .. } = self;
        let (resource, price) = (&problem.resources[index], prices.resources[index]);
        link.sharers.clear();
        link.sharers.extend(resource.members.clone().map(|member| Sharer {
            utility: problem.utilities[problem.flow_of(member)],
            outside: flows[problem.flow_of(member)].price - price + prices.rebates[member],
            headroom: problem.members[member].headroom,
            ..Sharer::default()
        }));
        let price = link.solve(resource.capacity, price, self.tolerance / 10.0);
        prices.resources[index] = price;
        for (member, sharer) in resource.members.clone().zip(&link.sharers) {
            prices.rebates[member] = sharer.rebate;
            flows[problem.flow_of(member)].price = sharer.outside + price - sharer.rebate;
        }
        let evens_out = problem.fairness > 0.0 && resource.capacity.is_finite();
        // Fairness moves rates after the capacity was met, so then the resource wakes itself too.
        self.queued[index] = !evens_out;
        self.announce(index);
        if evens_out {
            self.even_out(index);
            self.announce(index);
        } else {
            self.queued[index] = false;
        }
    }

    fn even_out(&mut self, index: usize) {
        let Self { problem, prices, flows, link, .. } = self;
        let members = problem.resources[index].members.clone();
        for (member, sharer) in members.clone().zip(&mut link.sharers) {
            sharer.outside = flows[problem.flow_of(member)].price - prices.fairness[member];
        }
        let fair = fairness::prices(&link.sharers, problem.fairness);
        for ((member, sharer), price) in members.zip(&mut link.sharers).zip(fair) {
            prices.fairness[member] = price;
            flows[problem.flow_of(member)].price = sharer.outside + price;
            sharer.rate = sharer.utility.rate_at(sharer.outside + price);
        }
    }

    fn announce(&mut self, index: usize) {
        for (member, sharer) in
            self.problem.resources[index].members.clone().zip(&self.link.sharers)
        {
            let flow = self.problem.flow_of(member);
            if (sharer.rate - self.flows[flow].announced).abs() <= self.tolerance * sharer.rate {
                continue;
            }
            self.flows[flow].announced = sharer.rate;
            for resource in
                self.problem.members_of(flow).map(|member| self.problem.resource_of(member))
            {
                if !std::mem::replace(&mut self.queued[resource], true) {
                    self.queue.push_back(resource);
                }
            }
        }
    }
}
