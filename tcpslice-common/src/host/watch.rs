//! Checks a connection's round trips against its promise.
//!
//! ```text
//! delay = round trip − what the ACK is known to have queued − half of the least round trip
//! ```
//!
//! When the least round trip grows, the route has become longer or a queue never empties. Timestamps
//! have shown which way has grown, and that is kept.
//!
//! The delay is an estimate, and any one sample can be spoilt by a delayed ACK or a stalled machine.
//! Both only ever add. So one low sample acquits, and a connection is [`Verdict::Late`] only when
//! every sample of several windows was high. [`crate::host::delay_backoff`] then slows it down.

use zerocopy::{Immutable, IntoBytes, TryFromBytes};

pub use super::delay_backoff::Sample;
use super::delay_backoff::{DelayBackoff, Queue};
use crate::units::{Nanos, Stamp};

/// Longer than [`crate::host::echo::PROMPT_PERIOD`], so that each holds an ACK that was not delayed.
const WINDOW: Nanos = Nanos::from_millis(100);
/// The ACKs that a stall held up come together, and fall into at most two.
const WINDOWS_TO_BE_LATE: u16 = 4;
/// The hosts' own stacks, which a round trip includes and a promise does not.
const HOSTS: Nanos = Nanos::from_micros(500);

/// The tick of TCP timestamps. Up to this much of a queue on the way back goes unseen in one
/// sample, and next to nothing in the least of many.
const TICK: Nanos = Nanos::from_millis(1);
const MANY_SAMPLES: u16 = 32;

const READING_LIFE: Nanos = Nanos::from_millis(1_000);
const VERDICT_LIFE: Nanos = Nanos::from_millis(10_000);

#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, TryFromBytes, IntoBytes, Immutable)]
pub struct Reading {
    pub round_trip_ns: u64,
    pub delay_ns: u64,
}

impl Reading {
    #[inline(always)]
    fn least(self, other: Self) -> Self {
        if self.round_trip_ns != 0 && self.delay_ns <= other.delay_ns { self } else { other }
    }
}

#[repr(u32)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, TryFromBytes, IntoBytes, Immutable)]
pub enum Verdict {
    #[default]
    Kept,
    /// Even the least round trip is too long.
    Far,
    /// Its packets wait in a queue that its own rate has no hold on.
    Late,
    /// Only a rate under its grant keeps the queue short.
    HeldBack,
}

/// What a message becomes on this connection, and what has become of its messages.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, TryFromBytes, IntoBytes, Immutable)]
pub struct Segments {
    pub mss: u16,
    pub header_bytes: u16,
    /// Those of [`Self::note_repairs`], and the part of them that came outside transfers. Both wrap.
    repairs: u16,
    pub lost: u16,
}

impl Segments {
    /// `repairs` is the running count of the segments that were sent again, and were no duplicates.
    #[inline(always)]
    pub fn note_repairs(&mut self, repairs: u32, is_message: bool) {
        let new = (repairs as u16).wrapping_sub(self.repairs);
        self.repairs = repairs as u16;
        self.lost = self.lost.wrapping_add(if is_message { new } else { 0 });
    }
}

/// Zeroed memory has seen nothing.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, TryFromBytes, IntoBytes, Immutable)]
pub struct Watch {
    pub verdict: Verdict,
    /// The least difference between this host's clock and the peer's timestamps. It wraps.
    clock_offset_us: u32,
    /// What led to the verdict.
    pub evidence: Reading,
    pub least_round_trip_ns: u64,
    pub backoff: DelayBackoff,
    /// The least of this window, and of the one before.
    window: Reading,
    earlier_window: Reading,
    window_began_ns: u64,
    /// The highest that has lately lasted for two windows.
    highest: Reading,
    highest_at: Stamp,
    high_window_began: Stamp,
    /// Since the latest low sample.
    high_windows: u16,
    high_samples: u16,
    least_high_ns: u32,
    /// The congestion control of format 2 keeps other things here.
    pub segments: Segments,
    /// The part of the least round trip that its data takes.
    latency_ns: u32,
    /// The most payload that has been under way or waiting at once, while TCP held some of it back.
    pub largest_write_bytes: u32,
}

