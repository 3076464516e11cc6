//! How much a sender may have in flight before it is paced, where a switch's queue is not ours.

use tcpslice_common::host::promise::GentleStart;

use super::{Link, Network, NodeId, Slice};
use crate::units::{Rate, Time};

/// The least window for a slice with a `delay`, and for bulk. A reply needs Linux's first flight in any
/// case, and a sender of single segments would wait for delayed ACKs.
const LEAST_SEGMENTS: [u32; 2] = [10, 2];

impl Network {
    /// The rate of the slowest port of a switch or a router that runs no agent.
    pub(crate) fn slowest_foreign_port(&self) -> Option<Rate> {
        let is_port = |link: &&Link| {
            link.is_shaped_on_arrival && link.is_rated() && !self.nodes[link.from].is_host
        };
        self.links.iter().filter(is_port).map(|link| link.rate).reduce(Rate::min)
    }

    /// `None` if its senders need no gentle start. It cannot know each receiver's port, so its own
    /// stands for them.
    pub(crate) fn gentle_rate(&self, host: NodeId) -> Option<Rate> {
        let own = self.rated_links().filter(|(_, link)| link.from == host);
        let slowest = self.slowest_foreign_port()?;
        Some(own.map(|(_, link)| link.rate).reduce(Rate::min).unwrap_or(slowest))
    }

    pub(super) fn gentle_start(&self, slice: &Slice, port: Rate) -> GentleStart {
        let kind = usize::from(slice.is_bulk);
        let (queue, least_segments) = (Time::from(GentleStart::QUEUES[kind]), LEAST_SEGMENTS[kind]);
        let segments = (port * queue / self.control.max_packet) as u32;
        GentleStart::new(segments.max(least_segments), slice.is_bulk)
    }
}
