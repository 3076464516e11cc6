//! The controller's part in pools and borrowing: what is reserved on each link, how it is used,
//! and which connections need no more than that.

use std::collections::BTreeMap;

use rustc_hash::FxHashMap;
use tcpslice_common::marker::Bucket;
use tcpslice_common::units::{Bps, Nanos};

use super::Controller;
use super::agents::Agents;
use super::flow::{Flow, Standing, publish};
use super::messages::{PoolReport, Reserved, SliceSetup};
use crate::allocate::Claim;
use crate::allocate::pools::{Pools, spare_claim};
use crate::calculus;
use crate::network::{LinkId, Network, NodeId, Path, SliceId};
use crate::units::{Data, Rate, Time};

/// For this long after a pool has run dry, its busier connections ask for grants of their own.
const DRY_FOR: Nanos = Nanos::from_millis(1_000);
/// A router's ceiling forgives this much bunching on the way to it, or the slice's delay.
const BUNCHING: Time = Time::from_millis(100.0);
/// After a host has begun to pace, its last free packets get this long to reach the routers.
const HANDOVER: Nanos = Nanos::from_millis(10);

pub(super) struct Lending {
    pub pools: Pools,
    slices_by_id: FxHashMap<u32, SliceId>,
    /// By link: what its agent was last told. `None` while it may hold an earlier controller's.
    installed: Vec<Option<Reserved>>,
    /// By link and slice id.
    uses: BTreeMap<(LinkId, u32), Use>,
    /// Connections whose routers are to stop lending, and when.
    handovers: Vec<(Nanos, u64)>,
}

#[derive(Clone, Copy, Default)]
pub(super) struct Use {
    pub latest: PoolReport,
    pub exceeded_at: Option<Nanos>,
}

impl Lending {
    pub fn new(network: &Network) -> Self {
        let mut lending = Self {
            pools: Pools::default(),
            slices_by_id: FxHashMap::default(),
            installed: vec![None; network.links.len()],
            uses: BTreeMap::new(),
            handovers: Vec::new(),
        };
        lending.follow(network, Pools::new(network));
        lending
    }

    /// For a file of the same topology.
    pub fn follow(&mut self, network: &Network, pools: Pools) {
        self.pools = pools;
        self.slices_by_id =
            network.slices.iter().map(|slice| slice.terms().slice_id).zip(0..).collect();
        self.uses.retain(|(_, slice_id), _| self.slices_by_id.contains_key(slice_id));
    }

    pub fn uses(&self) -> impl Iterator<Item = (SliceId, LinkId, Use)> {
        self.uses.iter().map(|((link, id), used)| (self.slices_by_id[id], *link, *used))
    }

    /// By link.
    fn reserved(&self, network: &Network) -> Vec<Reserved> {
        let mut reserved = vec![Reserved::new(); network.links.len()];
        for pool in &self.pools.claims {
            let bucket = Bucket::new(Bps(pool.min_rate.0.ceil() as u64), pool.burst.bytes());
            reserved[pool.path.rated[0]]
                .push((network.slices[pool.slice].terms().slice_id, bucket));
        }
        reserved
    }

    pub fn is_installed_along(&self, path: &Path) -> bool {
        path.rated.iter().all(|&link| self.installed[link].is_some())
    }

    pub fn send(&self, network: &Network, agents: &mut Agents, link: LinkId) {
        if let Some(reserved) = &self.installed[link] {
            agents.outbox(network.links[link].from).pools.push((link, reserved.clone()));
        }
    }

    fn install(
        &mut self,
        network: &Network,
        agents: &mut Agents,
        link: LinkId,
        reserved: Reserved,
    ) {
        if self.installed[link].as_ref() != Some(&reserved) {
            self.installed[link] = Some(reserved);
            self.send(network, agents, link);
        }
    }

    /// Cuts each pool to the lesser of what it has and what it is to have. Returns how long what
    /// the larger ones let in can take to drain.
    pub fn tighten(&mut self, network: &Network, agents: &mut Agents) -> Time {
        let mut drain = Time::ZERO;
        for (link, new) in self.reserved(network).into_iter().enumerate() {
            let Some(old) = self.installed[link].as_ref().filter(|old| **old != new) else {
                continue;
            };
            let held = Data::from_bytes(old.iter().map(|(_, old)| old.depth_bytes).sum::<u64>());
            drain = drain.max(held / network.links[link].rate);
            let least = old.iter().filter_map(|&(id, old)| {
                let (_, new) = new.iter().find(|(other, _)| *other == id)?;
                let depth_bytes = old.depth_bytes.min(new.depth_bytes) as u32;
                Some((id, Bucket::new(Bps(old.rate_bps.min(new.rate_bps)), depth_bytes)))
            });
            self.install(network, agents, link, least.collect());
        }
        drain
    }

    pub fn loosen(&mut self, network: &Network, agents: &mut Agents) {
        for (link, new) in self.reserved(network).into_iter().enumerate() {
            if network.links[link].is_rated() {
                self.install(network, agents, link, new);
            }
        }
    }

