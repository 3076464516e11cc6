//! The agent: brings one node's [`Datapath`] to what the controller wants, and reports what it sees
//! there. The daemon, the simulator and the tests all run this one.
//!
//! It confirms an update only once all of it, and of every earlier one, is written. What could not
//! be written is kept and tried again. Meanwhile the controller relies on none of it, and the
//! failure is among the node's problems in `status`. An interface that is missing, or whose queues
//! cannot be built, is a problem of that link alone, and holds no update up.
//!
//! | File | Job |
//! |---|---|
//! | `datapath` | What the agent needs of a node: the kernel's maps, or a model of them |
//! | `policies` | A router's entries for single flows, and their meters |
//! | `links` | The budgets of each rated link, and how its pools are used |
//! | `bursts` | How bursty each slice is there |
//! | `sources` | A host's senders, and their grants |
//! | `probes` | Round trips to other nodes |
//! | `capacity` | The shapers of lines whose rate varies |
//! | `schedule` | When each sender is next looked at |
//! | `sampling` | From counters to reports |
//! | `tunables` | The constants that could be chosen otherwise, with their reasons |

mod bursts;
mod capacity;
mod datapath;
mod links;
mod policies;
mod probes;
pub mod sampling;
mod schedule;
mod sources;
mod tunables;

use tcpslice_common::packet::flow::FlowKey;
use tcpslice_common::units::Nanos;

use self::bursts::SliceBursts;
use self::capacity::Lines;
pub use self::datapath::{
    Budgets, Datapath, Failure, LineCounts, MAX_POLICIES, Reply, SourceEvents, VaryingLinks,
};
use self::links::Links;
pub use self::policies::PacketCounts;
use self::policies::Policies;
use self::probes::Probes;
use self::sources::Sources;
use self::tunables::{CHECK_PERIOD, WRITE_RETRY};
use crate::protocol::{HEARTBEAT, Health, Hello, Problem, Report, Setup, Sighting, Update};

#[derive(Default)]
pub struct Agent {
    /// Until it is in force.
    setup: Option<Setup>,
    setup_failure: Option<Failure>,
    has_tried_setup: bool,
    /// With the time of the next try.
    write_failure: Option<(Failure, Nanos)>,
    policies: Policies,
    links: Links,
    sources: Sources,
    probes: Probes,
    lines: Lines,
    bursts: SliceBursts,
    /// `None` while the controller is out of reach.
    session: Option<Session>,
    /// As the datapath last gave it, without the two failures.
    datapath_health: Health,
    health: Health,
    check_at: Nanos,
}

/// What lasts for one connection to the controller.
#[derive(Default)]
struct Session {
    /// The sequence numbers of the latest update, and of the latest that is confirmed.
    received: u64,
    confirmed: u64,
    sightings: Vec<Sighting>,
    reported_health: Option<Health>,
    reported_at: Nanos,
}

impl Agent {
    /// Takes over what an earlier agent has left in the datapath.
    pub fn resume(datapath: &impl Datapath, now: Nanos) -> Result<Self, Failure> {
        let mut agent = Self::default();
        agent.policies.read_back(datapath, now)?;
        Ok(agent)
    }

    /// Returns what the datapath holds. The policies and grants that an earlier controller wanted
    /// and did not get are dropped, as the new one must be able to rely on that account.
    pub fn connect(&mut self, datapath: &mut impl Datapath, now: Nanos) -> Result<Hello, Failure> {
        self.disconnect();
        self.policies.read_back(datapath, now)?;
        self.session = Some(Session { reported_at: now, ..Session::default() });
        Ok(Hello {
            sources: self.sources.read_back(datapath, now),
            policies: self.policies.installed(),
        })
    }

    pub fn disconnect(&mut self) {
        self.session = None;
        self.probes.stop();
    }

    /// [`Self::poll`] must follow, which writes it.
    pub fn receive(&mut self, datapath: &mut impl Datapath, mut update: Update, now: Nanos) {
        if let Some(setup) = update.setup.take() {
            self.links.configure(&setup);
            self.sources.configure(&setup);
            self.bursts.configure(&setup);
            self.lines.configure(&setup, now);
            (self.setup, self.check_at) = (Some(setup), now);
        }
        let sightings: Vec<Sighting> =
            update.questions.iter().filter_map(|&flow| self.sight(datapath, flow, now)).collect();
        if let Some(session) = &mut self.session {
            session.received = update.sequence;
            session.sightings.extend(sightings);
        }
        if let Some(targets) = update.probes.take() {
            self.probes.want(targets, now);
        }
        update.told_rates.iter().for_each(|&(link, told)| self.lines.tell(link, told, now));
        self.policies.want(&update);
        self.sources.want(&update.grants);
        self.links.want(update);
    }

