//! Networks on which a careless analysis prints a bound that the simulator passes.

use tcpslice_core::units::{Rate, Time};

use crate::*;

/// Of the first flow, which is open before the others come with first packets that no grant covers.
#[track_caller]
fn assert_bounds_hold(text: &str) -> Results {
    let network = under(Bound::Fifo, text);
    let options = Options { seed: 0, duration: Some(Time(4.0)) };
    let results = run(&network, options, |_| {}).unwrap();
    for flow in results.flows().filter(|flow| flow.admitted && flow.name == network.flows[0].name) {
        let bound = flow.delay_bound_s.unwrap();
        let longest = flow.delays.delay_max_s.unwrap_or_default();
        assert!(longest <= bound, "{} took {longest}, of {bound}", flow.name);
    }
    assert_eq!(results.late_packets + results.late_messages, 0);
    results
}

#[test]
fn a_line_of_short_frames_can_overfill_a_faster_one_with_more_overhead() {
    let text = include_str!("networks/mixed-overhead.toml");
    assert!(!plan(text).flows[0].admitted && plan(&text.replace("24B", "0B")).admits_all());
    let looser = text.replace("\"1ms", "\"20ms");
    assert!(assert_bounds_hold(&looser).flows().all(|flow| flow.admitted));
}

#[test]
fn two_ways_from_one_link_can_deliver_at_once() {
    let text = include_str!("networks/two-ways.toml");
    assert_bounds_hold(text);
    assert!(plan(text).slices[0].warnings[0].contains("a second way on from it"));
}

#[test]
fn no_bound_counts_on_a_link_that_others_can_leave_out() {
    let text = include_str!("networks/bypass.toml");
    assert_bounds_hold(text);
    let warnings = plan(text).slices[0].warnings.join("");
    assert!(warnings.contains("its flows a way round r0->r1"), "{warnings}");
    // A marker on the way round takes the grants away.
    let watched = plan(&text.replace(r#"["r0", "x"]"#, r#"["r0", "x"], rate = "1gbit""#));
    assert!(watched.admits_all() && watched.slices[0].warnings.is_empty());
}

#[test]
fn messages_from_far_and_near_can_meet() {
    let text = include_str!("networks/mirrored-latency.toml");
    for (flow, planned) in assert_bounds_hold(text).flows().zip(plan(text).flows) {
        let longest = flow.message_times.message_max_s.unwrap();
        assert!(longest <= planned.bound_without_spare_s.unwrap(), "{} took {longest}", flow.name);
    }
}

#[test]
fn the_printed_bound_counts_the_spare_pool() {
    assert_bounds_hold(include_str!("networks/spare-pool.toml"));
}

#[test]
fn flows_between_the_same_hosts_may_take_different_paths() {
    let text = include_str!("networks/two-ways.toml").replace("from = \"b\"", "from = \"a\"")
        + "path = ['a', 'r0', 'r1', 'r2', 'r3', 's']\n";
    let network = under(Bound::Fifo, &text);
    let hops = |name: &str| {
        network.flows.iter().find(|flow| flow.name == name).unwrap().route.path.links.len()
    };
    assert_eq!((hops("far.0"), hops("near.0")), (6, 5));
    assert_bounds_hold(&text);
}

#[test]
fn a_tunnel_that_begins_between_two_rated_links_stretches_the_line() {
    let network = "hosts = ['a', 'b']\nrouters = ['r0', 'r1', 'r2']\ncontrol = { utilization = 1, tolerance = '0B' }\n\
        links = [{ ends = ['a', 'r0'] }, { ends = ['r0', 'r1'], rate = '100mbit' },\n\
        { ends = ['r1', 'r2'], rate = '100mbit' }, { ends = ['r2', 'b'] }]\n\
        slices.x = { match = { ports = 1 }, delay = '1s', min_rate = '1mbit', max_rate = '1mbit' }";
    let bound_with = |tunnels: [u16; 2]| {
        let (mut fleet, mut last) = (fleet::Fleet::new(network), 0);
        for _ in 0..40 {
            last = fleet.open("a", "b", 1, Rate::INFINITE);
            for (router, bytes) in [fleet.node("r0"), fleet.node("r1")].into_iter().zip(tunnels) {
                let key = fleet.sources[&last].key;
                fleet.nodes[router].maps.crossings.get_mut(&key).unwrap().tunnel_bytes = bytes;
            }
        }
        fleet.run(500);
        fleet.status_of(last).unwrap().delay_bound_s.unwrap()
    };
    let [none, whole, late] = [[0, 0], [50, 50], [0, 50]].map(bound_with);
    assert!(whole == none && late > none * 1.4, "{none}, {whole}, {late}");
}
