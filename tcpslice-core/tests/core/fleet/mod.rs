//! The real controller and the real agents, in virtual time. An agent can be slow or away, and its
//! writes can fail. No packets flow, so the tests say what senders and meters measure.

mod check;
mod datapath;

use std::collections::{BTreeMap, VecDeque};
use std::net::SocketAddr;
use std::sync::Arc;

use tcpslice_common::abi::{Carries, PolicyKey};
use tcpslice_common::host::source::{Fault, Grant, GrantMode};
use tcpslice_common::marker::Policy;
use tcpslice_common::marker::crossing::Stray;
use tcpslice_common::packet::flow::FlowKey;
use tcpslice_common::units::{Nanos, Share};
use tcpslice_core::agent::Agent;
use tcpslice_core::controller::status::FlowStatus;
use tcpslice_core::controller::{Controller, Job};
use tcpslice_core::network::{Link, Network, Path, PathFinder};
use tcpslice_core::protocol::{Features, Hello, MeterReport, Report, SourceReport, Update};
use tcpslice_core::units::Rate;

use self::datapath::{Maps, Model, Port};
use crate::*;

pub struct Source {
    pub host: usize,
    pub key: FlowKey,
    /// The one that its packets take.
    pub path: Arc<Path>,
    /// A node, and the addresses that it has from there on.
    pub nat: Option<(usize, FlowKey)>,
    pub demand: Rate,
    pub measured: Rate,
    pub grant: Option<Grant>,
}

impl Source {
    /// Its addresses on each link of its path.
    fn on_the_wire<'a>(&'a self, network: &'a Network) -> impl Iterator<Item = (usize, FlowKey)> {
        self.path.links.iter().scan(self.key, |key, &link| {
            *key = self.nat.filter(|it| it.0 == network.links[link].from).map_or(*key, |it| it.1);
            Some((link, *key))
        })
    }
}

#[derive(Default)]
pub struct Node {
    pub is_connected: bool,
    /// How long each update takes to reach its maps.
    pub lag_ms: u64,
    inbox: VecDeque<(Nanos, Update)>,
    pub applied: u64,
    agent: Agent,
    pub maps: Maps,
}

/// A step of make-before-break that the agents confirm and do not take.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Skipped {
    Slow,
    Tighten,
}

pub struct Fleet {
    pub controller: Controller,
    pub now: Nanos,
    pub nodes: Vec<Node>,
    pub sources: BTreeMap<u64, Source>,
    pub planning_ms: u64,
    /// The controller's steps in each millisecond.
    pub ration: usize,
    pub skipped: Option<Skipped>,
    /// The first time that the invariant did not hold.
    pub violation: Option<String>,
    ports: Vec<Port>,
    pub job: Option<(Nanos, Job)>,
    last_source: u64,
}

pub fn deployed(text: &str) -> Network {
    let mut network = under(Bound::Fifo, text);
    network.assign_addresses();
    network
}

impl Fleet {
    pub fn new(text: &str) -> Self {
        let network = deployed(text);
        let mut fleet = Self {
            nodes: network.nodes.iter().map(|_| Node::default()).collect(),
            ports: vec![Port::default(); network.links.len()],
            controller: Controller::new(network, Nanos(0)),
            now: Nanos(0),
            sources: BTreeMap::new(),
            planning_ms: 0,
            ration: usize::MAX,
            skipped: None,
            violation: None,
            job: None,
            last_source: 0,
        };
        (0..fleet.nodes.len()).for_each(|node| fleet.connect(node));
        fleet.run(20);
        fleet
    }

    pub fn node(&self, name: &str) -> usize {
        self.controller.network().node_named(name).unwrap()
    }

    pub fn source_report(&self, id: u64) -> SourceReport {
        let Source { key, demand, measured, grant, .. } = self.sources[&id];
        SourceReport {
            id,
            flow: key,
            outside: None,
            named_slice_id: None,
            dscp: 0,
            is_server: false,
            fault: Fault::None,
            mode: grant.map_or(GrantMode::Pooled, |grant| grant.mode),
            granted: Rate(grant.unwrap_or_default().rate_bps as f64),
            measured,
            demand,
            share: Share(0),
        }
    }

    pub fn report(&mut self, node: usize, report: Report) {
        if self.nodes[node].is_connected {
            let applied = self.nodes[node].applied;
            self.controller.report(node, Report { applied, ..report }, self.now);
        }
    }

