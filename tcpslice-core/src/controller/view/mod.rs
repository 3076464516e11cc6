//! A read-only view of the whole controller, and what each flow wants of the planner.
//!
//! | File | Takes from the view |
//! |---|---|
//! | `snapshot` | The flows of the domains that need a plan |
//! | `links` | Their links' pools |
//! | `preview` | What a new model would do to the live flows |

mod links;
pub mod preview;
mod snapshot;

use std::sync::Arc;

use tcpslice_common::units::Nanos;

use super::agents::Agents;
use super::flows::flow::Flow;
use super::flows::pool_use::PoolUses;
use super::flows::state::FlowState;
use super::flows::table::Flows;
use super::paths::learned::LearnedPaths;
use super::plan::domains::Need;
use super::reactive::{Readout, Steering};
use super::rollout::Ledger;
use super::watch::Watch;
use crate::allocate::Reservation;
use crate::model::Model;
use crate::network::{ControlMode, LinkId, Path, SliceId};
use crate::units::{Data, Rate};

pub(crate) enum Want {
    Nothing,
    Pool,
    /// It has no grant, and cannot be given one while an agent is away.
    Agent,
    /// It cannot be told anything, so all others must fit around what it holds.
    Frozen(Reservation),
    Rate(Reservation),
    Readmission(Reservation),
    Admission(Reservation),
}

pub(crate) struct View<'a> {
    pub model: &'a Arc<Model>,
    pub flows: &'a Flows,
    pub agents: &'a Agents,
    pub ledger: &'a Ledger,
    pub uses: &'a PoolUses,
    pub watch: &'a Watch,
    pub learned: &'a LearnedPaths,
    pub steering: Option<&'a Steering>,
    pub now: Nanos,
}

