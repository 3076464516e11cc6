//! The delay bounds of a set of reservations at any rates, under the network's `bound`.
//!
//! | File | Adds to the calculus |
//! |---|---|
//! | `levels` | What each priority level leaves to those below |
//! | `tolerance` | What policers forgive beyond a flow's burst |
//! | `risk` | The statistical bounds of slices that accept a `risk` |
//! | `acks` | The load of ACKs on the slow direction of an uneven cable |

pub(crate) mod acks;
mod levels;
pub(super) mod risk;
pub(super) mod tolerance;

use self::levels::Tier;
use self::risk::Risks;
use super::reservation::Reservation;
use crate::calculus::{Approach, Delay, Envelope, Findings, Method, Stakes};
use crate::network::{Bound, LinkId, Network, PriorityLevel};
use crate::units::{Data, Rate, Time};

pub struct Analysis<'a> {
    pub network: &'a Network,
    /// Its reservations, under their released name.
    pub claims: &'a [Reservation],
    /// The links that the reservations use.
    pub links: Vec<LinkId>,
    /// By reservation.
    pub(crate) levels: Vec<PriorityLevel>,
    kind: Kind,
    risks: Option<Risks>,
    /// Whether each burst counts with its least tolerance.
    forgives: bool,
}

enum Kind {
    /// Each bound is the reservation's numerator over its residual rate.
    Formula { numerators: Vec<Data> },
    /// By level.
    Calculus(Vec<Tier>),
}

/// By link and level: what that level and those above it have.
type Crowds = Vec<[(u32, Data); PriorityLevel::COUNT]>;

impl<'a> Analysis<'a> {
    pub fn new(network: &'a Network, reservations: &'a [Reservation]) -> Self {
        let levels: Vec<PriorityLevel> =
            reservations.iter().map(|reservation| reservation.level(network)).collect();
        let mut is_used = vec![false; network.links.len()];
        reservations
            .iter()
            .flat_map(|reservation| &reservation.path.rated)
            .for_each(|&link| is_used[link] = true);
        let links: Vec<LinkId> = (0..is_used.len()).filter(|&link| is_used[link]).collect();
        let tier = |&level: &PriorityLevel| Tier::new(network, reservations, &links, level);
        let kind = if network.control.bound.is_sound() {
            Kind::Calculus(network.levels().iter().map(tier).collect())
        } else {
            Kind::Formula { numerators: numerators(network, reservations, &levels) }
        };
        Self {
            network,
            claims: reservations,
            links,
            levels,
            kind,
            risks: Risks::new(network, reservations),
            forgives: false,
        }
    }

    /// For choosing rates that senders can keep to. At their minimums it is no different.
    pub(crate) fn forgiving(network: &'a Network, reservations: &'a [Reservation]) -> Self {
        Self { forgives: network.control.guarantees(), ..Self::new(network, reservations) }
    }

    pub(crate) fn least_tolerance(&self, reservation: usize, rate: Rate) -> Data {
        if self.forgives {
            tolerance::least(self.network, &self.claims[reservation], rate)
        } else {
            Data::ZERO
        }
    }

    pub fn min_rates(&self) -> Vec<Rate> {
        self.claims.iter().map(|reservation| reservation.min_rate).collect()
    }

    /// By link.
    pub fn loads(&self, rates: &[Rate]) -> Vec<Rate> {
        let mut loads = vec![Rate::ZERO; self.network.links.len()];
        for (reservation, &rate) in self.claims.iter().zip(rates) {
            reservation.path.rated.iter().for_each(|&link| loads[link] += rate);
        }
        loads
    }

    /// By link and level: what that level and those above it take.
    pub(crate) fn loads_down_to(&self, rates: &[Rate]) -> Vec<[Rate; PriorityLevel::COUNT]> {
        let mut loads = vec![[Rate::ZERO; PriorityLevel::COUNT]; self.network.links.len()];
        for ((reservation, level), &rate) in self.claims.iter().zip(&self.levels).zip(rates) {
            for &link in &reservation.path.rated {
                loads[link][level.index()..].iter_mut().for_each(|load| *load += rate);
            }
        }
        loads
    }

    /// For each reservation, the least that the others of its level and above leave of a link on its path.
    pub fn residuals(&self, rates: &[Rate]) -> Vec<Rate> {
        let loads = self.loads_down_to(rates);
        let coarse = self.network.control.bound == Bound::PaperCoarse;
        let everyone = coarse.then(|| rates.iter().copied().sum::<Rate>());
        let least = |((reservation, level), &own): ((&Reservation, &PriorityLevel), &Rate)| {
            let left = |&link: &LinkId| {
                self.network.links[link].rate - everyone.unwrap_or(loads[link][level.index()])
            };
            (reservation.path.rated.iter().map(left).fold(Rate::INFINITE, Rate::min) + own)
                .max(Rate::ZERO)
        };
        self.claims.iter().zip(&self.levels).zip(rates).map(least).collect()
    }

