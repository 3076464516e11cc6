//! The addresses that an agent may ping without being told to.

use std::net::IpAddr;
use std::sync::LazyLock;

use ipnet::IpNet;

use super::{LinkId, Network, NodeId};

/// The addresses that the internet does not route: private, shared, and those for documents and tests.
static NOT_PUBLIC: LazyLock<Vec<IpNet>> = LazyLock::new(|| {
    let ipv4 = "10.0.0.0/8 172.16.0.0/12 192.168.0.0/16 100.64.0.0/10 198.18.0.0/15 192.0.2.0/24 \
        198.51.100.0/24 203.0.113.0/24";
    let prefixes = ipv4.split(' ').chain(["fc00::/7", "2001:db8::/32", "2001:2::/48"]);
    prefixes.filter_map(|prefix| prefix.parse().ok()).collect()
});

impl Network {
    /// One that the file gives it for itself, and not as a prefix for many.
    pub(crate) fn single_address(&self, node: NodeId) -> Option<IpAddr> {
        let is_single =
            |it: &&IpNet| it.addr() != it.network() || it.prefix_len() == it.max_prefix_len();
        self.nodes[node].addresses.iter().find(is_single).map(IpNet::addr)
    }

    pub(crate) fn private_address(&self, node: NodeId) -> Option<IpAddr> {
        self.single_address(node).filter(|address| NOT_PUBLIC.iter().any(|it| it.contains(address)))
    }

    /// Seen from its shaper. `None` stands for the next hop.
    pub(crate) fn address_beyond(&self, link: LinkId) -> Option<IpAddr> {
        let link = &self.links[link];
        link.probe.or(self.private_address(if link.is_shaped_on_arrival {
            link.from
        } else {
            link.to
        }))
    }
}
