//! Who pings whom for a path: its outermost agents each other, and each of them what lies beyond it.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::LazyLock;

use ipnet::IpNet;

use crate::controller::agents::Agents;
use crate::network::{LinkId, Network, NodeId, Path, opposite};
use crate::protocol::ProbeTarget;

/// The addresses that the internet does not route: private, shared, and those for documents and tests.
static NOT_PUBLIC: LazyLock<Vec<IpNet>> = LazyLock::new(|| {
    let ipv4 = "10.0.0.0/8 172.16.0.0/12 192.168.0.0/16 100.64.0.0/10 198.18.0.0/15 192.0.2.0/24 \
        198.51.100.0/24 203.0.113.0/24";
    let prefixes = ipv4.split(' ').chain(["fc00::/7", "2001:db8::/32", "2001:2::/48"]);
    prefixes.filter_map(|prefix| prefix.parse().ok()).collect()
});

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

/// One that the file gives it for itself, and not as a prefix for many.
fn address_of(network: &Network, node: NodeId) -> Option<IpAddr> {
    let is_single =
        |it: &&IpNet| it.addr() != it.network() || it.prefix_len() == it.max_prefix_len();
    network.nodes[node].addresses.iter().find(is_single).map(IpNet::addr)
}

/// The rated links that lead from an agent to a node without one, with a queue or a `probe` there.
pub(super) fn of_lines(network: &Network) -> impl Iterator<Item = (LinkId, Stretch)> {
    let lines = network.links.iter().enumerate().filter(|&(id, link)| {
        let is_watched =
            || network.links[opposite(id)].is_shaped_on_arrival || network.is_internet(link.to);
        network.nodes[link.to].is_unmanaged
            && !network.nodes[link.from].is_unmanaged
            && (link.is_rated() || network.links[opposite(id)].is_rated())
            && (link.probe.is_some() || is_watched())
    });
    let lines: Vec<LinkId> = lines.map(|(id, _)| id).collect();
    // The agents on each switch, in the order in which they have come.
    let mut on_switches: BTreeMap<NodeId, Vec<(NodeId, IpAddr)>> = BTreeMap::new();
    for link in
        network.links.iter().filter(|it| !it.is_retired && !network.nodes[it.from].is_unmanaged)
    {
        let address = address_of(network, link.from).filter(|_| !network.nodes[link.to].is_host);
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
    let probes = [(a, named.or(address_of(network, b))), (b, address_of(network, a))].into_iter();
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
    let far = address_of(network, network.links[last].to);
    let far = far.filter(|address| NOT_PUBLIC.iter().any(|prefix| prefix.contains(address)));
    let addresses =
        far.map(Some).into_iter().chain((is_rated && interface.is_some()).then_some(None));
    Some(Stretch {
        probes: addresses.map(target).collect(),
        can_queue: is_rated,
        is_one_port: false,
    })
}
