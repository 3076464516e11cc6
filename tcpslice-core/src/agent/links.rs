//! The budgets of each of a node's rated links, and how its pools are used.

use std::collections::BTreeMap;

use tcpslice_common::marker::crossing::PortId;
use tcpslice_common::units::Nanos;

use super::datapath::{Budgets, Datapath, Failure};
use super::sampling::PoolSampler;
use super::tunables::SOURCE_PERIOD;
use crate::network::LinkId;
use crate::protocol::{PoolReport, Setup, SliceSetup, Update};

struct Link {
    port: PortId,
    budgets: Budgets,
    is_written: bool,
    /// By slice id.
    samplers: BTreeMap<u32, PoolSampler>,
}

#[derive(Default)]
pub(super) struct Links {
    all: BTreeMap<LinkId, Link>,
    slices: Vec<SliceSetup>,
    sample_at: Nanos,
}

impl Links {
    pub fn is_empty(&self) -> bool {
        self.all.is_empty()
    }

    /// The samplers start afresh, as a new controller needs.
    pub fn configure(&mut self, setup: &Setup) {
        let mut old = std::mem::take(&mut self.all);
        for port in &setup.ports {
            // A link's id can have come to stand for another.
            let same = old.remove(&port.link).filter(|link| link.port == port.id);
            let budgets = same.map(|link| link.budgets).unwrap_or_default();
            let link =
                Link { port: port.id, budgets, is_written: false, samplers: BTreeMap::new() };
            self.all.insert(port.link, link);
        }
        self.slices = if self.all.is_empty() { Vec::new() } else { setup.slices.clone() };
        self.sample_at = Nanos(0);
    }

    pub fn want(&mut self, Update { allowances, pools, levels, .. }: Update) {
        for (link, allowance) in allowances {
            self.change(link, |budgets| budgets.allowance = Some(allowance));
        }
        for (link, pools) in pools {
            if let Some(Link { budgets, samplers, .. }) = self.all.get_mut(&link) {
                // What a slice has borrowed for want of its pool says nothing of its messages.
                let changed =
                    pools.iter().filter(|it| !budgets.pools.iter().flatten().any(|old| old == *it));
                changed.for_each(|(slice_id, _)| _ = samplers.remove(slice_id));
            }
            self.change(link, |budgets| budgets.pools = Some(pools));
        }
        for (link, levels) in levels {
            self.change(link, |budgets| budgets.levels = Some(levels));
        }
    }

    fn change(&mut self, id: LinkId, change: impl FnOnce(&mut Budgets)) {
        if let Some(link) = self.all.get_mut(&id) {
            change(&mut link.budgets);
            link.is_written = false;
        }
    }

    pub fn rewrite_all(&mut self) {
        self.all.values_mut().for_each(|link| link.is_written = false);
    }

    pub fn write(&mut self, datapath: &mut impl Datapath) -> Result<(), Failure> {
        let mut all = Ok(());
        for (&id, link) in self.all.iter_mut().filter(|(_, link)| !link.is_written) {
            let written = datapath.write_budgets(id, &link.budgets, &self.slices);
            (link.is_written, all) = (written.is_ok(), all.and(written));
        }
        all
    }

    pub fn deadline(&self) -> Option<Nanos> {
        (!self.slices.is_empty()).then_some(self.sample_at)
    }

    pub fn collect(&mut self, datapath: &impl Datapath, now: Nanos) -> Vec<PoolReport> {
        let mut reports = Vec::new();
        if now < self.sample_at {
            return reports;
        }
        self.sample_at = now + SOURCE_PERIOD;
        for (&id, link) in &mut self.all {
            reports.extend(self.slices.iter().filter_map(|slice| {
                let used = datapath.pool_use(id, slice.slice_id)?;
                let sampler = link.samplers.entry(slice.slice_id);
                sampler.or_insert_with(|| PoolSampler::new(id, slice, &used, now)).look(&used, now)
            }));
        }
        reports
    }
}
