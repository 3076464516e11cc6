//! The connections that exist: what the agents say of each, and the one state that it is in.

use std::collections::{BTreeMap, HashMap};
use std::ops::Bound::{Excluded, Unbounded};
use std::sync::Arc;

use rustc_hash::FxHashMap;
use tcpslice_common::flow::FlowKey;
use tcpslice_common::source::Fault;
use tcpslice_common::units::Nanos;

use super::agents::{Agents, Contact};
use super::evidence::Clue;
use super::file::File;
use super::ids::{ConnectionId, SourceId};
use super::reason::Reason;
use super::state::{Action, Event, FlowState, Transition};
use super::trace::{Passage, Trace};
use crate::network::{Network, NodeId, Path, PathFinder, SliceId};
use crate::protocol::{MeterReport, SourceReport, WatchReport};
use crate::units::{Data, Rate};

/// A connection whose host is out of reach keeps its room until it has been silent for this long.
const ORPHAN_LIFE: Nanos = Nanos::from_millis(60_000);
const ORPHAN_CHECK: Nanos = Nanos::from_millis(1_000);

#[derive(Debug)]
pub(super) struct Connection {
    pub id: ConnectionId,
    pub key: FlowKey,
    pub host: NodeId,
    /// `None` while only routers have told of it.
    pub source: Option<SourceReport>,
    pub slice: Option<SliceId>,
    /// That of its trace.
    pub path: Arc<Path>,
    /// The file's path, if that has other rated links.
    pub file_path: Option<Arc<Path>>,
    pub trace: Trace,
    /// The node that has its last destination. Its path is empty unless that is a host.
    pub peer: Option<NodeId>,
    /// Its handshake did not agree on ECN, and it is tried all the same.
    pub is_tried_without_ecn: bool,
    /// Only [`Connections::transition`] changes these two.
    pub state: FlowState,
    pub reason: Reason,
    /// Its host has been seen to borrow, which no connection that opened under format 1 can.
    pub can_borrow: bool,
    /// From its first rated hop.
    pub meter: MeterReport,
    /// One for each rated hop whose meter is silent, until it is weighed.
    pub silences: Vec<Clue>,
    pub watch: Option<WatchReport>,
    /// From its latest watch. Unlike the rest of that, it outlasts its agent's absence.
    pub largest_frame: Option<Data>,
    /// The first node at which its packets came without ECN.
    pub bleached_before: Option<NodeId>,
    /// Since when its host has been away, and it has been known not to send.
    orphaned_at: Option<Nanos>,
}

impl Connection {
    pub fn demand(&self) -> Rate {
        self.source.map_or(Rate::INFINITE, |source| source.demand)
    }

    /// It carries a transfer, and is not paced.
    pub fn is_borrowing(&self) -> bool {
        self.source.is_some_and(|source| !source.demand.is_finite() && source.mode.borrows())
    }

    /// Whether this fault of its sender's goes back to its handshake.
    pub fn lacks_ecn(&self, fault: Fault) -> bool {
        fault == Fault::NoEcn || self.is_tried_without_ecn
    }

    pub fn is_idle(&self) -> bool {
        self.watch.is_some_and(|watch| watch.is_idle) && self.demand() == Rate::ZERO
    }

    pub fn routers<'a>(&'a self, network: &'a Network) -> impl Iterator<Item = NodeId> + 'a {
        self.path.rated.iter().map(|&link| network.links[link].from)
    }

