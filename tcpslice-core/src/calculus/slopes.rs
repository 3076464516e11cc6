//! How a weighted sum of delay bounds grows with each flow's rate: one sweep, backwards.
//!
//! It takes each burst to grow by its rate times the delays upstream, which is near enough to steer
//! an optimiser. No bound rests on it.

use super::curve::Envelope;
use super::findings::Findings;
use super::graph::Graph;
use super::peak::{Inflow, Peak};
use crate::units::{Rate, Time};

/// Keeps the slopes of a full link finite.
const LEAST_PART_LEFT: f64 = 1e-3;

/// What the sum gains at one server, for each second of its TFA delay, and otherwise for each bit of
/// burst and each bit/s that arrive there.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Stakes {
    pub delay: f64,
    pub burst: f64,
    pub rate: f64,
}

impl Findings {
    fn rate_left(&self, server: usize) -> Rate {
        let rate = self.servers[server].service.rate;
        (rate - self.loads[server].rate).max(rate * LEAST_PART_LEFT)
    }

    fn holds(&self, server: usize) -> Time {
        let stay = Some(self.stays[server]).filter(|stay| stay.is_finite());
        stay.unwrap_or_else(|| self.loads[server].burst / self.rate_left(server))
    }

    /// By flow, for each bit/s. The `stakes` become those that a higher priority is to add to its own.
    pub(crate) fn slopes(&self, graph: &Graph, flows: usize, stakes: &mut [Stakes]) -> Vec<f64> {
        let (mut slopes, mut downstream) = (vec![0.0; flows], vec![0.0; graph.hops.len()]);
        for &server in graph.feed_forward.iter().chain(&graph.cyclic).rev() {
            let inflow = |inlet: usize| Inflow {
                bucket: Envelope {
                    burst: self.inlets[inlet].together,
                    rate: self.inlets[inlet].rate,
                },
                line: graph.inlets[inlet]
                    .approach
                    .and_then(|it| it.limit(self.servers[it.from].line?)),
            };
            let (inlets, service) = (graph.inlets_at[server].clone(), self.servers[server].service);
            let peak = Peak::of(&mut inlets.clone().map(inflow).collect::<Vec<_>>(), service);
            let mut own = stakes[server];
            if !self.stays[server].is_finite() {
                // In any order, a server holds flows back for its bursts over the rate that it has left.
                let per_bit = std::mem::take(&mut own.delay) / self.rate_left(server).0;
                (own.burst, own.rate) =
                    (own.burst + per_bit, own.rate + per_bit * self.holds(server).0);
            }
            let per_bit = own.delay / service.rate.0;
            for inlet in inlets {
                let (through_tfa, mut upstream) = (per_bit * peak.weight_of(inflow(inlet)), 0.0);
                for index in graph.inlets[inlet].hops.clone() {
                    let (hop, state, burst) =
                        (graph.hops[index], self.hops[index], through_tfa + own.burst);
                    let earlier =
                        std::iter::successors(hop.parent(), |&it| graph.hops[it].parent());
                    let jitter: Time = earlier.map(|it| self.holds(graph.hops[it].server())).sum();
                    slopes[hop.flow()] += burst * jitter.0 + through_tfa * peak.at.0 + own.rate;
                    let onwards = burst + downstream[index];
                    hop.parent().inspect(|&parent| downstream[parent] += onwards);
                    upstream += onwards * state.arrival.rate.0;
                }
                graph.inlets[inlet].from.inspect(|&from| stakes[from].delay += upstream);
            }
            let busy = if peak.delay.is_finite() { (peak.delay + peak.at).0 } else { 0.0 };
            stakes[server] =
                Stakes { delay: 0.0, burst: own.burst + per_bit, rate: own.rate + per_bit * busy };
        }
        stakes.iter_mut().for_each(|stakes| stakes.delay = 0.0);
        slopes
    }
}
