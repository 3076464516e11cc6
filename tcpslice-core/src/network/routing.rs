//! Shortest paths by hop count.
//!
//! The next hop depends only on the destination, as in a routing table. Ties go to the link that
//! stands first in the file, seen from the destination.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::sync::Arc;

use rustc_hash::FxHashMap;

use super::{LinkId, Network, NodeId, Path, opposite};

/// A breadth-first search from one destination at a time, which goes only as far as it must.
pub struct PathFinder {
    outgoing: Vec<Vec<LinkId>>,
    /// Without the links to hosts that have no other link, which would only slow a search.
    /// Each has the node that it leads to.
    transit: Vec<Vec<(LinkId, NodeId)>>,
    root: Option<NodeId>,
    /// By node.
    towards_root: Vec<Option<LinkId>>,
    /// In the order of their distance from the root. The first `expanded` have been searched from.
    reached: Vec<NodeId>,
    expanded: usize,
    known: FxHashMap<(NodeId, NodeId), Option<Arc<Path>>>,
    known_links: usize,
    /// Its work so far, in links that a search has looked at.
    pub(super) steps: usize,
}

impl PathFinder {
    /// Bounds the memory of a controller that sees every pair of hosts in time.
    const MOST_KNOWN_LINKS: usize = 1 << 20;
    /// A path's own fields take as much memory as this many of its links.
    const LINKS_FOR_A_PATH: usize = 4;
    /// Building a path costs this much more for each link than searching does.
    const STEPS_FOR_A_LINK: usize = 16;

    pub fn new(network: &Network) -> Self {
        let mut outgoing = vec![Vec::new(); network.nodes.len()];
        for (id, link) in network.links.iter().enumerate().filter(|(_, link)| !link.is_retired) {
            outgoing[link.from].push(id);
        }
        let mut finder = Self {
            outgoing,
            transit: Vec::new(),
            root: None,
            towards_root: vec![None; network.nodes.len()],
            reached: Vec::new(),
            expanded: 0,
            known: FxHashMap::default(),
            known_links: 0,
            steps: 0,
        };
        let leading_on = |&link: &LinkId| {
            let next = network.links[link].to;
            finder.uplink(network, next).is_none().then_some((link, next))
        };
        let transit = finder.outgoing.iter().map(|it| it.iter().filter_map(leading_on).collect());
        finder.transit = transit.collect();
        finder
    }

    /// The only link of a host that hangs off one router.
    pub fn uplink(&self, network: &Network, node: NodeId) -> Option<LinkId> {
        let is_host = |node: NodeId| network.nodes[node].is_host;
        match self.outgoing[node][..] {
            [link] if is_host(node) && !is_host(network.links[link].to) => Some(link),
            _ => None,
        }
    }

    /// Destinations with the same root share a search, so ask for them together.
    pub fn root_of(&self, network: &Network, node: NodeId) -> NodeId {
        self.uplink(network, node).map_or(node, |link| network.links[link].to)
    }

    pub fn path(&mut self, network: &Network, from: NodeId, to: NodeId) -> Option<Arc<Path>> {
        if let Some(path) = network.pinned.get(&(from, to)) {
            return Some(Arc::clone(path));
        }
        if let Some(path) = self.known.get(&(from, to)) {
            return path.clone();
        }
        let (mut links, mut node) = (Vec::new(), Some(from));
        while let Some(here) = node.filter(|&here| here != to) {
            let link = self.next_hop(network, here, to);
            links.extend(link);
            node = link.map(|link| network.links[link].to);
        }
        self.steps += links.len() * Self::STEPS_FOR_A_LINK;
        if self.known_links >= Self::MOST_KNOWN_LINKS {
            self.known.clear();
            self.known_links = 0;
        }
        self.known_links += links.len() + Self::LINKS_FOR_A_PATH;
        let path = node.map(|_| Arc::new(Path::along(network, links)));
        self.known.insert((from, to), path.clone());
        path
    }

    /// Dijkstra's, over the links that have a `cost`.
    pub(crate) fn cheapest(
        &self,
        network: &Network,
        [from, to]: [NodeId; 2],
        cost: impl Fn(LinkId) -> Option<u64>,
    ) -> Option<Vec<LinkId>> {
        let last = self.uplink(network, to).map(opposite);
        let mut came_by: FxHashMap<NodeId, Option<LinkId>> = FxHashMap::default();
        let mut frontier = BinaryHeap::from([Reverse((0, None, from))]);
        while !came_by.contains_key(&to) {
            let Reverse((spent, by, node)) = frontier.pop()?;
            if *came_by.entry(node).or_insert(by) != by
                || (node != from && network.nodes[node].is_host)
            {
                continue;
            }
            let last = last.filter(|&link| network.links[link].from == node);
            for (link, next) in self.transit[node].iter().copied().chain(last.map(|it| (it, to))) {
                let cost = cost(link).filter(|_| !came_by.contains_key(&next));
                frontier.extend(cost.map(|cost| Reverse((spent + cost, Some(link), next))));
            }
        }
        let back = std::iter::successors(came_by[&to], |&link| came_by[&network.links[link].from]);
        let mut links: Vec<LinkId> = back.collect();
        links.reverse();
        Some(links)
    }

    /// Takes no notice of pinned paths.
    pub fn next_hop(&mut self, network: &Network, from: NodeId, to: NodeId) -> Option<LinkId> {
        let root = self.root_of(network, to);
        if from == root {
            return self.uplink(network, to).map(opposite);
        }
        if let Some(link) = self.uplink(network, from) {
            return Some(link);
        }
        if self.root != Some(root) {
            self.root = Some(root);
            self.reached.drain(..).for_each(|node| self.towards_root[node] = None);
            self.reached.push(root);
            self.expanded = 0;
        }
        while self.towards_root[from].is_none() {
            let here = *self.reached.get(self.expanded)?;
            self.expanded += 1;
            if here != root && network.nodes[here].is_host {
                continue;
            }
            self.steps += 1 + self.transit[here].len();
            for &(link, next) in &self.transit[here] {
                if next != root && self.towards_root[next].is_none() {
                    self.towards_root[next] = Some(opposite(link));
                    self.reached.push(next);
                }
            }
        }
        self.towards_root[from]
    }
}
