//! What agents and the controller say to each other, apart from any transport.

use std::collections::BTreeMap;
use std::net::IpAddr;

use tcpslice_common::abi::PolicyKey;
use tcpslice_common::host::messages::Declared;
use tcpslice_common::host::progress::Limit;
use tcpslice_common::host::promise::Promise;
use tcpslice_common::host::source::{Fault, Grant, GrantMode};
use tcpslice_common::host::watch::{Reading, Verdict};
use tcpslice_common::marker::crossing::{PortId, Stray};
use tcpslice_common::marker::labels::Labels;
use tcpslice_common::marker::{Allowance, Policy, TokenBucket};
use tcpslice_common::packet::flow::FlowKey;
use tcpslice_common::packet::overhead::Overhead;
use tcpslice_common::slice::rules::Rule;
use tcpslice_common::units::{Nanos, Share};

use crate::network::{LinkId, Network, PriorityLevel, shaper};
use crate::units::{Data, Rate, Time};

/// An agent reports at least this often, so that its silence means something.
pub const HEARTBEAT: Nanos = Nanos::from_millis(500);

/// A meter that has not moved for this long is reported as silent.
pub(crate) const METER_SILENCE: Time = Time::from_millis(200.0);

/// An agent's first words: all that its maps hold.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Hello {
    pub sources: Vec<SourceReport>,
    pub policies: Vec<(PolicyKey, Policy)>,
}

/// What an agent can do that those of format 1 cannot. The default is none of it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Features {
    /// Pools and borrowing.
    pub lends: bool,
    /// Its host measures round trips, and sends the prompt ACKs that its peers need for theirs.
    pub watches: bool,
    /// It sends no ECT to a peer that has declined ECN, and its marker polices such packets.
    pub serves_not_ect: bool,
}

impl Features {
    pub const ALL: Self = Self { lends: true, watches: true, serves_not_ect: true };
}

/// What has changed since the last one.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Report {
    /// The sequence number of the latest update that is in the maps.
    pub applied: u64,
    pub sources: Vec<SourceReport>,
    pub closed: Vec<u64>,
    pub meters: Vec<MeterReport>,
    pub pools: Vec<PoolReport>,
    pub health: Option<Health>,
    pub watches: Vec<WatchReport>,
    /// For the `questions` of all updates up to `applied`. A node without a marker has none for
    /// a flow that passes as it is.
    pub sightings: Vec<Sighting>,
    pub strays: Vec<Stray>,
    /// By link and slice id.
    pub bursts: Vec<((LinkId, u32), Observed)>,
    /// `None` for a target that has stopped answering.
    pub probes: Vec<(ProbeTarget, Option<Reading>)>,
    pub capacities: Vec<(LinkId, Capacity)>,
}

/// What an agent has found of a line whose rate varies.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Capacity {
    pub estimate: Rate,
    /// The least estimate of the last seconds, if that was under the floor.
    pub under_floor: Option<Rate>,
    /// Its probes are answered, or a modem has told its rate. Else the estimate stands still.
    pub is_followed: bool,
}

/// What a modem says that its line carries.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct ToldRate {
    pub rate: Rate,
    pub valid_for: Nanos,
}

/// What a slice has lately sent on one link, apart from its paced transfers.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Observed {
    /// Over one second.
    pub busiest: Rate,
    /// A token bucket, somewhat faster than that, which would have held it all.
    pub rate: Rate,
    pub burst: Data,
    /// The payload of its largest write or datagram.
    pub message: Data,
}

/// What an agent is to ping.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct ProbeTarget {
    /// `None` stands for the next hop on `interface`.
    pub address: Option<IpAddr>,
    /// `None` leaves it to the routes.
    pub interface: Option<String>,
}

impl ProbeTarget {
    /// For one agent. With its period, this bounds what probes can cost.
    pub const MOST: usize = 8;
}

/// What becomes of a flow's packets at one node.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Sighting {
    pub arrives: FlowKey,
    /// After the node's NAT.
    pub leaves: FlowKey,
    /// What a tunnel adds to each frame on the node's rated links.
    pub tunnel_bytes: u16,
    /// The rated link that it last left by, if any, and how long ago.
    pub crossed: Option<(PortId, Nanos)>,
}

