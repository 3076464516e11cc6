//! The law on a fluid line, for what a trace cannot do to it: jitter, a new route, and a silent target.

use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::*;
use crate::agent::{LineCounts, Reply};
use crate::model::Model;
use crate::network::Network;
use crate::units::Rate;

const TICK: Time = Time(1e-3);
const FLOORS: [Rate; 2] = [Rate(2e6), Rate(4.75e6)];

/// Each array is for the way out, and the way in. Those are also the links' ids.
struct Fluid {
    now: Nanos,
    capacity: [Rate; 2],
    /// What the senders would send. Those beyond the line answer its shaper a round trip later.
    demand: [Rate; 2],
    packet: [Data; 2],
    latency: [Time; 2],
    jitter: Time,
    answers: bool,
    tells_time: bool,
    shaped: [Rate; 2],
    released: Vec<Rate>,
    queues: [Data; 2],
    counts: [LineCounts; 2],
    /// Those before the queue of the way in, and those in it.
    returning: Vec<Reply>,
    replies: Vec<Reply>,
    probes: u32,
    dice: ChaCha8Rng,
}

/// None overtakes another.
fn take_due(replies: &mut Vec<Reply>, now: Nanos) -> Vec<Reply> {
    let due = replies.iter().take_while(|it| it.sent_at + it.round_trip <= now).count();
    replies.drain(..due).collect()
}

impl Fluid {
    /// How long a probe that enters it now takes.
    fn way(&mut self, way: usize) -> Time {
        let chance = f64::from(self.dice.next_u32()) / f64::from(u32::MAX);
        self.latency[way] + self.queues[way] / self.capacity[way] + self.jitter * chance
    }
}

impl VaryingLinks for Fluid {
    fn probe_line(&mut self, _: LinkId, _: &ProbeTarget, sends: bool) -> Vec<Reply> {
        self.probes += u32::from(sends);
        if sends && self.answers {
            let out = self.way(0);
            let target_time = self.tells_time.then(|| self.now + (out + Time(1e4)).nanos());
            let round_trip = (out + self.latency[1]).nanos();
            self.returning.push(Reply { sent_at: self.now, round_trip, target_time });
        }
        take_due(&mut self.replies, self.now)
    }

    fn line_counts(&mut self, link: LinkId) -> Option<LineCounts> {
        Some(self.counts[link])
    }

    fn move_shaper(&mut self, link: LinkId, rate: Rate) {
        self.shaped[link] = rate;
    }
}

struct Rig {
    fluid: Fluid,
    lines: Lines,
    found: [Capacity; 2],
}

/// Over one stretch, in parts of the capacity.
#[derive(Debug, Default)]
struct Seen {
    carried: [f64; 2],
    least_estimate: f64,
    most_estimate: f64,
    longest_queue: Time,
    was_under_floor: bool,
}

impl Rig {
    /// Busy both ways, and settled at 10 and 40 Mbit/s.
    fn new(change: impl FnOnce(&mut Fluid)) -> Self {
        let file = "hosts = ['a', 'b']\nunmanaged = ['b']\n\
                    links = [{ ends = ['a:wan', 'b'], rate = ['2mbit..15mbit', '5mbit..80mbit'] }]";
        let model = Model::new(Network::parse(file).unwrap());
        let mut lines = Lines::default();
        lines.configure(&model.setup(0, |link| model.network.links[link].rate), Nanos(0));
        let mut fluid = Fluid {
            now: Nanos(0),
            capacity: [Rate(10e6), Rate(40e6)],
            demand: [Rate::INFINITE; 2],
            packet: [Data::from_bytes(1_514_u32); 2],
            latency: [Time(0.02); 2],
            jitter: Time::ZERO,
            answers: true,
            tells_time: true,
            shaped: FLOORS,
            released: vec![Rate::ZERO; 40],
            queues: Default::default(),
            counts: Default::default(),
            returning: Vec::new(),
            replies: Vec::new(),
            probes: 0,
            dice: ChaCha8Rng::seed_from_u64(1),
        };
        change(&mut fluid);
        let mut rig = Self { fluid, lines, found: Default::default() };
        rig.run(8.0);
        rig
    }

