//! The search through a node's slice rules.

use aya_ebpf::btf_maps::HashMap;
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

/// The rule of a packet on a link, which may come from the client or from the server.
#[inline(always)]
pub fn of_segment<'a>(rules: &'a Rules, segment: &Segment) -> Option<&'a Rule> {
    let (flow, dscp) = (&segment.flow, dscp_of(segment.traffic_class));
    let reply = flow.reversed();
    find(rules, ANY_NETNS, |rule| rule.matches(flow, dscp) || rule.matches(&reply, dscp))
}
