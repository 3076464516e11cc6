//! The slice of a packet that has no policy.

use aya_ebpf::macros::btf_map;
use tcpslice_common::packet::flow::FlowKey;
use tcpslice_common::packet::{Segment, dscp_of};
use tcpslice_common::slice::index::Match;
use tcpslice_ebpf::nat;
use tcpslice_ebpf::rules::{Nodes, Rules, Table};
use tcpslice_ebpf::skb::Skb;

use crate::requests;

#[btf_map(name = "ts_link_rules")]
static RULES: Rules = Rules::new();
#[btf_map(name = "ts_link_index")]
static RULE_INDEX: Nodes = Nodes::new();

/// `flow` is the segment's, on the stack. It serves as room for the addresses before NAT meanwhile.
#[inline(always)]
pub fn slice_id_of(skb: &Skb, segment: &Segment, flow: &mut FlowKey) -> Option<u32> {
    let dscps = requests::dscps_of(flow, dscp_of(segment.ip.traffic_class));
    let mut found = search(segment, flow, dscps);
    // A tunnel's entry is that of its outer addresses.
    if !segment.is_tunnelled() && nat::untranslate(skb, segment.ip.is_ipv6, flow) {
        found = found.min(search(segment, flow, dscps));
    }
    *flow = segment.flow;
    found.slice_id()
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
