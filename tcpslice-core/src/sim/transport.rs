//! TCP, as far as the laws depend on it. An ACK counts the segments that have arrived, and a
//! sender sends each one again that it finds lost.

use rand::Rng;
use tcpslice_common::host::source::{Ack, GrantMode, UNPACED_SEGMENTS};
use tcpslice_common::packet::Ecn;
use tcpslice_common::sender::{Limits, News, Timing};
use tcpslice_common::units::{BILLION, Nanos};

use super::connection::Law;
use super::events::Event;
use super::links::Fate;
use super::packet::{Carries, Owed, Packet, Passed, Span};
use super::world::World;
use crate::parity::Trouble;
use crate::results::Delivery;

/// Linux's shortest delayed ACK.
const DELAYED_ACK: Nanos = Nanos::from_millis(40);
const SUPER_PACKET_BYTES: u32 = 65_536;

impl World<'_> {
    pub(super) fn wake(&mut self, index: usize) {
        self.connections[index].wakes_at.take_if(|at| *at <= self.now);
        self.send(index);
    }

    pub(super) fn wake_at(&mut self, index: usize, at: Nanos) {
        let connection = &mut self.connections[index];
        let at = if self.now < connection.stop { at.min(connection.stop) } else { at };
        if connection.wakes_at.is_none_or(|set| at < set) {
            connection.wakes_at = Some(at);
            self.events.push(at, Event::Send(index));
        }
    }

    /// Like Linux, it asks the law once, and then sends until the window or the pacing stops it.
    pub(super) fn send(&mut self, index: usize) {
        let (connection, now) = (&mut self.connections[index], self.now);
        if connection.is_finished {
            return;
        }
        if now < connection.stop {
            connection.refill(self.framing, now);
        } else if connection.application.is_some() {
            self.abandon(index);
        }
        let connection = &mut self.connections[index];
        if connection.stream.has_more() && now >= connection.next_send {
            let (limits, news) = connection.limits(self.framing, now);
            while self.send_one(index, limits) {}
            self.tell_agent(index, news);
        }
        self.await_next_send(index);
    }

    fn await_next_send(&mut self, index: usize) {
        let (connection, now) = (&mut self.connections[index], self.now);
        let written_at =
            if now < connection.stop { connection.refill(self.framing, now) } else { None };
        if connection.stream.has_more() {
            if let Some(next_send) = Some(connection.next_send).filter(|at| *at > now) {
                self.wake_at(index, next_send);
            }
            return;
        }
        let news = connection.note_emptied(self.framing, now);
        self.tell_agent(index, news);
        let connection = &self.connections[index];
        if let Some(at) = written_at {
            self.wake_at(index, at);
        } else if now >= connection.stop && connection.is_settled() {
            self.finish(index);
        } else if now >= connection.stop
            && connection.receiver.unacked > 0
            && connection.stream.is_read()
        {
            // A FIN would draw it.
            self.delay_ack(index, Nanos(0));
        }
    }

    /// Returns false if nothing may be sent now.
    fn send_one(&mut self, index: usize, limits: Limits) -> bool {
        let (connection, now, framing) = (&mut self.connections[index], self.now, self.framing);
        let room = limits.window.saturating_sub(connection.in_flight());
        if room == 0 || now < connection.next_send || !connection.stream.has_more() {
            return false;
        }
        let together = (limits.window / 2).min(SUPER_PACKET_BYTES / framing.mss);
        let segments = if connection.runs_sender() { room.min(together).max(1) } else { 1 };
        let payload = connection.stream.send(segments * framing.mss);
        let (size, is_alone) = (
            framing.size(payload),
            connection.receiver.received + connection.lost >= connection.sent,
        );
        connection.sent += u64::from(size.segments);
        connection.sent_bytes += u64::from(size.bytes);
        connection
            .note_payload(size.bytes - size.segments * self.framing.header_bytes, self.framing);
        let in_flight = connection.in_flight();
        if let Law::Cubic(cubic) = &mut connection.law {
            cubic.note_flight(in_flight);
        }
        let is_paced = limits.payload_bytes_per_second != Limits::UNPACED
            && (connection.sent >= u64::from(UNPACED_SEGMENTS) || !connection.runs_sender());
        let gap = (u64::from(payload.bytes) * BILLION).div_ceil(limits.payload_bytes_per_second);
        // Linux makes up for a late send, by up to half of the gap.
        let credit = if connection.runs_sender() {
            now.since(connection.next_send).0.min(gap / 2)
        } else {
            0
        };
        connection.next_send = now + Nanos(if is_paced { gap - credit } else { 0 });

        let (ecn, carries) =
            (connection.ecn(), Carries::Data(self.owed(index, size.bytes, is_alone)));
        let is_rerouted = self.connections[index].is_rerouted(now);
        let packet = Packet {
            passed: Passed::Nothing,
            label: None,
            connection: index,
            crossed: 0,
            is_rerouted,
            payload,
            ecn,
            is_uncovered: false,
            sent: now,
            carries,
        };
        self.events.push(now, Event::Arrive(packet));
        true
    }

    fn owed(&mut self, index: usize, bytes: u32, is_alone: bool) -> Owed {
        let (flow, now) = (self.connections[index].flow, self.now);
        let is_planned =
            || self.timeline.plan_at(self.network, flow, now).is_some_and(|plan| plan.admitted);
        let is_of_slice = self.connections[index].slice_id.is_some();
        let sliced = match self.connections[index].sliced() {
            Some(sliced) if !sliced.ignores_marks => sliced,
            None if is_of_slice && is_planned() => return Owed::Always,
            _ => return Owed::Never,
        };
        let keeps_terms = sliced.conduct.keeps_terms(bytes, now, is_alone);
        match sliced.record.law.grant.mode {
            GrantMode::BestEffort => Owed::Never,
            _ if sliced.may_borrow && !keeps_terms => Owed::IfCovered,
            GrantMode::Starting | GrantMode::Pooled if !is_planned() => Owed::Never,
            _ => Owed::Always,
        }
    }

    pub(super) fn arrive(&mut self, packet: Packet) {
        match (self.forward(packet), packet.carries) {
            (Fate::Delivered, _) if self.meets_trouble(packet) => {}
            (Fate::Delivered, Carries::Data(_)) => self.on_data(packet),
            (Fate::Delivered, Carries::Ack { received, ece, clock_ms }) => {
                self.on_ack(packet, received, ece, clock_ms)
            }
            (Fate::UnderWay { dropped }, _) => dropped.into_iter().for_each(|it| self.on_drop(it)),
        }
    }

    /// Returns true if the packet is lost or held back, just short of its destination.
    fn meets_trouble(&mut self, packet: Packet) -> bool {
        let is_data = matches!(packet.carries, Carries::Data(_));
        let mut is_hit =
            |share: f64| is_data && f64::from(self.dice.next_u32()) < share * f64::from(u32::MAX);
        match self.trouble {
            Trouble::Loss(share) if is_hit(share) => self.on_drop(packet),
            Trouble::Outage { at, lasts } if (at..at + lasts).contains(&self.now.into()) => {
                self.on_drop(packet);
            }
            Trouble::Reordering(share) if is_hit(share) => self.hold_back(packet),
            _ => return false,
        }
        true
    }

    /// Linux waits for an overtaken segment for at most a round trip, and then sends it again.
    fn hold_back(&mut self, packet: Packet) {
        let (index, late) = (packet.connection, Trouble::OVERTAKEN_BY.nanos());
        self.events.push(self.now + late, Event::Arrive(packet));
        let connection = &self.connections[index];
        let (round_trip, is_overtaken) = (connection.smoothed_rtt, connection.stream.has_more());
        if is_overtaken && round_trip < late {
            self.events.push(self.now + round_trip, Event::Overtaken(index));
            self.events.push(self.now + late + round_trip, Event::DuplicateReported(index));
        }
    }

    fn on_data(&mut self, packet: Packet) {
        let (index, size, marked) =
            (packet.connection, self.framing.size(packet.payload), packet.ecn == Ecn::CE);
        let arrived = self.arrival_of(&packet);
        let connection = &mut self.connections[index];
        let delivery = Delivery {
            flow: connection.flow,
            sent: packet.sent,
            arrived,
            segments: size.segments,
            bytes: size.bytes,
            marked,
            promised: packet.is_promised(),
        };
        if packet.is_borrowed() {
            self.recorder.record_borrowed(delivery);
        } else {
            self.recorder.record(delivery);
        }
        connection.received_bytes += u64::from(size.bytes);
        if connection.is_udp() {
            if let Some(written) = connection.stream.read_datagram(packet.payload) {
                self.recorder.record_message(connection.flow, written, Some(arrived));
            }
            return;
        }
        if let Some(sliced) = connection.sliced() {
            sliced.conduct.note_arrival(packet.sent, self.now);
        }
        connection.stream.receive(packet.payload);
        let mut askers = 0..0;
        while let Some(written) = connection.stream.read_message() {
            self.recorder.record_message(connection.flow, written, Some(arrived));
            if let Some(clients) = &mut self.workload.clients {
                askers = clients.receive(connection.flow, arrived.since(written));
            }
        }
        askers.for_each(|client| self.ask(client));
        let connection = &mut self.connections[index];
        let is_last = self.now >= connection.stop && connection.stream.is_read();
        // Linux takes a packet that has lost its ECT for a retransmission, and acknowledges it at once,
        // with the echo of the packet before.
        let has_lost_ect = packet.ecn == Ecn::NOT_ECT && connection.ecn() != Ecn::NOT_ECT;
        let receiver = &mut connection.receiver;
        let marked = marked || (has_lost_ect && receiver.echo.ece());
        if let Some(ece) = receiver.echo.on_segment(marked, receiver.unacked > 0) {
            self.acknowledge(index, ece);
        }
        let receiver = &mut self.connections[index].receiver;
        receiver.received += u64::from(size.segments);
        receiver.unacked += size.segments;
        receiver.latest_sent = packet.sent;
        // Linux by itself acknowledges only a connection's first segments at once.
        let is_prompt = receiver.echo.acks_at_once(marked, self.now)
            && (!receiver.is_stock || receiver.received <= u64::from(UNPACED_SEGMENTS));
        if is_prompt || has_lost_ect || is_last || receiver.unacked >= 2 {
            self.acknowledge(index, marked);
        } else {
            self.delay_ack(index, DELAYED_ACK);
        }
    }

    fn delay_ack(&mut self, index: usize, delay: Nanos) {
        let receiver = &mut self.connections[index].receiver;
        let is_sooner = self.now + delay < receiver.ack_due;
        receiver.ack_due = self.now + delay;
        if !std::mem::replace(&mut receiver.timer_is_set, true) || is_sooner {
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
        let (ecn, receiver) = (connection.ecn(), &mut connection.receiver);
        (receiver.unacked, receiver.ack_due) = (0, Nanos(0));
        let clock_ms = (self.now.0 / 1_000_000) as u32 + 1;
        let (carries, sent) =
            (Carries::Ack { received: receiver.received, ece, clock_ms }, receiver.latest_sent);
        self.arrive(Packet {
            passed: Passed::Nothing,
            label: None,
            connection: index,
            crossed: 0,
            is_rerouted: false,
            payload: Span::default(),
            ecn,
            is_uncovered: false,
            sent,
            carries,
        });
    }

    fn on_ack(&mut self, packet: Packet, received: u64, ece: bool, peer_clock_ms: u32) {
        let (connection, now) = (&mut self.connections[packet.connection], self.now);
        let segments = received.saturating_sub(connection.acked) as u32;
        let round_trip = now.since(packet.sent).0;
        let smoothed_rtt = Nanos((connection.smoothed_rtt.0 * 7 + round_trip) / 8);
        connection.smoothed_rtt = smoothed_rtt;
        connection.acked += u64::from(segments);
        let (marked, frame_bytes) = (if ece { segments } else { 0 }, self.framing.frame_bytes());
        let timing = Timing { round_trip: Nanos(round_trip), peer_clock_ms };
        let ack = Ack { segments, marked, frame_bytes, smoothed_rtt, now };
        let news = connection.on_ack(self.framing, &ack, timing, packet.sent);
        self.set_loss_timer(packet.connection);
        self.tell_agent(packet.connection, news);
        self.send(packet.connection);
    }

    /// `packet` is one segment.
    pub(super) fn on_drop(&mut self, packet: Packet) {
        let connection = &mut self.connections[packet.connection];
        match packet.carries {
            // A later ACK covers a lost one; if none follows, the sender's timer draws one.
            Carries::Ack { .. } => {
                let (losses, smoothed_rtt) = (&connection.losses, connection.smoothed_rtt);
                let due = losses.deadline(smoothed_rtt, connection.in_flight());
                let wait = due.map_or(losses.timeout(smoothed_rtt), |due| due.since(self.now));
                self.delay_ack(packet.connection, wait + smoothed_rtt);
            }
            Carries::Data(_) => {
                self.dropped += u64::from(connection.slice_id.is_some());
                self.lost += u64::from(packet.is_promised());
                if connection.is_udp() {
                    return;
                }
                connection.sliced().into_iter().for_each(|sliced| sliced.conduct.note_drop());
                connection.losses.note_drop(packet.sent, packet.payload);
                self.set_loss_timer(packet.connection);
            }
        }
    }

    fn set_loss_timer(&mut self, index: usize) {
        let connection = &mut self.connections[index];
        if let Some(at) =
            connection.losses.deadline(connection.smoothed_rtt, connection.in_flight())
            && connection.losses.timer_at.is_none_or(|set| at < set)
        {
            connection.losses.timer_at = Some(at);
            self.events.push(at.max(self.now), Event::LossTimer(index));
        }
    }

    pub(super) fn on_loss_timer(&mut self, index: usize) {
        let (connection, now) = (&mut self.connections[index], self.now);
        let in_flight = connection.in_flight();
        connection.losses.timer_at.take_if(|at| *at <= now);
        if connection
            .losses
            .deadline(connection.smoothed_rtt, in_flight)
            .is_some_and(|at| at <= now)
        {
            let is_timeout = !connection.losses.has_probe(in_flight);
            let lost = connection.losses.on_deadline(is_timeout);
            connection.on_loss(self.framing, &lost, is_timeout, now);
            self.send(index);
        }
        self.set_loss_timer(index);
    }

    pub(super) fn abandon(&mut self, index: usize) {
        let connection = &mut self.connections[index];
        for written in connection.stream.abandon() {
            self.recorder.record_message(connection.flow, written, None);
        }
    }

    fn finish(&mut self, index: usize) {
        self.connections[index].is_finished = true;
        self.workload.unfinished -= 1;
        self.close(index);
    }

    pub(super) fn close(&mut self, index: usize) {
        let connection = &mut self.connections[index];
        if !std::mem::replace(&mut connection.is_closed, true)
            && let Some(sliced) = connection.sliced()
        {
            self.workload.free_ports.push_back(sliced.record.flow.from().port());
            self.tell_agent(index, News::Urgent);
        }
    }
}
