//! What senders have measured, and which of it the controller believes.

use tcpslice_common::host::progress::Limit;
use tcpslice_common::host::watch::{Reading, Verdict};
use tcpslice_common::units::Nanos;

use crate::controller::flows::flow::Flow;
use crate::controller::flows::reason::Lateness;
use crate::controller::flows::state::FlowState;
use crate::controller::tunables::{AT_MAX_RATE, RATE_REACHED};
use crate::controller::view::View;
use crate::protocol::WatchReport;
use crate::units::{Rate, Time};

impl Flow {
    /// A sender takes its way to be half of the round trip, and the file may know better.
    pub(crate) fn one_way(&self, reading: Reading) -> Time {
        let longer_back = (self.trace.way_back.latency - self.path.latency) * 0.5;
        (Time::from(Nanos(reading.delay_ns)) - longer_back).max(Time::ZERO)
    }
}

const SHARED_LINK: &str = "its share of a full link";

/// `None` where the sender itself has met nothing but its rate.
pub(crate) fn own_limit(limit: Limit) -> Option<&'static str> {
    match limit {
        Limit::Application | Limit::Rate => None,
        Limit::Receiver => Some("the receiver's window"),
        Limit::Window => Some("its congestion window"),
        Limit::Loss => Some("packet loss"),
        Limit::Queue => Some(SHARED_LINK),
    }
}

impl View<'_> {
    /// Whether its packets have a promise.
    fn is_covered(&self, flow: &Flow) -> Option<bool> {
        let slice = &self.model.network.slices[flow.slice?];
        let slice_id = slice.terms().slice_id;
        Some(match flow.state {
            FlowState::Pooled if slice.messages.is_none() => flow.path.rated.is_empty(),
            FlowState::Pooled if self.is_undeclared(flow.slice?, &flow.path) => false,
            FlowState::Pooled => !flow.path.rated.iter().any(|&link| {
                self.uses
                    .on(link)
                    .any(|it| it.latest.slice_id == slice_id && it.is_exceeded(self.now))
            }),
            _ => flow.state.has_grant(),
        })
    }

    /// `None` where delayed ACKs or packets without a promise may have spoilt it.
    fn believed<'a>(&self, flow: &'a Flow) -> Option<&'a WatchReport> {
        let (peer, is_covered) = (flow.peer?, self.is_covered(flow)?);
        let watch = flow.watch.as_ref().filter(|_| is_covered)?;
        // A peer that has not agreed on ECN may be a stock socket, whatever its host runs.
        let acks_promptly = self.agents.all()[peer].acks_promptly && !flow.is_tried_without_ecn;
        (watch.is_paced || acks_promptly).then_some(watch)
    }

    pub(crate) fn measured_delay(&self, flow: &Flow) -> Option<Time> {
        Some(flow.one_way(self.believed(flow)?.reading?))
    }

    pub(crate) fn lateness(&self, flow: &Flow) -> Option<Lateness> {
        let (watch, promised) =
            (flow.watch?, self.model.network.slices[flow.slice?].promised_delay());
        let is_over = flow.one_way(watch.evidence) > promised;
        match self.believed(flow).map(|watch| watch.verdict) {
            Some(Verdict::HeldBack) if promised.is_finite() => Some(Lateness::BacksOff),
            Some(Verdict::Far) if is_over => Some(Lateness::LongPath),
            Some(Verdict::Late) if is_over => Some(Lateness::Queued),
            _ if watch.loses_messages && promised.is_finite() && self.is_covered(flow)? => {
                Some(Lateness::LostMessage)
            }
            _ if !flow.state.has_grant() => None,
            _ if watch.is_held_by_loss => Some(Lateness::HeldByLoss),
            _ => watch.is_under_min_rate.then_some(Lateness::UnderMinRate),
        }
    }

    /// What holds its rate down: what its sender has met, or else what sets its price.
    pub(crate) fn limited_by(&self, flow: &Flow) -> Option<String> {
        let (source, network) = (flow.source?, &self.model.network);
        let watch = flow.watch.unwrap_or_default();
        let is_short = source.measured < self.ledger.entries(flow.id).rate() * RATE_REACHED;
        let is_free = source.mode.borrows() || !flow.state.has_grant();
        let max_rate = flow.slice.map_or(Rate::INFINITE, |slice| network.slices[slice].max_rate);
        let own = match watch.limit {
            Limit::Receiver if source.demand.is_finite() => own_limit(Limit::Receiver),
            _ if source.demand.is_finite() => Some("its demand"),
            _ if watch.verdict == Verdict::HeldBack => Some("its delay, as measured"),
            _ if watch.is_held_by_loss => own_limit(Limit::Loss),
            _ if is_free && source.measured >= max_rate * AT_MAX_RATE => Some("max_rate"),
            // It may only have met `max_rate` with a burst, or its grant before it left that.
            Limit::Rate if is_free => {
                Some("max_rate").filter(|_| source.measured >= max_rate * RATE_REACHED)
            }
            limit if is_free => {
                Some(self.total_in_the_way(flow).unwrap_or(own_limit(limit).unwrap_or(SHARED_LINK)))
            }
            limit => own_limit(limit).filter(|_| is_short),
        };
        own.map(str::to_owned).or_else(|| {
            let policer = self.ledger.entries(flow.id).policer()?;
            let constraint = self.readout().and_then(|it| it.constraint(flow.id));
            let constraint =
                constraint.or(policer.constraint).filter(|_| flow.state == FlowState::Admitted)?;
            Some(constraint.describe(network, |key| self.flows.name_of_key(key)))
        })
    }

    /// For a sender that is not paced, whose slice's total drops what it sends beyond.
    fn total_in_the_way(&self, flow: &Flow) -> Option<&'static str> {
        let slice = &self.model.network.slices[flow.slice?];
        let mut uses = flow.path.rated.iter().flat_map(|&link| self.uses.on(link));
        uses.any(|it| {
            it.latest.slice_id == slice.terms().slice_id
                && it.latest.sent >= slice.total_max_rate * RATE_REACHED
        })
        .then_some("total_max_rate")
    }
}
