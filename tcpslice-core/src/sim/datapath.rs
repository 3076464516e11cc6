//! A simulated node's maps, as its agent reads and writes them.

use rustc_hash::FxHashMap;
use tcpslice_common::abi::{PolicyKey, PolicyRecord, SourceRecord};
use tcpslice_common::host::source::Grant;
use tcpslice_common::host::watch::Watch;
use tcpslice_common::marker::crossing::{Crossing, Stray};
use tcpslice_common::marker::lending::PoolUse;
use tcpslice_common::marker::{Meter, Policy};
use tcpslice_common::packet::flow::FlowKey;
use tcpslice_common::units::Nanos;

use super::connection::{Connection, Law, Sliced};
use super::port::Port;
use crate::agent::{Budgets, Datapath, Failure, LineCounts, Reply, SourceEvents, VaryingLinks};
use crate::network::{LinkId, NodeId, PriorityLevel};
use crate::protocol::{ProbeTarget, Setup, SliceSetup};
use crate::units::Rate;

/// Those of one node. A link's are in its [`Port`], and a sender's in its [`Connection`].
#[derive(Default)]
pub(super) struct Maps {
    policies: FxHashMap<PolicyKey, PolicyRecord>,
    meters: Vec<Meter>,
    pub crossings: FxHashMap<FlowKey, Crossing>,
    pub strays: Vec<Stray>,
    /// By connection.
    pub events: Vec<u64>,
    /// The links for which its agent has just sent a probe.
    pub probed: Vec<LinkId>,
}

impl Maps {
    pub fn entry(&mut self, key: &PolicyKey) -> Option<(&Policy, &mut Meter)> {
        let record = self.policies.get(key)?;
        Some((&record.policy, self.meters.get_mut(record.meter as usize)?))
    }
}

pub(super) struct SimulatedNode<'a> {
    pub id: NodeId,
    pub now: Nanos,
    pub maps: &'a mut Maps,
    pub ports: &'a mut [Port],
    pub connections: &'a mut [Connection],
    /// By slice id. All hosts share this table.
    pub slices: &'a mut FxHashMap<u32, SliceSetup>,
}

impl SimulatedNode<'_> {
    fn sender(&self, id: u64) -> Option<&Sliced> {
        match self.connections.get(id as usize).filter(|it| it.host == self.id && !it.is_closed)? {
            Connection { law: Law::Sliced(sliced), .. } => Some(sliced),
            _ => None,
        }
    }
}

fn change_all<K: Copy + Eq + std::hash::Hash, V: Copy>(
    map: &mut FxHashMap<K, V>,
    changes: &[(K, Option<V>)],
) {
    for &(key, value) in changes {
        _ = value.map_or(map.remove(&key), |value| map.insert(key, value));
    }
}

impl VaryingLinks for SimulatedNode<'_> {
    fn probe_line(&mut self, link: LinkId, _: &ProbeTarget, sends: bool) -> Vec<Reply> {
        self.maps.probed.extend(sends.then_some(link));
        std::mem::take(&mut self.ports[link].replies)
    }

    fn line_counts(&mut self, link: LinkId) -> Option<LineCounts> {
        Some(self.ports[link].counts())
    }

    fn move_shaper(&mut self, link: LinkId, rate: Rate) {
        self.ports[link].move_shaper(rate, self.now);
    }
}

impl Datapath for SimulatedNode<'_> {
    fn set_up(&mut self, setup: &Setup) -> Result<(), Failure> {
        self.slices.extend(setup.slices.iter().map(|slice| (slice.slice_id, *slice)));
        Ok(())
    }

    fn policies(&self) -> Result<Vec<(PolicyKey, PolicyRecord)>, Failure> {
        Ok(self.maps.policies.iter().map(|(key, record)| (*key, *record)).collect())
    }

    fn write_policies(
        &mut self,
        changes: &[(PolicyKey, Option<PolicyRecord>)],
    ) -> Result<(), Failure> {
        change_all(&mut self.maps.policies, changes);
        Ok(())
    }

    fn meter(&self, index: u64) -> Meter {
        self.maps.meters.get(index as usize).copied().unwrap_or_default()
    }

    fn clear_meter(&mut self, index: u64) {
        let (meters, index) = (&mut self.maps.meters, index as usize);
        meters.resize(meters.len().max(index + 1), Meter::default());
        meters[index] = Meter::default();
    }

    fn crossing(&self, flow: &FlowKey) -> Option<Crossing> {
        self.maps.crossings.get(flow).copied()
    }

    fn write_crossings(&mut self, changes: &[(FlowKey, Option<Crossing>)]) -> Result<(), Failure> {
        change_all(&mut self.maps.crossings, changes);
        Ok(())
    }

    fn take_strays(&mut self) -> Vec<Stray> {
        std::mem::take(&mut self.maps.strays)
    }

    fn write_budgets(
        &mut self,
        link: LinkId,
        budgets: &Budgets,
        slices: &[SliceSetup],
    ) -> Result<(), Failure> {
        let Port { allowance, levels, pools, .. } = &mut self.ports[link];
        allowance.allowance = budgets.of_link(allowance.allowance);
        for (level, record) in PriorityLevel::ALL.into_iter().zip(levels) {
            record.allowance = budgets.of_level(level, record.allowance);
        }
        for slice in slices {
            let record = pools.entry(slice.slice_id).or_default();
            record.pool = budgets.of_slice(slice, record.pool);
        }
        Ok(())
    }

    fn pool_use(&self, link: LinkId, slice_id: u32) -> Option<PoolUse> {
        Some(self.ports[link].pools.get(&slice_id)?.used)
    }

    fn take_events(&mut self) -> SourceEvents {
        SourceEvents { ids: std::mem::take(&mut self.maps.events), is_incomplete: false }
    }

    fn source(&self, id: u64) -> Option<SourceRecord> {
        Some(self.sender(id)?.record)
    }

    fn sources(&self) -> Vec<(u64, SourceRecord)> {
        (0..self.connections.len() as u64).filter_map(|id| Some((id, self.source(id)?))).collect()
    }

    fn watch(&self, id: u64) -> Option<Watch> {
        Some(self.sender(id)?.watch)
    }

    fn grant(&self, id: u64) -> Option<Grant> {
        self.sender(id)?.grant
    }

    /// The last packets of a closed connection still leave under its grant, so none is removed.
    fn write_grants(&mut self, changes: &[(u64, Option<Grant>)]) -> Result<(), Failure> {
        for &(id, grant) in changes {
            if let Some(sliced) = self.connections[id as usize].sliced() {
                sliced.grant = grant.or(sliced.grant);
            }
        }
        Ok(())
    }
}
