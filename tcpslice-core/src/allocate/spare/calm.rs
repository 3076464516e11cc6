//! What calm and idle connections hold. They keep their slice's whole terms only where that costs
//! the others little.

use crate::allocate::analysis::{Analysis, capacity};
use crate::allocate::keys::is_connection;
use crate::allocate::reservation::Reservation;
use crate::network::Network;
use crate::units::Rate;

/// On a link that others would fill, idle connections together hold at most this part.
const IDLE_PART: f64 = 1.0 / 16.0;

/// Lowers the rates of idle connections, where they would hold too much. Admission goes on counting
/// their `min_rate`, so the next plan can always give it back.
pub(crate) fn lend_idle_rates(
    network: &Network,
    reservations: &mut [Reservation],
    is_idle: impl Fn(u64) -> bool,
) {
    let mut held_and_wanted = vec![(Rate::ZERO, Rate::ZERO); network.links.len()];
    for reservation in reservations.iter() {
        let held = if is_idle(reservation.key) { reservation.min_rate } else { Rate::ZERO };
        for &link in &reservation.path.rated {
            held_and_wanted[link].0 += held;
            held_and_wanted[link].1 += reservation.max_rate;
        }
    }
    for reservation in reservations.iter_mut().filter(|reservation| is_idle(reservation.key)) {
        let kept_parts = reservation.path.rated.iter().filter_map(|&link| {
            let ((held, wanted), capacity) = (held_and_wanted[link], capacity(network, link));
            (wanted > capacity).then(|| capacity * IDLE_PART / held)
        });
        reservation.min_rate =
            (reservation.min_rate * kept_parts.fold(1.0, f64::min)).max(Rate(1.0));
        reservation.max_rate = reservation.min_rate;
    }
}

/// The reservations, with their slice's whole burst for the calm connections on whose links every
/// promise has room for that at `rates`. `None` if that is nobody.
pub(crate) fn widen_bursts(
    analysis: &Analysis<'_>,
    rates: &[Rate],
    is_fixed: impl Fn(u64) -> bool,
) -> Option<Vec<Reservation>> {
    let (network, lean) = (analysis.network, analysis.claims);
    let mut is_tight = vec![false; network.links.len()];
    // The second round spares the links of the promises that the first has broken.
    for _ in 0..2 {
        let can_widen = |reservation: &Reservation| {
            is_connection(reservation.key)
                && !is_fixed(reservation.key)
                && reservation.burst < network.slices[reservation.slice].burst
                && !reservation.path.rated.iter().any(|&link| is_tight[link])
        };
        lean.iter().find(|reservation| can_widen(reservation))?;
        let widen = |reservation: &Reservation| match can_widen(reservation) {
            true => Reservation {
                burst: network.slices[reservation.slice].burst,
                ..reservation.clone()
            },
            false => reservation.clone(),
        };
        let widened: Vec<Reservation> = lean.iter().map(widen).collect();
        let trial = Analysis::forgiving(network, &widened);
        let broken = trial.broken(&trial.bounds(rates));
        if broken.is_empty() {
            return Some(widened);
        }
        broken.iter().flat_map(|&it| &lean[it].path.rated).for_each(|&link| is_tight[link] = true);
    }
    None
}
