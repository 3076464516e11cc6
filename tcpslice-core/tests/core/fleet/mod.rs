//! Model agents around the real controller, in virtual time: they hold maps, and can be slow or away.

use std::collections::{BTreeMap, VecDeque};
use std::net::SocketAddr;
use std::sync::Arc;

use tcpslice_common::abi::{Carries, PolicyKey};
use tcpslice_common::crossing::{Crossing, Stray};
use tcpslice_common::flow::FlowKey;
use tcpslice_common::marker::{self, Drawn, Policy};
use tcpslice_common::source::{Fault, Grant, GrantMode};
use tcpslice_common::units::{Nanos, Share};
use tcpslice_core::allocate::{Analysis, Booking};
use tcpslice_core::calculus::Envelope;
use tcpslice_core::controller::status::FlowStatus;
use tcpslice_core::controller::{Controller, Job};
use tcpslice_core::network::{Link, Network, Path, PathFinder, PriorityLevel, Slice};
use tcpslice_core::protocol::{
    Features, Hello, Levels, MeterReport, Report, Reserved, Sighting, SourceReport, Update,
};
use tcpslice_core::units::{Data, Rate, Time};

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
    applied: u64,
    pub policies: BTreeMap<PolicyKey, Policy>,
    crossings: BTreeMap<FlowKey, Crossing>,
}

