//! Hosts that join `tcpslice up --serve`, around a switch that runs no agent.

use std::fs;
use std::net::SocketAddr;

use nix::sys::signal::Signal;
use serde_json::Value;
use socket2::Socket;
use tcpslice_common::marker::Class;
use tcpslice_tests::command::{Run, list, number};
use tcpslice_tests::exchange::Service;
use tcpslice_tests::rack::Rack;
use tcpslice_tests::transfer::Transfer;
use tcpslice_tests::{eventually, file_of, pause, unless_stalled};

/// Slow enough for an emulated CPU.
const MBIT: f64 = 20.0;
const SLICES: &str = "slices.queries = { match = { ports = 5432 }, delay = '20ms' }\n\
                      slices.backup = { match = { ports = '5201-5210' } }\n";

/// Until its sender reads the marks of the receiver's marker.
#[track_caller]
fn await_paced(rack: &Rack, transfer: &Transfer) -> Value {
    let is_paced = |flow: &Value| {
        flow["state"] == "watched" && flow["mark_share"].as_f64().is_some_and(|share| share > 0.0)
    };
    eventually(|| rack.lab.flow(transfer), is_paced)
}

#[track_caller]
fn await_member(rack: &Rack, name: &str, state: &str) -> Value {
    eventually(|| rack.member(name), |member| member["state"] == state)
}

#[track_caller]
fn assert_refused(rack: &Rack, host: &str, flags: &str, cause: &str) {
    let ended = rack.up_command(host, flags).ended();
    assert!(ended.code == Some(2) && ended.stderr.contains(cause), "{ended:?}");
    assert!(
        !ended.stderr.contains("tcpslice1_A")
            && !rack.lab.exec(host, "tc qdisc").ok().contains("tbf")
    );
}

/// The median of what waits at the switch's port to `db`, in bytes.
fn switchs_queue(rack: &Rack) -> f64 {
    let look = |_| {
        let qdiscs = rack.lab.exec("bridge", "tc -s -j qdisc show dev to-db root").ended().json();
        number(&qdiscs[0]["backlog"])
    };
    let mut seen: Vec<f64> = (0..21).map(look).collect();
    seen.sort_by(f64::total_cmp);
    seen[10]
}

#[test]
#[ignore = "needs root"]
fn members_pace_for_the_receivers_port_and_strangers_are_shaped_where_they_arrive() {
    let rack = Rack::with_members(MBIT, SLICES);
    let lab = &rack.lab;
    let listed = await_member(&rack, "a", "up");
    assert!(listed["addresses"] == Value::from(["10.0.0.2", "fd00::2"]), "{listed}");
    assert!(listed["interface"] == "eth0" && listed["in_bps"] == 20e6, "{listed}");
    let over_ipv6 = (lab.addresses("db")[1], 5_202).into();
    let transfers = [
        lab.transfer("a", "db", 5_201),
        Transfer::start(&lab.place("b"), &lab.place("db"), over_ipv6),
    ];
    for transfer in &transfers {
        let is_half = |flow: &Value| (8e6..9.5e6).contains(&number(&flow["rate_bps"]));
        eventually(|| await_paced(&rack, transfer), is_half);
    }
    // The port holds 62 kB.
    unless_stalled(5.0, || switchs_queue(&rack), |bytes| *bytes < 5_000.0);
    assert_eq!(lab.drops("bridge", "to-db"), 0);
    eventually(|| lab.slice("backup"), |slice| slice["state"] == "watched");

    drop(transfers);
    let stranger = lab.transfer("c", "db", 5_301);
    stranger.await_more(3_000_000);
    assert!(lab.class("db", &lab.ifb("db"), Class::BestEffort).0 > 2_000.0);
    assert!(stranger.mbit_over(1.0) < MBIT * 0.95);
}

