//! Routes that move, several paths at once, and topologies that change.

use std::fs;
use std::net::UdpSocket;

use serde_json::{Value, json};
use tcpslice_common::marker::Class;
use tcpslice_tests::command::{Run, list, number};
use tcpslice_tests::iperf::Iperf;
use tcpslice_tests::lab::{DETOUR, Lab, NETWORK, PACING_STALL_MS, is_guaranteed_at};
use tcpslice_tests::{eventually, pause, unless_stalled};

/// Has `node` send what is for `to` by way of `next`.
fn route(lab: &Lab, node: &str, to: &str, next: &str) {
    let [ipv4, ipv6] = lab.addresses(to)[..] else { panic!("it has two addresses") };
    let routes = format!(
        "ip route replace {ipv4} via 169.254.0.1 onlink dev to-{next}; ip route replace {ipv6} via fe80::1 dev to-{next}"
    );
    lab.exec(node, &routes).ok();
}

#[test]
#[ignore = "needs root"]
fn when_a_link_fails_the_flow_and_its_acks_are_admitted_on_the_detour_and_back() {
    let lab = Lab::up(DETOUR);
    for version in ["-4", "-6"] {
        let iperf = Iperf::serve(&lab, "s", 5201).call(&lab, "a", &format!("-c s {version}"));
        assert_eq!(lab.await_priority(18.4, &[("r0", "to-r1")])["leaves_file"], false);
        lab.exec("r1", "nft 'add table netdev t; add chain netdev t c { type filter hook ingress device to-r0 priority 0; policy drop; }'").ok();
        route(&lab, "r0", "s", "r2");
        route(&lab, "r1", "a", "r2");
        // iperf3's control connection is silent, and so stays booked where it was.
        let flow = lab.await_priority(9.7, &[("r0", "to-r2"), ("r2", "to-r1")]);
        assert_eq!(
            [&flow["path"], &flow["way_back"]],
            [&json!(["r0->r2", "r2->r1"]), &json!(["r1->r2", "r2->r0"])]
        );
        assert!(
            lab.tcpslice(&["status"]).ok().contains("takes r0->r2->r1, where the file has r0->r1")
        );

        lab.exec("r1", "nft delete table netdev t").ok();
        route(&lab, "r0", "s", "r1");
        route(&lab, "r1", "a", "r0");
        lab.await_priority(18.4, &[("r0", "to-r1")]);
        drop(iperf);
        lab.await_no_flows();
    }
}

/// With no controller to admit it there, it must stay out of the queue of those that are.
#[test]
#[ignore = "needs root"]
fn a_flow_has_no_priority_on_a_link_where_it_was_not_admitted() {
    let lab = Lab::up(DETOUR);
    let transfer = lab.transfer("a", "s", 5201);
    lab.await_priority(19.4, &[("r0", "to-r1")]);
    lab.kill("controller");
    route(&lab, "r0", "s", "r2");
    transfer.await_more(3_000_000);
    let sent = [Class::Guaranteed, Class::Borrowed, Class::BestEffort]
        .map(|it| lab.class("r0", "to-r2", it).0);
    // The spare pool is for any newcomer.
    assert!(sent[0] < 0.15 * sent.iter().sum::<f64>(), "{sent:?}");
}

#[test]
#[ignore = "needs root"]
fn a_flow_that_moves_off_its_only_rated_link_is_no_longer_held_to_it() {
    let lab = Lab::up(
        &DETOUR.replace(", rate = \"10mbit\"", "").replace("max_rate = \"20", "max_rate = \"25"),
    );
    let transfer = lab.transfer("a", "s", 5201);
    lab.await_priority(19.4, &[("r0", "to-r1")]);
    route(&lab, "r0", "s", "r2");
    lab.await_mbit(&transfer, 25.0);
    route(&lab, "r0", "s", "r1");
    lab.await_priority(19.4, &[("r0", "to-r1")]);
}

