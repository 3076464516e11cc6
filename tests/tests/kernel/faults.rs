//! Daemons that die, hang or come back, under load.

use nix::sys::signal::Signal;
use tcpslice_common::abi::SourceRecord;
use tcpslice_common::host::source::{Grant, GrantMode};
use tcpslice_common::marker::{Class, Role, TokenBucket};
use tcpslice_tests::command::{Run, list, loaded, number, signal};
use tcpslice_tests::lab::{Lab, NETWORK, host_pins, pinned_map};
use tcpslice_tests::transfer::Transfer;
use tcpslice_tests::{eventually, pause};

#[test]
#[ignore = "needs root"]
fn flows_keep_their_rates_without_a_controller_and_its_return_raises_none() {
    let mut lab = Lab::up(NETWORK);
    let transfers = [lab.transfer("a", "s", 5201), lab.transfer("b", "s", 5202)];
    transfers.iter().for_each(|transfer| lab.await_mbit(transfer, 9.7));
    let arguments = lab.kill("controller");
    lab.tcpslice(&["status"]).ended().assert_cannot_run("cannot reach a controller");
    lab.assert_paced(&transfers[0]);

    let newcomer = lab.transfer("a", "s", 5203);
    let sources = pinned_map::<u64, SourceRecord>(host_pins().join("ts_sources"));
    let id_of = |port: u16| {
        sources
            .entries()
            .unwrap()
            .into_iter()
            .find(|(_, record)| record.flow.destination_port == port)
            .unwrap()
            .0
    };
    newcomer.await_more(20_000);
    eventually(
        || sources.get(&id_of(5203)).unwrap().law.grant.mode,
        |mode| *mode == GrantMode::BestEffort,
    );

    let (grants, ids) =
        (pinned_map::<u64, Grant>(host_pins().join("ts_grants")), [5201, 5202].map(id_of));
    lab.revive("controller", &arguments);
    let fastest = || ids.iter().map(|id| grants.get(id).unwrap().rate_bps).max().unwrap();
    for _ in 0..2_000 {
        assert!(fastest() <= 9_700_000);
        pause(0.001);
    }
    transfers.iter().chain([&newcomer]).for_each(|transfer| lab.await_mbit(transfer, 19.4 / 3.0));
    transfers.into_iter().chain([newcomer]).for_each(|transfer| transfer.finish());
}

#[test]
#[ignore = "needs root"]
fn each_agent_is_killed_five_times_and_one_marker_stays_and_no_connection_breaks() {
    let mut lab = Lab::up(NETWORK);
    let transfer = lab.transfer("a", "s", 5201);
    lab.await_mbit(&transfer, 19.4);
    for daemon in ["agent-r0", "agent-r1", "agent-a", "agent-s"] {
        for _ in 0..5 {
            let arguments = lab.kill(daemon);
            eventually(|| lab.status(), |status| status["healthy"] == false);
            transfer.await_more(100_000);
            lab.revive(daemon, &arguments);
            lab.await_health();
        }
    }
    lab.await_mbit(&transfer, 19.4);
    // One on each end of the rated link.
    eventually(|| loaded("prog", "ts_marker"), |markers| *markers == 2);
    lab.await_marks(&transfer, 19.4);
    assert_eq!(lab.drops("r0", "to-r1"), 0);
    transfer.finish();
}

/// A router whose agent dies during a handover goes on lending. One borrowed packet then takes all
/// behind it along, and those carry no marks.
#[test]
#[ignore = "needs root"]
fn a_paced_sender_finds_its_way_out_of_the_borrowed_queue() {
    let lab = Lab::up(NETWORK);
    let transfer = lab.transfer("a", "s", 5201);
    lab.await_marks(&transfer, 19.4);
    let _best_effort = lab.transfer("b", "s", 5301);
    let borrowed = || lab.class("r0", "to-r1", Class::Borrowed).0;
    let prices = lab.prices("r0");
    let mut entries = prices.entries().unwrap().into_iter();
    let (key, mut lending) = entries.find(|(_, it)| it.policy.role == Role::Police).unwrap();
    lending.policy.role = Role::PoliceAndLend;
    let mut emptied = lending;
    emptied.policy.bucket = TokenBucket::default();
    let before = borrowed();
    let slip = || {
        prices.set(key, emptied).unwrap();
        pause(0.02);
        prices.set(key, lending).unwrap();
        pause(0.1);
        borrowed()
    };
    eventually(slip, |after| *after > before);
    lab.await_marks(&transfer, 19.4);
}

