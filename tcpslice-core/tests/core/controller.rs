//! The controller against scripted agents, in virtual time.

use std::collections::BTreeMap;
use std::net::SocketAddr;

use tcpslice_common::abi::{Carries, PolicyKey};
use tcpslice_common::host::source::{Fault, Grant, GrantMode};
use tcpslice_common::marker::{Policy, Role};
use tcpslice_common::packet::flow::FlowKey;
use tcpslice_common::units::{Nanos, Share};
use tcpslice_core::controller::Controller;
use tcpslice_core::network::{Bound, Network};
use tcpslice_core::protocol::{Hello, Report, SourceReport};
use tcpslice_core::units::Rate;

use crate::*;

const R0: usize = 6;

/// The maps of all nodes of the paper's network. Source N is on the host hN % 3.
struct Rig {
    controller: Controller,
    now: Nanos,
    sources: BTreeMap<u64, Option<Grant>>,
    policies: BTreeMap<(usize, PolicyKey), Policy>,
    applied: [u64; 9],
    /// Its updates are never applied.
    stuck: Option<usize>,
    absent: Option<usize>,
}

fn network(text: &str) -> Network {
    let mut network = under(Bound::Fifo, text);
    network.assign_addresses();
    network
}

fn key(id: u64) -> FlowKey {
    let address =
        |node: u64, port: u64| SocketAddr::from(([198, 18, 0, node as u8 + 1], port as u16));
    FlowKey::new(address(id % 3, 1_000 + id), address(id % 3 + 3, 5_201))
}

impl Rig {
    fn new() -> Self {
        let controller = Controller::new(network(PAPER), Nanos(0));
        let mut rig = Self {
            controller,
            now: Nanos(0),
            sources: BTreeMap::new(),
            policies: BTreeMap::new(),
            applied: [0; 9],
            stuck: None,
            absent: None,
        };
        rig.restart();
        rig
    }

    fn source(&self, id: u64) -> SourceReport {
        let grant = self.sources[&id].unwrap_or_default();
        let (granted, measured, demand) = (Rate(grant.rate_bps as f64), Rate::ZERO, Rate::INFINITE);
        SourceReport {
            id,
            flow: key(id),
            outside: None,
            named_slice_id: None,
            dscp: 0,
            is_server: false,
            fault: Fault::None,
            mode: grant.mode,
            granted,
            measured,
            demand,
            share: Share(0),
        }
    }

    fn restart(&mut self) {
        (self.controller, self.applied) = (Controller::new(network(PAPER), self.now), [0; 9]);
        for node in (0..9).filter(|node| Some(*node) != self.absent) {
            let sources = self
                .sources
                .keys()
                .filter(|id| *id % 3 == node as u64)
                .map(|id| self.source(*id))
                .collect();
            let policies = self
                .policies
                .iter()
                .filter(|((at, _), _)| *at == node)
                .map(|((_, key), policy)| (*key, *policy))
                .collect();
            self.controller.connect(node, Hello { sources, policies }, self.now);
        }
        self.run(2_000);
    }

    fn open(&mut self, id: u64, millis: u64) {
        self.sources.insert(id, None);
        self.controller.report(
            id as usize % 3,
            Report { sources: vec![self.source(id)], ..Report::default() },
            self.now,
        );
        self.run(millis);
    }

    fn run(&mut self, millis: u64) {
        for _ in 0..millis {
            self.now = self.now + Nanos::from_millis(1);
            self.controller.advance(self.now);
            if let Some(job) = self.controller.take_job() {
                self.controller.finish(job.run(), self.now);
            }
            for (node, update) in self.controller.take_updates(self.now) {
                if Some(node) == self.stuck {
                    continue;
                }
                self.policies.retain(|(at, _), _| *at != node || !update.is_complete);
                for (key, policy) in update.policies {
                    _ = policy.map_or(self.policies.remove(&(node, key)), |policy| {
                        self.policies.insert((node, key), policy)
                    });
                }
                self.sources.extend(update.grants.into_iter().map(|(id, grant)| (id, Some(grant))));
                self.applied[node] = update.sequence;
                self.check_safety();
            }
            (0..9).for_each(|node| {
                self.controller.report(
                    node,
                    Report { applied: self.applied[node], ..Report::default() },
                    self.now,
                )
            });
        }
    }

