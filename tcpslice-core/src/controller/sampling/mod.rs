//! What an agent makes of its counters, in the daemon and in the simulator alike. The samplers
//! stay silent while nothing changes.

mod buffer;
mod watch;

use tcpslice_common::abi::{Borrowing, SourceRecord};
use tcpslice_common::flow::FlowKey;
use tcpslice_common::lending::PoolUse;
use tcpslice_common::marker::Meter;
use tcpslice_common::source::GrantMode;
use tcpslice_common::units::{Nanos, Share};

pub use self::buffer::{BUFFER_PERIOD, BufferSampler, Resize};
pub use self::watch::WatchSampler;
use super::messages::{MeterReport, PoolReport, SliceSetup, SourceReport};
use crate::network::LinkId;
use crate::units::{Data, Rate, Time};

pub const SOURCE_PERIOD: Nanos = Nanos::from_millis(50);

/// A measured rate is news when it has moved by this part.
const NEWS: f64 = 0.02;
/// Whole packets make a slow source's samples jump, so small changes are taken from a longer mean.
const MEAN_OVER: Nanos = Nanos::from_millis(1_000);
/// Meters that are read this seldom steer nothing finely.
const SELDOM: Time = Time::from_millis(200.0);

/// A meter that has not moved for this long is silent.
pub(super) const SILENCE: Time = Time::from_millis(200.0);

/// An idle source that is paced gets its share back at once if it has this much waiting, or as much as it
/// could send in `WAKING_WAIT`. A few small writes must not unsettle every other flow.
const WAKING_BACKLOG: Data = Data(16_384.0 * 8.0);
const WAKING_WAIT: Time = Time::from_millis(100.0);

/// A source that sends freely is busy, and better paced, once its backlog is seen to last this
/// long from start to end. Anything shorter is a message.
const BUSY: Time = Time::from_millis(10.0);
const WATCH_PERIOD: Nanos = Nanos::from_millis(4);

/// What follows a use falls only after this many samples, so that a pause unsettles nobody.
const FALL_SAMPLES: u32 = 10;
/// A source that has outgrown its grant may not be done growing.
const GROWTH: f64 = 2.0;

/// A source that uses this part of its grant wants more.
const USED_UP: f64 = 0.9;
/// After this many samples without a backlog, a source keeps only its peak rate times `MARGIN`.
const CALM_SAMPLES: u32 = 2;
const MARGIN: f64 = 1.25;
/// It lends only if that frees a fifth.
const WORTH_LENDING: f64 = 0.8;

fn is_news(before: f64, now: f64) -> bool {
    (now - before).abs() > NEWS * before
}

#[derive(Clone, Copy, Debug, Default)]
struct Peak {
    highest: Rate,
    samples: u32,
}

impl Peak {
    /// After each `count` samples: the highest of them.
    fn over(&mut self, count: u32, sample: Rate) -> Option<Rate> {
        *self = Self { highest: self.highest.max(sample), samples: self.samples + 1 };
        (self.samples >= count).then(|| std::mem::take(self).highest)
    }
}

fn is_worth_lending(peak: Rate, held: Rate) -> bool {
    peak * MARGIN < held * WORTH_LENDING
}

/// Follows one source's demand: infinite while it is busy, and else its use with a margin. Only
/// the lack of a backlog counts as spare: a low rate alone may be a loss or a stalled machine.
#[derive(Clone, Debug, Default)]
pub struct SourceSampler {
    sent_bytes: u64,
    sampled_at: Nanos,
    measured: Rate,
    /// The rate to report, and the count and time from which its next mean is taken.
    steady: Rate,
    mean_from: (u64, Nanos),
    demand: Rate,
    calm: Peak,
    /// The sample before `measured`.
    earlier: Rate,
    /// Since when a source that sends freely has had a backlog, and what it had sent by then.
    backlog_from: Option<(Nanos, u64)>,
    watch_at: Option<Nanos>,
    reported: Option<SourceReport>,
}

