//! What each step of a change does to one flow.

use rustc_hash::{FxHashMap, FxHashSet};
use tcpslice_common::host::source;

use super::draft::{Draft, Move};
use super::entries::{
    Allotment, Entries, Policer, Routers, WaitingHops, grant_of, plain_grant, publish,
};
use super::ledger::{Context, Ledger, book, under_way};
use super::link::Link;
use crate::calculus::Envelope;
use crate::controller::flows::flow::Flow;
use crate::controller::flows::state::FlowState;
use crate::controller::tunables::{LONGEST_INTERVAL, LONGEST_UNFORGIVEN_INTERVAL};
use crate::network::{LinkId, NodeId, Slice};
use crate::units::{Data, Time};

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
    pub flow: &'a Flow,
    slice: &'a Slice,
    entries: &'a mut Entries,
    links: &'a mut [Link],
    planned: Move,
}

impl<'a> Moving<'a> {
    /// Flows can close, or break, while a change is under way.
    pub fn new<'s: 'a>(
        context: &Context<'s>,
        ledger: &'a mut Ledger,
        planned: Move,
    ) -> Option<Self> {
        let flow = context.flows.get(planned.id).filter(|it| !it.state.is_broken())?;
        let slice = context.slice_of(flow)?;
        let (entries, links) = (ledger.entries.entry(planned.id).or_default(), &mut ledger.links);
        Some(Self { flow, slice, entries, links, planned })
    }

    pub fn slow(self, context: &mut Context<'_>, tally: &mut Tally) {
        let Self { flow, slice, entries, planned: Move { target, .. }, .. } = self;
        let least = target.bucket;
        let Some(grant) = entries.grant() else { return };
        let borrows = entries.host_borrows(flow);
        let reserved = entries.policer().map(|policer| policer.reserved);
        let Some(reserved) = reserved.filter(|_| grant.mode.holds_a_rate()) else {
            // It may not have heard yet that it lost an earlier grant.
            tally.told.insert(flow.host);
            // If it runs as best effort and is to be paced, it comes down to its minimum first.
            // It also gives up a grant that no router knows of.
            if !borrows && (!target.borrows || grant.mode.holds_a_rate()) {
                let mode = if target.borrows {
                    source::GrantMode::Pooled
                } else {
                    source::GrantMode::Starting
                };
                entries.tell_host(context.agents, flow, plain_grant(Some(slice), mode));
            }
            return;
        };
        let burst = grant.terms.burst_bytes + grant.tolerance.bytes().unwrap_or(0);
        let old = Envelope { rate: entries.rate(), burst: Data::from_bytes(burst) };
        let is_outrun = entries.policer().is_some_and(|policer| policer.is_outrun);
        let most = if is_outrun { least.least(reserved) } else { least };
        let low = Allotment { bucket: old, borrows }.at_most(most);
        if low.bucket != old {
            let grant = grant_of(&context.model.network, (slice, flow), low);
            entries.tell_host(context.agents, flow, grant);
        }
        tally.told.extend(is_outrun.then_some(flow.host));
        // By its reservation, as a change that was dropped may have told it already.
        if reserved.least(least) != reserved && !flow.path.rated.is_empty() {
            tally.told.insert(flow.host);
            let paced = if low.bucket == old { reserved } else { old };
            let burst = slice.burst.min(paced.burst);
            let is_forgiven = least.burst - burst >= burst * (1.0 - least.rate / paced.rate);
            let longest = if is_forgiven { LONGEST_INTERVAL } else { LONGEST_UNFORGIVEN_INTERVAL };
            let interval = (paced.burst / paced.rate).min(longest);
            if !borrows && entries.policer().is_some_and(|policer| !policer.sender_borrows) {
                tally.pause = tally.pause.max(interval + flow.path.latency);
            }
        }
    }

