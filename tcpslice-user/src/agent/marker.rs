//! A router's part: the marker's table of flows, and its counters.

use std::collections::{HashMap, VecDeque};
use std::os::fd::OwnedFd;

use anyhow::{Context, Result};
use aya::maps::{MapData, PerCpuArray};
use tcpslice_common::abi::{
    ANY_NETNS, AllowanceRecord, Carries, PolicyKey, PolicyRecord, RuleKey, Skipped, UDP_RULES,
};
use tcpslice_common::crossing::{Crossing, PortId};
use tcpslice_common::flow::FlowKey;
use tcpslice_common::marker::{Allowance, Meter, Policy, Role};
use tcpslice_common::packet::Framing;
use tcpslice_common::rules::Rule;
use tcpslice_common::units::Nanos;
use tcpslice_core::agent::sampling::MeterSampler;
use tcpslice_core::network::Control;
use tcpslice_core::protocol::MeterReport;

use super::crossings::{Crossings, Strays};
use super::host_programs::set_rules;
use super::pools::Pools;
use crate::bpf::btf::KernelTypes;
use crate::bpf::map::{Map, SharedArray};
use crate::bpf::pins::Directory;
use crate::bpf::{self, Object};

const MAPS: [&str; 11] = [
    "ts_prices",
    "ts_meters",
    "ts_allowances",
    "ts_links",
    "ts_levels",
    "ts_pools",
    "ts_borrowers",
    "ts_crossings",
    "ts_strays",
    "ts_link_rules",
    "ts_skipped",
];
/// A flow's data and its ACKs can cross the same router.
const ENTRIES: u32 = 2 * Control::MAX_FLOWS;

/// Segments of admitted flows.
#[derive(Clone, Copy, Debug, Default)]
pub struct Totals {
    pub seen: u64,
    pub marked: u64,
    pub demoted: u64,
}

struct Entry {
    record: PolicyRecord,
    sampler: MeterSampler,
    counted: Meter,
}

impl Entry {
    /// Later hops see what the first one saw, unless the ECN bits were cleared in between, or the
    /// flow has left them.
    fn sample(
        &mut self,
        flow: FlowKey,
        meters: &SharedArray<Meter>,
        totals: &mut Totals,
        is_routine: bool,
        now: Nanos,
    ) -> Option<MeterReport> {
        let role = Some(self.record.policy.role).filter(|role| *role != Role::Acks)?;
        let meter = meters.get(self.record.meter as usize)?;
        let before = std::mem::replace(&mut self.counted, meter);
        if role.is_for_admitted_data() {
            totals.seen += meter.segments.saturating_sub(before.segments);
        }
        totals.marked += u64::from(meter.marked.wrapping_sub(before.marked));
        totals.demoted += u64::from(meter.demoted.wrapping_sub(before.demoted));
        let was_silent = self.sampler.is_silent();
        let report = self.sampler.look(flow, &meter, now)?;
        let is_unusual = was_silent || report.is_silent || report.not_ect > 0.0;
        ((is_routine && role.polices()) || is_unusual).then_some(report)
    }
}

pub struct Marker {
    pub object: Object,
    pub log: bpf::Log,
    prices: Map<PolicyKey, PolicyRecord>,
    meters: SharedArray<Meter>,
    allowances: Map<u32, AllowanceRecord>,
    rules: Map<RuleKey, Rule>,
    crossings: Crossings,
    skipped: PerCpuArray<MapData, [u64; 3]>,
    entries: HashMap<PolicyKey, Entry>,
    /// Oldest first, so that a packet still under way does not count for a meter's next flow.
    free_meters: VecDeque<u64>,
    unused_meters_from: u64,
    period: Nanos,
    sample_at: Nanos,
    reports: Vec<MeterReport>,
    pub totals: Totals,
    pub pools: Pools,
}

