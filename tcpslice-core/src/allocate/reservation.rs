//! What a flow or a pool asks the network for.

use std::sync::Arc;

use crate::calculus::Envelope;
use crate::network::{Network, Path, PriorityLevel, SHORTEST_FRAME, Slice, SliceId};
use crate::units::{Data, Rate, Time};

/// The room that a connection or a pool asks for: its terms, on its path.
#[derive(Clone, Debug)]
pub struct Reservation {
    /// The caller's name for it.
    pub key: u64,
    pub slice: SliceId,
    pub path: Arc<Path>,
    pub delay: Time,
    pub min_rate: Rate,
    pub max_rate: Rate,
    pub burst: Data,
    pub weight: f64,
}

impl Reservation {
    pub fn new(key: u64, slices: &[Slice], slice: SliceId, path: &Arc<Path>) -> Self {
        let Slice { delay, min_rate, max_rate, burst, weight, .. } = slices[slice];
        Self { key, slice, path: Arc::clone(path), delay, min_rate, max_rate, burst, weight }
    }

    /// Gives up what lies above `demand`, but never the minimum.
    #[must_use]
    pub fn wanting(self, demand: Rate) -> Self {
        Self { max_rate: self.max_rate.min(demand).max(self.min_rate), ..self }
    }

    /// For a connection that is not paced. Its promise is for packets of the size that it sends.
    #[must_use]
    pub(crate) fn sending_at_most(self, network: &Network, frame: Data) -> Self {
        let control = &network.control;
        let charged = control.charged().charge_frame(frame.max(SHORTEST_FRAME).bytes());
        Self { burst: Data::from_bytes(charged).min(control.max_packet), ..self }
    }

    /// For a connection that is to be paced, whose burst and rate must suit its round trip.
    #[must_use]
    pub(crate) fn for_transfer(self, network: &Network) -> Self {
        let slice = &network.slices[self.slice];
        let carried = slice.carried_rate(&self.path, network.control.max_packet);
        let burst = slice.needed_burst(self.min_rate, &self.path);
        Self { burst, ..self.wanting(carried) }
    }

    pub(crate) fn level(&self, network: &Network) -> PriorityLevel {
        network.slices.get(self.slice).map_or(PriorityLevel::FIRST, |slice| slice.level)
    }

    /// For one whose rate and burst cannot be changed.
    #[must_use]
    pub(crate) fn fixed_at(self, Envelope { burst, rate }: Envelope) -> Self {
        Self { min_rate: rate, max_rate: rate, burst, ..self }
    }

    /// A bound that equals the promise keeps it, whatever the rounding.
    pub fn is_kept_by(&self, bound: Time) -> bool {
        bound <= self.delay * (1.0 + 1e-9)
    }
}
