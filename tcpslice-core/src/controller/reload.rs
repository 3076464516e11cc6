//! Changing the file under live connections.

use std::sync::Arc;

use serde::Serialize;

use super::Controller;
use super::flow::Standing;
use super::job::Job;
use super::lending::Pooling;
use super::registry::{rules_of, slice_of};
use crate::allocate::Claim;
use crate::allocate::pools::{Pools, message_bound_along};
use crate::network::{Network, Path};
use crate::units::{Rate, Time};

/// What a new file would do to the live connections.
#[derive(Clone, Debug, Default, Serialize)]
pub struct Preview {
    pub flows: Vec<PreviewedFlow>,
}

#[derive(Clone, Debug, Serialize)]
pub struct PreviewedFlow {
    pub name: String,
    pub slice: Option<String>,
    pub admitted_now: bool,
    pub rate_now_bps: Rate,
    pub admitted: bool,
    pub reason: Option<String>,
    pub rate_bps: Rate,
    pub delay_bound_s: Option<Time>,
}

impl Preview {
    pub fn breaks_a_promise(&self) -> bool {
        self.flows.iter().any(|flow| flow.admitted_now && !flow.admitted)
    }
}

impl Controller {
    pub fn preview(&self, new: &Network) -> Result<Preview, String> {
        if !self.network.has_topology_of(new) {
            return Err("the file changes nodes, addresses, cabling or pinned paths, which a reload cannot; \
                        restart the controller with it, and connections keep their rates meanwhile"
                .to_owned());
        }
        let (rules, mut job) = (rules_of(new), Job::new(Arc::new(new.clone())));
        let pools = Pools::new(new);
        pools.check(new)?;
        job.settled.clone_from(&pools.claims);
        let pooling =
            Pooling { network: new, pools: &pools, lending: &self.lending, now: self.now };
        let usable = || {
            self.flows.all.iter().filter(|(_, flow)| !matches!(flow.standing, Standing::Broken(_)))
        };
        let mut waiting = Vec::new();
        for (&serial, flow) in usable() {
            let Some(slice) = slice_of(flow, &self.network, new, &rules) else { continue };
            if pooling.holds(flow, slice, &self.agents) {
                continue;
            }
            let path = Arc::new(Path::along(new, flow.path.links.clone()));
            match (flow.is_admitted(), flow.is_reachable(new, &self.agents)) {
                (true, false) => {
                    job.candidates.push(Claim { path, ..flow.frozen_claim(serial, new, slice) })
                }
                (true, true) => {
                    job.candidates.push(Claim { path, ..flow.claim(serial, new, slice) })
                }
                (false, true) => waiting.push(Claim { path, ..flow.claim(serial, new, slice) }),
                (false, false) => {}
            }
        }
        job.candidates.append(&mut waiting);
        let mut outcome = job.run();
        outcome.refused.sort_by_key(|(serial, _)| *serial);
        let flows = usable().map(|(&serial, flow)| {
            let (index, slice) =
                (outcome.planned.index_of(serial), slice_of(flow, &self.network, new, &rules));
            let reason = match outcome.refused.binary_search_by_key(&serial, |(serial, _)| *serial)
            {
                Ok(at) => outcome.refused[at].1.describe(new, |serial| self.name_of(serial)),
                Err(_) if slice.is_none() => "it matches no slice".to_owned(),
                Err(_) => "an agent on its path does not answer".to_owned(),
            };
            let pooled = slice.filter(|&slice| {
                let is_calm =
                    flow.demand().is_finite() && pooling.could_hold(flow, slice, &self.agents);
                index.is_none() && (is_calm || pooling.holds(flow, slice, &self.agents))
            });
            let bound_of = |key: u64| outcome.planned.bound_of(key);
            let admitted = index.is_some() || pooled.is_some();
            PreviewedFlow {
                name: self.name_of(serial),
                slice: slice.map(|slice| new.slices[slice].name.clone()),
                admitted_now: flow.is_admitted() || flow.standing == Standing::Pooled,
                rate_now_bps: flow.rate(),
                admitted,
                reason: (!admitted).then_some(reason),
                rate_bps: index.map_or(Rate::ZERO, |index| outcome.planned.allocation.rates[index]),
                delay_bound_s: pooled.map_or(bound_of(serial), |slice| {
                    message_bound_along(slice, &Path::along(new, flow.path.links.clone()), bound_of)
                }),
            }
        });
        Ok(Preview { flows: flows.collect() })
    }

    /// Applies the file unless it breaks a promise and is not forced. Returns whether it did.
    pub fn reload(&mut self, new: Network, force: bool) -> Result<(bool, Preview), String> {
        let preview = self.preview(&new)?;
        if preview.breaks_a_promise() && !force {
            return Ok((false, preview));
        }
        self.flows.rematch(&self.network, &new);
        self.lending.follow(&new, Pools::new(&new));
        self.network = Arc::new(new);
        for flow in self.flows.all.values_mut().filter(|flow| flow.slice.is_none()) {
            flow.demote(&self.network, &mut self.agents, Standing::Unmatched);
        }
        (self.setup_is_stale, self.needs.readmission, self.descent) = (true, true, None);
        self.replan();
        Ok((true, preview))
    }
}
