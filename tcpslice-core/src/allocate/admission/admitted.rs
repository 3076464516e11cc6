//! The reservations that are admitted so far, and whether more would fit beside them.

use std::borrow::Cow;
use std::cell::{Cell, OnceCell};

use rustc_hash::FxHashMap;

use super::Patience;
use crate::allocate::analysis::{Analysis, acks, capacity, has_room};
use crate::allocate::keys::{is_connection, is_of_slice};
use crate::allocate::reservation::Reservation;
use crate::allocate::totals::Totals;
use crate::calculus::{Delay, Envelope};
use crate::network::{LinkId, Network, NodeId, SliceId, opposite};
use crate::units::{Rate, Time};

pub(crate) struct Admission<'a> {
    pub network: &'a Network,
    pub admitted: Vec<Reservation>,
    /// The sum of the minimum rates on each link, and the part of it that draws no ACKs.
    loads: Vec<Rate>,
    unacked: Vec<Rate>,
    pub totals: Totals,
    /// By host: its admitted connections, where the file limits them.
    grants: FxHashMap<NodeId, usize>,
    /// By key: bounds that break their promises before any candidate comes, and may stay as they are.
    excused: FxHashMap<u64, Time>,
    /// For explaining refusals.
    pub with_all_levels: OnceCell<Option<Network>>,
    /// In hops that were analysed, as [`super::Patience`] is.
    work: Cell<usize>,
    /// Past this much work, [`Self::try_all`] takes nothing to fit.
    most_work: usize,
}

impl<'a> Admission<'a> {
    pub fn new(network: &'a Network) -> Self {
        Self {
            network,
            admitted: Vec::new(),
            loads: vec![Rate::ZERO; network.links.len()],
            unacked: vec![Rate::ZERO; network.links.len()],
            totals: Totals::default(),
            grants: FxHashMap::default(),
            excused: FxHashMap::default(),
            with_all_levels: OnceCell::new(),
            work: Cell::new(0),
            most_work: usize::MAX,
        }
    }

    /// With the slices' totals kept.
    pub fn holding(network: &'a Network, settled: impl IntoIterator<Item = Reservation>) -> Self {
        let mut admission = Self::new(network);
        settled.into_iter().for_each(|reservation| admission.push(reservation));
        for (id, slice) in network.slices.iter().enumerate() {
            if slice.total_min_rate > Rate::ZERO {
                admission.totals.keep(network, id);
            }
        }
        if admission.totals.keeps_any() {
            let (reservations, bounds, broken) = admission.analyse();
            admission.excused = broken
                .into_iter()
                .map(|it| (reservations[it].key, bounds[it].time * (1.0 + 1e-9)))
                .collect();
        }
        admission
    }

    /// The admitted reservations and then the unused totals, their bounds, and whose promises break.
    pub fn analyse(&self) -> (Cow<'_, [Reservation]>, Vec<Delay>, Vec<usize>) {
        let mut reservations = Cow::Borrowed(&self.admitted[..]);
        self.totals
            .stand_ins(self.network)
            .for_each(|reservation| reservations.to_mut().push(reservation));
        let analysis = Analysis::new(self.network, &reservations);
        let (bounds, found) =
            analysis.examine(&analysis.min_rates(), &[], |_, _| Envelope::default());
        self.count_work(analysis.extra_work(&found));
        let mut broken = analysis.broken(&bounds);
        broken.retain(|&index| {
            self.excused.get(&reservations[index].key).is_none_or(|it| bounds[index].time > *it)
        });
        (reservations, bounds, broken)
    }

    /// What the link has given away, and keeps for the totals of slices other than `own`.
    fn booked(&self, link: LinkId, own: Option<SliceId>) -> Rate {
        self.booked_for_data(link, own) + self.booked_for_acks(link, None)
    }

    fn booked_for_data(&self, link: LinkId, own: Option<SliceId>) -> Rate {
        self.loads[link] + self.totals.kept_from(self.network, link, own)
    }

    /// Those of the other direction, if that is faster.
    pub fn booked_for_acks(&self, link: LinkId, own: Option<SliceId>) -> Rate {
        let fast = opposite(link);
        self.network.slower_way_back(fast).map_or(Rate::ZERO, |_| {
            (self.booked_for_data(fast, own) - self.unacked[fast]) * acks::most_part(self.network)
        })
    }

    /// The link, or its way back for want of room for ACKs.
    pub fn overbooked(&self, link: LinkId) -> Option<LinkId> {
        let mut both_ways = [Some(link), self.network.slower_way_back(link)].into_iter().flatten();
        both_ways.find(|&link| !has_room(self.network, link, self.booked(link, None)))
    }

    pub fn left_for(&self, slice: SliceId, link: LinkId) -> Rate {
        (capacity(self.network, link) - self.booked(link, Some(slice))).max(Rate::ZERO)
    }

