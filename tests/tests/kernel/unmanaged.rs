//! UDP, and hosts without an agent.

use tcpslice_common::marker::Class;
use tcpslice_tests::command::{Run, list, number, tcpslice};
use tcpslice_tests::flood::Flood;
use tcpslice_tests::iperf::Iperf;
use tcpslice_tests::lab::{Lab, NETWORK};
use tcpslice_tests::{eventually, unless_stalled};

const MESSAGES: &str = "messages = { size = '200B', at_once = 300, per_second = 500 }\n";

/// Its pools forgive a stall of the machine.
fn with_pools(network: &str) -> Lab {
    let lab = Lab::up(&(network.replace("\"20ms", "\"100ms") + MESSAGES));
    eventually(|| lab.status(), |status| list(&status["slices"])[0]["message_bound_s"].is_f64());
    lab
}

fn sent(lab: &Lab) -> [f64; 3] {
    [Class::Guaranteed, Class::Borrowed, Class::BestEffort].map(|it| lab.class("r0", "to-r1", it).0)
}

/// By the three classes of [`sent`].
fn sent_during(lab: &Lab, flags: &str) -> [f64; 3] {
    let before = sent(lab);
    let report = Iperf::serve(lab, "s", 5201).call(lab, "a", &format!("-c s {flags}")).report();
    assert!(report["error"].is_null(), "{report}");
    let after = sent(lab);
    [0, 1, 2].map(|class| after[class] - before[class])
}

#[test]
#[ignore = "needs root"]
fn udp_within_its_messages_is_pooled_and_its_excess_is_not() {
    let lab = with_pools(&NETWORK.replace("ports =", "protocol = 'udp', ports ="));
    for version in ["-4", "-6"] {
        let [pooled, borrowed, _] =
            sent_during(&lab, &format!("{version} -u -l 200 -b 320k -k 200"));
        assert!(pooled >= 200.0 && borrowed == 0.0, "{version}: {pooled}, {borrowed}");
    }
    // The pool has room for 70 of these at once, and 115 a second.
    let [pooled, borrowed, best_effort] = sent_during(&lab, "-4 -u -l 1350 -b 10m -k 2000");
    assert!(pooled < 1_000.0 && borrowed + best_effort > 1_000.0, "{pooled}, {borrowed}");
    assert!(list(&lab.status()["pools"]).iter().any(|pool| pool["exceeded"] == true));
    // TCP on the same port is of no slice. The level's queue also has the agents' pings.
    let pooled = || lab.agent_metric("r0", "verdicts_total{reason=\"pooled\"}");
    let before = pooled();
    let [_, borrowed, _] = sent_during(&lab, "-4 -l 200 -k 100");
    assert_eq!([pooled() - before, borrowed], [0.0; 2]);
}

#[test]
#[ignore = "needs root"]
fn tcp_of_a_host_without_an_agent_is_pooled_and_held_to_the_total() {
    let lab = with_pools(&format!("unmanaged = 'a'\n{NETWORK}total_max_rate = '4mbit'\n"));
    assert!(list(&lab.status()["agents"]).iter().all(|agent| agent["node"] != "a"));
    for version in ["-4", "-6"] {
        let [pooled, borrowed, best_effort] =
            sent_during(&lab, &format!("{version} -N -l 200 -b 160k -k 100"));
        assert!(
            pooled >= 50.0 && borrowed == 0.0 && best_effort < 10.0,
            "{pooled}, {borrowed}, {best_effort}"
        );
    }
    let report = Iperf::serve(&lab, "s", 5201).call(&lab, "a", "-4 -c s -C cubic -t 4").report();
    let mbit = number(&report["end"]["sum_received"]["bits_per_second"]) / 1e6;
    assert!(2.0 < mbit && mbit < 4.4, "{mbit}");
}

#[test]
#[ignore = "needs root"]
fn a_sender_is_paced_at_its_grant_to_a_host_without_an_agent() {
    let lab = Lab::up(&format!("unmanaged = 's'\n{NETWORK}"));
    let _flood = Flood::start(&lab.place("b"), lab.address("s", 9), 5.0);
    // As the client, and as the server.
    for (server, client, flags) in [("s", "a", "-4 -c s"), ("a", "s", "-6 -c a -R")] {
        let iperf = Iperf::serve(&lab, server, 5201).call(&lab, client, flags);
        let flow = lab.await_priority(18.4, &[("r0", "to-r1")]);
        assert!(flow["mark_share"].is_null() && number(&flow["measured_bps"]) < 19.4e6, "{flow}");
        drop(iperf);
        lab.await_no_flows();
    }
}

#[test]
#[ignore = "needs root"]
fn paced_flows_make_way_for_udp_up_to_its_total() {
    let camera = "[slices.camera]\nmatch = { protocol = 'udp', ports = 9 }\ndelay = '20ms'\n\
        min_rate = '1mbit'\nmax_rate = '20mbit'\ntotal_min_rate = '3mbit'\n";
    let lab = Lab::up(&format!("{NETWORK}{camera}"));
    let transfers: Vec<_> = (0..8).map(|index| lab.transfer("a", "s", 5201 + index)).collect();
    lab.await_mbit(&transfers[0], 19.4 / 8.0);
    let flood = Flood::start(&lab.place("b"), lab.address("s", 9), 8.0);
    lab.await_mbit(&transfers[0], (19.4 - 3.0) / 8.0);
    drop(flood);
    lab.await_mbit(&transfers[0], 19.4 / 8.0);
}

#[test]
#[ignore = "needs root"]
fn unemulated_the_branch_office_has_its_p99_inside_every_promise() {
    let file = concat!(env!("CARGO_MANIFEST_DIR"), "/../examples/branch-office.toml");
    let run = || tcpslice(&["lab", "run", "--json", "--duration=4s", file]).ended().json();
    // Half of the tightest promise.
    unless_stalled(2.5, run, |results| {
        let flows = list(&results["phases"][0]["flows"]);
        assert!(flows.len() == 4 && results["messages"] == 500, "{results}");
        flows.iter().all(|flow| number(&flow["delay_p99_s"]) < number(&flow["promised_delay_s"]))
    });
}
