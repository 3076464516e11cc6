//! One run of the twin: admission and allocation for a snapshot of the flows. It can take many
//! periods on a large network, so it is handed out and the controller goes on meanwhile.

use std::sync::Arc;

use tcpslice_common::units::Nanos;

use super::flow::{Flow, Level, Standing};
use super::transition::{Change, Transition};
use super::{Activity, Controller, Needs};
use crate::allocate::pools::is_spare;
use crate::allocate::{
    Allocation, Analysis, Claim, Patience, Refusal, admit, allocate, spare_buckets,
};
use crate::calculus::Bucket;
use crate::network::{Mode, Network};
use crate::units::{Rate, Time};

/// Rates are rounded down to this many significant bits, 0.1%, so that a distant change in a
/// large network sends nothing.
const RATE_BITS: u32 = 11;

pub struct Job {
    pub(super) network: Arc<Network>,
    pub(super) settled: Vec<Claim>,
    pub(super) candidates: Vec<Claim>,
    /// They promise nothing, and so take no part in admission.
    spares: Vec<Claim>,
    needs: Needs,
    earlier: Option<Arc<Planned>>,
}

pub struct Outcome {
    pub(super) planned: Arc<Planned>,
    pub(super) refused: Vec<(u64, Refusal)>,
    spare: Vec<Bucket>,
    needs: Needs,
}

/// All in the order of the claims' keys, which are the flows' serial numbers.
pub(super) struct Planned {
    pub claims: Vec<Claim>,
    pub allocation: Allocation,
    pub bounds: Vec<Time>,
    /// By resource.
    pub capacity_prices: Vec<f64>,
}

impl Planned {
    pub fn index_of(&self, serial: u64) -> Option<usize> {
        self.claims.binary_search_by_key(&serial, |claim| claim.key).ok()
    }

    pub fn bound_of(&self, serial: u64) -> Option<Time> {
        self.index_of(serial).map(|index| self.bounds[index])
    }
}

impl Job {
    pub(super) fn new(network: Arc<Network>) -> Self {
        Self {
            network,
            settled: Vec::new(),
            candidates: Vec::new(),
            spares: Vec::new(),
            needs: Needs::default(),
            earlier: None,
        }
    }

    pub fn run(self) -> Outcome {
        let Self { network, settled: mut claims, candidates, spares, needs, earlier } = self;
        let mut refused = Vec::new();
        if !candidates.is_empty() {
            let verdicts = admit(&network, claims.clone(), &candidates, Patience::LIVE);
            for (claim, verdict) in candidates.into_iter().zip(verdicts) {
                match verdict {
                    None => claims.push(claim),
                    Some(refusal) => refused.push((claim.key, refusal)),
                }
            }
            claims.sort_by_key(|claim| claim.key);
        }
        claims.extend(spares);
        let analysis = Analysis::new(&network, &claims);
        let mut allocation =
            allocate(&analysis, earlier.as_ref().map(|earlier| &earlier.allocation));
        for (rate, claim) in
            allocation.rates.iter_mut().zip(&claims).filter(|(rate, claim)| **rate < claim.max_rate)
        {
            let dropped = f64::MANTISSA_DIGITS - RATE_BITS;
            *rate = Rate(f64::from_bits(rate.0.to_bits() >> dropped << dropped).floor())
                .max(claim.min_rate);
        }
        let (mut spare, bounds) = spare_buckets(&analysis, &allocation.rates);
        for (claim, &rate) in
            claims.iter().zip(&allocation.rates).filter(|(claim, _)| is_spare(claim.key))
        {
            spare[claim.path.rated[0]].rate += rate;
        }
        let capacity_prices = allocation.prices.capacity_prices(&allocation.problem);
        let bounds = bounds.into_iter().map(|bound| bound.time).collect();
        Outcome {
            planned: Arc::new(Planned { claims, allocation, bounds, capacity_prices }),
            refused,
            spare,
            needs,
        }
    }
}

impl Flow {
    /// What it asks of `network`, whose slice for it is `slice`.
    pub(super) fn claim(&self, serial: u64, network: &Network, slice: usize) -> Claim {
        let demand =
            self.source.filter(|_| network.control.mode == Mode::Twin).map(|source| source.demand);
        Claim::new(serial, &network.slices, slice, &self.path)
            .wanting(demand.unwrap_or(Rate::INFINITE))
    }

    /// For a flow that cannot be told anything: all others must fit around what it holds.
    pub(super) fn frozen_claim(&self, serial: u64, network: &Network, slice: usize) -> Claim {
        let claim = self.claim(serial, network, slice);
        let burst = self.policed.map_or(claim.burst, |level| level.burst);
        Claim { min_rate: self.held(), max_rate: self.held(), burst, ..claim }
    }
}

