//! The paths that a slice's connections can take, and so the links on which it reserves room: those of
//! its flows, and both ways between any two hosts that its `match` allows. Also whether any of those
//! hosts is unmanaged.

use std::sync::Arc;

use rustc_hash::{FxHashMap, FxHashSet};
use tcpslice_common::slice::rules::Prefix;

use super::slices::mapped;
use super::table::{Result, Value};
use super::{Network, Node, NodeId, Path, PathFinder, Protocol, Slice, SliceId, Writers};

/// Over all slices. Each takes a search for its path.
const MOST_PAIRS: usize = 500_000;

pub(super) fn open_pools(network: &mut Network) {
    let is_unmanaged = |node: NodeId| network.nodes[node].is_unmanaged;
    let has_unmanaged = network.nodes.iter().any(|node| node.is_unmanaged);
    let mut sides: FxHashMap<_, bool> = FxHashMap::default();
    let mut allows_unmanaged = |side: Prefix| {
        let allows = || allowed(network, side).into_iter().any(is_unmanaged);
        has_unmanaged && *sides.entry((side.address, side.mask)).or_insert_with(allows)
    };
    let is_open = |slice: &Slice| {
        let mut sides = slice.rules.iter().flat_map(|rule| [rule.clients, rule.servers]);
        slice.takes(Protocol::Udp) || sides.any(&mut allows_unmanaged)
    };
    let mut open: Vec<bool> = network.slices.iter().map(is_open).collect();
    for flow in &network.flows {
        open[flow.slice] |= is_unmanaged(flow.route.from) || is_unmanaged(flow.route.to);
    }
    network.slices.iter_mut().zip(open).for_each(|(slice, is_open)| slice.is_open = is_open);
}

/// Whether a host can appear with an address in `prefix`.
fn allows(network: &Network, prefix: Prefix) -> impl Fn(&Node) -> bool {
    let overlaps =
        move |node: &Node| node.addresses.iter().any(|&own| mapped(own).overlaps(&prefix));
    // An address that only routers have is a NAT's, and any host may be behind it.
    let mut owners = network.nodes.iter().filter(|node| overlaps(node)).peekable();
    let is_translated = owners.peek().is_some() && owners.all(|node| !node.is_host);
    // The lab may give any address to a host that has none.
    move |node: &Node| {
        node.is_host && (is_translated || node.addresses.is_empty() || overlaps(node))
    }
}

fn allowed(network: &Network, prefix: Prefix) -> Vec<NodeId> {
    let is_allowed = allows(network, prefix);
    (0..network.nodes.len()).filter(|&id| is_allowed(&network.nodes[id])).collect()
}

impl Network {
    /// Which end of the slice's connections sends along `path`, as far as its `match` tells.
    pub(crate) fn senders_on(&self, slice: SliceId, path: &Path) -> Writers {
        let slice = &self.slices[slice];
        let ends = path.links.first().zip(path.links.last()).filter(|_| slice.tells_ends_apart());
        let Some((&first, &last)) = ends else { return Writers::Both };
        let [from, to] = [self.links[first].from, self.links[last].to].map(|it| &self.nodes[it]);
        let joins = |client: &Node, server: &Node| {
            let mut rules = slice.rules.iter();
            rules.any(|it| allows(self, it.clients)(client) && allows(self, it.servers)(server))
        };
        match (joins(from, to), joins(to, from)) {
            (true, false) => Writers::Clients,
            (false, true) => Writers::Servers,
            _ => Writers::Both,
        }
    }
}

pub(super) fn find(slices: Value<'_>, network: &mut Network) -> Result<()> {
    if !network.slices.iter().any(Slice::reserves) {
        return Ok(());
    }
    let (mut ways, mut seen) = (Vec::new(), FxHashSet::default());
    let mut add = |slice: SliceId, path: &Arc<Path>, senders: Writers| {
        let is_told_apart = network.slices[slice].tells_ends_apart();
        let senders = if is_told_apart { senders } else { Writers::Both };
        if seen.insert((slice, senders, path.timing(), path.latency.nanos())) {
            ways.push((slice, Arc::clone(path), senders));
        }
    };
    for flow in network.flows.iter().filter(|flow| network.slices[flow.slice].reserves()) {
        for path in flow.reroute.iter().map(|it| &it.path).chain([&flow.route.path]) {
            add(flow.slice, path, network.senders_on(flow.slice, path));
        }
    }
    let (mut finder, mut pairs) = (PathFinder::new(network), 0);
    let entries = network.slices.iter().enumerate().zip(slices.open_table()?.entries());
    for ((id, slice), entry) in entries.filter(|((_, slice), _)| slice.reserves()) {
        let mut sides: Vec<(Prefix, Prefix)> = Vec::new();
        for rule in &slice.rules {
            if !sides.contains(&(rule.clients, rule.servers)) {
                sides.push((rule.clients, rule.servers));
            }
        }
        for (clients, servers) in sides {
            let [clients, servers] = [clients, servers].map(|side| hosts(network, &finder, side));
            pairs += clients.len() * servers.len();
            if pairs > MOST_PAIRS {
                return Err(entry.error(format!(
                    "to reserve room it needs the path between any two hosts that `match` allows, and \
                     there are more than {MOST_PAIRS} pairs; name its `servers` or `clients`"
                )));
            }
            for (side, senders, receivers) in
                [(Writers::Clients, &clients, &servers), (Writers::Servers, &servers, &clients)]
            {
                for &to in receivers {
                    let others = senders.iter().filter(|&&from| from != to);
                    others
                        .filter_map(|&from| finder.path(network, from, to))
                        .for_each(|path| add(id, &path, side));
                }
            }
        }
    }
    ways.iter().for_each(|(slice, way, senders)| network.slices[*slice].add_way(way, *senders));
    Ok(())
}

/// The hosts in `prefix`. Of those whose paths are all alike, two stand for the rest.
fn hosts(network: &Network, finder: &PathFinder, prefix: Prefix) -> Vec<NodeId> {
    let pinned: FxHashSet<NodeId> = network.pinned.keys().flat_map(|&(a, b)| [a, b]).collect();
    let mut alike: FxHashMap<_, u32> = FxHashMap::default();
    let is_wanted = |&id: &NodeId| {
        let uplink = finder.uplink(network, id).map(|link| &network.links[link]);
        let plain = uplink.filter(|link| !link.is_rated() && !pinned.contains(&id));
        plain.is_none_or(|link| {
            let count = alike.entry((link.to, link.latency.nanos())).or_default();
            *count += 1;
            *count <= 2
        })
    };
    allowed(network, prefix).into_iter().filter(is_wanted).collect()
}
