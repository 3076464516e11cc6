//! Blocking rtnetlink requests. A socket stays in the namespace in which it was opened.

pub mod clsact;
pub mod conntrack;
pub mod ifb;
pub mod queues;
mod reply;
pub mod routes;
mod tc;

use std::io;

use anyhow::{Context, Result};
use rtnetlink::packet_core::{NLM_F_ACK, NLM_F_DUMP, NLM_F_REQUEST, NetlinkMessage};
use rtnetlink::packet_route::RouteNetlinkMessage;
use rtnetlink::packet_route::link::{LinkAttribute, LinkFlags, LinkLayerType, LinkMessage};
use rtnetlink::sys::protocols::NETLINK_ROUTE;
use rtnetlink::sys::{Socket, SocketAddr};
use tcpslice_common::packet::{ETHERNET_HEADER_BYTES, Framing};
use tcpslice_core::network::text::printable;

const DUMP_TRIES: usize = 8;

pub struct Netlink {
    socket: Socket,
    sequence: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Interface {
    pub index: u32,
    pub mtu: u32,
    pub framing: Framing,
    /// It is a port of a bridge, a bond or Open vSwitch's kernel datapath.
    pub has_master: bool,
}

impl Interface {
    /// Without VLAN tags.
    pub fn frame_bytes(&self) -> u32 {
        self.mtu + if self.framing == Framing::Ethernet { ETHERNET_HEADER_BYTES } else { 0 }
    }
}

impl Netlink {
    pub fn open() -> Result<Self> {
        let mut socket = Socket::new(NETLINK_ROUTE).context("cannot open a netlink socket")?;
        socket.bind_auto()?;
        socket.connect(&SocketAddr::new(0, 0))?;
        Ok(Self { socket, sequence: 0 })
    }

    pub fn change(&mut self, message: RouteNetlinkMessage, flags: u16) -> io::Result<()> {
        self.exchange(message, flags | NLM_F_ACK).map(drop)
    }

    pub fn dump(&mut self, message: RouteNetlinkMessage) -> io::Result<Vec<RouteNetlinkMessage>> {
        let is_torn = |error: &io::Error| error.kind() == io::ErrorKind::Interrupted;
        let mut tries = (0..DUMP_TRIES).map(|_| self.exchange(message.clone(), NLM_F_DUMP));
        let whole = tries.find(|replies| !replies.as_ref().is_err_and(is_torn));
        whole.unwrap_or_else(|| Err(io::Error::other("the kernel's tables keep changing")))
    }

    fn exchange(
        &mut self,
        message: RouteNetlinkMessage,
        flags: u16,
    ) -> io::Result<Vec<RouteNetlinkMessage>> {
        self.sequence = self.sequence.wrapping_add(1);
        let mut request = NetlinkMessage::from(message);
        (request.header.flags, request.header.sequence_number) =
            (NLM_F_REQUEST | flags, self.sequence);
        request.finalize();
        let mut bytes = vec![0; request.buffer_len()];
        request.serialize(&mut bytes);
        self.socket.send(&bytes, 0)?;
        let mut answer = reply::Answer::to(self.sequence);
        while !answer.take(&self.socket.recv_from_full()?.0)? {}
        answer.finish()
    }

    /// The index and name of each.
    pub fn interfaces(&mut self) -> io::Result<Vec<(u32, String)>> {
        let replies = self.dump(RouteNetlinkMessage::GetLink(LinkMessage::default()))?;
        let named = replies.into_iter().filter_map(|reply| {
            let RouteNetlinkMessage::NewLink(link) = reply else { return None };
            link.attributes.into_iter().find_map(|attribute| match attribute {
                LinkAttribute::IfName(name) => Some((link.header.index, name)),
                _ => None,
            })
        });
        Ok(named.collect())
    }

    /// Whether it is switched on, and has a carrier.
    pub fn is_up(&mut self, name: &str) -> Result<bool> {
        Ok(self.link(name)?.header.flags.contains(LinkFlags::Up | LinkFlags::LowerUp))
    }

    pub fn received_bytes(&mut self, name: &str) -> Result<u64> {
        let count = self.link(name)?.attributes.into_iter().find_map(|attribute| match attribute {
            LinkAttribute::Stats64(stats) => Some(stats.rx_bytes),
            _ => None,
        });
        Ok(count.unwrap_or_default())
    }

    fn link(&mut self, name: &str) -> Result<LinkMessage> {
        let mut request = LinkMessage::default();
        request.attributes.push(LinkAttribute::IfName(name.to_owned()));
        let reply = match self.exchange(RouteNetlinkMessage::GetLink(request), NLM_F_ACK) {
            Err(error) if error.raw_os_error() == Some(libc::ENODEV) => None,
            replies => replies.context("cannot ask the kernel for the interface")?.pop(),
        };
        let Some(RouteNetlinkMessage::NewLink(link)) = reply else {
            anyhow::bail!(
                "there is no interface `{}`; correct its name in the network file, or after --dev",
                printable(name)
            );
        };
        Ok(link)
    }

    pub fn interface(&mut self, name: &str) -> Result<Interface> {
        let link = self.link(name)?;
        let mtu = link.attributes.iter().find_map(|attribute| match attribute {
            LinkAttribute::Mtu(mtu) => Some(*mtu),
            _ => None,
        });
        let has_header =
            matches!(link.header.link_layer_type, LinkLayerType::Ether | LinkLayerType::Loopback);
        let framing = if has_header { Framing::Ethernet } else { Framing::Bare };
        let mtu = mtu.context("the kernel does not say what MTU the interface has")?;
        let has_master =
            link.attributes.iter().any(|it| matches!(it, LinkAttribute::Controller(_)));
        Ok(Interface { index: link.header.index, mtu, framing, has_master })
    }
}