    fn run(&mut self, seconds: f64) -> Seen {
        let (fluid, mut seen) =
            (&mut self.fluid, Seen { least_estimate: f64::MAX, ..Seen::default() });
        let ticks = seconds / TICK.0;
        for _ in 0..ticks as usize {
            fluid.now = fluid.now + TICK.nanos();
            let [out, back] = [0, 1].map(|way| fluid.shaped[way].min(fluid.demand[way]));
            fluid.released.push(back);
            for reply in take_due(&mut fluid.returning, fluid.now) {
                let round_trip = reply.round_trip + (fluid.way(1) - fluid.latency[1]).nanos();
                fluid.replies.push(Reply { round_trip, ..reply });
            }
            for (way, entering) in [out, fluid.released.remove(0)].into_iter().enumerate() {
                let (queue, counts) = (&mut fluid.queues[way], &mut fluid.counts[way]);
                let delivered = (*queue + entering * TICK).min(fluid.capacity[way] * TICK);
                *queue += entering * TICK - delivered;
                counts.offered += delivered;
                counts.sent += [out, back][way] * TICK;
                counts.sent_packets = (counts.sent / fluid.packet[way]) as u32;
                seen.carried[way] += delivered / (fluid.capacity[way] * TICK) / ticks;
                seen.longest_queue = seen.longest_queue.max(*queue / fluid.capacity[way]);
                let estimate = self.found[way].estimate / fluid.capacity[way];
                seen.least_estimate = seen.least_estimate.min(estimate);
                seen.most_estimate = seen.most_estimate.max(estimate);
                seen.was_under_floor |= self.found[way].under_floor.is_some();
            }
            for (link, capacity) in self.lines.follow(fluid, |_, _| {}, fluid.now) {
                self.found[link] = capacity;
            }
        }
        seen
    }
}

#[track_caller]
fn assert_settled(seen: &Seen) {
    assert!(seen.least_estimate > 0.9 && seen.most_estimate < 1.1, "{seen:?}");
    assert!(seen.carried.iter().all(|it| *it > 0.8) && seen.longest_queue < Time(0.02), "{seen:?}");
}

#[test]
fn a_steady_line_is_found_and_kept_with_under_a_hundredth_of_its_floor_in_probes() {
    let mut rig = Rig::new(|_| {});
    rig.fluid.probes = 0;
    assert_settled(&rig.run(60.0));
    let probes = Data::from_bytes(rig.fluid.probes * PROBE_BYTES) / Time(60.0);
    assert!(probes < FLOORS[0] * 0.01, "{probes}");
}

#[test]
fn only_the_direction_that_queues_is_cut() {
    for (slow, other) in [(0, 1), (1, 0)] {
        let mut rig = Rig::new(|_| {});
        rig.fluid.capacity[slow] = rig.fluid.capacity[slow] * 0.3;
        let seen = rig.run(1.5);
        assert!(seen.carried[other] > 0.75, "{seen:?}");
        assert_settled(&rig.run(5.0));
    }
}

#[test]
fn without_the_targets_time_the_directions_take_turns() {
    let mut rig = Rig::new(|fluid| fluid.tells_time = false);
    let seen = rig.run(60.0);
    assert!(
        seen.carried.iter().all(|it| *it > 0.75) && seen.longest_queue < Time(0.03),
        "{seen:?}"
    );
}

#[test]
fn an_idle_line_keeps_its_estimate_and_has_one_probe_a_second() {
    let mut rig = Rig::new(|_| {});
    rig.fluid.demand = [Rate::ZERO; 2];
    rig.run(3.0);
    rig.fluid.probes = 0;
    let seen = rig.run(100.0);
    assert!(seen.least_estimate > 0.9 && seen.most_estimate < 1.1, "{seen:?}");
    assert!((99..=101).contains(&rig.fluid.probes), "{}", rig.fluid.probes);
    rig.fluid.demand = [Rate::INFINITE; 2];
    assert_settled(&rig.run(2.0));
}

#[test]
fn a_longer_route_is_no_queue_and_a_shorter_one_hides_none() {
    for (way, tells_time) in [(0, true), (1, true), (1, false)] {
        let mut rig = Rig::new(|fluid| fluid.tells_time = tells_time);
        for latency in [0.05, 0.01] {
            rig.fluid.latency[way] = Time(latency);
            assert!(!rig.run(2.0).was_under_floor);
            let seen = rig.run(10.0);
            assert!(
                seen.carried.iter().all(|it| *it > 0.75) && seen.longest_queue < Time(0.03),
                "{seen:?}"
            );
        }
    }
}