impl Marker {
    /// Goes on with the maps in `pins`, if an earlier agent left any.
    pub fn start(pins: Option<&Directory>) -> Result<Self> {
        if let Some(pins) = pins {
            if pins.is_of_another_version() {
                pins.remove_all()?;
            }
            pins.create_for_this_version()?;
        }
        let sizes = &[("ts_prices", ENTRIES), ("ts_meters", ENTRIES)];
        let mut object = Object::open(
            bpf::MARKER,
            &bpf::Options {
                pinned: pins.map(|pins| (pins, &MAPS[..])),
                sizes,
                tracking: KernelTypes::load()?.tracking_offsets(),
                offsets: None,
            },
        )?;
        let (prices, meters): (Map<PolicyKey, PolicyRecord>, _) =
            (object.map("ts_prices")?, SharedArray::new(object.map("ts_meters")?)?);
        let now = crate::system::now();
        let resumed = |(key, record): (PolicyKey, PolicyRecord)| {
            let counted = meters.get(record.meter as usize).unwrap_or_default();
            (key, Entry { record, sampler: MeterSampler::new(&counted, now), counted })
        };
        let entries: HashMap<PolicyKey, Entry> =
            prices.entries()?.into_iter().map(resumed).collect();
        let used: std::collections::BTreeSet<u64> =
            entries.values().map(|entry| entry.record.meter).collect();
        let unused_meters_from =
            used.last().map_or(0, |last| last.saturating_add(1)).min(meters.capacity() as u64);
        Ok(Self {
            log: object.take_log()?,
            pools: Pools::new(&object)?,
            allowances: object.map("ts_allowances")?,
            rules: object.map("ts_link_rules")?,
            crossings: Crossings::new(&object)?,
            skipped: aya::maps::Map::PerCpuArray(MapData::from_fd(object.map_fd("ts_skipped")?)?)
                .try_into()?,
            free_meters: (0..unused_meters_from).filter(|meter| !used.contains(meter)).collect(),
            object,
            prices,
            meters,
            entries,
            unused_meters_from,
            period: Nanos::from_millis(1_000),
            sample_at: now,
            reports: Vec::new(),
            totals: Totals::default(),
        })
    }

    pub fn program(&mut self, framing: Framing) -> Result<OwnedFd> {
        self.object.program(if framing == Framing::Ethernet {
            "ts_marker"
        } else {
            "ts_marker_bare"
        })
    }

    pub fn sample_every(&mut self, period: Nanos) {
        (self.period, self.sample_at) = (period, Nanos(0));
    }

    pub fn set_rules(&self, tcp: &[Rule], udp: &[Rule]) -> Result<()> {
        set_rules(&self.rules, ANY_NETNS, tcp)?;
        Ok(set_rules(&self.rules, UDP_RULES, udp)?)
    }

    /// Packets with a policy leave no trace, so theirs may have been pushed out.
    pub fn crossing(&self, flow: FlowKey) -> Option<Crossing> {
        self.crossings.get(&flow).or_else(|| {
            let mut keys = [Carries::Data, Carries::Acks].into_iter();
            let policy = keys
                .find_map(|carries| self.entries.get(&PolicyKey { flow, carries }))?
                .record
                .policy;
            (policy.port != PortId::ANY)
                .then(|| Crossing::policed(policy.port, policy.tunnel_bytes, Nanos(0)))
        })
    }

    pub(super) fn strays(&self) -> Result<Strays> {
        Strays::new(&self.object)
    }

    /// Keeps what has been drawn, or every change would hand out a fresh burst.
    pub fn set_allowance(&self, interface: u32, allowance: Allowance) -> Result<()> {
        let record =
            AllowanceRecord { allowance, ..self.allowances.get(&interface).unwrap_or_default() };
        Ok(self.allowances.set(interface, record)?)
    }

    /// Also makes the next sample report everything, for a controller that knows nothing yet.
    pub fn all_policies(&mut self) -> Vec<(PolicyKey, Policy)> {
        self.entries.values_mut().for_each(|entry| entry.sampler.forget_report());
        self.entries.iter().map(|(key, entry)| (*key, entry.record.policy)).collect()
    }

