//! Concave arrival curves, and their distance from convex service curves.

use crate::units::{Data, Rate, Time};

/// At most `burst + rate × t` in any interval of length t.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Envelope {
    pub burst: Data,
    pub rate: Rate,
}

impl Envelope {
    /// The lesser burst and the lesser rate.
    #[must_use]
    pub(crate) fn least(self, other: Self) -> Self {
        Self { burst: self.burst.min(other.burst), rate: self.rate.min(other.rate) }
    }

    #[must_use]
    pub(crate) fn times(self, factor: f64) -> Self {
        Self { burst: self.burst * factor, rate: self.rate * factor }
    }

    #[must_use]
    pub(crate) fn greatest(self, other: Self) -> Self {
        Self { burst: self.burst.max(other.burst), rate: self.rate.max(other.rate) }
    }
}

impl std::ops::Add for Envelope {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self { burst: self.burst + other.burst, rate: self.rate + other.rate }
    }
}

/// At least `rate × (t − latency)` in any busy interval of length t.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct RateLatency {
    pub rate: Rate,
    pub latency: Time,
}

impl RateLatency {
    /// A load of exactly the rate is stable, and rounding must not tip it over.
    pub fn carries(&self, load: Rate) -> bool {
        load <= self.rate * (1.0 + 1e-12)
    }
}

/// The least of several buckets: a first bucket, and the times at which the slope drops.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Curve {
    first: Envelope,
    bends: Vec<(Time, Rate)>,
}

impl Curve {
    pub fn least_of(buckets: &mut [Envelope]) -> Self {
        let mut curve = Self::default();
        curve.add_least_of(buckets);
        curve
    }

    /// Adds the least of `buckets` to this curve.
    pub fn add_least_of(&mut self, buckets: &mut [Envelope]) {
        buckets.sort_unstable_by(|a, b| {
            a.burst.0.total_cmp(&b.burst.0).then(a.rate.0.total_cmp(&b.rate.0))
        });
        let Some(mut current) = buckets.first().copied() else { return };
        self.first.burst += current.burst;
        self.first.rate += current.rate;
        loop {
            let flatter =
                buckets.iter().filter(|next| next.rate < current.rate && next.burst.is_finite());
            let crossings = flatter
                .map(|next| ((next.burst - current.burst) / (current.rate - next.rate), *next));
            let Some((time, next)) = crossings.min_by(|a, b| a.0.0.total_cmp(&b.0.0)) else {
                return;
            };
            self.bends.push((time, current.rate - next.rate));
            current = next;
        }
    }

    pub(crate) fn add(&mut self, other: &Self) {
        self.first = self.first + other.first;
        self.bends.extend(&other.bends);
    }

    /// The buckets of which this is the least, steepest first, each with the time where it begins.
    pub fn pieces(&self) -> Vec<(Time, Envelope)> {
        let mut bends = self.bends.clone();
        bends.sort_unstable_by(|a, b| a.0.0.total_cmp(&b.0.0));
        let mut bucket = self.first;
        let later = bends.into_iter().map(|(time, drop)| {
            bucket = Envelope {
                burst: bucket.burst + drop * time,
                rate: (bucket.rate - drop).max(Rate::ZERO),
            };
            (time, bucket)
        });
        [(Time::ZERO, self.first)].into_iter().chain(later).collect()
    }

    /// The largest horizontal distance to the greatest of `services`.
    pub fn delay_through(&self, services: &[RateLatency]) -> Time {
        let pieces = self.pieces();
        let sustained = pieces.last().map_or(Rate::ZERO, |(_, bucket)| bucket.rate);
        if !services.iter().any(|service| service.carries(sustained)) {
            return Time::INFINITE;
        }
        let wait = |time: Time, data: Data| {
            let served = services.iter().map(|service| service.latency + data / service.rate);
            served.fold(Time::INFINITE, Time::min) - time
        };
        // The distance is concave in time, so it peaks where one of the two curves bends.
        let mut worst = Time::ZERO;
        for &(time, bucket) in &pieces {
            worst = worst.max(wait(time, bucket.burst + bucket.rate * time));
        }
        for slow in services {
            for fast in
                services.iter().filter(|fast| fast.rate > slow.rate && fast.latency > slow.latency)
            {
                let level =
                    Data((fast.latency - slow.latency).0 / (1.0 / slow.rate.0 - 1.0 / fast.rate.0));
                let reached = pieces.iter().map(|(_, bucket)| (level - bucket.burst) / bucket.rate);
                worst = worst.max(wait(reached.fold(Time::ZERO, Time::max), level));
            }
        }
        worst
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    proptest::proptest! {
        #[test]
        fn the_distance_agrees_with_a_search_over_time(
            buckets in proptest::collection::vec((1.0..50.0, 0.5..20.0), 1..4),
            services in proptest::collection::vec((1.0..20.0, 0.0..5.0), 0..3),
        ) {
            let mut buckets: Vec<_> = buckets.iter().map(|&(b, r)| Envelope { burst: Data(b), rate: Rate(r) }).collect();
            let mut services: Vec<_> = services.iter().map(|&(r, t)| RateLatency { rate: Rate(r), latency: Time(t) }).collect();
            services.push(RateLatency { rate: Rate(40.0), latency: Time(10.0) });
            let searched = (0..20_000).map(|step| {
                let t = f64::from(step) / 1000.0;
                let data = buckets.iter().map(|b| b.burst.0 + b.rate.0 * t).fold(f64::MAX, f64::min);
                services.iter().map(|s| s.latency.0 + data / s.rate.0).fold(f64::MAX, f64::min) - t
            });
            let searched = searched.fold(0.0, f64::max);
            let exact = Curve::least_of(&mut buckets).delay_through(&services).0;
            assert!(exact >= searched - 1e-9 && exact <= searched + 0.02, "{exact} against {searched}");
        }
    }
}
