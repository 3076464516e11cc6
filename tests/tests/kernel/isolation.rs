//! Promises beside senders that do not cooperate.

use std::net::UdpSocket;

use tcpslice_common::abi::{SourceRecord, class_id};
use tcpslice_common::host::source::{Grant, GrantMode};
use tcpslice_common::marker::Class;
use tcpslice_tests::command::{Run, list, number, tcpslice};
use tcpslice_tests::lab::{Lab, NETWORK, PACING_STALL_MS, host_pins, pinned_map, share_at};
use tcpslice_tests::transfer::Transfer;
use tcpslice_tests::{eventually, file_of, pause, unless_stalled};

/// Packets sent and dropped by one class of the rated link.
fn class(lab: &Lab, class: Class) -> (f64, f64) {
    lab.class("r0", "to-r1", class)
}

#[test]
#[ignore = "needs root"]
fn unemulated_slices_keep_their_bounds_beside_cubic_and_floods_both_ways() {
    let traffic = r#"
        flows = [{ name = "x", slice = "video", from = "a", to = "s" }, { name = "y", slice = "video", from = "b", to = "s" }]
        background = [
          { name = "cubic", kind = "cubic", from = "a", to = "s" },
          { name = "flood", kind = "udp", rate = "40mbit", from = "b", to = "s" },
          { name = "back", kind = "udp", rate = "40mbit", from = "s", to = "b" },
        ]"#;
    let file = file_of(&format!("{traffic}{NETWORK}"));
    let results =
        tcpslice(&["lab", "run", "--json", "--duration=4s"]).arg(file.path()).ended().json();
    assert_eq!(results["lost_packets"], 0);
    // The other traffic waits 50 ms and more.
    for flow in list(&results["phases"][0]["flows"]) {
        // A shaper that is never idle has made each frame wait for its time on the wire already.
        let in_the_shaper = number(&flow["delay_p50_s"]) - 1514.0 * 8.0 / 20e6;
        assert!(in_the_shaper <= number(&flow["delay_bound_s"]), "{flow}");
        assert!(number(&flow["rate_bps"]) > 0.5 * number(&flow["optimum_bps"]), "{flow}");
    }
    assert!(
        number(&results["background"][1]["rate_bps"]) > 1e5,
        "best effort is starved: {results}"
    );
}

fn late_packets(flags: &[&str]) -> [f64; 3] {
    let traffic = r#"
        flows = [{ name = "x", slice = "video", from = "a", to = "s" }, { name = "y", slice = "video", from = "b", to = "s", start = "1s" }]
        background = [{ name = "cubic", kind = "cubic", from = "a", to = "s" }]"#;
    let file = file_of(&format!("{traffic}{}", NETWORK.replace("20ms", "4ms")));
    let mut run = tcpslice(&["lab", "run", "--json", "--duration=5s"]);
    let results = run.args(flags).arg(file.path()).ended().json();
    ["packets", "late_packets", "late_in_stalls"].map(|count| number(&results[count]))
}

#[test]
#[ignore = "needs root"]
fn unemulated_next_to_no_packet_is_late_outside_a_stall() {
    let [packets, late, in_stalls] = late_packets(&[]);
    assert!(
        packets > 2_000.0 && late - in_stalls <= 0.002 * packets,
        "{late} − {in_stalls} of {packets}"
    );
}

#[test]
#[ignore = "needs root"]
fn unemulated_no_stall_excuses_the_wait_in_a_real_queue() {
    let [packets, late, in_stalls] = late_packets(&["--cc=cubic"]);
    assert!(late - in_stalls > 0.5 * packets, "{late} − {in_stalls} of {packets}");
}

/// Rewrites the grant of the sender on `port`, as a host that cheats could.
fn cheat(port: u16, change: impl Fn(&mut Grant)) {
    let records =
        pinned_map::<u64, SourceRecord>(host_pins().join("ts_sources")).entries().unwrap();
    let (id, _) = records.iter().find(|(_, record)| record.flow.destination_port == port).unwrap();
    let grants = pinned_map::<u64, Grant>(host_pins().join("ts_grants"));
    let mut grant = Grant { mode: GrantMode::Unmarked, ..grants.get(id).unwrap() };
    change(&mut grant);
    grants.set(*id, grant).unwrap();
}

