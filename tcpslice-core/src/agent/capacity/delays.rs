//! From the replies to a line's probes: how long its far queues are, in each direction.
//!
//! A round trip beyond the least one has waited somewhere. A reply that tells the target's time shows
//! where. The two clocks need not agree, as their offset is whatever leaves neither wait negative.

use std::collections::VecDeque;

use tcpslice_common::units::Nanos;

use super::tunables::{
    AWAITED_PROBES, FIRST_JITTER, FLAT_SPAN, JITTER_FOR_A_SAMPLE, JITTER_STEP, KEPT_SAMPLES,
    LEAST_JITTER, LINE_SILENCE, MOST_DOUBTS,
};
use crate::agent::datapath::Reply;
use crate::units::Time;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Direction {
    Out,
    In,
}

/// One probe, in one direction.
#[derive(Clone, Copy, Debug)]
pub struct Sample {
    /// When it passed this end of the line.
    pub at: Nanos,
    /// In the far queue. Without the target's time, in either of the two.
    pub wait: Time,
}

#[derive(Clone, Default)]
pub struct Delays {
    /// The latest reply has told the target's time.
    pub tells_direction: bool,
    /// It counts the times that the route has become longer.
    pub route: u32,
    least_round_trip: Option<Time>,
    /// From this node's clock at a probe's start to the target's at its arrival, without any queue.
    clock_offset: Option<Time>,
    /// By [`Direction`]. The newest come last.
    samples: [VecDeque<Sample>; 2],
    /// By [`Direction`]: the median by which a wait lies off the line between its two neighbours.
    /// A queue that grows or drains adds nothing to that.
    jitter: [Option<Time>; 2],
    /// When each probe has left since the latest one with a reply. Of a long run, the middle is left out.
    awaited: VecDeque<Nanos>,
}

impl Delays {
    pub fn await_reply(&mut self, now: Nanos) {
        if self.awaited.len() >= AWAITED_PROBES {
            self.awaited.remove(2);
        }
        self.awaited.push_back(now);
    }

    pub fn hear(&mut self, Reply { sent_at, round_trip, target_time }: Reply) {
        self.awaited.retain(|at| *at > sent_at);
        let least = self.least_round_trip.map_or(round_trip.into(), |it| it.min(round_trip.into()));
        let both = Time::from(round_trip) - *self.least_round_trip.insert(least);
        self.tells_direction = target_time.is_some();
        let waits = target_time.map_or([both; 2], |time| {
            let way_out = Time::from(time) - Time::from(sent_at);
            let offset = self.clock_offset.unwrap_or(way_out).min(way_out).max(way_out - both);
            let out = way_out - *self.clock_offset.insert(offset);
            [out, both - out]
        });
        let passed = [sent_at, sent_at + round_trip].into_iter().zip(waits);
        for ((samples, jitter), (at, wait)) in
            self.samples.iter_mut().zip(&mut self.jitter).zip(passed)
        {
            let mut before = samples.iter().rev().map(|it| it.wait);
            let bend =
                before.next().zip(before.next()).map(|(last, first)| (wait + first) * 0.5 - last);
            let old = jitter.unwrap_or(FIRST_JITTER);
            let is_more = bend.unwrap_or_default().0.abs() > old.0;
            *jitter = Some(
                (old * if is_more { JITTER_STEP } else { JITTER_STEP.recip() }).max(LEAST_JITTER),
            );
            samples.drain(..(samples.len() + 1).saturating_sub(KEPT_SAMPLES));
            samples.push_back(Sample { at, wait });
        }
    }

    /// From the newest.
    pub fn samples(&self, direction: Direction) -> impl DoubleEndedIterator<Item = Sample> {
        self.samples[direction as usize].iter().rev().copied()
    }

    /// Jitter lengthens some waits and a queue all of them, so more jitter asks for more samples. One
    /// short wait ends a queue that `has_stood`.
    pub fn has_queue(&self, direction: Direction, tolerated: Time, has_stood: bool) -> bool {
        let all_exceed = |count: usize, limit: Time| {
            self.samples(direction).take(count).filter(|it| it.wait > limit).count() == count
        };
        let doubts = ((self.jitter(direction) / JITTER_FOR_A_SAMPLE) as usize).min(MOST_DOUBTS);
        if has_stood {
            // A gone queue that jitter seems to keep would be measured at the draining rate.
            return all_exceed(1, tolerated + self.jitter(direction));
        }
        all_exceed(2 + doubts, tolerated) || all_exceed(2, tolerated * 2.0)
    }

    /// The other direction's latest wait, where probes tell the two apart.
    pub fn others_wait(&self, direction: Direction) -> Time {
        let other = self.samples[1 - direction as usize].back().filter(|_| self.tells_direction);
        other.map_or(Time::ZERO, |sample| sample.wait)
    }

    /// Twice in a row, which a longer route does only once.
    pub fn has_risen(&self, direction: Direction, by: Time) -> bool {
        let steps = self.samples(direction).zip(self.samples(direction).skip(1));
        steps.take(2).filter(|(later, earlier)| later.wait > earlier.wait + by).count() == 2
    }

    /// The least wait of the last [`FLAT_SPAN`], if all lie within twice `tolerated` of that.
    pub fn flat_wait(&self, direction: Direction, tolerated: Time) -> Option<Time> {
        const LEAST_SAMPLES: usize = 3;
        let newest = self.samples(direction).next()?.at;
        let recent = self.samples(direction).take_while(|it| newest.since(it.at) < FLAT_SPAN);
        let count = recent.count().max(LEAST_SAMPLES);
        let waits = || self.samples(direction).take(count).map(|sample| sample.wait);
        let (least, most) = (waits().reduce(Time::min)?, waits().reduce(Time::max)?);
        (most - least < tolerated * 2.0).then_some(least)
    }

    pub fn jitter(&self, direction: Direction) -> Time {
        self.jitter[direction as usize].unwrap_or(FIRST_JITTER)
    }

    pub fn least_round_trip(&self) -> Time {
        self.least_round_trip.unwrap_or_default()
    }

    /// How long two probes in a row are overdue. One alone may have been lost.
    pub fn overdue(&self, now: Nanos) -> Time {
        let age = self.awaited.get(1).map_or(Nanos(0), |at| now.since(*at));
        (Time::from(age) - self.least_round_trip()).max(Time::ZERO)
    }

    /// Since when no probe has been answered, if that is so long that they tell nothing.
    pub fn silent_since(&self, now: Nanos) -> Option<Nanos> {
        let is_silent = self.least_round_trip.is_none() || self.overdue(now) > LINE_SILENCE;
        is_silent.then(|| self.awaited.front().copied().unwrap_or(now))
    }

    /// This much of the direction's wait is no queue: its route has become longer.
    pub fn lengthen_route(&mut self, direction: Direction, by: Time) {
        self.route = self.route.wrapping_add(1);
        self.least_round_trip = self.least_round_trip.map(|least| least + by);
        if direction == Direction::Out {
            self.clock_offset = self.clock_offset.map(|offset| offset + by);
        }
        // Without the target's time, the other direction has seen the same wait.
        self.samples.iter_mut().for_each(VecDeque::clear);
    }
}
