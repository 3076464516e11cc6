//! What a snapshot takes from the links: their pools, and what flows have left behind.

use std::sync::Arc;

use super::View;
use crate::allocate::pools::{held_reservation, spare_reservation, unpaced_reservation};
use crate::allocate::{Reservation, least_spare_rate};
use crate::calculus::Envelope;
use crate::controller::plan::domains::Place;
use crate::controller::plan::planner::PlanInput;
use crate::controller::rollout::Holder;
use crate::network::{LinkId, PriorityLevel, SliceId};
use crate::units::{Data, Rate};

impl View<'_> {
    /// Adds all that is no flow. Call it once the snapshot's events are handled, as they free reservations.
    pub fn add_links(&self, input: &mut PlanInput) {
        let (network, scope) = (&self.model.network, &mut input.scope);
        for leftover in self.ledger.leftovers() {
            if Place::along(&leftover.path).any(|it| scope.domains.index_at(it).is_some())
                && !self.agents.is_responsive(leftover.receipt.node)
            {
                let (key, path) = (leftover.id.key(), Arc::clone(&leftover.path));
                let level = self.model.level_of(leftover.slice_id);
                let held = held_reservation(network, path.rated[0], level, leftover.reserved);
                input.settled.push(Reservation { key, path, ..held });
                scope.frozen.push(leftover.id.key());
            }
        }
        let pools = self.model.pools.reservations.iter();
        input
            .settled
            .extend(pools.filter(|it| scope.domains.index_of(&it.path).is_some()).cloned());
        for link in scope.domains.links() {
            let is_away = !self.agents.is_responsive(network.links[link].shaper());
            scope.away.extend(is_away.then_some(link));
            input.spares.extend(self.unpaced(link).filter(|_| !is_away));
            for &level in network.levels() {
                if is_away {
                    input.settled.push(held_reservation(
                        network,
                        link,
                        level,
                        self.held_beyond_model(link, level),
                    ));
                } else if let Some(more) = self.more_spare(link, level) {
                    input.spares.push(spare_reservation(network, link, level, more));
                }
            }
        }
        scope.away.sort_unstable();
        scope.frozen.sort_unstable();
    }

    /// What flows without a grant keep sending beyond the least that the level has spare.
    fn more_spare(&self, link: LinkId, level: PriorityLevel) -> Option<Rate> {
        let (model, network) = (self.model, &self.model.network);
        let shares = |slice: SliceId| {
            let own = &network.slices[slice];
            own.level == level && !own.has_unpaced_total() && model.pools.get(slice, link).is_none()
        };
        // What is counted under no slice is best effort, which gets what the last level leaves.
        let is_last = network.levels().last() == Some(&level);
        let sharing = self
            .uses
            .on(link)
            .filter(|it| model.slice_with_id(it.latest.slice_id).map_or(is_last, shares));
        let more =
            sharing.map(|used| used.latest.wanted).sum::<Rate>() - least_spare_rate(network, link);
        (more > Rate::ZERO && network.control.guarantees()).then_some(more)
    }

    /// Paced flows make way for these, as no grant can get them their `total_min_rate`.
    fn unpaced(&self, link: LinkId) -> impl Iterator<Item = Reservation> {
        let (model, network) = (self.model, &self.model.network);
        self.uses.on(link).filter_map(move |used| {
            let slice = model.slice_with_id(used.latest.slice_id)?;
            let pool = model.pools.get(slice, link).map_or(Rate::ZERO, |pool| pool.min_rate);
            let more = used.latest.wanted - pool;
            (network.slices[slice].has_unpaced_total() && more > Rate::ZERO)
                .then(|| unpaced_reservation(network, link, slice, more))
        })
    }

    /// What the level's pools may be taking, apart from those that the file reserves.
    fn held_beyond_model(&self, link: LinkId, level: PriorityLevel) -> Envelope {
        let (model, mut held) = (self.model, Envelope::default());
        for (holder, reserved) in self.ledger.link(link).reserved.iter().flatten() {
            let (own_level, pool) = match *holder {
                Holder::Slice(id) => (
                    model.level_of(id),
                    model.slice_with_id(id).and_then(|slice| model.pools.get(slice, link)),
                ),
                Holder::Spare(level) | Holder::Signals(level) => (level, None),
            };
            let (burst, rate) = pool.map(|it| (it.burst, it.min_rate)).unwrap_or_default();
            if own_level == level {
                held.burst += (reserved.burst - burst).max(Data::ZERO);
                held.rate += (reserved.rate - rate).max(Rate::ZERO);
            }
        }
        held
    }
}
