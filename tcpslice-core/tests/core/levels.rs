//! Strict priority among slices.

use tcpslice_core::plan::Plan;
use tcpslice_core::units::Rate;

use crate::fleet::{Fleet, deployed};
use crate::*;

const LINK: &str = "hosts = ['a', 'b']
routers = ['r']
links = [{ ends = ['a', 'r'] }, { ends = ['r', 'b'], rate = '100mbit' }]
[control]
levels = 4
[slices.urllc]
preset = 'urllc'
match = { ports = 1 }
[slices.mmtc]
preset = 'mmtc'
match = { ports = 2 }
";

fn in_turn(groups: [(&str, u32); 2]) -> String {
    let flow = |(start, (slice, count)): (usize, (&str, u32))| {
        format!(
            "[[flows]]\nname = '{slice}'\nslice = '{slice}'\nfrom = 'a'\nto = 'b'\ncount = {count}\n\
             start = '{start}s'\nstop = '4s'\n"
        )
    };
    LINK.to_owned() + &groups.into_iter().enumerate().map(flow).collect::<String>()
}

fn admitted(plan: &Plan) -> usize {
    plan.flows.iter().filter(|flow| flow.admitted).count()
}

#[test]
fn slices_are_sorted_by_delay_and_part_where_the_delays_are_furthest_apart() {
    let slices: String = ["100ms", "1ms", "4ms", "1.5ms", "4ms", "120ms"]
        .iter()
        .zip(0..)
        .map(|(delay, index)| format!("[slices.s{index}]\npreset = 'embb'\ndelay = '{delay}'\n"))
        .collect();
    let levels = |most: u32| {
        let topology = LINK.split("[control]").next().unwrap();
        let plan = plan(&format!("{topology}[control]\nlevels = {most}\n{slices}"));
        plan.slices.iter().map(|slice| slice.level).collect::<Vec<_>>()
    };
    assert_eq!(
        [1, 2, 3, 4].map(levels),
        [[1; 6], [2, 1, 1, 1, 1, 2], [3, 1, 2, 1, 2, 3], [4, 1, 3, 2, 3, 4]]
    );
}

#[test]
fn a_level_pays_for_itself_the_levels_above_and_one_frame() {
    let plan = plan(&in_turn([("urllc", 2), ("mmtc", 50)]));
    // Each flow is forgiven 90 µs of what it has above its min_rate.
    let (frame, forgiven, sensors) = (1518.0 * 8.0, 2.0 * 9e6 * 90e-6, 50.0 * 0.9e6 * 90e-6);
    assert_near(
        plan.flows[0].bound_without_spare_s.unwrap().0,
        (3.0 * frame + forgiven) / 100e6,
        1e-9,
    );
    assert_near(
        plan.flows[2].bound_without_spare_s.unwrap().0,
        (53.0 * frame + forgiven + sensors) / 80e6,
        1e-9,
    );
}

#[test]
fn three_classes_are_all_admitted_and_none_is_late() {
    assert_eq!(admitted(&plan(THREE_CLASSES)), 2_210);
    assert_eq!(twin(THREE_CLASSES).failures(), [""; 0]);
    let one_queue = plan(&THREE_CLASSES.replace("levels = 4", ""));
    assert_eq!(admitted(&one_queue), 81);
    let reason = one_queue.flows.iter().find_map(|flow| flow.reason.clone()).unwrap();
    assert!(reason.contains("it would fit with control.levels = 4"), "{reason}");
}

#[test]
fn a_robot_and_sensors_fit_in_either_order() {
    for sensors in [7, 500] {
        for order in [[("urllc", 1), ("mmtc", sensors)], [("mmtc", sensors), ("urllc", 1)]] {
            assert_eq!(twin(&in_turn(order)).failures(), [""; 0], "{order:?}");
        }
    }
}

#[test]
fn a_refusal_that_levels_would_not_cure_does_not_name_them() {
    let crowd = plan(&in_turn([("urllc", 9), ("mmtc", 1)]).replace("levels = 4", ""));
    let reason = crowd.flows[8].reason.clone().unwrap();
    assert!(!reason.contains("levels"), "{reason}");
}

#[test]
fn the_upper_level_is_slowed_for_a_promise_of_the_lower_under_every_bound() {
    let text = in_turn([("urllc", 2), ("mmtc", 20)])
        .replace("'urllc'\nmatch", "'urllc'\nmax_rate = '50mbit'\nmatch");
    for bound in [Bound::Fifo, Bound::Blind, Bound::Paper] {
        let plan = Plan::new(
            &under(bound, &text.replace("'mmtc'\nmatch", "'mmtc'\ndelay = '7ms'\nmatch")),
            None,
        );
        assert_eq!(admitted(&plan), 22);
        let (upper, lower) =
            (plan.flows[0].rate_bps.mbit(), plan.flows[2].bound_without_spare_s.unwrap().0);
        assert!(
            (15.0..31.0).contains(&upper) && (0.0068..=0.007 + 1e-9).contains(&lower),
            "{bound:?}: {upper}, {lower}"
        );
    }
}