#[derive(Clone, Default)]
struct Port {
    rate: Option<Rate>,
    levels: Levels,
    pools: Reserved,
    announced: Drawn,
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

fn bucket(installed: marker::TokenBucket) -> Envelope {
    Envelope {
        burst: Data::from_bytes(installed.depth_bytes),
        rate: Rate(installed.rate_bps as f64),
    }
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
        let agent = &mut self.nodes[node];
        (agent.is_connected, agent.applied, agent.inbox) = (true, 0, VecDeque::new());
        let policies = agent.policies.iter().map(|(key, policy)| (*key, *policy)).collect();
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
            let policies = &self.nodes[network.links[link].from].policies;
            let policy = policies.get(&PolicyKey { flow, carries: Carries::Data });
            (link, flow, policy.copied().filter(|it| it.port.allows(network.links[link].port)))
        };
        rated.map(hop).collect()
    }

    fn send_packet(&mut self, id: u64, is_syn: bool) {
        for (link, flow, _) in self.hops(id).into_iter().filter(|hop| hop.2.is_none()) {
            let Link { from, port, .. } = self.controller.network().links[link];
            let crossing = self.nodes[from].crossings.entry(flow).or_default();
            if crossing.pass(port, is_syn, &mut self.ports[link].announced, self.now) {
                let strays = vec![Stray { flow, port, ..Stray::default() }];
                self.report(from, Report { strays, ..Report::default() });
            }
        }
    }

    fn answer(&self, node: usize, arrives: FlowKey) -> Sighting {
        let nats = self.sources.values().filter(|it| it.key == arrives).filter_map(|it| it.nat);
        let leaves = nats.filter(|it| it.0 == node).map(|it| it.1).next().unwrap_or(arrives);
        let crossing = self.nodes[node].crossings.get(&leaves);
        let crossed = crossing.map(|it| (it.port, self.now.since(Nanos(it.seen_ns))));
        Sighting { arrives, leaves, tunnel_bytes: 0, crossed }
    }

    /// Returns whether it was applied.
    pub fn reload(&mut self, text: &str, force: bool) -> bool {
        let is_applied = self.controller.reload(deployed(text), force).unwrap().0;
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
        self.report(host, Report { closed: vec![id], ..Report::default() });
    }

    fn first_router(&self, source: &Source) -> Option<usize> {
        Some(self.controller.network().links[*source.path.rated.first()?].from)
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
        (0..self.nodes.len()).for_each(|node| self.report(node, Report::default()));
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
                self.apply(node, update);
                self.check();
            }
        }
    }

    fn apply(&mut self, node: usize, update: Update) {
        for port in update.setup.iter().flat_map(|setup| &setup.ports) {
            self.ports[port.link].rate = Some(port.rate);
        }
        let sightings: Vec<_> = update.questions.iter().map(|&it| self.answer(node, it)).collect();
        let agent = &mut self.nodes[node];
        agent.applied = update.sequence;
        let before = agent.policies.clone();
        agent.policies.retain(|_, _| !update.is_complete);
        for (key, policy) in update.policies {
            let rates = policy
                .zip(agent.policies.get(&key))
                .map(|(new, old)| [new, *old].map(|it| it.bucket.rate_bps));
            match policy {
                _ if self.skipped == Some(Skipped::Tighten)
                    && rates.is_some_and(|[new, old]| new < old) => {}
                Some(policy) => _ = agent.policies.insert(key, policy),
                None => _ = agent.policies.remove(&key),
            }
        }
        for (key, old) in before.iter().filter(|(key, _)| !agent.policies.contains_key(key)) {
            agent.crossings.retain(|flow, it| (*flow, it.port) != (key.flow, old.port));
        }
        for (key, new) in &agent.policies {
            if before.get(key).is_none_or(|old| old.port != new.port) {
                agent.crossings.insert(key.flow, Crossing::policed(new.port, 0, self.now));
            }
        }
        if !sightings.is_empty() {
            self.report(node, Report { sightings, ..Report::default() });
        }
        update.levels.into_iter().for_each(|(link, levels)| self.ports[link].levels = levels);
        update.pools.into_iter().for_each(|(link, pools)| self.ports[link].pools = pools);
        for (id, grant) in update.grants {
            let Some(source) = self.sources.get_mut(&id) else { continue };
            let is_lower = source.grant.is_some_and(|old| grant.rate_bps < old.rate_bps);
            if !(is_lower && self.skipped == Some(Skipped::Slow)) {
                source.grant = Some(grant);
                let demand = source.demand;
                self.set_demand(id, demand);
            }
        }
    }

    pub fn check(&mut self) {
        if self.violation.is_none() {
            self.violation =
                self.find_violation().map(|it| format!("at {} ms, {it}", self.now.0 / 1_000_000));
        }
    }

    /// The bounds of all that is installed, by key, if every link had `levels`.
    fn installed_bounds(&self, levels: &Levels) -> BTreeMap<u64, Time> {
        let mut network = self.controller.network().clone();
        for (link, port) in network.links.iter_mut().zip(&self.ports) {
            link.rate = port.rate.unwrap_or(link.rate);
        }
        network.slices =
            PriorityLevel::ALL.map(|level| Slice { level, ..network.slices[0].clone() }).into();
        let booking =
            |key: u64, level: PriorityLevel, path: &Arc<Path>, installed: marker::TokenBucket| {
                let Envelope { burst, rate } = bucket(installed);
                let booking = Booking::new(key, &network.slices, level.index(), path);
                Booking { burst, min_rate: rate, max_rate: rate, ..booking }
            };
        let policed = self.sources.iter().filter_map(|(&id, source)| {
            // From its first link without a policy on, it has no priority.
            let end = self
                .hops(id)
                .into_iter()
                .find(|hop| !hop.2.is_some_and(|it| it.role.is_for_admitted_data()))
                .map(|hop| hop.0);
            let links = source.path.links.iter().copied().take_while(|&it| Some(it) != end);
            let path = Arc::new(Path::along(&network, links.collect()));
            self.policer(id).map(|it| booking(id, levels.of(it.slice_id), &path, it.bucket))
        });
        let mut bookings: Vec<Booking> = policed.collect();
        for (link, _) in network.rated_links() {
            let (port, path) = (&self.ports[link], Arc::new(Path::along(&network, vec![link])));
            for &(id, pool) in &port.pools {
                bookings.push(booking(pool_key(link, id), levels.of(id), &path, pool));
            }
            for (level, spare) in PriorityLevel::ALL.into_iter().zip(port.levels.allowances) {
                let both = [spare.guaranteed, spare.signalling].into_iter();
                bookings.extend(
                    both.filter(|it| it.depth_bytes > 0).map(|it| booking(0, level, &path, it)),
                );
            }
        }
        let analysis = Analysis::new(&network, &bookings);
        let bounds = analysis.bounds(&analysis.min_rates());
        bookings.iter().zip(bounds).map(|(booking, bound)| (booking.key, bound.time)).collect()
    }

    /// What is installed must pass the analysis for every connection that is called `guaranteed`
    /// or `pooled`, under the levels of each of its links, and none may be faster than its policer.
    fn find_violation(&self) -> Option<String> {
        let (status, network) = (self.controller.status(), self.controller.network());
        let mut analyses = BTreeMap::new();
        self.sources.iter().find_map(|(&id, source)| {
            let name = source.key.from().to_string();
            let flow = status.flows.iter().find(|flow| flow.source == name)?;
            let slice = network.slices.iter().find(|slice| slice.name == flow.slice)?;
            let is_pooled = flow.state == "pooled";
            // What its grant covers is promised, even while it borrows the rest.
            let is_guest = flow.state == "borrowing" && flow.price.is_some();
            (is_pooled || is_guest || flow.state == "guaranteed").then_some(())?;
            // Nothing is promised of a path that the controller is yet to hear of.
            flow.path
                .iter()
                .cloned()
                .eq(source.path.rated.iter().map(|&it| network.link_name(it)))
                .then_some(())?;
            let paced = source.grant.filter(|it| it.mode == GrantMode::Told && !is_pooled);
            if paced
                .zip(self.policer(id))
                .is_some_and(|(grant, it)| grant.rate_bps > it.bucket.rate_bps)
            {
                return Some(format!("source {id} is faster than its policer"));
            }
            let hops = source.path.rated.iter().map(|&link| {
                let levels = &self.ports[link].levels;
                let bounds =
                    analyses.entry(&levels.slices).or_insert_with(|| self.installed_bounds(levels));
                let key = if is_pooled { pool_key(link, slice.terms().slice_id) } else { id };
                bounds.get(&key).copied().unwrap_or(Time::INFINITE)
            });
            let bound: Time = if is_pooled { hops.sum() } else { hops.fold(Time::ZERO, Time::max) };
            (bound > slice.delay * 1.000_01).then(|| {
                format!(
                    "source {id} is {} to {}, and has the bound {bound}",
                    flow.state, slice.delay
                )
            })
        })
    }
}

fn pool_key(link: usize, slice_id: u32) -> u64 {
    (link as u64 + 1) << 32 | u64::from(slice_id)
}
