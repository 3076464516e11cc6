//! Make-before-break: from one safe allocation of a domain to the next, through safe states only.
//!
//! | Step | Tells | Then waits for those agents, and for |
//! |---|---|---|
//! | Read | nobody; it finds what the plan changes | |
//! | Slow | hosts: the lesser of the old and the new rate | packets paced at the old rate to pass the policer |
//! | Tighten | routers: the same | |
//! | Drain | | the queues to drain |
//! | Reshape | routers: the rates and levels of a new model | |
//! | Bound | `status`: the new bounds | |
//! | Loosen | routers: the new rate | |
//! | Follow | those of a newcomer's routers that had to wait for its others: the same | |
//! | Raise | hosts: the new rate | |
//!
//! A slice that changes its level has left the guaranteed queues by the end of Drain, and is admitted
//! again by Loosen, so no other slice meets it in a queue where it does not belong.
//!
//! Bounds only grow with rates, so the lesser of two safe allocations is safe, and a source is
//! never faster than its policer. That holds in the middle of a step too, so each can take its time.

use std::sync::Arc;

use tcpslice_common::units::Nanos;

use super::draft::{Draft, LinkMove};
use super::entries::Entries;
use super::ledger::{Context, Ledger};
use super::link::{Holder, Link};
use super::moving::{Moving, Tally};
use crate::allocate::headroom::Headroom;
use crate::controller::agents::{Agents, Receipt};
use crate::controller::flows::state::Event;
use crate::controller::ids::FlowId;
use crate::controller::tunables::LONGEST_INTERVAL;
use crate::model::LevelTable;
use crate::network::LinkId;
use crate::units::{Rate, Time};

#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
enum Step {
    #[default]
    Read,
    Slow,
    Tighten,
    Drain,
    Reshape,
    Bound,
    Loosen,
    Follow,
    Raise,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Progress {
    Waits,
    /// It needs an agent that does not answer.
    IsStuck,
    IsDone,
}

#[derive(Default)]
pub(super) struct Change {
    pub draft: Draft,
    step: Step,
    /// How far the step has got.
    next: usize,
    tally: Tally,
    awaited: Vec<Receipt>,
    /// Counts from the last confirmation.
    pause: Time,
    resumes_at: Option<Nanos>,
    unconfirmed: UnconfirmedLinks,
}

/// A bound holds only where the links are as the plan takes them to be, upstream too.
#[derive(Default)]
struct UnconfirmedLinks {
    links: Vec<LinkId>,
    spreads: bool,
}

impl UnconfirmedLinks {
    fn new(draft: &Draft, ledger: &Ledger, is_sure: impl Fn(&Link) -> bool) -> Self {
        let unsure = || draft.links.iter().filter(|link| !is_sure(ledger.link(link.id)));
        Self {
            links: unsure().map(|link| link.id).collect(),
            spreads: unsure().any(|link| link.feeds_others),
        }
    }

    fn spares(&self, links: &[LinkId]) -> bool {
        !self.spreads && !links.iter().any(|link| self.links.binary_search(link).is_ok())
    }
}

impl Change {
    pub fn new(draft: Draft) -> Self {
        Self { draft, ..Self::default() }
    }

    /// `None` in the middle of a step, which waits for the work budget and not for time.
    pub fn deadline(&self, now: Nanos) -> Option<Nanos> {
        self.resumes_at.filter(|at| *at > now)
    }

    pub fn is_stuck(&self, agents: &Agents) -> bool {
        !self.draft.nodes.iter().all(|&node| agents.is_responsive(node))
    }

    /// The routers still hold what they held before it.
    pub fn has_only_slowed(&self) -> bool {
        (self.step, self.next) == (Step::Tighten, 0)
    }

    /// It has long to wait yet for the queues. The links remember that for a change in its place.
    pub fn is_long_draining(&self, now: Nanos) -> bool {
        self.step == Step::Reshape && self.resumes_at > Some(now + LONGEST_INTERVAL.nanos())
    }

