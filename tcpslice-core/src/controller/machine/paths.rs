//! What the markers say of paths, and what follows when one has changed.

use std::collections::BTreeMap;
use std::sync::Arc;

use tcpslice_common::host::source::{Fault, GrantMode};
use tcpslice_common::marker::crossing::{Stray, Unpaced};
use tcpslice_common::units::Nanos;

use super::{Controller, Planning};
use crate::controller::flows::flow::Flow;
use crate::controller::flows::state::FlowState;
use crate::controller::ids::FlowId;
use crate::controller::paths::evidence::{Evidence, PathHint};
use crate::controller::paths::learned::{ReserveJob, ReserveOutcome};
use crate::controller::paths::trace::Trace;
use crate::controller::rollout::Ledger;
use crate::controller::tunables::{MISSED_FRAMES, MOST_UNPACED_QUERIES, UNPACED_QUERY_PAUSE};
use crate::network::{LinkId, NodeId, Path, SliceId};
use crate::protocol::{METER_SILENCE, MeterReport, SourceReport};

/// Path queries for senders that no agent speaks for, to find the paths of their slices.
#[derive(Default)]
pub(super) struct UnpacedQueries {
    /// With the slice's id.
    open: BTreeMap<FlowId, u32>,
    /// When each slice was last followed across each link, from each host to each host.
    begun: BTreeMap<(u32, LinkId, [NodeId; 2]), Nanos>,
}

/// A flow that has been taken out, to begin again on another path.
pub(super) struct Detached {
    host: NodeId,
    source: SourceReport,
}

impl Controller {
    pub(super) fn query_path(&mut self, id: FlowId, hint: Option<PathHint>) {
        if let Some(flow) = self.flows.get(id) {
            let prior = (flow.state != FlowState::Untraced).then(|| flow.trace.clone());
            let evidence = Evidence::new((flow.host, flow.key), prior);
            self.queries.begin(&self.model, &mut self.agents, id, evidence, hint);
        }
    }

    pub(super) fn learn_meter(&mut self, node: NodeId, meter: MeterReport) -> Option<()> {
        let id = self.flows.learn_meter(&self.model.network, node, meter)?;
        self.weigh_silences(meter.is_silent.then_some(id)?)
    }

    pub(super) fn recall_silences(&mut self, host: NodeId) {
        let silent = self.flows.ids_where(|it| it.host == host && !it.silences.is_empty());
        silent.into_iter().for_each(|id| _ = self.weigh_silences(id));
    }

    /// A meter tells of its silence once, and that means nothing while the sender is idle or its
    /// host is slow.
    pub(super) fn weigh_silences(&mut self, id: FlowId) -> Option<()> {
        let flow = self.flows.get(id).filter(|it| !it.silences.is_empty())?;
        let source = flow.source?;
        let is_sending =
            source.measured * METER_SILENCE > self.model.network.control.max_packet * MISSED_FRAMES;
        if is_sending && self.agents.is_responsive(flow.host) {
            for hint in self.flows.take_silences(id) {
                self.query_path(id, Some(hint));
            }
        }
        Some(())
    }

    pub(super) fn learn_stray(&mut self, node: NodeId, stray: Stray) -> Option<()> {
        let link = self.model.link_at(node, stray.port)?;
        let senders = self.flows.on_the_wire(stray.flow).map(|it| (it, &it.trace.path));
        let acked =
            self.flows.on_the_wire(stray.flow.reversed()).map(|it| (it, &it.trace.way_back));
        let is_news = |(_, path): &(&Flow, &Arc<Path>)| !path.links.contains(&link);
        let moved: Vec<FlowId> =
            senders.chain(acked).filter(is_news).map(|(it, _)| it.id).collect();
        moved
            .into_iter()
            .for_each(|id| self.query_path(id, Some(PathHint::Crosses(link, stray.flow))));
        let is_known = self.flows.on_the_wire(stray.flow).next().is_some();
        let slice = self.model.slice_with_id(stray.slice_id).filter(|_| !is_known)?;
        let host = self.model.host_of(stray.flow.from().ip());
        let is_unmanaged = host.is_some_and(|it| self.model.network.nodes[it].is_unmanaged);
        if (stray.unpaced != Unpaced::No || is_unmanaged)
            && self.model.network.slices[slice].takes_unpaced()
        {
            let has_joined_late = stray.unpaced == Unpaced::Tcp
                && host.is_some()
                && !is_unmanaged
                && self.model.network.slices[slice].matches_dscp();
            self.uses.note_unpaced(link, stray, has_joined_late, self.now);
            self.watch_path(slice, link, stray);
        }
        self.trace_unpaced(link, stray)
    }

    /// The file's path stands for the real one, if it has the link.
    fn watch_path(&mut self, slice: SliceId, link: LinkId, stray: Stray) {
        let network = &self.model.network;
        let [from, to] =
            [stray.flow.from(), stray.flow.to()].map(|it| self.model.owner_of(it.ip()));
        let path = from.zip(to).and_then(|(from, to)| self.queries.paths.path(network, from, to));
        let path = path.filter(|path| path.rated.contains(&link));
        let path = path.unwrap_or_else(|| Arc::new(Path::along(network, vec![link])));
        if let Some(ends) = path.ends(network).filter(|_| !network.slices[slice].is_bulk) {
            self.watch.note(stray.slice_id, ends, path, self.now);
        }
    }

