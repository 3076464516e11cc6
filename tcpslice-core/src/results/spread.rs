//! Percentiles of a set of times.

use hdrhistogram::Histogram;
use tcpslice_common::units::Nanos;

use crate::units::Time;

/// Percentiles are exact to 1%, and rounded up.
const DIGITS: u8 = 2;

pub(super) struct Spread {
    histogram: Histogram<u64>,
    worst: Option<Nanos>,
}

impl Default for Spread {
    fn default() -> Self {
        let histogram = Histogram::new(DIGITS).expect("hdrhistogram takes up to five digits");
        Self { histogram, worst: None }
    }
}

impl Spread {
    pub fn add(&mut self, time: Nanos, count: u64) {
        self.worst = self.worst.max(Some(time));
        // The histogram grows to fit, so recording cannot fail.
        let _ = self.histogram.record_n(time.0, count);
    }

    /// The median, the 99th percentile and the worst; then it starts afresh.
    pub fn take(&mut self) -> [Option<Time>; 3] {
        let Some(worst) = self.worst.take() else { return [None; 3] };
        let at = |quantile: f64| Nanos(self.histogram.value_at_quantile(quantile)).min(worst);
        let times = [at(0.5), at(0.99), worst];
        self.histogram.reset();
        times.map(|time| Some(time.into()))
    }

    /// Each time, with the share of all that were no longer.
    pub fn distribution(&self) -> Vec<(Time, f64)> {
        let worst = self.worst.unwrap_or_default();
        let steps = self.histogram.iter_recorded();
        steps.map(|at| (Nanos(at.value_iterated_to()).min(worst).into(), at.quantile())).collect()
    }
}
