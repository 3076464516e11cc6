//! Follows the lines whose rate varies. It needs no controller, once it has its setup.
//!
//! ```text
//! probes' replies ──▶ delays ──▶ how long the far queue is, each way ──▶ follower ──▶ the shaper's rate
//! the shaper's counts ─────────▶ what the line delivers ───────────────────▲
//! ```

mod counts;
mod delays;
mod follower;
#[cfg(test)]
mod tests;
mod tunables;

use std::collections::BTreeMap;

use tcpslice_common::units::Nanos;

use self::delays::Delays;
use self::follower::{Follower, Load, Turn};
use self::tunables::{
    CAPACITY_NEWS, CAPACITY_REPORT_PERIOD, FOLLOWING_PERIOD, IDLE_PROBE_PERIOD, PROBE_BYTES,
    PROBE_PART_OF_FLOOR, QUIET_FOLLOWING_PERIOD,
};
use super::datapath::VaryingLinks;
use super::tunables::PROBE_PERIOD;
use crate::network::LinkId;
use crate::protocol::{Capacity, Port, ProbeTarget, Setup, ToldRate};
use crate::units::{Data, Time};

struct Followed {
    port: Port,
    follower: Follower,
    reported: Option<(Capacity, Nanos)>,
}

/// The one or two directions that are shaped at one interface. They share their probes.
struct Line {
    target: ProbeTarget,
    directions: Vec<Followed>,
    delays: Delays,
    /// Into `directions`: the one that may grow, where the probes cannot tell them apart.
    turn: usize,
    /// While it is busy.
    probe_period: Nanos,
    probed_at: Option<Nanos>,
    due_at: Nanos,
}

/// By interface.
#[derive(Default)]
pub(super) struct Lines(BTreeMap<String, Line>);

impl Lines {
    /// A line that stays as it is keeps what it has found, and reports that afresh.
    pub fn configure(&mut self, setup: &Setup, now: Nanos) {
        let mut old = std::mem::take(&mut self.0);
        for (port, target) in setup.ports.iter().filter_map(|it| Some((it, it.probe_target()?))) {
            let others = setup.ports.iter().filter(|other| other.interface == port.interface);
            let line = self.0.entry(port.interface.clone());
            let line = line.or_insert_with(|| Line::new(target, port, others, now));
            let before = old.get_mut(&port.interface).filter(|it| it.target == line.target);
            let kept = before.and_then(|before| {
                let is_same = |it: &Followed| {
                    (it.port.is_arrival, it.port.rate, it.port.range)
                        == (port.is_arrival, port.rate, port.range)
                };
                let at = before.directions.iter().position(is_same)?;
                line.delays = before.delays.clone();
                Some(before.directions.swap_remove(at).follower)
            });
            let follower = kept.unwrap_or_else(|| Follower::new(port, setup.max_packet));
            line.directions.push(Followed { port: port.clone(), follower, reported: None });
        }
    }

    pub fn tell(&mut self, link: LinkId, told: ToldRate, now: Nanos) {
        for line in self.0.values_mut() {
            if let Some(followed) = line.directions.iter_mut().find(|it| it.port.link == link) {
                followed.follower.tell(told, now);
                line.due_at = now;
            }
        }
    }

    pub fn deadline(&self) -> Option<Nanos> {
        self.0.values().map(|line| line.due_at).min()
    }

    pub fn targets(&self) -> impl Iterator<Item = &ProbeTarget> {
        self.0.values().map(|line| &line.target)
    }

    /// `hear` is told each probe's round trip. Returns the estimates that are news.
    pub fn follow(
        &mut self,
        datapath: &mut impl VaryingLinks,
        mut hear: impl FnMut(&ProbeTarget, Nanos),
        now: Nanos,
    ) -> Vec<(LinkId, Capacity)> {
        let mut news = Vec::new();
        for line in self.0.values_mut().filter(|line| now >= line.due_at) {
            line.step(datapath, &mut hear, now);
            news.extend(line.directions.iter_mut().filter_map(|it| it.news(&line.delays, now)));
        }
        news
    }
}

