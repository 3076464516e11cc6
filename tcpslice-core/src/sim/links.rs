//! Packets on links: the marker, three queues in strict priority, and the wire.

use std::collections::VecDeque;

use rand::Rng;
use rand_chacha::ChaCha8Rng;
use tcpslice_common::marker::{Allowance, AllowanceUse, Class, Meter, Policy, Surroundings};
use tcpslice_common::packet::{Ecn, WireSize};
use tcpslice_common::units::{Bps, Nanos};

use super::World;
use super::events::Event;
use crate::controller::sampling::MeterSampler;
use crate::network::{LinkId, Network};

#[derive(Clone, Copy)]
pub(super) struct Packet {
    pub connection: usize,
    /// The links that it has crossed.
    pub crossed: usize,
    /// Of each segment.
    pub bytes: u32,
    /// More than one only up to the first rated link, which splits a super-packet.
    pub segments: u32,
    pub ecn: Ecn,
    /// Of the data, also in its ACK.
    pub sent: Nanos,
    pub carries: Carries,
}

#[derive(Clone, Copy)]
pub(super) enum Carries {
    Data { promised: bool },
    Ack { received: u64, ece: bool },
}

/// One connection's entry in the marker of one link.
#[derive(Clone, Default)]
pub(super) struct Entry {
    pub policy: Option<Policy>,
    pub meter: Meter,
    pub sampler: MeterSampler,
}

#[derive(Default)]
struct Queue {
    packets: VecDeque<Packet>,
    bytes: u32,
    limit_bytes: u32,
}

pub(super) struct Port {
    rate: Option<Bps>,
    latency: Nanos,
    queues: [Queue; 3],
    on_the_wire: Option<Packet>,
    pub allowance: Allowance,
    used: AllowanceUse,
}

impl Port {
    pub fn new(network: &Network, id: LinkId) -> Self {
        let link = &network.links[id];
        let sizes = [network.guaranteed_buffer(id), link.buffer, link.buffer];
        Self {
            rate: link.is_rated().then(|| link.rate.bps()),
            latency: link.latency.nanos(),
            queues: sizes.map(|size| Queue { limit_bytes: size.bytes(), ..Queue::default() }),
            on_the_wire: None,
            allowance: Allowance::default(),
            used: AllowanceUse::default(),
        }
    }
}

struct Here<'a>(Nanos, &'a mut ChaCha8Rng);

impl Surroundings for Here<'_> {
    fn now(&mut self) -> Nanos {
        self.0
    }

    fn random(&mut self) -> u32 {
        self.1.next_u32()
    }
}

impl World<'_> {
    /// The packet is at the near end of its next link, or at its destination.
    pub(super) fn arrive(&mut self, mut packet: Packet) {
        let is_data = matches!(packet.carries, Carries::Data { .. });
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

    fn mark_and_enqueue(&mut self, link: LinkId, mut packet: Packet, is_data: bool) {
        let (connection, port) = (&mut self.connections[packet.connection], &mut self.ports[link]);
        let entries =
            if is_data { &mut connection.data_entries } else { &mut connection.ack_entries };
        let size = WireSize { segments: packet.segments, bytes: packet.segments * packet.bytes };
        let class = match &mut entries[packet.crossed] {
            Entry { policy: Some(policy), meter, .. } => {
                let verdict =
                    policy.treat(meter, size, packet.ecn, &mut Here(self.now, &mut self.dice));
                packet.ecn = verdict.ecn;
                verdict.class
            }
            _ if packet.ecn == Ecn::ECT_0 => {
                port.allowance.class(&mut port.used, size.bytes, is_data, self.now)
            }
            _ => Class::BestEffort,
        };
        let segment = Packet { segments: 1, ..packet };
        for _ in 0..packet.segments {
            let queue = &mut self.ports[link].queues[class as usize - 1];
            if queue.bytes + segment.bytes > queue.limit_bytes {
                self.on_drop(segment);
                continue;
            }
            queue.bytes += segment.bytes;
            queue.packets.push_back(segment);
            self.transmit_next(link);
        }
    }

    fn transmit_next(&mut self, link: LinkId) {
        let port = &mut self.ports[link];
        let Some(rate) = port.rate.filter(|_| port.on_the_wire.is_none()) else { return };
        port.on_the_wire = port.queues.iter_mut().find_map(|queue| {
            queue.packets.pop_front().inspect(|packet| queue.bytes -= packet.bytes)
        });
        if let Some(packet) = &port.on_the_wire {
            self.events.push(self.now + rate.time_for(packet.bytes), Event::Transmitted(link));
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
