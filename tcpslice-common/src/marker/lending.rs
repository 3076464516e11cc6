//! Room on a link for packets that no grant covers.
//!
//! | The packet | Goes |
//! |---|---|
//! | is beyond its connection's `max_rate` | as best effort |
//! | finds tokens in its slice's *pool* | in the guaranteed queue: the analysis counts each pool |
//! | finds none | *borrowed*: under the guaranteed queue, and ahead of best effort |
//!
//! A slice with `messages` has a pool of its own on each link. The others share what the promises
//! leave spare, their level's [`crate::marker::Allowance`].
//!
//! Packets of one connection must not overtake each other, or TCP would send them again. So those
//! behind a borrowed packet are borrowed too, until it has left. No tc program sees a packet
//! leave, but the marker sees all that enters, and [`Backlogs`] works out the rest.

use zerocopy::{Immutable, IntoBytes, TryFromBytes};

use super::bucket::{Drawn, TokenBucket};
use super::verdict::{Class, Reason};
use crate::fixed::scale;
use crate::host::source::GRANT_TIMEOUT;
use crate::packet::overhead::Overhead;
use crate::packet::{Part, WireSize};
use crate::slice::level::PriorityLevel;
use crate::units::{Bps, Nanos, Stamp};

/// While both have packets, best effort sends one frame for this many borrowed ones.
pub const BORROWED_PER_BEST_EFFORT: u32 = 15;

/// Stands for a slice's id in a pool that only counts the traffic of no slice.
pub const NO_SLICE: u32 = u32::MAX;

/// Best effort that was seen this lately is taken to go on coming.
const BEST_EFFORT_LINGERS: Nanos = Nanos::from_millis(100);
/// It slows the borrowed queue by a fifteenth, and every queue by its own least rate. Both are
/// rounded up: to think that a packet has left too soon is the worse mistake.
const BORROWED_SLOWED_BY_ONE_IN: u64 = 14;
const UPPER_SLOWED_BY_ONE_IN: u64 = 256;

/// The frames of the longest datagram, with room for their headers.
const DATAGRAM_BYTES: u32 = 80_000;

/// Packets behind one that went as best effort follow it for this long.
const DEMOTION: Nanos = Nanos::from_millis(200);

/// Where nothing paces a slice's senders, a transfer would keep the spare pool empty, and the calls
/// and keystrokes beside it would wait behind it as borrowers. So each flow may take only one part in
/// this many of the link's rate from there, and of the pool's depth.
const LIGHT_RATE_ONE_IN: u64 = 16;
const LIGHT_BURST_ONE_IN: u64 = 4;

/// What the queues of a link hold, by calculation. Zeroed counts are empty queues.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, TryFromBytes, IntoBytes, Immutable)]
pub struct Backlogs {
    /// The shaper's, which includes the overhead.
    rate_bps: u64,
    /// The time on the wire of a full borrowed queue.
    buffer_ns: u32,
    /// For a line whose rate varies, and else 0.
    floor_kbps: u32,
    /// How far a rested shaper is ahead of the wire.
    burst_ns: u32,
    /// This link's own, where policers charge the largest in the network.
    overhead_bytes: u16,
    /// The shaper splits no super-packet of up to this size, and adds the overhead to it only once.
    /// The largest value stands for any size.
    unsplit_bytes: u16,
    /// When the queues above the borrowed one will be empty, and all their time on the wire.
    upper_until_ns: u64,
    upper_total_ns: u64,
    /// In spare time: when the borrowed queue will be empty, and best effort's too.
    borrowed_until_ns: u64,
    lower_until_ns: u64,
    /// What was borrowed up to this spare time has left ahead of it.
    left_until_ns: u64,
    best_effort_until_ns: u64,
}

impl Backlogs {
    /// `rate` is in full frames.
    #[must_use]
    pub fn for_link(
        self,
        (rate, overhead): (Bps, Overhead),
        buffer_bytes: u32,
        burst_bytes: u32,
        unsplit_bytes: u32,
    ) -> Self {
        let full_bytes = u32::from(overhead.max_packet_bytes).max(1);
        Self {
            rate_bps: scale(rate.0, full_bytes + u32::from(overhead.bytes), full_bytes),
            buffer_ns: rate.time_for(buffer_bytes).0.try_into().unwrap_or(u32::MAX),
            burst_ns: rate.time_for(burst_bytes).0.try_into().unwrap_or(u32::MAX),
            overhead_bytes: overhead.bytes,
            unsplit_bytes: unsplit_bytes.try_into().unwrap_or(u16::MAX),
            ..self
        }
    }

