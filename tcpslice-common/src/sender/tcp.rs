//! What the sender knows of TCP, and how it gets TCP to keep to a rate.
//!
//! Linux runs no pacing timer for a connection's first [`UNPACED_SEGMENTS`], and always lets one
//! segment out when none is in flight. Until then only the window holds a sender back, and only an
//! ACK or a `write` wakes it.

use crate::fixed::scale;
use crate::host::source::{Grant, UNPACED_SEGMENTS};
use crate::packet::overhead::Overhead;
use crate::units::{Bps, Nanos};

/// What TCP knows as it is about to send, or has taken in an ACK.
#[derive(Clone, Copy, Debug, Default)]
pub struct Tcp {
    pub now: Nanos,
    /// The earliest time for the next send; while unpaced, the time of the latest one.
    pub next_send: Nanos,
    pub smoothed_rtt: Nanos,
    pub mss: u32,
    pub header_bytes: u32,
    pub in_flight: u32,
    /// By how many those are more than their payload would need.
    pub short_segments: u32,
    /// Payload that is written, and the part of it that the receiver has room for.
    pub unsent_bytes: u32,
    pub sendable_bytes: u32,
    /// The send buffer is so full that the application may be waiting to write.
    pub is_buffer_full: bool,
    pub segments_sent: u32,
    /// Frames, since the connection opened.
    pub sent_bytes: u64,
    pub has_lost_segments: bool,
    /// A running count of the segments that were sent again, less those reported as duplicates.
    pub repairs: u32,
}

/// Gives the same values throughout one callback.
///
/// Each step of the sender reads afresh. The verifier remembers how each branch has narrowed a
/// value, and would else walk every later step once for each way through the earlier ones.
pub trait ReadTcp {
    fn read(&self) -> Tcp;
}

impl ReadTcp for Tcp {
    fn read(&self) -> Tcp {
        *self
    }
}

impl Tcp {
    #[inline(always)]
    pub(super) fn with_headers(self, added_bytes: u32) -> Self {
        Self { header_bytes: self.header_bytes + added_bytes, ..self }
    }

    pub(super) fn frame_bytes(&self) -> u32 {
        self.mss + self.header_bytes
    }

    /// Whether a pacing timer will run after the next segment.
    pub(super) fn has_timer(&self) -> bool {
        self.segments_sent >= UNPACED_SEGMENTS - 1
    }

    /// TCP paces payload, and rates count frames: a short segment pays more for its headers.
    #[inline(always)]
    pub(super) fn pacing(&self, rate: Bps, overhead: Overhead) -> u64 {
        let is_short = (1..self.mss).contains(&self.sendable_bytes) && !self.has_lost_segments;
        let payload = if is_short { self.sendable_bytes } else { self.mss };
        let charged = overhead.charge_frame(payload + self.header_bytes);
        scale(rate.bytes_per_second(), payload, charged).max(1)
    }

    /// TCP makes up for a late send by shortening the next gap, by up to half. Returns the rate at
    /// which that keeps within `leeway`.
    #[inline(always)]
    pub(super) fn without_bunching(&self, rate: Bps, send_bytes: u32, leeway: Leeway) -> Bps {
        let bytes = send_bytes.min(self.sendable_bytes.saturating_add(self.header_bytes));
        let (gap, late) = (rate.time_for(bytes).0, self.now.since(self.next_send).0);
        let made_up = late.min(gap / 2);
        let allowed = rate.time_for(leeway.room_bytes.min(bytes)).0.min(made_up);
        if allowed == made_up && leeway.owed_bytes == 0 {
            return rate;
        }
        let wanted = gap - allowed + rate.time_for(leeway.owed_bytes).0;
        Bps::of(bytes, Nanos(wanted + late.min(wanted)))
    }
}

/// How far a sender may get ahead of its rate.
#[derive(Clone, Copy, Default)]
pub(super) struct Leeway {
    /// What it may use of its policer's room beside one send.
    room_bytes: u32,
    /// What it may be ahead by under an earlier grant, and must give back.
    owed_bytes: u32,
}

impl Leeway {
    /// `depth_before` is that of the grant at the send before.
    #[inline(always)]
    pub fn new(grant: &Grant, depth_before: u32, send_bytes: u32) -> Self {
        // The other half is for the way to the policer, which takes longer for some packets.
        let room = |depth: u32| (depth.saturating_sub(send_bytes) / 2).min(send_bytes / 2 + 1);
        let room_bytes = room(grant.depth_bytes());
        Self { room_bytes, owed_bytes: room(depth_before).saturating_sub(room_bytes) }
    }
}

/// What TCP is given before each send.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Limits {
    /// The most segments in flight.
    pub window: u32,
    pub payload_bytes_per_second: u64,
}

impl Limits {
    pub const UNPACED: u64 = u64::MAX;
}

/// What TCP has measured with an ACK.
#[derive(Clone, Copy, Debug, Default)]
pub struct Timing {
    /// 0 if the ACK gave no sample.
    pub round_trip: Nanos,
    /// The peer's TCP timestamp, or 0.
    pub peer_clock_ms: u32,
}

/// The segments of one super-packet, for a kernel that leaves that choice to the algorithm.
///
/// The sizes are those that earlier kernels choose by default: a millisecond of the pacing rate, and
/// 64 kB more on a short path, where a burst does no harm. A paced send is held to less by its window.
#[inline(always)]
pub fn super_packet_segments(payload_bytes_per_second: u64, round_trip: Nanos, mss: u32) -> u32 {
    const LARGEST_BYTES: u64 = 1 << 16;
    const HALVES_EVERY: Nanos = Nanos::from_micros(512);
    let halvings = (round_trip.0 / HALVES_EVERY.0).min(u32::BITS.into());
    let bytes = payload_bytes_per_second / 1_000 + (LARGEST_BYTES >> halvings);
    (bytes.min(LARGEST_BYTES) / u64::from(mss).max(1)).max(1) as u32
}
