//! The law that moves one direction's shaper.
//!
//! ```text
//!              probes wait in the far queue
//! Growing ────────────────────────────────────▶ Draining
//!    ▲                                             │
//!    └──── they wait no more, or a longer route ◀──┘
//!          explains their wait
//! ```
//!
//! While the far queue stands, the line delivers exactly its capacity. So each such episode is a
//! measurement, and the shaper runs well under it until the queue is gone. It then starts a little under
//! the capacity and grows, slowly at first and ever faster, for as long as traffic fills it. On a steady
//! line that makes a queue of a few milliseconds about once a second, which is the price of noticing
//! that the capacity has grown.

use tcpslice_common::units::Nanos;

use super::counts::Counts;
use super::delays::{Delays, Direction, Sample};
use super::tunables::{
    ARRIVAL_SPAN, BUSY_PART_OF_FLOOR, BUSY_SPAN, CARRIED_SPAN, DRAINED_IN_VAIN, DRAINING_PART,
    ESTIMATE_MEMORY, FASTEST_GROWTH, FILLED_PART, FILLED_SPAN, FLAT_SPAN, FRAMES_BETWEEN_MOVES,
    HASTE_AFTER, HASTE_POWER, HOLDING_PART, JITTER_FOR_A_SAMPLE, LARGE_MOVE, LEAST_PART_OF_FLOOR,
    LOAD_LINGERS, LONGEST_ACKS, LONGEST_OUTAGE, OTHERS_WAITS, QUIET_FOLLOWING_PERIOD,
    RESUMING_PART, SLOW_GROWTH, SLOWING_JITTER, TOLERATED_FRAMES, TOLERATED_JITTERS,
    TOLERATED_WAIT, TURN_LINGERS, UNDER_FLOOR_SHOWN, USED_PART_OF_FLOOR, USED_SPAN,
    WEIGHT_OF_OLD_ESTIMATE,
};
use crate::agent::datapath::LineCounts;
use crate::agent::tunables::PROBE_SILENCE;
use crate::network::shaper::PART_OF_LINE;
use crate::protocol::{Capacity, Port, ToldRate};
use crate::units::{Data, Rate, Time};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Load {
    /// Next to nothing but the probes.
    Idle,
    /// Under half of the floor, and the line carries it.
    Light,
    Busy,
}

/// Where probes cannot tell the two directions apart, those take turns to grow.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Turn {
    Own,
    /// A short queue is taken to be the other direction's.
    Others,
    /// The other direction has drained, and the queue is still there.
    Nobodys,
    /// It carries only ACKs and the like, so any queue is the other direction's.
    Bystander,
}

#[derive(Clone, Copy)]
enum State {
    /// With the time for which traffic has filled the shaper since the last queue.
    Growing(Time),
    Draining(Drain),
}

#[derive(Clone, Copy)]
struct Drain {
    since: Nanos,
    /// It has begun in the other direction's turn, so a queue that is soon gone was probably there.
    is_in_doubt: bool,
    /// It holds again if the wait turns out to be a longer route than this one.
    capacity_before: Rate,
    route: u32,
    /// A line that could carry more would have had no queue.
    most: Rate,
    /// Two sums in which older samples count ever less, and the latest sample in them.
    delivered: Data,
    within: Time,
    latest: Sample,
}

pub struct Follower {
    pub direction: Direction,
    /// The ends of the shaper's range. The promises count on `floor`, so they hold while the line
    /// carries that, even if it has no margin left.
    floor: Rate,
    top: Rate,
    frame: Data,
    counts: Counts,
    state: State,
    capacity: Rate,
    /// Until a queue or a modem has shown the capacity, that is only the most that it has carried.
    is_measured: bool,
    /// What the law wants, and what the shaper has been given and when.
    rate: Rate,
    shaped: (Rate, Nanos),
    steered_at: Nanos,
    /// When its load was last light or more, was last busy, and last filled the shaper.
    used_at: Option<Nanos>,
    busy_at: Option<Nanos>,
    filled_at: Option<Nanos>,
    /// A modem's figure, and until when it holds.
    told: Option<(Rate, Nanos)>,
    /// The least estimate of a stretch under the floor, and that stretch's end so far.
    under_floor: Option<(Rate, Nanos)>,
    above_floor_at: Nanos,
}

/// What a line carries for which `shaped` is the right rate.
fn line_rate(shaped: Rate) -> Rate {
    shaped * PART_OF_LINE.recip()
}

fn is_within(span: Nanos, time: Option<Nanos>, now: Nanos) -> bool {
    time.is_some_and(|time| now.since(time) < span)
}

