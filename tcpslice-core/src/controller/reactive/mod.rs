//! Drives the descent of `reactive`: it reads the meters, takes a step, and sends the prices.
//!
//! `descent` has the paper's Algorithm 2 itself. The rest of the controller sees only [`Steering`]
//! and its [`Readout`].

mod descent;
mod readout;

use std::sync::Arc;

use self::descent::{Descent, Observed, Step};
pub(crate) use self::readout::Readout;
use super::flows::state::FlowState;
use super::ids::FlowId;
use super::plan::planner::Plan;
use super::rollout::{Context, Ledger};
use super::tunables::FLOWS_PER_PERIOD;
use crate::model::Model;
use crate::units::Time;

pub(crate) struct Steering {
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

    pub fn readout(&self, model: &Model) -> &Readout {
        self.descent.readout(&model.network)
    }

    fn ticks_per_step(&self) -> usize {
        self.descent.plan.reservations.len().div_ceil(FLOWS_PER_PERIOD).max(1)
    }

    /// The time between two steps.
    pub fn period(&self, model: &Model) -> Time {
        model.network.control.period * self.ticks_per_step() as f64
    }

    pub fn tick(&mut self) {
        self.ticks_since_step += 1;
    }

    pub fn advance(&mut self, context: &mut Context<'_>, ledger: &mut Ledger) {
        let is_due =
            self.ticks_since_step >= self.ticks_per_step() && self.sent == self.prices.len();
        if is_due && !self.descent.plan.reservations.is_empty() {
            let ids = self.descent.plan.reservations.iter().map(|it| FlowId::of_key(it.key));
            let observed: Vec<_> = ids.map(|id| observe(context, ledger, id)).collect();
            let (network, period) = (&context.model.network, self.period(context.model));
            (self.ticks_since_step, self.sent) = (0, 0);
            self.prices = self.descent.take_step(network, &observed, period, context.now);
        }
        context.walk(&mut self.sent, self.prices.len(), |context, at| {
            let Step { id, rate, peak, ref weights } = self.prices[at];
            if observe(context, ledger, id).is_some() {
                ledger.steer(context, id, [rate, peak], weights);
            }
        });
    }
}

/// `None` for one that cannot be steered.
fn observe(context: &Context<'_>, ledger: &Ledger, id: FlowId) -> Option<Observed> {
    let flow = context.flows.get(id)?;
    let priced = ledger.entries(id).policer()?.allotment.bucket.rate;
    let is_reachable = flow.is_reachable(&context.model.network, context.agents);
    (flow.state == FlowState::Admitted && is_reachable)
        .then_some(Observed { measured: flow.meter.rate, priced })
}
