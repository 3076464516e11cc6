//! A slice's totals: the room that admission keeps for them, and the rates that make them true.

use std::collections::BTreeMap;

use rustc_hash::FxHashMap;

use super::analysis::Analysis;
use super::budgets;
use super::budgets::{Budget, one_hop};
use super::keys::{Owner, is_connection, is_of_slice};
use super::reservation::Reservation;
use crate::network::{LinkId, Network, SliceId};
use crate::units::{Rate, Time};

const MOST_FILLS: usize = 32;
/// The parts of the way up to a total that are tried, where the analysis does not pass all of it.
const PARTS: [f64; 5] = [1.0, 0.95, 0.8, 0.5, 0.25];

#[derive(Clone, Copy, Default)]
struct Taken {
    rate: Rate,
    connections: isize,
}

/// What the reservations of slices with totals take at their minimum rates, and what is kept for them.
#[derive(Default)]
pub(super) struct Totals {
    taken: FxHashMap<(LinkId, SliceId), Taken>,
    kept: BTreeMap<(LinkId, SliceId), Budget>,
    /// What is unused of all that a link keeps.
    unused_on: FxHashMap<LinkId, ExactRate>,
}

/// In units of 2⁻⁴⁰ bit/s, so that a running sum gathers no rounding. It holds 10¹⁴ rates of 1 Tbit/s.
#[derive(Clone, Copy, Default)]
struct ExactRate(i128);

impl ExactRate {
    const UNITS_PER_BPS: f64 = (1_u64 << 40) as f64;

    fn plus(self, rate: Rate) -> Self {
        Self(self.0 + (rate.0 * Self::UNITS_PER_BPS) as i128)
    }

    fn rate(self) -> Rate {
        Rate(self.0 as f64 / Self::UNITS_PER_BPS)
    }
}

impl Totals {
    /// Keeps the slice's `total_min_rate` on all its ways. False if latency leaves it no time.
    pub fn keep(&mut self, network: &Network, slice: SliceId) -> bool {
        let own = &network.slices[slice];
        let budgets = budgets::split(network, &own.ways, own.delay, |_| Time::ZERO);
        for budget in budgets.iter().flatten() {
            self.change(network, (budget.link, slice), |it| {
                it.kept.insert((budget.link, slice), *budget);
            });
        }
        budgets.is_some()
    }

    pub fn give_up(&mut self, network: &Network, slice: SliceId) {
        for link in network.slices[slice].reserved_links() {
            self.change(network, (link, slice), |it| _ = it.kept.remove(&(link, slice)));
        }
    }

    /// Every change to one slice on one link goes through this, which keeps `unused_on` true.
    fn change(
        &mut self,
        network: &Network,
        (link, slice): (LinkId, SliceId),
        change: impl FnOnce(&mut Self),
    ) {
        let before = self.kept_unused(network, link, slice);
        change(self);
        let after = self.kept_unused(network, link, slice);
        let sum = self.unused_on.entry(link).or_default();
        *sum = sum.plus(before * -1.0).plus(after);
    }

    pub fn keeps_any(&self) -> bool {
        !self.kept.is_empty()
    }

    pub fn stand_in_count(&self) -> usize {
        self.kept.len()
    }

    /// `sign` is 1 for a reservation that comes, and −1 for one that goes.
    pub fn count(&mut self, network: &Network, reservation: &Reservation, sign: isize) {
        if has_totals(network, reservation) {
            for &link in &reservation.path.rated {
                self.change(network, (link, reservation.slice), |it| {
                    let taken = it.taken.entry((link, reservation.slice)).or_default();
                    taken.rate += reservation.min_rate * sign as f64;
                    taken.connections += sign * isize::from(is_connection(reservation.key));
                });
            }
        }
    }

    fn taken(&self, link: LinkId, slice: SliceId) -> Taken {
        self.taken.get(&(link, slice)).copied().unwrap_or_default()
    }

    fn unused(&self, network: &Network, link: LinkId, slice: SliceId) -> Rate {
        (network.slices[slice].total_min_rate - self.taken(link, slice).rate).max(Rate::ZERO)
    }

    fn kept_unused(&self, network: &Network, link: LinkId, slice: SliceId) -> Rate {
        if self.kept.contains_key(&(link, slice)) {
            self.unused(network, link, slice)
        } else {
            Rate::ZERO
        }
    }

    /// What is kept on the link, and not for `own`.
    pub fn kept_from(&self, network: &Network, link: LinkId, own: Option<SliceId>) -> Rate {
        let own = own.map_or(Rate::ZERO, |slice| self.kept_unused(network, link, slice));
        self.unused_on.get(&link).map_or(Rate::ZERO, |all| all.plus(own * -1.0).rate())
    }

    /// A link on which the reservation would take its slice past `total_max_rate`, and what is left.
    pub fn ceiling_in_the_way(
        &self,
        network: &Network,
        reservation: &Reservation,
    ) -> Option<(LinkId, Rate)> {
        let most = has_totals(network, reservation)
            .then(|| network.slices[reservation.slice].total_max_rate)?;
        let left = reservation
            .path
            .rated
            .iter()
            .map(|&it| (it, most - self.taken(it, reservation.slice).rate));
        left.min_by(|a, b| a.1.0.total_cmp(&b.1.0))
            .filter(|it| it.1 + most * 1e-12 < reservation.min_rate)
    }

