//! The source's estimate of the share of its packets that are marked.
//!
//! Diffused marks are a sigma-delta code: their error is all at high frequencies. Two moving
//! averages in series remove it far better than one with the same lag. Their memory is counted in
//! marks, not in time or packets, so the relative error is the same at every share and rate.

use zerocopy::{Immutable, IntoBytes, TryFromBytes};

use crate::units::{BILLION, Share};

/// Extra fraction bits. A share of 10⁻⁶ times a gain of 10⁻⁸ must still move the average, and
/// 10⁹ × 2³⁰ fits in 64 bits.
const FRACTION_BITS: u32 = 30;

/// Near a share of 1 it is the unmarked packets that are rare; this keeps a few in memory.
const LEAST_SENDS: u64 = 16;

#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, TryFromBytes, IntoBytes, Immutable)]
pub struct Estimator {
    first_ppb_q30: u64,
    second_ppb_q30: u64,
}

impl Estimator {
    pub fn starting_at(share: Share) -> Self {
        let level = u64::from(share.0) << FRACTION_BITS;
        Self { first_ppb_q30: level, second_ppb_q30: level }
    }

    pub fn share(&self) -> Share {
        Share((self.second_ppb_q30 >> FRACTION_BITS) as u32)
    }

    /// The segments in which `marks` marks are expected, when `per_send` segments share a mark.
    pub fn segments_for(&self, marks: u32, per_send: u32) -> u64 {
        let sends = u64::from(marks) * BILLION / u64::from(self.share().0).max(1);
        sends.max(LEAST_SENDS) * u64::from(per_send)
    }

    /// Averages `marked` of `acked` segments in, with a memory of `memory` segments.
    pub fn observe(&mut self, acked: u32, marked: u32, memory: u64) {
        let acked = u64::from(acked).max(1);
        let sample = (u64::from(marked).min(acked) * BILLION / acked) << FRACTION_BITS;
        // A stretch ACK is still one sample; it must not replace all that is known.
        let memory = memory.max(2 * acked);
        // The second stage goes first. Fed the new level, it would count long ACKs for too much.
        self.second_ppb_q30 = approach(self.second_ppb_q30, self.first_ppb_q30, acked, memory);
        self.first_ppb_q30 = approach(self.first_ppb_q30, sample, acked, memory);
    }
}

fn approach(level: u64, target: u64, weight: u64, memory: u64) -> u64 {
    let step = level.abs_diff(target) / memory.max(1) * weight;
    if target > level { level + step } else { level - step }
}