#[test]
#[ignore = "needs root"]
fn a_hung_agent_keeps_its_flows_rate_and_stalls_no_other() {
    let lab = Lab::up(NETWORK);
    let (stuck, other) = (lab.transfer("a", "s", 5201), lab.transfer("b", "s", 5202));
    for transfer in [&stuck, &other] {
        lab.await_mbit(transfer, 9.7);
    }
    signal(lab.process("agent-a"), Signal::SIGSTOP);
    let newcomer = lab.transfer("b", "s", 5203);
    lab.await_mbit(&newcomer, 4.85);
    let flow = lab.await_state(&stuck, "agent-down");
    assert!((number(&flow["rate_bps"]) / 9.7e6 - 1.0).abs() < 0.005);
    assert!(
        list(&lab.status()["agents"])
            .iter()
            .any(|agent| agent["node"] == "a" && agent["state"] != "up")
    );
    signal(lab.process("agent-a"), Signal::SIGCONT);
    lab.await_mbit(&stuck, 19.4 / 3.0);
    stuck.finish();
}

/// Returns a transfer that was open before, of which no agent knows now.
fn lab_with_maps_replaced(network: &str, usable_mbit: f64) -> (Lab, Transfer) {
    let mut lab = Lab::up(network);
    let old = lab.transfer("a", "s", 5201);
    lab.await_mbit(&old, usable_mbit);
    let daemons = ["agent-r0", "agent-a", "agent-b", "agent-s"];
    let arguments = daemons.map(|daemon| lab.kill(daemon));
    for pins in [lab.marker_pins("r0"), host_pins()] {
        std::fs::remove_file(pins.join("version")).unwrap();
        std::os::unix::fs::symlink("0", pins.join("version")).unwrap();
    }
    for (daemon, arguments) in daemons.iter().zip(&arguments) {
        lab.revive(daemon, arguments);
        eventually(|| lab.log(daemon), |log| log.contains("connected"));
    }
    for daemon in ["agent-r0", "agent-a"] {
        assert!(
            lab.log(daemon).contains("are of format 0, not 3; replacing them"),
            "{}",
            lab.log(daemon)
        );
    }
    lab.await_health();
    (lab, old)
}

#[test]
#[ignore = "needs root"]
fn unshared_pinned_maps_of_another_version_are_replaced_with_a_message() {
    let (lab, old) = lab_with_maps_replaced(NETWORK, 19.4);
    let new = lab.transfer("b", "s", 5202);
    lab.await_state(&new, "guaranteed");
    old.finish();
    lab.await_mbit(&new, 19.4);
}

/// It must borrow for a second without a pause, and a stalled shaper looks like one to the marker.
/// A slow link has few frames to lose in a stall.
#[test]
#[ignore = "needs root"]
fn unemulated_unshared_a_transfer_that_no_agent_knows_becomes_best_effort() {
    let slow = (NETWORK.replace("20ms", "400ms").replace("1mbit", "100kbit"))
        .replace(r#"max_rate = "20mbit""#, r#"max_rate = "800kbit""#)
        .replace("20mbit", "1mbit");
    let (lab, old) = lab_with_maps_replaced(&slow, 0.8);
    let new = lab.transfer("b", "s", 5202);
    eventually(|| lab.agent_metric("r0", "verdicts_total{reason=\"no_grant\"}"), |it| *it > 10.0);
    // A timeout of the old transfer is a pause too, after which it has its share for another second.
    lab.await_mbit(&new, 0.8);
    old.finish();
}

#[test]
#[ignore = "needs root"]
fn unshared_agents_work_with_only_the_capabilities_of_their_systemd_unit() {
    let unit = include_str!("../../../packaging/tcpslice-agent.service");
    let set = unit.lines().find_map(|line| line.strip_prefix("CapabilityBoundingSet=")).unwrap();
    let set = format!(
        "--bounding-set=-all,{}",
        set.replace("CAP_", "+").replace(' ', ",").to_lowercase()
    );
    let mut lab = Lab::up(NETWORK);
    let nodes = ["r0", "a", "b", "s"];
    let arguments = nodes.map(|node| lab.kill(&format!("agent-{node}")));
    for node in nodes {
        lab.exec(node, "tcpslice agent --detach").ok();
    }
    for (node, arguments) in nodes.iter().zip(arguments) {
        let limited = ["setpriv", "--no-new-privs", &set].map(str::to_owned);
        lab.revive(&format!("agent-{node}"), &[&limited[..], &arguments].concat());
    }
    lab.await_health();
    let transfer = lab.transfer("a", "s", 5201);
    lab.await_mbit(&transfer, 19.4);
    transfer.finish();
}
