//! The delays that senders have measured, by slice, for the metrics.

use std::collections::BTreeMap;

use crate::network::Network;
use crate::units::Time;

/// One estimate of the one-way delay for each second in which a flow sends.
#[derive(Clone, Debug, Default)]
pub struct DelayHistogram {
    /// How many were at most each of [`Self::EDGES`].
    pub cumulative: [u64; Self::EDGES.len()],
    pub count: u64,
    pub sum: Time,
}

impl DelayHistogram {
    /// In seconds.
    pub const EDGES: [f64; 13] =
        [1e-4, 2e-4, 5e-4, 1e-3, 2e-3, 5e-3, 0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1.0];

    fn observe(&mut self, delay: Time) {
        for (count, edge) in self.cumulative.iter_mut().zip(Self::EDGES) {
            *count += u64::from(delay.0 <= edge);
        }
        (self.count, self.sum) = (self.count + 1, self.sum + delay);
    }
}

/// By slice name.
#[derive(Default)]
pub(crate) struct Delays(BTreeMap<String, DelayHistogram>);

impl Delays {
    pub fn of(&self, slice: &str) -> DelayHistogram {
        self.0.get(slice).cloned().unwrap_or_default()
    }

    pub fn observe(&mut self, slice: &str, delay: Time) {
        self.0.entry(slice.to_owned()).or_default().observe(delay);
    }

    pub fn adopt(&mut self, network: &Network) {
        self.0.retain(|name, _| network.slices.iter().any(|slice| slice.name == *name));
    }
}
