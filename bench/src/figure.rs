//! One measured figure, its control, and its target.

use std::fmt;

#[derive(Clone, Copy)]
pub enum Target {
    AtMost(f64),
    AtLeast(f64),
    /// It is there to explain another figure.
    None,
}

/// One value for each round.
#[derive(Clone)]
pub struct Samples(Vec<f64>);

impl FromIterator<f64> for Samples {
    fn from_iter<I: IntoIterator<Item = f64>>(values: I) -> Self {
        Self(values.into_iter().collect())
    }
}

impl Samples {
    pub fn of<T>(rounds: &[T], value: impl Fn(&T) -> f64) -> Self {
        rounds.iter().map(value).collect()
    }

    fn sorted(&self) -> Vec<f64> {
        let mut sorted = self.0.clone();
        sorted.sort_by(f64::total_cmp);
        sorted
    }

    pub fn percentile(&self, percent: usize) -> f64 {
        self.sorted()[(self.0.len() * percent).div_ceil(100) - 1]
    }

    pub fn p99(&self) -> f64 {
        self.percentile(99)
    }

    pub fn median(&self) -> f64 {
        let sorted = self.sorted();
        f64::midpoint(sorted[(sorted.len() - 1) / 2], sorted[sorted.len() / 2])
    }
}

pub struct Figure {
    name: String,
    /// What the target is about.
    judged: Samples,
    unit: &'static str,
    /// For a ratio: the medians of its two sides.
    sides: Option<(f64, f64)>,
    target: Target,
}

impl Figure {
    pub fn plain(
        name: impl Into<String>,
        values: Samples,
        unit: &'static str,
        target: Target,
    ) -> Self {
        Self { name: name.into(), judged: values, unit, sides: None, target }
    }

    /// The ratio is taken round by round.
    pub fn ratio(
        name: impl Into<String>,
        [above, below]: [Samples; 2],
        unit: &'static str,
        target: Target,
    ) -> Self {
        let ratios = above.0.iter().zip(&below.0).map(|(above, below)| above / below).collect();
        Self {
            sides: Some((above.median(), below.median())),
            ..Self::plain(name, ratios, unit, target)
        }
    }

    pub fn is_missed(&self) -> bool {
        let median = self.judged.median();
        match self.target {
            Target::AtMost(most) => median.is_nan() || median > most,
            Target::AtLeast(least) => median.is_nan() || median < least,
            Target::None => false,
        }
    }
}

fn three_digits(value: f64) -> String {
    let decimals = if value.is_normal() { 2.0 - value.abs().log10().floor() } else { 0.0 };
    format!("{value:.*}", decimals.max(0.0) as usize)
}

impl fmt::Display for Figure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let sorted = self.judged.sorted();
        let [median, least, most] =
            [self.judged.median(), sorted[0], sorted[sorted.len() - 1]].map(three_digits);
        let (name, unit) = (&self.name, self.unit);
        match self.sides {
            Some((above, below)) => write!(
                f,
                "{name}: {} / {} {unit} = {median}× ({least} to {most})",
                three_digits(above),
                three_digits(below)
            ),
            None => {
                write!(f, "{name}: {} ({least} to {most})", format!("{median} {unit}").trim_end())
            }
        }?;
        let verdict = if self.is_missed() { "MISSED" } else { "met" };
        match self.target {
            Target::AtMost(most) => write!(f, "; at most {}: {verdict}", three_digits(most)),
            Target::AtLeast(least) => write!(f, "; at least {}: {verdict}", three_digits(least)),
            Target::None => Ok(()),
        }
    }
}
