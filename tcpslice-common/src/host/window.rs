//! The congestion window, which is a sender's one answer to loss in all of its states.
//!
//! It is CUBIC (RFC 9438), since that is what a user gives up for a slice, with proportional rate
//! reduction (RFC 6937) while a loss is repaired. All counts are in segments.
//!
//! Linux takes no cut back once an ACK has carried a mark, and nearly every round trip of a slice
//! has one. So the window does that by itself, when the receiver has reported every segment that
//! was sent again as a duplicate (RFC 3708).

use crate::units::{Nanos, Stamp};

pub const INITIAL_WINDOW: u32 = 10;
/// Far above any real window, and far enough below 2³² for sums of windows.
pub const MAX_WINDOW: u32 = 1 << 20;
const LEAST_THRESHOLD: u32 = 2;

/// CUBIC's β.
const KEPT_TENTHS: u32 = 7;
/// Growth counts in sixteenths of a segment for each round trip.
const ONE_SEGMENT: u64 = 16;
/// RFC 9438's α of 0.53, which matches Reno until the window is back where it was cut.
const RENO_GROWTH: u64 = 9;
/// The curve's time counts in 64ths of a second, so its C of 0.4 becomes this divisor.
const CURVE_TICK: Nanos = Nanos(1_000_000_000 / 64);
const CUBED_TICKS_PER_SEGMENT: u64 = 64 * 64 * 64 * 10 / 4;
/// Two minutes, which is beyond the plateau of the largest window.
const MOST_TICKS: u64 = 1 << 13;

/// While a queue stands, slow start goes on at this part of its speed. Delay alone never ends slow
/// start, as jitter looks the same. Like Linux's HyStart, this spares the smallest windows.
const STANDING_QUEUE_SLOWS_BY: u64 = 16;
const LEAST_SLOWED_WINDOW: u32 = 16;
/// A wait counts as a queue from an eighth of the least round trip on, within these limits.
const SHORTEST_QUEUE: Nanos = Nanos::from_millis(2);
const LONGEST_QUEUE: Nanos = Nanos::from_millis(16);

/// Linux's least retransmission timeout. A window halves for each timeout that passes in silence
/// (RFC 2861), or connections that wake together would overflow the queue.
const LEAST_TIMEOUT: Nanos = Nanos::from_millis(200);

/// A cut that led to more retransmissions is never undone, so their count fits in 16 bits.
const MOST_UNDONE_REPAIRS: i16 = 1 << 14;

/// TCP's congestion state.
#[repr(u8)]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Congestion {
    None,
    /// An ACK carried a mark in this round trip.
    Marked,
    Loss,
    Timeout,
}

/// What undoing the latest cut would return to.
#[repr(u8)]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Undo {
    Nothing,
    SlowStart,
    Avoidance,
}

/// One ACK, as the window sees it.
#[derive(Clone, Copy, Debug)]
pub struct Delivery {
    pub now: Nanos,
    pub segments: u32,
    /// What remains after this ACK.
    pub in_flight: u32,
    /// The window that the sender has a use for. A larger one does not grow.
    pub wanted: u32,
    pub round_trip: Nanos,
    pub least_round_trip: Nanos,
    /// A running count of the segments that were sent again, less those reported as duplicates.
    pub repairs: u32,
}

/// All zero is not a valid one; use `default`.
#[repr(C)]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Window {
    segments: u32,
    threshold: u32,
    /// Fractions of a segment that have been earned.
    credit: u32,
    before_cut: u32,
    /// When the curve is back at `before_cut`.
    plateau_at: Stamp,
    /// When a round trip last showed no queue.
    short_at: Stamp,
    /// The low bits of [`Delivery::repairs`] before the latest cut.
    repairs_at_cut: u16,
    congestion: Congestion,
    undo: Undo,
}

impl Default for Window {
    fn default() -> Self {
        Self {
            segments: INITIAL_WINDOW,
            threshold: MAX_WINDOW,
            credit: 0,
            before_cut: 0,
            plateau_at: Stamp::default(),
            short_at: Stamp::default(),
            repairs_at_cut: 0,
            congestion: Congestion::None,
            undo: Undo::Nothing,
        }
    }
}

impl Window {
    pub fn segments(&self) -> u32 {
        self.segments
    }

    /// Whether congestion has cut it, and that cut stands.
    pub fn is_cut(&self) -> bool {
        self.threshold < MAX_WINDOW
    }

    pub fn is_recovering(&self) -> bool {
        self.congestion != Congestion::None
    }

    /// For a sender whose flight was limited by something else, so that a cut starts from there.
    pub fn shrink_to(&mut self, segments: u32) {
        self.segments = segments.clamp(INITIAL_WINDOW, MAX_WINDOW);
    }

    /// Lets it grow by slow start up to `segments`.
    pub fn raise_threshold(&mut self, segments: u32) {
        self.threshold = self.threshold.max(segments.min(MAX_WINDOW - 1));
    }

    /// Nothing was in flight for so long. The curve stands still meanwhile.
    #[inline(always)]
    pub fn after_idle(&mut self, idle: Nanos, round_trip: Nanos) {
        self.plateau_at = self.plateau_at.later_by(idle);
        let timeouts = (idle.0 / (LEAST_TIMEOUT + round_trip).0).min(u32::BITS as u64 - 1);
        if timeouts > 0 && !self.is_recovering() {
            self.threshold = self.threshold.max(self.segments / 4 * 3);
            self.segments = (self.segments >> timeouts).max(self.segments.min(INITIAL_WINDOW));
        }
    }

