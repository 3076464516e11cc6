//! The live state, for people and for health checks.

use std::collections::BTreeMap;

use serde::Serialize;
use tcpslice_common::source::Fault;
use tcpslice_common::units::{BILLION, Nanos};

use super::agents::Contact;
use super::flow::{Flow, Standing};
use super::lending::Use;
use super::recovery::needing_agents;
use super::{Activity, Controller};
use crate::allocate::pools::message_bound_along;
use crate::network::text::is_invisible;
use crate::network::{Keyword, LinkId, Mode, SliceId};
use crate::units::{Rate, Time};

/// A share of demoted packets below this is a late timer, not a sender at fault.
const DEMOTED_NOTICED: f32 = 0.05;

/// Long enough for someone who asks now and then to see it.
const EXCEEDED_SHOWN: Nanos = Nanos::from_millis(10_000);

pub const GUARANTEED: &str = "guaranteed";
/// Admitted under one of the paper's bounds, or in `reactive` mode.
pub const ESTIMATED: &str = "estimated";
/// It travels in its slice's pool.
pub const POOLED: &str = "pooled";
pub const STARTING: &str = "starting";
pub const AGENT_UP: &str = "up";

/// Every state of a flow.
pub const STATES: [&str; 13] = [
    GUARANTEED,
    ESTIMATED,
    STARTING,
    "refused",
    "no-ecn",
    "no-marks",
    "excess-marks",
    "over-burst",
    "over-rate",
    "agent-down",
    "node-fault",
    "no-slice",
    POOLED,
];

pub fn is_at_risk(state: &str) -> bool {
    ![GUARANTEED, ESTIMATED, POOLED, STARTING].contains(&state)
}

#[derive(Clone, Debug, Default, Serialize)]
pub struct Status {
    /// False when a promise is at risk, or a new one could not be given.
    pub healthy: bool,
    /// The controller is still waiting for its agents after a start.
    pub recovering: bool,
    pub mode: String,
    pub bound: String,
    /// Connections that ran as best effort because they were past `max_flows`, or came from an
    /// address that the file does not give to their host.
    pub untracked: u64,
    pub slices: Vec<SliceStatus>,
    pub flows: Vec<FlowStatus>,
    pub links: Vec<LinkStatus>,
    pub agents: Vec<AgentStatus>,
    pub pools: Vec<PoolStatus>,
}

#[derive(Clone, Debug, Default, Serialize)]
pub struct SliceStatus {
    pub name: String,
    pub delay_s: Time,
    pub min_rate_bps: Rate,
    pub max_rate_bps: Rate,
    pub flows: u64,
    pub at_risk: u64,
    /// Of its admitted flows together.
    pub rate_bps: Rate,
    pub measured_bps: Rate,
    pub delay_bound_s: Option<Time>,
    /// From `write` to arrival, for messages that keep within its `messages`.
    pub message_bound_s: Option<Time>,
}

/// What one slice sends on one link beyond its connections' grants.
#[derive(Clone, Debug, Default, Serialize)]
pub struct PoolStatus {
    pub slice: String,
    pub link: String,
    /// False for a slice without `messages`, which shares what the promises leave spare.
    pub reserved: bool,
    pub rate_bps: Rate,
    pub burst_bytes: u64,
    /// What the pool takes, and what it has no room for.
    pub used_bps: Rate,
    pub excess_bps: Rate,
    pub used_bytes: u64,
    pub excess_bytes: u64,
    /// The slice has lately gone past its `messages` here.
    pub exceeded: bool,
}

#[derive(Clone, Debug, Default, Serialize)]
pub struct FlowStatus {
    pub slice: String,
    pub source: String,
    pub destination: String,
    pub state: String,
    pub reason: Option<String>,
    /// What it is allotted; for a best-effort flow, what it was measured to get.
    pub rate_bps: Rate,
    pub measured_bps: Rate,
    pub delay_bound_s: Option<Time>,
    pub price: Option<f64>,
    /// As its sender estimates it.
    pub mark_share: Option<f64>,
}

#[derive(Clone, Debug, Default, Serialize)]
pub struct LinkStatus {
    pub name: String,
    pub interface: String,
    pub rate_bps: Rate,
    /// Allotted to admitted flows.
    pub load_bps: Rate,
    pub measured_bps: Rate,
    pub flows: u64,
    pub price: f64,
    pub problem: Option<String>,
}

#[derive(Clone, Debug, Default, Serialize)]
pub struct AgentStatus {
    pub node: String,
    /// `up`, `starting`, `slow` or `down`.
    pub state: String,
    pub problems: Vec<String>,
    pub overflows: u64,
    pub skipped_packets: u64,
    /// It is of format 1, so connections that depend on it neither pool nor borrow.
    pub outdated: bool,
}

