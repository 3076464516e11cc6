//! Bursts of arbitrary sets of flows, by recursion towards their sources. The number of sets can
//! grow exponentially, so only small feed-forward networks get this, and within a budget.

use std::ops::Range;

use rustc_hash::FxHashMap;

use super::sweep::Sweep;
use super::{Bucket, Graph, RateLatency};
use crate::units::{Data, Rate, Time};

const MOST_HOPS: usize = 192;
const MOST_SETS: usize = 20_000;

/// Some of one server's hops.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct Set {
    server: usize,
    /// Bit 0 is the server's first hop.
    bits: u64,
}

/// The bursts with which sets leave their servers.
pub(super) struct Subsets(FxHashMap<Set, Data>);

impl Subsets {
    pub fn if_affordable(graph: &Graph) -> Option<Self> {
        let small =
            graph.hops.len() <= MOST_HOPS && graph.hops_at.iter().all(|hops| hops.len() < 64);
        (small && graph.cyclic.is_empty()).then(|| Self(FxHashMap::default()))
    }
}

impl Sweep<'_> {
    pub fn set(&self, server: usize, hops: Range<usize>) -> Set {
        let first = self.model.graph.hops_at[server].start;
        Set { server, bits: ((1 << hops.len()) - 1) << (hops.start - first) }
    }

    fn complement(&self, set: Set) -> Set {
        let all = self.set(set.server, self.model.graph.hops_at[set.server].clone());
        Set { bits: all.bits & !set.bits, ..set }
    }

    fn members(&self, set: Set) -> impl Iterator<Item = usize> + use<> {
        let (first, mut bits) = (self.model.graph.hops_at[set.server].start, set.bits);
        std::iter::from_fn(move || {
            let lowest = (bits != 0).then(|| bits.trailing_zeros())?;
            bits &= bits - 1;
            Some(first + lowest as usize)
        })
    }

    fn rate(&self, set: Set) -> Rate {
        self.members(set).map(|hop| self.hops[hop].arrival.rate).sum()
    }

    /// The same flows one server earlier, if they all come from one.
    fn upstream(&self, set: Set) -> Option<Set> {
        let hops = &self.model.graph.hops;
        let mut before: Option<Set> = None;
        for hop in self.members(set) {
            let parent = hops[hop].parent()?;
            let own = self.set(hops[parent].server(), parent..parent + 1);
            let so_far = before.unwrap_or(own);
            before = Some(Set { bits: so_far.bits | own.bits, ..so_far });
            if so_far.server != own.server {
                return None;
            }
        }
        before
    }

    /// Infinite when the network is too large for sets.
    pub fn burst_of(&mut self, server: usize, hops: Range<usize>) -> Data {
        if self.subsets.is_some() { self.entering(self.set(server, hops)) } else { Data::INFINITE }
    }

    /// Infinite when the network is too large for sets.
    pub fn burst_of_all_but(&mut self, server: usize, hop: usize) -> Data {
        if self.subsets.is_none() {
            return Data::INFINITE;
        }
        self.entering(self.complement(self.set(server, hop..hop + 1)))
    }

    fn entering(&mut self, set: Set) -> Data {
        let graph = self.model.graph;
        let mut burst = Data::ZERO;
        for inlet in &graph.inlets[graph.inlets_at[set.server].clone()] {
            let part =
                Set { bits: set.bits & self.set(set.server, inlet.hops.clone()).bits, ..set };
            let apart: Data = self.members(part).map(|hop| self.hops[hop].arrival.burst).sum();
            burst += self.upstream(part).map_or(apart, |before| apart.min(self.left(before)));
        }
        burst
    }

    fn left(&mut self, set: Set) -> Data {
        let Some(Subsets(known)) = &self.subsets else { return Data::INFINITE };
        if known.len() > MOST_SETS || known.contains_key(&set) {
            return known.get(&set).copied().unwrap_or(Data::INFINITE);
        }
        let arrival = Bucket { burst: self.entering(set), rate: self.rate(set) };
        let others = self.entering(self.complement(set));
        let mut burst = self.leaving(set.server, arrival, others);
        if self.upstream(set).is_some() {
            let (first, service) = self.shared_path_service(set);
            let held = service.latency + self.model.servers[set.server].packet_time;
            burst = burst.min(self.entering(first) + arrival.rate * held);
        }
        self.subsets.as_mut().map(|Subsets(known)| known.insert(set, burst));
        burst
    }

    /// PMOO: the service left to `last` on all the servers that its flows have just crossed
    /// together, and the set at the first of those. Cross flows that join and leave at the same
    /// servers pay their burst once, as one group.
    pub fn shared_path_service(&mut self, last: Set) -> (Set, RateLatency) {
        let (graph, rate) = (self.model.graph, self.rate(last));
        let (mut residual, mut waits, mut cross) = (Rate::INFINITE, Time::ZERO, Data::ZERO);
        let (mut here, mut continuing) = (last, Vec::<Set>::new());
        loop {
            let (server, before) = (self.model.servers[here.server], self.upstream(here));
            let wait =
                server.service.latency + if here == last { Time::ZERO } else { server.packet_time };
            let stable = server.service.carries(self.servers[here.server].rate);
            residual =
                residual.min(if stable { self.residual(here.server, rate) } else { Rate::ZERO });
            waits += wait;
            cross += self.rate(self.complement(here)) * wait;

            let going_on = continuing.iter().fold(here.bits, |bits, group| bits | group.bits);
            continuing.push(self.complement(Set { bits: going_on, ..here }));
            let inlet = self.members(here).next().map(|hop| &graph.inlets[graph.hops[hop].inlet()]);
            let along = inlet
                .filter(|_| before.is_some())
                .map_or(0, |inlet| self.set(here.server, inlet.hops.clone()).bits);
            for group in std::mem::take(&mut continuing) {
                cross += self.entering(Set { bits: group.bits & !along, ..group });
                continuing.extend(self.upstream(Set { bits: group.bits & along, ..group }));
            }
            match before {
                Some(before) => here = before,
                None => {
                    return (
                        here,
                        RateLatency { rate: residual, latency: waits + cross / residual },
                    );
                }
            }
        }
    }
}
