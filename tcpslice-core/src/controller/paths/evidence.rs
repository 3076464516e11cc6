//! What the agents have said of one flow, and the [`Trace`] that follows from it.

use std::sync::Arc;

use tcpslice_common::packet::flow::FlowKey;

use super::route::Seen;
use super::trace::Trace;
use crate::controller::tunables::{MOST_HINTS, MOST_TRANSLATIONS};
use crate::model::Model;
use crate::network::{LinkId, Network, NodeId, Path, PathFinder};
use crate::protocol::Sighting;

/// What a marker has said unasked, of a flow with these addresses on the wire.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum PathHint {
    Crosses(LinkId, FlowKey),
    HasLeft(LinkId, FlowKey),
}

#[derive(Clone, Copy)]
pub(crate) struct Answer {
    pub node: NodeId,
    pub arrives: FlowKey,
    pub sighting: Option<Sighting>,
}

pub(crate) struct Evidence {
    /// Its host, and its addresses there.
    pub origin: (NodeId, FlowKey),
    /// It stands for the nodes that cannot be asked.
    pub prior: Option<Trace>,
    pub answers: Vec<Answer>,
    /// The latest last.
    hints: Vec<PathHint>,
}

impl Evidence {
    pub fn new(origin: (NodeId, FlowKey), prior: Option<Trace>) -> Self {
        Self { origin, prior, answers: Vec::new(), hints: Vec::new() }
    }

    pub fn add(&mut self, network: &Network, hint: PathHint) {
        let (PathHint::Crosses(link, _) | PathHint::HasLeft(link, _)) = hint;
        self.answers.retain(|answer| answer.node != network.links[link].shaper());
        self.hints.retain(|other| *other != hint);
        self.hints.drain(..self.hints.len().saturating_sub(MOST_HINTS));
        self.hints.push(hint);
    }

    /// Drops what refers to a link that has `changed`, as its id may come to stand for another.
    pub fn forget(&mut self, changed: &[bool]) {
        self.hints
            .retain(|(PathHint::Crosses(link, _) | PathHint::HasLeft(link, _))| !changed[*link]);
        for path in self.prior.iter_mut().flat_map(|it| [&mut it.path, &mut it.way_back]) {
            if path.links.iter().any(|&link| changed[link]) {
                *path = Arc::default();
            }
        }
    }

    pub fn answer(&self, node: NodeId, arrives: FlowKey) -> Option<&Answer> {
        self.answers.iter().find(|it| (it.node, it.arrives) == (node, arrives))
    }

    /// Whether some hint is about a flow with these addresses.
    pub fn hints_at(&self, key: FlowKey) -> bool {
        self.hints.iter().any(|(PathHint::Crosses(_, it) | PathHint::HasLeft(_, it))| *it == key)
    }

    pub fn trace(&self, model: &Model, paths: &mut PathFinder) -> Trace {
        let mut trace = Trace::default();
        trace.path = self.path(model, paths, &mut trace.translations).unwrap_or_default();
        trace.way_back = self.way_back(model, paths, &trace).unwrap_or_default();
        let network = &model.network;
        let passages = trace.passages(network, self.origin.1);
        let tunnels = passages.filter_map(|it| {
            let (node, arrives) = it.at_marker(network);
            let sighting = self.answer(node, arrives)?.sighting?;
            Some((network.links[it.link].is_rated(), sighting.tunnel_bytes))
        });
        let tunnels: Vec<(bool, u16)> = tunnels.collect();
        let prior = self.prior.as_ref();
        let known = prior.map_or(0, |prior| prior.tunnel_bytes);
        trace.tunnel_bytes = tunnels.iter().map(|it| it.1).fold(known, u16::max);
        let least = tunnels.iter().filter(|it| it.0).map(|it| it.1).min();
        let late = least.map_or(0, |least| trace.tunnel_bytes - least);
        let late = late.max(prior.map_or(0, |prior| prior.path.late_tunnel_bytes));
        if late != trace.path.late_tunnel_bytes {
            trace.path = Arc::new(Path::tunnelled(network, trace.path.links.clone(), late));
        }
        trace
    }

    /// Goes from NAT to NAT, as each can change where it is bound.
    fn path(
        &self,
        model: &Model,
        paths: &mut PathFinder,
        translations: &mut Vec<(NodeId, FlowKey)>,
    ) -> Option<Arc<Path>> {
        let (network, (mut from, mut key), mut legs) = (&model.network, self.origin, Vec::new());
        let mut guides: Vec<Arc<Path>> = self.prior.iter().map(|it| Arc::clone(&it.path)).collect();
        while translations.len() <= MOST_TRANSLATIONS {
            let to = model.owner_of(key.to().ip())?;
            let first_nat = |path: &Path| {
                let nodes =
                    [from].into_iter().chain(path.links.iter().map(|&it| network.links[it].to));
                // The NAT that it has just left is done with it, and its receiver's is its own affair.
                let nodes = nodes.skip(usize::from(!translations.is_empty()));
                let mut nodes = nodes.filter(|&node| node != to || !network.nodes[to].is_host);
                nodes.find_map(|node| Some((node, self.translation(node, key)?)))
            };
            let mut whole = guess(network, paths, [from, to], &guides)?;
            // Markers behind a NAT deny a flow with these addresses, wherever it goes.
            if first_nat(&whole).is_none() {
                whole = self.route(model, paths, ([from, to], key), whole);
            }
            let Some((nat, leaves)) = first_nat(&whole) else {
                legs.push(whole);
                return joined(network, legs);
            };
            guides.push(whole);
            let leg = guess(network, paths, [from, nat], &guides[guides.len() - 1..])?;
            legs.push(self.route(model, paths, ([from, nat], key), leg));
            translations.push((nat, leaves));
            (from, key) = (nat, leaves);
        }
        None
    }

