//! What the hosts say of their flows, and the answers that need no plan.

use std::net::SocketAddr;

use tcpslice_common::host::source::{Fault, GrantMode};

use super::Controller;
use crate::allocate::Refusal;
use crate::controller::flows::flow::Flow;
use crate::controller::flows::state::{Event, FlowState};
use crate::controller::flows::untracked::{Cause, Group};
use crate::controller::ids::{FlowId, SourceId};
use crate::controller::plan::domains::{Need, Place};
use crate::controller::rollout::{Context, Ledger, plain_grant};
use crate::network::{ControlMode, NodeId};
use crate::protocol::{SourceReport, WatchReport};

impl Controller {
    pub(super) fn learn_source(&mut self, host: NodeId, source: SourceReport) -> Option<()> {
        let known = self.flows.of_source(SourceId { host, id: source.id }).map(|it| it.id);
        let id = known.or_else(|| self.open(host, source))?;
        let before = self.flows.learn_source(&self.model, id, source);
        if before.is_none() {
            self.query_path(id, None);
        }
        if self.flows.get(id)?.state == FlowState::Untraced {
            return None;
        }
        self.weigh_source(id, before)
    }

    /// `before` is the report before its latest, if that has been weighed.
    pub(super) fn weigh_source(&mut self, id: FlowId, before: Option<SourceReport>) -> Option<()> {
        let source = self.flows.get(id)?.source?;
        if before.is_none() {
            self.greet(id, source);
        }
        let is_twin = self.network().control.mode == ControlMode::Twin;
        let has_ended = source.demand.is_finite()
            && before.is_some_and(|before| !before.demand.is_finite())
            && is_twin;
        if has_ended {
            self.install(id, Ledger::end_transfer);
        }
        self.install(id, Ledger::follow_sender);
        let flow = self.flows.get(id)?;
        let belongs_in_pool = self.view().belongs_in_pool(flow);
        // A plan that is under way may admit it with its old demand.
        let may_be_admitted = self.is_being_planned(&flow.path);
        let follows_demand =
            (flow.state.has_grant() || may_be_admitted && !belongs_in_pool) && is_twin;
        if belongs_in_pool != (flow.state == FlowState::Pooled)
            || (follows_demand && before.is_some_and(|before| before.demand != source.demand))
        {
            // To return to a pool frees room.
            let need = if belongs_in_pool { Need::Retry } else { Need::Rates };
            self.needs.mark(Place::along(&flow.path), need);
        }
        let is_excused = if source.fault == Fault::NoEcn {
            flow.is_tried_without_ecn
        } else {
            // It has yet to take in its latest grant, which may be for another path.
            let latest = self.rollout.ledger.entries(id).grant().filter(|_| flow.can_borrow);
            latest.is_some_and(|it| {
                let is_behind =
                    source.mode == GrantMode::BestEffort || it.rate_bps != source.granted.bps().0;
                it.mode != GrantMode::BestEffort && is_behind
            })
        };
        if source.fault.breaks_feedback() && !is_excused {
            self.handle(id, Event::FeedbackBroken(source.fault));
        }
        if source.fault == Fault::NoMarks {
            self.weigh_silences(id);
        }
        if before.is_none_or(|before| before.demand != source.demand) {
            self.admit_fast(id);
        }
        Some(())
    }

    fn admit_fast(&mut self, id: FlowId) -> Option<()> {
        let flow = self.flows.get(id)?;
        let reservation = self.view().provisional_reservation(flow)?;
        let is_admitted =
            self.rollout.admit_fast(&self.model.network, flow, &reservation, self.now);
        self.counters.seated += u64::from(is_admitted);
        Some(())
    }

    pub(super) fn learn_watch(&mut self, host: NodeId, watch: WatchReport) -> Option<()> {
        let (id, is_news) = self.flows.learn_watch(host, watch)?;
        let flow = self.flows.get(id)?;
        if is_news && self.view().needs_other_reservation(flow) == Some(true) {
            self.needs.mark(Place::along(&flow.path), Need::Rates);
        }
        if let Some(source) =
            flow.source.filter(|it| it.demand.is_finite() && !watch.is_paced && !watch.is_idle)
        {
            let slice_id = self.model.network.slices[flow.slice?].terms().slice_id;
            self.uses.note_sender(
                slice_id,
                &flow.path,
                (watch.largest_write, source.measured),
                self.now,
            );
        }
        let delay = self.view().measured_delay(flow)?;
        self.delays.observe(&self.model.network.slices[flow.slice?].name, delay);
        Some(())
    }