impl Line {
    /// `ports` are all at its interface. Probes cross both ways, so they must fit the slower.
    fn new<'a>(
        target: ProbeTarget,
        first: &Port,
        ports: impl Iterator<Item = &'a Port>,
        now: Nanos,
    ) -> Self {
        let floor = ports.fold(first.rate, |least, port| least.min(port.rate));
        let probe = Data::from_bytes(PROBE_BYTES + u32::from(first.overhead.bytes));
        Self {
            target,
            directions: Vec::new(),
            delays: Delays::default(),
            turn: 0,
            probe_period: (probe / (floor * PROBE_PART_OF_FLOOR)).nanos().max(FOLLOWING_PERIOD),
            probed_at: None,
            due_at: now,
        }
    }

    fn step(
        &mut self,
        datapath: &mut impl VaryingLinks,
        hear: &mut impl FnMut(&ProbeTarget, Nanos),
        now: Nanos,
    ) {
        for Followed { port, follower, .. } in &mut self.directions {
            datapath.line_counts(port.link).into_iter().for_each(|it| follower.count(it, now));
        }
        let load = self.directions.iter().map(|it| it.follower.load(now)).max();
        let (period, step) = match load {
            Some(Load::Busy) => (self.probe_period, self.step_period()),
            Some(Load::Light) => (PROBE_PERIOD.max(self.probe_period), QUIET_FOLLOWING_PERIOD),
            _ => (IDLE_PROBE_PERIOD, QUIET_FOLLOWING_PERIOD),
        };
        // A timer is a little late each time, which must not cost every other probe.
        let is_due = self.probed_at.is_none_or(|at| now.since(at).0 + step.0 / 2 >= period.0);
        let Some(link) = self.directions.first().map(|it| it.port.link) else { return };
        for reply in datapath.probe_line(link, &self.target, is_due) {
            hear(&self.target, reply.round_trip);
            self.delays.hear(reply);
        }
        if is_due {
            self.probed_at = Some(now);
            self.delays.await_reply(now);
        }
        let both: Time = self.directions.iter().map(|it| it.follower.frame_time()).sum();
        let is_in_vain = self.directions[self.turn].follower.has_drained_in_vain(&self.delays, now);
        let with_data = self.directions.iter().filter(|it| it.follower.carries_data(now)).count();
        for (index, Followed { port, follower, .. }) in self.directions.iter_mut().enumerate() {
            let frame_time = if self.delays.tells_direction { follower.frame_time() } else { both };
            let turn = if self.delays.tells_direction {
                Turn::Own
            } else if with_data == 1 {
                if follower.carries_data(now) { Turn::Own } else { Turn::Bystander }
            } else if index == self.turn {
                Turn::Own
            } else if is_in_vain {
                Turn::Nobodys
            } else {
                Turn::Others
            };
            let rate = follower.steer(&mut self.delays, turn, frame_time, now);
            datapath.move_shaper(port.link, rate);
        }
        let other = (self.turn + 1) % self.directions.len();
        if !self.directions[self.turn].follower.needs_its_turn(now) {
            self.turn = other;
        }
        self.due_at = now + step;
    }

    /// A whole number of them make up the time between two probes.
    fn step_period(&self) -> Nanos {
        Nanos(self.probe_period.0 / (self.probe_period.0 / FOLLOWING_PERIOD.0))
    }
}

impl Followed {
    fn news(&mut self, delays: &Delays, now: Nanos) -> Option<(LinkId, Capacity)> {
        let capacity = self.follower.assess(delays, now);
        let is_news = self.reported.is_none_or(|(old, at)| {
            let has_moved =
                (capacity.estimate - old.estimate).0.abs() > old.estimate.0 * CAPACITY_NEWS;
            let state = |it: Capacity| (it.under_floor.is_some(), it.is_followed);
            state(old) != state(capacity) || (has_moved && now.since(at) >= CAPACITY_REPORT_PERIOD)
        });
        is_news.then(|| {
            self.reported = Some((capacity, now));
            (self.port.link, capacity)
        })
    }
}
