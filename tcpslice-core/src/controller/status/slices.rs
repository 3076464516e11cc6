//! The state of a slice: the worst of its flows', and of what no agent paces.

use super::{
    BORROWING, ESTIMATED, GUARANTEED, IDLE, LIKELY, POOLED, STARTING, Shown, SliceStatus, UNWATCHED,
};
use crate::controller::flows::pool_use::PoolUse;
use crate::controller::view::View;
use crate::network::SliceId;

/// From the best. A state that is not here puts a promise at risk, and is worse than them all.
const RANKS: [&str; 9] =
    ["", IDLE, GUARANTEED, POOLED, LIKELY, ESTIMATED, STARTING, BORROWING, UNWATCHED];

pub(super) fn is_worse(state: &str, than: &str) -> bool {
    let rank = |state: &str| RANKS.iter().position(|it| *it == state).unwrap_or(RANKS.len());
    rank(state) > rank(than)
}

impl View<'_> {
    /// `status` has the worst state of its flows so far.
    pub(super) fn slice_state(&self, id: SliceId, status: &SliceStatus) -> String {
        let (network, slice) = (&self.model.network, &self.model.network.slices[id]);
        let mut links = slice.ways.iter().flat_map(|way| &way.rated);
        let has_fault =
            links.any(|&it| self.problem_at(network.links[it].shaper(), Some(it)).is_some());
        let of_pools = if status.message_bound_s.is_some() { POOLED } else { STARTING };
        let states = [
            (has_fault, Shown::NodeFault.word()),
            (!status.problems.is_empty(), Shown::Refused.word()),
            (self.uses_of(id).any(|used| self.is_unwatched(id, used)), UNWATCHED),
            (self.uses_of(id).any(|used| used.is_exceeded(self.now)), BORROWING),
            (
                slice.is_bulk && self.uses_of(id).any(|it| it.unpaced_sender(self.now).is_some()),
                BORROWING,
            ),
            (slice.messages.is_some() && (status.flows == 0 || slice.takes_unpaced()), of_pools),
            (true, IDLE),
        ];
        let states = states.into_iter().filter_map(|(is_so, state)| is_so.then_some(state));
        let worse = |worst, state| if is_worse(state, worst) { state } else { worst };
        states.fold(status.state.as_str(), worse).to_owned()
    }

    pub(super) fn uses_of(&self, id: SliceId) -> impl Iterator<Item = &PoolUse> {
        let slice_id = self.model.network.slices[id].terms().slice_id;
        self.uses.iter().filter(move |used| used.latest.slice_id == slice_id)
    }

    /// It sends on this link with neither grants nor `messages`.
    pub(super) fn is_unwatched(&self, id: SliceId, used: &PoolUse) -> bool {
        let slice = &self.model.network.slices[id];
        slice.messages.is_none() && !slice.is_bulk && used.unpaced_sender(self.now).is_some()
    }
}
