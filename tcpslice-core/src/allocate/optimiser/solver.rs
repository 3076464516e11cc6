//! Solves a [`Problem`] in the dual, one resource at a time.
//!
//! Each sweep solves exactly (`link`) those resources whose flows another resource has
//! moved. Checking one costs far less, so after a small change the work stays near it.

use super::fairness;
use super::prices::Prices;
use super::problem::{Problem, Utility};
use super::resource::{Link, Sharer};
use crate::units::Rate;

/// A flow that moves by less than this part of its rate unsettles no resource. Rates end within
/// about ten times as much of the optimum. Small problems can afford digits that people will
/// compare by eye.
const COARSE_TOLERANCE: f64 = 5e-5;
const FINE_TOLERANCE: f64 = 1e-9;
const MOST_MEMBERS_FOR_FINE: usize = 2_000;

/// Stops a degenerate problem. Its rates are then feasible, but short of the optimum.
const MOST_SWEEPS: usize = 2_000;
const APPROACH_SWEEPS: usize = 2;

/// Both in one place, because a large problem waits mostly for memory.
#[derive(Clone, Copy)]
#[repr(align(32))]
struct Payer {
    utility: Utility,
    price: f64,
}

pub struct Solver {
    pub problem: Problem,
    pub prices: Prices,
    /// By flow, as is `rates`.
    payers: Vec<Payer>,
    rates: Vec<f64>,
    /// By member: its flow's rate when its resource was last solved.
    solved_at: Vec<f64>,
    tolerance: f64,
    link: Link,
}

impl Solver {
    pub fn new(problem: Problem, prices: Option<Prices>) -> Self {
        let prices =
            prices.filter(|_| problem.fairness == 0.0).unwrap_or_else(|| Prices::zero(&problem));
        let paid = prices.totals(&problem).into_iter().zip(&problem.utilities);
        let payers: Vec<Payer> = paid.map(|(price, &utility)| Payer { utility, price }).collect();
        let fine = problem.members.len() <= MOST_MEMBERS_FOR_FINE;
        Self {
            tolerance: if fine { FINE_TOLERANCE } else { COARSE_TOLERANCE },
            rates: payers.iter().map(|payer| payer.utility.rate_at(payer.price)).collect(),
            solved_at: vec![0.0; problem.members.len()],
            link: Link::default(),
            payers,
            prices,
            problem,
        }
    }

    pub fn is_large(&self) -> bool {
        self.tolerance == COARSE_TOLERANCE
    }

    /// The rates meet every constraint, if the minimum rates do.
    pub fn solve(&mut self) -> Vec<Rate> {
        self.sweep(MOST_SWEEPS)
    }

    pub(super) fn set_tolls(&mut self, tolls: Vec<f64>) {
        for (flow, (new, old)) in tolls.iter().zip(&self.prices.tolls).enumerate() {
            let payer = &mut self.payers[flow];
            payer.price += new - old;
            self.rates[flow] = payer.utility.rate_at(payer.price);
        }
        self.prices.tolls = tolls;
    }

    /// For constraints that will soon change again. A large problem only gets nearer its optimum.
    pub fn approach(&mut self) -> Vec<Rate> {
        self.sweep(if self.is_large() { APPROACH_SWEEPS } else { MOST_SWEEPS })
    }

    fn sweep(&mut self, most_sweeps: usize) -> Vec<Rate> {
        let resources = &self.problem.resources;
        let mut order: Vec<usize> =
            (0..resources.len()).filter(|&index| !resources[index].members.is_empty()).collect();
        // The most crowded first: they set the prices that leave the others with room to spare.
        let share =
            |index: usize| resources[index].capacity / resources[index].members.len() as f64;
        order.sort_unstable_by(|&a, &b| share(a).total_cmp(&share(b)));
        self.solved_at.fill(f64::INFINITY);
        for _ in 0..most_sweeps {
            let mut moved = false;
            for &resource in &order {
                moved |= !self.is_settled(resource) && self.update(resource);
            }
            if !moved {
                break;
            }
        }
        let mut rates = self.rates.clone();
        self.problem.make_feasible(&mut rates);
        rates.into_iter().map(Rate::from_mbit).collect()
    }

    /// None of its flows has moved since it was solved, or it has no price and needs none.
    fn is_settled(&self, index: usize) -> bool {
        // Fairness moves rates after the capacity was met, so only solving again can tell.
        if self.problem.fairness > 0.0 {
            return false;
        }
        let resource = &self.problem.resources[index];
        let members = &self.problem.members[resource.members.clone()];
        let rates = members.iter().map(|member| self.rates[member.flow()]);
        if self.prices.resources[index] == 0.0 {
            let load: f64 = rates.clone().sum();
            return load <= resource.capacity
                && rates.zip(members).all(|(rate, member)| load - rate <= member.headroom);
        }
        rates
            .zip(&self.solved_at[resource.members.clone()])
            .all(|(rate, solved)| (rate - solved).abs() <= self.tolerance * rate)
    }

    /// Returns true if a rate has moved.
    fn update(&mut self, index: usize) -> bool {
        let Self { problem, prices, payers, link, .. } = self;
        let (resource, price) = (&problem.resources[index], prices.resources[index]);
        link.sharers.clear();
        link.sharers.extend(resource.members.clone().map(|member| {
            let payer = payers[problem.flow_of(member)];
            Sharer {
                utility: payer.utility,
                outside: payer.price - price + prices.rebates[member],
                headroom: problem.members[member].headroom,
                ..Sharer::default()
            }
        }));
        let price = link.solve(resource.capacity, price, self.tolerance / 10.0);
        prices.resources[index] = price;
        for (member, sharer) in resource.members.clone().zip(&link.sharers) {
            prices.rebates[member] = sharer.rebate;
            payers[problem.flow_of(member)].price = sharer.outside + price - sharer.rebate;
        }
        let evens_out = problem.fairness > 0.0 && problem.is_link(index);
        let moved = self.take_rates(index);
        if evens_out {
            self.even_out(index);
            return self.take_rates(index) || moved;
        }
        moved
    }

    fn even_out(&mut self, index: usize) {
        let Self { problem, prices, payers, link, .. } = self;
        let members = problem.resources[index].members.clone();
        for (member, sharer) in members.clone().zip(&mut link.sharers) {
            sharer.outside = payers[problem.flow_of(member)].price - prices.fairness[member];
        }
        let fair = fairness::prices(&link.sharers, problem.fairness);
        for ((member, sharer), price) in members.zip(&mut link.sharers).zip(fair) {
            prices.fairness[member] = price;
            payers[problem.flow_of(member)].price = sharer.outside + price;
            sharer.rate = sharer.utility.rate_at(sharer.outside + price);
        }
    }

    fn take_rates(&mut self, index: usize) -> bool {
        let mut moved = false;
        for (member, sharer) in
            self.problem.resources[index].members.clone().zip(&self.link.sharers)
        {
            let before =
                std::mem::replace(&mut self.rates[self.problem.flow_of(member)], sharer.rate);
            self.solved_at[member] = sharer.rate;
            moved |= (sharer.rate - before).abs() > self.tolerance * sharer.rate;
        }
        moved
    }
}
