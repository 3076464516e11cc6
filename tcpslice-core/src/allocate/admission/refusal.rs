//! Why a reservation was refused, and what would fit.

use std::fmt::Write;

use crate::allocate::keys::{Owner, is_connection};
use crate::allocate::reservation::Reservation;
use crate::network::{LinkId, Network, NodeId, PriorityLevel, SliceId, burst_to_carry};
use crate::units::{Data, Rate, Time};

const MOST_NAMED: usize = 5;
pub(crate) const OFFERED_RISK: f64 = 1e-6;
/// No more than this many further connections are tried at that risk.
pub(crate) const MOST_TRIED: usize = 8_191;

#[derive(Clone, Debug, PartialEq)]
pub struct Refusal {
    pub(crate) cause: Cause,
    pub link: Option<LinkId>,
    /// The keys of the reservations on that link.
    in_the_way: Crowd,
    /// A slice, and the delay with which it would let this reservation in.
    pub least_delay: Option<(SliceId, Time)>,
    pub largest_min_rate: Option<Rate>,
    /// A slice whose idle connections hold the room that it lacks.
    pub(crate) idle_in: Option<SliceId>,
    pub(crate) fits_with_levels: bool,
    /// Looked for only where none of the fixes above would do.
    pub(crate) looser_terms: Option<LooserTerms>,
    /// How many of its slice there are on its path, and how many would fit at `OFFERED_RISK`.
    pub at_risk: Option<(usize, usize)>,
    /// Whether all those fixes were looked for.
    pub(crate) is_searched: bool,
}

/// Terms for the refused reservation's own slice, which would let it in together.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct LooserTerms {
    pub slice: SliceId,
    pub delay: Time,
    /// `None` if it can stay.
    pub min_rate: Option<Rate>,
}

#[derive(Clone, Debug, Default, PartialEq)]
struct Crowd {
    named: Vec<u64>,
    count: usize,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Cause {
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

/// Messages show four digits, and the value that they show must itself fit.
pub(crate) fn four_digits(value: f64, round: fn(f64) -> f64) -> f64 {
    let scale = 10_f64.powf(3.0 - value.log10().floor());
    round(value * scale) / scale
}

impl Refusal {
    pub(crate) fn new(cause: Cause, link: Option<LinkId>, sharing: Vec<u64>) -> Self {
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
            looser_terms: None,
            at_risk: None,
            is_searched: false,
        }
    }

    /// `None` if the reservation's burst can carry its `min_rate`.
    pub(crate) fn for_burst(network: &Network, reservation: &Reservation) -> Option<Self> {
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

    pub(crate) fn of_host(host: NodeId) -> Self {
        Self::new(Cause::Host(host), None, Vec::new())
    }

    pub(crate) fn in_batch(link: Option<LinkId>, victim: u64) -> Self {
        Self::new(Cause::Batch { victim }, link, Vec::new())
    }

    pub(super) fn has_fix(&self) -> bool {
        self.least_delay.is_some()
            || self.largest_min_rate.is_some()
            || self.idle_in.is_some()
            || self.fits_with_levels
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
                "{place} carries its ACKs, and has room for those of only {left}, less than the \
                 min_rate of {wanted}"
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
                "host {} has {} connections admitted, which is control.max_grants_per_host; raise \
                 that",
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
        let looser = self.looser_terms.map(|LooserTerms { slice, delay, min_rate }| {
            let rate =
                min_rate.map(|rate| format!(" and a min_rate of {rate}")).unwrap_or_default();
            format!("a delay of {delay}{rate} for slice {}", network.slices[slice].name)
        });
        let fixes: Vec<String> =
            [levels, delay, rate, messages, looser].into_iter().flatten().collect();
        let text = match &self.cause {
            Cause::Batch { .. } | Cause::Host(_) => text,
            Cause::Total { .. } if fixes.is_empty() => text,
            _ if fixes.is_empty() && self.is_searched => {
                text + "; it needs a faster link or fewer flows"
            }
            _ if fixes.is_empty() => {
                text + "; there are too many flows to search for what would fit"
            }
            _ => format!("{text}; it would fit with {}", fixes.join(", or ")),
        };
        match self.at_risk {
            Some((now, then)) => {
                let least = if then - now >= MOST_TRIED { "at least " } else { "" };
                format!(
                    "{text}; with risk = {OFFERED_RISK:e}, {least}{then} connections of its slice \
                     would fit on its path, instead of {now}"
                )
            }
            None => text,
        }
    }
}
