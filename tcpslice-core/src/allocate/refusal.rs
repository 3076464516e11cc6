//! Why a reservation was refused, and what would fit.

use std::collections::BTreeMap;
use std::fmt::Write;

use super::admission::Admission;
use super::keys::{Owner, is_connection};
use super::risk::risk_of;
use super::{Analysis, Reservation};
use crate::network::{LinkId, Network, NodeId, PriorityLevel, SliceId, burst_to_carry};
use crate::units::{Data, Rate, Time};

const MOST_NAMED: usize = 5;
const LEAST_RATE: Rate = Rate(1e3);
const BISECTIONS: usize = 16;
const OFFERED_RISK: f64 = 1e-6;
/// No more than this many further connections are tried at that risk.
const MOST_TRIED: usize = 8_191;

#[derive(Clone, Debug, PartialEq)]
pub struct Refusal {
    cause: Cause,
    pub link: Option<LinkId>,
    /// The keys of the reservations on that link.
    in_the_way: Crowd,
    /// A slice, and the delay with which it would let this reservation in.
    pub least_delay: Option<(SliceId, Time)>,
    pub largest_min_rate: Option<Rate>,
    /// A slice whose idle connections hold the room that it lacks.
    idle_in: Option<SliceId>,
    fits_with_levels: bool,
    /// How many of its slice there are on its path, and how many would fit at `OFFERED_RISK`.
    pub at_risk: Option<(usize, usize)>,
}

#[derive(Clone, Debug, Default, PartialEq)]
struct Crowd {
    named: Vec<u64>,
    count: usize,
}

#[derive(Clone, Debug, PartialEq)]
enum Cause {
    Capacity {
        spare: Rate,
        /// For the totals of other slices.
        kept: Rate,
        /// For the other direction's.
        acks: Rate,
        wanted: Rate,
    },
    Acks {
        /// The rate whose ACKs would fit.
        left: Rate,
        wanted: Rate,
    },
    Total {
        slice: SliceId,
        left: Rate,
        wanted: Rate,
    },
    /// `victim` is `None` for the reservation's own promise.
    Delay {
        victim: Option<u64>,
        bound: Time,
        promise: Time,
        risk: Option<f64>,
    },
    /// The file's `burst` cannot carry `min_rate` over the round trip.
    Burst {
        slice: SliceId,
        round_trip: Time,
        carried: Rate,
        needed: Data,
    },
    Cycle(Vec<LinkId>),
    Host(NodeId),
    Batch {
        victim: u64,
    },
}

