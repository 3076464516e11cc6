//! The network file and the model that it describes.

mod addresses;
mod burst;
mod control;
mod detours;
mod dscp_switches;
mod gentle_start;
#[doc(hidden)]
pub mod index;
mod keys;
mod lab;
mod levels;
mod limits;
mod matching;
mod messages;
#[doc(hidden)]
pub mod one_machine;
mod parse;
mod path;
mod probed;
pub mod quantity;
mod routing;
mod shadowing;
#[doc(hidden)]
pub mod shaper;
mod sides;
mod slices;
mod slices_file;
#[doc(hidden)]
pub mod star;
mod succession;
mod table;
#[doc(hidden)]
pub mod text;
mod topology;
#[doc(hidden)]
pub mod trace;
mod traffic;
mod ways;

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::Arc;

use ipnet::IpNet;
use rustc_hash::FxHashMap;
use tcpslice_common::host::promise::Promise;
use tcpslice_common::marker::crossing::PortId;
pub use tcpslice_common::slice::level::PriorityLevel;
use tcpslice_common::slice::rules::Rule;

pub(crate) use self::addresses::Owners;
pub(crate) use self::burst::{SHORTEST_FRAME, burst_to_carry};
pub use self::control::{Bound, Control, ControlMode, Keyword, Marking, Overrides, StepFactors};
use self::detours::Detours;
pub(crate) use self::messages::{Declaration, Writers, on_the_wire};
pub use self::messages::{Messages, Writes};
pub use self::path::Path;
pub(crate) use self::path::{ByTiming, Timing, hops};
#[doc(hidden)]
pub use self::routing::PathFinder;
pub(crate) use self::sides::Sides;
pub use self::slices::{Protocol, Slice};
pub use self::table::FileError;
pub use self::traffic::{Background, BackgroundKind, ListedFlow, OnOff, Reroute, Route};
use crate::units::{Data, Rate, Time};

/// The file's JSON Schema, for editors. The reader also takes looser spellings, and checks more.
pub const SCHEMA: &str = include_str!("../../network.schema.json");

/// An index into [`Network::nodes`].
pub type NodeId = usize;
/// An index into [`Network::links`].
pub type LinkId = usize;
/// An index into [`Network::slices`].
pub type SliceId = usize;

#[derive(Clone, Debug, PartialEq)]
pub struct Node {
    pub name: String,
    /// Hosts send and receive; only routers and switches forward.
    pub is_host: bool,
    pub addresses: Vec<IpNet>,
    /// It runs no agent.
    pub is_unmanaged: bool,
    /// It is among the `dscp_switches`.
    pub serves_dscp: bool,
    /// It forwards at layer 2.
    pub is_switch: bool,
    /// A controller's file had it once. It keeps its id until a newcomer takes that, so that the
    /// others keep theirs.
    #[doc(hidden)]
    pub is_retired: bool,
}

impl Node {
    fn kind(&self) -> &'static str {
        match (self.is_host, self.is_switch) {
            (true, _) => "host",
            (_, true) => "switch",
            _ => "router",
        }
    }
}

/// One direction of a cable.
#[derive(Clone, Debug, PartialEq)]
pub struct Link {
    pub from: NodeId,
    pub to: NodeId,
    /// At `from`.
    pub interface: Option<String>,
    /// In full frames, without their `overhead`. Infinite for a link that is never a bottleneck.
    pub rate: Rate,
    /// For a line whose rate varies: the most that it is shaped to. `rate` is then its floor.
    pub top_rate: Option<Rate>,
    /// In the simulator and the lab, what the line really carries over time.
    #[doc(hidden)]
    pub trace: Option<trace::Source>,
    /// `from` runs no agent, so `to` shapes what arrives. `rate` is then a little under the line's.
    pub is_shaped_on_arrival: bool,
    /// What the line adds to each frame.
    pub overhead: Data,
    pub latency: Time,
    /// The size of the best-effort queue.
    pub buffer: Data,
    /// The file gives no `buffer`, so the queue shrinks with the rate that best effort gets.
    pub fits_buffer: bool,
    /// Something beyond it that answers ping.
    pub probe: Option<IpAddr>,
    /// In the lab, what leaves here takes the address of `from`.
    pub masquerades: bool,
    /// Among those of its shaper.
    #[doc(hidden)]
    pub port: PortId,
    /// As for a node. It has no rate, and no path takes it.
    pub is_retired: bool,
}

