//! Keeps the queue at the far end of a line short, where that end runs no agent.
//!
//! The shaper on arrival is only a little slower than the line. So what senders send too much waits
//! at the far end, ahead of every slice, and moves into our own queue only slowly. Two laws keep that
//! small, one for each of its causes:
//!
//! - ACKs that have waited behind an upload leave in a bunch, and release a burst. So they go ahead
//!   of the data that has no promise.
//! - A download that begins doubles its rate until it loses a packet, long after the line is full.
//!   So it loses one as soon as the line has been full for a while.

use zerocopy::{Immutable, IntoBytes, TryFromBytes};

use super::lending::Backlogs;
use super::verdict::Class;
use crate::units::Nanos;

/// ACKs go ahead for at most one part in this many of the link's time. That serves a line that is
/// twenty times faster the other way, and leaves the rest to others in a flood of them.
const ACKS_ONE_IN: u64 = 2;
const ACKS_BURST: Nanos = Nanos::from_millis(20);

/// The line counts as full while arrivals exceed the shaper's rate by one part in this many. The line
/// itself allows one in 19.
const FULL_BY_ONE_IN: u64 = 32;
/// Beyond the shaper's burst, what arrives may run ahead of that rate by this much, as jitter.
const TOLERANCE: Nanos = Nanos::from_micros(500);
/// A line that delivers in bursts is full for less time than this, and so is one that carries a short reply.
const PERSISTENCE: Nanos = Nanos::from_millis(40);
/// On a long path a window that is still too small comes in one run for each round trip, which grows
/// nearly as fast as the line allows. That adds less than this to our own queue.
const LEAST_QUEUE: Nanos = Nanos::from_millis(4);
/// Drops are this far apart, in time and in packets, so that a sender can answer one before the next.
const DROP_GAP: Nanos = Nanos::from_millis(25);
const DROP_GAP_PACKETS: u64 = 20;
/// A sender that takes no notice of them would keep the line full with its own losses. So in the long
/// run one packet in so many is dropped, though several downloads can each lose one in a row.
const DROPS_ONE_IN: u64 = 128;
const DROPS_IN_A_ROW: u64 = 8;
/// A shorter packet is not a download's.
const LEAST_DROPPED_BYTES: u32 = 1_000;

#[repr(u64)]
#[derive(Clone, Copy, Debug, PartialEq, Eq, TryFromBytes, IntoBytes, Immutable)]
pub enum Side {
    /// The link is shaped on arrival.
    Arriving,
    /// The opposite link is.
    Leaving,
}

impl Side {
    /// From whether the link, and the opposite one, is shaped on arrival.
    pub fn of(is_shaped_on_arrival: [bool; 2]) -> Option<Self> {
        match is_shaped_on_arrival {
            [true, _] => Some(Self::Arriving),
            [_, true] => Some(Self::Leaving),
            _ => None,
        }
    }
}

#[repr(C)]
#[derive(Clone, Copy, Debug, PartialEq, Eq, TryFromBytes, IntoBytes, Immutable)]
pub struct FarQueue {
    side: Side,
    /// Until when the ACKs that have gone ahead use up their part of the link.
    acks_until_ns: u64,
    /// Until when a full line would have been busy with what has arrived.
    busy_until_ns: u64,
    may_drop_at_ns: u64,
    /// Until when the drops so far use up their part of the link.
    drops_until_ns: u64,
}

/// A packet of a flow, whose queue has been chosen.
#[derive(Clone, Copy, Debug)]
pub struct Entry {
    pub class: Class,
    pub is_pure_ack: bool,
    /// From [`Backlogs::shaped_bytes`].
    pub shaped_bytes: u32,
}

#[repr(u32)]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    Queued,
    /// In [`Class::OtherAcks`] instead.
    Ahead,
    Dropped,
}

impl Entry {
    /// Adds it to the link's backlogs, unless it is dropped.
    #[inline(always)]
    pub fn pass(
        self,
        far_queue: Option<&mut FarQueue>,
        backlogs: &mut Backlogs,
        now: Nanos,
    ) -> Outcome {
        let outcome = far_queue.map_or(Outcome::Queued, |it| it.judge(self, backlogs, now));
        match outcome {
            Outcome::Queued => backlogs.enter(self.class, self.shaped_bytes, now),
            Outcome::Ahead => backlogs.enter(Class::OtherAcks, self.shaped_bytes, now),
            Outcome::Dropped => {}
        }
        outcome
    }
}

impl FarQueue {
    pub fn on(side: Side) -> Self {
        Self { side, acks_until_ns: 0, busy_until_ns: 0, may_drop_at_ns: 0, drops_until_ns: 0 }
    }

    #[inline(always)]
    fn judge(&mut self, entry: Entry, backlogs: &Backlogs, now: Nanos) -> Outcome {
        let Entry { class, is_pure_ack, shaped_bytes } = entry;
        let time = backlogs.time_for(shaped_bytes).0;
        let is_full = self.side == Side::Arriving && self.is_full(time, backlogs.burst(), now);
        if is_pure_ack && class == Class::BestEffort && self.has_room_for_ack(time, backlogs, now) {
            return Outcome::Ahead;
        }
        let has_no_promise = matches!(class, Class::BestEffort | Class::Borrowed);
        let has_queued = backlogs.lower_wait(now).0 > LEAST_QUEUE.0 + backlogs.burst().0;
        if is_full && has_queued && has_no_promise && shaped_bytes >= LEAST_DROPPED_BYTES {
            let cost = time * DROPS_ONE_IN;
            self.drops_until_ns = self.drops_until_ns.max(now.0) + cost;
            self.may_drop_at_ns = (now.0 + DROP_GAP.0.max(time * DROP_GAP_PACKETS))
                .max(self.drops_until_ns.saturating_sub(cost * (DROPS_IN_A_ROW - 1)));
            return Outcome::Dropped;
        }
        Outcome::Queued
    }

    #[inline(always)]
    fn is_full(&mut self, time: u64, burst: Nanos, now: Nanos) -> bool {
        let (before, allowed) = (Nanos(self.busy_until_ns).since(now).0, burst.0 + TOLERANCE.0);
        if before == 0 {
            self.may_drop_at_ns = self.may_drop_at_ns.max((now + PERSISTENCE).0);
        }
        // With this limit a burst is soon forgotten, however fast it came.
        let ahead = (before + time - time / FULL_BY_ONE_IN).min(2 * allowed);
        self.busy_until_ns = now.0 + ahead;
        before > allowed && now.0 >= self.may_drop_at_ns
    }

    /// While the promises keep the link busy, a queue of ACKs would only grow long.
    #[inline(always)]
    fn has_room_for_ack(&mut self, time: u64, backlogs: &Backlogs, now: Nanos) -> bool {
        let ahead = Nanos(self.acks_until_ns).since(now);
        let has_room = ahead < ACKS_BURST && backlogs.upper_wait(now).0 <= 2 * backlogs.burst().0;
        if has_room {
            self.acks_until_ns = now.0 + ahead.0 + time * ACKS_ONE_IN;
        }
        has_room
    }
}
