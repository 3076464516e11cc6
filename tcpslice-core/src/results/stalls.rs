//! Which late packets a machine's stalls account for.
//!
//! A stall excuses no more than its own length, so a packet that waited in a real queue stays
//! unexcused even if a short stall met it on the way.

use std::ops::Range;

use tcpslice_common::units::Nanos;

/// The times at which some CPU was seen not to run.
#[derive(Clone, Debug, Default)]
pub struct Stalls {
    /// In order, and apart.
    spans: Vec<Range<Nanos>>,
}

/// A packet that took longer than its promise.
#[derive(Clone, Copy, Debug)]
pub struct Lateness {
    pub sent: Nanos,
    pub arrived: Nanos,
    pub by: Nanos,
}

impl Stalls {
    /// In any order. Stalls of several CPUs at one time count once.
    pub fn add(&mut self, mut span: Range<Nanos>) {
        let first = self.spans.partition_point(|known| known.end < span.start);
        let after = self.spans.partition_point(|known| known.start <= span.end);
        for known in self.spans.drain(first..after.max(first)) {
            span = span.start.min(known.start)..span.end.max(known.end);
        }
        self.spans.insert(first, span);
    }

    /// The part of `during` that was stalled.
    pub fn within(&self, during: Range<Nanos>) -> Nanos {
        let first = self.spans.partition_point(|span| span.end <= during.start);
        let met = self.spans[first..].iter().take_while(|span| span.start < during.end);
        Nanos(met.map(|it| it.end.min(during.end).since(it.start.max(during.start)).0).sum())
    }

    /// The longest single stall that met `during`.
    pub fn longest_within(&self, during: Range<Nanos>) -> Nanos {
        let met = self.spans.iter().filter(|it| it.end > during.start && it.start < during.end);
        met.map(|span| span.end.since(span.start)).max().unwrap_or_default()
    }

    /// Whether it would have been in time without the stalls during its flight.
    pub fn explain(&self, late: Lateness) -> bool {
        self.within(late.sent..late.arrived) >= late.by
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_stall_excuses_only_what_it_met_and_no_more_than_its_length() {
        let mut stalls = Stalls::default();
        for (start, end) in [(50, 60), (10, 20), (15, 30), (12, 14)] {
            stalls.add(Nanos(start)..Nanos(end));
        }
        let explains = |sent, arrived, by| {
            stalls.explain(Lateness { sent: Nanos(sent), arrived: Nanos(arrived), by: Nanos(by) })
        };
        assert!(explains(0, 55, 25) && !explains(0, 55, 26));
        assert!(explains(25, 40, 5) && !explains(25, 40, 6));
        let longest = |from, to| stalls.longest_within(Nanos(from)..Nanos(to)).0;
        assert_eq!([longest(0, 99), longest(30, 99), longest(30, 50)], [20, 10, 0]);
        assert!(!explains(30, 50, 1) && !explains(60, 90, 1));
    }
}