    pub fn capacity(&self) -> u32 {
        self.prices.capacity
    }

    pub fn policy_count(&self) -> usize {
        self.entries.len()
    }

    pub fn meter(&self, key: &PolicyKey) -> Option<Meter> {
        self.meters.get(self.entries.get(key)?.record.meter as usize)
    }

    pub fn set_policies(
        &mut self,
        policies: &[(PolicyKey, Option<Policy>)],
        is_complete: bool,
        now: Nanos,
    ) -> Result<()> {
        let unlisted = self
            .entries
            .keys()
            .take(if is_complete { usize::MAX } else { 0 })
            .map(|key| (*key, None));
        let latest: HashMap<PolicyKey, Option<Policy>> =
            unlisted.chain(policies.iter().copied()).collect();
        let (mut removed, mut written, mut added) = (Vec::new(), Vec::new(), Vec::new());
        for (key, policy) in &latest {
            // The last look at a flow that loses its promise can tell why it did.
            if policy.is_none_or(|policy| policy.role == Role::BestEffort)
                && let Some(entry) = self.entries.get_mut(key)
            {
                self.reports.extend(entry.sample(
                    key.flow,
                    &self.meters,
                    &mut self.totals,
                    false,
                    now,
                ));
            }
            if policy.is_none()
                && let Some(entry) = self.entries.remove(key)
            {
                self.free_meters.push_back(entry.record.meter);
                removed.push((*key, entry.record.policy));
            }
        }
        self.prices.remove_all(&removed.iter().map(|(key, _)| *key).collect::<Vec<_>>())?;
        for (key, policy) in latest.into_iter().filter_map(|(key, policy)| Some((key, policy?))) {
            let meter = match self.entries.get(&key) {
                Some(entry) if entry.record.policy == policy => continue,
                Some(entry) => entry.record.meter,
                None => self.fresh_meter().context("the table of flows is full")?,
            };
            if self.entries.get(&key).is_none_or(|it| it.record.policy.port != policy.port) {
                added.push((key.flow, policy));
            }
            let record = PolicyRecord { policy, meter };
            let blank = Entry {
                record,
                sampler: MeterSampler::new(&Meter::default(), now),
                counted: Meter::default(),
            };
            self.entries.entry(key).or_insert(blank).record = record;
            written.push((key, record));
        }
        self.prices.set_all(written)?;
        let removed: Vec<_> = removed.into_iter().map(|(key, policy)| (key.flow, policy)).collect();
        Ok(self.crossings.follow(&added, &removed, now)?)
    }

    fn fresh_meter(&mut self) -> Option<u64> {
        let meter = self.free_meters.pop_front().or_else(|| {
            let next = Some(self.unused_meters_from)
                .filter(|&next| next < self.meters.capacity() as u64)?;
            self.unused_meters_from += 1;
            Some(next)
        })?;
        self.meters.set(meter as usize, Meter::default());
        Some(meter)
    }

    pub fn deadline(&self) -> Option<Nanos> {
        (!self.entries.is_empty()).then_some(self.sample_at)
    }

    pub fn collect(&mut self, now: Nanos) -> Vec<MeterReport> {
        if now >= self.sample_at {
            self.sample_at = now + self.period;
            for (key, entry) in
                self.entries.iter_mut().filter(|(key, _)| key.carries == Carries::Data)
            {
                self.reports.extend(entry.sample(
                    key.flow,
                    &self.meters,
                    &mut self.totals,
                    true,
                    now,
                ));
            }
        }
        std::mem::take(&mut self.reports)
    }

    pub fn skipped(&self) -> Skipped {
        let per_cpu = self.skipped.get(&0, 0).map(|values| values.to_vec()).unwrap_or_default();
        let sum = |field: usize| per_cpu.iter().map(|counts| counts[field]).sum();
        Skipped { not_tcp: sum(0), fragments: sum(1), unreadable: sum(2) }
    }
}
