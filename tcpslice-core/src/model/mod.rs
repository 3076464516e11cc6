//! The network as a controller knows it: a network file, with all that a controller works out from it alone.
//!
//! `events` says how two models differ, and which links and nodes that concerns.

pub(crate) mod events;

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::Arc;

use rustc_hash::FxHashMap;
use tcpslice_common::marker::TokenBucket;
use tcpslice_common::marker::crossing::PortId;
use tcpslice_common::marker::lending::NO_SLICE;
use tcpslice_common::slice::rules::Rule;

use crate::allocate::pools::Pools;
use crate::network::{
    ByTiming, LinkId, Network, NodeId, Owners, Path, PriorityLevel, Protocol, Sides, SliceId,
};
use crate::protocol::{Port, Setup, SliceSetup, SourceReport};
use crate::units::{Data, Rate, Time};

/// A router's ceiling forgives this much bunching on the way to it, or the slice's delay.
const BUNCHING: Time = Time::from_millis(100.0);

/// A slice's total lets this much of itself through at once, for flows that start together.
const TOTAL_BURST: Time = Time::from_millis(40.0);

/// The slices under the first level, by their ids.
pub(crate) type LevelTable = BTreeMap<u32, PriorityLevel>;

/// Making one plans its pools, so a daemon does that off its event loop.
pub struct Model {
    pub(crate) network: Network,
    pub(crate) pools: Pools,
    pub(crate) levels: Arc<LevelTable>,
    /// For TCP.
    rules: Vec<(Rule, SliceId)>,
    slices_by_id: FxHashMap<u32, SliceId>,
    owners: Owners,
    links_by_port: FxHashMap<(NodeId, PortId), LinkId>,
    /// Those of the slices' ways that the markers have shown, and the file does not give.
    pub(crate) learned: Vec<LearnedPath>,
    /// The longest latency of a slice's ways with this timing.
    ways: FxHashMap<(SliceId, ByTiming), Time>,
}

impl Model {
    pub fn new(network: Network) -> Arc<Self> {
        Self::having_learned(network, Vec::new())
    }

    /// The model that can take this one's place in a controller.
    pub fn successor(&self, network: Network) -> Arc<Self> {
        let plain = Self::new(network.numbered_after(&self.network));
        let kept: Vec<LearnedPath> =
            self.learned.iter().filter(|way| plain.lacks(way)).cloned().collect();
        let whole = (!kept.is_empty()).then(|| plain.with_paths(&kept));
        whole
            .filter(|whole| whole.pools.refused.len() <= plain.pools.refused.len())
            .unwrap_or(plain)
    }

    pub(crate) fn with_paths(&self, ways: &[LearnedPath]) -> Arc<Self> {
        let (mut network, sides) = (self.network.clone(), Sides::of(&self.network));
        for of_slice in ways.chunk_by(|a, b| a.slice_id == b.slice_id) {
            if let Some(slice) = self.slice_with_id(of_slice[0].slice_id) {
                let senders_on = sides.senders(&self.network.slices[slice]);
                let paths = of_slice.iter().map(|way| Arc::new(way.path(&self.network)));
                let paths = paths.map(|path| (Arc::clone(&path), senders_on(&path)));
                network.slices[slice].add_ways(paths.collect());
            }
        }
        Self::having_learned(network, [&self.learned, ways].concat())
    }

    fn having_learned(network: Network, learned: Vec<LearnedPath>) -> Arc<Self> {
        let mut ways: FxHashMap<_, Time> = FxHashMap::default();
        for (id, slice) in network.slices.iter().enumerate() {
            for way in &slice.ways {
                let longest = ways.entry((id, ByTiming(Arc::clone(way)))).or_default();
                *longest = longest.max(way.latency);
            }
        }
        let slices = || network.slices.iter().zip(0..);
        let lower = network.slices.iter().filter(|slice| slice.level > PriorityLevel::FIRST);
        Arc::new(Self {
            levels: Arc::new(lower.map(|slice| (slice.terms().slice_id, slice.level)).collect()),
            pools: Pools::new(&network),
            rules: network.rules(Protocol::Tcp).collect(),
            slices_by_id: slices().map(|(slice, id)| (slice.terms().slice_id, id)).collect(),
            owners: Owners::of(&network),
            links_by_port: network
                .rated_links()
                .map(|(id, it)| ((it.shaper(), it.port), id))
                .collect(),
            learned,
            ways,
            network,
        })
    }

    /// Fails, with what would fit, if the links cannot carry what the slices reserve.
    pub fn check(&self) -> Result<(), String> {
        self.pools.check(&self.network)
    }

    pub fn network(&self) -> &Network {
        &self.network
    }

    /// Whether the slice reserves room, and has none for this path.
    pub(crate) fn lacks_path(&self, slice: SliceId, path: &Path) -> bool {
        self.network.slices[slice].reserves()
            && !path.rated.is_empty()
            && self
                .ways
                .get(&(slice, ByTiming(Arc::new(path.clone()))))
                .is_none_or(|longest| *longest < path.latency)
    }

    pub(crate) fn lacks(&self, way: &LearnedPath) -> bool {
        let slice = self.slice_with_id(way.slice_id);
        way.links.iter().all(|&link| !self.network.links[link].is_retired)
            && slice.is_some_and(|it| self.lacks_path(it, &way.path(&self.network)))
    }

    pub(crate) fn link_at(&self, node: NodeId, port: PortId) -> Option<LinkId> {
        self.links_by_port.get(&(node, port)).copied()
    }