/// What one sender has measured. It comes each second while it sends, and with any other news.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct WatchReport {
    /// Its source's.
    pub id: u64,
    /// `None` while it is silent.
    pub reading: Option<Reading>,
    pub verdict: Verdict,
    /// What led to the verdict.
    pub evidence: Reading,
    /// It is paced, and so can allow for delayed ACKs by itself.
    pub is_paced: bool,
    pub is_held_by_loss: bool,
    /// It carries a transfer, and has lately delivered less than its `min_rate`.
    pub is_under_min_rate: bool,
    /// It has been silent for a second.
    pub is_idle: bool,
    /// The longest that it has sent. `None` from a host of an older format.
    pub largest_frame: Option<Data>,
    pub limit: Limit,
    /// The payload and the headers of a full segment, once it has had an ACK.
    pub segment: Option<[Data; 2]>,
    /// It has lately lost a segment while it carried no transfer.
    pub loses_messages: bool,
    /// The payload of its largest write that did not leave at once.
    pub largest_write: Data,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct SourceReport {
    pub id: u64,
    pub flow: FlowKey,
    /// For a container's socket: its addresses as they leave its host's NAT.
    pub outside: Option<FlowKey>,
    /// The slice that its cgroup or its peer has named, where no rule would find that.
    pub named_slice_id: Option<u32>,
    pub dscp: u8,
    pub is_server: bool,
    pub fault: Fault,
    /// Of the grant that it holds.
    pub mode: GrantMode,
    pub granted: Rate,
    pub measured: Rate,
    /// Infinite while it would take more.
    pub demand: Rate,
    pub share: Share,
}

/// One flow at one rated hop, since the last report. The shares are of its segments.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct MeterReport {
    pub flow: FlowKey,
    pub rate: Rate,
    pub demoted: f32,
    pub not_ect: f32,
    pub oversize: f32,
    /// No packet has come for so long that a sender who goes on must have taken another link.
    pub is_silent: bool,
}

/// What one slice sent on one link beyond its connections' grants.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct PoolReport {
    pub link: LinkId,
    pub slice_id: u32,
    /// What its pool took, and what it had no room for, in the latest sample.
    pub pooled: Rate,
    pub excess: Rate,
    /// The same, since the marker's maps were made.
    pub pooled_bytes: u64,
    pub excess_bytes: u64,
    /// What its connections without a grant keep asking for.
    pub wanted: Rate,
    /// For a slice with totals: all of its data, granted or not, and what its total has dropped.
    pub sent: Rate,
    pub dropped_bytes: u64,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Health {
    pub problems: Vec<Problem>,
    /// Connections that found the host's table full.
    pub overflows: u64,
    /// Packets that the marker could not read as TCP.
    pub skipped: u64,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Problem {
    /// `None` if it concerns the whole node.
    pub link: Option<LinkId>,
    pub text: String,
}

/// An agent applies the parts in the order of the fields.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Update {
    pub sequence: u64,
    pub setup: Option<Setup>,
    /// How often to report meters from now on.
    pub meter_period: Option<Nanos>,
    /// Policies that this update does not list are to be removed.
    pub is_complete: bool,
    /// `None` removes one.
    pub policies: Vec<(PolicyKey, Option<Policy>)>,
    pub allowances: Vec<(LinkId, Allowance)>,
    /// All reserved pools of each of these links.
    pub pools: Vec<(LinkId, Reserved)>,
    pub levels: Vec<(LinkId, Levels)>,
    /// By source id.
    pub grants: Vec<(u64, Grant)>,
    /// Flows as they arrive at the node, each to be answered with a [`Sighting`].
    pub questions: Vec<FlowKey>,
    /// All that it is to ping from now on.
    pub probes: Option<Vec<ProbeTarget>>,
    pub told_rates: Vec<(LinkId, ToldRate)>,
}

/// By slice id.
pub type Reserved = Vec<(u32, TokenBucket)>;

/// The priority levels of one link.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Levels {
    /// By slice id. A slice that is not here has the first level.
    pub slices: Vec<(u32, PriorityLevel)>,
    pub allowances: [Allowance; PriorityLevel::COUNT],
}

impl Levels {
    pub fn of(&self, slice_id: u32) -> PriorityLevel {
        self.slices
            .iter()
            .find(|(id, _)| *id == slice_id)
            .map_or(PriorityLevel::FIRST, |(_, level)| *level)
    }
}

