//! Carries bursts through the network, server by server, in time linear in the hops.
//!
//! A set of flows leaves a server with its burst grown by its rate times the latency that the
//! other flows there can cause it. That is applied to each flow and to each inlet as one group;
//! a group's flows do not delay their own sum, so its burst grows less.

use std::ops::Range;

use rustc_hash::FxHashMap;

use super::curve::{Curve, Envelope};
use super::graph::Inlet;
use super::model::{Model, Scheduling, Setting};
use crate::units::{Data, Rate, Time};

/// Around a cycle, growth is overstated by this much. Bursts that then settle to within
/// `SETTLED` are above the exact fixed point, which is what makes them bounds.
const CYCLE_MARGIN: f64 = 1.0 + 1e-7;
const SETTLED: f64 = 1e-10;
const MOST_CYCLE_SWEEPS: usize = 2_000;
/// Over all sweeps, as so many sweeps of a very large network would hold up each analysis.
const MOST_CYCLE_HOPS: usize = 50_000_000;
/// Bursts that outgrow this do not converge.
const HOPELESS: Data = Data(1e30);

/// What some hops bring to their server.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Load {
    pub rate: Rate,
    /// The sum of the hops' own bursts.
    pub apart: Data,
    /// Their burst as one group; never more than `apart`.
    pub together: Data,
}

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct HopState {
    pub arrival: Envelope,
    /// The burst of all other hops at the server.
    pub others: Data,
    /// The sum of the delays upstream.
    jitter: Time,
}

/// Some of one server's hops.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct Set {
    pub server: usize,
    /// Bit 0 is the server's first hop.
    pub bits: u64,
}

/// The bursts with which sets leave their servers.
#[derive(Default)]
pub(super) struct Subsets {
    pub known: FxHashMap<Set, Data>,
    /// How many of them each part of the network has.
    pub counts: FxHashMap<usize, usize>,
}

pub(super) struct Sweep<'a> {
    pub model: Model<'a>,
    pub hops: Vec<HopState>,
    pub inlets: Vec<Load>,
    pub servers: Vec<Load>,
    /// The longest stay at each server; infinite unless it is FIFO.
    pub delays: Vec<Time>,
    /// By inlet: what its server adds to a path's sum. Being early upstream costs a packet nothing.
    pub inlet_delays: Vec<Time>,
    setting: Setting<'a>,
    pub subsets: Subsets,
    margin: f64,
    /// How many hops the sweeps around cycles have visited.
    pub cycle_hops: usize,
}

impl<'a> Sweep<'a> {
    pub fn run(model: Model<'a>, setting: Setting<'a>) -> Self {
        let graph = model.graph;
        let at_source =
            |flow: usize| HopState { arrival: model.arrivals[flow], ..HopState::default() };
        let mut sweep = Self {
            model,
            hops: graph.hops.iter().map(|hop| at_source(hop.flow())).collect(),
            inlets: vec![Load::default(); graph.inlets.len()],
            servers: vec![Load::default(); model.servers.len()],
            delays: vec![Time::ZERO; model.servers.len()],
            inlet_delays: vec![Time::INFINITE; graph.inlets.len()],
            setting,
            subsets: Subsets::default(),
            margin: 1.0,
            cycle_hops: 0,
        };
        for &server in &graph.feed_forward {
            sweep.visit(server);
        }
        if !graph.cyclic.is_empty() {
            sweep.settle_cycles();
        }
        sweep.charge_for_excess();
        sweep
    }

    /// Growth is concave in the bursts, so it has at most one fixed point, and no real burst can
    /// exceed it. Sweeps climb to it from below.
    fn settle_cycles(&mut self) {
        self.margin = CYCLE_MARGIN;
        let cyclic = &self.model.graph.cyclic_downstream;
        for sweeps in 0.. {
            let is_overdue = sweeps > MOST_CYCLE_SWEEPS || self.cycle_hops > MOST_CYCLE_HOPS;
            let mut settled = true;
            for &server in cyclic {
                let (before, delay) = (self.servers[server], self.delays[server]);
                if !before.apart.is_finite() {
                    continue;
                }
                self.visit(server);
                self.cycle_hops += self.model.graph.hops_at[server].len();
                let after = self.servers[server];
                let same = |old: f64, new: f64| old == new || (new - old).abs() <= SETTLED * old;
                let still = same(before.apart.0, after.apart.0)
                    && same(before.together.0, after.together.0)
                    && same(delay.0, self.delays[server].0);
                if after.apart > HOPELESS || (!still && is_overdue) {
                    self.give_up(server);
                }
                settled &= still;
            }
            if settled {
                return;
            }
        }
    }

