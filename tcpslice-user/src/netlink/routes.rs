//! Where this namespace's packets go.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::{IpNet, Ipv4Net, Ipv6Net};
use rtnetlink::RouteMessageBuilder;
use rtnetlink::packet_core::NLM_F_ACK;
use rtnetlink::packet_route::address::{AddressAttribute, AddressMessage};
use rtnetlink::packet_route::route::{
    RouteAddress, RouteAttribute, RouteHeader, RouteMessage, RouteType, RouteVia,
};
use rtnetlink::packet_route::{AddressFamily, RouteNetlinkMessage as Message};
use rtnetlink::sys::protocols::NETLINK_ROUTE;
use rtnetlink::sys::{AsyncSocket, AsyncSocketExt, SocketAddr, TokioSocket};
use tcpslice_core::network::one_machine::Destination;

use super::Netlink;

/// As a rule only a default route leads to these. They are looked up, and nothing is sent to them.
const FAR_AWAY: [IpAddr; 2] = [
    IpAddr::V4(Ipv4Addr::new(64, 0, 0, 1)),
    IpAddr::V6(Ipv6Addr::new(0x2000, 0, 0, 0, 0, 0, 0, 1)),
];

fn ip_of(address: &RouteAddress) -> Option<IpAddr> {
    match *address {
        RouteAddress::Inet(address) => Some(address.into()),
        RouteAddress::Inet6(address) => Some(address.into()),
        _ => None,
    }
}

fn interfaces_of(route: &RouteMessage) -> Vec<u32> {
    let of_attribute = |attribute: &RouteAttribute| match attribute {
        RouteAttribute::Oif(interface) => vec![*interface],
        RouteAttribute::MultiPath(hops) => hops.iter().map(|hop| hop.interface_index).collect(),
        _ => Vec::new(),
    };
    route.attributes.iter().flat_map(of_attribute).collect()
}

/// Tells when an address or a route has come or gone.
pub struct RouteChanges(TokioSocket);

impl RouteChanges {
    pub fn subscribe() -> io::Result<Self> {
        let groups = libc::RTMGRP_IPV4_IFADDR
            | libc::RTMGRP_IPV4_ROUTE
            | libc::RTMGRP_IPV6_IFADDR
            | libc::RTMGRP_IPV6_ROUTE;
        let mut socket = TokioSocket::new(NETLINK_ROUTE)?;
        socket.socket_mut().bind(&SocketAddr::new(0, groups as u32))?;
        Ok(Self(socket))
    }

    /// What has changed is not read, so an error for lost messages is as good as a message.
    pub async fn next(&self) {
        let _ = self.0.recv_from_full().await;
        while self.0.socket_ref().recv_from_full().is_ok() {}
    }
}

impl Netlink {
    /// The routes to the internet, IPv4's first.
    fn ways_out(&mut self, interface: Option<u32>) -> Vec<RouteMessage> {
        let route = |address: IpAddr| {
            let bits = IpNet::from(address).prefix_len();
            let mut request = RouteMessageBuilder::<IpAddr>::new()
                .destination_prefix(address, bits)
                .ok()?
                .build();
            request.attributes.extend(interface.map(RouteAttribute::Oif));
            match self.exchange(Message::GetRoute(request), NLM_F_ACK).ok()?.pop()? {
                Message::NewRoute(route) => Some(route),
                _ => None,
            }
        };
        FAR_AWAY.into_iter().filter_map(route).collect()
    }

    /// That of the default route.
    pub fn default_interface(&mut self) -> Option<u32> {
        self.ways_out(None).iter().find_map(|route| interfaces_of(route).first().copied())
    }

