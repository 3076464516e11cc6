//! Learning of connections from the agents, and forgetting them.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::Arc;

use ipnet::IpNet;
use rustc_hash::FxHashMap;
use std::collections::HashMap;
use tcpslice_common::flow::FlowKey;
use tcpslice_common::rules::Rule;
use tcpslice_common::source::Mode;
use tcpslice_common::units::Nanos;

use super::flow::{Flow, Level, Standing, plain_grant};
use super::messages::{MeterReport, SourceReport};
use super::{Activity, Controller};
use crate::network::{self, Network, NodeId, PathFinder, SliceId};

/// A flow whose host is out of reach keeps its rate for as long as it is seen to send.
const ORPHAN_LIFE: Nanos = Nanos::from_millis(60_000);
const ORPHAN_CHECK: Nanos = Nanos::from_millis(1_000);

pub(super) struct Registry {
    /// By a serial number, and so in order of arrival.
    pub all: BTreeMap<u64, Flow>,
    /// Peers choose these keys, so the hash is the keyed one.
    by_key: HashMap<FlowKey, u64>,
    by_source: FxHashMap<(NodeId, u64), u64>,
    next_serial: u64,
    paths: PathFinder,
    /// Sorted, and disjoint.
    hosts: Vec<(IpNet, NodeId)>,
    rules: Vec<(Rule, SliceId)>,
    orphans_checked_at: Nanos,
}

pub(super) fn rules_of(network: &Network) -> Vec<(Rule, SliceId)> {
    let slices = network.slices.iter().enumerate();
    slices.flat_map(|(id, slice)| slice.rules.iter().map(move |rule| (*rule, id))).collect()
}

/// The slice of a flow under `rules`. Without a word from its host, the slice keeps its name.
pub(super) fn slice_of(
    flow: &Flow,
    old: &Network,
    new: &Network,
    rules: &[(Rule, SliceId)],
) -> Option<SliceId> {
    let Some(source) = &flow.source else {
        let name = &old.slices[flow.slice?].name;
        return new.slices.iter().position(|slice| slice.name == *name);
    };
    let request = if source.is_server { flow.key.reversed() } else { flow.key };
    let matching = rules.iter().find(|(rule, _)| rule.matches(&request, source.dscp));
    matching.map(|(_, slice)| *slice).filter(|_| !flow.path.links.is_empty())
}

impl Registry {
    pub fn new(network: &Network) -> Self {
        let hosts = network.nodes.iter().enumerate().filter(|(_, node)| node.is_host);
        let mut hosts: Vec<(IpNet, NodeId)> = hosts
            .flat_map(|(id, node)| node.addresses.iter().map(move |prefix| (prefix.trunc(), id)))
            .collect();
        hosts.sort_unstable();
        hosts.dedup_by(|inner, outer| outer.0.contains(&inner.0));
        Self {
            all: BTreeMap::new(),
            by_key: HashMap::new(),
            by_source: FxHashMap::default(),
            next_serial: 0,
            paths: PathFinder::new(network),
            hosts,
            rules: rules_of(network),
            orphans_checked_at: Nanos(0),
        }
    }

    pub fn rules(&self) -> impl Iterator<Item = Rule> {
        self.rules.iter().map(|(rule, _)| *rule)
    }

    /// Moves every flow to a file of the same topology.
    pub fn rematch(&mut self, old: &Network, new: &Network) {
        (self.rules, self.paths) = (rules_of(new), PathFinder::new(new));
        for flow in self.all.values_mut() {
            flow.slice = slice_of(flow, old, new, &self.rules);
            flow.path = Arc::new(network::Path::along(new, flow.path.links.clone()));
            flow.is_stale = true;
        }
    }

    pub fn host_of(&self, address: IpAddr) -> Option<NodeId> {
        let after = self.hosts.partition_point(|(prefix, _)| prefix.network() <= address);
        let (prefix, host) = self.hosts.get(after.checked_sub(1)?)?;
        prefix.contains(&address).then_some(*host)
    }

    pub fn find(&mut self, key: &FlowKey) -> Option<&mut Flow> {
        self.all.get_mut(self.by_key.get(key)?)
    }

    /// A flow of `host` about which nothing else is known yet.
    pub fn add(&mut self, network: &Network, host: NodeId, key: FlowKey) -> u64 {
        let peer = self.host_of(key.to().ip());
        let path = peer.and_then(|peer| self.paths.path(network, host, peer)).unwrap_or_default();
        let way_back =
            peer.and_then(|peer| self.paths.path(network, peer, host)).unwrap_or_default();
        let flow = Flow {
            key,
            host,
            source: None,
            slice: None,
            path,
            way_back,
            standing: Standing::Waiting,
            grant: None,
            policed: None,
            shares: Vec::new(),
            is_stale: true,
            can_borrow: false,
            is_handing_over: false,
            meter: MeterReport::default(),
            idle_since: None,
            bleached_before: None,
            tracker: Default::default(),
        };
        self.next_serial += 1;
        self.by_key.insert(key, self.next_serial);
        self.all.insert(self.next_serial, flow);
        self.next_serial
    }
}

