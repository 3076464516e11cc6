//! The fleet's datapath: plain tables, whose writes can fail half way.

use std::collections::BTreeMap;

use tcpslice_common::abi::{Borrowing, PolicyKey, PolicyRecord, SourceRecord};
use tcpslice_common::host::source::Grant;
use tcpslice_common::host::watch::Watch;
use tcpslice_common::marker::crossing::{Crossing, Stray};
use tcpslice_common::marker::lending::PoolUse;
use tcpslice_common::marker::{Drawn, Meter, Policy};
use tcpslice_common::packet::flow::FlowKey;
use tcpslice_common::units::Nanos;
use tcpslice_core::agent::{Budgets, Datapath, Failure, SourceEvents, VaryingLinks};
use tcpslice_core::protocol::{Levels, ProbeTarget, Reserved, Setup, SliceSetup};
use tcpslice_core::units::Rate;

use super::{Skipped, Source};

#[derive(Default)]
pub struct Maps {
    pub policies: BTreeMap<PolicyKey, Policy>,
    pub crossings: BTreeMap<FlowKey, Crossing>,
    pub events: Vec<u64>,
    /// So many of each five writes fail.
    pub failures_in_five: u64,
    pub failed_writes: u64,
    writes: u64,
    pub cannot_load: bool,
    /// Of each of its pings, if they are answered.
    pub round_trip: Option<Nanos>,
    pub pings: Vec<ProbeTarget>,
    /// Since the fleet last looked.
    pub granted: Vec<u64>,
    pub has_changed: bool,
}

#[derive(Clone, Default)]
pub struct Port {
    pub rate: Option<Rate>,
    pub levels: Levels,
    pub pools: Reserved,
    pub announced: Drawn,
}

pub struct Model<'a> {
    pub id: usize,
    pub maps: &'a mut Maps,
    pub ports: &'a mut [Port],
    pub sources: &'a mut BTreeMap<u64, Source>,
    pub skipped: Option<Skipped>,
}

impl Model<'_> {
    /// Makes all of the changes, or only the first half of them.
    fn write<T>(
        &mut self,
        changes: &[T],
        mut make: impl FnMut(&mut Self, &T),
    ) -> Result<(), Failure> {
        self.maps.writes += 1;
        let fails = self.maps.cannot_load || self.maps.writes % 5 < self.maps.failures_in_five;
        let made = match fails {
            true if self.maps.cannot_load => 0,
            true => changes.len() / 2,
            false => changes.len(),
        };
        changes[..made].iter().for_each(|change| make(self, change));
        self.maps.failed_writes += u64::from(fails);
        if fails { Err(Failure("out of memory".to_owned())) } else { Ok(()) }
    }
}

impl VaryingLinks for Model<'_> {}

impl Datapath for Model<'_> {
    fn set_up(&mut self, setup: &Setup) -> Result<(), Failure> {
        if self.maps.cannot_load {
            return Err(Failure("the verifier refuses it".to_owned()));
        }
        setup.ports.iter().for_each(|port| self.ports[port.link].rate = Some(port.rate));
        self.maps.has_changed = true;
        Ok(())
    }

    fn translate(&mut self, arrives: FlowKey) -> FlowKey {
        let mut nats = self.sources.values().filter(|it| it.key == arrives).filter_map(|it| it.nat);
        nats.find(|(node, _)| *node == self.id).map_or(arrives, |(_, leaves)| leaves)
    }

    fn probe(&mut self, targets: &[ProbeTarget]) -> Vec<Vec<Nanos>> {
        self.maps.pings.extend_from_slice(targets);
        vec![Vec::from_iter(self.maps.round_trip); targets.len()]
    }

    fn policies(&self) -> Result<Vec<(PolicyKey, PolicyRecord)>, Failure> {
        let numbered = self.maps.policies.iter().zip(0..);
        Ok(numbered.map(|((&key, &policy), meter)| (key, PolicyRecord { policy, meter })).collect())
    }

    fn write_policies(
        &mut self,
        changes: &[(PolicyKey, Option<PolicyRecord>)],
    ) -> Result<(), Failure> {
        self.maps.has_changed = true;
        self.write(changes, |Self { maps, skipped, .. }, (key, record)| {
            let Some(PolicyRecord { policy, .. }) = *record else {
                maps.policies.remove(key);
                return;
            };
            let is_lower = maps
                .policies
                .get(key)
                .is_some_and(|old| policy.bucket.rate_bps < old.bucket.rate_bps);
            if !(is_lower && *skipped == Some(Skipped::Tighten)) {
                maps.policies.insert(*key, policy);
            }
        })
    }

    fn crossing(&self, flow: &FlowKey) -> Option<Crossing> {
        self.maps.crossings.get(flow).copied()
    }

    fn write_crossings(&mut self, changes: &[(FlowKey, Option<Crossing>)]) -> Result<(), Failure> {
        self.write(changes, |Self { maps, .. }, &(flow, crossing)| {
            _ = crossing.map_or(maps.crossings.remove(&flow), |it| maps.crossings.insert(flow, it));
        })
    }

    fn write_budgets(
        &mut self,
        link: usize,
        budgets: &Budgets,
        _: &[SliceSetup],
    ) -> Result<(), Failure> {
        self.write(&[budgets], |Self { maps, ports, .. }, Budgets { levels, pools, .. }| {
            let port = &mut ports[link];
            let (levels, pools) = (levels.as_ref(), pools.as_ref());
            maps.has_changed |= levels != Some(&port.levels) || pools != Some(&port.pools);
            port.levels = levels.unwrap_or(&port.levels).clone();
            port.pools = pools.unwrap_or(&port.pools).clone();
        })
    }

    fn take_events(&mut self) -> SourceEvents {
        SourceEvents { ids: std::mem::take(&mut self.maps.events), is_incomplete: false }
    }

    fn source(&self, id: u64) -> Option<SourceRecord> {
        let source = self.sources.get(&id).filter(|it| it.host == self.id)?;
        Some(SourceRecord { flow: source.key, borrowing: Borrowing::FREELY, ..Default::default() })
    }

    fn sources(&self) -> Vec<(u64, SourceRecord)> {
        self.sources.keys().filter_map(|&id| Some((id, self.source(id)?))).collect()
    }

    fn grant(&self, id: u64) -> Option<Grant> {
        self.sources.get(&id)?.grant
    }

    fn write_grants(&mut self, changes: &[(u64, Option<Grant>)]) -> Result<(), Failure> {
        self.write(changes, |Self { maps, sources, skipped, .. }, &(id, grant)| {
            let Some((source, grant)) = sources.get_mut(&id).zip(grant) else { return };
            let is_lower = source.grant.is_some_and(|old| grant.rate_bps < old.rate_bps);
            if !(is_lower && *skipped == Some(Skipped::Slow)) {
                (source.grant, maps.has_changed) = (Some(grant), true);
                maps.granted.push(id);
            }
        })
    }

    // No packets flow, so nothing is counted.

    fn meter(&self, _: u64) -> Meter {
        Meter::default()
    }

    fn clear_meter(&mut self, _: u64) {}

    fn take_strays(&mut self) -> Vec<Stray> {
        Vec::new()
    }

    fn pool_use(&self, _: usize, _: u32) -> Option<PoolUse> {
        None
    }

    fn watch(&self, _: u64) -> Option<Watch> {
        None
    }
}
