//! Cables, addresses and routes.
//!
//! A node's addresses are on its loopback. Links have none: every route points at one made-up
//! gateway, whose neighbour entry is permanent. Behind a switch there is one for each host and router. No packet ever waits for ARP, and no route leads out.

use std::fs::File;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::os::fd::AsRawFd;
use std::process::Command;

use anyhow::{Context, Result, ensure};
use ipnet::IpNet;
use rtnetlink::packet_core::{NLM_F_CREATE, NLM_F_REPLACE};
use rtnetlink::packet_route::address::{AddressAttribute, AddressHeaderFlags, AddressMessage};
use rtnetlink::packet_route::link::{InfoData, InfoVeth, LinkAttribute};
use rtnetlink::packet_route::neighbour::{
    NeighbourAddress, NeighbourAttribute, NeighbourMessage, NeighbourState,
};
use rtnetlink::packet_route::route::RouteMessage;
use rtnetlink::packet_route::rule::{RuleAction, RuleAttribute, RuleMessage};
use rtnetlink::packet_route::{AddressFamily, RouteNetlinkMessage as Message};
use rtnetlink::{LinkUnspec, LinkVeth, RouteMessageBuilder};
use tcpslice_core::network::{LinkId, Network, NodeId, PathFinder, opposite};

use super::{Lab, check_interrupted, wire};
use crate::netlink::{Interface, Netlink, ifb, queues};
use crate::system::{find_program, netns};

const MAX_NODES: usize = 500;
/// `max_packet` has room for an Ethernet header and a VLAN tag.
const FRAMING_BYTES: u32 = 18;
/// IPv6's least.
const LEAST_MTU: u32 = 1_280;
const LINK_LOCAL_IPV4: Ipv4Addr = Ipv4Addr::new(169, 254, 0, 0);
const LINK_LOCAL_IPV6: Ipv6Addr = Ipv6Addr::new(0xfe80, 0, 0, 0, 0, 0, 0, 0);
/// What a tap holds while its delay line is stalled.
const TAP_QUEUE_FRAMES: u32 = 16_384;
const MAIN_TABLE: u32 = 254;
const FIRST_PINNED_TABLE: u32 = 1_000;

pub fn check(network: &Network) -> Result<()> {
    network.check_pools().map_err(anyhow::Error::msg)?;
    ensure!(
        network.nodes.len() <= MAX_NODES,
        "the lab builds at most {MAX_NODES} nodes; `tcpslice sim` takes more"
    );
    let least = LEAST_MTU + FRAMING_BYTES;
    ensure!(
        network.control.max_packet.bytes() >= least,
        "the lab needs a control.max_packet of at least {least}B, for IPv6"
    );
    Ok(())
}

pub fn interface_name(network: &Network, link: LinkId) -> &str {
    network.links[link].interface.as_deref().unwrap_or_default()
}

/// The one that has the link's queues. The calling thread must be in the namespace of its shaper.
pub fn shaped_interface(
    netlink: &mut Netlink,
    network: &Network,
    link: LinkId,
) -> Result<Interface> {
    if !network.links[link].is_shaped_on_arrival {
        return netlink.interface(interface_name(network, link));
    }
    let interface = netlink.interface(interface_name(network, opposite(link)))?;
    ifb::ensure_device(netlink, interface)
}

fn hardware_address(link: LinkId) -> Vec<u8> {
    [&[0x02, 0x73][..], &(link as u32).to_be_bytes()].concat()
}

fn family(address: IpAddr) -> AddressFamily {
    if address.is_ipv4() { AddressFamily::Inet } else { AddressFamily::Inet6 }
}

pub fn build(lab: &Lab, network: &Network) -> Result<()> {
    let namespaces: Vec<File> =
        (0..network.nodes.len()).map(|node| lab.namespace(node)).collect::<Result<_>>()?;
    for (node, namespace) in namespaces.iter().enumerate() {
        check_interrupted()?;
        netns::inside(namespace, || {
            set_sysctls(!network.nodes[node].is_host && !network.nodes[node].is_switch)?;
            let mut netlink = Netlink::open()?;
            let mut own = network.links.iter().enumerate().filter(|(_, link)| link.from == node);
            own.try_for_each(|(id, link)| match id {
                _ if wire::is_carried(network, id) => add_tap(&mut netlink, network, id),
                _ if id < opposite(id) => add_veth(&mut netlink, network, id, &namespaces[link.to]),
                _ => Ok(()),
            })
        })?;
    }
    for (node, namespace) in namespaces.iter().enumerate() {
        check_interrupted()?;
        let configured = netns::inside(namespace, || {
            Node { netlink: Netlink::open()?, network, node }.configure()
        });
        configured
            .with_context(|| format!("cannot set up the node {}", network.nodes[node].name))?;
    }
    Ok(())
}