#[test]
#[ignore = "needs root"]
fn a_token_works_once_and_in_time_and_only_with_its_own_controller() {
    let mut rack = Rack::new(MBIT);
    rack.serve(SLICES, "");
    let join = |token: &str| format!("--join {token}");
    let (token, brief) = (rack.token(), rack.lab.tcpslice(&["token", "--valid-for", "1s"]).ok());
    assert_refused(&rack, "a", "--join", "holds no membership");
    assert_refused(&rack, "a", "--join secret", "that is not a token");
    assert_refused(&rack, "a", &join(&token[..token.len() - 9]), "cut short or mistyped");
    pause(2.0);
    assert_refused(&rack, "a", &join(&brief), "the token expired");

    let file = file_of(&format!("{}\r\n{}\r\n", &token[..50], &token[50..]));
    rack.start("a", &format!("--join-file {}", file.path().display()));
    assert_refused(&rack, "b", &join(&token), "has been used, by `a`");
    let key = fs::read_to_string(rack.state("a").join("member.pem")).unwrap();
    for secret in [key.lines().nth(1).unwrap(), &token[10..]] {
        let mut kept = fs::read_dir(rack.state("db")).unwrap().map(|it| it.unwrap().path());
        assert!(kept.all(|path| !fs::read_to_string(path).unwrap().contains(secret)));
        assert!(rack.members.values().all(|up| !up.said().contains(secret)));
    }

    let token = rack.token();
    rack.members.get_mut("db").unwrap().end(Signal::SIGINT);
    fs::remove_dir_all(rack.state("db")).unwrap();
    rack.serve(SLICES, "");
    assert_refused(&rack, "b", &join(&token), "not the one that made the token");
}

#[test]
#[ignore = "needs root"]
fn a_member_gets_neither_the_name_nor_the_address_of_another() {
    let mut rack = Rack::new(MBIT);
    rack.serve(SLICES, "");
    rack.join("a");
    let token = rack.token();
    for (name, cause) in [
        ("a", "another member has the name"),
        ("db", "another member has the name"),
        ("switch", "is kept for the switch"),
    ] {
        assert_refused(&rack, "b", &format!("--node {name} --join {token}"), cause);
    }
    // It would answer for the address too, which is no matter of ours.
    rack.lab
        .exec("b", "sysctl -w net.ipv4.conf.all.arp_ignore=2; ip address add 10.0.0.2/32 dev eth0")
        .ok();
    rack.start("b", &format!("--join {token}"));
    assert_eq!(rack.member("b")["addresses"], Value::from(["10.0.0.3", "fd00::3"]));
    let warnings = rack.lab.status()["warnings"].to_string();
    assert!(warnings.contains("member b reports 10.0.0.2, which a holds"), "{warnings}");
    let identity = rack.state("b").join("member.pem");
    for command in ["token", "remove a", "reload"] {
        let script =
            format!("tcpslice {command} --controller 10.0.0.1 --identity {}", identity.display());
        rack.lab.exec("b", &script).ended().assert_cannot_run("operator");
    }
}

