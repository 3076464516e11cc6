//! The marker's maps with a record for each rated interface, and for each level and slice there.

use anyhow::Result;
use rustc_hash::{FxHashMap, FxHashSet};
use tcpslice_common::abi::{AllowanceRecord, LevelKey, LinkRecord, PoolKey, PoolRecord, Stored};
use tcpslice_common::marker::bursts::Bursts;
use tcpslice_common::marker::far_queue::{FarQueue, Side};
use tcpslice_common::marker::labels::Labels;
use tcpslice_common::marker::lending::{Backlogs, PoolUse};
use tcpslice_common::packet::overhead::Overhead;
use tcpslice_core::agent::Budgets;
use tcpslice_core::network::{LinkId, PriorityLevel, shaper};
use tcpslice_core::protocol::{Port, SliceSetup};
use tcpslice_core::units::{Data, Rate};

use crate::bpf::Object;
use crate::bpf::map::Map;
use crate::netlink::Interface;
use crate::netlink::queues::largest_packet;

pub struct BudgetMaps {
    links: Map<u32, LinkRecord>,
    far_queues: Map<u32, FarQueue>,
    labels: Map<u32, Labels>,
    allowances: Map<u32, AllowanceRecord>,
    levels: Map<LevelKey, AllowanceRecord>,
    pools: Map<PoolKey, PoolRecord>,
    bursts: Map<PoolKey, Bursts>,
    /// The index of each link's interface, once that is found.
    interfaces: FxHashMap<LinkId, u32>,
}

impl BudgetMaps {
    pub fn new(object: &Object) -> Result<Self> {
        Ok(Self {
            links: object.map("ts_links")?,
            far_queues: object.map("ts_far_queues")?,
            labels: object.map("ts_labels")?,
            allowances: object.map("ts_allowances")?,
            levels: object.map("ts_levels")?,
            pools: object.map("ts_pools")?,
            bursts: object.map("ts_bursts")?,
            interfaces: FxHashMap::default(),
        })
    }

    /// Removes the records of all other slices and interfaces. Each port must then be attached again.
    pub fn keep_only(&mut self, slices: &[SliceSetup], interfaces: &[u32]) -> Result<()> {
        self.interfaces.clear();
        let ids: FxHashSet<u32> = slices.iter().map(|slice| slice.slice_id).collect();
        remove_where(&self.pools, |key| !ids.contains(&key.slice_id))?;
        remove_where(&self.bursts, |key| !ids.contains(&key.slice_id))?;
        self.forget(|interface| !interfaces.contains(&interface))
    }

    fn forget(&self, is_gone: impl Fn(u32) -> bool) -> Result<()> {
        remove_where(&self.pools, |key| is_gone(key.interface))?;
        remove_where(&self.bursts, |key| is_gone(key.interface))?;
        remove_where(&self.levels, |key| is_gone(key.interface))?;
        remove_where(&self.allowances, |interface| is_gone(*interface))?;
        remove_where(&self.far_queues, |interface| is_gone(*interface))?;
        remove_where(&self.labels, |interface| is_gone(*interface))?;
        remove_where(&self.links, |interface| is_gone(*interface))
    }

    pub fn attach(
        &mut self,
        port: &Port,
        side: Option<Side>,
        interface: Interface,
        overhead: Overhead,
    ) -> Result<()> {
        let backlogs = |old| backlogs_of(old, port, port.rate, interface);
        let (is_switch, interface) =
            (port.is_switch && !port.is_arrival && !interface.has_master, interface.index);
        if let Some(old) =
            self.interfaces.insert(port.link, interface).filter(|old| *old != interface)
        {
            self.forget(|it| it == old)?;
        }
        let (old, rate) = (self.links.get(&interface).unwrap_or_default(), port.rate.bps());
        let record = LinkRecord {
            backlogs: backlogs(old.backlogs),
            overhead,
            port: port.id,
            is_switch: is_switch.into(),
            is_only_way: port.is_only_way.into(),
            announced: old.announced,
            network_control: old.network_control.for_link(rate),
        };
        self.far_queues.change_all(&[(interface, side.map(FarQueue::on))])?;
        self.labels.change_all(&[(interface, port.labels)])?;
        Ok(self.links.set(interface, record)?)
    }

