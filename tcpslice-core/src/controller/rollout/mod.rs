//! What the agents have been told, what they may still hold, and the changes under way.
//!
//! A *reservation* is what something takes up in the analysis. It grows before an agent is told of
//! more, and shrinks only once the agent has confirmed less; the link then has the difference to
//! drain. So a change can be dropped at any step, and the next one finds all that it must wait for.
//!
//! | File | Holds |
//! |---|---|
//! | `ledger` | The record of what is installed, and the changes to it that need no plan |
//! | `entries` | Its part for one flow: a grant, and a policy at each rated hop |
//! | `link`, `backlog` | Its part for one link: the pools, and what has yet to drain |
//! | `provisional` | The flows that were admitted into a plan's headroom |
//! | `vouched` | The agents' own connections |
//! | `draft` | What a plan changes in one domain |
//! | `change` | The make-before-break steps that lead there |
//! | `moving` | What each step does to one flow |

mod backlog;
mod change;
mod draft;
mod entries;
mod ledger;
mod link;
mod moving;
mod provisional;
mod vouched;

use std::sync::Arc;

use rustc_hash::FxHashSet;
use tcpslice_common::units::Nanos;

use self::change::{Change, Progress};
use self::draft::Draft;
pub use self::entries::plain_grant;
pub(super) use self::ledger::{Context, Ledger};
pub(super) use self::link::Holder;
use super::agents::Agents;
use super::flows::flow::Flow;
use super::flows::state::Event;
use super::ids::FlowId;
use super::plan::domains::{Need, Needs, Place};
use super::plan::planner::{Part, Plan, Scope};
use crate::allocate::Reservation;
use crate::model::Model;
use crate::network::{Control, Network, Path};

pub(super) struct Rollout {
    pub ledger: Ledger,
    /// At most one for each place, and one for each provisional flow.
    changes: Vec<Change>,
    locked: FxHashSet<Place>,
    /// When the first flow that still waits for its rate was reported.
    gathering_since: Option<Nanos>,
}

impl Rollout {
    pub fn new(model: &Model) -> Self {
        Self {
            ledger: Ledger::new(model),
            changes: Vec::new(),
            locked: FxHashSet::default(),
            gathering_since: None,
        }
    }

    /// A change is under way there, and the next plan must wait for its end.
    pub fn is_locked(&self, place: Place) -> bool {
        self.locked.contains(&place)
    }

    pub fn begin(
        &mut self,
        context: &Context<'_>,
        scope: &Scope,
        plan: &Arc<Plan>,
        parts: Vec<Part>,
    ) {
        for draft in draft::begin((context, &self.ledger), scope, plan, parts) {
            self.locked.extend(&draft.places);
            self.changes.push(Change::new(draft));
        }
    }

    /// Admits a newcomer without a plan, if it fits into the headroom.
    pub fn admit_fast(
        &mut self,
        network: &Network,
        flow: &Flow,
        reservation: &Reservation,
        now: Nanos,
    ) -> bool {
        let drafts = self.changes.iter_mut().map(|change| &mut change.draft);
        let on_its_path = drafts.filter(|draft| draft.touches(Place::along(&reservation.path)));
        let coming = on_its_path.filter_map(|draft| draft.headroom.as_mut()).collect();
        let is_admitted = self.ledger.provisional.admit_fast(
            reservation,
            reservation.level(network),
            coming,
            now,
        );
        self.changes.extend(
            is_admitted.then(|| Change::new(Draft::for_provisional(network, flow, reservation))),
        );
        is_admitted
    }

    /// Returns the flows that have just got their grants.
    pub fn advance(
        &mut self,
        context: &mut Context<'_>,
        needs: &mut Needs,
    ) -> Vec<(FlowId, Event)> {
        self.ledger.advance(context);
        let mut granted = Vec::new();
        self.changes.retain_mut(|change| {
            let progress = change.advance(context, &mut self.ledger, &mut granted);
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
        self.ledger.provisional.withdraw(&is_chosen);
        self.changes.retain(|Change { draft, .. }| {
            draft.plan.is_some()
                || draft.moves.iter().any(|it| self.ledger.provisional.contains(it.id))
        });
        self.drop_where(needs, |change| change.draft.places.iter().any(|&place| is_chosen(place)));
    }

    /// Flows that open within one period are let in together. If the first were raised
    /// alone, it would take the room through which the others' first packets must drain.
    /// Nor does one wait behind a long drain, which the rates that it takes from others would hasten.
    /// A large domain has a newcomer too often for either.
    pub fn gather(&mut self, path: &Path, control: &Control, needs: &mut Needs, now: Nanos) {
        let is_early = now.since(*self.gathering_since.get_or_insert(now)) < control.period.nanos();
        self.drop_where(needs, |change| {
            (is_early && change.has_only_slowed() || change.is_long_draining(now))
                && change.draft.reservations.len() < control.large_domain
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
