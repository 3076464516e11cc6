//! An agent whose kernel does not do as it is told.

use tcpslice_common::abi::{PolicyKey, PolicyRecord};
use tcpslice_tests::command::Run;
use tcpslice_tests::lab::{Lab, NETWORK};
use tcpslice_tests::{eventually, pause};

#[test]
#[ignore = "needs root"]
fn a_policy_that_cannot_be_written_is_not_confirmed_and_is_written_once_it_can_be() {
    let lab = Lab::up(NETWORK);
    lab.await_health();
    let prices = lab.prices("r0");
    let filler = |number: u32| {
        let mut key = PolicyKey::default();
        (key.flow.source_port, key.flow.destination_port) = (number as u16, (number >> 16) as u16);
        key
    };
    let free = prices.capacity - prices.entries().unwrap().len() as u32;
    let fillers: Vec<PolicyKey> = (0..free).map(filler).collect();
    prices.set_all(fillers.iter().map(|key| (*key, PolicyRecord::default()))).unwrap();

    let transfer = lab.transfer("a", "s", 5201);
    let flow = lab.await_state(&transfer, "node-fault");
    assert!(flow["reason"].as_str().unwrap().starts_with("r0: cannot write"), "{flow}");
    prices.remove_all(&fillers).unwrap();
    lab.await_marks(&transfer, 19.4);
    lab.await_health();
}

#[test]
#[ignore = "needs root"]
fn updates_that_come_while_the_marker_cannot_load_are_written_once_it_can() {
    let mut lab = Lab::up(NETWORK);
    lab.await_health();
    let pins = lab.marker_pins("r0");
    let (controller, agent) = (lab.kill("controller"), lab.kill("agent-r0"));
    lab.exec("r0", "tcpslice agent --detach").ok();
    lab.revive("agent-r0", &agent);
    eventually(|| lab.log("agent-r0"), |log| log.contains("controller"));
    // The marker's pins cannot be made where a link to nowhere stands.
    std::os::unix::fs::symlink("nowhere/at/all", &pins).unwrap();
    lab.revive("controller", &controller);

    let transfer = lab.transfer("a", "s", 5201);
    eventually(|| lab.log("agent-r0"), |log| log.contains("ERROR"));
    pause(2.0);
    assert_eq!(lab.flow(&transfer)["state"], "node-fault");
    std::fs::remove_file(&pins).unwrap();
    lab.await_marks(&transfer, 19.4);
    lab.await_health();
}
