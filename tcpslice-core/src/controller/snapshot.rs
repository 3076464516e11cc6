//! The planner's input: a snapshot of the domains in which something has changed.

use super::domains::{Needs, Place, Ties};
use super::ids::ConnectionId;
use super::planner::Round;
use super::state::Event;
use super::survey::{Survey, Want};

impl Survey<'_> {
    /// Joins the links that must be planned together.
    pub(super) fn domains(&self) -> Ties {
        let network = &self.file.network;
        let mut domains = Ties::new(network);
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
        for connection in self.connections.iter() {
            if !domains.are_joined(Place::along(&connection.path))
                && self.ties_its_links(connection)
            {
                domains.join(Place::along(&connection.path));
            }
        }
        domains
    }

    /// `None` if all that has changed must wait for a rollout that is under way. The input lacks its
    /// links yet, and comes with the flows that need no plan to be told where they belong.
    pub(super) fn snapshot(
        &self,
        needs: &mut Needs,
        is_locked: impl Fn(Place) -> bool,
    ) -> Option<(Round, Vec<(ConnectionId, Event)>)> {
        let (network, mut job) = (&self.file.network, Round::new(self.file));
        job.scope.domains = needs.take(network, &mut self.domains(), is_locked);
        if job.scope.domains.all.is_empty() {
            return None;
        }
        let (mut unplanned, mut newcomers) = (Vec::new(), Vec::new());
        for connection in self.connections.iter() {
            let (domains, path) = (&job.scope.domains, &connection.path);
            let Some((slice, domain)) = connection.slice.zip(domains.index_of(path)) else {
                continue;
            };
            if self.can_lend_its_rate(connection) {
                job.idle.push(connection.id.key());
            }
            match self.want(connection, slice, path, domains.all[domain].need) {
                Want::Nothing => {}
                Want::Pool if self.holds_nothing(connection) => {}
                Want::Pool => unplanned.push((connection.id, Event::FitsPool)),
                Want::Agent => unplanned.push((connection.id, Event::AgentAway)),
                Want::Frozen(booking) => {
                    job.scope.frozen.push(booking.key);
                    job.settled.push(booking);
                }
                Want::Rate(booking) => job.settled.push(booking),
                Want::Readmission(booking) => job.candidates.push(booking),
                Want::Admission(booking) => newcomers.push(booking),
            }
        }
        job.candidates.append(&mut newcomers);
        Some((job, unplanned))
    }
}
