//! The network's own packets, while a slice fills the link and a flood runs beside it.

use std::fs;
use std::mem::MaybeUninit;
use std::net::UdpSocket;
use std::os::fd::AsRawFd;

use serde_json::Value;
use socket2::SockFilter;
use tcpslice_common::marker::Class;
use tcpslice_tests::command::{Run, list, number, tcpslice};
use tcpslice_tests::flood::Flood;
use tcpslice_tests::frames::packet_socket;
use tcpslice_tests::lab::{Lab, NETWORK};
use tcpslice_tests::transfer::Transfer;
use tcpslice_tests::{eventually, pause};
use tcpslice_user::netlink::Netlink;

/// The rated link's ends get 192.0.2.1 and 192.0.2.2.
fn crowded(network: &str) -> (Lab, Transfer, Flood) {
    let lab = Lab::up(network);
    lab.exec("r0", "ip address add 192.0.2.1/24 dev to-r1; ip link set to-r1 arp on").ok();
    lab.exec("r1", "ip address add 192.0.2.2/24 dev to-r0; ip link set to-r0 arp on").ok();
    let transfer = lab.transfer("a", "s", 5201);
    lab.await_mbit(&transfer, 19.4);
    let flood = Flood::start(&lab.place("b"), lab.address("s", 9), 5.0);
    eventually(|| lab.class("r0", "to-r1", Class::BestEffort).1, |dropped| *dropped > 0.0);
    (lab, transfer, flood)
}

fn best_effort_queue(lab: &Lab) -> Option<Value> {
    let qdiscs = lab.exec("r0", "tc -s -j qdisc show dev to-r1").ended().json();
    list(&qdiscs).iter().find(|qdisc| qdisc["parent"] == "7473:3").cloned()
}

/// The size of best effort's queue, and what it holds.
fn best_effort_bytes(lab: &Lab) -> [f64; 2] {
    let bytes = |it: Value| [number(&it["options"]["limit"]), number(&it["backlog"])];
    best_effort_queue(lab).map_or([f64::NAN; 2], bytes)
}

#[test]
#[ignore = "needs root"]
fn unemulated_best_effort_has_fq_codel_or_a_fifo_that_follows_its_rate_or_the_file() {
    let (lab, transfer, _flood) = crowded(NETWORK);
    let warnings = tcpslice(&["doctor", "--json"]).ended().json()["warnings"].to_string();
    if !warnings.contains("no fq_codel") {
        return assert_eq!(best_effort_queue(&lab).unwrap()["kind"], "fq_codel");
    }
    // Two frames, as 20 ms of the 0.6 Mbit/s that the slice leaves are less.
    eventually(|| best_effort_bytes(&lab), |bytes| bytes.iter().all(|it| *it < 4_000.0));
    drop(transfer);
    eventually(|| best_effort_bytes(&lab), |[limit, _]| *limit == 50_000.0);
    drop(lab);

    let (lab, _transfer, _flood) =
        crowded(&NETWORK.replacen("mbit\"", "mbit\", buffer = '90kB'", 1));
    pause(1.0);
    assert_eq!(best_effort_bytes(&lab)[0], 90_000.0);
}

#[test]
#[ignore = "needs root"]
fn neighbours_resolve_ahead_of_a_flood_and_forged_hellos_get_nothing() {
    let (lab, _transfer, _flood) = crowded(NETWORK);
    let network_control = || lab.class("r0", "to-r1", Class::NetworkControl);
    let socket = lab.place("r0").enter(|| UdpSocket::bind("192.0.2.1:0")).unwrap();
    let before = network_control().0;
    for _ in 0..10 {
        lab.exec("r0", "ip neighbour flush to 192.0.2.2").ok();
        socket.send_to(&[0], "192.0.2.2:9").unwrap();
        let neighbour = || lab.exec("r0", "ip neighbour show to 192.0.2.2").ok();
        eventually(neighbour, |entry| entry.contains("REACHABLE"));
    }
    let resolved = network_control();
    assert!(resolved.0 - before >= 10.0 && resolved.1 == 0.0, "{resolved:?}");

    let dropped = || lab.class("r0", "to-r1", Class::BestEffort).1;
    let (_forged, goal) =
        (Flood::start(&lab.place("b"), lab.address("s", 3784), 5.0), dropped() + 800.0);
    eventually(dropped, |dropped| *dropped > goal);
    assert!(network_control().0 - resolved.0 < 10.0);
}

