//! A path, with all that the bounds need to know of what lies between its rated links.

use std::hash::{Hash, Hasher};
use std::sync::Arc;

use rustc_hash::FxHashSet;
use tcpslice_common::units::Nanos;

use super::detours::Walk;
use super::{LinkId, Network, NodeId};
use crate::calculus::{Approach, CostRatio};
use crate::units::{Data, Time};

/// IPv4 and UDP, on a device without a link header. Overhead weighs most on such a frame.
const SHORTEST_PACKET: Data = Data(28.0 * 8.0);

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Path {
    pub links: Vec<LinkId>,
    /// Those of `links` that have a queue.
    pub rated: Vec<LinkId>,
    pub latency: Time,
    /// One for each of `rated`.
    #[doc(hidden)]
    pub approaches: Vec<Option<Approach>>,
    /// The latency before the first of `rated`.
    #[doc(hidden)]
    pub lead: Nanos,
    /// What a tunnel that begins after the first of `rated` adds to each frame.
    #[doc(hidden)]
    pub late_tunnel_bytes: u16,
}

/// Paths with the same timing bring their packets to the same queues, at the same times.
pub(crate) type Timing<'a> = (Nanos, &'a [LinkId], &'a [Option<Approach>]);

/// A path as a key, which is equal to any other of the same timing.
pub(crate) struct ByTiming(pub Arc<Path>);

impl PartialEq for ByTiming {
    fn eq(&self, other: &Self) -> bool {
        self.0.timing() == other.0.timing()
    }
}

impl Eq for ByTiming {}

impl Hash for ByTiming {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.0.timing().hash(state);
    }
}

/// Each rated link, with the approach to it.
pub(crate) fn hops<'a>(
    links: &'a [LinkId],
    approaches: &'a [Option<Approach>],
) -> std::iter::Zip<Copies<'a, LinkId>, Copies<'a, Option<Approach>>> {
    links.iter().copied().zip(approaches.iter().copied())
}

pub(super) fn rated_links_of(paths: &[Arc<Path>]) -> FxHashSet<LinkId> {
    let mut links = FxHashSet::default();
    // `extend` would make room for every hop, though most are on the same few links.
    paths.iter().flat_map(|path| &path.rated).for_each(|&link| _ = links.insert(link));
    links
}

type Copies<'a, T> = std::iter::Copied<std::slice::Iter<'a, T>>;

impl Path {
    pub fn along(network: &Network, links: Vec<LinkId>) -> Self {
        Self::tunnelled(network, links, 0)
    }

    /// For a flow whose frames grow by so much somewhere between its rated links.
    pub(crate) fn tunnelled(
        network: &Network,
        mut links: Vec<LinkId>,
        late_tunnel_bytes: u16,
    ) -> Self {
        links.shrink_to_fit();
        let latency = |links: &[LinkId]| links.iter().map(|&it| network.links[it].latency).sum();
        let rated = links.iter().filter(|&&link| network.links[link].is_rated()).count();
        let mut path = Self {
            rated: Vec::with_capacity(rated),
            approaches: Vec::with_capacity(rated),
            latency: latency(&links),
            late_tunnel_bytes,
            ..Self::default()
        };
        let mut walk = Walk::along(network, &links);
        let (mut before, tunnel) = (None, Data::from_bytes(late_tunnel_bytes));
        for (at, &link) in links.iter().enumerate().filter(|it| network.links[*it.1].is_rated()) {
            let approach = before.replace(at).map(|before: usize| Approach {
                from: links[before],
                latency: latency(&links[before..at]).nanos(),
                cost_ratio: (!walk.can_change_unseen(before, at))
                    .then(|| cost_ratio(network, [links[before], link], tunnel)),
            });
            if approach.is_none() {
                path.lead = latency(&links[..at]).nanos();
            }
            path.rated.push(link);
            path.approaches.push(approach);
        }
        Self { links, ..path }
    }

    /// Under a network that may differ from the one for which it was made.
    pub(crate) fn in_network(&self, network: &Network) -> Self {
        Self::tunnelled(network, self.links.clone(), self.late_tunnel_bytes)
    }

    pub(crate) fn one_hop(link: LinkId, approach: Option<Approach>) -> Self {
        Self { links: vec![link], rated: vec![link], approaches: vec![approach], ..Self::default() }
    }

    /// Without those of its rated links that `is_gone`.
    pub(crate) fn without(&self, is_gone: impl Fn(LinkId) -> bool) -> Self {
        let (rated, approaches) = self.hops().filter(|&(link, _)| !is_gone(link)).unzip();
        Self { rated, approaches, ..self.clone() }
    }

    pub(crate) fn hops(&self) -> std::iter::Zip<Copies<'_, LinkId>, Copies<'_, Option<Approach>>> {
        hops(&self.rated, &self.approaches)
    }

    /// The first rated link that routing can leave out, or change the latency after, with no marker
    /// to see that.
    pub(crate) fn avoidable_link(&self) -> Option<LinkId> {
        self.approaches.iter().flatten().find(|it| it.cost_ratio.is_none()).map(|it| it.from)
    }

    pub(crate) fn ends(&self, network: &Network) -> Option<[NodeId; 2]> {
        Some([network.links[*self.links.first()?].from, network.links[*self.links.last()?].to])
    }

    pub(crate) fn timing(&self) -> Timing<'_> {
        (self.lead, &self.rated, &self.approaches)
    }
}

/// A link counts a frame with its overhead, as a part of a full frame with its overhead.
fn cost_ratio(network: &Network, [before, here]: [LinkId; 2], tunnel: Data) -> CostRatio {
    let full = network.control.max_packet;
    let counted = |link: LinkId, frame: Data| {
        (frame + network.links[link].overhead) / (full + network.links[link].overhead)
    };
    let ratio = |frame: Data| counted(here, frame + tunnel) / counted(before, frame);
    CostRatio::at_least(ratio(SHORTEST_PACKET).max(ratio((full - tunnel).max(SHORTEST_PACKET))))
}
