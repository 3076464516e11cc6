//! The maps: their names, and the records that only maps use.
//!
//! Pinned maps outlive the program that made them. Any change to a type listed at the end of this
//! file needs a new [`VERSION`], and a migration from each released one.
//!
//! Each format adds maps, variants and fields to the one before, and moves nothing that an agent
//! reads: open connections keep the congestion control that they began with, and it goes on using
//! these maps. Format 3 packs what only the congestion control reads, to make room for [`Progress`].

use zerocopy::{Immutable, IntoBytes, TryFromBytes};

use crate::host::backlog::Backlog;
use crate::host::messages::Declared;
use crate::host::progress::Progress;
use crate::host::promise::Promise;
use crate::host::source::{Grant, Source};
use crate::host::watch::Watch;
use crate::marker::bursts::Bursts;
use crate::marker::crossing::{Crossing, PortId, Stray};
use crate::marker::far_queue::FarQueue;
use crate::marker::labels::Labels;
use crate::marker::lending::{Backlogs, Borrower, Pool, PoolUse};
pub use crate::marker::network_control::CONTROL_PORT;
use crate::marker::network_control::NetworkControl;
use crate::marker::{Allowance, AllowanceUse, Class, Drawn, Meter, Policy};
use crate::packet::flow::FlowKey;
use crate::packet::overhead::Overhead;
use crate::slice::cgroup::PathHash;
use crate::slice::index::Node;
use crate::slice::level::PriorityLevel;
use crate::slice::name::Ranked;
use crate::slice::rules::Rule;
use crate::units::Nanos;

pub const VERSION: u32 = 3;
/// The released formats whose maps this one can take over.
pub const MIGRATED_VERSIONS: [u32; 2] = [1, 2];

pub const ALGORITHM: &str = "tcpslice";
/// The same sender, for a peer that has not agreed to ECN. Linux sets ECT for any algorithm that asks
/// for ECN, whatever the handshake said, and only a change of algorithm clears it.
pub const ALGORITHM_WITHOUT_ECN: &str = "tcpslice_no_ecn";

/// The handle of the qdisc whose classes are [`Class`]: "ts" in ASCII.
pub const QDISC_MAJOR: u16 = 0x7473;

/// The `skb->priority`, and tc class id, of a class.
pub const fn class_id(class: Class) -> u32 {
    (QDISC_MAJOR as u32) << 16 | class as u32
}

/// The major number of the FIFO under that class.
pub const fn leaf_major(class: Class) -> u16 {
    QDISC_MAJOR + class as u16
}

/// Whether this `skb->priority` is that of a queue that the delay bounds are about.
#[inline(always)]
pub fn is_level(priority: u32) -> bool {
    use Class::{FourthLevel, Guaranteed, SecondLevel};
    priority == class_id(Guaranteed)
        || (class_id(SecondLevel)..=class_id(FourthLevel)).contains(&priority)
}

/// The owner of connections in namespaces that have no agent of their own.
pub const ANY_NETNS: u64 = 0;

/// Whether this owner's sockets are in other network namespaces than its agent.
pub fn is_for_containers(owner: u64) -> bool {
    owner == ANY_NETNS || PathHash::is_owner(owner)
}

/// In `ts_ranks`: an owner has an entry for this id if any of its slices can be named.
pub const ANY_SLICE: u64 = u64::MAX;

/// A marker's rules for TCP have the owner [`ANY_NETNS`], and those for UDP this one.
pub const UDP_RULES: u64 = 1;

/// The size of `ts_verdicts`. It has slots to spare, so that a new reason needs no new format.
pub const VERDICT_SLOTS: usize = 32;

pub const MAX_SOURCES: usize = 131_072;

#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, TryFromBytes, IntoBytes, Immutable)]
pub struct RuleKey {
    /// The cookie of the owner's network namespace.
    pub netns: u64,
    /// Rules and nodes are numbered with no gap, from 0 or [`crate::slice::index::SECOND_VERSION`].
    pub index: u64,
}

