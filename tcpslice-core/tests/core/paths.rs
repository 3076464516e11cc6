//! Connections that take another path than the file's, change it, or pass a NAT.

use std::net::SocketAddr;

use tcpslice_common::host::source::{Fault, GrantMode};
use tcpslice_common::marker::Drawn;
use tcpslice_common::marker::crossing::{Crossing, PortId};
use tcpslice_common::marker::ecn::Relabel;
use tcpslice_common::packet::flow::FlowKey;
use tcpslice_common::units::Nanos;
use tcpslice_core::protocol::{MeterReport, Report, SourceReport};
use tcpslice_core::units::Rate;

use crate::fleet::{Fleet, deployed};
use crate::*;

const AROUND: &str = "a r0 r2 r1 s";

fn network() -> &'static str {
    DETOUR.split("[[flows]]").next().unwrap()
}

fn report_silence(fleet: &mut Fleet, id: u64) {
    let meters =
        vec![MeterReport { flow: fleet.sources[&id].key, is_silent: true, ..Default::default() }];
    fleet.report(fleet.node("r0"), Report { meters, ..Report::default() });
}

fn mbit(fleet: &Fleet, id: u64) -> Option<f64> {
    fleet.status_of(id).filter(|it| it.state == "guaranteed").map(|it| it.rate_bps.mbit())
}

fn is_at(fleet: &Fleet, id: u64, wanted: f64) -> bool {
    mbit(fleet, id).is_some_and(|found| (found / wanted - 1.0).abs() < 0.005)
}

#[test]
fn a_rerouted_flow_gets_the_detours_rate_and_makes_no_packet_there_late() {
    for seed in 0..8 {
        let results = simulate(&under(Bound::Fifo, DETOUR), seed);
        let after = &results.phases[1];
        after.flows.iter().for_each(|flow| assert_near(flow.rate_bps.mbit(), 24.25, 0.01));
        assert!(after.settle_s.unwrap().0 <= 0.2, "{:?}", after.settle_s);
        let mut resident = results.flows().filter(|flow| flow.name == "resident");
        assert!(resident.all(|it| it.delays.late_packets == 0 && it.delays.packets > 3_000));
    }
}

#[test]
fn status_shows_the_path_and_the_files_and_a_restart_keeps_it() {
    let mut fleet = Fleet::new(network());
    let id = fleet.open("a", "s", 5201, Rate::INFINITE);
    fleet.run_until(|fleet| is_at(fleet, id, 97.0));
    assert!(!fleet.status_of(id).unwrap().leaves_file);
    fleet.reroute(id, fleet.path_through(AROUND));
    assert!(fleet.run_until(|fleet| is_at(fleet, id, 48.5)) < 30);
    let flow = fleet.status_of(id).unwrap();
    assert_eq!(
        (flow.path, flow.file_path),
        (vec!["r0->r2".into(), "r2->r1".into()], vec!["r0->r1".into()])
    );

    fleet.restart(deployed(network()));
    for _ in 0..200 {
        fleet.run(1);
        assert!(fleet.policer(id).is_some());
    }
    fleet.reroute(id, fleet.path_through("a r0 r1 s"));
    fleet.run_until(|fleet| is_at(fleet, id, 97.0));
    assert!(fleet.nodes[fleet.node("r2")].maps.policies.is_empty() && fleet.violation.is_none());
}

#[test]
fn one_that_does_not_fit_its_new_path_is_refused_and_those_there_stay() {
    let mut fleet = Fleet::new(&network().replace("\"5mbit", "\"30mbit"));
    let (moved, around) =
        (fleet.open("a", "s", 5201, Rate::INFINITE), fleet.path_through("b r0 r2 r1 s"));
    let resident = fleet.open_with("b", "s", 5201, Rate::INFINITE, |it| it.path = around);
    fleet.run_until(|fleet| is_at(fleet, resident, 48.5) && is_at(fleet, moved, 97.0));
    fleet.reroute(moved, fleet.path_through(AROUND));
    fleet.run_until(|fleet| fleet.state(moved) == "refused");
    assert!(fleet.status_of(moved).unwrap().reason.unwrap().contains("r0->r2"));
    assert!(is_at(&fleet, resident, 48.5));
    fleet.reroute(moved, fleet.path_through("a r0 r1 s"));
    fleet.run_until(|fleet| is_at(fleet, moved, 97.0));
}

