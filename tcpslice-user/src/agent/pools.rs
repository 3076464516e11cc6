//! A router's pools: one record for each slice on each rated interface, and how they are used.

use anyhow::Result;
use rustc_hash::FxHashMap;
use tcpslice_common::abi::{PoolKey, PoolRecord};
use tcpslice_common::lending::{Backlogs, Pool};
use tcpslice_common::units::Nanos;
use tcpslice_core::controller::messages::{PoolReport, Port, Reserved, SliceSetup};
use tcpslice_core::controller::sampling::{PoolSampler, SOURCE_PERIOD};
use tcpslice_core::network::LinkId;

use crate::bpf::Object;
use crate::bpf::map::Map;
use crate::system::now;

pub struct Pools {
    records: Map<PoolKey, PoolRecord>,
    backlogs: Map<u32, Backlogs>,
    slices: Vec<SliceSetup>,
    /// A link that is not here keeps what an earlier controller reserved.
    reserved: FxHashMap<LinkId, Reserved>,
    /// The index of each link's interface.
    interfaces: FxHashMap<LinkId, u32>,
    samplers: FxHashMap<PoolKey, PoolSampler>,
    sample_at: Nanos,
}

impl Pools {
    pub fn new(object: &Object) -> Result<Self> {
        Ok(Self {
            records: object.map("ts_pools")?,
            backlogs: object.map("ts_backlogs")?,
            slices: Vec::new(),
            reserved: FxHashMap::default(),
            interfaces: FxHashMap::default(),
            samplers: FxHashMap::default(),
            sample_at: Nanos(0),
        })
    }

    /// Each port must then be attached again. Its samplers start afresh, as a new controller needs.
    pub fn configure(&mut self, slices: &[SliceSetup], interfaces: &[u32]) -> Result<()> {
        (self.slices, self.interfaces, self.samplers) =
            (slices.to_vec(), FxHashMap::default(), FxHashMap::default());
        self.remove(|key| {
            !interfaces.contains(&key.interface)
                || slices.iter().all(|slice| slice.slice_id != key.slice_id)
        })?;
        let gone = self.backlogs.entries()?.into_iter().map(|(interface, _)| interface);
        Ok(self
            .backlogs
            .remove_all(&gone.filter(|it| !interfaces.contains(it)).collect::<Vec<_>>())?)
    }

    fn remove(&mut self, is_gone: impl Fn(&PoolKey) -> bool) -> Result<()> {
        self.samplers.retain(|key, _| !is_gone(key));
        let keys = self.records.entries()?.into_iter().map(|(key, _)| key);
        Ok(self.records.remove_all(&keys.filter(is_gone).collect::<Vec<_>>())?)
    }

    pub fn attach(&mut self, port: &Port, interface: u32) -> Result<()> {
        if let Some(old) =
            self.interfaces.insert(port.link, interface).filter(|old| *old != interface)
        {
            self.remove(|key| key.interface == old)?;
            self.backlogs.remove_all(&[old])?;
        }
        let backlogs = self.backlogs.get(&interface).unwrap_or_default();
        self.backlogs.set(interface, backlogs.for_link(port.rate.bps(), port.buffer.bytes()))?;
        self.write(port.link)
    }

    pub fn reserve(&mut self, link: LinkId, reserved: Reserved) -> Result<()> {
        self.reserved.insert(link, reserved);
        self.write(link)
    }

    /// Keeps what has been drawn, or every change would hand out a fresh burst.
    fn write(&mut self, link: LinkId) -> Result<()> {
        let Some(&interface) = self.interfaces.get(&link) else { return Ok(()) };
        for &SliceSetup { slice_id, ceiling, .. } in &self.slices {
            let key = PoolKey { interface, slice_id };
            let old = self.records.get(&key).unwrap_or_default();
            let reserved = self.reserved.get(&link).map_or(old.pool.reserved, |reserved| {
                reserved
                    .iter()
                    .find(|(id, _)| *id == slice_id)
                    .map(|(_, bucket)| *bucket)
                    .unwrap_or_default()
            });
            let pool = Pool { reserved, ceiling };
            if pool != old.pool {
                self.records.set(key, PoolRecord { pool, ..old })?;
            }
            self.samplers
                .entry(key)
                .or_insert_with(|| PoolSampler::new(link, slice_id, &old.used, now()));
        }
        Ok(())
    }

    pub fn deadline(&self) -> Option<Nanos> {
        (!self.samplers.is_empty()).then_some(self.sample_at)
    }

    pub fn collect(&mut self, now: Nanos) -> Vec<PoolReport> {
        if self.deadline().is_none_or(|at| now < at) {
            return Vec::new();
        }
        self.sample_at = now + SOURCE_PERIOD;
        let samplers = self.samplers.iter_mut();
        samplers
            .filter_map(|(key, sampler)| sampler.look(&self.records.get(key)?.used, now))
            .collect()
    }
}
