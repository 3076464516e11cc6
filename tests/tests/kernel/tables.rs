//! Floods of connections.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};

use tcpslice_common::abi::SourceRecord;
use tcpslice_common::host::source::Grant;
use tcpslice_tests::command::{Run, list, number, resident_bytes};
use tcpslice_tests::eventually;
use tcpslice_tests::lab::{Lab, NETWORK, host_pins, pinned_map};

/// Connections that each say a word and get one back. They stay open.
fn open(lab: &Lab, listener: &TcpListener, count: usize) -> Vec<(TcpStream, TcpStream)> {
    let address = listener.local_addr().unwrap();
    let connect = |_| {
        let (mut client, mut server) =
            (TcpStream::connect(address).unwrap(), listener.accept().unwrap().0);
        client.write_all(b"ping").and_then(|()| server.read_exact(&mut [0; 4])).unwrap();
        server.write_all(b"pong").and_then(|()| client.read_exact(&mut [0; 4])).unwrap();
        (client, server)
    };
    lab.place("b").enter(|| (0..count).map(connect).collect())
}

fn listen(lab: &Lab) -> TcpListener {
    lab.place("s").enter(|| TcpListener::bind(lab.address("s", 5210))).unwrap()
}

#[test]
#[ignore = "needs root"]
fn unemulated_unshared_ten_thousand_short_connections_leave_maps_and_memory_as_they_were() {
    let lab = Lab::up(&NETWORK.replace("20mbit", "1gbit").replace("\"1mbit", "\"100kbit"));
    let listener = listen(&lab);
    let entries = || {
        let prices = |node: &str| lab.prices(node).entries().unwrap().len();
        let sources = pinned_map::<u64, SourceRecord>(host_pins().join("ts_sources"))
            .entries()
            .unwrap()
            .len();
        let grants =
            pinned_map::<u64, Grant>(host_pins().join("ts_grants")).entries().unwrap().len();
        [sources, grants, prices("r0"), prices("r1"), list(&lab.status()["flows"]).len()]
    };
    let memory = || {
        ["controller", "agent-b", "agent-s", "agent-r0"]
            .map(|daemon| resident_bytes(lab.process(daemon)))
    };
    let churn = |batches: usize| {
        for _ in 0..batches {
            let _open = open(&lab, &listener, 200);
            // An agent reports a quiet connection once it is 300 ms old.
            tcpslice_tests::pause(0.35);
        }
        eventually(entries, |entries| *entries == [0; 5]);
    };
    // The first round grows tables, buffers and each thread's heap to their working size. That
    // follows the rare moments at which most work coincides, so a shorter round would not do.
    let [(earlier, before), (in_all, after)] = [(); 2].map(|()| {
        churn(50);
        let admitted = tcpslice_tests::command::metric(
            &lab.place("r0").metrics(9473),
            "tcpslice_admissions_total{result=\"admitted\"}",
        );
        (admitted, memory())
    });
    let admitted = in_all - earlier;
    assert!(admitted > 2_000.0, "only {admitted} lived long enough to be admitted");
    println!("{admitted} admitted; memory went from {before:?} to {after:?}");
    // A connection's record alone has over 200 bytes.
    assert!(
        before.iter().zip(after).all(|(before, after)| after < before + 1_000_000),
        "{before:?}, {after:?}"
    );
}

#[test]
#[ignore = "needs root"]
fn unshared_a_full_host_table_evicts_no_admitted_flow_and_is_counted() {
    let mut lab = Lab::up(NETWORK);
    let mut agents =
        ["a", "b", "s"].map(|node| (format!("agent-{node}"), lab.kill(&format!("agent-{node}"))));
    for node in ["a", "b", "s"] {
        lab.exec(node, "tcpslice agent --detach").ok();
    }
    for (daemon, arguments) in &mut agents {
        arguments.push("--max-sources=8".to_owned());
        lab.revive(daemon, arguments);
    }
    lab.await_health();
    let admitted = lab.transfer("a", "s", 5201);
    lab.await_mbit(&admitted, 19.4);
    let _flood = open(&lab, &listen(&lab), 50);
    let overflows = || {
        list(&lab.status()["agents"]).iter().map(|agent| number(&agent["overflows"])).sum::<f64>()
    };
    // The table holds the admitted connection's two ends, and six more.
    eventually(overflows, |overflows| *overflows == 94.0);
    let logged =
        || agents.iter().map(|(it, _)| lab.log(it).matches("ts_sources has no room").count()).sum();
    let lines: usize = eventually(logged, |lines| *lines > 0);
    assert!(lines <= 3, "94 faults gave {lines} lines");
    // Idle connections together keep a sixteenth of the link.
    lab.await_mbit(&admitted, 19.4 * 15.0 / 16.0);
    admitted.finish();
}

#[test]
#[ignore = "needs root"]
fn connections_past_max_flows_run_as_best_effort_and_are_counted() {
    let lab = Lab::up(&format!("{NETWORK}[control]\nmax_flows = 1"));
    let admitted = lab.transfer("a", "s", 5201);
    lab.await_mbit(&admitted, 19.4);
    let _flood = open(&lab, &listen(&lab), 20);
    let status = eventually(|| lab.status(), |status| number(&status["untracked"]) >= 40.0);
    assert_eq!(list(&status["flows"]).len(), 1);
    lab.await_mbit(&admitted, 19.4);
}

#[test]
#[ignore = "needs root"]
fn unshared_syns_that_never_complete_take_no_entry() {
    let lab = Lab::up(NETWORK);
    let _listener = listen(&lab);
    lab.exec("b", "nft 'add table ip t; add chain ip t c { type filter hook input priority 0; }; add rule ip t c tcp sport 5210 counter drop'").ok();
    let connect = |_| {
        let socket =
            socket2::Socket::new(socket2::Domain::IPV4, socket2::Type::STREAM.nonblocking(), None)
                .unwrap();
        assert!(socket.connect(&lab.address("s", 5210).into()).is_err());
        socket
    };
    let _syns: Vec<_> = lab.place("b").enter(|| (0..100).map(connect).collect());
    eventually(
        || lab.exec("s", "ss -tanH state syn-recv").ok().lines().count(),
        |half_open| *half_open == 100,
    );
    assert_eq!(
        pinned_map::<u64, SourceRecord>(host_pins().join("ts_sources")).entries().unwrap().len(),
        0
    );
}
