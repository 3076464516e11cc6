//! What the two ends of a connection remember, and the law that its sender obeys.

use std::sync::Arc;

use tcpslice_common::abi::{Carries, SourceRecord};
use tcpslice_common::crossing::Crossing;
use tcpslice_common::echo::Echo;
use tcpslice_common::lending::Borrower;
use tcpslice_common::marker::{Meter, Policy};
use tcpslice_common::messages::Declared;
use tcpslice_common::packet::Ecn;
use tcpslice_common::promise::Promise;
use tcpslice_common::sender::{Congestion, Limits, Sender, Tcp, Timing};
use tcpslice_common::source::{Ack, Grant};
use tcpslice_common::units::{Bps, Nanos};
use tcpslice_common::watch::Watch;

use super::application::Application;
use super::cubic::Cubic;
use super::events::Loss;
use super::packet::Framing;
use super::stream::Stream;
use crate::controller::sampling::{MeterSampler, SourceSampler, WatchSampler};
use crate::network::{NodeId, Path, Reroute, Route};
use crate::results::Conduct;
use crate::units::{Data, Time};

/// What a handshake takes beside the links' latency.
const HOST_ROUND_TRIP: Nanos = Nanos::from_micros(50);
/// Linux's largest send buffer.
const SEND_BUFFER_BYTES: u64 = 4 << 20;

pub(super) struct Sliced {
    pub record: SourceRecord,
    pub grant: Option<Grant>,
    pub declared: Declared,
    pub sampler: SourceSampler,
    /// The look that its sampler has asked for.
    pub watched_at: Option<Nanos>,
    pub sender: Sender,
    pub promise: Promise,
    pub watch: Watch,
    pub watch_sampler: WatchSampler,
    /// As its sender said of the latest send.
    pub may_borrow: bool,
    pub conduct: Conduct,
    pub ignores_marks: bool,
}

pub(super) enum Law {
    Sliced(Box<Sliced>),
    Cubic(Cubic),
    Udp(Bps),
}

#[derive(Default)]
pub(super) struct Receiver {
    pub echo: Echo,
    pub received: u64,
    pub unacked: u32,
    pub latest_sent: Nanos,
    pub ack_due: Nanos,
    pub timer_is_set: bool,
    /// It runs no tcpslice.
    pub is_stock: bool,
}

/// One connection's entry in the marker of one node.
#[derive(Clone, Default)]
pub(super) struct Entry {
    pub node: NodeId,
    pub crossing: Option<Crossing>,
    pub policy: Option<Policy>,
    pub meter: Meter,
    pub sampler: MeterSampler,
    pub borrower: Borrower,
}

/// As in Linux, it lasts until all that was sent before it has arrived.
pub(super) struct Recovery {
    sent_bytes: u64,
    ends_at: Nanos,
}

pub(super) struct Connection {
    /// Into the file's flows, and after them its background traffic.
    pub flow: usize,
    pub law: Law,
    /// `None` for background traffic.
    pub slice_id: Option<u32>,
    pub host: NodeId,
    pub path: Arc<Path>,
    pub way_back: Arc<Path>,
    pub reroute: Option<Reroute>,
    /// For the nodes whose markers it has met.
    pub data_entries: Vec<Entry>,
    pub ack_entries: Vec<Entry>,
    /// When its application starts and stops writing.
    pub start: Nanos,
    pub stop: Nanos,
    /// `None` if it writes messages.
    pub application: Option<Application>,
    pub stream: Stream,
    pub receiver: Receiver,
    pub received_bytes: u64,
    pub sent_bytes: u64,
    /// In segments.
    pub sent: u64,
    pub acked: u64,
    pub lost: u64,
    /// The segments that it has sent again, less those that the receiver has reported as duplicates.
    pub repairs: u32,
    /// `acked` when it last noticed a loss.
    pub acked_at_loss: u64,
    pub smoothed_rtt: Nanos,
    pub next_send: Nanos,
    pub recovery: Option<Recovery>,
    pub wakes_at: Option<Nanos>,
    /// To its agent. Its last packets may still be under way.
    pub is_closed: bool,
    pub is_finished: bool,
}