#[repr(transparent)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, TryFromBytes, IntoBytes, Immutable)]
pub struct Borrowing(u8);

impl Borrowing {
    /// Its congestion control, or its controller when it opened, was of format 1.
    pub const NEVER: Self = Self(0);
    pub const NOT_NOW: Self = Self(1);
    /// It sends freely, or what it sent so may still wait in a borrowed queue.
    pub const FREELY: Self = Self(2);
}

/// One sending end of a connection that matched a slice.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, TryFromBytes, IntoBytes, Immutable)]
pub struct SourceRecord {
    pub flow: FlowKey,
    pub dscp: u8,
    pub is_server: u8,
    /// A server's side is no flow until it has something to send.
    pub announced: u8,
    pub borrowing: Borrowing,
    pub netns: u64,
    /// Frames, without those that were sent again.
    pub sent_bytes: u64,
    pub backlog: Backlog,
    pub law: Source,
    pub progress: Progress,
}

const _: () = assert!(core::mem::offset_of!(SourceRecord, progress.state) == 215);

#[repr(u32)]
#[derive(
    Clone,
    Copy,
    Debug,
    Default,
    PartialEq,
    Eq,
    Hash,
    PartialOrd,
    Ord,
    TryFromBytes,
    IntoBytes,
    Immutable,
)]
pub enum Carries {
    #[default]
    Data,
    Acks,
}

/// Addresses and ports as they stand in the packets that it matches.
#[repr(C)]
#[derive(
    Clone,
    Copy,
    Debug,
    Default,
    PartialEq,
    Eq,
    Hash,
    PartialOrd,
    Ord,
    TryFromBytes,
    IntoBytes,
    Immutable,
)]
pub struct PolicyKey {
    pub flow: FlowKey,
    pub carries: Carries,
}

/// The agent replaces this whole while packets flow, so what packets change is in another map.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, TryFromBytes, IntoBytes, Immutable)]
pub struct PolicyRecord {
    pub policy: Policy,
    /// An index into `ts_meters`.
    pub meter: u64,
}

#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, TryFromBytes, IntoBytes, Immutable)]
pub struct AllowanceRecord {
    pub allowance: Allowance,
    pub used: AllowanceUse,
}

impl AllowanceRecord {
    /// Takes `bytes` for an ACK or a handshake, if it has them.
    #[inline(always)]
    pub fn signals(&mut self, bytes: u32, now: Nanos) -> bool {
        self.allowance.signalling.take(&mut self.used.signalling, bytes, now)
    }

    /// The same for a probe, which must wait as the level's data does, and may use its pool too.
    #[inline(always)]
    pub fn probes(&mut self, bytes: u32, now: Nanos) -> bool {
        self.signals(bytes, now)
            || self.allowance.guaranteed.take(&mut self.used.guaranteed, bytes, now)
    }
}

/// What the marker keeps for one rated interface.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, TryFromBytes, IntoBytes, Immutable)]
pub struct LinkRecord {
    pub backlogs: Backlogs,
    /// The largest in the network, as a first hop polices for all later ones.
    pub overhead: Overhead,
    pub port: PortId,
    /// Its node passes frames on in user space, which must not count as its own.
    pub is_switch: u8,
    /// It lies on no cycle of the network.
    pub is_only_way: u8,
    pub network_control: NetworkControl,
    /// The strays that it has lately announced.
    pub announced: Drawn,
}

#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, TryFromBytes, IntoBytes, Immutable)]
pub struct SliceKey {
    /// The cookie of the owner's network namespace.
    pub netns: u64,
    pub slice_id: u64,
}

#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, TryFromBytes, IntoBytes, Immutable)]
pub struct PoolKey {
    pub interface: u32,
    pub slice_id: u32,
}

#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, TryFromBytes, IntoBytes, Immutable)]
pub struct LevelKey {
    pub interface: u32,
    pub level: PriorityLevel,
}

#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, TryFromBytes, IntoBytes, Immutable)]
pub struct PoolRecord {
    pub pool: Pool,
    pub used: PoolUse,
}

