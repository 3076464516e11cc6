//! What a new file would do to the live flows, as a job for the planner.

use std::sync::Arc;

use serde::Serialize;
use tcpslice_common::packet::flow::FlowKey;

use super::{View, Want};
use crate::allocate::pools::message_bound_along;
use crate::controller::agents::Contact;
use crate::controller::flows::flow::{Flow, name_of};
use crate::controller::flows::state::FlowState;
use crate::controller::ids::FlowId;
use crate::controller::plan::domains::Need;
use crate::controller::plan::planner::PlanInput;
use crate::model::Model;
use crate::network::{LinkId, Path, PathFinder, SliceId};
use crate::units::{Rate, Time};

/// What a new file would do to the live flows.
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
    /// The probability with which a packet may pass that bound. `None` for a worst case.
    pub risk: Option<f64>,
}

impl Preview {
    pub fn breaks_a_promise(&self) -> bool {
        self.flows.iter().any(|flow| flow.admitted_now && !flow.admitted)
    }
}

struct Row {
    id: FlowId,
    key: FlowKey,
    slice: Option<SliceId>,
    /// Its path, if a pool takes it where it gets no grant.
    pooled_along: Option<Arc<Path>>,
    admitted_now: bool,
    rate_now: Rate,
}

/// A snapshot of the flows under a new file. It can run on any thread.
pub struct Rehearsal {
    input: PlanInput,
    /// In the order of their ids.
    rows: Vec<Row>,
}

impl Rehearsal {
    /// The view is under the new model.
    pub(crate) fn new(view: &View<'_>, old: &Model) -> Result<Self, String> {
        let new = view.model;
        if !new.network.is_numbered_after(&old.network) {
            return Err("the file was not read as the successor of the one in force".to_owned());
        }
        new.check()?;
        let (mut input, mut rows) = (PlanInput::new(new), Vec::new());
        input.settled.clone_from(&new.pools.reservations);
        let (mut admitted, mut newcomers) = (Vec::new(), Vec::new());
        let (changed, mut paths) =
            (new.network.links_changed_since(&old.network), PathFinder::new(&new.network));
        let has_agent = |&link: &LinkId| {
            let agent = view.agents.all().get(new.network.links[link].shaper());
            agent.is_some_and(|agent| agent.contact == Contact::Responsive)
        };
        for flow in view.flows.iter().filter(|it| !it.state.is_broken()) {
            let stays = flow.keeps_its_hops(old, new, &changed);
            let (slice, path) = if stays {
                let path = flow.path.in_network(&new.network);
                (flow.slice_under(old, new), Arc::new(path))
            } else {
                moved(flow, new, &mut paths)
                    .map_or_else(Default::default, |(slice, path)| (Some(slice), path))
            };
            let mut is_pooled = flow.demand().is_finite()
                && slice.is_some_and(|slice| view.has_pool(flow, slice, &path));
            let old_level = flow.slice.map(|slice| old.network.slices[slice].level);
            let served = slice.filter(|_| stays || path.rated.iter().all(has_agent));
            match served.map_or(Want::Nothing, |it| view.want(flow, it, &path, Need::Retry)) {
                Want::Nothing | Want::Agent => is_pooled = false,
                Want::Pool => is_pooled = true,
                // It would have to be admitted again, which needs its agents.
                Want::Frozen(it) if old_level != Some(it.level(&new.network)) => is_pooled = false,
                // First, as a real plan can do nothing about them.
                Want::Frozen(it) => input.candidates.push(it),
                Want::Rate(it) | Want::Readmission(it) if stays => admitted.push(it),
                Want::Rate(it) | Want::Readmission(it) | Want::Admission(it) => newcomers.push(it),
            }
            rows.push(Row {
                id: flow.id,
                key: flow.key,
                slice,
                pooled_along: is_pooled.then_some(path),
                admitted_now: flow.state.has_grant() || flow.state == FlowState::Pooled,
                rate_now: view.ledger.entries(flow.id).rate(),
            });
        }
        input.candidates.extend(admitted.into_iter().chain(newcomers));
        Ok(Self { input, rows })
    }

    pub fn run(self) -> Preview {
        let (rows, mut outcome) = (self.rows, self.input.run());
        outcome.refused.sort_by_key(|(key, _)| *key);
        let (network, plan) = (&outcome.model.network, &outcome.plan);
        let row_of = |key: u64| rows.binary_search_by_key(&key, |row| row.id.key()).ok();
        let name = |key: u64| name_of(row_of(key).map(|at| &rows[at].key));
        let reason =
            |row: &Row| match outcome.refused.binary_search_by_key(&row.id.key(), |it| it.0) {
                Ok(at) => outcome.refused[at].1.describe(network, name),
                Err(_) if row.slice.is_none() => "it matches no slice, or has no path".to_owned(),
                Err(_) => "an agent on its path does not answer".to_owned(),
            };
        let flows = rows.iter().map(|row| {
            let (index, bound_of) = (plan.index_of(row.id.key()), |key: u64| plan.bound_of(key));
            let pooled = row.slice.zip(row.pooled_along.as_ref()).filter(|_| index.is_none());
            let admitted = index.is_some() || pooled.is_some();
            PreviewedFlow {
                name: name_of(Some(&row.key)),
                slice: row.slice.map(|slice| network.slices[slice].name.clone()),
                admitted_now: row.admitted_now,
                rate_now_bps: row.rate_now,
                admitted,
                reason: (!admitted).then(|| reason(row)),
                rate_bps: index.map_or(Rate::ZERO, |index| plan.allocation.rates[index]),
                risk: index.and(row.slice).and_then(|slice| network.risk_of(slice)),
                delay_bound_s: pooled.map_or(bound_of(row.id.key()), |(slice, path)| {
                    message_bound_along(slice, path, bound_of)
                }),
            }
        });
        Preview { flows: flows.collect() }
    }
}

/// For one that must find a new path, of which the file's is the best guess.
fn moved(flow: &Flow, new: &Model, paths: &mut PathFinder) -> Option<(SliceId, Arc<Path>)> {
    let host = new.host_of(flow.key.from().ip()).filter(|host| *host == flow.host)?;
    let peer = new.host_of(flow.trace.last_key(flow.key).to().ip())?;
    Some((new.slice_matching(flow.source.as_ref()?)?, paths.path(&new.network, host, peer)?))
}
