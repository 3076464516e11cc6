//! The agents' own connections. Routers know each by its addresses and ports, and give it a bucket
//! of its own, so that nothing else on the controller's port can crowd it out.

use std::collections::BTreeMap;

use tcpslice_common::abi::{Carries, PolicyKey};
use tcpslice_common::marker::{Policy, Role, TokenBucket};
use tcpslice_common::packet::flow::FlowKey;

use super::entries::{Entry, publish};
use super::ledger::Context;
use crate::controller::tunables::{AGENT_BURST_PACKETS, AGENT_RATE_PART};
use crate::network::{Network, NodeId};
use crate::units::Rate;

#[derive(Default)]
pub struct Vouched(BTreeMap<NodeId, FlowKey>);

impl Vouched {
    pub fn set(&mut self, context: &mut Context<'_>, agent: NodeId, flow: Option<FlowKey>) {
        let network = &context.model.network;
        if let Some(old) = self.0.remove(&agent) {
            let entries = entries(network, &[old], |_| true).into_iter();
            publish(context.agents, entries.map(|(node, key, _)| (node, key, None)));
        }
        if let Some(flow) = flow {
            self.0.insert(agent, flow);
            publish(context.agents, entries(network, &[flow], |_| true).into_iter());
        }
    }

    pub fn send(&self, context: &mut Context<'_>, is_chosen: impl Fn(NodeId) -> bool) {
        let flows: Vec<FlowKey> = self.0.values().copied().collect();
        publish(context.agents, entries(&context.model.network, &flows, is_chosen).into_iter());
    }
}

/// The file does not say where the controller is, so every router gets them.
fn entries(network: &Network, flows: &[FlowKey], is_chosen: impl Fn(NodeId) -> bool) -> Vec<Entry> {
    let mut slowest: BTreeMap<NodeId, Rate> = BTreeMap::new();
    for (_, link) in
        network.rated_links().filter(|(_, it)| !flows.is_empty() && is_chosen(it.shaper()))
    {
        slowest.entry(link.shaper()).and_modify(|it| *it = it.min(link.rate)).or_insert(link.rate);
    }
    let keys = flows.iter().flat_map(|flow| [*flow, flow.reversed()]);
    let keys = keys
        .flat_map(|flow| [Carries::Data, Carries::Acks].map(|carries| PolicyKey { flow, carries }));
    let depth = network.control.max_packet * AGENT_BURST_PACKETS;
    let of_router = |(node, rate): (NodeId, Rate)| {
        let bucket = TokenBucket::new((rate * AGENT_RATE_PART).bps(), depth.bytes());
        let policy = Policy { bucket, role: Role::Acks, ..Policy::default() };
        keys.clone().map(move |key| (node, key, Some(policy)))
    };
    slowest.into_iter().flat_map(of_router).collect()
}