    pub(super) fn open(&mut self, host: NodeId, source: SourceReport) -> Option<FlowId> {
        // An agent speaks only for its own node's addresses. What is behind its NAT needs no listing.
        let host_of = |end: SocketAddr| self.model.host_of(end.ip());
        let key = source.outside.filter(|_| host_of(source.flow.from()) != Some(host));
        let (key, id) = (key.unwrap_or(source.flow), SourceId { host, id: source.id });
        let ([from, to], address) = ([key.from(), key.to()].map(host_of), key.from().ip());
        let is_own = from == Some(host);
        // As between two containers, or with a machine that the file counts as part of this host.
        if (is_own || source.outside.is_some()) && (to == Some(host) || to == from) {
            self.untracked.remove(id);
            return self.leave_alone(host, source);
        }
        if is_own {
            match self.flows.with_key(&key) {
                Some(adopted) if adopted.source.is_none() => return Some(adopted.id),
                Some(reused) => self.remove(reused.id, Ledger::close),
                None => {}
            }
            if let Some(flow) = self.flows.add(&self.model, host, key, None) {
                self.untracked.remove(id);
                return Some(flow);
            }
        }
        let network = &self.model.network;
        let cause = match self.flows.iter().len() >= network.control.max_flows {
            _ if !is_own => Cause::Address,
            true => Cause::MaxFlows,
            false => Cause::MaxFlowsPerHost,
        };
        let slice = self.model.slice_matching(&source).map(|it| network.slices[it].name.clone());
        self.untracked
            .add(id, Group { slice, host: network.nodes[host].name.clone(), address, cause });
        self.counters.untracked += u64::from(source.mode != GrantMode::BestEffort);
        self.leave_alone(host, source)
    }

    /// It becomes no flow, and sends as one of no slice does.
    fn leave_alone(&mut self, host: NodeId, source: SourceReport) -> Option<FlowId> {
        if source.mode != GrantMode::BestEffort {
            let grant = plain_grant(None, GrantMode::BestEffort);
            self.agents.outbox(host).grants.push((source.id, grant));
        }
        None
    }

    /// After its host's first report.
    fn greet(&mut self, id: FlowId, SourceReport { mode, fault, .. }: SourceReport) -> Option<()> {
        // A managed peer that has no agent, or does not see the connection as its slice's, is a fault
        // that its owner must hear of. Any other has most likely answered with a SYN cookie.
        let (flow, network) = (self.flows.get(id)?, self.network());
        let may_decline = |peer: NodeId| {
            network.nodes[peer].is_unmanaged
                || (self.agents.all()[peer].is_current()
                    && flow.unmatched_at_peer(&self.model).is_none())
        };
        if fault == Fault::NoEcn
            && flow.can_borrow
            && flow.peer.is_some_and(may_decline)
            && flow.router_that_needs_ecn(network, &self.agents).is_none()
        {
            self.flows.try_without_ecn(id);
        }
        self.install(id, |ledger, context, it| ledger.find_grant(context, it));
        let flow = self.flows.get(id)?;
        if let Some(slice) = flow.slice {
            self.learned.note(&self.model, slice, &flow.path, self.now);
        }
        if flow.slice.is_none() {
            self.handle(id, Event::Unmatched);
        } else if flow.state == FlowState::Waiting
            && mode == GrantMode::Pooled
            && self.view().belongs_in_pool(flow)
        {
            self.handle(id, Event::FitsPool);
        } else {
            self.needs.mark(Place::along(&flow.path), Need::Rates);
            if !mode.holds_a_rate() {
                let control = &self.model.network.control;
                self.rollout.gather(&flow.path, control, &mut self.needs, self.now);
            }
        }
        Some(())
    }

    pub(super) fn refuse(&mut self, id: FlowId, refusal: &Refusal) -> Option<()> {
        let flow = self.flows.get(id)?;
        // It has been admitted since the snapshot, and this plan has headroom for it too.
        if flow.state != FlowState::Inherited && self.rollout.ledger.provisional.contains(id) {
            return None;
        }
        let fits_pool = self.view().can_do_without_grant(flow, flow.slice?);
        let why = refusal.describe(self.network(), |key| self.flows.name_of_key(key));
        self.handle(id, Event::Refused { why, fits_pool })
    }

    pub(super) fn remove(&mut self, id: FlowId, how: fn(&mut Ledger, &mut Context<'_>, &Flow)) {
        let Some(flow) = self.flows.remove(id) else { return };
        self.log.forget(&flow);
        self.queries.cancel(id);
        // One that is about to be admitted has kept others out too.
        let may_have_room = self.is_being_planned(&flow.path)
            && !matches!(flow.state, FlowState::Pooled | FlowState::Untraced);
        if may_have_room || self.rollout.ledger.reserved(id).is_some() {
            self.needs.mark(Place::along(&flow.path), Need::Retry);
        }
        self.ledger(|ledger, context| how(ledger, context, &flow));
    }
}
