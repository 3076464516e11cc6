//! The slices that connections have [named](tcpslice_common::slice::name).

use aya_ebpf::bindings::__sk_buff;
use aya_ebpf::btf_maps::LruHashMap;
use aya_ebpf::macros::btf_map;
use tcpslice_common::abi::PoolKey;
use tcpslice_common::packet::flow::FlowKey;
use tcpslice_common::packet::{Bytes, Segment};
use tcpslice_common::slice::name::{NameOption, slice_in};
use tcpslice_ebpf::skb::Skb;

use crate::{POOLS, shared};

/// Slice ids, for both directions. A connection that is pushed out keeps any grant that it has.
#[btf_map(name = "ts_names")]
static NAMES: LruHashMap<FlowKey, u32, 65_536> = LruHashMap::new();

/// Returns the slice's id, or −1. It is a global function, as the parser is.
#[unsafe(no_mangle)]
#[inline(never)]
pub unsafe extern "C" fn ts_named_slice(context: *mut __sk_buff, segment: *const Segment) -> i64 {
    // SAFETY: its caller passes a reference.
    let segment = unsafe { segment.as_ref() }.filter(|segment| !segment.is_udp);
    let (skb, interface) = (Skb::of(context), Skb::of(context).interface());
    let is_nameable = |&slice_id: &u32| {
        let record = shared(POOLS.get_ptr_mut(PoolKey { interface, slice_id }));
        record.is_some_and(|record| record.pool.is_nameable != 0)
    };
    segment.and_then(|it| name_of(&skb, it)).filter(is_nameable).map_or(-1, i64::from)
}

/// Linux writes a BPF program's options last.
#[inline(always)]
fn name_of(skb: &Skb, segment: &Segment) -> Option<u32> {
    // Linux 6.1 takes a map's key only from the stack.
    let mut flow = segment.flow;
    let last = segment.header_bytes.wrapping_sub(size_of::<NameOption>() as u32);
    if let Some(slice_id) = skb.read(last).and_then(slice_in) {
        // If these fail, the next of its first segments tries again.
        let _ = NAMES.insert(&flow, slice_id, 0);
        flow = segment.flow.reversed();
        let _ = NAMES.insert(&flow, slice_id, 0);
        return Some(slice_id);
    }
    let known = *shared(NAMES.get_ptr_mut(&flow))?;
    // The ports are in use again. After a SYN-ACK, a client names its slice once more.
    if segment.is_syn {
        let _ = NAMES.remove(&flow);
        flow = segment.flow.reversed();
        let _ = NAMES.remove(&flow);
    }
    Some(known)
}