#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, TryFromBytes, IntoBytes, Immutable)]
pub struct BorrowerKey {
    pub flow: FlowKey,
    pub interface: u32,
}

/// Packets that the marker could not assign to a flow, on one CPU.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, TryFromBytes, IntoBytes, Immutable)]
pub struct Skipped {
    pub not_tcp: u64,
    pub fragments: u64,
    pub unreadable: u64,
}

/// What the congestion control could not do for one owner.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, TryFromBytes, IntoBytes, Immutable)]
pub struct Overflows {
    /// Connections that ran as best effort because `ts_sources` was full.
    pub sources: u64,
    pub events: u64,
}

/// The lab's probe: one data packet that has reached its receiver.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, TryFromBytes, IntoBytes, Immutable)]
pub struct Arrival {
    pub sent_ns: u64,
    pub arrived_ns: u64,
    pub source_port: u32,
    pub segments: u32,
    pub bytes: u32,
    pub ecn: u32,
    /// Of the whole send that it was part of.
    pub send_bytes: u32,
    /// Some marker has put it in a queue that the bounds are not about.
    pub is_uncovered: u32,
}

macro_rules! kernel_fields {
    ($($name:ident: $path:literal, $bytes:literal;)*) => {
        /// Byte offsets of kernel fields, which the loader reads from the running kernel's BTF.
        #[repr(C)]
        #[derive(Clone, Copy, Debug, Default)]
        #[derive(TryFromBytes, IntoBytes, Immutable)]
        pub struct Offsets { $(pub $name: u32,)* }

        impl Offsets {
            pub const UNKNOWN: Self = Self { $($name: 0,)* };

            /// `find` is given each field's `struct.member…` path and its width in bytes.
            pub fn resolve<E>(find: impl Fn(&str, usize) -> Result<u32, E>) -> Result<Self, E> {
                Ok(Self { $($name: find($path, $bytes)?,)* })
            }
        }
    };
}

// A `tcp_sock` begins with an `inet_connection_sock`, an `inet_sock` and a `sock`, so offsets in
// all of them count from the same pointer.
kernel_fields! {
    family: "sock_common.skc_family", 2;
    state: "sock_common.skc_state", 1;
    local_ipv4: "sock_common.skc_rcv_saddr", 4;
    remote_ipv4: "sock_common.skc_daddr", 4;
    local_ipv6: "sock_common.skc_v6_rcv_saddr", 16;
    remote_ipv6: "sock_common.skc_v6_daddr", 16;
    local_port: "sock_common.skc_num", 2;
    remote_port: "sock_common.skc_dport", 2;
    net: "sock_common.skc_net.net", 8;
    net_cookie: "net.net_cookie", 8;
    hosts_unsent_limit: "net.ipv4.sysctl_tcp_notsent_lowat", 4;
    pacing_rate: "sock.sk_pacing_rate", 8;
    pacing_status: "sock.sk_pacing_status", 4;
    max_pacing_rate: "sock.sk_max_pacing_rate", 8;
    send_buffer: "sock.sk_sndbuf", 4;
    queued: "sock.sk_wmem_queued", 4;
    tos: "inet_sock.tos", 1;
    peer_tos: "inet_sock.rcv_tos", 1;
    ipv6_part: "inet_sock.pinet6", 8;
    traffic_class: "ipv6_pinfo.tclass", 1;
    peer_flow_info: "ipv6_pinfo.rcv_flowinfo", 4;
    private: "inet_connection_sock.icsk_ca_priv", 104;
    ack_pending: "inet_connection_sock.icsk_ack.pending", 1;
    cwnd: "tcp_sock.snd_cwnd", 4;
    ecn_flags: "tcp_sock.ecn_flags", 1;
    mss: "tcp_sock.mss_cache", 4;
    tcp_header_len: "tcp_sock.tcp_header_len", 2;
    srtt: "tcp_sock.srtt_us", 4;
    clock: "tcp_sock.tcp_clock_cache", 8;
    next_send: "tcp_sock.tcp_wstamp_ns", 8;
    delivered: "tcp_sock.delivered", 4;
    delivered_ce: "tcp_sock.delivered_ce", 4;
    data_segs_out: "tcp_sock.data_segs_out", 4;
    bytes_sent: "tcp_sock.bytes_sent", 8;
    packets_out: "tcp_sock.packets_out", 4;
    sacked_out: "tcp_sock.sacked_out", 4;
    bytes_retrans: "tcp_sock.bytes_retrans", 8;
    total_retrans: "tcp_sock.total_retrans", 4;
    dsack_dups: "tcp_sock.dsack_dups", 4;
    lost_out: "tcp_sock.lost_out", 4;
    retrans_out: "tcp_sock.retrans_out", 4;
    write_seq: "tcp_sock.write_seq", 4;
    unsent_limit: "tcp_sock.notsent_lowat", 4;
    snd_nxt: "tcp_sock.snd_nxt", 4;
    snd_una: "tcp_sock.snd_una", 4;
    snd_wnd: "tcp_sock.snd_wnd", 4;
    rcv_nxt: "tcp_sock.rcv_nxt", 4;
    rcv_wup: "tcp_sock.rcv_wup", 4;
    peer_clock: "tcp_sock.rx_opt.rcv_tsval", 4;
    sample_rtt: "ack_sample.rtt_us", 4;
}

