//! The two ends of a connection. Segments are counted and not numbered: a sender learns of each
//! drop one round trip later, and sends another segment in its place.

use std::net::SocketAddr;
use std::sync::Arc;

use tcpslice_common::abi::SourceRecord;
use tcpslice_common::echo::Echo;
use tcpslice_common::flow::FlowKey;
use tcpslice_common::packet::Ecn;
use tcpslice_common::reno::Reno;
use tcpslice_common::source::{Ack, Grant, Mode, UNPACED_SEGMENTS};
use tcpslice_common::units::{Bps, Nanos};

use super::World;
use super::application::Application;
use super::cubic::Cubic;
use super::events::Event;
use super::links::{Carries, Entry, Packet};
use crate::controller::sampling::SourceSampler;
use crate::network::{BackgroundKind, Network, NodeId, Path, PathFinder, Route};
use crate::results::Delivery;
use crate::units::{Data, Time};

const ACK_BYTES: u32 = 70;
/// Linux's shortest delayed ACK and retransmission timers.
const DELAYED_ACK: Nanos = Nanos::from_millis(40);
const RETRANSMISSION: Nanos = Nanos::from_millis(200);

pub(super) struct Sliced {
    pub record: SourceRecord,
    pub grant: Option<Grant>,
    pub sampler: SourceSampler,
    reno: Reno,
    ignores_marks: bool,
}

pub(super) enum Sender {
    Sliced(Box<Sliced>),
    Cubic(Cubic),
    Udp(Bps),
}

#[derive(Default)]
struct Receiver {
    echo: Echo,
    received: u64,
    unacked: u32,
    latest_sent: Nanos,
    ack_due: Nanos,
    timer_is_set: bool,
}

pub(super) struct Connection {
    pub sender: Sender,
    pub host: NodeId,
    pub path: Arc<Path>,
    pub way_back: Arc<Path>,
    /// One for each link of the path, and of the way back.
    pub data_entries: Vec<Entry>,
    pub ack_entries: Vec<Entry>,
    pub start: Nanos,
    pub stop: Nanos,
    pub received_bytes: u64,
    application: Application,
    receiver: Receiver,
    sent: u64,
    acked: u64,
    lost: u64,
    smoothed_rtt: Nanos,
    next_send: Nanos,
    /// Losses before this belong to the last cut of the window.
    recovering_until: Nanos,
    timer_is_set: bool,
    is_closed: bool,
}

impl Connection {
    pub fn all(network: &Network, end: Nanos) -> Result<Vec<Self>, String> {
        let mut finder = PathFinder::new(network);
        let mut new = |route: &Route, sender: Sender, application: Application| {
            let way_back = finder.path(network, route.to, route.from).unwrap_or_default();
            Self {
                sender,
                host: route.from,
                data_entries: vec![Entry::default(); route.path.links.len()],
                ack_entries: vec![Entry::default(); way_back.links.len()],
                smoothed_rtt: (route.path.latency + way_back.latency).nanos(),
                path: Arc::clone(&route.path),
                way_back,
                start: route.start.nanos().min(end),
                stop: route.stop.nanos().min(end),
                received_bytes: 0,
                application,
                receiver: Receiver::default(),
                sent: 0,
                acked: 0,
                lost: 0,
                next_send: Nanos(0),
                recovering_until: Nanos(0),
                timer_is_set: false,
                is_closed: false,
            }
        };
        let mut all = Vec::new();
        for (flow, port) in network.flows.iter().zip(1..=u16::MAX) {
            let slice = &network.slices[flow.slice];
            let address = |node: NodeId, port: u16| {
                Some(SocketAddr::new(network.addresses_of(node).next()?, port))
            };
            let server =
                slice.rules.first().and_then(|rule| address(flow.route.to, rule.first_port as u16));
            let (client, server) = address(flow.route.from, port)
                .zip(server)
                .ok_or("the simulator has run out of ports for slices")?;
            let mut record =
                SourceRecord { flow: FlowKey::new(client, server), ..SourceRecord::default() };
            record.law.open(&slice.terms(), true);
            let sliced = Sliced {
                record,
                grant: None,
                sampler: SourceSampler::default(),
                reno: Reno::default(),
                ignores_marks: flow.ignores_marks,
            };
            all.push(new(&flow.route, Sender::Sliced(Box::new(sliced)), Application::of(flow)));
        }
        for traffic in &network.background {
            let sender = match traffic.kind {
                BackgroundKind::Cubic if traffic.route.path.rated.is_empty() => {
                    return Err(format!(
                        "`{}` crosses no rated link, so nothing would limit it",
                        traffic.name
                    ));
                }
                BackgroundKind::Cubic => Sender::Cubic(Cubic::NEW),
                BackgroundKind::Udp => Sender::Udp(traffic.rate.bps()),
            };
            all.push(new(&traffic.route, sender, Application::GREEDY));
        }
        Ok(all)
    }

    pub fn sliced(&mut self) -> Option<&mut Sliced> {
        match &mut self.sender {
            Sender::Sliced(sliced) => Some(sliced),
            _ => None,
        }
    }

