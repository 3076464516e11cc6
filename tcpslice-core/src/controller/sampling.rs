//! What an agent makes of its counters, in the daemon and in the simulator alike. Both samplers
//! stay silent while nothing changes.

use tcpslice_common::abi::SourceRecord;
use tcpslice_common::flow::FlowKey;
use tcpslice_common::marker::Meter;
use tcpslice_common::units::{Nanos, Share};

use super::messages::{MeterReport, SourceReport};
use crate::units::{Data, Rate, Time};

pub const SOURCE_PERIOD: Nanos = Nanos::from_millis(50);

/// A measured rate is news when it has moved by this part.
const NEWS: f64 = 0.02;
/// Whole packets make a slow source's samples jump, so small changes are taken from a longer mean.
const MEAN_OVER: Nanos = Nanos::from_millis(1_000);
/// Meters that are read this seldom steer nothing finely.
const SELDOM: Time = Time::from_millis(200.0);

/// An idle source gets its share back at once if it has this much waiting, or as much as it
/// could send in `WAKING_WAIT`. A few small writes must not unsettle every other flow.
const WAKING_BACKLOG: Data = Data(16_384.0 * 8.0);
const WAKING_WAIT: Time = Time::from_millis(100.0);

/// A source with a backlog that uses this part of its grant wants more.
const USED_UP: f64 = 0.9;
/// After this many samples without a backlog, a source keeps only its peak rate times `MARGIN`.
const CALM_SAMPLES: u32 = 2;
const MARGIN: f64 = 1.25;
/// It lends only if that frees a fifth.
const WORTH_LENDING: f64 = 0.8;

fn is_news(before: f64, now: f64) -> bool {
    (now - before).abs() > NEWS * before
}

/// Follows one source's demand. Only the lack of a backlog counts as spare: a low rate alone may
/// be a loss or a stalled machine.
#[derive(Clone, Debug, Default)]
pub struct SourceSampler {
    sent_bytes: u64,
    sampled_at: Nanos,
    measured: Rate,
    /// The rate to report, and the count and time from which its next mean is taken.
    steady: Rate,
    mean_from: (u64, Nanos),
    demand: Rate,
    calm_samples: u32,
    calm_peak: Rate,
    reported: Option<SourceReport>,
}

impl SourceSampler {
    pub fn new(record: &SourceRecord, now: Nanos) -> Self {
        // A restarted agent finds sources that already hold a rate, and lets them keep it.
        let holds_more = record.law.grant.rate_bps > record.law.grant.terms.min_rate_bps;
        let demand = if holds_more { Rate::INFINITE } else { Rate::ZERO };
        let mean_from = (record.sent_bytes, now);
        Self {
            sent_bytes: record.sent_bytes,
            sampled_at: now,
            mean_from,
            demand,
            ..Self::default()
        }
    }

    pub fn latest(&self) -> Option<SourceReport> {
        self.reported
    }

    /// Call it on each of the source's events, and every [`SOURCE_PERIOD`].
    pub fn look(&mut self, id: u64, record: &SourceRecord, now: Nanos) -> Option<SourceReport> {
        let grant = &record.law.grant;
        let (granted, waiting) =
            (Rate(grant.rate_bps as f64), Data::from_bytes(record.backlog.waiting_bytes));
        let is_idle = self.demand <= Rate(grant.terms.min_rate_bps as f64);
        if is_idle && waiting > WAKING_BACKLOG.min(granted * WAKING_WAIT) {
            (self.demand, self.calm_samples) = (Rate::INFINITE, 0);
        }
        let (elapsed, mut is_fresh) = (now.since(self.sampled_at), false);
        if elapsed.0 >= SOURCE_PERIOD.0 / 2 {
            self.measured = Data::from_bytes(record.sent_bytes.saturating_sub(self.sent_bytes))
                / Time::from(elapsed);
            (self.sent_bytes, self.sampled_at) = (record.sent_bytes, now);
            self.weigh_demand(granted, waiting > Data::ZERO);
            is_fresh = self.take_steady_rate(Data::from_bytes(grant.terms.burst_bytes));
        }
        let report = SourceReport {
            id,
            flow: record.flow,
            dscp: record.dscp,
            is_server: record.is_server != 0,
            fault: record.law.fault,
            mode: grant.mode,
            granted,
            measured: self.steady,
            demand: self.demand,
            share: Share(record.law.share_ppb),
        };
        let is_known = self.reported.is_some_and(|old| {
            let has_moved = is_news(old.measured.0, report.measured.0)
                || is_news(old.share.0.into(), report.share.0.into());
            (old.fault, old.mode, old.demand) == (report.fault, report.mode, report.demand)
                && !(is_fresh && has_moved)
        });
        (!is_known).then(|| *self.reported.insert(report))
    }

