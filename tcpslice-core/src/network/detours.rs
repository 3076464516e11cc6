//! Where routing can take a flow another way, so that no bound may count on the way that it takes.
//!
//! A flow that turns onto another rated link loses its grant at that link's marker. But links without
//! a rate have no marker, and a flow that moves among them keeps its grant on the links that follow.

use petgraph::algo::bridges;
use petgraph::graph::UnGraph;
use petgraph::unionfind::UnionFind;
use rustc_hash::{FxHashMap, FxHashSet};

use super::{LinkId, Network, NodeId, Path, opposite};
use crate::calculus::Approach;
use crate::units::Time;

/// A *zone* is a set of routers that links without a rate join. Only links on a cycle count.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Detours {
    /// By link.
    is_on_cycle: Vec<bool>,
    /// A router's zone, and those that a host can send into, in order.
    zones: FxHashMap<NodeId, Vec<NodeId>>,
    /// The zones that have parallel ways, which may differ in latency.
    uneven: FxHashSet<NodeId>,
}

impl Detours {
    pub(super) fn of(network: &Network) -> Self {
        let (links, is_host) = (&network.links, |node: NodeId| network.nodes[node].is_host);
        let cables = || (0..links.len()).step_by(2).filter(|&it| !links[it].is_retired);
        let edges = cables().map(|it| (links[it].from as u32, links[it].to as u32, it));
        let graph = UnGraph::<(), LinkId>::from_edges(edges);
        let mut is_on_cycle: Vec<bool> = links.iter().map(|link| !link.is_retired).collect();
        bridges(&graph).for_each(|it| is_on_cycle[*it.weight()..][..2].fill(false));

        let is_unrated = |&it: &LinkId| !(links[it].is_rated() && links[opposite(it)].is_rated());
        let unrated: Vec<LinkId> =
            cables().filter(|it| is_on_cycle[*it] && is_unrated(it)).collect();
        let between_routers =
            unrated.iter().map(|&it| &links[it]).filter(|it| !is_host(it.from) && !is_host(it.to));
        let mut sets = UnionFind::new(network.nodes.len());
        let closing: Vec<_> =
            between_routers.clone().filter(|it| !sets.union(it.from, it.to)).collect();
        let parallel: FxHashSet<NodeId> = closing.iter().map(|it| sets.find(it.from)).collect();
        let slow =
            between_routers.filter(|it| it.latency > Time::ZERO).map(|it| sets.find(it.from));
        let uneven = slow.filter(|zone| parallel.contains(zone)).collect();

        let mut zones: FxHashMap<NodeId, Vec<NodeId>> = FxHashMap::default();
        for link in unrated.iter().flat_map(|&it| [it, opposite(it)]).map(|it| &links[it]) {
            let zone = sets.find(if is_host(link.from) { link.to } else { link.from });
            zones.entry(link.from).or_default().push(zone);
        }
        for zones in zones.values_mut() {
            zones.sort_unstable();
            zones.dedup();
        }
        Self { is_on_cycle, zones, uneven }
    }

    fn zones_of(&self, node: NodeId) -> &[NodeId] {
        self.zones.get(&node).map_or(&[], Vec::as_slice)
    }
}

impl Network {
    /// Every path between its two sides takes it.
    pub(crate) fn is_only_way(&self, link: LinkId) -> bool {
        self.detours.is_on_cycle.get(link) == Some(&false)
    }
}

/// Follows one path from its start, so that a long one is not searched again at each link.
pub(super) struct Walk<'a> {
    network: &'a Network,
    links: &'a [LinkId],
    /// The zones of the routers before `links[..passed]`. The first host's can be too many to copy.
    entered: FxHashSet<NodeId>,
    passed: usize,
}

impl<'a> Walk<'a> {
    pub fn along(network: &'a Network, links: &'a [LinkId]) -> Self {
        Self { network, links, entered: FxHashSet::default(), passed: 1 }
    }

    /// Whether a flow can reach `links[next]` unseen by any marker, but without `links[rated]` or
    /// with another latency after it. Ask in the order of the path.
    pub fn can_change_unseen(&mut self, rated: usize, next: usize) -> bool {
        let (Network { detours, links: all, .. }, links) = (self.network, self.links);
        let zones_before = |link: &LinkId| detours.zones_of(all[*link].from);
        let has_parallel = |link: &LinkId| {
            detours.is_on_cycle[*link]
                && zones_before(link).iter().any(|zone| detours.uneven.contains(zone))
        };
        self.entered.extend(links[self.passed..rated + 1].iter().flat_map(zones_before));
        self.passed = rated + 1;
        let mut after = links[rated..next].iter().flat_map(|&it| detours.zones_of(all[it].to));
        let was_entered = |zone: &NodeId| {
            self.entered.contains(zone) || zones_before(&links[0]).binary_search(zone).is_ok()
        };
        links[rated + 1..next].iter().any(has_parallel) || after.any(was_entered)
    }
}

impl Network {
    /// The approach by which all that takes `path` must come to each of its rated links, whatever the
    /// routes. A pool needs that, as it does not ask which way a packet has come.
    pub(crate) fn only_approaches<'a>(
        &'a self,
        path: &'a Path,
    ) -> impl Iterator<Item = (LinkId, Option<Approach>)> + 'a {
        let stretches = path.links.chunk_by(|_, next| !self.links[*next].is_rated());
        let stretches = stretches.filter(|links| self.links[links[0]].is_rated());
        let has_no_detour =
            stretches.map(|it| !it.iter().any(|&link| self.detours.is_on_cycle[link]));
        let hops = path.hops().zip([false].into_iter().chain(has_no_detour));
        hops.map(|((link, approach), is_only)| (link, approach.filter(|_| is_only)))
    }
}
