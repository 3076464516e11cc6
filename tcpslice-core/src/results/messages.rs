//! Each message's time, from its `write` to the arrival of its last byte.

use std::collections::BTreeMap;

use serde::Serialize;
use tcpslice_common::units::Nanos;

use super::spread::Spread;
use crate::units::Time;

/// One flow's messages in one phase. A message counts in the phase in which it was written.
#[derive(Clone, Copy, Debug, Default, Serialize)]
pub struct MessageTimes {
    pub message_p50_s: Option<Time>,
    pub message_p99_s: Option<Time>,
    pub message_max_s: Option<Time>,
    pub messages: u64,
    /// Only a slice with `messages` promises them a time. One that never arrived is late too.
    pub late_messages: u64,
}

#[derive(Default)]
pub(super) struct MessageLog {
    /// By phase.
    phases: BTreeMap<usize, (MessageTimes, Spread)>,
    in_run: Spread,
}

impl MessageLog {
    /// `took` is `None` for a message that never arrived.
    pub fn add(&mut self, phase: usize, took: Option<Nanos>, promise: Option<Nanos>) {
        let (counts, spread) = self.phases.entry(phase).or_default();
        counts.messages += 1;
        counts.late_messages +=
            u64::from(promise.is_some_and(|promise| took.is_none_or(|took| took > promise)));
        if let Some(took) = took {
            spread.add(took, 1);
            self.in_run.add(took, 1);
        }
    }

    pub fn finish(&mut self) {
        for (times, spread) in self.phases.values_mut() {
            [times.message_p50_s, times.message_p99_s, times.message_max_s] = spread.take();
        }
    }

    pub fn of_phase(&self, phase: usize) -> MessageTimes {
        self.phases.get(&phase).map(|(times, _)| *times).unwrap_or_default()
    }

    pub fn distribution(&self) -> Vec<(Time, f64)> {
        self.in_run.distribution()
    }
}
