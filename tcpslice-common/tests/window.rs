//! The congestion window, on a path that acknowledges whole rounds.

use tcpslice_common::host::round_trip::LeastRoundTrip;
use tcpslice_common::host::window::{Congestion, Delivery, Window};
use tcpslice_common::units::{Nanos, Stamp};

const ROUND_TRIP: Nanos = Nanos::from_millis(100);

#[derive(Default)]
struct Path {
    window: Window,
    now: Nanos,
    queue: Nanos,
    repairs: u32,
}

impl Path {
    fn at(segments: u32) -> Self {
        let mut path = Self::default();
        path.window.shrink_to(segments);
        path
    }

    fn ack(&mut self, in_flight: u32) {
        self.window.on_ack(&Delivery {
            now: self.now,
            segments: 1,
            in_flight,
            wanted: u32::MAX,
            round_trip: ROUND_TRIP + self.queue,
            least_round_trip: ROUND_TRIP,
            repairs: self.repairs,
        });
    }

    fn rounds(&mut self, count: u32) -> u32 {
        for _ in 0..count {
            self.now = self.now + ROUND_TRIP + self.queue;
            (0..self.window.segments()).for_each(|_| self.ack(self.window.segments()));
        }
        self.window.segments()
    }

    fn enter(&mut self, state: Congestion, floor: u32) {
        self.window.enter(state, floor, (self.window.segments(), self.repairs), self.now);
    }

    fn lose(&mut self, segments: u32, floor: u32) -> u32 {
        self.enter(Congestion::Loss, floor);
        self.repairs += segments;
        self.ack(0);
        self.enter(Congestion::None, 0);
        self.window.segments()
    }
}

#[test]
fn slow_start_doubles_until_a_queue_stands_and_again_once_it_has_gone() {
    let mut path = Path::default();
    assert_eq!(path.rounds(3), 80);
    path.queue = Nanos::from_millis(20);
    assert_eq!(path.rounds(1), 85);
    path.queue = Nanos(0);
    assert_eq!(path.rounds(1), 170);
}

/// RFC 9438 has K = ∛(1000 × 0.3 / 0.4) = 9.1 s.
#[test]
fn after_a_loss_it_follows_cubics_curve_back_to_the_plateau_and_beyond() {
    let mut path = Path::at(1_000);
    assert_eq!(path.lose(1, 0), 700);
    for (rounds, wanted) in [(45, 963), (46, 1_000), (100, 1_400)] {
        let window = path.rounds(rounds);
        assert!(window.abs_diff(wanted) < 25, "{window} for {wanted}");
    }
}

#[test]
fn a_recovery_sends_seven_segments_for_ten_that_arrive() {
    let (mut path, mut in_flight, mut sent) = (Path::at(1_000), 1_000, 0);
    path.enter(Congestion::Loss, 0);
    for _ in 0..500 {
        in_flight -= 1;
        path.ack(in_flight);
        sent += path.window.segments() - in_flight;
        in_flight = path.window.segments();
    }
    assert_eq!(sent, 350);
}

#[test]
fn a_cut_is_taken_back_once_all_that_was_resent_is_reported_as_a_duplicate() {
    let mut path = Path::at(100);
    assert_eq!(path.lose(2, 0), 70);
    for wanted in [70, 101] {
        path.repairs -= 1;
        path.ack(50);
        assert_eq!(path.window.segments(), wanted);
    }
    assert!(!path.window.is_cut());
}

#[test]
fn a_timeout_that_tcp_undoes_leaves_no_cut_and_a_mark_is_never_undone() {
    let mut path = Path::at(100);
    path.enter(Congestion::Timeout, 0);
    assert_eq!(path.window.segments(), 1);
    path.window.undo();
    assert_eq!((path.window.segments(), path.window.is_cut()), (100, false));
    path.enter(Congestion::Marked, 0);
    path.enter(Congestion::None, 0);
    path.ack(50);
    assert_eq!(path.window.segments(), 70);
}

#[test]
fn a_floor_holds_for_few_losses_and_not_for_many() {
    assert_eq!([1, 10, 60].map(|lost| Path::at(100).lose(lost, 93)), [93, 90, 70]);
}

#[test]
fn an_idle_window_halves_for_each_timeout_down_to_its_first_size() {
    let after = |idle_ms: u64| {
        let mut path = Path::at(100);
        path.window.after_idle(Nanos::from_millis(idle_ms), ROUND_TRIP);
        path.window.segments()
    };
    assert_eq!([290, 310, 610, 3_600_000].map(after), [100, 50, 25, 10]);
}

#[test]
fn a_longer_route_is_learned_within_ten_seconds() {
    let mut least = LeastRoundTrip::default();
    let mut after = |round_trip_ms: u64, tenths: std::ops::Range<u64>| {
        tenths.for_each(|it| {
            least.note(Nanos::from_millis(round_trip_ms), Nanos::from_millis(100 * it))
        });
        least.get().0 / 1_000_000
    };
    assert_eq!(
        [after(1, 0..30), after(40, 30..75), after(40, 75..130), after(2, 130..131)],
        [1, 1, 40, 2]
    );
}

#[test]
fn a_stamp_keeps_time_across_its_wrap() {
    let (wrap, second) = (Nanos(1 << 46), Nanos(1 << 30));
    let stamp = Stamp::of(wrap.since(second));
    assert_eq!(stamp.age(wrap + second), second + second);
    assert_eq!(stamp.nearest(wrap + second), wrap.since(second));
    assert_eq!(Stamp::of(wrap + Nanos::from_millis(1)).age(wrap), Nanos(0));
}

#[test]
fn a_cut_stands_after_more_retransmissions_than_16_bits_count() {
    let mut path = Path::at(100_000);
    path.enter(Congestion::Loss, 0);
    for _ in 0..40 {
        path.repairs += 1_000;
        path.ack(0);
    }
    path.enter(Congestion::None, 0);
    path.ack(50);
    assert_eq!(path.window.segments(), 70_000);
}

#[test]
fn a_late_report_of_an_earlier_duplicate_does_not_deepen_a_cut() {
    let mut path = Path { repairs: 5, ..Path::at(100) };
    path.enter(Congestion::Loss, 97);
    path.repairs -= 1;
    path.ack(0);
    path.enter(Congestion::None, 0);
    assert_eq!(path.window.segments(), 97);
}
