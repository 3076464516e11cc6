//! Deepens the best-effort queue of a link that is shaped on arrival, for as long as its drops do not
//! slow the senders.
//!
//! What that queue drops has already crossed the line. Once the drops use up the shaper's margin, the
//! line is full, and a queue forms at its far end, ahead of every slice. A sender that takes little
//! notice of loss, such as BBR, keeps the same data in flight either way, and that had better wait here.

use crate::agent::tunables::{
    EXTRA_WAIT_KEPT, FIRST_EXTRA_WAIT, LEAST_JUDGED_PACKETS, LOSSY_SAMPLES, MOST_EXTRA_WAIT,
    TOLERATED_LOSS,
};
use crate::units::Time;

/// A queue's running counts of packets.
#[derive(Clone, Copy, Debug, Default)]
pub struct Passed {
    pub sent: u32,
    pub dropped: u32,
}

#[derive(Clone, Debug, Default)]
pub struct ExtraWait {
    before: Passed,
    /// Samples in a row with more than the tolerated loss.
    lossy_samples: u32,
    extra: Time,
}

impl ExtraWait {
    /// Call it every [`super::BUFFER_PERIOD`]. Returns how much longer than usual a packet may wait.
    pub fn look(&mut self, passed: Passed) -> Time {
        self.extra = self.extra * EXTRA_WAIT_KEPT;
        let sent = passed.sent.checked_sub(self.before.sent);
        match sent.zip(passed.dropped.checked_sub(self.before.dropped)) {
            Some((sent, _)) if sent < LEAST_JUDGED_PACKETS => return self.extra,
            Some((sent, dropped)) if f64::from(dropped) > f64::from(sent) * TOLERATED_LOSS => {
                self.lossy_samples += 1;
            }
            // The counts fall when they wrap, or the queue is made anew.
            _ => self.lossy_samples = 0,
        }
        self.before = passed;
        if self.lossy_samples >= LOSSY_SAMPLES {
            self.extra = (self.extra * 2.0).max(FIRST_EXTRA_WAIT).min(MOST_EXTRA_WAIT);
        }
        self.extra
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// In milliseconds, after samples of 400 packets with these drops.
    fn after(drops: impl IntoIterator<Item = u32>) -> f64 {
        let (mut law, mut passed) = (ExtraWait::default(), Passed::default());
        let look = |dropped| {
            passed = Passed { sent: passed.sent + 400, dropped: passed.dropped + dropped };
            law.look(passed)
        };
        drops.into_iter().map(look).last().unwrap().millis()
    }

    #[test]
    fn only_loss_that_goes_on_deepens_the_queue_and_that_wears_off() {
        assert_eq!(after([4; 50]), 0.0);
        assert_eq!(after([0, 100, 0, 0, 100, 0]), 0.0);
        assert_eq!(after([60; 50]), MOST_EXTRA_WAIT.millis());
        assert!(after([60; 50].into_iter().chain([0; 600])) < 1.0);
    }
}
