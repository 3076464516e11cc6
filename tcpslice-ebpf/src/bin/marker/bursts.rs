//! Runs [`tcpslice_common::marker::bursts`].

use aya_ebpf::bindings::__sk_buff;
use aya_ebpf::btf_maps::HashMap;
use aya_ebpf::macros::btf_map;
use tcpslice_common::abi::PoolKey;
use tcpslice_common::marker::bursts::Bursts;
use tcpslice_common::packet::Segment;
use tcpslice_common::units::Nanos;
use tcpslice_ebpf::NO_PREALLOC;
use tcpslice_ebpf::skb::Skb;

use crate::shared;

#[btf_map(name = "ts_bursts")]
static BURSTS: HashMap<PoolKey, Bursts, 65_536, NO_PREALLOC> = HashMap::new();

/// A global function, so that the verifier walks its loop only once. Such a one must return a number.
#[unsafe(no_mangle)]
#[inline(never)]
pub unsafe extern "C" fn ts_measure(
    context: *mut __sk_buff,
    segment: *const Segment,
    slice_id: u32,
    bytes: u32,
    now_ns: u64,
) -> u32 {
    let skb = Skb::of(context);
    let bursts = shared(BURSTS.get_ptr_mut(PoolKey { interface: skb.interface(), slice_id }));
    // SAFETY: its caller passes a reference.
    let Some((bursts, segment)) = bursts.zip(unsafe { segment.as_ref() }) else { return 0 };
    bursts.add(bytes, Nanos(now_ns));
    bursts.add_payload(segment, skb.bytes().saturating_sub(segment.header_bytes));
    1
}
