//! The delay bounds of a set of claims at any rates, under the network's `bound`.

use super::Claim;
use crate::calculus::{Bucket, Delay, Graph, Method, Model, RateLatency, Scheduling, Server};
use crate::network::{Bound, LinkId, Network};
use crate::units::{Data, Rate, Time};

pub struct Analysis<'a> {
    pub network: &'a Network,
    pub claims: &'a [Claim],
    /// The links that the claims use.
    pub links: Vec<LinkId>,
    kind: Kind,
}

enum Kind {
    /// Each bound is the claim's numerator over its residual rate.
    Formula {
        numerators: Vec<Data>,
    },
    Calculus {
        graph: Graph,
        servers: Vec<Server>,
    },
}

impl<'a> Analysis<'a> {
    pub fn new(network: &'a Network, claims: &'a [Claim]) -> Self {
        let mut crowds = vec![(0_u32, Data::ZERO); network.links.len()];
        for claim in claims {
            for &link in &claim.path.rated {
                crowds[link] = (crowds[link].0 + 1, crowds[link].1.max(claim.burst));
            }
        }
        let links: Vec<LinkId> = (0..crowds.len()).filter(|&link| crowds[link].0 > 0).collect();
        let kind = if network.control.bound.is_sound() {
            // Each link has one more flow of its own, which stands for traffic that is not admitted yet.
            let paths = claims.iter().map(|claim| &claim.path.rated[..]).chain(links.chunks(1));
            Kind::Calculus {
                graph: Graph::new(crowds.len(), paths.enumerate()),
                servers: servers(network),
            }
        } else {
            Kind::Formula { numerators: numerators(network, claims, &crowds) }
        };
        Self { network, claims, links, kind }
    }

    pub fn min_rates(&self) -> Vec<Rate> {
        self.claims.iter().map(|claim| claim.min_rate).collect()
    }

    /// By link.
    pub fn loads(&self, rates: &[Rate]) -> Vec<Rate> {
        let mut loads = vec![Rate::ZERO; self.network.links.len()];
        for (claim, &rate) in self.claims.iter().zip(rates) {
            claim.path.rated.iter().for_each(|&link| loads[link] += rate);
        }
        loads
    }

    /// For each claim, the least that the others leave of any link on its path.
    pub fn residuals(&self, rates: &[Rate]) -> Vec<Rate> {
        let (loads, everyone) = (self.loads(rates), rates.iter().copied().sum::<Rate>());
        let coarse = self.network.control.bound == Bound::PaperCoarse;
        let left = |link: &LinkId| {
            self.network.links[*link].rate - if coarse { everyone } else { loads[*link] }
        };
        let least =
            |claim: &Claim| claim.path.rated.iter().map(left).fold(Rate::INFINITE, Rate::min);
        self.claims
            .iter()
            .zip(rates)
            .map(|(claim, &own)| (least(claim) + own).max(Rate::ZERO))
            .collect()
    }

    /// The residual rate that each claim needs, where a formula says so.
    pub(super) fn needed_residuals(&self) -> Option<Vec<Rate>> {
        let Kind::Formula { numerators } = &self.kind else { return None };
        let need = |(claim, &data): (&Claim, &Data)| {
            data / (claim.delay - claim.path.latency).max(Time(1e-15))
        };
        Some(self.claims.iter().zip(numerators).map(need).collect())
    }

    pub fn bounds(&self, rates: &[Rate]) -> Vec<Delay> {
        self.bounds_beside(rates, |_| Bucket::default())
    }

    /// With more traffic in each link's guaranteed queue. The paper's formulas take no notice of it.
    pub fn bounds_beside(&self, rates: &[Rate], extra: impl Fn(LinkId) -> Bucket) -> Vec<Delay> {
        let mut delays: Vec<Delay> = match &self.kind {
            Kind::Formula { numerators } => {
                let estimate = |(&data, residual): (&Data, Rate)| Delay {
                    time: data / residual,
                    method: Method::PaperFormula,
                };
                numerators.iter().zip(self.residuals(rates)).map(estimate).collect()
            }
            Kind::Calculus { graph, servers } => {
                let own = self
                    .claims
                    .iter()
                    .zip(rates)
                    .map(|(claim, &rate)| Bucket { burst: claim.burst, rate });
                let arrivals: Vec<Bucket> =
                    own.chain(self.links.iter().copied().map(extra)).collect();
                let fifo = self.network.control.bound == Bound::Fifo;
                let scheduling = if fifo { Scheduling::Fifo } else { Scheduling::Blind };
                Model { graph, scheduling, servers, arrivals: &arrivals, shapes: None }.delays()
            }
        };
        delays.truncate(self.claims.len());
        delays
            .iter_mut()
            .zip(self.claims)
            .for_each(|(delay, claim)| delay.time += claim.path.latency);
        delays
    }

    /// The claims whose promise `bounds` break.
    pub fn broken(&self, bounds: &[Delay]) -> Vec<usize> {
        (0..bounds.len())
            .filter(|&index| !self.claims[index].is_kept_by(bounds[index].time))
            .collect()
    }

    pub fn holds(&self, rates: &[Rate]) -> bool {
        let loads = self.loads(rates);
        self.links.iter().all(|&link| has_room(self.network, link, loads[link]))
            && self.broken(&self.bounds(rates)).is_empty()
    }

    pub(super) fn cycle_before(&self, claim: usize) -> Option<Vec<LinkId>> {
        let Kind::Calculus { graph, .. } = &self.kind else { return None };
        graph.cycle_before(*self.claims[claim].path.rated.last()?)
    }
}

pub(super) fn capacity(network: &Network, link: LinkId) -> Rate {
    network.links[link].rate * network.control.utilization
}

pub(super) fn has_room(network: &Network, link: LinkId, load: Rate) -> bool {
    load <= capacity(network, link) * (1.0 + 1e-12)
}

/// The guaranteed queue can find one packet of another class on the wire.
fn servers(network: &Network) -> Vec<Server> {
    let packet = network.control.max_packet;
    let server = |rate: Rate| Server {
        service: RateLatency { rate, latency: packet / rate },
        packet_time: packet / rate,
        line: Some(Bucket { burst: packet, rate }),
    };
    network.links.iter().map(|link| server(link.rate)).collect()
}

/// (H(N − 1) + 1)σ + H·l. The paper has one σ; where bursts differ, this takes the largest met.
fn numerators(network: &Network, claims: &[Claim], crowds: &[(u32, Data)]) -> Vec<Data> {
    let control = &network.control;
    let everyone =
        (claims.len() as u32, claims.iter().map(|claim| claim.burst).fold(Data::ZERO, Data::max));
    let numerator = |claim: &Claim| {
        let met = claim.path.rated.iter().map(|&link| crowds[link]);
        let Some(met) = met.reduce(|a, b| (a.0.max(b.0), a.1.max(b.1))) else { return Data::ZERO };
        let (flows, burst) = if control.bound == Bound::PaperCoarse { everyone } else { met };
        let hops = claim.path.rated.len() as f64;
        let packets =
            if control.bound == Bound::Paper { control.max_packet * hops } else { Data::ZERO };
        burst * (hops * f64::from(flows - 1) + 1.0) + packets
    };
    claims.iter().map(numerator).collect()
}
