//! A host's part of the shared programs and maps: its selector, its rules and its senders.

use std::fs::File;
use std::os::fd::{AsFd, AsRawFd};

use anyhow::{Context, Result, ensure};
use aya_obj::generated::{bpf_attach_type, bpf_map_type};
use tcpslice_common::abi::{ANY_NETNS, Overflows, SourceRecord};
use tcpslice_common::host::source::MAX_SENDS_IN_FLIGHT;
use tcpslice_common::slice::cgroup::PathHash;
use tcpslice_core::agent::SourceEvents;
use tcpslice_core::protocol::Setup;

use super::host_programs::{HostPrograms, SharedLog};
use crate::bpf::pins::{Directory, Pins};
use crate::bpf::ring::Ring;
use crate::bpf::sys;
use crate::system::netns;

pub const SELECTOR: &str = "selector";
/// In the root of the pins: the namespace whose agent serves those that have none. With an owner's
/// number after it, the same for those under one cgroup.
const CONTAINERS: &str = "containers";

/// TCP holds back a send that is under a third of the window, to build a larger packet. With this
/// divisor it lets a single segment go.
pub const WINDOW_DIVISOR: &str = "ipv4/tcp_tso_win_divisor";
pub const OLD_WINDOW_DIVISOR: &str = "tcp_tso_win_divisor";

const RING_BYTES: u32 = 1 << 20;

pub struct Options {
    pub netns: u64,
    pub cgroup: File,
    /// `None` for the root.
    pub cgroup_path: Option<PathHash>,
    pub containers: bool,
    pub max_sources: u32,
}

pub struct Host {
    pub programs: HostPrograms,
    pub log: SharedLog,
    pub events: Ring,
    owners: Vec<u64>,
    lost_events: u64,
    has_lost_more: bool,
}

impl Host {
    pub fn start(pins: &Pins, options: &Options) -> Result<Self> {
        let (programs, node) =
            (HostPrograms::install(&pins.host(), options.max_sources)?, pins.node(options.netns));
        let mut owners = vec![options.netns];
        let containers = [Some(ANY_NETNS), options.cgroup_path.map(|path| path.0)];
        for owner in containers.into_iter().flatten().filter(|_| options.containers) {
            owners.extend(claim_containers(pins, owner, options.netns)?.then_some(owner));
        }
        // An earlier agent may have had another cgroup, or none of the containers.
        for stale in claimed_by(pins, options.netns).filter(|it| !owners.contains(it)) {
            programs.forget(stale)?;
            release_claim(pins, stale)?;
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
        Ok(Self {
            programs,
            log: SharedLog::new(pins.host()),
            events: Ring::new(ring)?,
            owners,
            lost_events: 0,
            // An earlier agent's ring has gone with it.
            has_lost_more: true,
        })
    }

    pub fn configure(&self, setup: &Setup) -> Result<()> {
        self.owners.iter().try_for_each(|&owner| self.programs.configure(owner, Some(setup)))?;
        ensure!(
            setup.cgroup_rules.is_empty() || self.programs.reads_cgroups,
            "this kernel lets no program read a socket's cgroup, as under lockdown=confidentiality; \
             match those slices by port"
        );
        Ok(())
    }

    /// Connections that found the table full. Also notices lost events.
    pub fn overflows(&mut self) -> u64 {
        let counts: Vec<Overflows> =
            self.owners.iter().filter_map(|owner| self.programs.overflows.get(owner)).collect();
        let lost_events = counts.iter().map(|count| count.events).sum();
        self.has_lost_more |= std::mem::replace(&mut self.lost_events, lost_events) != lost_events;
        counts.iter().map(|count| count.sources).sum()
    }

    pub fn take_events(&mut self) -> SourceEvents {
        SourceEvents {
            ids: self.events.take(),
            is_incomplete: std::mem::take(&mut self.has_lost_more),
        }
    }

    pub fn source(&self, id: u64) -> Option<SourceRecord> {
        self.programs.sources.get(&id).filter(|record| self.is_own(record))
    }

    pub fn sources(&self) -> Vec<(u64, SourceRecord)> {
        let mut all = self.programs.sources.entries().unwrap_or_default();
        all.retain(|(_, record)| self.is_own(record));
        all
    }

    fn is_own(&self, record: &SourceRecord) -> bool {
        record.announced != 0 && self.owners.contains(&record.netns)
    }
}

/// Whether the agent of this network namespace has got any.
pub fn serves_containers() -> Result<bool> {
    Ok(claimed_by(&Pins::lock()?, netns::cookie()?).next().is_some())
}

fn claim_of(owner: u64) -> String {
    if owner == ANY_NETNS { CONTAINERS.to_owned() } else { format!("{CONTAINERS}{owner}") }
}

/// The owners of containers that the agent of this namespace has claimed.
pub fn claimed_by(pins: &Pins, netns: u64) -> impl Iterator<Item = u64> {
    let owners = pins.root.names(CONTAINERS).into_iter().map(|it| it.parse().unwrap_or(ANY_NETNS));
    owners.filter(move |&owner| pins.root.note(&claim_of(owner)) == Some(netns.to_string()))
}

pub fn release_claim(pins: &Pins, owner: u64) -> Result<()> {
    Ok(pins.root.remove(&claim_of(owner))?)
}

/// One agent can serve them: the first that is still running.
fn claim_containers(pins: &Pins, owner: u64, netns: u64) -> Result<bool> {
    let holder = pins.root.note(&claim_of(owner)).and_then(|holder| holder.parse().ok());
    let holder = holder.filter(|&holder: &u64| holder != netns);
    if holder.is_some_and(|holder| pins.node(holder).try_lock().is_ok_and(|lock| lock.is_none())) {
        return Ok(false);
    }
    pins.root.set_note(&claim_of(owner), &netns.to_string())?;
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
