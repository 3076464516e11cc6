//! The kernel's [`Datapath`]: all that an agent has installed in its network namespace.

use std::fs::File;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use tcpslice_common::abi::{PolicyKey, PolicyRecord, SourceRecord};
use tcpslice_common::host::source::Grant;
use tcpslice_common::host::watch::Watch;
use tcpslice_common::marker::Meter;
use tcpslice_common::marker::bursts::Bursts;
use tcpslice_common::marker::crossing::{Crossing, Stray};
use tcpslice_common::marker::lending::PoolUse;
use tcpslice_common::packet::flow::FlowKey;
use tcpslice_common::slice::cgroup::PathHash;
use tcpslice_common::units::Nanos;
use tcpslice_core::agent::{
    Budgets, Datapath, Failure, LineCounts, Reply, SourceEvents, VaryingLinks,
};
use tcpslice_core::network::LinkId;
use tcpslice_core::protocol::{Health, ProbeTarget, Setup, SliceSetup};
use tcpslice_core::units::Rate;

use super::Options;
use super::fence::Fence;
use super::host::{self, Host};
use super::marker::Marker;
use super::nat::Nat;
use super::pings::Pings;
use super::ports::Ports;
use crate::bpf::pins::{Directory, Pins};
use crate::bpf::ring::Ring;
use crate::system::{mounts, netns};

pub const MARKER_PINS: &str = "marker";

pub struct Node {
    directory: Directory,
    _lock: File,
    shares_namespace: bool,
    host_options: host::Options,
    host: Option<Host>,
    pub marker: Option<Marker>,
    strays: Option<Ring>,
    pub ports: Ports,
    nat: Nat,
    pings: Pings,
}

impl Node {
    /// Takes over whatever an earlier agent left, without a pause in the data path.
    pub fn resume(options: &Options) -> Result<Self> {
        let cgroup: PathBuf = options.cgroup.clone().map_or_else(mounts::cgroup_root, Ok)?;
        let cgroup_path =
            mounts::below_cgroup_root(&cgroup).map(|it| PathHash::of(it.as_os_str().as_bytes()));
        let cgroup = File::open(&cgroup)
            .with_context(|| format!("cannot open the cgroup {}", cgroup.display()))?;
        let (pins, netns) = (Pins::lock()?, netns::cookie()?);
        let mut directory = pins.node(netns);
        if options.shares_namespace {
            directory = directory.tenant(&options.node);
        }
        directory.create()?;
        let lock = directory
            .try_lock()?
            .context("another agent is running in this network namespace; stop it first, or give switches that share one --shared-namespace")?;
        let host_options = host::Options {
            netns,
            cgroup,
            cgroup_path,
            containers: options.containers,
            max_sources: options.max_sources,
        };
        let host =
            directory.has(host::SELECTOR).then(|| Host::start(&pins, &host_options)).transpose()?;
        let marker_pins = directory.child(MARKER_PINS);
        Ok(Self {
            marker: marker_pins.exists().then(|| Marker::start(Some(&marker_pins))).transpose()?,
            strays: None,
            ports: Ports::new(directory.clone(), options.queues)?,
            directory,
            _lock: lock,
            shares_namespace: options.shares_namespace,
            host_options,
            host,
            nat: Nat::default(),
            pings: Pings::default(),
        })
    }

    pub fn fence(&self) -> Fence {
        Fence::resume(self.directory.clone())
    }

    /// Ends when a program has an event that cannot wait.
    pub async fn news(&mut self) {
        tokio::select! {
            () = Ring::news(self.host.as_mut().map(|host| &mut host.events)) => {}
            () = Ring::news(self.strays.as_mut()) => {}
        }
    }

    fn try_set_up(&mut self, setup: &Setup) -> Result<()> {
        self.pings.keep_lines(&setup.ports);
        if self.marker.is_none() && !setup.ports.is_empty() {
            self.marker = Some(Marker::start(Some(&self.directory.child(MARKER_PINS)))?);
        }
        if let Some(marker) = &mut self.marker {
            if self.strays.is_none() {
                self.strays = Some(Ring::new(marker.object.map_fd("ts_strays")?)?);
            }
            marker.set_rules(&setup.rules, &setup.udp_rules)?;
            self.ports.configure(marker, setup)?;
        }
        if self.host.is_none() && setup.is_host {
            ensure!(
                !self.shares_namespace,
                "--shared-namespace is for switches and routers, and this is a host"
            );
            self.host = Some(Host::start(&Pins::lock()?, &self.host_options)?);
        }
        self.host.as_ref().map_or(Ok(()), |host| host.configure(setup))
    }
}