impl Connection {
    pub fn new(flow: usize, law: Law, route: &Route, way_back: Arc<Path>, end: Nanos) -> Self {
        Self {
            flow,
            law,
            slice_id: None,
            host: route.from,
            reroute: None,
            data_entries: Vec::new(),
            ack_entries: Vec::new(),
            smoothed_rtt: (route.path.latency + way_back.latency).nanos() + HOST_ROUND_TRIP,
            path: Arc::clone(&route.path),
            way_back,
            start: route.start.nanos().min(end),
            stop: route.stop.nanos().min(end),
            application: None,
            stream: Stream::default(),
            receiver: Receiver::default(),
            received_bytes: 0,
            sent_bytes: 0,
            sent: 0,
            acked: 0,
            lost: 0,
            repairs: 0,
            acked_at_loss: 0,
            next_send: Nanos(0),
            recovery: None,
            wakes_at: None,
            is_closed: false,
            is_finished: false,
        }
    }

    pub fn is_rerouted(&self, now: Nanos) -> bool {
        self.reroute.as_ref().is_some_and(|reroute| reroute.at.nanos() <= now)
    }

    pub fn path(&self, is_rerouted: bool) -> &Path {
        self.reroute.as_ref().filter(|_| is_rerouted).map_or(&self.path, |reroute| &reroute.path)
    }

    pub fn entry(&mut self, carries: Carries, node: NodeId) -> &mut Entry {
        let entries =
            if carries == Carries::Data { &mut self.data_entries } else { &mut self.ack_entries };
        let index = entries.iter().position(|entry| entry.node == node).unwrap_or_else(|| {
            entries.push(Entry { node, ..Entry::default() });
            entries.len() - 1
        });
        &mut entries[index]
    }

    pub fn sliced(&mut self) -> Option<&mut Sliced> {
        match &mut self.law {
            Law::Sliced(sliced) => Some(sliced),
            _ => None,
        }
    }

    pub fn is_udp(&self) -> bool {
        matches!(self.law, Law::Udp(_))
    }

    /// Only the kernel's sender has Linux's unpaced start.
    pub fn runs_sender(&self) -> bool {
        matches!(&self.law, Law::Sliced(sliced) if !sliced.ignores_marks)
    }

    pub fn ecn(&self) -> Ecn {
        if matches!(self.law, Law::Sliced(_)) { Ecn::ECT_0 } else { Ecn::NOT_ECT }
    }

    pub fn in_flight(&self) -> u32 {
        if self.is_udp() { 0 } else { (self.sent - self.acked - self.lost) as u32 }
    }

    /// Nothing is under way. No ACK says so of a flow's datagrams, which get until it is closed.
    pub fn is_settled(&self) -> bool {
        if self.is_udp() {
            self.slice_id.is_none() || self.is_closed
        } else {
            self.in_flight() == 0
        }
    }

    /// Takes whole segments from an application that writes no messages. Returns when it will
    /// have written one, if it has none now.
    pub fn refill(&mut self, framing: Framing, now: Nanos) -> Option<Nanos> {
        let (application, mss) = (self.application?, u64::from(framing.mss));
        let (age, frame) =
            (Time::from(now.since(self.start)), Data::from_bytes(framing.frame_bytes()));
        let waiting = application.waiting(age, frame * (self.stream.sent_bytes() / mss) as f64);
        let segments = ((waiting / frame) as u64).min(SEND_BUFFER_BYTES / mss);
        self.stream.set_unsent(segments * mss);
        (segments == 0)
            .then(|| now + application.time_to_write(age, frame - waiting).nanos() + Nanos(1))
    }

    /// Also returns whether its agent should hear of it at once.
    pub fn limits(&mut self, framing: Framing, now: Nanos) -> (Limits, bool) {
        let tcp = Tcp {
            now,
            next_send: self.next_send,
            smoothed_rtt: self.smoothed_rtt,
            mss: framing.mss,
            header_bytes: framing.header_bytes,
            in_flight: self.in_flight(),
            sendable_bytes: self.stream.unsent_bytes().min(SEND_BUFFER_BYTES) as u32,
            segments_sent: self.sent.min(u32::MAX.into()) as u32,
            sent_bytes: self.sent_bytes,
            has_lost_segments: self.stream.has_lost(),
        };
        let paced = |window: u32, rate: Bps| {
            let payload =
                rate.bytes_per_second() * u64::from(framing.mss) / u64::from(framing.frame_bytes());
            Limits { window, payload_bytes_per_second: payload.max(1) }
        };
        match &mut self.law {
            Law::Udp(rate) => (paced(u32::MAX, *rate), false),
            Law::Cubic(cubic) => {
                let window = cubic.before_send(tcp.in_flight, tcp.smoothed_rtt, now);
                (Limits { window, payload_bytes_per_second: Limits::UNPACED }, false)
            }
            Law::Sliced(sliced) if sliced.ignores_marks => {
                let SourceRecord { law, backlog, .. } = &mut sliced.record;
                law.before_send(sliced.grant.as_ref(), now);
                let is_news = backlog.note(tcp.sendable_bytes.saturating_sub(tcp.mss), now);
                (paced(u32::MAX, Bps(law.grant.terms.max_rate_bps)), is_news)
            }
            Law::Sliced(sliced) => {
                let Sliced { record, grant, declared, sender, may_borrow, .. } = &mut **sliced;
                let had_borrowed = sender.may_borrow();
                let answer = sender.before_send(record, grant.as_ref(), declared, &tcp);
                *may_borrow = had_borrowed || sender.may_borrow();
                answer
            }
        }
    }

