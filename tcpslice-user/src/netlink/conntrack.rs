//! Asks the kernel's connection tracking what its NAT makes of a TCP flow.

use std::io;
use std::net::SocketAddr;

use netlink_packet_netfilter::conntrack::{
    ConntrackAttribute, ConntrackMessage, IPTuple, ProtoTuple, Protocol, Tuple,
};
use netlink_packet_netfilter::{
    NetfilterHeader, NetfilterMessage, NetfilterMessageInner, NetfilterProtoFamily,
};
use rtnetlink::packet_core::{NLM_F_REQUEST, NetlinkMessage, NetlinkPayload};
use rtnetlink::sys::protocols::NETLINK_NETFILTER;
use rtnetlink::sys::{self, Socket};
use tcpslice_common::packet::flow::FlowKey;

use super::reply::unreadable;
use crate::system::netns;

pub struct Conntrack(Socket);

impl Conntrack {
    /// `None` while nothing is tracked. To ask then would load the kernel's modules for nothing.
    pub fn open() -> io::Result<Option<Self>> {
        if !netns::sysctl("netfilter/nf_conntrack_count").is_ok_and(|count| count != "0") {
            return Ok(None);
        }
        let mut socket = Socket::new(NETLINK_NETFILTER)?;
        socket.bind_auto()?;
        socket.connect(&sys::SocketAddr::new(0, 0))?;
        Ok(Some(Self(socket)))
    }

    /// As a packet leaves that arrives as `flow`, in either direction of its connection.
    pub fn translate(&mut self, flow: FlowKey) -> io::Result<FlowKey> {
        let Some(attributes) = self.entry_of(flow)? else { return Ok(flow) };
        let mut directions = attributes.iter().filter_map(|attribute| match attribute {
            ConntrackAttribute::CtaTupleOrig(tuple) | ConntrackAttribute::CtaTupleReply(tuple) => {
                flow_of(tuple)
            }
            _ => None,
        });
        // Each direction leaves as the answer to what arrives in the other.
        match (directions.next(), directions.next()) {
            (Some(own), Some(other)) | (Some(other), Some(own)) if own == flow => {
                Ok(other.reversed())
            }
            _ => Err(unreadable()),
        }
    }

    fn entry_of(&mut self, flow: FlowKey) -> io::Result<Option<Vec<ConntrackAttribute>>> {
        let (from, to) = (flow.from(), flow.to());
        if from.is_ipv4() != to.is_ipv4() {
            return Ok(None);
        }
        let family =
            if from.is_ipv4() { NetfilterProtoFamily::IPv4 } else { NetfilterProtoFamily::IPv6 };
        let tuple = vec![
            Tuple::Ip(vec![
                IPTuple::SourceAddress(from.ip()),
                IPTuple::DestinationAddress(to.ip()),
            ]),
            Tuple::Proto(vec![
                ProtoTuple::Protocol(Protocol::Tcp),
                ProtoTuple::SourcePort(from.port()),
                ProtoTuple::DestinationPort(to.port()),
            ]),
        ];
        let get = ConntrackMessage::Get(vec![ConntrackAttribute::CtaTupleOrig(tuple)]);
        let mut request =
            NetlinkMessage::from(NetfilterMessage::new(NetfilterHeader::new(family, 0, 0), get));
        request.header.flags = NLM_F_REQUEST;
        request.finalize();
        let mut bytes = vec![0; request.buffer_len()];
        request.serialize(&mut bytes);
        self.0.send(&bytes, 0)?;
        let reply = NetlinkMessage::<NetfilterMessage>::deserialize(&self.0.recv_from_full()?.0);
        match reply.map_err(|_| unreadable())?.payload {
            NetlinkPayload::InnerMessage(NetfilterMessage {
                inner: NetfilterMessageInner::Conntrack(ConntrackMessage::New(attributes)),
                ..
            }) => Ok(Some(attributes)),
            NetlinkPayload::Error(error) if error.raw_code() == -libc::ENOENT => Ok(None),
            NetlinkPayload::Error(error) => Err(error.to_io()),
            _ => Err(unreadable()),
        }
    }
}

fn flow_of(tuple: &[Tuple]) -> Option<FlowKey> {
    let (mut addresses, mut ports) = ([None; 2], [None; 2]);
    for part in tuple {
        match part {
            Tuple::Ip(fields) => fields.iter().for_each(|field| match field {
                IPTuple::SourceAddress(address) => addresses[0] = Some(*address),
                IPTuple::DestinationAddress(address) => addresses[1] = Some(*address),
                _ => {}
            }),
            Tuple::Proto(fields) => fields.iter().for_each(|field| match field {
                ProtoTuple::SourcePort(port) => ports[0] = Some(*port),
                ProtoTuple::DestinationPort(port) => ports[1] = Some(*port),
                _ => {}
            }),
            _ => {}
        }
    }
    let end = |index: usize| Some(SocketAddr::new(addresses[index]?, ports[index]?));
    Some(FlowKey::new(end(0)?, end(1)?))
}
