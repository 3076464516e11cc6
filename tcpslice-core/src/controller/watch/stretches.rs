//! Who pings whom for a path: its outermost agents each other, and each of them what lies beyond it.

use std::collections::BTreeMap;
use std::net::IpAddr;

use crate::controller::agents::Agents;
use crate::network::{LinkId, Network, NodeId, Path, opposite};
use crate::protocol::ProbeTarget;

const NEIGHBOURS: usize = 2;

/// A part of a path. An answer to any of its probes measures it.
pub(super) struct Stretch {
    pub probes: Vec<(NodeId, ProbeTarget)>,
    /// By the file. Where it cannot, nothing is missed without an answer.
    pub can_queue: bool,
    /// It is a switch's port, which all of its probes cross. What only some of them find is a queue at
    /// another port.
    pub is_one_port: bool,
}

/// The rated links that lead from an agent to a node without one, with a queue or a `probe` there, and
/// those whose rate varies.
pub(super) fn of_lines(network: &Network) -> impl Iterator<Item = (LinkId, Stretch)> {
    let lines = network.links.iter().enumerate().filter(|&(id, link)| {
        let is_watched =
            || network.links[opposite(id)].is_shaped_on_arrival || network.is_internet(link.to);
        let leads_out = network.nodes[link.to].is_unmanaged
            && (link.is_rated() || network.links[opposite(id)].is_rated())
            && (link.probe.is_some() || is_watched());
        !network.nodes[link.from].is_unmanaged && (leads_out || link.varies())
    });
    let lines: Vec<LinkId> = lines.map(|(id, _)| id).collect();
    // The agents on each switch, in the order in which they have come.
    let mut on_switches: BTreeMap<NodeId, Vec<(NodeId, IpAddr)>> = BTreeMap::new();
    for link in
        network.links.iter().filter(|it| !it.is_retired && !network.nodes[it.from].is_unmanaged)
    {
        let address = network.single_address(link.from).filter(|_| !network.nodes[link.to].is_host);
        on_switches.entry(link.to).or_default().extend(address.map(|it| (link.from, it)));
    }
    lines.into_iter().filter_map(move |id| {
        let (link, mut stretch) = (&network.links[id], beyond(network, &[id])?);
        if link.probe.is_none() && network.nodes[link.to].is_switch {
            let target =
                |address| ProbeTarget { address: Some(address), interface: link.interface.clone() };
            let neighbours = neighbours(link.from, on_switches.get(&link.to)?);
            stretch.probes.extend(neighbours.map(|address| (link.from, target(address))));
            stretch.is_one_port = true;
        }
        Some((id, stretch))
    })
}

/// A switch may have no address, so its port is probed through those that have come just before. Then
/// nobody is pinged by all, and one that comes or goes leaves each of the others a probe that it had.
fn neighbours(own: NodeId, all: &[(NodeId, IpAddr)]) -> impl Iterator<Item = IpAddr> {
    let (before, rest) = all.split_at(all.iter().position(|it| it.0 == own).unwrap_or(all.len()));
    before.iter().rev().chain(rest.iter().skip(1)).take(NEIGHBOURS).map(|it| it.1)
}

pub(super) fn of_path(network: &Network, agents: &Agents, path: &Path) -> Vec<Stretch> {
    let links = &path.links;
    let nodes = links.first().map(|&it| network.links[it].from).into_iter();
    let nodes: Vec<NodeId> = nodes.chain(links.iter().map(|&it| network.links[it].to)).collect();
    let probes =
        |node: &NodeId| agents.all()[*node].can_probe() && !network.nodes[*node].is_unmanaged;
    let Some((first, last)) = nodes.iter().position(probes).zip(nodes.iter().rposition(probes))
    else {
        return Vec::new();
    };
    let back: Vec<LinkId> = links[..first].iter().rev().copied().map(opposite).collect();
    let inner =
        (first < last).then(|| between(network, [nodes[first], nodes[last]], &links[first..last]));
    [beyond(network, &back), inner, beyond(network, &links[last..])].into_iter().flatten().collect()
}

/// From both ends, as a NAT or a firewall may let only one through.
fn between(network: &Network, [a, b]: [NodeId; 2], links: &[LinkId]) -> Stretch {
    let named = links.iter().find_map(|&link| network.links[link].probe);
    let probes =
        [(a, named.or(network.single_address(b))), (b, network.single_address(a))].into_iter();
    let probes = probes.filter(|(_, address)| address.is_some());
    let probes = probes.map(|(node, address)| (node, ProbeTarget { address, interface: None }));
    Stretch { probes: probes.collect(), can_queue: true, is_one_port: false }
}

/// `links` lead away from an agent. Unless the file names a `probe`, it pings the next hop of a rated
/// link, and the node at the end if that has an address which is not public.
fn beyond(network: &Network, links: &[LinkId]) -> Option<Stretch> {
    let (&first, &last) = links.first().zip(links.last())?;
    let (node, interface) = (network.links[first].from, &network.links[first].interface);
    let target =
        |address: Option<IpAddr>| (node, ProbeTarget { address, interface: interface.clone() });
    if let Some(named) = links.iter().rev().find_map(|&link| network.links[link].probe) {
        return Some(Stretch {
            probes: vec![target(Some(named))],
            can_queue: true,
            is_one_port: false,
        });
    }
    let is_rated = [first, opposite(first)].iter().any(|&it| network.links[it].is_rated());
    let far = network.private_address(network.links[last].to);
    let addresses =
        far.map(Some).into_iter().chain((is_rated && interface.is_some()).then_some(None));
    Some(Stretch {
        probes: addresses.map(target).collect(),
        can_queue: is_rated,
        is_one_port: false,
    })
}
