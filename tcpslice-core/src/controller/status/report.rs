//! Reads the controller's parts into a [`Status`].

use std::collections::BTreeMap;
use std::sync::Arc;

use tcpslice_common::units::{BILLION, Nanos};

use super::slices::is_worse;
use super::{
    AGENT_UP, AgentStatus, FlowStatus, LinkStatus, PoolStatus, STARTING, SliceStatus, Status,
    TotalStatus, is_at_risk,
};
use crate::controller::agents::{Contact, needing_agents};
use crate::controller::flows::flow::Flow;
use crate::controller::flows::pool_use::PoolUse;
use crate::controller::flows::reason::Reason;
use crate::controller::ids::FlowId;
use crate::controller::rollout::Holder;
use crate::controller::view::View;
use crate::controller::work_budget::WorkBudget;
use crate::model::Model;
use crate::network::{ControlMode, Keyword, LinkId, Path, SliceId};
use crate::plan::Total;
use crate::units::{Rate, Time};

/// A [`Status`] that has some of its flows.
#[derive(Default)]
pub struct StatusDraft {
    /// Under another one it begins again.
    model: Option<Arc<Model>>,
    last: FlowId,
    flows: Vec<FlowStatus>,
    is_any_at_risk: bool,
    /// What the flows add up to.
    slices: Vec<SliceStatus>,
    links: Vec<LinkStatus>,
    /// The paths and rates of the flows whose slices have totals.
    shares: Vec<(SliceId, Arc<Path>, Rate)>,
}