#[test]
fn a_reload_that_changes_levels_readmits_the_slices_that_move_and_leaves_the_others_their_promise()
{
    let between = "[slices.video]\npreset = 'embb'\nmatch = { ports = 3 }\n";
    let mut fleet = Fleet::new(&LINK.replace("levels = 4", ""));
    let mut open: Vec<u64> =
        [1, 2, 2].map(|port| fleet.open("a", "b", port, Rate::INFINITE)).into();
    let router = fleet.node("r");
    fleet.nodes[router].lag_ms = 3;
    fleet.run(300);
    // The sensors come in with the first file, and move down with the second.
    for (text, sensors) in
        [(LINK.to_owned(), 40), (LINK.to_owned() + between, 0), (LINK.to_owned(), 0)]
    {
        assert!(fleet.controller.reload(deployed(&text), false).unwrap().0);
        let new: Vec<u64> = (0..sensors).map(|_| fleet.open("a", "b", 2, Rate::INFINITE)).collect();
        for millis in 0..500 {
            fleet.run(1);
            assert_eq!(fleet.state(open[0]), "guaranteed", "the robot stays in the first level");
            for state in open.iter().map(|&id| fleet.state(id)) {
                assert!(
                    state == "guaranteed"
                        || ["starting", "borrowing"].contains(&&*state) && millis < 100,
                    "{state} at {millis} ms"
                );
            }
        }
        assert!(new.iter().all(|&id| fleet.state(id) == "guaranteed"));
        open.extend(new.first());
    }
    assert_eq!(fleet.violation, None);
}

#[test]
fn a_flow_that_passes_to_a_new_slice_of_its_level_never_enters_a_higher_one() {
    let both = LINK.replace("ports = 2", "ports = '2-3'");
    let mut fleet = Fleet::new(&both);
    let robot = fleet.open("a", "b", 1, Rate::INFINITE);
    let sensors: Vec<u64> = (0..40).map(|_| fleet.open("a", "b", 3, Rate::INFINITE)).collect();
    let router = fleet.node("r");
    fleet.nodes[router].lag_ms = 3;
    fleet.run(500);
    assert!(fleet.reload(
        &(LINK.to_owned() + "[slices.split]\npreset = 'mmtc'\nmatch = { ports = 3 }"),
        false
    ));
    fleet.run(500);
    assert!(sensors.iter().chain([&robot]).all(|&id| fleet.state(id) == "guaranteed"));
    assert_eq!(fleet.violation, None);
}

/// The bound of `low` under four levels and under one, beside 50 flows of a tighter slice.
fn bounds_under_a_crowd(links: &str, crowd_rate: &str) -> [f64; 2] {
    [4, 1].map(|levels| {
        let text = format!(
            "hosts = ['a', 'b', 'c']\nrouters = ['r0', 'r1', 'r2', 'r3', 'r4', 'r5']\nlinks = [{links}]\n\
             control = {{ levels = {levels} }}\n\
             slices.high = {{ delay = '1s', min_rate = '{crowd_rate}', max_rate = '{crowd_rate}' }}\n\
             slices.low = {{ delay = '2s', min_rate = '1mbit', max_rate = '1mbit' }}\n\
             flows = [{{ name = 'low', slice = 'low', from = 'a', to = 'b' }},\n\
             {{ name = 'crowd', slice = 'high', from = 'c', to = 'b', count = 50 }}]"
        );
        plan(&text).flows[0].bound_without_spare_s.unwrap().0
    })
}

#[test]
fn more_levels_do_not_loosen_a_lower_flows_bound_needlessly() {
    let hop = |hop| format!("{{ ends = ['r{hop}', 'r{}'], rate = '100mbit' }}, ", hop + 1);
    let five_hops = (0..5).map(hop).collect::<String>()
        + "{ ends = ['a', 'r0'] }, { ends = ['c', 'r0'] }, { ends = ['r5', 'b'] }";
    let slow_inlet = hop(0)
        + "{ ends = ['a', 'r0'] }, { ends = ['c', 'r0'], rate = '10mbit' }, { ends = ['r1', 'b'] }";
    for (links, rate) in
        [(&five_hops, "100kbit"), (&five_hops, "500kbit"), (&slow_inlet, "100kbit")]
    {
        let [four, one] = bounds_under_a_crowd(links, rate);
        assert!(four <= 1.5 * one, "{four} against {one}: {links}");
    }
}
