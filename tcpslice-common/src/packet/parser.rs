//! The packet parser: finds the TCP or UDP flow in a frame, or says why there is none.

use super::flow::map_ipv4;
use super::segment::{
    Bytes, ETHERNET_HEADER_BYTES, ETHERTYPE_IPV4, ETHERTYPE_IPV6, Framing, IPV4_HEADER_BYTES,
    IPV6_HEADER_BYTES, IpHeader, Part, Segment, Skip, UDP_HEADER_BYTES,
};
use super::tunnel::Tunnel;

const TCP_HEADER_BYTES: u32 = 20;
const TCP_FIN: u8 = 1;
const TCP_SYN: u8 = 2;
const TCP_PSH: u8 = 8;
const VLAN_TAG_BYTES: u32 = 4;
const MAX_VLAN_TAGS: u32 = 2;
/// RFC 8200 allows each kind once, and destination options twice.
const MAX_EXTENSION_HEADERS: u32 = 5;

pub(crate) const ETHERTYPE_PPPOE: u16 = 0x8864;
const ETHERTYPE_VLAN: u16 = 0x8100;
const ETHERTYPE_QINQ: u16 = 0x88a8;

/// With PPP's protocol number, which comes last.
pub(crate) const PPPOE_HEADER_BYTES: u32 = 8;
const PPP_IPV4: u16 = 0x0021;
const PPP_IPV6: u16 = 0x0057;

const HOP_BY_HOP: u8 = 0;
const TCP: u8 = 6;
const UDP: u8 = 17;
const ROUTING: u8 = 43;
const FRAGMENT: u8 = 44;
const DESTINATION_OPTIONS: u8 = 60;
const IPV4_MORE_FRAGMENTS: u16 = 0x2000;
const IPV4_OFFSET: u16 = 0x1fff;
const IPV6_MORE_FRAGMENTS: u16 = 1;
const IPV6_OFFSET: u16 = 0xfff8;

/// Where the IP header puts the next one, and how long it says that the whole packet is.
struct Extent {
    offset: u32,
    /// `u32::MAX` for a super-packet too long for the length field.
    end: u32,
}

#[inline(always)]
pub fn parse<B: Bytes + ?Sized>(packet: &B, framing: Framing) -> Result<Segment, Skip> {
    let mut segment = Segment::default();
    parse_into(packet, framing, &mut segment).map(|()| segment)
}

/// Spares a BPF program the stack for a copy.
#[inline(always)]
pub fn parse_into<B: Bytes + ?Sized>(
    packet: &B,
    framing: Framing,
    segment: &mut Segment,
) -> Result<(), Skip> {
    let outer = find_network(packet, framing, 0)?;
    segment.pppoe_bytes = if outer.is_in_pppoe { PPPOE_HEADER_BYTES as u8 } else { 0 };
    let end = read_layer(packet, outer, segment)?;
    segment.outer = segment.ip;
    if let Some(kind) = Tunnel::of(segment).filter(|_| segment.part == Part::Whole) {
        segment.has_outer_checksum = packet.read(segment.header_bytes - 2) != Some([0, 0]);
        let (framing, start) = kind.open(packet, segment.header_bytes)?;
        let inner_end = read_layer(packet, find_network(packet, framing, start)?, segment)?;
        if inner_end > end || Tunnel::of(segment).is_some() {
            return Err(Skip::Unreadable);
        }
    }
    if segment.part == Part::Later { Err(Skip::Fragment) } else { Ok(()) }
}

/// The outermost IP header of any packet.
#[inline(always)]
pub fn outer_header<B: Bytes + ?Sized>(packet: &B, framing: Framing) -> Option<IpHeader> {
    let Layer { network, offset, .. } = find_network(packet, framing, 0).ok()?;
    let first = u16::from_be_bytes(packet.read(offset).filter(|_| network != Network::Other)?);
    let is_ipv6 = network == Network::Ipv6;
    Some(IpHeader { offset, is_ipv6, traffic_class: (first >> if is_ipv6 { 4 } else { 0 }) as u8 })
}

