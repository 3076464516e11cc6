//! The linear problem. Its rates are plain numbers in Mbit/s, the unit of the utility.
//!
//! ```text
//! maximise  Σ weight·ln(1 + x) − fairness·Σ |x_s − x_j|
//! so that   load ≤ capacity            on each resource, where load = Σ x of its members
//!           load − x_s ≤ headroom_s    for each member s
//! ```
//!
//! A resource is a link, or a `Group` of flows.

use std::collections::BTreeSet;
use std::ops::Range;

use crate::allocate::analysis::{Analysis, capacity};
use crate::allocate::totals::has_totals;
use crate::network::{Bound, LinkId, PriorityLevel, SliceId};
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

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Group {
    /// On a link that has lower levels too: those that a flow of this level waits for.
    DownTo(LinkId, PriorityLevel),
    /// Those of a slice with a `total_max_rate`.
    Total(LinkId, SliceId),
    /// For `paper-coarse`.
    Everyone,
}

#[derive(Clone, Debug)]
pub struct Problem {
    /// By flow, as is `utilities`.
    pub keys: Vec<u64>,
    pub utilities: Vec<Utility>,
    /// By link, and then by group.
    pub resources: Vec<Resource>,
    pub members: Vec<Member>,
    pub fairness: f64,
    /// Each flow's members, one flow after the other.
    memberships: Vec<u32>,
    first_membership: Vec<u32>,
    /// Sorted.
    groups: Vec<Group>,
    /// By link: the lowest level that it carries.
    lowest: Vec<PriorityLevel>,
}

impl Problem {
    pub fn new(analysis: &Analysis<'_>) -> Self {
        let (network, reservations) = (analysis.network, analysis.claims);
        let mut lowest = vec![PriorityLevel::FIRST; network.links.len()];
        for (reservation, &level) in reservations.iter().zip(&analysis.levels) {
            reservation.path.rated.iter().for_each(|&link| lowest[link] = lowest[link].max(level));
        }
        let is_coarse = network.control.bound == Bound::PaperCoarse;
        let groups_of = |flow: usize| {
            let (reservation, level, lowest) =
                (&reservations[flow], analysis.levels[flow], &lowest);
            let is_capped = has_totals(network, reservation)
                && network.slices[reservation.slice].total_max_rate.is_finite();
            let on_link = move |&link: &LinkId| {
                let upper = PriorityLevel::ALL[level.index()..lowest[link].index()].iter();
                upper
                    .map(move |&it| Group::DownTo(link, it))
                    .chain(is_capped.then_some(Group::Total(link, reservation.slice)))
            };
            reservation
                .path
                .rated
                .iter()
                .flat_map(on_link)
                .chain(is_coarse.then_some(Group::Everyone))
        };
        let groups: BTreeSet<Group> = (0..reservations.len()).flat_map(groups_of).collect();
        let groups: Vec<Group> = groups.into_iter().collect();
        let used = |flow: usize| {
            let of_groups = groups_of(flow).filter_map(|group| groups.binary_search(&group).ok());
            reservations[flow]
                .path
                .rated
                .iter()
                .copied()
                .chain(of_groups.map(|at| network.links.len() + at))
        };
        let capacities = (0..network.links.len()).map(|link| capacity(network, link).mbit());
        let capacities = capacities.chain(groups.iter().map(|group| match *group {
            Group::Total(_, slice) => network.slices[slice].total_max_rate.mbit(),
            Group::DownTo(..) | Group::Everyone => f64::INFINITY,
        }));
        let mut resources: Vec<Resource> =
            capacities.map(|capacity| Resource { capacity, members: 0..0 }).collect();
        (0..reservations.len())
            .flat_map(used)
            .for_each(|resource| resources[resource].members.end += 1);
        let mut total = 0;
        for resource in &mut resources {
            (resource.members, total) = (total..total, total + resource.members.end);
        }
        let mut members = vec![Member { flow: 0, resource: 0, headroom: f64::INFINITY }; total];
        let (mut memberships, mut first_membership) = (Vec::with_capacity(total), vec![0]);
        for flow in 0..reservations.len() {
            for resource in used(flow) {
                let member = resources[resource].members.end;
                resources[resource].members.end += 1;
                (members[member].flow, members[member].resource) = (flow as u32, resource as u32);
                memberships.push(member as u32);
            }
            first_membership.push(memberships.len() as u32);
        }
        let utilities = reservations.iter().map(|reservation| Utility {
            weight: reservation.weight,
            min: reservation.min_rate.mbit(),
            max: reservation.max_rate.mbit(),
        });
        let mut problem = Self {
            keys: reservations.iter().map(|reservation| reservation.key).collect(),
            utilities: utilities.collect(),
            resources,
            members,
            fairness: network.control.fairness,
            memberships,
            first_membership,
            groups,
            lowest,
        };
        for (flow, need) in analysis.needed_residuals().into_iter().flatten().enumerate() {
            problem.reserve(analysis, flow, need);
        }
        problem
    }

    /// Makes the other flows leave `residual` to `flow`, all along its path.
    pub(super) fn reserve(&mut self, analysis: &Analysis<'_>, flow: usize, residual: Rate) {
        let (links, rated) = (&analysis.network.links, &analysis.claims[flow].path.rated);
        let (level, is_coarse) =
            (analysis.levels[flow], self.groups.last() == Some(&Group::Everyone));
        for index in self.first_membership[flow]..self.first_membership[flow + 1] {
            let member = self.memberships[index as usize] as usize;
            let resource = self.resource_of(member);
            let rate = match self.group_of(resource) {
                Some(Group::Everyone) => {
                    rated.iter().map(|&link| links[link].rate).fold(Rate::INFINITE, Rate::min)
                }
                _ if is_coarse => Rate::INFINITE,
                None if self.lowest[resource] == level => links[resource].rate,
                Some(Group::DownTo(link, last)) if last == level => links[link].rate,
                _ => Rate::INFINITE,
            };
            self.members[member].headroom = (rate - residual).max(Rate::ZERO).mbit();
        }
    }

    /// `None` for a link.
    fn group_of(&self, resource: usize) -> Option<Group> {
        Some(self.groups[resource.checked_sub(self.lowest.len())?])
    }

    pub(super) fn is_link(&self, resource: usize) -> bool {
        self.group_of(resource).is_none()
    }

    pub(super) fn is_total(&self, resource: usize) -> bool {
        matches!(self.group_of(resource), Some(Group::Total(..)))
    }

    /// Where its members meet.
    pub(super) fn link_of(&self, resource: usize) -> Option<LinkId> {
        match self.group_of(resource) {
            None => Some(resource),
            Some(Group::DownTo(link, _) | Group::Total(link, _)) => Some(link),
            Some(Group::Everyone) => None,
        }
    }

    /// The same resource in `other`.
    pub(super) fn counterpart(&self, resource: usize, other: &Self) -> Option<usize> {
        match self.group_of(resource) {
            None => (resource < other.lowest.len()).then_some(resource),
            Some(group) => Some(other.lowest.len() + other.groups.binary_search(&group).ok()?),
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
