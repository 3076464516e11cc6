//! Round trips to other nodes, for the traffic whose senders measure none.

use tcpslice_common::host::watch::Reading;
use tcpslice_common::units::Nanos;

use super::capacity::Lines;
use super::datapath::Datapath;
use super::tunables::{
    LEAST_ROUND_TRIP_WINDOW, PROBE_NEWS, PROBE_NEWS_ONE_IN, PROBE_PERIOD, PROBE_SILENCE,
    STANDING_SAMPLES,
};
use crate::protocol::ProbeTarget;

#[derive(Default)]
struct Samples {
    /// The newest last.
    latest: Vec<Nanos>,
    heard_at: Nanos,
    /// Of this window and the one before, so that a longer route is learned.
    least: [Option<Nanos>; 2],
    window_ends_at: Nanos,
    reported: Option<Reading>,
    /// Of a target that a line probes by itself: the least round trip since the last sample.
    overheard: Option<Nanos>,
}

impl Samples {
    fn add(&mut self, round_trip: Nanos, now: Nanos) {
        if now >= self.window_ends_at {
            (self.least, self.window_ends_at) =
                ([None, self.least[0]], now + LEAST_ROUND_TRIP_WINDOW);
        }
        self.least[0] = Some(self.least[0].map_or(round_trip, |least| least.min(round_trip)));
        self.latest.drain(..(self.latest.len() + 1).saturating_sub(STANDING_SAMPLES));
        self.latest.push(round_trip);
        self.heard_at = now;
    }

    /// A stall can only lengthen a sample, so the least of the latest stands for them. No probe can
    /// tell in which direction a queue lies, so all of it counts.
    fn reading(&mut self, now: Nanos) -> Option<Reading> {
        if now.since(self.heard_at) > PROBE_SILENCE {
            self.latest.clear();
        }
        let standing =
            self.latest.iter().min().filter(|_| self.latest.len() == STANDING_SAMPLES)?;
        let least = self.least.into_iter().flatten().min()?;
        Some(Reading { round_trip_ns: standing.0, delay_ns: least.0 / 2 + standing.since(least).0 })
    }

    fn is_news(&self, reading: Option<Reading>) -> bool {
        match (self.reported, reading) {
            (Some(old), Some(new)) => {
                old.delay_ns.abs_diff(new.delay_ns)
                    > PROBE_NEWS.0 + old.delay_ns / PROBE_NEWS_ONE_IN
            }
            (old, new) => old != new,
        }
    }
}

#[derive(Default)]
pub(super) struct Probes {
    targets: Vec<ProbeTarget>,
    /// By target.
    samples: Vec<Samples>,
    due_at: Option<Nanos>,
}

impl Probes {
    /// Those that stay keep their samples, and report them afresh, as a new controller needs.
    pub fn want(&mut self, mut targets: Vec<ProbeTarget>, now: Nanos) {
        targets.truncate(ProbeTarget::MOST);
        let kept = |target: &ProbeTarget| {
            let old = self.targets.iter().position(|it| it == target);
            let samples = old.map(|at| std::mem::take(&mut self.samples[at])).unwrap_or_default();
            Samples { reported: None, ..samples }
        };
        self.samples = targets.iter().map(kept).collect();
        (self.targets, self.due_at) = (targets, self.due_at.or(Some(now)));
    }

    /// Nobody would hear of the replies. The samples stay, for a controller that comes back.
    pub fn stop(&mut self) {
        self.due_at = None;
    }

    pub fn deadline(&self) -> Option<Nanos> {
        self.due_at
    }

    /// A busy line has many probes for each of these samples.
    pub fn hear(&mut self, target: &ProbeTarget, round_trip: Nanos) {
        if let Some(at) = self.targets.iter().position(|it| it == target) {
            let least = &mut self.samples[at].overheard;
            *least = Some(least.map_or(round_trip, |least| least.min(round_trip)));
        }
    }

    pub fn collect(
        &mut self,
        datapath: &mut impl Datapath,
        lines: &Lines,
        now: Nanos,
    ) -> Vec<(ProbeTarget, Option<Reading>)> {
        let mut reports = Vec::new();
        if self.due_at.is_none_or(|due_at| now < due_at) {
            return reports;
        }
        self.due_at = (!self.targets.is_empty()).then_some(now + PROBE_PERIOD);
        let is_own = |target: &&ProbeTarget| !lines.targets().any(|it| it == *target);
        let own: Vec<ProbeTarget> = self.targets.iter().filter(is_own).cloned().collect();
        let mut replies = datapath.probe(&own).into_iter();
        for (target, samples) in self.targets.iter().zip(&mut self.samples) {
            let own = is_own(&target).then(|| replies.next()).flatten().unwrap_or_default();
            own.into_iter().chain(samples.overheard.take()).for_each(|it| samples.add(it, now));
            let reading = samples.reading(now);
            if samples.is_news(reading) {
                samples.reported = reading;
                reports.push((target.clone(), reading));
            }
        }
        reports
    }
}
