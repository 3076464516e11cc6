//! A controller's next file. Nodes and links keep their ids, so that all that refers to them stays true.

use std::sync::Arc;

use rustc_hash::{FxHashMap, FxHashSet};

use super::{Detours, Link, LinkId, Network, Node, NodeId, Path, opposite};
use crate::units::Rate;

impl Network {
    /// Nodes are known by their names, and links by their ends. What `old` alone has is retired.
    /// A newcomer takes an id that `old` has retired already, so ids do not grow as hosts come and go.
    /// The file's traffic is left out, as a controller has no use for it.
    pub(crate) fn numbered_after(mut self, old: &Self) -> Self {
        let retired = |node: &Node| Node {
            is_host: false,
            addresses: Vec::new(),
            is_retired: true,
            ..node.clone()
        };
        let mut nodes: Vec<Node> = old.nodes.iter().map(retired).collect();
        let by_name: FxHashMap<&str, NodeId> =
            old.nodes.iter().map(|it| it.name.as_str()).zip(0..).collect();
        let names: FxHashSet<String> = self.nodes.iter().map(|node| node.name.clone()).collect();
        let is_free =
            |&id: &NodeId| old.nodes[id].is_retired && !names.contains(&old.nodes[id].name);
        let mut free_ids = (0..old.nodes.len()).filter(is_free).chain(old.nodes.len()..);
        let mut place_node = |node: Node| {
            let id = by_name
                .get(node.name.as_str())
                .copied()
                .or_else(|| free_ids.next())
                .unwrap_or_default();
            nodes.resize(nodes.len().max(id + 1), node.clone());
            nodes[id] = node;
            id
        };
        let node_ids: Vec<NodeId> = self.nodes.drain(..).map(&mut place_node).collect();

        let retired = |link: &Link| Link {
            rate: Rate::INFINITE,
            top_rate: None,
            is_retired: true,
            ..link.clone()
        };
        let mut links: Vec<Link> = old.links.iter().map(retired).collect();
        let in_use = old.links.iter().zip(0..).filter(|(link, _)| !link.is_retired);
        let mut by_ends: FxHashMap<_, LinkId> =
            in_use.map(|(it, id)| ((it.from, it.to), id)).collect();
        let mut free_ids =
            (0..).step_by(2).filter(|&id| old.links.get(id).is_none_or(|it: &Link| it.is_retired));
        let mut place_link = |link: Link| {
            let (from, to) = (node_ids[link.from], node_ids[link.to]);
            let id =
                *by_ends.entry((from, to)).or_insert_with(|| free_ids.next().unwrap_or_default());
            by_ends.insert((to, from), opposite(id));
            links.resize(links.len().max((id | 1) + 1), link.clone());
            links[id] = Link { from, to, ..link };
            id
        };
        let link_ids: Vec<LinkId> = self.links.drain(..).map(&mut place_link).collect();

        let (pinned, mut slices) =
            (std::mem::take(&mut self.pinned), std::mem::take(&mut self.slices));
        let mut new = Self { nodes, links, flows: Vec::new(), background: Vec::new(), ..self };
        new.detours = Detours::of(&new);
        let renumbered = |path: &Arc<Path>| {
            Arc::new(Path::along(&new, path.links.iter().map(|&id| link_ids[id]).collect()))
        };
        // Ways that were shared stay so. All old ones exist together, so their addresses tell them apart.
        let mut by_address: FxHashMap<*const Path, Arc<Path>> = FxHashMap::default();
        for slice in &mut slices {
            slice.replace_ways(|old| {
                Some(Arc::clone(
                    by_address.entry(Arc::as_ptr(&old)).or_insert_with(|| renumbered(&old)),
                ))
            });
        }
        let pinned = pinned
            .iter()
            .map(|(&(from, to), path)| ((node_ids[from], node_ids[to]), renumbered(path)));
        Self { pinned: pinned.collect(), slices, ..new }
    }

    pub(crate) fn is_numbered_after(&self, old: &Self) -> bool {
        let mut links = self.links.iter().zip(&old.links);
        self.nodes.len() >= old.nodes.len()
            && self.links.len() >= old.links.len()
            && self
                .nodes
                .iter()
                .zip(&old.nodes)
                .all(|(new, old)| new.name == old.name || old.is_retired)
            && links.all(|(new, old)| (new.from, new.to) == (old.from, old.to) || old.is_retired)
    }

    /// By link: whether it has come, gone, or got or lost its marker.
    pub(crate) fn links_changed_since(&self, old: &Self) -> Vec<bool> {
        let identity = |link: &Link| (link.is_retired, link.is_rated(), link.port);
        let links = self.links.iter().enumerate();
        links.map(|(id, link)| old.links.get(id).map(identity) != Some(identity(link))).collect()
    }
}
