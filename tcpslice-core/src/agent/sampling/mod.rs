//! What an agent makes of its counters. The samplers stay silent while nothing changes.
//!
//! | File | Follows |
//! |---|---|
//! | this one | A slice's use of its pool, and a flow's meter at a router |
//! | `source` | A sender's demand |
//! | `watch` | What a sender has measured of its promise |
//! | `tracker` | When those two need to look at a sender |
//! | `bursts` | How bursty a slice is on a link |
//! | `buffer` | The size that a best-effort queue should have |
//! | `extra_wait` | How much deeper that queue must be where it shapes what arrives |

mod buffer;
mod bursts;
mod extra_wait;
mod source;
mod tracker;
mod watch;

use tcpslice_common::marker::Meter;
use tcpslice_common::marker::lending::PoolUse;
use tcpslice_common::packet::flow::FlowKey;
use tcpslice_common::units::Nanos;

pub use self::buffer::{BufferSampler, Resize};
pub use self::bursts::BurstSampler;
pub use self::extra_wait::{ExtraWait, Passed};
pub use self::source::SourceSampler;
pub use self::tracker::Tracker;
pub use self::watch::WatchSampler;
pub use super::tunables::{BUFFER_PERIOD, LONGEST_CALL_PACKET, SOURCE_PERIOD};
use super::tunables::{FALL_SAMPLES, MARGIN, NEWS, SELDOM, WORTH_LENDING};
use crate::network::LinkId;
use crate::protocol::{METER_SILENCE, MeterReport, PoolReport, SliceSetup};
use crate::units::{Data, Rate, Time};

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
        let least = self.ungranted.into_iter().fold(Rate::INFINITE, Rate::min);
        // A slow call has one packet in most samples and two in some, so the least is too little.
        let mean = self.ungranted.into_iter().sum::<Rate>() * (self.ungranted.len() as f64).recip();
        let is_uneven_by_a_packet = (mean - least) * Time::from(elapsed) < LONGEST_CALL_PACKET;
        let steady = if is_uneven_by_a_packet { mean.min(least * 2.0) } else { least };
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
            oversize: share(meter.oversize_since(&before), 0),
            is_silent: Time::from(now.since(self.moved_at)) >= METER_SILENCE,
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