impl Controller {
    pub fn status(&self) -> Status {
        let network = &self.network;
        let mut slices: Vec<SliceStatus> = network
            .slices
            .iter()
            .enumerate()
            .map(|(id, slice)| SliceStatus {
                name: slice.name.clone(),
                delay_s: slice.delay,
                min_rate_bps: slice.min_rate,
                max_rate_bps: slice.max_rate,
                message_bound_s: self.message_bound(id),
                ..SliceStatus::default()
            })
            .collect();
        let mut loads = vec![(Rate::ZERO, Rate::ZERO, 0); network.links.len()];
        let mut flows = Vec::with_capacity(self.flows.all.len());
        for (&serial, flow) in &self.flows.all {
            let status = self.flow_status(serial, flow);
            if let Some(slice) = flow.slice.map(|slice| &mut slices[slice]) {
                slice.flows += 1;
                slice.at_risk += u64::from(is_at_risk(&status.state));
                if flow.is_admitted() {
                    slice.rate_bps += status.rate_bps;
                    slice.measured_bps += status.measured_bps;
                    slice.delay_bound_s = slice
                        .delay_bound_s
                        .into_iter()
                        .chain(status.delay_bound_s)
                        .reduce(Time::max);
                }
            }
            for &link in flow.path.rated.iter().filter(|_| flow.is_admitted()) {
                let (allotted, measured, count) = loads[link];
                loads[link] =
                    (allotted + status.rate_bps, measured + status.measured_bps, count + 1);
            }
            flows.push(status);
        }
        let links = network.rated_links().map(|(id, link)| LinkStatus {
            name: network.link_name(id),
            interface: link.interface.clone().unwrap_or_default(),
            rate_bps: link.rate,
            load_bps: loads[id].0,
            measured_bps: loads[id].1,
            flows: loads[id].2,
            price: self.planned.as_ref().map_or(0.0, |planned| planned.capacity_prices[id]),
            problem: self.problem_at(link.from, Some(id)),
        });
        let agents = self.agent_statuses();
        let recovering = matches!(self.activity, Activity::Recovering { .. });
        Status {
            healthy: !recovering
                && !flows.iter().any(|flow| is_at_risk(&flow.state))
                && agents.iter().all(|agent| agent.state == AGENT_UP && agent.problems.is_empty()),
            recovering,
            mode: network.control.mode.word().to_owned(),
            bound: network.control.bound.word().to_owned(),
            untracked: self.counters.untracked,
            slices,
            flows,
            links: links.collect(),
            agents,
            pools: self.pool_statuses(),
        }
    }

    fn bound_of(&self, key: u64) -> Option<Time> {
        self.planned.as_ref()?.bound_of(key)
    }

    fn message_bound(&self, slice: SliceId) -> Option<Time> {
        let bound =
            self.lending.pools.message_bound(&self.network, slice, |key| self.bound_of(key));
        bound.filter(|_| self.agents.all.iter().all(|agent| !agent.is_outdated))
    }

    fn pool_statuses(&self) -> Vec<PoolStatus> {
        let pools = &self.lending.pools;
        let reserved =
            pools.claims.iter().map(|pool| (pool.slice, pool.path.rated[0], Use::default()));
        let all: BTreeMap<_, _> = reserved
            .chain(self.lending.uses())
            .map(|(slice, link, used)| ((slice, link), used))
            .collect();
        let status = |((slice, link), Use { latest, exceeded_at }): ((SliceId, LinkId), Use)| {
            let (pool, spare) = (pools.get(slice, link), self.spare[link]);
            PoolStatus {
                slice: self.network.slices[slice].name.clone(),
                link: self.network.link_name(link),
                reserved: pool.is_some(),
                rate_bps: pool.map_or(spare.rate, |pool| pool.min_rate),
                burst_bytes: pool.map_or(spare.burst, |pool| pool.burst).bytes().into(),
                used_bps: latest.pooled,
                excess_bps: latest.excess,
                used_bytes: latest.pooled_bytes,
                excess_bytes: latest.excess_bytes,
                exceeded: exceeded_at.is_some_and(|at| self.now.since(at) < EXCEEDED_SHOWN),
            }
        };
        all.into_iter().map(status).collect()
    }

    fn agent_statuses(&self) -> Vec<AgentStatus> {
        let agents =
            self.agents.all.iter().zip(&self.network.nodes).zip(needing_agents(&self.network));
        let listed =
            agents.filter(|((agent, _), needed)| *needed || agent.contact != Contact::Absent);
        listed
            .map(|((agent, node), _)| AgentStatus {
                node: node.name.clone(),
                state: match agent.contact {
                    Contact::Responsive | Contact::Slow if !agent.is_ready => STARTING,
                    Contact::Responsive => AGENT_UP,
                    Contact::Slow => "slow",
                    Contact::Absent => "down",
                }
                .to_owned(),
                problems: agent
                    .health
                    .problems
                    .iter()
                    .map(|problem| problem.text.replace(is_invisible, " "))
                    .collect(),
                overflows: agent.health.overflows,
                skipped_packets: agent.health.skipped,
                outdated: agent.is_outdated,
            })
            .collect()
    }