    /// The pools are sized for it, however fast the shaper runs.
    pub fn set_floor(&mut self, floor: Option<Bps>) {
        self.floor_kbps = floor.map_or(0, |it| it.0.div_ceil(1_000).try_into().unwrap_or(u32::MAX));
    }

    /// The rate that the promises count on.
    #[inline(always)]
    fn promised_bps(&self) -> u64 {
        if self.floor_kbps == 0 { self.rate_bps } else { u64::from(self.floor_kbps) * 1_000 }
    }

    /// The packet with its overhead, as the shaper counts it. Errors add up for as long as the link
    /// is busy, and a sender that drains pauses for little longer than it sees the queue to need.
    #[inline(always)]
    pub fn shaped_bytes(&self, size: WireSize) -> u32 {
        let is_split = size.bytes.min(u16::MAX.into()) > self.unsplit_bytes.into();
        let frames = if is_split { size.segments } else { 1 };
        size.bytes.wrapping_add(frames.wrapping_mul(self.overhead_bytes.into()))
    }

    /// Its queue has been emptied. Its turns would else be counted for packets that are gone.
    pub fn forget_best_effort(&mut self) {
        self.lower_until_ns = 0;
    }

    #[inline(always)]
    pub(super) fn time_for(&self, bytes: u32) -> Nanos {
        Bps(self.rate_bps).time_for(bytes)
    }

    #[inline(always)]
    pub(super) fn burst(&self) -> Nanos {
        Nanos(self.burst_ns.into())
    }

    /// Until the queues above the borrowed one are empty.
    #[inline(always)]
    pub(super) fn upper_wait(&self, now: Nanos) -> Nanos {
        Nanos(self.upper_until_ns).since(now)
    }

    /// The time on the wire of what is borrowed or best effort.
    #[inline(always)]
    pub(super) fn lower_wait(&self, now: Nanos) -> Nanos {
        Nanos(self.lower_until_ns.saturating_sub(self.spare_time(now)))
    }

    /// A clock that stands still while the upper queues have the wire.
    #[inline(always)]
    fn spare_time(&self, now: Nanos) -> u64 {
        now.0.max(self.upper_until_ns).wrapping_sub(self.upper_total_ns)
    }

    #[inline(always)]
    fn best_effort_waiting(&self, now: Nanos) -> u64 {
        self.lower_until_ns.saturating_sub(self.borrowed_until_ns.max(self.spare_time(now)))
    }

    /// The spare time up to which borrowed packets have left. The shaper lets them out ahead of the
    /// wire, by what the other queues leave of its burst.
    #[inline(always)]
    fn left_until(&self, now: Nanos) -> u64 {
        let others = self.upper_wait(now).0 + self.best_effort_waiting(now);
        let (spare_time, ahead) =
            (self.spare_time(now), u64::from(self.burst_ns).saturating_sub(others));
        (spare_time + ahead).min(self.borrowed_until_ns).max(self.left_until_ns).max(spare_time)
    }

    /// False only if no borrower can be waiting.
    #[inline(always)]
    pub fn has_borrowed(&self, now: Nanos) -> bool {
        self.spare_time(now) < self.borrowed_until_ns + u64::from(self.buffer_ns / 8)
    }

    /// Told what the borrowed queue really `holds`. A shaper whose timer is late falls behind the
    /// calculation, and never makes up for it. The clock of spare time is then set back.
    #[inline(always)]
    pub fn correct(&mut self, holds: WireSize, now: Nanos) {
        let overhead = holds.segments.wrapping_mul(self.overhead_bytes.into());
        let left_until = self
            .borrowed_until_ns
            .saturating_sub(self.time_for(holds.bytes.wrapping_add(overhead)).0);
        if left_until < self.left_until(now) && holds.segments > 0 {
            let spare_time = left_until.saturating_sub(self.burst_ns.into());
            self.upper_total_ns += self.spare_time(now).saturating_sub(spare_time);
            self.left_until_ns = left_until;
        }
    }

    /// Told of every packet, with its [`Self::shaped_bytes`].
    #[inline(always)]
    pub fn enter(&mut self, class: Class, bytes: u32, now: Nanos) {
        let (time, spare_time) = (self.time_for(bytes).0, self.spare_time(now));
        if spare_time < self.borrowed_until_ns {
            self.left_until_ns = self.left_until(now);
        }
        match class {
            Class::BestEffort => self.best_effort_until_ns = (now + BEST_EFFORT_LINGERS).0,
            Class::Borrowed => self.borrowed_until_ns = self.departure(time, now),
            _ => {
                let is_shared = now.0 < self.best_effort_until_ns;
                let time = time + if is_shared { time / UPPER_SLOWED_BY_ONE_IN } else { 0 };
                self.upper_until_ns = self.upper_until_ns.max(now.0) + time;
                self.upper_total_ns += time;
                return;
            }
        }
        let fullest = self.borrowed_until_ns.max(spare_time) + u64::from(self.buffer_ns);
        self.lower_until_ns = (self.lower_until_ns.max(spare_time) + time).min(fullest);
    }

