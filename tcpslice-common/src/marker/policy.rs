//! The marking law: what a rated link's egress does with one packet.
//!
//! *Marking.* A hop sets CE on its share of a flow's not-yet-marked packets, so the hops of a path
//! compose as 1 − Π(1 − share), as in the paper's equation for m. `diffused` carries the rounding
//! error from packet to packet, where `random` tosses a coin.
//!
//! *Policing.* The first rated hop holds a flow to a token bucket. It drops nothing for that: the
//! excess goes to [`crate::marker::lending`], and [`crate::marker::ecn`] tells the later hops of it.

use zerocopy::{FromBytes, Immutable, IntoBytes, TryFromBytes};

use super::bucket::{Drawn, TokenBucket};
use super::crossing::PortId;
use super::verdict::{Class, Reason, Verdict};
use crate::host::source::UNPACED_SEGMENTS;
use crate::packet::{Ecn, WireSize};
use crate::units::{BILLION, Nanos};

const EXCESS_FORGIVEN_ONE_IN: u64 = 32;

#[repr(u8)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, TryFromBytes, IntoBytes, Immutable)]
pub enum Role {
    /// The data of a connection that has no promise.
    #[default]
    BestEffort,
    /// A paced sender's data at its first rated hop. Its excess is counted as demoted.
    Police,
    /// The same at a later hop.
    Follow,
    /// The ACKs that come back for admitted data, and the agents' own connections.
    Acks,
    /// As `Police` and `Follow`, for a sender that is not paced, and is expected to borrow.
    PoliceAndLend,
    FollowAndLend,
}

impl Role {
    pub fn for_data(is_first_hop: bool, lends: bool) -> Self {
        match (is_first_hop, lends) {
            (true, false) => Self::Police,
            (false, false) => Self::Follow,
            (true, true) => Self::PoliceAndLend,
            (false, true) => Self::FollowAndLend,
        }
    }

    pub fn polices(self) -> bool {
        self == Self::Police || self == Self::PoliceAndLend
    }

    pub fn lends(self) -> bool {
        self == Self::PoliceAndLend || self == Self::FollowAndLend
    }

    pub fn is_for_admitted_data(self) -> bool {
        self != Self::BestEffort && self != Self::Acks
    }
}

#[repr(u8)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, TryFromBytes, IntoBytes, Immutable)]
pub enum Marking {
    #[default]
    Diffused,
    Random,
}

/// What the controller tells one hop about one flow.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, TryFromBytes, IntoBytes, Immutable)]
pub struct Policy {
    /// Enforced at the first hop and for ACKs. Later hops keep it for a restarted controller to read.
    pub bucket: TokenBucket,
    pub share_ppb: u32,
    pub slice_id: u32,
    pub role: Role,
    /// No rated link follows. It is false from a controller of format 2.
    pub is_last: bool,
    /// The link on which it holds.
    pub port: PortId,
    pub marking: Marking,
    /// Its sender reads no marks, as a rule because its peer has not agreed to ECN.
    pub is_unmarked: bool,
    /// The most that a tunnel adds to each of the flow's frames, on any rated link.
    pub tunnel_bytes: u16,
}

/// What one hop remembers about one flow. Packet counts are in segments, and wrap.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, FromBytes, IntoBytes, Immutable)]
pub struct Meter {
    pub bytes: u64,
    pub segments: u64,
    /// Marks owed, or if negative made in advance.
    pub owed_ppb: i64,
    pub drawn: Drawn,
    pub marked: u32,
    pub demoted: u32,
    pub not_ect: u32,
    /// Segments of super-packets that were larger than the whole bucket.
    /// It has 24 bits, the lowest first.
    pub oversize: [u8; 3],
    /// What [`crate::marker::ecn`] remembers of the latest packet.
    pub latest: u8,
}

impl Meter {
    #[inline(always)]
    fn oversize(&self) -> u32 {
        let [low, middle, high] = self.oversize;
        u32::from_le_bytes([low, middle, high, 0])
    }

    pub fn oversize_since(&self, before: &Self) -> u32 {
        self.oversize().wrapping_sub(before.oversize()) & 0xff_ffff
    }

    /// A host that is briefly held up bunches a few packets, through no fault of the sender.
    pub fn seldom_exceeds(&self) -> bool {
        u64::from(self.demoted) * EXCESS_FORGIVEN_ONE_IN <= self.segments
    }
}

