//! Watching what no sender measures: UDP, hosts without an agent, and queues that are not ours.
//!
//! The agents ping along each path that such traffic takes, and along each line whose far end runs no
//! agent. `stretches` says who pings whom.

mod stretches;

use std::collections::BTreeMap;
use std::sync::Arc;

use tcpslice_common::host::watch::Reading;
use tcpslice_common::units::Nanos;

use self::stretches::Stretch;
use super::agents::Agents;
use super::tunables::{MOST_WATCHED_PATHS, UNPACED_SHOWN, WATCH_PLANNING_PERIOD};
use crate::network::{LinkId, Network, NodeId, Path, opposite};
use crate::protocol::ProbeTarget;
use crate::units::Time;

/// What the probes say of one path.
#[derive(Clone, Debug, Default)]
pub(crate) struct Finding {
    /// An estimate of the one-way delay, on the stretches that have an answer.
    pub delay: Option<Time>,
    /// The probe that has found most of it.
    pub worst: Option<(NodeId, ProbeTarget)>,
    /// A stretch that can have a queue has no answer.
    pub has_gap: bool,
    pub has_foreign_queue: bool,
}

impl Finding {
    pub fn is_measured(&self) -> bool {
        self.delay.is_some() && !self.has_gap
    }
}

struct Watched {
    path: Arc<Path>,
    seen_at: Nanos,
    stretches: Vec<Stretch>,
}

#[derive(Default)]
pub(crate) struct Watch {
    /// By slice id, and the two ends.
    paths: BTreeMap<(u32, [NodeId; 2]), Watched>,
    /// By the direction that leaves the agent.
    lines: BTreeMap<LinkId, Stretch>,
    /// What each agent has been told to ping, with its latest reading.
    asked: BTreeMap<NodeId, BTreeMap<ProbeTarget, Option<Reading>>>,
    plan_at: Nanos,
}

impl Watch {
    /// A marker has seen the slice's unpaced traffic on this path.
    pub fn note(&mut self, slice_id: u32, ends: [NodeId; 2], path: Arc<Path>, now: Nanos) {
        let has_room = self.paths.len() < MOST_WATCHED_PATHS;
        match self.paths.get_mut(&(slice_id, ends)) {
            Some(watched) => (watched.path, watched.seen_at) = (path, now),
            None if has_room => {
                self.paths.insert(
                    (slice_id, ends),
                    Watched { path, seen_at: now, stretches: Vec::new() },
                );
                self.plan_at = now;
            }
            None => {}
        }
    }

    pub fn learn(&mut self, node: NodeId, target: &ProbeTarget, reading: Option<Reading>) {
        if let Some(latest) = self.asked.get_mut(&node).and_then(|it| it.get_mut(target)) {
            *latest = reading;
        }
    }

    /// For an agent that has come or gone.
    pub fn forget(&mut self, node: NodeId) {
        self.asked.remove(&node);
        self.plan_at = Nanos(0);
    }

    /// For a new model, in which these links have `changed`.
    pub fn adopt(&mut self, changed: &[bool]) {
        self.paths.retain(|_, watched| !watched.path.links.iter().any(|&link| changed[link]));
        self.lines.retain(|&link, _| !changed[link]);
        self.plan_at = Nanos(0);
    }

    /// Tells each agent what to ping, if that has changed. The lines come first.
    pub fn plan(&mut self, network: &Network, agents: &mut Agents, now: Nanos) {
        if now < self.plan_at {
            return;
        }
        self.plan_at = now + WATCH_PLANNING_PERIOD;
        self.lines = stretches::of_lines(network).collect();
        self.paths.retain(|_, watched| now.since(watched.seen_at) < UNPACED_SHOWN);
        for watched in self.paths.values_mut() {
            watched.stretches = stretches::of_path(network, agents, &watched.path);
        }
        let mut wanted: BTreeMap<NodeId, Vec<ProbeTarget>> =
            self.asked.keys().map(|&node| (node, Vec::new())).collect();
        let stretches = self.lines.values().chain(self.paths.values().flat_map(|it| &it.stretches));
        for (node, target) in stretches.flat_map(|stretch| &stretch.probes) {
            let targets = wanted.entry(*node).or_default();
            if targets.len() < ProbeTarget::MOST && !targets.contains(target) {
                targets.push(target.clone());
            }
        }
        for (node, mut targets) in wanted {
            targets.sort_unstable();
            let old = self.asked.entry(node).or_default();
            if !old.keys().eq(&targets) {
                *old =
                    targets.iter().map(|it| (it.clone(), old.get(it).copied().flatten())).collect();
                agents.outbox(node).probes = Some(targets);
            }
        }
    }

    /// One for each path that its unpaced traffic has lately taken.
    pub fn of_slice(&self, network: &Network, agents: &Agents, slice_id: u32) -> Vec<Finding> {
        let own = self.paths.range((slice_id, [0; 2])..=(slice_id, [NodeId::MAX; 2]));
        let finding = |watched: &Watched| Finding {
            has_foreign_queue: network.has_foreign_queue(&watched.path),
            ..self.along(agents, &watched.stretches)
        };
        own.map(|(_, watched)| finding(watched)).collect()
    }

    /// Of the lines among these links.
    pub fn of_lines(&self, agents: &Agents, links: &[LinkId]) -> Finding {
        let line = |&link: &LinkId| self.lines.get(&link).or(self.lines.get(&opposite(link)));
        self.along(agents, links.iter().filter_map(line))
    }

    fn along<'a>(
        &self,
        agents: &Agents,
        stretches: impl IntoIterator<Item = &'a Stretch>,
    ) -> Finding {
        let (mut finding, mut most_ns) = (Finding::default(), 0);
        for stretch in stretches {
            let answers = stretch.probes.iter().filter_map(|probe @ (node, target)| {
                let asked = self.asked.get(node).filter(|_| agents.is_responsive(*node))?;
                Some(((*asked.get(target)?)?.delay_ns, probe))
            });
            let answer = if stretch.is_one_port { answers.min() } else { answers.max() };
            let Some((delay_ns, probe)) = answer else {
                finding.has_gap |= stretch.can_queue;
                continue;
            };
            finding.delay = Some(finding.delay.unwrap_or_default() + Nanos(delay_ns).into());
            if delay_ns >= most_ns {
                (finding.worst, most_ns) = (Some(probe.clone()), delay_ns);
            }
        }
        finding
    }
}
