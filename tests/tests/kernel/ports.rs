//! What the agent does to an interface, and what it leaves alone.

use std::fs::File;
use std::io::{Read, Write};
use std::os::fd::{AsFd, AsRawFd};

use tcpslice_tests::command::{Run, loaded};
use tcpslice_tests::eventually;
use tcpslice_tests::lab::{Lab, NETWORK};
use tcpslice_user::bpf::{self, Object, sys};
use tcpslice_user::netlink::Netlink;

const RECIPE_OF_FORMAT_1: &str = "
    tc qdisc replace dev eth1 root handle 7472: tbf rate 100mbit burst 4000 limit 625000 peakrate 1tbit mtu 1522
    tc qdisc add dev eth1 parent 7472:1 handle 7473: htb default 3
    tc class add dev eth1 parent 7473: classid 7473:ff htb rate 1tbit quantum 1514
    tc class add dev eth1 parent 7473:ff classid 7473:1 htb rate 1tbit prio 0 quantum 1514
    tc class add dev eth1 parent 7473:ff classid 7473:2 htb rate 2500kbit ceil 1tbit prio 1 quantum 1514
    tc class add dev eth1 parent 7473:ff classid 7473:3 htb rate 300kbit ceil 1tbit prio 2 quantum 1514";

const DIVISOR: &str = "cat /proc/sys/net/ipv4/tcp_tso_win_divisor";

#[test]
#[ignore = "needs root"]
fn unshared_other_programs_run_beside_ours_and_outlive_a_detach_that_restores_all() {
    let mut lab = Lab::up(NETWORK);
    let arguments = lab.kill("agent-r0");
    lab.exec("r0", "tcpslice agent --detach").ok();
    assert!(!lab.exec("r0", "tc qdisc show dev to-r1").ok().contains("tbf"));

    // The lab's probe counts segments, and stands in for someone else's program.
    let mut theirs = Object::open(bpf::PROBE, &bpf::Options::default()).unwrap();
    let (program, pin) =
        (theirs.program("ts_lab_depart").unwrap(), lab.marker_pins("r1").join("theirs"));
    sys::pin(program.as_fd(), &pin).unwrap();
    lab.exec("r0", &format!("tc qdisc add dev to-r1 clsact; tc filter add dev to-r1 egress pref 1 bpf da object-pinned {}", pin.display())).ok();
    const TCX_EGRESS: u32 = 47;
    let link = lab.place("r0").enter(|| {
        sys::create_link(
            program.as_fd(),
            Netlink::open().unwrap().interface("to-r1").unwrap().index,
            TCX_EGRESS,
            0,
        )
    });
    let (sent, runs_per_packet) =
        (theirs.map::<u32, u64>("ts_lab_sent").unwrap(), if link.is_ok() { 2 } else { 1 });

    lab.revive("agent-r0", &arguments);
    lab.await_health();
    let transfer = lab.transfer("a", "s", 5201);
    lab.await_mbit(&transfer, 19.4);
    let assert_theirs_run = || {
        let counted = || sent.get(&transfer.client.local_addr().unwrap().port().into()).unwrap();
        transfer.send_only(0);
        let before = counted();
        transfer.send_only(1448 * 500);
        assert!(counted() - before >= 500 * runs_per_packet);
    };
    assert_theirs_run();
    assert!(lab.agent_metric("r0", "marked_packets_total") > 0.0);

    lab.exec("r0", "tcpslice agent --detach").ended().assert_cannot_run("still running");
    assert_eq!(lab.exec("a", DIVISOR).ok(), "255\n");
    for node in ["r0", "r1", "a", "b", "s"] {
        lab.kill(&format!("agent-{node}"));
        lab.exec(node, "tcpslice agent --detach").ok();
    }
    assert_theirs_run();
    assert_eq!(lab.exec("a", DIVISOR).ok(), "3\n");
    assert!(!lab.exec("r0", "tc qdisc show dev to-r1").ok().contains("tbf"));
    transfer.finish();
    eventually(|| loaded("prog", "ts_") - loaded("prog", "ts_lab"), |ours| *ours == 0);
}

