//! Packets on their way: through each rated link's marker and queues, and along the wire.

use tcpslice_common::hop::{self, Kind};
use tcpslice_common::units::Nanos;

use super::World;
use super::connection::Entry;
use super::events::Event;
use super::packet::{Carries, Packet};
use super::port::Marker;
use crate::network::LinkId;

impl World<'_> {
    /// The packet is at the near end of its next link, or at its destination.
    pub(super) fn arrive(&mut self, mut packet: Packet) {
        let is_data = matches!(packet.carries, Carries::Data(_));
        loop {
            let connection = &self.connections[packet.connection];
            let way = if is_data { &connection.path } else { &connection.way_back };
            let Some(&link) = way.links.get(packet.crossed) else { return self.deliver(packet) };
            if self.ports[link].rate.is_some() {
                return self.mark_and_enqueue(link, packet, is_data);
            }
            packet.crossed += 1;
            if self.ports[link].latency > Nanos(0) {
                return self
                    .events
                    .push(self.now + self.ports[link].latency, Event::Arrive(packet));
            }
        }
    }

    fn mark_and_enqueue(&mut self, link: LinkId, packet: Packet, is_data: bool) {
        let (connection, port) = (&mut self.connections[packet.connection], &mut self.ports[link]);
        let slice_id = connection.sliced().map(|sliced| sliced.record.law.grant.terms.slice_id);
        let (entries, kind) = if is_data {
            (&mut connection.data_entries, Kind::Data)
        } else {
            (&mut connection.ack_entries, Kind::Bare)
        };
        let Entry { policy, meter, borrower, .. } = &mut entries[packet.crossed];
        let verdict = hop::decide(
            &mut Marker { port, slice_id, borrower, now: self.now, dice: &mut self.dice },
            policy.as_ref().map(|policy| (policy, meter)),
            hop::Packet { kind, size: self.framing.size(packet.payload), ecn: packet.ecn },
        );
        for payload in self.framing.split(packet.payload) {
            let segment = Packet { payload, ecn: verdict.ecn, ..packet };
            if self.ports[link].enqueue(verdict.class, segment, self.framing.size(payload).bytes) {
                self.transmit_next(link);
            } else {
                self.on_drop(segment);
            }
        }
    }

    fn transmit_next(&mut self, link: LinkId) {
        let port = &mut self.ports[link];
        let Some(rate) = port.rate.filter(|_| port.on_the_wire.is_none()) else { return };
        if let Some((packet, bytes)) = port.dequeue() {
            port.on_the_wire = Some(packet);
            self.events.push(self.now + rate.time_for(bytes), Event::Transmitted(link));
        }
    }

    pub(super) fn transmitted(&mut self, link: LinkId) {
        let Some(mut packet) = self.ports[link].on_the_wire.take() else { return };
        self.transmit_next(link);
        packet.crossed += 1;
        match self.ports[link].latency {
            Nanos(0) => self.arrive(packet),
            latency => self.events.push(self.now + latency, Event::Arrive(packet)),
        }
    }
}
