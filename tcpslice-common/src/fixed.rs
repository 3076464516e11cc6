//! ln and exp in fixed point: the two directions between a price and a mark share.
//!
//! Both reduce their argument by powers of two and then sum a short series in billionths, where
//! a product of two values below 4.3 fits in 64 bits. Each is within [`ERROR_PPB`] of the exact
//! value over its whole range.

use crate::units::{BILLION, Price, Share};

pub const ERROR_PPB: u32 = 8;

const LN_2: u64 = 693_147_181;

/// The most doublings that either function needs: `Price` ends at 4.29, below 7·ln 2.
const DOUBLINGS: u64 = 7;

/// `value × numerator / denominator`, rounded down, with no intermediate overflow.
pub fn scale(value: u64, numerator: u32, denominator: u32) -> u64 {
    let (numerator, denominator) = (u64::from(numerator), u64::from(denominator).max(1));
    value / denominator * numerator + value % denominator * numerator / denominator
}

/// −ln(1 − share). Saturates at the largest price, from a share of 98.6% on.
pub fn price_of(share: Share) -> Price {
    let mut unmarked = BILLION.saturating_sub(u64::from(share.0));
    let mut whole = 0;
    for _ in 0..DOUBLINGS {
        if unmarked * 2 > BILLION {
            break;
        }
        unmarked *= 2;
        whole += LN_2;
    }
    // −ln y = 2·(z + z³/3 + z⁵/5 + …) with z = (1 − y)/(1 + y) ≤ 1/3; z¹⁹/19 is below a billionth.
    let z = (BILLION - unmarked) * BILLION / (BILLION + unmarked);
    let z_squared = z * z / BILLION;
    let mut series = 0;
    for term in (0..9).rev() {
        series = BILLION / (2 * term + 1) + series * z_squared / BILLION;
    }
    Price((whole + 2 * z * series / BILLION).min(u64::from(u32::MAX)) as u32)
}

/// 1 − e^(−price).
pub fn share_of(price: Price) -> Share {
    let (halvings, rest) = (u64::from(price.0) / LN_2, u64::from(price.0) % LN_2);
    // e^(−r) = 1 − r·(1 − r/2·(1 − r/3·…)) with r < ln 2; r¹²/12! is below a billionth.
    let mut unmarked = BILLION;
    for term in (1..=11).rev() {
        unmarked = BILLION - rest * unmarked / (term * BILLION);
    }
    Share((BILLION - (unmarked >> halvings)) as u32)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Every value at the low end, where relative error matters most, and a fine grid above.
    fn grid(end: u32) -> impl Iterator<Item = u32> {
        (0..100_000).chain((100_000..end).step_by(997)).chain([end])
    }

    #[test]
    fn ln_is_within_its_bound_over_the_whole_range() {
        for share in grid(BILLION as u32) {
            let exact = (-(-f64::from(share) / 1e9).ln_1p() * 1e9).min(f64::from(u32::MAX));
            let error = (f64::from(price_of(Share(share)).0) - exact).abs();
            assert!(error <= f64::from(ERROR_PPB), "share {share}: off by {error}");
        }
        assert_eq!(price_of(Share(u32::MAX)), Price(u32::MAX));
    }

    #[test]
    fn exp_is_within_its_bound_over_the_whole_range() {
        for price in grid(u32::MAX) {
            let exact = -(-f64::from(price) / 1e9).exp_m1() * 1e9;
            let error = (f64::from(share_of(Price(price)).0) - exact).abs();
            assert!(error <= f64::from(ERROR_PPB), "price {price}: off by {error}");
        }
    }

    proptest::proptest! {
        #[test]
        fn scale_equals_wide_arithmetic(value in 0..1u64 << 42, a: u32, b in 1_000..u32::MAX) {
            let exact = u128::from(value) * u128::from(a) / u128::from(b);
            proptest::prop_assume!(exact <= u128::from(u64::MAX));
            assert_eq!(u128::from(scale(value, a, b)), exact);
        }
    }
}
