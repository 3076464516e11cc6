//! Finds the token bucket that would have held a slice's traffic on one link, over the last one to two
//! minutes in which it had any.

use tcpslice_common::marker::bursts::{Bursts, RUNGS};

use crate::agent::tunables::{ABOVE_BUSIEST, BURST_SAMPLES};
use crate::protocol::Observed;
use crate::units::{Data, Rate, Time};

#[derive(Clone, Copy, Debug)]
struct Window {
    samples: u32,
    peak_bytes: [u64; RUNGS],
    busiest: Rate,
    message_bytes: u64,
}

impl Default for Window {
    fn default() -> Self {
        Self { samples: 0, peak_bytes: [0; RUNGS], busiest: Rate::ZERO, message_bytes: 0 }
    }
}

impl Window {
    fn and(self, other: Self) -> Self {
        Self {
            samples: self.samples + other.samples,
            peak_bytes: std::array::from_fn(|rung| {
                self.peak_bytes[rung].max(other.peak_bytes[rung])
            }),
            busiest: self.busiest.max(other.busiest),
            message_bytes: self.message_bytes.max(other.message_bytes),
        }
    }
}

#[derive(Clone, Debug, Default)]
pub struct BurstSampler {
    /// The latest first.
    windows: [Window; 2],
}

impl BurstSampler {
    /// `bursts` are those of the last `span`, which is about a second.
    pub fn add(&mut self, bursts: &Bursts, span: Time) {
        if self.windows[0].samples >= BURST_SAMPLES {
            self.windows = [Window::default(), self.windows[0]];
        }
        self.windows[0] = self.windows[0].and(Window {
            samples: 1,
            peak_bytes: bursts.peak_bytes(),
            busiest: Data::from_bytes(bursts.bytes) / span,
            message_bytes: bursts.largest_message_bytes,
        });
    }

    pub fn observed(&self) -> Observed {
        let Window { peak_bytes, busiest, message_bytes, .. } =
            self.windows[0].and(self.windows[1]);
        let rate_of = |rung: usize| Rate::from(Bursts::rate(rung));
        let rung =
            (0..RUNGS).find(|&it| rate_of(it) >= busiest * ABOVE_BUSIEST).unwrap_or(RUNGS - 1);
        Observed {
            busiest,
            rate: rate_of(rung),
            burst: Data::from_bytes(peak_bytes[rung]),
            message: Data::from_bytes(message_bytes),
        }
    }
}
