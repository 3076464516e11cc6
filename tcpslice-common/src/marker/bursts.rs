//! How bursty a slice's traffic is on a link, for `tcpslice suggest`.
//!
//! A pool is a token bucket, and the depth that some traffic needs of it is the highest backlog that
//! this traffic builds in a queue of the bucket's rate. So the marker keeps such a backlog for each of
//! a ladder of rates.

use core::hint::black_box;

use zerocopy::{Immutable, IntoBytes, TryFromBytes};

use crate::packet::Segment;
use crate::units::{BILLION, BITS_PER_BYTE, Bps, Nanos};

/// From 15 kbit/s to 12 Gbit/s, each a half or a third above the one before.
pub const RUNGS: usize = 40;
/// Backlogs count in bytes with this many bits of fraction.
const FRACTION_BITS: u32 = 20;
/// It empties any backlog that matters, and keeps the products in 63 bits.
const LONGEST_GAP_NS: u64 = 1 << 40;

/// In fractions of a byte for each nanosecond.
#[inline(always)]
const fn drain(rung: usize) -> u64 {
    (2 + rung as u64 % 2) << (rung / 2)
}

/// `a` − `b`, or 0. It has no jump, which would multiply the verifier's paths through the ladder.
#[inline(always)]
fn excess(a: u64, b: u64) -> u64 {
    let difference = a.wrapping_sub(b);
    difference & black_box((difference >> 63).wrapping_sub(1))
}

#[repr(C)]
#[derive(Clone, Copy, Debug, PartialEq, Eq, TryFromBytes, IntoBytes, Immutable)]
pub struct Bursts {
    at_ns: u64,
    backlogs: [u64; RUNGS],
    /// Where the message that is passing goes on, and its payload so far.
    next_sequence: u32,
    message_bytes: u32,
    /// The agent clears these three when it has read them.
    peaks: [u64; RUNGS],
    pub bytes: u64,
    pub largest_message_bytes: u64,
}

impl Bursts {
    pub const NONE: Self = Self {
        at_ns: 0,
        backlogs: [0; RUNGS],
        next_sequence: 0,
        message_bytes: 0,
        peaks: [0; RUNGS],
        bytes: 0,
        largest_message_bytes: 0,
    };

    pub fn rate(rung: usize) -> Bps {
        Bps((drain(rung) * BILLION * BITS_PER_BYTE) >> FRACTION_BITS)
    }

    pub fn peak_bytes(&self) -> [u64; RUNGS] {
        self.peaks.map(|peak| peak.div_ceil(1 << FRACTION_BITS))
    }

    #[must_use]
    pub fn cleared(self) -> Self {
        Self { peaks: [0; RUNGS], bytes: 0, largest_message_bytes: 0, ..self }
    }

    /// `bytes` is what a pool would charge.
    #[inline(always)]
    pub fn add(&mut self, bytes: u32, now: Nanos) {
        let gap_ns = now.since(Nanos(self.at_ns)).0.min(LONGEST_GAP_NS);
        (self.at_ns, self.bytes) = (now.0, self.bytes.wrapping_add(bytes.into()));
        for rung in 0..RUNGS {
            let left = excess(self.backlogs[rung], gap_ns * drain(rung));
            self.backlogs[rung] = left.wrapping_add(u64::from(bytes) << FRACTION_BITS);
            self.peaks[rung] =
                self.peaks[rung].wrapping_add(excess(self.backlogs[rung], self.peaks[rung]));
        }
    }

    /// TCP sets PSH at the end of each write. Writes that interleave look smaller than they are.
    #[inline(always)]
    pub fn add_payload(&mut self, segment: &Segment, bytes: u32) {
        let goes_on = !segment.is_udp && segment.sequence == self.next_sequence;
        let message_bytes = bytes.saturating_add(if goes_on { self.message_bytes } else { 0 });
        self.largest_message_bytes = self.largest_message_bytes.max(message_bytes.into());
        self.message_bytes = if segment.is_push { 0 } else { message_bytes };
        self.next_sequence = segment.sequence.wrapping_add(bytes);
    }
}
