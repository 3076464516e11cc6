//! A slice's rate range and burst, and the scale between its prices and its rates.
//!
//! The utility is weight·ln(1 + x), with x in Mbit/s, so a source that pays p wants
//! x = weight/p − 1. Marks are made for each flow, so each slice can have its own unit of price:
//! the one in which `min_rate` costs [`Price::AT_MIN_RATE`]. The weight cancels, and
//!
//! price = AT_MIN_RATE · (1 + min_rate) / (1 + x).

use zerocopy::{Immutable, IntoBytes, TryFromBytes};

use crate::fixed::scale;
use crate::units::{Bps, Price};

/// The 1 in ln(1 + x).
pub const UTILITY_OFFSET: Bps = Bps(1_000_000);

/// Keeps the quotient in [`Terms::rate_at`] inside 64 bits. No slice is priced below it: the
/// widest range, up to [`Bps::MAX`], ends at 3,000.
const LEAST_PRICE: Price = Price(1_000);

#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, TryFromBytes, IntoBytes, Immutable)]
pub struct Terms {
    pub min_rate_bps: u64,
    pub max_rate_bps: u64,
    pub burst_bytes: u32,
    /// A hash of the slice's name, which outlives reloads and restarts as an index would not.
    pub slice_id: u32,
}

impl Terms {
    /// U′⁻¹(price), within the slice's range.
    pub fn rate_at(&self, price: Price) -> Bps {
        let price = price.0.max(LEAST_PRICE.0);
        let wanted = scale(self.min_rate_bps + UTILITY_OFFSET.0, Price::AT_MIN_RATE.0, price);
        Bps(wanted.saturating_sub(UTILITY_OFFSET.0).max(self.min_rate_bps).min(self.max_rate_bps))
    }

    /// U′(rate). Never below the price of `max_rate`, so a working path always marks.
    /// The wide arithmetic keeps it out of the kernel, which has no need of it.
    pub fn price_at(&self, rate: Bps) -> Price {
        let rate = rate.0.max(self.min_rate_bps).min(self.max_rate_bps);
        let at_min = u128::from(self.min_rate_bps + UTILITY_OFFSET.0);
        let price = u128::from(Price::AT_MIN_RATE.0) * at_min / u128::from(rate + UTILITY_OFFSET.0);
        Price(price as u32)
    }

    /// How many full frames go out back to back. They take half of the burst; the other half
    /// absorbs the catching up that follows a late timer.
    pub fn segments_per_send(&self, frame_bytes: u32) -> u32 {
        (self.burst_bytes / 2 / frame_bytes.max(1)).max(1)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fixed::{price_of, share_of};

    proptest::proptest! {
        #[test]
        fn a_rate_survives_the_trip_through_marks_up_to_400_gbit(
            min in 1_000_000..1_000_000_000u64,
            rate in 1_000_000_000..=400_000_000_000u64,
        ) {
            let terms = Terms { min_rate_bps: min, max_rate_bps: rate * 2, ..Terms::default() };
            let back = terms.rate_at(price_of(share_of(terms.price_at(Bps(rate)))));
            assert!((back.0 as f64 / rate as f64 - 1.0).abs() < 1e-3, "{back:?}");
        }

        #[test]
        fn every_price_gives_a_rate_in_range(a in 1..=Bps::MAX.0, b in 1..=Bps::MAX.0, price: u32) {
            let (min, max) = (a.min(b), a.max(b));
            let terms = Terms { min_rate_bps: min, max_rate_bps: max, ..Terms::default() };
            assert!((min..=max).contains(&terms.rate_at(Price(price)).0));
            assert!(terms.price_at(Bps::MAX) > LEAST_PRICE);
        }
    }
}
