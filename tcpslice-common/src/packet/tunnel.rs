//! The tunnels that the parser looks into, each known by its UDP port, and how they carry ECN.

use super::segment::{
    Bytes, ETHERTYPE_IPV4, ETHERTYPE_IPV6, Ecn, Framing, Segment, Skip, decapsulated,
};

/// Each of the three begins with so many.
const BASE_BYTES: u32 = 8;

const VXLAN_HAS_ID: u8 = 0x08;
const GENEVE_CONTROL: u8 = 0x80;
const ETHERTYPE_ETHERNET: u16 = 0x6558;
/// Version 1, and not the charging protocol.
const GTP_VERSION: u8 = 0x30;
const GTP_USER_DATA: u8 = 0xff;
const GTP_HAS_OPTIONS: u8 = 0x07;
const GTP_HAS_EXTENSION: u8 = 0x04;
/// 5G's user data has one.
const MAX_GTP_EXTENSIONS: u32 = 3;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Tunnel {
    Vxlan,
    Geneve,
    Gtp,
}

impl Tunnel {
    #[inline(always)]
    pub fn of(segment: &Segment) -> Option<Self> {
        match segment.flow.destination_port {
            _ if !segment.is_udp => None,
            // The second is Linux's default.
            4789 | 8472 => Some(Self::Vxlan),
            6081 => Some(Self::Geneve),
            2152 => Some(Self::Gtp),
            _ => None,
        }
    }

    /// What it carries behind its header at `start`, and where.
    #[inline(always)]
    pub fn open<B: Bytes + ?Sized>(self, packet: &B, start: u32) -> Result<(Framing, u32), Skip> {
        let [first, second, third, fourth] = packet.read(start).ok_or(Skip::Unreadable)?;
        let end = start + BASE_BYTES;
        match self {
            Self::Vxlan if first & VXLAN_HAS_ID != 0 => Ok((Framing::Ethernet, end)),
            Self::Geneve if first >> 6 == 0 => {
                let framing = match u16::from_be_bytes([third, fourth]) {
                    _ if second & GENEVE_CONTROL != 0 => return Err(Skip::NotTcp),
                    ETHERTYPE_ETHERNET => Framing::Ethernet,
                    ETHERTYPE_IPV4 | ETHERTYPE_IPV6 => Framing::Bare,
                    _ => return Err(Skip::NotTcp),
                };
                Ok((framing, end + u32::from(first) * 4))
            }
            Self::Gtp if first & 0xf0 == GTP_VERSION => match second {
                GTP_USER_DATA => Ok((Framing::Bare, past_gtp_options(packet, first, end)?)),
                _ => Err(Skip::NotTcp),
            },
            _ => Err(Skip::Unreadable),
        }
    }
}

/// The last byte of the options, and of each extension, says whether another follows.
#[inline(always)]
fn past_gtp_options<B: Bytes + ?Sized>(packet: &B, flags: u8, start: u32) -> Result<u32, Skip> {
    let mut end = start + if flags & GTP_HAS_OPTIONS == 0 { 0 } else { 4 };
    if flags & GTP_HAS_EXTENSION == 0 {
        return Ok(end);
    }
    for _ in 0..=MAX_GTP_EXTENSIONS {
        match packet.read(end - 1).ok_or(Skip::Unreadable)? {
            [0, _] => return Ok(end),
            [_, 0] => break,
            [_, words] => end += u32::from(words) * 4,
        }
    }
    Err(Skip::Unreadable)
}

/// Whether the outer and the inner header must be given `ecn`, for the receiver to see it.
///
/// The outer one is enough, but for two cases. A tunnel whose outer header has no ECN may not be
/// marked there. And no outer bits undo an inner CE, or clear the inner bits.
#[inline(always)]
pub fn headers_to_mark(segment: &Segment, ecn: Ecn) -> (bool, bool) {
    let carries_ecn = segment.is_tunnelled() && segment.outer.ecn() != Ecn::NOT_ECT;
    (carries_ecn, !carries_ecn || decapsulated(segment.ip.ecn(), ecn) != ecn)
}
