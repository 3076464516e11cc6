//! A router's pools: one record for each slice and each level on each rated interface, and how they are used.

use anyhow::Result;
use rustc_hash::FxHashMap;
use tcpslice_common::abi::{AllowanceRecord, LevelKey, LinkRecord, PoolKey, PoolRecord};
use tcpslice_common::lending::Pool;
use tcpslice_common::overhead::Overhead;
use tcpslice_common::units::Nanos;
use tcpslice_core::agent::sampling::{PoolSampler, SOURCE_PERIOD};
use tcpslice_core::network::{LinkId, PriorityLevel, shaper};
use tcpslice_core::protocol::{Levels, PoolReport, Port, Reserved, SliceSetup};
use tcpslice_core::units::Data;

use crate::bpf::Object;
use crate::bpf::map::Map;
use crate::netlink::Interface;
use crate::system::now;

pub struct Pools {
    records: Map<PoolKey, PoolRecord>,
    links: Map<u32, LinkRecord>,
    allowances: Map<LevelKey, AllowanceRecord>,
    slices: Vec<SliceSetup>,
    /// A link that is not in these keeps what an earlier controller set.
    reserved: FxHashMap<LinkId, Reserved>,
    levels: FxHashMap<LinkId, Levels>,
    /// The index of each link's interface.
    interfaces: FxHashMap<LinkId, u32>,
    samplers: FxHashMap<PoolKey, PoolSampler>,
    sample_at: Nanos,
}

impl Pools {
    pub fn new(object: &Object) -> Result<Self> {
        Ok(Self {
            records: object.map("ts_pools")?,
            links: object.map("ts_links")?,
            allowances: object.map("ts_levels")?,
            levels: FxHashMap::default(),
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
        let gone = self.links.entries()?.into_iter().map(|(interface, _)| interface);
        gone.filter(|it| !interfaces.contains(it)).try_for_each(|interface| self.forget(interface))
    }

    /// For a link whose index now stands for another.
    pub fn forget_link(&mut self, link: LinkId) {
        self.reserved.remove(&link);
        self.levels.remove(&link);
    }

    fn forget(&mut self, interface: u32) -> Result<()> {
        self.allowances
            .remove_all(&PriorityLevel::ALL.map(|level| LevelKey { interface, level }))?;
        Ok(self.links.remove_all(&[interface])?)
    }

    fn remove(&mut self, is_gone: impl Fn(&PoolKey) -> bool) -> Result<()> {
        self.samplers.retain(|key, _| !is_gone(key));
        let keys = self.records.entries()?.into_iter().map(|(key, _)| key);
        Ok(self.records.remove_all(&keys.filter(is_gone).collect::<Vec<_>>())?)
    }

    pub fn attach(&mut self, port: &Port, interface: Interface, overhead: Overhead) -> Result<()> {
        let burst = shaper::burst(port.rate, Data::from_bytes(interface.frame_bytes()));
        let interface = interface.index;
        if let Some(old) =
            self.interfaces.insert(port.link, interface).filter(|old| *old != interface)
        {
            self.remove(|key| key.interface == old)?;
            self.forget(old)?;
        }
        let (old, rate) = (self.links.get(&interface).unwrap_or_default(), port.rate.bps());
        let record = LinkRecord {
            backlogs: old.backlogs.for_link(rate, port.buffer.bytes(), burst.bytes()),
            overhead,
            port: port.id,
            is_switch: port.is_switch.into(),
            announced: old.announced,
            upkeep: old.upkeep.for_link(rate),
        };
        self.links.set(interface, record)?;
        self.write(port.link)
    }

    pub fn reserve(&mut self, link: LinkId, reserved: Reserved) -> Result<()> {
        self.reserved.insert(link, reserved);
        self.write(link)
    }

    pub fn set_levels(&mut self, link: LinkId, levels: Levels) -> Result<()> {
        self.levels.insert(link, levels);
        self.write(link)
    }

    /// Keeps what has been drawn, or every change would hand out a fresh burst.
    fn write(&mut self, link: LinkId) -> Result<()> {
        let Some(&interface) = self.interfaces.get(&link) else { return Ok(()) };
        let levels = self.levels.get(&link);
        for level in PriorityLevel::ALL {
            let key = LevelKey { interface, level };
            let old = self.allowances.get(&key);
            let told = levels.map(|levels| levels.allowances[level.index()]);
            let allowance = told.or(old.map(|old| old.allowance)).unwrap_or_default();
            if old.is_none_or(|old| old.allowance != allowance) {
                self.allowances
                    .set(key, AllowanceRecord { allowance, ..old.unwrap_or_default() })?;
            }
        }
        for slice @ &SliceSetup { slice_id, ceiling, total, is_open, .. } in &self.slices {
            let key = PoolKey { interface, slice_id };
            let old = self.records.get(&key).unwrap_or_default();
            let reserved = self.reserved.get(&link).map_or(old.pool.reserved, |reserved| {
                reserved
                    .iter()
                    .find(|(id, _)| *id == slice_id)
                    .map(|(_, bucket)| *bucket)
                    .unwrap_or_default()
            });
            let level = levels.map_or(old.pool.level, |levels| levels.of(slice_id));
            let pool = Pool {
                reserved,
                ceiling,
                total: total.unwrap_or_default(),
                level,
                is_open: is_open.into(),
            };
            if pool != old.pool {
                self.records.set(key, PoolRecord { pool, ..old })?;
            }
            self.samplers
                .entry(key)
                .or_insert_with(|| PoolSampler::new(link, slice, &old.used, now()));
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
