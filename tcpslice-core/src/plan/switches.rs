//! What to set on each of the `dscp_switches`.

use serde::Serialize;
use tcpslice_common::marker::labels::SIGNALLING_QUEUE;

use crate::network::{Link, Network, NodeId, PriorityLevel};
use crate::units::{Rate, Time};

#[derive(Clone, Debug, Serialize)]
pub struct PlannedSwitch {
    pub name: String,
    /// For each port, in strict priority from the first. All other traffic comes after them.
    pub queues: Vec<SwitchQueue>,
    /// The nodes whose DSCPs it must trust, and those whose it must not.
    pub trusted: Vec<String>,
    pub untrusted: Vec<String>,
}

#[derive(Clone, Debug, Serialize)]
pub struct SwitchQueue {
    pub dscp: u8,
    /// `None` for the one that has ACKs, and packets without a promise.
    pub level: Option<u32>,
    pub slices: Vec<String>,
    /// What can wait there within a promise, on the fastest port. `None` if it has no promise.
    pub least_buffer_bytes: Option<u64>,
}

pub(super) fn plan(network: &Network) -> Vec<PlannedSwitch> {
    let switches = (0..network.nodes.len()).filter(|&node| network.nodes[node].serves_dscp);
    switches.map(|node| switch(network, node)).collect()
}

fn switch(network: &Network, node: NodeId) -> PlannedSwitch {
    let ports = (0..network.links.len()).filter(|&link| network.links[link].from == node);
    let fastest = ports
        .filter_map(|link| network.foreign_queue(link))
        .fold(Rate::ZERO, |most, it| most.max(it.0));
    let level = |&level: &PriorityLevel| {
        let slices = || network.slices.iter().filter(move |slice| slice.level == level);
        let longest = slices().filter(|it| !it.is_bulk).map(|it| it.delay).reduce(Time::max);
        SwitchQueue {
            dscp: network.labels().0[level.index()],
            level: Some(level.number()),
            slices: slices().map(|slice| slice.name.clone()).collect(),
            least_buffer_bytes: longest.map(|delay| (fastest * delay).bytes().into()),
        }
    };
    let dscp = network.labels().0[SIGNALLING_QUEUE];
    let signalling =
        SwitchQueue { dscp, level: None, slices: Vec::new(), least_buffer_bytes: None };
    let senders = |is_trusted: bool| {
        let is_chosen =
            |&(id, link): &(usize, &Link)| link.to == node && network.is_trusted(id) == is_trusted;
        let links = network.links.iter().enumerate().filter(is_chosen);
        links.map(|(_, link)| network.nodes[link.from].name.clone()).collect()
    };
    PlannedSwitch {
        name: network.nodes[node].name.clone(),
        queues: network.levels().iter().map(level).chain([signalling]).collect(),
        trusted: senders(true),
        untrusted: senders(false),
    }
}
