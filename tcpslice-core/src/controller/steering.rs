//! Drives the descent of `reactive`: it reads the meters, takes a step, and sends the prices.

use std::sync::Arc;

use super::file::File;
use super::ids::ConnectionId;
use super::planner::Plan;
use super::reactive::{Descent, Observed, Step};
use super::rollout::{Ledger, Scene};
use super::state::FlowState;
use crate::units::Time;

/// A step prices every flow and reads every meter. For each time this many flows it gets one
/// period more, so that its work cannot crowd out the agents' messages.
const FLOWS_PER_PERIOD: usize = 500;

pub(super) struct Steering {
    descent: Descent,
    ticks_since_step: usize,
    /// The latest step's prices, and how many of them have been sent.
    prices: Vec<Step>,
    sent: usize,
}

impl Steering {
    pub fn new(plan: &Arc<Plan>) -> Self {
        Self { descent: Descent::new(plan), ticks_since_step: 0, prices: Vec::new(), sent: 0 }
    }

    pub fn follow(&mut self, plan: &Arc<Plan>) {
        self.descent.follow(plan);
    }

    fn ticks_per_step(&self) -> usize {
        self.descent.plan.bookings.len().div_ceil(FLOWS_PER_PERIOD).max(1)
    }

    /// The time between two steps.
    pub fn period(&self, file: &File) -> Time {
        file.network.control.period * self.ticks_per_step() as f64
    }

    pub fn tick(&mut self) {
        self.ticks_since_step += 1;
    }

    pub fn advance(&mut self, scene: &mut Scene<'_>, ledger: &mut Ledger) {
        let is_due =
            self.ticks_since_step >= self.ticks_per_step() && self.sent == self.prices.len();
        if is_due && !self.descent.plan.bookings.is_empty() {
            let ids = self.descent.plan.bookings.iter().map(|it| ConnectionId::of_key(it.key));
            let observed: Vec<_> = ids.map(|id| observe(scene, ledger, id)).collect();
            let (network, period) = (&scene.file.network, self.period(scene.file));
            (self.ticks_since_step, self.sent) = (0, 0);
            self.prices = self.descent.take_step(network, &observed, period, scene.now);
        }
        scene.walk(&mut self.sent, self.prices.len(), |scene, at| {
            let Step { id, rate, peak, ref weights } = self.prices[at];
            if observe(scene, ledger, id).is_some() {
                ledger.steer(scene, id, [rate, peak], weights);
            }
        });
    }
}

/// `None` for one that cannot be steered.
fn observe(scene: &Scene<'_>, ledger: &Ledger, id: ConnectionId) -> Option<Observed> {
    let connection = scene.connections.get(id)?;
    let priced = ledger.entries(id).policer()?.allotment.bucket.rate;
    let is_reachable = connection.is_reachable(&scene.file.network, scene.agents);
    (connection.state == FlowState::Admitted && is_reachable)
        .then_some(Observed { measured: connection.meter.rate, priced })
}
