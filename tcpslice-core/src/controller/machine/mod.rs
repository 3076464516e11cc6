//! The controller itself: it passes each event to the parts that it concerns.
//!
//! | File | Handles |
//! |---|---|
//! | this one | Agents, time, and a flow's transitions |
//! | `senders` | What hosts report |
//! | `paths` | What markers report |
//! | `planning`, `job` | The work that is handed out, and its outcome |
//! | `capacity` | Lines whose rate varies |
//! | `reload` | A new model |

mod capacity;
pub mod job;
mod paths;
mod planning;
mod reload;
mod senders;

use std::sync::Arc;

use rustc_hash::{FxHashMap, FxHashSet};
use tcpslice_common::packet::flow::FlowKey;
use tcpslice_common::units::Nanos;

use self::paths::UnpacedQueries;
use super::agents::Agents;
use super::flows::flow::Flow;
use super::flows::pool_use::PoolUses;
use super::flows::recovery::Recovery;
use super::flows::state::{Action, Event, FlowState};
use super::flows::table::Flows;
use super::ids::{FlowId, SourceId};
use super::paths::evidence::Evidence;
use super::paths::learned::LearnedPaths;
use super::paths::queries::PathQueries;
use super::plan::domains::{Need, Needs, Place};
use super::plan::planner::Plan;
use super::reactive::Steering;
use super::rollout::{Context, Ledger, Rollout};
use super::status::Status;
use super::status::delays::{DelayHistogram, Delays};
use super::status::log::StateLog;
use super::status::report::StatusDraft;
use super::status::suggestion::Observations;
use super::tunables::TWIN_METER_PERIOD;
use super::view::View;
use super::watch::Watch;
use super::work_budget::WorkBudget;
use crate::controller::flows::untracked::Untracked;
use crate::controller::status::warnings;
use crate::model::Model;
use crate::network::{Network, NodeId};
use crate::protocol::{Features, Hello, Report, Update};
use crate::units::Rate;

#[derive(Clone, Copy, Debug, Default)]
pub struct Counters {
    pub admitted: u64,
    pub refused: u64,
    /// Flows that ran as best effort because `max_flows` were already known.
    pub untracked: u64,
    pub plans: u64,
    /// Flows that were admitted into a plan's headroom, without a plan.
    pub seated: u64,
    /// Plans that were not followed, as they had no headroom for such a flow.
    pub overtaken_plans: u64,
}

enum Planning {
    Recovering(Recovery),
    /// Until this time, no job is handed out.
    Idle(Nanos),
    /// With the places at which the model has changed since.
    JobIsOut(FxHashSet<Place>),
}

pub struct Controller {
    model: Arc<Model>,
    agents: Agents,
    flows: Flows,
    queries: PathQueries,
    unpaced: UnpacedQueries,
    learned: LearnedPaths,
    uses: PoolUses,
    watch: Watch,
    untracked: Untracked,
    delays: Delays,
    log: StateLog,
    needs: Needs,
    planning: Planning,
    last_plans: FxHashMap<Place, Arc<Plan>>,
    rollout: Rollout,
    steering: Option<Steering>,
    budget: WorkBudget,
    next_tick: Nanos,
    /// The latest that it was told.
    now: Nanos,
    pub counters: Counters,
}

impl Controller {
    pub fn new(network: Network, now: Nanos) -> Self {
        let model = Model::new(network);
        let network = &model.network;
        Self {
            agents: Agents::new(network.nodes.len()),
            flows: Flows::new(network),
            queries: PathQueries::new(&model),
            unpaced: UnpacedQueries::default(),
            learned: LearnedPaths::default(),
            uses: PoolUses::default(),
            watch: Watch::default(),
            untracked: Untracked::default(),
            delays: Delays::default(),
            log: StateLog::default(),
            needs: Needs::default(),
            planning: Planning::Recovering(Recovery::new(now)),
            last_plans: FxHashMap::default(),
            rollout: Rollout::new(&model),
            steering: None,
            budget: WorkBudget::default(),
            next_tick: now,
            now,
            counters: Counters::default(),
            model,
        }
    }