impl SourceSampler {
    pub fn new(record: &SourceRecord, now: Nanos) -> Self {
        // A restarted agent finds sources that already hold a rate, and lets them keep it.
        let grant = &record.law.grant;
        let demand = match grant.mode {
            _ if grant.rate_bps <= grant.terms.min_rate_bps => Rate::ZERO,
            GrantMode::Borrowing => Rate(grant.rate_bps as f64),
            _ => Rate::INFINITE,
        };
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

    /// When it wants a look before the next period's.
    pub fn watch_at(&self) -> Option<Nanos> {
        self.watch_at
    }

    /// Call it on each of the source's events, and every [`SOURCE_PERIOD`].
    pub fn look(&mut self, id: u64, record: &SourceRecord, now: Nanos) -> Option<SourceReport> {
        let grant = &record.law.grant;
        let (granted, waiting) =
            (Rate(grant.rate_bps as f64), Data::from_bytes(record.backlog.waiting_bytes));
        let min_rate = Rate(grant.terms.min_rate_bps as f64);
        let wakes = if grant.mode.borrows() && self.demand.is_finite() && waiting > Data::ZERO {
            self.is_busy(record, waiting, now)
        } else {
            (self.backlog_from, self.watch_at) = (None, None);
            self.demand <= min_rate && waiting > WAKING_BACKLOG.min(granted * WAKING_WAIT)
        };
        if wakes {
            (self.demand, self.calm) = (Rate::INFINITE, Peak::default());
        }
        let (elapsed, mut is_fresh) = (now.since(self.sampled_at), false);
        if elapsed.0 >= SOURCE_PERIOD.0 / 2 {
            self.earlier = self.measured;
            self.measured = Data::from_bytes(record.sent_bytes.saturating_sub(self.sent_bytes))
                / Time::from(elapsed);
            (self.sent_bytes, self.sampled_at) = (record.sent_bytes, now);
            if grant.mode.borrows() {
                self.follow_use(granted, min_rate, waiting > Data::ZERO);
            } else {
                self.weigh_demand(granted, waiting > Data::ZERO);
            }
            is_fresh = self.take_steady_rate(Data::from_bytes(grant.terms.burst_bytes));
        }
        let report = SourceReport {
            id,
            flow: record.flow,
            dscp: record.dscp,
            is_server: record.is_server != 0,
            fault: record.law.fault,
            // Routers must go on lending until the sender itself has stopped borrowing.
            mode: if record.law.is_priced() && record.borrowing == Borrowing::FREELY {
                GrantMode::Borrowing
            } else {
                grant.mode
            },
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

    fn is_busy(&mut self, record: &SourceRecord, waiting: Data, now: Nanos) -> bool {
        let (since, sent_bytes) = *self.backlog_from.get_or_insert((now, record.sent_bytes));
        let (age, max_rate) = (now.since(since), Rate(record.law.grant.terms.max_rate_bps as f64));
        let sent = Data::from_bytes(record.sent_bytes.saturating_sub(sent_bytes));
        let rate = if age < WATCH_PERIOD { max_rate } else { max_rate.min(sent / Time::from(age)) };
        let is_busy = waiting > rate * (BUSY - Time::from(age));
        self.watch_at = (!is_busy).then_some(now + WATCH_PERIOD);
        is_busy
    }

    /// For a source that sends freely, whose grant holds nothing back.
    fn follow_use(&mut self, granted: Rate, min_rate: Rate, has_backlog: bool) {
        // Whole messages make single samples jump.
        let used = (self.measured + self.earlier) * 0.5;
        let demand_for =
            |used: Rate, margin: f64| if used > min_rate { used * margin } else { Rate::ZERO };
        let samples = if self.demand.is_finite() { FALL_SAMPLES } else { CALM_SAMPLES };
        if used > self.demand.max(min_rate) {
            let margin = if used > granted { GROWTH } else { MARGIN };
            (self.demand, self.calm) = (demand_for(used, margin), Peak::default());
        } else if has_backlog && !self.demand.is_finite() {
            self.calm = Peak::default();
        } else if let Some(peak) = self.calm.over(samples, used)
            && is_worth_lending(peak, self.demand)
        {
            self.demand = demand_for(peak, MARGIN);
        }
    }

    /// For a source that is paced. One that waits for each reply never has a backlog for long, and
    /// shows only by its rate that it is held back.
    fn weigh_demand(&mut self, granted: Rate, has_backlog: bool) {
        let used = if has_backlog { self.measured } else { self.measured.min(self.earlier) };
        let is_used_up = used >= granted * USED_UP;
        if is_used_up {
            self.demand = Rate::INFINITE;
        }
        if has_backlog || is_used_up {
            self.calm = Peak::default();
        } else if let Some(peak) = self.calm.over(CALM_SAMPLES, self.measured)
            && is_worth_lending(peak, self.demand.min(granted))
        {
            self.demand = peak * MARGIN;
        }
    }
}

/// Follows what one slice sends on one link beyond its connections' grants.
#[derive(Clone, Debug, Default)]
pub struct PoolSampler {
    before: PoolUse,
    sampled_at: Nanos,
    /// The latest samples of what connections without a grant sent. One start is in at most two.
    ungranted: [Rate; 3],
    peak: Peak,
    reported: PoolReport,
    has_totals: bool,
}

impl PoolSampler {
    pub fn new(link: LinkId, slice: &SliceSetup, used: &PoolUse, now: Nanos) -> Self {
        let reported = PoolReport { link, slice_id: slice.slice_id, ..PoolReport::default() };
        Self {
            before: *used,
            sampled_at: now,
            reported,
            has_totals: slice.total.is_some(),
            ..Self::default()
        }
    }

    /// Call it every [`SOURCE_PERIOD`].
    pub fn look(&mut self, used: &PoolUse, now: Nanos) -> Option<PoolReport> {
        let elapsed =
            Some(now.since(self.sampled_at)).filter(|span| span.0 >= SOURCE_PERIOD.0 / 2)?;
        let before = std::mem::replace(&mut self.before, *used);
        self.sampled_at = now;
        let rate = |count: fn(&PoolUse) -> u64| {
            Data::from_bytes(count(used).saturating_sub(count(&before))) / Time::from(elapsed)
        };
        let excess = |used: &PoolUse| used.borrowed_bytes.saturating_add(used.demoted_bytes);
        self.ungranted.rotate_right(1);
        self.ungranted[0] = rate(|used| used.ungranted_bytes);
        let steady = self.ungranted.into_iter().fold(Rate::INFINITE, Rate::min);
        let mut wanted = self.reported.wanted;
        if steady > wanted {
            (wanted, self.peak) = (steady * MARGIN, Peak::default());
        } else if let Some(peak) = self.peak.over(FALL_SAMPLES, steady)
            && is_worth_lending(peak, wanted)
        {
            wanted = peak * MARGIN;
        }
        let report = PoolReport {
            pooled: rate(|used| used.pooled_bytes),
            excess: rate(excess),
            pooled_bytes: used.pooled_bytes,
            excess_bytes: excess(used),
            wanted,
            sent: if self.has_totals { rate(|used| used.sent_bytes) } else { Rate::ZERO },
            dropped_bytes: used.dropped_bytes,
            ..self.reported
        };
        (std::mem::replace(&mut self.reported, report) != report).then_some(report)
    }
}

#[derive(Clone, Debug, Default)]
pub struct MeterSampler {
    before: Meter,
    sampled_at: Nanos,
    moved_at: Nanos,
    reported: Option<MeterReport>,
}

impl MeterSampler {
    pub fn new(meter: &Meter, now: Nanos) -> Self {
        Self { before: *meter, sampled_at: now, moved_at: now, reported: None }
    }

    pub fn forget_report(&mut self) {
        self.reported = None;
    }

    /// By its latest report. The controller must hear of a silence's end, at every hop.
    pub fn is_silent(&self) -> bool {
        self.reported.is_some_and(|report| report.is_silent)
    }

    pub fn look(&mut self, flow: FlowKey, meter: &Meter, now: Nanos) -> Option<MeterReport> {
        let elapsed =
            Some(Time::from(now.since(self.sampled_at))).filter(|time| *time > Time::ZERO)?;
        let before = std::mem::replace(&mut self.before, *meter);
        self.sampled_at = now;
        if meter.segments != before.segments {
            self.moved_at = now;
        }
        let segments = meter.segments.saturating_sub(before.segments).max(1) as f32;
        let share = |now: u32, before: u32| now.wrapping_sub(before) as f32 / segments;
        let report = MeterReport {
            flow,
            rate: Data::from_bytes(meter.bytes.saturating_sub(before.bytes)) / elapsed,
            demoted: share(meter.demoted, before.demoted),
            not_ect: share(meter.not_ect, before.not_ect),
            oversize: share(meter.oversize, before.oversize),
            is_silent: Time::from(now.since(self.moved_at)) >= SILENCE,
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
