//! The pools of the slices with `messages`, as reservations that the analysis counts like any flow.
//!
//! Each link polices a slice's pool afresh, so each pool is a reservation of one hop. Its promise is
//! that link's *budget*, a part of the slice's delay. A message's bound is the sum of its hops' bounds;
//! `docs/bounds.md` has the derivation.

use std::collections::BTreeMap;

use super::Patience;
use super::admitted::Admission;
use super::wish::{Wish, explain, fit};
use crate::allocate::budgets::{one_hop, work_to_split};
use crate::allocate::keys::Owner;
use crate::allocate::reservation::Reservation;
use crate::calculus::Envelope;
use crate::network::{LinkId, Network, Path, PriorityLevel, SliceId};
use crate::units::{Data, Rate, Time};

/// For finding the slices that do not fit. A file that fits is never cut short, as all its slices are
/// first tried together.
const PATIENCE_TO_TRY: Patience = Patience(10_000_000);
/// For saying what would make the first of those fit, which is all that a controller reports.
const PATIENCE_TO_EXPLAIN_ONE: Patience = Patience(25_000_000);
/// Later ones are explained until all have taken this much.
const PATIENCE_TO_EXPLAIN_ALL: Patience = Patience(3_000_000);

const UNTRIED: &str = "it was not tried, as the file is large and its slices do not all fit; ease or \
    remove some of those with `messages` or `total_min_rate`";

fn pool_key(slice: SliceId, link: LinkId) -> u64 {
    Owner::Pool(slice).key(link)
}

/// Up to `wanted` more for the pool of a level's slices without `messages`. It competes as one flow.
pub(crate) fn spare_reservation(
    network: &Network,
    link: LinkId,
    level: PriorityLevel,
    wanted: Rate,
) -> Reservation {
    Reservation {
        key: Owner::Spare(level).key(link),
        slice: network.slice_at(level),
        path: one_hop(link),
        delay: Time::INFINITE,
        min_rate: Rate::ZERO,
        max_rate: wanted,
        burst: Data::ZERO,
        weight: network.slices.iter().map(|slice| slice.weight).reduce(f64::max).unwrap_or(1.0),
    }
}

/// Up to `wanted` for a slice's senders that no grant speaks for. It counts towards its totals.
pub(crate) fn unpaced_reservation(
    network: &Network,
    link: LinkId,
    slice: SliceId,
    wanted: Rate,
) -> Reservation {
    let (key, weight) = (Owner::Unpaced(slice).key(link), network.slices[slice].weight);
    Reservation {
        key,
        slice,
        weight,
        ..spare_reservation(network, link, PriorityLevel::FIRST, wanted)
    }
}