impl Link {
    pub fn is_rated(&self) -> bool {
        self.rate.is_finite()
    }

    pub fn varies(&self) -> bool {
        self.top_rate.is_some()
    }

    /// The node that has its marker and its queues.
    pub fn shaper(&self) -> NodeId {
        if self.is_shaped_on_arrival { self.to } else { self.from }
    }
}

/// The two directions of a cable are neighbours in [`Network::links`].
pub const fn opposite(link: LinkId) -> LinkId {
    link ^ 1
}

#[derive(Clone, Debug, PartialEq)]
pub struct Network {
    pub nodes: Vec<Node>,
    pub links: Vec<Link>,
    /// The paths that the file pins, by their two ends.
    pub pinned: FxHashMap<(NodeId, NodeId), Arc<Path>>,
    pub control: Control,
    pub slices: Vec<Slice>,
    pub flows: Vec<ListedFlow>,
    pub background: Vec<Background>,
    #[doc(hidden)]
    pub detours: Detours,
    /// The time on the wire up to which a super-packet matters to no promise.
    #[doc(hidden)]
    pub longest_unsplit: Time,
}

impl Network {
    /// `port` is from [`Self::gentle_rate`].
    pub(crate) fn promise(&self, slice: &Slice, port: Option<Rate>) -> Promise {
        Promise {
            delay_ns: slice.delay.nanos().0,
            overhead: self.control.charged(),
            has_total: slice.total_max_rate.is_finite().into(),
            serves_not_ect: 1,
            start: port.map(|rate| self.gentle_start(slice, rate)).unwrap_or_default(),
        }
    }

    /// The slice's `risk`, if it has one and the bound makes use of it.
    pub fn risk_of(&self, slice: SliceId) -> Option<f64> {
        let risk = self.slices.get(slice)?.risk;
        (risk > 0.0 && self.control.bound == Bound::Fifo).then_some(risk)
    }

    /// Whether the congestion control runs at its sender. If not, the routers alone serve it.
    #[doc(hidden)]
    pub fn is_paced(&self, flow: &ListedFlow) -> bool {
        flow.protocol == Protocol::Tcp && !self.nodes[flow.route.from].is_unmanaged
    }

    /// The rules for `protocol`, each with its slice. The first that matches wins.
    #[doc(hidden)]
    pub fn rules(&self, protocol: Protocol) -> impl Iterator<Item = (Rule, SliceId)> {
        let slices = self.slices.iter().zip(0..);
        slices.flat_map(move |(slice, id)| slice.rules_for(protocol).map(move |rule| (*rule, id)))
    }

    /// Those for TCP that have a cgroup, by its path.
    pub(crate) fn cgroup_rules(&self) -> BTreeMap<String, Vec<Rule>> {
        let mut by_path: BTreeMap<String, Vec<Rule>> = BTreeMap::new();
        for (rule, cgroup) in self.slices.iter().flat_map(|it| it.all_rules_for(Protocol::Tcp)) {
            cgroup.inspect(|path| by_path.entry(path.to_string()).or_default().push(*rule));
        }
        by_path
    }

    pub fn node_named(&self, name: &str) -> Option<NodeId> {
        let name = text::normalize_name(name);
        self.nodes.iter().position(|node| node.name == name && !node.is_retired)
    }

    pub fn link_name(&self, link: LinkId) -> String {
        let Link { from, to, .. } = self.links[link];
        format!("{}->{}", self.nodes[from].name, self.nodes[to].name)
    }

    /// Whether it is unmanaged, and has all addresses that no other node has.
    pub(crate) fn is_internet(&self, node: NodeId) -> bool {
        let node = &self.nodes[node];
        node.is_unmanaged && node.addresses.iter().any(|prefix| prefix.prefix_len() == 0)
    }

