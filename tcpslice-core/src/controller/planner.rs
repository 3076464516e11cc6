//! Admission and allocation for a snapshot of some domains. It can take many periods on a large
//! network, so it is handed out, and the controller goes on meanwhile.

use std::sync::Arc;

use super::domains::{Domains, Place};
use super::file::File;
use crate::allocate::keys::{Owner, is_connection};
use crate::allocate::vacancy::{Seats, Vacancy, add_vacancies};
use crate::allocate::{
    Allocation, Analysis, Booking, Constraint, Patience, Refusal, Slack, Spare, admit, allocate,
    lend_idle_rates, raise_minimums, spare_by_level, widen_bursts,
};
use crate::network::{LinkId, Network, PriorityLevel};
use crate::units::{Data, Rate, Time};

/// Rates are rounded down to this many significant bits, 0.1%, so that a distant change in a
/// large network sends nothing.
const RATE_BITS: u32 = 11;

/// What a plan covers, and what in there could not be told anything when it was asked for.
#[derive(Debug, Default)]
pub(super) struct Scope {
    pub domains: Domains,
    /// The keys of bookings, and links. Both are sorted.
    pub frozen: Vec<u64>,
    pub away: Vec<LinkId>,
}

pub(super) struct Round {
    pub(super) file: Arc<File>,
    pub(super) scope: Scope,
    pub(super) settled: Vec<Booking>,
    /// In the order in which they are to be admitted.
    pub(super) candidates: Vec<Booking>,
    /// The keys of the connections that are idle, sorted.
    pub(super) idle: Vec<u64>,
    /// They promise nothing, and so take no part in admission.
    pub(super) spares: Vec<Booking>,
    /// What has lately come to its links for each plan. `None` if it is to keep no vacancies.
    pub(super) arrivals: Option<Seats>,
}

pub(super) struct Planned {
    pub(super) file: Arc<File>,
    pub(super) scope: Scope,
    pub(super) plan: Arc<Plan>,
    pub(super) refused: Vec<(u64, Refusal)>,
    /// By domain.
    pub(super) parts: Vec<Part>,
    /// It does not if some were admitted while a promise was waived that no longer is.
    pub(super) keeps_promises: bool,
}

pub(super) struct Part {
    /// The indices of its bookings.
    pub bookings: Vec<usize>,
    pub vacancy: Vacancy,
}

pub(super) struct Plan {
    /// In the order of their keys, as are the rates and `bounds`.
    pub bookings: Vec<Booking>,
    pub allocation: Allocation,
    pub bounds: Vec<Time>,
    pub constraints: Vec<Constraint>,
    /// What each one's policer may forgive beyond its burst.
    pub tolerances: Vec<Data>,
    /// By resource.
    pub capacity_prices: Vec<f64>,
    /// By link and level.
    pub spare: Vec<[Spare; PriorityLevel::COUNT]>,
}

impl Plan {
    pub fn index_of(&self, key: u64) -> Option<usize> {
        self.bookings.binary_search_by_key(&key, |booking| booking.key).ok()
    }

    pub fn bound_of(&self, key: u64) -> Option<Time> {
        self.index_of(key).map(|index| self.bounds[index])
    }
}

impl Round {
    pub(super) fn new(file: &Arc<File>) -> Self {
        Self {
            file: Arc::clone(file),
            scope: Scope::default(),
            settled: Vec::new(),
            candidates: Vec::new(),
            idle: Vec::new(),
            spares: Vec::new(),
            arrivals: None,
        }
    }