    /// Takes the steps that are due, and adds those that have got their grants to `granted`.
    pub fn advance(
        &mut self,
        context: &mut Context<'_>,
        ledger: &mut Ledger,
        granted: &mut Vec<(FlowId, Event)>,
    ) -> Progress {
        loop {
            while self.awaited.pop_if(|receipt| context.agents.has_confirmed(*receipt)).is_some() {}
            if !self.awaited.is_empty()
                || context.now < *self.resumes_at.get_or_insert(context.now + self.pause.nanos())
                || !self.walk(context, ledger, granted)
            {
                return Progress::Waits;
            }
            self.step = match self.step {
                Step::Read => {
                    self.draft.add_routers(context, ledger);
                    if self.is_stuck(context.agents) {
                        return Progress::IsStuck;
                    }
                    Step::Slow
                }
                Step::Slow => Step::Tighten,
                Step::Tighten => {
                    self.awaited.append(&mut self.draft.leftovers);
                    Step::Drain
                }
                Step::Drain => {
                    self.tally.pause = self.time_to_drain(ledger, context.now);
                    Step::Reshape
                }
                Step::Reshape => self.reshape(context, ledger),
                Step::Bound => Step::Loosen,
                Step::Loosen => Step::Follow,
                Step::Follow => Step::Raise,
                Step::Raise => return Progress::IsDone,
            };
            let Tally { told, pause, .. } = std::mem::take(&mut self.tally);
            self.awaited.extend(told.into_iter().map(|node| context.agents.receipt(node)));
            (self.next, self.pause, self.resumes_at) = (0, pause, None);
        }
    }

    /// Takes the step for its flows, and then for its links. Returns true after the last.
    fn walk(
        &mut self,
        context: &mut Context<'_>,
        ledger: &mut Ledger,
        granted: &mut Vec<(FlowId, Event)>,
    ) -> bool {
        let Self { draft, step, next, tally, unconfirmed, .. } = self;
        let (moves, links) = (draft.moves.len(), draft.links.len());
        match step {
            Step::Read => {
                let Some(plan) = draft.plan.clone() else { return true };
                context.walk(next, draft.reservations.len(), |context, at| {
                    draft.read_reservation((context, ledger), &plan, draft.reservations[at]);
                })
            }
            Step::Reshape => true,
            Step::Bound => context.walk(next, draft.bounds.len() + links, |context, at| {
                set_bound(context, ledger, (draft, unconfirmed), at);
            }),
            _ => context.walk(next, moves + links, |context, at| {
                let Some(&own) = draft.moves.get(at) else {
                    return step_link(context, ledger, (draft, *step), at - moves, tally);
                };
                // A plan has taken this provisional flow over, or it has lost its headroom.
                let is_void = draft.plan.is_none() && !ledger.provisional.contains(own.id);
                let Some(moving) = Moving::new(context, ledger, own).filter(|_| !is_void) else {
                    return;
                };
                match step {
                    Step::Slow => moving.slow(context, tally),
                    Step::Tighten => moving.tighten(context, draft, tally),
                    Step::Drain => moving.drain(context, tally),
                    Step::Loosen => {
                        let is_bound = unconfirmed.spares(&moving.flow.path.rated);
                        moving.loosen(context, draft, is_bound, tally);
                    }
                    Step::Follow => moving.follow(context, tally),
                    _ => {
                        moving.raise(context);
                        let is_provisional = draft.plan.is_none();
                        granted.push((own.id, Event::Granted { is_provisional }));
                    }
                }
            }),
        }
    }

    /// One that only lowers need not wait. The links remember their backlogs for the next one.
    fn time_to_drain(&self, ledger: &Ledger, now: Nanos) -> Time {
        if !self.tally.raises && self.draft.headroom.as_ref().is_none_or(Headroom::is_empty) {
            return Time::ZERO;
        }
        // The newcomers' first packets drain through the room that has been made for them.
        let early = self.tally.early.values();
        let first_packets =
            early.map(|it| (it.burst / it.rate.max(Rate(1.0))).min(LONGEST_INTERVAL));
        let backlogs = self.draft.links.iter().map(|it| ledger.link(it.id).drained_at().since(now));
        first_packets.chain(backlogs.map(Time::from)).fold(Time::ZERO, Time::max)
    }

