//! Room for ACKs on the slow direction of an uneven cable.
//!
//! On an even cable they fit into what `utilization` leaves. On an uneven one, the fast direction's
//! ACKs and the slow direction's data share one capacity, which [`split`] divides between them.
//!
//! A receiver acknowledges every second segment, and each change of mark. That is at most one ACK
//! for each segment, and at most half of one and one for each mark.

use std::collections::BTreeMap;

use super::analysis::capacity;
use super::keys::{is_connection, is_of_slice};
use super::solver::Solver;
use super::{Analysis, Reservation};
use crate::network::{LinkId, Network, Protocol, opposite};
use crate::units::Rate;

/// Ethernet with a VLAN tag, IPv6, and TCP with timestamps.
const ACK_BYTES: u32 = 90;
/// The price at `min_rate`. At any rate, price × rate stays under this × (1 Mbit/s + `min_rate`).
const DEAREST_PRICE: f64 = 3.0;
const BISECTIONS: usize = 16;

/// The ACKs' part of a rate of which every segment gets one.
pub(super) fn most_part(network: &Network) -> f64 {
    let control = &network.control;
    f64::from(control.charged().charge_frame(ACK_BYTES)) / f64::from(control.max_packet.bytes())
}

pub(super) fn is_acked(network: &Network, reservation: &Reservation) -> bool {
    !is_of_slice(reservation.key) || network.slices[reservation.slice].takes(Protocol::Tcp)
}

/// The reservations on the fast direction of one cable.
#[derive(Clone, Copy, Default)]
struct Senders {
    /// Of those that draw ACKs: their rates, and the most of those that can be marked.
    acked: Rate,
    marked: Rate,
    unacked: Rate,
}

impl Senders {
    fn acks(self, network: &Network) -> Rate {
        (self.acked * 0.5 + self.marked.min(self.acked * 0.5)) * most_part(network)
    }

    /// What each further bit of theirs adds to that.
    fn slope(self, network: &Network) -> f64 {
        most_part(network) * if self.marked < self.acked * 0.5 { 0.5 } else { 1.0 }
    }

    /// The highest `acked` whose ACKs fit in `room`.
    fn fitting(self, network: &Network, room: Rate) -> Rate {
        let one_for_each = room * most_part(network).recip();
        one_for_each.max((one_for_each - self.marked) * 2.0)
    }
}

/// By the fast link.
fn senders(analysis: &Analysis<'_>, rates: &[Rate]) -> BTreeMap<LinkId, Senders> {
    let (network, mut all) = (analysis.network, BTreeMap::<LinkId, Senders>::new());
    if analysis.links.iter().all(|&link| network.slower_way_back(link).is_none()) {
        return all;
    }
    for (reservation, &rate) in analysis.claims.iter().zip(rates) {
        for &link in
            reservation.path.rated.iter().filter(|&&it| network.slower_way_back(it).is_some())
        {
            let senders = all.entry(link).or_default();
            if !is_acked(network, reservation) {
                senders.unacked += rate;
                continue;
            }
            senders.acked += rate;
            // A pool's messages are short, and each may draw an ACK of its own.
            senders.marked += if is_connection(reservation.key) {
                let most = (Rate::from_mbit(1.0) + network.slices[reservation.slice].min_rate)
                    * DEAREST_PRICE;
                most.min(reservation.max_rate)
            } else {
                reservation.max_rate
            };
        }
    }
    all
}

/// What each slow link keeps for ACKs at these rates.
pub(crate) fn loads(analysis: &Analysis<'_>, rates: &[Rate]) -> BTreeMap<LinkId, Rate> {
    let fast = senders(analysis, rates).into_iter();
    fast.map(|(link, senders)| (opposite(link), senders.acks(analysis.network))).collect()
}

/// One cable's search for the rate of its fast direction, which lies from `low` to `high`.
struct Search {
    fast: LinkId,
    tried: Senders,
    low: Rate,
    high: Rate,
}

/// Sets the capacities of both directions of each uneven cable, so that a bit of the slow one is
/// worth as much to data as to ACKs. Every split that it tries is feasible.
pub(super) fn split(analysis: &Analysis<'_>, solver: &mut Solver) {
    let (network, min_rates) = (analysis.network, analysis.min_rates());
    let least = senders(analysis, &min_rates);
    if least.is_empty() {
        return;
    }
    let max_rates: Vec<Rate> =
        analysis.claims.iter().map(|reservation| reservation.max_rate).collect();
    let (most, least_loads) = (senders(analysis, &max_rates), analysis.loads(&min_rates));
    let search = |((fast, least), most): ((LinkId, Senders), Senders)| {
        let room = capacity(network, opposite(fast)) - least_loads[opposite(fast)];
        let high = most.acked.min(capacity(network, fast)).min(least.fitting(network, room));
        let high = high.max(least.acked);
        Search { fast, tried: Senders { acked: high, ..least }, low: least.acked, high }
    };
    let mut searches: Vec<Search> = least.into_iter().zip(most.into_values()).map(search).collect();
    for round in 0..=BISECTIONS {
        for Search { fast, tried, .. } in &searches {
            let (resources, slow) = (&mut solver.problem.resources, opposite(*fast));
            resources[*fast].capacity =
                (tried.acked + tried.unacked).min(capacity(network, *fast)).mbit();
            resources[slow].capacity =
                (capacity(network, slow) - tried.acks(network)).max(least_loads[slow]).mbit();
        }
        if round == BISECTIONS || searches.iter().all(|search| search.low == search.high) {
            return;
        }
        solver.solve();
        searches.iter_mut().for_each(|search| search.narrow(analysis, solver));
    }
}

impl Search {
    fn narrow(&mut self, analysis: &Analysis<'_>, solver: &Solver) {
        let price = |link: LinkId| solver.prices.capacity_price(&solver.problem, link);
        if price(self.fast) >= price(opposite(self.fast)) * self.tried.slope(analysis.network) {
            self.low = self.tried.acked;
        } else {
            self.high = self.tried.acked;
        }
        self.tried.acked = (self.low + self.high) * 0.5;
    }
}
