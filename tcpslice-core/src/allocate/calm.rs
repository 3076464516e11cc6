//! What calm and idle connections hold. They keep their slice's whole terms only where that costs
//! the others little.

use super::analysis::capacity;
use super::keys::is_connection;
use super::{Analysis, Booking};
use crate::network::Network;
use crate::units::Rate;

/// On a link that others would fill, idle connections together hold at most this part.
const IDLE_PART: f64 = 1.0 / 16.0;

/// Lowers the rates of idle connections, where they would hold too much. Admission goes on counting
/// their `min_rate`, so the next plan can always give it back.
pub(crate) fn lend_idle_rates(
    network: &Network,
    bookings: &mut [Booking],
    is_idle: impl Fn(u64) -> bool,
) {
    let mut held_and_wanted = vec![(Rate::ZERO, Rate::ZERO); network.links.len()];
    for booking in bookings.iter() {
        let held = if is_idle(booking.key) { booking.min_rate } else { Rate::ZERO };
        for &link in &booking.path.rated {
            held_and_wanted[link].0 += held;
            held_and_wanted[link].1 += booking.max_rate;
        }
    }
    for booking in bookings.iter_mut().filter(|booking| is_idle(booking.key)) {
        let kept_parts = booking.path.rated.iter().filter_map(|&link| {
            let ((held, wanted), capacity) = (held_and_wanted[link], capacity(network, link));
            (wanted > capacity).then(|| capacity * IDLE_PART / held)
        });
        booking.min_rate = (booking.min_rate * kept_parts.fold(1.0, f64::min)).max(Rate(1.0));
        booking.max_rate = booking.min_rate;
    }
}

/// The bookings, with their slice's whole burst for the calm connections on whose links every
/// promise has room for that at `rates`. `None` if that is nobody.
pub(crate) fn widen_bursts(
    analysis: &Analysis<'_>,
    rates: &[Rate],
    is_fixed: impl Fn(u64) -> bool,
) -> Option<Vec<Booking>> {
    let (network, lean) = (analysis.network, analysis.claims);
    let mut is_tight = vec![false; network.links.len()];
    // The second round spares the links of the promises that the first has broken.
    for _ in 0..2 {
        let can_widen = |booking: &Booking| {
            is_connection(booking.key)
                && !is_fixed(booking.key)
                && booking.burst < network.slices[booking.slice].burst
                && !booking.path.rated.iter().any(|&link| is_tight[link])
        };
        lean.iter().find(|booking| can_widen(booking))?;
        let widen = |booking: &Booking| match can_widen(booking) {
            true => Booking { burst: network.slices[booking.slice].burst, ..booking.clone() },
            false => booking.clone(),
        };
        let widened: Vec<Booking> = lean.iter().map(widen).collect();
        let trial = Analysis::forgiving(network, &widened);
        let broken = trial.broken(&trial.bounds(rates));
        if broken.is_empty() {
            return Some(widened);
        }
        broken.iter().flat_map(|&it| &lean[it].path.rated).for_each(|&link| is_tight[link] = true);
    }
    None
}