/// The clock and the dice, which cost time and are asked only when needed.
pub trait Surroundings {
    fn now(&mut self) -> Nanos;
    fn random(&mut self) -> u32;
}

impl Policy {
    /// [`Class::Borrowed`] means that the grant does not cover it, and it may look for other room.
    #[inline(always)]
    pub fn treat(
        &self,
        meter: &mut Meter,
        size: WireSize,
        ecn: Ecn,
        around: &mut impl Surroundings,
    ) -> Verdict {
        meter.bytes += u64::from(size.bytes);
        meter.segments += u64::from(size.segments);
        if self.role == Role::BestEffort {
            let ecn = if ecn == Ecn::ECT_0 { Ecn::ECT_1 } else { ecn };
            return Verdict::new(Class::BestEffort, ecn, Reason::Demoted);
        }
        if self.role == Role::Acks {
            let fits = self.bucket.take(&mut meter.drawn, size.bytes, around.now());
            return match fits {
                true => Verdict::new(Class::Signalling, ecn, Reason::Signalling),
                false => Verdict::new(Class::BestEffort, ecn, Reason::OverSignalling),
            };
        }
        let entitled = (ecn == Ecn::ECT_0 || ecn == Ecn::CE)
            && (!self.role.polices()
                || self.bucket.take(&mut meter.drawn, size.bytes, around.now()));
        if !entitled {
            return self.demote(meter, size, ecn);
        }
        let marks = ecn != Ecn::CE && self.mark_is_due(meter, size.segments, around);
        if marks {
            meter.marked = meter.marked.wrapping_add(size.segments);
        }
        let ecn = if marks { Ecn::CE } else { ecn };
        Verdict::new(Class::Guaranteed, ecn, Reason::Granted)
    }

    #[inline(always)]
    fn demote(&self, meter: &mut Meter, size: WireSize, ecn: Ecn) -> Verdict {
        if ecn == Ecn::NOT_ECT {
            meter.not_ect = meter.not_ect.wrapping_add(size.segments);
            return Verdict::new(Class::BestEffort, ecn, Reason::NotEct);
        }
        if self.role.lends() {
            return Verdict::new(Class::Borrowed, Ecn::ECT_1, Reason::Borrowed);
        }
        // Linux sends a connection's first segments unpaced, through no fault of the sender.
        if meter.segments <= u64::from(UNPACED_SEGMENTS) {
            return Verdict::new(Class::Signalling, Ecn::ECT_1, Reason::Forgiven);
        }
        meter.demoted = meter.demoted.wrapping_add(size.segments);
        if u64::from(size.bytes) > self.bucket.depth_bytes {
            let [count @ .., _] = meter.oversize().wrapping_add(size.segments).to_le_bytes();
            meter.oversize = count;
        }
        // It may have stopped pacing, with no controller there to say so.
        Verdict::new(Class::Borrowed, Ecn::ECT_1, Reason::Borrowed)
    }

    /// A mark on a super-packet marks all of its segments, and is weighed so.
    #[inline(always)]
    fn mark_is_due(
        &self,
        meter: &mut Meter,
        segments: u32,
        around: &mut impl Surroundings,
    ) -> bool {
        if self.marking == Marking::Random {
            return (u64::from(around.random()) * BILLION) >> u32::BITS < u64::from(self.share_ppb);
        }
        let whole = (u64::from(segments) * BILLION) as i64;
        meter.owed_ppb += i64::from(segments) * i64::from(self.share_ppb);
        let due = meter.owed_ppb * 2 >= whole;
        if due {
            meter.owed_ppb -= whole;
        }
        due
    }
}

/// What a link, or one level of it, spends on packets that match a slice, and that nothing else
/// covers.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, TryFromBytes, IntoBytes, Immutable)]
pub struct Allowance {
    /// The pool of the slices without `messages`: what the analysis has found to be spare.
    pub guaranteed: TokenBucket,
    /// For ACKs and handshakes.
    pub signalling: TokenBucket,
}

#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, TryFromBytes, IntoBytes, Immutable)]
pub struct AllowanceUse {
    pub guaranteed: Drawn,
    pub signalling: Drawn,
}
