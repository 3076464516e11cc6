//! Finds the token bucket that would have held a slice's traffic on one link, over the last one to two
//! minutes in which it had any.

use std::collections::VecDeque;

use tcpslice_common::marker::bursts::{Bursts, RUNGS};

use crate::agent::tunables::{ABOVE_BUSIEST, BURST_SAMPLES, TRANSFER_START_SAMPLES};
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
    /// The samples that are not in a window yet, as they may turn out to be the start of a transfer.
    recent: VecDeque<Window>,
    has_transfer: bool,
}

impl BurstSampler {
    /// `bursts` are those of the last `span`, which is about a second.
    pub fn add(&mut self, bursts: &Bursts, span: Time) {
        self.recent.push_back(Window {
            samples: 1,
            peak_bytes: bursts.peak_bytes(),
            busiest: Data::from_bytes(bursts.bytes) / span,
            message_bytes: bursts.largest_message_bytes,
        });
        let is_full = self.recent.len() > TRANSFER_START_SAMPLES;
        if let Some(settled) = self.recent.pop_front_if(|_| is_full) {
            if self.windows[0].samples >= BURST_SAMPLES {
                self.windows = [Window::default(), self.windows[0]];
            }
            self.windows[0] = self.windows[0].and(settled);
        }
    }

    /// Call it after each span, with whether transfers have sent most of the slice's data in it. A
    /// marker takes a transfer for messages until that is paced, or has queued for a second.
    pub fn note_transfer(&mut self, has_transfer: bool) {
        if !std::mem::replace(&mut self.has_transfer, has_transfer) && has_transfer {
            self.recent.clear();
        }
    }

    /// Its burst is zero if it has seen only transfers.
    pub fn observed(&self) -> Observed {
        let all = self.windows.iter().chain(&self.recent).copied();
        let Window { peak_bytes, busiest, message_bytes, .. } =
            all.fold(Window::default(), Window::and);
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
