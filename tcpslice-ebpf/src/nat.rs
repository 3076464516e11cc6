//! The addresses that a packet had before this node's NAT, from the connection-tracking entry that
//! it still carries. `bpf_skb_ct_lookup` would search for it again, and would keep the marker from
//! loading where the module nf_conntrack is not.

use tcpslice_common::abi::TrackingOffsets;
use tcpslice_common::packet::flow::{Address, FlowKey, map_ipv4};

use crate::memory::{copy, offset, read};
use crate::skb::Skb;

#[unsafe(no_mangle)]
static TRACKING: TrackingOffsets = TrackingOffsets { entry: 0, status: 0, original: 0, reply: 0 };

/// The low bits of the pointer to the entry give the packet's part in its connection.
const PART_BITS: u64 = 7;
const FIRST_REPLY_PART: u64 = 3;
const SOURCE_OR_DESTINATION_NAT: u64 = 0x30;
/// Each end of a tuple is an address, a port and two more bytes.
const END_BYTES: usize = 20;

/// Fills `flow` and returns true, if the packet has been translated.
#[inline(always)]
pub fn untranslate(skb: &Skb, is_ipv6: bool, flow: &mut FlowKey) -> bool {
    let Some(tuple) = tuple_of(skb) else { return false };
    let end = |start: *const u8, address: &mut Address| {
        *address = map_ipv4([0; 4]);
        if is_ipv6 { copy(start, address) } else { copy(start, &mut address[12..]) }?;
        read(start.wrapping_add(size_of::<Address>())).map(u16::from_be_bytes)
    };
    let Some(source_port) = end(tuple, &mut flow.source) else { return false };
    let Some(port) = end(tuple.wrapping_add(END_BYTES), &mut flow.destination) else {
        return false;
    };
    (flow.source_port, flow.destination_port) = (source_port, port);
    true
}

#[inline(always)]
fn tuple_of(skb: &Skb) -> Option<*const u8> {
    let at = Some(offset(&TRACKING.entry)).filter(|at| *at != 0)?;
    let pointer = read(skb.address().wrapping_add(at))
        .map(u64::from_ne_bytes)
        .filter(|it| *it > PART_BITS)?;
    let entry = (pointer & !PART_BITS) as *const u8;
    let status = u64::from_ne_bytes(read(entry.wrapping_add(offset(&TRACKING.status)))?);
    let (original, reply) = (offset(&TRACKING.original), offset(&TRACKING.reply));
    let tuple = if pointer & PART_BITS < FIRST_REPLY_PART { original } else { reply };
    (status & SOURCE_OR_DESTINATION_NAT != 0).then(|| entry.wrapping_add(tuple))
}
