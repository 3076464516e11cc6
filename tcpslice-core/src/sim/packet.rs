//! What crosses the simulator's links.

use tcpslice_common::packet::{Ecn, WireSize};
use tcpslice_common::units::Nanos;

use crate::units::Data;

/// Ethernet with a VLAN tag, IPv4, and TCP with timestamps.
pub(super) const HEADER_BYTES: u32 = 70;

/// How a full frame divides.
#[derive(Clone, Copy)]
pub(super) struct Framing {
    pub mss: u32,
    pub header_bytes: u32,
}

impl Framing {
    pub fn new(max_packet: Data) -> Self {
        let header_bytes = HEADER_BYTES.min(max_packet.bytes() / 2);
        Self { mss: max_packet.bytes() - header_bytes, header_bytes }
    }

    pub fn frame_bytes(self) -> u32 {
        self.mss + self.header_bytes
    }

    /// An ACK is one segment without payload.
    pub fn size(self, payload: Span) -> WireSize {
        let segments = payload.bytes.div_ceil(self.mss).max(1);
        WireSize { segments, bytes: payload.bytes + segments * self.header_bytes }
    }

    pub fn split(self, payload: Span) -> impl Iterator<Item = Span> {
        (0..self.size(payload).segments).map(move |segment| Span {
            offset: payload.offset + u64::from(segment * self.mss),
            bytes: (payload.bytes - segment * self.mss).min(self.mss),
        })
    }
}

/// Some bytes of a connection's stream.
#[derive(Clone, Copy, Default)]
pub(super) struct Span {
    pub offset: u64,
    pub bytes: u32,
}

#[derive(Clone, Copy)]
pub(super) struct Packet {
    pub connection: usize,
    /// The links that it has crossed.
    pub crossed: usize,
    /// Of the link that it is about to cross.
    pub passed: Passed,
    /// Its queue at a switch that serves DSCPs, if not the default one.
    pub label: Option<u8>,
    /// It is data that takes its flow's second path.
    pub is_rerouted: bool,
    /// More than one segment only up to the first rated link, which splits a super-packet.
    pub payload: Span,
    pub ecn: Ecn,
    /// Some rated link has found no grant for it.
    pub is_uncovered: bool,
    /// Of the data, also in its ACK.
    pub sent: Nanos,
    pub carries: Carries,
}

/// The latest of a link's two queues that a packet has left.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) enum Passed {
    #[default]
    Nothing,
    Shaper,
    ForeignQueue,
}

#[derive(Clone, Copy)]
pub(super) enum Carries {
    Data(Owed),
    Ack { received: u64, ece: bool, clock_ms: u32 },
}

/// When a packet is owed its slice's delay.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Owed {
    Never,
    /// Its sender has left its terms, and borrows what no grant covers.
    IfCovered,
    Always,
}

impl Packet {
    pub fn is_borrowed(&self) -> bool {
        matches!(self.carries, Carries::Data(Owed::IfCovered)) && self.is_uncovered
    }

    pub fn is_promised(&self) -> bool {
        matches!(self.carries, Carries::Data(owed) if owed != Owed::Never) && !self.is_borrowed()
    }
}