    /// The links that must carry the reservation's ACKs, each with the rate whose ACKs it has room for.
    pub fn left_by_acks(&self, reservation: &Reservation) -> impl Iterator<Item = (LinkId, Rate)> {
        let (network, own) =
            (self.network, is_of_slice(reservation.key).then_some(reservation.slice));
        let slow = reservation.path.rated.iter().filter_map(|&link| network.slower_way_back(link));
        slow.filter(|_| acks::is_acked(network, reservation)).map(move |link| {
            let booked = self.booked_for_data(link, None) + self.booked_for_acks(link, own);
            let left = capacity(network, link) * (1.0 + 1e-12) - booked;
            (link, left.max(Rate::ZERO) * acks::most_part(network).recip())
        })
    }

    fn count_rate(&mut self, reservation: &Reservation, rate: Rate) {
        let unacked = if acks::is_acked(self.network, reservation) { Rate::ZERO } else { rate };
        for &link in &reservation.path.rated {
            self.loads[link] += rate;
            self.unacked[link] += unacked;
        }
    }

    fn limited_host(network: &Network, reservation: &Reservation) -> Option<NodeId> {
        let is_limited =
            network.control.max_grants_per_host < usize::MAX && is_connection(reservation.key);
        Some(network.links[*reservation.path.links.first().filter(|_| is_limited)?].from)
    }

    /// Its host, if that has all the connections that it may have.
    pub fn full_host(&self, reservation: &Reservation) -> Option<NodeId> {
        let most = self.network.control.max_grants_per_host;
        Self::limited_host(self.network, reservation)
            .filter(|host| self.grants.get(host) >= Some(&most))
    }

    pub fn push(&mut self, reservation: Reservation) {
        if let Some(host) = Self::limited_host(self.network, &reservation) {
            *self.grants.entry(host).or_default() += 1;
        }
        self.totals.count(self.network, &reservation, 1);
        self.count_rate(&reservation, reservation.min_rate);
        self.admitted.push(reservation);
    }

    pub fn truncate(&mut self, count: usize) {
        for reservation in self.admitted.split_off(count) {
            if let Some(host) = Self::limited_host(self.network, &reservation) {
                self.grants.entry(host).and_modify(|count| *count -= 1);
            }
            self.totals.count(self.network, &reservation, -1);
            self.count_rate(&reservation, reservation.min_rate * -1.0);
        }
    }

    pub fn full_link(&self, reservation: &Reservation) -> Option<LinkId> {
        let own = is_of_slice(reservation.key).then_some(reservation.slice);
        let is_full = |&link: &LinkId| {
            !has_room(self.network, link, self.booked(link, own) + reservation.min_rate)
        };
        let capped =
            self.totals.ceiling_in_the_way(self.network, reservation).map(|(link, _)| link);
        let for_acks =
            || self.left_by_acks(reservation).find(|(_, left)| *left < reservation.min_rate);
        (capped.or_else(|| reservation.path.rated.iter().copied().find(is_full)))
            .or_else(|| for_acks().map(|(link, _)| link))
    }

    /// Returns false, and stops, at one that its host or a link has no room for.
    pub fn push_all(&mut self, reservations: &[Reservation]) -> bool {
        reservations.iter().all(|reservation| {
            let fits = self.full_host(reservation).or(self.full_link(reservation)).is_none();
            self.push(reservation.clone());
            fits
        })
    }

    pub fn work(&self) -> usize {
        self.work.get()
    }

    /// During `search`, [`Self::is_patient`] holds until it has done this much work.
    pub fn with_patience<T>(
        &mut self,
        patience: Patience,
        search: impl FnOnce(&mut Self) -> T,
    ) -> T {
        let limit = self.work() + patience.0;
        let before = std::mem::replace(&mut self.most_work, limit);
        let found = search(self);
        self.most_work = before;
        found
    }

    /// Runs a trial on `other`, which has other terms, and counts its work as this admission's.
    pub fn trying<T>(
        &self,
        mut other: Admission<'_>,
        trial: impl FnOnce(&mut Admission<'_>) -> T,
    ) -> T {
        other.most_work = self.most_work.saturating_sub(self.work());
        let outcome = trial(&mut other);
        self.count_work(other.work());
        outcome
    }

    pub fn is_patient(&self) -> bool {
        self.work() < self.most_work
    }

    pub fn count_work(&self, hops: usize) {
        self.work.update(|work| work + hops);
    }

    pub fn count_an_analysis(&self) {
        let hops: usize = self.admitted.iter().map(|it| it.path.rated.len() + 1).sum();
        self.count_work(hops + 2 * self.totals.stand_in_count() + self.loads.len());
    }

    /// Keeps the reservations if they all fit.
    pub fn try_all(&mut self, reservations: &[Reservation]) -> bool {
        if !self.is_patient() {
            return false;
        }
        let before = self.admitted.len();
        let fits = self.push_all(reservations) && self.analyse().2.is_empty();
        self.count_an_analysis();
        if !fits {
            self.truncate(before);
        }
        fits
    }
}
