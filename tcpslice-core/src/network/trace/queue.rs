//! The first-in, first-out queue of a modem or a base station, which its line's trace serves.

use tcpslice_common::units::Nanos;

use super::Trace;
use crate::network::{LinkId, Network};
use crate::units::Time;

/// It holds this much of the trace's mean rate, as mobile networks would rather delay than drop.
const DEPTH: Time = Time(1.0);
const LEAST_DEPTH_BYTES: u32 = 64_000;

/// It keeps no packets, as it can tell each one's departure when that arrives. Times count from
/// the start of the trace.
#[derive(Clone, Debug)]
pub struct TracedQueue {
    trace: Trace,
    limit_bytes: u64,
    overhead_bytes: u64,
    /// Among all that the trace can deliver: the last that is taken.
    last_byte: u64,
}

impl TracedQueue {
    pub fn before(network: &Network, link: LinkId) -> Option<Self> {
        network.trace(link).map(|trace| Self {
            limit_bytes: (trace.mean_rate() * DEPTH).bytes().max(LEAST_DEPTH_BYTES).into(),
            overhead_bytes: network.links[link].overhead.bytes().into(),
            trace: trace.clone(),
            last_byte: 0,
        })
    }

    /// When a frame that arrives `now` will have crossed the line. `None` if the queue is full.
    pub fn pass(&mut self, frame_bytes: u32, now: Nanos) -> Option<Nanos> {
        let gone_bytes = self.trace.bytes_by(now);
        if self.last_byte > gone_bytes + self.limit_bytes {
            return None;
        }
        let bytes = (u64::from(frame_bytes) + self.overhead_bytes).max(1);
        self.last_byte = self.last_byte.max(gone_bytes) + bytes;
        Some(self.trace.time_for(self.last_byte).max(now))
    }

    /// For a trace that begins anew.
    pub fn clear(&mut self) {
        self.last_byte = 0;
    }
}
