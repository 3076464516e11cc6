//! A host's senders: tells the controller of them, and hands them their grants.

use std::collections::{BTreeMap, BTreeSet};

use rustc_hash::{FxHashMap, FxHashSet};
use tcpslice_common::abi::{Borrowing, SourceRecord, is_for_containers};
use tcpslice_common::host::source::{Grant, GrantMode};
use tcpslice_common::units::{Bps, Nanos};

use super::datapath::{Datapath, Failure, SourceEvents};
use super::sampling::Tracker;
use super::schedule::Schedule;
use super::tunables::{ENTRIES_FOR_LOOKUP, LOOKUPS_FOR_TABLE};
use crate::protocol::{Report, Setup, SourceReport};

struct Source {
    tracker: Tracker,
    /// The latest that was written.
    grant: Grant,
    may_borrow: bool,
}

#[derive(Default)]
pub(super) struct Sources {
    /// Those that have been reported.
    tracked: FxHashMap<u64, Source>,
    unwritten: BTreeMap<u64, Grant>,
    /// Those without an answer.
    waiting: BTreeSet<u64>,
    slices_with_messages: FxHashSet<u32>,
    looks: Schedule,
    is_host: bool,
    /// When to read the events that do not wake the agent.
    poll_at: Nanos,
    has_seen_all: bool,
}

impl Sources {
    pub fn configure(&mut self, setup: &Setup) {
        let declaring = setup.slices.iter().filter(|slice| !slice.declared.is_none());
        self.slices_with_messages = declaring.map(|slice| slice.slice_id).collect();
        self.is_host = setup.is_host;
    }

    pub fn count(&self) -> usize {
        self.tracked.len()
    }

    /// Every sender, with the grant that the datapath holds for it. Their next looks report all.
    pub fn read_back(&mut self, datapath: &mut impl Datapath, now: Nanos) -> Vec<SourceReport> {
        for id in std::mem::take(&mut self.unwritten).into_keys() {
            datapath.grant(id).inspect(|&grant| self.note_grant(id, grant));
        }
        self.has_seen_all = false;
        self.collect(datapath, &mut Report::default(), now);
        let mut reports = Vec::new();
        for (&id, source) in &mut self.tracked {
            let (mode, granted) = (source.grant.mode, Bps(source.grant.rate_bps).into());
            reports.extend(source.tracker.take_latest().map(|it| SourceReport {
                mode,
                granted,
                ..it
            }));
            self.looks.set(id, Some(now));
        }
        reports
    }

    /// Ids that are not this host's own are ignored.
    pub fn want(&mut self, grants: &[(u64, Grant)]) {
        for &(id, grant) in grants {
            if let Some(source) = self.tracked.get(&id) {
                self.unwritten.insert(id, if source.may_borrow { grant } else { paced(grant) });
            }
        }
    }

    /// With no controller to ask, a new connection need not wait for its timeout.
    pub fn release_waiting(&mut self) {
        for id in std::mem::take(&mut self.waiting) {
            if let Some(source) = self.tracked.get(&id) {
                self.unwritten
                    .entry(id)
                    .or_insert(Grant { mode: GrantMode::BestEffort, ..source.grant });
            }
        }
    }

    pub fn write(&mut self, datapath: &mut impl Datapath) -> Result<(), Failure> {
        if !self.unwritten.is_empty() {
            let changes: Vec<_> = self.unwritten.iter().map(|(id, it)| (*id, Some(*it))).collect();
            datapath.write_grants(&changes)?;
        }
        std::mem::take(&mut self.unwritten)
            .into_iter()
            .for_each(|(id, it)| self.note_grant(id, it));
        Ok(())
    }

    fn note_grant(&mut self, id: u64, grant: Grant) {
        let has_own_pool = self.slices_with_messages.contains(&grant.terms.slice_id);
        if grant.mode == GrantMode::Starting || (grant.mode == GrantMode::Pooled && !has_own_pool) {
            self.waiting.insert(id);
        } else {
            self.waiting.remove(&id);
        }
        self.tracked.entry(id).and_modify(|source| source.grant = grant);
    }

    pub fn deadline(&self) -> Option<Nanos> {
        let has_senders = self.is_host || !self.tracked.is_empty();
        self.looks.next().into_iter().chain(has_senders.then_some(self.poll_at)).min()
    }

    pub fn collect(&mut self, datapath: &mut impl Datapath, report: &mut Report, now: Nanos) {
        let SourceEvents { ids: events, is_incomplete } = datapath.take_events();
        let must_scan = !std::mem::replace(&mut self.has_seen_all, true) || is_incomplete;
        let events: FxHashSet<u64> = events.into_iter().collect();
        let mut ids: BTreeSet<u64> =
            events.iter().copied().chain(self.looks.take_due(now)).collect();
        self.poll_at = Tracker::next_period(now);
        let mut table: FxHashMap<u64, SourceRecord> = FxHashMap::default();
        if must_scan || ids.len() > LOOKUPS_FOR_TABLE + self.tracked.len() / ENTRIES_FOR_LOOKUP {
            table.extend(datapath.sources());
        }
        if must_scan {
            ids.extend(table.keys().chain(self.tracked.keys()));
        }
        for id in ids {
            let next = match table.get(&id).copied().or_else(|| datapath.source(id)) {
                Some(record) => self.look(
                    datapath,
                    (id, record),
                    must_scan || events.contains(&id),
                    report,
                    now,
                ),
                None => {
                    self.waiting.remove(&id);
                    self.unwritten.remove(&id);
                    report.closed.extend(self.tracked.remove(&id).map(|_| id));
                    None
                }
            };
            self.looks.set(id, next);
        }
        if !report.closed.is_empty() {
            // A grant can be written just after its sender has cleared up. One that stays harms nobody.
            let _ =
                datapath.write_grants(&Vec::from_iter(report.closed.iter().map(|id| (*id, None))));
        }
    }

    /// Returns when to look again, if no event comes first.
    fn look(
        &mut self,
        datapath: &mut impl Datapath,
        (id, mut record): (u64, SourceRecord),
        is_event: bool,
        report: &mut Report,
        now: Nanos,
    ) -> Option<Nanos> {
        if !self.tracked.contains_key(&id) {
            let due_at = Tracker::due_at(&record, now);
            if due_at > now {
                return Some(due_at);
            }
            record.law.grant = datapath.grant(id).unwrap_or(record.law.grant);
            self.note_grant(id, record.law.grant);
        }
        let source = self.tracked.entry(id).or_insert_with(|| Source {
            tracker: Tracker::new(&record, now).leaving_as(
                is_for_containers(record.netns).then(|| datapath.translate(record.flow)),
            ),
            grant: record.law.grant,
            may_borrow: record.borrowing != Borrowing::NEVER,
        });
        record.law.grant = source.grant;
        source.tracker.look((id, &record), || datapath.watch(id), is_event, report, now)
    }
}

/// For a connection that still runs the congestion control of format 1.
fn paced(grant: Grant) -> Grant {
    let mode = match grant.mode {
        GrantMode::Pooled => GrantMode::Starting,
        GrantMode::Borrowing if grant.share_ppb == 0 => GrantMode::Unmarked,
        GrantMode::Borrowing => GrantMode::Told,
        other => other,
    };
    Grant { mode, ..grant }
}