    fn in_flight(&self) -> u32 {
        if matches!(self.sender, Sender::Udp(_)) {
            0
        } else {
            (self.sent - self.acked - self.lost) as u32
        }
    }

    /// The window, the segments to a send, and the pacing rate.
    fn limits(&self, frame_bytes: u32) -> (u32, u32, Bps) {
        let per_round_trip = |window: u32| {
            (Data::from_bytes(frame_bytes) * f64::from(2 * window)
                / Time::from(self.smoothed_rtt.max(Nanos(1_000))))
            .bps()
        };
        match &self.sender {
            Sender::Udp(rate) => (u32::MAX, 1, *rate),
            Sender::Cubic(cubic) => (cubic.window as u32, 1, per_round_trip(cubic.window as u32)),
            Sender::Sliced(sliced) => {
                let (law, terms) = (&sliced.record.law, &sliced.record.law.grant.terms);
                if sliced.ignores_marks {
                    (u32::MAX, 1, Bps(terms.max_rate_bps))
                } else if law.is_priced() {
                    (law.window(frame_bytes), terms.segments_per_send(frame_bytes), law.rate())
                } else {
                    (
                        sliced.reno.window(),
                        1,
                        per_round_trip(sliced.reno.window()).min(Bps(terms.max_rate_bps)),
                    )
                }
            }
        }
    }
}