#[test]
#[ignore = "needs root"]
fn members_survive_restarts_and_new_addresses_until_they_are_removed() {
    let mut rack = Rack::with_members(MBIT, SLICES);
    let transfer = rack.lab.transfer("a", "db", 5_201);
    await_paced(&rack, &transfer);
    rack.members.get_mut("db").unwrap().end(Signal::SIGKILL);
    rack.serve(SLICES, "");
    rack.members.get_mut("a").unwrap().end(Signal::SIGTERM);
    rack.start("a", "--join");
    await_paced(&rack, &transfer);

    rack.lab.exec("b", "ip address add 10.0.0.33/24 dev eth0").ok();
    eventually(|| rack.member("b")["addresses"].to_string(), |it| it.contains("10.0.0.33"));
    let bind = |socket: &Socket| socket.bind(&SocketAddr::from(([10, 0, 0, 33], 0)).into());
    let (lab, to) = (&rack.lab, rack.lab.address("db", 5_202));
    let moved = Transfer::start_with(&lab.place("b"), &lab.place("db"), to, bind, |_| Ok(()));
    await_paced(&rack, &moved);
    drop(moved);

    assert_eq!(rack.members.get_mut("b").unwrap().end(Signal::SIGINT), Some(0));
    await_member(&rack, "b", "away");
    rack.start("b", "--join");
    await_member(&rack, "b", "up");
    rack.lab.tcpslice(&["remove", "bb"]).ended().assert_cannot_run("`b`");
    rack.lab.tcpslice(&["remove", "b"]).ok();
    let removed = rack.members.get_mut("b").unwrap();
    assert_eq!(removed.process.wait().unwrap().code(), Some(2));
    assert!(removed.said().contains("has been removed"), "{}", removed.said());
    assert!(rack.member("b").is_null() && !rack.lab.exec("b", "tc qdisc").ok().contains("tbf"));
    assert_refused(&rack, "b", "--join", "holds no membership");
    rack.join("b");
    await_paced(&rack, &transfer);
    transfer.finish();
}

#[test]
#[ignore = "needs root"]
fn unemulated_a_standby_takes_over_the_members_and_the_tokens() {
    let mut rack = Rack::new(MBIT);
    let data = rack.state("etcd");
    let etcd = format!(
        "exec ${{ETCD_PROGRAM:-etcd}} --data-dir {} --listen-client-urls http://10.0.0.4:2379 \
         --advertise-client-urls http://10.0.0.4:2379 2>/dev/null",
        data.display()
    );
    let etcd = rack.lab.exec("c", &etcd);
    rack.lab.spawn(etcd);
    let flags = "--etcd http://10.0.0.4:2379";
    rack.serve(SLICES, flags);
    rack.join("a");
    fs::create_dir(rack.state("b")).unwrap();
    fs::copy(rack.state("db").join("ca.pem"), rack.state("b").join("ca.pem")).unwrap();
    let (file, socket) = (file_of(SLICES), rack.state("b.sock").display().to_string());
    let file = file.path().display();
    rack.start("b", &format!("{file} --serve 10.0.0.3:7473 --listen {socket} {flags}"));
    eventually(|| rack.lab.status()["standbys"].clone(), |it| list(it).len() == 1);
    let (token, transfer) = (rack.token(), rack.lab.transfer("a", "b", 5_201));
    await_paced(&rack, &transfer);

    rack.members.get_mut("db").unwrap().end(Signal::SIGKILL);
    rack.lab.controllers = Some(socket);
    await_member(&rack, "a", "up");
    await_paced(&rack, &transfer);
    rack.start("c", &format!("--join {token}"));
    await_paced(&rack, &rack.lab.transfer("c", "b", 5_202));
    transfer.finish();
}

/// At this rate the shapers' timers are often late, and their queues longer than calculated.
#[test]
#[ignore = "needs root"]
fn unemulated_replies_that_fill_a_fast_port_stay_in_order() {
    let rack = Rack::with_members(500.0, SLICES);
    let lab = &rack.lab;
    // A real device hands each flow to one CPU, where a veth reorders packets by itself.
    let steer = "unshare -m sh -ec 'mount -t sysfs none /sys
        for queue in /sys/class/net/*/queues/rx-0; do echo 1 >$queue/rps_cpus; done'";
    ["bridge", "a"].into_iter().for_each(|node| _ = lab.exec(node, steer).ok());
    let service = Service::start(&lab.place("db"), lab.address("db", 5_432), None);
    let mut clients = [(); 8].map(|()| service.connect(&lab.place("a")));
    std::thread::scope(|scope| {
        for client in &mut clients {
            scope.spawn(|| (0..40).for_each(|_| _ = client.ask(300_000)));
        }
    });
    let [resent, sent] = ["TcpRetransSegs", "TcpOutSegs"].map(|name| lab.tcp_counter("db", name));
    assert!(resent * 200 < sent, "{resent} of {sent}");
}