    /// What connections without a grant keep sending beyond the least of their links' `spare`.
    pub fn spare_claims(&self, network: &Network, spare: &[calculus::Bucket]) -> Vec<Claim> {
        let mut wanted: BTreeMap<LinkId, Rate> = BTreeMap::new();
        for (slice, link, used) in self.uses() {
            if self.pools.get(slice, link).is_none() && spare[link].burst > Data::ZERO {
                *wanted.entry(link).or_default() += used.latest.wanted;
            }
        }
        let more = wanted.into_iter().filter(|_| network.control.guarantees()).filter_map(
            |(link, wanted)| {
                let more = wanted - crate::allocate::least_spare_rate(network, link);
                (more > Rate::ZERO).then(|| spare_claim(network, link, more))
            },
        );
        more.collect()
    }

    fn has_run_dry(&self, slice_id: u32, path: &Path, now: Nanos) -> bool {
        let exceeded_at = |link: &LinkId| self.uses.get(&(*link, slice_id))?.exceeded_at;
        path.rated.iter().filter_map(exceeded_at).any(|at| now.since(at) < DRY_FOR)
    }
}

/// Decides who travels in a pool, under one file.
pub(super) struct Pooling<'a> {
    pub network: &'a Network,
    pub pools: &'a Pools,
    pub lending: &'a Lending,
    pub now: Nanos,
}

impl Pooling<'_> {
    pub fn could_hold(&self, flow: &Flow, slice: SliceId, agents: &Agents) -> bool {
        flow.can_borrow
            && !matches!(flow.standing, Standing::Broken(_))
            && self.pools.cover(self.network, slice, &flow.path)
            && flow.can_be_lent_to(self.network, agents)
    }

    /// A connection leaves its pool when it stays busy, or when it is busier than `min_rate` and
    /// the pool has run dry. It comes back when it rests.
    pub fn holds(&self, flow: &Flow, slice: SliceId, agents: &Agents) -> bool {
        if !self.could_hold(flow, slice, agents) {
            return false;
        }
        if !flow.is_reachable(self.network, agents) {
            return flow.policed.is_none() && !flow.is_best_effort();
        }
        let (demand, slice) = (flow.demand(), &self.network.slices[slice]);
        let has_run_dry = || self.lending.has_run_dry(slice.terms().slice_id, &flow.path, self.now);
        demand <= slice.min_rate || (demand.is_finite() && !flow.is_admitted() && !has_run_dry())
    }
}

pub(super) fn slice_setups(network: &Network) -> Vec<SliceSetup> {
    let max_packet = network.control.max_packet;
    let matched = network.slices.iter().filter(|slice| !slice.rules.is_empty());
    let setups = matched.map(|slice| {
        let (terms, declared) = (slice.terms(), slice.declared(max_packet));
        let credit = Data::from_bytes(declared.credit_bytes(&terms, max_packet.bytes()));
        let depth = credit + slice.max_rate * BUNCHING.max(slice.delay);
        let ceiling = Bucket::new(slice.max_rate.bps(), depth.bytes());
        SliceSetup { slice_id: terms.slice_id, declared, ceiling }
    });
    setups.collect()
}

impl Lending {
    pub fn pooling<'a>(&'a self, network: &'a Network, now: Nanos) -> Pooling<'a> {
        Pooling { network, pools: &self.pools, lending: self, now }
    }

    /// Its host has said that it paces.
    pub fn end_handover(&mut self, serial: u64, path: &Path, now: Nanos) {
        self.handovers.push((now + HANDOVER + (path.latency * 2.0).nanos(), serial));
    }
}

impl Controller {
    pub(super) fn learn_pool(&mut self, node: NodeId, report: PoolReport, now: Nanos) {
        let lending = &mut self.lending;
        let is_own = self.network.links.get(report.link).is_some_and(|link| link.from == node);
        let Some(&slice) = lending.slices_by_id.get(&report.slice_id).filter(|_| is_own) else {
            return;
        };
        let is_reserved = lending.pools.get(slice, report.link).is_some();
        let used = lending.uses.entry((report.link, report.slice_id)).or_default();
        let before = std::mem::replace(&mut used.latest, report);
        if is_reserved && report.excess > Rate::ZERO {
            let earlier = used.exceeded_at.replace(now);
            self.needs.allocation |= earlier.is_none_or(|at| now.since(at) >= DRY_FOR);
        }
        self.needs.allocation |= !is_reserved && before.wanted != report.wanted;
    }

    /// An agent that has connected anew reports only what is in use.
    pub(super) fn forget_pool_rates(&mut self, node: NodeId) {
        for (&(link, _), used) in &mut self.lending.uses {
            if self.network.links[link].from == node {
                let latest = &mut used.latest;
                (latest.pooled, latest.excess, latest.wanted) = Default::default();
            }
        }
    }

    pub(super) fn end_handovers(&mut self, now: Nanos) {
        for (_, serial) in self.lending.handovers.extract_if(.., |(at, _)| *at <= now) {
            let flow = self.flows.all.get_mut(&serial);
            if let Some(flow) = flow.filter(|flow| flow.is_handing_over && !flow.borrows()) {
                flow.is_handing_over = false;
                publish(&mut self.agents, flow.data_policies(&self.network));
            }
        }
    }
}
