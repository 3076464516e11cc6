//! Reads what the borrowed queue really holds, for [`Backlogs::correct`].

use aya_ebpf::bindings::__sk_buff;
use tcpslice_common::abi::{QueueOffsets, leaf_major};
use tcpslice_common::marker::Class;
use tcpslice_common::marker::lending::Backlogs;
use tcpslice_common::packet::WireSize;
use tcpslice_common::units::Nanos;
use tcpslice_ebpf::memory::{follow, number, offset, read};
use tcpslice_ebpf::skb::Skb;

#[unsafe(no_mangle)]
static QUEUE: QueueOffsets =
    QueueOffsets { device: 0, qdiscs: 0, node: 0, handle: 0, packets: 0, bytes: 0 };

const HANDLE: u32 = (leaf_major(Class::Borrowed) as u32) << 16;
/// A device keeps its qdiscs in 16 lists, by Linux's `hash_32` of their handles.
const LIST: u64 = (HANDLE.wrapping_mul(0x61c8_8647) >> 28) as u64;
/// Our own dozen are spread over those lists.
const LONGEST_LIST: usize = 4;

/// As a global function it is verified once. Returns 1 if the queue is empty, and 0 if it is not, or
/// if there is no such queue, as under a user's own.
#[unsafe(no_mangle)]
#[inline(never)]
pub unsafe extern "C" fn ts_correct(
    context: *mut __sk_buff,
    backlogs: *mut Backlogs,
    now_ns: u64,
) -> u32 {
    // SAFETY: its caller passes a reference.
    let found = unsafe { backlogs.as_mut() }.zip(held(&Skb::of(context)));
    let Some((backlogs, held)) = found else { return 0 };
    backlogs.correct(held, Nanos(now_ns));
    (held.segments == 0).into()
}

#[inline(always)]
fn held(skb: &Skb) -> Option<WireSize> {
    // The verifier sees that this is constant, and so loads the program where no memory may be read.
    let lists = Some(offset(&QUEUE.qdiscs) as u64).filter(|it| *it != 0)?;
    let device = read(skb.address().wrapping_add(offset(&QUEUE.device)));
    let mut link = u64::from_ne_bytes(device?).wrapping_add(lists + LIST * size_of::<u64>() as u64);
    for _ in 0..LONGEST_LIST {
        // A list's head and each of its nodes begin with the address of the next node.
        link = follow(link, &0).filter(|it| *it != 0)?;
        let qdisc = link.wrapping_sub(offset(&QUEUE.node) as u64);
        if number(qdisc, &QUEUE.handle)? == HANDLE {
            return Some(WireSize {
                segments: number(qdisc, &QUEUE.packets)?,
                bytes: number(qdisc, &QUEUE.bytes)?,
            });
        }
    }
    None
}