/// A node's part of the network file.
#[derive(Clone, Debug, PartialEq)]
pub struct Setup {
    pub is_host: bool,
    /// For TCP.
    pub rules: Vec<Rule>,
    pub udp_rules: Vec<Rule>,
    /// For TCP sockets in a cgroup or below it, by its path.
    pub cgroup_rules: BTreeMap<String, Vec<Rule>>,
    pub ports: Vec<Port>,
    pub max_packet: Data,
    /// What the policers charge for each frame.
    pub charged: Overhead,
    /// Those whose connections may borrow, in the order of the file.
    pub slices: Vec<SliceSetup>,
    /// By slice id.
    pub promises: Vec<(u32, Promise)>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct SliceSetup {
    pub slice_id: u32,
    pub declared: Declared,
    /// What routers hold each borrowing connection to.
    pub ceiling: TokenBucket,
    /// For a slice with totals. It is empty without a `total_max_rate`.
    pub total: Option<TokenBucket>,
    /// Its pools also serve packets without ECN.
    pub is_open: bool,
    /// A connection can join it after its handshake, and then has no ECN.
    pub matches_dscp: bool,
    /// What no grant speaks for is best effort.
    pub is_bulk: bool,
    /// A connection may [name](tcpslice_common::slice::name) it.
    pub is_nameable: bool,
}

/// The end of a rated link at which it is shaped.
#[derive(Clone, Debug, PartialEq)]
pub struct Port {
    pub link: LinkId,
    pub id: PortId,
    pub is_switch: bool,
    /// It is for what arrives at `interface`.
    pub is_arrival: bool,
    /// It lies on no cycle, so no flow can turn onto it.
    pub is_only_way: bool,
    pub interface: String,
    pub rate: Rate,
    pub guaranteed_buffer: Data,
    pub buffer: Data,
    /// Best effort's queue is to shrink with the rate that it gets.
    pub fits_buffer: bool,
    /// Up to this size, super-packets are to stay whole. The bounds count on no more.
    pub super_packet: Option<Data>,
    /// Its line's. `rate` is without it.
    pub overhead: Overhead,
    /// How many levels' queues it needs.
    pub levels: usize,
    /// For a link into a switch that serves DSCPs in strict priority.
    pub labels: Option<Labels>,
    /// For a line whose rate varies. `rate` is then its floor.
    pub range: Option<RateRange>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct RateRange {
    /// The most that it is shaped to.
    pub top: Rate,
    /// Something beyond the line. `None` stands for the next hop.
    pub probe: Option<IpAddr>,
}

impl Port {
    /// `rate` differs from the file's until a reload has made room for that.
    pub(crate) fn of(network: &Network, id: LinkId, rate: Rate) -> Self {
        let link = &network.links[id];
        Self {
            link: id,
            id: link.port,
            is_switch: network.nodes[link.shaper()].is_switch,
            is_arrival: link.is_shaped_on_arrival,
            is_only_way: network.is_only_way(id),
            interface: network.shaped_interface(id).cloned().unwrap_or_default(),
            rate,
            // Until its shaper slows down, the old grants stand and need their old room.
            guaranteed_buffer: network.guaranteed_buffer_at(id, rate.max(link.rate)),
            buffer: link.buffer,
            fits_buffer: link.fits_buffer,
            super_packet: Some(network.largest_packet_at(id, rate.min(link.rate)))
                .filter(|largest| *largest > network.control.max_packet),
            overhead: network.control.charging(link.overhead),
            levels: network.levels().len(),
            labels: network.is_labelled(id).then(|| network.labels()),
            range: link
                .top_rate
                .map(|top| RateRange { top: top.max(rate), probe: network.address_beyond(id) }),
        }
    }

    /// The most that it is shaped to.
    pub fn top_rate(&self) -> Rate {
        self.range.map_or(self.rate, |range| range.top)
    }

    /// What its line's probes go to, if its rate varies.
    pub fn probe_target(&self) -> Option<ProbeTarget> {
        let interface = Some(self.interface.clone());
        self.range.map(|range| ProbeTarget { address: range.probe, interface })
    }

    /// Of its shaper, where no packet is longer than `packet`.
    pub fn burst(&self, packet: Data) -> Data {
        let burst = if self.range.is_some() { shaper::moving_burst } else { shaper::burst };
        burst(self.rate, packet)
    }

    /// With its shaper at another rate. Unless the file gives their size, the queues grow with that.
    #[must_use]
    pub fn at(&self, rate: Rate) -> Self {
        let grows = self.fits_buffer && self.range.is_some();
        let buffer = if grows { shaper::usual_buffer(rate) } else { Data::ZERO };
        Self { rate, buffer: buffer.max(self.buffer), ..self.clone() }
    }
}