    pub fn run(self) -> Planned {
        let Self { file, scope, settled: mut bookings, candidates, idle, spares, arrivals } = self;
        let (network, mut refused) = (&file.network, Vec::new());
        bookings.sort_unstable_by_key(|booking| booking.key);
        if !scope.frozen.is_empty() || !scope.away.is_empty() {
            waive_broken_promises(network, &scope, &mut bookings);
        }
        if !candidates.is_empty() {
            let verdicts = admit(network, bookings.clone(), &candidates, Patience::LIVE);
            for (booking, verdict) in candidates.into_iter().zip(verdicts) {
                match verdict {
                    None => bookings.push(booking),
                    Some(refusal) => refused.push((booking.key, refusal)),
                }
            }
        }
        let domain_of = |link: LinkId| scope.domains.index_at(Place::of_link(link));
        if let Some(arrivals) = arrivals {
            let mut sizes = vec![0; scope.domains.all.len()];
            let connections = bookings.iter().filter(|booking| is_connection(booking.key));
            connections
                .filter_map(|it| scope.domains.index_of(&it.path))
                .for_each(|it| sizes[it] += 1);
            let is_large = |domain: usize| sizes[domain] >= network.control.large_domain;
            add_vacancies(network, &mut bookings, &arrivals, |link| {
                domain_of(link).is_some_and(is_large)
            });
        }
        bookings.extend(spares);
        bookings.sort_by_key(|booking| booking.key);
        raise_minimums(network, &mut bookings);
        lend_idle_rates(network, &mut bookings, |key| idle.binary_search(&key).is_ok());
        let lean = Analysis::forgiving(network, &bookings);
        let mut allocation = allocate(&lean, None);
        let constraints = allocation.constraints(&lean);
        let is_frozen = |key: u64| scope.frozen.binary_search(&key).is_ok();
        let widened = widen_bursts(&lean, &allocation.rates, is_frozen);
        let analysis = widened.as_ref().map_or(lean, |it| Analysis::forgiving(network, it));
        let (slack, count) =
            (round_down(&analysis, &mut allocation.rates), scope.domains.all.len());
        let vacancies =
            Vacancy::by_domain(&analysis, (&allocation.rates, &slack), count, domain_of);
        let Slack { mut spare, tolerances, bounds } = slack;
        for (booking, &rate) in bookings.iter().zip(&allocation.rates) {
            let level = match Owner::of_key(booking.key) {
                Some(Owner::Spare(level)) => level,
                // A slice with a pool of its own borrows the room that is left free.
                Some(Owner::Unpaced(_))
                    if file.pools.get(booking.slice, booking.path.rated[0]).is_none() =>
                {
                    booking.level(network)
                }
                _ => continue,
            };
            spare[booking.path.rated[0]][level.index()].data.rate += rate;
        }
        let capacity_prices = allocation.prices.capacity_prices(&allocation.problem);
        let keeps_promises = analysis.broken(&bounds).is_empty();
        let bounds = bounds.into_iter().map(|bound| bound.time).collect();
        let mut parts: Vec<Part> =
            vacancies.into_iter().map(|vacancy| Part { bookings: Vec::new(), vacancy }).collect();
        for (index, booking) in bookings.iter().enumerate() {
            scope
                .domains
                .index_of(&booking.path)
                .inspect(|&domain| parts[domain].bookings.push(index));
        }
        let plan = Arc::new(Plan {
            bookings: widened.unwrap_or(bookings),
            constraints,
            allocation,
            bounds,
            tolerances,
            capacity_prices,
            spare,
        });
        Planned { file, scope, plan, refused, parts, keeps_promises }
    }
}

/// Returns what the rates leave. Lower rates never lengthen a real delay, but can a bound of path TFA.
fn round_down(analysis: &Analysis<'_>, rates: &mut Vec<Rate>) -> Slack {
    let dropped = f64::MANTISSA_DIGITS - RATE_BITS;
    let round = |(&rate, booking): (&Rate, &Booking)| {
        let lower = Rate(f64::from_bits(rate.0.to_bits() >> dropped << dropped).floor());
        if rate < booking.max_rate { lower.max(booking.min_rate) } else { rate }
    };
    let rounded: Vec<Rate> = rates.iter().zip(analysis.claims).map(round).collect();
    let slack = spare_by_level(analysis, &rounded);
    if !analysis.broken(&slack.bounds).is_empty() {
        return spare_by_level(analysis, rates);
    }
    *rates = rounded;
    slack
}

/// What cannot be told anything may hold more than a new file allows. No refusal would mend the
/// promises that this breaks, so they must not count against anyone.
fn waive_broken_promises(network: &Network, scope: &Scope, bookings: &mut [Booking]) {
    let is_fixed =
        |it: &&mut Booking| !is_connection(it.key) || scope.frozen.binary_search(&it.key).is_ok();
    let mut fixed: Vec<&mut Booking> = bookings.iter_mut().filter(is_fixed).collect();
    let alone: Vec<Booking> = fixed.iter().map(|booking| Booking::clone(booking)).collect();
    let analysis = Analysis::new(network, &alone);
    for index in analysis.broken(&analysis.bounds(&analysis.min_rates())) {
        fixed[index].delay = Time::INFINITE;
    }
}
