//! How much each link's policers forgive beyond what every flow needs.
//!
//! It adds up over the flows of a link, so each link has a cap, made of what the promises leave
//! spare. A late timer bunches a time's worth of a flow, so the cap is shared out by rate.

use crate::allocate::analysis::Analysis;
use crate::allocate::analysis::tolerance::most;
use crate::calculus::Delay;
use crate::network::LinkId;
use crate::units::{Data, Rate, Time};

/// What a slow flow would get beyond this only takes room from others.
const LONGEST: Time = Time::from_millis(25.0);
/// About half a millisecond, which few timers are late by.
const LONGEST_WHEN_CUT: Time = Time(1.0 / 2_048.0);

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