    fn mbit(&self, id: u64) -> f64 {
        self.sources[&id]
            .filter(|grant| grant.mode == GrantMode::Told)
            .map_or(0.0, |grant| grant.rate_bps as f64 / 1e6)
    }

    /// Holds after every single update.
    fn check_safety(&self) {
        let on_first_link: f64 =
            self.sources.keys().filter(|id| *id % 3 < 2).map(|id| self.mbit(*id)).sum();
        assert!(
            on_first_link <= 97.0
                && self.sources.keys().map(|id| self.mbit(*id)).sum::<f64>() <= 124.16,
            "a link is overbooked"
        );
        for &id in self.sources.keys().filter(|id| self.mbit(**id) > 0.0) {
            let policer = self.policies.get(&(
                R0 + id as usize % 3 / 2,
                PolicyKey { flow: key(id), carries: Carries::Data },
            ));
            let allowed = policer.map_or(0.0, |policy| {
                if policy.role == Role::Police {
                    policy.bucket.rate_bps as f64 / 1e6
                } else {
                    f64::MAX
                }
            });
            assert!(self.mbit(id) <= allowed, "source {id} is faster than its policer");
        }
    }

    fn states(&self) -> Vec<String> {
        self.controller.status().flows.into_iter().map(|flow| flow.state).collect()
    }
}

#[test]
fn joins_never_overbook_a_link_or_outrun_a_policer() {
    let mut rig = Rig::new();
    (0..3).for_each(|id| rig.open(id, 30));
    (0..3).for_each(|id| assert_near(rig.mbit(id), 41.387, 2e-3));
    assert!(rig.controller.status().healthy);
}

#[test]
fn a_stuck_agent_keeps_its_flows_rate_and_stalls_no_other() {
    let mut rig = Rig::new();
    rig.open(0, 30);
    rig.stuck = Some(0);
    rig.open(2, 250);
    assert_near(rig.mbit(0), 97.0, 2e-3);
    assert_near(rig.mbit(2), 27.16, 5e-3);
    assert_eq!(rig.states(), ["agent-down", "guaranteed"]);
}

#[test]
fn a_restart_changes_no_rate_even_with_a_host_away() {
    for absent in [None, Some(0)] {
        let mut rig = Rig::new();
        (0..3).for_each(|id| rig.open(id, 30));
        let before = [0, 1, 2].map(|id| rig.mbit(id));
        rig.absent = absent;
        rig.restart();
        (0..3).for_each(|id| assert_near(rig.mbit(id), before[id as usize], 1e-3));
        assert_eq!(
            rig.states().iter().filter(|state| *state == "guaranteed").count(),
            3 - absent.iter().count()
        );
    }
}

#[test]
fn an_agent_cannot_speak_for_another_hosts_address() {
    let mut rig = Rig::new();
    rig.open(0, 30);
    let forged = SourceReport { id: 1, mode: GrantMode::Starting, ..rig.source(0) };
    rig.controller.report(
        1,
        Report { sources: vec![forged], closed: vec![0], ..Report::default() },
        rig.now,
    );
    rig.run(30);
    assert_eq!(
        (rig.states(), rig.controller.status().untracked),
        (vec!["guaranteed".to_owned()], 1)
    );
}

#[test]
fn a_reload_is_refused_if_it_breaks_a_promise_unless_forced() {
    let mut rig = Rig::new();
    (0..2).for_each(|id| rig.open(id, 30));
    assert!(
        rig.controller
            .reload(network(&PAPER.replace("max_rate = \"100", "max_rate = \"20")), false)
            .unwrap()
            .0
    );
    rig.run(30);
    assert_eq!([rig.mbit(0), rig.mbit(1)], [20.0; 2]);

    let strict = PAPER.replace("\"1ms", "\"0.5ms");
    assert!(!rig.controller.reload(network(&strict), false).unwrap().0);
    assert!(rig.controller.reload(network(&strict), true).unwrap().0);
    rig.run(30);
    assert_eq!(rig.states(), ["guaranteed", "refused"]);
}