/// `program` is `None` until it is loaded.
fn write<P, E: Into<anyhow::Error>>(
    maps: &str,
    program: Option<&P>,
    write: impl FnOnce(&P) -> Result<(), E>,
) -> Result<(), Failure> {
    let program = program.context("its program is not loaded");
    let written = program.and_then(|program| write(program).map_err(Into::into));
    written.map_err(|error| Failure(format!("cannot write {maps}: {error:#}")))
}

impl VaryingLinks for Node {
    fn probe_line(&mut self, _: LinkId, target: &ProbeTarget, sends: bool) -> Vec<Reply> {
        self.pings.probe_line(target, sends)
    }

    fn line_counts(&mut self, link: LinkId) -> Option<LineCounts> {
        self.ports.counts(link)
    }

    fn move_shaper(&mut self, link: LinkId, rate: Rate) {
        self.marker.iter().for_each(|marker| self.ports.move_shaper(marker, link, rate));
    }
}

impl Datapath for Node {
    fn set_up(&mut self, setup: &Setup) -> Result<(), Failure> {
        self.try_set_up(setup).map_err(|error| Failure(format!("{error:#}")))
    }

    fn maintain(&mut self) -> Health {
        let mut health = Health::default();
        if let Some(marker) = &mut self.marker {
            let skipped = marker.skipped();
            health.skipped = skipped.fragments + skipped.unreadable;
            health.problems = self.ports.maintain(marker);
        }
        if let Some(host) = &mut self.host {
            health.overflows = host.overflows();
            host.log.flush().unwrap_or_else(|error| tracing::debug!("{error:#}"));
        }
        health
    }

    fn translate(&mut self, arrives: FlowKey) -> FlowKey {
        self.nat.translate(arrives)
    }

    fn probe(&mut self, targets: &[ProbeTarget]) -> Vec<Vec<Nanos>> {
        self.pings.probe(targets)
    }

    fn policies(&self) -> Result<Vec<(PolicyKey, PolicyRecord)>, Failure> {
        let read = self.marker.as_ref().map_or(Ok(Vec::new()), |marker| marker.policies.entries());
        read.map_err(|error| Failure(format!("cannot read ts_prices: {error}")))
    }

    fn write_policies(
        &mut self,
        changes: &[(PolicyKey, Option<PolicyRecord>)],
    ) -> Result<(), Failure> {
        write("ts_prices", self.marker.as_ref(), |marker| marker.policies.change_all(changes))
    }

    fn meter(&self, index: u64) -> Meter {
        self.marker
            .as_ref()
            .and_then(|marker| marker.meters.get(index as usize))
            .unwrap_or_default()
    }

    fn clear_meter(&mut self, index: u64) {
        self.marker
            .iter_mut()
            .for_each(|marker| marker.meters.set(index as usize, Meter::default()));
    }

    fn crossing(&self, flow: &FlowKey) -> Option<Crossing> {
        self.marker.as_ref()?.crossings.get(flow)
    }

    fn write_crossings(&mut self, changes: &[(FlowKey, Option<Crossing>)]) -> Result<(), Failure> {
        write("ts_crossings", self.marker.as_ref(), |marker| marker.crossings.change_all(changes))
    }

    fn take_strays(&mut self) -> Vec<Stray> {
        self.strays.as_mut().map(Ring::take).unwrap_or_default()
    }

    fn write_budgets(
        &mut self,
        link: LinkId,
        budgets: &Budgets,
        slices: &[SliceSetup],
    ) -> Result<(), Failure> {
        write("the pools", self.marker.as_ref(), |marker| {
            marker.budgets.write(link, budgets, slices)
        })
    }

    fn pool_use(&self, link: LinkId, slice_id: u32) -> Option<PoolUse> {
        self.marker.as_ref()?.budgets.pool_use(link, slice_id)
    }

    fn take_bursts(&mut self, link: LinkId, slice_id: u32) -> Option<Bursts> {
        self.marker.as_ref()?.budgets.take_bursts(link, slice_id)
    }

    fn take_events(&mut self) -> SourceEvents {
        self.host.as_mut().map(Host::take_events).unwrap_or_default()
    }

    fn source(&self, id: u64) -> Option<SourceRecord> {
        self.host.as_ref()?.source(id)
    }

    fn sources(&self) -> Vec<(u64, SourceRecord)> {
        self.host.as_ref().map(Host::sources).unwrap_or_default()
    }

    fn watch(&self, id: u64) -> Option<Watch> {
        self.host.as_ref()?.programs.watch(id)
    }

    fn grant(&self, id: u64) -> Option<Grant> {
        self.host.as_ref()?.programs.grants.get(&id)
    }

    fn write_grants(&mut self, changes: &[(u64, Option<Grant>)]) -> Result<(), Failure> {
        write("ts_grants", self.host.as_ref(), |host| host.programs.grants.change_all(changes))
    }
}
