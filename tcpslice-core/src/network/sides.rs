//! Which hosts can be the clients and the servers that a slice's `match` names.

use tcpslice_common::slice::rules::Prefix;

use super::addresses::AddressSet;
use super::{Network, NodeId, Owners, Path, Slice, Writers};

/// The clients or the servers of one rule.
#[derive(Clone, Copy)]
pub(super) struct Side {
    prefix: Prefix,
    /// An address that only routers have is a NAT's, and any host may be behind it.
    is_translated: bool,
}

pub(crate) struct Sides<'a> {
    network: &'a Network,
    /// By node.
    own: Vec<AddressSet>,
    of_hosts: AddressSet,
    of_routers: AddressSet,
    /// `None` if all hosts are managed.
    of_unmanaged: Option<AddressSet>,
    has_unmanaged_without_address: bool,
}

impl<'a> Sides<'a> {
    pub fn of(network: &'a Network) -> Self {
        let (nodes, owners) = (&network.nodes, Owners::of(network));
        let is_unmanaged = |node: NodeId| nodes[node].is_host && nodes[node].is_unmanaged;
        let mut unmanaged = (0..nodes.len()).filter(|&node| is_unmanaged(node));
        Self {
            network,
            own: owners.by_node(nodes.len()),
            of_hosts: owners.set_of(|node| nodes[node].is_host),
            of_routers: owners.set_of(|node| !nodes[node].is_host),
            of_unmanaged: unmanaged.clone().next().map(|_| owners.set_of(is_unmanaged)),
            has_unmanaged_without_address: unmanaged.any(|node| nodes[node].addresses.is_empty()),
        }
    }

    pub(super) fn side(&self, prefix: Prefix) -> Side {
        let is_translated = self.of_routers.overlaps(prefix) && !self.of_hosts.overlaps(prefix);
        Side { prefix, is_translated }
    }

    /// Whether the node is a host that can appear with an address of this side.
    pub(super) fn allows(&self, side: Side, id: NodeId) -> bool {
        let node = &self.network.nodes[id];
        // The lab may give any address to a host that has none.
        node.is_host
            && (side.is_translated
                || node.addresses.is_empty()
                || self.own[id].overlaps(side.prefix))
    }

    pub(super) fn allows_unmanaged(&self, prefix: Prefix) -> bool {
        self.of_unmanaged.as_ref().is_some_and(|addresses| {
            self.has_unmanaged_without_address
                || addresses.overlaps(prefix)
                || self.side(prefix).is_translated
        })
    }

    /// Says which end of the slice's connections sends along a path, as far as its `match` tells.
    pub fn senders(&self, slice: &Slice) -> impl Fn(&Path) -> Writers + use<'a, '_> {
        let (network, pairs) =
            (self.network, slice.tells_ends_apart().then(|| slice.prefix_pairs()));
        let pairs: Vec<[Side; 2]> =
            pairs.into_iter().flatten().map(|pair| pair.map(|it| self.side(it))).collect();
        let joins = move |client: NodeId, server: NodeId| {
            pairs.iter().any(|&[clients, servers]| {
                self.allows(clients, client) && self.allows(servers, server)
            })
        };
        move |path| {
            let Some([from, to]) = path.ends(network) else { return Writers::Both };
            match (joins(from, to), joins(to, from)) {
                (true, false) => Writers::Clients,
                (false, true) => Writers::Servers,
                _ => Writers::Both,
            }
        }
    }
}