    /// Its data at each rated link.
    pub fn hops<'a>(&'a self, network: &'a Network) -> impl Iterator<Item = Passage> {
        let passages = self.trace.passages(network, self.key);
        passages.filter(|it| self.path.rated.contains(&it.link))
    }

    /// Its ACKs at each rated link.
    pub fn hops_back<'a>(&'a self, network: &'a Network) -> impl Iterator<Item = Passage> {
        self.trace.returns(network, self.key).filter(|it| network.links[it.link].is_rated())
    }

    /// Whether its trace can stand under `new`, in which these links have `changed`.
    pub fn keeps_its_hops(&self, old: &File, new: &File, changed: &[bool]) -> bool {
        let role = |file: &File, node: NodeId| {
            (file.network.nodes[node].is_host, file.network.nodes[node].is_unmanaged)
        };
        new.host_of(self.key.from().ip()) == Some(self.host)
            && new.owner_of(self.trace.last_key(self.key).to().ip()) == self.peer
            && self.peer.is_none_or(|peer| role(old, peer) == role(new, peer))
            && !self.trace.path.links.iter().any(|&link| changed[link])
            && !(self.trace.path.links.is_empty() && changed.contains(&true))
    }

    fn compare_with_file(&mut self, file: &File, paths: &mut PathFinder) {
        let peer = self.peer.filter(|&peer| file.network.nodes[peer].is_host);
        self.path = peer.map(|_| Arc::clone(&self.trace.path)).unwrap_or_default();
        self.file_path = peer.and_then(|peer| paths.path(&file.network, self.host, peer));
        // Between the rated links, the file knows more than a guess does.
        if let Some(path) = self.file_path.take_if(|it| it.rated == self.path.rated)
            && self.trace.translations.is_empty()
        {
            (self.trace.path, self.path) = (Arc::clone(&path), path);
        }
    }

    /// Whether routers mark it, and its receiver says so.
    pub fn is_marked(&self, network: &Network) -> bool {
        !self.path.rated.is_empty() && self.peer.is_some_and(|it| !network.nodes[it].is_unmanaged)
    }

    /// The nodes whose agents must act for its rate to change.
    pub fn installing_nodes<'a>(
        &'a self,
        network: &'a Network,
    ) -> impl Iterator<Item = NodeId> + 'a {
        self.routers(network).chain([self.host])
    }

    pub fn is_reachable(&self, network: &Network, agents: &Agents) -> bool {
        self.source.is_some()
            && self.installing_nodes(network).all(|node| agents.is_responsive(node))
    }

    pub fn can_be_lent_to(&self, network: &Network, agents: &Agents) -> bool {
        self.installing_nodes(network).all(|node| !agents.all()[node].is_outdated)
    }

    /// Its slice under `new`. Without a word from its host, the slice keeps its name.
    pub fn slice_under(&self, old: &File, new: &File) -> Option<SliceId> {
        match &self.source {
            _ if self.state == FlowState::Untraced => None,
            Some(source) => new.slice_matching(source).filter(|_| !self.path.links.is_empty()),
            None => new.slice_with_id(old.network.slices[self.slice?].terms().slice_id),
        }
    }
}

pub(super) fn name_of(key: Option<&FlowKey>) -> String {
    key.map_or("a closed connection".to_owned(), |key| format!("{}->{}", key.from(), key.to()))
}

pub(super) struct Connections {
    all: BTreeMap<ConnectionId, Connection>,
    /// Peers choose these keys, so the hash is the keyed one.
    by_key: HashMap<FlowKey, ConnectionId>,
    /// By the addresses that a NAT gives them.
    by_alias: HashMap<FlowKey, ConnectionId>,
    by_source: FxHashMap<SourceId, ConnectionId>,
    /// By host.
    counts: Vec<usize>,
    last_id: ConnectionId,
    orphans_checked_at: Nanos,
}

impl Connections {
    pub fn new(network: &Network) -> Self {
        Self {
            all: BTreeMap::new(),
            by_key: HashMap::new(),
            by_alias: HashMap::new(),
            by_source: FxHashMap::default(),
            counts: vec![0; network.nodes.len()],
            last_id: ConnectionId::default(),
            orphans_checked_at: Nanos(0),
        }
    }

    /// In order of arrival.
    pub fn iter(&self) -> impl ExactSizeIterator<Item = &Connection> {
        self.all.values()
    }

    pub fn after(&self, id: ConnectionId) -> impl Iterator<Item = &Connection> {
        self.all.range((Excluded(id), Unbounded)).map(|(_, connection)| connection)
    }

    pub fn count_of(&self, host: NodeId) -> usize {
        self.counts[host]
    }

    pub fn ids_where(&self, is_chosen: impl Fn(&Connection) -> bool) -> Vec<ConnectionId> {
        self.iter().filter(|it| is_chosen(it)).map(|connection| connection.id).collect()
    }

    pub fn get(&self, id: ConnectionId) -> Option<&Connection> {
        self.all.get(&id)
    }

