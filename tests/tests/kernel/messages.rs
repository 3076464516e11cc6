//! Requests and replies: pools, borrowing, and what `status` says of them.

use serde_json::Value;
use tcpslice_common::marker::Class;
use tcpslice_tests::command::{Run, list, metric, number, tcpslice};
use tcpslice_tests::exchange::{Client, Service};
use tcpslice_tests::lab::{CONTROLLER_METRICS, Lab, NETWORK};
use tcpslice_tests::{eventually, file_of, pause, unless_stalled};

fn with_messages() -> String {
    format!("{NETWORK}messages = {{ size = '16kB', at_once = 1, per_second = 50 }}\n")
}

/// Replies go from `a` to `s`, across the link `r0->r1`.
fn service(lab: &Lab) -> Service {
    Service::start(&lab.place("a"), lab.address("a", 5203), None)
}

fn pool(status: &Value) -> Value {
    list(&status["pools"]).iter().find(|pool| pool["link"] == "r0->r1").cloned().unwrap_or_default()
}

fn sent(lab: &Lab, class: Class) -> f64 {
    lab.class("r0", "to-r1", class).0
}

#[test]
#[ignore = "needs root"]
fn declared_replies_need_no_controller_and_travel_in_the_guaranteed_queue() {
    let lab = Lab::up(&with_messages());
    lab.await_health();
    eventually(|| pool(&lab.status()), |pool| pool["reserved"] == true);
    lab.kill("controller");
    let service = service(&lab);
    for _ in 0..20 {
        service.ask_once(&lab.place("s"), 16_000);
        pause(0.05);
    }
    assert!(sent(&lab, Class::Guaranteed) >= 20.0 * 12.0);
    assert_eq!(sent(&lab, Class::Borrowed), 0.0);
}

#[test]
#[ignore = "needs root"]
fn idle_connections_hold_no_room_in_a_slice_with_messages_and_are_named_in_one_without() {
    for has_messages in [true, false] {
        let lab = Lab::up(&if has_messages { with_messages() } else { NETWORK.to_owned() });
        let service = service(&lab);
        let mut idle: Vec<Client> = (0..60).map(|_| service.connect(&lab.place("s"))).collect();
        idle.iter_mut().for_each(|client| _ = client.ask(100));
        eventually(|| list(&lab.status()["flows"]).len(), |flows| *flows == 120);
        let transfer = lab.transfer("b", "s", 5201);
        if !has_messages {
            let reason = lab.await_state(&transfer, "refused")["reason"].to_string();
            assert!(reason.contains("`messages`"), "{reason}");
            continue;
        }
        // The pool keeps a third of the link from its grant, so it is faster without that.
        let has_grant =
            |flow: &Value| flow["state"] == "borrowing" && number(&flow["rate_bps"]) > 1e6;
        eventually(|| lab.flow(&transfer), has_grant);
        let pooled = |status: &Value| {
            list(&status["flows"]).iter().filter(|flow| flow["state"] == "pooled").count()
        };
        eventually(|| lab.status(), |status| pooled(status) == 120);
        lab.tcpslice(&["status"]).ok();
        // At rest it gives its grant back, and takes one again when it has more.
        transfer.send_only(0);
        lab.await_state(&transfer, "pooled");
        transfer.send_only(3_000_000);
        transfer.finish();
    }
}

#[test]
#[ignore = "needs root"]
fn status_and_metrics_say_when_a_slice_goes_past_its_messages() {
    let lab = Lab::up(&with_messages());
    let service = service(&lab);
    let mut client = service.connect(&lab.place("s"));
    client.ask(16_000);
    let kept = eventually(|| pool(&lab.status()), |pool| number(&pool["used_bytes"]) >= 16e3);
    assert!(kept["exceeded"] == false && kept["excess_bytes"] == 0, "{kept}");
    client.ask(40_000);
    eventually(|| pool(&lab.status()), |pool| pool["exceeded"] == true);
    assert!(
        lab.tcpslice(&["status"]).ended().stdout.contains("has gone past its `messages` on r0->r1")
    );
    let page = lab.place("r0").metrics(CONTROLLER_METRICS);
    assert!(metric(&page, "tcpslice_pool_excess_bytes_total") > 0.0);
    assert!((0.006..=0.020).contains(&metric(&page, "tcpslice_slice_message_bound_seconds")));
}

#[test]
#[ignore = "needs root"]
fn a_client_that_waits_for_each_reply_gets_a_grant() {
    let lab = Lab::up(&NETWORK.replace("\"1mbit", "\"100kbit"));
    let service = service(&lab);
    let mut client = service.connect(&lab.place("s"));
    let server = lab.address("a", 5203).to_string();
    let granted = || {
        (0..200).for_each(|_| _ = client.ask(1_000));
        let status = lab.status();
        let flow = list(&status["flows"]).iter().find(|flow| flow["source"] == server);
        flow.and_then(|flow| flow["rate_bps"].as_f64())
    };
    eventually(granted, |rate| *rate > Some(500e3));
}

#[test]
#[ignore = "needs root"]
fn unemulated_borrowing_keeps_packets_in_order_and_leaves_best_effort_its_turn() {
    let lab = Lab::up(NETWORK);
    let (service, other) = (service(&lab), lab.transfer("b", "s", 5301));
    let mut client = service.connect(&lab.place("s"));
    let (borrowed, before) = (sent(&lab, Class::Borrowed), other.received_bytes());
    let counters =
        || ["TcpExtTCPFastRetrans", "TcpExtTCPSACKReorder"].map(|name| lab.tcp_counter("a", name));
    let mut round = || {
        let before = counters();
        for bytes in [300, 9_000, 30_000, 120_000] {
            client.ask(bytes);
            service.ask_once(&lab.place("s"), 20_000);
            pause(0.01);
        }
        (before, counters())
    };
    // A shaper that stalls for a frame's time holds borrowed packets longer than the marker calculates.
    (0..15).for_each(|_| unless_stalled(0.6, &mut round, |(before, after)| before == after));
    assert!(
        sent(&lab, Class::Borrowed) > borrowed + 500.0 && other.received_bytes() > before + 100_000
    );
}

#[test]
#[ignore = "needs root"]
fn borrowing_stays_under_max_rate() {
    let lab = Lab::up(&NETWORK.replace("max_rate = \"20", "max_rate = \"2"));
    let service = service(&lab);
    // Each reply is too short to count as busy, and only the first 15 kB are free.
    let mut client = service.connect(&lab.place("s"));
    let took: f64 = (0..200).map(|_| client.ask(2_000).as_secs_f64()).sum();
    assert!(took > (400e3 - 20e3) * 8.0 / 2e6, "{took}");
}

#[test]
#[ignore = "needs root"]
fn unemulated_a_declared_message_takes_one_flight_of_a_new_connection() {
    let flow = "flows = [{ name = 'm', slice = 'video', from = 'a', to = 's', message = '30kB', every = '500ms', reconnect = true }]";
    let network = with_messages().replace("16kB", "30kB").replace("\"20ms", "\"150ms");
    let file =
        file_of(&(flow.to_owned() + &network.replacen("mbit\"", "mbit\", latency = '100ms'", 1)));
    let results =
        tcpslice(&["lab", "run", "--json", "--duration=3s"]).arg(file.path()).ended().json();
    // A second flight would arrive after 300 ms.
    let median = number(&results["phases"][0]["flows"][0]["message_p50_s"]);
    assert!((0.1..0.3).contains(&median) && results["messages"] == 6, "{results}");
}
