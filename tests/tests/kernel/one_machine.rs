//! `tcpslice up` on an office's router, whose line has deep queues that are out of its reach.

use std::fs;
use std::net::SocketAddr;

use nix::sys::signal::Signal;
use tcpslice_common::marker::Class;
use tcpslice_tests::command::{Run, list, loaded, metric, number};
use tcpslice_tests::lab::{AGENT_METRICS, CONTROLLER_METRICS, Lab};
use tcpslice_tests::office::{CALL_PORT, FAR_END, Office};
use tcpslice_tests::transfer::Transfer;
use tcpslice_tests::{eventually, file_of, unless_stalled};

/// Slow enough for an emulated CPU.
const MBIT: [f64; 2] = [4.0, 8.0];
const LINE: &str = "--dev wan0 --rate 4mbit,8mbit";
const CALLS: &str = "--slice calls:udp/5004:40ms";

/// Packets that have gone first, out and in.
fn served_first(office: &Office) -> [f64; 2] {
    ["wan0", &office.lab.ifb("gw")]
        .map(|device| office.lab.class("gw", device, Class::Guaranteed).0)
}

/// Whether a call to `server` goes first both ways.
fn call_goes_first(office: &Office, server: SocketAddr) -> bool {
    let before = served_first(office);
    let [_, answered] = office.call(server, 1.0).map(|delays| delays.len() as f64);
    let after = served_first(office);
    answered > 10.0 && (0..2).all(|way| after[way] - before[way] >= answered * 0.9)
}

/// Without what changes by itself: carriers, and htb's counter.
fn installed(office: &Office) -> String {
    let script = "ip -br link | cut -d' ' -f1; tc qdisc | sed 's/direct_packets_stat [0-9]*//'; \
                  cat /proc/sys/net/ipv4/tcp_tso_win_divisor";
    office.lab.exec("gw", script).ok()
}

#[test]
#[ignore = "needs root"]
fn a_call_goes_first_by_its_inside_address_through_nat_and_the_far_queues_stay_empty() {
    let mut office = Office::new(MBIT);
    let file = file_of(
        "slices.calls = { delay = '40ms', match = { clients = ['192.168.1.0/24', 'fd00:1::/64'], \
         protocol = 'udp' } }",
    );
    office.up(&format!("{} {LINE} --probe {FAR_END}", file.path().display()));
    let loads = [office.lab.transfer("pc", "net", 5_301), office.download(5_302, "cubic")];
    loads.iter().for_each(|load| load.await_more(1_000_000));
    for server in office.lab.addresses("net") {
        eventually(|| call_goes_first(&office, (server, CALL_PORT).into()), |it| *it);
    }
    // Each far queue holds 300 ms.
    let medians = || {
        office.call(office.lab.address("net", CALL_PORT), 2.0).map(|mut delays| {
            delays.sort_by(f64::total_cmp);
            delays[delays.len() / 2]
        })
    };
    unless_stalled(10.0, medians, |medians| medians.iter().all(|ms| *ms < 40.0));
    eventually(|| office.lab.slice("calls"), |slice| slice["state"] == "watched");
    assert!(office.lab.class("gw", "wan0", Class::OtherAcks).0 > 300.0, "the download's ACKs");
}

#[test]
#[ignore = "needs root"]
fn a_line_that_is_slower_than_its_rate_is_late_and_one_that_does_not_answer_is_not() {
    let mut office = Office::new(MBIT);
    office.up(&format!("--dev wan0 --rate 4mbit,20mbit --probe {FAR_END} {CALLS}"));
    let state = |expected: &str| {
        let look = || {
            office.call(office.lab.address("net", CALL_PORT), 0.1);
            office.lab.slice("calls")
        };
        eventually(look, |slice| slice["state"] == expected)
    };
    state("watched");
    let download = office.download(5_302, "cubic");
    let problem = state("late")["problems"][0].to_string();
    assert!(problem.contains(&format!("to {FAR_END} put its delay at")), "{problem}");
    assert_eq!(office.lab.tcpslice(&["status"]).ended().code, Some(1));
    drop(download);
    state("watched");
    office.lab.exec("net", "echo 1 >/proc/sys/net/ipv4/icmp_echo_ignore_all").ok();
    state("unwatched");
    assert!(office.lab.tcpslice(&["status"]).ok().contains("--probe"));
}

