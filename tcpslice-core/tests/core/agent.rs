//! An agent whose datapath does not do as it is told.

use tcpslice_core::units::Rate;

use crate::fleet::Fleet;

const NETWORK: &str = "hosts = ['a', 'b']
routers = ['r']
links = [{ ends = ['a', 'r'] }, { ends = ['r', 'b'], rate = '100mbit' }]
slices.x = { match = { ports = 1 }, delay = '20ms', min_rate = '1mbit', max_rate = '100mbit' }";

fn assert_served(fleet: &mut Fleet, id: u64) {
    fleet.run_until(|fleet| fleet.state(id) == "guaranteed");
    fleet.run(50);
    let policed = fleet.policer(id).map(|it| it.bucket.rate_bps);
    assert!(
        policed > Some(96_000_000) && policed == fleet.sources[&id].grant.map(|it| it.rate_bps)
    );
    assert!(fleet.controller.status().healthy);
}

#[test]
fn a_write_that_fails_is_not_confirmed_and_is_tried_until_it_succeeds() {
    for (name, reconnects) in [("r", false), ("r", true), ("a", false), ("a", true)] {
        let mut fleet = Fleet::new(NETWORK);
        let node = fleet.node(name);
        fleet.nodes[node].maps.failures_in_five = 5;
        let id = fleet.open("a", "b", 1, Rate::INFINITE);
        fleet.run(600);
        let flow = fleet.status_of(id).unwrap();
        assert_eq!(flow.state, "node-fault", "{name}");
        assert_eq!(flow.reason, Some(format!("{name}: out of memory")));
        assert!(fleet.sources[&id].grant.is_none_or(|it| !it.mode.holds_a_rate()));
        if reconnects {
            fleet.connect(node);
        }
        fleet.nodes[node].maps.failures_in_five = 0;
        assert_served(&mut fleet, id);
        assert_eq!(fleet.violation, None);
    }
}

#[test]
fn updates_that_come_while_the_marker_cannot_load_are_written_once_it_can() {
    let mut fleet = Fleet::new(NETWORK);
    let id = fleet.open("a", "b", 1, Rate::INFINITE);
    assert_served(&mut fleet, id);
    let router = fleet.node("r");
    fleet.nodes[router].maps.policies.clear();
    fleet.nodes[router].maps.cannot_load = true;
    fleet.connect(router);
    fleet.run(1_500);
    assert_eq!(fleet.status_of(id).unwrap().reason.unwrap(), "r: the verifier refuses it");
    fleet.nodes[router].maps.cannot_load = false;
    assert_served(&mut fleet, id);
}

#[test]
fn an_entry_that_has_vanished_from_the_maps_is_back_after_a_reconnect() {
    let mut fleet = Fleet::new(NETWORK);
    let (id, router) = (fleet.open("a", "b", 1, Rate::INFINITE), fleet.node("r"));
    assert_served(&mut fleet, id);
    fleet.nodes[router].maps.policies.clear();
    fleet.connect(router);
    assert_served(&mut fleet, id);
}