fn two_flows(lab: &Lab) -> [Transfer; 2] {
    let transfers = [lab.transfer("a", "s", 5201), lab.transfer("b", "s", 5202)];
    transfers.iter().for_each(|transfer| lab.await_mbit(transfer, 9.7));
    transfers
}

#[test]
#[ignore = "needs root"]
fn a_sender_that_ignores_its_rate_or_burst_is_demoted_and_named() {
    let lab = Lab::up(
        &NETWORK
            .replace("max_rate = \"20mbit\"", "max_rate = \"4mbit\"")
            .replace("\"1mbit\"", "\"3.9mbit\""),
    );
    let (rogue, honest) = (lab.transfer("a", "s", 5201), lab.transfer("b", "s", 5202));
    for transfer in [&rogue, &honest] {
        lab.await_mbit(transfer, 4.0);
    }
    // Any new grant from the controller undoes a cheat.
    let cheat_until = |state: &str, change: fn(&mut Grant)| {
        let look = || {
            cheat(5201, change);
            lab.flow(&rogue)
        };
        eventually(look, |flow| flow["state"] == state);
    };
    // This comes first, as losses would leave its window too small for a large burst.
    cheat_until("over-burst", |grant| {
        (grant.rate_bps, grant.terms.burst_bytes) = (10_000_000, 60_000)
    });
    cheat_until("over-rate", |grant| {
        (grant.rate_bps, grant.terms.burst_bytes) = (40_000_000, 1_518)
    });
    let (began, before) = (std::time::Instant::now(), class(&lab, Class::Guaranteed).0);
    pause(1.0);
    let (sent, dropped) = class(&lab, Class::Guaranteed);
    assert!(
        (sent - before - 10.0) * 1514.0 * 8.0 <= 8e6 * began.elapsed().as_secs_f64()
            && dropped == 0.0
    );
    lab.await_mbit(&honest, 4.0);
    rogue.finish();
}

#[test]
#[ignore = "needs root"]
fn udp_on_a_slices_port_gets_no_priority_whatever_it_asks_for() {
    let lab = Lab::up(NETWORK);
    let socket = lab.place("r0").enter(|| UdpSocket::bind("0.0.0.0:0")).unwrap();
    let options = socket2::SockRef::from(&socket);
    options.set_tos_v4(46 << 2 | 2).unwrap();
    options.set_priority(class_id(Class::Guaranteed)).unwrap();
    (0..50)
        .for_each(|_| assert_eq!(socket.send_to(&[0; 100], lab.address("s", 5201)).unwrap(), 100));
    eventually(|| class(&lab, Class::BestEffort).0, |sent| *sent >= 50.0);
    assert_eq!([Class::Guaranteed, Class::Signalling].map(|kind| class(&lab, kind).0), [0.0; 2]);
}

#[test]
#[ignore = "needs root"]
fn acks_of_admitted_flows_have_a_class_of_their_own() {
    let lab = Lab::up(NETWORK);
    let transfer = lab.transfer("s", "a", 5201);
    lab.await_mbit(&transfer, 19.4);
    let before = [Class::Signalling, Class::BestEffort].map(|kind| class(&lab, kind).0);
    transfer.await_more(1_000_000);
    assert!(class(&lab, Class::Signalling).0 - before[0] > 50.0);
    // Neighbour discovery goes there too.
    assert!(class(&lab, Class::BestEffort).0 - before[1] < 10.0);
}

#[test]
#[ignore = "needs root"]
fn a_connection_that_idles_for_10_s_lends_its_share_and_returns_without_a_burst() {
    let lab = Lab::up(NETWORK);
    let [bulk, idler] = two_flows(&lab);
    idler.send_only(0);
    lab.await_mbit(&bulk, 18.4);
    pause(10.0);
    // On a slow CPU, both have overflowed the borrowed queue while they waited for their grants.
    let harm = || (lab.agent_metric("r0", "demoted_packets_total"), lab.drops("r0", "to-r1"));
    let before = harm();
    idler.send_only(1_000_000);
    pause(0.5);
    assert_eq!(harm(), before);
    assert_eq!(
        before.1 as f64,
        class(&lab, Class::Borrowed).1,
        "only borrowed packets may be lost"
    );
}

