//! From the released daemons to these, one at a time. xtask builds the released binaries.

use std::path::PathBuf;

use tcpslice_tests::command::{binary, list, number};
use tcpslice_tests::eventually;
use tcpslice_tests::exchange::Service;
use tcpslice_tests::lab::{Lab, NETWORK, host_pins};

const AGENTS: [&str; 5] = ["agent-r0", "agent-a", "agent-s", "agent-r1", "agent-b"];

fn upgrade(lab: &mut Lab, daemon: &str) {
    let mut arguments = lab.kill(daemon);
    arguments[0] = binary().display().to_string();
    lab.revive(daemon, &arguments);
    eventually(|| lab.log(daemon), |log| log.contains("connected"));
    lab.await_health();
}

fn upgrade_in_order(daemons: &[&str]) {
    ["1", "2"].into_iter().for_each(|format| upgrade_from(format, daemons));
}

fn upgrade_from(old_format: &str, daemons: &[&str]) {
    let released = std::env::var_os(format!("TCPSLICE_FORMAT_{old_format}"))
        .expect("`cargo xtask test` sets it");
    let mut lab = Lab::up_from(&PathBuf::from(released), NETWORK, &["--no-spin"]);
    let format =
        |pins: PathBuf| std::fs::read_link(pins.join("version")).unwrap().display().to_string();
    assert_eq!(format(host_pins()), old_format);
    let old = [lab.transfer("a", "s", 5201), lab.transfer("b", "s", 5202)];
    old.iter().for_each(|transfer| lab.await_mbit(transfer, 9.7));
    for daemon in daemons {
        upgrade(&mut lab, daemon);
        old.iter().for_each(|transfer| lab.await_mbit(transfer, 9.7));
        lab.assert_paced(&old[0]);
        // The hosts share one kernel, so the old agent of `b` meets the new congestion control.
        for (host, port) in [("a", 5203), ("b", 5205)] {
            let newcomer = lab.transfer(host, "s", port);
            lab.await_mbit(&newcomer, 19.4 / 3.0);
            newcomer.await_more(200_000);
        }
        old.iter().for_each(|transfer| lab.await_mbit(transfer, 9.7));
    }
    assert_eq!([format(host_pins()), format(lab.marker_pins("r0"))], ["3"; 2]);
    assert!(list(&lab.status()["agents"]).iter().all(|agent| agent["outdated"] == false));

    // An old connection that rests gives its share up and can wake, and a new one borrows.
    old[0].send_only(0);
    lab.await_mbit(&old[0], 1.0);
    old[0].send_only(2_000_000);
    Service::start(&lab.place("a"), lab.address("a", 5204), None).ask_once(&lab.place("s"), 30_000);
    let borrowed =
        || list(&lab.status()["pools"]).iter().map(|pool| number(&pool["excess_bytes"])).sum();
    eventually(borrowed, |bytes: &f64| *bytes > 0.0);
    old.into_iter().for_each(|transfer| transfer.finish());
}

#[test]
#[ignore = "needs root"]
fn unemulated_unshared_connections_keep_their_promise_when_the_controller_goes_first() {
    upgrade_in_order(&[&["controller"], &AGENTS[..]].concat());
}

#[test]
#[ignore = "needs root"]
fn unemulated_unshared_connections_keep_their_promise_when_the_agents_go_first() {
    upgrade_in_order(&[&AGENTS[..], &["controller"]].concat());
}
