//! How the routers say that the pools are used.

use std::collections::BTreeMap;
use std::net::SocketAddr;

use tcpslice_common::marker::crossing::Stray;
use tcpslice_common::units::Nanos;

use crate::controller::tunables::{
    BORROWED_SHOWN, EXCEEDED_SHOWN, HIGHEST_KEPT, POOL_DRY_FOR, UNPACED_SHOWN,
};
use crate::model::Model;
use crate::network::{LinkId, NodeId, Path};
use crate::protocol::{Observed, PoolReport};
use crate::units::{Data, Rate};

#[derive(Clone, Copy, Default)]
pub(crate) struct PoolUse {
    pub latest: PoolReport,
    pub observed: Option<Observed>,
    /// Of the connections that cross it and are not paced: the largest write, and the highest rate.
    pub largest_write: Highest<Data>,
    pub fastest: Highest<Rate>,
    exceeded_at: Option<Nanos>,
    /// The same for any pool, also the spare one.
    borrowed_at: Option<Nanos>,
    /// The latest sender that no agent paces, and when its marker told of it.
    unpaced: Option<(SocketAddr, Nanos)>,
    /// The same for TCP that its host's agent would have paced, had it had its DSCP at `connect`.
    latecomer: Option<(SocketAddr, Nanos)>,
}

/// The highest of some figure, until that is [`HIGHEST_KEPT`] older than a new one.
#[derive(Clone, Copy, Default)]
pub(crate) struct Highest<T> {
    pub value: T,
    at: Nanos,
}

impl<T: PartialOrd> Highest<T> {
    fn note(&mut self, value: T, now: Nanos) {
        if value >= self.value || now.since(self.at) > HIGHEST_KEPT {
            *self = Self { value, at: now };
        }
    }
}

impl PoolUse {
    pub fn unpaced_sender(&self, now: Nanos) -> Option<SocketAddr> {
        lately(self.unpaced, now)
    }

    pub fn latecomer(&self, now: Nanos) -> Option<SocketAddr> {
        lately(self.latecomer, now)
    }

    pub fn has_borrowed(&self, now: Nanos) -> bool {
        self.borrowed_at.is_some_and(|at| now.since(at) < BORROWED_SHOWN)
    }

    pub fn is_exceeded(&self, now: Nanos) -> bool {
        self.exceeded_at.is_some_and(|at| now.since(at) < EXCEEDED_SHOWN)
    }
}

fn lately(seen: Option<(SocketAddr, Nanos)>, now: Nanos) -> Option<SocketAddr> {
    seen.filter(|(_, at)| now.since(*at) < UNPACED_SHOWN).map(|(sender, _)| sender)
}

/// An agent speaks only for its own links.
fn is_own(model: &Model, node: NodeId, (link, slice_id): (LinkId, u32)) -> bool {
    model.network.links.get(link).is_some_and(|it| it.shaper() == node && it.is_rated())
        && model.has_pool_with_id(slice_id)
}

/// By link and slice id.
#[derive(Default)]
pub(crate) struct PoolUses(BTreeMap<(LinkId, u32), PoolUse>);

impl PoolUses {
    pub fn iter(&self) -> impl Iterator<Item = &PoolUse> {
        self.0.values()
    }

    pub fn on(&self, link: LinkId) -> impl Iterator<Item = &PoolUse> {
        self.0.range((link, 0)..=(link, u32::MAX)).map(|(_, used)| used)
    }

    /// Returns true if the link needs a new plan. A pool that is not yet in force cannot be exceeded.
    pub fn learn(
        &mut self,
        model: &Model,
        node: NodeId,
        (report, is_in_force): (PoolReport, bool),
        now: Nanos,
    ) -> bool {
        if !is_own(model, node, (report.link, report.slice_id)) {
            return false;
        }
        let used = self.0.entry((report.link, report.slice_id)).or_default();
        let before = std::mem::replace(&mut used.latest, report);
        used.borrowed_at = (report.excess > Rate::ZERO).then_some(now).or(used.borrowed_at);
        let has_run_dry = is_in_force
            && report.excess > Rate::ZERO
            && used.exceeded_at.replace(now).is_none_or(|at| now.since(at) >= POOL_DRY_FOR);
        let follows_use = model.slice_with_id(report.slice_id).is_none_or(|slice| {
            model.pools.get(slice, report.link).is_none()
                || model.network.slices[slice].has_unpaced_total()
        });
        has_run_dry || (follows_use && before.wanted != report.wanted)
    }

    fn entry(&mut self, (link, slice_id): (LinkId, u32)) -> &mut PoolUse {
        let used = self.0.entry((link, slice_id)).or_default();
        (used.latest.link, used.latest.slice_id) = (link, slice_id);
        used
    }

    pub fn learn_bursts(
        &mut self,
        model: &Model,
        node: NodeId,
        (key, observed): ((LinkId, u32), Observed),
    ) {
        if is_own(model, node, key) {
            self.entry(key).observed = (observed.burst > Data::ZERO).then_some(observed);
        }
    }

    /// For a connection that carries no transfer.
    pub fn note_sender(
        &mut self,
        slice_id: u32,
        path: &Path,
        (write, rate): (Data, Rate),
        now: Nanos,
    ) {
        for link in &path.rated {
            if let Some(used) = self.0.get_mut(&(*link, slice_id)) {
                used.largest_write.note(write, now);
                used.fastest.note(rate, now);
            }
        }
    }

    pub fn note_unpaced(
        &mut self,
        link: LinkId,
        Stray { flow, slice_id, .. }: Stray,
        has_joined_late: bool,
        now: Nanos,
    ) {
        let used = self.entry((link, slice_id));
        used.unpaced = Some((flow.from(), now));
        used.latecomer = used.unpaced.filter(|_| has_joined_late).or(used.latecomer);
    }

    /// An agent that has connected anew reports only what is in use.
    pub fn forget_rates(&mut self, model: &Model, node: NodeId) {
        for (&(link, _), PoolUse { latest, .. }) in &mut self.0 {
            if model.network.links[link].shaper() == node {
                (latest.pooled, latest.excess, latest.wanted, latest.sent) = Default::default();
            }
        }
    }

    /// `changed` is by link.
    pub fn adopt(&mut self, model: &Model, changed: &[bool]) {
        self.0.retain(|&(link, slice_id), _| !changed[link] && model.has_pool_with_id(slice_id));
    }

    pub fn has_run_dry(&self, slice_id: u32, path: &Path, now: Nanos) -> bool {
        let exceeded_at = |link: &LinkId| self.0.get(&(*link, slice_id))?.exceeded_at;
        path.rated.iter().filter_map(exceeded_at).any(|at| now.since(at) < POOL_DRY_FOR)
    }
}
