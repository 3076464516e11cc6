//! Slices side by side: levels and totals.

use serde_json::Value;
use tcpslice_common::marker::Class;
use tcpslice_tests::command::{Run, list, number};
use tcpslice_tests::lab::{Lab, NETWORK};
use tcpslice_tests::{eventually, file_of};

/// A second slice, looser than `video`.
fn with_bulk(levels: u32, keys: &str) -> String {
    format!(
        "{NETWORK}[slices.bulk]\nmatch = {{ ports = '5301-5310' }}\ndelay = '500ms'\n\
         min_rate = '1mbit'\nmax_rate = '20mbit'\n{keys}\n[control]\nlevels = {levels}\n"
    )
}

fn sent(lab: &Lab, class: Class) -> f64 {
    lab.class("r0", "to-r1", class).0
}

fn total(status: &Value) -> Value {
    list(&status["totals"]).iter().find(|it| it["link"] == "r0->r1").cloned().unwrap_or_default()
}

#[test]
#[ignore = "needs root"]
fn a_reload_moves_a_running_transfer_to_its_level_and_back() {
    let lab = Lab::up(&with_bulk(1, ""));
    let transfer = lab.transfer("a", "s", 5301);
    for (levels, used, unused) in
        [(4, Class::SecondLevel, Class::Guaranteed), (1, Class::Guaranteed, Class::SecondLevel)]
    {
        lab.await_state(&transfer, "guaranteed");
        lab.tcpslice(&["reload"]).arg(file_of(&with_bulk(levels, "")).path()).ok();
        let before = sent(&lab, used);
        eventually(|| sent(&lab, used), |now| *now > before + 500.0);
        let before = sent(&lab, unused);
        transfer.await_more(500_000);
        assert_eq!(sent(&lab, unused), before);
    }
    transfer.finish();
}

#[test]
#[ignore = "needs root"]
fn the_acks_of_a_tight_slice_pass_the_data_of_a_loose_one() {
    let lab = Lab::up(&with_bulk(4, ""));
    let (loose, tight) = (lab.transfer("a", "s", 5301), lab.transfer("s", "a", 5201));
    lab.await_state(&loose, "guaranteed");
    lab.await_state(&tight, "guaranteed");
    let before = sent(&lab, Class::Guaranteed);
    eventually(|| sent(&lab, Class::Guaranteed), |acks| *acks > before + 100.0);
}

#[test]
#[ignore = "needs root"]
fn a_total_holds_against_a_crowd() {
    let lab = Lab::up(&with_bulk(1, "total_min_rate = '12mbit'"));
    let crowd: Vec<_> = (5201..5206).map(|port| lab.transfer("b", "s", port)).collect();
    crowd.iter().for_each(|transfer| _ = lab.await_state(transfer, "guaranteed"));
    let one = lab.transfer("a", "s", 5301);
    lab.await_mbit(&one, 12.0);
    eventually(|| total(&lab.status()), |total| number(&total["measured_bps"]) > 11e6);
}

#[test]
#[ignore = "needs root"]
fn a_ceiling_holds_for_refused_connections_too() {
    let lab = Lab::up(&with_bulk(1, "total_max_rate = '2mbit'"));
    let transfers: Vec<_> = (5301..5305).map(|port| lab.transfer("a", "s", port)).collect();
    let refused = |status: &Value| {
        list(&status["flows"]).iter().filter(|it| it["state"] == "refused").count()
    };
    eventually(|| lab.status(), |status| refused(status) == 2);
    eventually(|| total(&lab.status()), |total| number(&total["dropped_bytes"]) > 0.0);
    let received = || transfers.iter().map(|transfer| transfer.received_bytes()).sum::<u64>();
    let (began, before) = (std::time::Instant::now(), received());
    eventually(received, |now| *now > before + 700_000);
    let mbit = (received() - before) as f64 * 8e-6 / began.elapsed().as_secs_f64();
    assert!(mbit < 2.2, "{mbit}");
}

#[test]
#[ignore = "needs root"]
fn queues_without_the_classes_of_the_levels_fail_the_check() {
    let mut lab = Lab::up(&with_bulk(4, ""));
    let mut arguments = lab.kill("agent-r0");
    arguments.push("--queues=check".to_owned());
    lab.revive("agent-r0", &arguments);
    let transfer = lab.transfer("a", "s", 5301);
    lab.await_state(&transfer, "guaranteed");
    lab.exec("r0", "tc class del dev to-r1 classid 7473:5").ok();
    let reason = lab.await_state(&transfer, "node-fault")["reason"].to_string();
    assert!(reason.contains("no class 7473:5"), "{reason}");
}
