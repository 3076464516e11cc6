//! What the parser reads from, and what it finds.

use super::flow::FlowKey;

/// Random access to a packet that need not be contiguous.
pub trait Bytes {
    /// `None` past the end.
    fn read<const N: usize>(&self, offset: u32) -> Option<[u8; N]>;

    /// For what is only copied, and would otherwise pass through the registers byte by byte.
    fn read_into<const N: usize>(&self, offset: u32, bytes: &mut [u8; N]) -> Option<()> {
        self.read(offset).map(|read| *bytes = read)
    }
}

impl Bytes for [u8] {
    fn read<const N: usize>(&self, offset: u32) -> Option<[u8; N]> {
        self.get(offset as usize..)?.first_chunk().copied()
    }
}

/// What stands before the IP header.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Framing {
    Ethernet,
    /// Nothing, as on tun and WireGuard devices.
    Bare,
}

/// The two ECN bits of the IP header.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Ecn(pub u8);

impl Ecn {
    pub const NOT_ECT: Self = Self(0);
    pub const ECT_1: Self = Self(1);
    pub const ECT_0: Self = Self(2);
    pub const CE: Self = Self(3);
    pub const MASK: u8 = 3;
}

pub const fn dscp_of(traffic_class: u8) -> u8 {
    traffic_class >> 2
}

pub const fn traffic_class_of(dscp: u8) -> u8 {
    dscp << 2
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Skip {
    /// Nor UDP.
    NotTcp,
    /// A fragment after the first, which alone has the ports. The rest of its [`Segment`] is filled.
    Fragment,
    /// Truncated, malformed, or with more tags, extension headers or tunnels than are searched.
    Unreadable,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct IpHeader {
    pub offset: u32,
    pub is_ipv6: bool,
    pub traffic_class: u8,
}

impl IpHeader {
    pub fn ecn(&self) -> Ecn {
        Ecn(self.traffic_class & Ecn::MASK)
    }
}

/// A TCP segment or a UDP datagram. In a tunnel, the inner one.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Segment {
    pub flow: FlowKey,
    /// 0 for UDP.
    pub sequence: u32,
    pub ip: IpHeader,
    /// Outside a tunnel it is `ip`.
    pub outer: IpHeader,
    /// Everything up to the payload.
    pub header_bytes: u32,
    /// By the IP header, which leaves out Ethernet's padding.
    pub has_payload: bool,
    pub is_fin: bool,
    pub is_syn: bool,
    pub is_push: bool,
    pub is_udp: bool,
    /// Its tunnel's UDP header has a checksum, which covers `ip`.
    pub has_outer_checksum: bool,
    pub part: Part,
    /// Of a PPPoE header before `outer`.
    pub pppoe_bytes: u8,
    /// What the fragments of one packet have in common.
    pub fragment_id: u32,
}

/// Which part of its IP packet a frame carries.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Part {
    #[default]
    Whole,
    First,
    Later,
}

impl Part {
    #[inline(always)]
    pub(super) fn of(has_offset: bool, has_more: bool) -> Self {
        match (has_offset, has_more) {
            (true, _) => Self::Later,
            (false, true) => Self::First,
            (false, false) => Self::Whole,
        }
    }
}

impl Segment {
    /// It lies within another IP packet.
    pub fn is_tunnelled(&self) -> bool {
        self.ip.offset != self.outer.offset
    }

    /// What a tunnel and PPPoE add to each of its frames, of which its sender knows nothing.
    pub fn tunnel_bytes(&self) -> u32 {
        self.ip.offset - self.outer.offset + u32::from(self.pppoe_bytes)
    }

    /// As its receiver will see it.
    #[inline(always)]
    pub fn ecn(&self) -> Ecn {
        decapsulated(self.ip.ecn(), self.outer.ecn())
    }
}

/// What a tunnel's end makes of the two headers' bits (RFC 6040, section 4.2).
#[inline(always)]
pub fn decapsulated(inner: Ecn, outer: Ecn) -> Ecn {
    let is_final = inner == Ecn::NOT_ECT || inner == Ecn::CE;
    if !is_final && (outer == Ecn::CE || outer == Ecn::ECT_1) { outer } else { inner }
}

pub const ETHERNET_HEADER_BYTES: u32 = 14;
pub const IPV4_HEADER_BYTES: u32 = 20;
pub const IPV6_HEADER_BYTES: u32 = 40;
pub const UDP_HEADER_BYTES: u32 = 8;
pub(crate) const ETHERTYPE_IPV4: u16 = 0x0800;
pub(crate) const ETHERTYPE_IPV6: u16 = 0x86dd;

/// The segments and link-layer bytes that a packet becomes on the wire.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct WireSize {
    pub segments: u32,
    pub bytes: u32,
}

impl WireSize {
    /// `segment_bytes` is a super-packet's payload per segment, and 0 for any other packet.
    pub fn of(packet_bytes: u32, header_bytes: u32, segment_bytes: u32) -> Self {
        if segment_bytes == 0 {
            return Self { segments: 1, bytes: packet_bytes };
        }
        let segments = packet_bytes.saturating_sub(header_bytes).div_ceil(segment_bytes).max(1);
        Self {
            segments,
            bytes: packet_bytes.saturating_add((segments - 1).saturating_mul(header_bytes)),
        }
    }
}
