//! What the markers say of paths, and what follows when one has changed.

use std::collections::BTreeMap;
use std::sync::Arc;

use tcpslice_common::crossing::Stray;
use tcpslice_common::source::{Fault, GrantMode};
use tcpslice_common::units::Nanos;

use super::{Controller, Planning};
use crate::controller::connections::Connection;
use crate::controller::evidence::{Clue, Evidence};
use crate::controller::ids::ConnectionId;
use crate::controller::rollout::Ledger;
use crate::controller::state::FlowState;
use crate::controller::trace::Trace;
use crate::controller::ways::{Trial, Tried};
use crate::network::{LinkId, NodeId, Path, SliceId};
use crate::protocol::METER_SILENCE;
use crate::protocol::{MeterReport, SourceReport};

/// A sender that gets so many full frames acknowledged while a meter is silent has gone round it.
const MISSED_FRAMES: f64 = 8.0;

const MOST_PROBES: usize = 256;
const PROBE_PAUSE: Nanos = Nanos::from_millis(1_000);

/// Inquiries into senders that no agent speaks for, to find the ways of their slices.
#[derive(Default)]
pub(super) struct Probes {
    /// With the slice's id.
    open: BTreeMap<ConnectionId, u32>,
    /// When each slice was last followed across each link, from each host to each host.
    begun: BTreeMap<(u32, LinkId, [NodeId; 2]), Nanos>,
}

/// A connection that has been taken out, to begin again on another path.
pub(super) struct Uprooted {
    host: NodeId,
    source: SourceReport,
}

impl Controller {
    pub(super) fn inquire(&mut self, id: ConnectionId, clue: Option<Clue>) {
        if let Some(connection) = self.connections.get(id) {
            let prior = (connection.state != FlowState::Untraced).then(|| connection.trace.clone());
            let evidence = Evidence::new((connection.host, connection.key), prior);
            self.inquiries.begin(&self.file, &mut self.agents, id, evidence, clue);
        }
    }

    pub(super) fn learn_meter(&mut self, node: NodeId, meter: MeterReport) -> Option<()> {
        let id = self.connections.learn_meter(&self.file.network, node, meter)?;
        self.weigh_silences(meter.is_silent.then_some(id)?)
    }

    pub(super) fn recall_silences(&mut self, host: NodeId) {
        let silent = self.connections.ids_where(|it| it.host == host && !it.silences.is_empty());
        silent.into_iter().for_each(|id| _ = self.weigh_silences(id));
    }

    /// A meter tells of its silence once, and that means nothing while the sender is idle or its
    /// host is slow.
    pub(super) fn weigh_silences(&mut self, id: ConnectionId) -> Option<()> {
        let connection = self.connections.get(id).filter(|it| !it.silences.is_empty())?;
        let source = connection.source?;
        let is_sending =
            source.measured * METER_SILENCE > self.file.network.control.max_packet * MISSED_FRAMES;
        if is_sending && self.agents.is_responsive(connection.host) {
            for clue in self.connections.take_silences(id) {
                self.inquire(id, Some(clue));
            }
        }
        Some(())
    }

    pub(super) fn learn_stray(&mut self, node: NodeId, stray: Stray) -> Option<()> {
        let link = self.file.link_at(node, stray.port)?;
        let senders = self.connections.on_the_wire(stray.flow).map(|it| (it, &it.trace.path));
        let acked =
            self.connections.on_the_wire(stray.flow.reversed()).map(|it| (it, &it.trace.way_back));
        let is_news = |(_, path): &(&Connection, &Arc<Path>)| !path.links.contains(&link);
        let moved: Vec<ConnectionId> =
            senders.chain(acked).filter(is_news).map(|(it, _)| it.id).collect();
        moved.into_iter().for_each(|id| self.inquire(id, Some(Clue::Crosses(link, stray.flow))));
        let is_known = self.connections.on_the_wire(stray.flow).next().is_some();
        if is_known { None } else { self.probe(link, stray) }
    }