    /// It is taken once more when its routers have confirmed, and then finds nothing to tell.
    fn reshape(&mut self, context: &mut Context<'_>, ledger: &mut Ledger) -> Step {
        let (model, network, draft) = (context.model, &context.model.network, &self.draft);
        let mut has_new_rates = false;
        for id in draft.links.iter().filter(|link| link.pools.is_some()).map(|link| link.id) {
            let (link, node) = (&mut ledger.links[id], network.links[id].shaper());
            if link.is_shaped(model, context.agents) {
                continue;
            }
            if std::mem::replace(&mut link.levels, Arc::clone(&model.levels)) != model.levels {
                link.send(network, context.agents);
            }
            if std::mem::replace(&mut link.rate, network.links[id].rate) != link.rate {
                ledger.send_setup(context, node);
                has_new_rates = true;
            }
            ledger.links[id].reshaped = Some(context.agents.receipt(node));
            self.tally.told.insert(node);
        }
        if self.tally.told.is_empty() {
            // A router that is away may have other queues, or an earlier controller's pools.
            let is_sure =
                |link: &Link| link.reserved.is_some() && link.is_shaped(model, context.agents);
            self.unconfirmed = UnconfirmedLinks::new(draft, ledger, is_sure);
            if let Some((plan, headroom)) = self.draft.plan.as_ref().zip(self.draft.headroom.take())
            {
                let headroom =
                    if self.unconfirmed.links.is_empty() { headroom } else { Headroom::default() };
                ledger.provisional.follow(plan, &self.draft.places, headroom);
            }
            return Step::Bound;
        }
        if has_new_rates {
            // Links change their rates one by one, and no analysis has seen the mixture.
            let (unconfirmed, count) = (
                UnconfirmedLinks::new(draft, ledger, |_| false),
                draft.bounds.len() + draft.links.len(),
            );
            (0..count).for_each(|at| set_bound(context, ledger, (draft, &unconfirmed), at));
        }
        Step::Reshape
    }
}

/// `at` counts through the draft's bounds, and then through its links.
fn set_bound(
    context: &Context<'_>,
    ledger: &mut Ledger,
    (draft, unconfirmed): (&Draft, &UnconfirmedLinks),
    at: usize,
) {
    let Some(&(id, bound)) = draft.bounds.get(at) else {
        let LinkMove { id, pool_bounds, price, .. } = &draft.links[at - draft.bounds.len()];
        let link = &mut ledger.links[*id];
        link.pool_bounds =
            if unconfirmed.spares(&[*id]) { pool_bounds.clone() } else { Vec::new() };
        link.price = *price;
        return;
    };
    if let Some(policer) = ledger.entries.get_mut(&id).and_then(Entries::policer_mut) {
        let holds = context.flows.get(id).is_some_and(|it| unconfirmed.spares(&it.path.rated));
        policer.bound = (holds && !policer.is_outrun).then_some(bound);
        policer.constraint =
            draft.plan.as_ref().and_then(|it| Some(it.constraints[it.index_of(id.key())?]));
    }
}

fn step_link(
    context: &mut Context<'_>,
    ledger: &mut Ledger,
    (draft, step): (&Draft, Step),
    at: usize,
    tally: &mut Tally,
) {
    let LinkMove { id, pools: Some(pools), .. } = &draft.links[at] else { return };
    let (network, link) = (&context.model.network, &mut ledger.links[*id]);
    match step {
        Step::Tighten => {
            let mut most = pools.clone();
            let level = |table: &LevelTable, id: &u32| table.get(id).copied();
            most.retain(|holder, _| match holder {
                Holder::Slice(id) => level(&link.levels, id) == level(&context.model.levels, id),
                // What is spare was found for other levels than the link has yet.
                Holder::Spare(_) | Holder::Signals(_) => link.levels == context.model.levels,
            });
            if link.tighten(network, context.agents, &most) {
                tally.told.insert(network.links[*id].shaper());
            }
        }
        Step::Drain => {
            link.book_pools(context.now);
            tally.raises |= !(link.is_at(pools) && link.is_shaped(context.model, context.agents));
        }
        Step::Loosen => {
            link.tell(network, context.agents, pools.clone());
            link.book_pools(context.now);
        }
        _ => {}
    }
}
