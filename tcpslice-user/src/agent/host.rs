//! A host's part: tells the controller of its connections, and hands them their grants.

use std::fs::File;
use std::os::fd::{AsFd, AsRawFd};

use anyhow::{Context, Result};
use aya::maps::{MapData, RingBuf};
use aya_obj::generated::{bpf_attach_type, bpf_map_type};
use rustc_hash::{FxHashMap, FxHashSet};
use tcpslice_common::abi::{ANY_NETNS, Borrowing, Overflows, SourceRecord};
use tcpslice_common::source::{Grant, GrantMode, MAX_SENDS_IN_FLIGHT};
use tcpslice_common::units::{Bps, Nanos};
use tcpslice_core::agent::sampling::Tracker;
use tcpslice_core::protocol::{Report, Setup, SourceReport};
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;

use super::host_programs::{HostPrograms, SharedLog, set_rules};
use super::schedule::Schedule;
use crate::bpf::map::{from_bytes, ring_buffer};
use crate::bpf::pins::{Directory, Pins};
use crate::bpf::sys;
use crate::system::netns;

pub const SELECTOR: &str = "selector";
/// In the root of the pins: the namespace whose agent serves those that have none.
pub const CONTAINERS: &str = "containers";

/// TCP holds back a send that is under a third of the window, to build a larger packet. With this
/// divisor it lets a single segment go.
pub const WINDOW_DIVISOR: &str = "ipv4/tcp_tso_win_divisor";
pub const OLD_WINDOW_DIVISOR: &str = "tcp_tso_win_divisor";

const RING_BYTES: u32 = 1 << 20;
/// Reading the whole shared table costs about as much as this many single look-ups, and one more
/// for every so many of its entries.
const LOOKUPS_FOR_TABLE: usize = 512;
const ENTRIES_FOR_LOOKUP: usize = 3;

pub struct Options {
    pub netns: u64,
    pub cgroup: File,
    pub containers: bool,
    pub max_sources: u32,
}

struct Tracked {
    tracker: Tracker,
    /// A source takes its grant in only when it next sends.
    grant: Grant,
    may_borrow: bool,
}

pub struct Host {
    programs: HostPrograms,
    pub log: SharedLog,
    owners: Vec<u64>,
    ring: AsyncFd<RingBuf<MapData>>,
    sources: FxHashMap<u64, Tracked>,
    /// Those without an answer.
    waiting: FxHashSet<u64>,
    slices_with_messages: FxHashSet<u32>,
    looks: Schedule,
    /// When to read the events that do not wake the agent.
    poll_at: Nanos,
    lost_events: u64,
    must_scan: bool,
}

impl Host {
    pub fn start(pins: &Pins, options: &Options) -> Result<Self> {
        let (programs, node) =
            (HostPrograms::install(&pins.host(), options.max_sources)?, pins.node(options.netns));
        let mut owners = vec![options.netns];
        if options.containers && claim_containers(pins, options.netns)? {
            owners.push(ANY_NETNS);
        }
        let ring = sys::create_map(sys::MapCreate {
            map_type: bpf_map_type::BPF_MAP_TYPE_RINGBUF as u32,
            max_entries: RING_BYTES,
            name: sys::object_name("ts_event_ring"),
            ..sys::MapCreate::default()
        })?;
        attach_selector(&programs, &node, &options.cgroup)?;
        for &owner in &owners {
            programs.events.set(owner, ring.as_raw_fd() as u32)?;
            programs.overflows.set(owner, programs.overflows.get(&owner).unwrap_or_default())?;
        }
        if !node.has(OLD_WINDOW_DIVISOR) {
            node.set_note(OLD_WINDOW_DIVISOR, &netns::sysctl(WINDOW_DIVISOR)?)?;
        }
        netns::set_sysctl(WINDOW_DIVISOR, &MAX_SENDS_IN_FLIGHT.to_string())?;
        // SAFETY: the ring buffer owns its descriptor, and never closes or swaps it.
        let ring =
            unsafe { AsyncFd::register_with_interest(ring_buffer(ring)?, Interest::READABLE) }?;
        Ok(Self {
            programs,
            log: SharedLog::new(pins.host()),
            owners,
            ring,
            sources: FxHashMap::default(),
            waiting: FxHashSet::default(),
            slices_with_messages: FxHashSet::default(),
            looks: Schedule::default(),
            poll_at: Nanos(0),
            lost_events: 0,
            must_scan: true,
        })
    }

    pub fn configure(&mut self, setup: &Setup) -> Result<()> {
        let rules = if setup.is_host { &setup.rules[..] } else { &[] };
        let declaring = setup.slices.iter().filter(|slice| !slice.declared.is_none());
        self.slices_with_messages = declaring.map(|slice| slice.slice_id).collect();
        for &owner in &self.owners {
            self.programs.set_slices(owner, &setup.slices, &setup.promises)?;
            set_rules(&self.programs.rules, owner, rules)?;
        }
        Ok(())
    }

    fn awaits_answer(&self, grant: &Grant) -> bool {
        grant.mode == GrantMode::Starting
            || (grant.mode == GrantMode::Pooled
                && !self.slices_with_messages.contains(&grant.terms.slice_id))
    }