#[test]
#[ignore = "needs root"]
fn a_larger_burst_is_sent_as_super_packets_that_fit_it_and_are_priced_by_segment() {
    let lab = Lab::up(&format!("{NETWORK}burst = '12500B'"));
    let transfer = lab.transfer("a", "s", 5201);
    lab.await_mbit(&transfer, 19.4);
    // What it borrows until it takes its grant gets no marks.
    lab.await_paced(&transfer);
    let counts = || {
        ["", "marked_", "demoted_"]
            .map(|kind| lab.agent_metric("r0", &format!("{kind}packets_total")))
    };
    // A stalled machine lowers the demand, and so raises the price, for a while.
    let window = || {
        let before = counts();
        transfer.await_more(4_000_000);
        let after = counts();
        let [seen, marked, demoted] = [0, 1, 2].map(|kind| after[kind] - before[kind]);
        (marked / seen, demoted / seen, number(&lab.flow(&transfer)["mark_share"]))
    };
    let is_the_price = |share: f64| (share - share_at(19.4)).abs() < 0.02;
    unless_stalled(PACING_STALL_MS, window, |&(marked, demoted, read)| {
        is_the_price(marked) && demoted < 0.01 && is_the_price(read)
    });
}

#[test]
#[ignore = "needs root"]
fn a_refused_connection_runs_as_best_effort_until_there_is_room() {
    let lab = Lab::up(&NETWORK.replace("\"1mbit\"", "\"12mbit\""));
    let first = lab.transfer("a", "s", 5201);
    lab.await_mbit(&first, 19.4);
    let second = lab.transfer("b", "s", 5202);
    let reason = lab.await_state(&second, "refused")["reason"].to_string();
    assert!(
        reason.contains("r0->r1")
            && reason.contains(&first.source())
            && reason.contains("at most 7.4"),
        "{reason}"
    );
    second.await_more(20_000);
    drop(first);
    lab.await_mbit(&second, 19.4);
    second.finish();
}

/// The marker still counts the refused connection's dropped packets as waiting. That kept about
/// every third one in the borrowed queue, without marks.
#[test]
#[ignore = "needs root"]
fn a_connection_that_is_admitted_out_of_a_full_best_effort_queue_gets_its_marks() {
    let lab = Lab::up(&NETWORK.replace("\"1mbit\"", "\"12mbit\""));
    let mut admitted = lab.transfer("a", "s", 5201);
    lab.await_mbit(&admitted, 19.4);
    for (port, host) in (5202..5210).zip(["b", "a"].into_iter().cycle()) {
        let refused = lab.transfer(host, "s", port);
        lab.await_state(&refused, "refused");
        refused.await_more(20_000);
        admitted = refused;
        admitted.await_more(1_000_000);
        lab.await_mbit(&admitted, 19.4);
    }
}

#[test]
#[ignore = "needs root"]
fn the_marker_counts_each_packet_under_the_reason_for_its_queue() {
    let lab = Lab::up(&NETWORK.replace("\"1mbit", "\"12mbit"));
    let admitted = lab.transfer("a", "s", 5201);
    lab.await_mbit(&admitted, 19.4);
    let count = |node: &str, reason: &str| {
        lab.agent_metric(node, &format!("verdicts_total{{reason=\"{reason}\"}}"))
    };
    let before = [count("r0", "granted"), count("r1", "signalling")];
    admitted.await_more(1_000 * 1_448);
    assert!(
        count("r0", "granted") > before[0] + 800.0 && count("r1", "signalling") > before[1] + 100.0
    );
    assert_eq!(["demoted", "over_total"].map(|reason| count("r0", reason)), [0.0; 2]);

    let refused = lab.transfer("b", "s", 5202);
    lab.await_state(&refused, "refused");
    eventually(|| count("r0", "demoted"), |packets| *packets > 10.0);
    drop((admitted, refused));
    let before = count("r0", "no_slice");
    lab.transfer("b", "s", 5301).await_more(200 * 1_448);
    assert!(count("r0", "no_slice") >= before + 200.0);
}
