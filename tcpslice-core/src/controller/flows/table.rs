//! All flows, by each of the names under which agents speak of them.

use std::collections::{BTreeMap, HashMap};
use std::ops::Bound::{Excluded, Unbounded};
use std::sync::Arc;

use rustc_hash::FxHashMap;
use tcpslice_common::packet::flow::FlowKey;
use tcpslice_common::units::Nanos;

use super::flow::{Flow, name_of};
use super::state::{Action, Event, Transition};
use crate::controller::agents::{Agents, Contact};
use crate::controller::ids::{FlowId, SourceId};
use crate::controller::paths::evidence::PathHint;
use crate::controller::paths::trace::Trace;
use crate::controller::tunables::{ORPHAN_CHECK, ORPHAN_LIFE};
use crate::model::Model;
use crate::network::{Network, NodeId, Path, PathFinder, SliceId};
use crate::protocol::{MeterReport, SourceReport, WatchReport};
use crate::units::Rate;

#[derive(Default)]
pub(crate) struct Flows {
    all: BTreeMap<FlowId, Flow>,
    /// Peers choose these keys, so the hash is the keyed one.
    by_key: HashMap<FlowKey, FlowId>,
    /// By the addresses that a NAT gives them.
    by_alias: HashMap<FlowKey, FlowId>,
    by_source: FxHashMap<SourceId, FlowId>,
    /// By host.
    counts: Vec<usize>,
    last_id: FlowId,
    orphans_checked_at: Nanos,
}

impl Flows {
    pub fn new(network: &Network) -> Self {
        Self { counts: vec![0; network.nodes.len()], ..Self::default() }
    }

    /// In order of arrival.
    pub fn iter(&self) -> impl ExactSizeIterator<Item = &Flow> {
        self.all.values()
    }

    pub fn after(&self, id: FlowId) -> impl Iterator<Item = &Flow> {
        self.all.range((Excluded(id), Unbounded)).map(|(_, flow)| flow)
    }

    pub fn count_of(&self, host: NodeId) -> usize {
        self.counts[host]
    }

    pub fn ids_where(&self, is_chosen: impl Fn(&Flow) -> bool) -> Vec<FlowId> {
        self.iter().filter(|it| is_chosen(it)).map(|flow| flow.id).collect()
    }

    pub fn get(&self, id: FlowId) -> Option<&Flow> {
        self.all.get(&id)
    }

    /// For the key of a reservation.
    pub fn name_of_key(&self, key: u64) -> String {
        name_of(self.get(FlowId::of_key(key)).map(|it| &it.key))
    }

    pub fn with_key(&self, key: &FlowKey) -> Option<&Flow> {
        self.get(*self.by_key.get(key)?)
    }

    /// The flow that a router's entry is for, and which of its rated hops that is.
    pub fn at_hop(&self, network: &Network, hop: (NodeId, FlowKey)) -> Option<(FlowId, usize)> {
        let hop_of = |it: &Flow| {
            it.hops(network).position(|it| (network.links[it.link].shaper(), it.leaves) == hop)
        };
        self.on_the_wire(hop.1).find_map(|flow| Some((flow.id, hop_of(flow)?)))
    }

    /// Those whose data has these addresses somewhere.
    pub fn on_the_wire(&self, key: FlowKey) -> impl Iterator<Item = &Flow> {
        [&self.by_key, &self.by_alias].into_iter().filter_map(move |it| self.get(*it.get(&key)?))
    }

    /// For what is traced and is no flow.
    pub fn spare_id(&mut self) -> FlowId {
        self.last_id.advance()
    }

    pub fn of_source(&self, source: SourceId) -> Option<&Flow> {
        self.get(*self.by_source.get(&source)?)
    }

