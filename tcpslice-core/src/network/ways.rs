//! The paths that a slice's connections can take, and so the links on which it reserves room: those of
//! its flows, and both ways between any two hosts that its `match` allows.

use std::sync::Arc;

use rustc_hash::{FxHashMap, FxHashSet};
use tcpslice_common::rules::Prefix;

use super::slices::mapped;
use super::table::{Result, Value};
use super::{Network, NodeId, Path, PathFinder, Slice, SliceId};

/// Over all slices. Each takes a search for its path.
const MOST_PAIRS: usize = 500_000;

pub(super) fn find(slices: Value<'_>, network: &mut Network) -> Result<()> {
    if !network.slices.iter().any(Slice::reserves) {
        return Ok(());
    }
    let mut ways: Vec<Vec<Arc<Path>>> = vec![Vec::new(); network.slices.len()];
    let mut seen = FxHashSet::default();
    let mut add = |slice: SliceId, path: &Arc<Path>| {
        if seen.insert((slice, path.rated.clone(), path.latency.nanos())) {
            ways[slice].push(Arc::clone(path));
        }
    };
    for flow in network.flows.iter().filter(|flow| network.slices[flow.slice].reserves()) {
        add(flow.slice, &flow.route.path);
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
            for (senders, receivers) in [(&clients, &servers), (&servers, &clients)] {
                for &to in receivers {
                    let others = senders.iter().filter(|&&from| from != to);
                    others
                        .filter_map(|&from| finder.path(network, from, to))
                        .for_each(|path| add(id, &path));
                }
            }
        }
    }
    network.slices.iter_mut().zip(ways).for_each(|(slice, ways)| slice.ways = ways);
    Ok(())
}

/// The hosts in `prefix`. Of those whose paths are all alike, two stand for the rest.
fn hosts(network: &Network, finder: &PathFinder, prefix: Prefix) -> Vec<NodeId> {
    let pinned: FxHashSet<NodeId> = network.pinned.keys().flat_map(|&(a, b)| [a, b]).collect();
    let mut alike: FxHashMap<_, u32> = FxHashMap::default();
    let is_wanted = |&id: &NodeId| {
        let node = &network.nodes[id];
        // The lab may give any address to a host that has none.
        let is_inside = node.addresses.is_empty()
            || node.addresses.iter().any(|&own| mapped(own).overlaps(&prefix));
        let uplink = finder.uplink(network, id).map(|link| &network.links[link]);
        let plain = uplink.filter(|link| !link.is_rated() && !pinned.contains(&id));
        node.is_host
            && is_inside
            && plain.is_none_or(|link| {
                let count = alike.entry((link.to, link.latency.nanos())).or_default();
                *count += 1;
                *count <= 2
            })
    };
    (0..network.nodes.len()).filter(is_wanted).collect()
}
