//! A node's programs and maps, as its agent sees them.

use std::fmt;

use tcpslice_common::abi::{PolicyKey, PolicyRecord, SourceRecord};
use tcpslice_common::host::source::Grant;
use tcpslice_common::host::watch::Watch;
use tcpslice_common::marker::bursts::Bursts;
use tcpslice_common::marker::crossing::{Crossing, Stray};
use tcpslice_common::marker::lending::{Pool, PoolUse};
use tcpslice_common::marker::{Allowance, Meter};
use tcpslice_common::packet::flow::FlowKey;
use tcpslice_common::units::Nanos;

use crate::network::{Control, LinkId, PriorityLevel};
use crate::protocol::{Health, Levels, ProbeTarget, Reserved, Setup, SliceSetup};
use crate::units::{Data, Rate};

/// The size of a marker's tables of policies and of meters. A flow's data and its ACKs can cross
/// the same router.
pub const MAX_POLICIES: u32 = 2 * Control::MAX_FLOWS;

/// Why the datapath did not do what it was asked to, in words for `status`. It may have done a part.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Failure(pub String);

impl fmt::Display for Failure {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&self.0)
    }
}

impl std::error::Error for Failure {}

/// A datapath only stores and counts. In each list of changes, `None` removes the entry.
pub trait Datapath: VaryingLinks {
    /// Loads the programs that `setup` needs, and gives them their rules.
    fn set_up(&mut self, setup: &Setup) -> Result<(), Failure>;

    /// Attaches to the rated interfaces and builds their queues, wherever that is missing.
    fn maintain(&mut self) -> Health {
        Health::default()
    }

    /// The addresses with which a flow leaves the node's NAT.
    fn translate(&mut self, arrives: FlowKey) -> FlowKey {
        arrives
    }

    /// Sends each of `targets` an echo request, and forgets all others. Returns the round trips of
    /// the replies that each has sent since the last call. A probe that fails is one without a reply.
    fn probe(&mut self, targets: &[ProbeTarget]) -> Vec<Vec<Nanos>> {
        vec![Vec::new(); targets.len()]
    }

    // The marker, on a node with rated links.

    fn policies(&self) -> Result<Vec<(PolicyKey, PolicyRecord)>, Failure>;
    fn write_policies(
        &mut self,
        changes: &[(PolicyKey, Option<PolicyRecord>)],
    ) -> Result<(), Failure>;
    fn meter(&self, index: u64) -> Meter;
    fn clear_meter(&mut self, index: u64);
    fn crossing(&self, flow: &FlowKey) -> Option<Crossing>;
    fn write_crossings(&mut self, changes: &[(FlowKey, Option<Crossing>)]) -> Result<(), Failure>;
    fn take_strays(&mut self) -> Vec<Stray>;
    /// Keeps what has been drawn from each bucket, or every change would hand out a fresh burst.
    fn write_budgets(
        &mut self,
        link: LinkId,
        budgets: &Budgets,
        slices: &[SliceSetup],
    ) -> Result<(), Failure>;
    fn pool_use(&self, link: LinkId, slice_id: u32) -> Option<PoolUse>;
    /// Those since the last call.
    fn take_bursts(&mut self, _link: LinkId, _slice_id: u32) -> Option<Bursts> {
        None
    }

    // The senders, on a host. Those of other hosts on the same kernel are left out.

    fn take_events(&mut self) -> SourceEvents;
    /// `None` once it has closed.
    fn source(&self, id: u64) -> Option<SourceRecord>;
    fn sources(&self) -> Vec<(u64, SourceRecord)>;
    fn watch(&self, id: u64) -> Option<Watch>;
    /// The latest that was written. A sender takes it into its record only when it next sends.
    fn grant(&self, id: u64) -> Option<Grant>;
    fn write_grants(&mut self, changes: &[(u64, Option<Grant>)]) -> Result<(), Failure>;
}

/// For the links whose rate varies. What fails here is a problem that [`Datapath::maintain`] finds.
pub trait VaryingLinks {
    /// Returns the replies since the last call, in their order. If `sends`, it then sends a probe.
    fn probe_line(&mut self, _link: LinkId, _target: &ProbeTarget, _sends: bool) -> Vec<Reply> {
        Vec::new()
    }

    fn line_counts(&mut self, _link: LinkId) -> Option<LineCounts> {
        None
    }

    /// It loses no packet. The rate is often the one that the shaper has.
    fn move_shaper(&mut self, _link: LinkId, _rate: Rate) {}
}

/// To one probe.
#[derive(Clone, Copy, Debug)]
pub struct Reply {
    pub sent_at: Nanos,
    pub round_trip: Nanos,
    /// When the probe arrived, by the target's own clock, if the reply says.
    pub target_time: Option<Nanos>,
}

/// A shaper's running counts.
#[derive(Clone, Copy, Debug, Default)]
pub struct LineCounts {
    /// What it has sent, holds or has dropped.
    pub offered: Data,
    pub sent: Data,
    /// It wraps.
    pub sent_packets: u32,
}

/// The senders that have asked to be looked at.
#[derive(Debug, Default)]
pub struct SourceEvents {
    pub ids: Vec<u64>,
    /// Some were lost, so any sender may have news.
    pub is_incomplete: bool,
}

/// The token buckets of one rated link that belong to no single connection. A part that is `None`
/// keeps what an earlier controller has set.
#[derive(Clone, Debug, Default)]
pub struct Budgets {
    pub allowance: Option<Allowance>,
    pub levels: Option<Levels>,
    pub pools: Option<Reserved>,
}

impl Budgets {
    pub fn of_link(&self, installed: Allowance) -> Allowance {
        self.allowance.unwrap_or(installed)
    }

    pub fn of_level(&self, level: PriorityLevel, installed: Allowance) -> Allowance {
        self.levels.as_ref().map_or(installed, |levels| levels.allowances[level.index()])
    }

    pub fn of_slice(&self, slice: &SliceSetup, installed: Pool) -> Pool {
        let reserved = |pools: &Reserved| {
            let own = pools.iter().find(|(id, _)| *id == slice.slice_id);
            own.map(|(_, bucket)| *bucket).unwrap_or_default()
        };
        Pool {
            reserved: self.pools.as_ref().map_or(installed.reserved, reserved),
            ceiling: slice.ceiling,
            total: slice.total.unwrap_or_default(),
            level: self.levels.as_ref().map_or(installed.level, |levels| levels.of(slice.slice_id)),
            is_open: (slice.is_open || slice.matches_dscp).into(),
            is_bulk: slice.is_bulk.into(),
            has_only_managed_senders: (!slice.is_open).into(),
            is_nameable: slice.is_nameable.into(),
        }
    }
}
