//! Gives a fragment the ports of its packet's first one, so that it goes where that went.

use aya_ebpf::btf_maps::LruHashMap;
use aya_ebpf::macros::btf_map;
use tcpslice_common::packet::flow::FlowKey;
use tcpslice_common::packet::{Part, Segment};

/// The key has the fragments' id in the place of the ports. An entry is needed only while its
/// packet passes, so this map is not pinned.
#[btf_map(name = "ts_fragments")]
static PORTS: LruHashMap<FlowKey, [u16; 2], 8_192> = LruHashMap::new();

/// Returns whether the fragment has its ports now. Linux sends the first fragment first.
#[inline(always)]
pub fn follow(segment: &mut Segment) -> bool {
    // SAFETY: it is a reference.
    unsafe { ts_follow_fragment(segment) != 0 }
}

/// A global function, as the parser is.
#[unsafe(no_mangle)]
#[inline(never)]
unsafe extern "C" fn ts_follow_fragment(segment: *mut Segment) -> u32 {
    // SAFETY: its caller passes a reference.
    let Some(segment) = (unsafe { segment.as_mut() }) else { return 0 };
    let (flow, id) = (&mut segment.flow, segment.fragment_id);
    let key = FlowKey { source_port: (id >> 16) as u16, destination_port: id as u16, ..*flow };
    if segment.part == Part::First {
        // If this fails, the later ones are counted as skipped.
        let _ = PORTS.insert(&key, [flow.source_port, flow.destination_port], 0);
        return 1;
    }
    // SAFETY: RCU keeps an entry readable until the program ends.
    let Some(&ports) = (unsafe { PORTS.get(&key) }) else { return 0 };
    [flow.source_port, flow.destination_port] = ports;
    1
}
