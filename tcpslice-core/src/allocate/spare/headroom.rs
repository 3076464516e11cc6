//! Headroom, which a plan keeps for connections that are yet to come, so that they need no analysis.
//!
//! Each level of each link gets one more bucket, which the analysis counts as a flow of one hop. A
//! newcomer takes from it on each of its links: its `min_rate`, and its burst as it can have
//! grown by then. Its packets then wait no longer than TFA has found for each of those links.

use std::collections::BTreeMap;

use rustc_hash::FxHashMap;

use super::allowance::Slack;
use crate::allocate::admission::admitted::Admission;
use crate::allocate::admission::pools::held_reservation;
use crate::allocate::analysis::Analysis;
use crate::allocate::keys::{Owner, is_connection};
use crate::allocate::reservation::Reservation;
use crate::calculus::{Approach, Envelope};
use crate::network::{LinkId, Network, PriorityLevel};
use crate::units::{Data, Rate, Time};

/// Headroom must last while its plan is made and rolled out, and the next one too. So it holds this
/// many times what has come for one plan, and some flows' worth for chance.
const PLANS_AHEAD: f64 = 3.0;
const FLOWS_FOR_CHANCE: f64 = 6.0;
/// It costs the others rate, so it is at most this part of what they hold, or two flows' worth.
const MOST_PART: f64 = 0.3;
const LEAST_FLOWS: f64 = 2.0;
const MOST_TRIES: usize = 3;

/// Rates are chosen for promises this much tighter, as a newcomer's path can be a little longer than
/// any that the plan knows. It must be this much under its own, as the next plan can differ.
const PLANNED_PART: f64 = 0.96;
const FAST_ADMISSION_PART: f64 = 0.98;

/// By link and level.
pub(crate) type LinkBuckets = BTreeMap<(LinkId, PriorityLevel), Envelope>;

/// What the reservation takes on each of its links. It reaches none later than its promise allows.
pub(crate) fn buckets_of(
    reservation: &Reservation,
    level: PriorityLevel,
) -> impl Iterator<Item = ((LinkId, PriorityLevel), Envelope)> {
    reservation.path.rated.iter().enumerate().map(move |(hop, &link)| {
        let grown = if hop == 0 { Data::ZERO } else { reservation.min_rate * reservation.delay };
        ((link, level), Envelope { burst: reservation.burst + grown, rate: reservation.min_rate })
    })
}

/// Adds the headroom that fits beside the reservations, where `is_wanted`. `arrivals` came for one plan.
pub(crate) fn add_headroom(
    network: &Network,
    reservations: &mut Vec<Reservation>,
    arrivals: &LinkBuckets,
    is_wanted: impl Fn(LinkId) -> bool,
) {
    let mut held: FxHashMap<(LinkId, PriorityLevel), (Envelope, f64)> = FxHashMap::default();
    for reservation in
        reservations.iter().filter(|it| is_connection(it.key) && it.delay.is_finite())
    {
        for (place, needed) in
            buckets_of(reservation, reservation.level(network)).filter(|it| is_wanted(it.0.0))
        {
            let (all, count) = held.entry(place).or_default();
            (*all, *count) = (*all + needed, *count + 1.0);
        }
    }
    let headroom = |((link, level), (all, count)): ((LinkId, PriorityLevel), (Envelope, f64))| {
        let mean_times = |flows: f64| all.times(flows / count);
        let expected = arrivals.get(&(link, level)).copied().unwrap_or_default();
        let wanted = expected.times(PLANS_AHEAD) + mean_times(FLOWS_FOR_CHANCE);
        let bucket = wanted.least(all.times(MOST_PART).greatest(mean_times(LEAST_FLOWS)));
        Reservation {
            key: Owner::Headroom(level).key(link),
            ..held_reservation(network, link, level, bucket)
        }
    };
    let mut headrooms: Vec<Reservation> = held.into_iter().map(headroom).collect();
    if headrooms.is_empty() {
        return;
    }
    headrooms.sort_unstable_by_key(|reservation| reservation.key);
    // They take nothing that a slice's total or a promise needs, and so keep nobody out.
    let mut admission = Admission::holding(network, reservations.iter().cloned());
    for _ in 0..MOST_TRIES {
        admission.truncate(reservations.len());
        headrooms.retain(|it| {
            let fits = admission.full_link(it).is_none();
            fits.then(|| admission.push(it.clone())).is_some()
        });
        let (analysed, bounds, broken) = admission.analyse();
        if broken.is_empty() {
            for (reservation, least) in reservations.iter_mut().zip(bounds) {
                if is_connection(reservation.key)
                    && reservation.path.rated.iter().any(|&it| is_wanted(it))
                {
                    reservation.delay =
                        reservation.delay.min(least.time.max(reservation.delay * PLANNED_PART));
                }
            }
            return reservations.append(&mut headrooms);
        }
        let mut is_tight = vec![false; network.links.len()];
        broken.iter().flat_map(|&it| &analysed[it].path.rated).for_each(|&it| is_tight[it] = true);
        headrooms.retain(|headroom| !is_tight[headroom.path.rated[0]]);
    }
}

