//! The exact prices of one link's term weight·Σ|x_s − x_j|, over the pairs of its flows.
//!
//! A flow pays `weight` for each flow below it and is paid it for each above; flows that end up
//! equal share their part. The method tries one common rate for a group, and splits the group
//! where those who want more can pay for leaving the rest behind.

use super::resource::Sharer;

/// Stands in for a rate's limits, as a wall this much steeper than any other force.
const STIFFNESS: f64 = 1e7;
const BISECTIONS: usize = 60;

/// One price for each sharer.
pub(super) fn prices(sharers: &[Sharer], weight: f64) -> Vec<f64> {
    let mut prices = vec![0.0; sharers.len()];
    let mut order: Vec<usize> = (0..sharers.len()).collect();
    let largest_force = weight * sharers.len() as f64;
    let mut groups = vec![(0..sharers.len(), 0.0)];
    while let Some((range, from_outside)) = groups.pop() {
        let (group, size) = (&mut order[range.clone()], range.len() as f64);
        let pull = |index: usize, rate: f64| {
            let Sharer { utility, outside, .. } = sharers[index];
            let wall = (utility.min - rate).max(0.0) - (rate - utility.max).max(0.0);
            let steepness =
                STIFFNESS * (utility.price_at(rate) + outside.abs() + largest_force) / (1.0 + rate);
            utility.price_at(rate) - outside - from_outside + wall * steepness
        };
        let (mut low, mut high) =
            (0.0, 2.0 * group.iter().map(|&index| sharers[index].utility.max).fold(0.0, f64::max));
        for _ in 0..if group.len() > 1 { BISECTIONS } else { 0 } {
            let rate = f64::midpoint(low, high);
            if group.iter().map(|&index| pull(index, rate)).sum::<f64>() > 0.0 {
                low = rate
            } else {
                high = rate
            }
        }
        group.sort_by(|&a, &b| pull(b, low).total_cmp(&pull(a, low)));
        let mean = group.iter().map(|&index| pull(index, low)).sum::<f64>() / size;

        let (mut pulled, mut best) = (0.0, (1e-9 * largest_force, 0));
        for (&index, count) in group.iter().zip(1..group.len()) {
            pulled += pull(index, low) - mean;
            let gain = pulled - weight * count as f64 * (size - count as f64);
            best = if gain > best.0 { (gain, count) } else { best };
        }
        if best.1 == 0 {
            group
                .iter()
                .for_each(|&index| prices[index] = from_outside + (pull(index, low) - mean));
        } else {
            let (split, above) = (range.start + best.1, best.1 as f64);
            groups.push((range.start..split, from_outside + weight * (size - above)));
            groups.push((split..range.end, from_outside - weight * above));
        }
    }
    prices
}