    /// For the key of a booking.
    pub fn name_of_key(&self, key: u64) -> String {
        name_of(self.get(ConnectionId::of_key(key)).map(|it| &it.key))
    }

    pub fn with_key(&self, key: &FlowKey) -> Option<&Connection> {
        self.get(*self.by_key.get(key)?)
    }

    /// The connection that a router's entry is for, and which of its rated hops that is.
    pub fn at_hop(
        &self,
        network: &Network,
        hop: (NodeId, FlowKey),
    ) -> Option<(ConnectionId, usize)> {
        let hop_of = |it: &Connection| it.hops(network).position(|it| (it.node, it.leaves) == hop);
        self.on_the_wire(hop.1).find_map(|connection| Some((connection.id, hop_of(connection)?)))
    }

    /// Those whose data has these addresses somewhere.
    pub fn on_the_wire(&self, key: FlowKey) -> impl Iterator<Item = &Connection> {
        [&self.by_key, &self.by_alias].into_iter().filter_map(move |it| self.get(*it.get(&key)?))
    }

    /// For what is traced and is no connection.
    pub fn spare_id(&mut self) -> ConnectionId {
        self.last_id.advance()
    }

    pub fn of_source(&self, source: SourceId) -> Option<&Connection> {
        self.get(*self.by_source.get(&source)?)
    }

