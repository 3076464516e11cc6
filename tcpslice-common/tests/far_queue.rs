//! The laws of a line of 50 Mbit/s whose far end runs no agent.

use tcpslice_common::marker::Class;
use tcpslice_common::marker::far_queue::{Entry, FarQueue, Outcome, Side};
use tcpslice_common::marker::lending::Backlogs;
use tcpslice_common::packet::overhead::Overhead;
use tcpslice_common::units::{Bps, Nanos};

const FRAME: u32 = 1_500;
const ACK: u32 = 66;

/// What becomes of packets of this size and class, which come at these microseconds.
fn pass(
    side: Side,
    class: Class,
    bytes: u32,
    times: impl Iterator<Item = u64>,
) -> Vec<(u64, Outcome)> {
    let shaper = (Bps(47_500_000), Overhead { bytes: 0, max_packet_bytes: 1_500 });
    let mut backlogs = Backlogs::default().for_link(shaper, 300_000, 3_000, 1_522);
    let mut far_queue = FarQueue::on(side);
    let decide = |micros| {
        let now = Nanos::from_micros(1_000_000 + micros);
        let entry = Entry { class, is_pure_ack: bytes == ACK, shaped_bytes: bytes };
        (micros, entry.pass(Some(&mut far_queue), &mut backlogs, now))
    };
    times.map(decide).collect()
}

fn drops(side: Side, class: Class, bytes: u32, times: impl Iterator<Item = u64>) -> Vec<u64> {
    let all = pass(side, class, bytes, times);
    all.into_iter()
        .filter(|(_, it)| *it == Outcome::Dropped)
        .map(|(micros, _)| micros / 1_000)
        .collect()
}

/// For a fifth of a second.
fn every(micros: usize) -> impl Iterator<Item = u64> {
    (0..200_000).step_by(micros)
}

#[test]
fn a_line_that_stays_full_loses_a_packet_now_and_then() {
    for class in [Class::BestEffort, Class::Borrowed] {
        let millis = drops(Side::Arriving, class, FRAME, every(240));
        assert!((75..95).contains(&millis[0]) && millis.len() >= 4, "{millis:?}");
    }
}

#[test]
fn promised_packets_short_ones_and_what_leaves_lose_none() {
    assert_eq!(drops(Side::Arriving, Class::Guaranteed, FRAME, every(240)), []);
    assert_eq!(drops(Side::Arriving, Class::BestEffort, 200, every(32)), []);
    assert_eq!(drops(Side::Leaving, Class::BestEffort, FRAME, every(240)), []);
}

#[test]
fn a_line_within_the_shapers_rate_loses_none_however_it_bunches_them() {
    for bunch in [1, 4, 30, 120] {
        for gap_micros in [12, 240] {
            let times = (0..4_000).map(|it| it / bunch * bunch * 253 + it % bunch * gap_micros);
            assert_eq!(drops(Side::Arriving, Class::BestEffort, FRAME, times), [], "{bunch}");
        }
    }
}

#[test]
fn acks_go_ahead_for_up_to_half_of_the_link() {
    let share = |side, gap_micros| {
        let all = pass(side, Class::BestEffort, ACK, every(gap_micros));
        all.iter().filter(|(_, it)| *it == Outcome::Ahead).count() as f64 / all.len() as f64
    };
    assert_eq!([Side::Leaving, Side::Arriving].map(|it| share(it, 25)), [1.0; 2]);
    let in_a_flood = share(Side::Leaving, 11);
    assert!((0.5..0.56).contains(&in_a_flood), "{in_a_flood}");
}

/// Cubic, with 70% of the window that 100 ms of round trip need, and 4% more with each.
#[test]
fn a_window_that_grows_on_a_long_path_loses_none() {
    let times = (0..5).flat_map(|round| (0..290).map(move |it| round * 100_000 + it * 243));
    assert_eq!(drops(Side::Arriving, Class::BestEffort, FRAME, times), []);
}

#[test]
fn drops_that_change_nothing_become_rare() {
    let millis = drops(Side::Arriving, Class::BestEffort, FRAME, (0..12_000_000).step_by(240));
    assert!((300..400).contains(&millis.len()), "{} of 50,000", millis.len());
}