    fn give_up(&mut self, server: usize) {
        (self.servers[server].apart, self.servers[server].together) =
            (Data::INFINITE, Data::INFINITE);
        self.delays[server] = Time::INFINITE;
        self.inlet_delays[self.model.graph.inlets_at[server].clone()].fill(Time::INFINITE);
        for hop in self.model.graph.hops_at[server].clone() {
            self.hops[hop].others = Data::INFINITE;
        }
    }

    fn visit(&mut self, server: usize) {
        let graph = self.model.graph;
        let mut total = Load::default();
        for index in graph.inlets_at[server].clone() {
            let load = self.arrive(server, &graph.inlets[index]);
            self.inlets[index] = load;
            total = Load {
                rate: total.rate + load.rate,
                apart: total.apart + load.apart,
                together: total.together + load.together,
            };
        }
        self.servers[server] = total;
        for hop in graph.hops_at[server].clone() {
            let (own, inlet) = (self.hops[hop].arrival.burst, self.inlets[graph.hops[hop].inlet()]);
            let beside = total.together - inlet.together + (inlet.apart - own);
            let others =
                if total.apart.is_finite() { beside.max(Data::ZERO) } else { Data::INFINITE };
            self.hops[hop].others = others.min(self.burst_of_all_but(server, hop));
        }
        self.delays[server] = match self.model.scheduling {
            Scheduling::Fifo => self.total_flow_delays(server),
            Scheduling::Blind => Time::INFINITE,
        };
    }

    fn arrive(&mut self, server: usize, inlet: &Inlet) -> Load {
        let graph = self.model.graph;
        let mut load = Load::default();
        for hop in inlet.hops.clone() {
            if let (Some(from), Some(parent)) = (inlet.from, graph.hops[hop].parent()) {
                let before = self.hops[parent];
                let grown = self.leaving(from, before.arrival, before.others);
                self.hops[hop].arrival.burst = grown;
                self.hops[hop].arrival.burst = grown.min(self.burst_of(server, hop..hop + 1));
                self.hops[hop].jitter = before.jitter + self.delays[from];
            }
            load.rate += self.hops[hop].arrival.rate;
            load.apart += self.hops[hop].arrival.burst;
        }
        load.together = load.apart;
        if let Some(from) = inlet.from
            && inlet.hops.len() > 1
        {
            let (burst, others) = self.split_upstream(from, inlet);
            let grown = self.leaving(from, Envelope { burst, rate: load.rate }, others);
            load.together = load.apart.min(grown).min(self.burst_of(server, inlet.hops.clone()));
        }
        load
    }

    /// The burst that an inlet's flows had at the server `from`, and the burst of the rest there.
    fn split_upstream(&self, from: usize, inlet: &Inlet) -> (Data, Data) {
        let hops = &self.model.graph.hops;
        let (mut ours, mut others) = (Data::ZERO, self.servers[from].together);
        if !self.servers[from].apart.is_finite() {
            return (Data::INFINITE, Data::INFINITE);
        }
        let mut parents = hops[inlet.hops.clone()].iter().filter_map(|hop| hop.parent()).peekable();
        while let Some(first) = parents.next() {
            let (mut part, mut count) = (self.hops[first].arrival.burst, 1);
            while let Some(next) =
                parents.next_if(|&next| hops[next].inlet() == hops[first].inlet())
            {
                (part, count) = (part + self.hops[next].arrival.burst, count + 1);
            }
            // A group's burst goes with the group's rate, so it says nothing about a part of it.
            let whole = self.inlets[hops[first].inlet()];
            let is_whole = count == self.model.graph.inlets[hops[first].inlet()].hops.len();
            ours += if is_whole { whole.together } else { part };
            others += whole.apart - part - whole.together;
        }
        (ours, others.max(Data::ZERO))
    }

    /// The latency of the service that `server` leaves to flows of `rate`, beside `others`.
    pub fn latency(&self, scheduling: Scheduling, server: usize, rate: Rate, others: Data) -> Time {
        let service = self.model.servers[server].service;
        if !service.carries(self.servers[server].rate) {
            return Time::INFINITE;
        }
        match scheduling {
            Scheduling::Fifo => service.latency + others / service.rate,
            Scheduling::Blind => {
                (service.rate * service.latency + others) / self.residual(server, rate)
            }
        }
    }

    /// The rate that `server` leaves to flows of `rate`.
    pub fn residual(&self, server: usize, rate: Rate) -> Rate {
        let others = (self.servers[server].rate - rate).max(Rate::ZERO);
        (self.model.servers[server].service.rate - others).max(Rate::ZERO)
    }

    /// The burst with which flows leave `server`.
    fn leaving(&self, server: usize, arrival: Envelope, others: Data) -> Data {
        self.leaving_after(
            server,
            arrival,
            self.latency(self.model.scheduling, server, arrival.rate, others),
        )
    }

