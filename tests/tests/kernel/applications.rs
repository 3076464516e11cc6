//! Messages as unmodified applications send them.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream, UdpSocket};

use serde_json::Value;
use socket2::{Domain, SockRef, Socket, Type};
use tcpslice_common::marker::Class;
use tcpslice_tests::command::{Run, list, number};
use tcpslice_tests::exchange::Service;
use tcpslice_tests::lab::{Lab, NETWORK};
use tcpslice_tests::transfer::Transfer;
use tcpslice_tests::{PATIENCE, eventually, pause};

const EXPEDITED: u32 = 46 << 2;

/// Its pools forgive a stall of the machine.
fn with_pools(matching: &str, messages: &str) -> Lab {
    let network = NETWORK.replace("\"20ms", "\"200ms").replace("ports = \"5201-5210\"", matching);
    let lab = Lab::up(&format!("{network}messages = {{ {messages} }}\n"));
    eventually(|| lab.status(), |status| list(&status["slices"])[0]["message_bound_s"].is_f64());
    lab
}

/// From `a` to `s`, and back.
fn guaranteed(lab: &Lab) -> [f64; 2] {
    [("r0", "to-r1"), ("r1", "to-r0")].map(|(node, to)| lab.class(node, to, Class::Guaranteed).0)
}

fn flow_from(lab: &Lab, source: SocketAddr) -> Value {
    let status = lab.status();
    list(&status["flows"])
        .iter()
        .find(|it| it["source"] == source.to_string())
        .cloned()
        .unwrap_or_default()
}

/// A client on `a`, and its server on `s`.
fn connect(lab: &Lab, port: u16) -> [TcpStream; 2] {
    let address = lab.address("s", port);
    let listener = lab.place("s").enter(|| TcpListener::bind(address).unwrap());
    let client = lab.place("a").enter(|| TcpStream::connect(address).unwrap());
    [client, listener.accept().unwrap().0]
}

/// On `a` and on `s`, each connected to the other.
fn datagram_sockets(lab: &Lab, version: usize) -> [UdpSocket; 2] {
    let addresses = [("a", 40_000), ("s", 5201)];
    let addresses =
        addresses.map(|(node, port)| SocketAddr::new(lab.addresses(node)[version], port));
    [("a", 0), ("s", 1)].map(|(node, end)| {
        let socket = lab.place(node).enter(|| UdpSocket::bind(addresses[end]).unwrap());
        socket.connect(addresses[1 - end]).unwrap();
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        socket
    })
}

#[test]
#[ignore = "needs root"]
fn nagles_algorithm_is_off_at_both_ends_of_a_slices_connection_and_of_no_other() {
    let lab = Lab::up(NETWORK);
    lab.await_health();
    for (port, is_off) in [(5201, true), (5301, false)] {
        assert_eq!(connect(&lab, port).map(|end| end.nodelay().unwrap()), [is_off; 2]);
    }
}

#[test]
#[ignore = "needs root"]
fn a_long_transfer_leaves_little_unsent_unless_its_application_has_set_a_limit() {
    let lab = Lab::up(&NETWORK.replace("max_rate = \"20", "max_rate = \"5"));
    lab.await_health();
    for (port, own) in [(5201, None), (5202, Some(300_000))] {
        let [client, server] = connect(&lab, port);
        let socket = Socket::from(client.try_clone().unwrap());
        own.inspect(|&bytes| socket.set_tcp_notsent_lowat(bytes).unwrap());
        let transfer = Transfer::over(client, server);
        lab.await_mbit(&transfer, 5.0);
        transfer.await_more(500_000);
        // 5 Mbit/s for 20 ms is 12.5 kB.
        eventually(|| socket.tcp_notsent_lowat().unwrap(), |limit| *limit == own.unwrap_or(16_385));
        lab.assert_paced(&transfer);
        // Its end gives the rate back, and what comes next is a transfer of its own.
        transfer.send_only(0);
        lab.await_mbit(&transfer, 1.0);
        transfer.send_only(20_000);
        eventually(|| socket.tcp_notsent_lowat().unwrap(), |limit| *limit == own.unwrap_or(0));
    }
}