    fn way_back(&self, model: &Model, paths: &mut PathFinder, trace: &Trace) -> Option<Arc<Path>> {
        let (network, (host, key)) = (&model.network, self.origin);
        let mut from = network.links[*trace.path.links.last()?].to;
        let prior = self.prior.iter().map(|it| Arc::clone(&it.way_back));
        let guides: Vec<Arc<Path>> = prior.chain(paths.path(network, from, host)).collect();
        let mut legs = Vec::new();
        for &(to, key) in trace.translations.iter().rev().chain([&(host, key)]) {
            let leg = guess(network, paths, [from, to], &guides)?;
            legs.push(self.route(model, paths, ([from, to], key.reversed()), leg));
            from = to;
        }
        joined(network, legs)
    }

    fn translation(&self, node: NodeId, arrives: FlowKey) -> Option<FlowKey> {
        let leaves = match self.answer(node, arrives) {
            Some(answer) => answer.sighting?.leaves,
            None => {
                let known = &self.prior.as_ref()?.translations;
                let before = [self.origin.1].into_iter().chain(known.iter().map(|it| it.1));
                known.iter().zip(before).find(|((at, _), key)| (*at, *key) == (node, arrives))?.0.1
            }
        };
        (leaves != arrives).then_some(leaves)
    }

    fn route(
        &self,
        model: &Model,
        paths: &PathFinder,
        (ends, key): ([NodeId; 2], FlowKey),
        guess: Arc<Path>,
    ) -> Arc<Path> {
        let (network, seen) = (&model.network, self.seen(model, key));
        // Markers forget a flow that rests.
        let is_forgotten = self.prior.is_some() && seen.links.is_empty() && !self.hints_at(key);
        let better =
            (!is_forgotten).then(|| seen.route(network, paths, ends, &guess.links)).flatten();
        better.map_or(guess, |links| Arc::new(Path::along(network, links)))
    }

    fn seen(&self, model: &Model, key: FlowKey) -> Seen {
        let (mut seen, mut answered) = (Seen::default(), Vec::new());
        for Answer { node, sighting, .. } in &self.answers {
            if let Some(Sighting { crossed, .. }) = sighting.filter(|it| it.leaves == key) {
                seen.asked.push(*node);
                answered.extend(
                    crossed.and_then(|(port, age)| Some((age, model.link_at(*node, port)?))),
                );
            }
        }
        answered.sort_unstable();
        // An answer is later than any hint from its node.
        let unanswered = self.hints.iter().rev().filter_map(|hint| match *hint {
            PathHint::Crosses(link, it) if it == key => Some(link),
            _ => None,
        });
        let is_open = |&link: &LinkId| {
            let link = &model.network.links[link];
            link.is_rated() && !seen.asked.contains(&link.shaper())
        };
        seen.links =
            unanswered.filter(is_open).chain(answered.into_iter().map(|it| it.1)).collect();
        for hint in &self.hints {
            if let PathHint::HasLeft(link, it) = *hint
                && it == key
            {
                seen.links.retain(|other| *other != link);
                seen.asked.push(model.network.links[link].shaper());
            }
        }
        seen
    }
}

/// That part of the first guide that has both ends, or else the file's path.
fn guess(
    network: &Network,
    paths: &mut PathFinder,
    [from, to]: [NodeId; 2],
    guides: &[Arc<Path>],
) -> Option<Arc<Path>> {
    let part_of = |guide: &Arc<Path>| {
        let first = guide.links.iter().position(|&link| network.links[link].from == from)?;
        let last = guide.links.iter().position(|&link| network.links[link].to == to)?;
        let links = guide.links.get(first..=last).filter(|links| !links.is_empty())?;
        let part = Path::along(network, links.to_vec());
        Some(if part == **guide { Arc::clone(guide) } else { Arc::new(part) })
    };
    guides.iter().find_map(part_of).or_else(|| paths.path(network, from, to))
}

/// The analysis takes each link of a path once.
fn joined(network: &Network, mut legs: Vec<Arc<Path>>) -> Option<Arc<Path>> {
    if legs.len() == 1 {
        return legs.pop();
    }
    let links: Vec<LinkId> = legs.iter().flat_map(|leg| &leg.links).copied().collect();
    let is_simple = links.iter().enumerate().all(|(hop, link)| !links[..hop].contains(link));
    is_simple.then(|| Arc::new(Path::along(network, links)))
}