impl View<'_> {
    /// `None` under `twin`, where the plan says it all.
    pub fn readout(&self) -> Option<&Readout> {
        Some(self.steering?.readout(self.model))
    }

    fn can_use_pools(&self, flow: &Flow, slice: SliceId, path: &Path) -> bool {
        let is_served = !flow.is_tried_without_ecn
            || path.rated.is_empty()
            || self.model.network.slices[slice].takes_unpaced();
        flow.may_borrow(&self.model.network, self.agents) && !flow.state.is_broken() && is_served
    }

    /// Whether a pool would serve it while it is not busy.
    fn has_pool(&self, flow: &Flow, slice: SliceId, path: &Path) -> bool {
        self.can_use_pools(flow, slice, path)
            && (self.model.pools.cover(&self.model.network, slice, path)
                || self.is_undeclared(slice, path))
    }

    /// For one that has been refused a grant. Where its slice asks for no `min_rate`, the spare
    /// pool is better for it than best effort.
    pub fn can_do_without_grant(&self, flow: &Flow, slice: SliceId) -> bool {
        let asks_no_rate = !self.model.network.slices[slice].has_min_rate;
        flow.demand().is_finite()
            && (self.has_pool(flow, slice, &flow.path)
                || (asks_no_rate && self.can_use_pools(flow, slice, &flow.path)))
    }

    /// Only the other end of the slice's connections has `messages`. This one needs no room either.
    pub fn is_undeclared(&self, id: SliceId, path: &Path) -> bool {
        let slice = &self.model.network.slices[id];
        slice.messages.is_some()
            && slice.messages_along(path).is_none()
            && !self.model.lacks_path(id, path)
    }

    /// A flow leaves its pool when it stays busy, or when it is busier than `min_rate` and
    /// the pool has run dry. It comes back when it rests.
    fn wants_pool(&self, flow: &Flow, slice: SliceId, path: &Path) -> bool {
        let network = &self.model.network;
        if network.slices[slice].is_unlimited_on(path) && self.can_use_pools(flow, slice, path) {
            return true;
        }
        if !self.has_pool(flow, slice, path) {
            return false;
        }
        if !flow.is_reachable(network, self.agents) {
            return matches!(
                flow.state,
                FlowState::Waiting | FlowState::Withdrawn | FlowState::Pooled
            );
        }
        let (demand, slice) = (flow.demand(), &network.slices[slice]);
        let has_run_dry = || self.uses.has_run_dry(slice.terms().slice_id, path, self.now);
        demand <= slice.min_rate
            || (demand.is_finite() && !flow.state.has_grant() && !has_run_dry())
    }

    pub fn belongs_in_pool(&self, flow: &Flow) -> bool {
        flow.slice.is_some_and(|slice| self.wants_pool(flow, slice, &flow.path))
    }

    fn reservation(&self, flow: &Flow, slice: SliceId, path: &Arc<Path>) -> Reservation {
        let network = &self.model.network;
        let is_twin = network.control.mode == ControlMode::Twin;
        let demand = if is_twin { flow.demand() } else { Rate::INFINITE };
        let reservation =
            Reservation::new(flow.id.key(), &network.slices, slice, path).wanting(demand);
        let is_calm = demand.is_finite() && flow.may_borrow(network, self.agents);
        match flow.largest_frame.filter(|_| is_calm) {
            Some(frame) => {
                let tunnel = Data::from_bytes(flow.trace.tunnel_bytes);
                reservation.sending_at_most(network, frame + tunnel)
            }
            None if demand.is_finite() => reservation,
            None => reservation.for_transfer(network),
        }
    }

    /// It needs a larger burst than it has been admitted with, which may no longer fit.
    fn has_outgrown(&self, flow: &Flow, reservation: &Reservation) -> bool {
        let policer = self.ledger.entries(flow.id).policer();
        policer.is_some_and(|policer| reservation.burst > policer.allotment.bucket.burst)
    }

    /// For one whose packets have grown, or that has fallen idle or woken.
    pub fn needs_other_reservation(&self, flow: &Flow) -> Option<bool> {
        let reservation = self.reservation(flow, flow.slice?, &flow.path);
        let Some(reserved) = self.ledger.reserved(flow.id) else {
            // A plan that is under way may be about to admit it as it was.
            return Some(matches!(flow.state, FlowState::Waiting | FlowState::Withdrawn));
        };
        let is_full = |&link: &LinkId| self.ledger.link(link).price > 0.0;
        Some(match flow.is_idle() {
            true => flow.path.rated.iter().any(is_full),
            false => reserved.rate < reservation.min_rate || self.has_outgrown(flow, &reservation),
        })
    }

    /// `slice` and `path` are its own under this view's model.
    pub fn want(&self, flow: &Flow, slice: SliceId, path: &Arc<Path>, need: Need) -> Want {
        let network = &self.model.network;
        let reservation = || self.reservation(flow, slice, path);
        match &flow.state {
            FlowState::Broken(_) => Want::Nothing,
            _ if self.wants_pool(flow, slice, path) => Want::Pool,
            FlowState::Refused if need < Need::Retry => Want::Nothing,
            state if !flow.is_reachable(network, self.agents) => {
                let reserved = self.ledger.reserved(flow.id).filter(|_| state.has_grant());
                reserved
                    .map_or(Want::Agent, |reserved| Want::Frozen(reservation().fixed_at(reserved)))
            }
            FlowState::Admitted if self.has_outgrown(flow, &reservation()) => {
                Want::Readmission(reservation())
            }
            FlowState::Admitted => Want::Rate(reservation()),
            FlowState::Inherited | FlowState::Withdrawn => Want::Readmission(reservation()),
            _ if self.ledger.provisional.contains(flow.id) => Want::Rate(reservation()),
            FlowState::Waiting
            | FlowState::Pooled
            | FlowState::Refused
            | FlowState::Unserved
            | FlowState::Unmatched => Want::Admission(reservation()),
            FlowState::Untraced => Want::Nothing,
        }
    }

    /// Its reservation, if it wants admission and could make do with the headroom.
    pub fn provisional_reservation(&self, flow: &Flow) -> Option<Reservation> {
        let (network, slice) = (&self.model.network, flow.slice?);
        // Only the planner counts against a total or a host's grants.
        let is_plain = network.control.keeps_headroom()
            && !network.slices[slice].total_max_rate.is_finite()
            && self.flows.count_of(flow.host) <= network.control.max_grants_per_host
            && self.ledger.entries(flow.id).host_borrows(flow)
            && flow.can_be_lent_to(network, self.agents)
            && self.ledger.reserved(flow.id).is_none();
        match is_plain.then(|| self.want(flow, slice, &flow.path, Need::Rates))? {
            Want::Admission(reservation) => Some(reservation),
            _ => None,
        }
    }

    /// A change that was dropped can have left a pooled flow with a reservation.
    pub fn holds_nothing(&self, flow: &Flow) -> bool {
        flow.state == FlowState::Pooled
            && self.ledger.reserved(flow.id).is_none()
            && !self.ledger.provisional.contains(flow.id)
    }

    pub fn can_lend_its_rate(&self, flow: &Flow) -> bool {
        let network = &self.model.network;
        network.control.mode == ControlMode::Twin
            && flow.is_idle()
            && flow.is_reachable(network, self.agents)
    }

    pub fn couples_its_links(&self, flow: &Flow) -> bool {
        flow.slice.is_some()
            && !flow.state.is_broken()
            && !(self.holds_nothing(flow) && self.belongs_in_pool(flow))
    }

    /// Those that room for these slices must not push out. Their own calm flows would move into it.
    pub fn grants_beside(&self, slices: &[SliceId]) -> Vec<Reservation> {
        let all = &self.model.network.slices;
        let granted = self.flows.iter().filter(|it| it.state.has_grant());
        let reservations = granted.filter_map(|it| {
            let moves = |slice: &SliceId| {
                slices.contains(slice) && all[*slice].messages.is_some() && it.demand().is_finite()
            };
            Some(Reservation::new(
                it.id.key(),
                all,
                it.slice.filter(|slice| !moves(slice))?,
                &it.path,
            ))
        });
        reservations.collect()
    }
}