#[test]
#[ignore = "needs root"]
fn fragments_follow_their_first_one_into_its_slice() {
    let lab =
        with_pools("protocol = 'udp', ports = 5201", "size = '60kB', at_once = 2, per_second = 10");
    for version in [0, 1] {
        let ([client, server], before) = (datagram_sockets(&lab, version), guaranteed(&lab)[0]);
        for _ in 0..5 {
            client.send(&[7; 60_000]).unwrap();
            assert_eq!(server.recv(&mut vec![0; 65_536]).unwrap(), 60_000);
            pause(0.1);
        }
        assert!(guaranteed(&lab)[0] - before >= 5.0 * 41.0, "IP version {version}");
    }
    let counted =
        |status: &Value| list(&status["pools"]).iter().map(|it| number(&it["used_bytes"])).sum();
    eventually(|| counted(&lab.status()), |bytes: &f64| *bytes > 600e3);
}

#[test]
#[ignore = "needs root"]
fn the_replies_of_a_call_that_is_matched_by_dscp_need_none() {
    let lab =
        with_pools("protocol = 'udp', dscp = 46", "size = '200B', at_once = 100, per_second = 100");
    // The level's queue also has the agents' pings.
    let pooled =
        || ["r0", "r1"].map(|it| lab.agent_metric(it, "verdicts_total{reason=\"pooled\"}"));
    for (version, class, wanted) in
        [(0, 0, 0.0), (0, EXPEDITED, 20.0), (1, EXPEDITED, 20.0), (0, 0, 0.0)]
    {
        let ([client, server], before) = (datagram_sockets(&lab, version), pooled());
        let socket = SockRef::from(&client);
        if version == 0 { socket.set_tos_v4(class) } else { socket.set_tclass_v6(class) }.unwrap();
        for _ in 0..20 {
            for (from, to) in [(&client, &server), (&server, &client)] {
                from.send(&[7; 160]).unwrap();
                to.recv(&mut [0; 160]).unwrap();
            }
        }
        let after = pooled();
        assert_eq!([0, 1].map(|way| after[way] - before[way]), [wanted; 2], "{version}, {class}");
    }
}

/// Sets its DSCP once it is open, and then exchanges 20 messages.
fn talk_with_a_late_dscp([client, server]: &mut [TcpStream; 2]) {
    SockRef::from(&*client).set_tos_v4(EXPEDITED).unwrap();
    for _ in 0..20 {
        for (mut from, mut to) in [(&*client, &*server), (&*server, &*client)] {
            from.write_all(&[7; 100]).unwrap();
            to.read_exact(&mut [0; 100]).unwrap();
        }
        pause(0.02);
    }
}

#[test]
#[ignore = "needs root"]
fn a_connection_that_sets_its_dscp_late_gets_the_pool_or_is_named_in_a_warning() {
    let lab = with_pools("dscp = 46", "size = '200B', at_once = 100, per_second = 100");
    talk_with_a_late_dscp(&mut connect(&lab, 22));
    assert!(guaranteed(&lab).iter().all(|packets| *packets >= 20.0), "{:?}", guaranteed(&lab));
    let status = eventually(|| lab.status(), |it| it["warnings"].to_string().contains("Nagle"));
    assert_eq!(status["slices"][0]["state"], "guaranteed");
    drop(lab);

    let lab = Lab::up(&NETWORK.replace("ports = \"5201-5210\"", "dscp = 46"));
    lab.await_health();
    let mut ends = connect(&lab, 22);
    let client = ends[0].local_addr().unwrap().to_string();
    let mut look = || {
        talk_with_a_late_dscp(&mut ends);
        lab.status()
    };
    let status = eventually(&mut look, |status| status["slices"][0]["state"] == "watched");
    assert_eq!(status["healthy"], true, "{status}");
    eventually(look, |status| status["warnings"].to_string().contains(&client));
    assert!(lab.tcpslice(&["status"]).ok().starts_with("OK, but"));
}

#[test]
#[ignore = "needs root"]
fn a_connection_with_short_segments_says_what_its_pool_lacks() {
    let messages = "size = '16kB', per_second = 20";
    for (messages, state) in
        [(messages, "over-burst"), (&format!("{messages}, mss = '524B'"), "pooled")]
    {
        let lab = with_pools("ports = 5201", messages);
        let address = lab.address("s", 5201);
        let _listener = lab.place("s").enter(|| TcpListener::bind(address).unwrap());
        let socket =
            lab.place("a").enter(|| Socket::new(Domain::IPV4, Type::STREAM, None).unwrap());
        socket.set_tcp_mss(536).unwrap();
        socket.connect(&address.into()).unwrap();
        let mut client = TcpStream::from(socket);
        client.write_all(&[7; 100]).unwrap();
        let look = || flow_from(&lab, client.local_addr().unwrap());
        let flow = eventually(look, |it| it["state"] == state && it["measured_rtt_s"].is_f64());
        assert_eq!(
            flow["reason"].to_string().contains("messages.mss = \\\"524B"),
            state != "pooled"
        );
    }
}

