//! Real-valued quantities. Only the products and quotients that make sense are defined.

use std::fmt;
use std::iter::Sum;
use std::ops::{Add, AddAssign, Div, Mul, Sub, SubAssign};

use serde::Serialize;
use tcpslice_common::units::{Bps, Nanos};

macro_rules! quantity {
    ($(#[$doc:meta])* $name:ident, $scales:expr) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, Default, PartialEq, PartialOrd, Serialize)]
        pub struct $name(pub f64);

        impl $name {
            pub const ZERO: Self = Self(0.0);
            pub const INFINITE: Self = Self(f64::INFINITY);

            /// Like `f64::min`, this ignores a NaN.
            #[must_use]
            pub fn min(self, other: Self) -> Self { Self(self.0.min(other.0)) }

            #[must_use]
            pub fn max(self, other: Self) -> Self { Self(self.0.max(other.0)) }

            pub fn is_finite(self) -> bool { self.0.is_finite() }
        }

        impl Add for $name {
            type Output = Self;
            fn add(self, other: Self) -> Self { Self(self.0 + other.0) }
        }

        impl Sub for $name {
            type Output = Self;
            fn sub(self, other: Self) -> Self { Self(self.0 - other.0) }
        }

        impl AddAssign for $name {
            fn add_assign(&mut self, other: Self) { self.0 += other.0; }
        }

        impl SubAssign for $name {
            fn sub_assign(&mut self, other: Self) { self.0 -= other.0; }
        }

        impl Mul<f64> for $name {
            type Output = Self;
            fn mul(self, factor: f64) -> Self { Self(self.0 * factor) }
        }

        impl Div for $name {
            type Output = f64;
            fn div(self, other: Self) -> f64 { self.0 / other.0 }
        }

        impl Sum for $name {
            fn sum<I: Iterator<Item = Self>>(items: I) -> Self { items.fold(Self::ZERO, Add::add) }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.pad(&scaled(self.0, &$scales))
            }
        }
    };
}

quantity!(
    /// Bits of link-layer frames per second.
    Rate,
    [(1e9, "Gbit/s"), (1e6, "Mbit/s"), (1e3, "kbit/s"), (1.0, "bit/s")]
);
quantity!(
    /// Seconds.
    Time,
    [(1.0, "s"), (1e-3, "ms"), (1e-6, "µs")]
);
quantity!(
    /// Bits.
    Data,
    [(8e6, "MB"), (8.0, "B")]
);

impl Mul<Time> for Rate {
    type Output = Data;

    fn mul(self, time: Time) -> Data {
        Data(self.0 * time.0)
    }
}

impl Div<Rate> for Data {
    type Output = Time;

    fn div(self, rate: Rate) -> Time {
        Time(self.0 / rate.0)
    }
}

impl Div<Time> for Data {
    type Output = Rate;

    fn div(self, time: Time) -> Rate {
        Rate(self.0 / time.0)
    }
}

impl Rate {
    pub const fn from_mbit(mbit: f64) -> Self {
        Self(mbit * 1e6)
    }

    pub fn mbit(self) -> f64 {
        self.0 / 1e6
    }

    pub fn bps(self) -> Bps {
        Bps(self.0 as u64)
    }
}

impl From<Bps> for Rate {
    fn from(rate: Bps) -> Self {
        Self(rate.0 as f64)
    }
}

impl Time {
    pub const fn from_millis(millis: f64) -> Self {
        Self(millis / 1e3)
    }

    pub fn millis(self) -> f64 {
        self.0 * 1e3
    }

    pub fn nanos(self) -> Nanos {
        Nanos((self.0 * 1e9).round() as u64)
    }
}

impl From<Nanos> for Time {
    fn from(time: Nanos) -> Self {
        Self(time.0 as f64 / 1e9)
    }
}

impl Data {
    pub fn from_bytes(bytes: impl Into<u64>) -> Self {
        Self(bytes.into() as f64 * 8.0)
    }

    /// Saturates.
    pub fn bytes(self) -> u32 {
        (self.0 / 8.0) as u32
    }
}

/// Four significant digits in the largest unit that fits, as a network file would take it back.
fn scaled(value: f64, scales: &[(f64, &str)]) -> String {
    if !value.is_finite() {
        return "unbounded".to_owned();
    }
    let fitting = scales.iter().find(|(scale, _)| {
        if value == 0.0 { *scale < 10.0 } else { value.abs() >= *scale * 0.99995 }
    });
    let (scale, unit) = fitting.or(scales.last()).copied().unwrap_or((1.0, ""));
    let number = value / scale;
    let decimals = 3 - number.abs().max(1.0).log10().min(3.0) as usize;
    let digits = format!("{number:.decimals$}");
    let trimmed =
        if decimals > 0 { digits.trim_end_matches('0').trim_end_matches('.') } else { &digits };
    format!("{trimmed} {unit}")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn quantities_print_in_the_unit_that_fits() {
        assert_eq!(Rate(14_992_000.0).to_string(), "14.99 Mbit/s");
        assert_eq!(Rate(100e6).to_string(), "100 Mbit/s");
        assert_eq!(Time(0.000_604_8).to_string(), "604.8 µs");
        assert_eq!(Time::ZERO.to_string(), "0 s");
        assert_eq!(Time::INFINITE.to_string(), "unbounded");
        assert_eq!(Data::from_bytes(1500_u32).to_string(), "1500 B");
    }
}
