//! Which hosts can be the clients and the servers that a slice's `match` names.

use ipnet::IpNet;
use tcpslice_common::slice::rules::Prefix;

use super::slices::mapped;
use super::{Network, Node, Path, Slice, Writers};

/// The addresses of some nodes. They are sorted, and none lies within another.
struct Addresses(Vec<Prefix>);

impl Addresses {
    fn of(network: &Network, is_chosen: impl Fn(&Node) -> bool) -> Self {
        let nodes = network.nodes.iter().filter(|node| is_chosen(node));
        let mut all: Vec<Prefix> =
            nodes.flat_map(|it| &it.addresses).map(|&it| mapped(it)).collect();
        all.sort_unstable_by_key(|prefix| (prefix.address, prefix.mask));
        all.dedup_by(|inner, outer| outer.contains(&inner.address));
        Self(all)
    }

    fn overlap(&self, prefix: Prefix) -> bool {
        let after = self.0.partition_point(|own| own.address <= prefix.address);
        self.0[after.saturating_sub(1)..].iter().take(2).any(|own| own.overlaps(&prefix))
    }
}

/// The clients or the servers of one rule.
#[derive(Clone, Copy)]
pub(super) struct Side {
    prefix: Prefix,
    /// An address that only routers have is a NAT's, and any host may be behind it.
    is_translated: bool,
}

impl Side {
    /// Whether the node is a host that can appear with such an address.
    pub fn allows(self, node: &Node) -> bool {
        let overlaps = |&own: &IpNet| mapped(own).overlaps(&self.prefix);
        // The lab may give any address to a host that has none.
        node.is_host
            && (self.is_translated
                || node.addresses.is_empty()
                || node.addresses.iter().any(overlaps))
    }
}

pub(crate) struct Sides<'a> {
    network: &'a Network,
    of_hosts: Addresses,
    of_routers: Addresses,
    /// `None` if all hosts are managed.
    of_unmanaged: Option<Addresses>,
    has_unmanaged_without_address: bool,
}

impl<'a> Sides<'a> {
    pub fn of(network: &'a Network) -> Self {
        let unmanaged = || network.nodes.iter().filter(|node| node.is_unmanaged);
        Self {
            network,
            of_hosts: Addresses::of(network, |node| node.is_host),
            of_routers: Addresses::of(network, |node| !node.is_host),
            of_unmanaged: unmanaged().next().map(|_| Addresses::of(network, |it| it.is_unmanaged)),
            has_unmanaged_without_address: unmanaged().any(|node| node.addresses.is_empty()),
        }
    }

    pub(super) fn side(&self, prefix: Prefix) -> Side {
        let is_translated = self.of_routers.overlap(prefix) && !self.of_hosts.overlap(prefix);
        Side { prefix, is_translated }
    }

    pub(super) fn allows_unmanaged(&self, prefix: Prefix) -> bool {
        self.of_unmanaged.as_ref().is_some_and(|addresses| {
            self.has_unmanaged_without_address
                || addresses.overlap(prefix)
                || self.side(prefix).is_translated
        })
    }

    /// Says which end of the slice's connections sends along a path, as far as its `match` tells.
    pub fn senders(&self, slice: &Slice) -> impl Fn(&Path) -> Writers + use<'a> {
        let (network, pairs) =
            (self.network, slice.tells_ends_apart().then(|| slice.prefix_pairs()));
        let pairs: Vec<[Side; 2]> =
            pairs.into_iter().flatten().map(|pair| pair.map(|it| self.side(it))).collect();
        let joins = move |client: &Node, server: &Node| {
            pairs.iter().any(|[clients, servers]| clients.allows(client) && servers.allows(server))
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