#[test]
#[ignore = "needs root"]
fn its_own_sockets_are_paced_also_from_a_new_address_and_its_lan_is_not_slowed() {
    let mut office = Office::new(MBIT);
    office.up(&format!("{LINE} --slice files:tcp/5201:50ms"));
    let lab = &office.lab;
    let own = lab.transfer("gw", "net", 5_201);
    assert_eq!(own.algorithms()[0], "tcpslice_no_ecn");
    lab.await_state(&own, "watched");
    drop(own);

    lab.exec("gw", "ip address add 192.0.2.9/32 dev wan0").ok();
    for node in ["net", "core", "isp", "modem"] {
        let way = "$(ip route get 203.0.113.2 | grep -o 'via.*dev [^ ]*')";
        lab.exec(node, &format!("ip route add 192.0.2.9 {way} onlink")).ok();
    }
    let bind =
        |socket: &socket2::Socket| socket.bind(&SocketAddr::from(([192, 0, 2, 9], 0)).into());
    let (gw, net) = (lab.place("gw"), lab.place("net"));
    let moved = Transfer::start_with(&gw, &net, lab.address("net", 5_201), bind, |_| Ok(()));
    lab.await_state(&moved, "watched");
    drop(moved);

    let shaped =
        || ["wan0", &office.lab.ifb("gw")].map(|it| lab.class("gw", it, Class::BestEffort).0);
    let before = shaped();
    lab.transfer("pc", "gw", 5_301).await_more(5_000_000);
    assert!(shaped().iter().zip(before).all(|(after, before)| after - before < 100.0));
}

#[test]
#[ignore = "needs root"]
fn unshared_it_reloads_has_metrics_and_a_restart_keeps_its_queues() {
    let mut office = Office::new(MBIT);
    let (before, file) = (installed(&office), file_of(""));
    let flags = format!("{} {LINE} --slice ssh:tcp/22:20ms", file.path().display());
    let mut up = office.up(&flags);
    assert!(up.said().contains("wan0 has new queues") && up.said().contains(&office.lab.ifb("gw")));
    office.lab.up_command("gw", LINE).ended().assert_cannot_run("already running");
    let elsewhere = office.lab.exec("gw", "unshare --pid --fork tcpslice down").ended();
    elsewhere.assert_cannot_run("another PID namespace");
    let server = office.lab.address("net", CALL_PORT);
    assert!(!call_goes_first(&office, server));
    // More rules than any earlier release took, with the one that matters last.
    let rule = |port| {
        format!(
            "slices.s{port} = {{ delay = '20ms', match = {{ ports = {port}, protocol = 'udp' }} }}\n"
        )
    };
    fs::write(&file, (1_005..=CALL_PORT).map(rule).collect::<String>()).unwrap();
    office.lab.tcpslice(&["reload"]).ok();
    eventually(|| call_goes_first(&office, server), |it| *it);
    let gw = office.lab.place("gw");
    assert!(gw.metrics(CONTROLLER_METRICS).contains("slice=\"ssh\""));
    assert!(metric(&gw.metrics(AGENT_METRICS), "tcpslice_agent_") > 0.0);

    assert_eq!(up.end(Signal::SIGTERM), Some(0));
    assert!(call_goes_first(&office, server));
    let mut up = office.up(&flags);
    assert!(call_goes_first(&office, server));
    up.end(Signal::SIGKILL);
    assert!(office.lab.exec("gw", "tcpslice down").ended().stderr.contains("Removed"));
    assert_eq!(installed(&office), before);
}

