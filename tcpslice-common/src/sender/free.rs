//! The limits of a sender that is not paced: its window, and its slice's `max_rate`.

use super::{Limits, Pace, ReadTcp, Sender, Tcp};
use crate::abi::SourceRecord;
use crate::host::messages::Declared;
use crate::host::progress::{Limit, State};
use crate::host::promise::GentleStart;
use crate::host::source::GrantMode;
use crate::host::window::{INITIAL_WINDOW, MAX_WINDOW};
use crate::slice::terms::Terms;
use crate::units::{Bps, Nanos};

/// Linux's shortest delayed ACK. Messages that have arrived stay in flight for so long.
const DELAYED_ACK: Nanos = Nanos::from_millis(40);

/// Beyond a first flight and the declared messages, tiny writes are gathered into so many segments for
/// each round trip, or into one for each gap. That holds none of them for long, unlike Nagle's algorithm.
const GATHERED_SEGMENTS: u32 = 32;
const LEAST_GATHERING_GAP: Nanos = Nanos::from_micros(250);

impl Declared {
    /// The most segments of declared messages that can be in flight.
    #[inline(always)]
    fn segments_in_flight(&self, tcp: &Tcp) -> u32 {
        self.segments_within(tcp.smoothed_rtt + DELAYED_ACK, tcp.frame_bytes())
    }

    /// The same with the gathered ones. Each takes a buffer of its own, however short it is.
    #[inline(always)]
    pub(super) fn buffers_in_flight(&self, tcp: &Tcp) -> u32 {
        self.segments_in_flight(tcp).saturating_add(GATHERED_SEGMENTS)
    }
}

impl Sender {
    #[inline(always)]
    pub(super) fn send_freely(
        &mut self,
        record: &mut SourceRecord,
        declared: &Declared,
        start: &GentleStart,
        tcp: &impl ReadTcp,
    ) -> Limits {
        let window = self.free_window(record, declared, start, &tcp.read());
        let pace = self.within_max_rate(window, &record.law.grant.terms, declared, &tcp.read());
        let pace = gathering(pace, declared, &tcp.read());
        let limits = self.limits(pace, record, &tcp.read());
        let tcp = &tcp.read();
        self.drain.begin(tcp.now);
        let by_window = if self.window.is_cut() { Limit::Loss } else { Limit::Window };
        let limit = if pace.window < window { Limit::Rate } else { by_window };
        record.note_send(pace.window.saturating_sub(tcp.in_flight), limit, tcp);
        limits
    }

    /// The congestion window in full segments, raised to cover the grant or the declared messages.
    #[inline(always)]
    fn free_window(
        &self,
        record: &SourceRecord,
        declared: &Declared,
        start: &GentleStart,
        tcp: &Tcp,
    ) -> u32 {
        if record.progress.state == State::Plain || self.window.is_recovering() {
            return self.window.segments();
        }
        let mut reserved = 0;
        if record.law.grant.mode == GrantMode::Borrowing && !self.window.is_cut() {
            reserved = 2 * record.pipe_segments(tcp.frame_bytes());
        }
        if u64::from(wanted_bytes(tcp)) <= declared.at_once_bytes() {
            reserved = reserved.max(declared.segments_in_flight(tcp));
        }
        let most = start.window(record.progress.least_round_trip.get());
        (most.min(self.window.segments().into()) as u32 + tcp.short_segments)
            .max(reserved)
            .min(MAX_WINDOW)
    }

    /// A token bucket holds a sender that is not paced to `max_rate`.
    #[inline(always)]
    fn within_max_rate(
        &mut self,
        window: u32,
        terms: &Terms,
        declared: &Declared,
        tcp: &Tcp,
    ) -> Pace {
        let (max_rate, frame_bytes) = (Bps(terms.max_rate_bps), tcp.frame_bytes());
        let cost = max_rate.time_for((tcp.sent_bytes as u32).wrapping_sub(self.sent_bytes));
        self.full_at_ns = (Nanos(self.full_at_ns.max(self.asked_at_ns)) + cost).0;

        let depth = declared.credit_bytes(terms, frame_bytes);
        let drawn = max_rate.bytes_within(Nanos(self.full_at_ns).since(tcp.now));
        let credit = u64::from(depth).saturating_sub(drawn) as u32;
        let window_bytes = window.saturating_sub(tcp.in_flight).saturating_mul(frame_bytes);
        let leaving =
            if tcp.has_lost_segments { window_bytes } else { wanted_bytes(tcp).min(window_bytes) };
        if leaving <= credit {
            return Pace { window, rate: None };
        }
        let least = if tcp.has_timer() { terms.segments_per_send(frame_bytes) } else { 0 };
        let room = (credit / frame_bytes.max(1)).max(least);
        // A full bucket earns nothing, so a late timer would lose rate. While the bucket is over
        // half full, twice the pacing rate draws it down; the window still holds it to its credit.
        let haste = if room > least && credit > depth / 2 { 2 } else { 1 };
        Pace {
            window: window.min(tcp.in_flight + room).max(1),
            rate: Some(Bps(max_rate.0 * haste)),
        }
    }
}

/// Puts a gap after a short segment, if many are in flight, in which the next writes can gather.
#[inline(always)]
fn gathering(pace: Pace, declared: &Declared, tcp: &Tcp) -> Pace {
    let freely = declared.segments_in_flight(tcp).max(INITIAL_WINDOW - 2);
    if tcp.short_segments < freely || tcp.sendable_bytes >= tcp.mss || tcp.has_lost_segments {
        return pace;
    }
    let gap = Nanos(tcp.smoothed_rtt.0 / u64::from(GATHERED_SEGMENTS)).max(LEAST_GATHERING_GAP);
    let rate = Bps::of(tcp.sendable_bytes + tcp.header_bytes, gap);
    Pace { rate: Some(pace.rate.map_or(rate, |most| most.min(rate))), ..pace }
}

/// The frames of all that could be sent now.
#[inline(always)]
fn wanted_bytes(tcp: &Tcp) -> u32 {
    let headers = tcp.sendable_bytes.div_ceil(tcp.mss.max(1)).saturating_mul(tcp.header_bytes);
    tcp.sendable_bytes.saturating_add(headers)
}