#[test]
#[ignore = "needs root"]
fn lost_messages_make_a_connection_late_with_or_without_a_pool() {
    for messages in ["", "messages = { size = '2kB', at_once = 8, per_second = 200 }"] {
        let lab = Lab::up(&format!("{NETWORK}{messages}"));
        lab.await_health();
        let address = lab.address("a", 5203);
        let service = Service::start(&lab.place("a"), address, None);
        let mut client = service.connect(&lab.place("s"));
        let mut look = || {
            for _ in 0..20 {
                client.ask(100);
                pause(0.01);
            }
            flow_from(&lab, address)
        };
        let is_kept = |flow: &Value| flow["state"] == "guaranteed" || flow["state"] == "pooled";
        eventually(&mut look, is_kept);
        let lose = "add table ip loss; add chain ip loss in { type filter hook prerouting priority 0; }; \
            add rule ip loss in tcp sport 5203 numgen inc mod 10 == 0 drop";
        lab.exec("r1", &format!("nft '{lose}'")).ok();
        let flow = eventually(&mut look, |flow| flow["state"] == "late");
        assert!(flow["reason"].to_string().contains("lost packets"), "{flow}");
        lab.exec("r1", "nft delete table ip loss").ok();
        eventually(&mut look, is_kept);
    }
}

/// A 200 ms round trip, during which no ACK can make room in the window or in the send buffer.
fn far_lab(messages: &str) -> Lab {
    let network =
        NETWORK.replace("\"20ms", "\"300ms").replacen("mbit\"", "mbit\", latency = '100ms'", 1);
    let lab = Lab::up(&(network + messages));
    lab.await_health();
    lab
}

#[test]
#[ignore = "needs root"]
fn unemulated_all_declared_small_messages_find_room_in_a_new_connections_buffer() {
    let lab = far_lab("messages = { size = '50B', at_once = 150, per_second = 1 }");
    let [mut client, _server] = connect(&lab, 5201);
    client.set_nonblocking(true).unwrap();
    (0..150).for_each(|count| assert_eq!(client.write(&[7; 50]).ok(), Some(50), "{count}"));
}

#[test]
#[ignore = "needs root"]
fn unemulated_a_stream_of_tiny_writes_is_gathered_and_does_not_fill_the_window() {
    let lab = far_lab("");
    let [mut client, mut server] = connect(&lab, 5201);
    let sent = || lab.tcp_counter("a", "TcpExtTCPOrigDataSent");
    let before = sent();
    // Without ACKs only the first flight arrives.
    let mute = "add table ip mute; add chain ip mute out { type filter hook output priority 0; }; \
        add rule ip mute out tcp sport 5201 drop";
    lab.exec("s", &format!("nft '{mute}'")).ok();
    (0..200).for_each(|_| client.write_all(&[7; 50]).unwrap());
    server.set_read_timeout(Some(PATIENCE / 10)).unwrap();
    server.read_exact(&mut [0; 10_000]).unwrap();
    assert!(sent() - before < 50, "{}", sent() - before);
}

#[test]
#[ignore = "needs root"]
fn a_total_drops_whole_datagrams_and_not_single_fragments() {
    let network = NETWORK.replace("ports =", "protocol = 'udp', ports =");
    let lab = Lab::up(&format!("{network}total_max_rate = '2mbit'\n"));
    lab.await_health();
    let [client, server] = datagram_sockets(&lab, 0);
    server.set_nonblocking(true).unwrap();
    let mut arrived = 0;
    // Twice the total, for two seconds or more, in which it carries 40 of them.
    for _ in 0..80 {
        client.send(&[7; 12_000]).unwrap();
        pause(0.025);
        arrived += std::iter::from_fn(|| server.recv(&mut [0; 12_000]).ok()).count();
    }
    assert!((35..80).contains(&arrived), "{arrived}");
}