    pub fn network(&self) -> &Network {
        &self.model.network
    }

    /// For an agent of format 1.
    pub fn connect(&mut self, node: NodeId, hello: Hello, now: Nanos) {
        self.connect_with(node, hello, Features::default(), now);
    }

    pub fn connect_with(&mut self, node: NodeId, hello: Hello, features: Features, now: Nanos) {
        self.now = now;
        self.agents.connect(node, features, now);
        self.uses.forget_rates(&self.model, node);
        self.flows.forget_watches(node);
        self.watch.forget(node);
        self.untracked.forget(node);
        let open: FxHashSet<u64> = hello.sources.iter().map(|source| source.id).collect();
        self.queries.meet(&self.model, &mut self.agents, node);
        let passes = |it: &Flow| {
            let kept = match &self.planning {
                Planning::Recovering(recovery) => recovery.traces.get(&it.id),
                _ => None,
            };
            it.source.is_some()
                && kept.unwrap_or(&it.trace).passes(self.network(), node)
                && !self.queries.is_open(it.id)
        };
        self.flows.ids_where(passes).into_iter().for_each(|id| self.query_path(id, None));
        hello.sources.into_iter().for_each(|source| _ = self.learn_source(node, source));
        let is_gone = |it: &Flow| {
            it.host == node && it.source.is_none_or(|source| !open.contains(&source.id))
        };
        for id in self.flows.ids_where(is_gone) {
            self.remove(id, Ledger::close);
        }
        self.send_setup(node);
        match &mut self.planning {
            Planning::Recovering(recovery) => recovery.note(node, &hello.policies),
            _ => self.ledger(|it, context| it.send_everything(context, |other| other == node)),
        }
        self.replan();
    }

    /// Gives an agent's own TCP connection room of its own on every rated link, until it
    /// disconnects. `flow` is in either direction.
    pub fn vouch_for(&mut self, node: NodeId, flow: FlowKey) {
        self.ledger(|ledger, context| ledger.vouched.set(context, node, Some(flow)));
    }

    pub fn disconnect(&mut self, node: NodeId) {
        self.ledger(|ledger, context| ledger.vouched.set(context, node, None));
        self.agents.disconnect(node);
        self.watch.forget(node);
        self.replan();
    }

    /// Whether the node has an agent that keeps up.
    pub fn is_responsive(&self, node: NodeId) -> bool {
        self.agents.is_responsive(node)
    }

    pub fn report(&mut self, node: NodeId, report: Report, now: Nanos) {
        self.now = now;
        let has_caught_up = self.agents.heard(node, report.applied, now);
        if has_caught_up {
            self.replan();
        }
        if let Some(health) = report.health {
            self.agents.set_health(node, health);
        }
        for capacity in report.capacities {
            self.agents.set_capacity(&self.model.network, node, capacity);
        }
        self.queries.hear(node, &report.sightings);
        for id in report.closed {
            self.untracked.close(SourceId { host: node, id }, now);
            if let Some(flow) = self.flows.of_source(SourceId { host: node, id }) {
                self.remove(flow.id, Ledger::close);
            }
        }
        report.sources.into_iter().for_each(|source| _ = self.learn_source(node, source));
        if has_caught_up {
            self.recall_silences(node);
        }
        report.meters.into_iter().for_each(|meter| _ = self.learn_meter(node, meter));
        report.strays.into_iter().for_each(|stray| _ = self.learn_stray(node, stray));
        for pool in report.pools {
            let is_in_force = self.view().has_pool_in_force(pool.slice_id, pool.link);
            if self.uses.learn(&self.model, node, (pool, is_in_force), now) {
                self.needs.mark([Place::of_link(pool.link)], Need::Rates);
            }
        }
        report.bursts.into_iter().for_each(|it| self.uses.learn_bursts(&self.model, node, it));
        report.probes.iter().for_each(|(target, reading)| self.watch.learn(node, target, *reading));
        report.watches.into_iter().for_each(|watch| _ = self.learn_watch(node, watch));
    }

