//! What each connection wants of the planner, and what the links add to its job.

use std::sync::Arc;

use tcpslice_common::units::Nanos;

use super::agents::Agents;
use super::connections::{Connection, Connections};
use super::domains::{Need, Place};
use super::file::File;
use super::planner::Round;
use super::pool_use::PoolUses;
use super::rollout::{Holder, Ledger};
use super::state::FlowState;
use super::ways::Ways;
use crate::allocate::pools::{held_booking, spare_booking, unpaced_booking};
use crate::allocate::{Booking, least_spare_rate};
use crate::calculus::Envelope;
use crate::network::{ControlMode, LinkId, Path, PriorityLevel, SliceId};
use crate::units::{Data, Rate};

pub(super) enum Want {
    Nothing,
    Pool,
    /// It has no grant, and cannot be given one while an agent is away.
    Agent,
    /// It cannot be told anything, so all others must fit around what it holds.
    Frozen(Booking),
    Rate(Booking),
    Readmission(Booking),
    Admission(Booking),
}

pub(super) struct Survey<'a> {
    pub file: &'a Arc<File>,
    pub connections: &'a Connections,
    pub agents: &'a Agents,
    pub ledger: &'a Ledger,
    pub uses: &'a PoolUses,
    pub ways: &'a Ways,
    pub now: Nanos,
}

