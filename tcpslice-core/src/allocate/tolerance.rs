//! What the policers forgive beyond the slices' bursts, because timers are late.
//!
//! It adds up over the flows of a link, so each link has a cap, made of what the promises leave
//! spare, and the analysis counts what each flow gets. A late timer bunches a time's worth of a
//! flow, so the cap is shared out by rate. Where the file gives no `burst`, what a rate needs of one
//! comes from here too.

use super::keys::is_connection;
use super::{Analysis, Reservation};
use crate::calculus::Delay;
use crate::network::{LinkId, Network};
use crate::units::{Data, Rate, Time};

/// A fast sender cannot time its packets better than this.
const LEAST: Time = Time(90e-6);
/// What a slow flow would get beyond this only takes room from others.
const LONGEST: Time = Time::from_millis(25.0);
/// About half a millisecond, which few timers are late by.
const LONGEST_WHEN_CUT: Time = Time(1.0 / 2_048.0);

/// What a rate is not raised without. A burst of several frames keeps half of itself for that.
pub(super) fn least(network: &Network, reservation: &Reservation, rate: Rate) -> Data {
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
fn most(network: &Network, reservation: &Reservation, rate: Rate) -> Data {
    if !can_be_paced(network, reservation) {
        return Data::ZERO;
    }
    let wanted = network.slices[reservation.slice].wanted_burst(rate, &reservation.path);
    network.control.tolerance + (wanted - reservation.burst).max(Data::ZERO)
}

fn can_be_paced(network: &Network, reservation: &Reservation) -> bool {
    is_connection(reservation.key) && reservation.burst >= network.control.max_packet
}

#[derive(Clone)]
pub(super) struct Caps {
    /// By link: the lateness that is forgiven there.
    late: Vec<Time>,
    /// Where nothing is guaranteed, all is forgiven.
    pub are_counted: bool,
}

impl Caps {
    /// Each link may use up its part of half of what any promise across it has left.
    pub fn new(analysis: &Analysis<'_>, rates: &[Rate], bounds: &[Delay]) -> Self {
        let (network, loads) = (analysis.network, analysis.loads(rates));
        let down_to = analysis.loads_down_to(rates);
        let mut rooms = vec![(Data::INFINITE, Data::ZERO); network.links.len()];
        let outcomes = bounds.iter().zip(rates).zip(&analysis.levels);
        for (reservation, ((bound, &rate), level)) in analysis.claims.iter().zip(outcomes) {
            let wait =
                (reservation.delay - bound.time) * (0.5 / reservation.path.rated.len() as f64);
            let wanted = most(network, reservation, rate);
            for &link in &reservation.path.rated {
                let above = level.index().checked_sub(1).map_or(Rate::ZERO, |it| down_to[link][it]);
                let room = ((network.links[link].rate - above) * wait).max(Data::ZERO);
                rooms[link] = (rooms[link].0.min(room), rooms[link].1 + wanted);
            }
        }
        let are_counted = network.control.guarantees();
        let longest = if are_counted { LONGEST } else { Time::INFINITE };
        let cap = |(link, &(room, wanted)): (LinkId, &(Data, Data))| {
            // Powers of two change seldom, and so seldom need sending.
            let shared = Time((room / loads[link]).0.log2().floor().exp2());
            if wanted <= room || !are_counted { longest } else { shared.min(longest) }
        };
        Self { late: rooms.iter().enumerate().map(cap).collect(), are_counted }
    }

    /// Makes `link`'s cap this `part` of what it was `before`.
    pub fn cut(&mut self, before: &Self, link: LinkId, part: f64) {
        if self.are_counted {
            self.late[link] = (before.late[link] * part).min(LONGEST_WHEN_CUT);
        }
    }

    /// By reservation.
    pub fn tolerances(&self, analysis: &Analysis<'_>, rates: &[Rate]) -> Vec<Data> {
        let reservations = analysis.claims.iter().zip(rates).enumerate();
        let tolerances = reservations.map(|(index, (reservation, &rate))| {
            let caps = reservation.path.rated.iter().map(|&link| self.late[link]);
            let forgiven = (rate * caps.fold(Time::INFINITE, Time::min)).min(most(
                analysis.network,
                reservation,
                rate,
            ));
            let forgiven = forgiven.max(analysis.least_tolerance(index, rate));
            Data((forgiven.0 / 8.0).floor() * 8.0)
        });
        tolerances.collect()
    }
}
