//! Holds a late connection under its grant, so that a wrong file costs rate and not delay.
//!
//! While its packets queue, the ceiling is cut to under what the path delivers; while they do not,
//! it climbs, and ends when it meets the grant. A queue that others fill does not answer to that.
//! The connection then gives up for a while, as it would only starve itself.

use zerocopy::{Immutable, IntoBytes, TryFromBytes};

use crate::units::{Bps, Nanos};

/// A step lasts for a round trip, and for enough time and ACKs to measure a rate.
const LEAST_STEP: Nanos = Nanos::from_millis(10);
const LEAST_ACKS: u32 = 4;
/// Without a short round trip for this long, delayed ACKs are not the cause.
const DOUBT: Nanos = Nanos::from_millis(100);
/// A queue of this many times the room is drained at half rate, and a shorter one gently.
const LONG_QUEUE: u64 = 4;
/// A cut is undone in 35 steps. After this many, the path has become faster.
const STEPS_TO_HURRY: u32 = 64;

const FUTILE_AFTER: Nanos = Nanos::from_millis(1_500);
const FUTILE_BELOW_ONE_IN: u64 = 16;
const REST: Nanos = Nanos::from_millis(30_000);

/// What one ACK measured.
#[derive(Clone, Copy, Debug)]
pub struct Sample {
    pub now: Nanos,
    pub round_trip: Nanos,
    /// Of late, this one included.
    pub least_round_trip: Nanos,
    /// The peer's TCP timestamp, or 0.
    pub peer_clock_ms: u32,
    /// How long the receiver may have held the ACK back. `None` if that is unknown, or if what it
    /// acknowledges may have been borrowed: such a sample can only acquit.
    pub ack_wait: Option<Nanos>,
    /// Frames, since the ACK before.
    pub delivered_bytes: u32,
    /// The rate that its price asks for. `None` while it must not be held back.
    pub paced_at: Option<Bps>,
}

/// How long one packet waited on its way, and how long it may.
pub struct Queue {
    pub room: Nanos,
    pub at_least: Nanos,
    pub at_most: Nanos,
}

#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, TryFromBytes, IntoBytes, Immutable)]
pub struct DelayBackoff {
    /// 0 while it holds nothing back.
    pub ceiling_bps: u64,
    /// What the path delivered when the back-off began.
    first_bps: u64,
    least_wait_ns: u64,
    step_began_ns: u64,
    step_bytes: u64,
    /// The least that a packet of this step surely waited.
    step_queue_ns: u64,
    step_acks: u32,
    climbs: u32,
    short_at_ns: u64,
    rests_until_ns: u64,
}

impl DelayBackoff {
    pub fn is_on(&self) -> bool {
        self.ceiling_bps != 0
    }

    #[inline(always)]
    pub fn steer(&mut self, sample: &Sample, queue: &Queue, is_late: bool) {
        let now = sample.now;
        let Some(granted) = sample.paced_at.filter(|_| is_late || self.is_on()) else {
            (self.ceiling_bps, self.step_began_ns) = (0, 0);
            return;
        };
        // A slow hop takes time over each frame, even with no queue.
        let least_wait = if self.is_on() { self.least_wait_ns } else { queue.room.0 };
        self.least_wait_ns = least_wait.min(queue.at_most.0);
        let target = Nanos(self.least_wait_ns.midpoint(queue.room.0));
        if queue.at_most <= target {
            self.short_at_ns = now.0;
        }
        if self.step_began_ns == 0 {
            return self.begin_step(now);
        }
        self.step_bytes += u64::from(sample.delivered_bytes);
        self.step_acks = self.step_acks.saturating_add(1);
        self.step_queue_ns = self.step_queue_ns.min(queue.at_least.0);
        let span = now.since(Nanos(self.step_began_ns));
        if span < LEAST_STEP.max(sample.round_trip) || self.step_acks < LEAST_ACKS {
            return;
        }
        let delivered = self.step_bytes * 8_000_000 / (span.0 / 1_000);
        let (waited, since_short) = (self.step_queue_ns, now.since(Nanos(self.short_at_ns)));
        let cut = if waited > LONG_QUEUE * queue.room.0 { delivered / 2 } else { delivered / 8 };
        if !self.is_on() {
            if waited > queue.room.0 && now.0 >= self.rests_until_ns {
                (self.ceiling_bps, self.first_bps) = (delivered - cut, delivered);
                (self.short_at_ns, self.climbs) = (now.0, 0);
            }
        } else if since_short < span {
            self.climb(granted);
        } else if since_short > FUTILE_AFTER
            || self.ceiling_bps < self.first_bps / FUTILE_BELOW_ONE_IN
        {
            (self.ceiling_bps, self.rests_until_ns) = (0, (now + REST).0);
        } else if waited > target.0 || since_short > DOUBT {
            // A stall makes one step deliver next to nothing.
            let least = self.ceiling_bps.div_ceil(2);
            (self.ceiling_bps, self.climbs) =
                ((delivered - cut).max(least).min(self.ceiling_bps), 0);
        }
        self.begin_step(now);
    }

    /// The part that follows the grant draws connections that share a queue towards their shares.
    #[inline(always)]
    fn climb(&mut self, granted: Bps) {
        self.climbs = self.climbs.saturating_add(1);
        let one_in = if self.climbs > STEPS_TO_HURRY { 32 } else { 256 };
        let ceiling = self.ceiling_bps;
        let raised = ceiling + ceiling / one_in + (granted.0 / 4_096).min(ceiling / 128) + 1;
        // A hop that is just too slow takes a while to show a queue.
        let is_over = raised >= granted.0 && self.climbs > 2 * STEPS_TO_HURRY;
        self.ceiling_bps = if is_over { 0 } else { raised.min(granted.0) };
    }

    #[inline(always)]
    fn begin_step(&mut self, now: Nanos) {
        (self.step_began_ns, self.step_queue_ns) = (now.0, u64::MAX);
        (self.step_bytes, self.step_acks) = (0, 0);
    }
}
