//! What a packet pays for pools that take in what had no priority at the link before.
//!
//! A packet does not pay for the burst of the shaper that it came by, as that only made it early. But
//! another slice's borrowed packets can spend that burst, and then enter their pool at the next link,
//! ahead of a packet that has gained nothing from it.

use std::ops::Range;

use super::curve::Envelope;
use super::sweep::Sweep;
use crate::units::{Data, Rate};

impl Sweep<'_> {
    pub fn charge_for_excess(&mut self) {
        let graph = self.model.graph;
        for &server in graph.feed_forward.iter().chain(&graph.cyclic) {
            let rate = self.model.servers[server].service.rate;
            for feed in self.feeds(server) {
                for inlet in feed.clone() {
                    let excess = self.excess_ahead_of(inlet, feed.clone());
                    if excess > Data::ZERO {
                        let unpaid = excess.min(self.unpaid_burst(inlet, rate));
                        let delay = self.inlet_delays[inlet] + unpaid / rate;
                        self.inlet_delays[inlet] = delay.min(self.delays[server]);
                    }
                }
            }
        }
    }

    /// A pool's own excess does not count, as its slice then has no promise.
    fn excess_ahead_of(&self, inlet: usize, feed: Range<usize>) -> Data {
        let inlets = &self.model.graph.inlets;
        let is_of_pools = |&it: &usize| inlets[it].from.is_none() && inlets[it].approach.is_some();
        let Some(pools) = feed.clone().find(is_of_pools) else { return Data::ZERO };
        let bursts = self.hops[inlets[pools].hops.clone()].iter().map(|hop| hop.arrival.burst);
        let own = bursts.reduce(Data::min).filter(|_| inlet == pools).unwrap_or_default();
        (self.inlets[pools].apart - own).min(self.ahead_of_line(feed))
    }

    /// A shaper that is fed by one line of its own rate, and by nothing else, runs ahead only by what
    /// that line does. So along such a chain the burst is paid for once.
    fn unpaid_burst(&self, inlet: usize, rate: Rate) -> Data {
        let inlets = &self.model.graph.inlets;
        let line = |inlet: usize, counts_ahead| self.line_of(&inlets[inlet], counts_ahead);
        let Some((ahead, plain)) = line(inlet, true).zip(line(inlet, false)) else {
            return Data::ZERO;
        };
        let only_feed_before = |inlet: usize| {
            let server = inlets[inlet].approach?.from;
            let mut feeds =
                self.feeds(server).filter(|it| self.bucket_of(it.clone()) != Envelope::default());
            let feed = feeds.next().filter(|_| feeds.next().is_none())?;
            let rates = [line(inlet, false)?.rate, line(feed.start, false)?.rate];
            (rates == [rate; 2] && self.model.servers[server].service.rate == rate).then_some(feed)
        };
        let chain = std::iter::successors(only_feed_before(inlet), |it| only_feed_before(it.start));
        let paid = chain.take(self.model.servers.len()).map(|feed| {
            feed.clone()
                .map(|it| self.excess_ahead_of(it, feed.clone()))
                .fold(Data::INFINITE, Data::min)
        });
        (ahead.burst - plain.burst - paid.sum()).max(Data::ZERO)
    }
}