    fn problem_at(&self, node: usize, link: Option<LinkId>) -> Option<String> {
        let mut problems = self.agents.all[node].health.problems.iter();
        let problem = problems.find(|problem| problem.link.is_none() || problem.link == link)?;
        Some(format!(
            "{}: {}",
            self.network.nodes[node].name,
            problem.text.replace(is_invisible, " ")
        ))
    }

    fn flow_status(&self, serial: u64, flow: &Flow) -> FlowStatus {
        let slice = flow.slice.map(|slice| &self.network.slices[slice]);
        let measured = flow
            .source
            .filter(|_| self.agents.is_responsive(flow.host))
            .map_or(flow.meter.rate, |source| source.measured);
        let (state, reason) = self.state(flow);
        let admitted = slice.filter(|_| flow.is_admitted());
        // A reactive price may ask an idle flow for more than anyone has made room for.
        let rate = match self.network.control.mode {
            Mode::Twin if admitted.is_some() && flow.is_reachable(&self.network, &self.agents) => {
                flow.rate()
            }
            // Its host may never have heard of the latest grant.
            Mode::Twin if admitted.is_some() => flow.held(),
            _ => measured,
        };
        FlowStatus {
            slice: slice.map(|slice| slice.name.clone()).unwrap_or_default(),
            source: flow.key.from().to_string(),
            destination: flow.key.to().to_string(),
            state: state.to_owned(),
            reason,
            rate_bps: rate,
            measured_bps: measured,
            delay_bound_s: match flow.slice.filter(|_| flow.standing == Standing::Pooled) {
                Some(slice) => message_bound_along(slice, &flow.path, |key| self.bound_of(key)),
                None => admitted.and(self.bound_of(serial)),
            },
            price: admitted.map(|slice| slice.weight / (1.0 + flow.rate().mbit())),
            mark_share: admitted
                .and(flow.source)
                .filter(|source| source.share.0 > 0 && !source.mode.borrows())
                .map(|source| f64::from(source.share.0) / BILLION as f64),
        }
    }

    fn state(&self, flow: &Flow) -> (&'static str, Option<String>) {
        let network = &self.network;
        let silent = flow.keepers(network).find(|&node| !self.agents.is_responsive(node));
        let silent =
            silent.map(|node| format!("the agent of {} does not answer", network.nodes[node].name));
        let hops = flow.path.rated.iter().map(|&link| (network.links[link].from, Some(link)));
        let fault =
            hops.chain([(flow.host, None)]).find_map(|(node, link)| self.problem_at(node, link));
        let (state, reason) = match &flow.standing {
            Standing::Waiting => return (STARTING, None),
            Standing::Pooled => match (silent, fault) {
                (Some(silent), _) => ("agent-down", format!("{silent}; it stays in its slice's pool")),
                (None, Some(fault)) => ("node-fault", fault),
                _ if self.lending.is_installed_along(&flow.path) => return (POOLED, None),
                _ => return (STARTING, None),
            },
            Standing::Refused(reason) => ("refused", reason.clone()),
            Standing::Unmatched if flow.path.links.is_empty() => {
                ("no-slice", "its peer is no host that the file gives a path to; it runs as best effort".to_owned())
            }
            Standing::Unmatched => ("no-slice", "it matches no slice of the current file; it runs as best effort".to_owned()),
            Standing::Unmanaged => ("agent-down", format!("{}; it runs as best effort", silent.unwrap_or("an agent was away".to_owned()))),
            Standing::Broken(Fault::NoEcn) => (
                "no-ecn",
                "the handshake did not agree on ECN (is the receiver without tcpslice?); it runs as best effort".to_owned(),
            ),
            Standing::Broken(_) => ("no-marks", match (flow.bleached_before, fault) {
                (Some(node), _) => format!("ECN bits are cleared before {}; it runs as best effort", network.nodes[node].name),
                (None, Some(fault)) => format!("no ECN marks come back ({fault}); it runs as best effort"),
                (None, None) => "no ECN marks come back: a hop clears them, or the packets take another \
                                 path than the file's; it runs as best effort".to_owned(),
            }),
            Standing::Admitted => match (silent, fault) {
                (Some(silent), _) => ("agent-down", format!("{silent}; it keeps its last safe rate")),
                (None, Some(fault)) => ("node-fault", fault),
                _ if flow.meter.oversize > 0.0 => {
                    ("over-burst", "super-packets (GSO or GRO) larger than its burst arrive, and are demoted".to_owned())
                }
                _ if flow.meter.demoted > DEMOTED_NOTICED => {
                    ("over-rate", format!("it exceeds its rate or burst; {:.0}% is demoted", flow.meter.demoted * 100.0))
                }
                _ if flow.source.is_some_and(|source| source.fault == Fault::ExcessMarks) => (
                    "excess-marks",
                    "more ECN marks come back than its price explains (classic echo, or another marker?); it slows down".to_owned(),
                ),
                _ => return (if network.control.guarantees() { GUARANTEED } else { ESTIMATED }, None),
            },
        };
        (state, Some(reason))
    }
}
