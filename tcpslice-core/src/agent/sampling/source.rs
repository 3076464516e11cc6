//! A connection's demand: infinite while it carries a transfer, nothing while it rests after one,
//! and else its use with a margin.

use tcpslice_common::abi::SourceRecord;
use tcpslice_common::host::backlog::{Activity, BUSY_AFTER, Backlog, Waiting};
use tcpslice_common::host::progress::{Limit, State};
use tcpslice_common::host::source::GrantMode;
use tcpslice_common::packet::flow::FlowKey;
use tcpslice_common::slice::name::NAMED;
use tcpslice_common::units::{Nanos, Share};

use super::{Peak, is_worth_lending};
use crate::agent::tunables::{
    FALL_SAMPLES, GROWTH, MARGIN, MEAN_OVER, NEWS, SOURCE_PERIOD, USED_UP,
};
use crate::protocol::SourceReport;
use crate::units::{Data, Rate, Time};

fn is_news(before: f64, now: f64) -> bool {
    (now - before).abs() > NEWS * before
}

#[derive(Clone, Debug, Default)]
pub struct SourceSampler {
    /// As in its reports.
    pub(super) outside: Option<FlowKey>,
    sent_bytes: u64,
    sampled_at: Nanos,
    /// The latest sample, and the one before.
    measured: Rate,
    earlier: Rate,
    /// The rate to report, and the count and time from which its next mean is taken.
    steady: Rate,
    mean_from: (u64, Nanos),
    /// Its demand while it is calm.
    wanted: Rate,
    peak: Peak,
    /// For a congestion control of an older format, which does not follow its own backlog.
    older: (Backlog, Activity),
    watch_at: Option<Nanos>,
    reported: Option<SourceReport>,
}

impl SourceSampler {
    pub fn new(record: &SourceRecord, now: Nanos) -> Self {
        let (grant, sent_bytes) = (&record.law.grant, record.sent_bytes);
        let mut sampler =
            Self { sent_bytes, sampled_at: now, mean_from: (sent_bytes, now), ..Self::default() };
        // A restarted agent finds sources that already hold a rate, and lets them keep it.
        if grant.mode == GrantMode::Borrowing && grant.rate_bps > grant.terms.min_rate_bps {
            sampler.wanted = Rate(grant.rate_bps as f64);
        } else if record.is_paced() && grant.rate_bps > grant.terms.min_rate_bps {
            sampler.older.1 = Activity::Busy;
        }
        sampler
    }

    pub fn latest(&self) -> Option<SourceReport> {
        self.reported
    }

    /// When it wants a look before the next period's.
    pub fn watch_at(&self) -> Option<Nanos> {
        self.watch_at
    }

    pub(super) fn forget_report(&mut self) {
        self.reported = None;
    }

    /// For a source that has not been sampled since it fell silent, and has just sent again.
    pub(super) fn resume(&mut self, now: Nanos) {
        self.sampled_at = self.sampled_at.max(now.since(SOURCE_PERIOD));
    }

    /// Call it on each of the source's events, and every [`SOURCE_PERIOD`] while it sends.
    pub fn look(&mut self, id: u64, record: &SourceRecord, now: Nanos) -> Option<SourceReport> {
        let (grant, activity) = (&record.law.grant, self.activity(record, now));
        let (elapsed, mut is_fresh) = (now.since(self.sampled_at), false);
        if elapsed.0 >= SOURCE_PERIOD.0 / 2 {
            self.earlier = self.measured;
            self.measured = Data::from_bytes(record.sent_bytes.saturating_sub(self.sent_bytes))
                / Time::from(elapsed);
            (self.sent_bytes, self.sampled_at) = (record.sent_bytes, now);
            self.follow_use(record, activity);
            is_fresh = self.take_steady_rate(Data::from_bytes(grant.terms.burst_bytes));
        }
        let report = SourceReport {
            id,
            flow: record.flow,
            outside: self.outside,
            named_slice_id: (record.dscp == NAMED).then_some(grant.terms.slice_id),
            dscp: record.dscp,
            is_server: record.is_server != 0,
            fault: record.law.fault,
            // Routers must lend for as long as the sender itself borrows.
            mode: if record.law.is_priced() && !record.is_paced() {
                GrantMode::Borrowing
            } else {
                grant.mode
            },
            granted: Rate(grant.rate_bps as f64),
            measured: self.steady,
            demand: match activity {
                Activity::Busy => Rate::INFINITE,
                Activity::Resting => Rate::ZERO,
                Activity::Calm | Activity::Backlogged => self.wanted,
            },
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

    fn activity(&mut self, record: &SourceRecord, now: Nanos) -> Activity {
        let waits = record.backlog.waiting_bytes > 0;
        let (backlog, activity) = if record.progress.state == State::Older {
            let (backlog, activity) = &mut self.older;
            let since = waits.then_some(Nanos(0));
            *activity = backlog.note(
                *activity,
                Waiting { since, patience: SOURCE_PERIOD, is_send: true },
                now,
            );
            self.older
        } else {
            (record.backlog, record.backlog.activity_at(record.progress.activity, now))
        };
        self.watch_at =
            (activity == Activity::Backlogged).then(|| now + BUSY_AFTER.since(backlog.age(now)));
        if record.awaits_writer() {
            // It does not run again unless its application writes more.
            self.watch_at = Some(backlog.lapses_at(now) + Nanos(1)).filter(|at| *at > now);
            return if backlog.has_lapsed(now) { Activity::Resting } else { activity };
        }
        // A sender whose receiver has shut its window does not run to see its transfer end.
        let has_lapsed = !waits && record.progress.limit != Limit::Queue && backlog.has_lapsed(now);
        if activity == Activity::Busy && has_lapsed { Activity::Calm } else { activity }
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

    fn follow_use(&mut self, record: &SourceRecord, activity: Activity) {
        let grant = &record.law.grant;
        let (granted, min_rate) =
            (Rate(grant.rate_bps as f64), Rate(grant.terms.min_rate_bps as f64));
        // Whole messages make single samples jump.
        let used = (self.measured + self.earlier) * 0.5;
        let wanted_for =
            |used: Rate, margin: f64| if used > min_rate { used * margin } else { Rate::ZERO };
        if activity == Activity::Busy || activity == Activity::Resting {
            // What it goes on with, should it be calm next.
            (self.wanted, self.peak) = (wanted_for(used, MARGIN), Peak::default());
        } else if record.is_paced() && used >= granted * USED_UP {
            (self.wanted, self.peak) = (granted * GROWTH, Peak::default());
        } else if used > self.wanted.max(min_rate) {
            let margin = if used > granted { GROWTH } else { MARGIN };
            (self.wanted, self.peak) = (wanted_for(used, margin), Peak::default());
        } else if let Some(peak) = self.peak.over(FALL_SAMPLES, used)
            && is_worth_lending(peak, self.wanted)
        {
            self.wanted = wanted_for(peak, MARGIN);
        }
    }
}