    pub(crate) fn host_of(&self, address: IpAddr) -> Option<NodeId> {
        self.owner_of(address).filter(|&node| self.network.nodes[node].is_host)
    }

    pub(crate) fn owner_of(&self, address: IpAddr) -> Option<NodeId> {
        self.owners.of_address(address)
    }

    /// By the hash of its name, as the maps know it.
    pub(crate) fn slice_with_id(&self, slice_id: u32) -> Option<SliceId> {
        self.slices_by_id.get(&slice_id).copied()
    }

    /// Whether markers count the use of a pool under this id.
    pub(crate) fn has_pool_with_id(&self, slice_id: u32) -> bool {
        self.slices_by_id.contains_key(&slice_id)
            || (slice_id == NO_SLICE && self.network.control.yields_to_best_effort)
    }

    /// A slice that the file does not have may be at any level, and the first harms others most.
    pub(crate) fn level_of(&self, slice_id: u32) -> PriorityLevel {
        self.levels.get(&slice_id).copied().unwrap_or_default()
    }

    pub(crate) fn slice_matching(&self, source: &SourceReport) -> Option<SliceId> {
        if let Some(slice_id) = source.named_slice_id {
            let is_nameable =
                |&it: &SliceId| self.network.slices[it].is_nameable(&self.network.control);
            return self.slice_with_id(slice_id).filter(is_nameable);
        }
        let request = if source.is_server { source.flow.reversed() } else { source.flow };
        let matching = self.rules.iter().find(|(rule, _)| rule.matches(&request, source.dscp));
        matching.map(|(_, slice)| *slice)
    }

    /// `shaped_to` gives the rate that a link is to have for now.
    pub(crate) fn setup(&self, node: NodeId, shaped_to: impl Fn(LinkId) -> Rate) -> Setup {
        let network = &self.network;
        let own = network.rated_links().filter(|(_, link)| link.shaper() == node);
        let ports = own.map(|(id, _)| Port::of(network, id, shaped_to(id)));
        let gentle_rate = network.gentle_rate(node);
        Setup {
            is_host: network.nodes[node].is_host,
            rules: self.rules.iter().map(|(rule, _)| *rule).collect(),
            udp_rules: network.rules(Protocol::Udp).map(|(rule, _)| rule).collect(),
            cgroup_rules: network.cgroup_rules(),
            ports: ports.collect(),
            max_packet: network.control.max_packet,
            charged: network.control.charged(),
            slices: self.slice_setups(),
            promises: network
                .slices
                .iter()
                .map(|it| (it.terms().slice_id, network.promise(it, gentle_rate)))
                .collect(),
        }
    }

    fn slice_setups(&self) -> Vec<SliceSetup> {
        let max_packet = self.network.control.max_packet;
        let matched = self.network.slices.iter().filter(|slice| !slice.rules.is_empty());
        let setups = matched.map(|slice| {
            let (terms, declared) = (slice.terms(), slice.declared(&self.network.control));
            let credit = Data::from_bytes(declared.credit_bytes(&terms, max_packet.bytes()));
            let depth = credit + slice.max_rate * BUNCHING.max(slice.delay);
            let ceiling = TokenBucket::new(slice.max_rate.bps(), depth.bytes());
            let most = Some(slice.total_max_rate).filter(|most| most.is_finite());
            let total = most
                .map(|most| TokenBucket::new(most.bps(), (credit + most * TOTAL_BURST).bytes()));
            let total = slice.has_totals().then(|| total.unwrap_or_default());
            SliceSetup {
                slice_id: terms.slice_id,
                declared,
                ceiling,
                total,
                is_open: slice.is_open,
                matches_dscp: slice.matches_dscp(),
                is_bulk: slice.is_bulk,
                is_nameable: slice.is_nameable(&self.network.control),
            }
        });
        let best_effort = SliceSetup { slice_id: NO_SLICE, ..SliceSetup::default() };
        setups.chain(self.network.control.yields_to_best_effort.then_some(best_effort)).collect()
    }

    /// Whether a bound that was found under `other` is one under this model too.
    pub(crate) fn has_analysis_of(&self, other: &Self) -> bool {
        let analysis = |model: &Self| {
            let control = &model.network.control;
            (control.mode, control.bound, control.charged())
        };
        let splits_no_less =
            |id: LinkId| self.network.largest_packet(id) <= other.network.largest_packet(id);
        let mut links = self.network.links.iter().zip(&other.network.links).enumerate();
        analysis(self) == analysis(other)
            && links.all(|(id, (ours, theirs))| {
                let is_same_port =
                    self.network.is_priority_port(id) == other.network.is_priority_port(id);
                (ours.latency == theirs.latency && splits_no_less(id) && is_same_port)
                    || ours.is_retired
                    || theirs.is_retired
            })
    }
}

/// A path that a slice is seen to take, in terms that outlast a change of the file.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct LearnedPath {
    pub slice_id: u32,
    pub links: Vec<LinkId>,
    late_tunnel_bytes: u16,
}

impl LearnedPath {
    pub fn new(slice_id: u32, path: &Path) -> Self {
        Self { slice_id, links: path.links.clone(), late_tunnel_bytes: path.late_tunnel_bytes }
    }

    pub fn path(&self, network: &Network) -> Path {
        Path::tunnelled(network, self.links.clone(), self.late_tunnel_bytes)
    }
}