impl Follower {
    pub fn new(port: &Port, frame: Data) -> Self {
        Self {
            direction: if port.is_arrival { Direction::In } else { Direction::Out },
            floor: port.rate,
            top: port.top_rate(),
            frame,
            counts: Counts::default(),
            state: State::Growing(Time::ZERO),
            is_measured: false,
            capacity: line_rate(port.rate),
            rate: port.rate,
            shaped: (port.rate, Nanos(0)),
            steered_at: Nanos(0),
            used_at: None,
            busy_at: None,
            filled_at: None,
            told: None,
            under_floor: None,
            above_floor_at: Nanos(0),
        }
    }

    /// A shared cell may give less than the modem says. It is taken to go on giving the same part.
    pub fn tell(&mut self, ToldRate { rate, valid_for }: ToldRate, now: Nanos) {
        let rate = rate.max(self.floor * LEAST_PART_OF_FLOOR).min(line_rate(self.top));
        let before = self.told.map(|(rate, _)| rate);
        if before != Some(rate) {
            self.capacity = rate * before.map_or(1.0, |before| (self.capacity / before).min(1.0));
            self.rate = self.capacity * PART_OF_LINE;
        }
        (self.told, self.is_measured) = (Some((rate, now + valid_for)), true);
    }

    pub fn count(&mut self, counts: LineCounts, now: Nanos) {
        self.counts.add(counts, now);
        let rate = |span: Nanos| self.counts.crossing_rate(self.direction, span, now);
        if rate(USED_SPAN) > self.floor * USED_PART_OF_FLOOR {
            self.used_at = Some(now);
        }
        if rate(BUSY_SPAN) > self.floor.min(self.rate) * BUSY_PART_OF_FLOOR {
            self.busy_at = Some(now);
        }
    }

    pub fn load(&self, now: Nanos) -> Load {
        match [self.busy_at, self.used_at].map(|at| is_within(LOAD_LINGERS, at, now)) {
            [true, _] => Load::Busy,
            [_, true] => Load::Light,
            _ => Load::Idle,
        }
    }

    /// Whether it is busy with more than ACKs.
    pub fn carries_data(&self, now: Nanos) -> bool {
        self.load(now) == Load::Busy && self.counts.mean_packet(USED_SPAN, now) > LONGEST_ACKS
    }

    pub fn frame_time(&self) -> Time {
        self.frame / self.rate.max(self.floor)
    }

    /// It is about to try a higher rate, or is learning what has come of that.
    pub fn needs_its_turn(&self, now: Nanos) -> bool {
        match self.state {
            State::Growing(filled) if filled == Time::ZERO && self.rate < self.capacity => false,
            State::Growing(_) => {
                self.rate < self.most() * PART_OF_LINE
                    && is_within(TURN_LINGERS, self.filled_at, now)
            }
            State::Draining(_) => true,
        }
    }

    /// The queue stands, though the probes have had time to show that it is gone.
    pub fn has_drained_in_vain(&self, delays: &Delays, now: Nanos) -> bool {
        let patience = delays.least_round_trip().nanos() + DRAINED_IN_VAIN;
        matches!(self.state, State::Draining(drain) if now.since(drain.since) > patience)
    }

    /// Returns the shaper's rate. `frame_time` is that of all directions that a wait can stand for.
    pub fn steer(&mut self, delays: &mut Delays, turn: Turn, frame_time: Time, now: Nanos) -> Rate {
        let elapsed = now.since(std::mem::replace(&mut self.steered_at, now));
        let elapsed = Time::from(elapsed.min(QUIET_FOLLOWING_PERIOD));
        self.told.take_if(|(_, until)| now >= *until);
        self.undo_drain_after_route_change(delays);
        let tolerated = self.tolerated_wait(delays, turn, frame_time);
        let explained = (tolerated + delays.others_wait(self.direction)) * 2.0;
        if delays.silent_since(now).is_some() {
            self.hold_without_probes();
        } else if turn == Turn::Bystander {
            self.grow(delays, true, elapsed, now);
        } else if delays.has_queue(self.direction, tolerated, self.is_draining()) {
            self.drain(delays, turn, tolerated, now);
        } else if delays.overdue(now) > explained {
            self.wait_for_probes(now);
        } else {
            self.grow(delays, turn == Turn::Own, elapsed, now);
        }
        self.keep_in_range(delays, now);
        self.move_shaper(now)
    }

    fn is_draining(&self) -> bool {
        matches!(self.state, State::Draining(_))
    }

