//! What the agents have been told, what they may still hold, and the changes under way.
//!
//! *Room* is what something takes up in the analysis. It grows before an agent is told of more,
//! and shrinks only once the agent has confirmed less; the link then has the difference to drain.
//! So a change can be dropped at any step, and the next one finds all that it must wait for.

mod backlog;
mod change;
mod draft;
mod entries;
mod guests;
mod ledger;
mod link;
mod moving;
mod vouched;

use std::sync::Arc;

use rustc_hash::FxHashSet;
use tcpslice_common::units::Nanos;

use self::change::{Change, Progress};
use self::draft::Draft;
pub(super) use self::entries::POLICED_ABOVE;
pub use self::entries::plain_grant;
pub(super) use self::ledger::{Ledger, Scene};
pub(super) use self::link::Holder;
use super::agents::Agents;
use super::connections::Connection;
use super::domains::{Need, Needs, Place};
use super::file::File;
use super::ids::ConnectionId;
use super::planner::{Part, Plan, Scope};
use super::state::Event;
use crate::allocate::Booking;
use crate::network::{Control, Network, Path};

pub(super) struct Rollout {
    pub ledger: Ledger,
    /// At most one for each place, and one for each guest.
    changes: Vec<Change>,
    locked: FxHashSet<Place>,
    /// When the first connection that still waits for its rate was reported.
    gathering_since: Option<Nanos>,
}

impl Rollout {
    pub fn new(file: &File) -> Self {
        Self {
            ledger: Ledger::new(file),
            changes: Vec::new(),
            locked: FxHashSet::default(),
            gathering_since: None,
        }
    }

    /// A change is under way there, and the next plan must wait for its end.
    pub fn is_locked(&self, place: Place) -> bool {
        self.locked.contains(&place)
    }

    pub fn begin(&mut self, scene: &Scene<'_>, scope: &Scope, plan: &Arc<Plan>, parts: Vec<Part>) {
        for draft in draft::begin((scene, &self.ledger), scope, plan, parts) {
            self.locked.extend(&draft.places);
            self.changes.push(Change::new(draft));
        }
    }

    /// Admits a newcomer without a plan, if it fits into the vacancies.
    pub fn seat(
        &mut self,
        network: &Network,
        connection: &Connection,
        booking: &Booking,
        now: Nanos,
    ) -> bool {
        let drafts = self.changes.iter_mut().map(|change| &mut change.draft);
        let on_its_path = drafts.filter(|draft| draft.touches(Place::along(&booking.path)));
        let coming = on_its_path.filter_map(|draft| draft.vacancy.as_mut()).collect();
        let is_seated = self.ledger.guests.seat(booking, booking.level(network), coming, now);
        self.changes
            .extend(is_seated.then(|| Change::new(Draft::for_guest(network, connection, booking))));
        is_seated
    }

    /// Returns the connections that have just got their grants.
    pub fn advance(
        &mut self,
        scene: &mut Scene<'_>,
        needs: &mut Needs,
    ) -> Vec<(ConnectionId, Event)> {
        self.ledger.advance(scene);
        let mut granted = Vec::new();
        self.changes.retain_mut(|change| {
            let progress = change.advance(scene, &mut self.ledger, &mut granted);
            if progress != Progress::Waits {
                change.draft.places.iter().for_each(|place| _ = self.locked.remove(place));
                needs.look_again();
            }
            if progress == Progress::IsStuck {
                needs.mark(change.draft.places.iter().copied(), Need::Retry);
            }
            progress == Progress::Waits
        });
        self.gathering_since.take_if(|_| !granted.is_empty());
        granted
    }

    pub fn deadline(&self, now: Nanos) -> Option<Nanos> {
        self.changes.iter().filter_map(|change| change.deadline(now)).min()
    }

    /// Drops the changes that depend on an agent that does not answer.
    pub fn drop_stuck(&mut self, agents: &Agents, needs: &mut Needs) {
        self.drop_where(needs, |change| change.is_stuck(agents));
    }

    /// For a new model, under which no headroom holds at these places. The provisional flows there
    /// keep their reservations, and no plan that lacks them is followed.
    pub fn drop_at(&mut self, is_chosen: impl Fn(Place) -> bool, needs: &mut Needs) {
        self.ledger.guests.withdraw(&is_chosen);
        self.changes.retain(|Change { draft, .. }| {
            draft.plan.is_some() || draft.moves.iter().any(|it| self.ledger.guests.contains(it.id))
        });
        self.drop_where(needs, |change| change.draft.places.iter().any(|&place| is_chosen(place)));
    }

    /// Connections that open within one period are let in together. If the first were raised
    /// alone, it would take the room through which the others' first packets must drain.
    /// Nor does one wait behind a long drain, which the rates that it takes from others would hasten.
    /// A large domain has a newcomer too often for either.
    pub fn gather(&mut self, path: &Path, control: &Control, needs: &mut Needs, now: Nanos) {
        let is_early = now.since(*self.gathering_since.get_or_insert(now)) < control.period.nanos();
        self.drop_where(needs, |change| {
            (is_early && change.has_only_slowed() || change.is_long_draining(now))
                && change.draft.bookings.len() < control.large_domain
                && change.draft.touches(Place::along(path))
        });
    }

    fn drop_where(&mut self, needs: &mut Needs, is_dropped: impl Fn(&Change) -> bool) {
        for change in self.changes.extract_if(.., |change| is_dropped(change)) {
            change.draft.places.iter().for_each(|place| _ = self.locked.remove(place));
            needs.mark(change.draft.places, Need::Retry);
        }
    }
}
