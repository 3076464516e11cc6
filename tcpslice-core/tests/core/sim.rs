//! The whole loop, in the simulator.

use tcpslice_core::network::{Bound, ControlMode, Marking};
use tcpslice_core::results::{Phase, Results};
use tcpslice_core::units::{Rate, Time};

use crate::*;

fn total(phase: &Phase) -> Rate {
    phase.flows.iter().map(|flow| flow.rate_bps).sum()
}

#[track_caller]
fn assert_settles(results: &Results, within: f64) {
    let times: Vec<_> = results.phases.iter().map(|phase| phase.settle_s).collect();
    assert!(times.iter().all(|time| time.is_some_and(|time| time.0 <= within)), "{times:?}");
}

/// The paper's network with other flows, each `(name, host, more keys)`.
fn paper_with(flows: &[(&str, u8, &str)]) -> String {
    let flow = |(name, host, keys): &(&str, u8, &str)| {
        format!(
            "[[flows]]\nname = '{name}'\nslice = 'embb'\nfrom = 'h{host}'\nto = 's{host}'\n{keys}\n"
        )
    };
    PAPER.split("[[flows]]").next().unwrap().to_owned()
        + &flows.iter().map(flow).collect::<String>()
}

#[test]
fn the_twin_runs_the_papers_140_s_without_a_late_packet() {
    let results = twin(PAPER);
    assert_eq!((results.late_packets, results.lost_packets, results.phases.len()), (0, 0, 5));
    assert_settles(&results, 0.1);
    assert!(total(&results.phases[2]).mbit() >= 122.0);
    assert!(results.flows().all(|flow| flow.delays.delay_max_s <= flow.delay_bound_s));
}

#[test]
fn a_seed_decides_the_whole_run() {
    let mut network = under(Bound::Fifo, PAPER_SHORT);
    network.control.marking = Marking::Random;
    let json = |seed| serde_json::to_string(&simulate(&network, seed)).unwrap();
    assert!(json(1) == json(1) && json(1) != json(2));
    assert_eq!(simulate(&network, 1).late_packets, 0);
}

#[test]
fn reactive_settles_at_every_scale_with_the_same_defaults() {
    let halved = [("4s", "2s"), ("8s", "4s"), ("12s", "6s"), ("16s", "8s"), ("20s", "10s")];
    let halved = halved.iter().fold(PAPER_SHORT.to_owned(), |text, (from, to)| {
        text.replace(&format!("\"{from}"), &format!("\"{to}"))
    });
    let cases = [
        (PAPER_SHORT.to_owned(), 1.0),
        (halved.replace("mbit", "00mbit").replace("\"1ms", "\"10us"), 1.0),
        (PAPER.replace("mbit", "00kbit").replace("\"1ms", "\"10ms"), 10.0),
        // Round trips of 20 ms.
        (
            PAPER_SHORT
                .replace("mbit\" }", "mbit\", latency = \"5ms\" }")
                .replace("\"1ms", "\"11ms"),
            1.0,
        ),
    ];
    for (text, within) in cases {
        for bound in [Bound::Paper, Bound::Fifo] {
            let mut network = under(bound, &text);
            network.control.mode = ControlMode::Reactive;
            assert_settles(&simulate(&network, 0), within);
        }
    }
}

#[test]
fn two_hundred_random_connections_are_never_late_and_fill_the_link() {
    for seed in 0..3 {
        let mut dice = Dice::new(seed);
        let mut text = PAPER.split("[slices").next().unwrap().to_owned();
        for (name, delay, min) in [("a", 10, 0.5), ("b", 20, 1.0), ("c", 50, 0.2)] {
            text += &format!(
                "[slices.{name}]\ndelay = '{delay}ms'\nmin_rate = '{min}mbit'\nmax_rate = '100mbit'\n"
            );
        }
        for flow in 0..200 {
            let (slice, host, start) =
                (dice.pick(&["a", "b", "c"]), dice.below(3), dice.between(0.0, 20.0));
            let stop = start + dice.between(0.5, 6.0);
            text += &format!(
                "[[flows]]\nname = 'f{flow}'\nslice = '{slice}'\nfrom = 'h{host}'\nto = 's{host}'\nstart = '{start:.3}s'\nstop = '{stop:.3}s'\n"
            );
        }
        let results = simulate(&under(Bound::Fifo, &text), seed);
        assert_eq!(results.failures(), [""; 0], "seed {seed}");
        let samples = results
            .series
            .iter()
            .flat_map(|series| &series.samples)
            .filter(|sample| sample.start.0 >= 2.0 && sample.end.0 <= 20.0);
        let carried: f64 =
            samples.map(|sample| sample.rate.mbit() * (sample.end - sample.start).0).sum();
        assert!(carried / 18.0 >= 0.9 * 128.0, "seed {seed}: {} Mbit/s", carried / 18.0);
    }
}

#[test]
fn a_crowd_that_starts_at_once_is_not_late() {
    let text = paper_with(&[
        ("first", 0, "stop = '3s'"),
        ("crowd", 1, "count = 40\nstart = '1s'\nstop = '3s'"),
    ]);
    assert_eq!(twin(&text.replace("\"1ms", "\"8ms")).failures(), [""; 0]);
    assert_eq!(twin(FACTORY).failures(), [""; 0]);
}