impl Watch {
    /// Returns true if the verdict has changed.
    #[inline(always)]
    pub fn observe(&mut self, promised: Nanos, sample: &Sample) -> bool {
        let (before, round_trip) = (self.verdict, sample.round_trip.max(Nanos(1)));
        let is_first = self.least_round_trip_ns == 0;
        let latency = self.follow_latency(sample.least_round_trip, is_first);
        let both_ways = round_trip.since(Nanos(self.least_round_trip_ns));
        let queued = both_ways.since(self.queued_on_way_back(sample, both_ways, is_first));
        let reading = Reading { round_trip_ns: round_trip.0, delay_ns: (latency + queued).0 };
        let (limit, surely_queued) = (promised + HOSTS, sample.ack_wait.map(|it| queued.since(it)));
        let is_low = surely_queued.map_or(latency + queued, |it| latency + it) <= limit;
        if is_low || surely_queued.is_some() {
            self.read(reading, sample.now);
        }
        if is_low {
            (self.high_windows, self.high_samples, self.verdict) = (0, 0, Verdict::Kept);
        } else if let Some(surely_queued) = surely_queued
            && self.stays_high((latency + surely_queued).since(limit), sample.now)
        {
            self.verdict = if latency > limit { Verdict::Far } else { Verdict::Late };
            if !self.backoff.is_on() {
                self.evidence = self.window;
            }
        }
        // A path that is too long is not mended by an empty queue, and must not starve for one.
        let room = promised.since(latency).max(Nanos(promised.0 / 2));
        let queue = Queue { room, at_most: queued, at_least: surely_queued.unwrap_or_default() };
        self.backoff.steer(sample, &queue, self.verdict != Verdict::Kept && !is_low);
        if self.backoff.is_on() {
            self.verdict = Verdict::HeldBack;
        }
        self.verdict != before
    }

    #[inline(always)]
    fn follow_latency(&mut self, least: Nanos, is_first: bool) -> Nanos {
        let (before, latency) = (Nanos(self.least_round_trip_ns), Nanos(self.latency_ns.into()));
        let latency = if is_first {
            Nanos(least.0 / 2)
        } else if least > before {
            let lasting = Nanos(self.earlier_window.least(self.window).delay_ns);
            (latency + least.since(before)).min(lasting).max(latency)
        } else {
            latency.since(before.since(least)).max(latency.min(Nanos(least.0 / 2)))
        };
        (self.least_round_trip_ns, self.latency_ns) =
            (least.0.max(1), latency.0.min(u32::MAX.into()) as u32);
        latency
    }

    /// By how much later than usual the peer's timestamp has come.
    #[inline(always)]
    fn queued_on_way_back(&mut self, sample: &Sample, both_ways: Nanos, is_first: bool) -> Nanos {
        if sample.peer_clock_ms == 0 {
            return Nanos(0);
        }
        let offset_us =
            ((sample.now.0 / 1_000) as u32).wrapping_sub(sample.peer_clock_ms.wrapping_mul(1_000));
        let late_us = offset_us.wrapping_sub(self.clock_offset_us).cast_signed();
        // More than the whole round trip has queued is the clocks' drift.
        let most_us = if is_first { 0 } else { ((both_ways + TICK).0 / 1_000) as u32 };
        let late_us = late_us.max(0).cast_unsigned().min(most_us);
        self.clock_offset_us = offset_us.wrapping_sub(late_us);
        Nanos::from_micros(late_us.into()).since(TICK)
    }

    #[inline(always)]
    fn read(&mut self, reading: Reading, now: Nanos) {
        if now.since(Nanos(self.window_began_ns)) > WINDOW {
            let lasting = self.earlier_window.least(self.window);
            let is_stale = self.highest_at.age(now) > READING_LIFE;
            if is_stale || lasting.delay_ns >= self.highest.delay_ns {
                (self.highest, self.highest_at) = (lasting, Stamp::of(now));
            }
            (self.earlier_window, self.window, self.window_began_ns) =
                (self.window, reading, now.0);
        }
        self.window = self.window.least(reading);
    }

    /// Counts a sample that was too high by `excess`.
    #[inline(always)]
    fn stays_high(&mut self, excess: Nanos, now: Nanos) -> bool {
        let is_first = self.high_samples == 0;
        let excess_ns = excess.0.min(u32::MAX.into()) as u32;
        self.least_high_ns = if is_first { excess_ns } else { self.least_high_ns.min(excess_ns) };
        self.high_samples = self.high_samples.saturating_add(1);
        if is_first || self.high_window_began.age(now) > WINDOW {
            (self.high_windows, self.high_window_began) =
                (self.high_windows.saturating_add(1), Stamp::of(now));
        }
        self.high_windows >= WINDOWS_TO_BE_LATE
            && (self.high_samples >= MANY_SAMPLES || u64::from(self.least_high_ns) > 2 * TICK.0)
    }

    /// `None` for a connection that has been silent for a second.
    pub fn reading(&self, now: Nanos) -> Option<Reading> {
        let is_fresh = now.since(Nanos(self.window_began_ns)) <= READING_LIFE + WINDOW;
        let reading = if self.highest.round_trip_ns == 0 { self.window } else { self.highest };
        (is_fresh && reading.round_trip_ns != 0).then_some(reading)
    }

    /// A connection that has fallen silent is no longer late.
    pub fn verdict_at(&self, now: Nanos) -> Verdict {
        let is_over = now.since(Nanos(self.window_began_ns)) > VERDICT_LIFE;
        if is_over { Verdict::Kept } else { self.verdict }
    }
}
