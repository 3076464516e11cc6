//! The changes to a model that leave the rest of it as it is, so that only their own domains need a
//! new plan. Any other difference between two models, such as in a slice, concerns every domain.

use std::collections::BTreeSet;

use super::Model;
use crate::network::{Link, LinkId, Network, Node, NodeId, Slice, Timing, opposite};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum ModelEvent {
    /// A rated link has another rate.
    Capacity(LinkId),
    /// With its links.
    Joined(NodeId),
    Left(NodeId),
    /// It has other addresses. Flows that have lost theirs are traced anew in any case.
    Readdressed(NodeId),
}

impl ModelEvent {
    pub fn describe(self, network: &Network) -> String {
        match self {
            Self::Capacity(id) => {
                format!("{} now carries {}", network.link_name(id), network.links[id].rate)
            }
            Self::Joined(node) => format!("{} has joined", network.nodes[node].name),
            Self::Left(node) => format!("{} has left", network.nodes[node].name),
            Self::Readdressed(node) => format!("{} has other addresses", network.nodes[node].name),
        }
    }
}

/// What must be planned or set up anew.
#[derive(Default)]
pub(crate) struct Impact {
    pub events: Vec<ModelEvent>,
    pub links: BTreeSet<LinkId>,
    pub nodes: BTreeSet<NodeId>,
}

impl Model {
    /// `None` if events cannot say how it differs from `old`, whose successor it must be.
    pub(crate) fn impact_since(&self, old: &Self) -> Option<Impact> {
        let (ours, theirs) = (&self.network, &old.network);
        let terms = |slice: &Slice| {
            let mut terms = slice.clone();
            terms.replace_ways(|_| None);
            terms
        };
        let has_same_terms = ours.control == theirs.control
            && ours.slowest_foreign_port().is_some() == theirs.slowest_foreign_port().is_some()
            && ours.longest_unsplit == theirs.longest_unsplit
            && ours.slices.iter().map(terms).eq(theirs.slices.iter().map(terms));
        let mut impact =
            (has_same_terms && !ours.control.has_one_domain()).then(Impact::default)?;
        for (id, node) in
            ours.nodes.iter().enumerate().filter(|(id, it)| theirs.nodes.get(*id) != Some(it))
        {
            impact.nodes.insert(id);
            impact.events.push(match theirs.nodes.get(id).filter(|before| !before.is_retired) {
                None => ModelEvent::Joined(id),
                Some(_) if node.is_retired => ModelEvent::Left(id),
                Some(before)
                    if *node == Node { addresses: node.addresses.clone(), ..before.clone() } =>
                {
                    ModelEvent::Readdressed(id)
                }
                Some(_) => return None,
            });
        }
        let members: BTreeSet<NodeId> = impact
            .nodes
            .iter()
            .copied()
            .filter(|&it| !impact.events.contains(&ModelEvent::Readdressed(it)))
            .collect();
        for (id, link) in
            ours.links.iter().enumerate().filter(|(id, it)| theirs.links.get(*id) != Some(it))
        {
            if !members.contains(&link.from) && !members.contains(&link.to) {
                // The default buffer follows the rate.
                let before = theirs.links.get(id).filter(|it| it.is_rated() && link.is_rated())?;
                (Link { rate: link.rate, buffer: link.buffer, ..before.clone() } == *link)
                    .then_some(())?;
                impact.events.push(ModelEvent::Capacity(id));
            }
            // The opposite direction may have had, or may now have, a reservation for its ACKs here.
            impact.links.extend([id, opposite(id)]);
            if link.is_rated() || theirs.links.get(id).is_some_and(Link::is_rated) {
                impact.nodes.insert(link.shaper());
            }
        }
        // A node that joins by two links closes a cycle.
        let is_new_way = |id: LinkId| ours.is_only_way(id) != theirs.is_only_way(id);
        impact
            .nodes
            .extend(ours.rated_links().filter(|it| is_new_way(it.0)).map(|it| it.1.shaper()));
        let [now, before] = [self, old].map(Self::held_by_slices);
        impact.links.extend(now.symmetric_difference(&before).map(|(link, ..)| link));
        Some(impact)
    }

    /// What the slices hold on each link before any flow opens. A new host brings new paths, and a
    /// slice's delay is split among the links of a path by their rates.
    fn held_by_slices(&self) -> BTreeSet<(LinkId, [u64; 4], Timing<'_>)> {
        let pools = self.pools.reservations.iter().map(|pool| {
            let [burst, rate, delay] =
                [pool.burst.0, pool.min_rate.0, pool.delay.0].map(f64::to_bits);
            (pool.path.rated[0], [pool.key, burst, rate, delay], pool.path.timing())
        });
        let slices = self.network.slices.iter().zip(0..);
        let paths = slices.flat_map(|(slice, id)| {
            let links = slice.reserved_links().into_iter();
            links.map(move |link| (link, [id, 0, 0, 0], Timing::default()))
        });
        pools.chain(paths).collect()
    }
}
