//! Packets on their way: through each rated link's marker and queues, and along the wire.

use tcpslice_common::abi::{self, PolicyKey};
use tcpslice_common::marker::crossing::Stray;
use tcpslice_common::marker::ecn::Relabel;
use tcpslice_common::marker::hop::{self, Kind};
use tcpslice_common::marker::{Reason, labels};
use tcpslice_common::packet::Part;
use tcpslice_common::units::Nanos;

use super::events::Event;
use super::foreign_port::ForeignPort;
use super::packet::{Carries, Packet, Passed};
use super::port::Marker;
use super::world::World;
use crate::network::LinkId;

pub(super) enum Fate {
    Delivered,
    /// But for these of its segments.
    UnderWay {
        dropped: Vec<Packet>,
    },
}

impl World<'_> {
    /// The packet is at the near end of its next link, or at its destination.
    pub(super) fn forward(&mut self, mut packet: Packet) -> Fate {
        let is_data = matches!(packet.carries, Carries::Data(_));
        loop {
            let connection = &self.connections[packet.connection];
            let way =
                if is_data { connection.path(packet.is_rerouted) } else { &connection.way_back };
            let Some(&link) = way.links.get(packet.crossed) else { return Fate::Delivered };
            let (port, passed) = (&mut self.ports[link], std::mem::take(&mut packet.passed));
            // A modem's queue comes after the shaper of what leaves, and before that of what arrives.
            let is_arrival = self.network.links[link].is_shaped_on_arrival;
            let has_foreign_queue = port.foreign.is_some() || port.traced.is_some();
            if passed == Passed::ForeignQueue {
                port.delivered_bytes += u64::from(self.framing.size(packet.payload).bytes);
            }
            let is_shaped_next = match passed {
                Passed::Nothing => port.rate.is_some() && !(is_arrival && has_foreign_queue),
                Passed::ForeignQueue => is_arrival,
                Passed::Shaper => false,
            };
            if is_shaped_next {
                return Fate::UnderWay { dropped: self.mark_and_enqueue(link, packet, is_data) };
            } else if has_foreign_queue && passed != Passed::ForeignQueue {
                return Fate::UnderWay { dropped: self.wait_in_foreign_queue(link, packet) };
            }
            packet.crossed += 1;
            if self.ports[link].latency > Nanos(0) {
                self.events.push(self.now + self.ports[link].latency, Event::Arrive(packet));
                return Fate::UnderWay { dropped: Vec::new() };
            }
        }
    }

    /// Returns the segments that found no room.
    fn wait_in_foreign_queue(&mut self, link: LinkId, packet: Packet) -> Vec<Packet> {
        let mut dropped = Vec::new();
        for payload in self.framing.split(packet.payload) {
            let segment = Packet { payload, passed: Passed::ForeignQueue, ..packet };
            let (port, bytes) = (&mut self.ports[link], self.framing.size(payload).bytes);
            if let Some(at) = port.traced.as_mut().and_then(|queue| queue.pass(bytes, self.now)) {
                self.events.push(at, Event::Arrive(segment));
            } else if !port.foreign.as_mut().is_some_and(|queue| queue.enqueue(segment, bytes)) {
                dropped.push(segment);
            } else if port.foreign.as_ref().is_some_and(|queue| !queue.is_busy) {
                self.serve_foreign_port(link);
            }
        }
        dropped
    }

    /// The shaper behind it counts a frame's time on the wire, so the frame gets there at once.
    pub(super) fn serve_foreign_port(&mut self, link: LinkId) {
        if let Some((packet, time)) =
            self.ports[link].foreign.as_mut().and_then(ForeignPort::dequeue)
        {
            self.events.push(self.now, Event::Arrive(packet));
            self.events.push(self.now + time, Event::ForeignPortFree(link));
        }
    }

    /// Returns the segments that found no room.
    fn mark_and_enqueue(&mut self, link: LinkId, packet: Packet, is_data: bool) -> Vec<Packet> {
        let (node, port_id) = (self.network.links[link].shaper(), self.network.links[link].port);
        let (carries, kind) = if is_data {
            (abi::Carries::Data, Kind::Data)
        } else {
            (abi::Carries::Acks, Kind::Bare)
        };
        let flow = self.connections[packet.connection].sliced().map(|it| it.record.flow);
        let key =
            flow.map(|it| PolicyKey { flow: if is_data { it } else { it.reversed() }, carries });
        let entry = key.and_then(|key| self.control.nodes[node].maps.entry(&key));
        let key = key.filter(|_| entry.is_some_and(|(policy, _)| policy.port.allows(port_id)));
        let is_stray = is_data && key.is_none();
        let relabel = is_stray.then(|| self.note_stray(packet.connection, link, false)).flatten();
        let entry = key.and_then(|key| self.control.nodes[node].maps.entry(&key));
        let (connection, port) = (&mut self.connections[packet.connection], &mut self.ports[link]);
        let stray = connection.slice_id.map(|slice_id| (slice_id, relabel.unwrap_or_default()));
        let borrower = connection.borrower((node, carries));
        let (size, overhead) = (self.framing.size(packet.payload), self.network.control.charged());
        // A shaper that moves falls behind the calculation, as one on a busy CPU does.
        if is_data && self.network.links[link].varies() {
            port.correct_backlogs(self.now);
        }
        let shaped_bytes = port.backlogs.shaped_bytes(size);
        let verdict = hop::decide(
            &mut Marker { port, stray, borrower, now: self.now, dice: &mut self.dice },
            entry,
            hop::Packet {
                kind,
                size,
                shaped_bytes,
                tunnel_bytes: 0,
                overhead,
                ecn: packet.ecn,
                part: Part::Whole,
            },
        );
        let label = labels::queue_of(verdict.class as u32, verdict.is_promised);
        let label = label.filter(|_| self.network.is_labelled(link)).map(|queue| queue as u8);
        let mut dropped = Vec::new();
        for payload in self.framing.split(packet.payload) {
            let segment = Packet {
                payload,
                label,
                ecn: verdict.ecn,
                is_uncovered: packet.is_uncovered || verdict.reason != Reason::Granted,
                ..packet
            };
            let bytes = self.framing.size(payload).bytes;
            if !verdict.is_dropped() && self.ports[link].enqueue(verdict.class, segment, bytes) {
                self.transmit_next(link);
            } else {
                dropped.push(segment);
            }
        }
        dropped
    }

    /// It takes no time, but the markers see it.
    pub(super) fn pass_handshake(&mut self, index: usize) {
        let connection = &self.connections[index];
        for link in connection.path(connection.is_rerouted(self.now)).rated.clone() {
            self.note_stray(index, link, true);
        }
    }

    fn note_stray(&mut self, index: usize, link: LinkId, is_syn: bool) -> Option<Relabel> {
        let (node, port) = (self.network.links[link].shaper(), self.network.links[link].port);
        let connection = &mut self.connections[index];
        let (flow, slice_id) = (connection.sliced()?.record.flow, connection.slice_id?);
        let maps = &mut self.control.nodes[node].maps;
        let crossing = maps.crossings.entry(flow).or_default();
        let is_announced = crossing.pass(port, is_syn, &mut self.ports[link].announced, self.now);
        let relabel = crossing.relabel_on(self.network.is_only_way(link));
        if is_announced {
            maps.strays.push(Stray { flow, slice_id, port, ..Stray::default() });
            self.wake_agent(node, self.now);
        }
        Some(relabel)
    }

    fn transmit_next(&mut self, link: LinkId) {
        let port = &mut self.ports[link];
        if port.in_shaper.is_none()
            && let Some((packet, bytes)) = port.dequeue()
        {
            port.in_shaper = Some(packet);
            self.events.push(port.shape(bytes, self.now), Event::Transmitted(link));
        }
    }

    /// A rested shaper passes a frame at once, and no wire does.
    pub(super) fn arrival_of(&self, packet: &Packet) -> Nanos {
        let bytes = self.framing.size(packet.payload).bytes;
        let path = self.connections[packet.connection].path(packet.is_rerouted);
        (path.links.iter().map(|&link| &self.ports[link]))
            .fold(packet.sent, |at, port| at + port.latency + port.time_on_wire(bytes))
            .max(self.now)
    }

    /// Returns the packet if it is at the far end already, or at the queue of the link's trace.
    pub(super) fn transmitted(&mut self, link: LinkId) -> Option<Packet> {
        let mut packet = self.ports[link].in_shaper.take()?;
        self.transmit_next(link);
        if self.ports[link].traced.is_some() && !self.network.links[link].is_shaped_on_arrival {
            return Some(Packet { passed: Passed::Shaper, ..packet });
        }
        packet.crossed += 1;
        if self.ports[link].latency == Nanos(0) {
            return Some(packet);
        }
        self.events.push(self.now + self.ports[link].latency, Event::Arrive(packet));
        None
    }
}
