//! Gives a fragment the ports of its packet's first one, so that it goes where that went.

use aya_ebpf::btf_maps::LruHashMap;
use aya_ebpf::macros::btf_map;
use tcpslice_common::packet::Segment;
use tcpslice_common::packet::flow::FlowKey;

/// The key has the fragments' id in the place of the ports. An entry is needed only while its
/// packet passes, so this map is not pinned.
#[btf_map(name = "ts_fragments")]
static FIRSTS: LruHashMap<FlowKey, First, 8_192> = LruHashMap::new();

#[repr(C)]
#[derive(Clone, Copy)]
struct First {
    ports: [u16; 2],
    was_dropped: u32,
}

/// What is known of a fragment's first one. Linux sends that first.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Fate {
    Unknown,
    Passed,
    Dropped,
}

/// Fills in the ports of a later fragment.
#[inline(always)]
pub fn follow(segment: &mut Segment) -> Fate {
    // SAFETY: it is a reference.
    match unsafe { ts_follow_fragment(segment) } {
        fate if fate == Fate::Passed as u32 => Fate::Passed,
        fate if fate == Fate::Dropped as u32 => Fate::Dropped,
        _ => Fate::Unknown,
    }
}

#[inline(always)]
pub fn note_first(segment: &Segment, was_dropped: bool) {
    // SAFETY: it is a reference.
    unsafe { ts_note_fragment(segment, was_dropped.into()) };
}

#[inline(always)]
fn key_of(segment: &Segment) -> FlowKey {
    let id = segment.fragment_id;
    FlowKey { source_port: (id >> 16) as u16, destination_port: id as u16, ..segment.flow }
}

/// A global function, as the parser is.
#[unsafe(no_mangle)]
#[inline(never)]
unsafe extern "C" fn ts_follow_fragment(segment: *mut Segment) -> u32 {
    // SAFETY: its caller passes a reference.
    let Some(segment) = (unsafe { segment.as_mut() }) else { return Fate::Unknown as u32 };
    // SAFETY: RCU keeps an entry readable until the program ends.
    let Some(first) = (unsafe { FIRSTS.get(&key_of(segment)) }) else {
        return Fate::Unknown as u32;
    };
    [segment.flow.source_port, segment.flow.destination_port] = first.ports;
    (if first.was_dropped == 0 { Fate::Passed } else { Fate::Dropped }) as u32
}

/// If this fails, the later fragments are counted as skipped.
#[unsafe(no_mangle)]
#[inline(never)]
unsafe extern "C" fn ts_note_fragment(segment: *const Segment, was_dropped: u32) -> u32 {
    // SAFETY: its caller passes a reference.
    let Some(segment) = (unsafe { segment.as_ref() }) else { return 0 };
    let ports = [segment.flow.source_port, segment.flow.destination_port];
    FIRSTS.insert(&key_of(segment), First { ports, was_dropped }, 0).is_ok().into()
}
