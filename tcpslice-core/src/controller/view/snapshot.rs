//! The planner's input: a snapshot of the domains in which something has changed.

use super::{View, Want};
use crate::controller::flows::state::Event;
use crate::controller::ids::FlowId;
use crate::controller::plan::domains::{Needs, Place, UnionFind};
use crate::controller::plan::planner::PlanInput;

impl View<'_> {
    /// Joins the links that must be planned together.
    pub(crate) fn domains(&self) -> UnionFind {
        let network = &self.model.network;
        let mut domains = UnionFind::new(network);
        if network.control.has_one_domain() {
            domains.join(Place::all(network));
        }
        // On an uneven cable, the faster direction's ACKs need a reservation on the slower.
        for (link, _) in network.rated_links() {
            domains
                .join(network.slower_way_back(link).into_iter().chain([link]).map(Place::of_link));
        }
        for leftover in self.ledger.leftovers() {
            domains.join(Place::along(&leftover.path));
        }
        for flow in self.flows.iter() {
            if !domains.are_joined(Place::along(&flow.path)) && self.couples_its_links(flow) {
                domains.join(Place::along(&flow.path));
            }
        }
        domains
    }

    /// `None` if all that has changed must wait for a rollout that is under way. The input lacks its
    /// links yet, and comes with the flows that need no plan to be told where they belong.
    pub(crate) fn snapshot(
        &self,
        needs: &mut Needs,
        is_locked: impl Fn(Place) -> bool,
    ) -> Option<(PlanInput, Vec<(FlowId, Event)>)> {
        let (network, mut input) = (&self.model.network, PlanInput::new(self.model));
        input.scope.domains = needs.take(network, &mut self.domains(), is_locked);
        if input.scope.domains.all.is_empty() {
            return None;
        }
        let (mut unplanned, mut newcomers) = (Vec::new(), Vec::new());
        for flow in self.flows.iter() {
            let (domains, path) = (&input.scope.domains, &flow.path);
            let Some((slice, domain)) = flow.slice.zip(domains.index_of(path)) else {
                continue;
            };
            if self.can_lend_its_rate(flow) {
                input.idle.push(flow.id.key());
            }
            match self.want(flow, slice, path, domains.all[domain].need) {
                Want::Nothing => {}
                Want::Pool if self.holds_nothing(flow) => {}
                Want::Pool => unplanned.push((flow.id, Event::FitsPool)),
                Want::Agent => unplanned.push((flow.id, Event::AgentAway)),
                Want::Frozen(reservation) => {
                    input.scope.frozen.push(reservation.key);
                    input.settled.push(reservation);
                }
                Want::Rate(reservation) => input.settled.push(reservation),
                Want::Readmission(reservation) => input.candidates.push(reservation),
                Want::Admission(reservation) => newcomers.push(reservation),
            }
        }
        input.candidates.append(&mut newcomers);
        Some((input, unplanned))
    }
}
