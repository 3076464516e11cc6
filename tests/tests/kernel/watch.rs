//! Networks that are not as their file says, and what the senders make of them.

use serde_json::Value;
use tcpslice_tests::command::{Run, metric, number};
use tcpslice_tests::lab::{CONTROLLER_METRICS, Lab, NETWORK};
use tcpslice_tests::transfer::Transfer;
use tcpslice_tests::{eventually, pause, unless_stalled};

fn five_millisecond_lab() -> Lab {
    Lab::up(&NETWORK.replace("20ms", "5ms"))
}

fn reason(flow: &Value) -> &str {
    flow["reason"].as_str().unwrap_or_default()
}

/// Its states over some seconds.
fn states(lab: &Lab, transfer: &Transfer, looks: usize) -> Vec<Value> {
    let look = |_| {
        pause(0.1);
        lab.flow(transfer)["state"].clone()
    };
    (0..looks).map(look).collect()
}

#[test]
#[ignore = "needs root"]
fn unemulated_a_hop_that_is_slower_than_the_file_costs_rate_and_shows_as_late() {
    let lab = five_millisecond_lab();
    let transfer = lab.transfer("a", "s", 5201);
    lab.await_marks(&transfer, 19.4);
    let slow_hop = "tc qdisc add dev to-s root tbf rate 8mbit burst 3100 limit 500000";
    lab.exec("r1", slow_hop).ok();
    let flow = eventually(|| lab.flow(&transfer), |flow| reason(flow).contains("holds back"));
    assert_eq!(flow["state"], "late");
    assert!(reason(&flow).contains("where 5 ms is promised"), "{flow}");
    assert_eq!(lab.tcpslice(&["status"]).ended().code, Some(1));

    let is_mended = |flow: &Value| {
        flow["measured_rtt_s"].as_f64().is_some_and(|it| it < 0.005)
            && number(&flow["measured_bps"]) > 6e6
    };
    eventually(|| lab.flow(&transfer), is_mended);
    assert!(states(&lab, &transfer, 20).iter().all(|state| state == "late"));
    let page = lab.place("r0").metrics(CONTROLLER_METRICS);
    let within = metric(&page, r#"tcpslice_slice_delay_seconds_bucket{slice="video",le="0.005"}"#);
    let count = metric(&page, r#"tcpslice_slice_delay_seconds_count{slice="video"}"#);
    assert!(0.0 < within && within < count, "{page}");

    lab.exec("r1", "tc qdisc del dev to-s root").ok();
    lab.await_mbit(&transfer, 19.4);
    transfer.finish();
}

#[test]
#[ignore = "needs root"]
fn unemulated_a_queue_that_others_fill_is_late_and_does_not_starve_the_sender() {
    let lab = five_millisecond_lab();
    let transfer = lab.transfer("a", "s", 5201);
    lab.await_marks(&transfer, 19.4);
    let unrated = "tc qdisc add dev to-s root tbf rate 60mbit burst 15000 limit 3000000";
    lab.exec("r1", unrated).ok();
    let cubic = |socket: &socket2::Socket| socket.set_tcp_congestion(b"cubic");
    let (from, to) = (lab.place("r1").stock(), lab.place("s"));
    let _other = Transfer::start_with(&from, &to, lab.address("s", 5301), cubic, |_| Ok(()));
    eventually(|| lab.flow(&transfer), |flow| reason(flow).contains("behind other traffic"));
    // Its min_rate is 1 Mbit/s.
    unless_stalled(100.0, || transfer.mbit_over(3.0), |mbit| *mbit > 1.0);
}

#[test]
#[ignore = "needs root"]
fn a_sender_that_loss_holds_under_its_grant_says_so() {
    let lab = Lab::up(&NETWORK.replace("20ms", "200ms"));
    let transfer = lab.transfer("a", "s", 5201);
    lab.await_marks(&transfer, 19.4);
    let shallow = "tc qdisc add dev to-s root tbf rate 5mbit burst 3100 limit 4600";
    lab.exec("r1", shallow).ok();
    let flow = eventually(|| lab.flow(&transfer), |flow| reason(flow).contains("packet loss"));
    assert_eq!(flow["state"], "late");
    lab.exec("r1", "tc qdisc del dev to-s root").ok();
    lab.await_mbit(&transfer, 19.4);
}

#[test]
#[ignore = "needs root"]
fn a_sender_whose_grant_is_ten_times_a_shallow_hop_backs_off() {
    let network = NETWORK.replace("20ms", "200ms").replace("20mbit", "100mbit");
    let lab = Lab::up(&network.replace(r#"["a", "r0"] }"#, r#"["a", "r0"], latency = "5ms" }"#));
    lab.exec("r1", "tc qdisc add dev to-s root tbf rate 10mbit burst 3100 limit 15000").ok();
    let transfer = lab.transfer("a", "s", 5201);
    let segments = 5_000;
    transfer.await_more(segments * 1_448);
    let resent = lab.tcp_counter("a", "TcpRetransSegs");
    assert!(resent < segments / 2, "{resent}");
}

#[test]
#[ignore = "needs root"]
fn unemulated_a_queue_on_the_way_back_raises_no_alarm() {
    let lab = five_millisecond_lab();
    let transfer = lab.transfer("a", "s", 5201);
    lab.await_marks(&transfer, 19.4);
    let busy = "tc qdisc add dev to-a root tbf rate 10mbit burst 3100 limit 22000";
    lab.exec("r0", busy).ok();
    let cubic = |socket: &socket2::Socket| socket.set_tcp_congestion(b"cubic");
    let (from, to) = (lab.place("s"), lab.place("a"));
    let _other = Transfer::start_with(&from, &to, lab.address("a", 5301), cubic, |_| Ok(()));
    let is_long = |flow: &Value| flow["measured_rtt_s"].as_f64().is_some_and(|it| it > 0.008);
    eventually(|| lab.flow(&transfer), is_long);
    // A packet that waits on a stalled CPU is overtaken, and TCP takes that for loss.
    unless_stalled(
        1.0,
        || states(&lab, &transfer, 30),
        |all| all.iter().all(|state| state != "late"),
    );
}
