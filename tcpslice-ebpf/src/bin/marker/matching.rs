//! The slice of a packet that has no policy.

use aya_ebpf::bindings::__sk_buff;
use aya_ebpf::btf_maps::LruHashMap;
use aya_ebpf::macros::{btf_map, classifier};
use aya_ebpf::programs::TcContext;
use tcpslice_common::marker::request::Reply;
use tcpslice_common::packet::flow::FlowKey;
use tcpslice_common::packet::{Framing, Segment, dscp_of};
use tcpslice_common::slice::index::Match;
use tcpslice_ebpf::nat;
use tcpslice_ebpf::rules::{Nodes, Rules, Table};
use tcpslice_ebpf::skb::{NEXT_PROGRAM, Skb};

use crate::{names, now, requests, shared};

#[btf_map(name = "ts_link_rules")]
static RULES: Rules = Rules::new();
#[btf_map(name = "ts_link_index")]
static RULE_INDEX: Nodes = Nodes::new();

/// By the flow of the replies, as they arrive. Each packet that leaves puts back an entry that was
/// pushed out.
#[btf_map(name = "ts_replies")]
static REPLIES: LruHashMap<FlowKey, Reply, 32_768> = LruHashMap::new();

/// Returns the slice's id, or −1. It is a global function, as the parser is.
#[unsafe(no_mangle)]
#[inline(never)]
pub unsafe extern "C" fn ts_slice_of(context: *mut __sk_buff, segment: *const Segment) -> i64 {
    // SAFETY: its caller passes a reference.
    let Some(segment) = (unsafe { segment.as_ref() }) else { return -1 };
    // Linux 6.1 takes a map's key only from the stack.
    let mut flow = segment.flow;
    let [outside, inside] = matches(&Skb::of(context), segment, &mut flow);
    let reply = shared(REPLIES.get_ptr_mut(&flow)).map_or(Match::NONE, |it| it.rule(now()));
    outside.min(inside).min(reply).slice_id().map_or(-1, i64::from)
}

/// By its addresses on the wire, and by those before NAT, for which `flow` is the room meanwhile.
#[inline(always)]
fn matches(skb: &Skb, segment: &Segment, flow: &mut FlowKey) -> [Match; 2] {
    let dscps = requests::dscps_of(flow, dscp_of(segment.ip.traffic_class));
    let outside = search(segment, flow, dscps);
    // A tunnel's entry is that of its outer addresses.
    let is_translated = !segment.is_tunnelled() && nat::untranslate(skb, segment.ip.is_ipv6, flow);
    let inside = if is_translated { search(segment, flow, dscps) } else { Match::NONE };
    *flow = segment.flow;
    [outside, inside]
}

/// On the egress of an interface whose arrivals are shaped. Those have not passed NAT yet, and their
/// DSCP is whatever the far end has left of it. So they go by the rule of what has left.
#[classifier]
pub fn ts_leaving(context: TcContext) -> i32 {
    note_departure(&Skb::new(&context), Framing::Ethernet)
}

#[classifier]
pub fn ts_leaving_bare(context: TcContext) -> i32 {
    note_departure(&Skb::new(&context), Framing::Bare)
}

#[inline(always)]
fn note_departure(skb: &Skb, framing: Framing) -> i32 {
    let mut segment = Segment::default();
    if skb.parse(framing, &mut segment).is_some() {
        return NEXT_PROGRAM;
    }
    // SAFETY: the segment is a reference. Here it only notes a name for the replies.
    core::hint::black_box(unsafe { names::ts_named_slice(skb.context(), &segment) });
    let mut flow = segment.flow;
    let reply = Reply::to(matches(skb, &segment, &mut flow), now());
    flow = segment.flow.reversed();
    match (shared(REPLIES.get_ptr_mut(&flow)), reply) {
        (Some(known), _) => *known = reply.unwrap_or_default(),
        // If this fails, the next packet tries again.
        (None, Some(reply)) => _ = REPLIES.insert(&flow, reply, 0),
        (None, None) => {}
    }
    NEXT_PROGRAM
}

#[inline(always)]
fn search(segment: &Segment, flow: &FlowKey, [first, second]: [u8; 2]) -> Match {
    // SAFETY: the flow is a reference.
    let by = |dscp: u8| Match(unsafe { ts_search(flow, segment.is_udp.into(), dscp.into()) });
    let found = by(first);
    if second == first { found } else { found.or_by_second_dscp(by(second)) }
}

/// A global function, so that the verifier walks its loops only once.
#[unsafe(no_mangle)]
#[inline(never)]
unsafe extern "C" fn ts_search(flow: *const FlowKey, is_udp: u32, dscp: u32) -> u64 {
    let table = Table::of_link(&RULES, &RULE_INDEX, is_udp != 0);
    // SAFETY: its caller passes a reference.
    unsafe { flow.as_ref() }.map_or(Match::NONE, |flow| table.find_either_way(flow, dscp as u8)).0
}
