//! The linear problem. Its rates are plain numbers in Mbit/s, the unit of the utility.
//!
//! ```text
//! maximise  Σ weight·ln(1 + x) − fairness·Σ |x_s − x_j|
//! so that   load ≤ capacity            on each resource, where load = Σ x of its members
//!           load − x_s ≤ headroom_s    for each member s
//! ```
//!
//! A resource is a link. `paper-coarse` adds one more, of which every flow is a member.

use std::ops::Range;

use super::Analysis;
use super::analysis::capacity;
use crate::network::Bound;
use crate::units::Rate;

#[derive(Clone, Copy, Debug, Default)]
pub struct Utility {
    pub weight: f64,
    pub min: f64,
    pub max: f64,
}

impl Utility {
    pub fn rate_at(self, price: f64) -> f64 {
        self.within_range(self.weight / price.max(f64::MIN_POSITIVE) - 1.0)
    }

    pub fn within_range(self, rate: f64) -> f64 {
        rate.max(self.min).min(self.max)
    }

    pub fn price_at(self, rate: f64) -> f64 {
        self.weight / (1.0 + rate)
    }

    /// How fast the rate falls as the price rises, were the rate not at a limit.
    pub fn slope_at(self, rate: f64) -> f64 {
        (1.0 + rate) * (1.0 + rate) / self.weight
    }
}

#[derive(Clone, Debug)]
pub struct Resource {
    pub capacity: f64,
    pub members: Range<usize>,
}

#[derive(Clone, Copy, Debug)]
pub struct Member {
    flow: u32,
    resource: u32,
    /// The most that the other members may take together.
    pub headroom: f64,
}

impl Member {
    pub fn flow(&self) -> usize {
        self.flow as usize
    }
}

#[derive(Clone, Debug)]
pub struct Problem {
    /// By flow, as is `utilities`.
    pub keys: Vec<u64>,
    pub utilities: Vec<Utility>,
    /// By link.
    pub resources: Vec<Resource>,
    pub members: Vec<Member>,
    pub fairness: f64,
    /// Each flow's members, one flow after the other.
    memberships: Vec<u32>,
    first_membership: Vec<u32>,
}

impl Problem {
    pub fn new(analysis: &Analysis<'_>) -> Self {
        let (network, claims) = (analysis.network, analysis.claims);
        let everything =
            (network.control.bound == Bound::PaperCoarse).then_some(network.links.len());
        let used = |flow: usize| claims[flow].path.rated.iter().copied().chain(everything);
        let capacities = (0..network.links.len()).map(|link| capacity(network, link).mbit());
        let capacities = capacities.chain(everything.map(|_| f64::INFINITY));
        let mut resources: Vec<Resource> =
            capacities.map(|capacity| Resource { capacity, members: 0..0 }).collect();
        (0..claims.len()).flat_map(used).for_each(|resource| resources[resource].members.end += 1);
        let mut total = 0;
        for resource in &mut resources {
            (resource.members, total) = (total..total, total + resource.members.end);
        }
        let mut members = vec![Member { flow: 0, resource: 0, headroom: f64::INFINITY }; total];
        let (mut memberships, mut first_membership) = (Vec::with_capacity(total), vec![0]);
        for flow in 0..claims.len() {
            for resource in used(flow) {
                let member = resources[resource].members.end;
                resources[resource].members.end += 1;
                (members[member].flow, members[member].resource) = (flow as u32, resource as u32);
                memberships.push(member as u32);
            }
            first_membership.push(memberships.len() as u32);
        }
        let utilities = claims.iter().map(|claim| Utility {
            weight: claim.weight,
            min: claim.min_rate.mbit(),
            max: claim.max_rate.mbit(),
        });
        let mut problem = Self {
            keys: claims.iter().map(|claim| claim.key).collect(),
            utilities: utilities.collect(),
            resources,
            members,
            fairness: network.control.fairness,
            memberships,
            first_membership,
        };
        for (flow, need) in analysis.needed_residuals().into_iter().flatten().enumerate() {
            problem.reserve(analysis, flow, need);
        }
        problem
    }

    /// Makes the other flows leave `residual` to `flow`, all along its path.
    pub(super) fn reserve(&mut self, analysis: &Analysis<'_>, flow: usize, residual: Rate) {
        let (links, rated) = (&analysis.network.links, &analysis.claims[flow].path.rated);
        let coarse = self.resources.len() > links.len();
        for index in self.first_membership[flow]..self.first_membership[flow + 1] {
            let member = &mut self.members[self.memberships[index as usize] as usize];
            let rate = match links.get(member.resource as usize) {
                Some(_) if coarse => Rate::INFINITE,
                Some(link) => link.rate,
                None => rated.iter().map(|&link| links[link].rate).fold(Rate::INFINITE, Rate::min),
            };
            member.headroom = (rate - residual).max(Rate::ZERO).mbit();
        }
    }

    pub fn flow_of(&self, member: usize) -> usize {
        self.members[member].flow()
    }

    pub fn resource_of(&self, member: usize) -> usize {
        self.members[member].resource as usize
    }

    /// In the order of the flow's path.
    pub fn members_of(&self, flow: usize) -> impl Iterator<Item = usize> {
        let range = self.first_membership[flow] as usize..self.first_membership[flow + 1] as usize;
        self.memberships[range].iter().map(|&member| member as usize)
    }

    /// Moves rates towards their minimums just enough to meet every constraint.
    pub fn make_feasible(&self, rates: &mut [f64]) {
        let mut kept = vec![1.0_f64; rates.len()];
        for resource in &self.resources {
            let members = &self.members[resource.members.clone()];
            let both = |member: &Member| (self.utilities[member.flow()].min, rates[member.flow()]);
            let (least, load) =
                members.iter().map(both).fold((0.0, 0.0), |a, b| (a.0 + b.0, a.1 + b.1));
            let part = |limit: f64, least: f64, load: f64| {
                if load > limit && load > least {
                    ((limit - least) / (load - least)).max(0.0)
                } else {
                    1.0
                }
            };
            let for_member = |member: &Member| {
                part(member.headroom, least - both(member).0, load - both(member).1)
            };
            let part =
                members.iter().map(for_member).fold(part(resource.capacity, least, load), f64::min);
            if part < 1.0 {
                members
                    .iter()
                    .for_each(|member| kept[member.flow()] = kept[member.flow()].min(part));
            }
        }
        for ((rate, kept), utility) in rates.iter_mut().zip(kept).zip(&self.utilities) {
            if kept < 1.0 {
                *rate = utility.min + (*rate - utility.min) * kept;
            }
        }
    }
}