    /// Call it after each update, on each event of the datapath, and at the [`Self::deadline`].
    /// Reports are changes, so none may be lost: a caller that cannot send one must disconnect.
    pub fn poll(&mut self, datapath: &mut impl Datapath, now: Nanos) -> Option<Report> {
        self.reconcile(datapath, now);
        let mut report = Report { strays: datapath.take_strays(), ..Report::default() };
        self.sources.collect(datapath, &mut report, now);
        report.meters = self.policies.collect(datapath, now);
        report.pools = self.links.collect(datapath, now);
        report.bursts = self.bursts.collect(datapath, now);
        let hear = |target: &_, round_trip| self.probes.hear(target, round_trip);
        report.capacities = self.lines.follow(datapath, hear, now);
        report.probes = self.probes.collect(datapath, &self.lines, now);
        let Some(session) = &mut self.session else {
            self.sources.release_waiting();
            self.reconcile(datapath, now);
            return None;
        };
        report.sightings = std::mem::take(&mut session.sightings);
        if session.reported_health.as_ref() != Some(&self.health) {
            session.reported_health = Some(self.health.clone());
            report.health.clone_from(&session.reported_health);
        }
        let is_written = self.setup.is_none() && self.write_failure.is_none();
        let applied = if is_written { session.received } else { session.confirmed };
        let is_due = report != Report::default()
            || applied != session.confirmed
            || now.since(session.reported_at) >= HEARTBEAT;
        is_due.then(|| {
            (session.confirmed, session.reported_at) = (applied, now);
            Report { applied, ..report }
        })
    }

    pub fn deadline(&self) -> Nanos {
        let others = [
            self.session.as_ref().map(|session| session.reported_at + HEARTBEAT),
            self.write_failure.as_ref().map(|(_, retry_at)| *retry_at),
            self.sources.deadline(),
            self.policies.deadline(),
            self.links.deadline(),
            self.probes.deadline(),
            self.lines.deadline(),
        ];
        others.into_iter().flatten().fold(self.check_at, Nanos::min)
    }

    /// Each part is tried though another has failed. The controller counts on no order between
    /// changes that it has not had confirmed.
    fn reconcile(&mut self, datapath: &mut impl Datapath, now: Nanos) {
        let is_check = now >= self.check_at;
        if is_check {
            self.check_at = now + CHECK_PERIOD;
            self.has_tried_setup |= self.setup.is_some();
            self.setup_failure = self.setup.as_ref().and_then(|setup| datapath.set_up(setup).err());
            self.setup.take_if(|_| self.setup_failure.is_none());
        } else if self.write_failure.as_ref().is_some_and(|(_, retry_at)| now < *retry_at) {
            return;
        }
        let policies = self.policies.write(datapath, now);
        if is_check {
            self.datapath_health = datapath.maintain();
            // An interface may have come late, or been made anew.
            self.links.rewrite_all();
        }
        let written = policies.and(self.links.write(datapath)).and(self.sources.write(datapath));
        let had_failed = self.write_failure.is_some();
        self.write_failure = written.err().map(|failure| (failure, now + WRITE_RETRY));
        if is_check || had_failed || self.write_failure.is_some() {
            self.update_health();
        }
    }

    fn update_health(&mut self) {
        // Writes that fail for want of a setup have no cause of their own.
        let failure = self.setup_failure.as_ref().or(self.write_failure.as_ref().map(|it| &it.0));
        let mut health = self.datapath_health.clone();
        health.problems.splice(..0, failure.map(|it| Problem { link: None, text: it.0.clone() }));
        for problem in health.problems.iter().filter(|it| !self.health.problems.contains(it)) {
            tracing::error!("{}", problem.text);
        }
        self.health = health;
    }

    /// `None` where the node has nothing to tell: it has no marker, and no NAT changes the flow.
    fn sight(
        &self,
        datapath: &mut impl Datapath,
        arrives: FlowKey,
        now: Nanos,
    ) -> Option<Sighting> {
        let leaves = datapath.translate(arrives);
        let crossing = datapath.crossing(&leaves).filter(|it| it.seen_ns != 0 || !it.is_released());
        let crossing = crossing.or_else(|| self.policies.crossing(leaves));
        (leaves != arrives || !self.links.is_empty()).then(|| Sighting {
            arrives,
            leaves,
            tunnel_bytes: crossing.map_or(0, |it| it.tunnel_bytes),
            crossed: crossing.map(|it| (it.port, now.since(Nanos(it.seen_ns)))),
        })
    }

    /// `None` until a controller's setup has been tried.
    pub fn problems(&self) -> Option<&[Problem]> {
        self.has_tried_setup.then_some(&self.health.problems)
    }

    pub fn figures(&self) -> Figures {
        Figures {
            is_connected: self.session.is_some(),
            problems: self.health.problems.len(),
            overflows: self.health.overflows,
            sources: self.sources.count(),
            policies: self.policies.count(),
            packets: self.policies.packets,
        }
    }
}

/// For the metrics.
#[derive(Clone, Copy, Debug, Default)]
pub struct Figures {
    pub is_connected: bool,
    pub problems: usize,
    pub overflows: u64,
    pub sources: usize,
    pub policies: usize,
    pub packets: PacketCounts,
}
