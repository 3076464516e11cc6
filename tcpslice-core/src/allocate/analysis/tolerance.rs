//! What the policers forgive beyond the slices' bursts, because timers are late.
//!
//! The analysis counts what each flow gets. Where the file gives no `burst`, what a rate needs of
//! one comes from here too.

use crate::allocate::keys::is_connection;
use crate::allocate::reservation::Reservation;
use crate::network::Network;
use crate::units::{Data, Rate, Time};

/// A fast sender cannot time its packets better than this.
const LEAST: Time = Time(90e-6);

/// What a rate is not raised without. A burst of several frames keeps half of itself for that.
pub(crate) fn least(network: &Network, reservation: &Reservation, rate: Rate) -> Data {
    let (control, half) = (&network.control, reservation.burst * 0.5);
    let in_burst = if half >= control.max_packet { half } else { Data::ZERO };
    let wanted = ((rate - reservation.min_rate) * LEAST - in_burst).max(Data::ZERO);
    if !can_be_paced(network, reservation) {
        return Data::ZERO;
    }
    let needed = network.slices[reservation.slice].needed_burst(rate, &reservation.path);
    wanted.min(control.tolerance).max(needed - reservation.burst)
}

/// All that it has a use for.
pub(crate) fn most(network: &Network, reservation: &Reservation, rate: Rate) -> Data {
    if !can_be_paced(network, reservation) {
        return Data::ZERO;
    }
    let wanted = network.slices[reservation.slice].wanted_burst(rate, &reservation.path);
    network.control.tolerance + (wanted - reservation.burst).max(Data::ZERO)
}

fn can_be_paced(network: &Network, reservation: &Reservation) -> bool {
    is_connection(reservation.key) && reservation.burst >= network.control.max_packet
}