    /// The same, where it serves them at their own rate after `latency`.
    pub fn leaving_after(&self, server: usize, arrival: Envelope, latency: Time) -> Data {
        let held = (latency + self.model.servers[server].packet_time).min(self.delays[server]);
        let growth = if arrival.rate > Rate::ZERO { arrival.rate * held } else { Data::ZERO };
        (arrival.burst + growth) * self.margin
    }

    /// The most that can come by the inlet's line.
    pub fn line_of(&self, inlet: &Inlet, counts_ahead: bool) -> Option<Envelope> {
        let approach = inlet.approach?;
        let ahead = self.setting.ahead.get(approach.from).copied().filter(|_| counts_ahead);
        let line = self.model.servers[approach.from].line?;
        approach.limit(Envelope { burst: line.burst + ahead.unwrap_or_default(), ..line })
    }

    /// The server's inlets, with those that share a line taken together.
    pub fn feeds(&self, server: usize) -> impl Iterator<Item = Range<usize>> + use<'a> {
        let inlets = self.model.graph.inlets_at[server].clone();
        let feeds =
            self.model.graph.inlets[inlets.clone()].chunk_by(|a, b| a.approach == b.approach);
        feeds.scan(inlets.start, |start, feed| {
            *start += feed.len();
            Some(*start - feed.len()..*start)
        })
    }

    pub fn bucket_of(&self, feed: Range<usize>) -> Envelope {
        let buckets =
            self.inlets[feed].iter().map(|it| Envelope { burst: it.together, rate: it.rate });
        buckets.fold(Envelope::default(), |sum, bucket| sum + bucket)
    }

    /// How much more a feed can bring because its shaper runs ahead of its line.
    pub fn ahead_of_line(&self, feed: Range<usize>) -> Data {
        let (inlet, bucket) = (&self.model.graph.inlets[feed.start], self.bucket_of(feed));
        let burst = |counts_ahead| self.line_of(inlet, counts_ahead).unwrap_or_default().burst;
        (burst(true).min(bucket.burst) - burst(false)).max(Data::ZERO)
    }

    /// Sets the inlets' delays, and returns the longest stay.
    fn total_flow_delays(&mut self, server: usize) -> Time {
        let rate = self.model.servers[server].service.rate;
        let all: Data = self.feeds(server).map(|feed| self.ahead_of_line(feed)).sum();
        let longest = self.total_flow_delay(server, true);
        let in_line = if all > Data::ZERO { self.total_flow_delay(server, false) } else { longest };
        for feed in self.feeds(server) {
            let others = (all - self.ahead_of_line(feed.clone())).max(Data::ZERO);
            self.inlet_delays[feed].fill(longest.min(in_line + others / rate));
        }
        longest
    }

    /// TFA: the delay of all traffic together.
    fn total_flow_delay(&self, server: usize, counts_ahead: bool) -> Time {
        let Model { servers, shapes, .. } = self.model;
        let one = [servers[server].service];
        let several = shapes.map_or(self.setting.services, |shapes| shapes.services);
        let services = several.get(server).map_or(&one[..], Vec::as_slice);
        self.arrivals_at(server, counts_ahead).delay_through(services)
    }

    /// All traffic together, with each feed limited by the line that it uses.
    pub fn arrivals_at(&self, server: usize, counts_ahead: bool) -> Curve {
        let (mut total, mut limits) = (Curve::default(), Vec::new());
        for feed in self.feeds(server) {
            let inlet = &self.model.graph.inlets[feed.start];
            limits.clear();
            limits.push(self.bucket_of(feed));
            limits.extend(self.line_of(inlet, counts_ahead));
            // Networks with such curves have no pools, so each of their feeds is one inlet.
            if let Some(shapes) = self.model.shapes {
                limits.extend(self.delayed_sum(inlet, shapes.arrivals));
            }
            total.add_least_of(&mut limits);
        }
        total
    }

    /// The sum of an inlet's whole arrival curves, each shifted by its jitter so far.
    fn delayed_sum(&self, inlet: &Inlet, curves: &[Curve]) -> Vec<Envelope> {
        let mut sum = Curve::default();
        for hop in inlet.hops.clone() {
            let jitter = self.hops[hop].jitter;
            if !jitter.is_finite() {
                return Vec::new();
            }
            let pieces = curves[self.model.graph.hops[hop].flow()].pieces().into_iter();
            let shifted = pieces
                .map(|(_, piece)| Envelope { burst: piece.burst + piece.rate * jitter, ..piece });
            sum.add_least_of(&mut shifted.collect::<Vec<_>>());
        }
        sum.pieces().into_iter().map(|(_, bucket)| bucket).collect()
    }
}
