//! Which connections get the algorithm.

use std::net::{IpAddr, Ipv6Addr, SocketAddr, TcpListener};

use serde_json::Value;
use socket2::{Domain, Socket, Type};
use tcpslice_tests::command::{Run, list, number};
use tcpslice_tests::eventually;
use tcpslice_tests::iperf::Iperf;
use tcpslice_tests::lab::{Lab, NETWORK, is_guaranteed_at};
use tcpslice_tests::transfer::Transfer;

const HOP: [(&str, &str); 1] = [("r0", "to-r1")];
const HOP_BACK: [(&str, &str); 1] = [("r1", "to-r0")];
const OURS: [&str; 2] = ["tcpslice"; 2];

#[test]
#[ignore = "needs root"]
fn a_matching_connection_gets_it_at_both_ends_and_no_other_does() {
    let lab = Lab::up(NETWORK);
    for address in lab.addresses("s") {
        let transfer =
            Transfer::start(&lab.place("a"), &lab.place("s"), SocketAddr::new(address, 5201));
        lab.await_mbit(&transfer, 19.4);
        assert_eq!(transfer.algorithms(), OURS);
        assert!(lab.exec("a", "ss -ti dport = :5201").ok().contains("tcpslice"));
        lab.assert_paced(&transfer);
        transfer.finish();
    }
    let system = lab.exec("a", "cat /proc/sys/net/ipv4/tcp_congestion_control").ok();
    let other = lab.transfer("a", "s", 5300);
    other.await_more(100_000);
    assert_eq!(other.algorithms(), [system.trim(); 2]);
    assert!(lab.flow(&other).is_null());
}