    /// What looked like a queue was a longer route, so the capacity has not fallen.
    fn undo_drain_after_route_change(&mut self, delays: &Delays) {
        if let State::Draining(drain) = self.state
            && drain.route != delays.route
        {
            (self.capacity, self.state) = (drain.capacity_before, State::Growing(Time::ZERO));
            self.under_floor = None;
        }
    }

    /// The longest wait of a probe that does not count as a queue.
    fn tolerated_wait(&self, delays: &Delays, turn: Turn, frame_time: Time) -> Time {
        let waits = if turn != Turn::Others || self.is_draining() { 1.0 } else { OTHERS_WAITS };
        (TOLERATED_WAIT + frame_time * TOLERATED_FRAMES) * waits
            + delays.jitter(self.direction) * TOLERATED_JITTERS
    }

    /// Only the receiving end sees what the line delivers.
    fn arriving_rate(&self, now: Nanos) -> Option<Rate> {
        (self.direction == Direction::In)
            .then(|| self.counts.crossing_rate(Direction::In, ARRIVAL_SPAN, now))
    }

    fn hold_without_probes(&mut self) {
        if self.is_draining() {
            self.state = State::Growing(Time::ZERO);
        }
        self.rate = self.capacity * PART_OF_LINE;
    }

    fn drain(&mut self, delays: &mut Delays, turn: Turn, tolerated: Time, now: Nanos) {
        if self.load(now) == Load::Light && delays.has_risen(self.direction, tolerated) {
            self.busy_at = Some(now);
        }
        self.measure(delays, turn, now);
        // What arrives shows a deep fade sooner than probes that must wait it out.
        let delivered = self.arriving_rate(now).map_or(Rate::INFINITE, |it| it.max(self.floor));
        self.rate = self.capacity.min(delivered) * DRAINING_PART;
        self.look_for_longer_route(delays, tolerated, now);
    }

    fn wait_for_probes(&mut self, now: Nanos) {
        // While data keeps arriving, the missing probes are held up on their way out, or ignored.
        let is_flowing = self.arriving_rate(now).is_some_and(|it| it > self.rate * FILLED_PART);
        let part = if is_flowing { HOLDING_PART } else { DRAINING_PART };
        self.rate = self.rate.min(self.capacity * part);
    }

    fn grow(&mut self, delays: &Delays, has_turn: bool, elapsed: Time, now: Nanos) {
        self.rate = self.rate.max(self.capacity * RESUMING_PART);
        let is_filled = self.counts.sending_rate(FILLED_SPAN, now) > self.rate * FILLED_PART;
        self.filled_at = if is_filled { Some(now) } else { self.filled_at };
        let State::Growing(filled) = &mut self.state else {
            self.state = State::Growing(Time::ZERO);
            return;
        };
        if !self.is_measured {
            // A shaper at the floor would end the first transfer's slow start there, and cubic would
            // then take many seconds to fill the line.
            self.rate = self.top;
        } else if is_filled && has_turn {
            // With jitter a queue is seen later, and must not grow as far meanwhile.
            let elapsed = elapsed * (1.0 + delays.jitter(self.direction) / SLOWING_JITTER).recip();
            *filled += elapsed;
            let growth =
                (SLOW_GROWTH + (*filled / HASTE_AFTER).powi(HASTE_POWER)).min(FASTEST_GROWTH);
            self.rate = self.rate * (growth * elapsed.0).exp();
        } else if !has_turn {
            self.rate = self.rate.min(self.capacity * HOLDING_PART);
        }
        // The latest probe has found no queue behind all that went before it.
        if let Some(latest) = delays.samples(self.direction).next() {
            let carried = self.counts.crossing_rate(self.direction, CARRIED_SPAN, latest.at);
            self.capacity = self.capacity.max(carried.min(self.rate));
        }
    }

