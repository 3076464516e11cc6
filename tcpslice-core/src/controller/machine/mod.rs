//! The controller itself: it passes each event to the parts that it concerns.

mod files;
mod paths;
mod planning;
mod sources;

use std::sync::Arc;

use rustc_hash::FxHashSet;
use tcpslice_common::flow::FlowKey;
use tcpslice_common::units::Nanos;

use self::paths::Probes;
use super::agents::Agents;
use super::connections::{Connection, Connections};
use super::delays::{DelayHistogram, Delays};
use super::domains::{Need, Needs, Place};
use super::effort::Effort;
use super::evidence::Evidence;
use super::file::File;
use super::ids::{ConnectionId, SourceId};
use super::inquiry::Inquiries;
use super::pool_use::PoolUses;
use super::recovery::Recovery;
use super::rollout::{Ledger, Rollout, Scene};
use super::state::FlowState;
use super::state::{Action, Event};
use super::state_log::StateLog;
use super::status::Status;
use super::steering::Steering;
use super::survey::Survey;
use super::view::StatusDraft;
use super::ways::Ways;
use crate::network::{Network, NodeId};
use crate::protocol::{Features, Hello, Report, Update};
use crate::units::Rate;

/// The twin needs meters only for `status`.
const TWIN_METER_PERIOD: Nanos = Nanos::from_millis(250);

#[derive(Clone, Copy, Debug, Default)]
pub struct Counters {
    pub admitted: u64,
    pub refused: u64,
    /// Connections that ran as best effort because `max_flows` were already known.
    pub untracked: u64,
    pub plans: u64,
    /// Connections that were admitted into a vacancy, without a plan.
    pub seated: u64,
    /// Plans that were not followed, as they had no seat for such a connection.
    pub overtaken_plans: u64,
}

enum Planning {
    Recovering(Recovery),
    Idle {
        from: Nanos,
    },
    /// With the places at which the model has changed since.
    JobIsOut {
        outdated: FxHashSet<Place>,
    },
}

pub struct Controller {
    file: Arc<File>,
    agents: Agents,
    connections: Connections,
    inquiries: Inquiries,
    probes: Probes,
    ways: Ways,
    uses: PoolUses,
    delays: Delays,
    log: StateLog,
    needs: Needs,
    planning: Planning,
    rollout: Rollout,
    steering: Option<Steering>,
    effort: Effort,
    next_tick: Nanos,
    /// The latest that it was told.
    now: Nanos,
    pub counters: Counters,
}

impl Controller {
    pub fn new(network: Network, now: Nanos) -> Self {
        let file = File::new(network);
        let network = &file.network;
        Self {
            agents: Agents::new(network.nodes.len()),
            connections: Connections::new(network),
            inquiries: Inquiries::new(&file),
            probes: Probes::default(),
            ways: Ways::default(),
            uses: PoolUses::default(),
            delays: Delays::default(),
            log: StateLog::default(),
            needs: Needs::default(),
            planning: Planning::Recovering(Recovery::new(now)),
            rollout: Rollout::new(&file),
            steering: None,
            effort: Effort::default(),
            next_tick: now,
            now,
            counters: Counters::default(),
            file,
        }
    }

    pub fn network(&self) -> &Network {
        &self.file.network
    }

    /// For an agent of format 1.
    pub fn connect(&mut self, node: NodeId, hello: Hello, now: Nanos) {
        self.connect_with(node, hello, Features::default(), now);
    }

    pub fn connect_with(&mut self, node: NodeId, hello: Hello, features: Features, now: Nanos) {
        self.now = now;
        self.agents.connect(node, features, now);
        self.uses.forget_rates(&self.file, node);
        self.connections.forget_watches(node);
        let open: FxHashSet<u64> = hello.sources.iter().map(|source| source.id).collect();
        self.inquiries.meet(&self.file, &mut self.agents, node);
        let passes = |it: &Connection| {
            let kept = if let Planning::Recovering(recovery) = &self.planning {
                recovery.traces.get(&it.id)
            } else {
                None
            };
            it.source.is_some()
                && kept.unwrap_or(&it.trace).passes(self.network(), node)
                && !self.inquiries.is_open(it.id)
        };
        self.connections.ids_where(passes).into_iter().for_each(|id| self.inquire(id, None));
        hello.sources.into_iter().for_each(|source| _ = self.learn_source(node, source));
        let is_gone = |it: &Connection| {
            it.host == node && it.source.is_none_or(|source| !open.contains(&source.id))
        };
        for id in self.connections.ids_where(is_gone) {
            self.remove(id, Ledger::close);
        }
        self.send_setup(node);
        match &mut self.planning {
            Planning::Recovering(recovery) => recovery.note(node, &hello.policies),
            _ => self.roll(|it, scene, _| it.ledger.send_everything(scene, |other| other == node)),
        }
        self.replan();
    }

