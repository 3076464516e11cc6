//! All that an agent has installed in its network namespace.

use std::fs::File;
use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use tcpslice_common::units::Nanos;
use tcpslice_core::protocol::{Health, Hello, Problem, Report, Setup, Update};

use super::Options;
use super::crossings::Strays;
use super::fence::Fence;
use super::host::{self, Host};
use super::marker::Marker;
use super::ports::Ports;
use super::sightings::Sightings;
use crate::bpf::pins::{Directory, Pins};
use crate::metrics::AgentFigures;
use crate::system::{mounts, netns, now};

/// How often queues are checked, and what failed is tried again.
const CHECK_PERIOD: Nanos = Nanos::from_millis(1_000);

pub const MARKER_PINS: &str = "marker";

pub struct Node {
    directory: Directory,
    _lock: File,
    shares_namespace: bool,
    host_options: host::Options,
    host: Option<Host>,
    marker: Option<Marker>,
    strays: Option<Strays>,
    ports: Ports,
    sightings: Sightings,
    setup: Option<Setup>,
    /// Why the setup is not in force.
    setup_failure: Option<String>,
    /// Why an update is not in the maps. It stands until a complete update succeeds.
    write_failure: Option<String>,
    health: Health,
    health_is_reported: bool,
    check_at: Nanos,
}

impl Node {
    /// Takes over whatever an earlier agent left, without a pause in the data path.
    pub fn resume(options: &Options) -> Result<Self> {
        let cgroup: PathBuf = options.cgroup.clone().map_or_else(mounts::cgroup_root, Ok)?;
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
            sightings: Sightings::default(),
            setup: None,
            setup_failure: None,
            write_failure: None,
            health: Health::default(),
            health_is_reported: false,
            check_at: now() + CHECK_PERIOD,
        })
    }

    pub fn fence(&self) -> Fence {
        Fence::resume(self.directory.clone())
    }

    pub fn hello(&mut self) -> Hello {
        self.health_is_reported = false;
        Hello {
            sources: self.host.as_mut().map(|host| host.all_sources(now())).unwrap_or_default(),
            policies: self.marker.as_mut().map(Marker::all_policies).unwrap_or_default(),
        }
    }

    pub fn apply(&mut self, mut update: Update) {
        if let Some(setup) = update.setup.take() {
            self.setup = Some(setup);
            self.set_up();
        }
        self.sightings.answer(&update.questions, self.marker.as_ref(), now());
        match self.write(&update) {
            Ok(()) if update.is_complete => self.write_failure = None,
            Ok(()) => {}
            Err(error) => {
                (self.write_failure, self.check_at) =
                    (Some(format!("cannot write the maps: {error:#}")), now())
            }
        }
    }

    fn write(&mut self, update: &Update) -> Result<()> {
        if let Some(marker) = &mut self.marker {
            if let Some(period) = update.meter_period {
                marker.sample_every(period);
            }
            marker.set_policies(&update.policies, update.is_complete, now())?;
            self.ports.set_allowances(marker, &update.allowances)?;
            for (link, reserved) in &update.pools {
                marker.pools.reserve(*link, reserved.clone())?;
            }
            for (link, levels) in &update.levels {
                marker.pools.set_levels(*link, levels.clone())?;
            }
        }
        self.host.as_mut().map_or(Ok(()), |host| host.set_grants(&update.grants))
    }

    fn set_up(&mut self) {
        self.setup_failure = self.try_set_up().err().map(|error| format!("{error:#}"));
        self.check_at = now();
    }

    fn try_set_up(&mut self) -> Result<()> {
        let Some(setup) = &self.setup else { return Ok(()) };
        if self.marker.is_none() && !setup.ports.is_empty() {
            self.marker = Some(Marker::start(Some(&self.directory.child(MARKER_PINS)))?);
        }
        if let Some(marker) = &mut self.marker {
            if self.strays.is_none() {
                self.strays = Some(marker.strays()?);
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
        self.host.as_mut().map_or(Ok(()), |host| host.configure(setup))
    }

    /// When `collect` next has work, unless there is news before.
    pub fn deadline(&self) -> Nanos {
        let samples = [
            self.host.as_ref().map(Host::deadline),
            self.marker.as_ref().and_then(Marker::deadline),
            self.marker.as_ref().and_then(|marker| marker.pools.deadline()),
            self.ports.deadline(),
        ];
        samples.into_iter().flatten().fold(self.check_at, Nanos::min)
    }

    pub async fn news(&mut self) {
        match (&mut self.host, &mut self.strays) {
            (Some(host), Some(strays)) => tokio::select! {
                () = host.news() => {}
                () = strays.news() => {}
            },
            (Some(host), None) => host.news().await,
            (None, Some(strays)) => strays.news().await,
            (None, None) => std::future::pending().await,
        }
    }

    pub fn collect(&mut self, now: Nanos) -> Report {
        let strays = self.strays.as_mut().map(Strays::take).unwrap_or_default();
        let mut report = Report { sightings: self.sightings.take(), strays, ..Report::default() };
        if now >= self.check_at {
            if self.setup_failure.is_some() {
                self.set_up();
            }
            self.check_at = now + CHECK_PERIOD;
            self.check_health();
        }
        self.ports.fit_buffers(now);
        if let Some(host) = &mut self.host {
            host.collect(&mut report, now);
        }
        if let Some(marker) = &mut self.marker {
            report.meters = marker.collect(now);
            report.pools = marker.pools.collect(now);
        }
        if !std::mem::replace(&mut self.health_is_reported, true) {
            report.health = Some(self.health.clone());
        }
        report
    }

    /// With no controller to ask, a new connection need not wait for its timeout.
    pub fn answer_alone(&mut self) {
        if let Some(Err(error)) = self.host.as_mut().map(Host::release_waiting) {
            tracing::warn!("cannot write ts_grants: {error:#}");
        }
    }

    fn check_health(&mut self) {
        let failures = self.setup_failure.iter().chain(&self.write_failure);
        let mut problems: Vec<Problem> =
            failures.map(|text| Problem { link: None, text: text.clone() }).collect();
        if let Some(marker) = &mut self.marker {
            problems.extend(self.ports.maintain(marker));
            marker.log.flush();
        }
        if let Some(Err(error)) = self.host.as_mut().map(|host| host.log.flush()) {
            tracing::debug!("{error:#}");
        }
        for problem in problems.iter().filter(|problem| !self.health.problems.contains(problem)) {
            tracing::error!("{}", problem.text);
        }
        let skipped = self.marker.as_ref().map(Marker::skipped).unwrap_or_default();
        let health = Health {
            problems,
            overflows: self.host.as_mut().map_or(0, Host::overflows),
            skipped: skipped.fragments + skipped.unreadable,
        };
        self.health_is_reported &= health == self.health;
        self.health = health;
    }

    pub fn figures(&self) -> AgentFigures {
        AgentFigures {
            problems: self.health.problems.len(),
            overflows: self.health.overflows,
            sources: self.host.as_ref().map_or(0, Host::source_count),
            policies: self.marker.as_ref().map_or(0, Marker::policy_count),
            packets: self.marker.as_ref().map(|marker| marker.totals).unwrap_or_default(),
            skipped: self.marker.as_ref().map(Marker::skipped).unwrap_or_default(),
        }
    }
}
