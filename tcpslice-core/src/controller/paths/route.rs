//! The path that best explains what the markers have seen.
//!
//! Only rated links have markers, so the stretches between them are guessed. A marker can also
//! remember a path that the flow has left. So the latest sighting counts first, and each older
//! one only if a path can take it in without crossing more links whose markers deny that.

use crate::network::{LinkId, Network, NodeId, PathFinder};

/// Costs, beside 1 for a link that no marker could have told of.
const UNASKED: u64 = 1 << 20;
const DENIED: u64 = 1 << 40;

/// What is known of one stretch of a flow, on which its addresses stay the same.
#[derive(Default)]
pub(crate) struct Seen {
    /// The latest first.
    pub links: Vec<LinkId>,
    /// Their markers have seen it on no other link.
    pub asked: Vec<NodeId>,
}

impl Seen {
    fn cost(&self, network: &Network, id: LinkId) -> u64 {
        let link = &network.links[id];
        match link.is_rated() && !self.links.contains(&id) {
            false => 1,
            true if self.asked.contains(&link.shaper()) => DENIED,
            true => UNASKED,
        }
    }

    fn total(&self, network: &Network, links: &[LinkId]) -> u64 {
        links.iter().map(|&link| self.cost(network, link)).sum()
    }

    /// `None` if nothing explains it better than `guess`, which has the same `ends`.
    pub fn route(
        &self,
        network: &Network,
        paths: &PathFinder,
        ends: [NodeId; 2],
        guess: &[LinkId],
    ) -> Option<Vec<LinkId>> {
        let denials = |links: &[LinkId]| self.total(network, links) / DENIED;
        let fits = |stops: &[LinkId], most: u64| {
            denials(guess) <= most && stops.iter().all(|it| guess.contains(it))
        };
        if fits(&self.links, 0) {
            return None;
        }
        let (mut stops, mut best) = (Vec::new(), self.through(network, paths, ends, &[])?);
        for &link in &self.links {
            let orders = (0..=stops.len()).map(|at| [&stops[..at], &[link], &stops[at..]].concat());
            let tried =
                orders.filter_map(|it| Some((self.through(network, paths, ends, &it)?, it)));
            let found = tried.min_by_key(|(links, _)| self.total(network, links));
            if let Some(found) = found.filter(|(links, _)| denials(links) <= denials(&best)) {
                (best, stops) = found;
            }
        }
        (!fits(&stops, denials(&best))).then_some(best)
    }

    /// It takes `stops` in this order, and visits no node twice.
    fn through(
        &self,
        network: &Network,
        paths: &PathFinder,
        [from, to]: [NodeId; 2],
        stops: &[LinkId],
    ) -> Option<Vec<LinkId>> {
        let ends =
            stops.iter().flat_map(|&stop| [network.links[stop].from, network.links[stop].to]);
        let marks: Vec<NodeId> = [from].into_iter().chain(ends).chain([to]).collect();
        let (mut links, mut visited) = (Vec::new(), marks.clone());
        for (index, gap) in marks.chunks(2).enumerate() {
            let cost = |link: LinkId| {
                let next = network.links[link].to;
                (next == gap[1] || !visited.contains(&next)).then(|| self.cost(network, link))
            };
            let found = paths.cheapest(network, [gap[0], gap[1]], cost)?;
            visited.extend(found.iter().map(|&link| network.links[link].to));
            links.extend(found.into_iter().chain(stops.get(index).copied()));
        }
        let mut nodes: Vec<NodeId> =
            links.iter().map(|&it| network.links[it].from).chain([to]).collect();
        let passes_a_host =
            nodes[..links.len()].iter().skip(1).any(|&node| network.nodes[node].is_host);
        nodes.sort_unstable();
        (!passes_a_host && nodes.windows(2).all(|pair| pair[0] != pair[1])).then_some(links)
    }
}
