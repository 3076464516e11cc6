//! The token bucket, of which every limit in a marker is one.

use zerocopy::{FromBytes, Immutable, IntoBytes, TryFromBytes};

use crate::units::{BILLION, BITS_PER_BYTE, Bps, Nanos};

#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, TryFromBytes, IntoBytes, Immutable)]
pub struct TokenBucket {
    pub rate_bps: u64,
    /// The time from empty to full. Idle time is capped at it, which bounds rate × time.
    pub fill_ns: u64,
    pub depth_bytes: u64,
}

/// How far a bucket is below full, so that zeroed memory is a full one.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, FromBytes, IntoBytes, Immutable)]
pub struct Drawn {
    pub nanobits: u64,
    pub at_ns: u64,
}

const NANOBITS_PER_BYTE: u64 = BITS_PER_BYTE * BILLION;

impl TokenBucket {
    /// Keeps a depth in nanobits below 2⁶³.
    const MAX_DEPTH_BYTES: u32 = 1 << 29;

    pub fn new(rate: Bps, depth_bytes: u32) -> Self {
        let (rate, depth_bytes) = (rate.min(Bps::MAX), depth_bytes.min(Self::MAX_DEPTH_BYTES));
        let fill_ns = rate.time_for(depth_bytes).0 + 1;
        Self { rate_bps: rate.0, fill_ns, depth_bytes: depth_bytes.into() }
    }

    /// It does without [`Self::new`] and its limits, as the marker has no stack to spare on Linux 6.1.
    #[inline(always)]
    pub(super) fn deepened(&self, by_bytes: u32) -> Self {
        Self {
            rate_bps: self.rate_bps,
            fill_ns: self.fill_ns + Bps(self.rate_bps).time_for(by_bytes).0 + 1,
            depth_bytes: self.depth_bytes + u64::from(by_bytes),
        }
    }

    pub fn emptied(&self, now: Nanos) -> Drawn {
        Drawn { nanobits: self.depth_bytes * NANOBITS_PER_BYTE, at_ns: now.0 }
    }

    /// Takes `bytes` from the bucket, if it holds them.
    #[inline(always)]
    pub fn take(&self, drawn: &mut Drawn, bytes: u32, now: Nanos) -> bool {
        let refill = now.since(Nanos(drawn.at_ns)).0.min(self.fill_ns) * self.rate_bps;
        let before = drawn.nanobits.saturating_sub(refill);
        let after = before + u64::from(bytes) * NANOBITS_PER_BYTE;
        let fits = after <= self.depth_bytes * NANOBITS_PER_BYTE;
        *drawn = Drawn { nanobits: if fits { after } else { before }, at_ns: now.0 };
        fits
    }

    /// Takes `bytes` even from an empty bucket, which can come to owe its whole depth.
    #[inline(always)]
    pub fn charge(&self, drawn: &mut Drawn, bytes: u32, now: Nanos) {
        if !self.take(drawn, bytes, now) {
            let most = 2 * self.depth_bytes * NANOBITS_PER_BYTE;
            drawn.nanobits = (drawn.nanobits + u64::from(bytes) * NANOBITS_PER_BYTE).min(most);
        }
    }
}