    pub fn move_shaper(&self, port: &Port, rate: Rate, interface: Interface) -> Result<()> {
        let moved = |link: &mut LinkRecord| {
            link.backlogs = backlogs_of(link.backlogs, port, rate, interface)
        };
        edit(&self.links, interface.index, moved)
    }

    /// A link without its interface carries nothing, and is reported as a problem of its own.
    pub fn write(&self, link: LinkId, budgets: &Budgets, slices: &[SliceSetup]) -> Result<()> {
        let Some(&interface) = self.interfaces.get(&link) else { return Ok(()) };
        edit(&self.allowances, interface, |it| it.allowance = budgets.of_link(it.allowance))?;
        for level in PriorityLevel::ALL {
            let key = LevelKey { interface, level };
            edit(&self.levels, key, |it| it.allowance = budgets.of_level(level, it.allowance))?;
        }
        for slice in slices {
            let key = PoolKey { interface, slice_id: slice.slice_id };
            edit(&self.pools, key, |it| it.pool = budgets.of_slice(slice, it.pool))?;
        }
        Ok(())
    }

    pub fn forget_best_effort(&self, interface: Interface) -> Result<()> {
        edit(&self.links, interface.index, |link| link.backlogs.forget_best_effort())
    }

    /// The first call makes the record. The write loses what a packet adds meanwhile, which is little.
    pub fn take_bursts(&self, link: LinkId, slice_id: u32) -> Option<Bursts> {
        let key = PoolKey { interface: *self.interfaces.get(&link)?, slice_id };
        let bursts = self.bursts.get(&key);
        if bursts.is_none_or(|bursts| bursts.bytes > 0) {
            self.bursts.set(key, bursts.map_or(Bursts::NONE, Bursts::cleared)).ok()?;
        }
        bursts
    }

    pub fn pool_use(&self, link: LinkId, slice_id: u32) -> Option<PoolUse> {
        Some(self.pools.get(&PoolKey { interface: *self.interfaces.get(&link)?, slice_id })?.used)
    }
}

/// For the port's shaper at this rate. What `old` has counted stays.
fn backlogs_of(old: Backlogs, port: &Port, rate: Rate, interface: Interface) -> Backlogs {
    let (shaped, packet) = (port.at(rate), largest_packet(interface, port.super_packet));
    let sizes = [shaped.buffer, shaped.burst(packet), packet + shaper::VLAN_TAGS];
    let [buffer_bytes, burst_bytes, unsplit_bytes] = sizes.map(Data::bytes);
    let mut new =
        old.for_link((rate.bps(), port.overhead), buffer_bytes, burst_bytes, unsplit_bytes);
    new.set_floor(port.range.map(|_| port.rate.bps()));
    new
}

/// Writes only a record that changes, since a write loses what packets have counted meanwhile.
fn edit<K: Stored, V: Stored + Default + PartialEq>(
    map: &Map<K, V>,
    key: K,
    change: impl FnOnce(&mut V),
) -> Result<()> {
    let old = map.get(&key);
    let mut new = old.unwrap_or_default();
    change(&mut new);
    Ok(if old == Some(new) { Ok(()) } else { map.set(key, new) }?)
}

fn remove_where<K: Stored, V: Stored>(map: &Map<K, V>, is_gone: impl Fn(&K) -> bool) -> Result<()> {
    let keys = map.entries()?.into_iter().map(|(key, _)| key);
    Ok(map.remove_all(&keys.filter(is_gone).collect::<Vec<K>>())?)
}
