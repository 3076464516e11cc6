//! The queues of a node without an agent, before a link that is shaped on arrival: one FIFO, or on
//! one of the `dscp_switches` one for each label too.

use std::collections::VecDeque;

use tcpslice_common::marker::labels::QUEUES;
use tcpslice_common::packet::overhead::Overhead;
use tcpslice_common::units::{Bps, Nanos};

use super::packet::Packet;
use crate::network::{LinkId, Network};

pub(super) struct ForeignPort {
    rate: Bps,
    overhead: Overhead,
    limit_bytes: u32,
    has_priorities: bool,
    /// From the first that is served. Each has its packets with their sizes, and the sum of those.
    queues: [(VecDeque<(Packet, u32)>, u32); QUEUES + 1],
    pub is_busy: bool,
}

impl ForeignPort {
    pub fn before(network: &Network, link: LinkId) -> Option<Self> {
        network.foreign_queue(link).map(|(rate, size)| Self {
            rate: rate.bps(),
            overhead: network.control.charging(network.links[link].overhead),
            limit_bytes: size.bytes(),
            has_priorities: network.is_priority_port(link),
            queues: Default::default(),
            is_busy: false,
        })
    }

    /// Returns false if its queue is full.
    pub fn enqueue(&mut self, packet: Packet, bytes: u32) -> bool {
        let label = packet.label.filter(|_| self.has_priorities);
        let (packets, held_bytes) = &mut self.queues[label.map_or(QUEUES, usize::from)];
        let fits = *held_bytes < self.limit_bytes;
        if fits {
            *held_bytes += bytes;
            packets.push_back((packet, bytes));
        }
        fits
    }

    /// The next packet, and its time on the wire.
    pub fn dequeue(&mut self) -> Option<(Packet, Nanos)> {
        let queue = self.queues.iter_mut().find(|(packets, _)| !packets.is_empty());
        self.is_busy = queue.is_some();
        let (packets, held_bytes) = queue?;
        let (packet, bytes) = packets.pop_front()?;
        *held_bytes -= bytes;
        Some((packet, self.rate.time_for(self.overhead.charge_frame(bytes))))
    }
}
