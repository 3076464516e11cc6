//! Bursts of arbitrary sets of flows, by recursion towards their sources. The number of sets can
//! grow exponentially, so only small feed-forward parts of a network get this, and within a budget.

use std::ops::Range;

use super::curve::{Envelope, RateLatency};
use super::model::Scheduling;
use super::peak::{Inflow, Peak};
use super::sweep::{Set, Sweep};
use crate::units::{Data, Rate, Time};

const MOST_SETS: usize = 20_000;

impl Sweep<'_> {
    pub fn has_sets(&self, server: usize) -> bool {
        self.model.graph.affordable[server].is_some()
    }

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

    /// The same flows one server earlier, if they all come by one approach.
    fn upstream(&self, set: Set) -> Option<Set> {
        let graph = self.model.graph;
        let inlet = graph.hops[self.members(set).next()?].inlet();
        let before = Set { server: graph.inlets[inlet].from?, bits: 0 };
        self.members(set).try_fold(before, |before, hop| {
            let parent = graph.hops[hop].parent().filter(|_| graph.hops[hop].inlet() == inlet)?;
            let own = self.set(before.server, parent..parent + 1);
            Some(Set { bits: before.bits | own.bits, ..before })
        })
    }

    /// Infinite when the network is too large for sets.
    pub fn burst_of(&mut self, server: usize, hops: Range<usize>) -> Data {
        if self.has_sets(server) { self.entering(self.set(server, hops)) } else { Data::INFINITE }
    }

    /// Infinite when the network is too large for sets.
    pub fn burst_of_all_but(&mut self, server: usize, hop: usize) -> Data {
        if !self.has_sets(server) {
            return Data::INFINITE;
        }
        self.entering(self.complement(self.set(server, hop..hop + 1)))
    }

    fn entering(&mut self, set: Set) -> Data {
        let inlets = self.model.graph.inlets_at[set.server].clone();
        inlets.map(|inlet| self.entering_by(set, inlet).1).sum()
    }

    /// The part of the set that comes by this inlet, and its burst.
    fn entering_by(&mut self, set: Set, inlet: usize) -> (Set, Data) {
        let hops = self.model.graph.inlets[inlet].hops.clone();
        let part = Set { bits: set.bits & self.set(set.server, hops).bits, ..set };
        let apart: Data = self.members(part).map(|hop| self.hops[hop].arrival.burst).sum();
        (part, self.upstream(part).map_or(apart, |before| apart.min(self.left(before))))
    }

    /// After how long its server serves the set at the set's own rate. Under FIFO that is how long a
    /// flow of that rate and no burst could wait, with the others held to their lines.
    fn latency_of(&mut self, set: Set) -> Time {
        let (model, rate, others) = (self.model, self.rate(set), self.complement(set));
        let inlets = model.graph.inlets_at[set.server].clone();
        let mut inflows = vec![Inflow { bucket: Envelope { burst: Data::ZERO, rate }, line: None }];
        for inlet in inlets {
            let (part, burst) = self.entering_by(others, inlet);
            let line = self.line_of(&model.graph.inlets[inlet], true);
            inflows.push(Inflow { bucket: Envelope { burst, rate: self.rate(part) }, line });
        }
        let bursts = inflows.iter().map(|inflow| inflow.bucket.burst).sum();
        let plain = self.latency(model.scheduling, set.server, rate, bursts);
        if model.scheduling == Scheduling::Fifo && plain.is_finite() {
            plain.min(Peak::of(&mut inflows, model.servers[set.server].service).delay)
        } else {
            plain
        }
    }

    fn left(&mut self, set: Set) -> Data {
        if let Some(&burst) = self.subsets.known.get(&set) {
            return burst;
        }
        let part = self.model.graph.affordable[set.server];
        match part.map(|part| self.subsets.counts.entry(part).or_default()) {
            Some(count) if *count < MOST_SETS => *count += 1,
            _ => return Data::INFINITE,
        }
        let arrival = Envelope { burst: self.entering(set), rate: self.rate(set) };
        let latency = self.latency_of(set);
        let mut burst = self.leaving_after(set.server, arrival, latency);
        if self.upstream(set).is_some() {
            let (first, service) = self.shared_path_service(set);
            let held = service.latency + self.model.servers[set.server].packet_time;
            burst = burst.min(self.entering(first) + arrival.rate * held);
        }
        self.subsets.known.insert(set, burst);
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
