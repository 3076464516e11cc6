//! What has lately passed one direction's shaper.

use std::collections::VecDeque;

use tcpslice_common::units::Nanos;

use super::delays::Direction;
use super::tunables::KEPT_COUNTS;
use crate::agent::datapath::LineCounts;
use crate::units::{Data, Rate, Time};

/// The newest come last.
#[derive(Default)]
pub struct Counts(VecDeque<(Nanos, LineCounts)>);

impl Counts {
    pub fn add(&mut self, counts: LineCounts, now: Nanos) {
        while self.0.get(1).is_some_and(|(at, _)| now.since(*at) > KEPT_COUNTS) {
            self.0.pop_front();
        }
        self.0.push_back((now, counts));
    }

    /// What has entered the line, or left it, at this end.
    pub fn crossed(&self, direction: Direction, from: Nanos, to: Nanos) -> Data {
        match direction {
            Direction::In => self.between(from, to, |counts| counts.offered),
            Direction::Out => self.between(from, to, |counts| counts.sent),
        }
    }

    /// The same as a rate, over the `span` that ends at `to`.
    pub fn crossing_rate(&self, direction: Direction, span: Nanos, to: Nanos) -> Rate {
        self.crossed(direction, to.since(span), to) / Time::from(span)
    }

    /// What has left the shaper, in either direction.
    pub fn sending_rate(&self, span: Nanos, to: Nanos) -> Rate {
        self.between(to.since(span), to, |counts| counts.sent) / Time::from(span)
    }

    /// Of those that have left the shaper within `span`. It is zero without any.
    pub fn mean_packet(&self, span: Nanos, now: Nanos) -> Data {
        let first = self.0.iter().find(|(at, _)| now.since(*at) <= span);
        first.zip(self.0.back()).map_or(Data::ZERO, |((_, first), (_, last))| {
            let packets = last.sent_packets.wrapping_sub(first.sent_packets).max(1);
            (last.sent - first.sent) * f64::from(packets).recip()
        })
    }

    fn between(&self, from: Nanos, to: Nanos, pick: fn(&LineCounts) -> Data) -> Data {
        // The counts fall when the queues are made anew.
        (self.by(to, pick) - self.by(from, pick)).max(Data::ZERO)
    }

    fn by(&self, time: Nanos, pick: impl Fn(&LineCounts) -> Data) -> Data {
        let next = self.0.partition_point(|(at, _)| *at < time);
        let entry = |index: usize| self.0.get(index).map(|(at, counts)| (*at, pick(counts)));
        match (next.checked_sub(1).and_then(entry), entry(next)) {
            (Some((from, before)), Some((to, after))) => {
                let part = Time::from(time.since(from)) / Time::from(to.since(from));
                before + (after - before) * part
            }
            (one, other) => one.or(other).map_or(Data::ZERO, |(_, data)| data),
        }
    }
}