#[test]
#[ignore = "needs root"]
fn an_operators_queues_are_never_replaced_and_are_checked_against_the_guide() {
    let mut lab = Lab::up(&NETWORK.replacen("20mbit", "100mbit", 1));
    let mut arguments = lab.kill("agent-r0");
    lab.exec("r0", "tcpslice agent --detach; tc qdisc add dev to-r1 root handle 1: pfifo").ok();
    let await_problem = |lab: &Lab, text: &str| {
        eventually(
            || lab.status(),
            |status| {
                status["links"][0]["problem"].to_string().contains(text)
                    && status["healthy"] == false
            },
        );
        assert!(lab.exec("r0", "tc qdisc show dev to-r1").ok().contains("pfifo 1:"));
    };
    lab.revive("agent-r0", &arguments);
    await_problem(&lab, "will not replace");

    lab.kill("agent-r0");
    arguments.push("--queues=check".to_owned());
    lab.revive("agent-r0", &arguments);
    await_problem(&lab, "not a tbf");
    let transfer = lab.transfer("a", "s", 5201);
    lab.await_state(&transfer, "node-fault");

    let guide =
        include_str!("../../../docs/deployment.md").lines().filter(|line| line.starts_with("tc "));
    for recipe in [guide.collect::<Vec<_>>().join("\n").as_str(), RECIPE_OF_FORMAT_1] {
        lab.exec("r0", "tc qdisc del dev to-r1 root").ok();
        lab.await_state(&transfer, "node-fault");
        lab.exec("r0", &recipe.replace("eth1", "to-r1")).ok();
        lab.await_mbit(&transfer, 20.0);
    }
    for (change, problem) in [
        ("parent 7473:1 pfifo limit 5", "it holds 7570 B"),
        ("parent 7473:1 tbf rate 1gbit burst 9000 limit 900000", "it is a tbf"),
        ("root handle 7472: tbf rate 100mbit burst 4000 limit 625000", "super-packets"),
    ] {
        lab.exec("r0", &format!("tc qdisc replace dev to-r1 {change}")).ok();
        eventually(|| lab.status()["links"][0]["problem"].to_string(), |it| it.contains(problem));
    }
    lab.kill("agent-r0");
    assert!(
        lab.exec("r0", "tcpslice agent --detach; tc qdisc show dev to-r1")
            .ok()
            .contains("htb 7473:")
    );
}

#[test]
#[ignore = "needs root"]
fn queues_that_someone_deletes_come_back() {
    let lab = Lab::up(NETWORK);
    lab.exec("r0", "tc qdisc del dev to-r1 root").ok();
    eventually(
        || lab.exec("r0", "tc qdisc show dev to-r1").ok(),
        |qdiscs| qdiscs.matches("parent 7473:").count() == 9,
    );
    assert!(lab.log("agent-r0").contains("setting the queues up again"));
}

fn open_tun(name: &str) -> File {
    let tun = File::options().read(true).write(true).open("/dev/net/tun").unwrap();
    let mut request = [0_u8; size_of::<libc::ifreq>()];
    request[..name.len()].copy_from_slice(name.as_bytes());
    request[libc::IFNAMSIZ..][..2]
        .copy_from_slice(&((libc::IFF_TUN | libc::IFF_NO_PI) as i16).to_ne_bytes());
    // SAFETY: the request has the size of the struct that the kernel reads and writes.
    assert_eq!(unsafe { libc::ioctl(tun.as_raw_fd(), libc::TUNSETIFF, request.as_mut_ptr()) }, 0);
    tun
}

#[test]
#[ignore = "needs root"]
fn a_device_without_an_ethernet_header_is_marked_as_any_other() {
    let lab = Lab::up(NETWORK);
    lab.exec("r0", "ip link del to-r1").ok();
    let tuns = [("r0", "to-r1", "s"), ("r1", "to-r0", "a")].map(|(node, name, beyond)| {
        let tun = lab.place(node).enter(|| open_tun(name));
        let routes: String = lab
            .addresses(beyond)
            .iter()
            .map(|address| format!("; ip route add {address} dev {name}"))
            .collect();
        lab.exec(node, &format!("ip link set {name} up{routes}")).ok();
        eventually(
            || lab.exec(node, &format!("tc qdisc show dev {name}")).ok(),
            |qdiscs| qdiscs.contains("htb"),
        );
        tun
    });
    for (from, to) in [(0, 1), (1, 0)] {
        let (mut from, mut to, mut packet) =
            (tuns[from].try_clone().unwrap(), tuns[to].try_clone().unwrap(), [0; 2048]);
        // It ends when the devices are deleted.
        std::thread::spawn(move || {
            while from.read(&mut packet).and_then(|bytes| to.write(&packet[..bytes])).is_ok() {}
        });
    }
    for address in lab.addresses("s") {
        let transfer = tcpslice_tests::transfer::Transfer::start(
            &lab.place("a"),
            &lab.place("s"),
            (address, 5201).into(),
        );
        lab.await_marks(&transfer, 19.4);
        transfer.finish();
    }
    lab.exec("r0", "ip link del to-r1").ok();
    lab.exec("r1", "ip link del to-r0").ok();
}

#[test]
#[ignore = "needs root"]
fn a_rated_link_that_is_down_is_a_problem_at_both_ends() {
    let lab = Lab::up(NETWORK);
    lab.await_health();
    lab.exec("r1", "ip link set to-r0 down").ok();
    let is_down = |status: &serde_json::Value, link: usize| {
        status["links"][link]["problem"].to_string().contains("the link is down")
    };
    eventually(|| lab.status(), |it| is_down(it, 0) && is_down(it, 1) && it["healthy"] == false);
    lab.exec("r1", "ip link set to-r0 up").ok();
    lab.await_health();
}
