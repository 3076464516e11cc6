//! The marker's program and maps.

use std::os::fd::OwnedFd;

use anyhow::Result;
use aya::maps::{MapData, PerCpuArray};
use tcpslice_common::abi::{ANY_NETNS, PolicyKey, PolicyRecord, Skipped, UDP_RULES};
use tcpslice_common::marker::crossing::Crossing;
use tcpslice_common::marker::{Meter, Reason};
use tcpslice_common::packet::Framing;
use tcpslice_common::packet::flow::FlowKey;
use tcpslice_common::slice::rules::Rule;
use tcpslice_core::agent::MAX_POLICIES;

use super::budgets::BudgetMaps;
use super::rules::RuleMaps;
use crate::bpf::btf::KernelTypes;
use crate::bpf::map::{Map, SharedArray};
use crate::bpf::pins::Directory;
use crate::bpf::{self, Object};
use crate::netlink::clsact::Hook;

const MAPS: [&str; 19] = [
    "ts_prices",
    "ts_meters",
    "ts_allowances",
    "ts_links",
    "ts_far_queues",
    "ts_labels",
    "ts_levels",
    "ts_pools",
    "ts_bursts",
    "ts_borrowers",
    "ts_crossings",
    "ts_names",
    "ts_requests",
    "ts_replies",
    "ts_strays",
    "ts_link_rules",
    "ts_link_index",
    "ts_skipped",
    "ts_verdicts",
];

pub struct Marker {
    pub object: Object,
    pub policies: Map<PolicyKey, PolicyRecord>,
    pub meters: SharedArray<Meter>,
    pub(super) crossings: Map<FlowKey, Crossing>,
    pub(super) budgets: BudgetMaps,
    rules: RuleMaps,
    skipped: PerCpuArray<MapData, [u64; 3]>,
    verdicts: PerCpuArray<MapData, u64>,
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
        let (tracking, queue) =
            KernelTypes::load().map(|it| (it.tracking_offsets(), it.queue_offsets()))?;
        let object = Object::open(
            bpf::MARKER,
            &bpf::Options {
                pinned: pins.map(|pins| (pins, &MAPS[..])),
                sizes: &[("ts_prices", MAX_POLICIES), ("ts_meters", MAX_POLICIES)],
                tracking,
                queue,
                ..bpf::Options::default()
            },
        )?;
        let per_cpu = |name: &str| -> Result<aya::maps::Map> {
            Ok(aya::maps::Map::PerCpuArray(MapData::from_fd(object.map_fd(name)?)?))
        };
        let rules = RuleMaps {
            rules: object.map("ts_link_rules")?,
            nodes: Some(object.map("ts_link_index")?),
        };
        rules.index_older_rules()?;
        Ok(Self {
            skipped: per_cpu("ts_skipped")?.try_into()?,
            verdicts: per_cpu("ts_verdicts")?.try_into()?,
            policies: object.map("ts_prices")?,
            meters: SharedArray::new(object.map("ts_meters")?)?,
            crossings: object.map("ts_crossings")?,
            budgets: BudgetMaps::new(&object)?,
            rules,
            object,
        })
    }

    pub fn program(&mut self, hook: Hook, framing: Framing) -> Result<OwnedFd> {
        self.object.program(match (hook, framing) {
            (Hook::Egress | Hook::LastOfEgress, Framing::Ethernet) => "ts_marker",
            (Hook::Egress | Hook::LastOfEgress, Framing::Bare) => "ts_marker_bare",
            (Hook::Departure, Framing::Ethernet) => "ts_leaving",
            (Hook::Departure, Framing::Bare) => "ts_leaving_bare",
            (Hook::Labels, Framing::Ethernet) => "ts_label",
            (Hook::Labels, Framing::Bare) => "ts_label_bare",
            (Hook::Ingress, Framing::Ethernet) => "ts_arrival",
            (Hook::Ingress, Framing::Bare) => "ts_arrival_bare",
        })
    }

    pub fn set_rules(&self, tcp: &[Rule], udp: &[Rule]) -> Result<()> {
        self.rules.set(ANY_NETNS, tcp)?;
        self.rules.set(UDP_RULES, udp)
    }

    /// The segments that it has decided on, for each reason.
    pub fn verdicts(&self) -> impl Iterator<Item = (&'static str, u64)> {
        let count =
            |index: u32| self.verdicts.get(&index, 0).map_or(0, |per_cpu| per_cpu.iter().sum());
        Reason::WORDS.into_iter().zip((0..).map(count))
    }

    pub fn skipped(&self) -> Skipped {
        let per_cpu = self.skipped.get(&0, 0).map(|values| values.to_vec()).unwrap_or_default();
        let sum = |field: usize| per_cpu.iter().map(|counts| counts[field]).sum();
        Skipped { not_tcp: sum(0), fragments: sum(1), unreadable: sum(2) }
    }
}
