//! The multiplier of one promise in a large problem.

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Pressure {
    pub value: f64,
    /// It grows while the overrun keeps its sign, and has that sign.
    gain: f64,
}

impl Pressure {
    const GAIN_GROWTH: f64 = 1.4;
    const MOST_GAIN: f64 = 20.0;

    /// It moves by a part of itself, or while it is small, of its flow's weight.
    pub fn answer(&mut self, overrun: f64, weight: f64) {
        if self.value == 0.0 && overrun <= 0.0 {
            return self.gain = 0.0;
        }
        let gain =
            self.gain.abs() * if self.gain * overrun > 0.0 { Self::GAIN_GROWTH } else { 0.5 };
        self.gain = gain.clamp(1.0, Self::MOST_GAIN).copysign(overrun);
        let step = (self.gain.abs() * overrun).clamp(-0.5, 1.0);
        self.value = (self.value + step * (self.value + weight)).max(0.0);
    }
}
