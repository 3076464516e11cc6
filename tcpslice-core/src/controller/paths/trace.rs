//! What a flow looks like along its way: its links, its addresses after each NAT, and its tunnel.

use std::sync::Arc;

use tcpslice_common::packet::flow::FlowKey;

use crate::network::{LinkId, Network, NodeId, Path};

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Trace {
    /// To the node that has its last destination: a router, if that has not said where it goes on.
    /// Empty where the file has no way there.
    pub path: Arc<Path>,
    /// Its ACKs come back through the same NATs.
    pub way_back: Arc<Path>,
    /// The nodes that translate it, in the order of its path, each with what it leaves as.
    pub translations: Vec<(NodeId, FlowKey)>,
    /// The most that a tunnel adds to each frame on any rated link.
    pub tunnel_bytes: u16,
}

/// A node that passes a flow on.
#[derive(Clone, Copy)]
pub(crate) struct Passage {
    pub node: NodeId,
    pub link: LinkId,
    pub arrives: FlowKey,
    pub leaves: FlowKey,
}

impl Passage {
    /// The node that has the link's marker, and the addresses with which the flow arrives there.
    pub fn at_marker(&self, network: &Network) -> (NodeId, FlowKey) {
        let link = &network.links[self.link];
        (link.shaper(), if link.is_shaped_on_arrival { self.leaves } else { self.arrives })
    }
}

impl Trace {
    /// As its receiver sees it.
    pub fn last_key(&self, key: FlowKey) -> FlowKey {
        self.translations.last().map_or(key, |(_, key)| *key)
    }

    /// Whether the node's agent can tell more of it.
    pub fn passes(&self, network: &Network, node: NodeId) -> bool {
        self.path
            .links
            .iter()
            .any(|&it| network.links[it].from == node || network.links[it].to == node)
    }

    /// Whether the same entries would serve its data.
    pub fn has_hops_of(&self, other: &Self) -> bool {
        let shape =
            |it: &Self| (it.path.links.is_empty(), it.tunnel_bytes, it.path.late_tunnel_bytes);
        (&self.path.rated, &self.translations, shape(self))
            == (&other.path.rated, &other.translations, shape(other))
    }

    pub fn passages<'a>(
        &'a self,
        network: &'a Network,
        mut key: FlowKey,
    ) -> impl Iterator<Item = Passage> + 'a {
        let mut ahead = self.translations.iter().peekable();
        self.path.links.iter().map(move |&link| {
            let (node, arrives) = (network.links[link].from, key);
            key = ahead.next_if(|(at, _)| *at == node).map_or(key, |(_, leaves)| *leaves);
            Passage { node, link, arrives, leaves: key }
        })
    }

    /// The same for its ACKs.
    pub fn returns<'a>(
        &'a self,
        network: &'a Network,
        key: FlowKey,
    ) -> impl Iterator<Item = Passage> + 'a {
        let mut left = &self.translations[..];
        let on_the_wire =
            move |left: &[(NodeId, FlowKey)]| left.last().map_or(key, |it| it.1).reversed();
        self.way_back.links.iter().map(move |&link| {
            let (node, arrives) = (network.links[link].from, on_the_wire(left));
            if let [earlier @ .., (at, _)] = left
                && *at == node
            {
                left = earlier;
            }
            Passage { node, link, arrives, leaves: on_the_wire(left) }
        })
    }
}