    pub fn connect(&mut self, node: usize) {
        let own = self.sources.iter().filter(|(_, source)| source.host == node);
        let sources = own.map(|(id, _)| self.source_report(*id)).collect();
        let now = self.now;
        let Hello { policies, .. } =
            self.with_agent(node, |agent, model| agent.connect(model, now).unwrap());
        let own = &mut self.nodes[node];
        (own.is_connected, own.applied, own.inbox) = (true, 0, VecDeque::new());
        self.controller.connect_with(node, Hello { sources, policies }, Features::ALL, self.now);
    }

    pub fn disconnect(&mut self, node: usize) {
        (self.nodes[node].is_connected, self.nodes[node].inbox) = (false, VecDeque::new());
        self.controller.disconnect(node);
    }

    /// Those that were connected come back.
    pub fn restart(&mut self, network: Network) {
        (self.controller, self.job) = (Controller::new(network, self.now), None);
        for node in 0..self.nodes.len() {
            if self.nodes[node].is_connected {
                self.connect(node);
            }
        }
    }

    pub fn open(&mut self, from: &str, to: &str, port: u16, demand: Rate) -> u64 {
        self.open_with(from, to, port, demand, |_| {})
    }

    pub fn open_with(
        &mut self,
        from: &str,
        to: &str,
        port: u16,
        demand: Rate,
        adapt: impl FnOnce(&mut Source),
    ) -> u64 {
        let (network, host, peer) = (self.controller.network(), self.node(from), self.node(to));
        let address =
            |node: usize, port| SocketAddr::new(network.nodes[node].addresses[0].addr(), port);
        self.last_source += 1;
        let key =
            FlowKey::new(address(host, 10_000 + self.last_source as u16), address(peer, port));
        let path = PathFinder::new(network).path(network, host, peer).unwrap();
        let mut source =
            Source { host, key, path, nat: None, demand, measured: Rate::ZERO, grant: None };
        adapt(&mut source);
        self.sources.insert(self.last_source, source);
        self.nodes[host].maps.events.push(self.last_source);
        self.send_packet(self.last_source, true);
        self.set_demand(self.last_source, demand);
        self.last_source
    }

    pub fn path_through(&self, names: &str) -> Arc<Path> {
        let (network, nodes): (_, Vec<usize>) =
            (self.controller.network(), names.split(' ').map(|it| self.node(it)).collect());
        let link =
            |ends: &[usize]| network.links.iter().position(|it| [it.from, it.to] == ends).unwrap();
        Arc::new(Path::along(network, nodes.windows(2).map(link).collect()))
    }

    pub fn reroute(&mut self, id: u64, path: Arc<Path>) {
        self.sources.get_mut(&id).unwrap().path = path;
        self.send_packet(id, false);
    }

    /// Each rated link that it crosses, with its addresses there and the policy that holds for it.
    fn hops(&self, id: u64) -> Vec<(usize, FlowKey, Option<Policy>)> {
        let network = self.controller.network();
        let rated =
            self.sources[&id].on_the_wire(network).filter(|it| network.links[it.0].is_rated());
        let hop = |(link, flow): (usize, FlowKey)| {
            let policies = &self.nodes[network.links[link].shaper()].maps.policies;
            let policy = policies.get(&PolicyKey { flow, carries: Carries::Data });
            (link, flow, policy.copied().filter(|it| it.port.allows(network.links[link].port)))
        };
        rated.map(hop).collect()
    }

    fn send_packet(&mut self, id: u64, is_syn: bool) {
        for (link, flow, _) in self.hops(id).into_iter().filter(|hop| hop.2.is_none()) {
            let Link { from, port, .. } = self.controller.network().links[link];
            let crossing = self.nodes[from].maps.crossings.entry(flow).or_default();
            if crossing.pass(port, is_syn, &mut self.ports[link].announced, self.now) {
                let strays = vec![Stray { flow, port, ..Stray::default() }];
                self.report(from, Report { strays, ..Report::default() });
            }
        }
    }

    /// Returns whether it was applied.
    pub fn reload(&mut self, text: &str, force: bool) -> bool {
        let old = self.controller.network().nodes.clone();
        let is_applied = self.controller.reload(deployed(text), force).unwrap().0;
        for (node, (old, new)) in
            self.nodes.iter_mut().zip(old.iter().zip(&self.controller.network().nodes))
        {
            if old.name != new.name {
                *node = Node::default();
            }
        }
        self.nodes.resize_with(self.controller.network().nodes.len(), Node::default);
        self.ports.resize(self.controller.network().links.len(), Port::default());
        is_applied
    }

