//! Which rated link a connection leaves a node by, and when the controller is told of that.
//!
//! A policy holds on one link only. A slice's packet that finds none there is a *stray*: it gets no
//! more than a newcomer, and leaves a [`Crossing`] for the agent to answer questions from. Strays
//! are announced at once, and then ever more seldom, as a pooled connection is one for all its life.

use zerocopy::{Immutable, IntoBytes, TryFromBytes};

use super::bucket::{Drawn, TokenBucket};
use super::ecn::Relabel;
use super::policy::Policy;
use crate::packet::flow::FlowKey;
use crate::units::Nanos;

/// A connection that ends sooner after its SYN is never announced.
const FIRST_PAUSE: Nanos = Nanos::from_millis(100);
const LONGEST_PAUSE: Nanos = Nanos::from_millis(12_800);
/// A flow is relabelled until its third announcement, for 0.6 s or more. By then the controller has
/// removed its policies.
const LAST_RELABELLED_PAUSE: Nanos = Nanos::from_millis(400);

/// Each link announces 2,000 a second, and 256 at once. One counts as a byte.
const ANNOUNCEMENTS: TokenBucket =
    TokenBucket { rate_bps: 16_000, fill_ns: 128_000_000, depth_bytes: 256 };

/// One of a node's rated links. Unlike a link's index, it outlasts a change of the file.
#[repr(transparent)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, TryFromBytes, IntoBytes, Immutable)]
pub struct PortId(pub u16);

impl PortId {
    /// In the policies of the agents' own connections, and in all those of format 1.
    pub const ANY: Self = Self(0);

    pub fn allows(self, port: Self) -> bool {
        self == Self::ANY || self == port
    }
}

#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, TryFromBytes, IntoBytes, Immutable)]
pub struct Crossing {
    /// 0 until a packet has passed.
    pub seen_ns: u64,
    announced_ns: u64,
    /// Little-endian. 0 where the next stray is news.
    pause_us: [u8; 3],
    pub relabel: Relabel,
    pub port: PortId,
    /// What a tunnel adds to each frame.
    pub tunnel_bytes: u16,
}

/// Whether a packet lacks ECN, which every packet of a paced sender has.
#[repr(u8)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, TryFromBytes, IntoBytes, Immutable)]
pub enum Unpaced {
    #[default]
    No,
    Tcp,
    Udp,
}

/// What the marker tells its agent.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, TryFromBytes, IntoBytes, Immutable)]
pub struct Stray {
    pub flow: FlowKey,
    pub slice_id: u32,
    pub port: PortId,
    /// These are 0 from a marker of format 2.
    pub is_tunnelled: u8,
    pub unpaced: Unpaced,
}

impl Crossing {
    /// For a connection that has just got a policy, so that the first packet to miss it is news.
    pub fn policed(port: PortId, tunnel_bytes: u16, now: Nanos) -> Self {
        Self { seen_ns: now.0, port, tunnel_bytes, ..Self::default() }
    }

    /// For a connection that is about to lose its policy on a path of several rated links.
    pub fn released(policy: &Policy) -> Self {
        let relabel = match policy {
            Policy { is_last: false, .. } => Relabel::Uncovered,
            Policy { is_unmarked: false, .. } => Relabel::Restored,
            _ => Relabel::Cleared,
        };
        Self { relabel, ..Self::default() }
    }

    pub fn is_released(&self) -> bool {
        self.relabel != Relabel::No && self.relabel != Relabel::OnDetour
    }

    /// Returns whether the stray is to be announced. `announced` is its link's count of those.
    #[inline(always)]
    pub fn pass(&mut self, port: PortId, is_syn: bool, announced: &mut Drawn, now: Nanos) -> bool {
        if port != self.port || is_syn {
            (self.port, self.pause_us) = (port, [0; 3]);
            if !self.is_released() {
                self.relabel = Relabel::OnDetour;
            }
        }
        // The controller asks about a new connection by itself.
        if is_syn {
            (self.announced_ns, self.relabel) = (now.0, Relabel::No);
        }
        self.seen_ns = now.0;
        let [low, middle, high] = self.pause_us;
        let pause = Nanos::from_micros(u32::from_le_bytes([low, middle, high, 0]).into());
        let pause = pause.max(FIRST_PAUSE);
        let is_due = self.announced_ns == 0 || now.since(Nanos(self.announced_ns)) >= pause;
        let is_announced = is_due && ANNOUNCEMENTS.take(announced, 1, now);
        if is_announced {
            self.announced_ns = now.0;
            let [low, middle, high, ..] =
                ((2 * pause.0).min(LONGEST_PAUSE.0) / 1_000).to_le_bytes();
            self.pause_us = [low, middle, high];
            if pause >= LAST_RELABELLED_PAUSE {
                self.relabel = Relabel::No;
            }
        }
        is_announced
    }

    /// Call it after [`Self::pass`]. No flow can turn onto a link that `is_only_way` between its ends.
    #[inline(always)]
    pub fn relabel_on(&self, is_only_way: bool) -> Relabel {
        if is_only_way && self.relabel == Relabel::OnDetour { Relabel::No } else { self.relabel }
    }
}