    /// The spare time at which a packet that is borrowed now will have left, or been dropped. It
    /// takes `time` on the wire, and best effort's turns come between.
    #[inline(always)]
    fn departure(&self, time: u64, now: Nanos) -> u64 {
        let spare_time = self.spare_time(now);
        let turns = (time / BORROWED_SLOWED_BY_ONE_IN).min(self.best_effort_waiting(now));
        let fullest =
            u64::from(self.buffer_ns) + u64::from(self.buffer_ns) / BORROWED_SLOWED_BY_ONE_IN;
        (self.borrowed_until_ns.max(spare_time) + time + turns).min(spare_time + fullest)
    }

    /// From when on nothing can overtake it. The shaper takes a frame out of its queue before it
    /// has the tokens for it, unless best effort, which may be yet to come, has the turn.
    #[inline(always)]
    fn out_of_reach(&self, size: WireSize, now: Nanos) -> u64 {
        let time = self.time_for(size.bytes).0;
        let departure = self.departure(time, now);
        if now.0 >= self.best_effort_until_ns {
            return departure.saturating_sub(time / u64::from(size.segments.max(1))) + 1;
        }
        let wait = departure.saturating_sub(self.spare_time(now) + u64::from(self.burst_ns));
        departure + wait / BORROWED_SLOWED_BY_ONE_IN
    }
}

/// What one link gives one slice.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, TryFromBytes, IntoBytes, Immutable)]
pub struct Pool {
    /// Empty for a slice without `messages`.
    pub reserved: TokenBucket,
    /// Each connection's `max_rate`.
    pub ceiling: TokenBucket,
    /// Its `total_max_rate`. Empty for a slice without.
    pub total: TokenBucket,
    pub level: PriorityLevel,
    /// It also serves what has no ECN: UDP, and TCP of hosts without an agent.
    pub is_open: u8,
    /// Its slice has no `delay`, so nothing of it is in a hurry.
    pub is_bulk: u8,
    /// Only hosts with an agent can send in its slice.
    pub has_only_managed_senders: u8,
    /// A connection may [name](crate::slice::name) its slice.
    pub is_nameable: u8,
}

impl Pool {
    /// Counts a packet of the slice's data. False if its total has no room for it, which is never
    /// so for a whole one that `is_promised`. A datagram's first fragment decides for the rest, which
    /// may overdraw the total: to drop one of them would waste all the others.
    #[inline(always)]
    pub fn admits(
        &self,
        used: &mut PoolUse,
        (bytes, part): (u32, Part),
        is_promised: bool,
        now: Nanos,
    ) -> bool {
        if self.total.depth_bytes > 0 {
            let overdrawn = self.total.deepened(DATAGRAM_BYTES);
            // Only the deeper bucket can refill all of a debt.
            overdrawn.take(&mut used.total, 0, now);
            let bucket = if part == Part::Later { &overdrawn } else { &self.total };
            if is_promised && part == Part::Whole {
                self.total.charge(&mut used.total, bytes, now);
            } else if !bucket.take(&mut used.total, bytes, now) {
                used.dropped_bytes += u64::from(bytes);
                return false;
            }
        }
        used.sent_bytes += u64::from(bytes);
        true
    }
}

/// Where a slice's packets went that no grant covered.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, TryFromBytes, IntoBytes, Immutable)]
pub struct PoolUse {
    pub drawn: Drawn,
    pub pooled_bytes: u64,
    pub borrowed_bytes: u64,
    pub demoted_bytes: u64,
    /// Those pooled or borrowed bytes whose connections had no grant at all. An open pool counts
    /// the demoted ones too, as no grant will ever speak for them.
    pub ungranted_bytes: u64,
    /// All of the slice's data, granted or not, and what its total had no room for.
    pub total: Drawn,
    pub sent_bytes: u64,
    pub dropped_bytes: u64,
}

