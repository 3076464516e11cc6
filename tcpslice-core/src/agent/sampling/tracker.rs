//! When an agent looks at a connection. Short and silent ones cost it next to nothing.

use tcpslice_common::abi::SourceRecord;
use tcpslice_common::host::backlog::{Activity, BUSY_AFTER};
use tcpslice_common::host::progress::{QUIET_AFTER, State};
use tcpslice_common::host::source::GrantMode;
use tcpslice_common::host::watch::Watch;
use tcpslice_common::packet::flow::FlowKey;
use tcpslice_common::units::Nanos;

use super::{SourceSampler, WatchSampler};
use crate::agent::tunables::{REPORTED_AT, SILENT_PERIOD, SOURCE_PERIOD, STREAM_AT, STREAM_WRITES};
use crate::protocol::{Report, SourceReport};
use crate::units::Rate;

#[derive(Clone, Debug)]
pub struct Tracker {
    source: SourceSampler,
    watch: WatchSampler,
    is_silent: bool,
}

impl Tracker {
    /// For a connection that is not yet reported: `now` if it should be, or else when to ask again.
    pub fn due_at(record: &SourceRecord, now: Nanos) -> Nanos {
        let (backlog, progress) = (&record.backlog, &record.progress);
        let least_age = if progress.writes >= STREAM_WRITES { STREAM_AT } else { REPORTED_AT };
        // Any other mode has no leave to borrow, or is the answer of an earlier agent.
        let can_wait = progress.state != State::Older && record.law.grant.mode == GrantMode::Pooled;
        match progress.activity {
            _ if !can_wait || record.law.announced_at.age(now) >= least_age => now,
            Activity::Busy => now,
            Activity::Backlogged => now + BUSY_AFTER.since(backlog.age(now)),
            Activity::Calm | Activity::Resting => Self::next_period(now),
        }
    }

    /// All periodic looks fall on the same instants, so that the agent wakes once for them.
    pub fn next_period(now: Nanos) -> Nanos {
        Nanos((now.0 / SOURCE_PERIOD.0 + 1) * SOURCE_PERIOD.0)
    }

    pub fn new(record: &SourceRecord, now: Nanos) -> Self {
        Self {
            source: SourceSampler::new(record, now),
            watch: WatchSampler::new(record, now),
            is_silent: false,
        }
    }

    /// For a container's connection, which leaves its host with these addresses.
    #[must_use]
    pub(crate) fn leaving_as(mut self, outside: Option<FlowKey>) -> Self {
        self.source.outside = outside;
        self
    }

    /// For a controller that knows nothing yet. The next look then reports everything.
    pub fn take_latest(&mut self) -> Option<SourceReport> {
        let latest = self.source.latest();
        self.source.forget_report();
        self.watch.forget_report();
        latest
    }

    /// Adds any news to `report`, and returns when to look again if no event comes first.
    pub fn look(
        &mut self,
        (id, record): (u64, &SourceRecord),
        read_watch: impl FnOnce() -> Option<Watch>,
        is_event: bool,
        report: &mut Report,
        now: Nanos,
    ) -> Option<Nanos> {
        let progress = &record.progress;
        let is_silent = progress.state != State::Older
            && !progress.activity.has_backlog()
            && progress.active_at.age(now) > QUIET_AFTER;
        if std::mem::replace(&mut self.is_silent, is_silent) && is_event {
            self.source.resume(now);
        }
        report.sources.extend(self.source.look(id, record, now));
        let latest = self.source.latest()?;
        report.watches.extend(self.watch.look_at(&latest, record, read_watch, is_event, now));
        if !is_silent || latest.demand > Rate::ZERO {
            return Some(self.source.watch_at().unwrap_or(Self::next_period(now)));
        }
        let is_settled = latest.measured == Rate::ZERO && self.watch.is_settled();
        (!is_settled).then(|| Self::next_period(now + SILENT_PERIOD))
    }
}
