//! Finds why a reservation does not fit, and what would.

use std::collections::BTreeMap;

use super::admitted::Admission;
use super::refusal::{Cause, LooserTerms, MOST_TRIED, OFFERED_RISK, Refusal, four_digits};
use crate::allocate::analysis::Analysis;
use crate::allocate::analysis::risk::risk_of;
use crate::allocate::keys::{is_connection, is_of_slice};
use crate::allocate::reservation::Reservation;
use crate::network::{LinkId, SliceId};
use crate::units::{Data, Rate, Time};

const LEAST_RATE: Rate = Rate(1e3);
const BISECTIONS: usize = 16;
/// Each trial copies the network, so only these multiples of a delay are tried.
const LOOSER_DELAYS: [f64; 3] = [2.0, 5.0, 20.0];

impl Admission<'_> {
    pub(super) fn explain(&mut self, reservation: &Reservation) -> Refusal {
        if let Some(host) = self.full_host(reservation) {
            return Refusal::of_host(host);
        }
        match self.full_link(reservation) {
            Some(link) => self.no_capacity(link, self.sharing(link), reservation),
            None => self.too_slow(reservation),
        }
    }

    /// A search that runs out of patience offers nothing, as its value would be too small.
    pub(super) fn search_for_fixes(&mut self, reservation: &Reservation, refusal: &mut Refusal) {
        if matches!(refusal.cause, Cause::Host(_)) {
            return;
        }
        refusal.largest_min_rate = self.largest_min_rate(reservation).filter(|_| self.is_patient());
        refusal.idle_in = self.idle_in_the_way(reservation);
        if matches!(refusal.cause, Cause::Delay { .. }) {
            refusal.fits_with_levels = self.fits_with_levels(reservation);
            refusal.at_risk = self.at_risk(reservation).filter(|_| self.is_patient());
        }
        if !refusal.has_fix() {
            refusal.looser_terms = self.looser_terms(reservation);
        }
        refusal.is_searched = self.is_patient();
    }

    /// A longer delay can move its slice to a lower level, and so mend other slices' promises too.
    fn looser_terms(&self, reservation: &Reservation) -> Option<LooserTerms> {
        let (slice, room) = (reservation.slice, self.room_for(reservation));
        let own = self.network.slices.get(slice).filter(|it| !it.is_bulk && room >= LEAST_RATE)?;
        let lower_rate = (room < reservation.min_rate).then(|| shown_rate(room));
        let fits = |factor: &f64| {
            let eased = |it: &Reservation| {
                let is_own = is_of_slice(it.key) && it.slice == slice;
                Reservation {
                    delay: if is_own { it.delay * *factor } else { it.delay },
                    ..it.clone()
                }
            };
            let network = self.network.with_delay(slice, own.delay * *factor);
            let others = Admission::holding(&network, self.admitted.iter().map(eased));
            let min_rate = lower_rate.unwrap_or(reservation.min_rate);
            self.trying(others, |it| it.try_all(&[Reservation { min_rate, ..eased(reservation) }]))
        };
        let factor = LOOSER_DELAYS.into_iter().take_while(|_| self.is_patient()).find(fits)?;
        Some(LooserTerms { slice, delay: own.delay * factor, min_rate: lower_rate })
    }

    /// `None` if its slice has a risk, or one would not let it in.
    fn at_risk(&self, reservation: &Reservation) -> Option<(usize, usize)> {
        let network =
            self.network.with_levels(|slices| slices[reservation.slice].risk = OFFERED_RISK);
        network
            .risk_of(reservation.slice)
            .filter(|_| self.network.risk_of(reservation.slice).is_none())?;
        let more = self.trying(Admission::holding(&network, self.admitted.iter().cloned()), |it| {
            let (mut more, mut run, mut is_growing) = (0, 1, true);
            while run > 0 && more < MOST_TRIED {
                let fits = it.try_all(&vec![reservation.clone(); run]);
                (more, is_growing) = (more + if fits { run } else { 0 }, is_growing && fits);
                run = if is_growing { run * 2 } else { run / 2 };
            }
            more
        });
        let is_alike = |it: &&Reservation| {
            is_connection(it.key) && (it.slice, &it.path) == (reservation.slice, &reservation.path)
        };
        let now = self.admitted.iter().filter(is_alike).count();
        (more > 0).then_some((now, now + more))
    }

    fn fits_with_levels(&self, reservation: &Reservation) -> bool {
        let network = self.with_all_levels.get_or_init(|| self.network.with_all_levels());
        network.as_ref().is_some_and(|network| {
            let levelled = Admission::holding(network, self.admitted.iter().cloned());
            self.trying(levelled, |it| it.try_all(std::slice::from_ref(reservation)))
        })
    }

    /// The slice that has most of them on its path, if it would fit without them all.
    fn idle_in_the_way(&self, reservation: &Reservation) -> Option<SliceId> {
        let is_idle = |other: &&Reservation| {
            let slice = &self.network.slices[other.slice];
            is_connection(other.key)
                && slice.messages.is_none()
                && other.max_rate <= slice.min_rate
                && slice.min_rate < slice.max_rate
        };
        let mut counts: BTreeMap<SliceId, usize> = BTreeMap::new();
        for idle in self.admitted.iter().filter(is_idle) {
            if idle.path.rated.iter().any(|link| reservation.path.rated.contains(link)) {
                *counts.entry(idle.slice).or_default() += 1;
            }
        }
        let (slice, _) = counts.into_iter().max_by_key(|(_, count)| *count)?;
        let busy = self.admitted.iter().filter(|other| !is_idle(other)).cloned();
        let busy = Admission::holding(self.network, busy);
        self.trying(busy, |it| it.try_all(std::slice::from_ref(reservation))).then_some(slice)
    }

    fn sharing(&self, link: LinkId) -> Vec<u64> {
        self.admitted
            .iter()
            .filter(|reservation| reservation.path.rated.contains(&link))
            .map(|reservation| reservation.key)
            .collect()
    }

    pub(super) fn no_capacity(
        &self,
        link: LinkId,
        sharing: Vec<u64>,
        reservation: &Reservation,
    ) -> Refusal {
        let (slice, wanted) = (reservation.slice, reservation.min_rate);
        if let Some((link, left)) = self.totals.ceiling_in_the_way(self.network, reservation) {
            return Refusal::new(
                Cause::Total { slice, left: left.max(Rate::ZERO), wanted },
                Some(link),
                Vec::new(),
            );
        }
        if let Some((_, left)) = self.left_by_acks(reservation).find(|(slow, _)| *slow == link) {
            return Refusal::new(Cause::Acks { left, wanted }, Some(link), sharing);
        }
        let (kept, acks) = (
            self.totals.kept_from(self.network, link, Some(slice)),
            self.booked_for_acks(link, None),
        );
        Refusal::new(
            Cause::Capacity { spare: self.left_for(slice, link), kept, acks, wanted },
            Some(link),
            sharing,
        )
    }

    fn too_slow(&mut self, reservation: &Reservation) -> Refusal {
        let own = self.admitted.len();
        self.push(reservation.clone());
        let (reservations, bounds, broken) = self.analyse();
        let reservations = reservations.into_owned();
        self.truncate(own);
        let overrun = |index: usize| bounds[index].time / reservations[index].delay;
        let worst = broken
            .iter()
            .copied()
            .max_by(|&a, &b| overrun(a).total_cmp(&overrun(b)))
            .unwrap_or(own);
        let (victim, bound) = (&reservations[worst], bounds[worst].time);

        let wait = |link: &LinkId| {
            let bursts: Data =
                reservations.iter().filter(|c| c.path.rated.contains(link)).map(|c| c.burst).sum();
            (reservation.path.rated.contains(link), bursts / self.network.links[*link].rate)
        };
        let waits = victim.path.rated.iter().map(|link| (wait(link), *link));
        let link = waits.reduce(|a, b| if b.0 > a.0 { b } else { a }).map(|(_, link)| link);
        let cause = match (!bound.is_finite())
            .then(|| Analysis::new(self.network, &reservations).cycle_before(worst))
            .flatten()
        {
            Some(cycle) => Cause::Cycle(cycle),
            None => Cause::Delay {
                victim: (worst != own).then_some(victim.key),
                bound,
                promise: victim.delay,
                risk: risk_of(self.network, victim),
            },
        };
        let mut refusal =
            Refusal::new(cause, link, link.map(|link| self.sharing(link)).unwrap_or_default());
        // A pool's bound is that of one link, and says nothing of the slice's delay.
        let is_alike = |&index: &usize| {
            reservations[index].slice == victim.slice && is_connection(reservations[index].key)
        };
        if bound.is_finite() && broken.iter().all(is_alike) {
            refusal.least_delay =
                Some((victim.slice, Time(four_digits(bound.0 * (1.0 - 1e-12), f64::ceil))));
        }
        refusal
    }

    /// Its `min_rate`, or what the links and totals have left if that is less.
    fn room_for(&self, reservation: &Reservation) -> Rate {
        let spare =
            reservation.path.rated.iter().map(|&link| self.left_for(reservation.slice, link));
        let ceiling = self.totals.ceiling_in_the_way(self.network, reservation);
        let spare =
            spare.chain(self.left_by_acks(reservation).chain(ceiling).map(|(_, left)| left));
        spare.fold(reservation.min_rate, Rate::min)
    }

    fn largest_min_rate(&mut self, reservation: &Reservation) -> Option<Rate> {
        let before = self.admitted.len();
        let (mut safe, mut too_much) = (LEAST_RATE, self.room_for(reservation));
        let mut fits = |min_rate: Rate| {
            let fits = min_rate >= LEAST_RATE
                && self.try_all(&[Reservation { min_rate, ..reservation.clone() }]);
            self.truncate(before);
            fits
        };
        if too_much < reservation.min_rate && fits(too_much) {
            safe = too_much;
        } else if fits(safe) {
            for _ in 0..BISECTIONS {
                let middle = Rate((safe.0 * too_much.0).sqrt());
                if fits(middle) { safe = middle } else { too_much = middle }
            }
        } else {
            return None;
        }
        Some(shown_rate(safe))
    }
}

fn shown_rate(fitting: Rate) -> Rate {
    Rate(four_digits(fitting.0 * (1.0 + 1e-13), f64::floor))
}
