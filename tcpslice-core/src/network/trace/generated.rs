//! Traces that a network file describes in a few words.

use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::{MOST_TICKS, TICK, Trace};
use crate::network::table::{Result, Value};
use crate::network::{Keyword, keys, quantity};
use crate::units::{Rate, Time};

/// A random trace repeats after this long, or after so many changes.
const LEAST_LENGTH: Time = Time(300.0);
const LEAST_CHANGES: usize = 6;
/// Each step of a walk multiplies the rate by up to this, or divides it.
const LARGEST_STEP: f64 = 1.07;
/// A handover carries nothing for so long.
const HANDOVER_GAP: Time = Time::from_millis(30.0);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Kind {
    /// The listed rates in turn.
    Steps,
    /// A random walk within the range, as on a mobile link.
    Walk,
    /// A short gap, and then any rate of the range, as when a satellite takes over.
    Handover,
}

impl Keyword for Kind {
    const WORDS: &'static [(&'static str, Self)] =
        &[("steps", Self::Steps), ("walk", Self::Walk), ("handover", Self::Handover)];
}

#[derive(Clone, Debug, PartialEq)]
pub struct Recipe {
    kind: Kind,
    /// Those of the steps, or the two ends of the range.
    rates: Vec<Rate>,
    every: Time,
    seed: u32,
}

/// Zero stands for an outage.
fn step(value: Value<'_>) -> Result<Rate> {
    match value.text()? {
        text if text.contains("..") => {
            Err(value.error(r#"steps take a list, like ["40mbit", "20mbit"]"#))
        }
        text if quantity::rate(text) == Ok(Rate::ZERO) => Ok(Rate::ZERO),
        _ => value.rate(),
    }
}

impl Recipe {
    pub(super) fn parse(value: Value<'_>) -> Result<Self> {
        let table = value.table(keys::TRACE)?;
        let (kind, rate) = (table.require("kind")?.keyword()?, table.require("rate")?);
        let (rates, usual) = match kind {
            Kind::Steps => (rate.items().map(step).collect::<Result<_>>()?, Time(5.0)),
            Kind::Walk => (rate.rate_range()?.to_vec(), Time(0.1)),
            Kind::Handover => (rate.rate_range()?.to_vec(), Time(15.0)),
        };
        let every = table.optional("every", |v| v.time(Time(0.05)..=Time(600.0)))?.unwrap_or(usual);
        if rates.iter().all(|it| *it == Rate::ZERO)
            || every * rates.len() as f64 > Time::from(TICK) * MOST_TICKS as f64
        {
            return Err(
                rate.error("list at least one step above zero, and no more than fit into an hour")
            );
        }
        let seed = table.optional("seed", |v| v.integer(0..=u32::MAX))?.unwrap_or_default();
        Ok(Self { kind, rates, every, seed })
    }

    pub(super) fn generate(&self) -> Trace {
        let ticks_of = |time: Time| (time / Time::from(TICK)).round() as usize;
        let gap = if self.kind == Kind::Handover { ticks_of(HANDOVER_GAP) } else { 0 };
        let stretch = |rate: Rate| {
            let (bytes, ticks) = ((rate * Time::from(TICK)).0 / 8.0, ticks_of(self.every));
            (0..ticks).map(move |tick| if tick < ticks - gap { bytes } else { 0.0 })
        };
        Trace::of_ticks(self.stretches().into_iter().flat_map(stretch))
    }

    /// The rate of each. Chance acts on the logarithm, as a cell's capacity halves and doubles.
    fn stretches(&self) -> Vec<Rate> {
        let (Kind::Walk | Kind::Handover, &[least, most]) = (self.kind, &self.rates[..]) else {
            return self.rates.clone();
        };
        let mut dice = ChaCha8Rng::seed_from_u64(self.seed.into());
        let mut chance = || f64::from(dice.next_u32()) / f64::from(u32::MAX);
        let mut rate = least * (most / least).sqrt();
        let next = || {
            let next = match self.kind {
                Kind::Walk => rate * LARGEST_STEP.powf(2.0 * chance() - 1.0),
                _ => least * (most / least).powf(chance()),
            };
            std::mem::replace(&mut rate, next.max(least).min(most))
        };
        let changes = LEAST_CHANGES.max((LEAST_LENGTH / self.every) as usize);
        std::iter::repeat_with(next).take(changes).collect()
    }
}
