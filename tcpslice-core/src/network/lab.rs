//! What the lab and the simulator fill in, so that any file can be run.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::IpNet;
use rustc_hash::FxHashSet;

use super::addresses::mapped;
use super::{Network, NodeId, Owners, Protocol, Slice};

/// 198.18.0.0/15 and 2001:2::/48 are set aside for benchmarks (RFC 2544, RFC 5180).
const FIRST_IPV4: u32 = Ipv4Addr::new(198, 18, 0, 1).to_bits();
const FIRST_IPV6: u128 = Ipv6Addr::new(0x2001, 2, 0, 0, 0, 0, 0, 1).to_bits();

const FIRST_SPARE_PORT: u32 = 6_000;

#[doc(hidden)]
impl Network {
    /// Gives nodes addresses, and link ends interface names, where the file has none.
    pub fn assign_addresses(&mut self) {
        for (node, index) in self.nodes.iter_mut().zip(0_u32..) {
            let ipv4 = IpAddr::from(Ipv4Addr::from_bits(FIRST_IPV4 + index));
            let ipv6 = IpAddr::from(Ipv6Addr::from_bits(FIRST_IPV6 + u128::from(index)));
            if node.addresses.is_empty() {
                node.addresses = vec![ipv4.into(), ipv6.into()];
            }
            // The first address of a default route is of no use.
            for prefix in node.addresses.iter_mut().filter(|prefix| prefix.prefix_len() == 0) {
                *prefix = IpNet::new_assert(if prefix.addr().is_ipv4() { ipv4 } else { ipv6 }, 0);
            }
        }
        self.step_around_longer_prefixes();
        let named = self.links.iter().filter_map(|link| Some((link.from, link.interface.clone()?)));
        let mut taken: FxHashSet<(NodeId, String)> = named.collect();
        for (index, link) in
            self.links.iter_mut().enumerate().filter(|(_, link)| link.interface.is_none())
        {
            let name = format!("to-{}", self.nodes[link.to].name);
            let plain = name.len() < 16
                && name.chars().all(|c| c.is_ascii_alphanumeric() || "-_".contains(c));
            let usable = plain && taken.insert((link.from, name.clone()));
            link.interface = Some(if usable { name } else { format!("tslink{index}") });
        }
    }

    /// Where a prefix's usual address is another node's, this names one that is its own.
    fn step_around_longer_prefixes(&mut self) {
        let owners = Owners::of(self);
        for (id, node) in self.nodes.iter_mut().enumerate() {
            for prefix in &mut node.addresses {
                let whole = *prefix;
                let is_own = |it: &IpAddr| owners.of_address(*it) == Some(id);
                let mut others = owners.within(mapped(whole)).map(|(address, _)| address);
                if !is_own(&usual_address(&whole))
                    && let Some(own) =
                        others.find(|it| is_own(it) && whole.contains(it) && *it != whole.network())
                {
                    *prefix = IpNet::new_assert(own, whole.prefix_len());
                }
            }
        }
    }

    /// Gives a port of its own to each slice that has no `match`, or only one by cgroup.
    pub fn assign_ports(&mut self) {
        let rules = [Protocol::Tcp, Protocol::Udp].into_iter().flat_map(|it| self.rules(it));
        let used: Vec<(u32, u32)> = rules.map(|(it, _)| (it.first_port, it.last_port)).collect();
        let is_free = |port: &u32| !used.iter().any(|(first, last)| (first..=last).contains(&port));
        let ports = (FIRST_SPARE_PORT..=u16::MAX.into()).filter(is_free);
        let needs_one = |slice: &&mut Slice| {
            slice.protocols.iter().all(|&it| slice.rules_for(it).next().is_none())
        };
        for (slice, port) in self.slices.iter_mut().filter(needs_one).zip(ports) {
            slice.rules.push(slice.rule(&(port..=port)));
        }
    }

    /// One usable address from each of a node's prefixes.
    pub fn addresses_of(&self, node: NodeId) -> impl Iterator<Item = IpAddr> {
        self.nodes[node].addresses.iter().map(usual_address)
    }
}

fn usual_address(prefix: &IpNet) -> IpAddr {
    let usable = || prefix.hosts().find(|address| *address != prefix.network());
    if prefix.addr() == prefix.network() {
        usable().unwrap_or(prefix.addr())
    } else {
        prefix.addr()
    }
}