#[test]
fn a_path_is_found_that_parts_from_the_files_where_no_marker_is() {
    let mut fleet = Fleet::new(&network().replacen(", rate = \"50mbit\"", "", 1));
    let around = fleet.path_through(AROUND);
    let id = fleet.open_with("a", "s", 5201, Rate::INFINITE, |it| it.path = around);
    assert!(fleet.run_until(|fleet| is_at(fleet, id, 48.5)) < 30);
    assert_eq!(fleet.status_of(id).unwrap().path, ["r2->r1"]);
}

#[test]
fn a_flow_that_leaves_its_only_rated_link_is_noticed_by_the_silence() {
    let results = twin(
        &DETOUR.replace(", rate = \"50mbit\"", "").replace("max_rate = \"100", "max_rate = \"150"),
    );
    assert_near(results.phases[1].flows[0].rate_bps.mbit(), 150.0, 0.01);
}

#[test]
fn so_is_one_whose_meter_fell_silent_while_it_was_idle() {
    let mut fleet = Fleet::new(&network().replace(", rate = \"50mbit\"", ""));
    let id = fleet.open("a", "s", 5201, Rate::INFINITE);
    fleet.run_until(|fleet| is_at(fleet, id, 97.0));
    fleet.run(5);
    fleet.reroute(id, fleet.path_through(AROUND));
    report_silence(&mut fleet, id);
    fleet.run(100);
    resume_without_marks(&mut fleet, id);
    fleet.run_until(|fleet| is_at(fleet, id, 100.0));
}

#[test]
fn so_is_one_whose_host_was_slow_to_confirm_at_the_time() {
    let mut fleet = Fleet::new(&network().replace(", rate = \"50mbit\"", ""));
    let id = fleet.open_with("a", "s", 5201, Rate::INFINITE, |it| it.measured = Rate(9e7));
    let host = fleet.node("a");
    fleet.run_until(|fleet| is_at(fleet, id, 97.0));
    fleet.nodes[host].lag_ms = 1_000;
    let unconfirmed = fleet.open("a", "s", 9, Rate::ZERO);
    fleet.run_until(|fleet| !fleet.controller.is_responsive(host));
    fleet.close(unconfirmed);
    fleet.nodes[host].lag_ms = 0;

    fleet.reroute(id, fleet.path_through(AROUND));
    report_silence(&mut fleet, id);
    fleet.run_until(|fleet| is_at(fleet, id, 100.0));
}

/// The link that a flow can leave is its second rated one, after `edge->r0`.
fn behind_an_edge() -> (Fleet, u64) {
    let edge = "[\"a\", \"edge\"] }, { ends = [\"edge\", \"r0\"], rate = \"1gbit\" }";
    let text = network().replace(", rate = \"50mbit\"", "").replace("[\"a\", \"r0\"] }", edge);
    let mut fleet = Fleet::new(&text.replace("routers = [", "routers = [\"edge\", "));
    let id = fleet.open("a", "s", 5201, Rate::INFINITE);
    fleet.run_until(|fleet| is_at(fleet, id, 97.0));
    fleet.run(5);
    (fleet, id)
}

fn resume_without_marks(fleet: &mut Fleet, id: u64) {
    let resumed =
        SourceReport { fault: Fault::NoMarks, measured: Rate(9e7), ..fleet.source_report(id) };
    fleet.report(fleet.node("a"), Report { sources: vec![resumed], ..Report::default() });
}

#[test]
fn so_is_one_that_left_a_later_link_while_it_was_idle() {
    let (mut fleet, id) = behind_an_edge();
    fleet.reroute(id, fleet.path_through("a edge r0 r2 r1 s"));
    report_silence(&mut fleet, id);
    fleet.run(100);
    resume_without_marks(&mut fleet, id);
    fleet.run_until(|fleet| is_at(fleet, id, 100.0));
    assert_eq!(fleet.status_of(id).unwrap().path, ["edge->r0"]);
}

#[test]
fn a_silence_that_has_ended_moves_no_flow() {
    let (mut fleet, id) = behind_an_edge();
    report_silence(&mut fleet, id);
    let meters = vec![MeterReport { flow: fleet.sources[&id].key, ..Default::default() }];
    fleet.report(fleet.node("r0"), Report { meters, ..Report::default() });
    resume_without_marks(&mut fleet, id);
    fleet.run(100);
    assert_eq!(fleet.status_of(id).unwrap().path, ["edge->r0", "r0->r1"]);
}