impl World<'_> {
    pub(super) fn open(&mut self, index: usize) {
        if let Some(sliced) = self.connections[index].sliced() {
            sliced.record.law.await_grant(self.now);
            sliced.sampler = SourceSampler::new(&sliced.record, self.now);
            self.control.open.push(index);
        }
        self.send(index);
        self.report_source(index);
    }

    pub(super) fn wake(&mut self, index: usize) {
        self.connections[index].timer_is_set = false;
        self.send(index);
    }

    fn set_timer(&mut self, index: usize, at: Nanos) {
        let connection = &mut self.connections[index];
        if !std::mem::replace(&mut connection.timer_is_set, true) {
            self.events.push(at.min(connection.stop).max(self.now), Event::Send(index));
        }
    }

    fn send(&mut self, index: usize) {
        let (now, frame) = (self.now, self.network.control.max_packet);
        let connection = &mut self.connections[index];
        if now >= connection.stop {
            if connection.in_flight() == 0 && !std::mem::replace(&mut connection.is_closed, true) {
                self.unfinished -= 1;
                self.report_closed(index);
            }
            return;
        }
        if now < connection.next_send {
            return;
        }
        let (age, in_flight) = (Time::from(now.since(connection.start)), connection.in_flight());
        let waiting =
            connection.application.waiting(age, frame * (connection.sent - connection.lost) as f64);
        if let Some(sliced) = connection.sliced() {
            sliced.record.law.before_send(sliced.grant.as_ref(), now);
        }
        let (window, per_send, rate) = connection.limits(frame.bytes());
        let segments = per_send.min(window.saturating_sub(in_flight)).min((waiting / frame) as u32);
        let left = (waiting - frame * f64::from(per_send)).bytes();
        let (mut is_news, mut promised) = (false, false);
        if let Some(sliced) = connection.sliced() {
            is_news = sliced.record.backlog.note(if left < frame.bytes() { 0 } else { left }, now);
            sliced.record.sent_bytes += u64::from(segments * frame.bytes());
            promised = !sliced.ignores_marks
                && match sliced.record.law.grant.mode {
                    Mode::BestEffort => false,
                    Mode::Starting => self
                        .timeline
                        .plan_at(self.network, index, now)
                        .is_some_and(|plan| plan.admitted),
                    _ => true,
                };
        }
        if segments > 0 {
            let ecn = if connection.sliced().is_some() { Ecn::ECT_0 } else { Ecn::NOT_ECT };
            connection.sent += u64::from(segments);
            connection.next_send = now + rate.time_for(segments * frame.bytes()) + Nanos(1);
            let next_send = connection.next_send;
            self.set_timer(index, next_send);
            let carries = Carries::Data { promised };
            self.events.push(
                now,
                Event::Arrive(Packet {
                    connection: index,
                    crossed: 0,
                    bytes: frame.bytes(),
                    segments,
                    ecn,
                    sent: now,
                    carries,
                }),
            );
        } else if waiting < frame {
            let written = connection.application.time_to_write(age, frame - waiting);
            self.set_timer(index, now + written.nanos() + Nanos(1));
        }
        if is_news {
            self.report_source(index);
        }
    }

    pub(super) fn deliver(&mut self, packet: Packet) {
        match packet.carries {
            Carries::Data { promised } => self.on_data(packet, promised),
            Carries::Ack { received, ece } => self.on_ack(packet, received, ece),
        }
    }

    fn on_data(&mut self, packet: Packet, promised: bool) {
        let Packet { connection: index, segments, sent, .. } = packet;
        let (marked, bytes) = (packet.ecn == Ecn::CE, segments * packet.bytes);
        self.recorder.record(Delivery {
            flow: index,
            sent,
            arrived: self.now,
            segments,
            bytes,
            marked,
            promised,
        });
        let connection = &mut self.connections[index];
        connection.received_bytes += u64::from(bytes);
        if matches!(connection.sender, Sender::Udp(_)) {
            return;
        }
        let receiver = &mut connection.receiver;
        if let Some(ece) = receiver.echo.on_segment(marked, receiver.unacked > 0) {
            self.acknowledge(index, ece);
        }
        let receiver = &mut self.connections[index].receiver;
        receiver.received += u64::from(segments);
        receiver.unacked += segments;
        receiver.latest_sent = sent;
        if receiver.unacked >= 2 || receiver.received <= u64::from(UNPACED_SEGMENTS) {
            self.acknowledge(index, marked);
        } else {
            self.delay_ack(index, DELAYED_ACK);
        }
    }

    fn delay_ack(&mut self, index: usize, delay: Nanos) {
        let receiver = &mut self.connections[index].receiver;
        receiver.ack_due = self.now + delay;
        if !std::mem::replace(&mut receiver.timer_is_set, true) {
            self.events.push(receiver.ack_due, Event::AckTimer(index));
        }
    }

    pub(super) fn on_ack_timer(&mut self, index: usize) {
        let receiver = &mut self.connections[index].receiver;
        receiver.timer_is_set = false;
        let (due, ece) = (receiver.ack_due, receiver.echo.ece());
        if due > self.now {
            self.delay_ack(index, due.since(self.now));
        } else if due > Nanos(0) {
            self.acknowledge(index, ece);
        }
    }

    fn acknowledge(&mut self, index: usize, ece: bool) {
        let connection = &mut self.connections[index];
        let ecn = if connection.sliced().is_some() { Ecn::ECT_0 } else { Ecn::NOT_ECT };
        let receiver = &mut connection.receiver;
        (receiver.unacked, receiver.ack_due) = (0, Nanos(0));
        let carries = Carries::Ack { received: receiver.received, ece };
        let sent = receiver.latest_sent;
        self.arrive(Packet {
            connection: index,
            crossed: 0,
            bytes: ACK_BYTES,
            segments: 1,
            ecn,
            sent,
            carries,
        });
    }

    fn on_ack(&mut self, packet: Packet, received: u64, ece: bool) {
        let (connection, now) = (&mut self.connections[packet.connection], self.now);
        let segments = received.saturating_sub(connection.acked) as u32;
        let round_trip = now.since(packet.sent).0;
        let weight = if connection.acked == 0 { 8 } else { 1 };
        connection.smoothed_rtt =
            Nanos((connection.smoothed_rtt.0 * (8 - weight) + round_trip * weight) / 8);
        connection.acked += u64::from(segments);
        let (in_flight, smoothed_rtt) = (connection.in_flight(), connection.smoothed_rtt);
        match &mut connection.sender {
            Sender::Cubic(cubic) => cubic.on_ack(segments, now),
            Sender::Sliced(sliced) if !sliced.ignores_marks => {
                let (marked, frame_bytes) =
                    (if ece { segments } else { 0 }, self.network.control.max_packet.bytes());
                sliced.record.law.on_ack(&Ack { segments, marked, frame_bytes, smoothed_rtt, now });
                if !sliced.record.law.is_priced() {
                    sliced.reno.on_ack(segments, in_flight);
                }
            }
            _ => {}
        }
        if !connection.timer_is_set {
            self.send(packet.connection);
        }
    }

    pub(super) fn on_drop(&mut self, packet: Packet) {
        let connection = &self.connections[packet.connection];
        match packet.carries {
            // A later ACK covers a lost one; if none follows, the sender's timer draws one.
            Carries::Ack { .. } => self.delay_ack(packet.connection, RETRANSMISSION),
            Carries::Data { .. } if matches!(connection.sender, Sender::Udp(_)) => {}
            Carries::Data { promised } => {
                self.dropped += u64::from(matches!(connection.sender, Sender::Sliced(_)));
                self.lost += u64::from(promised);
                let noticed =
                    if connection.acked == 0 { RETRANSMISSION } else { connection.smoothed_rtt };
                self.events.push(self.now + noticed, Event::LossNoticed(packet.connection));
            }
        }
    }

    pub(super) fn on_loss(&mut self, index: usize) {
        let (connection, now) = (&mut self.connections[index], self.now);
        connection.lost += 1;
        if now >= connection.recovering_until {
            connection.recovering_until = now + connection.smoothed_rtt;
            match &mut connection.sender {
                Sender::Cubic(cubic) => cubic.on_loss(now),
                Sender::Sliced(sliced) if sliced.record.law.is_priced() => {
                    sliced.record.law.on_loss(now)
                }
                Sender::Sliced(sliced) => sliced.reno.on_congestion(),
                Sender::Udp(_) => {}
            }
        }
        if !connection.timer_is_set {
            self.send(index);
        }
    }
}