    /// Gives an agent's own TCP connection room of its own on every rated link, until it
    /// disconnects. `flow` is in either direction.
    pub fn vouch_for(&mut self, node: NodeId, flow: FlowKey) {
        self.roll(|rollout, scene, _| rollout.ledger.vouched.set(scene, node, Some(flow)));
    }

    pub fn disconnect(&mut self, node: NodeId) {
        self.roll(|rollout, scene, _| rollout.ledger.vouched.set(scene, node, None));
        self.agents.disconnect(node);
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
        self.inquiries.hear(node, &report.sightings);
        for id in report.closed {
            if let Some(connection) = self.connections.of_source(SourceId { host: node, id }) {
                self.remove(connection.id, Ledger::close);
            }
        }
        report.sources.into_iter().for_each(|source| _ = self.learn_source(node, source));
        if has_caught_up {
            self.recall_silences(node);
        }
        report.meters.into_iter().for_each(|meter| _ = self.learn_meter(node, meter));
        report.strays.into_iter().for_each(|stray| _ = self.learn_stray(node, stray));
        for pool in report.pools {
            if self.uses.learn(&self.file, node, pool, now) {
                self.needs.mark([Place::of_link(pool.link)], Need::Rates);
            }
        }
        report.watches.into_iter().for_each(|watch| _ = self.learn_watch(node, watch));
    }