    /// Between two probes that have both waited, the line has been busy all the time.
    fn measure(&mut self, delays: &Delays, turn: Turn, now: Nanos) {
        let patience = 1.0 + delays.jitter(self.direction) / JITTER_FOR_A_SAMPLE;
        let weight = WEIGHT_OF_OLD_ESTIMATE * patience;
        let mut drain = match (self.state, delays.samples(self.direction).nth(1)) {
            (State::Draining(drain), _) => drain,
            (_, Some(latest)) => Drain {
                since: now,
                is_in_doubt: turn != Turn::Own,
                capacity_before: self.capacity,
                route: delays.route,
                most: self.capacity.max(self.rate),
                delivered: self.capacity * weight,
                within: weight,
                latest,
            },
            (_, None) => return,
        };
        let known_until = drain.latest.at;
        for sample in delays.samples(self.direction).rev().filter(|it| it.at > known_until) {
            let before = std::mem::replace(&mut drain.latest, sample);
            let mut time = Time::from(sample.at.since(before.at));
            if self.direction == Direction::Out {
                // What counts is when the two have left the far queue.
                time = time + sample.wait - before.wait;
            }
            let kept = (-(time / (ESTIMATE_MEMORY * patience))).exp().min(1.0);
            let crossed = self.counts.crossed(self.direction, before.at, sample.at);
            (drain.delivered, drain.within) =
                (drain.delivered * kept + crossed, drain.within * kept + time);
        }
        self.state = State::Draining(drain);
        // Light traffic waits for others in the same cell, or for a gap to end. It fills nothing.
        let is_own = !drain.is_in_doubt || self.has_drained_in_vain(delays, now);
        if is_own && self.load(now) == Load::Busy {
            (self.filled_at, self.is_measured) = (Some(now), true);
            self.capacity =
                (drain.delivered / drain.within.max(WEIGHT_OF_OLD_ESTIMATE)).min(drain.most);
        }
    }

    /// A queue shrinks while the shaper drains it, or grows if the line has become slower still.
    fn look_for_longer_route(&mut self, delays: &mut Delays, tolerated: Time, now: Nanos) {
        let State::Draining(drain) = self.state else { return };
        let has_taken_effect =
            drain.latest.at.since(drain.since) > delays.least_round_trip().nanos() + FLAT_SPAN;
        if has_taken_effect
            && delays.overdue(now) < drain.latest.wait + tolerated * 2.0
            && let Some(wait) = delays.flat_wait(self.direction, tolerated)
        {
            delays.lengthen_route(self.direction, wait);
        }
    }

    /// The most that the line can carry.
    fn most(&self) -> Rate {
        self.told.map_or(line_rate(self.top), |(rate, _)| rate)
    }

    /// The shaper goes under the floor only with the line. The queue then stays here, where the
    /// tightest slices pass it.
    fn keep_in_range(&mut self, delays: &Delays, now: Nanos) {
        // Without traffic to fill it, nothing shows that the line is still so slow.
        let is_filled = is_within(LOAD_LINGERS, self.filled_at, now);
        let least =
            if is_filled { self.floor * LEAST_PART_OF_FLOOR } else { line_rate(self.floor) };
        self.capacity = self.capacity.max(least).min(self.most());
        // Just above the floor, a shaper that keeps to that drains next to nothing.
        let keeps_floor = self.capacity >= self.floor && !self.has_drained_in_vain(delays, now);
        let least = if keeps_floor { self.floor } else { Rate::ZERO };
        self.rate = self.rate.min(self.most() * PART_OF_LINE).max(least);
    }

    /// Each move lets up to a frame more through, so small ones are spaced out.
    fn move_shaper(&mut self, now: Nanos) -> Rate {
        let (shaped, moved_at) = self.shaped;
        let has_rested =
            shaped * Time::from(now.since(moved_at)) > self.frame * FRAMES_BETWEEN_MOVES;
        if self.rate != shaped && (has_rested || (self.rate / shaped - 1.0).abs() > LARGE_MOVE) {
            self.shaped = (self.rate, now);
        }
        self.shaped.0
    }

    /// Call it after each step, as it remembers a stretch under the floor.
    pub fn assess(&mut self, delays: &Delays, now: Nanos) -> Capacity {
        let silent_since = delays.silent_since(now);
        // A target that stops answering takes no other traffic with it, but that may end by chance.
        let has_outage = self.direction == Direction::In
            && delays.least_round_trip() > Time::ZERO
            && silent_since.zip(self.used_at).is_some_and(|(since, used_at)| {
                let has_ended_with_probes =
                    (since..since + USED_SPAN + USED_SPAN).contains(&used_at);
                has_ended_with_probes && used_at < now && now.since(since) < LONGEST_OUTAGE
            });
        let estimate = if has_outage { Rate::ZERO } else { self.capacity };
        self.under_floor.take_if(|(_, until)| now.since(*until) > UNDER_FLOOR_SHOWN);
        if estimate >= self.floor {
            self.above_floor_at = now;
        } else if now.since(self.above_floor_at) > FLAT_SPAN {
            // Any sooner, the wait could still turn out to be a longer route.
            let least = self.under_floor.map_or(estimate, |(least, _)| least.min(estimate));
            self.under_floor = Some((least, now));
        }
        Capacity {
            estimate,
            under_floor: self.under_floor.map(|(least, _)| least),
            is_followed: silent_since.is_none_or(|since| now.since(since) < PROBE_SILENCE)
                || self.told.is_some(),
        }
    }
}
