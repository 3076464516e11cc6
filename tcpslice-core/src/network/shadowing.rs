//! Whether the slices before it leave a slice anything to match.

use std::ops::RangeInclusive;
use std::path::Path;
use std::sync::Arc;

use tcpslice_common::slice::rules::Rule;

use super::addresses::span;
use super::{Protocol, Slice, SliceId};

/// Comparisons for a whole file. Rules that are tangled enough to need more are taken to match.
const PATIENCE: usize = 100_000_000;

/// Connections, by their client, server and port, and their DSCP.
#[derive(Clone)]
struct Region {
    ranges: [RangeInclusive<u128>; 3],
    dscp_set: u64,
    cgroup: Option<Arc<str>>,
}

impl Region {
    fn of((rule, cgroup): (&Rule, Option<&Arc<str>>)) -> Self {
        let ports = rule.first_port.into()..=rule.last_port.into();
        Self {
            ranges: [span(rule.clients), span(rule.servers), ports],
            dscp_set: rule.dscp_set,
            cgroup: cgroup.cloned(),
        }
    }

    /// One for a cgroup takes nothing from `other` unless it has all of its sockets.
    fn overlaps(&self, other: &Self) -> bool {
        let mut pairs = self.ranges.iter().zip(&other.ranges);
        self.dscp_set & other.dscp_set != 0
            && pairs.all(|(a, b)| a.start() <= b.end() && b.start() <= a.end())
            && self.cgroup.as_deref().is_none_or(|outer| {
                other.cgroup.as_deref().is_some_and(|inner| Path::new(inner).starts_with(outer))
            })
    }

    /// What is left of it beside `other`, which overlaps it.
    fn without(mut self, other: &Self) -> Vec<Self> {
        let mut pieces = Vec::new();
        for (field, theirs) in other.ranges.iter().enumerate() {
            let ((first, last), (from, to)) =
                (self.ranges[field].clone().into_inner(), theirs.clone().into_inner());
            let sides =
                [(first < from).then(|| first..=from - 1), (to < last).then(|| to + 1..=last)];
            for side in sides.into_iter().flatten() {
                self.ranges[field] = side;
                pieces.push(self.clone());
            }
            self.ranges[field] = first.max(from)..=last.min(to);
        }
        self.dscp_set &= !other.dscp_set;
        pieces.extend((self.dscp_set != 0).then_some(self));
        pieces
    }
}

/// The rules of the slices so far.
#[derive(Default)]
pub(super) struct Earlier {
    /// For TCP, and for UDP.
    regions: [Vec<(Region, SliceId)>; 2],
    comparisons: usize,
}

impl Earlier {
    /// Adds the slice. If it can never match, returns those that take all its connections.
    pub fn add(&mut self, slice: &Slice, id: SliceId) -> Option<Vec<SliceId>> {
        let own = [Protocol::Tcp, Protocol::Udp]
            .map(|protocol| slice.all_rules_for(protocol).map(Region::of).collect::<Vec<_>>());
        let mut takers = Vec::new();
        let is_shadowed = own.iter().enumerate().all(|(protocol, regions)| {
            regions.iter().all(|region| self.covers(protocol, region, &mut takers))
        });
        for (all, own) in self.regions.iter_mut().zip(own) {
            all.extend(own.into_iter().map(|region| (region, id)));
        }
        takers.sort_unstable();
        takers.dedup();
        (is_shadowed && !takers.is_empty()).then_some(takers)
    }

    fn covers(&mut self, protocol: usize, region: &Region, takers: &mut Vec<SliceId>) -> bool {
        // Each with the first of the earlier rules that it has yet to be held against.
        let mut left = vec![(region.clone(), 0)];
        while let Some((piece, from)) = left.pop() {
            let untried = &self.regions[protocol][from..];
            let found = untried.iter().position(|(earlier, _)| earlier.overlaps(&piece));
            let Some(at) = found.filter(|_| self.comparisons < PATIENCE) else { return false };
            let (earlier, taker) = &untried[at];
            // Cutting a piece up costs as much as many comparisons.
            self.comparisons += at + 100;
            takers.push(*taker);
            left.extend(piece.without(earlier).into_iter().map(|piece| (piece, from + at + 1)));
        }
        true
    }
}
