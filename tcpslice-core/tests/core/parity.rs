//! The search for a workload on which a slice takes over 1.2 times cubic's time, in the simulator.

use tcpslice_core::parity::{Comparison, Contender, Draw, MOST_TIMES_OVERALL, Outcome, Trouble};
use tcpslice_core::sim::time_replies;
use tcpslice_core::units::{Data, Rate, Time};

/// Timeouts make single runs differ, so a draw that seems lost is judged by the mean of this many.
const MOST_RUNS: u32 = 8;

fn compare(draw: &Draw) -> Comparison {
    let time = |contender| time_replies(draw, contender).unwrap();
    Comparison { slice: time(Contender::Slice), cubic: time(Contender::Cubic) }
}

/// `PARITY_SEEDS=1000..5000 cargo test parity` searches further.
#[test]
fn no_draw_is_slower_in_a_slice_than_under_cubic() {
    let draws: Vec<Draw> = crate::seeds("PARITY_SEEDS", 0..200).map(Draw::new).collect();
    let outcomes: Vec<Outcome> =
        draws.iter().map(|draw| Outcome::of(draw, MOST_RUNS, compare)).collect();
    let lost = draws.iter().zip(outcomes.iter().map(|it| it.mean)).filter(|(_, it)| it.is_lost());
    let lost: Vec<String> = lost
        .map(|(draw, it)| format!("{}: {} / {}: {draw}", draw.seed, it.slice, it.cubic))
        .collect();
    let overall = Outcome::geometric_mean(&outcomes);
    println!("geometric mean: {overall:.3}");
    assert!(lost.is_empty() && overall <= MOST_TIMES_OVERALL, "{}", lost.join("\n"));
}

/// Each fills the link's buffer, and ends soon after it could first take its grant.
#[test]
fn a_medium_download_does_not_pay_for_draining_a_long_queue() {
    let sizes = [(450_u32, false), (700, false), (1_600, false), (600, true), (700, true)];
    for (kilobytes, reconnects) in sizes {
        let draw = Draw {
            clients: 1,
            reconnects,
            size: Data::from_bytes(kilobytes * 1_000),
            is_mixed: false,
            is_in_step: true,
            pause: Time::from_millis(5.0),
            rounds: 6,
            rate: Rate::from_mbit(37.0),
            round_trip: Time::from_millis(14.0),
            has_messages: false,
            trouble: Trouble::None,
            ..Draw::new(0)
        };
        let times = compare(&draw);
        assert!(times.ratio() < 1.1, "{} / {}: {draw}", times.slice, times.cubic);
    }
}
