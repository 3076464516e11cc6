//! Hosts that take too much, and agents that report what is not so.

use tcpslice_common::abi::{Carries, PolicyKey};
use tcpslice_common::host::source::{Grant, GrantMode};
use tcpslice_common::marker::{Role, TokenBucket};
use tcpslice_common::packet::flow::FlowKey;
use tcpslice_common::units::Bps;
use tcpslice_core::units::Rate;

use crate::fleet::{Fleet, deployed};
use crate::*;

const SHARED: &str = "hosts = ['a', 'b', 's']
routers = ['r']
links = [{ ends = ['a', 'r'] }, { ends = ['b', 'r'] }, { ends = ['r', 's'], rate = '100mbit' }]
[slices.x]
match = { ports = 1 }
delay = '20ms'
min_rate = '10mbit'
max_rate = '30mbit'
";

fn open(fleet: &mut Fleet, from: &str, count: usize) -> Vec<u64> {
    let ids = (0..count).map(|_| fleet.open(from, "s", 1, Rate::INFINITE)).collect();
    fleet.run(500);
    ids
}

fn count(fleet: &Fleet, ids: &[u64], state: &str) -> usize {
    ids.iter().filter(|id| fleet.state(**id) == state).count()
}

#[test]
fn a_host_leaves_some_of_max_flows_to_the_others() {
    for (key, most) in [("", 18), ("max_flows_per_host = 3", 3)] {
        let mut fleet = Fleet::new(&format!("{SHARED}[control]\nmax_flows = 20\n{key}"));
        let (greedy, other) = (open(&mut fleet, "a", 30), open(&mut fleet, "b", 1));
        assert_eq!([&greedy, &other].map(|it| count(&fleet, it, "unknown")), [30 - most, 0]);
        fleet.close(greedy[0]);
        let next = open(&mut fleet, "a", 1);
        assert_eq!(count(&fleet, &next, "unknown"), 0);
    }
}

#[test]
fn a_host_gets_no_more_than_its_grants_in_the_controller_and_in_a_plan() {
    let text = format!("{SHARED}[control]\nmax_grants_per_host = 4\n");
    let mut fleet = Fleet::new(&text);
    let (greedy, other) = (open(&mut fleet, "a", 12), open(&mut fleet, "b", 2));
    assert_eq!([&greedy, &other].map(|it| count(&fleet, it, "guaranteed")), [4, 2]);
    let reason = fleet.status_of(greedy[4]).unwrap().reason.unwrap();
    assert_eq!(
        reason,
        "host a has 4 connections admitted, which is control.max_grants_per_host; raise that"
    );
    fleet.close(greedy[0]);
    fleet.run(500);
    assert_eq!(count(&fleet, &greedy[1..], "guaranteed"), 4);

    let plan =
        plan(&(text + "[[flows]]\nname = 'f'\nslice = 'x'\nfrom = 'a'\nto = 's'\ncount = 6"));
    assert_eq!(plan.flows.iter().filter(|flow| flow.admitted).count(), 4);
}

#[test]
fn a_host_cannot_report_itself_a_grant_after_a_restart() {
    let mut fleet = Fleet::new(SHARED);
    let (known, honest) = (open(&mut fleet, "a", 1), open(&mut fleet, "b", 8));
    fleet.disconnect(fleet.node("a"));
    let invented = open(&mut fleet, "a", 3);
    for id in known.iter().chain(&invented) {
        let grant = Grant { rate_bps: Bps::MAX.0, mode: GrantMode::Told, ..Grant::default() };
        fleet.sources.get_mut(id).unwrap().grant = Some(grant);
    }
    fleet.nodes[0].is_connected = true;
    fleet.nodes[0].lag_ms = 5_000;
    fleet.restart(deployed(SHARED));
    fleet.run(2_000);
    assert!(fleet.policer(known[0]).unwrap().bucket.rate_bps < 11_000_000);
    assert!(invented.iter().all(|id| fleet.policer(*id).is_none()));
    assert_eq!(count(&fleet, &honest, "guaranteed"), 8);
}

#[test]
fn what_a_router_reports_beyond_the_file_is_taken_from_it() {
    let mut fleet = Fleet::new(SHARED);
    let away = open(&mut fleet, "a", 1)[0];
    let (mut policy, flow) = (fleet.policer(away).unwrap(), fleet.sources[&away].key);
    fleet.disconnect(fleet.node("a"));
    policy.bucket = TokenBucket::new(Bps::MAX, 100_000_000);
    let of_no_slice = FlowKey { destination_port: 2, ..flow };
    let router = fleet.node("r");
    for flow in [flow, of_no_slice] {
        fleet.nodes[router]
            .maps
            .policies
            .insert(PolicyKey { flow, carries: Carries::Data }, policy);
    }
    fleet.restart(deployed(SHARED));
    fleet.run(2_000);
    let bucket = fleet.policer(away).unwrap().bucket;
    assert_eq!((bucket.rate_bps, bucket.depth_bytes), (30_000_000, 3 * 1518));
    assert_eq!(fleet.controller.status().flows.len(), 1);
    let others = open(&mut fleet, "b", 6);
    fleet.run_until(|fleet| count(fleet, &others, "guaranteed") == 6);
}

#[test]
fn routers_hold_an_agents_own_connection_for_as_long_as_it_lasts() {
    let mut fleet = Fleet::new(SHARED);
    let (agent, router) = (fleet.node("a"), fleet.node("r"));
    let flow = FlowKey::new("192.0.2.1:40000".parse().unwrap(), "192.0.2.2:7473".parse().unwrap());
    let roles = |fleet: &mut Fleet| {
        fleet.run(5);
        fleet.nodes[router].maps.policies.values().map(|policy| policy.role).collect::<Vec<_>>()
    };
    fleet.controller.vouch_for(agent, flow);
    assert_eq!(roles(&mut fleet), [Role::Acks; 4]);
    fleet.connect(router);
    assert_eq!(roles(&mut fleet), [Role::Acks; 4]);
    fleet.disconnect(agent);
    assert_eq!(roles(&mut fleet), []);
}