    #[inline(always)]
    pub fn on_ack(&mut self, ack: &Delivery) {
        let segments = ack.segments.min(MAX_WINDOW);
        // Late reports of an earlier cut's duplicates can make it negative.
        let repaired = (ack.repairs as u16).wrapping_sub(self.repairs_at_cut).cast_signed();
        if repaired > MOST_UNDONE_REPAIRS {
            self.undo = Undo::Nothing;
        }
        match self.congestion {
            Congestion::Loss | Congestion::Marked => {
                return self.reduce(segments, ack.in_flight, repaired.max(0).cast_unsigned());
            }
            Congestion::None if repaired <= 0 => self.undo(),
            _ => {}
        }
        let queue = Nanos(ack.least_round_trip.0 / 8).clamp(SHORTEST_QUEUE, LONGEST_QUEUE);
        if ack.round_trip < ack.least_round_trip + queue || self.segments < LEAST_SLOWED_WINDOW {
            self.short_at = Stamp::of(ack.now);
        }
        if self.segments < ack.wanted.min(MAX_WINDOW - 1) {
            let (window, growth) = (u64::from(self.segments).max(1), self.growth(ack));
            let credit = u64::from(self.credit) + u64::from(segments) * growth;
            self.credit = (credit % (window * ONE_SEGMENT)) as u32;
            self.segments =
                (window + credit / (window * ONE_SEGMENT)).min(MAX_WINDOW.into()) as u32;
        }
    }

    /// For each round trip.
    #[inline(always)]
    fn growth(&self, ack: &Delivery) -> u64 {
        let window = u64::from(self.segments);
        if self.segments < self.threshold {
            // Each round of a long path begins with short round trips, and ends in its own queue.
            let has_queue = self.short_at.age(ack.now) > ack.least_round_trip;
            return window * ONE_SEGMENT / if has_queue { STANDING_QUEUE_SLOWS_BY } else { 1 };
        }
        let rise =
            |span: Nanos| (span.0 / CURVE_TICK.0).min(MOST_TICKS).pow(3) / CUBED_TICKS_PER_SEGMENT;
        let plateau_at = self.plateau_at.nearest(ack.now);
        let target = (u64::from(self.before_cut)
            + rise((ack.now + ack.round_trip).since(plateau_at)))
        .saturating_sub(rise(plateau_at.since(ack.now + ack.round_trip)));
        let least = if self.segments < self.before_cut { RENO_GROWTH } else { ONE_SEGMENT };
        (target.saturating_sub(window).min(window / 2) * ONE_SEGMENT).max(least)
    }

    /// Brings the flight to the threshold: from above by sending less than is delivered, and from
    /// below by slow start.
    #[inline(always)]
    fn reduce(&mut self, delivered: u32, in_flight: u32, repaired: u16) {
        let carried = self.before_cut.saturating_sub(repaired.into());
        self.threshold = self.threshold.min(carried).max(cut(self.before_cut));
        if in_flight >= self.threshold {
            let credit = self.credit + delivered * KEPT_TENTHS;
            (self.segments, self.credit) = (in_flight.saturating_add(credit / 10), credit % 10);
        } else {
            self.segments = self.segments.max(in_flight + delivered + 1).min(self.threshold);
        }
    }

    /// TCP has entered `state`. A cut leaves `floor`. Each retransmission can lower that by one
    /// segment, down to CUBIC's 70%.
    #[inline(always)]
    pub fn enter(&mut self, state: Congestion, floor: u32, flight: (u32, u32), now: Nanos) {
        let ((in_flight, repairs), before) = (flight, self.congestion);
        self.congestion = state;
        if state == Congestion::None {
            if before == Congestion::Loss || before == Congestion::Marked {
                (self.segments, self.credit) = (self.threshold, 0);
            }
            return;
        }
        if before == Congestion::None {
            self.undo = match state {
                Congestion::Marked => Undo::Nothing,
                _ if self.is_cut() => Undo::Avoidance,
                _ => Undo::SlowStart,
            };
            (self.before_cut, self.repairs_at_cut) = (self.segments, repairs as u16);
            self.threshold = cut(self.segments).max(floor).min(MAX_WINDOW - 1);
            let lacking = u64::from(self.segments.saturating_sub(self.threshold));
            let ticks = cube_root(lacking * CUBED_TICKS_PER_SEGMENT);
            self.plateau_at = Stamp::of(now + Nanos(ticks * CURVE_TICK.0));
        }
        // The first lost segment is sent again at once.
        self.segments = if state == Congestion::Timeout { 1 } else { in_flight.saturating_add(1) };
        self.credit = 0;
    }

    /// What the latest cut took for loss was only reordering, or a late ACK.
    #[inline(always)]
    pub fn undo(&mut self) {
        if self.undo == Undo::Nothing {
            return;
        }
        self.segments = self.segments.max(self.before_cut);
        self.threshold = if self.undo == Undo::SlowStart {
            MAX_WINDOW
        } else {
            self.segments.min(MAX_WINDOW - 1)
        };
        (self.congestion, self.undo, self.credit) = (Congestion::None, Undo::Nothing, 0);
    }
}

fn cut(segments: u32) -> u32 {
    (segments.min(MAX_WINDOW) * KEPT_TENTHS / 10).max(LEAST_THRESHOLD)
}

/// Newton's method, from above. It has no branch, which spares the verifier.
#[inline(always)]
fn cube_root(value: u64) -> u64 {
    (0..16).fold(MOST_TICKS, |root, _| (2 * root + value / ((root * root) | 1)) / 3)
}