#[test]
#[ignore = "needs root"]
fn unemulated_a_bfd_session_of_three_times_100_ms_stays_up() {
    let (mut lab, _transfer, _flood) = crowded(NETWORK);
    let files = tempfile::TempDir::new().unwrap();
    for (node, own, peer) in [("r0", 1, 2), ("r1", 2, 1)] {
        let path = files.path().join(node).display().to_string();
        let settings = format!(
            "log \"{path}.log\" all; router id 192.0.2.{own}; protocol device {{}}
             protocol bfd {{ debug {{ events }}; interface \"*\" {{ interval 100 ms; multiplier 3; }};
             neighbor 192.0.2.{peer}; }}"
        );
        fs::write(&path, settings).unwrap();
        let bird = format!("exec timeout 100 \"${{BIRD:-bird}}\" -f -c {path} -s {path}.socket");
        lab.spawn(lab.exec(node, &bird));
    }
    let logs = || {
        ["r0.log", "r1.log"].map(|it| fs::read_to_string(files.path().join(it)).unwrap_or_default())
    };
    eventually(logs, |logs| logs.iter().all(|log| log.contains("to Up")));
    let sent = || lab.class("r0", "to-r1", Class::NetworkControl).0;
    let goal = sent() + 100.0;
    eventually(sent, |sent| *sent > goal);
    assert!(logs().iter().all(|log| !log.contains("from Up")), "{:?}", logs());
}

#[test]
#[ignore = "needs root"]
fn layer_2_protocols_pass_a_flood_and_keep_their_transmit_timestamps() {
    let (lab, _transfer, _flood) = crowded(NETWORK);
    let socket = lab
        .place("r0")
        .enter(|| packet_socket(Netlink::open().unwrap().interface("to-r1").unwrap().index));
    // The flood would fill its buffer, which the timestamps need.
    const RETURN: u16 = 6;
    socket.attach_filter(&[SockFilter::new(RETURN, 0, 0, 0)]).unwrap();
    socket.set_recv_buffer_size(1 << 20).unwrap();
    let flags = libc::SOF_TIMESTAMPING_TX_SOFTWARE | libc::SOF_TIMESTAMPING_SOFTWARE;
    let (fd, value) = (socket.as_raw_fd(), (&raw const flags).cast());
    // SAFETY: the kernel reads the four bytes of `flags`.
    let status = unsafe { libc::setsockopt(fd, libc::SOL_SOCKET, libc::SO_TIMESTAMPING, value, 4) };
    assert_eq!(status, 0);
    let sent = || lab.class("r0", "to-r1", Class::NetworkControl).0;
    let (ptp, lldp, lacp, stp) =
        ([0x88, 0xf7, 0, 0], [0x88, 0xcc, 0, 0], [0x88, 9, 1, 1], [0, 38, 0x42, 0x42]);
    for kind in [ptp, lldp, lacp, stp] {
        let before = sent();
        for _ in 0..10 {
            socket
                .send(
                    &[&[1, 0x80, 0xc2, 0, 0, 0xe, 2, 0, 0, 0, 0, 1][..], &kind, &[0; 44]].concat(),
                )
                .unwrap();
            let mut copy = [MaybeUninit::uninit(); 64];
            eventually(|| socket.recv_with_flags(&mut copy, libc::MSG_ERRQUEUE), Result::is_ok)
                .unwrap();
        }
        assert!(sent() - before >= 10.0, "{kind:x?}");
    }
}