pub(crate) fn held_reservation(
    network: &Network,
    link: LinkId,
    level: PriorityLevel,
    held: Envelope,
) -> Reservation {
    let reservation = spare_reservation(network, link, level, Rate::ZERO).fixed_at(held);
    Reservation { key: Owner::Held(level).key(link), ..reservation }
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Pools {
    /// In the order of their keys. They fit together.
    pub reservations: Vec<Reservation>,
    /// The slices whose pools or totals do not fit beside those before them, and why.
    pub refused: BTreeMap<SliceId, String>,
}

impl Network {
    /// Fails, with what would fit, if the links cannot carry the slices' `messages` and totals.
    pub fn check_pools(&self) -> Result<(), String> {
        Pools::new(self).check(self)
    }
}

impl Pools {
    pub fn new(network: &Network) -> Self {
        let (mut admission, mut refused) = (Admission::new(network), BTreeMap::new());
        keep_totals(&mut admission, &mut refused);
        let reservations = fit_pools(&mut admission, &mut refused);
        Self { reservations, refused }
    }

    pub fn check(&self, network: &Network) -> Result<(), String> {
        self.refused.first_key_value().map_or(Ok(()), |(&slice, reason)| {
            Err(format!("slice {} is refused: {reason}", network.slices[slice].name))
        })
    }

    pub fn get(&self, slice: SliceId, link: LinkId) -> Option<&Reservation> {
        let found = self
            .reservations
            .binary_search_by_key(&pool_key(slice, link), |reservation| reservation.key);
        found.ok().map(|index| &self.reservations[index])
    }

    /// Whether a message of `slice` is promised its delay along `path`.
    pub fn cover(&self, network: &Network, slice: SliceId, path: &Path) -> bool {
        let budget = |&link: &LinkId| self.get(slice, link).map(|reservation| reservation.delay);
        let budgets: Option<Time> = path.rated.iter().map(budget).sum();
        let promise = network.slices[slice].delay * (1.0 + 1e-9);
        network.slices[slice].messages.is_some()
            && !self.refused.contains_key(&slice)
            && budgets.is_some_and(|budgets| budgets + path.latency <= promise)
    }

    /// From `write` to arrival on the slowest of the slice's ways.
    pub fn message_bound(
        &self,
        network: &Network,
        slice: SliceId,
        bound_along: impl Fn(&Path) -> Option<Time>,
    ) -> Option<Time> {
        let ways = network.slices[slice].declarations.iter().flat_map(|it| &it.ways);
        let bounds = ways.map(|way| bound_along(way));
        let worst = bounds.reduce(|a, b| Some(a?.max(b?))).flatten();
        worst.filter(|_| !self.refused.contains_key(&slice))
    }
}

pub(crate) fn message_bound_along(
    slice: SliceId,
    path: &Path,
    bound_of: impl Fn(u64) -> Option<Time>,
) -> Option<Time> {
    let hops: Option<Time> = path.rated.iter().map(|&link| bound_of(pool_key(slice, link))).sum();
    Some(hops? + path.latency)
}

/// Offers `items` to `take` in runs: all at once, half as many when that fails, and twice as many when
/// it does not. So a single item that fails is refused. `take` also gives its work. Returns the items
/// for which the patience did not last.
fn offer_in_runs<T>(mut items: &[T], mut take: impl FnMut(&[T]) -> (bool, usize)) -> &[T] {
    let (mut run, mut work) = (items.len(), 0);
    while !items.is_empty() && work <= PATIENCE_TO_TRY.0 {
        let (offered, rest) = items.split_at(run.min(items.len()));
        let (is_taken, spent) = take(offered);
        if is_taken || offered.len() == 1 {
            items = rest;
        }
        run = if is_taken { offered.len() * 2 } else { offered.len().div_ceil(2) };
        work += spent;
    }
    items
}

fn fit_pools(
    admission: &mut Admission<'_>,
    refused: &mut BTreeMap<SliceId, String>,
) -> Vec<Reservation> {
    let network = admission.network;
    let all: Vec<Wish> = (0..network.slices.len()).filter_map(|it| Wish::of(network, it)).collect();
    let (mut granted, mut reservations, mut explaining) = (Vec::new(), Vec::new(), 0);
    let untried = offer_in_runs(&all, |run| {
        let (before, start) = (granted.len(), admission.work());
        granted.extend_from_slice(run);
        let (fitting, work) = (fit(admission, &granted), admission.work() - start);
        if let Some(fitting) = fitting {
            reservations = fitting;
            return (true, work);
        }
        granted.truncate(before);
        if let [wish] = run {
            let may_search = explaining < PATIENCE_TO_EXPLAIN_ALL.0;
            let patience = if may_search { PATIENCE_TO_EXPLAIN_ONE } else { Patience(0) };
            let reason = admission.with_patience(patience, |it| explain(it, &mut granted, wish));
            refused.insert(wish.slice, reason);
            explaining += admission.work() - start - work;
        }
        (false, work)
    });
    untried.iter().for_each(|wish| _ = refused.entry(wish.slice).or_insert(UNTRIED.to_owned()));
    reservations
}

fn keep_totals(admission: &mut Admission<'_>, refused: &mut BTreeMap<SliceId, String>) {
    let (network, slices) = (admission.network, &admission.network.slices);
    let all: Vec<SliceId> =
        (0..slices.len()).filter(|&id| slices[id].total_min_rate > Rate::ZERO).collect();
    let untried = offer_in_runs(&all, |run| {
        let start = admission.work();
        let kept = run.iter().try_for_each(|&id| keep_rate(admission, id));
        let kept = kept.and_then(|()| keep_delays(admission, run[0]));
        if let Err(reason) = &kept {
            run.iter().for_each(|&id| admission.totals.give_up(network, id));
            refused.extend((run.len() == 1).then(|| (run[0], reason.clone())));
        }
        (kept.is_ok(), admission.work() - start)
    });
    refused.extend(untried.iter().map(|&id| (id, UNTRIED.to_owned())));
}

fn total_of(network: &Network, id: SliceId) -> String {
    format!("its total_min_rate of {}", network.slices[id].total_min_rate)
}

fn keep_rate(admission: &mut Admission<'_>, id: SliceId) -> Result<(), String> {
    let (network, slice) = (admission.network, &admission.network.slices[id]);
    let total = total_of(network, id);
    admission.count_work(work_to_split(&slice.ways));
    if !admission.totals.keep(network, id) {
        return Err(format!(
            "{total} cannot be kept on a path whose latency is above its delay; raise the delay"
        ));
    }
    let mut links = slice.ways.iter().flat_map(|way| &way.rated);
    let Some((link, full)) = links.find_map(|&it| Some((it, admission.overbooked(it)?))) else {
        return Ok(());
    };
    if full != link {
        return Err(format!("the ACKs of {total} do not fit on link {}", network.link_name(full)));
    }
    let (name, left) = (network.link_name(link), admission.left_for(id, link));
    Err(format!("{total} does not fit on link {name}, which has {left} left for it"))
}

/// A failure is put down to the slice `id`.
fn keep_delays(admission: &mut Admission<'_>, id: SliceId) -> Result<(), String> {
    let (network, total) = (admission.network, total_of(admission.network, id));
    admission.count_an_analysis();
    let (reservations, bounds, broken) = admission.analyse();
    broken.first().map_or(Ok(()), |&index| {
        let victim = &reservations[index];
        Err(format!(
            "with {total}, link {} would delay slice {} by {}, but that link's share of the \
             slice's delay is only {}",
            network.link_name(victim.path.rated[0]),
            network.slices[victim.slice].name,
            bounds[index].time,
            victim.delay
        ))
    })
}