impl Controller {
    pub(super) fn learn_source(&mut self, node: NodeId, source: SourceReport, now: Nanos) {
        let known = self.flows.by_source.get(&(node, source.id)).copied();
        let Some(serial) = known.or_else(|| self.open_source(node, source, now)) else { return };
        let Some(flow) = self.flows.all.get_mut(&serial) else { return };
        let before = flow.source.replace(source);
        flow.can_borrow |= source.mode.borrows();
        if flow.is_handing_over && !source.mode.borrows() {
            self.lending.end_handover(serial, &flow.path, now);
        }
        let pooling = self.lending.pooling(&self.network, now);
        let is_held = flow.slice.is_some_and(|slice| pooling.holds(flow, slice, &self.agents));
        self.needs.allocation |= is_held != (flow.standing == Standing::Pooled);
        // A change that is under way may be about to admit it, with its old demand.
        let may_hold_a_rate =
            flow.is_admitted() || !(is_held || matches!(self.activity, Activity::Idle));
        let follows_demand = may_hold_a_rate && self.network.control.mode == network::Mode::Twin;
        self.needs.allocation |=
            follows_demand && before.is_some_and(|before| before.demand != source.demand);
        if source.fault.breaks_feedback() && flow.standing != Standing::Broken(source.fault) {
            self.needs.retry_refused |= flow.is_admitted();
            self.needs.allocation |= flow.is_admitted();
            flow.demote(&self.network, &mut self.agents, Standing::Broken(source.fault));
        }
    }

    fn open_source(&mut self, node: NodeId, source: SourceReport, now: Nanos) -> Option<u64> {
        let is_own = self.flows.host_of(source.flow.from().ip()) == Some(node);
        let earlier = self.flows.by_key.get(&source.flow).copied().filter(|_| is_own);
        let adopted = earlier.filter(|serial| self.flows.all[serial].source.is_none());
        if let Some(reused) = earlier
            && adopted.is_none()
        {
            self.remove(reused, now);
        }
        // An agent speaks only for its own node's addresses.
        if !is_own || (adopted.is_none() && self.flows.all.len() >= self.network.control.max_flows)
        {
            if source.mode != Mode::BestEffort {
                self.counters.untracked += 1;
                self.agents
                    .outbox(node)
                    .grants
                    .push((source.id, plain_grant(None, Mode::BestEffort)));
            }
            return None;
        }
        let serial = adopted.unwrap_or_else(|| self.flows.add(&self.network, node, source.flow));
        self.flows.by_source.insert((node, source.id), serial);
        let flow = self.flows.all.get_mut(&serial)?;
        flow.source = Some(source);
        flow.slice = slice_of(flow, &self.network, &self.network, &self.flows.rules);
        flow.can_borrow |= source.mode.borrows();
        if !matches!(source.mode, Mode::Starting | Mode::Pooled) {
            let held =
                plain_grant(flow.slice.map(|slice| &self.network.slices[slice]), source.mode);
            flow.grant =
                Some(tcpslice_common::source::Grant { rate_bps: source.granted.bps().0, ..held });
        }
        let holds_a_rate =
            matches!(source.mode, Mode::Told | Mode::Marks | Mode::Unmarked | Mode::Borrowing);
        let pooling = self.lending.pooling(&self.network, now);
        let is_held = flow.slice.is_some_and(|slice| pooling.holds(flow, slice, &self.agents));
        if flow.slice.is_none() {
            flow.demote(&self.network, &mut self.agents, Standing::Unmatched);
        } else if is_held && source.mode == Mode::Pooled && adopted.is_none() {
            flow.standing = Standing::Pooled;
            return Some(serial);
        } else if !holds_a_rate {
            flow.standing = Standing::Waiting;
            self.gather_newcomer(now);
        } else if matches!(self.activity, Activity::Recovering { .. }) {
            flow.standing = Standing::Admitted;
        }
        self.needs.allocation = true;
        Some(serial)
    }

    pub(super) fn close_source(&mut self, node: NodeId, id: u64, now: Nanos) {
        if let Some(&serial) = self.flows.by_source.get(&(node, id)) {
            self.remove(serial, now);
        }
    }

    pub(super) fn remove(&mut self, serial: u64, now: Nanos) {
        let Some(flow) = self.flows.all.remove(&serial) else { return };
        self.flows.by_key.remove(&flow.key);
        if let Some(source) = &flow.source {
            self.flows.by_source.remove(&(flow.host, source.id));
        }
        flow.withdraw(&self.network, &mut self.agents);
        if let Some(level) = flow.policed {
            self.free_room(serial, level, now);
        }
    }

    pub(super) fn free_room(&mut self, serial: u64, level: Level, now: Nanos) {
        (self.needs.allocation, self.needs.retry_refused) = (true, true);
        // What its last burst displaced drains at its rate or faster.
        let bound =
            self.planned.as_ref().and_then(|planned| planned.bound_of(serial)).unwrap_or_default();
        self.drained_at = self.drained_at.max(now + (level.burst / level.rate).min(bound).nanos());
    }

    pub(super) fn learn_meter(&mut self, node: NodeId, meter: MeterReport, now: Nanos) {
        let Some(flow) = self.flows.find(&meter.flow) else { return };
        let Some(hop) =
            flow.path.rated.iter().position(|&link| self.network.links[link].from == node)
        else {
            return;
        };
        if meter.not_ect > 0.0 {
            flow.bleached_before = flow.bleached_before.filter(|_| hop > 0).or(Some(node));
        }
        if hop == 0 {
            flow.meter = meter;
            flow.idle_since = (meter.rate.0 == 0.0).then(|| flow.idle_since.unwrap_or(now));
        }
    }

    pub(super) fn forget_orphans(&mut self, now: Nanos) {
        if now.since(self.flows.orphans_checked_at) < ORPHAN_CHECK {
            return;
        }
        self.flows.orphans_checked_at = now;
        let is_orphan = |flow: &Flow| {
            let is_idle = flow.idle_since.is_some_and(|since| now.since(since) > ORPHAN_LIFE);
            is_idle && self.agents.all[flow.host].contact == super::agents::Contact::Absent
        };
        let orphans: Vec<u64> = self
            .flows
            .all
            .iter()
            .filter(|(_, flow)| is_orphan(flow))
            .map(|(serial, _)| *serial)
            .collect();
        orphans.into_iter().for_each(|serial| self.remove(serial, now));
    }
}
