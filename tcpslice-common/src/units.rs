//! Integer quantities.

use zerocopy::{Immutable, IntoBytes, TryFromBytes};

/// The fixed-point one. Decimal, so that a map dump can be read without a calculator.
pub const BILLION: u64 = 1_000_000_000;
pub const BITS_PER_BYTE: u64 = 8;

/// Bits of link-layer frames per second.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Bps(pub u64);

impl Bps {
    /// The highest rate that the overflow bounds in this crate allow for.
    pub const MAX: Self = Self(1_000 * BILLION);

    /// The rate of `bytes` in each `span`.
    pub fn of(bytes: u32, span: Nanos) -> Self {
        Self(u64::from(bytes) * BITS_PER_BYTE * BILLION / span.0.max(1))
    }

    /// How long `bytes` take at this rate, rounded down. Exact up to 2 GB.
    pub fn time_for(self, bytes: u32) -> Nanos {
        Nanos(u64::from(bytes) * BITS_PER_BYTE * BILLION / self.0.max(1))
    }

    /// Rounded down to whole microseconds, which keeps two minutes at [`Self::MAX`] in 64 bits.
    pub fn bytes_within(self, span: Nanos) -> u64 {
        const MICROS_PER_SECOND: u64 = 1_000_000;
        self.bytes_per_second() * (span.0 / 1_000).min(120 * MICROS_PER_SECOND) / MICROS_PER_SECOND
    }

    pub fn bytes_per_second(self) -> u64 {
        self.0 / BITS_PER_BYTE
    }
}

/// A span of time, or an instant of a monotonic clock.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Nanos(pub u64);

impl Nanos {
    pub const fn from_micros(micros: u64) -> Self {
        Self(micros * 1_000)
    }

    pub const fn from_millis(millis: u64) -> Self {
        Self(millis * 1_000_000)
    }

    /// Zero when `earlier` is in fact later.
    pub fn since(self, earlier: Self) -> Self {
        Self(self.0.saturating_sub(earlier.0))
    }
}

impl core::ops::Add for Nanos {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self(self.0.saturating_add(other.0))
    }
}

/// An instant in four bytes, for where a map or a socket has no more. It counts ticks of 16 µs, and
/// wraps after 19 hours.
#[repr(transparent)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, TryFromBytes, IntoBytes, Immutable)]
pub struct Stamp(u32);

impl Stamp {
    const TICK_BITS: u32 = 14;

    pub fn of(instant: Nanos) -> Self {
        Self((instant.0 >> Self::TICK_BITS) as u32)
    }

    #[must_use]
    pub fn later_by(self, span: Nanos) -> Self {
        Self(self.0.wrapping_add(Self::of(span).0))
    }

    /// For one that is past. CPUs' clocks and an agent's can differ a little, so one that is up to a
    /// second ahead has no age, and not one of 19 hours.
    #[inline(always)]
    pub fn age(self, now: Nanos) -> Nanos {
        const AHEAD: u32 = 1 << 16;
        let ticks = Self::of(now).0.wrapping_sub(self.0).wrapping_add(AHEAD).saturating_sub(AHEAD);
        Nanos(u64::from(ticks) << Self::TICK_BITS)
    }

    /// For one that may lie either way: its instant within nine hours of `now`.
    #[inline(always)]
    pub fn nearest(self, now: Nanos) -> Nanos {
        let ticks = self.0.wrapping_sub(Self::of(now).0).cast_signed();
        Nanos(now.0.wrapping_add_signed(i64::from(ticks) << Self::TICK_BITS))
    }
}

/// A fraction of packets, in parts per billion.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Share(pub u32);

/// A price on the marking scale, in parts per billion: a path marks 1 − e^(−price) of its packets.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Price(pub u32);

impl Price {
    /// What every slice pays at its `min_rate`. It marks 95% of packets; much more would leave
    /// too few unmarked ones to measure.
    pub const AT_MIN_RATE: Self = Self(3 * BILLION as u32);
}