/// Reads one IP header and what it carries. Returns where it says that the packet ends.
#[inline(always)]
fn read_layer<B: Bytes + ?Sized>(
    packet: &B,
    Layer { network, offset, .. }: Layer,
    segment: &mut Segment,
) -> Result<u32, Skip> {
    (segment.ip.offset, segment.ip.is_ipv6) = (offset, network == Network::Ipv6);
    let Extent { offset, end } = match network {
        Network::Other => return Err(Skip::NotTcp),
        Network::Ipv4 => read_ipv4(packet, segment)?,
        Network::Ipv6 => read_ipv6(packet, segment)?,
    };
    let ports: [u8; 4] = if segment.part == Part::Later {
        segment.header_bytes = offset;
        [0; 4]
    } else if segment.is_udp {
        let [ports @ .., _, _, _, _] = packet.read::<8>(offset).ok_or(Skip::Unreadable)?;
        segment.header_bytes = offset + UDP_HEADER_BYTES;
        ports
    } else {
        let tcp: [u8; 14] = packet.read(offset).ok_or(Skip::Unreadable)?;
        let tcp_bytes = u32::from(tcp[12] >> 4) * 4;
        if tcp_bytes < TCP_HEADER_BYTES {
            return Err(Skip::Unreadable);
        }
        segment.sequence = u32::from_be_bytes([tcp[4], tcp[5], tcp[6], tcp[7]]);
        (segment.is_fin, segment.is_syn) = (tcp[13] & TCP_FIN != 0, tcp[13] & TCP_SYN != 0);
        segment.is_push = tcp[13] & TCP_PSH != 0;
        segment.header_bytes = offset + tcp_bytes;
        [tcp[0], tcp[1], tcp[2], tcp[3]]
    };
    segment.flow.source_port = u16::from_be_bytes([ports[0], ports[1]]);
    segment.flow.destination_port = u16::from_be_bytes([ports[2], ports[3]]);
    segment.has_payload = end > segment.header_bytes;
    Ok(end)
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Network {
    Ipv4,
    Ipv6,
    /// The two bytes before it are its type, or its length.
    Other,
}

/// What a frame carries, and where.
#[derive(Clone, Copy)]
pub(crate) struct Layer {
    pub network: Network,
    pub offset: u32,
    is_in_pppoe: bool,
}

/// What follows the link's header at `start`.
#[inline(always)]
pub(crate) fn find_network<B: Bytes + ?Sized>(
    packet: &B,
    framing: Framing,
    start: u32,
) -> Result<Layer, Skip> {
    let at = |network, offset| Layer { network, offset, is_in_pppoe: false };
    if framing == Framing::Bare {
        let [first] = packet.read(start).ok_or(Skip::Unreadable)?;
        return Ok(at(if first >> 4 == 6 { Network::Ipv6 } else { Network::Ipv4 }, start));
    }
    let type_before =
        |offset: u32| packet.read(offset - 2).map(u16::from_be_bytes).ok_or(Skip::Unreadable);
    let mut offset = start + ETHERNET_HEADER_BYTES;
    for _ in 0..=MAX_VLAN_TAGS {
        match type_before(offset)? {
            ETHERTYPE_IPV4 => return Ok(at(Network::Ipv4, offset)),
            ETHERTYPE_IPV6 => return Ok(at(Network::Ipv6, offset)),
            ETHERTYPE_VLAN | ETHERTYPE_QINQ => offset += VLAN_TAG_BYTES,
            ETHERTYPE_PPPOE => {
                let network = match type_before(offset + PPPOE_HEADER_BYTES)? {
                    PPP_IPV4 => Network::Ipv4,
                    PPP_IPV6 => Network::Ipv6,
                    _ => return Ok(at(Network::Other, offset)),
                };
                return Ok(Layer {
                    network,
                    offset: offset + PPPOE_HEADER_BYTES,
                    is_in_pppoe: true,
                });
            }
            _ => return Ok(at(Network::Other, offset)),
        }
    }
    Err(Skip::Unreadable)
}

#[inline(always)]
fn read_ipv4<B: Bytes + ?Sized>(packet: &B, segment: &mut Segment) -> Result<Extent, Skip> {
    let start = segment.ip.offset;
    let ip: [u8; 20] = packet.read(start).ok_or(Skip::Unreadable)?;
    let ip_bytes = u32::from(ip[0] & 0xf) * 4;
    if ip[0] >> 4 != 4 || ip_bytes < IPV4_HEADER_BYTES {
        return Err(Skip::Unreadable);
    }
    if ip[9] != TCP && ip[9] != UDP {
        return Err(Skip::NotTcp);
    }
    segment.is_udp = ip[9] == UDP;
    let fragment = u16::from_be_bytes([ip[6], ip[7]]);
    segment.part = Part::of(fragment & IPV4_OFFSET != 0, fragment & IPV4_MORE_FRAGMENTS != 0);
    segment.fragment_id = u16::from_be_bytes([ip[4], ip[5]]).into();
    segment.ip.traffic_class = ip[1];
    segment.flow.source = map_ipv4([ip[12], ip[13], ip[14], ip[15]]);
    segment.flow.destination = map_ipv4([ip[16], ip[17], ip[18], ip[19]]);
    let length = u32::from(u16::from_be_bytes([ip[2], ip[3]]));
    Ok(Extent { offset: start + ip_bytes, end: if length > 0 { start + length } else { u32::MAX } })
}

#[inline(always)]
fn read_ipv6<B: Bytes + ?Sized>(packet: &B, segment: &mut Segment) -> Result<Extent, Skip> {
    let start = segment.ip.offset;
    let ip: [u8; 8] = packet.read(start).ok_or(Skip::Unreadable)?;
    if ip[0] >> 4 != 6 {
        return Err(Skip::Unreadable);
    }
    segment.ip.traffic_class = ip[0] << 4 | ip[1] >> 4;
    packet.read_into(start + 8, &mut segment.flow.source).ok_or(Skip::Unreadable)?;
    packet.read_into(start + 24, &mut segment.flow.destination).ok_or(Skip::Unreadable)?;
    let length = u32::from(u16::from_be_bytes([ip[4], ip[5]]));
    let (mut next, mut offset) = (ip[6], start + IPV6_HEADER_BYTES);
    let end = if length > 0 { offset + length } else { u32::MAX };
    for _ in 0..=MAX_EXTENSION_HEADERS {
        match next {
            TCP | UDP => {
                segment.is_udp = next == UDP;
                return Ok(Extent { offset, end });
            }
            _ if segment.part == Part::Later => return Err(Skip::Unreadable),
            FRAGMENT => {
                let [following, _, high, low, id @ ..] =
                    packet.read::<8>(offset).ok_or(Skip::Unreadable)?;
                let fragment = u16::from_be_bytes([high, low]);
                segment.part =
                    Part::of(fragment & IPV6_OFFSET != 0, fragment & IPV6_MORE_FRAGMENTS != 0);
                (next, offset, segment.fragment_id) =
                    (following, offset + 8, u32::from_ne_bytes(id));
            }
            HOP_BY_HOP | ROUTING | DESTINATION_OPTIONS => {
                let [following, words] = packet.read(offset).ok_or(Skip::Unreadable)?;
                next = following;
                offset += (u32::from(words) + 1) * 8;
            }
            _ => return Err(Skip::NotTcp),
        }
    }
    Err(Skip::Unreadable)
}