    /// One reservation for what is unused of each total. It has the burst of a connection until one has
    /// opened, so that no connection's end can make it harder to keep.
    pub fn stand_ins<'a>(&'a self, network: &'a Network) -> impl Iterator<Item = Reservation> + 'a {
        self.kept.iter().map(|(&(link, slice), budget)| {
            let reservation = Reservation::new(
                Owner::Total(slice).key(link),
                &network.slices,
                slice,
                &one_hop(link),
            );
            let bursts = f64::from(u8::from(self.taken(link, slice).connections == 0));
            let burst =
                reservation.burst * bursts + network.slices[slice].total_min_rate * budget.jitter;
            let rate = self.unused(network, link, slice);
            Reservation {
                delay: budget.delay,
                min_rate: rate,
                max_rate: rate,
                burst,
                ..reservation
            }
        })
    }
}

pub(super) fn has_totals(network: &Network, reservation: &Reservation) -> bool {
    is_of_slice(reservation.key)
        && network.slices.get(reservation.slice).is_some_and(|it| it.has_totals())
}

/// Raises the minimum rates of each slice's connections alike, until they have its
/// `total_min_rate` on a link of theirs, or all that they want.
pub(crate) fn raise_minimums(network: &Network, reservations: &mut [Reservation]) {
    let is_member = |&index: &usize| {
        has_totals(network, &reservations[index])
            && network.slices[reservations[index].slice].total_min_rate > Rate::ZERO
    };
    let members: Vec<usize> = (0..reservations.len()).filter(is_member).collect();
    if members.is_empty() {
        return;
    }
    // An idle connection holds `min_rate` and leaves it unused, so it is best not to count that.
    let is_active = |&index: &usize| {
        let (reservation, slice) =
            (&reservations[index], &network.slices[reservations[index].slice]);
        !is_connection(reservation.key)
            || reservation.max_rate > slice.min_rate
            || reservation.max_rate == slice.max_rate
    };
    let active: Vec<usize> = members.iter().copied().filter(is_active).collect();
    let beside_idle = Some(fill(network, reservations, &active)).filter(|rates| {
        active.len() < members.len() && is_under_ceilings(network, reservations, &members, rates)
    });
    let (filled, analysis) =
        (fill(network, reservations, &members), Analysis::new(network, reservations));
    let raised = |part: f64| -> Vec<Rate> {
        reservations
            .iter()
            .zip(&filled)
            .map(|(it, &rate)| it.min_rate + (rate - it.min_rate) * part)
            .collect()
    };
    // Admission has kept the room. An agent that is away can hold some of it all the same.
    let safe = beside_idle.into_iter().chain(PARTS.into_iter().map(raised)).find(|rates| {
        let raised = members.iter().filter(|&&index| rates[index] > reservations[index].min_rate);
        analysis
            .has_room_on(raised.flat_map(|&index| &reservations[index].path.rated).copied(), rates)
            && analysis.broken(&analysis.bounds(rates)).is_empty()
    });
    reservations
        .iter_mut()
        .zip(safe.into_iter().flatten())
        .for_each(|(reservation, rate)| reservation.min_rate = rate);
}

fn is_under_ceilings(
    network: &Network,
    reservations: &[Reservation],
    members: &[usize],
    rates: &[Rate],
) -> bool {
    let mut sums: FxHashMap<(LinkId, SliceId), Rate> = FxHashMap::default();
    for &index in members {
        for &link in &reservations[index].path.rated {
            *sums.entry((link, reservations[index].slice)).or_default() += rates[index];
        }
    }
    sums.into_iter().all(|((_, slice), sum)| sum <= network.slices[slice].total_max_rate)
}

fn fill(network: &Network, reservations: &[Reservation], members: &[usize]) -> Vec<Rate> {
    let mut rates: Vec<Rate> =
        reservations.iter().map(|reservation| reservation.min_rate).collect();
    let places = |index: usize| {
        reservations[index].path.rated.iter().map(move |&it| (it, reservations[index].slice))
    };
    for _ in 0..MOST_FILLS {
        let mut left: FxHashMap<(LinkId, SliceId), (Rate, f64)> = FxHashMap::default();
        for &index in members {
            let total = network.slices[reservations[index].slice].total_min_rate;
            places(index).for_each(|it| left.entry(it).or_insert((total, 0.0)).0 -= rates[index]);
        }
        let can_rise = |&index: &usize| {
            rates[index] < reservations[index].max_rate
                && places(index).all(|it| left[&it].0 > Rate(1.0))
        };
        let rising: Vec<usize> = members.iter().copied().filter(can_rise).collect();
        if rising.is_empty() {
            break;
        }
        for place in rising.iter().flat_map(|&index| places(index)) {
            left.entry(place).and_modify(|(_, sharers)| *sharers += 1.0);
        }
        for index in rising {
            let shares = places(index).map(|place| left[&place].0 * left[&place].1.recip());
            let share = shares.fold(Rate::INFINITE, Rate::min);
            rates[index] = (rates[index] + share).min(reservations[index].max_rate);
        }
    }
    rates
}