    /// The residual rate that each reservation needs, where a formula says so.
    pub(crate) fn needed_residuals(&self) -> Option<Vec<Rate>> {
        let Kind::Formula { numerators } = &self.kind else { return None };
        let need = |(reservation, &data): (&Reservation, &Data)| {
            data / (reservation.delay - reservation.path.latency).max(Time(1e-15))
        };
        Some(self.claims.iter().zip(numerators).map(need).collect())
    }

    pub fn bounds(&self, rates: &[Rate]) -> Vec<Delay> {
        self.bounds_beside(rates, |_| Envelope::default())
    }

    /// With more traffic in each link's first level. The paper's formulas take no notice of it.
    pub fn bounds_beside(&self, rates: &[Rate], extra: impl Fn(LinkId) -> Envelope) -> Vec<Delay> {
        self.bounds_with(rates, &[], |link, level| {
            if level == PriorityLevel::FIRST { extra(link) } else { Envelope::default() }
        })
    }

    /// `tolerances` add to the reservations' bursts, in the place of the least ones. They may be empty.
    pub(crate) fn bounds_with(
        &self,
        rates: &[Rate],
        tolerances: &[Data],
        extra: impl Fn(LinkId, PriorityLevel) -> Envelope,
    ) -> Vec<Delay> {
        self.examine(rates, tolerances, extra).0
    }

    /// Also what was found at each level.
    pub(crate) fn examine(
        &self,
        rates: &[Rate],
        tolerances: &[Data],
        extra: impl Fn(LinkId, PriorityLevel) -> Envelope,
    ) -> (Vec<Delay>, Vec<Findings>) {
        let (mut delays, found) =
            (vec![Delay::UNBOUNDED; self.claims.len()], self.by_level(rates, tolerances, &extra));
        if let Kind::Formula { numerators } = &self.kind {
            for ((delay, &data), residual) in
                delays.iter_mut().zip(numerators).zip(self.residuals(rates))
            {
                *delay = Delay { time: data / residual, method: Method::PaperFormula };
            }
        }
        for (tier, found) in self.tiers().iter().zip(&found) {
            tier.members.iter().zip(&found.delays).for_each(|(&it, &delay)| delays[it] = delay);
        }
        if let Some(risks) = &self.risks {
            let buckets = (0..rates.len()).map(|it| self.bucket(it, rates, tolerances));
            risks.lower((self.network, self.claims), &found, buckets, extra, &mut delays);
        }
        delays
            .iter_mut()
            .zip(self.claims)
            .for_each(|(delay, reservation)| delay.time += reservation.path.latency);
        (delays, found)
    }

    /// What cycles and risks have added to the cost of finding `found`, counted in plain hops.
    pub(crate) fn extra_work(&self, found: &[Findings]) -> usize {
        /// A further sweep builds no graph and follows no path.
        const VISITS_PER_HOP: usize = 16;
        let visits: usize = found.iter().map(|level| level.cycle_hops).sum();
        visits / VISITS_PER_HOP + self.risks.as_ref().map_or(0, Risks::work)
    }

    fn bucket(&self, reservation: usize, rates: &[Rate], tolerances: &[Data]) -> Envelope {
        let tolerance = tolerances.get(reservation).copied();
        let tolerance =
            tolerance.unwrap_or_else(|| self.least_tolerance(reservation, rates[reservation]));
        Envelope { burst: self.claims[reservation].burst + tolerance, rate: rates[reservation] }
    }

    /// About how much Σ weight × bound / promise grows with each Mbit/s of each reservation.
    pub(crate) fn slopes(
        &self,
        rates: &[Rate],
        (bounds, found): (&[Delay], &[Findings]),
        weights: &[f64],
    ) -> Vec<f64> {
        let (links, loads) = (&self.network.links, self.loads_down_to(rates));
        let (mut stakes, mut slopes) =
            (vec![Stakes::default(); links.len()], vec![0.0; rates.len()]);
        for (level, (Tier { members, graph, .. }, found)) in
            self.tiers().iter().zip(found).enumerate().rev()
        {
            for &member in members.iter().filter(|&&it| weights[it] > 0.0) {
                let (reservation, Delay { time, method }) = (&self.claims[member], bounds[member]);
                let (weight, rated) =
                    (weights[member] / reservation.delay.0, reservation.path.rated.iter().copied());
                let left = |link: LinkId| links[link].rate - loads[link][level] + rates[member];
                let queued = (time - reservation.path.latency).min(reservation.delay * 4.0);
                let tightness = |link: LinkId| left(link).0.powi(-2);
                let all: f64 = rated.clone().map(tightness).sum();
                for link in rated {
                    // For each bit of burst, and the part of the bound that goes as 1 / what is left.
                    let (per_bit, part) = match method {
                        Method::Tfa | Method::PathTfa => {
                            stakes[link].delay += weight;
                            continue;
                        }
                        Method::FifoSfa => {
                            (1.0 / links[link].rate.0, reservation.burst / left(link))
                        }
                        Method::Statistical => (0.0, queued),
                        _ => (1.0 / left(link).0, queued),
                    };
                    stakes[link].burst += weight * per_bit;
                    stakes[link].rate += weight * tightness(link) / all * part.0 / left(link).0;
                }
            }
            let found = found.slopes(graph, members.len() + self.links.len(), &mut stakes);
            members
                .iter()
                .zip(found)
                .for_each(|(&it, slope)| slopes[it] = slope * Rate::from_mbit(1.0).0);
        }
        slopes.into_iter().map(|slope| if slope.is_finite() { slope } else { 0.0 }).collect()
    }