#[test]
fn what_a_slow_connection_leaves_is_lent() {
    let results = twin(&paper_with(&[("bulk", 0, ""), ("slow", 1, "demand = '8mbit'")]));
    let [bulk, slow] = &results.phases[0].flows[..] else { panic!("two flows") };
    assert!(bulk.rate_bps.mbit() > 85.0 && results.late_packets == 0, "{}", bulk.rate_bps);
    assert_near(slow.rate_bps.mbit(), 8.0, 0.01);
}

#[test]
fn a_connection_that_idles_for_10_s_takes_its_share_back_safely() {
    let results = twin(&paper_with(&[
        ("bulk", 0, "stop = '12s'"),
        ("idler", 1, "on = '1s'\noff = '10s'\nstop = '12s'"),
    ]));
    let rate_at = |flow: usize, time: f64| {
        results.series[flow]
            .samples
            .iter()
            .find(|sample| sample.start >= Time(time))
            .unwrap()
            .rate
            .mbit()
    };
    assert_eq!((results.late_packets, results.lost_packets), (0, 0));
    assert_near(rate_at(0, 5.0), 96.0, 0.01);
    assert_near(rate_at(1, 11.1), 48.5, 0.01);
}

#[test]
fn floods_and_a_sender_that_ignores_marks_harm_no_one_else() {
    let background = "[[background]]\nname = 'c'\nkind = 'cubic'\nfrom = 'h0'\nto = 's1'\n\
                      [[background]]\nname = 'u'\nkind = 'udp'\nrate = '200mbit'\nfrom = 'h1'\nto = 's0'\n\
                      [[background]]\nname = 'back'\nkind = 'udp'\nrate = '200mbit'\nfrom = 's0'\nto = 'h0'\n";
    for rogue in [&[][..], &[("rogue", 2, "ignores_marks = true")]] {
        let results =
            twin(&(paper_with(&[&[("a", 0, ""), ("b", 1, "")], rogue].concat()) + background));
        assert_eq!((results.late_packets, results.lost_packets), (0, 0));
        results.phases[0].flows[..2]
            .iter()
            .for_each(|flow| assert_near(flow.rate_bps.0, flow.optimum_bps.unwrap().0, 0.01));
        // What the rogue sends beyond its rate is best effort too, and competes with the flood.
        let excess = results.phases[0].flows.get(2).map(|it| it.rate_bps - it.optimum_bps.unwrap());
        let best_effort = results.background[1].rate_bps + excess.unwrap_or_default();
        assert!(best_effort.mbit() > 1.0, "best effort is starved");
    }
}

#[test]
fn a_refused_flow_runs_as_best_effort_and_is_admitted_when_room_comes_free() {
    let text = TWO_DEADLINES
        .replace("0.5ms", "0.7ms")
        .replace("from = \"a\"", "from = \"a\"\nstop = \"2s\"");
    let results = twin(&text);
    assert_eq!(results.failures(), ["1 flow refused"]);
    assert!(results.phases[0].flows[1].rate_bps > Rate::ZERO);
    assert_near(results.phases[1].flows[0].rate_bps.mbit(), 38.8, 0.01);
}

#[test]
fn reactive_finds_the_optimum_with_more_flows_than_one_period_takes() {
    let text = paper_with(&[("crowd", 0, "count = 600\nstop = '12s'")]);
    let text =
        text.replace("0mbit", "00mbit").replace("8mbit", "80mbit").replace("\"1ms", "\"50ms");
    let mut network = under(Bound::Fifo, &text);
    network.control.mode = ControlMode::Reactive;
    let results = simulate(&network, 0);
    assert_eq!(results.lost_packets, 0);
    results.flows().for_each(|flow| assert_near(flow.rate_bps.mbit(), 970.0 / 600.0, 0.05));
}

#[test]
fn the_manuals_recipes_keep_their_promises_together() {
    let blocks = include_str!("../../../docs/recipes.md").split("```toml").skip(1);
    let results = twin(&blocks.filter_map(|block| block.split("```").next()).collect::<String>());
    assert!(results.messages > 4_000 && results.failures().is_empty(), "{:?}", results.failures());
}

#[test]
fn each_kind_of_price_moves_at_the_pace_of_its_own_step() {
    // Two flows meet only their link's capacity, and three their delay bounds.
    let settle_s = |step: &str| {
        let file = crate::PAPER_SHORT
            .replace("[control]", &format!("[control]\nmode = 'reactive'\nstep = {step}"));
        let phases = crate::simulate(&crate::under(Bound::PaperFluid, &file), 0).phases;
        [1, 2].map(|phase| phases[phase].settle_s.map_or(f64::INFINITY, |time| time.0))
    };
    let [usual, slow_links, slow_delays] =
        ["1", "{ link = 0.001 }", "{ delay = 0.001 }"].map(settle_s);
    assert!(usual[1] < 1.0 && slow_delays[1] > 2.0 * usual[1], "{usual:?} {slow_delays:?}");
    assert_eq!(slow_delays[0], usual[0]);
    assert_ne!(slow_links, usual);
}

#[test]
fn the_price_in_a_runs_series_is_that_of_the_plan() {
    let file = crate::PAPER_SHORT.replace("weight = 1", "weight = 7");
    let (planned, results) = (crate::plan(&file).flows[0].price.unwrap(), crate::twin(&file));
    let all_three = results.phases[2].start_s.0 + 0.5..results.phases[2].end_s.0;
    let samples = results.series[0].samples.iter().filter(|it| all_three.contains(&it.start.0));
    let prices = Vec::from_iter(samples.map(|it| it.price.unwrap()));
    crate::assert_near(prices.iter().sum::<f64>() / prices.len() as f64, planned, 0.02);
}
