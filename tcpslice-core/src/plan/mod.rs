//! What the file's flows would get: admission, rates, bounds and prices.

mod slices;
mod switches;
mod totals;

use std::collections::BTreeSet;
use std::sync::Arc;

use rustc_hash::FxHashMap;
use serde::Serialize;
use tcpslice_common::fixed::share_of;
use tcpslice_common::units::BILLION;

pub use self::slices::PlannedSlice;
pub use self::switches::{PlannedSwitch, SwitchQueue};
pub use self::totals::Total;
use crate::allocate::keys::{Owner, is_connection};
use crate::allocate::pools::{Pools, message_bound_along};
use crate::allocate::{
    Analysis, Patience, Reservation, Slack, acks, admit, allocate, raise_minimums, spare_by_level,
    widen_bursts,
};
use crate::calculus::Method;
use crate::network::{ControlMode, Keyword, Network, Path};
use crate::units::{Data, Rate, Time};

/// Ethernet, IPv6, and TCP with timestamps.
const USUAL_HEADERS: Data = Data(86.0 * 8.0);

const UNPACED: &str = "no agent paces its sender, so only what keeps within its slice's `messages` \
    has a promise; it would be borrowed or best effort";

const UNDECLARED: &str =
    "its slice declares `messages` only for the other end, so it would borrow, with no promise";

#[derive(Clone, Debug, Serialize)]
pub struct Plan {
    pub bound: &'static str,
    /// False for the paper's bounds, which are estimates.
    pub sound: bool,
    /// Jain's index of the admitted rates.
    pub jain_index: Option<f64>,
    pub slices: Vec<PlannedSlice>,
    pub flows: Vec<PlannedFlow>,
    pub links: Vec<PlannedLink>,
    pub totals: Vec<Total>,
    pub switches: Vec<PlannedSwitch>,
}

#[derive(Clone, Debug, Default, Serialize)]
pub struct PlannedFlow {
    /// Into [`Network::flows`].
    #[serde(skip)]
    pub index: usize,
    pub name: String,
    pub slice: String,
    pub admitted: bool,
    /// It travels in its slice's pool. Its rate is then its own, and its bound is a whole message's.
    pub pooled: bool,
    pub reason: Option<String>,
    pub rate_bps: Rate,
    pub promised_delay_s: Time,
    pub delay_bound_s: Option<Time>,
    /// The same before first packets and late timers are given what the promises leave.
    pub bound_without_spare_s: Option<Time>,
    /// The probability with which a packet may pass that bound. `None` for a worst case.
    pub risk: Option<f64>,
    pub method: Option<Method>,
    /// The marginal utility at its rate, per Mbit/s.
    pub price: Option<f64>,
    pub mark_share: Option<f64>,
    pub limited_by: Option<String>,
    /// For a refused flow: what would let it in.
    pub least_delay_s: Option<Time>,
    pub largest_min_rate_bps: Option<Rate>,
    /// How many flows of its slice would fit on its path at a risk of 1e-6, if that lets it in.
    pub fit_at_risk: Option<usize>,
}

#[derive(Clone, Debug, Serialize)]
pub struct PlannedLink {
    pub name: String,
    pub from: String,
    pub to: String,
    pub rate_bps: Rate,
    /// Its receiver shapes it, and `rate_bps` is a little under the line's.
    pub shaped_on_arrival: bool,
    /// Its flows' and its pools'.
    pub load_bps: Rate,
    /// What it keeps beside that for the ACKs of its other direction, if that is faster.
    pub acks_bps: Rate,
    pub flows: usize,
    /// The multiplier of its capacity constraint.
    pub price: f64,
}

/// (Σx)² / (n·Σx²): 1 when all are equal.
pub fn jain_index(rates: impl Iterator<Item = Rate>) -> Option<f64> {
    let (count, sum, squares) = rates
        .fold((0.0, 0.0, 0.0), |(n, sum, squares), x| (n + 1.0, sum + x.0, squares + x.0 * x.0));
    (squares > 0.0).then(|| sum * sum / (count * squares))
}

/// The reservation of `network.flows[index]`, whose key is that index.
#[doc(hidden)]
pub fn reservation_of(network: &Network, index: usize) -> Reservation {
    booking_along(network, index, &network.flows[index].route.path)
}