    fn trace_unpaced(&mut self, link: LinkId, stray: Stray) -> Option<()> {
        let Stray { flow, slice_id, is_tunnelled, .. } = stray;
        let (model, now, unpaced) = (&self.model, self.now, &mut self.unpaced);
        let slice = model.slice_with_id(slice_id).filter(|&it| {
            model.network.slices[it].takes_unpaced() && model.network.slices[it].reserves()
        })?;
        let (from, to) = (model.host_of(flow.from().ip())?, model.host_of(flow.to().ip())?);
        let path = self.queries.paths.path(&model.network, from, to)?;
        // Only the other markers can tell where a tunnel begins.
        if path.rated.contains(&link) && is_tunnelled == 0 {
            self.learned.note(model, slice, &path, now);
            return Some(());
        }
        if unpaced.begun.len() >= MOST_UNPACED_QUERIES {
            unpaced.begun.retain(|_, at| now.since(*at) < UNPACED_QUERY_PAUSE);
        }
        let kind = (slice_id, link, [from, to]);
        let is_due =
            unpaced.begun.get(&kind).is_none_or(|at| now.since(*at) >= UNPACED_QUERY_PAUSE);
        let has_room = unpaced.begun.len().max(unpaced.open.len()) < MOST_UNPACED_QUERIES;
        let is_heard = !matches!(self.planning, Planning::Recovering(_));
        let id = (is_due && has_room && is_heard).then(|| self.flows.spare_id())?;
        unpaced.begun.insert(kind, now);
        unpaced.open.insert(id, slice_id);
        let (evidence, hint) = (Evidence::new((from, flow), None), PathHint::Crosses(link, flow));
        self.queries.begin(model, &mut self.agents, id, evidence, Some(hint));
        Some(())
    }

    pub(super) fn follow_trace(&mut self, id: FlowId, trace: Trace) -> Option<()> {
        if let Some(slice_id) = self.unpaced.open.remove(&id) {
            self.learned.note(
                &self.model,
                self.model.slice_with_id(slice_id)?,
                &trace.path,
                self.now,
            );
            return Some(());
        }
        let flow = self.flows.get(id)?;
        let id = if flow.state == FlowState::Untraced {
            id
        } else if flow.trace.has_hops_of(&trace) {
            return self.move_acks(id, trace.way_back);
        } else {
            // Its entries, and any plan that is under way, are for a path that it does not take.
            let detached = self.detach(id)?;
            self.reopen(detached)?
        };
        self.flows.set_trace(&self.model, &mut self.queries.paths, id, trace);
        self.log_state(id);
        self.weigh_source(id, None)
    }

    pub(super) fn move_acks(&mut self, id: FlowId, way_back: Arc<Path>) -> Option<()> {
        self.flows.get(id).filter(|it| it.trace.way_back.links != way_back.links)?;
        self.install(id, |ledger, context, it| ledger.publish_acks(context, it, false));
        self.flows.set_way_back(id, way_back);
        self.install(id, |ledger, context, it| ledger.publish_acks(context, it, true))
    }

    /// Its host sends as a newcomer's does from now on.
    pub(super) fn detach(&mut self, id: FlowId) -> Option<Detached> {
        let flow = self.flows.get(id)?;
        let borrows = flow.may_borrow(self.network(), &self.agents);
        let (host, source) = (flow.host, flow.source);
        self.remove(id, Ledger::forget);
        let source = source?;
        let mode = if borrows { GrantMode::Pooled } else { GrantMode::BestEffort };
        let fault =
            if borrows && source.fault == Fault::NoMarks { Fault::None } else { source.fault };
        Some(Detached { host, source: SourceReport { mode, fault, ..source } })
    }

    /// It is untraced.
    pub(super) fn reopen(&mut self, Detached { host, source }: Detached) -> Option<FlowId> {
        let id = self.open(host, source)?;
        self.flows.learn_source(&self.model, id, source);
        self.install(id, |ledger, context, it| ledger.start_afresh(context, it, source.mode));
        Some(id)
    }

    pub(super) fn note_paths_in_use(&mut self) {
        for flow in self.flows.iter() {
            flow.slice
                .inspect(|&slice| self.learned.note(&self.model, slice, &flow.path, self.now));
        }
    }

    pub(super) fn take_reserve_job(&mut self) -> Option<ReserveJob> {
        self.note_paths_in_use();
        let ways =
            Some(self.learned.take_due(&self.model, self.now)).filter(|ways| !ways.is_empty())?;
        let slices: Vec<SliceId> =
            ways.iter().filter_map(|way| self.model.slice_with_id(way.slice_id)).collect();
        Some(ReserveJob {
            model: Arc::clone(&self.model),
            grants: self.view().grants_beside(&slices),
            ways,
        })
    }

    pub(super) fn finish_reserve_job(
        &mut self,
        ReserveOutcome { old, new, refused }: ReserveOutcome,
    ) {
        if !Arc::ptr_eq(&old, &self.model) {
            return;
        }
        refused.into_iter().for_each(|(way, reason)| self.learned.refuse(way, reason, self.now));
        if !Arc::ptr_eq(&old, &new) {
            self.rollout.drop_at(|_| true, &mut self.needs);
            self.model = new;
            self.replan();
        }
    }
}
