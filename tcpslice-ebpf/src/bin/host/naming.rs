//! Writes and reads the TCP option that [names](tcpslice_common::slice::name) a connection's slice.

use aya_ebpf::bindings::{
    BPF_SOCK_OPS_PARSE_UNKNOWN_HDR_OPT_CB_FLAG, BPF_SOCK_OPS_WRITE_HDR_OPT_CB_FLAG,
};
use aya_ebpf::helpers::generated::{
    bpf_load_hdr_opt, bpf_reserve_hdr_opt, bpf_sock_ops_cb_flags_set, bpf_store_hdr_opt,
};
use aya_ebpf::programs::SockOpsContext;
use tcpslice_common::slice::name::{Choice, NAMING_SEGMENTS, NameOption, option_for, slice_in};

use crate::registry;

/// Has the selector called for the options of each segment that is sent. A listener's goes for its
/// SYN-ACKs, and passes to the sockets that it accepts.
pub const WRITING: u32 = BPF_SOCK_OPS_WRITE_HDR_OPT_CB_FLAG;
/// Has it called for each segment that arrives with an option which Linux does not know.
pub const LISTENING: u32 = BPF_SOCK_OPS_PARSE_UNKNOWN_HDR_OPT_CB_FLAG;

const OPTION_BYTES: u32 = size_of::<NameOption>() as u32;
/// The length by which Linux searches for an experimental option with an id of two bytes.
const SEARCH_BYTES: u8 = 4;

#[inline(always)]
pub fn set(context: &SockOpsContext, flag: u32, is_on: bool) {
    let flags = context.cb_flags() & !flag | if is_on { flag } else { 0 };
    // SAFETY: the helper takes this program's context.
    unsafe { bpf_sock_ops_cb_flags_set(context.ops, flags as i32) };
}

/// A segment that is sent again goes without, in case the option was the cause.
#[inline(always)]
pub fn is_over(context: &SockOpsContext) -> bool {
    // SAFETY: the context is valid while the program runs.
    unsafe { (*context.ops).segs_out >= NAMING_SEGMENTS || (*context.ops).total_retrans > 0 }
}

/// A segment whose other options leave no room goes without.
#[inline(always)]
pub fn reserve(context: &SockOpsContext) {
    // SAFETY: the helper takes this program's context.
    unsafe { bpf_reserve_hdr_opt(context.ops, OPTION_BYTES, 0) };
}

#[inline(always)]
pub fn write(context: &SockOpsContext, slice_id: u32) {
    let option = option_for(slice_id);
    // SAFETY: the helper reads the option from the stack.
    unsafe { bpf_store_hdr_opt(context.ops, option.as_ptr().cast(), OPTION_BYTES, 0) };
}

/// What the segment at hand says.
#[inline(always)]
pub fn heard(context: &SockOpsContext, owner: u64) -> Choice {
    let mut option = option_for(0);
    option[1] = SEARCH_BYTES;
    // SAFETY: the helper writes at most so many bytes to the stack.
    unsafe { bpf_load_hdr_opt(context.ops, option.as_mut_ptr().cast(), OPTION_BYTES, 0) };
    Choice::by_name(slice_in(option).and_then(|slice_id| registry::ranked(owner, slice_id)))
}
