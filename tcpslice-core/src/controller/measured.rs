//! What senders have measured, and which of it the controller believes.

use std::collections::BTreeMap;

use tcpslice_common::progress::Limit;
use tcpslice_common::units::Nanos;
use tcpslice_common::watch::{Reading, Verdict};

use super::connections::{Connection, State, name_of};
use super::ids::ConnectionId;
use super::survey::Survey;
use crate::network::Network;
use crate::protocol::WatchReport;
use crate::units::{Rate, Time};

/// One estimate of the one-way delay for each second in which a connection sends.
#[derive(Clone, Debug, Default)]
pub struct DelayHistogram {
    /// How many were at most each of [`Self::EDGES`].
    pub cumulative: [u64; Self::EDGES.len()],
    pub count: u64,
    pub sum: Time,
}

impl DelayHistogram {
    /// In seconds.
    pub const EDGES: [f64; 13] =
        [1e-4, 2e-4, 5e-4, 1e-3, 2e-3, 5e-3, 0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1.0];

    fn observe(&mut self, delay: Time) {
        for (count, edge) in self.cumulative.iter_mut().zip(Self::EDGES) {
            *count += u64::from(delay.0 <= edge);
        }
        (self.count, self.sum) = (self.count + 1, self.sum + delay);
    }
}

/// By slice name.
#[derive(Default)]
pub(super) struct Delays(BTreeMap<String, DelayHistogram>);

impl Delays {
    pub fn of(&self, slice: &str) -> DelayHistogram {
        self.0.get(slice).cloned().unwrap_or_default()
    }

    pub fn observe(&mut self, slice: &str, delay: Time) {
        self.0.entry(slice.to_owned()).or_default().observe(delay);
    }

    pub fn follow(&mut self, network: &Network) {
        self.0.retain(|name, _| network.slices.iter().any(|slice| slice.name == *name));
    }
}

impl Connection {
    /// A sender takes its way to be half of the round trip, and the file may know better.
    fn one_way(&self, reading: Reading) -> Time {
        let longer_back = (self.trace.way_back.latency - self.path.latency) * 0.5;
        (Time::from(Nanos(reading.delay_ns)) - longer_back).max(Time::ZERO)
    }
}

/// A rate counts as reached at this part of it.
const REACHED: f64 = 0.9;
/// Its own bucket holds a sender closer to `max_rate` than that.
const AT_MAX_RATE: f64 = 0.97;
const SHARED_LINK: &str = "its share of a full link";

/// `None` where the sender itself has met nothing but its rate.
fn own_limit(limit: Limit) -> Option<&'static str> {
    match limit {
        Limit::Application | Limit::Rate => None,
        Limit::Receiver => Some("the receiver's window"),
        Limit::Window => Some("its congestion window"),
        Limit::Loss => Some("packet loss"),
        Limit::Queue => Some(SHARED_LINK),
    }
}

