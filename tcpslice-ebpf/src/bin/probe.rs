//! The lab's instruments: the one-way delay of every data packet, and the controls' programs.
#![cfg_attr(target_arch = "bpf", no_std, no_main)]

use aya_ebpf::bindings::BPF_RB_NO_WAKEUP;
use aya_ebpf::btf_maps::{Array, HashMap, LruHashMap, RingBuf};
use aya_ebpf::helpers::bpf_ktime_get_ns;
use aya_ebpf::macros::{btf_map, classifier, socket_filter};
use aya_ebpf::programs::{SkBuffContext, TcContext};
use tcpslice_common::abi::{Arrival, Carries, PolicyKey, PolicyRecord, class_id, is_level};
use tcpslice_common::marker::Class;
use tcpslice_common::packet::{Bytes, Framing, Segment, WireSize, dscp_of};
use tcpslice_ebpf::rules::{Nodes, Rules, Table};
use tcpslice_ebpf::skb::{NEXT_PROGRAM, Skb};
use tcpslice_ebpf::{NO_PREALLOC, object_boilerplate};

object_boilerplate!();

/// A 64 kB super-packet of the smallest segments that the lab's MTU allows.
const MAX_SEGMENTS: u32 = 512;

/// When each segment in flight left, by source port and sequence number. The lab gives every flow
/// its own source ports. Stamps of lost segments age out.
#[btf_map(name = "ts_lab_stamps")]
static STAMPS: LruHashMap<u64, Stamp, 262_144> = LruHashMap::new();

#[repr(C)]
#[derive(Clone, Copy)]
struct Stamp {
    sent_ns: u64,
    send_bytes: u32,
    is_uncovered: u32,
}

/// Segments sent, by source port. Index 0 counts arrivals that could not be reported.
#[btf_map(name = "ts_lab_sent")]
static SENT: Array<u64, 65_536> = Array::new();

#[btf_map(name = "ts_lab_arrivals")]
static ARRIVALS: RingBuf<Arrival, { 16 << 20 }> = RingBuf::new();

#[btf_map(name = "ts_lab_lookup")]
static LOOKUP: HashMap<PolicyKey, PolicyRecord, 1, NO_PREALLOC> = HashMap::new();

#[btf_map(name = "ts_lab_rules")]
static RULES: Rules = Rules::new();
#[btf_map(name = "ts_lab_index")]
static RULE_INDEX: Nodes = Nodes::new();

fn stamp_key(segment: &Segment, payload_offset: u32) -> u64 {
    let sequence = segment.sequence.wrapping_add(payload_offset);
    u64::from(segment.flow.source_port) << u32::BITS | u64::from(sequence)
}

#[inline(always)]
fn parse(skb: &Skb) -> Option<Segment> {
    let mut segment = Segment::default();
    skb.parse(Framing::Ethernet, &mut segment).is_none().then_some(segment)
}

#[inline(always)]
fn data_segment(skb: &Skb) -> Option<(Segment, u64)> {
    let mut segment = parse(skb).filter(|segment| segment.has_payload)?;
    if segment.is_udp {
        // A flow's datagrams begin with their number, from 1. Those of a flood are all zeros.
        segment.sequence =
            skb.read(segment.header_bytes).map(u32::from_be_bytes).filter(|it| *it > 0)?;
    }
    // SAFETY: the helper has no precondition.
    Some((segment, unsafe { bpf_ktime_get_ns() }))
}

#[inline(always)]
fn add_sent(index: u32, segments: u32) {
    if let Some(sent) = SENT.get_ptr_mut(index) {
        // SAFETY: array entries are never freed, and the socket's lock orders a flow's sends.
        unsafe { *sent += u64::from(segments) };
    }
}

