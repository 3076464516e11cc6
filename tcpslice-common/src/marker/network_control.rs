//! The packets that keep the network itself alive, and so go ahead of best effort.
//!
//! Each purpose has a small bucket of its own on each link. Forging one kind, or provoking a router
//! into sending it, then wins under a hundredth of the link, and costs the other kinds nothing.

use zerocopy::{Immutable, IntoBytes, TryFromBytes};

use super::bucket::{Drawn, TokenBucket};
use super::verdict::Class;
use crate::packet::parser::{Network, find_network};
use crate::packet::{Bytes, Framing, Segment};
use crate::units::{Bps, Nanos};

/// The controller's usual port. Markers let a little of its traffic pass best effort unvouched for.
pub const CONTROL_PORT: u16 = 7473;

const ICMP: u8 = 1;
const ICMPV6: u8 = 58;
const OSPF: u8 = 89;
const VRRP: u8 = 112;
const BGP_PORT: u16 = 179;
const OSPF_HELLO: u8 = 1;

/// Enough for a BFD session at 100 ms, on a link that can spare it.
const LEAST_RATE: Bps = Bps(16_000);
const DEPTH_IN_TIME: Nanos = Nanos::from_millis(20);
const FRAME_BYTES: u32 = 1_518;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purpose {
    /// The node's own BFD, VRRP and OSPF hellos.
    Liveness,
    /// The rest of its OSPF, and its BGP.
    Routing,
    /// Its ARP and neighbour discovery.
    Neighbours,
    /// Its ICMP errors.
    Errors,
    /// ARP, neighbour discovery and ICMP errors that it only passes on.
    Foreign,
    /// TCP on the controller's port that the controller has not vouched for.
    Control,
}

impl Purpose {
    /// What anyone can send must not wait in one queue with a router's hellos.
    pub fn class(self) -> Class {
        if self == Self::Foreign || self == Self::Control {
            Class::Signalling
        } else {
            Class::NetworkControl
        }
    }

    /// It `is_own` if this node made it, or the tunnel's packet around it.
    #[inline(always)]
    pub fn of_segment(segment: &Segment, is_own: bool) -> Option<Self> {
        let (flow, is_own) = (&segment.flow, is_own && segment.tunnel_bytes() == 0);
        let uses = |port: u16| flow.source_port == port || flow.destination_port == port;
        match segment.is_udp {
            true => (is_own && is_bfd(flow.destination_port)).then_some(Self::Liveness),
            false if uses(CONTROL_PORT) => Some(Self::Control),
            false => (is_own && uses(BGP_PORT)).then_some(Self::Routing),
        }
    }

    /// For a packet that is neither TCP nor UDP.
    #[inline(always)]
    pub fn of<B: Bytes + ?Sized>(packet: &B, framing: Framing, is_own: bool) -> Option<Self> {
        let (protocol, offset) = match find_network(packet, framing, 0).ok()? {
            (Network::Arp, _) => {
                return Some(if is_own { Self::Neighbours } else { Self::Foreign });
            }
            (Network::Ipv4, start) => {
                let ip: [u8; 10] = packet.read(start)?;
                // A later fragment has no header to read.
                let is_first = u16::from_be_bytes([ip[6], ip[7]]) & 0x1fff == 0;
                is_first.then_some((ip[9], start + u32::from(ip[0] & 0xf) * 4))?
            }
            (Network::Ipv6, start) => (packet.read::<1>(start + 6)?[0], start + 40),
        };
        let [first, second] = packet.read(offset)?;
        let purpose = match (protocol, first) {
            (ICMP, 3 | 11 | 12) | (ICMPV6, 1..=4) => Self::Errors,
            (ICMPV6, 133..=137) => Self::Neighbours,
            _ if !is_own => return None,
            (OSPF, _) if second != OSPF_HELLO => Self::Routing,
            (OSPF | VRRP, _) => Self::Liveness,
            _ => return None,
        };
        Some(if is_own { purpose } else { Self::Foreign })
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
        // Or the compiler would drop the bounds check, which the verifier needs.
        let budget = self.0.get_mut(core::hint::black_box(purpose as usize));
        let fits = budget.is_some_and(|it| it.bucket.take(&mut it.drawn, bytes, now));
        if fits { purpose.class() } else { Class::BestEffort }
    }
}