impl Survey<'_> {
    /// `None` where delayed ACKs or packets without a promise may have spoilt it.
    fn believed<'a>(&self, flow: &'a Connection) -> Option<&'a WatchReport> {
        let peer = flow.peer?;
        let slice_id = self.file.network.slices[flow.slice?].terms().slice_id;
        let is_covered = match flow.state {
            State::Pooled => !flow.path.rated.iter().any(|&link| {
                self.uses
                    .on(link)
                    .any(|it| it.latest.slice_id == slice_id && it.is_exceeded(self.now))
            }),
            _ => flow.state.has_grant(),
        };
        let watch = flow.watch.as_ref().filter(|_| is_covered)?;
        (watch.is_paced || self.agents.all()[peer].acks_promptly).then_some(watch)
    }

    pub(super) fn measured_delay(&self, flow: &Connection) -> Option<Time> {
        Some(flow.one_way(self.believed(flow)?.reading?))
    }

    /// How measurement contradicts its promise, if it does.
    pub(super) fn lateness(&self, flow: &Connection) -> Option<String> {
        self.excess_delay(flow).or_else(|| self.lacking_rate(flow))
    }

    fn lacking_rate(&self, flow: &Connection) -> Option<String> {
        let (watch, sent) = (flow.watch.filter(|_| flow.state.has_grant())?, flow.source?.measured);
        if watch.is_held_by_loss {
            return Some(format!(
                "packet loss holds it to {:.1} of its {:.1} Mbit/s; a hop likely drops packets, or \
                 is slower than the file says",
                sent.mbit(),
                self.ledger.entries(flow.id).rate().mbit()
            ));
        }
        let min_rate = self.file.network.slices[flow.slice?].min_rate;
        watch.is_under_min_rate.then(|| {
            let cause = own_limit(watch.limit).unwrap_or("a host that stalls, or an outage");
            format!("it delivers less than its min_rate of {min_rate}, because of {cause}")
        })
    }

    /// What holds its rate down: what its sender has met, or else what the plan has.
    pub(super) fn limited_by(&self, flow: &Connection) -> Option<String> {
        let (source, network) = (flow.source?, &self.file.network);
        let watch = flow.watch.unwrap_or_default();
        let is_short = source.measured < self.ledger.entries(flow.id).rate() * REACHED;
        let is_free = source.mode.borrows() || !flow.state.has_grant();
        let max_rate = flow.slice.map_or(Rate::INFINITE, |slice| network.slices[slice].max_rate);
        let own = match watch.limit {
            Limit::Receiver if source.demand.is_finite() => own_limit(Limit::Receiver),
            _ if source.demand.is_finite() => Some("its demand"),
            _ if watch.verdict == Verdict::HeldBack => Some("its delay, as measured"),
            _ if watch.is_held_by_loss => own_limit(Limit::Loss),
            _ if is_free
                && (watch.limit == Limit::Rate || source.measured >= max_rate * AT_MAX_RATE) =>
            {
                Some("max_rate")
            }
            limit if is_free => {
                Some(self.total_in_the_way(flow).unwrap_or(own_limit(limit).unwrap_or(SHARED_LINK)))
            }
            limit => own_limit(limit).filter(|_| is_short),
        };
        own.map(str::to_owned).or_else(|| {
            let policer = self.ledger.entries(flow.id).policer()?;
            let constraint = policer.constraint.filter(|_| flow.state == State::Admitted)?;
            let name = |key: u64| {
                name_of(self.connections.get(ConnectionId::of_key(key)).map(|it| &it.key))
            };
            Some(constraint.describe(network, name))
        })
    }

    /// For a sender that is not paced, whose slice's total drops what it sends beyond.
    fn total_in_the_way(&self, flow: &Connection) -> Option<&'static str> {
        let slice = &self.file.network.slices[flow.slice?];
        let mut uses = flow.path.rated.iter().flat_map(|&link| self.uses.on(link));
        uses.any(|it| {
            it.latest.slice_id == slice.terms().slice_id
                && it.latest.sent >= slice.total_max_rate * REACHED
        })
        .then_some("total_max_rate")
    }

    fn excess_delay(&self, flow: &Connection) -> Option<String> {
        let (watch, promised) = (self.believed(flow)?, self.file.network.slices[flow.slice?].delay);
        let (delay, sent) = (flow.one_way(watch.evidence), flow.source?.measured);
        let millis = |time: Time| format!("{:.1} ms", time.0 * 1e3);
        let figures = format!(
            "a round trip of {} puts its delay at about {}, where {promised} is promised",
            millis(Nanos(watch.evidence.round_trip_ns).into()),
            millis(delay)
        );
        match watch.verdict {
            Verdict::HeldBack => Some(format!(
                "{figures}; it holds back to {:.1} Mbit/s to keep the delay, so a hop is likely \
                 slower than the file says",
                sent.mbit()
            )),
            Verdict::Far if delay > promised => Some(format!(
                "{figures}; no round trip has been short enough, so the path likely has more \
                 latency than the file says, or a queue that never empties"
            )),
            Verdict::Late if delay > promised => Some(format!(
                "{figures}; its packets likely wait behind other traffic, at a hop that the file \
                 leaves out or rates too high"
            )),
            _ => None,
        }
    }
}