#[test]
#[ignore = "needs root"]
fn unshared_a_start_that_fails_leaves_nothing_and_anothers_qdisc_stays() {
    let office = Office::new(MBIT);
    let listen = format!("{LINE} {CALLS} --listen {}", office.lab.socket().display());
    let fails = |flags: &str, cause: &str| {
        let before = installed(&office);
        let ended = office.lab.up_command("gw", &format!("{listen} {flags}")).ended();
        assert!(ended.code == Some(2) && ended.stderr.contains(cause), "{ended:?}");
        assert_eq!(installed(&office), before);
        eventually(|| loaded("prog", "ts_"), |ours| *ours == 0);
    };
    for address in ["203.0.113.2", "192.168.1.2"] {
        fails(&format!("--probe {address}"), "on this side of the line");
    }
    fails("--cgroup /nowhere", "/nowhere");
    fails("--slice again:udp/5004:9ms", "again");
    office.lab.exec("gw", "tc qdisc add dev wan0 ingress").ok();
    fails("", "ingress qdisc");
    office.lab.exec("gw", "tc qdisc add dev wan0 root handle 1: htb").ok();
    fails("", "htb");
}

#[test]
#[ignore = "needs root"]
fn the_lab_shapes_what_arrives_from_a_node_without_an_agent() {
    let lab = Lab::up(
        "hosts = ['a', 'db']\nswitches = ['s']\nunmanaged = ['s']\n\
         links = [{ ends = ['a', 's'] }, { ends = ['s', 'db'], rate = '20mbit' }]\n\
         slices.x = { match = { ports = 5201 }, delay = '20ms' }",
    );
    let transfer = lab.transfer("a", "db", 5_201);
    let is_paced = |flow: &serde_json::Value| {
        flow["state"] == "watched"
            && flow["mark_share"].as_f64().is_some_and(|share| share > 0.0)
            && (17e6..19e6).contains(&number(&flow["rate_bps"]))
    };
    eventually(|| lab.flow(&transfer), is_paced);
    assert!(list(&lab.status()["links"]).iter().all(|link| link["problem"].is_null()));
}

#[test]
#[ignore = "needs root"]
fn the_internet_is_beyond_the_line_to_which_a_rule_sends_it() {
    let office = Office::new(MBIT);
    let printed = "ip route replace default dev lan0; ip route add default dev wan0 table 9; \
                   ip rule add table 9; tcpslice up --rate 4mbit --overhead 44B --print";
    let printed = office.lab.exec("gw", printed).ok();
    assert!(printed.contains("addresses.internet = [\"0.0.0.0/0\""), "{printed}");
    assert!(printed.contains(":wan0") && printed.contains("overhead = \"44B\""), "{printed}");
}

#[test]
#[ignore = "needs root"]
fn a_filter_that_takes_what_arrives_past_the_shaper_is_a_problem() {
    let mut office = Office::new(MBIT);
    office.up(&format!("{LINE} {CALLS}"));
    let (lab, download) = (&office.lab, office.download(5_302, "cubic"));
    let problem = || lab.status()["links"][1]["problem"].to_string();
    download.await_more(2_000_000);
    assert_eq!(problem(), "null");
    lab.exec("gw", "tc filter add dev wan0 ingress prio 9 u32 match u32 0 0 flowid 1:1").ok();
    eventually(problem, |it| it.contains("does not reach its shaper"));
    lab.exec("gw", "tc filter del dev wan0 ingress prio 9").ok();
    eventually(problem, |it| it == "null");
}

#[test]
#[ignore = "needs root"]
fn a_transfer_in_a_slice_does_not_count_as_its_messages() {
    let mut office = Office::new(MBIT);
    office.up(&format!("{LINE} --slice mixed:tcp+udp/5004:40ms"));
    let server = office.lab.address("net", CALL_PORT);
    office.call(server, 5.0);
    let _upload = office.lab.transfer("pc", "net", CALL_PORT);
    office.call(server, 5.0);
    let seen = &office.lab.slice("mixed")["observed_messages"];
    assert!(number(&seen["size_bytes"]) == 172.0 && number(&seen["per_second"]) < 100.0, "{seen}");
}
