//! Path TFA: TFA for one packet, which does not pay for the burst growth of its *companions*.
//!
//! Flows bunch up when a server holds their early packets for longer than their late ones. But what
//! is just ahead of a packet in a FIFO queue has waited as long as the packet has. So for each
//! second that the packet has spent with them, its companions' burst is less by their rate.

use super::curve::Envelope;
use super::graph::Graph;
use super::peak::{Inflow, Peak};
use super::sweep::Sweep;
use crate::units::{Data, Rate, Time};

/// One hop's wait is at most `most`, less `refunds[k]` of the wait at each earlier hop k.
struct Limit {
    most: Time,
    refunds: Vec<f64>,
}

/// It visits all hops at each of the path's servers, so it is for small networks.
pub(super) fn delay(sweep: &Sweep<'_>, end: usize) -> Time {
    let (graph, mut path) = (sweep.model.graph, Vec::new());
    path.extend(std::iter::successors(Some(end), |&hop| graph.hops[hop].parent()));
    path.reverse();
    let (mut limits, mut waits) = (Vec::<Limit>::new(), Vec::<Time>::new());
    for (at, &hop) in path.iter().enumerate() {
        let (own, server) = (graph.hops[hop].inlet(), graph.hops[hop].server());
        let rates = companions(sweep, graph, &path[..=at]);
        let refund: Data = rates.iter().zip(&waits).map(|(&rate, &wait)| rate * wait).sum();
        let inflow = |inlet: usize| {
            let (load, less) =
                (sweep.inlets[inlet], if inlet == own { refund } else { Data::ZERO });
            let bucket = Envelope { burst: load.together - less, rate: load.rate };
            Inflow { bucket, line: sweep.line_of(&graph.inlets[inlet], inlet != own) }
        };
        let service = sweep.model.servers[server].service;
        let peak =
            Peak::of(&mut graph.inlets_at[server].clone().map(inflow).collect::<Vec<_>>(), service);
        if !peak.delay.is_finite() {
            return Time::INFINITE;
        }
        let weight = peak.weight_of(inflow(own));
        let refunds = rates.iter().map(|&rate| rate / service.rate * weight).collect();
        limits.push(Limit { most: peak.delay + refund / service.rate * weight, refunds });
        waits.push(peak.delay);
    }
    // By duality, any multipliers that count each wait at least once bound their sum.
    let (mut owed, mut sum) = (vec![1.0_f64; path.len()], Time::ZERO);
    for (at, Limit { most, refunds }) in limits.into_iter().enumerate().rev() {
        let multiplier = owed[at].max(0.0);
        sum += most * multiplier;
        owed.iter_mut().zip(refunds).for_each(|(owed, refund)| *owed -= multiplier * refund);
    }
    sum
}

/// For each hop of `path` but the last: the rate of the flows that take the path from there on.
fn companions(sweep: &Sweep<'_>, graph: &Graph, path: &[usize]) -> Vec<Rate> {
    let (last, mut rates) = (path.len() - 1, vec![Rate::ZERO; path.len() - 1]);
    for hop in graph.inlets[graph.hops[path[last]].inlet()].hops.clone() {
        let own = std::iter::successors(Some(hop), |&it| graph.hops[it].parent());
        let shared = (0..last).rev().zip(own);
        for (at, _) in shared
            .take_while(|&(at, it)| graph.hops[it].inlet() == graph.hops[path[at + 1]].inlet())
        {
            rates[at] += sweep.hops[hop].arrival.rate;
        }
    }
    rates
}
