//! The loss-based law of a connection that no price paces: Reno's window (RFC 5681).

pub const INITIAL_WINDOW: u32 = 10;
const LEAST_THRESHOLD: u32 = 2;

/// Counts are in segments.
#[repr(C)]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Reno {
    window: u32,
    threshold: u32,
    acked: u32,
    window_before_cut: u32,
}

impl Default for Reno {
    fn default() -> Self {
        Self { window: INITIAL_WINDOW, threshold: Self::MAX_WINDOW, acked: 0, window_before_cut: 0 }
    }
}

impl Reno {
    /// Far above any real window, and far enough below 2³² for sums of windows.
    pub const MAX_WINDOW: u32 = 1 << 20;

    pub fn window(&self) -> u32 {
        self.window
    }

    /// `in_flight` is what remains after this ACK. A window that is not in use does not grow.
    pub fn on_ack(&mut self, acked: u32, in_flight: u32) {
        let acked = acked.min(Self::MAX_WINDOW);
        if in_flight.saturating_add(acked) < self.window / 2 {
            return;
        }
        if self.window < self.threshold {
            self.window = (self.window + acked).min(self.threshold);
            return;
        }
        self.acked += acked;
        if self.acked >= self.window {
            self.acked -= self.window;
            self.window = (self.window + 1).min(Self::MAX_WINDOW);
        }
    }

    /// A loss or a mark, at most once in a round trip.
    pub fn on_congestion(&mut self) {
        self.window_before_cut = self.window;
        self.threshold = (self.window / 2).max(LEAST_THRESHOLD);
        self.window = self.threshold;
        self.acked = 0;
    }

    pub fn on_timeout(&mut self) {
        self.window = 1;
    }

    /// The last loss was only reordering.
    pub fn undo(&mut self) {
        self.window = self.window.max(self.window_before_cut);
        self.threshold = self.threshold.max(self.window);
    }
}