    /// Returns what is to be done about it.
    pub fn transition(&mut self, id: FlowId, event: Event) -> Option<&'static [Action]> {
        let flow = self.all.get_mut(&id)?;
        let Transition { state, reason, actions } = flow.state.transition(event)?;
        (flow.state, flow.reason) = (state, reason);
        Some(actions)
    }

    /// `None` if `max_flows` are known already, or all that its host may have. It is untraced.
    pub fn add(
        &mut self,
        model: &Model,
        host: NodeId,
        key: FlowKey,
        slice: Option<SliceId>,
    ) -> Option<FlowId> {
        let network = &model.network;
        let has_room = self.all.len() < network.control.max_flows
            && self.counts[host] < network.control.flows_per_host();
        let id = has_room.then(|| self.last_id.advance())?;
        self.counts[host] += 1;
        self.by_key.insert(key, id);
        self.all.insert(id, Flow { id, key, host, slice, ..Flow::default() });
        Some(id)
    }

    /// For one that is untraced. It gets its path and its slice.
    pub fn set_trace(
        &mut self,
        model: &Model,
        paths: &mut PathFinder,
        id: FlowId,
        trace: Trace,
    ) -> Option<()> {
        self.transition(id, Event::Traced)?;
        let flow = self.all.get_mut(&id)?;
        flow.peer = model.owner_of(trace.last_key(flow.key).to().ip());
        self.by_alias.extend(trace.translations.iter().map(|(_, alias)| (*alias, id)));
        flow.trace = trace;
        flow.compare_with_file(model, paths);
        flow.slice = flow.slice_under(model, model);
        Some(())
    }

    pub fn set_way_back(&mut self, id: FlowId, way_back: Arc<Path>) {
        self.all.entry(id).and_modify(|flow| flow.trace.way_back = way_back);
    }

    pub fn take_silences(&mut self, id: FlowId) -> Vec<PathHint> {
        self.all.get_mut(&id).map(|it| std::mem::take(&mut it.silences)).unwrap_or_default()
    }

    pub fn try_without_ecn(&mut self, id: FlowId) {
        self.all.entry(id).and_modify(|flow| flow.is_tried_without_ecn = true);
    }

    /// Returns the report before it. The first one settles the slice of one that is traced.
    pub fn learn_source(
        &mut self,
        model: &Model,
        id: FlowId,
        source: SourceReport,
    ) -> Option<SourceReport> {
        let flow = self.all.get_mut(&id)?;
        let before = flow.source.replace(source);
        (flow.can_borrow, flow.orphaned_at) = (flow.can_borrow || source.mode.borrows(), None);
        if before.is_none() {
            self.by_source.insert(SourceId { host: flow.host, id: source.id }, id);
            flow.slice = flow.slice_under(model, model);
        }
        before
    }

    /// Also returns whether the reservation that the flow needs may have changed.
    pub fn learn_watch(&mut self, host: NodeId, watch: WatchReport) -> Option<(FlowId, bool)> {
        let id = *self.by_source.get(&SourceId { host, id: watch.id })?;
        let flow = self.all.get_mut(&id)?;
        let before = (flow.largest_frame, flow.is_idle());
        (flow.watch, flow.largest_frame) = (Some(watch), watch.largest_frame);
        Some((id, before != (watch.largest_frame, watch.is_idle)))
    }

    /// Returns the flow that the meter counts.
    pub fn learn_meter(
        &mut self,
        network: &Network,
        node: NodeId,
        meter: MeterReport,
    ) -> Option<FlowId> {
        let (id, hop) = self.at_hop(network, (node, meter.flow))?;
        let flow = self.all.get_mut(&id)?;
        if meter.not_ect > 0.0 {
            flow.bleached_before = flow.bleached_before.filter(|_| hop > 0).or(Some(node));
        }
        if hop == 0 {
            flow.meter = meter;
            flow.orphaned_at.take_if(|_| meter.rate > Rate::ZERO);
        }
        let silence = PathHint::HasLeft(flow.path.rated[hop], meter.flow);
        flow.silences.retain(|other| *other != silence);
        flow.silences.extend(meter.is_silent.then_some(silence));
        Some(id)
    }

    pub fn remove(&mut self, id: FlowId) -> Option<Flow> {
        let flow = self.all.remove(&id)?;
        self.by_key.remove(&flow.key);
        for (_, alias) in &flow.trace.translations {
            if self.by_alias.get(alias) == Some(&id) {
                self.by_alias.remove(alias);
            }
        }
        self.counts[flow.host] -= 1;
        if let Some(source) = &flow.source {
            self.by_source.remove(&SourceId { host: flow.host, id: source.id });
        }
        Some(flow)
    }

    /// A host that returns reports only what still holds.
    pub fn forget_watches(&mut self, host: NodeId) {
        self.all.values_mut().filter(|it| it.host == host).for_each(|it| it.watch = None);
    }

    /// Moves every flow to a model under which it keeps its rated links. Returns the paths whose
    /// timing that changes, as the file's way between those links can be another.
    pub fn adopt(&mut self, old: &Model, new: &Model, paths: &mut PathFinder) -> Vec<Arc<Path>> {
        self.counts.resize(new.network.nodes.len(), 0);
        let mut retimed = Vec::new();
        for flow in self.all.values_mut() {
            let before = Arc::clone(&flow.path);
            flow.trace.path = Arc::new(flow.trace.path.in_network(&new.network));
            flow.compare_with_file(new, paths);
            flow.slice = flow.slice_under(old, new);
            let is_same = flow.path.latency == before.latency && flow.path.hops().eq(before.hops());
            retimed.extend((!is_same).then(|| Arc::clone(&flow.path)));
        }
        retimed
    }

    /// Those to forget. One with a grant is silent only while its first router is there to say so.
    pub fn orphans(&mut self, network: &Network, agents: &Agents, now: Nanos) -> Vec<FlowId> {
        if now.since(self.orphans_checked_at) < ORPHAN_CHECK {
            return Vec::new();
        }
        self.orphans_checked_at = now;
        let mut hosts = self.counts.iter().zip(agents.all());
        if !hosts.any(|(&count, agent)| count > 0 && agent.contact == Contact::Absent) {
            return Vec::new();
        }
        let orphans = self.all.values_mut().filter_map(|flow| {
            let witness = flow.routers(network).next().filter(|_| flow.state.has_grant());
            let is_silent = agents.all()[flow.host].contact == Contact::Absent
                && witness
                    .is_none_or(|it| agents.is_responsive(it) && flow.meter.rate == Rate::ZERO);
            flow.orphaned_at = flow.orphaned_at.or(Some(now)).filter(|_| is_silent);
            (now.since(flow.orphaned_at?) > ORPHAN_LIFE).then_some(flow.id)
        });
        orphans.collect()
    }
}