    fn probe(&mut self, link: LinkId, Stray { flow, slice_id, .. }: Stray) -> Option<()> {
        let (file, now, probes) = (&self.file, self.now, &mut self.probes);
        let slice = file
            .slice_with_id(slice_id)
            .filter(|&it| file.network.slices[it].is_open && file.network.slices[it].reserves())?;
        let (from, to) = (file.host_of(flow.from().ip())?, file.host_of(flow.to().ip())?);
        let path = self.inquiries.paths.path(&file.network, from, to)?;
        if path.rated.contains(&link) {
            self.ways.note(file, slice, &path, now);
            return Some(());
        }
        if probes.begun.len() >= MOST_PROBES {
            probes.begun.retain(|_, at| now.since(*at) < PROBE_PAUSE);
        }
        let kind = (slice_id, link, [from, to]);
        let is_due = probes.begun.get(&kind).is_none_or(|at| now.since(*at) >= PROBE_PAUSE);
        let has_room = probes.begun.len().max(probes.open.len()) < MOST_PROBES;
        let is_heard = !matches!(self.planning, Planning::Recovering(_));
        let id = (is_due && has_room && is_heard).then(|| self.connections.spare_id())?;
        probes.begun.insert(kind, now);
        probes.open.insert(id, slice_id);
        let (evidence, clue) = (Evidence::new((from, flow), None), Clue::Crosses(link, flow));
        self.inquiries.begin(file, &mut self.agents, id, evidence, Some(clue));
        Some(())
    }

    pub(super) fn follow_trace(&mut self, id: ConnectionId, trace: Trace) -> Option<()> {
        if let Some(slice_id) = self.probes.open.remove(&id) {
            self.ways.note(&self.file, self.file.slice_with_id(slice_id)?, &trace.path, self.now);
            return Some(());
        }
        let connection = self.connections.get(id)?;
        let id = if connection.state == FlowState::Untraced {
            id
        } else if connection.trace.has_hops_of(&trace) {
            return self.move_acks(id, trace.way_back);
        } else {
            // Its entries, and any plan that is under way, are for a path that it does not take.
            let uprooted = self.uproot(id)?;
            self.replant(uprooted)?
        };
        self.connections.set_trace(&self.file, &mut self.inquiries.paths, id, trace);
        self.log_state(id);
        self.weigh_source(id, None)
    }

    pub(super) fn move_acks(&mut self, id: ConnectionId, way_back: Arc<Path>) -> Option<()> {
        self.connections.get(id).filter(|it| it.trace.way_back.links != way_back.links)?;
        self.install(id, |ledger, scene, it| ledger.publish_acks(scene, it, false));
        self.connections.set_way_back(id, way_back);
        self.install(id, |ledger, scene, it| ledger.publish_acks(scene, it, true))
    }

    /// Its host sends as a newcomer's does from now on.
    pub(super) fn uproot(&mut self, id: ConnectionId) -> Option<Uprooted> {
        let connection = self.connections.get(id)?;
        let borrows =
            connection.can_borrow && connection.can_be_lent_to(self.network(), &self.agents);
        let (host, source) = (connection.host, connection.source);
        self.remove(id, Ledger::forget);
        let source = source?;
        let mode = if borrows { GrantMode::Pooled } else { GrantMode::BestEffort };
        let fault =
            if borrows && source.fault == Fault::NoMarks { Fault::None } else { source.fault };
        Some(Uprooted { host, source: SourceReport { mode, fault, ..source } })
    }

    /// It is untraced.
    pub(super) fn replant(&mut self, Uprooted { host, source }: Uprooted) -> Option<ConnectionId> {
        let id = self.open(host, source)?;
        self.connections.learn_source(&self.file, id, source);
        self.install(id, |ledger, scene, it| ledger.start_afresh(scene, it, source.mode));
        Some(id)
    }

    pub(super) fn take_trial(&mut self) -> Option<Trial> {
        for connection in self.connections.iter() {
            connection
                .slice
                .inspect(|&slice| self.ways.note(&self.file, slice, &connection.path, self.now));
        }
        let ways =
            Some(self.ways.take_due(&self.file, self.now)).filter(|ways| !ways.is_empty())?;
        let slices: Vec<SliceId> =
            ways.iter().filter_map(|way| self.file.slice_with_id(way.0)).collect();
        Some(Trial {
            file: Arc::clone(&self.file),
            grants: self.survey().grants_beside(&slices),
            ways,
        })
    }

    pub(super) fn follow_trial(&mut self, Tried { old, new, refused }: Tried) {
        if !Arc::ptr_eq(&old, &self.file) {
            return;
        }
        refused.into_iter().for_each(|(way, reason)| self.ways.refuse(way, reason, self.now));
        if !Arc::ptr_eq(&old, &new) {
            self.rollout.drop_at(|_| true, &mut self.needs);
            self.file = new;
            self.replan();
        }
    }
}