fn booking_along(network: &Network, index: usize, path: &Arc<Path>) -> Reservation {
    let flow = &network.flows[index];
    let reservation =
        Reservation::new(index as u64, &network.slices, flow.slice, path).wanting(flow.demand);
    match flow.writes {
        _ if !flow.demand.is_finite() || network.control.mode != ControlMode::Twin => {
            reservation.for_transfer(network)
        }
        Some(writes) => reservation.sending_at_most(network, writes.size + USUAL_HEADERS),
        None => reservation.sending_at_most(network, network.control.max_packet),
    }
}

impl Plan {
    /// For the flows that are active at `at`, or for all at once.
    pub fn new(network: &Network, at: Option<Time>) -> Self {
        let is_active =
            |index: &usize| at.is_none_or(|at| network.flows[*index].route.is_active_at(at));
        let mut order: Vec<usize> = (0..network.flows.len()).filter(is_active).collect();
        // On its new path a flow is a newcomer.
        let since = |index: usize| {
            let flow = &network.flows[index];
            let moved = flow.reroute.as_ref().map(|it| it.at).filter(|moved| Some(*moved) <= at);
            moved.unwrap_or(flow.route.start)
        };
        order.sort_by(|&a, &b| since(a).0.total_cmp(&since(b).0));
        let reservation = |&index: &usize| {
            let path =
                at.map_or(&network.flows[index].route.path, |at| network.flows[index].path_at(at));
            booking_along(network, index, path)
        };
        let mut reservations: Vec<Reservation> = order.iter().map(reservation).collect();
        let name_of = |key: u64| {
            Owner::of_key(key)
                .map_or_else(|| network.flows[key as usize].name.clone(), |it| it.name(network))
        };
        let pools = Pools::new(network);
        let needs_no_grant = |reservation: &mut Reservation| {
            let flow = &network.flows[reservation.key as usize];
            network.slices[reservation.slice].messages.is_some_and(|messages| {
                let most = if network.is_paced(flow) {
                    reservation.min_rate
                } else {
                    messages.rate(&network.control)
                };
                flow.writes.is_some() || flow.demand <= most
            })
        };
        let pooled: Vec<Reservation> = reservations.extract_if(.., needs_no_grant).collect();
        let is_unpaced = |reservation: &mut Reservation| {
            !network.is_paced(&network.flows[reservation.key as usize])
        };
        let unpaced: Vec<Reservation> = reservations.extract_if(.., is_unpaced).collect();
        let blank = |reservation: &Reservation| PlannedFlow {
            index: reservation.key as usize,
            name: name_of(reservation.key),
            slice: network.slices[reservation.slice].name.clone(),
            promised_delay_s: network.slices[reservation.slice].promised_delay(),
            ..PlannedFlow::default()
        };

        let unpromised = |reservation: &Reservation| PlannedFlow {
            reason: Some(UNPACED.to_owned()),
            ..blank(reservation)
        };
        let mut flows: Vec<PlannedFlow> = unpaced.iter().map(unpromised).collect();
        let mut verdicts =
            admit(network, pools.reservations.clone(), &reservations, Patience::PLANNING)
                .into_iter();
        reservations.retain(|reservation| {
            let Some(refusal) = verdicts.next().flatten() else { return true };
            let mut reason = refusal.describe(network, name_of);
            // A large file can keep one for each of its flows.
            reason.shrink_to_fit();
            flows.push(PlannedFlow {
                reason: Some(reason),
                least_delay_s: refusal.least_delay.map(|(_, delay)| delay),
                largest_min_rate_bps: refusal.largest_min_rate,
                fit_at_risk: refusal.at_risk.map(|(_, count)| count),
                ..blank(reservation)
            });
            false
        });

        // Flows that share links then share cache lines, which large networks need.
        reservations.sort_by(|a, b| a.path.rated.cmp(&b.path.rated));
        let connections = reservations.len();
        reservations.extend(pools.reservations.iter().cloned());
        raise_minimums(network, &mut reservations);
        let analysis = Analysis::forgiving(network, &reservations);
        let allocation = allocate(&analysis, None);
        // As in a controller, first packets and late timers get what the promises leave.
        let widened = widen_bursts(&analysis, &allocation.rates, |_| false);
        let widened = widened.as_ref().map(|it| Analysis::forgiving(network, it));
        let Slack { bounds, without_spare, .. } =
            spare_by_level(widened.as_ref().unwrap_or(&analysis), &allocation.rates);
        let outcomes = bounds.iter().zip(&without_spare).zip(allocation.constraints(&analysis));
        for ((reservation, &rate), ((bound, without_spare), constraint)) in
            reservations[..connections].iter().zip(&allocation.rates).zip(outcomes)
        {
            let slice = &network.slices[reservation.slice];
            let share = share_of(slice.terms().price_at(rate.bps()));
            flows.push(PlannedFlow {
                admitted: true,
                rate_bps: rate,
                delay_bound_s: Some(bound.time),
                bound_without_spare_s: Some(without_spare.time),
                risk: network.risk_of(reservation.slice),
                method: Some(bound.method),
                price: Some(reservation.weight / (1.0 + rate.mbit())),
                mark_share: (!reservation.path.rated.is_empty())
                    .then(|| f64::from(share.0) / BILLION as f64),
                limited_by: Some(constraint.describe(network, name_of)),
                ..blank(reservation)
            });
        }
        let of_pools = reservations.iter().map(|it| it.key).zip(0..).skip(connections);
        let of_pools: FxHashMap<u64, usize> = of_pools.collect();
        let bound_of = |key: u64| Some(bounds[*of_pools.get(&key)?].time);
        let lean_bound_of = |key: u64| Some(without_spare[*of_pools.get(&key)?].time);
        flows.extend(pooled.iter().map(|reservation| {
            match pools.refused.get(&reservation.slice) {
                Some(_) => PlannedFlow {
                    reason: Some("its slice has no pool".to_owned()),
                    ..blank(reservation)
                },
                None if network.slices[reservation.slice]
                    .messages_along(&reservation.path)
                    .is_none() =>
                {
                    PlannedFlow { reason: Some(UNDECLARED.to_owned()), ..blank(reservation) }
                }
                None => PlannedFlow {
                    admitted: true,
                    pooled: true,
                    rate_bps: network.flows[reservation.key as usize].demand,
                    delay_bound_s: message_bound_along(
                        reservation.slice,
                        &reservation.path,
                        bound_of,
                    ),
                    bound_without_spare_s: message_bound_along(
                        reservation.slice,
                        &reservation.path,
                        lean_bound_of,
                    ),
                    limited_by: Some("its demand".to_owned()),
                    ..blank(reservation)
                },
            }
        }));
        flows.sort_unstable_by_key(|flow| flow.index);

        let loads = analysis.loads(&allocation.rates);
        let acks = acks::loads(analysis.network, analysis.claims, &allocation.rates);
        let used: BTreeSet<usize> = analysis.links.iter().chain(acks.keys()).copied().collect();
        let links = used.into_iter().map(|id| PlannedLink {
            name: network.link_name(id),
            from: network.nodes[network.links[id].from].name.clone(),
            to: network.nodes[network.links[id].to].name.clone(),
            rate_bps: network.links[id].rate,
            shaped_on_arrival: network.links[id].is_shaped_on_arrival,
            load_bps: loads[id],
            acks_bps: acks.get(&id).copied().unwrap_or_default(),
            flows: (allocation.problem.resources[id].members.clone())
                .filter(|&member| {
                    is_connection(reservations[allocation.problem.flow_of(member)].key)
                })
                .count(),
            price: allocation.prices.capacity_price(&allocation.problem, id),
        });
        let shares = reservations
            .iter()
            .zip(&allocation.rates)
            .map(|(it, &rate)| (it.slice, &*it.path, rate));
        let bound = network.control.bound;
        let jain_index = jain_index(allocation.rates[..connections].iter().copied());
        Self {
            bound: bound.word(),
            sound: bound.is_sound(),
            jain_index,
            slices: slices::plan(network, &pools, &pooled, [&bound_of, &lean_bound_of]),
            flows,
            links: links.collect(),
            totals: Total::of(network, shares).into_values().collect(),
            switches: switches::plan(network),
        }
    }

    pub fn admits_all(&self) -> bool {
        self.flows.iter().all(|flow| flow.admitted)
            && self.slices.iter().all(|slice| slice.reason.is_none())
    }
}

/// Its released name.
#[doc(hidden)]
pub use reservation_of as claim_of;

/// Its released name.
#[doc(hidden)]
pub use reservation_of as booking_of;
