//! The search through a node's slice rules.
#![expect(clippy::needless_borrows_for_generic_args, reason = "a copied key costs BPF stack")]

use core::ffi::c_void;

use aya_ebpf::btf_maps::HashMap;
use aya_ebpf::helpers::generated::bpf_loop;
use tcpslice_common::abi::{ANY_NETNS, RuleKey, UDP_RULES};
use tcpslice_common::packet::Segment;
use tcpslice_common::packet::flow::FlowKey;
use tcpslice_common::slice::rules::{MAX_RULES, Rule};

use crate::NO_PREALLOC;

/// Large enough for the hosts of several labs, which share one table.
pub type Rules = HashMap<RuleKey, Rule, 65_536, NO_PREALLOC>;

/// The first rule of the owner `netns` that `accepts` accepts.
#[inline(always)]
pub fn find(rules: &Rules, netns: u64, accepts: impl Fn(&Rule) -> bool) -> Option<&Rule> {
    for index in 0..u64::from(MAX_RULES) {
        // SAFETY: RCU keeps an entry readable until the program ends.
        let rule = unsafe { rules.get(RuleKey { netns, index }) }?;
        if accepts(rule) {
            return Some(rule);
        }
    }
    None
}

struct Search<'a> {
    rules: &'a Rules,
    flow: &'a FlowKey,
    key: RuleKey,
    dscps: [u8; 2],
    is_found: bool,
    slice_id: u32,
}

/// Returns 1 to end the loop.
extern "C" fn try_rule(index: u32, search: &mut Search<'_>) -> i64 {
    search.key.index = index.into();
    // SAFETY: RCU keeps an entry readable until the program ends.
    let Some(rule) = (unsafe { search.rules.get(&search.key) }) else { return 1 };
    let [is_first, is_second] = search.dscps.map(|dscp| rule.has_dscp(dscp));
    if !((is_first || is_second) && rule.joins_either_way(search.flow)) {
        return 0;
    }
    (search.slice_id, search.is_found) = (rule.terms.slice_id, true);
    is_first.into()
}

/// The slice of a packet on a link, if it has the addresses of `flow`, and the first of `dscps` or
/// else the second. A plain loop would have the verifier walk every turn again for each kind of packet.
#[inline(always)]
pub fn slice_id_of(
    rules: &Rules,
    segment: &Segment,
    flow: &FlowKey,
    dscps: [u8; 2],
) -> Option<u32> {
    let key = RuleKey { netns: if segment.is_udp { UDP_RULES } else { ANY_NETNS }, index: 0 };
    let mut search = Search { rules, flow, key, dscps, is_found: false, slice_id: 0 };
    // SAFETY: the callback has the signature that the helper expects, and its context is ours.
    unsafe { bpf_loop(MAX_RULES, try_rule as *mut c_void, (&raw mut search).cast(), 0) };
    search.is_found.then_some(search.slice_id)
}