    /// Returns whether its agent should hear of it at once.
    pub fn on_ack(&mut self, ack: &Ack, timing: Timing) -> bool {
        let has_recovered = self.recovery.take_if(|it| ack.now >= it.ends_at).is_some();
        let in_flight = self.in_flight();
        match &mut self.law {
            Law::Cubic(cubic) if self.recovery.is_none() => {
                cubic.on_ack(ack, timing.round_trip, self.repairs);
            }
            Law::Sliced(sliced) => {
                let Sliced { record, sender, ignores_marks, watch, promise, .. } = &mut **sliced;
                record.sent_bytes = self.sent_bytes;
                if has_recovered {
                    sender.on_congestion(Some(&mut record.law), Congestion::None, ack.now);
                }
                sender.on_ack((!*ignores_marks).then_some(&mut record.law), ack, in_flight);
                return sender.check_promise(record, watch, promise, ack, timing);
            }
            Law::Cubic(_) | Law::Udp(_) => {}
        }
        false
    }

    pub fn on_loss(&mut self, loss: Loss, now: Nanos) {
        let repairs = self.repairs;
        self.repairs += 1;
        let (offset, is_timeout) = match loss {
            Loss::Gap(segment) | Loss::Timeout(segment) => {
                self.stream.lose(segment);
                (self.lost, self.acked_at_loss) = (self.lost + 1, self.acked);
                (segment.offset, matches!(loss, Loss::Timeout(_)) && self.in_flight() == 0)
            }
            Loss::Spurious => (u64::MAX, false),
        };
        let ends_at = now + self.smoothed_rtt;
        match self.recovery.as_mut().filter(|it| now < it.ends_at) {
            Some(recovery) if offset < recovery.sent_bytes => recovery.ends_at = ends_at,
            Some(_) => {}
            None => {
                self.recovery = Some(Recovery { sent_bytes: self.stream.sent_bytes(), ends_at });
                self.enter(Congestion::Loss, repairs, now);
            }
        }
        if is_timeout {
            self.enter(Congestion::Timeout, repairs, now);
        }
    }

    fn enter(&mut self, state: Congestion, repairs: u32, now: Nanos) {
        match &mut self.law {
            Law::Cubic(cubic) if state == Congestion::Timeout => cubic.on_timeout(),
            Law::Cubic(cubic) => cubic.on_loss(repairs, now),
            Law::Sliced(sliced) => {
                sliced.sender.on_congestion(Some(&mut sliced.record.law), state, now);
            }
            Law::Udp(_) => {}
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::sim::packet::Span;

    #[test]
    fn a_recovery_lasts_while_its_own_segments_are_lost_again() {
        let window_after = |lost_offsets: [u64; 3]| {
            let (node, path) = (NodeId::default(), Arc::<Path>::default());
            let route = Route { from: node, to: node, path, start: Time(0.0), stop: Time(1.0) };
            let mut connection =
                Connection::new(0, Law::Cubic(Cubic::NEW), &route, Arc::default(), Nanos(0));
            connection.stream.set_unsent(1_000);
            connection.stream.send(1_000);
            connection.sent = 10;
            for (offset, now_us) in lost_offsets.into_iter().zip([0, 40, 80]) {
                connection
                    .on_loss(Loss::Gap(Span { offset, bytes: 100 }), Nanos::from_micros(now_us));
            }
            let Law::Cubic(cubic) = connection.law else { unreachable!() };
            cubic.window as u32
        };
        assert_eq!(window_after([0, 0, 0]), 7);
        assert_eq!(window_after([0, 1_000, 1_100]), 4);
    }
}