#[test]
fn jitter_is_no_queue() {
    let mut rig = Rig::new(|fluid| fluid.jitter = Time(0.02));
    let seen = rig.run(60.0);
    assert!(seen.carried.iter().all(|it| *it > 0.75) && !seen.was_under_floor, "{seen:?}");
    assert!(seen.longest_queue < Time(0.08), "{seen:?}");
}

#[test]
fn a_target_that_stops_answering_leaves_the_shapers_where_they_were_and_raises_no_alarm() {
    let mut rig = Rig::new(|_| {});
    rig.fluid.answers = false;
    assert!(!rig.run(2.0).was_under_floor);
    assert_settled(&rig.run(30.0));
    assert!(rig.found.iter().all(|it| !it.is_followed && it.under_floor.is_none()));
    (rig.fluid.answers, rig.fluid.capacity[1]) = (true, Rate(60e6));
    rig.run(3.0);
    assert_settled(&rig.run(5.0));
}

#[test]
fn a_modems_figure_holds_at_once_limits_the_estimate_and_lapses() {
    let mut rig = Rig::new(|_| {});
    let told = ToldRate { rate: Rate(20e6), valid_for: Nanos::from_millis(5_000) };
    rig.lines.tell(1, told, rig.fluid.now);
    rig.run(0.001);
    assert_eq!(rig.fluid.shaped[1], Rate(19e6));
    assert!((rig.run(4.9).carried[1] - 0.475).abs() < 0.02);
    rig.run(3.0);
    assert_settled(&rig.run(3.0));
    // The line knows better than a modem that says too much.
    rig.lines.tell(1, ToldRate { rate: Rate(80e6), ..told }, rig.fluid.now);
    rig.run(1.5);
    assert_settled(&rig.run(3.0));
}

#[test]
fn a_line_that_cannot_carry_even_light_traffic_is_under_its_floor() {
    let mut rig = Rig::new(|fluid| fluid.demand = [Rate(0.8e6), Rate::ZERO]);
    rig.fluid.capacity[0] = Rate(0.5e6);
    rig.run(4.0);
    assert!(rig.found[0].under_floor.is_some() && rig.run(5.0).longest_queue < Time(0.1));
    rig.fluid.capacity[0] = Rate(10e6);
    rig.run(8.0);
    assert_eq!(rig.found[0].under_floor, None);
}

#[test]
fn a_queue_on_a_line_just_above_its_floor_is_drained_and_no_longer_route() {
    let mut rig = Rig::new(|_| {});
    rig.fluid.capacity[0] = Rate(2.06e6);
    rig.run(6.0);
    let seen = rig.run(10.0);
    assert!(seen.longest_queue < Time(0.05) && seen.most_estimate < 1.1, "{seen:?}");
}

#[test]
fn traffic_that_ends_with_the_probes_is_an_outage_only_for_a_while() {
    let mut rig = Rig::new(|_| {});
    (rig.fluid.answers, rig.fluid.demand) = (false, [Rate::ZERO; 2]);
    rig.run(3.0);
    assert_eq!(rig.found[1].under_floor, Some(Rate::ZERO));
    rig.run(40.0);
    assert!(rig.found[1].under_floor.is_none() && !rig.found[1].is_followed);
}

#[test]
fn a_modem_that_mixes_up_its_units_cannot_choke_the_line() {
    let mut rig = Rig::new(|_| {});
    rig.lines.tell(
        0,
        ToldRate { rate: Rate(12.0), valid_for: Nanos::from_millis(5_000) },
        rig.fluid.now,
    );
    rig.run(0.5);
    assert!(rig.fluid.shaped[0] > FLOORS[0] * 0.1 && rig.found[0].under_floor.is_some());
}

#[test]
fn without_the_targets_time_acks_are_not_cut_for_a_downloads_queue() {
    let mut rig = Rig::new(|fluid| {
        (fluid.tells_time, fluid.demand[0], fluid.packet[0]) = (false, Rate(1.2e6), Data(528.0));
    });
    // As from a sender that takes no notice of the shaper.
    for _ in 0..200 {
        rig.fluid.queues[1] += Rate(15e6) * Time(0.05);
        rig.run(0.05);
        assert!(rig.found[0].under_floor.is_none() && rig.fluid.shaped[0] >= FLOORS[0]);
    }
}
