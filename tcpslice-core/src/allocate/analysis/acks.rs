//! Room for ACKs on the slow direction of an uneven cable.
//!
//! On an even cable they fit into what `utilization` leaves. On an uneven one, the fast direction's
//! ACKs and the slow direction's data share one capacity, which the optimiser divides between them.
//!
//! A receiver acknowledges every second segment, and each change of mark. That is at most one ACK
//! for each segment, and at most half of one and one for each mark.

use std::collections::BTreeMap;

use crate::allocate::keys::{is_connection, is_of_slice};
use crate::allocate::reservation::Reservation;
use crate::network::{LinkId, Network, Protocol, opposite};
use crate::units::Rate;

/// Ethernet with a VLAN tag, IPv6, and TCP with timestamps.
const ACK_BYTES: u32 = 90;
/// The price at `min_rate`. At any rate, price × rate stays under this × (1 Mbit/s + `min_rate`).
const DEAREST_PRICE: f64 = 3.0;

/// The ACKs' part of a rate of which every segment gets one.
pub(crate) fn most_part(network: &Network) -> f64 {
    let control = &network.control;
    f64::from(control.charged().charge_frame(ACK_BYTES)) / f64::from(control.max_packet.bytes())
}

pub(crate) fn is_acked(network: &Network, reservation: &Reservation) -> bool {
    !is_of_slice(reservation.key) || network.slices[reservation.slice].takes(Protocol::Tcp)
}

/// The reservations on the fast direction of one cable.
#[derive(Clone, Copy, Default)]
pub(crate) struct Senders {
    /// Of those that draw ACKs: their rates, and the most of those that can be marked.
    pub acked: Rate,
    pub marked: Rate,
    pub unacked: Rate,
}

impl Senders {
    pub fn acks(self, network: &Network) -> Rate {
        (self.acked * 0.5 + self.marked.min(self.acked * 0.5)) * most_part(network)
    }

    /// What each further bit of theirs adds to that.
    pub fn slope(self, network: &Network) -> f64 {
        most_part(network) * if self.marked < self.acked * 0.5 { 0.5 } else { 1.0 }
    }

    /// The highest `acked` whose ACKs fit in `room`.
    pub fn fitting(self, network: &Network, room: Rate) -> Rate {
        let one_for_each = room * most_part(network).recip();
        one_for_each.max((one_for_each - self.marked) * 2.0)
    }
}

/// By the fast link.
pub(crate) fn senders(
    network: &Network,
    reservations: &[Reservation],
    rates: &[Rate],
) -> BTreeMap<LinkId, Senders> {
    let mut all = BTreeMap::<LinkId, Senders>::new();
    if (0..network.links.len()).all(|link| network.slower_way_back(link).is_none()) {
        return all;
    }
    for (reservation, &rate) in reservations.iter().zip(rates) {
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
pub(crate) fn loads(
    network: &Network,
    reservations: &[Reservation],
    rates: &[Rate],
) -> BTreeMap<LinkId, Rate> {
    let fast = senders(network, reservations, rates).into_iter();
    fast.map(|(link, senders)| (opposite(link), senders.acks(network))).collect()
}