#[test]
fn marks_that_were_missed_on_the_old_path_do_not_count_on_the_new() {
    let mut fleet = Fleet::new(&network().replace(", rate = \"50mbit\"", ""));
    let id = fleet.open_with("a", "s", 5201, Rate::INFINITE, |it| it.measured = Rate(9e7));
    let host = fleet.node("a");
    let miss_marks = |fleet: &mut Fleet| {
        let sources = vec![SourceReport { fault: Fault::NoMarks, ..fleet.source_report(id) }];
        fleet.report(host, Report { sources, ..Report::default() });
    };
    fleet.run_until(|fleet| is_at(fleet, id, 97.0));
    fleet.reroute(id, fleet.path_through(AROUND));
    miss_marks(&mut fleet);
    fleet.run(10);
    assert_eq!(fleet.state(id), "no-marks");

    fleet.nodes[host].lag_ms = 50;
    report_silence(&mut fleet, id);
    while fleet.source_report(id).mode == GrantMode::BestEffort
        && fleet.now < Nanos::from_millis(1_000)
    {
        miss_marks(&mut fleet);
        fleet.run(1);
    }
    fleet.run_until(|fleet| is_at(fleet, id, 100.0));
}

#[test]
fn a_connection_is_followed_through_a_nat_and_onto_a_detour_behind_it() {
    let mut fleet = Fleet::new(network());
    let nat = fleet.node("r0");
    let outside = SocketAddr::new(fleet.controller.network().nodes[nat].addresses[0].addr(), 9);
    let id = fleet.open_with("a", "s", 5201, Rate::INFINITE, |it| {
        it.nat = Some((nat, FlowKey::new(outside, it.key.to())))
    });
    fleet.run_until(|fleet| is_at(fleet, id, 97.0) && fleet.policer(id).is_some());
    fleet.reroute(id, fleet.path_through(AROUND));
    fleet.run_until(|fleet| is_at(fleet, id, 48.5) && fleet.policer(id).is_some());
    let mut keys = fleet.nodes.iter().flat_map(|node| node.maps.policies.keys());
    assert!(keys.all(|key| key.flow.from() == outside || key.flow.to() == outside));
}

#[test]
fn a_pool_is_reserved_on_a_detour_or_status_says_why_not() {
    for (size, fits) in [("2kB", true), ("12kB", false)] {
        let mut fleet =
            Fleet::new(&format!("{}messages = {{ size = '{size}', per_second = 10 }}", network()));
        let id = fleet.open("a", "s", 5201, Rate::ZERO);
        fleet.run(200);
        fleet.reroute(id, fleet.path_through(AROUND));
        fleet.run(200);
        let status = fleet.controller.status();
        let is_reserved = status.pools.iter().any(|pool| pool.link == "r2->r1" && pool.reserved);
        assert_eq!(
            [is_reserved, status.healthy, fleet.state(id) == "pooled"],
            [fits; 3],
            "{status:?}"
        );
        let problems = &status.slices[0].problems;
        assert!(
            fits || problems[0].contains("r0->r2, r2->r1, where its reservation does not fit"),
            "{problems:?}"
        );
        assert!(fleet.violation.is_none());
        fleet.close(id);
        fleet.idle(25);
        assert!(fleet.controller.status().healthy);
    }
}

#[test]
fn a_flood_of_new_connections_is_announced_at_a_bounded_rate() {
    let (mut announced, port) = (Drawn::default(), PortId(1));
    let at = |micros: u64| Nanos::from_micros(1_000_000 + micros);
    let mut flood = |is_syn: bool| {
        (0..1_000_000)
            .filter(|&it| Crossing::default().pass(port, is_syn, &mut announced, at(it)))
            .count()
    };
    assert_eq!([flood(true), flood(false)], [0, 256 + 1_999]);

    let (mut crossing, mut announced) = (Crossing::default(), Drawn::default());
    let in_a_minute =
        (0..60_000).filter(|it| crossing.pass(port, false, &mut announced, at(it * 1_000)));
    assert_eq!(in_a_minute.count(), 10);
}

#[test]
fn only_a_flow_that_may_have_a_policy_further_on_is_relabelled_and_not_for_long() {
    let relabelled = |mut crossing: Crossing, has_syn: bool, is_only_way: bool| {
        let at = |millis: u64| Nanos::from_millis(1_000 + millis);
        let is_relabelled = |&millis: &u64| {
            crossing.pass(PortId(1), has_syn && millis == 0, &mut Drawn::default(), at(millis));
            crossing.relabel_on(is_only_way) != Relabel::No
        };
        (0..5_000).filter(is_relabelled).count()
    };
    assert_eq!(relabelled(Crossing::default(), false, false), 600);
    assert_eq!(relabelled(Crossing::released(&Default::default()), false, true), 600);
    assert_eq!(relabelled(Crossing::default(), true, false), 0);
    assert_eq!(relabelled(Crossing::default(), false, true), 0);
}