    pub fn advance(&mut self, now: Nanos) {
        self.now = now;
        if now >= self.next_tick {
            self.tick();
        }
        for (id, trace) in self.queries.advance(&self.model, &mut self.agents) {
            match &mut self.planning {
                Planning::Recovering(recovery) => _ = recovery.traces.insert(id, trace),
                _ => _ = self.follow_trace(id, trace),
            }
        }
        self.end_recovery();
        self.roll_out();
    }

    /// When `advance` must next be called, if nothing happens before.
    pub fn deadline(&self) -> Nanos {
        self.rollout.deadline(self.now).map_or(self.next_tick, |at| at.min(self.next_tick))
    }

    pub fn take_updates(&mut self, now: Nanos) -> Vec<(NodeId, Update)> {
        self.agents.take_updates(now)
    }

    /// From now until the next call, the work that grows with a large domain takes only this many
    /// steps, each of about one flow. Newcomers and small domains never wait for that.
    pub fn ration(&mut self, steps: usize) {
        self.budget = WorkBudget::of(steps);
    }

    /// Whether something waits for the next [`Self::ration`].
    pub fn has_chores(&self) -> bool {
        self.budget.is_short()
    }

    pub fn status(&self) -> Status {
        let (view, mut draft) = (self.view(), StatusDraft::default());
        view.add_flows(&mut draft, &mut WorkBudget::default());
        self.complete(draft)
    }

    /// [`Self::status`] within the ration. Each flow is as it was when its turn came.
    pub fn draft_status(&mut self, draft: &mut StatusDraft) -> Option<Status> {
        let mut budget = std::mem::take(&mut self.budget);
        let is_whole = self.view().add_flows(draft, &mut budget);
        self.budget = budget;
        is_whole.then(|| self.complete(std::mem::take(draft)))
    }

    fn complete(&self, draft: StatusDraft) -> Status {
        let recovering = matches!(self.planning, Planning::Recovering(_));
        let mut status = self.view().status(draft, recovering, self.counters.untracked);
        status.warnings.extend(warnings::of_untracked(&self.untracked, self.now));
        status
    }

    /// What the slices have lately sent, for [`Observations::suggest`] to work on off the loop.
    pub fn observations(&self) -> Observations {
        self.view().observations()
    }

    /// Since the controller started, or the slice came into the file.
    pub fn measured_delays(&self, slice: &str) -> DelayHistogram {
        self.delays.of(slice)
    }

