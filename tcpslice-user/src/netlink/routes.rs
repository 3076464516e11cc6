//! Where this namespace's packets go.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use rtnetlink::RouteMessageBuilder;
use rtnetlink::packet_core::NLM_F_ACK;
use rtnetlink::packet_route::RouteNetlinkMessage as Message;
use rtnetlink::packet_route::address::{AddressAttribute, AddressMessage};
use rtnetlink::packet_route::route::{RouteAddress, RouteAttribute, RouteMessage, RouteVia};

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

impl Netlink {
    /// The routes to the internet, IPv4's first.
    fn ways_out(&mut self, interface: Option<u32>) -> Vec<RouteMessage> {
        let route = |address: IpAddr| {
            let bits = ipnet::IpNet::from(address).prefix_len();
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

    pub fn addresses(&mut self) -> io::Result<Vec<OwnAddress>> {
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

pub struct OwnAddress {
    interface: u32,
    pub address: IpAddr,
    /// On a point-to-point link.
    peer: Option<IpAddr>,
}
