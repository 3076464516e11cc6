//! Meeting an agent, and rebuilding a restarted controller's state from what the agents hold.

use rustc_hash::FxHashSet;
use tcpslice_common::abi::{Carries, PolicyKey};
use tcpslice_common::marker::Policy;
use tcpslice_common::units::{Nanos, Share};

use super::flow::{Level, Standing};
use super::messages::{Features, Hello};
use super::{Activity, Controller, Needs};
use crate::network::{Network, NodeId};
use crate::units::Rate;

/// Hosts, and nodes that send on a rated link.
pub(super) fn needing_agents(network: &Network) -> Vec<bool> {
    let mut needs: Vec<bool> = network.nodes.iter().map(|node| node.is_host).collect();
    network.rated_links().for_each(|(_, link)| needs[link.from] = true);
    needs
}

impl Controller {
    /// For an agent of format 1.
    pub fn connect(&mut self, node: NodeId, hello: Hello, now: Nanos) {
        self.connect_with(node, hello, Features::default(), now);
    }

    pub fn connect_with(&mut self, node: NodeId, hello: Hello, features: Features, now: Nanos) {
        self.agents.connect(node, features, now);
        self.forget_pool_rates(node);
        self.replan();
        let open: FxHashSet<u64> = hello.sources.iter().map(|source| source.id).collect();
        hello.sources.into_iter().for_each(|source| self.learn_source(node, source, now));
        let is_gone = |flow: &super::flow::Flow| {
            flow.host == node && flow.source.is_none_or(|source| !open.contains(&source.id))
        };
        let gone: Vec<u64> = self
            .flows
            .all
            .iter()
            .filter(|(_, flow)| is_gone(flow))
            .map(|(serial, _)| *serial)
            .collect();
        gone.into_iter().for_each(|serial| self.remove(serial, now));

        self.send_setup(node);
        if matches!(self.activity, Activity::Recovering { .. }) {
            hello.policies.iter().for_each(|(key, policy)| _ = self.adopt(node, key, policy));
        } else {
            self.send_everything(|other| other == node);
        }
    }

    /// A router's entry shows a flow, even if that flow's host never answers.
    fn adopt(&mut self, node: NodeId, key: &PolicyKey, policy: &Policy) -> Option<()> {
        let network = &self.network;
        let is_admitted = key.carries == Carries::Data && policy.role.is_for_admitted_data();
        let host = self.flows.host_of(key.flow.from().ip()).filter(|_| is_admitted)?;
        if self.flows.find(&key.flow).is_none() {
            let has_room = self.flows.all.len() < network.control.max_flows;
            let slice =
                network.slices.iter().position(|slice| slice.terms().slice_id == policy.slice_id);
            // A host that has spoken would have named it.
            let slice = slice.filter(|_| has_room && !self.agents.is_responsive(host))?;
            self.flows.add(network, host, key.flow);
            self.flows.find(&key.flow)?.slice = Some(slice);
        }
        let flow = self
            .flows
            .find(&key.flow)
            .filter(|flow| flow.source.is_none() || flow.is_admitted())?;
        let hop = flow.path.rated.iter().position(|&link| network.links[link].from == node)?;
        let slice = &network.slices[flow.slice?];
        if flow.policed.is_none() {
            let rate = Rate(policy.bucket.rate_bps as f64).max(slice.min_rate);
            flow.price(
                slice,
                Level { rate, burst: slice.burst, borrows: policy.role.lends() },
                &[],
            );
        }
        flow.shares[hop] = Share(policy.share_ppb);
        flow.standing = Standing::Admitted;
        Some(())
    }

    pub(super) fn end_recovery(&mut self, now: Nanos) {
        let Activity::Recovering { until } = self.activity else { return };
        let needed = needing_agents(&self.network).into_iter().enumerate();
        if now < until
            && !needed
                .filter(|(_, needed)| *needed)
                .all(|(node, _)| self.agents.is_responsive(node))
        {
            return;
        }
        let claimed_by_no_hop =
            |flow: &super::flow::Flow| flow.source.is_none() && flow.policed.is_none();
        let strays: Vec<u64> = self
            .flows
            .all
            .iter()
            .filter(|(_, flow)| claimed_by_no_hop(flow))
            .map(|(serial, _)| *serial)
            .collect();
        strays.into_iter().for_each(|serial| self.remove(serial, now));
        for flow in
            self.flows.all.values_mut().filter(|flow| flow.is_admitted() && flow.policed.is_none())
        {
            if let Some(slice) = flow.slice.map(|slice| &self.network.slices[slice]) {
                flow.price(
                    slice,
                    Level {
                        rate: flow.rate().max(slice.min_rate),
                        burst: slice.burst,
                        borrows: flow.borrows(),
                    },
                    &[],
                );
            }
        }
        self.activity = Activity::Idle;
        self.needs = Needs { allocation: true, retry_refused: true, readmission: true };
        self.send_everything(|_| true);
    }

    /// Replaces whatever these nodes' maps hold.
    fn send_everything(&mut self, is_chosen: impl Fn(NodeId) -> bool) {
        for node in (0..self.network.nodes.len()).filter(|&node| is_chosen(node)) {
            let outbox = self.agents.outbox(node);
            (outbox.is_complete, outbox.policies) = (true, Vec::new());
        }
        for flow in self.flows.all.values() {
            let entries = flow
                .all_policies(&self.network)
                .filter(|(node, _, policy)| is_chosen(*node) && policy.is_some());
            super::flow::publish(&mut self.agents, entries);
            // A grant that was only read back from the host lacks its price, and is still there.
            let has_price = |grant: &tcpslice_common::source::Grant| {
                !flow.is_stale
                    || grant.memory_marks > 0
                    || flow.is_best_effort()
                    || flow.standing == Standing::Pooled
            };
            if let Some((source, grant)) = flow.source.zip(flow.grant.filter(has_price))
                && is_chosen(flow.host)
            {
                self.agents.outbox(flow.host).grants.push((source.id, grant));
            }
        }
        let links: Vec<usize> = self
            .network
            .rated_links()
            .filter(|(_, link)| is_chosen(link.from))
            .map(|(id, _)| id)
            .collect();
        for link in links {
            self.send_allowance(link);
            self.lending.send(&self.network, &mut self.agents, link);
        }
    }
}
