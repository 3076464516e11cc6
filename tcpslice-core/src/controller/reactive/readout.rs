//! What `status` shows of the descent. A plan's own figures would mislead there, as a plan under
//! `reactive` takes every flow to be greedy.

use std::sync::Arc;

use crate::allocate::prices::Prices;
use crate::allocate::{Analysis, Constraint};
use crate::controller::ids::FlowId;
use crate::controller::plan::planner::Plan;
use crate::network::{LinkId, Network};
use crate::units::{Rate, Time};

pub(crate) struct Readout {
    plan: Arc<Plan>,
    /// By reservation.
    bounds: Vec<Time>,
    constraints: Vec<Constraint>,
    /// By resource.
    capacity_prices: Vec<f64>,
}

impl Readout {
    pub(super) fn new(
        network: &Network,
        plan: &Arc<Plan>,
        rates: &[Rate],
        prices: &Prices,
    ) -> Self {
        let analysis = Analysis::new(network, &plan.reservations);
        Self {
            plan: Arc::clone(plan),
            bounds: analysis.bounds(rates).into_iter().map(|bound| bound.time).collect(),
            constraints: plan.allocation.moved_to(rates, prices).constraints(&analysis),
            capacity_prices: prices.capacity_prices(&plan.allocation.problem),
        }
    }

    pub fn bound(&self, id: FlowId) -> Option<Time> {
        Some(self.bounds[self.plan.index_of(id.key())?])
    }

    pub fn constraint(&self, id: FlowId) -> Option<Constraint> {
        Some(self.constraints[self.plan.index_of(id.key())?])
    }

    pub fn link_price(&self, link: LinkId) -> Option<f64> {
        self.capacity_prices.get(link).copied()
    }
}
