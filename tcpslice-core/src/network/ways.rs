//! The paths that a slice's connections can take, and so the links on which it reserves room: those of
//! its flows, and both ways between any two hosts that its `match` allows. Also whether any of those
//! hosts is unmanaged.

use std::rc::Rc;
use std::sync::Arc;

use rustc_hash::{FxHashMap, FxHashSet};
use tcpslice_common::packet::flow::Address;
use tcpslice_common::slice::rules::Prefix;
use tcpslice_common::units::Nanos;
use toml::Spanned;
use toml::de::DeValue;

use super::table::{Result, Value};
use super::{
    ByTiming, Declaration, Messages, Network, NodeId, Path, PathFinder, Protocol, Sides, Slice,
    SliceId, Writers, limits,
};

/// Remembering a host, or a link of a way, costs as much as this many steps of a search.
const STEPS_TO_REMEMBER: usize = 8;

pub(super) fn open_pools(network: &mut Network) {
    let (is_unmanaged, sides) =
        (|node: NodeId| network.nodes[node].is_unmanaged, Sides::of(network));
    let is_open = |slice: &Slice| {
        let mut prefixes = slice.rules.iter().flat_map(|rule| [rule.clients, rule.servers]);
        // A client has no ECN if only the server knows the cgroup.
        slice.takes(Protocol::Udp)
            || slice.matches_cgroup()
            || prefixes.any(|prefix| sides.allows_unmanaged(prefix))
    };
    let mut open: Vec<bool> = network.slices.iter().map(is_open).collect();
    for flow in &network.flows {
        open[flow.slice] |= is_unmanaged(flow.route.from) || is_unmanaged(flow.route.to);
    }
    network.slices.iter_mut().zip(open).for_each(|(slice, is_open)| slice.is_open = is_open);
}

impl Network {
    /// A copy in which these slices have other `messages`, each with the ends that write them.
    pub(crate) fn with_messages(
        &self,
        changes: impl Iterator<Item = (SliceId, Vec<(Writers, Messages)>)>,
    ) -> std::result::Result<Self, String> {
        let mut network = self.clone();
        for (id, declared) in changes {
            let slice = &mut network.slices[id];
            slice.messages = declared.iter().map(|(_, messages)| *messages).reduce(Messages::and);
            let declare = |(from, messages)| Declaration { messages, from, ways: Vec::new() };
            slice.declarations = declared.into_iter().map(declare).collect();
        }
        network.slices.iter_mut().for_each(|slice| slice.replace_ways(|_| None));
        let nowhere = Spanned::new(0..0, DeValue::Boolean(false));
        find(std::iter::repeat(Value::root("", &nowhere)), &mut network)
            .map_err(|it| it.message)?;
        Ok(network)
    }
}

/// `entries` are the slices' places in the file, for errors.
pub(super) fn find<'a>(
    entries: impl Iterator<Item = Value<'a>>,
    network: &mut Network,
) -> Result<()> {
    if !network.slices.iter().any(Slice::reserves) {
        return Ok(());
    }
    let mut of_flows = vec![Vec::new(); network.slices.len()];
    for flow in &network.flows {
        of_flows[flow.slice]
            .extend(flow.reroute.iter().map(|it| &it.path).chain([&flow.route.path]));
    }
    let (mut search, mut found, mut reservations) = (Search::new(network), Vec::new(), 0);
    let entries = network.slices.iter().enumerate().zip(entries);
    for ((id, slice), entry) in entries.filter(|((_, slice), _)| slice.reserves()) {
        search.add_flows(slice, &of_flows[id], entry)?;
        search.add_pairs(slice, entry)?;
        found.push((id, entry, search.take_ways()));
    }
    for (id, entry, ways) in found {
        network.slices[id].add_ways(ways);
        reservations += network.slices[id].reserved_links().len();
        limits::RESERVATIONS.check(reservations, entry)?;
    }
    Ok(())
}

struct Search<'a> {
    network: &'a Network,
    sides: Sides<'a>,
    finder: PathFinder,
    /// The hosts at the ends of pinned paths.
    pinned: FxHashSet<NodeId>,
    /// By a prefix's address and mask.
    hosts: FxHashMap<(Address, Address), Rc<[NodeId]>>,
    /// Of the slice at hand, as is `seen`.
    ways: Vec<(Arc<Path>, Writers)>,
    seen: FxHashSet<(Writers, ByTiming, Nanos)>,
    /// Over all slices, as are `links` and `steps`.
    pairs: usize,
    links: usize,
    /// Beside those of `finder`.
    steps: usize,
}