    /// The longest that a packet of each level waits at each link, by its approach.
    pub(crate) fn waits(
        &self,
        rates: &[Rate],
        tolerances: &[Data],
        extra: impl Fn(LinkId, PriorityLevel) -> Envelope,
    ) -> impl Iterator<Item = ((Option<Approach>, LinkId, PriorityLevel), Time)> {
        let levels = self
            .tiers()
            .iter()
            .zip(self.by_level(rates, tolerances, extra))
            .zip(PriorityLevel::ALL);
        levels.flat_map(|((tier, found), level)| {
            let turns = tier.graph.turns().map(move |(approach, link)| (approach, link, level));
            turns.zip(found.inlet_delays)
        })
    }

    fn tiers(&self) -> &[Tier] {
        if let Kind::Calculus(tiers) = &self.kind { tiers } else { &[] }
    }

    fn by_level(
        &self,
        rates: &[Rate],
        tolerances: &[Data],
        extra: impl Fn(LinkId, PriorityLevel) -> Envelope,
    ) -> Vec<Findings> {
        let bucket = |reservation: usize| self.bucket(reservation, rates, tolerances);
        levels::examine(self.network, self.tiers(), &self.links, bucket, extra)
    }

    /// The reservations whose promise `bounds` break.
    pub fn broken(&self, bounds: &[Delay]) -> Vec<usize> {
        (0..bounds.len())
            .filter(|&index| !self.claims[index].is_kept_by(bounds[index].time))
            .collect()
    }

    pub fn holds(&self, rates: &[Rate]) -> bool {
        self.has_room_on(self.links.iter().copied(), rates)
            && self.broken(&self.bounds(rates)).is_empty()
    }

    /// And for their ACKs.
    pub(crate) fn has_room_on(&self, links: impl Iterator<Item = LinkId>, rates: &[Rate]) -> bool {
        let (network, mut loads) = (self.network, self.loads(rates));
        acks::loads(self.network, self.claims, rates)
            .into_iter()
            .for_each(|(link, acks)| loads[link] += acks);
        let mut both_ways = links.flat_map(|it| [Some(it), network.slower_way_back(it)]).flatten();
        both_ways.all(|link| has_room(network, link, loads[link]))
    }

    pub(crate) fn cycle_before(&self, reservation: usize) -> Option<Vec<LinkId>> {
        let Kind::Calculus(tiers) = &self.kind else { return None };
        tiers[self.levels[reservation].index()]
            .graph
            .cycle_before(*self.claims[reservation].path.rated.last()?)
    }
}

pub(crate) fn capacity(network: &Network, link: LinkId) -> Rate {
    network.links[link].rate * network.control.utilization
}

pub(crate) fn has_room(network: &Network, link: LinkId, load: Rate) -> bool {
    load <= capacity(network, link) * (1.0 + 1e-12)
}

/// (H(N − 1) + 1)σ + H·l. The paper has one σ; where bursts differ, this takes the largest met.
fn numerators(
    network: &Network,
    reservations: &[Reservation],
    levels: &[PriorityLevel],
) -> Vec<Data> {
    let mut crowds: Crowds = vec![Default::default(); network.links.len()];
    for (reservation, level) in reservations.iter().zip(levels) {
        for &link in &reservation.path.rated {
            for crowd in &mut crowds[link][level.index()..] {
                *crowd = (crowd.0 + 1, crowd.1.max(reservation.burst));
            }
        }
    }
    let control = &network.control;
    let everyone = (
        reservations.len() as u32,
        reservations.iter().map(|reservation| reservation.burst).fold(Data::ZERO, Data::max),
    );
    let numerator = |(reservation, level): (&Reservation, &PriorityLevel)| {
        let met = reservation.path.rated.iter().map(|&link| crowds[link][level.index()]);
        let Some(met) = met.reduce(|a, b| (a.0.max(b.0), a.1.max(b.1))) else { return Data::ZERO };
        let (flows, burst) = if control.bound == Bound::PaperCoarse { everyone } else { met };
        let hops = reservation.path.rated.len() as f64;
        let packets =
            if control.bound == Bound::Paper { control.max_packet * hops } else { Data::ZERO };
        burst * (hops * f64::from(flows - 1) + 1.0) + packets
    };
    reservations.iter().zip(levels).map(numerator).collect()
}