impl Admission<'_> {
    pub(super) fn explain(&mut self, reservation: &Reservation) -> Refusal {
        if let Some(host) = self.full_host(reservation) {
            return Refusal::of_host(host);
        }
        let mut refusal = match self.full_link(reservation) {
            Some(link) => self.no_capacity(link, self.sharing(link), reservation),
            None => self.too_slow(reservation),
        };
        refusal.largest_min_rate = self.largest_min_rate(reservation);
        refusal.idle_in = self.idle_in_the_way(reservation);
        refusal.fits_with_levels =
            matches!(refusal.cause, Cause::Delay { .. }) && self.fits_with_levels(reservation);
        if matches!(refusal.cause, Cause::Delay { .. }) {
            refusal.at_risk = self.at_risk(reservation);
        }
        refusal
    }

    /// `None` if its slice has a risk, or one would not let it in.
    fn at_risk(&self, reservation: &Reservation) -> Option<(usize, usize)> {
        let network =
            self.network.with_levels(|slices| slices[reservation.slice].risk = OFFERED_RISK);
        network
            .risk_of(reservation.slice)
            .filter(|_| self.network.risk_of(reservation.slice).is_none())?;
        let mut admission = Admission::holding(&network, self.admitted.iter().cloned());
        let (mut more, mut run, mut is_growing) = (0, 1, true);
        while run > 0 && more < MOST_TRIED {
            let fits = admission.try_all(&vec![reservation.clone(); run]);
            (more, is_growing) = (more + if fits { run } else { 0 }, is_growing && fits);
            run = if is_growing { run * 2 } else { run / 2 };
        }
        let is_alike = |it: &&Reservation| {
            is_connection(it.key) && (it.slice, &it.path) == (reservation.slice, &reservation.path)
        };
        let now = self.admitted.iter().filter(is_alike).count();
        (more > 0).then_some((now, now + more))
    }

    fn fits_with_levels(&self, reservation: &Reservation) -> bool {
        let network = self.with_all_levels.get_or_init(|| self.network.with_all_levels());
        network.as_ref().is_some_and(|network| {
            Admission::holding(network, self.admitted.iter().cloned())
                .try_all(std::slice::from_ref(reservation))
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
        let mut busy = Admission::holding(self.network, busy);
        busy.try_all(std::slice::from_ref(reservation)).then_some(slice)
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

    fn largest_min_rate(&mut self, reservation: &Reservation) -> Option<Rate> {
        let before = self.admitted.len();
        let spare =
            reservation.path.rated.iter().map(|&link| self.left_for(reservation.slice, link));
        let ceiling = self.totals.ceiling_in_the_way(self.network, reservation);
        let spare =
            spare.chain(self.left_by_acks(reservation).chain(ceiling).map(|(_, left)| left));
        let (mut safe, mut too_much) = (LEAST_RATE, spare.fold(reservation.min_rate, Rate::min));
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
        Some(Rate(four_digits(safe.0 * (1.0 + 1e-13), f64::floor)))
    }
}

/// Messages show four digits, and the value that they show must itself fit.
pub(super) fn four_digits(value: f64, round: fn(f64) -> f64) -> f64 {
    let scale = 10_f64.powf(3.0 - value.log10().floor());
    round(value * scale) / scale
}

impl Refusal {
    fn new(cause: Cause, link: Option<LinkId>, sharing: Vec<u64>) -> Self {
        let in_the_way =
            Crowd { count: sharing.len(), named: sharing.into_iter().take(MOST_NAMED).collect() };
        Self {
            cause,
            link,
            in_the_way,
            least_delay: None,
            largest_min_rate: None,
            idle_in: None,
            fits_with_levels: false,
            at_risk: None,
        }
    }

    /// `None` if the reservation's burst can carry its `min_rate`.
    pub(super) fn for_burst(network: &Network, reservation: &Reservation) -> Option<Self> {
        let (slice, path) = (reservation.slice, &reservation.path);
        let own = network.slices.get(slice).filter(|_| is_connection(reservation.key))?;
        let carried = own.carried_rate(path, network.control.max_packet);
        (carried < reservation.min_rate).then(|| {
            let (round_trip, needed) =
                (path.latency * 2.0, burst_to_carry(reservation.min_rate, path));
            let carried = Rate(four_digits(carried.0, f64::floor));
            let cause = Cause::Burst { slice, round_trip, carried, needed };
            Self { largest_min_rate: Some(carried), ..Self::new(cause, None, Vec::new()) }
        })
    }

    pub(super) fn of_host(host: NodeId) -> Self {
        Self::new(Cause::Host(host), None, Vec::new())
    }

    pub(super) fn in_batch(link: Option<LinkId>, victim: u64) -> Self {
        Self::new(Cause::Batch { victim }, link, Vec::new())
    }

    pub fn describe(&self, network: &Network, name_of: impl Fn(u64) -> String) -> String {
        let name_of =
            |key: u64| Owner::of_key(key).map_or_else(|| name_of(key), |owner| owner.name(network));
        let place = self
            .link
            .map_or("its path".to_owned(), |link| format!("link {}", network.link_name(link)));
        let mut text = match &self.cause {
            Cause::Capacity { spare, kept, acks, wanted } => {
                let mut text =
                    format!("{place} has {spare} left, less than the min_rate of {wanted}");
                let uses = [
                    (kept, "the total_min_rate of other slices"),
                    (acks, "the ACKs of the other direction"),
                ];
                let uses = uses.into_iter().filter(|(rate, _)| **rate > Rate::ZERO);
                for ((rate, purpose), lead) in uses.zip([", as it keeps", " and"]) {
                    let _ = write!(text, "{lead} {rate} for {purpose}");
                }
                text
            }
            Cause::Acks { left, wanted } => format!(
                "{place} has room left for the ACKs of {left}, less than the min_rate of {wanted}"
            ),
            Cause::Total { slice, left, wanted } => format!(
                "on {place} slice {} has {left} of its total_max_rate left, less than the min_rate of {wanted}",
                network.slices[*slice].name
            ),
            Cause::Delay { victim, bound, promise, risk } => {
                let whose = victim.map_or("its delay bound".to_owned(), |key| {
                    format!("the delay bound of {}", name_of(key))
                });
                let risk = risk.map_or(String::new(), |risk| format!(" at a risk of {risk:e}"));
                format!("{whose} would be {bound}{risk}, above the promised {promise}, on {place}")
            }
            Cause::Burst { slice, round_trip, carried, needed } => {
                let slice = &network.slices[*slice];
                return format!(
                    "its burst of {} carries only {carried} over a round trip of {round_trip}, less \
                     than the min_rate of {}; remove `burst` from slice {}, or raise it to {needed}",
                    slice.burst, slice.min_rate, slice.name
                );
            }
            Cause::Host(host) => format!(
                "host {} has {} connections admitted, which is control.max_grants_per_host",
                network.nodes[*host].name, network.control.max_grants_per_host
            ),
            Cause::Cycle(links) => {
                let links: Vec<String> =
                    links.iter().map(|&link| network.link_name(link)).collect();
                format!("bursts would grow without bound around the cycle {}", links.join(", "))
            }
            Cause::Batch { victim } => format!(
                "{place} is too crowded for the delay of {}; so many flows were refused that the \
                 rest were decided in batches, and this one might have fitted alone",
                name_of(*victim)
            ),
        };
        let Crowd { named, count } = &self.in_the_way;
        let mut names: Vec<String> = named.iter().map(|&key| name_of(key)).collect();
        names.extend((*count > named.len()).then(|| format!("and {} more", count - named.len())));
        if !names.is_empty() {
            let _ = write!(text, "; in the way: {}", names.join(", "));
        }
        let delay = self.least_delay.map(|(slice, delay)| {
            format!("a delay of at least {delay} for slice {}", network.slices[slice].name)
        });
        let rate = self.largest_min_rate.map(|rate| format!("a min_rate of at most {rate}"));
        let messages = self.idle_in.map(|slice| {
            let name = &network.slices[slice].name;
            format!("`messages` in slice {name}, whose idle connections would then hold no room")
        });
        let levels =
            self.fits_with_levels.then(|| format!("control.levels = {}", PriorityLevel::COUNT));
        let fixes: Vec<String> =
            levels.into_iter().chain(delay).chain(rate).chain(messages).collect();
        let text = match &self.cause {
            Cause::Batch { .. } | Cause::Host(_) => text,
            Cause::Total { .. } if fixes.is_empty() => text,
            _ if fixes.is_empty() => text + "; it needs a faster link or fewer flows",
            _ => format!("{text}; it would fit with {}", fixes.join(", or ")),
        };
        match self.at_risk {
            Some((now, then)) => {
                let least = if then - now >= MOST_TRIED { "at least " } else { "" };
                format!(
                    "{text}; with risk = {OFFERED_RISK:e}, {least}{then} of its slice would fit on its path, where {now} do"
                )
            }
            None => text,
        }
    }
}
