//! One flow, which is one direction of a connection.

use std::sync::Arc;

use tcpslice_common::host::source::Fault;
use tcpslice_common::packet::flow::FlowKey;
use tcpslice_common::units::Nanos;

use super::reason::Reason;
use super::state::FlowState;
use crate::controller::agents::Agents;
use crate::controller::ids::FlowId;
use crate::controller::paths::evidence::PathHint;
use crate::controller::paths::trace::{Passage, Trace};
use crate::model::Model;
use crate::network::{Network, NodeId, Path, PathFinder, SliceId};
use crate::protocol::{MeterReport, SourceReport, WatchReport};
use crate::units::{Data, Rate};

#[derive(Debug, Default)]
pub(crate) struct Flow {
    pub id: FlowId,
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
    /// Its handshake did not agree on ECN, so it is to be granted a rate without marks.
    pub is_tried_without_ecn: bool,
    /// Only [`Flows::transition`] changes these two.
    pub state: FlowState,
    pub reason: Reason,
    /// Its host has been seen to borrow, which no flow that opened under format 1 can.
    pub can_borrow: bool,
    /// From its first rated hop.
    pub meter: MeterReport,
    /// One for each rated hop whose meter is silent, until it is weighed.
    pub silences: Vec<PathHint>,
    pub watch: Option<WatchReport>,
    /// From its latest watch. Unlike the rest of that, it outlasts its agent's absence.
    pub largest_frame: Option<Data>,
    /// The first node at which its packets came without ECN.
    pub bleached_before: Option<NodeId>,
    /// Since when its host has been away, and it has been known not to send.
    pub orphaned_at: Option<Nanos>,
}

impl Flow {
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
        self.path.rated.iter().map(|&link| network.links[link].shaper())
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
    pub fn keeps_its_hops(&self, old: &Model, new: &Model, changed: &[bool]) -> bool {
        let role = |model: &Model, node: NodeId| {
            (model.network.nodes[node].is_host, model.network.nodes[node].is_unmanaged)
        };
        new.host_of(self.key.from().ip()) == Some(self.host)
            && new.owner_of(self.trace.last_key(self.key).to().ip()) == self.peer
            && self.peer.is_none_or(|peer| role(old, peer) == role(new, peer))
            && !self.trace.path.links.iter().any(|&link| changed[link])
            && !(self.trace.path.links.is_empty() && changed.contains(&true))
    }

    pub fn compare_with_file(&mut self, model: &Model, paths: &mut PathFinder) {
        let peer = self.peer.filter(|&peer| model.network.nodes[peer].is_host);
        self.path = peer.map(|_| Arc::clone(&self.trace.path)).unwrap_or_default();
        self.file_path = peer.and_then(|peer| paths.path(&model.network, self.host, peer));
        // Between the rated links, the file knows more than a guess does.
        if let Some(path) = self.file_path.take_if(|it| it.rated == self.path.rated)
            && self.trace.translations.is_empty()
            && self.path.late_tunnel_bytes == 0
        {
            (self.trace.path, self.path) = (Arc::clone(&path), path);
        }
    }

    /// Whether routers mark it, and its receiver says so.
    pub fn is_marked(&self, network: &Network) -> bool {
        !self.path.rated.is_empty()
            && !self.is_tried_without_ecn
            && self.peer.is_some_and(|it| !network.nodes[it].is_unmanaged)
    }

    /// How its peer sees it, if a NAT has made that match no slice.
    pub fn unmatched_at_peer(&self, model: &Model) -> Option<FlowKey> {
        let seen = Some(self.trace.last_key(self.key)).filter(|seen| *seen != self.key)?;
        let there =
            self.source.and_then(|it| model.slice_matching(&SourceReport { flow: seen, ..it }));
        (there.is_none() && !model.network.control.names_slices).then_some(seen)
    }

    /// One that would give no priority to what its host sends to a peer without ECN.
    pub fn router_that_needs_ecn(&self, network: &Network, agents: &Agents) -> Option<NodeId> {
        let needs_ecn = |node: &NodeId| agents.all()[*node].needs_ecn;
        self.routers(network).find(needs_ecn).filter(|_| !needs_ecn(&self.host))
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

    pub fn may_borrow(&self, network: &Network, agents: &Agents) -> bool {
        self.can_borrow && self.can_be_lent_to(network, agents)
    }

    /// None of its agents is of format 1.
    pub fn can_be_lent_to(&self, network: &Network, agents: &Agents) -> bool {
        self.installing_nodes(network).all(|node| !agents.all()[node].is_outdated)
    }

    /// Its slice under `new`. Without a word from its host, the slice keeps its name.
    pub fn slice_under(&self, old: &Model, new: &Model) -> Option<SliceId> {
        match &self.source {
            _ if self.state == FlowState::Untraced => None,
            Some(source) => new.slice_matching(source).filter(|_| !self.path.links.is_empty()),
            None => new.slice_with_id(old.network.slices[self.slice?].terms().slice_id),
        }
    }
}

pub(crate) fn name_of(key: Option<&FlowKey>) -> String {
    key.map_or("a closed connection".to_owned(), |key| format!("{}->{}", key.from(), key.to()))
}