    /// The main table's prefixes and this namespace's own addresses, as seen from the interface `line`.
    pub fn destinations(&mut self, line: u32) -> io::Result<Vec<Destination>> {
        let of_route = |reply: Message| {
            let Message::NewRoute(route) = reply else { return None };
            let mut address = match route.header.address_family {
                AddressFamily::Inet => Ipv4Addr::UNSPECIFIED.into(),
                AddressFamily::Inet6 => Ipv6Addr::UNSPECIFIED.into(),
                _ => return None,
            };
            let (mut metric, mut table) = (0, u32::from(route.header.table));
            for attribute in &route.attributes {
                match attribute {
                    RouteAttribute::Destination(found) => address = ip_of(found)?,
                    RouteAttribute::Priority(found) => metric = *found,
                    RouteAttribute::Table(found) => table = *found,
                    _ => {}
                }
            }
            let prefix = IpNet::new(address, route.header.destination_prefix_length).ok()?;
            let is_used = table == u32::from(RouteHeader::RT_TABLE_MAIN)
                && route.header.kind == RouteType::Unicast;
            is_used.then(|| Destination {
                prefix,
                is_beyond_line: interfaces_of(&route).contains(&line),
                metric,
            })
        };
        let own = self.addresses()?.into_iter();
        let own = own.map(|it| Destination {
            prefix: it.address.into(),
            is_beyond_line: false,
            metric: 0,
        });
        let routes = self.dump(Message::GetRoute(RouteMessage::default()))?;
        // A rule can send the internet to another table's default route, as wg-quick's does.
        let by_rules =
            self.ways_out(None).into_iter().filter(|it| interfaces_of(it).contains(&line));
        let by_rules = by_rules.map(|route| Destination {
            prefix: match route.header.address_family {
                AddressFamily::Inet6 => Ipv6Net::default().into(),
                _ => Ipv4Net::default().into(),
            },
            is_beyond_line: true,
            metric: 0,
        });
        Ok(own.chain(by_rules).chain(routes.into_iter().filter_map(of_route)).collect())
    }

    /// The gateway on this interface, or the other end of a point-to-point link.
    pub fn next_hop(&mut self, interface: u32) -> Option<IpAddr> {
        let attributes = self.ways_out(Some(interface)).into_iter().flat_map(|it| it.attributes);
        let mut gateways = attributes.filter_map(|attribute| match attribute {
            RouteAttribute::Gateway(gateway) => ip_of(&gateway),
            RouteAttribute::Via(RouteVia::Inet6(gateway)) => Some(gateway.into()),
            _ => None,
        });
        gateways.next().or_else(|| {
            let mut addresses = self.addresses().ok()?.into_iter();
            addresses.find_map(|it| it.peer.filter(|_| it.interface == interface))
        })
    }

    /// Those by which others reach this machine on the interface: its own, or else the loopback's.
    pub fn addresses_on(&mut self, interface: u32) -> io::Result<Vec<IpAddr>> {
        const LOOPBACK: u32 = 1;
        let is_local = |address: &IpAddr| match address {
            IpAddr::V4(it) => it.is_loopback() || it.is_link_local(),
            IpAddr::V6(it) => it.is_loopback() || it.is_unicast_link_local(),
        };
        let all = self.addresses()?;
        let on = |index: u32| -> Vec<IpAddr> {
            let own = all.iter().filter(|it| it.interface == index).map(|it| it.address);
            own.filter(|it| !is_local(it)).collect()
        };
        Ok(Some(on(interface)).filter(|own| !own.is_empty()).unwrap_or_else(|| on(LOOPBACK)))
    }

    fn addresses(&mut self) -> io::Result<Vec<OwnAddress>> {
        let replies = self.dump(Message::GetAddress(AddressMessage::default()))?;
        let address = |reply: Message| {
            let Message::NewAddress(message) = reply else { return None };
            let (mut local, mut other) = (None, None);
            for attribute in message.attributes {
                match attribute {
                    AddressAttribute::Local(address) => local = Some(address),
                    AddressAttribute::Address(address) => other = Some(address),
                    _ => {}
                }
            }
            let address = local.or(other)?;
            let peer = other.filter(|other| *other != address);
            Some(OwnAddress { interface: message.header.index, address, peer })
        };
        Ok(replies.into_iter().filter_map(address).collect())
    }
}

struct OwnAddress {
    interface: u32,
    address: IpAddr,
    /// On a point-to-point link.
    peer: Option<IpAddr>,
}
