//! The window of a background flow: CUBIC's curve (RFC 9438), with Reno's growth as its floor.

use tcpslice_common::units::Nanos;

use crate::units::Time;

const C: f64 = 0.4;
const BETA: f64 = 0.7;
const RENO_GROWTH: f64 = 3.0 * (1.0 - BETA) / (1.0 + BETA);

/// Windows are in segments.
pub(super) struct Cubic {
    pub window: f64,
    /// The time of the last loss, and the window before it.
    epoch: Option<(Nanos, f64)>,
}

impl Cubic {
    pub const NEW: Self = Self { window: 10.0, epoch: None };
    /// A receiver's window, which ends a slow start that meets no loss.
    const LARGEST: f64 = 100_000.0;

    pub fn on_ack(&mut self, segments: u32, now: Nanos) {
        let per_segment = self.epoch.map_or(1.0, |(since, before)| {
            let plateau = (before * (1.0 - BETA) / C).cbrt();
            let target = C * (Time::from(now.since(since)).0 - plateau).powi(3) + before;
            ((target.min(1.5 * self.window) - self.window).max(RENO_GROWTH)) / self.window
        });
        self.window = (self.window + per_segment * f64::from(segments)).min(Self::LARGEST);
    }

    pub fn on_loss(&mut self, now: Nanos) {
        self.epoch = Some((now, self.window));
        self.window = (self.window * BETA).max(2.0);
    }
}
