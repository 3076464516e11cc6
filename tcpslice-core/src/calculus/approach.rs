//! How a flow comes from one server to the next.

use tcpslice_common::units::Nanos;

use super::curve::Envelope;

/// Flows keep their order, and share one line, only if they have the same approach.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Approach {
    pub from: usize,
    /// Between the two servers.
    pub latency: Nanos,
    /// `None` if the flow can be routed round that server, whose line then does not hold it.
    pub cost_ratio: Option<CostRatio>,
}

impl Approach {
    pub fn straight_from(from: usize) -> Self {
        Self { from, latency: Nanos(0), cost_ratio: Some(CostRatio::NONE) }
    }

    /// The most that can come this way, if `line` is the most that leaves its server.
    pub(super) fn limit(self, line: Envelope) -> Option<Envelope> {
        Some(line.times(self.cost_ratio?.factor()))
    }
}

/// The most by which a frame counts for more at a server than at the one before, in millionths.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct CostRatio(u32);

impl CostRatio {
    const NONE: Self = Self(1_000_000);

    pub fn at_least(factor: f64) -> Self {
        Self((factor * f64::from(Self::NONE.0)).ceil() as u32).max(Self::NONE)
    }

    fn factor(self) -> f64 {
        f64::from(self.0) / f64::from(Self::NONE.0)
    }
}
