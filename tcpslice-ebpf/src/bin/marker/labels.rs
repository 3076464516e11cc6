//! Runs [`tcpslice_common::marker::labels`], after the marker of a link into such a switch.

use aya_ebpf::btf_maps::HashMap;
use aya_ebpf::macros::{btf_map, classifier};
use aya_ebpf::programs::TcContext;
use tcpslice_common::marker::Reason;
use tcpslice_common::marker::labels::Labels;
use tcpslice_common::packet::{Framing, dscp_of, outer_header};
use tcpslice_ebpf::NO_PREALLOC;
use tcpslice_ebpf::skb::{NEXT_PROGRAM, Skb};

use crate::{count_verdict, shared};

/// By interface index.
#[btf_map(name = "ts_labels")]
static LABELS: HashMap<u32, Labels, 4096, NO_PREALLOC> = HashMap::new();

#[classifier]
pub fn ts_label(context: TcContext) -> i32 {
    label(&Skb::new(&context), Framing::Ethernet);
    NEXT_PROGRAM
}

#[classifier]
pub fn ts_label_bare(context: TcContext) -> i32 {
    label(&Skb::new(&context), Framing::Bare);
    NEXT_PROGRAM
}

#[inline(always)]
fn label(skb: &Skb, framing: Framing) -> Option<()> {
    let (labels, ip) = (shared(LABELS.get_ptr_mut(skb.interface()))?, outer_header(skb, framing)?);
    let (own, class) = (dscp_of(ip.traffic_class), skb.priority() as u16);
    let dscp = labels.dscp_of(class.into(), skb.is_promised(), own);
    if dscp != own && !skb.set_dscp(&ip, dscp) {
        count_verdict(Reason::EcnUnwritten, 1);
    }
    Some(())
}
