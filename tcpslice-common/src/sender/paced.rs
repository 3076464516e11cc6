//! The limits of a sender that is under its grant: it drains, and is then paced.

use super::drain::{Flight, Next};
use super::phase::Phase;
use super::tcp::Leeway;
use super::{Limits, Pace, ReadTcp, Sender, Tcp};
use crate::abi::SourceRecord;
use crate::host::progress::{Limit, State};
use crate::host::source::{MAX_SENDS_IN_FLIGHT, UNPACED_SEGMENTS};
use crate::host::window::MAX_WINDOW;
use crate::units::Bps;

impl Sender {
    #[inline(always)]
    pub(super) fn send_paced(
        &mut self,
        record: &mut SourceRecord,
        depth_before: u32,
        tcp: &impl ReadTcp,
    ) -> Limits {
        let tunnel_bytes = record.law.grant.tunnel_bytes.into();
        let framed = || tcp.read().with_headers(tunnel_bytes);
        let per_send = record.law.grant.terms.segments_per_send(framed().frame_bytes());
        let (pace, limit) = match self.drain(record, &framed()) {
            Some(pace) => (pace, Limit::Rate),
            None => self.pace(record, per_send, depth_before, &framed()),
        };
        let mut limits = self.limits(pace, record, &framed());
        let tcp = &tcp.read();
        // Without a timer, ACKs time its sends.
        if record.progress.state == State::Paced && tcp.has_timer() {
            limits.payload_bytes_per_second =
                self.phase.stretch(limits.payload_bytes_per_second, &record.flow, tcp.now);
        }
        record.note_send(per_send.min(pace.window.saturating_sub(tcp.in_flight)), limit, tcp);
        // The gap after a transfer's last send would only hold up the next reply.
        if !record.is_under_grant() {
            limits.payload_bytes_per_second = Limits::UNPACED;
        }
        limits
    }

    /// `None` once it is paced.
    #[inline(always)]
    fn drain(&mut self, record: &mut SourceRecord, tcp: &Tcp) -> Option<Pace> {
        if record.progress.state == State::Paced {
            return None;
        }
        let (rate, frame_bytes) = (record.paced_rate(), tcp.frame_bytes());
        // With no timer to hold it to its rate, its next segment can still be borrowed.
        if tcp.segments_sent < UNPACED_SEGMENTS {
            if tcp.in_flight == 0 {
                self.drain.begin(tcp.now);
            }
            return Some(Pace { window: 1, rate: Some(rate) });
        }
        let flight = Flight {
            now: tcp.now,
            segments: tcp.in_flight,
            smoothed_rtt: tcp.smoothed_rtt,
            least_rtt: record.progress.least_round_trip.get(),
        };
        match self.drain.next(&flight) {
            Next::Wait => Some(Pace { window: 1, rate: Some(rate) }),
            Next::Probe(gap) => {
                let slow = rate.min(Bps::of(frame_bytes, gap));
                let slow = tcp.without_bunching(slow, frame_bytes, Leeway::default());
                Some(Pace { window: tcp.in_flight + 1, rate: Some(slow) })
            }
            Next::Pace => {
                self.phase = Phase::Due;
                record.set_state(State::Paced);
                None
            }
        }
    }

    /// One send at a time, so that no burst exceeds the slice's.
    #[inline(always)]
    fn pace(
        &self,
        record: &SourceRecord,
        per_send: u32,
        depth_before: u32,
        tcp: &Tcp,
    ) -> (Pace, Limit) {
        let (rate, frame_bytes, in_flight) =
            (record.paced_rate(), tcp.frame_bytes(), tcp.in_flight);
        // Until its first loss it needs no slow start, as the path has room reserved for it.
        let congestion_window =
            if self.window.is_cut() { self.window.segments() } else { MAX_WINDOW };
        let most = congestion_window
            .min(record.paced_window(frame_bytes))
            .min(per_send.saturating_mul(MAX_SENDS_IN_FLIGHT));
        let window = if tcp.has_timer() {
            // TCP never puts more than half of the window into one packet.
            if per_send == 1 { in_flight + 1 } else { in_flight.max(per_send) + per_send }
        } else if tcp.now >= tcp.next_send + rate.time_for(frame_bytes) {
            in_flight + 1
        } else {
            1
        };
        let send_bytes = per_send * frame_bytes;
        let leeway = Leeway::new(&record.law.grant, depth_before, send_bytes);
        let rate = Some(tcp.without_bunching(rate, send_bytes, leeway));
        let limit = match window {
            _ if window >= congestion_window => Limit::Loss,
            _ if window >= most => Limit::Window,
            _ => Limit::Rate,
        };
        (Pace { window: window.min(most), rate }, limit)
    }
}
