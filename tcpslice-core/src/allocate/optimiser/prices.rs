//! The multipliers of a [`Problem`], and what each flow and hop makes of them.

use super::problem::Problem;

/// In utility per Mbit/s.
#[derive(Clone, Debug)]
pub struct Prices {
    /// The sum of a resource's capacity multiplier and all its delay multipliers.
    pub resources: Vec<f64>,
    /// By member: its own delay multiplier, which it does not pay.
    pub rebates: Vec<f64>,
    /// By member.
    pub fairness: Vec<f64>,
    /// By flow: what it pays for the delays that it causes, where no linear constraint stands for them.
    pub tolls: Vec<f64>,
}

impl Prices {
    pub fn zero(problem: &Problem) -> Self {
        let members = vec![0.0; problem.members.len()];
        Self {
            resources: vec![0.0; problem.resources.len()],
            rebates: members.clone(),
            fairness: members,
            tolls: vec![0.0; problem.utilities.len()],
        }
    }

    /// These prices of the problem `old`, for those flows and resources that `new` has too.
    pub fn carried(&self, old: &Problem, new: &Problem) -> Self {
        let mut prices = Self::zero(new);
        for (index, after) in new.resources.iter().enumerate() {
            let Some(earlier) = new.counterpart(index, old).filter(|_| !after.members.is_empty())
            else {
                continue;
            };
            let before = &old.resources[earlier];
            prices.resources[index] = self.resources[earlier];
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
        let for_delay = total - problem.members_of(flow).take(hops).map(link_price).sum::<f64>();
        let part = |member: usize| ((for_delay / hops as f64 + link_price(member)) / total) as f32;
        problem.members_of(flow).take(if total > 0.0 { hops } else { 0 }).map(part).collect()
    }

    /// What each flow pays in all.
    pub fn totals(&self, problem: &Problem) -> Vec<f64> {
        let mut totals = self.tolls.clone();
        for (resource, price) in problem.resources.iter().zip(&self.resources) {
            for member in resource.members.clone() {
                totals[problem.flow_of(member)] +=
                    price - self.rebates[member] + self.fairness[member];
            }
        }
        totals
    }
}
