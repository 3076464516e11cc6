//! When an agent tells the controller what a sender has measured.

use tcpslice_common::abi::SourceRecord;
use tcpslice_common::host::progress::{Limit, State};
use tcpslice_common::host::watch::{Segments, Verdict, Watch};
use tcpslice_common::units::Nanos;

use crate::agent::tunables::{
    FIRST_WATCH_AFTER, HELD_BELOW, HELD_SAMPLES, IDLE_AFTER, LEAST_FRAMES, LEAST_SPAN, LOSS_SHOWN,
    SOURCE_PERIOD, UNDER_MIN_RATE, WATCH_PERIOD,
};
use crate::protocol::{SourceReport, WatchReport};
use crate::units::{Data, Rate, Time};

#[derive(Clone, Debug, Default)]
pub struct WatchSampler {
    due_at: Nanos,
    sampled: (Nanos, u64),
    held_samples: u32,
    is_held_by_loss: bool,
    /// The time and count from which a transfer's rate is being taken.
    transfer_from: Option<(Nanos, u64)>,
    is_under_min_rate: bool,
    /// The sender's count of lost segments, and until when the latest rise is shown.
    lost: u16,
    lost_until: Nanos,
    reported: WatchReport,
}

impl WatchSampler {
    pub fn new(record: &SourceRecord, now: Nanos) -> Self {
        Self {
            due_at: now + FIRST_WATCH_AFTER,
            sampled: (now, record.sent_bytes),
            ..Self::default()
        }
    }

    /// For a controller that knows nothing yet.
    pub fn forget_report(&mut self) {
        (self.reported, self.due_at) = (WatchReport::default(), Nanos(0));
    }

    /// It will have nothing to report until its connection sends again.
    pub(super) fn is_settled(&self) -> bool {
        let WatchReport { reading, verdict, is_idle, is_held_by_loss, loses_messages, .. } =
            self.reported;
        is_idle
            && reading.is_none()
            && verdict == Verdict::Kept
            && !is_held_by_loss
            && !loses_messages
    }

    /// [`Self::look`], for a source whose demand is known.
    pub(super) fn look_at(
        &mut self,
        source: &SourceReport,
        record: &SourceRecord,
        read: impl FnOnce() -> Option<Watch>,
        is_event: bool,
        now: Nanos,
    ) -> Option<WatchReport> {
        self.weigh_rate(record, !source.demand.is_finite(), now);
        self.look(source.id, record, read, is_event, now)
    }

    /// Call it every [`SOURCE_PERIOD`], and on each of the source's events. It reads the watch only
    /// for an event, or once a second.
    pub fn look(
        &mut self,
        id: u64,
        record: &SourceRecord,
        read: impl FnOnce() -> Option<Watch>,
        is_event: bool,
        now: Nanos,
    ) -> Option<WatchReport> {
        self.weigh_loss(record, now);
        let (is_due, progress) = (now >= self.due_at, &record.progress);
        let is_shown = progress.state != State::Older;
        let mut report = WatchReport {
            is_held_by_loss: self.is_held_by_loss,
            is_under_min_rate: self.is_under_min_rate,
            is_idle: is_shown
                && !progress.activity.has_backlog()
                && progress.active_at.age(now) >= IDLE_AFTER,
            largest_frame: is_shown.then(|| Data::from_bytes(progress.largest_frame_bytes)),
            ..self.reported
        };
        let has_changed = report != self.reported;
        if !(is_due || is_event || has_changed) {
            return None;
        }
        if is_due {
            self.due_at = now + WATCH_PERIOD;
        }
        let watch = read().unwrap_or_default();
        (report.id, report.is_paced, report.limit) = (id, record.is_paced(), progress.limit);
        (report.reading, report.verdict, report.evidence) =
            (watch.reading(now), watch.verdict_at(now), watch.evidence);
        let Segments { mss, header_bytes, lost, .. } = watch.segments;
        if is_shown && mss > 0 {
            // A duplicate takes back what its sender had counted as lost.
            if lost.wrapping_sub(self.lost).cast_signed() > 0 {
                self.lost_until = now + LOSS_SHOWN;
            }
            (self.lost, report.loses_messages) = (lost, now < self.lost_until);
            report.largest_write = Data::from_bytes(watch.largest_write_bytes);
            report.segment = Some([mss, header_bytes].map(Data::from_bytes));
        }
        let has_changed = has_changed
            || (report.segment, report.loses_messages)
                != (self.reported.segment, self.reported.loses_messages);
        let has_reading = is_due && report.reading.or(self.reported.reading).is_some();
        (has_reading || has_changed || report.verdict != self.reported.verdict).then(|| {
            self.reported = report;
            report
        })
    }

    fn weigh_loss(&mut self, record: &SourceRecord, now: Nanos) {
        let elapsed = now.since(self.sampled.0);
        if elapsed.0 < SOURCE_PERIOD.0 / 2 {
            return;
        }
        let sent = Data::from_bytes(record.sent_bytes.saturating_sub(self.sampled.1));
        self.sampled = (now, record.sent_bytes);
        let is_held = record.law.is_priced()
            && record.progress.limit == Limit::Loss
            && record.backlog.waiting_bytes > 0
            && sent / Time::from(elapsed) < Rate(record.law.rate_bps as f64) * HELD_BELOW;
        self.held_samples = match is_held {
            true => (self.held_samples + 1).min(2 * HELD_SAMPLES),
            false if record.law.is_priced() => self.held_samples.saturating_sub(1),
            false => 0,
        };
        self.is_held_by_loss =
            self.held_samples >= if self.is_held_by_loss { 1 } else { HELD_SAMPLES };
    }

    fn weigh_rate(&mut self, record: &SourceRecord, is_busy: bool, now: Nanos) {
        if !is_busy {
            (self.transfer_from, self.is_under_min_rate) = (None, false);
            return;
        }
        let (since, sent_before) = *self.transfer_from.get_or_insert((now, record.sent_bytes));
        let owed = Rate(record.law.grant.terms.min_rate_bps as f64) * Time::from(now.since(since));
        let frame = Data::from_bytes(match record.progress.state {
            State::Older => record.law.grant.terms.burst_bytes,
            _ => record.progress.largest_frame_bytes.into(),
        });
        if now.since(since) >= LEAST_SPAN && owed >= frame * LEAST_FRAMES {
            let sent = Data::from_bytes(record.sent_bytes.saturating_sub(sent_before));
            self.is_under_min_rate = sent < owed * UNDER_MIN_RATE;
            self.transfer_from = Some((now, record.sent_bytes));
        }
    }
}
