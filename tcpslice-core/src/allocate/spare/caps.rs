//! How much each link's policers forgive beyond what every flow needs.
//!
//! It adds up over the flows of a link, so each of its levels has a cap, made of what the promises leave
//! spare. A late timer bunches a time's worth of a flow, so the cap is shared out by rate.

use crate::allocate::analysis::Analysis;
use crate::allocate::analysis::tolerance::most;
use crate::calculus::Delay;
use crate::network::{LinkId, PriorityLevel};
use crate::units::{Data, Rate, Time};

/// What a slow flow would get beyond this only takes room from others.
const LONGEST: Time = Time::from_millis(25.0);
/// About half a millisecond, which few timers are late by.
const LONGEST_WHEN_CUT: Time = Time(1.0 / 2_048.0);

#[derive(Clone)]
pub(super) struct Caps {
    /// By link and level: the lateness that is forgiven there.
    late: Vec<[Time; PriorityLevel::COUNT]>,
    /// Where nothing is guaranteed, all is forgiven.
    pub are_counted: bool,
}

impl Caps {
    /// Each link may use up its part of half of what any promise across it has left. A promise holds
    /// down its own level and those above, as bursts below it cannot delay it.
    pub fn new(analysis: &Analysis<'_>, rates: &[Rate], bounds: &[Delay]) -> Self {
        let (network, loads) = (analysis.network, analysis.loads(rates));
        let down_to = analysis.loads_down_to(rates);
        let mut rooms =
            vec![[(Data::INFINITE, Data::ZERO); PriorityLevel::COUNT]; network.links.len()];
        let outcomes = bounds.iter().zip(rates).zip(&analysis.levels);
        for (reservation, ((bound, &rate), level)) in analysis.claims.iter().zip(outcomes) {
            let wait =
                (reservation.delay - bound.time) * (0.5 / reservation.path.rated.len() as f64);
            let wanted = most(network, reservation, rate);
            for &link in &reservation.path.rated {
                let above = level.index().checked_sub(1).map_or(Rate::ZERO, |it| down_to[link][it]);
                let room = ((network.links[link].rate - above) * wait).max(Data::ZERO);
                let own = &mut rooms[link][level.index()];
                *own = (own.0.min(room), own.1 + wanted);
            }
        }
        let are_counted = network.control.guarantees();
        let longest = if are_counted { LONGEST } else { Time::INFINITE };
        let caps = |(link, levels): (LinkId, &[(Data, Data); PriorityLevel::COUNT])| {
            let mut wanted = Data::ZERO;
            let mut caps = levels.map(|(room, own)| {
                wanted += own;
                // Powers of two change seldom, and so seldom need sending.
                let shared = Time((room / loads[link]).0.log2().floor().exp2());
                if wanted <= room || !are_counted { longest } else { shared.min(longest) }
            });
            (1..caps.len())
                .rev()
                .for_each(|below| caps[below - 1] = caps[below - 1].min(caps[below]));
            caps
        };
        Self { late: rooms.iter().enumerate().map(caps).collect(), are_counted }
    }

    /// Makes the caps of `link`, down to the level `lowest`, this `part` of what they were `before`.
    pub fn cut(&mut self, before: &Self, link: LinkId, lowest: usize, part: f64) {
        for level in (0..=lowest).filter(|_| self.are_counted) {
            self.late[link][level] = (before.late[link][level] * part).min(LONGEST_WHEN_CUT);
        }
    }

    /// By reservation.
    pub fn tolerances(&self, analysis: &Analysis<'_>, rates: &[Rate]) -> Vec<Data> {
        let reservations = analysis.claims.iter().zip(rates).enumerate();
        let tolerances = reservations.map(|(index, (reservation, &rate))| {
            let caps = reservation
                .path
                .rated
                .iter()
                .map(|&link| self.late[link][analysis.levels[index].index()]);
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