/// On a sender's egress. A super-packet may be split on the way, so each segment gets a stamp.
#[classifier]
pub fn ts_lab_depart(context: TcContext) -> i32 {
    let skb = Skb::new(&context);
    let Some((segment, now)) = data_segment(&skb) else { return NEXT_PROGRAM };
    let WireSize { segments, bytes } = skb.wire_size(&segment);
    let stamp = Stamp { sent_ns: now, send_bytes: bytes, is_uncovered: 0 };
    add_sent(segment.flow.source_port.into(), segments);
    for index in 0..segments.min(MAX_SEGMENTS) {
        // A failure shows on arrival, as a packet without a stamp.
        let _ = STAMPS.insert(stamp_key(&segment, index * skb.segment_bytes()), stamp, 0);
    }
    NEXT_PROGRAM
}

/// On a rated link's egress, after its marker. Nothing in a packet tells its receiver of the queue.
#[classifier]
pub fn ts_lab_queued(context: TcContext) -> i32 {
    let skb = Skb::new(&context);
    if is_level(skb.priority()) {
        return NEXT_PROGRAM;
    }
    let Some((segment, _)) = data_segment(&skb) else { return NEXT_PROGRAM };
    for index in 0..skb.wire_size(&segment).segments.min(MAX_SEGMENTS) {
        if let Some(stamp) = STAMPS.get_ptr_mut(stamp_key(&segment, index * skb.segment_bytes())) {
            // SAFETY: RCU keeps an entry alive until the program ends.
            unsafe { (*stamp).is_uncovered = 1 };
        }
    }
    NEXT_PROGRAM
}

/// On a receiver's ingress.
#[classifier]
pub fn ts_lab_arrive(context: TcContext) -> i32 {
    report(&Skb::new(&context));
    NEXT_PROGRAM
}

/// On a packet socket of a receiver that shapes its arrivals. Its ingress comes before those queues.
#[socket_filter]
pub fn ts_lab_receive(context: SkBuffContext) -> i64 {
    const BYTES_FOR_THE_SOCKET: i64 = 0;
    report(&Skb::of(context.skb.skb));
    BYTES_FOR_THE_SOCKET
}

#[inline(always)]
fn report(skb: &Skb) {
    let Some((segment, now)) = data_segment(skb) else { return };
    let size = skb.wire_size(&segment);
    // SAFETY: the stamp is copied at once.
    let reported = unsafe { STAMPS.get(stamp_key(&segment, 0)) }.is_some_and(|&stamp| {
        let arrival = Arrival {
            sent_ns: stamp.sent_ns,
            send_bytes: stamp.send_bytes,
            is_uncovered: stamp.is_uncovered,
            arrived_ns: now,
            source_port: segment.flow.source_port.into(),
            segments: size.segments,
            bytes: size.bytes,
            ecn: segment.ecn().0.into(),
        };
        ARRIVALS.output(arrival, BPF_RB_NO_WAKEUP.into()).is_ok()
    });
    if !reported {
        add_sent(0, size.segments);
    }
}

/// Plain strict priority: all that matches a slice goes first, with no limit.
#[classifier]
pub fn ts_lab_priority(context: TcContext) -> i32 {
    let skb = Skb::new(&context);
    let mut segment = Segment::default();
    let is_sliced = skb.parse(Framing::Ethernet, &mut segment).is_none()
        && Table::of_link(&RULES, &RULE_INDEX, segment.is_udp)
            .find_either_way(&segment.flow, dscp_of(segment.ip.traffic_class))
            .slice_id()
            .is_some();
    skb.set_priority(class_id(if is_sliced { Class::Guaranteed } else { Class::BestEffort }));
    NEXT_PROGRAM
}

/// The least that any per-flow program does: find the flow, and look it up once.
#[classifier]
pub fn ts_lab_lookup_only(context: TcContext) -> i32 {
    let skb = Skb::new(&context);
    let mut segment = Segment::default();
    if skb.parse(Framing::Ethernet, &mut segment).is_none() {
        let key = PolicyKey { flow: segment.flow, carries: Carries::Data };
        skb.set_priority(LOOKUP.get_ptr(key).is_some().into());
    }
    NEXT_PROGRAM
}