    /// Returns what is to be done about it.
    pub fn transition(&mut self, id: ConnectionId, event: Event) -> Option<&'static [Action]> {
        let connection = self.all.get_mut(&id)?;
        let Transition { state, reason, actions } = connection.state.transition(event)?;
        (connection.state, connection.reason) = (state, reason);
        Some(actions)
    }

    /// `None` if `max_flows` are known already, or all that its host may have. It is untraced.
    pub fn add(
        &mut self,
        file: &File,
        host: NodeId,
        key: FlowKey,
        slice: Option<SliceId>,
    ) -> Option<ConnectionId> {
        let network = &file.network;
        let has_room = self.all.len() < network.control.max_flows
            && self.counts[host] < network.control.flows_per_host();
        let id = has_room.then(|| self.last_id.advance())?;
        self.counts[host] += 1;
        let connection = Connection {
            id,
            key,
            host,
            source: None,
            slice,
            path: Arc::default(),
            file_path: None,
            trace: Trace::default(),
            peer: None,
            is_tried_without_ecn: false,
            state: FlowState::Untraced,
            reason: Reason::Opened,
            can_borrow: false,
            meter: MeterReport::default(),
            silences: Vec::new(),
            watch: None,
            largest_frame: None,
            bleached_before: None,
            orphaned_at: None,
        };
        self.by_key.insert(key, id);
        self.all.insert(id, connection);
        Some(id)
    }

    /// For one that is untraced. It gets its path and its slice.
    pub fn set_trace(
        &mut self,
        file: &File,
        paths: &mut PathFinder,
        id: ConnectionId,
        trace: Trace,
    ) -> Option<()> {
        self.transition(id, Event::Traced)?;
        let connection = self.all.get_mut(&id)?;
        connection.peer = file.owner_of(trace.last_key(connection.key).to().ip());
        self.by_alias.extend(trace.translations.iter().map(|(_, alias)| (*alias, id)));
        connection.trace = trace;
        connection.compare_with_file(file, paths);
        connection.slice = connection.slice_under(file, file);
        Some(())
    }

    pub fn set_way_back(&mut self, id: ConnectionId, way_back: Arc<Path>) {
        self.all.entry(id).and_modify(|connection| connection.trace.way_back = way_back);
    }

    pub fn take_silences(&mut self, id: ConnectionId) -> Vec<Clue> {
        self.all.get_mut(&id).map(|it| std::mem::take(&mut it.silences)).unwrap_or_default()
    }

    pub fn try_without_ecn(&mut self, id: ConnectionId) {
        self.all.entry(id).and_modify(|connection| connection.is_tried_without_ecn = true);
    }

    /// Returns the report before it. The first one settles the slice of one that is traced.
    pub fn learn_source(
        &mut self,
        file: &File,
        id: ConnectionId,
        source: SourceReport,
    ) -> Option<SourceReport> {
        let connection = self.all.get_mut(&id)?;
        let before = connection.source.replace(source);
        (connection.can_borrow, connection.orphaned_at) =
            (connection.can_borrow || source.mode.borrows(), None);
        if before.is_none() {
            self.by_source.insert(SourceId { host: connection.host, id: source.id }, id);
            connection.slice = connection.slice_under(file, file);
        }
        before
    }

    /// Also returns whether the room that the connection needs may have changed.
    pub fn learn_watch(
        &mut self,
        host: NodeId,
        watch: WatchReport,
    ) -> Option<(ConnectionId, bool)> {
        let id = *self.by_source.get(&SourceId { host, id: watch.id })?;
        let connection = self.all.get_mut(&id)?;
        let before = (connection.largest_frame, connection.is_idle());
        (connection.watch, connection.largest_frame) = (Some(watch), watch.largest_frame);
        Some((id, before != (watch.largest_frame, watch.is_idle)))
    }

    /// Returns the connection, and the link that the meter is on.
    pub fn learn_meter(
        &mut self,
        network: &Network,
        node: NodeId,
        meter: MeterReport,
    ) -> Option<ConnectionId> {
        let (id, hop) = self.at_hop(network, (node, meter.flow))?;
        let connection = self.all.get_mut(&id)?;
        if meter.not_ect > 0.0 {
            connection.bleached_before =
                connection.bleached_before.filter(|_| hop > 0).or(Some(node));
        }
        if hop == 0 {
            connection.meter = meter;
            connection.orphaned_at.take_if(|_| meter.rate > Rate::ZERO);
        }
        let silence = Clue::HasLeft(connection.path.rated[hop], meter.flow);
        connection.silences.retain(|other| *other != silence);
        connection.silences.extend(meter.is_silent.then_some(silence));
        Some(id)
    }

    pub fn remove(&mut self, id: ConnectionId) -> Option<Connection> {
        let connection = self.all.remove(&id)?;
        self.by_key.remove(&connection.key);
        for (_, alias) in &connection.trace.translations {
            if self.by_alias.get(alias) == Some(&id) {
                self.by_alias.remove(alias);
            }
        }
        self.counts[connection.host] -= 1;
        if let Some(source) = &connection.source {
            self.by_source.remove(&SourceId { host: connection.host, id: source.id });
        }
        Some(connection)
    }

    /// A host that returns reports only what still holds.
    pub fn forget_watches(&mut self, host: NodeId) {
        self.all.values_mut().filter(|it| it.host == host).for_each(|it| it.watch = None);
    }

    /// Moves every connection to a file under which it keeps its hops.
    pub fn follow(&mut self, old: &File, new: &File, paths: &mut PathFinder) {
        self.counts.resize(new.network.nodes.len(), 0);
        for connection in self.all.values_mut() {
            connection.trace.path =
                Arc::new(Path::along(&new.network, connection.trace.path.links.clone()));
            connection.compare_with_file(new, paths);
            connection.slice = connection.slice_under(old, new);
        }
    }

    /// Those to forget. One with a grant is silent only while its first router is there to say so.
    pub fn orphans(&mut self, network: &Network, agents: &Agents, now: Nanos) -> Vec<ConnectionId> {
        if now.since(self.orphans_checked_at) < ORPHAN_CHECK {
            return Vec::new();
        }
        self.orphans_checked_at = now;
        let mut hosts = self.counts.iter().zip(agents.all());
        if !hosts.any(|(&count, agent)| count > 0 && agent.contact == Contact::Absent) {
            return Vec::new();
        }
        let orphans = self.all.values_mut().filter_map(|connection| {
            let witness =
                connection.routers(network).next().filter(|_| connection.state.has_grant());
            let is_silent = agents.all()[connection.host].contact == Contact::Absent
                && witness.is_none_or(|it| {
                    agents.is_responsive(it) && connection.meter.rate == Rate::ZERO
                });
            connection.orphaned_at = connection.orphaned_at.or(Some(now)).filter(|_| is_silent);
            (now.since(connection.orphaned_at?) > ORPHAN_LIFE).then_some(connection.id)
        });
        orphans.collect()
    }
}
