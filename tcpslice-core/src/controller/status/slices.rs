//! The state of a slice: the worst of its flows', and of what no agent paces.

use super::{
    BORROWING, ESTIMATED, GUARANTEED, IDLE, LATE, LIKELY, POOLED, STARTING, Shown, SliceStatus,
    UNWATCHED, WATCHED,
};
use crate::controller::flows::pool_use::PoolUse;
use crate::controller::view::View;
use crate::network::SliceId;
use crate::units::Time;

/// From the best. In the last two, a flow loses its promise only for the packets that are demoted.
/// A state that is not here is worse than them all.
const RANKS: [&str; 12] = [
    "",
    IDLE,
    GUARANTEED,
    POOLED,
    LIKELY,
    ESTIMATED,
    WATCHED,
    STARTING,
    BORROWING,
    UNWATCHED,
    Shown::OverRate.word(),
    Shown::OverBurst.word(),
];

pub(super) fn is_worse(state: &str, than: &str) -> bool {
    let rank = |state: &str| RANKS.iter().position(|it| *it == state).unwrap_or(RANKS.len());
    rank(state) > rank(than)
}

impl View<'_> {
    /// Adds what its pools and probes say to a `status` that has the worst state of its flows.
    pub(super) fn complete_slice(&self, id: SliceId, mut status: SliceStatus) -> SliceStatus {
        let (network, slice) = (&self.model.network, &self.model.network.slices[id]);
        let findings = self.findings(id);
        let under_floor = slice.ways.iter().find_map(|way| self.why_under_floor(id, &way.rated));
        let under_floor = under_floor.or_else(|| {
            self.uses_of(id).find_map(|used| self.why_under_floor(id, &[used.latest.link]))
        });
        let late =
            under_floor.or_else(|| findings.iter().find_map(|it| self.why_probed_late(id, it)));
        let mut probed = findings.iter().filter(|finding| self.needs_probes(id, finding));
        let mut links = slice.ways.iter().flat_map(|way| &way.rated);
        let has_fault =
            links.any(|&it| self.problem_at(network.links[it].shaper(), Some(it)).is_some());
        let of_pools = match status.message_bound_s {
            None => STARTING,
            Some(_) if findings.is_empty() => POOLED,
            Some(_) if network.control.guarantees() => GUARANTEED,
            Some(_) => ESTIMATED,
        };
        let states = [
            (has_fault, Shown::NodeFault.word()),
            (!status.problems.is_empty(), Shown::Refused.word()),
            (late.is_some(), LATE),
            (probed.clone().any(|finding| !finding.is_measured()), UNWATCHED),
            (probed.next().is_some(), WATCHED),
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
        status.state = states.fold(status.state.as_str(), worse).to_owned();
        let delays = findings.iter().filter_map(|finding| finding.delay);
        status.measured_delay_s = delays.chain(status.measured_delay_s).reduce(Time::max);
        status.problems.extend(late);
        status.observed_messages = self.observed_messages(id);
        status
    }

    pub(super) fn uses_of(&self, id: SliceId) -> impl Iterator<Item = &PoolUse> {
        let slice_id = self.model.network.slices[id].terms().slice_id;
        self.uses.iter().filter(move |used| used.latest.slice_id == slice_id)
    }
}
