//! Finds the first rule that a connection matches in a few look-ups, however many rules there are.
//!
//! The index is a chain of a few decision trees, as in HyperSplit (Qi and others, INFOCOM 2009).
//! Each node compares one field with its sorted bounds. A leaf names the only rule of its tree that
//! can come first there, and that rule is then tried in full. `tcpslice_core::network::index` builds it.

use core::hint::black_box;
use core::ops::ControlFlow;

use zerocopy::{Immutable, IntoBytes, TryFromBytes};

use super::rules::Rule;
use crate::packet::flow::FlowKey;

pub const FAN_OUT: usize = 64;
/// The nodes and leaves that one search may visit. The verifier needs a bound.
pub const MAX_STEPS: u32 = 64;

/// The fields of a [`Query`]: four words of the client's address, four of the server's, and these.
pub const PORT_FIELD: u32 = 8;
pub const DSCP_FIELD: u32 = 9;
/// Every rule matches this DSCP, which stands for one that is not known.
pub const UNKNOWN_DSCP: u8 = 64;

/// A table has room for two versions, so that one write of the root can swap them. An index is this
/// much higher in the second.
pub const SECOND_VERSION: u32 = 1 << 16;

/// Where a search goes next.
#[repr(transparent)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, TryFromBytes, IntoBytes, Immutable)]
pub struct Next(u32);

impl Next {
    pub const NOTHING: Self = Self(0);
    const NODE: u32 = 1 << 30;
    const RULE: u32 = 1 << 31;

    pub const fn node(index: u32) -> Self {
        Self(Self::NODE | index)
    }

    pub const fn rule(index: u32) -> Self {
        Self(Self::RULE | index)
    }

    fn moved_to(self, first: u32) -> Self {
        if self == Self::NOTHING { self } else { Self(self.0 + first) }
    }
}

#[repr(C)]
#[derive(Clone, Copy, Debug, PartialEq, Eq, TryFromBytes, IntoBytes, Immutable)]
pub struct Node {
    pub field: u32,
    /// In the root of a tree: the next tree.
    pub then: Next,
    /// The highest value that each branch takes. They rise, and end with `u32::MAX`.
    pub bounds: [u32; FAN_OUT],
    pub branches: [Next; FAN_OUT],
}

impl Node {
    /// The same in the version that begins at `first`.
    #[must_use]
    pub fn moved_to(self, first: u32) -> Self {
        let branches = self.branches.map(|branch| branch.moved_to(first));
        Self { then: self.then.moved_to(first), branches, ..self }
    }

    /// The index at which its version begins.
    pub fn version(&self) -> u32 {
        self.branches.iter().fold(0, |all, branch| all | branch.0) & SECOND_VERSION
    }

    /// A binary search without a jump, so that the verifier has one path to follow and not 64.
    /// Linux 6.1 loses the range of `at`, so the compiler must not drop the remainders.
    #[inline(always)]
    fn branch(&self, value: u32) -> Next {
        let mut at = 0;
        for step in [32, 16, 8, 4, 2, 1] {
            let bound = self.bounds[black_box(at + step - 1) % FAN_OUT];
            let is_above = black_box(u64::from(bound).wrapping_sub(value.into())) >> 63;
            at += step * is_above as usize;
        }
        self.branches[black_box(at) % FAN_OUT]
    }
}

/// One owner's rules, and their index.
pub trait Table {
    /// The root has the index 0.
    fn node(&self, index: u32) -> Option<&Node>;
    fn rule(&self, index: u32) -> Option<&Rule>;
}

#[derive(Clone, Copy)]
pub struct Query<'a> {
    pub flow: &'a FlowKey,
    /// It runs from the server to the client.
    pub is_reply: bool,
    pub dscp: u8,
}

impl Query<'_> {
    #[inline(always)]
    fn field(&self, field: u32) -> u32 {
        let Self { flow, is_reply, dscp } = *self;
        match field {
            PORT_FIELD => if is_reply { flow.source_port } else { flow.destination_port }.into(),
            DSCP_FIELD => dscp.into(),
            _ => {
                let at = black_box(field ^ u32::from(is_reply) << 2) as usize % 8 * 4;
                flow.as_bytes()[at..].first_chunk().map_or(0, |word| u32::from_be_bytes(*word))
            }
        }
    }

    #[inline(always)]
    pub fn matches(&self, rule: &Rule) -> bool {
        rule.joins(self.flow, self.is_reply)
            && (self.dscp == UNKNOWN_DSCP || rule.has_dscp(self.dscp))
    }
}

/// How far a search has come. It ends within [`MAX_STEPS`].
pub struct Search {
    next: Next,
    next_tree: Next,
    /// The first match so far.
    pub first: Match,
}

impl Search {
    pub const START: Self =
        Self { next: Next::node(0), next_tree: Next::NOTHING, first: Match::NONE };

    /// Goes back to the root, for a second query whose matches are to compete with the first's.
    #[inline(always)]
    pub fn restart(&mut self) {
        *self = Self { first: self.first, ..Self::START };
    }

    /// Visits one node or leaf.
    #[inline(always)]
    pub fn step(&mut self, query: &Query, table: &impl Table) -> ControlFlow<()> {
        let index = self.next.0 % Next::NODE;
        if self.next.0 & Next::NODE != 0 {
            let Some(node) = table.node(index) else { return ControlFlow::Break(()) };
            self.next = node.branch(query.field(node.field));
            self.next_tree.0 |= node.then.0;
            return ControlFlow::Continue(());
        }
        if self.next != Next::NOTHING
            && let Some(rule) = table.rule(index).filter(|rule| query.matches(rule))
        {
            self.first = self.first.min(Match::of(index, rule));
        }
        self.next = core::mem::take(&mut self.next_tree);
        if self.next == Next::NOTHING { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
    }
}

/// What a marker needs of a rule, in one register. Of two, the lesser stands first in the file.
#[repr(transparent)]
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Match(pub u64);

impl Match {
    pub const NONE: Self = Self(u64::MAX);
    // From the top: its place in the file, its version, whether it takes any DSCP, and its slice's id.
    const PLACE_SHIFT: u32 = 34;
    const VERSION_SHIFT: u32 = 33;
    const ANY_DSCP: u64 = 1 << 32;

    #[inline(always)]
    fn of(index: u32, rule: &Rule) -> Self {
        let (place, version) = (index % SECOND_VERSION, index / SECOND_VERSION % 2);
        let any_dscp = if rule.dscp_set == Rule::ANY_DSCP { Self::ANY_DSCP } else { 0 };
        let top = u64::from(place) << Self::PLACE_SHIFT | u64::from(version) << Self::VERSION_SHIFT;
        Self(top | any_dscp | u64::from(rule.terms.slice_id))
    }

    #[inline(always)]
    pub fn rule_index(self) -> Option<u32> {
        let version = (self.0 >> Self::VERSION_SHIFT) as u32 % 2;
        (self != Self::NONE)
            .then(|| (self.0 >> Self::PLACE_SHIFT) as u32 + version * SECOND_VERSION)
    }

    #[inline(always)]
    pub fn slice_id(self) -> Option<u32> {
        (self != Self::NONE).then_some(self.0 as u32)
    }

    #[inline(always)]
    pub fn names_dscp(self) -> bool {
        self.0 & Self::ANY_DSCP == 0
    }

    /// For a packet that can go by two DSCPs. A rule that names the first one stands.
    #[inline(always)]
    #[must_use]
    pub fn or_by_second_dscp(self, second: Self) -> Self {
        if self.names_dscp() { self } else { self.min(second) }
    }
}
