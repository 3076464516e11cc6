//! The packets that keep the network itself alive, and so go ahead of best effort.
//!
//! Each purpose has a small bucket of its own on each link. Forging one kind, or provoking a router
//! into sending it, then wins under a hundredth of the link, and costs the other kinds nothing.

use zerocopy::{Immutable, IntoBytes, TryFromBytes};

use super::bucket::{Drawn, TokenBucket};
use super::verdict::Class;
use crate::packet::parser::{ETHERTYPE_PPPOE, Layer, Network, PPPOE_HEADER_BYTES, find_network};
use crate::packet::{Bytes, Framing, Segment};
use crate::units::{Bps, Nanos};

/// The controller's usual port. Markers let a little of its traffic pass best effort unvouched for.
pub const CONTROL_PORT: u16 = 7473;

/// The identifier of the echo and timestamp requests with which agents measure queues: "ts" in ASCII.
pub const PROBE_ID: u16 = 0x7473;

const ICMP: u8 = 1;
const ICMPV6: u8 = 58;
const OSPF: u8 = 89;
const VRRP: u8 = 112;
const BGP_PORT: u16 = 179;
const OSPF_HELLO: u8 = 1;
const PTP_PORTS: [u16; 2] = [319, 320];

const ETHERTYPE_ARP: u16 = 0x0806;
/// LACP, and Ethernet's OAM.
const ETHERTYPE_SLOW: u16 = 0x8809;
const ETHERTYPE_PPPOE_DISCOVERY: u16 = 0x8863;
const ETHERTYPE_LONG_LLC: u16 = 0x8870;
const ETHERTYPE_LLDP: u16 = 0x88cc;
pub const ETHERTYPE_PTP: u16 = 0x88f7;
/// Up to this the field is a length, and an LLC header follows.
const LONGEST_LLC: u16 = 1_500;
const LLC_STP: u8 = 0x42;
const LLC_SNAP: u8 = 0xaa;
const LLC_OSI: u8 = 0xfe;
/// From this protocol number on, PPP carries no data.
const PPP_CONTROL: u8 = 0x80;

/// Enough for a BFD session at 100 ms, or a busy line's probes, on a link that can spare it.
const LEAST_RATE: Bps = Bps(32_000);
const DEPTH_IN_TIME: Nanos = Nanos::from_millis(20);
const FRAME_BYTES: u32 = 1_518;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purpose {
    /// The node's own BFD, VRRP, STP, LACP and PPP control, and its OSPF and IS-IS hellos.
    Liveness,
    /// The rest of its OSPF and IS-IS, and its BGP.
    Routing,
    /// Its ARP, neighbour discovery, LLDP, PPPoE discovery and PTP.
    Neighbours,
    /// Its ICMP errors.
    Errors,
    /// Layer 2's protocols, neighbour discovery, PTP and ICMP errors that it only passes on.
    Foreign,
    /// TCP on the controller's port that the controller has not vouched for.
    Control,
    /// An agent's echo request, or its reply. Anyone can forge one, so it shares the foreign bucket.
    Probe,
}

impl Purpose {
    /// What anyone can send must not wait in one queue with a router's hellos.
    pub fn class(self) -> Class {
        if matches!(self, Self::Foreign | Self::Control | Self::Probe) {
            Class::Signalling
        } else {
            Class::NetworkControl
        }
    }

    /// It `is_own` if this node made it, or the tunnel's packet around it.
    #[inline(always)]
    pub fn of_segment(segment: &Segment, is_own: bool) -> Option<Self> {
        let (flow, is_own) = (&segment.flow, is_own && !segment.is_tunnelled());
        let uses = |port: u16| flow.source_port == port || flow.destination_port == port;
        match segment.is_udp {
            true if PTP_PORTS.contains(&flow.destination_port) => {
                Some(if is_own { Self::Neighbours } else { Self::Foreign })
            }
            true => (is_own && is_bfd(flow.destination_port)).then_some(Self::Liveness),
            false if uses(CONTROL_PORT) => Some(Self::Control),
            false => (is_own && uses(BGP_PORT)).then_some(Self::Routing),
        }
    }