impl View<'_> {
    /// Returns true after the last.
    pub(crate) fn add_flows(&self, draft: &mut StatusDraft, budget: &mut WorkBudget) -> bool {
        let network = &self.model.network;
        if !draft.model.as_ref().is_some_and(|model| Arc::ptr_eq(model, self.model)) {
            *draft = StatusDraft {
                model: Some(Arc::clone(self.model)),
                flows: Vec::with_capacity(self.flows.iter().len()),
                slices: vec![SliceStatus::default(); network.slices.len()],
                links: vec![LinkStatus::default(); network.links.len()],
                ..StatusDraft::default()
            };
        }
        let is_long = self.flows.iter().len() >= network.control.large_domain;
        self.flows.after(draft.last).all(|flow| {
            let may = !is_long || budget.spend(1);
            may.then(|| self.add_flow(draft, flow)).is_some()
        })
    }

    fn add_flow(&self, draft: &mut StatusDraft, flow: &Flow) {
        let (status, has_grant) = (self.flow_status(flow), flow.state.has_grant());
        draft.is_any_at_risk |= is_at_risk(&status.state);
        if let Some(id) = flow.slice {
            let slice = &mut draft.slices[id];
            slice.flows += 1;
            if is_worse(&status.state, &slice.state) {
                slice.state.clone_from(&status.state);
            }
            slice.at_risk += u64::from(is_at_risk(&status.state));
            let delays = slice.measured_delay_s.into_iter().chain(status.measured_delay_s);
            slice.measured_delay_s = delays.reduce(Time::max);
            if has_grant {
                slice.rate_bps += status.rate_bps;
                slice.measured_bps += status.measured_bps;
                let bounds = slice.delay_bound_s.into_iter().chain(status.delay_bound_s);
                slice.delay_bound_s = bounds.reduce(Time::max);
            }
            if self.model.network.slices[id].has_totals() {
                let rate = if has_grant { self.ledger.entries(flow.id).rate() } else { Rate::ZERO };
                draft.shares.push((id, Arc::clone(&flow.path), rate));
            }
        }
        for &link in flow.path.rated.iter().filter(|_| has_grant) {
            let link = &mut draft.links[link];
            link.load_bps += status.rate_bps;
            link.measured_bps += status.measured_bps;
            link.flows += 1;
        }
        draft.last = flow.id;
        draft.flows.push(status);
    }

    pub(crate) fn status(&self, draft: StatusDraft, recovering: bool, untracked: u64) -> Status {
        let network = &self.model.network;
        let slices = network.slices.iter().zip(&draft.slices).enumerate();
        let slices = slices.map(|(id, (slice, sums))| SliceStatus {
            name: slice.name.clone(),
            delay_s: slice.promised_delay(),
            min_rate_bps: slice.min_rate,
            max_rate_bps: if slice.has_max_rate { slice.max_rate } else { Rate::INFINITE },
            message_bound_s: self.message_bound(id),
            level: slice.level.number().into(),
            problems: self.slice_problems(id),
            risk: network.risk_of(id),
            ..sums.clone()
        });
        let slices = slices.enumerate().map(|(id, it)| self.complete_slice(id, it));
        let slices: Vec<SliceStatus> = slices.collect();
        let links = network.rated_links().map(|(id, link)| LinkStatus {
            name: network.link_name(id),
            interface: network.shaped_interface(id).cloned().unwrap_or_default(),
            rate_bps: link.rate,
            top_rate_bps: link.top_rate,
            capacity_bps: self.capacity(id).map(|capacity| capacity.estimate),
            price: self
                .readout()
                .and_then(|it| it.link_price(id))
                .unwrap_or(self.ledger.link(id).price),
            problem: self.problem_at(link.shaper(), Some(id)),
            measured_delay_s: self.finding_on(&[id]).delay,
            ..draft.links[id]
        });
        let agents = self.agent_statuses();
        let warnings = self.warnings(&slices, &draft.flows);
        Status {
            healthy: !recovering
                && slices.iter().all(|slice| slice.problems.is_empty())
                && !draft.is_any_at_risk
                && agents.iter().all(|agent| agent.state == AGENT_UP && agent.problems.is_empty()),
            recovering,
            mode: network.control.mode.word().to_owned(),
            bound: network.control.bound.word().to_owned(),
            untracked,
            members: Vec::new(),
            slices,
            links: links.collect(),
            agents,
            pools: self.pool_statuses(),
            totals: self.total_statuses(&draft.shares),
            warnings,
            flows: draft.flows,
            ..Status::default()
        }
    }

    fn slice_problems(&self, id: SliceId) -> Vec<String> {
        let (model, slice) = (self.model, &self.model.network.slices[id]);
        let refused: Vec<String> = self.learned.problems(model, slice.terms().slice_id).collect();
        if !refused.is_empty() || slice.messages.is_none() {
            return refused;
        }
        let own = self.uses_of(id).map(|used| used.latest).filter(|it| it.wanted > Rate::ZERO);
        let is_foreseen = |link: &LinkId| {
            model.pools.get(id, *link).is_some()
                || (!slice.declares_both_ends()
                    && slice.ways.iter().any(|way| way.rated.contains(link)))
        };
        let unreserved = own.map(|it| it.link).filter(|link| !is_foreseen(link));
        let names = unreserved.map(|link| model.network.link_name(link));
        names
            .map(|name| {
                format!("its traffic is seen on {name}, where no room is reserved for its messages")
            })
            .collect()
    }

    fn message_bound(&self, slice: SliceId) -> Option<Time> {
        let along = |way: &Path| self.message_bound_along(slice, way);
        let bound = self.model.pools.message_bound(&self.model.network, slice, along);
        bound.filter(|_| self.agents.all().iter().all(|agent| !agent.is_outdated))
    }

    fn pool_statuses(&self) -> Vec<PoolStatus> {
        let Model { pools, network, .. } = &**self.model;
        let reserved = pools.reservations.iter();
        let reserved = reserved.map(|it| ((it.slice, it.path.rated[0]), PoolUse::default()));
        let is_used = |it: &&PoolUse| {
            it.latest.pooled_bytes > 0 || it.latest.excess_bytes > 0 || it.observed.is_none()
        };
        let in_use = self.uses.iter().filter(is_used).filter_map(|used| {
            Some(((self.model.slice_with_id(used.latest.slice_id)?, used.latest.link), *used))
        });
        let all: BTreeMap<_, _> = reserved.chain(in_use).collect();
        let status = |((slice, link), used): ((SliceId, LinkId), PoolUse)| {
            let (latest, pool) = (used.latest, pools.get(slice, link));
            let spare = self.ledger.link(link).pool(Holder::Spare(network.slices[slice].level));
            PoolStatus {
                slice: network.slices[slice].name.clone(),
                link: network.link_name(link),
                reserved: pool.is_some(),
                rate_bps: pool.map_or(spare.rate, |pool| pool.min_rate),
                burst_bytes: pool.map_or(spare.burst, |pool| pool.burst).bytes().into(),
                used_bps: latest.pooled,
                excess_bps: latest.excess,
                used_bytes: latest.pooled_bytes,
                excess_bytes: latest.excess_bytes,
                exceeded: used.is_exceeded(self.now),
            }
        };
        all.into_iter().map(status).collect()
    }

    fn total_statuses(&self, shares: &[(SliceId, Arc<Path>, Rate)]) -> Vec<TotalStatus> {
        let network = &self.model.network;
        let granted = shares.iter().map(|(slice, path, rate)| (*slice, &**path, *rate));
        let pools = self.model.pools.reservations.iter();
        let pools = pools.map(|pool| (pool.slice, &*pool.path, pool.min_rate));
        let slices = network.slices.iter().zip(0..);
        let ways = slices
            .flat_map(|(slice, id)| slice.ways.iter().map(move |way| (id, &**way, Rate::ZERO)));
        let status = |((slice, link), total): ((SliceId, LinkId), Total)| {
            let slice_id = network.slices[slice].terms().slice_id;
            let used =
                self.uses.on(link).map(|used| used.latest).find(|it| it.slice_id == slice_id);
            TotalStatus {
                slice: total.slice,
                link: total.link,
                total_min_rate_bps: total.total_min_rate_bps,
                total_max_rate_bps: total.total_max_rate_bps,
                rate_bps: total.rate_bps,
                measured_bps: used.unwrap_or_default().sent,
                dropped_bytes: used.unwrap_or_default().dropped_bytes,
            }
        };
        Total::of(network, granted.chain(pools).chain(ways)).into_iter().map(status).collect()
    }

    fn agent_statuses(&self) -> Vec<AgentStatus> {
        let (network, agents) = (&self.model.network, self.agents.all());
        let all = agents.iter().zip(&network.nodes).zip(needing_agents(network));
        let listed = all.filter(|((agent, node), is_needed)| {
            *is_needed || (agent.contact != Contact::Absent && !node.is_retired)
        });
        let statuses = listed.map(|((agent, node), _)| {
            let state = match agent.contact {
                Contact::Absent => "down",
                _ if !agent.is_ready() => STARTING,
                Contact::Responsive => AGENT_UP,
                Contact::Slow => "slow",
            };
            AgentStatus {
                node: node.name.clone(),
                state: state.to_owned(),
                problems: agent.health.problems.iter().map(|it| it.text.clone()).collect(),
                overflows: agent.health.overflows,
                skipped_packets: agent.health.skipped,
                outdated: agent.is_outdated,
            }
        });
        statuses.collect()
    }

    fn flow_status(&self, flow: &Flow) -> FlowStatus {
        let network = &self.model.network;
        let slice = flow.slice.map(|slice| &network.slices[slice]);
        let is_heard = self.agents.is_responsive(flow.host);
        let measured = flow.source.filter(|_| is_heard).map_or(flow.meter.rate, |it| it.measured);
        let entries = self.ledger.entries(flow.id);
        let bound = self.bound(flow);
        let (state, reason) = self.assess(flow, bound);
        let because = self.explain(flow, &reason);
        let admitted = slice.filter(|_| flow.state.has_grant());
        let rate = match admitted.filter(|_| network.control.mode == ControlMode::Twin) {
            Some(_) if flow.is_reachable(network, self.agents) => entries.rate(),
            // Its host may never have heard of the latest grant.
            Some(_) => self.ledger.reserved(flow.id).unwrap_or_default().rate,
            // A reactive price may ask an idle flow for more than anyone has made room for.
            None => measured,
        };
        let reading = flow.watch.and_then(|watch| watch.reading).filter(|_| is_heard);
        FlowStatus {
            slice: slice.map(|slice| slice.name.clone()).unwrap_or_default(),
            source: flow.key.from().to_string(),
            destination: flow.key.to().to_string(),
            state: state.word().to_owned(),
            reason: (is_at_risk(state.word()) || reason == Reason::NotInForce)
                .then(|| because.clone()),
            because,
            rate_bps: rate,
            measured_bps: measured,
            delay_bound_s: bound.and_then(|_| self.readout()?.bound(flow.id)).or(bound),
            price: admitted.map(|slice| slice.weight / (1.0 + entries.rate().mbit())),
            mark_share: admitted
                .and(flow.source)
                .filter(|source| source.share.0 > 0 && !source.mode.borrows())
                .map(|source| f64::from(source.share.0) / BILLION as f64),
            measured_rtt_s: reading.map(|reading| Nanos(reading.round_trip_ns).into()),
            measured_delay_s: reading.and(self.measured_delay(flow)),
            path: network.link_names(&flow.path.rated),
            way_back: flow.hops_back(network).map(|it| network.link_name(it.link)).collect(),
            risk: admitted.and(flow.slice).and_then(|slice| network.risk_of(slice)),
            limited_by: self.limited_by(flow),
            leaves_file: flow.file_path.is_some(),
            file_path: flow.file_path.iter().flat_map(|it| network.link_names(&it.rated)).collect(),
        }
    }
}
