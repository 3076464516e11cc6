//! The longest wait at one FIFO server, and how it depends on what arrives.

use super::curve::{Envelope, RateLatency};
use crate::units::{Data, Rate, Time};

/// Traffic that keeps to a bucket, and to the line that it comes by.
#[derive(Clone, Copy, Debug)]
pub(super) struct Inflow {
    pub bucket: Envelope,
    pub line: Option<Envelope>,
}

impl Inflow {
    /// Until then the line is its limit, and from then on the bucket.
    fn bend(self) -> Time {
        match self.line {
            Some(line) if line.burst < self.bucket.burst => {
                (self.bucket.burst - line.burst) / (line.rate - self.bucket.rate).max(Rate::ZERO)
            }
            _ => Time::ZERO,
        }
    }

    /// Any mixture of its two limits is a limit too.
    fn mixed(self, weight: f64) -> Envelope {
        match self.line {
            Some(line) if weight == 0.0 => line,
            Some(line) if weight < 1.0 => line.times(1.0 - weight) + self.bucket.times(weight),
            _ => self.bucket,
        }
    }
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Peak {
    pub delay: Time,
    /// How long the server has been busy by then.
    pub at: Time,
    /// That of the inflows that bend just then.
    weight: f64,
}

impl Peak {
    /// The queue grows until enough inflows have bent. This sorts them.
    pub fn of(inflows: &mut [Inflow], service: RateLatency) -> Self {
        inflows.sort_unstable_by(|a, b| a.bend().0.total_cmp(&b.bend().0));
        let mut peak = Self { delay: Time::INFINITE, at: Time::ZERO, weight: 1.0 };
        let mut slope: Rate = inflows.iter().map(|&it| it.mixed(peak.weight_of(it)).rate).sum();
        let later = inflows.partition_point(|it| it.bend() == Time::ZERO);
        for together in inflows[later..].chunk_by(|a, b| a.bend() == b.bend()) {
            if service.carries(slope) || !together[0].bend().is_finite() {
                break;
            }
            let drop: Rate = together.iter().map(|it| it.mixed(0.0).rate - it.bucket.rate).sum();
            (peak.at, peak.weight) = (together[0].bend(), ((slope - service.rate) / drop).min(1.0));
            slope -= drop;
        }
        if service.carries(slope) {
            let bursts = inflows.iter().map(|&it| it.mixed(peak.weight_of(it)).burst);
            peak.delay = service.latency + bursts.sum::<Data>() / service.rate;
        }
        peak
    }

    /// The part of the inflow's burst that is in the delay. No other burst gives more than this says.
    pub fn weight_of(&self, inflow: Inflow) -> f64 {
        match inflow.bend() {
            bend if bend < self.at => 1.0,
            bend if bend == self.at => self.weight,
            _ => 0.0,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::calculus::Curve;

    proptest::proptest! {
        #[test]
        fn it_is_the_distance_between_the_curves(
            drawn in proptest::collection::vec((0.0..50.0, 0.1..5.0, 0.0..10.0, 5.0..40.0, proptest::bool::ANY), 1..5),
            rate in 20.0..60.0,
        ) {
            let (bucket, mut curve) = (|b, r| Envelope { burst: Data(b), rate: Rate(r) }, Curve::default());
            let mut inflows: Vec<_> = drawn.iter().map(|&(b, r, l, c, has_line)| Inflow { bucket: bucket(b, r), line: has_line.then(|| bucket(l, c)) }).collect();
            inflows.iter().for_each(|it| curve.add_least_of(&mut [it.bucket, it.mixed(0.0)]));
            let service = RateLatency { rate: Rate(rate), latency: Time(1.0) };
            let (found, wanted) = (Peak::of(&mut inflows, service).delay, curve.delay_through(&[service]));
            assert!((found / wanted - 1.0).abs() < 1e-9, "{found} against {wanted}");
        }
    }
}