/// What one link remembers of one connection that has gone beyond its grant, or has none.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, TryFromBytes, IntoBytes, Immutable)]
pub struct Borrower {
    ceiling: Drawn,
    /// When its last borrowed packet will have left, in spare time.
    borrowed_until_ns: u64,
    borrowing_since_ns: u64,
    demoted_until_ns: u64,
    /// It has borrowed without a grant or a pause for so long that no grant will come.
    has_overstayed: u32,
    /// Until when what it has taken from an open spare pool would last a light flow.
    light_at: Stamp,
}

impl Borrower {
    #[inline(always)]
    pub fn is_waiting(&self, backlogs: &Backlogs, now: Nanos) -> bool {
        backlogs.left_until(now) < self.borrowed_until_ns
    }
}

/// A packet that no grant covers.
#[derive(Clone, Copy, Debug)]
pub struct Loan {
    pub shaped: WireSize,
    /// What buckets charge for it.
    pub bytes: u32,
    /// That without a tunnel's headers, which its sender cannot know of.
    pub own_bytes: u32,
    /// Whether its connection has one.
    pub has_grant: u32,
}

/// All that decides on one packet.
pub struct Lender<'a> {
    pub pool: &'a Pool,
    pub used: &'a mut PoolUse,
    /// The pool of its level's slices without `messages`.
    pub spare: (&'a TokenBucket, &'a mut Drawn),
    pub backlogs: &'a Backlogs,
    pub borrower: &'a mut Borrower,
}

impl Lender<'_> {
    #[inline(always)]
    pub fn place(mut self, loan: Loan, now: Nanos) -> (Class, Reason) {
        let (Loan { shaped, bytes, own_bytes, .. }, has_grant) = (loan, loan.has_grant != 0);
        let is_waiting = self.borrower.is_waiting(self.backlogs, now);
        let is_demoted = self.is_demoted(own_bytes, is_waiting, has_grant, now);
        if !has_grant && (!is_demoted || self.pool.is_open != 0) {
            self.used.ungranted_bytes += u64::from(bytes);
        }
        if is_demoted {
            self.used.demoted_bytes += u64::from(bytes);
            let has_overstayed = self.borrower.has_overstayed != 0;
            return (
                Class::BestEffort,
                if has_overstayed { Reason::NoGrant } else { Reason::OverMaxRate },
            );
        }
        if !is_waiting && self.draw(bytes, now) {
            self.used.pooled_bytes += u64::from(bytes);
            return (Class::Guaranteed, Reason::Pooled);
        }
        self.borrower.borrowed_until_ns = self.backlogs.out_of_reach(shaped, now);
        self.used.borrowed_bytes += u64::from(bytes);
        (Class::Borrowed, if is_waiting { Reason::BehindBorrowed } else { Reason::Borrowed })
    }

    #[inline(always)]
    fn draw(&mut self, bytes: u32, now: Nanos) -> bool {
        if self.pool.reserved.depth_bytes > 0 {
            return self.pool.reserved.take(&mut self.used.drawn, bytes, now);
        }
        let light = Bps(self.backlogs.promised_bps() / LIGHT_RATE_ONE_IN);
        let whole = light.time_for(self.spare.0.depth_bytes as u32).0;
        let ahead = self.borrower.light_at.nearest(now).since(now).0;
        // No flow can get so far ahead, so the stamp is blank or has wrapped.
        let ahead = if ahead > 2 * whole { 0 } else { ahead };
        let is_light = self.pool.is_open == 0 || ahead <= whole / LIGHT_BURST_ONE_IN;
        let is_drawn = is_light && self.spare.0.take(self.spare.1, bytes, now);
        if is_drawn {
            self.borrower.light_at = Stamp::of(now + Nanos(ahead) + light.time_for(bytes));
        }
        is_drawn
    }

    #[inline(always)]
    fn is_demoted(&mut self, bytes: u32, is_waiting: bool, has_grant: bool, now: Nanos) -> bool {
        let borrower = &mut *self.borrower;
        if !is_waiting {
            borrower.borrowing_since_ns = now.0;
        }
        let stays_on = borrower.has_overstayed != 0 && now.0 < borrower.demoted_until_ns;
        let is_too_long = now.since(Nanos(borrower.borrowing_since_ns)) > GRANT_TIMEOUT;
        borrower.has_overstayed =
            (!has_grant && (stays_on || is_too_long || self.pool.is_bulk != 0)).into();
        let is_too_fast = !self.pool.ceiling.take(&mut borrower.ceiling, bytes, now);
        if is_too_fast || borrower.has_overstayed != 0 {
            borrower.demoted_until_ns = (now + DEMOTION).0;
        }
        now.0 < borrower.demoted_until_ns
    }
}