    pub fn advance(&mut self, now: Nanos) {
        self.now = now;
        if now >= self.next_tick {
            self.tick();
        }
        for (id, trace) in self.inquiries.advance(&self.file, &mut self.agents) {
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
    /// steps, each of about one connection. Newcomers and small domains never wait for that.
    pub fn ration(&mut self, steps: usize) {
        self.effort = Effort::of(steps);
    }

    /// Whether something waits for the next [`Self::ration`].
    pub fn has_chores(&self) -> bool {
        self.effort.is_short()
    }

    pub fn status(&self) -> Status {
        let (survey, mut draft) = (self.survey(), StatusDraft::default());
        survey.add_flows(&mut draft, &mut Effort::default());
        self.complete(draft)
    }

    /// [`Self::status`] within the ration. Each connection is as it was when its turn came.
    pub fn draft_status(&mut self, draft: &mut StatusDraft) -> Option<Status> {
        let mut effort = std::mem::take(&mut self.effort);
        let is_whole = self.survey().add_flows(draft, &mut effort);
        self.effort = effort;
        is_whole.then(|| self.complete(std::mem::take(draft)))
    }

    fn complete(&self, draft: StatusDraft) -> Status {
        let recovering = matches!(self.planning, Planning::Recovering(_));
        self.survey().status(draft, recovering, self.counters.untracked)
    }

    /// Since the controller started, or the slice came into the file.
    pub fn measured_delays(&self, slice: &str) -> DelayHistogram {
        self.delays.of(slice)
    }

    fn survey(&self) -> Survey<'_> {
        let Self { file, connections, agents, uses, ways, rollout, now, .. } = self;
        Survey { file, connections, agents, ledger: &rollout.ledger, uses, ways, now: *now }
    }

    fn roll<T>(&mut self, act: impl FnOnce(&mut Rollout, &mut Scene<'_>, &mut Needs) -> T) -> T {
        let Self { file, connections, agents, effort, rollout, needs, now, .. } = self;
        act(rollout, &mut Scene { file, connections, agents, effort, now: *now }, needs)
    }

    /// Changes what is installed for one flow, if that is still open.
    fn install<T>(
        &mut self,
        id: ConnectionId,
        change: impl FnOnce(&mut Ledger, &mut Scene<'_>, &Connection) -> T,
    ) -> Option<T> {
        self.roll(|rollout, scene, _| {
            scene.connections.get(id).map(|it| change(&mut rollout.ledger, scene, it))
        })
    }

    /// Moves a flow to its next state, and does what that takes.
    fn handle(&mut self, id: ConnectionId, event: Event) -> Option<()> {
        for action in self.connections.transition(id, event)? {
            let connection = self.connections.get(id)?;
            let slice = connection.slice.map(|slice| &self.file.network.slices[slice]);
            match action {
                Action::MoveToPool => self.install(id, Ledger::pool)?,
                Action::Demote => self.install(id, Ledger::demote)?,
                Action::RetryOthersOfTotal
                    if slice.is_none_or(|it| it.total_min_rate == Rate::ZERO) => {}
                Action::RetryOthers | Action::RetryOthersOfTotal => {
                    self.needs.mark(Place::along(&connection.path), Need::Retry);
                }
                Action::CountAdmission => self.counters.admitted += 1,
                Action::CountRefusal => self.counters.refused += 1,
            }
        }
        self.log_state(id);
        Some(())
    }

    fn log_state(&self, id: ConnectionId) {
        self.log.note(&self.survey(), id);
    }

    fn roll_out(&mut self) {
        for (id, event) in self.roll(Rollout::advance) {
            self.handle(id, event);
        }
        self.agents.post_held_mail(&mut self.effort);
        let Self { file, connections, agents, effort, rollout, steering, now, .. } = self;
        if let Some(steering) = steering {
            let scene = &mut Scene { file, connections, agents, effort, now: *now };
            steering.advance(scene, &mut rollout.ledger);
            agents.post_held_mail(effort);
        }
    }

    /// After an agent has come or gone, or the file has changed.
    fn replan(&mut self) {
        self.rollout.drop_stuck(&self.agents, &mut self.needs);
        self.needs.mark(Place::all(&self.file.network), Need::Retry);
    }

    fn tick(&mut self) {
        let (control, now) = (&self.file.network.control, self.now);
        let period = control.period.nanos();
        let is_on_time = now.since(self.next_tick) < period;
        self.next_tick = if is_on_time { self.next_tick } else { now } + period;
        if self.agents.notice_slow(control.agent_timeout.nanos(), now) {
            self.replan();
        }
        for id in self.connections.orphans(&self.file.network, &self.agents, now) {
            self.remove(id, Ledger::forget);
        }
        self.needs.mark(self.rollout.ledger.guests.sweep(now), Need::Rates);
        self.steering.iter_mut().for_each(Steering::tick);
        self.log.sweep(&self.survey());
    }

    fn end_recovery(&mut self) {
        let idle = Planning::Idle { from: self.now };
        let is_over = |it: &Recovery| {
            it.is_overdue(self.now)
                || (self.inquiries.is_empty() && it.has_heard_all(&self.file, &self.agents))
        };
        if matches!(&self.planning, Planning::Recovering(it) if is_over(it))
            && let Planning::Recovering(mut recovery) = std::mem::replace(&mut self.planning, idle)
        {
            for id in self.connections.ids_where(|it| it.state == FlowState::Untraced) {
                let trace = recovery.traces.remove(&id).or_else(|| {
                    let evidence =
                        self.connections.get(id).map(|it| Evidence::new((it.host, it.key), None));
                    Some(evidence?.trace(&self.file, &mut self.inquiries.paths))
                });
                self.follow_trace(id, trace.unwrap_or_default());
            }
            let policies = recovery.policies(
                &self.file,
                &self.agents,
                &mut self.connections,
                &mut self.inquiries.paths,
            );
            for id in self.connections.ids_where(|it| !it.state.is_broken()) {
                let found = policies.get(&id).map_or(&[][..], Vec::as_slice);
                if self.install(id, |ledger, scene, it| ledger.inherit(scene, it, found))
                    == Some(true)
                {
                    self.handle(id, Event::FoundInstalled);
                } else if self.connections.get(id).is_some_and(|it| it.source.is_none()) {
                    self.remove(id, Ledger::close);
                }
            }
            self.roll(|rollout, scene, _| rollout.ledger.send_everything(scene, |_| true));
            self.replan();
        }
    }

    fn meter_period(&self) -> Nanos {
        self.steering.as_ref().map_or(TWIN_METER_PERIOD, |it| it.period(&self.file).nanos())
    }

    fn send_setup(&mut self, node: NodeId) {
        self.roll(|rollout, scene, _| rollout.ledger.send_setup(scene, node));
        self.agents.outbox(node).meter_period = Some(self.meter_period());
    }
}