    fn view(&self) -> View<'_> {
        let Self { model, flows, agents, uses, watch, learned, rollout, now, .. } = self;
        let (ledger, steering) = (&rollout.ledger, self.steering.as_ref());
        View { model, flows, agents, ledger, uses, watch, learned, steering, now: *now }
    }

    fn roll<T>(&mut self, act: impl FnOnce(&mut Rollout, &mut Context<'_>, &mut Needs) -> T) -> T {
        let Self { model, flows, agents, budget, rollout, needs, now, .. } = self;
        act(rollout, &mut Context { model, flows, agents, budget, now: *now }, needs)
    }

    fn ledger<T>(&mut self, change: impl FnOnce(&mut Ledger, &mut Context<'_>) -> T) -> T {
        self.roll(|rollout, context, _| change(&mut rollout.ledger, context))
    }

    /// Changes what is installed for one flow, if that is still open.
    fn install<T>(
        &mut self,
        id: FlowId,
        change: impl FnOnce(&mut Ledger, &mut Context<'_>, &Flow) -> T,
    ) -> Option<T> {
        self.ledger(|ledger, context| Some(change(ledger, context, context.flows.get(id)?)))
    }

    /// Moves a flow to its next state, and does what that takes.
    fn handle(&mut self, id: FlowId, event: Event) -> Option<()> {
        for action in self.flows.transition(id, event)? {
            let flow = self.flows.get(id)?;
            let slice = flow.slice.map(|slice| &self.model.network.slices[slice]);
            match action {
                Action::MoveToPool => self.install(id, Ledger::pool)?,
                Action::Demote => self.install(id, Ledger::demote)?,
                Action::RetryOthersOfTotal
                    if slice.is_none_or(|it| it.total_min_rate == Rate::ZERO) => {}
                Action::RetryOthers | Action::RetryOthersOfTotal => {
                    self.needs.mark(Place::along(&flow.path), Need::Retry);
                }
                Action::CountAdmission => self.counters.admitted += 1,
                Action::CountRefusal => self.counters.refused += 1,
            }
        }
        self.log_state(id);
        Some(())
    }

    fn log_state(&self, id: FlowId) {
        self.log.note(&self.view(), id);
    }

    fn roll_out(&mut self) {
        for (id, event) in self.roll(Rollout::advance) {
            self.handle(id, event);
        }
        if let Some(mut steering) = self.steering.take() {
            self.ledger(|ledger, context| steering.advance(context, ledger));
            self.steering = Some(steering);
        }
        self.agents.post_held_mail(&mut self.budget);
    }

    /// After an agent has come or gone, or a slice has got reservations on another path.
    fn replan(&mut self) {
        self.rollout.drop_stuck(&self.agents, &mut self.needs);
        self.needs.mark(Place::all(&self.model.network), Need::Retry);
    }

    fn tick(&mut self) {
        let (control, now) = (&self.model.network.control, self.now);
        let period = control.period.nanos();
        let is_on_time = now.since(self.next_tick) < period;
        self.next_tick = if is_on_time { self.next_tick } else { now } + period;
        if self.agents.notice_slow(control.agent_timeout.nanos(), now) {
            self.replan();
        }
        for id in self.flows.orphans(&self.model.network, &self.agents, now) {
            self.remove(id, Ledger::forget);
        }
        self.needs.mark(self.rollout.ledger.provisional.sweep(now), Need::Rates);
        self.steering.iter_mut().for_each(Steering::tick);
        self.watch.plan(&self.model.network, &mut self.agents, now);
        self.log.sweep(&self.view());
    }

    fn end_recovery(&mut self) {
        let Planning::Recovering(recovery) = &mut self.planning else { return };
        let has_heard_all =
            self.queries.is_empty() && recovery.has_heard_all(&self.model, &self.agents);
        if !has_heard_all && !recovery.is_overdue(self.now) {
            return;
        }
        let mut recovery = std::mem::replace(recovery, Recovery::new(self.now));
        self.planning = Planning::Idle(self.now);
        for id in self.flows.ids_where(|it| it.state == FlowState::Untraced) {
            let trace = recovery.traces.remove(&id).or_else(|| {
                let evidence = self.flows.get(id).map(|it| Evidence::new((it.host, it.key), None));
                Some(evidence?.trace(&self.model, &mut self.queries.paths))
            });
            self.follow_trace(id, trace.unwrap_or_default());
        }
        let Self { model, agents, flows, queries, .. } = self;
        let policies = recovery.policies(model, agents, flows, &mut queries.paths);
        for id in self.flows.ids_where(|it| !it.state.is_broken()) {
            let found = policies.get(&id).map_or(&[][..], Vec::as_slice);
            if self.install(id, |ledger, context, it| ledger.inherit(context, it, found))
                == Some(true)
            {
                self.handle(id, Event::FoundInstalled);
            } else if self.flows.get(id).is_some_and(|it| it.source.is_none()) {
                self.remove(id, Ledger::close);
            }
        }
        self.ledger(|ledger, context| ledger.send_everything(context, |_| true));
        self.replan();
    }

    fn meter_period(&self) -> Nanos {
        self.steering.as_ref().map_or(TWIN_METER_PERIOD, |it| it.period(&self.model).nanos())
    }

    fn send_setup(&mut self, node: NodeId) {
        self.ledger(|ledger, context| ledger.send_setup(context, node));
        self.agents.outbox(node).meter_period = Some(self.meter_period());
    }
}
