//! What the hosts say of their connections, and the answers that need no plan.

use tcpslice_common::source::{Fault, GrantMode};

use super::Controller;
use crate::allocate::Refusal;
use crate::controller::connections::Connection;
use crate::controller::domains::{Need, Place};
use crate::controller::ids::{ConnectionId, SourceId};
use crate::controller::rollout::{Ledger, Scene, plain_grant};
use crate::controller::state::Event;
use crate::controller::state::FlowState;
use crate::network::{self, NodeId};
use crate::protocol::{SourceReport, WatchReport};

impl Controller {
    pub(super) fn learn_source(&mut self, host: NodeId, source: SourceReport) -> Option<()> {
        let known = self.connections.of_source(SourceId { host, id: source.id }).map(|it| it.id);
        let id = known.or_else(|| self.open(host, source))?;
        let before = self.connections.learn_source(&self.file, id, source);
        if before.is_none() {
            self.inquire(id, None);
        }
        if self.connections.get(id)?.state == FlowState::Untraced {
            return None;
        }
        self.weigh_source(id, before)
    }

    /// `before` is the report before its latest, if that has been weighed.
    pub(super) fn weigh_source(
        &mut self,
        id: ConnectionId,
        before: Option<SourceReport>,
    ) -> Option<()> {
        let source = self.connections.get(id)?.source?;
        if before.is_none() {
            self.greet(id, source);
        }
        let has_ended = source.demand.is_finite()
            && before.is_some_and(|before| !before.demand.is_finite())
            && self.network().control.mode == network::ControlMode::Twin;
        if has_ended {
            self.install(id, Ledger::end_transfer);
        }
        self.install(id, Ledger::follow_sender);
        let connection = self.connections.get(id)?;
        let belongs_in_pool = self.survey().belongs_in_pool(connection);
        // That would be with its old demand.
        let may_be_admitted = self.is_being_planned(&connection.path);
        let follows_demand = (connection.state.has_grant() || may_be_admitted && !belongs_in_pool)
            && self.network().control.mode == network::ControlMode::Twin;
        if belongs_in_pool != (connection.state == FlowState::Pooled)
            || (follows_demand && before.is_some_and(|before| before.demand != source.demand))
        {
            // To return to a pool frees room.
            let need = if belongs_in_pool { Need::Retry } else { Need::Rates };
            self.needs.mark(Place::along(&connection.path), need);
        }
        let is_excused = if source.fault == Fault::NoEcn {
            connection.is_tried_without_ecn
        } else {
            // It has yet to take in its latest grant, which may be for another path.
            let latest = self.rollout.ledger.entries(id).grant().filter(|_| connection.can_borrow);
            latest.is_some_and(|it| {
                let is_behind =
                    source.mode == GrantMode::BestEffort || it.rate_bps != source.granted.bps().0;
                it.mode != GrantMode::BestEffort && is_behind
            })
        };
        if source.fault.breaks_feedback() && !is_excused {
            self.handle(id, Event::FeedbackBroken(source.fault));
        }
        if source.fault == Fault::NoMarks {
            self.weigh_silences(id);
        }
        if before.is_none_or(|before| before.demand != source.demand) {
            self.seat(id);
        }
        Some(())
    }

    fn seat(&mut self, id: ConnectionId) -> Option<()> {
        let connection = self.connections.get(id)?;
        let booking = self.survey().guest_booking(connection)?;
        let is_seated = self.rollout.seat(&self.file.network, connection, &booking, self.now);
        self.counters.seated += u64::from(is_seated);
        Some(())
    }

    pub(super) fn learn_watch(&mut self, host: NodeId, watch: WatchReport) -> Option<()> {
        let (id, is_news) = self.connections.learn_watch(host, watch)?;
        let connection = self.connections.get(id)?;
        if is_news && self.survey().needs_other_room(connection) == Some(true) {
            self.needs.mark(Place::along(&connection.path), Need::Rates);
        }
        let delay = self.survey().measured_delay(connection)?;
        self.delays.observe(&self.file.network.slices[connection.slice?].name, delay);
        Some(())
    }

    pub(super) fn open(&mut self, host: NodeId, source: SourceReport) -> Option<ConnectionId> {
        // An agent speaks only for its own node's addresses.
        if self.file.host_of(source.flow.from().ip()) == Some(host) {
            match self.connections.with_key(&source.flow) {
                Some(adopted) if adopted.source.is_none() => return Some(adopted.id),
                Some(reused) => self.remove(reused.id, Ledger::close),
                None => {}
            }
            if let Some(id) = self.connections.add(&self.file, host, source.flow, None) {
                return Some(id);
            }
        }
        if source.mode != GrantMode::BestEffort {
            self.counters.untracked += 1;
            self.agents
                .outbox(host)
                .grants
                .push((source.id, plain_grant(None, GrantMode::BestEffort)));
        }
        None
    }

    /// After its host's first report.
    fn greet(
        &mut self,
        id: ConnectionId,
        SourceReport { mode, fault, .. }: SourceReport,
    ) -> Option<()> {
        // An unmanaged peer need not echo, and one of ours does whatever the handshake said.
        let connection = self.connections.get(id)?;
        let needs_no_handshake = |peer: NodeId| {
            self.network().nodes[peer].is_unmanaged || self.agents.all()[peer].is_current()
        };
        if fault == Fault::NoEcn
            && connection.can_borrow
            && connection.peer.is_some_and(needs_no_handshake)
        {
            self.connections.try_without_ecn(id);
        }
        self.install(id, |ledger, scene, it| ledger.find_grant(scene, it));
        let connection = self.connections.get(id)?;
        if let Some(slice) = connection.slice {
            self.ways.note(&self.file, slice, &connection.path, self.now);
        }
        if connection.slice.is_none() {
            self.handle(id, Event::Unmatched);
        } else if connection.state == FlowState::Waiting
            && mode == GrantMode::Pooled
            && self.survey().belongs_in_pool(connection)
        {
            self.handle(id, Event::FitsPool);
        } else {
            self.needs.mark(Place::along(&connection.path), Need::Rates);
            if !mode.holds_a_rate() {
                let control = &self.file.network.control;
                self.rollout.gather(&connection.path, control, &mut self.needs, self.now);
            }
        }
        Some(())
    }

    pub(super) fn refuse(&mut self, id: ConnectionId, refusal: &Refusal) -> Option<()> {
        let connection = self.connections.get(id)?;
        // It has been admitted since the snapshot, and this plan has headroom for it too.
        if connection.state != FlowState::Inherited && self.rollout.ledger.guests.contains(id) {
            return None;
        }
        let fits_pool = connection.demand().is_finite()
            && self.survey().has_pool(connection, connection.slice?, &connection.path);
        let why = refusal.describe(self.network(), |key| self.connections.name_of_key(key));
        self.handle(id, Event::Refused { why, fits_pool })
    }

    pub(super) fn remove(
        &mut self,
        id: ConnectionId,
        how: fn(&mut Ledger, &mut Scene<'_>, &Connection),
    ) {
        let Some(connection) = self.connections.remove(id) else { return };
        self.log.forget(&connection);
        self.inquiries.cancel(id);
        // One that is about to be admitted has kept others out too.
        let may_have_room = self.is_being_planned(&connection.path)
            && !matches!(connection.state, FlowState::Pooled | FlowState::Untraced);
        if may_have_room || self.rollout.ledger.room(id).is_some() {
            self.needs.mark(Place::along(&connection.path), Need::Retry);
        }
        self.roll(|rollout, scene, _| how(&mut rollout.ledger, scene, &connection));
    }
}
