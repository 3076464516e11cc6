//! A line's capacity over time, for the simulator and the lab.
//!
//! | File | Holds |
//! |---|---|
//! | this one | The trace, and Mahimahi's format for it |
//! | `generated` | Steps, a random walk, and handovers |
//! | `queue` | The deep queue before such a line |

mod generated;
mod queue;

use std::sync::Arc;

use tcpslice_common::units::Nanos;

use self::generated::Recipe;
pub use self::queue::TracedQueue;
use super::table::{FileError, Result, Value};
use super::text::{decode, printable};
use super::{LinkId, Network};
use crate::units::{Data, Rate, Time};

/// In Mahimahi's format, each line is a time in milliseconds at which so much can be delivered.
const OPPORTUNITY_BYTES: u64 = 1_500;
const TICK: Nanos = Nanos::from_millis(1);
/// An hour.
const MOST_TICKS: usize = 3_600_000;

/// What a network file says of a trace. The core reads no file, so its caller must [load](Network::load_traces) one.
#[derive(Clone, Debug, PartialEq)]
pub enum Source {
    File(String),
    Generated(Recipe),
    Loaded(Trace),
}

impl Source {
    pub(super) fn parse(value: Value<'_>) -> Result<Self> {
        match value.text() {
            Ok(name) => Ok(Self::File(name.to_owned())),
            Err(_) => Recipe::parse(value).map(Self::Generated),
        }
    }
}

/// It repeats when it ends.
#[derive(Clone, Debug, PartialEq)]
pub struct Trace {
    /// What can be delivered before each tick, from 0 to the whole, which is never 0.
    before_bytes: Arc<[u64]>,
}

impl Trace {
    /// From what can be delivered within each tick.
    fn of_ticks(ticks: impl IntoIterator<Item = f64>) -> Self {
        let sums = ticks.into_iter().scan(0.0, |sum: &mut f64, bytes| {
            *sum += bytes;
            Some(sum.ceil() as u64)
        });
        Self { before_bytes: [0].into_iter().chain(sums).collect() }
    }

    pub fn from_mahimahi(bytes: &[u8]) -> Result<Self> {
        let (text, mut ticks, mut latest_ms) = (decode(bytes)?, Vec::<f64>::new(), 0);
        let lines = text.lines().map(str::trim).zip(1..).filter(|(line, _)| !line.is_empty());
        for (line, number) in lines {
            let error = |fault: &str| FileError {
                line: Some(number),
                message: format!("`{}` {fault}", printable(line)),
            };
            let time_ms: usize = line.parse().map_err(|_| {
                error("is no time; each line of a trace is a whole number of milliseconds")
            })?;
            if time_ms < latest_ms {
                return Err(error("is earlier than the line before it; sort the trace"));
            } else if time_ms > MOST_TICKS {
                return Err(error("is later than an hour; a trace counts milliseconds from 0"));
            }
            latest_ms = time_ms;
            ticks.resize(time_ms.max(1), 0.0);
            ticks[time_ms.saturating_sub(1)] += OPPORTUNITY_BYTES as f64;
        }
        if ticks.is_empty() {
            return Err(FileError::whole("the trace is empty, so its line would carry nothing"));
        } else if latest_ms == 0 {
            return Err(FileError::whole("the trace takes no time; its last line must be above 0"));
        }
        Ok(Self::of_ticks(ticks))
    }

    /// How long it takes, and what it delivers in that time.
    fn round(&self) -> (Nanos, u64) {
        let ticks = self.before_bytes.len() - 1;
        (Nanos(ticks as u64 * TICK.0), self.before_bytes[ticks])
    }

    /// The mean over a stretch of time.
    pub fn rate_within(&self, from: Nanos, to: Nanos) -> Rate {
        Data::from_bytes(self.bytes_by(to).saturating_sub(self.bytes_by(from)))
            / Time::from(to.since(from))
    }

    pub fn mean_rate(&self) -> Rate {
        self.rate_within(Nanos(0), self.round().0)
    }

    /// What can be delivered from the start until `time`. A tick's bytes are spread over it.
    fn bytes_by(&self, time: Nanos) -> u64 {
        let (length, whole_bytes) = self.round();
        let (tick, within_ns) = ((time.0 % length.0 / TICK.0) as usize, time.0 % TICK.0);
        let [before, after] = [tick, tick + 1].map(|it| self.before_bytes[it]);
        time.0 / length.0 * whole_bytes + before + (after - before) * within_ns / TICK.0
    }

    /// The inverse of [`Self::bytes_by`], for at least one byte.
    fn time_for(&self, bytes: u64) -> Nanos {
        let (length, whole_bytes) = self.round();
        let (rounds, rest) = ((bytes - 1) / whole_bytes, (bytes - 1) % whole_bytes + 1);
        let tick = self.before_bytes.partition_point(|before| *before < rest) - 1;
        let [before, after] = [tick, tick + 1].map(|it| self.before_bytes[it]);
        let within_ns = ((rest - before) * TICK.0).div_ceil(after - before);
        Nanos(rounds * length.0 + tick as u64 * TICK.0 + within_ns)
    }
}

impl Network {
    /// `read` gets the name that the network file gives a trace.
    #[doc(hidden)]
    pub fn load_traces<E>(
        &mut self,
        mut read: impl FnMut(&str) -> std::result::Result<Trace, E>,
    ) -> std::result::Result<(), E> {
        for link in &mut self.links {
            link.trace = match &link.trace {
                Some(Source::File(name)) => Some(Source::Loaded(read(name)?)),
                Some(Source::Generated(recipe)) => Some(Source::Loaded(recipe.generate())),
                _ => continue,
            };
        }
        Ok(())
    }

    /// `None` also for one that has not been loaded.
    #[doc(hidden)]
    pub fn trace(&self, link: LinkId) -> Option<&Trace> {
        match &self.links[link].trace {
            Some(Source::Loaded(trace)) => Some(trace),
            _ => None,
        }
    }
}
