//! Make-before-break: from one safe allocation to the next, through safe states only.
//!
//! | Step | Tells | Then waits for the agents, and for |
//! |---|---|---|
//! | Slow | hosts: the lesser of the old and the new rate | packets paced at the old rate to pass the policer |
//! | Tighten | routers: the same | the queues to drain |
//! | Loosen | routers: the new rate | |
//! | Raise | hosts: the new rate | |
//!
//! Bounds only grow with rates, so the lesser of two safe allocations is safe, and a source is
//! never faster than its policer.

use std::sync::Arc;

use rustc_hash::FxHashMap;
use tcpslice_common::source;
use tcpslice_common::units::Nanos;

use super::agents::Awaited;
use super::flow::{Flow, Level, Standing, plain_grant, publish};
use super::job::Planned;
use super::{Activity, Controller};
use crate::calculus::Bucket;
use crate::network::{LinkId, Network, Slice};
use crate::units::{Data, Rate, Time};

/// A source slower than one packet in this time is not waited for; its policer forgives a packet.
const LONGEST_INTERVAL: Time = Time::from_millis(25.0);
/// A newcomer gives up after a second, so no drain may take as long.
const LONGEST_DRAIN: Time = Time::from_millis(400.0);

pub(super) struct Change {
    pub serial: u64,
    pub level: Level,
    pub weights: Vec<f32>,
}

#[derive(Clone, Copy)]
enum Step {
    Slow,
    Tighten,
    Loosen,
    Raise,
}

pub(super) struct Transition {
    changes: Vec<Change>,
    spare: Vec<Bucket>,
    earlier: Option<Arc<Planned>>,
    next: Step,
    awaited: Awaited,
    /// Counts from the last confirmation.
    pause: Time,
    resumes_at: Option<Nanos>,
    /// The pause that a dropped change had yet to make, for the hosts that it slowed.
    owed: Time,
}

impl Transition {
    pub fn new(changes: Vec<Change>, spare: Vec<Bucket>, earlier: Option<Arc<Planned>>) -> Self {
        Self {
            changes,
            spare,
            earlier,
            next: Step::Slow,
            awaited: Awaited::default(),
            pause: Time::ZERO,
            resumes_at: None,
            owed: Time::ZERO,
        }
    }

    /// The routers still hold what they held before it.
    pub fn has_only_slowed(&self) -> bool {
        matches!(self.next, Step::Tighten)
    }

    #[must_use]
    pub fn in_place_of(self, dropped: Option<Box<Self>>) -> Self {
        match dropped.filter(|dropped| dropped.has_only_slowed()) {
            Some(dropped) => Self { earlier: dropped.earlier, owed: dropped.pause, ..self },
            None => self,
        }
    }

    pub fn deadline(&self) -> Option<Nanos> {
        self.resumes_at
    }
}

impl Controller {
    /// Connections that open within one period are let in together. If the first were raised
    /// alone, it would take the room through which the others' first packets must drain.
    pub(super) fn gather_newcomer(&mut self, now: Nanos) {
        let is_early = now.since(*self.gathering_since.get_or_insert(now))
            < self.network.control.period.nanos();
        if is_early && matches!(&self.activity, Activity::Changing(it) if it.has_only_slowed()) {
            self.replan();
        }
    }

    pub(super) fn step_transition(&mut self, now: Nanos) {
        while let Activity::Changing(transition) = &mut self.activity {
            if !self.agents.have_confirmed(&mut transition.awaited) {
                return;
            }
            let drained_at =
                if matches!(transition.next, Step::Loosen) { self.drained_at } else { now };
            if now
                < *transition
                    .resumes_at
                    .get_or_insert((now + transition.pause.nanos()).max(drained_at))
            {
                return;
            }
            let Activity::Changing(mut transition) =
                std::mem::replace(&mut self.activity, Activity::Idle)
            else {
                return;
            };
            (transition.next, transition.pause) = match transition.next {
                Step::Slow => (Step::Tighten, self.slow(&transition).max(transition.owed)),
                Step::Tighten => (Step::Loosen, self.tighten(&transition)),
                Step::Loosen => (Step::Raise, self.loosen(&transition)),
                Step::Raise => return self.raise(&transition),
            };
            (transition.awaited, transition.resumes_at) = (self.agents.outstanding(), None);
            self.activity = Activity::Changing(transition);
        }
    }