    /// Returns true if it took a new one: after a step, or at the end of a mean.
    fn take_steady_rate(&mut self, burst: Data) -> bool {
        let noise = self.steady * NEWS + burst * 2.0 / Time::from(SOURCE_PERIOD);
        let span = self.sampled_at.since(self.mean_from.1);
        if (self.measured - self.steady).0.abs() > noise.0 {
            self.steady = self.measured;
        } else if span >= MEAN_OVER {
            self.steady = Data::from_bytes(self.sent_bytes.saturating_sub(self.mean_from.0))
                / Time::from(span);
        } else {
            return false;
        }
        self.mean_from = (self.sent_bytes, self.sampled_at);
        true
    }

    fn weigh_demand(&mut self, granted: Rate, has_backlog: bool) {
        if has_backlog {
            self.calm_samples = 0;
            if self.measured >= granted * USED_UP {
                self.demand = Rate::INFINITE;
            }
            return;
        }
        self.calm_peak =
            if self.calm_samples == 0 { self.measured } else { self.calm_peak.max(self.measured) };
        self.calm_samples += 1;
        if self.calm_samples == CALM_SAMPLES {
            self.calm_samples = 0;
            if self.calm_peak * MARGIN < self.demand.min(granted) * WORTH_LENDING {
                self.demand = self.calm_peak * MARGIN;
            }
        }
    }
}

#[derive(Clone, Debug, Default)]
pub struct MeterSampler {
    before: Meter,
    sampled_at: Nanos,
    reported: Option<MeterReport>,
}

impl MeterSampler {
    pub fn new(meter: &Meter, now: Nanos) -> Self {
        Self { before: *meter, sampled_at: now, reported: None }
    }

    pub fn forget_report(&mut self) {
        self.reported = None;
    }

    pub fn look(&mut self, flow: FlowKey, meter: &Meter, now: Nanos) -> Option<MeterReport> {
        let elapsed =
            Some(Time::from(now.since(self.sampled_at))).filter(|time| *time > Time::ZERO)?;
        let before = std::mem::replace(&mut self.before, *meter);
        self.sampled_at = now;
        let segments = meter.segments.saturating_sub(before.segments).max(1) as f32;
        let share = |now: u32, before: u32| now.wrapping_sub(before) as f32 / segments;
        let report = MeterReport {
            flow,
            rate: Data::from_bytes(meter.bytes.saturating_sub(before.bytes)) / elapsed,
            demoted: share(meter.demoted, before.demoted),
            not_ect: share(meter.not_ect, before.not_ect),
            oversize: share(meter.oversize, before.oversize),
        };
        // Whole packets make the rate jump by turns; leaving a jump out would bias a mean of them.
        let noise = if elapsed >= SELDOM { NEWS } else { 1e-3 };
        let is_known = self.reported.is_some_and(|old| {
            MeterReport { rate: report.rate, ..old } == report
                && (old.rate - report.rate).0.abs() <= noise * old.rate.0
        });
        (!is_known).then(|| *self.reported.insert(report))
    }
}
