//! A router's entries for single flows, and their meters.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use tcpslice_common::abi::{Carries, PolicyKey, PolicyRecord};
use tcpslice_common::marker::crossing::{Crossing, PortId};
use tcpslice_common::marker::{Meter, Policy, Role};
use tcpslice_common::packet::flow::FlowKey;
use tcpslice_common::units::Nanos;

use super::datapath::{Datapath, Failure, MAX_POLICIES};
use super::sampling::MeterSampler;
use super::tunables::DEFAULT_METER_PERIOD;
use crate::protocol::{MeterReport, Update};

/// Segments of admitted flows.
#[derive(Clone, Copy, Debug, Default)]
pub struct PacketCounts {
    pub seen: u64,
    pub marked: u64,
    pub demoted: u64,
}

struct Entry {
    /// As it was last written for certain. `None` until then.
    policy: Option<Policy>,
    meter_index: u64,
    sampler: MeterSampler,
    counted: Meter,
}

impl Entry {
    fn new(datapath: &impl Datapath, meter_index: u64, now: Nanos) -> Self {
        let counted = datapath.meter(meter_index);
        Self { policy: None, meter_index, sampler: MeterSampler::new(&counted, now), counted }
    }

    /// Later hops see what the first one saw, unless the ECN bits were cleared in between, or the
    /// flow has left them.
    fn sample(
        &mut self,
        datapath: &impl Datapath,
        flow: FlowKey,
        packets: &mut PacketCounts,
        is_routine: bool,
        now: Nanos,
    ) -> Option<MeterReport> {
        let role = Some(self.policy?.role).filter(|role| *role != Role::Acks)?;
        let meter = datapath.meter(self.meter_index);
        let before = std::mem::replace(&mut self.counted, meter);
        if role.is_for_admitted_data() {
            packets.seen += meter.segments.saturating_sub(before.segments);
        }
        packets.marked += u64::from(meter.marked.wrapping_sub(before.marked));
        packets.demoted += u64::from(meter.demoted.wrapping_sub(before.demoted));
        let was_silent = self.sampler.is_silent();
        let report = self.sampler.look(flow, &meter, now)?;
        let is_unusual = was_silent || report.is_silent || report.not_ect > 0.0;
        ((is_routine && role.polices()) || is_unusual).then_some(report)
    }
}

#[derive(Default)]
pub(super) struct Policies {
    entries: BTreeMap<PolicyKey, Entry>,
    /// What the controller wants, wherever the datapath may hold something else.
    unwritten: BTreeMap<PolicyKey, Option<Policy>>,
    /// Oldest first, so that a packet still under way does not count for a meter's next flow.
    free_meters: VecDeque<u64>,
    unused_meters_from: u64,
    period: Option<Nanos>,
    sample_at: Nanos,
    reports: Vec<MeterReport>,
    pub packets: PacketCounts,
}

impl Policies {
    /// Takes the datapath's word for what is installed. The next sample reports every meter.
    pub fn read_back(&mut self, datapath: &impl Datapath, now: Nanos) -> Result<(), Failure> {
        let (found, mut known) = (datapath.policies()?, std::mem::take(&mut self.entries));
        for (key, PolicyRecord { policy, meter }) in found {
            let same = known.remove(&key).filter(|entry| entry.meter_index == meter);
            let mut entry = same.unwrap_or_else(|| Entry::new(datapath, meter, now));
            entry.sampler.forget_report();
            self.entries.insert(key, Entry { policy: Some(policy), ..entry });
        }
        let used: BTreeSet<u64> = self.entries.values().map(|entry| entry.meter_index).collect();
        let end = used.range(..u64::from(MAX_POLICIES)).next_back().map_or(0, |last| last + 1);
        self.free_meters = (0..end).filter(|index| !used.contains(index)).collect();
        self.unused_meters_from = end;
        self.unwritten.clear();
        Ok(())
    }

    pub fn installed(&self) -> Vec<(PolicyKey, Policy)> {
        self.entries.iter().filter_map(|(key, entry)| Some((*key, entry.policy?))).collect()
    }

    pub fn count(&self) -> usize {
        self.entries.len()
    }

    fn policy(&self, key: &PolicyKey) -> Option<Policy> {
        self.entries.get(key)?.policy
    }

    /// Packets with a policy leave no crossing, so theirs may have been pushed out of the table.
    pub fn crossing(&self, flow: FlowKey) -> Option<Crossing> {
        let mut keys = [Carries::Data, Carries::Acks].into_iter();
        let policy = keys.find_map(|carries| self.policy(&PolicyKey { flow, carries }))?;
        (policy.port != PortId::ANY)
            .then(|| Crossing::policed(policy.port, policy.tunnel_bytes, Nanos(0)))
    }

    pub fn want(&mut self, update: &Update) {
        if let Some(period) = update.meter_period {
            (self.period, self.sample_at) = (Some(period), Nanos(0));
        }
        let mut latest: BTreeMap<PolicyKey, Option<Policy>> = BTreeMap::new();
        if update.is_complete {
            latest.extend(self.entries.keys().chain(self.unwritten.keys()).map(|key| (*key, None)));
        }
        latest.extend(update.policies.iter().copied());
        for (key, policy) in latest {
            if self.unwritten.contains_key(&key) || self.policy(&key) != policy {
                self.unwritten.insert(key, policy);
            }
        }
    }

