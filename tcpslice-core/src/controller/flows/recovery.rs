//! Rebuilding a restarted controller's state from what the agents hold.

use std::collections::HashMap;

use rustc_hash::FxHashMap;
use tcpslice_common::abi::{Carries, PolicyKey};
use tcpslice_common::marker::Policy;
use tcpslice_common::packet::flow::FlowKey;
use tcpslice_common::units::Nanos;

use super::table::Flows;
use crate::controller::agents::{Agents, needing_agents};
use crate::controller::ids::FlowId;
use crate::controller::paths::evidence::{Evidence, PathHint};
use crate::controller::paths::trace::Trace;
use crate::controller::tunables::RECOVERY_TIMEOUT;
use crate::model::Model;
use crate::network::{NodeId, PathFinder};

/// The controller listens to what the agents hold, and changes none of it.
pub(crate) struct Recovery {
    until: Nanos,
    /// The routers' entries for admitted data.
    found: Vec<(NodeId, FlowKey, Policy)>,
    /// They count only at its end, as an agent that is yet to come can change them.
    pub traces: FxHashMap<FlowId, Trace>,
}

impl Recovery {
    pub fn new(now: Nanos) -> Self {
        Self { until: now + RECOVERY_TIMEOUT, found: Vec::new(), traces: FxHashMap::default() }
    }

    pub fn note(&mut self, node: NodeId, policies: &[(PolicyKey, Policy)]) {
        self.found.retain(|(other, ..)| *other != node);
        let admitted = policies.iter().filter(|(key, policy)| {
            key.carries == Carries::Data && policy.role.is_for_admitted_data()
        });
        self.found.extend(admitted.map(|(key, policy)| (node, key.flow, *policy)));
    }

    pub fn is_overdue(&self, now: Nanos) -> bool {
        now >= self.until
    }

    /// Also a router that needs no agent, if an entry has its address: it may be a NAT.
    pub fn has_heard_all(&self, model: &Model, agents: &Agents) -> bool {
        let mut nodes = needing_agents(&model.network).into_iter().enumerate();
        let addresses = self.found.iter().flat_map(|(_, key, _)| [key.from().ip(), key.to().ip()]);
        let mut owners = addresses.filter_map(|address| model.owner_of(address));
        nodes.all(|(node, is_needed)| !is_needed || agents.is_responsive(node))
            && owners.all(|node| model.network.nodes[node].is_host || agents.is_responsive(node))
    }

    /// Each flow's policies, by hop. An entry shows a flow even if its host never
    /// answers, so such flows are added.
    pub fn policies(
        self,
        model: &Model,
        agents: &Agents,
        flows: &mut Flows,
        paths: &mut PathFinder,
    ) -> FxHashMap<FlowId, Vec<(usize, Policy)>> {
        let mut policies: FxHashMap<FlowId, Vec<(usize, Policy)>> = FxHashMap::default();
        let mut hints: HashMap<FlowKey, Vec<PathHint>> = HashMap::new();
        for &(node, key, policy) in self.found.iter().filter(|it| flows.with_key(&it.1).is_none()) {
            let link = model.link_at(node, policy.port);
            hints.entry(key).or_default().extend(link.map(|link| PathHint::Crosses(link, key)));
        }
        for (node, key, policy) in self.found {
            // A host that has spoken would have named it.
            if flows.with_key(&key).is_none()
                && let Some(host) =
                    model.host_of(key.from().ip()).filter(|&it| !agents.is_responsive(it))
                && let Some(slice) = model.slice_with_id(policy.slice_id)
                && (model.network.control.names_slices
                    || model.network.slices[slice].rules.iter().any(|rule| {
                        rule.matches_endpoints(&key) || rule.matches_endpoints(&key.reversed())
                    }))
            {
                let mut evidence = Evidence::new((host, key), None);
                hints
                    .get(&key)
                    .into_iter()
                    .flatten()
                    .for_each(|hint| evidence.add(&model.network, *hint));
                let trace =
                    Trace { tunnel_bytes: policy.tunnel_bytes, ..evidence.trace(model, paths) };
                let id = flows.add(model, host, key, Some(slice));
                id.and_then(|id| flows.set_trace(model, paths, id, trace));
            }
            if let Some((id, hop)) = flows.at_hop(&model.network, (node, key))
                && let Some(link) = flows.get(id).map(|it| it.path.rated[hop])
                && policy.port.allows(model.network.links[link].port)
            {
                policies.entry(id).or_default().push((hop, policy));
            }
        }
        policies
    }
}
