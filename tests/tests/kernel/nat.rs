//! Routers that translate addresses and ports.

use tcpslice_common::marker::{Class, Role};
use tcpslice_tests::command::{Run, list};
use tcpslice_tests::iperf::Iperf;
use tcpslice_tests::lab::{Lab, NETWORK};
use tcpslice_tests::{eventually, pause};

/// `a` is inside. There is a rated link on either side of the NAT.
const SITE: &str = r#"
hosts = ["a", "s"]
routers = ["in", "nat", "out"]
links = [
  { ends = ["a", "in"] },
  { ends = ["in", "nat"], rate = "20mbit" },
  { ends = ["nat", "out"], rate = "20mbit" },
  { ends = ["out", "s"] },
]

[addresses]
a = ["192.168.1.2", "fd00::2"]
nat = ["203.0.113.1", "2001:db8::1"]
s = ["198.51.100.2", "2001:db8:1::2"]

[slices.video]
match = { ports = "5201-5210" }
delay = "40ms"
min_rate = "1mbit"
max_rate = "20mbit"
"#;
const OUTWARD: [(&str, &str); 2] = [("in", "to-nat"), ("nat", "to-out")];
const INWARD: [(&str, &str); 2] = [("out", "to-nat"), ("nat", "to-in")];

fn translate(lab: &Lab, node: &str, hook: &str, rule: &str) {
    let chain = format!("add chain inet t {hook} {{ type nat hook {hook} priority 0; }}");
    lab.exec(node, &format!("nft 'add table inet t; {chain}; add rule inet t {hook} {rule}'")).ok();
}

fn masquerade(lab: &Lab, node: &str, interface: &str) {
    let rule =
        format!("oifname {interface} meta l4proto {{ tcp, udp }} masquerade to :20000-20999");
    translate(lab, node, "postrouting", &rule);
}

/// Both its data and its ACKs must have found their entries on every hop.
#[track_caller]
fn assert_served(lab: &Lab, iperf: Iperf, [there, back]: [[(&str, &str); 2]; 2], ends: [&str; 2]) {
    let acks = || back.map(|(node, interface)| lab.class(node, interface, Class::BestEffort).0);
    let (before, flow) = (acks(), lab.await_priority(18.4, &there));
    let names = ["source", "destination"].map(|end| flow[end].as_str().unwrap());
    assert!(names[0].starts_with(ends[0]) && names[1].starts_with(ends[1]), "{flow}");
    assert!(acks().iter().zip(before).all(|(after, before)| after - before < 50.0));
    for (node, _) in back {
        let meters = tcpslice_tests::lab::pinned_map::<u32, tcpslice_common::marker::Meter>(
            lab.marker_pins(node).join("ts_meters"),
        );
        let entries = lab.prices(node).entries().unwrap().into_iter().map(|(_, record)| record);
        let counts = entries
            .filter(|it| it.policy.role == Role::Acks)
            .map(|it| meters.get(&(it.meter as u32)));
        assert!(counts.flatten().any(|meter| meter.segments > 200), "{node}");
    }
    drop(iperf);
    lab.await_no_flows();
}

#[test]
#[ignore = "needs root"]
fn masqueraded_connections_are_guaranteed_both_ways_on_both_sides() {
    let lab = Lab::up(SITE);
    masquerade(&lab, "nat", "to-out");
    for (flags, ways, ends) in [
        ("-4", [OUTWARD, INWARD], ["192.168.1.2:", "198.51.100.2:5201"]),
        ("-4 -R", [INWARD, OUTWARD], ["198.51.100.2:5201", "203.0.113.1:20"]),
        ("-6", [OUTWARD, INWARD], ["[fd00::2]:", "[2001:db8:1::2]:5201"]),
        ("-6 -R", [INWARD, OUTWARD], ["[2001:db8:1::2]:5201", "[2001:db8::1]:20"]),
    ] {
        let iperf = Iperf::serve(&lab, "s", 5201).call(&lab, "a", &format!("-c s {flags}"));
        assert_served(&lab, iperf, ways, ends);
    }
}

