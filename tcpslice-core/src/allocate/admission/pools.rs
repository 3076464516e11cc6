//! The pools of the slices with `messages`, as reservations that the analysis counts like any flow.
//!
//! Each link polices a slice's pool afresh, so each pool is a reservation of one hop. Its promise is
//! that link's *budget*, a part of the slice's delay. A message's bound is the sum of its hops' bounds;
//! `docs/bounds.md` has the derivation.

use std::collections::BTreeMap;

use super::admitted::Admission;
use super::wish::{Wish, explain, fit};
use crate::allocate::budgets::one_hop;
use crate::allocate::keys::Owner;
use crate::allocate::reservation::Reservation;
use crate::calculus::Envelope;
use crate::network::{LinkId, Network, Path, PriorityLevel, SliceId};
use crate::units::{Data, Rate, Time};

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
        for (id, slice) in network.slices.iter().enumerate() {
            if slice.total_min_rate > Rate::ZERO
                && let Err(reason) = keep_total(&mut admission, id)
            {
                admission.totals.give_up(id);
                refused.insert(id, reason);
            }
        }
        let mut wishes: Vec<Wish> =
            (0..network.slices.len()).filter_map(|slice| Wish::of(network, slice)).collect();
        let mut reservations = fit(&mut admission, &wishes);
        if reservations.is_none() {
            for wish in std::mem::take(&mut wishes) {
                wishes.push(wish);
                match fit(&mut admission, &wishes) {
                    Some(fitting) => reservations = Some(fitting),
                    None => refused.extend(explain(&mut admission, &mut wishes)),
                }
            }
        }
        Self { reservations: reservations.unwrap_or_default(), refused }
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

fn keep_total(admission: &mut Admission<'_>, id: SliceId) -> Result<(), String> {
    let (network, slice) = (admission.network, &admission.network.slices[id]);
    let total = format!("its total_min_rate of {}", slice.total_min_rate);
    if !admission.totals.keep(network, id) {
        return Err(format!("{total} cannot be kept on a path whose latency is above its delay"));
    }
    let mut links = slice.ways.iter().flat_map(|way| &way.rated);
    if let Some((link, full)) = links.find_map(|&it| Some((it, admission.overbooked(it)?))) {
        if full != link {
            return Err(format!(
                "the ACKs of {total} do not fit on link {}",
                network.link_name(full)
            ));
        }
        let (name, left) = (network.link_name(link), admission.left_for(id, link));
        return Err(format!("{total} does not fit on link {name}, which has {left} left for it"));
    }
    let (reservations, bounds, broken) = admission.analyse();
    broken.first().map_or(Ok(()), |&index| {
        let victim = &reservations[index];
        Err(format!(
            "with {total}, link {} would delay slice {} by {}, and can have only {} of its delay",
            network.link_name(victim.path.rated[0]),
            network.slices[victim.slice].name,
            bounds[index].time,
            victim.delay
        ))
    })
}
