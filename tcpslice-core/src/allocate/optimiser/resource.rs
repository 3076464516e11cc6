//! The exact prices of one resource, while the prices of all others stand still.
//!
//! Every member pays one `price`, the sum of all the resource's multipliers, less a rebate: the
//! multiplier of its own delay constraint, which only the others pay. For a given price, the load
//! is the point where the rebates use the price up, or else the capacity. The price is then the
//! root of (Σ rates − load), which falls as the price rises.

use super::problem::Utility;

const MOST_STEPS: usize = 200;

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Sharer {
    pub utility: Utility,
    /// What it pays elsewhere.
    pub outside: f64,
    pub headroom: f64,
    pub rate: f64,
    pub rebate: f64,
}

/// Scratch space, kept between calls.
#[derive(Default)]
pub(super) struct Link {
    pub sharers: Vec<Sharer>,
    /// The sharers whose delay constraint may bind, by the load at which it begins to.
    pressed: Vec<(f64, usize)>,
    /// No load above this is possible, and the sharer, if any, that makes it so.
    top: (f64, Option<usize>),
}

impl Link {
    /// Returns the price, and leaves each sharer's rate and rebate.
    pub fn solve(&mut self, capacity: f64, guess: f64, tolerance: f64) -> f64 {
        self.top = (capacity, None);
        for (index, sharer) in self.sharers.iter().enumerate() {
            if sharer.headroom + sharer.utility.min < self.top.0 {
                let most = sharer.headroom + sharer.utility.rate_at(sharer.outside);
                self.top = if most < self.top.0 { (most, Some(index)) } else { self.top };
            }
        }
        let (mut price, mut low, mut high) = (guess, None::<f64>, f64::INFINITY);
        let mut previous: Option<(f64, f64)> = None;
        for step in 0..MOST_STEPS {
            let (demand, load, slope) = self.respond(price);
            let excess = demand - load;
            if (price == 0.0 && excess <= 0.0)
                || (load.is_finite() && excess.abs() <= tolerance * load)
            {
                break;
            }
            if excess > 0.0 {
                low = Some(price)
            } else {
                high = price
            }
            if high - low.unwrap_or(0.0) <= 1e-14 * price
                || (excess > 0.0 && self.all_at_minimum(price))
            {
                break;
            }
            // Rates go as 1 / price, so a straight line through the ratio fits best.
            let ratio = load / demand - 1.0;
            let aimed = match previous.replace((price, ratio)) {
                Some((earlier, before)) => price - ratio * (price - earlier) / (ratio - before),
                None => price + excess / slope * demand / load,
            };
            let inside = aimed > low.unwrap_or(0.0) && aimed < high && step % 8 != 7;
            price = match low {
                _ if inside => aimed,
                None => 0.0,
                Some(low) if high.is_finite() => f64::midpoint(low, high),
                Some(low) => (4.0 * low).max(self.least_useful_price()),
            };
        }
        price
    }

    /// True when even the minimum rates do not fit, so that no price would help.
    fn all_at_minimum(&self, price: f64) -> bool {
        let spare = |sharer: &Sharer| sharer.utility.price_at(sharer.utility.min) - sharer.outside;
        self.sharers.iter().all(|sharer| price > 1e3 * spare(sharer)) && price > 0.0
    }

    fn least_useful_price(&self) -> f64 {
        self.sharers
            .iter()
            .map(|sharer| sharer.utility.price_at(sharer.rate))
            .fold(f64::INFINITY, f64::min)
    }

    /// The sum of the rates at `price`, the load that the constraints allow, and the sum's slope.
    fn respond(&mut self, price: f64) -> (f64, f64, f64) {
        let (mut demand, mut slope) = (0.0, 0.0);
        self.pressed.clear();
        for (index, sharer) in self.sharers.iter_mut().enumerate() {
            let paid = sharer.outside + price;
            (sharer.rate, sharer.rebate) = (sharer.utility.rate_at(paid), 0.0);
            demand += sharer.rate;
            if sharer.rate > sharer.utility.min && sharer.rate < sharer.utility.max {
                slope += sharer.utility.slope_at(sharer.rate);
            }
            if sharer.headroom + sharer.rate < self.top.0 {
                self.pressed.push((sharer.headroom + sharer.rate, index));
            }
        }
        let (load, bound, last) = self.load_at(price);
        let mut left = price;
        for &(_, index) in &self.pressed[..bound] {
            let sharer = &mut self.sharers[index];
            sharer.rebate = rebate(sharer, price, load);
            demand += load - sharer.headroom - sharer.rate;
            sharer.rate = load - sharer.headroom;
            left -= sharer.rebate;
        }
        if let Some(index) = last {
            self.sharers[index].rebate += left.max(0.0);
        }
        (demand, load, slope)
    }

    /// The load, how many of `pressed` bind at it, and who gets what is left of the price. A rate
    /// that rests on its minimum or maximum can take a rebate without moving.
    fn load_at(&mut self, price: f64) -> (f64, usize, Option<usize>) {
        self.pressed.sort_unstable_by(|a, b| a.0.total_cmp(&b.0));
        let rebates = |count: usize, load: f64| -> f64 {
            self.pressed[..count]
                .iter()
                .map(|&(_, index)| rebate(&self.sharers[index], price, load))
                .sum()
        };
        let (mut bound, mut beyond) = (0, self.pressed.len());
        while bound < beyond {
            let middle = bound.midpoint(beyond);
            if rebates(middle + 1, self.pressed[middle].0) <= price {
                bound = middle + 1
            } else {
                beyond = middle
            }
        }
        let (next, owner) =
            self.pressed.get(bound).map_or(self.top, |&(load, index)| (load, Some(index)));
        if bound == 0 || rebates(bound, next) <= price {
            return (next, bound, owner);
        }
        // The rebates are concave in the load, so Newton's method climbs to the root from below.
        let mut load = self.pressed[bound - 1].0;
        for _ in 0..MOST_STEPS {
            let sharers = self.pressed[..bound].iter().map(|&(_, index)| &self.sharers[index]);
            let slope: f64 =
                sharers.map(|sharer| sharer.utility.slope_at(load - sharer.headroom).recip()).sum();
            let step = (price - rebates(bound, load)) / slope;
            load += step.max(0.0);
            if step <= 1e-8 * load {
                break;
            }
        }
        (load, bound, None)
    }
}

/// What makes a sharer take all that the others must leave it at `load`.
fn rebate(sharer: &Sharer, price: f64, load: f64) -> f64 {
    (sharer.outside + price - sharer.utility.price_at(load - sharer.headroom)).max(0.0)
}