#[test]
#[ignore = "needs root"]
fn a_slice_can_match_dscp_and_addresses() {
    let lab = Lab::up(
        &NETWORK.replace(r#"ports = "5201-5210""#, r#"dscp = 46, clients = "198.18.0.1/32""#),
    );
    for (from, port, dscp, matches) in
        [("a", 80, 46, true), ("a", 81, 10, false), ("b", 82, 46, false)]
    {
        let address = lab.address("s", port);
        let transfer = Transfer::start_with(
            &lab.place(from),
            &lab.place("s"),
            address,
            |client| client.set_tos_v4(dscp << 2),
            |_| Ok(()),
        );
        assert_eq!(
            transfer.algorithms().map(|name| name == "tcpslice"),
            [matches; 2],
            "{from}, {dscp}"
        );
        if matches {
            lab.await_mbit(&transfer, 19.4);
        }
    }
}

#[test]
#[ignore = "needs root"]
fn a_socket_can_ask_for_it_before_connecting() {
    let lab = Lab::up(NETWORK);
    let ask = |socket: &Socket| socket.set_tcp_congestion(b"tcpslice");
    let (from, to) = (lab.place("a").stock(), lab.place("s").stock());
    let sliced = Transfer::start_with(&from, &to, lab.address("s", 5201), ask, ask);
    lab.await_mbit(&sliced, 19.4);
    sliced.finish();
    // Outside every slice it is a loss-based algorithm.
    let plain = Transfer::start_with(&from, &to, lab.address("s", 5300), ask, ask);
    plain.await_more(1_000_000);
    assert!(plain.algorithms() == OURS && lab.flow(&plain).is_null());
    plain.finish();
}

#[test]
#[ignore = "needs root"]
fn iperf3_gets_its_slice_and_its_idle_control_connection_only_the_minimum() {
    let mut lab = Lab::up(NETWORK);
    lab.spawn(lab.exec("s", "exec iperf3 -s"));
    // The control connection keeps 1 Mbit/s on the way there.
    for (flags, flows, mbit) in [
        ("-4", 1, 18.4),
        ("-6", 1, 18.4),
        ("-C tcpslice", 1, 18.4),
        ("-R", 1, 18.4),
        ("-P 4", 4, 4.6),
    ] {
        eventually(
            || lab.exec("s", "ss -tanH").ok(),
            |sockets| sockets.contains("LISTEN") && !sockets.contains("ESTAB"),
        );
        let client = lab
            .exec("a", &format!("iperf3 -c s -t 3 -J {flags}"))
            .stdout(std::process::Stdio::piped())
            .spawn()
            .unwrap();
        let count = |status: &Value| {
            list(&status["flows"]).iter().filter(|flow| is_guaranteed_at(flow, mbit)).count()
        };
        eventually(|| lab.status(), |status| count(status) == flows);
        let result =
            tcpslice_tests::command::Ended::from(client.wait_with_output().unwrap()).json();
        for stream in list(&result["end"]["streams"]) {
            let rate = number(&stream["receiver"]["bits_per_second"]) / 1e6;
            assert!(rate > mbit / 2.0 && rate < mbit * 1.1, "{flags}: {rate}");
        }
    }
}

#[test]
#[ignore = "needs root"]
fn unshared_a_socket_that_refuses_the_algorithm_is_logged() {
    let lab = Lab::up(NETWORK);
    lab.exec(
        "s",
        &format!(
            "ip route replace $(ip route show {}) congctl lock reno",
            lab.address("a", 0).ip()
        ),
    )
    .ok();
    let transfer = lab.transfer("a", "s", 5201);
    assert_eq!(transfer.algorithms()[1], "reno");
    let logs = || ["a", "b", "s"].map(|node| lab.log(&format!("agent-{node}"))).concat();
    tcpslice_tests::eventually(logs, |logs| logs.contains("refused the congestion control"));
}

#[test]
#[ignore = "needs root"]
fn a_server_that_answers_with_syn_cookies_serves_its_slice_both_ways() {
    let lab = Lab::up(NETWORK);
    lab.exec("s", "echo 2 > /proc/sys/net/ipv4/tcp_syncookies").ok();
    for (flags, hops) in [("-4", HOP), ("-6", HOP), ("-4 -R", HOP_BACK)] {
        let iperf = Iperf::serve(&lab, "s", 5201).call(&lab, "a", &format!("-c s {flags}"));
        lab.await_priority(18.4, &hops);
        drop(iperf);
        lab.await_no_flows();
    }
    assert!(lab.tcp_counter("s", "TcpExtSyncookiesRecv") >= 6);
}

fn by_dscp() -> String {
    NETWORK.replace(r#"ports = "5201-5210""#, "dscp = 46")
}

#[test]
#[ignore = "needs root"]
fn a_dscp_rule_reaches_a_listener_that_is_older() {
    let lab = Lab::up(NETWORK);
    let address = |index: usize| SocketAddr::new(lab.addresses("s")[index], 80);
    let listeners =
        [0, 1].map(|it| lab.place("s").enter(|| TcpListener::bind(address(it))).unwrap());
    std::fs::write(lab.file(), by_dscp()).unwrap();
    lab.tcpslice(&["reload"]).ok();
    for listener in listeners {
        let address = listener.local_addr().unwrap();
        // The agents take a moment to have the new rule.
        let connect = || {
            let client = lab
                .place("a")
                .enter(|| Socket::new(Domain::for_address(address), Type::STREAM, None));
            let client = client.unwrap();
            if address.is_ipv4() {
                client.set_tos_v4(46 << 2)
            } else {
                client.set_tclass_v6(46 << 2)
            }
            .unwrap();
            client.connect(&address.into()).unwrap();
            let server = Socket::from(listener.accept().unwrap().0);
            [client, server].map(|it| it.tcp_congestion().unwrap().starts_with(b"tcpslice"))
        };
        eventually(connect, |both| *both == [true; 2]);
    }
}

#[test]
#[ignore = "needs root"]
fn a_dscp_rule_reaches_ipv4_peers_of_dual_stack_sockets() {
    let lab = Lab::up(&by_dscp());
    // The server's socket is of both versions.
    let to = lab.addresses("s")[0];
    let (port, any) = (80, Ipv6Addr::UNSPECIFIED);
    let listener = lab.place("s").enter(|| TcpListener::bind((any, port))).unwrap();
    let IpAddr::V4(plain) = to else { panic!("IPv4 comes first") };
    for address in [to, plain.to_ipv6_mapped().into()].map(|ip| SocketAddr::new(ip, port)) {
        for is_reply in [false, true] {
            let client = lab
                .place("a")
                .enter(|| Socket::new(Domain::for_address(address), Type::STREAM, None));
            let client = client.unwrap();
            client.set_tos_v4(46 << 2).unwrap();
            client.connect(&address.into()).unwrap();
            let (client, server) = (client.into(), listener.accept().unwrap().0);
            let transfer = if is_reply {
                Transfer::over(server, client)
            } else {
                Transfer::over(client, server)
            };
            assert_eq!(transfer.algorithms(), OURS, "{address}");
            lab.await_priority(19.4, if is_reply { &HOP_BACK } else { &HOP });
            drop(transfer);
            lab.await_no_flows();
        }
    }
}
