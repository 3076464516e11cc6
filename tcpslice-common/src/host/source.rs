//! The source law: marks in, a pacing rate out (the paper's Algorithm 1).
//!
//! ```text
//! share = moving average of marked segments     price = −ln(1 − share)     rate = U′⁻¹(price)
//! ```
//!
//! This is the law of a sender in the state Paced ([`crate::sender`]). It adds two things to the paper:
//!
//! - The rate changes only on an ACK that carries a mark, so silence never reads as a low price.
//!   A long silence is a [`Fault`], and the connection becomes best effort.
//! - A granted rate is a ceiling for the price. Marks can steer a source below it, never above.

use zerocopy::{Immutable, IntoBytes, TryFromBytes};

use super::estimator::Estimator;
use crate::fixed::{price_of, scale};
use crate::slice::terms::Terms;
use crate::units::{BILLION, Bps, Nanos, Share, Stamp};

/// Linux does not pace this many segments at the start of a connection.
pub const UNPACED_SEGMENTS: u32 = 10;

/// The `tcp_tso_win_divisor` that agents set. TCP holds back a send that is smaller than this part
/// of the window, so it is also the most sends that can be in flight.
pub const MAX_SENDS_IN_FLIGHT: u32 = 255;

/// After this long with no answer, the controller is taken to be out of reach.
pub const GRANT_TIMEOUT: Nanos = Nanos::from_millis(1_000);

/// The share of [`crate::units::Price::AT_MIN_RATE`].
const SHARE_AT_MIN_RATE: Share = Share(950_212_932);

/// Feedback is broken after this many missing marks, or after the fewer ones in a longer time.
/// Random marking misses 16 in a row once in nine million.
const SILENT_MARKS: u32 = 64;
const SLOW_SILENT_MARKS: u32 = 16;
/// Before that, each run of this many is a reason to look for another cause.
const SUSPECT_MARKS: u64 = 12;
const SLOW_SILENCE: Nanos = Nanos::from_millis(1_000);

/// An estimate this close to the granted rate is noise, and this far below it is a fault.
const DEAD_BAND_PERCENT: u32 = 95;
const EXCESS_MARKS_PERCENT: u32 = 80;

/// A price learned from marks is stale after this long without an ACK.
const STALE_AFTER: Nanos = Nanos::from_millis(250);

/// The part of its rate at which a source paces, to stay just under its policer and not just over.
const PACED_PERMILLE: u32 = 998;

#[repr(u32)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, TryFromBytes, IntoBytes, Immutable)]
pub enum GrantMode {
    /// No answer yet. A connection that has no leave to borrow keeps to `min_rate`.
    #[default]
    Starting,
    /// The price is known, and marks confirm it (`twin`).
    Told,
    /// Only marks tell the price (`reactive`).
    Marks,
    /// The path has no rated link, or the receiver echoes no marks: the granted rate.
    Unmarked,
    /// No promise.
    BestEffort,
    /// No grant: it sends what it has, through its slice's pool or borrowed.
    Pooled,
    /// A grant that follows its use. It sends what it has, and borrows what the grant lacks.
    Borrowing,
}

impl GrantMode {
    pub fn borrows(self) -> bool {
        self == Self::Pooled || self == Self::Borrowing
    }

    pub fn holds_a_rate(self) -> bool {
        matches!(self, Self::Told | Self::Marks | Self::Unmarked | Self::Borrowing)
    }
}

#[repr(u32)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, TryFromBytes, IntoBytes, Immutable)]
pub enum Fault {
    #[default]
    None,
    /// The handshake did not agree on ECN.
    NoEcn,
    /// Marks do not come back.
    NoMarks,
    /// More marks come back than the price explains. The source obeys them.
    ExcessMarks,
}

impl Fault {
    pub fn breaks_feedback(self) -> bool {
        self == Self::NoEcn || self == Self::NoMarks
    }
}

/// What a source's policer forgives beyond its burst. The default is from a controller that does
/// not say.
#[repr(transparent)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, TryFromBytes, IntoBytes, Immutable)]
pub struct Tolerance(u16);

impl Tolerance {
    /// A source has no use for more than 64 kB, and is not told of it.
    pub fn new(bytes: Option<u32>) -> Self {
        Self(bytes.map_or(0, |bytes| bytes.saturating_add(1).try_into().unwrap_or(u16::MAX)))
    }

