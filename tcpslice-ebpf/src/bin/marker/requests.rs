//! Notes the DSCP of what arrives on a rated link, so that the replies join its slice whatever
//! DSCP they carry. The agent attaches it only where some slice matches by DSCP.

use aya_ebpf::btf_maps::LruHashMap;
use aya_ebpf::macros::{btf_map, classifier};
use aya_ebpf::programs::TcContext;
use tcpslice_common::marker::request::Request;
use tcpslice_common::packet::flow::FlowKey;
use tcpslice_common::packet::{Framing, Segment, dscp_of};
use tcpslice_ebpf::skb::{NEXT_PROGRAM, Skb};

use crate::{CROSSINGS, now, shared};

/// By the flow of the replies. Each request puts back an entry that was pushed out.
#[btf_map(name = "ts_requests")]
static REQUESTS: LruHashMap<FlowKey, Request, 32_768> = LruHashMap::new();

#[classifier]
pub fn ts_arrival(context: TcContext) -> i32 {
    note(&Skb::new(&context), Framing::Ethernet);
    NEXT_PROGRAM
}

#[classifier]
pub fn ts_arrival_bare(context: TcContext) -> i32 {
    note(&Skb::new(&context), Framing::Bare);
    NEXT_PROGRAM
}

#[inline(always)]
fn note(skb: &Skb, framing: Framing) {
    let mut segment = Segment::default();
    if skb.parse(framing, &mut segment).is_some() {
        return;
    }
    let (replies, dscp) = (segment.flow.reversed(), dscp_of(segment.ip.traffic_class));
    match shared(REQUESTS.get_ptr_mut(&replies)) {
        Some(request) => request.renew(dscp, now()),
        None if dscp == 0 => {}
        None => {
            let is_first = CROSSINGS.get_ptr(&replies).is_none();
            // If this fails, the next request tries again.
            let _ = REQUESTS.insert(&replies, Request::new(dscp, is_first, now()), 0);
        }
    }
}

/// The DSCPs by which a packet of `flow` can match a slice, in the order to try them.
#[inline(always)]
pub fn dscps_of(flow: &FlowKey, own: u8) -> [u8; 2] {
    shared(REQUESTS.get_ptr_mut(flow))
        .map_or([own; 2], |request| request.dscps_of_reply(own, now()))
}
