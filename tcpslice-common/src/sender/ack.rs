//! What a sender learns from ACKs: marks, round trips and losses.

use super::record::Shown;
use super::{Congestion, News, ReadTcp, Sender, Tcp, Timing};
use crate::abi::{Borrowing, SourceRecord};
use crate::host::backlog::Activity;
use crate::host::progress::State;
use crate::host::promise::Promise;
use crate::host::source::{Ack, GrantMode};
use crate::host::watch::{Sample, Watch};
use crate::host::window::Delivery;
use crate::units::{Bps, Nanos};

/// A loss on a path that shows no queue costs a paced sender one part in this many of its window.
const GENTLE_CUT: u32 = 32;

impl Sender {
    /// For a connection of no slice.
    #[inline(always)]
    pub fn on_plain_ack(&mut self, segments: u32, tcp: &Tcp) {
        self.grow(segments, [tcp.smoothed_rtt; 2], 0, tcp);
    }

    #[inline(always)]
    pub fn on_ack(
        &mut self,
        record: &mut SourceRecord,
        ack: &Ack,
        timing: Timing,
        tcp: &impl ReadTcp,
    ) -> News {
        let before = Shown::of(record);
        self.drain.on_ack(ack.now);
        self.read_marks(record, ack);
        record.count_delivered(ack.segments, ack.now);
        let has_sample = timing.round_trip > Nanos(0);
        if has_sample {
            record.progress.least_round_trip.note(timing.round_trip, ack.now);
        }
        let round_trip = if has_sample { timing.round_trip } else { ack.smoothed_rtt };
        let least = record.progress.least_round_trip.get();
        // A paced sender leaves its window unused, and still needs it for when ACKs are late.
        let wanted = if record.is_under_grant() { record.paced_window(ack.frame_bytes) } else { 0 };
        self.grow(ack.segments, [round_trip, least], wanted, &tcp.read());
        record.note_ack(round_trip.since(least), &tcp.read());
        before.news(record, ack.now)
    }

    #[inline(always)]
    fn read_marks(&mut self, record: &mut SourceRecord, ack: &Ack) {
        match record.progress.state {
            // A router may be keeping all its packets behind a borrowed one, and those carry no marks.
            State::Paced if record.law.on_ack(ack) && record.borrowing != Borrowing::NEVER => {
                self.drain.begin(ack.now);
                record.set_state(State::Draining);
            }
            State::Free if record.law.grant.mode == GrantMode::Borrowing => {
                record.law.watch_marks(ack, self.is_alone != 0 && ack.segments == 1);
            }
            _ => {}
        }
    }

    #[inline(always)]
    fn grow(
        &mut self,
        segments: u32,
        [round_trip, least_round_trip]: [Nanos; 2],
        wanted: u32,
        tcp: &Tcp,
    ) {
        let in_use = tcp.in_flight.saturating_add(segments).max(self.flight).saturating_mul(2);
        self.window.on_ack(&Delivery {
            now: tcp.now,
            segments,
            in_flight: tcp.in_flight,
            wanted: wanted.max(in_use),
            round_trip,
            least_round_trip,
            repairs: tcp.repairs,
        });
    }

    /// Call it after [`Self::on_ack`], for an ACK with a round trip.
    #[inline(always)]
    pub fn check_promise(
        &mut self,
        record: &mut SourceRecord,
        watch: &mut Watch,
        promise: &Promise,
        ack: &Ack,
        timing: Timing,
        tcp: &impl ReadTcp,
    ) -> News {
        let Tcp { mss, header_bytes, repairs, unsent_bytes, in_flight, .. } = tcp.read();
        // Routers see only what the window lets out.
        let written =
            in_flight.saturating_add(ack.segments).wrapping_mul(mss).saturating_add(unsent_bytes);
        watch.largest_write_bytes = watch.largest_write_bytes.max(written * unsent_bytes.min(1));
        (watch.segments.mss, watch.segments.header_bytes) = (mss as u16, header_bytes as u16);
        watch.segments.note_repairs(repairs, record.progress.activity == Activity::Calm);
        let (law, is_paced) = (&record.law, record.progress.state == State::Paced);
        let ack_wait = if is_paced && ack.segments > 1 {
            Some(Nanos(0))
        } else if is_paced {
            // The next send has drawn this ACK, whatever the receiver.
            let bytes = law.grant.terms.segments_per_send(ack.frame_bytes) * ack.frame_bytes;
            (record.backlog.waiting_bytes > 0).then(|| record.paced_rate().time_for(bytes))
        } else {
            // Routers mark only what a grant covers. Of a pool's packets they tell the controller.
            let is_calm = !record.progress.activity.has_backlog();
            let is_covered = ack.marked > 0 || (law.grant.share_ppb == 0 && is_calm);
            (is_covered && !law.is_best_effort()).then_some(Nanos(0))
        };
        let sample = Sample {
            now: ack.now,
            round_trip: timing.round_trip,
            least_round_trip: record.progress.least_round_trip.get(),
            peer_clock_ms: timing.peer_clock_ms,
            ack_wait,
            delivered_bytes: ack.segments.saturating_mul(ack.frame_bytes),
            // Under `reactive` a queue is part of the descent, and the price answers it.
            paced_at: (record.is_under_grant() && law.grant.mode != GrantMode::Marks)
                .then_some(Bps(law.rate_bps)),
        };
        let is_news = watch.observe(Nanos(promise.delay_ns), &sample);
        record.progress.ceiling_kbps = watch.backoff.ceiling_bps.div_ceil(1_000) as u32;
        (record.progress.overhead, self.has_total) = (promise.overhead, promise.has_total);
        record.progress.delay_ms = promise.delay_ns.div_ceil(1_000_000).min(u8::MAX.into()) as u8;
        if is_news { News::Urgent } else { News::None }
    }

    /// TCP has entered `congestion`. `record` is `None` outside every slice.
    #[inline(always)]
    pub fn on_congestion(
        &mut self,
        record: Option<&SourceRecord>,
        congestion: Congestion,
        tcp: &Tcp,
    ) {
        let served = record.filter(|record| record.progress.state != State::Plain);
        let is_price =
            congestion == Congestion::Marked && served.is_some_and(|it| !it.heeds_marks(tcp.now));
        let congestion = if is_price { Congestion::None } else { congestion };
        let mut floor = 0;
        if let Some(record) =
            served.filter(|it| it.progress.state == State::Paced && congestion != Congestion::None)
        {
            let pipe = record.pipe_segments(tcp.frame_bytes());
            if !self.window.is_cut() {
                self.window.shrink_to(tcp.in_flight.max(pipe));
            }
            // The grant is a floor here too, as far as the path is seen to hold it without a queue.
            let (window, least) = (self.window.segments(), record.progress.least_round_trip.get());
            let unqueued = u64::from(window) * least.0 / tcp.smoothed_rtt.0.max(1);
            floor = u64::from(pipe.min(window - window.div_ceil(GENTLE_CUT))).min(unqueued) as u32;
        }
        self.window.enter(congestion, floor, (tcp.in_flight, tcp.repairs), tcp.now);
    }

    /// TCP has found by itself that nothing was lost.
    pub fn undo_loss(&mut self) {
        self.window.undo();
    }
}
