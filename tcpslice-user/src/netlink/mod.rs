//! Blocking rtnetlink requests. A socket stays in the namespace in which it was opened.

pub mod clsact;
pub mod queues;
mod tc;

use std::io;

use anyhow::{Context, Result};
use rtnetlink::packet_core::{
    NLM_F_ACK, NLM_F_DUMP, NLM_F_REQUEST, NetlinkMessage, NetlinkPayload,
};
use rtnetlink::packet_route::RouteNetlinkMessage;
use rtnetlink::packet_route::link::{LinkAttribute, LinkLayerType, LinkMessage};
use rtnetlink::sys::protocols::NETLINK_ROUTE;
use rtnetlink::sys::{Socket, SocketAddr};
use tcpslice_common::packet::{ETHERNET_HEADER_BYTES, Framing};
use tcpslice_core::network::text::printable;

pub struct Netlink {
    socket: Socket,
    sequence: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Interface {
    pub index: u32,
    pub mtu: u32,
    pub framing: Framing,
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
        self.exchange(message, NLM_F_DUMP)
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
        let mut replies = Vec::new();
        loop {
            let (datagram, _) = self.socket.recv_from_full()?;
            let mut rest = &datagram[..];
            while let Some(length) = rest
                .first_chunk()
                .map(|word| u32::from_ne_bytes(*word) as usize)
                .filter(|length| *length > 0)
            {
                // Someone else's qdisc may have attributes that the parser does not know.
                let reply = NetlinkMessage::<RouteNetlinkMessage>::deserialize(rest).ok();
                rest = rest.get(length.next_multiple_of(4)..).unwrap_or_default();
                match reply
                    .filter(|reply| reply.header.sequence_number == self.sequence)
                    .map(|reply| reply.payload)
                {
                    Some(NetlinkPayload::InnerMessage(reply)) => replies.push(reply),
                    Some(NetlinkPayload::Error(error)) if error.code.is_some() => {
                        return Err(error.to_io());
                    }
                    Some(NetlinkPayload::Error(_) | NetlinkPayload::Done(_)) => return Ok(replies),
                    _ => {}
                }
            }
        }
    }

    pub fn interface(&mut self, name: &str) -> Result<Interface> {
        let mut request = LinkMessage::default();
        request.attributes.push(LinkAttribute::IfName(name.to_owned()));
        let reply = self
            .exchange(RouteNetlinkMessage::GetLink(request), NLM_F_ACK)
            .ok()
            .and_then(|mut replies| replies.pop());
        let Some(RouteNetlinkMessage::NewLink(link)) = reply else {
            anyhow::bail!(
                "there is no interface `{}`; correct its name in the network file",
                printable(name)
            );
        };
        let mtu = link.attributes.iter().find_map(|attribute| match attribute {
            LinkAttribute::Mtu(mtu) => Some(*mtu),
            _ => None,
        });
        let has_header =
            matches!(link.header.link_layer_type, LinkLayerType::Ether | LinkLayerType::Loopback);
        let framing = if has_header { Framing::Ethernet } else { Framing::Bare };
        Ok(Interface { index: link.header.index, mtu: mtu.unwrap_or_default(), framing })
    }
}