    /// The first link of the path that is shaped on arrival, after a queue that no bound covers.
    pub(crate) fn uncovered_arrival(&self, path: &Path) -> Option<LinkId> {
        let mut arrivals =
            path.rated.iter().copied().filter(|&it| self.links[it].is_shaped_on_arrival);
        arrivals.find(|&link| self.labelled_on(path, link).is_none())
    }

    /// Whether a queue that is not ours lies on it, or beyond it in the internet.
    pub(crate) fn has_foreign_queue(&self, path: &Path) -> bool {
        self.uncovered_arrival(path).is_some()
            || self.varies_along(path)
            || (!path.rated.is_empty()
                && path.ends(self).is_some_and(|[_, to]| self.is_internet(to)))
    }

    pub(crate) fn varies_along(&self, path: &Path) -> bool {
        path.rated.iter().any(|&link| self.links[link].varies())
    }

    /// At its shaper.
    pub(crate) fn shaped_interface(&self, link: LinkId) -> Option<&String> {
        let is_arrival = self.links[link].is_shaped_on_arrival;
        self.links[if is_arrival { opposite(link) } else { link }].interface.as_ref()
    }

    pub fn rated_links(&self) -> impl Iterator<Item = (LinkId, &Link)> {
        self.links.iter().enumerate().filter(|(_, link)| link.is_rated())
    }

    /// The other direction of a rated link's cable, if that is slower.
    pub(crate) fn slower_way_back(&self, link: LinkId) -> Option<LinkId> {
        let [there, back] = [link, opposite(link)].map(|it| self.links[it].rate);
        (there.is_finite() && back < there).then_some(opposite(link))
    }

    /// The size of each of a link's guaranteed queues: it holds all that may wait there within a promise.
    #[doc(hidden)]
    pub fn guaranteed_buffer(&self, link: LinkId) -> Data {
        self.guaranteed_buffer_at(link, self.links[link].rate)
    }

    pub(crate) fn guaranteed_buffer_at(&self, link: LinkId, rate: Rate) -> Data {
        let longest = self.slices.iter().map(|slice| slice.delay).fold(Time::ZERO, Time::max);
        (rate * longest).max(self.links[link].buffer).min(topology::LARGEST_BUFFER)
    }

    pub(crate) fn link_names(&self, links: &[LinkId]) -> Vec<String> {
        links.iter().map(|&link| self.link_name(link)).collect()
    }

    /// Whether every connection keeps its hosts and its hops under `other`.
    #[doc(hidden)]
    pub fn has_topology_of(&self, other: &Self) -> bool {
        let same_link = |(a, b): (&Link, &Link)| {
            (a.from, a.to, &a.interface, a.is_rated()) == (b.from, b.to, &b.interface, b.is_rated())
        };
        let same_path = |(ends, path): (&(NodeId, NodeId), &Arc<Path>)| {
            other.pinned.get(ends).is_some_and(|theirs| theirs.links == path.links)
        };
        self.nodes == other.nodes
            && self.links.len() == other.links.len()
            && self.links.iter().zip(&other.links).all(same_link)
            && self.pinned.len() == other.pinned.len()
            && self.pinned.iter().all(same_path)
    }

    /// What a controller needs beyond what planning does.
    pub fn check_deployable(&self) -> Result<(), String> {
        if let Some(host) = self.nodes.iter().find(|node| node.is_host && node.addresses.is_empty())
        {
            return Err(format!(
                "host `{0}` has no address; a real network needs one for each host: under \
                 [addresses], add {0:?} = \"192.0.2.1\"",
                host.name
            ));
        }
        for protocol in [Protocol::Tcp, Protocol::Udp] {
            index::build(&self.rules(protocol).map(|(rule, _)| rule).collect::<Vec<_>>())?;
        }
        match self.rated_links().find(|(id, _)| self.shaped_interface(*id).is_none()) {
            Some((id, link)) => Err(format!(
                "the rated link {} names no interface; write that end as \"{}:eth0\"",
                self.link_name(id),
                self.nodes[link.shaper()].name
            )),
            None => Ok(()),
        }
    }
}

/// Its released name.
#[doc(hidden)]
pub use ControlMode as Mode;

/// Its released name.
#[doc(hidden)]
pub use ListedFlow as Flow;