    pub fn set_demand(&mut self, id: u64, demand: Rate) {
        self.sources.get_mut(&id).unwrap().demand = demand;
        let sources = vec![self.source_report(id)];
        self.report(self.sources[&id].host, Report { sources, ..Report::default() });
    }

    pub fn close(&mut self, id: u64) {
        let host = self.sources.remove(&id).unwrap().host;
        self.nodes[host].maps.events.push(id);
        self.report(host, Report { closed: vec![id], ..Report::default() });
    }

    fn first_router(&self, source: &Source) -> Option<usize> {
        Some(self.controller.network().links[*source.path.rated.first()?].shaper())
    }

    pub fn meter(&mut self, id: u64, rate: Rate) {
        let meters = vec![MeterReport { flow: self.sources[&id].key, rate, ..Default::default() }];
        let router = self.first_router(&self.sources[&id]).unwrap();
        self.report(router, Report { meters, ..Report::default() });
    }

    pub fn policer(&self, id: u64) -> Option<Policy> {
        self.hops(id).first()?.2.filter(|it| it.role.polices())
    }

    pub fn status_of(&self, id: u64) -> Option<FlowStatus> {
        let name = self.sources[&id].key.from().to_string();
        self.controller.status().flows.into_iter().find(|flow| flow.source == name)
    }

    pub fn state(&self, id: u64) -> String {
        self.status_of(id).map_or("unknown".to_owned(), |flow| flow.state)
    }

    /// Returns the milliseconds that it took.
    #[track_caller]
    pub fn run_until(&mut self, is_done: impl Fn(&Self) -> bool) -> u64 {
        (0..5_000)
            .find(|_| {
                is_done(self) || {
                    self.run(1);
                    false
                }
            })
            .expect("it never happened")
    }

    pub fn run(&mut self, millis: u64) {
        (0..millis).for_each(|_| self.step(Nanos::from_millis(1)));
    }

    /// For when nothing happens.
    pub fn idle(&mut self, seconds: u64) {
        (0..seconds * 10).for_each(|_| self.step(Nanos::from_millis(100)));
    }

    fn step(&mut self, time: Nanos) {
        self.now = self.now + time;
        (0..self.nodes.len()).for_each(|node| self.run_agent(node, None));
        Vec::from_iter(self.sources.keys().copied())
            .into_iter()
            .for_each(|id| self.send_packet(id, false));
        self.controller.ration(self.ration);
        self.controller.advance(self.now);
        if let Some(job) = self.controller.take_job() {
            self.job = Some((self.now + Nanos::from_millis(self.planning_ms), job));
        }
        if let Some((_, job)) = self.job.take_if(|(at, _)| *at <= self.now) {
            self.controller.finish(job.run(), self.now);
        }
        let updates = self.controller.take_updates(self.now);
        if !updates.is_empty() {
            self.check();
        }
        for (node, update) in updates {
            let agent = &mut self.nodes[node];
            agent.inbox.push_back((self.now + Nanos::from_millis(agent.lag_ms), update));
        }
        for node in 0..self.nodes.len() {
            while let Some((_, update)) = self.nodes[node].inbox.pop_front_if(|it| it.0 <= self.now)
            {
                self.run_agent(node, Some(update));
            }
        }
    }

    fn with_agent<T>(&mut self, id: usize, act: impl FnOnce(&mut Agent, &mut Model<'_>) -> T) -> T {
        let Node { agent, maps, .. } = &mut self.nodes[id];
        let (ports, sources, skipped) = (&mut self.ports[..], &mut self.sources, self.skipped);
        act(agent, &mut Model { id, maps, ports, sources, skipped })
    }

    /// An agent that is not connected is taken to be dead.
    fn run_agent(&mut self, node: usize, update: Option<Update>) {
        if !self.nodes[node].is_connected {
            return;
        }
        let now = self.now;
        let report = self.with_agent(node, |agent, model| {
            update.into_iter().for_each(|update| agent.receive(model, update, now));
            agent.poll(model, now)
        });
        let granted = std::mem::take(&mut self.nodes[node].maps.granted);
        if report.is_some() || !granted.is_empty() {
            let unchanged = Report { applied: self.nodes[node].applied, ..Report::default() };
            let Report { applied, health, sightings, probes, .. } = report.unwrap_or(unchanged);
            let sources = granted.into_iter().map(|id| self.source_report(id)).collect();
            self.nodes[node].applied = applied;
            self.report(node, Report { health, sightings, sources, probes, ..Report::default() });
        }
        if std::mem::take(&mut self.nodes[node].maps.has_changed) {
            self.check();
        }
    }
}