/// Where a packet leads to its connection-tracking entry. All zero where that cannot be read.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, TryFromBytes, IntoBytes, Immutable)]
pub struct TrackingOffsets {
    /// In `sk_buff`.
    pub entry: u32,
    /// In `nf_conn`: its flags, and each direction's addresses and ports before translation.
    pub status: u32,
    pub original: u32,
    pub reply: u32,
}

/// Where a sock_ops program's context leads to the names of its socket's cgroup. All zero where that
/// cannot be read.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, TryFromBytes, IntoBytes, Immutable)]
pub struct CgroupOffsets {
    /// In `bpf_sock_ops_kern`.
    pub socket: u32,
    /// In a request's `sock_common`, and in a `sock`.
    pub listener: u32,
    pub cgroup: u32,
    /// In `cgroup`.
    pub level: u32,
    pub ancestors: u32,
    pub directory: u32,
    /// In `kernfs_node`.
    pub name: u32,
}

/// Where a packet leads to the qdiscs of its device. All zero where those cannot be read.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, TryFromBytes, IntoBytes, Immutable)]
pub struct QueueOffsets {
    /// In `sk_buff`, and in `net_device`.
    pub device: u32,
    pub qdiscs: u32,
    /// In `Qdisc`: its place in a list of those, its handle, and what it holds.
    pub node: u32,
    pub handle: u32,
    pub packets: u32,
    pub bytes: u32,
}

/// A type that can be copied to and from a map as bytes.
pub trait Stored: TryFromBytes + IntoBytes + Immutable + Copy + 'static {}

macro_rules! stored {
    ($($type:ty = $bytes:literal;)*) => {$(
        const _: () = assert!(size_of::<$type>() == $bytes);
        impl Stored for $type {}
    )*};
}

stored! {
    u32 = 4;
    u64 = 8;
    AllowanceRecord = 80;
    Arrival = 40;
    Borrower = 48;
    BorrowerKey = 40;
    Bursts = 672;
    CgroupOffsets = 28;
    Crossing = 24;
    Declared = 16;
    FlowKey = 36;
    Grant = 48;
    Labels = 5;
    LevelKey = 8;
    LinkRecord = 336;
    FarQueue = 40;
    Meter = 56;
    Offsets = 200;
    Overflows = 16;
    PolicyKey = 40;
    PolicyRecord = 48;
    PoolKey = 8;
    PoolRecord = 160;
    Promise = 16;
    Node = 520;
    Ranked = 32;
    Rule = 104;
    RuleKey = 16;
    QueueOffsets = 24;
    Skipped = 24;
    SliceKey = 16;
    SourceRecord = 216;
    Stray = 44;
    TrackingOffsets = 16;
    Watch = 192;
}
