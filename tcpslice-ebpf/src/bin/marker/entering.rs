//! The last step for a packet of a flow: [`Entry::pass`].

use aya_ebpf::btf_maps::HashMap;
use aya_ebpf::macros::btf_map;
use tcpslice_common::marker::Class;
use tcpslice_common::marker::far_queue::{Entry, FarQueue, Outcome};
use tcpslice_common::units::Nanos;
use tcpslice_ebpf::NO_PREALLOC;

use crate::{LINKS, shared};

/// By interface index, for both directions of a line that is shaped on arrival.
#[btf_map(name = "ts_far_queues")]
static FAR_QUEUES: HashMap<u32, FarQueue, 4096, NO_PREALLOC> = HashMap::new();

#[inline(always)]
pub fn enter(interface: u32, entry: Entry, now: Nanos) -> Outcome {
    let Entry { class, is_pure_ack, shaped_bytes } = entry;
    // SAFETY: it gets a `Class`, and returns an `Outcome`.
    unsafe {
        let outcome = ts_enter(interface, class as u32, is_pure_ack.into(), shaped_bytes, now.0);
        core::mem::transmute::<u32, Outcome>(outcome)
    }
}

/// As a global function it is verified once. Linux 6.1 gives up if it must do so for each verdict.
#[unsafe(no_mangle)]
#[inline(never)]
unsafe extern "C" fn ts_enter(
    interface: u32,
    class: u32,
    is_pure_ack: u32,
    shaped_bytes: u32,
    now_ns: u64,
) -> u32 {
    // SAFETY: its caller passes a `Class`.
    let class = unsafe { core::mem::transmute::<u32, Class>(class) };
    let entry = Entry { class, is_pure_ack: is_pure_ack != 0, shaped_bytes };
    let Some(link) = shared(LINKS.get_ptr_mut(interface)) else { return Outcome::Queued as u32 };
    entry.pass(shared(FAR_QUEUES.get_ptr_mut(interface)), &mut link.backlogs, Nanos(now_ns)) as u32
}