/// A new namespace can inherit these from the machine's.
fn set_sysctls(is_router: bool) -> Result<()> {
    let forwards = if is_router { "1" } else { "0" };
    for scope in ["all", "default"] {
        netns::set_sysctl(&format!("ipv4/conf/{scope}/rp_filter"), "0")?;
        netns::set_sysctl(&format!("ipv6/conf/{scope}/disable_ipv6"), "0")?;
        netns::set_sysctl(&format!("ipv6/conf/{scope}/accept_dad"), "0")?;
        netns::set_sysctl(&format!("ipv6/conf/{scope}/forwarding"), forwards)?;
    }
    netns::set_sysctl("ipv4/ip_forward", forwards)
}

fn add_tap(netlink: &mut Netlink, network: &Network, link: LinkId) -> Result<()> {
    let name = interface_name(network, link);
    wire::add_tap(name).with_context(|| {
        format!(
            "cannot make the tap device that gives {} its latency or trace (is the module tun loaded, \
             and each interface name used once?)",
            network.link_name(link)
        )
    })?;
    let change = LinkUnspec::new_with_index(netlink.interface(name)?.index)
        .mtu(network.control.max_packet.bytes() - FRAMING_BYTES)
        .address(hardware_address(link))
        .append_extra_attribute(LinkAttribute::TxQueueLen(TAP_QUEUE_FRAMES));
    Ok(netlink.change(Message::SetLink(change.build()), 0)?)
}

fn add_veth(netlink: &mut Netlink, network: &Network, link: LinkId, far_end: &File) -> Result<()> {
    let mtu = network.control.max_packet.bytes() - FRAMING_BYTES;
    let (near, far) = (interface_name(network, link), interface_name(network, opposite(link)));
    let peer = LinkUnspec::new_with_name(far)
        .mtu(mtu)
        .address(hardware_address(opposite(link)))
        .setns_by_fd(far_end.as_raw_fd());
    let veth = LinkVeth::new(near, far)
        .mtu(mtu)
        .address(hardware_address(link))
        .set_info_data(InfoData::Veth(InfoVeth::Peer(peer.build())));
    netlink
        .change(Message::NewLink(veth.build()), NLM_F_CREATE | rtnetlink::packet_core::NLM_F_EXCL)
        .with_context(|| {
            format!(
                "cannot make the veth pair for {} (does one node use an interface name twice?)",
                network.link_name(link)
            )
        })
}

/// In the calling thread's namespace. A source port stays as it is while it is free.
fn masquerade(interface: u32) -> Result<()> {
    let rules = format!(
        "add table inet lab; \
         add chain inet lab nat {{ type nat hook postrouting priority srcnat; }}; \
         add rule inet lab nat oif {interface} masquerade"
    );
    let nft =
        find_program("nft").context("lab.masquerade needs the program nft; install nftables")?;
    let ran = Command::new(nft).arg(rules).output().context("cannot run nft")?;
    let complaint = String::from_utf8_lossy(&ran.stderr);
    ensure!(
        ran.status.success(),
        "nft cannot masquerade: {}",
        complaint.lines().next().unwrap_or_default()
    );
    Ok(())
}

/// Keeps TCP from building super-packets of more than `segments`.
pub fn limit_super_packets(
    netlink: &mut Netlink,
    interface: Interface,
    segments: u32,
) -> Result<()> {
    let change = LinkUnspec::new_with_index(interface.index)
        .append_extra_attribute(LinkAttribute::GsoMaxSegs(segments));
    Ok(netlink.change(Message::SetLink(change.build()), 0)?)
}

struct Node<'a> {
    netlink: Netlink,
    network: &'a Network,
    node: NodeId,
}

