//! The search through a node's slice rules.

use core::ffi::c_void;

use aya_ebpf::btf_maps::HashMap;
use aya_ebpf::helpers::generated::bpf_loop;
use tcpslice_common::abi::{ANY_NETNS, RuleKey};
use tcpslice_common::packet::{Segment, dscp_of};
use tcpslice_common::rules::{MAX_RULES, Rule};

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
    segment: &'a Segment,
    slice_id: u32,
    is_found: u32,
}

/// Returns 1 to end the loop.
extern "C" fn try_rule(index: u32, search: &mut Search<'_>) -> i64 {
    let key = RuleKey { netns: ANY_NETNS, index: index.into() };
    // SAFETY: RCU keeps an entry readable until the program ends.
    let Some(rule) = (unsafe { search.rules.get(key) }) else { return 1 };
    let (flow, dscp) = (&search.segment.flow, dscp_of(search.segment.traffic_class));
    if !(rule.matches(flow, dscp) || rule.matches(&flow.reversed(), dscp)) {
        return 0;
    }
    (search.slice_id, search.is_found) = (rule.terms.slice_id, 1);
    1
}

/// The slice of a packet on a link, which may come from the client or from the server. A plain
/// loop would have the verifier walk every turn again for each kind of packet.
#[inline(always)]
pub fn slice_id_of(rules: &Rules, segment: &Segment) -> Option<u32> {
    let mut search = Search { rules, segment, slice_id: 0, is_found: 0 };
    // SAFETY: the callback has the signature that the helper expects, and its context is ours.
    unsafe { bpf_loop(MAX_RULES, try_rule as *mut c_void, (&raw mut search).cast(), 0) };
    (search.is_found != 0).then_some(search.slice_id)
}