    pub fn tighten(self, context: &mut Context<'_>, draft: &Draft, tally: &mut Tally) {
        let (Self { flow, slice, entries, planned, .. }, network) = (self, &context.model.network);
        let Some(policer) = entries.policer_mut() else { return };
        let low = policer.allotment.at_most(planned.target.bucket);
        if low.bucket != policer.reserved || flow.state == FlowState::Inherited {
            policer.set(network, (slice, flow), low, &draft.weights(&planned));
            publish(context.agents, entries.for_data(network, flow));
            tally.told.extend(flow.routers(network));
        }
    }

    pub fn drain(self, context: &Context<'_>, tally: &mut Tally) {
        let Self { flow, slice, entries, links, planned: Move { target, .. } } = self;
        if let Some(policer) = entries.policer_mut() {
            let reserved = [policer.reserved, policer.allotment.bucket];
            book(links, &flow.path, reserved, under_way(policer, Some(slice)), context.now);
            policer.reserved = reserved[1];
            tally.raises |= policer.reserved != target.bucket || flow.state != FlowState::Admitted;
            return;
        }
        tally.raises = true;
        // Those of a host that borrows are in a pool, or under the guaranteed queue.
        for &link in flow.path.rated.iter().filter(|_| !flow.can_borrow) {
            let early = tally.early.entry(link).or_default();
            *early = *early + target.bucket;
        }
    }

    /// `is_bound` says whether the move's bound holds on its path.
    pub fn loosen(
        self,
        context: &mut Context<'_>,
        draft: &Draft,
        is_bound: bool,
        tally: &mut Tally,
    ) {
        let Self { flow, slice, entries, links, planned } = self;
        let (network, target) = (&context.model.network, planned.target);
        let is_new = flow.state != FlowState::Admitted;
        let is_free = flow.source.is_some_and(|source| source.mode.borrows());
        let hands_over = !target.borrows
            && (entries.host_borrows(flow)
                || is_free && flow.can_be_lent_to(network, context.agents));
        if entries.policer().is_none() {
            let sends_ect = !flow.is_tried_without_ecn || context.agents.all()[flow.host].needs_ecn;
            let waiting = match flow.path.rated.len() {
                ..=1 => WaitingHops::None,
                _ if sends_ect => WaitingHops::Later,
                _ => WaitingHops::First,
            };
            entries.routers = Routers::Policing(Policer { waiting, ..Policer::default() });
        }
        let Some(policer) = entries.policer_mut() else { return };
        (policer.is_outrun, policer.bound) = (false, is_bound.then_some(planned.bound));
        policer.constraint = draft.plan.as_ref().map(|plan| plan.constraints[planned.reservation]);
        // Its host must not be raised before they confirm, whichever change told them.
        tally.told.extend(flow.routers(network));
        if policer.allotment == target && !is_new && !hands_over {
            return;
        }
        let old = std::mem::replace(&mut policer.reserved, target.bucket);
        book(links, &flow.path, [old, target.bucket], Time::ZERO, context.now);
        policer.sender_borrows |= hands_over;
        policer.set(network, (slice, flow), target, &draft.weights(&planned));
        let acks = entries.for_acks(network, flow).filter(|_| is_new);
        publish(context.agents, entries.for_data(network, flow).chain(acks));
    }

    pub fn follow(self, context: &mut Context<'_>, tally: &mut Tally) {
        let (Self { flow, entries, .. }, network) = (self, &context.model.network);
        let waiting = entries.policer_mut().map(|it| std::mem::take(&mut it.waiting));
        let Some(waiting) = waiting.filter(|it| *it != WaitingHops::None) else { return };
        let hops = entries.for_data(network, flow).enumerate();
        let due = hops.filter(|(hop, _)| waiting.contains(*hop)).map(|(_, entry)| entry);
        publish(context.agents, due.inspect(|(node, ..)| _ = tally.told.insert(*node)));
    }

    pub fn raise(self, context: &mut Context<'_>) {
        let Self { flow, slice, entries, planned, .. } = self;
        let grant = grant_of(&context.model.network, (slice, flow), planned.target);
        entries.tell_host(context.agents, flow, grant);
    }
}