    /// In a table that is full, removals make room and changes need none. So new entries go last.
    pub fn write(&mut self, datapath: &mut impl Datapath, now: Nanos) -> Result<(), Failure> {
        let (mut removed, mut changed, mut added) = (Vec::new(), Vec::new(), Vec::new());
        for (&key, &policy) in &self.unwritten {
            // The last look at a flow that loses its promise can tell why it did.
            if policy.is_none_or(|policy| policy.role == Role::BestEffort)
                && let Some(entry) = self.entries.get_mut(&key)
            {
                self.reports.extend(entry.sample(
                    datapath,
                    key.flow,
                    &mut self.packets,
                    false,
                    now,
                ));
            }
            match policy {
                Some(policy) if self.policy(&key).is_some() => changed.push((key, policy)),
                Some(policy) => added.push((key, policy)),
                None => removed.push(key),
            }
        }
        let removed = self.remove(datapath, &removed);
        removed.and(self.set(datapath, &changed, now)).and(self.set(datapath, &added, now))
    }

    fn remove(&mut self, datapath: &mut impl Datapath, keys: &[PolicyKey]) -> Result<(), Failure> {
        let known = keys.iter().filter(|key| self.entries.contains_key(key));
        let changes: Vec<_> = known.map(|key| (*key, None)).collect();
        if !changes.is_empty() {
            // The other hops may keep theirs a little longer.
            let released = keys.iter().filter_map(|key| {
                let policy = self.policy(key).filter(|it| it.role.is_for_admitted_data())?;
                let crossing = Crossing::released(&policy);
                let is_here = datapath.crossing(&key.flow).is_none_or(|it| it.port == policy.port);
                let is_alone = policy.is_last && policy.role.polices();
                (is_here && !is_alone).then_some((key.flow, Some(crossing)))
            });
            datapath.write_crossings(&released.collect::<Vec<_>>())?;
            datapath.write_policies(&changes)?;
            // A crossing on another link is what the connection has strayed to.
            let is_stale = |key: &&PolicyKey| {
                let both = self.policy(key).zip(datapath.crossing(&key.flow));
                both.is_some_and(|(policy, it)| policy.port == it.port && !it.is_released())
            };
            let stale: Vec<_> = keys.iter().filter(is_stale).map(|key| (key.flow, None)).collect();
            datapath.write_crossings(&stale)?;
        }
        for key in keys {
            self.unwritten.remove(key);
            self.free_meters.extend(self.entries.remove(key).map(|entry| entry.meter_index));
        }
        Ok(())
    }

    fn set(
        &mut self,
        datapath: &mut impl Datapath,
        policies: &[(PolicyKey, Policy)],
        now: Nanos,
    ) -> Result<(), Failure> {
        if policies.is_empty() {
            return Ok(());
        }
        let (mut changes, mut crossings) = (Vec::new(), Vec::new());
        for &(key, policy) in policies {
            let meter = self.meter_for(datapath, key, now)?;
            changes.push((key, Some(PolicyRecord { policy, meter })));
            if policy.port != PortId::ANY
                && self.policy(&key).is_none_or(|it| it.port != policy.port)
            {
                // A policy for ACKs knows of no tunnel, and their sender may be yet to be asked about.
                let seen =
                    (policy.role == Role::Acks).then(|| datapath.crossing(&key.flow)).flatten();
                let tunnel_bytes = seen.map_or(policy.tunnel_bytes, |it| it.tunnel_bytes);
                crossings.push((key.flow, Some(Crossing::policed(policy.port, tunnel_bytes, now))));
            }
        }
        datapath.write_policies(&changes)?;
        datapath.write_crossings(&crossings)?;
        for &(key, policy) in policies {
            self.unwritten.remove(&key);
            self.entries.entry(key).and_modify(|entry| entry.policy = Some(policy));
        }
        Ok(())
    }

    /// The index of the flow's meter. A flow without an entry gets one.
    fn meter_for(
        &mut self,
        datapath: &mut impl Datapath,
        key: PolicyKey,
        now: Nanos,
    ) -> Result<u64, Failure> {
        if let Some(entry) = self.entries.get(&key) {
            return Ok(entry.meter_index);
        }
        if self.free_meters.is_empty() && self.unused_meters_from < u64::from(MAX_POLICIES) {
            self.free_meters.push_back(self.unused_meters_from);
            self.unused_meters_from += 1;
        }
        let full = || Failure("the marker's table of flows is full".to_owned());
        let index = self.free_meters.pop_front().ok_or_else(full)?;
        datapath.clear_meter(index);
        self.entries.insert(key, Entry::new(datapath, index, now));
        Ok(index)
    }

    pub fn deadline(&self) -> Option<Nanos> {
        (!self.entries.is_empty()).then_some(self.sample_at)
    }

    pub fn collect(&mut self, datapath: &impl Datapath, now: Nanos) -> Vec<MeterReport> {
        if now >= self.sample_at {
            self.sample_at = now + self.period.unwrap_or(DEFAULT_METER_PERIOD);
            for (key, entry) in &mut self.entries {
                self.reports.extend(entry.sample(datapath, key.flow, &mut self.packets, true, now));
            }
        }
        std::mem::take(&mut self.reports)
    }
}