impl Node<'_> {
    fn add(&mut self, message: Message) -> Result<()> {
        Ok(self.netlink.change(message, NLM_F_CREATE | NLM_F_REPLACE)?)
    }

    fn bring_up(&mut self, name: &str) -> Result<u32> {
        let index = self.netlink.interface(name)?.index;
        self.netlink.change(Message::SetLink(LinkUnspec::new_with_index(index).up().build()), 0)?;
        Ok(index)
    }

    fn configure(mut self) -> Result<()> {
        let (network, node, loopback) = (self.network, self.node, self.bring_up("lo")?);
        for address in network.addresses_of(node) {
            let mut message = AddressMessage::default();
            (message.header.family, message.header.index) = (family(address), loopback);
            (message.header.prefix_len, message.header.flags) =
                (IpNet::from(address).prefix_len(), AddressHeaderFlags::Nodad);
            message.attributes =
                vec![AddressAttribute::Local(address), AddressAttribute::Address(address)];
            self.add(Message::NewAddress(message))?;
        }
        let mut indices = rustc_hash::FxHashMap::default();
        for link in (0..network.links.len()).filter(|&link| network.links[link].from == node) {
            let index = self.bring_up(interface_name(network, link))?;
            indices.insert(link, index);
            if let Some((rate, size)) = network.foreign_queue(link) {
                let interface = self.netlink.interface(interface_name(network, link))?;
                let line = (rate, network.control.charging(network.links[link].overhead));
                queues::shape(&mut self.netlink, interface, line, None, size)?;
                if network.is_priority_port(link) {
                    let untrusted = (0..network.links.len())
                        .filter(|&it| network.links[it].to == node && !network.is_trusted(it));
                    let untrusted =
                        Vec::from_iter(untrusted.map(|it| interface_name(network, opposite(it))));
                    queues::install_by_dscp(
                        &mut self.netlink,
                        interface,
                        (network.labels(), &untrusted),
                        size,
                    )?;
                }
            }
            if network.links[link].masquerades {
                masquerade(index)?;
            }
            if !network.nodes[node].is_switch {
                self.add_gateways(index, [link, link])?;
            }
        }
        if network.nodes[node].is_switch {
            return Ok(());
        }
        let mut finder = PathFinder::new(network);
        for to in (0..network.nodes.len()).filter(|&to| to != node && !network.nodes[to].is_switch)
        {
            let first = finder.next_hop(network, node, to);
            let links = std::iter::successors(first, |&link| {
                let here = network.links[link].to;
                network.nodes[here].is_switch.then(|| finder.next_hop(network, here, to))?
            });
            if let Some((first, last)) = first.zip(links.last()) {
                self.add_routes(to, (indices[&first], [first, last]), MAIN_TABLE)?;
            }
        }
        for (&(from, to), path) in &network.pinned {
            let mut ahead =
                path.links.iter().skip_while(|&&link| network.links[link].from != node).peekable();
            if let Some(&&first) = ahead.peek()
                && let Some(&last) =
                    ahead.find(|&&link| !network.nodes[network.links[link].to].is_switch)
            {
                let table = FIRST_PINNED_TABLE + from as u32;
                self.add_routes(to, (indices[&first], [first, last]), table)?;
                self.add_rules(from, table)?;
            }
        }
        Ok(())
    }

    /// For the node at the end of a stretch of switches, which has these first and last links.
    fn add_gateways(&mut self, interface: u32, [first, last]: [LinkId; 2]) -> Result<[IpAddr; 2]> {
        let number = if first == last { 1 } else { 2 + last as u32 };
        let gateways = [
            IpAddr::V4(Ipv4Addr::from_bits(LINK_LOCAL_IPV4.to_bits() + number)),
            IpAddr::V6(Ipv6Addr::from_bits(LINK_LOCAL_IPV6.to_bits() + u128::from(number))),
        ];
        let add = |gateway: IpAddr| {
            self.add_gateway(interface, gateway, hardware_address(opposite(last)))
        };
        gateways.into_iter().try_for_each(add).map(|()| gateways)
    }

    fn add_gateway(
        &mut self,
        interface: u32,
        gateway: IpAddr,
        hardware_address: Vec<u8>,
    ) -> Result<()> {
        let mut message = NeighbourMessage::default();
        (message.header.family, message.header.ifindex, message.header.state) =
            (family(gateway), interface, NeighbourState::Permanent);
        let destination = match gateway {
            IpAddr::V4(gateway) => NeighbourAddress::Inet(gateway),
            IpAddr::V6(gateway) => NeighbourAddress::Inet6(gateway),
        };
        message.attributes = vec![
            NeighbourAttribute::Destination(destination),
            NeighbourAttribute::LinkLayerAddress(hardware_address),
        ];
        self.add(Message::NewNeighbour(message))
    }

    fn add_routes(
        &mut self,
        to: NodeId,
        (interface, links): (u32, [LinkId; 2]),
        table: u32,
    ) -> Result<()> {
        let gateways = self.add_gateways(interface, links)?;
        for address in self.network.addresses_of(to) {
            let route = RouteMessageBuilder::<IpAddr>::new()
                .destination_prefix(address, IpNet::from(address).prefix_len())?
                .gateway(gateways[usize::from(address.is_ipv6())])?
                .output_interface(interface)
                .table_id(table);
            let route: RouteMessage =
                if address.is_ipv4() { route.onlink().build() } else { route.build() };
            self.add(Message::NewRoute(route))?;
        }
        Ok(())
    }

    /// A pinned path depends on the source too, so each source has a table of its own.
    fn add_rules(&mut self, from: NodeId, table: u32) -> Result<()> {
        for address in self.network.addresses_of(from) {
            let mut rule = RuleMessage::default();
            (rule.header.family, rule.header.action) = (family(address), RuleAction::ToTable);
            rule.attributes = vec![RuleAttribute::Table(table), RuleAttribute::Priority(table)];
            // A host's own packets have no source yet when they are first routed.
            if from == self.node {
                rule.attributes.push(RuleAttribute::Iifname("lo".to_owned()));
            } else {
                rule.header.src_len = IpNet::from(address).prefix_len();
                rule.attributes.push(RuleAttribute::Source(address));
            }
            self.netlink.change(Message::NewRule(rule), NLM_F_CREATE)?;
        }
        Ok(())
    }
}
