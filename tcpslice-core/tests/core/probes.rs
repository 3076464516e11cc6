//! What the agents' pings make of traffic that no sender measures.

use std::collections::BTreeSet;

use tcpslice_common::marker::crossing::{Stray, Unpaced};
use tcpslice_common::packet::flow::FlowKey;
use tcpslice_common::units::Nanos;
use tcpslice_core::protocol::Report;
use tcpslice_core::units::Rate;

use crate::fleet::Fleet;

const LINE: &str = "hosts = ['gw', 'net']\nunmanaged = ['net']\n\
links = [{ ends = ['gw:wan0', 'net'], rate = ['10mbit', '50mbit'] }]\n\
addresses = { gw = '192.168.1.1', net = '0.0.0.0/0' }\n\
slices.calls = { match = { ports = 5004, protocol = ['udp', 'tcp'] }, delay = '20ms' }\n";

const SITES: &str = "hosts = ['a', 'b']\nrouters = ['r', 's']\nunmanaged = ['a', 'b']\n\
links = [{ ends = ['a', 'r'] }, { ends = ['r', 's'], rate = '10mbit' }, { ends = ['s', 'b'] }]\n\
addresses = { a = '10.0.0.2', r = '10.1.0.1', s = '10.1.0.2', b = '64.0.0.2' }\n\
slices.calls = { match = { ports = 5004, protocol = 'udp' }, delay = '20ms', \
messages = { size = '200B', per_second = 100 } }\n";

/// Between the first two nodes, across the first rated link.
fn calling(text: &str) -> Fleet {
    let mut fleet = Fleet::new(text);
    let network = fleet.controller.network();
    let [from, to] = [0, 1].map(|node| (network.addresses_of(node).next().unwrap(), 5_004).into());
    let ((_, link), slice_id) =
        (network.rated_links().next().unwrap(), network.slices[0].terms().slice_id);
    let (flow, unpaced) = (FlowKey::new(from, to), Unpaced::Udp);
    let strays = vec![Stray { flow, slice_id, port: link.port, is_tunnelled: 0, unpaced }];
    fleet.report(link.shaper(), Report { strays, ..Report::default() });
    fleet
}

/// The slice's state, two seconds after the node's pings have begun to take so long.
fn after(fleet: &mut Fleet, node: &str, round_trip_ms: Option<u64>) -> String {
    let node = fleet.node(node);
    fleet.nodes[node].maps.round_trip = round_trip_ms.map(Nanos::from_millis);
    fleet.idle(if round_trip_ms.is_some() { 2 } else { 4 });
    fleet.controller.status().slices.remove(0).state
}

#[test]
fn a_call_on_a_line_is_watched_late_or_unwatched_as_the_pings_say() {
    let mut fleet = calling(LINE);
    assert_eq!(after(&mut fleet, "gw", Some(16)), "watched");
    let status = fleet.controller.status();
    assert!(status.healthy && status.warnings.is_empty(), "{status:?}");
    assert!(status.links.iter().all(|link| link.measured_delay_s.unwrap().millis().round() == 8.0));

    assert_eq!(after(&mut fleet, "gw", Some(27)), "watched", "8 ms and a queue of 11");
    assert_eq!(after(&mut fleet, "gw", Some(30)), "late");
    let status = fleet.controller.status();
    assert!(
        !status.healthy && status.slices[0].problems[0].contains("about 22.0 ms"),
        "{status:?}"
    );

    assert_eq!(after(&mut fleet, "gw", None), "unwatched");
    let status = fleet.controller.status();
    assert!(status.healthy && status.warnings[0].contains("--probe"), "{status:?}");
    assert_eq!(after(&mut fleet, "gw", Some(16)), "watched");
}

#[test]
fn a_queue_between_two_agents_makes_a_guaranteed_slice_late() {
    let mut fleet = calling(SITES);
    assert_eq!(after(&mut fleet, "r", None), "guaranteed", "silence is no alarm");
    assert_eq!(after(&mut fleet, "s", Some(1)), "guaranteed");
    assert_eq!(after(&mut fleet, "s", Some(50)), "late");
}

#[test]
fn pings_are_few_go_to_no_public_address_and_end_with_the_traffic() {
    let mut fleet = calling(SITES);
    fleet.idle(10);
    let mut pinged = |node: &str| {
        let node = fleet.node(node);
        let pings = std::mem::take(&mut fleet.nodes[node].maps.pings);
        let addresses = BTreeSet::from_iter(pings.iter().map(|it| it.address.unwrap().to_string()));
        assert!(pings.len() <= 41 * addresses.len());
        Vec::from_iter(addresses)
    };
    assert_eq!([pinged("r"), pinged("s")], [vec!["10.0.0.2", "10.1.0.2"], vec!["10.1.0.1"]]);
    fleet.idle(30);
    fleet.nodes.iter_mut().for_each(|node| node.maps.pings.clear());
    fleet.idle(5);
    assert!(fleet.nodes.iter().all(|node| node.maps.pings.is_empty()));
}

#[test]
fn a_paced_flow_to_the_internet_is_never_called_guaranteed() {
    let mut fleet = Fleet::new(LINE);
    let id = fleet.open("gw", "net", 5_004, Rate::INFINITE);
    for (round_trip_ms, state) in [(None, "unwatched"), (Some(10), "watched"), (Some(90), "late")] {
        assert_eq!([after(&mut fleet, "gw", round_trip_ms), fleet.state(id)], [state; 2]);
    }
}
