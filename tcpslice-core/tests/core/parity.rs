//! The search for a workload on which a slice takes over 1.2 times cubic's time, in the simulator.

use tcpslice_core::parity::{Comparison, Contender, Draw, MOST_TIMES_OVERALL, Outcome};
use tcpslice_core::sim::time_replies;

/// Timeouts make single runs differ, so a draw that seems lost is judged by the mean of this many.
const MOST_RUNS: u32 = 8;

fn compare(draw: &Draw) -> Comparison {
    let time = |contender| time_replies(draw, contender).unwrap();
    Comparison { slice: time(Contender::Slice), cubic: time(Contender::Cubic) }
}

/// `PARITY_SEEDS=1000..5000 cargo test parity` searches further.
#[test]
fn no_draw_is_slower_in_a_slice_than_under_cubic() {
    let seeds = std::env::var("PARITY_SEEDS").unwrap_or("0..200".to_owned());
    let (first, end) = seeds.split_once("..").unwrap();
    let draws: Vec<Draw> = (first.parse().unwrap()..end.parse().unwrap()).map(Draw::new).collect();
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