    /// For a packet that is neither TCP nor UDP.
    #[inline(always)]
    pub fn of<B: Bytes + ?Sized>(packet: &B, framing: Framing, is_own: bool) -> Option<Self> {
        let Layer { network, offset: start, .. } = find_network(packet, framing, 0).ok()?;
        let (protocol, offset) = match network {
            Network::Other => {
                let purpose = Self::of_layer_2(packet, start)?;
                return Some(if is_own { purpose } else { Self::Foreign });
            }
            Network::Ipv4 => {
                let ip: [u8; 10] = packet.read(start)?;
                // A later fragment has no header to read.
                let is_first = u16::from_be_bytes([ip[6], ip[7]]) & 0x1fff == 0;
                is_first.then_some((ip[9], start + u32::from(ip[0] & 0xf) * 4))?
            }
            Network::Ipv6 => (packet.read::<1>(start + 6)?[0], start + 40),
        };
        let [first, second, _, _, id @ ..] = packet.read::<6>(offset)?;
        let purpose = match (protocol, first) {
            (ICMP, 3 | 11 | 12) | (ICMPV6, 1..=4) => Self::Errors,
            (ICMPV6, 133..=137) => Self::Neighbours,
            (ICMP, 0 | 8 | 13 | 14) | (ICMPV6, 128 | 129) => {
                return (u16::from_be_bytes(id) == PROBE_ID).then_some(Self::Probe);
            }
            _ if !is_own => return None,
            (OSPF, _) if second != OSPF_HELLO => Self::Routing,
            (OSPF | VRRP, _) => Self::Liveness,
            _ => return None,
        };
        Some(if is_own { purpose } else { Self::Foreign })
    }

    /// The frame's type stands before `start`.
    #[inline(always)]
    fn of_layer_2<B: Bytes + ?Sized>(packet: &B, start: u32) -> Option<Self> {
        match u16::from_be_bytes(packet.read(start - 2)?) {
            ETHERTYPE_ARP | ETHERTYPE_LLDP | ETHERTYPE_PPPOE_DISCOVERY | ETHERTYPE_PTP => {
                Some(Self::Neighbours)
            }
            ETHERTYPE_SLOW => Some(Self::Liveness),
            ETHERTYPE_PPPOE => {
                let [protocol] = packet.read(start + PPPOE_HEADER_BYTES - 2)?;
                (protocol >= PPP_CONTROL).then_some(Self::Liveness)
            }
            ..=LONGEST_LLC | ETHERTYPE_LONG_LLC => match packet.read::<8>(start)? {
                // The second is Cisco's spanning tree for each VLAN.
                [LLC_STP, LLC_STP, ..] | [LLC_SNAP, LLC_SNAP, _, 0, 0, 0x0c, 0x01, 0x0b] => {
                    Some(Self::Liveness)
                }
                // IS-IS has three types of hello.
                [LLC_OSI, LLC_OSI, .., 15..=17] => Some(Self::Liveness),
                [LLC_OSI, LLC_OSI, ..] => Some(Self::Routing),
                _ => None,
            },
            _ => None,
        }
    }
}

/// Single hop, echo, multihop, and on the members of a bond.
fn is_bfd(port: u16) -> bool {
    matches!(port, 3784 | 3785 | 4784 | 6784)
}

#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, TryFromBytes, IntoBytes, Immutable)]
struct Budget {
    bucket: TokenBucket,
    drawn: Drawn,
}

/// One link's buckets, by [`Purpose`].
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, TryFromBytes, IntoBytes, Immutable)]
pub struct NetworkControl([Budget; 6]);

impl NetworkControl {
    /// Keeps what has been drawn.
    #[must_use]
    pub fn for_link(mut self, link: Bps) -> Self {
        for (index, budget) in self.0.iter_mut().enumerate() {
            // An agent's first words name all of its connections.
            let (one_in, frames) =
                if index == Purpose::Control as usize { (125, 64) } else { (400, 4) };
            let rate = Bps((link.0 / one_in).max(LEAST_RATE.0.min(link.0 / 20)));
            let depth = u64::from(frames * FRAME_BYTES) + rate.bytes_within(DEPTH_IN_TIME);
            budget.bucket = TokenBucket::new(rate, depth.min(u32::MAX.into()) as u32);
        }
        self
    }

    /// The queue for a packet of `bytes`.
    #[inline(always)]
    pub fn place(&mut self, purpose: Purpose, bytes: u32, now: Nanos) -> Class {
        let owner = if purpose == Purpose::Probe { Purpose::Foreign } else { purpose };
        // Or the compiler would drop the bounds check, which the verifier needs.
        let budget = self.0.get_mut(core::hint::black_box(owner as usize));
        let fits = budget.is_some_and(|it| it.bucket.take(&mut it.drawn, bytes, now));
        if fits { purpose.class() } else { Class::BestEffort }
    }
}
