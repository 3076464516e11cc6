//! The maps that hold a node's slice rules, and their index.

use aya_ebpf::btf_maps::HashMap;
use tcpslice_common::abi::{ANY_NETNS, RuleKey, UDP_RULES};
use tcpslice_common::packet::flow::FlowKey;
use tcpslice_common::slice::index::{self, Match, Node, Query};
use tcpslice_common::slice::rules::Rule;

use crate::NO_PREALLOC;

/// Large enough for the hosts of several labs, which share one table.
pub type Rules = HashMap<RuleKey, Rule, 65_536, NO_PREALLOC>;
pub type Nodes = HashMap<RuleKey, Node, 65_536, NO_PREALLOC>;

/// The part of two maps that belongs to the owner `netns`.
pub struct Table {
    pub rules: &'static Rules,
    pub nodes: &'static Nodes,
    pub netns: u64,
}

impl Table {
    #[inline(always)]
    pub fn of_link(rules: &'static Rules, nodes: &'static Nodes, is_udp: bool) -> Self {
        Self { rules, nodes, netns: if is_udp { UDP_RULES } else { ANY_NETNS } }
    }

    #[inline(always)]
    fn key(&self, index: u32) -> RuleKey {
        RuleKey { netns: self.netns, index: index.into() }
    }

    /// The rule of a connection whose client sends `request`.
    #[inline(always)]
    pub fn find(&self, request: &FlowKey, dscp: u8) -> Option<&'static Rule> {
        let found = Query { flow: request, is_reply: false, dscp }.first_match(self);
        // SAFETY: RCU keeps an entry readable until the program ends.
        unsafe { self.rules.get(self.key(found.rule_index()?)) }
    }

    /// For a packet on a link, which may come from the client or from the server.
    #[inline(always)]
    pub fn find_either_way(&self, flow: &FlowKey, dscp: u8) -> Match {
        let request = Query { flow, is_reply: false, dscp };
        request.first_match(self).min(Query { is_reply: true, ..request }.first_match(self))
    }
}

impl index::Table for Table {
    #[inline(always)]
    fn node(&self, index: u32) -> Option<&Node> {
        // SAFETY: RCU keeps an entry readable until the program ends.
        unsafe { self.nodes.get(self.key(index)) }
    }

    #[inline(always)]
    fn rule(&self, index: u32) -> Option<&Rule> {
        // SAFETY: as for a node.
        unsafe { self.rules.get(self.key(index)) }
    }
}
