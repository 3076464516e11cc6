//! What each step of a change does to one connection.

use rustc_hash::{FxHashMap, FxHashSet};
use tcpslice_common::source;

use super::draft::{Draft, Move};
use super::entries::{Allotment, Entries, Policer, Routers, grant_of, plain_grant, publish};
use super::ledger::{Ledger, Scene, book, under_way};
use super::link::Link;
use crate::calculus::Envelope;
use crate::controller::connections::Connection;
use crate::controller::state::FlowState;
use crate::network::{LinkId, NodeId, Slice};
use crate::units::{Data, Time};

/// A source slower than one packet in this time is not waited for, if its policer forgives the one
/// packet that is timed by its old rate. If not, it is waited for longer.
pub const LONGEST_INTERVAL: Time = Time::from_millis(25.0);
const LONGEST_UNFORGIVEN_INTERVAL: Time = Time::from_millis(250.0);

/// What a step has come to so far.
#[derive(Default)]
pub struct Tally {
    /// Those whose confirmation it needs, and how long to wait after the last.
    pub told: FxHashSet<NodeId>,
    pub pause: Time,
    /// Something is to get more than it has.
    pub raises: bool,
    /// The newcomers that are sending in a guaranteed queue already.
    pub early: FxHashMap<LinkId, Envelope>,
}

/// One move, with all that it concerns.
pub struct Moving<'a> {
    pub connection: &'a Connection,
    slice: &'a Slice,
    entries: &'a mut Entries,
    links: &'a mut [Link],
    step: Move,
}

impl<'a> Moving<'a> {
    /// Connections can close, or break, while a change is under way.
    pub fn new<'s: 'a>(scene: &Scene<'s>, ledger: &'a mut Ledger, step: Move) -> Option<Self> {
        let connection = scene.connections.get(step.id).filter(|it| !it.state.is_broken())?;
        let slice = scene.slice_of(connection)?;
        let (entries, links) = (ledger.entries.entry(step.id).or_default(), &mut ledger.links);
        Some(Self { connection, slice, entries, links, step })
    }

    pub fn slow(self, scene: &mut Scene<'_>, tally: &mut Tally) {
        let Self { connection, slice, entries, step: Move { target, .. }, .. } = self;
        let least = target.bucket;
        let Some(grant) = entries.grant() else { return };
        let borrows = entries.host_borrows(connection);
        let room = entries.policer().map(|policer| policer.room);
        let Some(room) = room.filter(|_| grant.mode.holds_a_rate()) else {
            // It may not have heard yet that it lost an earlier grant.
            tally.told.insert(connection.host);
            // If it runs as best effort and is to be paced, it comes down to its minimum first.
            // It also gives up a grant that no router knows of.
            if !borrows && (!target.borrows || grant.mode.holds_a_rate()) {
                let mode = if target.borrows {
                    source::GrantMode::Pooled
                } else {
                    source::GrantMode::Starting
                };
                entries.tell_host(scene.agents, connection, plain_grant(Some(slice), mode));
            }
            return;
        };
        let burst = grant.terms.burst_bytes + grant.tolerance.bytes().unwrap_or(0);
        let old = Envelope { rate: entries.rate(), burst: Data::from_bytes(burst) };
        let is_outrun = entries.policer().is_some_and(|policer| policer.is_outrun);
        let most = if is_outrun { least.least(room) } else { least };
        let low = Allotment { bucket: old, borrows }.at_most(most);
        if low.bucket != old {
            let grant = grant_of(&scene.file.network, (slice, connection), low);
            entries.tell_host(scene.agents, connection, grant);
        }
        tally.told.extend(is_outrun.then_some(connection.host));
        // By its room, as a change that was dropped may have told it already.
        if room.least(least) != room && !connection.path.rated.is_empty() {
            tally.told.insert(connection.host);
            let paced = if low.bucket == old { room } else { old };
            let burst = slice.burst.min(paced.burst);
            let is_forgiven = least.burst - burst >= burst * (1.0 - least.rate / paced.rate);
            let longest = if is_forgiven { LONGEST_INTERVAL } else { LONGEST_UNFORGIVEN_INTERVAL };
            let interval = (paced.burst / paced.rate).min(longest);
            if !borrows && entries.policer().is_some_and(|policer| !policer.sender_borrows) {
                tally.pause = tally.pause.max(interval + connection.path.latency);
            }
        }
    }

    pub fn tighten(self, scene: &mut Scene<'_>, draft: &Draft, tally: &mut Tally) {
        let (Self { connection, slice, entries, step, .. }, network) = (self, &scene.file.network);
        let Some(policer) = entries.policer_mut() else { return };
        let low = policer.allotment.at_most(step.target.bucket);
        if low.bucket != policer.room || connection.state == FlowState::Inherited {
            policer.set(network, (slice, connection), low, &draft.weights(&step));
            publish(scene.agents, entries.for_data(network, connection));
            tally.told.extend(connection.routers(network));
        }
    }

    pub fn drain(self, scene: &Scene<'_>, tally: &mut Tally) {
        let Self { connection, slice, entries, links, step: Move { target, .. } } = self;
        if let Some(policer) = entries.policer_mut() {
            let rooms = [policer.room, policer.allotment.bucket];
            book(links, &connection.path, rooms, under_way(policer, Some(slice)), scene.now);
            policer.room = rooms[1];
            tally.raises |=
                policer.room != target.bucket || connection.state != FlowState::Admitted;
            return;
        }
        tally.raises = true;
        // Those of a host that borrows are in a pool, or under the guaranteed queue.
        for &link in connection.path.rated.iter().filter(|_| !connection.can_borrow) {
            let early = tally.early.entry(link).or_default();
            *early = *early + target.bucket;
        }
    }

    /// `is_bound` says whether the move's bound holds on its path.
    pub fn loosen(self, scene: &mut Scene<'_>, draft: &Draft, is_bound: bool, tally: &mut Tally) {
        let Self { connection, slice, entries, links, step } = self;
        let (network, target) = (&scene.file.network, step.target);
        let is_new = connection.state != FlowState::Admitted;
        let is_free = connection.source.is_some_and(|source| source.mode.borrows());
        let hands_over = !target.borrows
            && (entries.host_borrows(connection)
                || is_free && connection.can_be_lent_to(network, scene.agents));
        if entries.policer().is_none() {
            entries.routers = Routers::Policing(Policer::default());
        }
        let Some(policer) = entries.policer_mut() else { return };
        (policer.is_outrun, policer.bound) = (false, is_bound.then_some(step.bound));
        policer.constraint = draft.plan.as_ref().map(|plan| plan.constraints[step.booking]);
        // Its host must not be raised before they confirm, whichever change told them.
        tally.told.extend(connection.routers(network));
        if policer.allotment == target && !is_new && !hands_over {
            return;
        }
        let old = std::mem::replace(&mut policer.room, target.bucket);
        book(links, &connection.path, [old, target.bucket], Time::ZERO, scene.now);
        policer.sender_borrows |= hands_over;
        policer.set(network, (slice, connection), target, &draft.weights(&step));
        let acks = entries.for_acks(network, connection).filter(|_| is_new);
        publish(scene.agents, entries.for_data(network, connection).chain(acks));
    }

    pub fn raise(self, scene: &mut Scene<'_>) {
        let Self { connection, slice, entries, step, .. } = self;
        let grant = grant_of(&scene.file.network, (slice, connection), step.target);
        entries.tell_host(scene.agents, connection, grant);
    }
}