    /// Flows can close, or break, while a change is under way.
    fn for_each_change(
        &mut self,
        transition: &Transition,
        mut act: impl FnMut(Context<'_>, &Change),
    ) {
        for change in &transition.changes {
            let flow = self
                .flows
                .all
                .get_mut(&change.serial)
                .filter(|flow| !matches!(flow.standing, Standing::Broken(_)));
            if let Some((slice, flow)) =
                flow.and_then(|flow| Some((&self.network.slices[flow.slice?], flow)))
            {
                act(
                    Context { network: &self.network, agents: &mut self.agents, slice, flow },
                    change,
                );
            }
        }
    }

    fn slow(&mut self, transition: &Transition) -> Time {
        let mut pause = Time::ZERO;
        self.for_each_change(transition, |Context { network, agents, slice, flow }, change| {
            let Some(grant) = flow.grant else { return };
            let (burst, borrows) = (Data::from_bytes(grant.terms.burst_bytes), flow.borrows());
            let old = Level { rate: flow.rate(), burst, borrows };
            if !flow.is_admitted() {
                // If it runs as best effort and is to be paced, it comes down to its minimum first.
                if !borrows && !change.level.borrows {
                    flow.tell_host(agents, plain_grant(Some(slice), source::Mode::Starting));
                }
                return;
            }
            if old.least(change.level) != old {
                flow.tell_host(agents, flow.grant_at(network, slice, old.least(change.level)));
                if !borrows {
                    pause =
                        pause.max((old.burst / old.rate).min(LONGEST_INTERVAL) + flow.path.latency);
                }
            }
        });
        pause
    }

    fn tighten(&mut self, transition: &Transition) -> Time {
        let mut pause = Time::ZERO;
        let mut newcomers: FxHashMap<LinkId, Bucket> = FxHashMap::default();
        self.for_each_change(transition, |Context { network, agents, slice, flow }, change| {
            let Some(old) = flow.policed else {
                for &link in &flow.path.rated {
                    let early = newcomers.entry(link).or_default();
                    *early = Bucket {
                        burst: early.burst + slice.burst,
                        rate: early.rate + change.level.rate,
                    };
                }
                return;
            };
            if old.least(change.level) != old {
                flow.price(slice, old.least(change.level), &change.weights);
                publish(agents, flow.data_policies(network));
                // On one link the backlog is within the bursts at any rates. Further on, bursts
                // that grew at the old rate are still under way.
                let bound =
                    transition.earlier.as_ref().and_then(|earlier| earlier.bound_of(change.serial));
                pause = pause.max(bound.filter(|_| flow.path.rated.len() > 1).unwrap_or_default());
            }
        });
        // The newcomers' first packets drain through the room that has been made for them.
        pause = newcomers
            .values()
            .map(|early| early.burst / early.rate.max(Rate(1.0)))
            .fold(pause, |a, b| a.max(b.min(LONGEST_INTERVAL)));
        self.change_allowances(&transition.spare, |old, new| Bucket {
            burst: old.burst.min(new.burst),
            rate: old.rate.min(new.rate),
        });
        pause.max(self.lending.tighten(&self.network, &mut self.agents)).min(LONGEST_DRAIN)
    }

    fn loosen(&mut self, transition: &Transition) -> Time {
        if std::mem::take(&mut self.setup_is_stale) {
            (0..self.network.nodes.len()).for_each(|node| self.send_setup(node));
        }
        self.for_each_change(transition, |Context { network, agents, slice, flow }, change| {
            let hands_over = flow.borrows() && !change.level.borrows;
            if flow.policed == Some(change.level) && !flow.is_stale && !hands_over {
                return;
            }
            let is_new = flow.policed.is_none() || flow.is_stale;
            if !flow.is_admitted() {
                flow.standing = Standing::Waiting;
            }
            flow.is_handing_over |= hands_over;
            flow.price(slice, change.level, &change.weights);
            publish(
                agents,
                flow.data_policies(network).chain(flow.ack_policies(network).filter(|_| is_new)),
            );
        });
        self.change_allowances(&transition.spare, |_, new| new);
        self.lending.loosen(&self.network, &mut self.agents);
        Time::ZERO
    }

    fn raise(&mut self, transition: &Transition) {
        let mut admitted = 0;
        self.for_each_change(transition, |Context { network, agents, slice, flow }, change| {
            admitted += u64::from(!flow.is_admitted());
            (flow.standing, flow.is_stale) = (Standing::Admitted, false);
            flow.tell_host(agents, flow.grant_at(network, slice, change.level));
        });
        self.counters.admitted += admitted;
        self.gathering_since = None;
    }

    fn change_allowances(&mut self, spare: &[Bucket], choose: fn(Bucket, Bucket) -> Bucket) {
        for (link, &new) in spare.iter().enumerate() {
            let chosen = choose(self.spare[link], new);
            if std::mem::replace(&mut self.spare[link], chosen) != chosen {
                self.send_allowance(link);
            }
        }
    }
}

struct Context<'a> {
    network: &'a Network,
    agents: &'a mut super::agents::Agents,
    slice: &'a Slice,
    flow: &'a mut Flow,
}