impl Controller {
    pub fn take_job(&mut self) -> Option<Job> {
        if !matches!(self.activity, Activity::Idle) || !self.needs.allocation {
            return None;
        }
        self.return_to_pools();
        let needs = std::mem::take(&mut self.needs);
        let mut job =
            Job { needs, earlier: self.planned.clone(), ..Job::new(Arc::clone(&self.network)) };
        job.settled.reserve(self.flows.all.len());
        let mut newcomers = Vec::new();
        let pooling = self.lending.pooling(&self.network, self.now);
        for (&serial, flow) in &mut self.flows.all {
            let Some(slice) = flow.slice else { continue };
            let is_candidate = match flow.standing {
                Standing::Pooled => !pooling.holds(flow, slice, &self.agents),
                Standing::Waiting | Standing::Unmanaged | Standing::Unmatched => true,
                Standing::Admitted => needs.readmission,
                Standing::Refused(_) => needs.retry_refused,
                Standing::Broken(_) => false,
            };
            match (flow.is_reachable(&self.network, &self.agents), flow.is_admitted()) {
                (false, true) => job.settled.push(flow.frozen_claim(serial, &self.network, slice)),
                (false, false) if is_candidate => {
                    flow.demote(&self.network, &mut self.agents, Standing::Unmanaged)
                }
                (true, true) if is_candidate => {
                    job.candidates.push(flow.claim(serial, &self.network, slice))
                }
                (true, false) if is_candidate => {
                    newcomers.push(flow.claim(serial, &self.network, slice))
                }
                (true, true) => job.settled.push(flow.claim(serial, &self.network, slice)),
                (_, false) => {}
            }
        }
        job.candidates.append(&mut newcomers);
        job.settled.extend(self.lending.pools.claims.iter().cloned());
        job.spares = self.lending.spare_claims(&self.network, &self.spare);
        self.activity = Activity::Planning { is_void: false };
        Some(job)
    }

    /// A pool is always there to return to, so this needs no plan.
    fn return_to_pools(&mut self) {
        if self.network.slices.iter().all(|slice| slice.messages.is_none()) {
            return;
        }
        let (pooling, mut freed) = (self.lending.pooling(&self.network, self.now), Vec::new());
        for (&serial, flow) in &mut self.flows.all {
            let is_held = flow.slice.is_some_and(|slice| pooling.holds(flow, slice, &self.agents));
            if is_held && flow.standing != Standing::Pooled {
                freed.extend(flow.policed.map(|level| (serial, level)));
                flow.pool(&self.network, &mut self.agents);
            }
        }
        freed.into_iter().for_each(|(serial, level)| self.free_room(serial, level, self.now));
    }

    pub fn finish(&mut self, outcome: Outcome, now: Nanos) {
        let Outcome { planned, refused, spare, needs } = outcome;
        if !matches!(
            std::mem::replace(&mut self.activity, Activity::Idle),
            Activity::Planning { is_void: false }
        ) {
            self.needs.readmission |= needs.readmission;
            return;
        }
        self.counters.plans += 1;
        for (serial, refusal) in refused {
            let reason = refusal.describe(&self.network, |serial| self.name_of(serial));
            if let Some(flow) = self
                .flows
                .all
                .get_mut(&serial)
                .filter(|flow| !matches!(flow.standing, Standing::Broken(_)))
            {
                let pooling = self.lending.pooling(&self.network, now);
                let has_pool =
                    flow.slice.is_some_and(|slice| pooling.could_hold(flow, slice, &self.agents));
                if has_pool && flow.demand().is_finite() {
                    flow.pool(&self.network, &mut self.agents);
                    continue;
                }
                self.counters.refused += u64::from(!matches!(flow.standing, Standing::Refused(_)));
                flow.demote(&self.network, &mut self.agents, Standing::Refused(reason));
            }
        }
        self.restart_descent(&planned);
        let changes = self.changes(&planned);
        let earlier = self.planned.replace(planned);
        let transition = Transition::new(changes, spare, earlier).in_place_of(self.dropped.take());
        self.activity = Activity::Changing(Box::new(transition));
        self.step_transition(now);
    }

    fn changes(&self, planned: &Planned) -> Vec<Change> {
        let (network, Allocation { problem, prices, rates, .. }) =
            (&self.network, &planned.allocation);
        let mut changes = Vec::new();
        let mut flows = self.flows.all.iter().peekable();
        for (index, claim) in planned.claims.iter().enumerate() {
            while flows.next_if(|(serial, _)| **serial < claim.key).is_some() {}
            let Some((_, flow)) = flows.next_if(|(serial, _)| **serial == claim.key) else {
                continue;
            };
            // The descent moves its flows itself; here they only get started.
            let rate = match network.control.mode {
                Mode::Reactive if !claim.path.rated.is_empty() => {
                    flow.rate().min(rates[index]).max(claim.min_rate)
                }
                _ => rates[index],
            };
            let borrows = network.control.mode == Mode::Twin
                && flow.demand().is_finite()
                && flow.can_be_lent_to(network, &self.agents);
            let level = Level { rate, burst: claim.burst, borrows };
            let is_there = self.descent.is_some()
                || (flow.policed == Some(level)
                    && flow.rate().bps() == rate.bps()
                    && flow.borrows() == borrows);
            if (flow.is_admitted() && !flow.is_stale && is_there)
                || !flow.is_reachable(network, &self.agents)
            {
                continue;
            }
            let weights = prices.split_over_hops(
                problem,
                &planned.capacity_prices,
                index,
                claim.path.rated.len(),
            );
            changes.push(Change { serial: claim.key, level, weights });
        }
        changes
    }

    pub(super) fn name_of(&self, serial: u64) -> String {
        let name = |flow: &Flow| format!("{}->{}", flow.key.from(), flow.key.to());
        self.flows.all.get(&serial).map_or_else(|| "a closed connection".to_owned(), name)
    }
}