#[test]
#[ignore = "needs root"]
fn twenty_connections_hashed_over_two_paths_are_all_guaranteed_and_fill_both() {
    let network = DETOUR.replace("rate = \"20mbit\" }", "rate = \"10mbit\" }");
    let lab = Lab::up(&network.replace("\"1mbit", "\"400kbit").replace("\"20ms", "\"100ms"));
    let hops = "nexthop via 169.254.0.1 onlink dev to-r1 nexthop via 169.254.0.1 onlink dev to-r2";
    // The policy that hashes the ports as they stand, and not the sender's own hash, which can change.
    let script = format!(
        "cd /proc/sys/net/ipv4; echo 0x37 > fib_multipath_hash_fields; echo 3 > fib_multipath_hash_policy
         ip route replace {} {hops}",
        lab.addresses("s")[0]
    );
    lab.exec("r0", &script).ok();
    let _iperf = Iperf::serve(&lab, "s", 5201).call(&lab, "a", "-4 -c s -P 20");
    let link = |status: &Value, name: &str, field: &str| {
        number(&list(&status["links"]).iter().find(|link| link["name"] == name).unwrap()[field])
    };
    let are_full = |status: &Value, field: &str, least: f64| {
        ["r0->r1", "r0->r2"].iter().all(|it| link(status, it, field) > least)
    };
    let is_settled = |status: &Value| {
        let flows = list(&status["flows"]);
        flows.len() == 22
            && flows.iter().all(|it| it["state"] == "guaranteed")
            && are_full(status, "load_bps", 9.6e6)
    };
    eventually(
        || lab.status(),
        |status| is_settled(status) && are_full(status, "measured_bps", 8.5e6),
    );
    let counts = || {
        ["to-r1", "to-r2"].map(|it| {
            [Class::Guaranteed, Class::BestEffort].map(|class| lab.class("r0", it, class).0)
        })
    };
    let window = || {
        let before = counts();
        pause(2.0);
        (before, counts())
    };
    unless_stalled(PACING_STALL_MS, window, |(before, after)| {
        before
            .iter()
            .zip(after)
            .all(|(before, after)| after[0] - before[0] > 20.0 * (after[1] - before[1] + 1.0))
    });
}

#[test]
#[ignore = "needs root"]
fn udp_that_takes_a_detour_gets_its_pool_there_or_status_says_why_not() {
    for (at_once, fits) in [(2, true), (24, false)] {
        let messages =
            format!("messages = {{ size = '1kB', at_once = {at_once}, per_second = 200 }}");
        let lab = Lab::up(&(DETOUR.replace("ports =", "protocol = 'udp', ports =") + &messages));
        route(&lab, "r0", "s", "r2");
        let socket = lab.place("a").enter(|| UdpSocket::bind("0.0.0.0:0")).unwrap();
        let look = || {
            socket.send_to(&[0; 100], lab.address("s", 5201)).unwrap();
            lab.status()
        };
        if fits {
            let used_bytes = |status: &Value| {
                let pool = list(&status["pools"])
                    .iter()
                    .find(|it| it["link"] == "r2->r1" && it["reserved"] == true)?;
                pool["used_bytes"].as_u64()
            };
            let before = used_bytes(&eventually(look, |status| used_bytes(status).is_some()));
            eventually(look, |status| used_bytes(status) > before && status["healthy"] == true);
        } else {
            let says = |status: &Value| {
                status["slices"][0]["problems"][0]
                    .as_str()
                    .is_some_and(|it| it.contains("does not fit"))
            };
            assert_eq!(eventually(look, says)["healthy"], false);
        }
    }
}

#[test]
#[ignore = "needs root"]
fn a_reload_adds_and_removes_a_host_and_a_rated_link_and_leaves_the_others_alone() {
    let whole =
        format!("addresses = {{ a = '10.0.0.1', b = '10.0.0.2', s = '10.0.1.1' }}\n{NETWORK}")
            .replace("[\"b\", \"r0\"]", "['b', 'r0'], rate = '5mbit'")
            .replace("max_rate = \"20", "max_rate = \"8");
    let without_b = whole.replace("b = '10.0.0.2', ", "").replace("\"b\", ", "");
    let without_b: String =
        without_b.lines().filter(|it| !it.contains("['b'")).flat_map(|it| [it, "\n"]).collect();
    let lab = Lab::up(&whole);
    let steady = lab.transfer("a", "s", 5201);
    lab.await_mbit(&steady, 8.0);
    let entry = || {
        lab.prices("r0")
            .entries()
            .unwrap()
            .into_iter()
            .find(|it| it.0.flow.from().to_string() == steady.source())
            .unwrap()
            .1
            .meter
    };
    let before = entry();
    for (file, has_b) in [(&without_b, false), (&whole, true)] {
        fs::write(lab.file(), file).unwrap();
        lab.tcpslice(&["reload"]).ok();
        assert!(is_guaranteed_at(&lab.flow(&steady), 8.0));
        eventually(|| lab.exec("b", "tc qdisc").ok(), |qdiscs| qdiscs.contains("tbf") == has_b);
        assert_eq!(list(&lab.status()["agents"]).iter().any(|it| it["node"] == "b"), has_b);
    }
    let new = lab.transfer("b", "s", 5202);
    lab.await_priority(4.85, &[("b", "to-r0")]);
    lab.await_mbit(&steady, 8.0);
    assert_eq!(entry(), before);
    [steady, new].into_iter().for_each(|transfer| transfer.finish());
}