impl Survey<'_> {
    /// Whether a pool would serve it while it is not busy.
    pub fn has_pool(&self, connection: &Connection, slice: SliceId, path: &Path) -> bool {
        connection.can_borrow
            && !connection.state.is_broken()
            && self.file.pools.cover(&self.file.network, slice, path)
            && connection.can_be_lent_to(&self.file.network, self.agents)
    }

    /// A connection leaves its pool when it stays busy, or when it is busier than `min_rate` and
    /// the pool has run dry. It comes back when it rests.
    fn wants_pool(&self, connection: &Connection, slice: SliceId, path: &Path) -> bool {
        let network = &self.file.network;
        if !self.has_pool(connection, slice, path) {
            return false;
        }
        if !connection.is_reachable(network, self.agents) {
            return matches!(connection.state, FlowState::Waiting | FlowState::Pooled);
        }
        let (demand, slice) = (connection.demand(), &network.slices[slice]);
        let has_run_dry = || self.uses.has_run_dry(slice.terms().slice_id, path, self.now);
        demand <= slice.min_rate
            || (demand.is_finite() && !connection.state.has_grant() && !has_run_dry())
    }

    pub fn belongs_in_pool(&self, connection: &Connection) -> bool {
        connection.slice.is_some_and(|slice| self.wants_pool(connection, slice, &connection.path))
    }

    fn booking(&self, connection: &Connection, slice: SliceId, path: &Arc<Path>) -> Booking {
        let network = &self.file.network;
        let is_twin = network.control.mode == ControlMode::Twin;
        let demand = if is_twin { connection.demand() } else { Rate::INFINITE };
        let booking =
            Booking::new(connection.id.key(), &network.slices, slice, path).wanting(demand);
        let is_calm = demand.is_finite()
            && connection.can_borrow
            && connection.can_be_lent_to(network, self.agents);
        match connection.largest_frame.filter(|_| is_calm) {
            Some(frame) => {
                let tunnel = Data::from_bytes(connection.trace.tunnel_bytes);
                booking.sending_at_most(network, frame + tunnel)
            }
            None if demand.is_finite() => booking,
            None => booking.for_transfer(network),
        }
    }

    /// It needs a larger burst than it has been admitted with, which may no longer fit.
    fn has_outgrown(&self, connection: &Connection, booking: &Booking) -> bool {
        let policer = self.ledger.entries(connection.id).policer();
        policer.is_some_and(|policer| booking.burst > policer.allotment.bucket.burst)
    }

    /// For one whose packets have grown, or that has fallen idle or woken.
    pub fn needs_other_room(&self, connection: &Connection) -> Option<bool> {
        let booking = self.booking(connection, connection.slice?, &connection.path);
        let Some(room) = self.ledger.room(connection.id) else {
            // A plan that is under way may be about to admit it as it was.
            return Some(connection.state == FlowState::Waiting);
        };
        let is_full = |&link: &LinkId| self.ledger.link(link).price > 0.0;
        Some(match connection.is_idle() {
            true => connection.path.rated.iter().any(is_full),
            false => room.rate < booking.min_rate || self.has_outgrown(connection, &booking),
        })
    }

    /// `slice` and `path` are its own under this survey's file.
    pub fn want(
        &self,
        connection: &Connection,
        slice: SliceId,
        path: &Arc<Path>,
        need: Need,
    ) -> Want {
        let network = &self.file.network;
        let booking = || self.booking(connection, slice, path);
        match &connection.state {
            FlowState::Broken(_) => Want::Nothing,
            _ if self.wants_pool(connection, slice, path) => Want::Pool,
            FlowState::Refused if need < Need::Retry => Want::Nothing,
            state if !connection.is_reachable(network, self.agents) => {
                let room = self.ledger.room(connection.id).filter(|_| state.has_grant());
                room.map_or(Want::Agent, |room| Want::Frozen(booking().fixed_at(room)))
            }
            FlowState::Admitted if self.has_outgrown(connection, &booking()) => {
                Want::Readmission(booking())
            }
            FlowState::Admitted => Want::Rate(booking()),
            FlowState::Inherited => Want::Readmission(booking()),
            _ if self.ledger.guests.contains(connection.id) => Want::Rate(booking()),
            FlowState::Waiting
            | FlowState::Pooled
            | FlowState::Refused
            | FlowState::Unserved
            | FlowState::Unmatched => Want::Admission(booking()),
            FlowState::Untraced => Want::Nothing,
        }
    }

    /// Its booking, if it wants admission and could make do with a seat in the vacancies.
    pub fn guest_booking(&self, connection: &Connection) -> Option<Booking> {
        let (network, slice) = (&self.file.network, connection.slice?);
        // Only the planner counts against a total or a host's grants.
        let is_plain = network.control.keeps_vacancies()
            && !network.slices[slice].total_max_rate.is_finite()
            && self.connections.count_of(connection.host) <= network.control.max_grants_per_host
            && self.ledger.entries(connection.id).host_borrows(connection)
            && connection.can_be_lent_to(network, self.agents)
            && self.ledger.room(connection.id).is_none();
        match is_plain.then(|| self.want(connection, slice, &connection.path, Need::Rates))? {
            Want::Admission(booking) => Some(booking),
            _ => None,
        }
    }

    /// A change that was dropped can have left a pooled connection with room.
    pub fn holds_nothing(&self, connection: &Connection) -> bool {
        connection.state == FlowState::Pooled
            && self.ledger.room(connection.id).is_none()
            && !self.ledger.guests.contains(connection.id)
    }

    pub fn can_lend_its_rate(&self, connection: &Connection) -> bool {
        let network = &self.file.network;
        network.control.mode == ControlMode::Twin
            && connection.is_idle()
            && connection.is_reachable(network, self.agents)
    }

    pub fn ties_its_links(&self, connection: &Connection) -> bool {
        connection.slice.is_some()
            && !connection.state.is_broken()
            && !(self.holds_nothing(connection) && self.belongs_in_pool(connection))
    }

    /// Those that room for these slices must not push out. Their own calm connections would move into it.
    pub fn grants_beside(&self, slices: &[SliceId]) -> Vec<Booking> {
        let all = &self.file.network.slices;
        let granted = self.connections.iter().filter(|it| it.state.has_grant());
        let bookings = granted.filter_map(|it| {
            let moves = |slice: &SliceId| {
                slices.contains(slice) && all[*slice].messages.is_some() && it.demand().is_finite()
            };
            Some(Booking::new(it.id.key(), all, it.slice.filter(|slice| !moves(slice))?, &it.path))
        });
        bookings.collect()
    }

    /// Adds all that is no connection. Call it once the settlements are made, as they leave room.
    pub fn add_links(&self, job: &mut Round) {
        let (network, scope) = (&self.file.network, &mut job.scope);
        for leftover in self.ledger.leftovers() {
            if Place::along(&leftover.path).any(|it| scope.domains.index_at(it).is_some())
                && !self.agents.is_responsive(leftover.receipt.node)
            {
                let (key, path) = (leftover.id.key(), Arc::clone(&leftover.path));
                let level = self.file.level_of(leftover.slice_id);
                let held = held_booking(network, path.rated[0], level, leftover.room);
                job.settled.push(Booking { key, path, ..held });
                scope.frozen.push(leftover.id.key());
            }
        }
        let pools = self.file.pools.bookings.iter();
        job.settled.extend(pools.filter(|it| scope.domains.index_of(&it.path).is_some()).cloned());
        for link in scope.domains.links() {
            let is_away = !self.agents.is_responsive(network.links[link].from);
            scope.away.extend(is_away.then_some(link));
            job.spares.extend(self.unpaced(link).filter(|_| !is_away));
            for &level in network.levels() {
                if is_away {
                    job.settled.push(held_booking(
                        network,
                        link,
                        level,
                        self.held_beyond_file(link, level),
                    ));
                } else if let Some(more) = self.more_spare(link, level) {
                    job.spares.push(spare_booking(network, link, level, more));
                }
            }
        }
        scope.away.sort_unstable();
        scope.frozen.sort_unstable();
    }

    /// What connections without a grant keep sending beyond the least that the level has spare.
    fn more_spare(&self, link: LinkId, level: PriorityLevel) -> Option<Rate> {
        let (file, network) = (self.file, &self.file.network);
        let shares = |slice: SliceId| {
            let own = &network.slices[slice];
            own.level == level && !own.has_unpaced_total() && file.pools.get(slice, link).is_none()
        };
        let sharing = self
            .uses
            .on(link)
            .filter(|it| file.slice_with_id(it.latest.slice_id).is_some_and(shares));
        let more =
            sharing.map(|used| used.latest.wanted).sum::<Rate>() - least_spare_rate(network, link);
        (more > Rate::ZERO && network.control.guarantees()).then_some(more)
    }

    /// Paced flows make way for these, as no grant can get them their `total_min_rate`.
    fn unpaced(&self, link: LinkId) -> impl Iterator<Item = Booking> {
        let (file, network) = (self.file, &self.file.network);
        self.uses.on(link).filter_map(move |used| {
            let slice = file.slice_with_id(used.latest.slice_id)?;
            let reserved = file.pools.get(slice, link).map_or(Rate::ZERO, |pool| pool.min_rate);
            let more = used.latest.wanted - reserved;
            (network.slices[slice].has_unpaced_total() && more > Rate::ZERO)
                .then(|| unpaced_booking(network, link, slice, more))
        })
    }

    /// What the level's pools may be taking, apart from those that the file reserves.
    fn held_beyond_file(&self, link: LinkId, level: PriorityLevel) -> Envelope {
        let (file, mut held) = (self.file, Envelope::default());
        for (holder, room) in self.ledger.link(link).room.iter().flatten() {
            let (own_level, reserved) = match *holder {
                Holder::Slice(id) => (
                    file.level_of(id),
                    file.slice_with_id(id).and_then(|slice| file.pools.get(slice, link)),
                ),
                Holder::Spare(level) | Holder::Signals(level) => (level, None),
            };
            let (burst, rate) = reserved.map(|it| (it.burst, it.min_rate)).unwrap_or_default();
            if own_level == level {
                held.burst += (room.burst - burst).max(Data::ZERO);
                held.rate += (room.rate - rate).max(Rate::ZERO);
            }
        }
        held
    }
}
