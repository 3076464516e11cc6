//! When a sender takes its grant, and when it leaves it again.

use super::tcp::Tcp;
use crate::abi::SourceRecord;
use crate::host::backlog::Activity;
use crate::host::progress::State;
use crate::host::promise::GentleStart;
use crate::host::source::GrantMode;
use crate::units::{Bps, Nanos, Stamp};

/// A grant counts as no slower from this part of what a sender gets without it. Grants leave 3% of
/// a link free, and all of that goes to whoever borrows.
const NO_SLOWER_TENTHS: u64 = 9;
/// A shorter transfer may well be a reply. Replies that begin together would all end as late as the
/// last if they were paced at even shares, and their pauses for draining would not pay.
const LEAST_SEGMENTS: u32 = 256;
/// Nor is a transfer worth that pause with fewer segments left to send.
const LEAST_WAITING_SEGMENTS: u32 = 8;
/// The pause takes up to one and a half round trips, queues included. After this many, it adds at
/// most an eighth to the time of a transfer that ends right then.
const ROUND_TRIPS_FOR_PAUSE: u64 = 12;
/// So long may a transfer that wants every packet in time go on being faster without its grant.
/// Any other is measured for this long, so that no stall makes its grant look good.
const PATIENCE: Nanos = Nanos::from_millis(750);
/// A tight slice has less patience: this many times its `delay`, for a transfer that is known to
/// have so many segments in all.
const DELAYS_OF_PATIENCE: u64 = 16;
const LONG_TRANSFER_SEGMENTS: u32 = 160;
/// Slow start takes about ten round trips, and must not make a grant look good either.
const ROUND_TRIPS_TO_JUDGE: u64 = 50;

impl SourceRecord {
    /// The state in which its next send is to be made.
    #[inline(always)]
    pub(super) fn next_state(&self, takes_grant: impl FnOnce() -> bool) -> State {
        let (law, progress) = (&self.law, &self.progress);
        if law.is_best_effort() {
            return State::Plain;
        }
        let has_choice = self.has_choice();
        let is_offered = law.is_priced() && law.grant.mode != GrantMode::Starting;
        if has_choice && !(is_offered && progress.activity == Activity::Busy) {
            return State::Free;
        }
        match progress.state {
            State::Draining | State::Paced => progress.state,
            _ if !has_choice || takes_grant() => State::Draining,
            _ => State::Free,
        }
    }

    #[inline(always)]
    pub(super) fn takes_grant(&self, has_messages: bool, start: &GentleStart, tcp: &Tcp) -> bool {
        let progress = &self.progress;
        // What is less than a flight would leave sooner than that flight could drain.
        let least_bytes = LEAST_WAITING_SEGMENTS.max(tcp.in_flight).saturating_mul(tcp.mss);
        if tcp.sendable_bytes < least_bytes && !tcp.is_buffer_full {
            return false;
        }
        if self.law.grant.rate_bps >= self.law.grant.terms.max_rate_bps {
            return true;
        }
        let span = progress.delivered_since.age(tcp.now);
        let delivered = u64::from(progress.delivered_segments) * u64::from(tcp.frame_bytes());
        let is_no_slower =
            Bps(self.law.grant.rate_bps).bytes_within(span) * 10 >= delivered * NO_SLOWER_TENTHS;
        if !has_messages && progress.is_planned != 0 {
            let is_long_enough = start.on_path(progress.least_round_trip.get()).is_paced_at_once()
                || (progress.delivered_segments >= LEAST_SEGMENTS
                    && span.0 >= tcp.smoothed_rtt.0 * ROUND_TRIPS_FOR_PAUSE);
            return (is_no_slower && is_long_enough) || span >= self.patience(tcp);
        }
        let least_span = Nanos(progress.least_round_trip.get().0 * ROUND_TRIPS_TO_JUDGE);
        is_no_slower && span >= least_span.max(PATIENCE)
    }

    #[inline(always)]
    fn patience(&self, tcp: &Tcp) -> Nanos {
        let progress = &self.progress;
        let to_come = tcp.in_flight.saturating_add(tcp.unsent_bytes / tcp.mss.max(1));
        let is_long = progress.delivered_segments.saturating_add(to_come) >= LONG_TRANSFER_SEGMENTS;
        let for_delay = Nanos::from_millis(u64::from(progress.delay_ms) * DELAYS_OF_PATIENCE);
        if is_long && progress.delay_ms != 0 { for_delay.min(PATIENCE) } else { PATIENCE }
    }

    /// From now on it measures what it gets without its grant.
    #[inline(always)]
    pub(super) fn measure_afresh(&mut self, now: Nanos) {
        (self.progress.delivered_since, self.progress.delivered_segments) = (Stamp::of(now), 0);
    }

    /// Halves a long measurement, which keeps it within what the arithmetic can hold.
    #[inline(always)]
    pub(super) fn count_delivered(&mut self, segments: u32, now: Nanos) {
        const LONGEST: Nanos = Nanos::from_millis(100_000);
        let progress = &mut self.progress;
        progress.delivered_segments = progress.delivered_segments.saturating_add(segments);
        if progress.delivered_since.age(now) > LONGEST {
            progress.delivered_since = progress.delivered_since.later_by(Nanos(LONGEST.0 / 2));
            progress.delivered_segments /= 2;
        }
    }
}