    pub fn bytes(self) -> Option<u32> {
        self.0.checked_sub(1).map(u32::from)
    }
}

/// What the controller tells a source.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, TryFromBytes, IntoBytes, Immutable)]
pub struct Grant {
    pub terms: Terms,
    /// The ceiling.
    pub rate_bps: u64,
    /// What the path will mark; under [`GrantMode::Marks`], the least that it will.
    pub share_ppb: u32,
    /// The memory of each of the estimator's two stages.
    pub memory_marks: u32,
    pub mode: GrantMode,
    pub tolerance: Tolerance,
    /// What its policer charges for a tunnel, on top of each frame.
    pub tunnel_bytes: u16,
}

impl Grant {
    /// Of its policer's bucket. A controller that does not say forgives enough.
    pub fn depth_bytes(&self) -> u32 {
        self.terms.burst_bytes.saturating_add(self.tolerance.bytes().unwrap_or(u32::MAX))
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Ack {
    pub segments: u32,
    pub marked: u32,
    pub frame_bytes: u32,
    pub smoothed_rtt: Nanos,
    pub now: Nanos,
}

#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, TryFromBytes, IntoBytes, Immutable)]
pub struct Source {
    pub grant: Grant,
    /// What the price asks for.
    pub rate_bps: u64,
    /// The estimate at the latest mark.
    pub share_ppb: u32,
    pub price_ppb: u32,
    pub fault: Fault,
    unmarked_segments: u32,
    estimator: Estimator,
    /// The run of unmarked segments that the latest mark gave cause to expect.
    mark_gap_segments: u32,
    marked_at: Stamp,
    acked_at: Stamp,
    pub announced_at: Stamp,
}

impl Source {
    #[inline(always)]
    pub fn open(&mut self, terms: &Terms, has_ecn: bool) {
        self.grant.terms = *terms;
        self.grant.rate_bps = terms.min_rate_bps;
        self.rate_bps = terms.min_rate_bps;
        self.fault = if has_ecn { Fault::None } else { Fault::NoEcn };
    }

    /// The agent has been told of this source.
    pub fn await_grant(&mut self, now: Nanos) {
        self.announced_at = Stamp::of(now);
    }

    /// Whether its grant has a price, by which a transfer can be paced.
    pub fn is_priced(&self) -> bool {
        !self.is_best_effort() && !self.grant.mode.borrows()
    }

    pub fn is_best_effort(&self) -> bool {
        // A pool needs no marks, and nor does a grant that was made in the knowledge of the handshake.
        self.grant.mode == GrantMode::BestEffort
            || (self.fault == Fault::NoMarks && self.grant.mode != GrantMode::Pooled)
            || (self.fault == Fault::NoEcn && self.grant.mode == GrantMode::Starting)
    }

    /// Of a grant that has a price, and else 0.
    #[inline(always)]
    pub fn priced_rate(&self) -> Bps {
        Bps(if self.is_priced() { self.grant.rate_bps } else { 0 })
    }

    /// Called before every send, so a lower grant holds from the moment it is written. Returns true
    /// for a new grant.
    #[inline(always)]
    pub fn before_send(&mut self, grant: Option<&Grant>, awaits_answer: bool, now: Nanos) -> bool {
        let new = grant.filter(|grant| **grant != self.grant);
        if let Some(grant) = new {
            self.obey(grant, now);
        } else if grant.is_none() && awaits_answer && self.announced_at.age(now) > GRANT_TIMEOUT {
            self.grant.mode = GrantMode::BestEffort;
        }
        if self.grant.mode == GrantMode::Marks && self.acked_at.age(now) > STALE_AFTER {
            self.restart_at(Bps(self.grant.terms.min_rate_bps), SHARE_AT_MIN_RATE, now);
        }
        new.is_some()
    }

    #[inline(always)]
    fn obey(&mut self, grant: &Grant, now: Nanos) {
        let keeps_estimate = grant.mode == GrantMode::Marks && self.grant.mode == GrantMode::Marks;
        self.grant = *grant;
        // It may be for another path, on which the marks are yet to be missed.
        if self.fault == Fault::NoMarks && grant.mode != GrantMode::BestEffort {
            self.fault = Fault::None;
        }
        if keeps_estimate {
            self.rate_bps = self.rate_bps.min(grant.rate_bps);
        } else if grant.mode == GrantMode::Marks {
            self.restart_at(Bps(grant.terms.min_rate_bps), SHARE_AT_MIN_RATE, now);
        } else {
            self.restart_at(Bps(grant.rate_bps), Share(grant.share_ppb), now);
        }
    }

    #[inline(always)]
    fn restart_at(&mut self, rate: Bps, share: Share, now: Nanos) {
        self.rate_bps = rate.0;
        self.share_ppb = share.0;
        self.estimator = Estimator::starting_at(share);
        self.acked_at = Stamp::of(now);
        self.expect_marks(now);
    }

    /// Silence counts from now on.
    #[inline(always)]
    pub fn expect_marks(&mut self, now: Nanos) {
        (self.unmarked_segments, self.marked_at) = (0, Stamp::of(now));
        self.mark_gap_segments = BILLION as u32 / self.share_ppb.max(1) + 1;
    }

    /// Returns whether `ack` completed another suspect run of missing marks.
    #[inline(always)]
    pub fn on_ack(&mut self, ack: &Ack) -> bool {
        self.acked_at = Stamp::of(ack.now);
        let expects_marks =
            self.grant.mode == GrantMode::Told || self.grant.mode == GrantMode::Marks;
        if expects_marks && ack.segments > 0 && self.is_priced() {
            let per_send = self.grant.terms.segments_per_send(ack.frame_bytes);
            let memory = self.estimator.segments_for(self.grant.memory_marks, per_send);
            self.estimator.observe(ack.segments, ack.marked, memory);
            if ack.marked == 0 {
                return self.check_silence(ack, per_send);
            }
            self.follow_price(ack.now);
        }
        false
    }

    /// For [`GrantMode::Borrowing`], in which only what the grant covers is marked. That is sure of a
    /// segment that travelled alone, so only those can show that marks do not come back.
    #[inline(always)]
    pub fn watch_marks(&mut self, ack: &Ack, was_alone: bool) {
        if ack.marked > 0 {
            self.expect_marks(ack.now);
        } else if was_alone && self.grant.share_ppb > 0 {
            self.unmarked_segments = self.unmarked_segments.saturating_add(1);
            let is_long = self.marked_at.age(ack.now) > SLOW_SILENCE;
            let expected = self.mark_gap_segments.saturating_mul(SLOW_SILENT_MARKS);
            if is_long && self.unmarked_segments > expected {
                self.fault = Fault::NoMarks;
            }
        }
    }

    #[inline(always)]
    fn follow_price(&mut self, now: Nanos) {
        let share = self.estimator.share();
        let price = price_of(share);
        (self.share_ppb, self.price_ppb) = (share.0, price.0);
        self.expect_marks(now);

        let (wanted, ceiling) = (self.grant.terms.rate_at(price).0, self.grant.rate_bps);
        self.rate_bps = wanted.min(ceiling);
        if self.grant.mode == GrantMode::Told {
            if wanted >= scale(ceiling, DEAD_BAND_PERCENT, 100) {
                self.rate_bps = ceiling;
            }
            let excess = wanted < scale(ceiling, EXCESS_MARKS_PERCENT, 100);
            self.fault = if excess { Fault::ExcessMarks } else { Fault::None };
        }
    }

    #[inline(always)]
    fn check_silence(&mut self, ack: &Ack, per_send: u32) -> bool {
        self.unmarked_segments = self.unmarked_segments.saturating_add(ack.segments);
        let (unmarked, gap) =
            (u64::from(self.unmarked_segments), u64::from(self.mark_gap_segments));
        let is_long = self.marked_at.age(ack.now) > SLOW_SILENCE;
        let missing = if is_long { SLOW_SILENT_MARKS } else { SILENT_MARKS };
        // A sudden low price is not silence.
        let longest_gap = BILLION / u64::from(self.grant.share_ppb).max(1);
        let sends = (gap * u64::from(missing)).max(2 * longest_gap);
        if unmarked > sends * u64::from(per_send) {
            self.fault = Fault::NoMarks;
        }
        let run = (gap * SUSPECT_MARKS * u64::from(per_send)).max(1);
        self.grant.mode == GrantMode::Told
            && unmarked >= run
            && unmarked % run < u64::from(ack.segments)
    }

    /// The rate to pace at.
    pub fn rate(&self) -> Bps {
        Bps(scale(self.rate_bps, PACED_PERMILLE, 1_000).max(1))
    }
}

/// Its released name.
#[doc(hidden)]
pub use GrantMode as Mode;