impl<'a> Search<'a> {
    fn new(network: &'a Network) -> Self {
        Self {
            network,
            sides: Sides::of(network),
            finder: PathFinder::new(network),
            pinned: network.pinned.keys().flat_map(|&(a, b)| [a, b]).collect(),
            hosts: FxHashMap::default(),
            ways: Vec::new(),
            seen: FxHashSet::default(),
            pairs: 0,
            links: 0,
            steps: 0,
        }
    }

    fn spend(&mut self, steps: usize, at: Value<'_>) -> Result<()> {
        self.steps += steps;
        limits::SEARCH_STEPS.check(self.steps + self.finder.steps, at)
    }

    fn add(&mut self, path: &Arc<Path>, senders: Writers, at: Value<'_>) -> Result<()> {
        limits::LINKS_OF_A_PATH.check(path.links.len(), at)?;
        if self.seen.insert((senders, ByTiming(Arc::clone(path)), path.latency.nanos())) {
            self.ways.push((Arc::clone(path), senders));
            self.links += path.links.len();
            limits::LINKS_OF_WAYS.check(self.links, at)?;
        }
        self.spend(path.links.len() * STEPS_TO_REMEMBER, at)
    }

    fn take_ways(&mut self) -> Vec<(Arc<Path>, Writers)> {
        self.seen = FxHashSet::default();
        std::mem::take(&mut self.ways)
    }

    fn add_flows(&mut self, slice: &Slice, paths: &[&Arc<Path>], at: Value<'_>) -> Result<()> {
        let pairs = if slice.tells_ends_apart() { slice.prefix_pairs().len() } else { 0 };
        // The flows of one `count` share their path.
        let paths = paths.chunk_by(|a, b| Arc::ptr_eq(a, b)).map(|same| same[0]);
        self.spend(2 * pairs * paths.clone().count(), at)?;
        let senders: Vec<Writers> =
            paths.clone().map(|path| &**path).map(self.sides.senders(slice)).collect();
        paths.zip(senders).try_for_each(|(path, senders)| self.add(path, senders, at))
    }

    fn add_pairs(&mut self, slice: &Slice, at: Value<'_>) -> Result<()> {
        for [clients, servers] in slice.prefix_pairs() {
            let (clients, servers) = (self.hosts(clients, at)?, self.hosts(servers, at)?);
            self.pairs += clients.len() * servers.len();
            limits::PAIRS.check(self.pairs, at)?;
            let directions: &[_] = if slice.tells_ends_apart() {
                &[(Writers::Clients, &clients, &servers), (Writers::Servers, &servers, &clients)]
            } else if clients == servers {
                &[(Writers::Both, &clients, &servers)]
            } else {
                &[(Writers::Both, &clients, &servers), (Writers::Both, &servers, &clients)]
            };
            for &(writers, senders, receivers) in directions {
                for &to in receivers.iter() {
                    for &from in senders.iter().filter(|&&from| from != to) {
                        match self.finder.path(self.network, from, to) {
                            Some(path) => self.add(&path, writers, at)?,
                            None => self.spend(1, at)?,
                        }
                    }
                }
            }
        }
        Ok(())
    }

    /// The hosts in `prefix`. Of those whose paths are all alike, two stand for the rest.
    fn hosts(&mut self, prefix: Prefix, at: Value<'_>) -> Result<Rc<[NodeId]>> {
        if let Some(hosts) = self.hosts.get(&(prefix.address, prefix.mask)) {
            return Ok(Rc::clone(hosts));
        }
        let (network, side) = (self.network, self.sides.side(prefix));
        let mut hosts: Vec<NodeId> =
            (0..network.nodes.len()).filter(|&id| self.sides.allows(side, id)).collect();
        let looked_at: usize = network.nodes.iter().map(|node| 1 + node.addresses.len()).sum();
        self.spend(looked_at + hosts.len() * STEPS_TO_REMEMBER, at)?;
        let mut alike: FxHashMap<_, u32> = FxHashMap::default();
        hosts.retain(|&id| {
            let uplink = self.finder.uplink(network, id).map(|link| &network.links[link]);
            let plain = uplink.filter(|link| !link.is_rated() && !self.pinned.contains(&id));
            plain.is_none_or(|link| {
                let count = alike.entry((link.to, link.latency.nanos())).or_default();
                *count += 1;
                *count <= 2
            })
        });
        Ok(Rc::clone(self.hosts.entry((prefix.address, prefix.mask)).or_insert(hosts.into())))
    }
}
