//! Handing jobs out, and following what comes of them.

use std::sync::Arc;

use tcpslice_common::units::Nanos;

use super::{Controller, Planning};
use crate::controller::domains::{Need, Place};
use crate::controller::ids::ConnectionId;
use crate::controller::job::{Done, Job, Outcome, Task};
use crate::controller::planner::{Plan, Planned, Round};
use crate::controller::state::Event;
use crate::controller::steering::Steering;
use crate::controller::survey::Survey;
use crate::network::{ControlMode, Path};

/// The same job would likely fail again at once.
const AFTER_FAILED_JOB: Nanos = Nanos::from_millis(250);

impl Controller {
    /// There is no other until [`Self::finish`] or [`Self::abandon_job`].
    pub fn take_job(&mut self) -> Option<Job> {
        if !matches!(self.planning, Planning::Idle { from } if from <= self.now) {
            return None;
        }
        let trial = self.ways.are_due(self.now).then(|| self.take_trial()).flatten();
        let task = trial.map(Task::Reserve).or_else(|| self.take_round().map(Task::Plan))?;
        self.planning = Planning::JobIsOut { outdated: Default::default() };
        Some(Job(task))
    }

    fn take_round(&mut self) -> Option<Box<Round>> {
        let Self { file, connections, agents, uses, ways, rollout, needs, now, .. } = self;
        let is_locked = |place: Place| rollout.is_locked(place);
        if !needs.is_worth_a_look(is_locked) {
            return None;
        }
        let survey =
            Survey { file, connections, agents, ledger: &rollout.ledger, uses, ways, now: *now };
        let (mut job, unplanned) = survey.snapshot(needs, is_locked)?;
        unplanned.into_iter().for_each(|(id, event)| _ = self.handle(id, event));
        self.survey().add_links(&mut job);
        let arrivals = self.rollout.ledger.guests.take_arrivals(&job.scope.domains);
        job.arrivals = self.network().control.keeps_vacancies().then_some(arrivals);
        Some(Box::new(job))
    }

    /// A plan or a change that is under way may be about to admit a connection there.
    pub(super) fn is_being_planned(&self, path: &Path) -> bool {
        matches!(self.planning, Planning::JobIsOut { .. })
            || self.rollout.is_locked(Place::first_of(path))
    }

    pub fn finish(&mut self, outcome: Outcome, now: Nanos) {
        self.now = now;
        let before = std::mem::replace(&mut self.planning, Planning::Idle { from: now });
        let is_outdated = |place: Place| matches!(&before, Planning::JobIsOut { outdated } if outdated.contains(&place));
        match outcome.0 {
            Done::Planned(planned) if planned.scope.domains.places().any(is_outdated) => {
                self.needs.mark(planned.scope.domains.places(), Need::Retry);
            }
            Done::Planned(planned) => self.follow_plan(*planned),
            Done::Reserved(tried) => self.follow_trial(tried),
        }
        self.roll_out();
    }

    /// For a job that will have no outcome. What is installed stays, and planning starts afresh.
    pub fn abandon_job(&mut self, now: Nanos) {
        (self.planning, self.steering) = (Planning::Idle { from: now + AFTER_FAILED_JOB }, None);
        self.replan();
    }

    fn follow_plan(&mut self, planned: Planned) {
        let Planned { file, scope, plan, refused, mut parts, keeps_promises } = planned;
        self.counters.plans += 1;
        if !keeps_promises && self.admit_again(&plan) {
            return self.needs.mark(scope.domains.places(), Need::Retry);
        }
        let guests = &mut self.rollout.ledger.guests;
        if !guests.seat_in(&file.network, &plan, &scope.domains, &mut parts) {
            guests.overtake(&scope.domains);
            self.counters.overtaken_plans += 1;
            return self.needs.mark(scope.domains.places(), Need::Retry);
        }
        for (key, refusal) in refused {
            self.refuse(ConnectionId::of_key(key), &refusal);
        }
        self.steer_by(&plan);
        self.roll(|rollout, scene, _| rollout.begin(scene, &scope, &plan, parts));
    }

    /// Returns false if none of the plan's connections had been admitted.
    fn admit_again(&mut self, plan: &Plan) -> bool {
        let ids = plan.bookings.iter().map(|booking| ConnectionId::of_key(booking.key));
        ids.filter_map(|id| self.handle(id, Event::BoundExceeded)).count() > 0
    }

    fn steer_by(&mut self, plan: &Arc<Plan>) {
        let (network, before) = (&self.file.network, self.meter_period());
        if network.control.mode == ControlMode::Reactive {
            self.steering.get_or_insert_with(|| Steering::new(plan)).follow(plan);
        }
        let after = self.meter_period();
        for (_, link) in network.rated_links().filter(|_| after != before) {
            self.agents.outbox(link.from).meter_period = Some(after);
        }
    }
}
