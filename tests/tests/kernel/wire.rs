//! What the wire adds to the model: framing, TCP options and the shaper's burst.

use socket2::{Domain, Protocol, Socket, Type};
use tcpslice_tests::command::{Run, list};
use tcpslice_tests::iperf::Iperf;
use tcpslice_tests::lab::{Lab, NETWORK, PACING_STALL_MS};
use tcpslice_tests::transfer::Transfer;
use tcpslice_tests::{eventually, unless_stalled};

/// The policer demotes less than this share of its packets, once it is paced.
#[track_caller]
fn assert_demoted_below(most: f64, lab: &Lab, transfer: &Transfer) {
    lab.await_paced(transfer);
    let counts = || ["packets_total", "demoted_packets_total"].map(|it| lab.agent_metric("r0", it));
    let share = || {
        let before = counts();
        transfer.await_more(3_000_000);
        let after = counts();
        (after[1] - before[1]) / (after[0] - before[0])
    };
    unless_stalled(PACING_STALL_MS, share, |share| *share < most);
}

#[test]
#[ignore = "needs root"]
fn unemulated_overhead_is_shaped_allotted_and_paced_for_in_short_frames_too() {
    let lab = Lab::up(&NETWORK.replacen("mbit\"", "mbit\", overhead = '100B'", 1));
    let qdiscs = lab.exec("r0", "tc -j qdisc show dev to-r1 root").ended().json();
    let shaper = &list(&qdiscs)[0]["options"];
    assert!(
        shaper["overhead"] == 100 && shaper["rate"].as_u64().unwrap().abs_diff(2_500_000) < 9,
        "{shaper}"
    );
    let (from, to) = (lab.place("a"), lab.place("s"));
    let short = |socket: &Socket| socket.set_tcp_mss(700);
    let transfer = Transfer::start_with(&from, &to, lab.address("s", 5201), short, |_| Ok(()));
    lab.await_mbit(&transfer, 19.4 * 1518.0 / 1618.0);
    assert_demoted_below(0.01, &lab, &transfer);
    assert_eq!(lab.drops("r0", "to-r1"), 0);
    // 688 bytes of payload take 854 on the line.
    assert!(transfer.mbit_over(1.0) < 19.6 * 688.0 / 854.0);
}

#[test]
#[ignore = "needs root"]
fn unemulated_short_frames_come_to_be_paced_where_only_another_link_has_overhead() {
    let other = "[\"b\", \"r0\"], rate = '20mbit', overhead = '100B'";
    let lab = Lab::up(&NETWORK.replace("[\"b\", \"r0\"]", other));
    let (from, to) = (lab.place("a"), lab.place("s"));
    let short = |socket: &Socket| socket.set_tcp_mss(536);
    let transfer = Transfer::start_with(&from, &to, lab.address("s", 5201), short, |_| Ok(()));
    lab.assert_paced(&transfer);
}

#[test]
#[ignore = "needs root"]
fn unemulated_a_sender_with_mptcps_options_keeps_to_its_rate() {
    if Socket::new(Domain::IPV4, Type::STREAM, Some(Protocol::MPTCP)).is_err() {
        return eprintln!("SKIPPED: this kernel has no MPTCP");
    }
    let lab = Lab::up(NETWORK);
    let (from, to) = (lab.place("a"), lab.place("s"));
    let transfer = Transfer::start_over(
        Protocol::MPTCP,
        &from,
        &to,
        lab.address("s", 5201),
        |_| Ok(()),
        |_| Ok(()),
    );
    lab.await_mbit(&transfer, 19.4);
    assert_eq!(lab.tcp_counter("a", "MPTcpExtMPCapableSYNACKRX"), 1);
    assert_demoted_below(0.005, &lab, &transfer);
}

#[test]
#[ignore = "needs root"]
fn each_direction_is_shaped_to_its_rate_and_acks_get_their_part_of_the_slow_one() {
    let lab = Lab::up(
        &NETWORK
            .replace("rate = \"20mbit\" }", "rate = ['8mbit', '20mbit'] }")
            .replace("\"20ms", "\"50ms"),
    );
    for (node, interface, rate) in [("r0", "to-r1", "rate 8Mbit"), ("r1", "to-r0", "rate 20Mbit")] {
        assert!(lab.exec(node, &format!("tc qdisc show dev {interface} root")).ok().contains(rate));
    }
    let _iperf = Iperf::serve(&lab, "s", 5201).call(&lab, "a", "-c s --bidir");
    // iperf3's idle end keeps 1 Mbit/s of the fast link, and two share a sixteenth of the slow one.
    // Every second segment draws an ACK, and so does each mark, of which there are at most 7 Mbit/s.
    lab.await_priority(18.4, &[("r1", "to-r0")]);
    lab.await_priority(7.76 * 15.0 / 16.0 - (19.4 / 2.0 + 7.0) * 90.0 / 1518.0, &[]);
}

#[test]
#[ignore = "needs root"]
fn a_fast_link_leaves_super_packets_whole_until_a_promise_is_too_tight_for_that() {
    // A sender can fill a link of this rate, so whole super-packets are queued at the reload.
    let network = NETWORK.replace(r#"rate = "20mbit" }"#, r#"rate = "2300mbit" }"#);
    let lab = Lab::up(&network);
    let whole = lab.count("r1", "tcp dport 9000 meta length > 20000");
    let transfer = lab.transfer("b", "s", 9000);
    eventually(&whole, |count| *count > 10.0);
    std::fs::write(lab.file(), network.replace("20ms", "500us")).unwrap();
    lab.tcpslice(&["reload"]).ok();
    let whole_in_a_while = || {
        let before = whole();
        transfer.await_more(3_000_000);
        whole() - before
    };
    eventually(whole_in_a_while, |count| *count == 0.0);
    lab.await_health();
}