    /// Ids that are not this host's own are ignored.
    pub fn set_grants(&mut self, grants: &[(u64, Grant)]) -> Result<()> {
        let mut own = Vec::with_capacity(grants.len());
        for &(id, grant) in grants {
            let Some(source) = self.sources.get_mut(&id) else { continue };
            let grant = if source.may_borrow { grant } else { paced(grant) };
            source.grant = grant;
            own.push((id, grant));
            _ = if self.awaits_answer(&grant) {
                self.waiting.insert(id)
            } else {
                self.waiting.remove(&id)
            };
        }
        Ok(self.programs.grants.set_all(own)?)
    }

    pub fn release_waiting(&mut self) -> Result<()> {
        let waiting =
            self.waiting.drain().filter_map(|id| Some((id, self.sources.get(&id)?.grant)));
        let released: Vec<(u64, Grant)> = waiting
            .map(|(id, grant)| (id, Grant { mode: GrantMode::BestEffort, ..grant }))
            .collect();
        self.set_grants(&released)
    }

    pub fn source_count(&self) -> usize {
        self.sources.len()
    }

    /// Connections that found the table full. Also notices lost events, and makes up for them.
    pub fn overflows(&mut self) -> u64 {
        let counts: Vec<Overflows> =
            self.owners.iter().filter_map(|owner| self.programs.overflows.get(owner)).collect();
        let lost_events = counts.iter().map(|count| count.events).sum();
        self.must_scan |= std::mem::replace(&mut self.lost_events, lost_events) != lost_events;
        counts.iter().map(|count| count.sources).sum()
    }

    pub fn deadline(&self) -> Nanos {
        self.looks.next().map_or(self.poll_at, |at| at.min(self.poll_at))
    }

    pub async fn news(&mut self) {
        match self.ring.readable_mut().await {
            // `collect` follows, and empties the ring.
            Ok(mut ready) => ready.clear_ready(),
            Err(_) => std::future::pending().await,
        }
    }

    pub fn all_sources(&mut self, now: Nanos) -> Vec<SourceReport> {
        self.must_scan = true;
        self.collect(&mut Report::default(), now);
        let mut reports = Vec::new();
        for (&id, source) in &mut self.sources {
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

    pub fn collect(&mut self, report: &mut Report, now: Nanos) {
        let mut events: FxHashSet<u64> = FxHashSet::default();
        while let Some(event) = self.ring.get_mut().next() {
            events.extend(from_bytes::<u64>(&event));
        }
        self.poll_at = Tracker::next_period(now);
        let mut ids = events.clone();
        ids.extend(self.looks.take_due(now));
        let must_scan = std::mem::take(&mut self.must_scan);
        if must_scan || ids.len() > LOOKUPS_FOR_TABLE + self.sources.len() / ENTRIES_FOR_LOOKUP {
            ids.extend(self.sources.keys().take(if must_scan { usize::MAX } else { 0 }));
            for (id, record) in self.programs.sources.entries().unwrap_or_default() {
                if ids.remove(&id) || must_scan {
                    self.look(id, record, must_scan || events.contains(&id), report, now);
                }
            }
        }
        for id in ids {
            match self.programs.sources.get(&id) {
                Some(record) => self.look(id, record, events.contains(&id), report, now),
                None => {
                    self.looks.set(id, None);
                    self.waiting.remove(&id);
                    report.closed.extend(self.sources.remove(&id).map(|_| id));
                }
            }
        }
        if !report.closed.is_empty() {
            // A grant can be written just after the kernel has cleared up.
            let _ = self.programs.grants.remove_all(&report.closed);
        }
    }

    fn look(
        &mut self,
        id: u64,
        mut record: SourceRecord,
        is_event: bool,
        report: &mut Report,
        now: Nanos,
    ) {
        if record.announced == 0 || !self.owners.contains(&record.netns) {
            return;
        }
        if !self.sources.contains_key(&id) {
            let due_at = Tracker::due_at(&record, now);
            if due_at > now {
                return self.looks.set(id, Some(due_at));
            }
            record.law.grant = self.programs.grants.get(&id).unwrap_or(record.law.grant);
            self.waiting.extend(self.awaits_answer(&record.law.grant).then_some(id));
        }
        let source = self.sources.entry(id).or_insert_with(|| Tracked {
            tracker: Tracker::new(&record, now),
            grant: record.law.grant,
            may_borrow: record.borrowing != Borrowing::NEVER,
        });
        record.law.grant = source.grant;
        let read_watch = || self.programs.watch(id);
        self.looks.set(id, source.tracker.look((id, &record), read_watch, is_event, report, now));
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

/// One agent on a kernel can serve the namespaces that have none: the first that is still running.
fn claim_containers(pins: &Pins, netns: u64) -> Result<bool> {
    let holder = pins
        .root
        .note(CONTAINERS)
        .and_then(|holder| holder.parse().ok())
        .filter(|&holder: &u64| holder != netns);
    if holder.is_some_and(|holder| pins.node(holder).try_lock().is_ok_and(|lock| lock.is_none())) {
        return Ok(false);
    }
    pins.root.set_note(CONTAINERS, &netns.to_string())?;
    Ok(true)
}

/// The new link is made before the old one goes. For that moment both run, which does no harm.
fn attach_selector(programs: &HostPrograms, node: &Directory, cgroup: &File) -> Result<()> {
    let kind = bpf_attach_type::BPF_CGROUP_SOCK_OPS as u32;
    let link = sys::create_link(programs.selector.as_fd(), cgroup.as_raw_fd() as u32, kind, 0)
        .context("cannot attach the selector; --cgroup must name a directory of cgroup v2")?;
    node.unlink(SELECTOR)?;
    Ok(node.pin(SELECTOR, &link)?)
}
