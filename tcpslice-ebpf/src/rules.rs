//! The maps that hold a node's slice rules, and their index.

use core::ffi::c_void;
use core::ptr;

use aya_ebpf::btf_maps::HashMap;
use aya_ebpf::helpers::generated::bpf_loop;
use tcpslice_common::abi::{ANY_NETNS, RuleKey, UDP_RULES};
use tcpslice_common::packet::flow::FlowKey;
use tcpslice_common::slice::index::{self, MAX_STEPS, Match, Node, Query, Search};
use tcpslice_common::slice::rules::Rule;

use crate::NO_PREALLOC;

/// Large enough for the hosts of several labs, which share one table.
pub type Rules = HashMap<RuleKey, Rule, 65_536, NO_PREALLOC>;
pub type Nodes = HashMap<RuleKey, Node, 65_536, NO_PREALLOC>;

/// The part of two maps that belongs to the owner `netns`.
#[derive(Clone, Copy)]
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
    pub fn find(self, request: &FlowKey, dscp: u8) -> Option<&'static Rule> {
        let query = Query { flow: request, is_reply: false, dscp };
        let mut walk = Walk { table: self, query, search: Search::START };
        walk.run();
        // SAFETY: RCU keeps an entry readable until the program ends.
        unsafe { self.rules.get(self.key(walk.search.first.rule_index()?)) }
    }

    /// For a packet on a link, which may come from the client or from the server.
    #[inline(always)]
    pub fn find_either_way(self, flow: &FlowKey, dscp: u8) -> Match {
        let query = Query { flow, is_reply: false, dscp };
        let mut walk = Walk { table: self, query, search: Search::START };
        walk.run();
        walk.query.is_reply = true;
        walk.search.restart();
        walk.run();
        walk.search.first
    }
}

/// A search that `bpf_loop` drives. The verifier follows a plain loop turn by turn, and gives up.
struct Walk<'a> {
    table: Table,
    query: Query<'a>,
    search: Search,
}

impl Walk<'_> {
    #[inline(always)]
    fn run(&mut self) {
        extern "C" fn step(_: u64, walk: &mut Walk) -> i64 {
            walk.search.step(&walk.query, &walk.table).is_break().into()
        }
        // SAFETY: the callback gets the walk, which outlives the loop.
        unsafe { bpf_loop(MAX_STEPS, step as *mut c_void, ptr::from_mut(self).cast(), 0) };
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
