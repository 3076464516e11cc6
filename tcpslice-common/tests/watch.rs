//! The watch and its back-off, on a path that is one queue.

use tcpslice_common::host::round_trip::LeastRoundTrip;
use tcpslice_common::host::watch::{Sample, Verdict, Watch};
use tcpslice_common::units::{Bps, Nanos};

const PROMISED: Nanos = Nanos::from_millis(2);
const FRAME: u32 = 1514;

struct Path {
    watch: Watch,
    least: LeastRoundTrip,
    granted: Bps,
    carries: Bps,
    /// What is added to each packet's way there, and to its ACK's way back.
    there: Nanos,
    back: Nanos,
    peer_clock_ppm: u64,
    now: Nanos,
    free_at: Nanos,
    /// Each ACK's sample, and how long its packet queued.
    under_way: std::collections::VecDeque<(Sample, Nanos)>,
}

#[derive(Debug, Default)]
struct Seen {
    mbit: f64,
    longest_wait: Nanos,
    verdicts: Vec<Verdict>,
}

impl Path {
    fn new(granted_mbit: u64) -> Self {
        let granted = Bps(granted_mbit * 1_000_000);
        let mut path = Self {
            watch: Watch::default(),
            least: LeastRoundTrip::default(),
            granted,
            carries: Bps(granted.0 * 2),
            there: Nanos::from_micros(50),
            back: Nanos::from_micros(50),
            peer_clock_ppm: 1_000_000,
            now: Nanos::from_millis(1_000),
            free_at: Nanos(0),
            under_way: Default::default(),
        };
        assert_eq!(path.run(1_000).verdicts, [Verdict::Kept]);
        path
    }

    fn run(&mut self, millis: u64) -> Seen {
        let (end, mut seen) = (self.now + Nanos::from_millis(millis), Seen::default());
        while self.now < end {
            while let Some((sample, waited)) =
                self.under_way.pop_front_if(|it| it.0.now <= self.now)
            {
                self.least.note(sample.round_trip, sample.now);
                self.watch
                    .observe(PROMISED, &Sample { least_round_trip: self.least.get(), ..sample });
                seen.mbit += f64::from(FRAME) * 8e-3 / millis as f64;
                seen.longest_wait = seen.longest_wait.max(waited);
                seen.verdicts.push(self.watch.verdict);
            }
            // A window bounds the queue.
            if self.free_at.since(self.now) < Nanos::from_millis(40) {
                self.send();
            }
            let ceiling = Some(self.watch.backoff.ceiling_bps).filter(|it| *it > 0);
            self.now = self.now + ceiling.map_or(self.granted, Bps).time_for(FRAME);
        }
        seen.verdicts.dedup();
        seen
    }

    fn send(&mut self) {
        self.free_at = self.free_at.max(self.now) + self.carries.time_for(FRAME);
        let (waited, arrived) = (self.free_at.since(self.now), self.free_at + self.there);
        let sample = Sample {
            now: arrived + self.back,
            round_trip: waited + self.there + self.back,
            least_round_trip: Nanos(0),
            peer_clock_ms: ((arrived.0 / 1_000 * self.peer_clock_ppm / 1_000_000_000) as u32)
                .wrapping_sub(1_500),
            ack_wait: Some(Nanos(0)),
            delivered_bytes: FRAME,
            paced_at: Some(self.granted),
        };
        self.under_way.push_back((sample, waited));
    }
}

#[test]
fn a_slow_hop_is_late_within_a_second_and_then_costs_rate_and_not_delay() {
    for (granted, carries) in [(97, 40), (97, 90), (970, 10), (970, 400), (50, 20)] {
        let mut path = Path::new(granted);
        path.carries = Bps(carries * 1_000_000);
        assert_eq!(path.run(1_000).verdicts.last(), Some(&Verdict::HeldBack));
        path.run(2_000);
        let held = path.run(10_000);
        assert_eq!(held.verdicts, [Verdict::HeldBack], "{granted} over {carries}");
        assert!(held.mbit > 0.8 * carries as f64, "{held:?}");
        assert!(held.longest_wait < PROMISED + path.carries.time_for(FRAME), "{held:?}");
        path.carries = Bps(path.granted.0 * 2);
        assert_eq!(path.run(5_000).verdicts, [Verdict::HeldBack, Verdict::Kept]);
    }
}

#[test]
fn a_quarter_of_a_second_of_long_round_trips_raises_no_alarm() {
    let mut path = Path::new(97);
    path.there = Nanos::from_millis(30);
    assert_eq!(path.run(250).verdicts, [Verdict::Kept]);
    path.there = Nanos::from_micros(50);
    assert_eq!(path.run(1_000).verdicts, [Verdict::Kept]);
}

#[test]
fn a_busy_way_back_raises_no_alarm_and_drifting_clocks_hide_no_queue() {
    for peer_clock_ppm in [999_800, 1_000_000, 1_000_200] {
        let mut path = Path { peer_clock_ppm, ..Path::new(20) };
        assert_eq!(path.run(120_000).verdicts, [Verdict::Kept]);
        path.back = Nanos::from_millis(15);
        assert_eq!(path.run(25_000).verdicts, [Verdict::Kept], "{peer_clock_ppm}");
        path.back = Nanos::from_micros(50);
        path.run(1_000);
        path.there = Nanos::from_millis(6);
        assert_ne!(path.run(1_000).verdicts.last(), Some(&Verdict::Kept), "{peer_clock_ppm}");
    }
}

#[test]
fn a_delay_that_slowing_does_not_mend_is_late_at_the_full_rate_and_is_then_learned_as_a_longer_route()
 {
    let mut path = Path::new(97);
    path.there = Nanos::from_millis(10);
    path.run(3_000);
    let rest = path.run(25_000);
    assert_eq!(rest.verdicts, [Verdict::Late, Verdict::Far]);
    assert!(rest.mbit > 96.0, "{rest:?}");
    // It no longer tries to mend that by slowing down.
    assert_eq!(path.run(40_000).verdicts, [Verdict::Far]);
    path.there = Nanos::from_micros(50);
    assert_eq!(path.run(1_000).verdicts.last(), Some(&Verdict::Kept));
}

#[test]
fn a_path_that_was_never_short_enough_is_far_and_keeps_its_rate() {
    let far = Nanos::from_millis(5);
    let (watch, least) = Default::default();
    let mut path = Path { there: far, back: far, watch, least, ..Path::new(97) };
    path.under_way.clear();
    let seen = path.run(5_000);
    assert_eq!(seen.verdicts, [Verdict::Kept, Verdict::Far]);
    assert!(seen.mbit > 96.0, "{seen:?}");
    assert_eq!(path.watch.verdict_at(path.now + Nanos::from_millis(11_000)), Verdict::Kept);
}
