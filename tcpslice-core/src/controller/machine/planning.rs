//! Handing jobs out, and following what comes of them.

use std::sync::Arc;

use tcpslice_common::units::Nanos;

use super::job::{Done, Job, Outcome, Task};
use super::{Controller, Planning};
use crate::controller::flows::state::Event;
use crate::controller::ids::FlowId;
use crate::controller::plan::domains::{Need, Place};
use crate::controller::plan::planner::{Plan, PlanInput, Planned};
use crate::controller::reactive::Steering;
use crate::controller::tunables::AFTER_FAILED_JOB;
use crate::controller::view::View;
use crate::network::{ControlMode, Path};

impl Controller {
    /// There is no other until [`Self::finish`] or [`Self::abandon_job`].
    pub fn take_job(&mut self) -> Option<Job> {
        if !matches!(self.planning, Planning::Idle(from) if from <= self.now) {
            return None;
        }
        let reserve = self.learned.are_due(self.now).then(|| self.take_reserve_job()).flatten();
        let task = reserve.map(Task::Reserve).or_else(|| self.take_plan_input().map(Task::Plan))?;
        self.planning = Planning::JobIsOut(Default::default());
        Some(Job(task))
    }

    fn take_plan_input(&mut self) -> Option<Box<PlanInput>> {
        let Self { model, flows, agents, uses, watch, learned, rollout, needs, now, .. } = self;
        let is_locked = |place: Place| rollout.is_locked(place);
        if !needs.is_worth_a_look(is_locked) {
            return None;
        }
        let (ledger, steering) = (&rollout.ledger, self.steering.as_ref());
        let view = View { model, flows, agents, ledger, uses, watch, learned, steering, now: *now };
        let (mut input, unplanned) = view.snapshot(needs, is_locked)?;
        unplanned.into_iter().for_each(|(id, event)| _ = self.handle(id, event));
        self.view().add_links(&mut input);
        let arrivals = self.rollout.ledger.provisional.take_arrivals(&input.scope.domains);
        input.arrivals = self.network().control.keeps_headroom().then_some(arrivals);
        let places = input.scope.domains.places();
        input.earlier = places.filter_map(|place| self.last_plans.remove(&place)).collect();
        Some(Box::new(input))
    }

    /// A plan or a change that is under way may be about to admit a flow there.
    pub(super) fn is_being_planned(&self, path: &Path) -> bool {
        matches!(self.planning, Planning::JobIsOut(_))
            || self.rollout.is_locked(Place::first_of(path))
    }

    pub fn finish(&mut self, outcome: Outcome, now: Nanos) {
        self.now = now;
        let before = std::mem::replace(&mut self.planning, Planning::Idle(now));
        let outdated =
            if let Planning::JobIsOut(outdated) = before { outdated } else { Default::default() };
        match outcome.0 {
            Done::Planned(planned)
                if planned.scope.domains.places().any(|it| outdated.contains(&it)) =>
            {
                self.needs.mark(planned.scope.domains.places(), Need::Retry);
            }
            Done::Planned(planned) => self.follow_plan(*planned),
            Done::Reserved(outcome) => self.finish_reserve_job(outcome),
        }
        self.roll_out();
    }

    /// For a job that will have no outcome. What is installed stays, and planning starts afresh.
    pub fn abandon_job(&mut self, now: Nanos) {
        (self.planning, self.steering) = (Planning::Idle(now + AFTER_FAILED_JOB), None);
        self.last_plans.clear();
        self.replan();
    }

    fn follow_plan(&mut self, planned: Planned) {
        let Planned { model, scope, plan, refused, mut parts, keeps_promises } = planned;
        self.counters.plans += 1;
        // Its prices are by link, and links may have come since.
        let places = scope.domains.places().filter(|_| Arc::ptr_eq(&model, &self.model));
        self.last_plans.extend(places.map(|place| (place, Arc::clone(&plan))));
        if !keeps_promises && self.admit_again(&plan) {
            return self.needs.mark(scope.domains.places(), Need::Retry);
        }
        let provisional = &mut self.rollout.ledger.provisional;
        if !provisional.fit_into(&model.network, &plan, &scope.domains, &mut parts) {
            provisional.overtake(&scope.domains);
            self.counters.overtaken_plans += 1;
            return self.needs.mark(scope.domains.places(), Need::Retry);
        }
        for (key, refusal) in refused {
            self.refuse(FlowId::of_key(key), &refusal);
        }
        self.steer_by(&plan);
        self.roll(|rollout, context, _| rollout.begin(context, &scope, &plan, parts));
    }

    /// Returns false if none of the plan's flows had been admitted.
    fn admit_again(&mut self, plan: &Plan) -> bool {
        let ids = plan.reservations.iter().map(|reservation| FlowId::of_key(reservation.key));
        ids.filter_map(|id| self.handle(id, Event::BoundExceeded)).count() > 0
    }

    fn steer_by(&mut self, plan: &Arc<Plan>) {
        let (network, before) = (&self.model.network, self.meter_period());
        if network.control.mode == ControlMode::Reactive {
            self.steering.get_or_insert_with(|| Steering::new(plan)).follow(plan);
        }
        let after = self.meter_period();
        for (_, link) in network.rated_links().filter(|_| after != before) {
            self.agents.outbox(link.shaper()).meter_period = Some(after);
        }
    }
}