/// What is left of one plan's headroom.
#[derive(Debug, Default)]
pub(crate) struct Headroom {
    left: FxHashMap<(LinkId, PriorityLevel), Envelope>,
    /// By approach. `None` stands for any that is not here.
    waits: FxHashMap<(Option<Approach>, LinkId, PriorityLevel), Time>,
}

impl Headroom {
    /// One for each of `count` domains, given the domain of each link.
    pub fn by_domain(
        analysis: &Analysis<'_>,
        (rates, slack): (&[Rate], &Slack),
        count: usize,
        domain_of: impl Fn(LinkId) -> Option<usize>,
    ) -> Vec<Self> {
        let mut all: Vec<Self> = (0..count).map(|_| Self::default()).collect();
        for reservation in analysis.claims {
            if let Some(Owner::Headroom(level)) = Owner::of_key(reservation.key) {
                let (link, bucket) = (
                    reservation.path.rated[0],
                    Envelope { burst: reservation.burst, rate: reservation.min_rate },
                );
                domain_of(link).map(|domain| all[domain].left.insert((link, level), bucket));
            }
        }
        if all.iter().any(|headroom| !headroom.is_empty()) {
            let spare =
                |link: LinkId, level: PriorityLevel| slack.spare[link][level.index()].both();
            for (turn, wait) in analysis.waits(rates, &slack.tolerances, spare) {
                if let Some(domain) = domain_of(turn.1) {
                    let longest = all[domain].waits.entry(turn).or_default();
                    *longest = longest.max(wait);
                }
            }
        }
        all
    }

    pub fn is_empty(&self) -> bool {
        self.left.is_empty()
    }

    pub fn has(&self, link: LinkId, level: PriorityLevel) -> bool {
        self.left.contains_key(&(link, level))
    }

    /// Whether there is enough for it, and it has delay to spare for the next plan.
    pub fn welcomes(&self, reservation: &Reservation, level: PriorityLevel) -> bool {
        self.bound(reservation, level)
            .is_some_and(|bound| bound <= reservation.delay * FAST_ADMISSION_PART)
    }

    /// Takes what it needs, if there is enough and it keeps its promise there.
    pub fn take(&mut self, reservation: &Reservation, level: PriorityLevel) -> bool {
        let fits =
            self.bound(reservation, level).is_some_and(|bound| reservation.is_kept_by(bound));
        for (place, needed) in buckets_of(reservation, level).filter(|_| fits) {
            self.left.entry(place).and_modify(|left| *left = *left + needed.times(-1.0));
        }
        fits
    }

    fn bound(&self, reservation: &Reservation, level: PriorityLevel) -> Option<Time> {
        let hops = buckets_of(reservation, level).zip(reservation.path.hops());
        let waits = hops.map(|((_, needed), (link, approach))| {
            self.left.get(&(link, level)).filter(|left| left.least(needed) == needed)?;
            let wait_after = |it: Option<Approach>| self.waits.get(&(it, link, level)).copied();
            wait_after(approach).or_else(|| wait_after(None))
        });
        Some(waits.sum::<Option<Time>>()? + reservation.path.latency)
    }

    pub fn give_up(&mut self, is_lost: impl Fn(LinkId) -> bool) {
        self.left.retain(|&(link, _), _| !is_lost(link));
    }
}
