//! The control, and the background flows: CUBIC (RFC 9438) as Linux runs it, with no pacing.
//!
//! It shares no code with the sender's window on purpose. A fault there would else slow both sides
//! of every comparison alike.

use tcpslice_common::host::source::Ack;
use tcpslice_common::sender::{Congestion, Tcp};
use tcpslice_common::units::Nanos;

use crate::units::Time;

const C: f64 = 0.4;
const BETA: f64 = 0.7;
const RENO_GROWTH: f64 = 3.0 * (1.0 - BETA) / (1.0 + BETA);
const INITIAL_WINDOW: f64 = 10.0;
/// A receiver's window.
const LARGEST: f64 = 100_000.0;
/// Linux's least retransmission timeout. The window halves for each that passes in silence.
const LEAST_TIMEOUT: Nanos = Nanos::from_millis(200);
/// Before its first loss, Linux adds at least this to the window for each segment.
const LEAST_FIRST_GROWTH: f64 = 0.05;
/// HyStart ends slow start from this window on, once a queue has stood for a round trip.
const HYSTART_WINDOW: f64 = 16.0;

/// Windows are in segments.
pub(super) struct Cubic {
    pub window: f64,
    threshold: f64,
    /// The time of the last loss, and the window before it.
    epoch: Option<(Nanos, f64)>,
    /// The count of repairs at which that loss would have been spurious, and the threshold before it.
    undo: Option<(u32, f64)>,
    least_rtt: Nanos,
    /// When a round trip last showed no queue.
    short_at: Nanos,
    sent_at: Nanos,
    most_in_flight: f64,
    /// In a recovery the flight regrows only by slow start (RFC 6937).
    recovery_window: Option<u32>,
}

impl Cubic {
    pub const NEW: Self = Self {
        window: INITIAL_WINDOW,
        threshold: LARGEST,
        epoch: None,
        undo: None,
        least_rtt: Nanos(u64::MAX),
        short_at: Nanos(0),
        sent_at: Nanos(0),
        most_in_flight: 0.0,
        recovery_window: None,
    };

    pub fn before_send(&mut self, in_flight: u32, smoothed_rtt: Nanos, now: Nanos) -> u32 {
        if in_flight == 0 {
            let idle = now.since(self.sent_at);
            let timeouts = (idle.0 / (LEAST_TIMEOUT + smoothed_rtt).0) as f64;
            self.window = (self.window / timeouts.exp2()).max(self.window.min(INITIAL_WINDOW));
            self.epoch = self.epoch.map(|(since, before)| ((since + idle).min(now), before));
            self.most_in_flight = 0.0;
        }
        self.sent_at = now;
        (self.window as u32).min(self.recovery_window.unwrap_or(u32::MAX))
    }

    /// Call it after each send.
    pub fn note_flight(&mut self, in_flight: u32) {
        self.most_in_flight = self.most_in_flight.max(in_flight.into());
    }

    /// `tcp` is as it stands after the ACK.
    pub fn on_ack(&mut self, ack: &Ack, round_trip: Nanos, tcp: &Tcp) {
        if let Some(window) = &mut self.recovery_window {
            *window = (*window).max(tcp.in_flight + ack.segments + 1);
            return;
        }
        let repairs = tcp.repairs;
        if let Some((_, threshold)) = self.undo.take_if(|(spurious_at, _)| repairs <= *spurious_at)
        {
            let before = self.epoch.map_or(0.0, |(_, before)| before);
            (self.window, self.threshold) = (self.window.max(before), threshold);
        }
        self.least_rtt = self.least_rtt.min(round_trip);
        let queue = Time(Time::from(self.least_rtt).0 / 8.0).max(Time(0.004)).min(Time(0.016));
        if round_trip.since(self.least_rtt) < queue.nanos() {
            self.short_at = ack.now;
        } else if self.window >= HYSTART_WINDOW && ack.now.since(self.short_at) > round_trip {
            self.threshold = self.threshold.min(self.window);
        }
        let is_starting = self.window < self.threshold;
        if self.window >= self.most_in_flight * if is_starting { 2.0 } else { 1.0 } + 1.0 {
            return;
        }
        let per_segment = match self.epoch {
            _ if is_starting => 1.0,
            None => LEAST_FIRST_GROWTH,
            Some((since, before)) => {
                let plateau = (before * (1.0 - BETA) / C).cbrt();
                let target = C * (Time::from(ack.now.since(since)).0 - plateau).powi(3) + before;
                ((target.min(1.5 * self.window) - self.window).max(RENO_GROWTH)) / self.window
            }
        };
        self.window = (self.window + per_segment * f64::from(ack.segments)).min(LARGEST);
    }

    pub fn enter(&mut self, state: Congestion, tcp: &Tcp) {
        self.recovery_window = (state == Congestion::Loss).then_some(tcp.in_flight + 1);
        if state == Congestion::Loss {
            self.epoch = Some((tcp.now, self.window));
            self.undo = Some((tcp.repairs, self.threshold));
            self.window = (self.window * BETA).max(2.0);
            self.threshold = self.window;
        } else if state == Congestion::Timeout {
            self.window = 1.0;
        }
    }
}