#[test]
#[ignore = "needs root"]
fn a_forwarded_port_is_guaranteed_both_ways() {
    let lab = Lab::up(SITE);
    translate(&lab, "nat", "prerouting", "tcp dport 5202 dnat ip to 192.168.1.2:5203");
    translate(&lab, "nat", "prerouting", "tcp dport 5202 dnat ip6 to [fd00::2]:5203");
    for (flags, ways, ends) in [
        ("-4", [INWARD, OUTWARD], ["198.51.100.2:", "203.0.113.1:5202"]),
        ("-6 -R", [OUTWARD, INWARD], ["[fd00::2]:5203", "[2001:db8:1::2]:"]),
    ] {
        let iperf =
            Iperf::serve(&lab, "a", 5203).call(&lab, "s", &format!("-c nat -p 5202 {flags}"));
        assert_served(&lab, iperf, ways, ends);
    }
}

#[test]
#[ignore = "needs root"]
fn a_translated_connection_keeps_its_entries_through_restarts() {
    let mut lab = Lab::up(SITE);
    masquerade(&lab, "nat", "to-out");
    let _iperf = Iperf::serve(&lab, "s", 5201).call(&lab, "a", "-4 -c s -R");
    lab.await_priority(18.4, &INWARD);
    let meters = |lab: &Lab| {
        let entries = lab.prices("out").entries().unwrap().into_iter();
        entries.map(|(key, record)| (key, record.meter)).collect::<std::collections::BTreeSet<_>>()
    };
    let before = meters(&lab);
    for daemon in ["controller", "agent-nat"] {
        let arguments = lab.kill(daemon);
        lab.revive_in("nat", daemon, &arguments);
        lab.await_health();
        lab.await_priority(18.4, &INWARD);
        assert_eq!(meters(&lab), before, "{daemon}");
    }
}

#[test]
#[ignore = "needs root"]
fn a_nat_without_an_agent_is_named_and_one_that_gets_an_agent_serves_new_connections() {
    let network =
        NETWORK.replace(r#"["a", "r0"] }"#, r#"["a", "nat"] }, { ends = ["nat", "r0"] }"#);
    let mut lab = Lab::up(&network.replace(r#"routers = ["#, r#"routers = ["nat", "#));
    masquerade(&lab, "nat", "to-r0");
    let iperf = Iperf::serve(&lab, "s", 5201).call(&lab, "a", "-4 -c s");
    let reasons = ["no-marks", "no-slice"].map(|state| lab.await_reason(state));
    assert!(reasons[0].contains("if nat does NAT, run an agent there"), "{reasons:?}");
    assert!(reasons[1].contains("behind NAT; run an agent on nat"), "{reasons:?}");
    drop(iperf);
    lab.await_no_flows();

    // One whose marks have not been missed yet is taken up too.
    let _iperf = Iperf::serve(&lab, "s", 5201).call(&lab, "a", "-4 -c s -R");
    lab.await_reason("no-slice");
    let socket = lab.socket();
    lab.spawn(
        lab.exec(
            "nat",
            &format!("exec tcpslice agent --node nat --controller {}", socket.display()),
        ),
    );
    lab.await_priority(18.4, &[("r1", "to-r0")]);
}

#[test]
#[ignore = "needs root"]
fn a_match_that_leaves_out_what_the_peer_sees_is_named() {
    let lab = Lab::up(&SITE.replace("ports =", "clients = '192.168.1.0/24', ports ="));
    masquerade(&lab, "nat", "to-out");
    let _iperf = Iperf::serve(&lab, "s", 5201).call(&lab, "a", "-4 -c s");
    let reason = lab.await_reason("no-ecn");
    assert!(reason.contains("its peer sees it as 203.0.113.1:20"), "{reason}");
}

#[test]
#[ignore = "needs root"]
fn the_nat_matches_udp_by_its_inside_address_on_the_outside_link() {
    let slice = "protocol = 'udp', clients = ['192.168.1.2', 'fd00::2'], ports =";
    let messages = "messages = { size = '200B', at_once = 300, per_second = 500 }\n";
    let lab = Lab::up(&(SITE.replace("ports =", slice).replace("40ms", "200ms") + messages));
    eventually(|| lab.status(), |status| list(&status["slices"])[0]["message_bound_s"].is_f64());
    masquerade(&lab, "nat", "to-out");
    let sent = || lab.class("nat", "to-out", Class::Guaranteed).0;
    for version in ["-4", "-6"] {
        let (before, flags) = (sent(), format!("{version} -c s -u -l 200 -b 160k -k 100"));
        Iperf::serve(&lab, "s", 5201).call(&lab, "a", &flags).report();
        pause(0.1);
        assert!(sent() >= before + 100.0, "{version}: {} after {before}", sent());
    }
}
