//! What leaves the last marker with which ECN bits.

use socket2::Socket;
use tcpslice_common::abi::class_id;
use tcpslice_common::marker::{Class, Policy, Role, TokenBucket};
use tcpslice_common::units::Bps;
use tcpslice_tests::command::Run;
use tcpslice_tests::frames::Frame;
use tcpslice_tests::lab::{Lab, NETWORK};
use tcpslice_tests::marker::{LooseMarker, test_run};
use tcpslice_tests::transfer::Transfer;

const NOT_ECT: u8 = 0;
const ECT_0: u8 = 2;
const CE: u8 = 3;

fn of_two_hops(network: &str) -> String {
    network.replace(r#"["r1", "s"] }"#, r#"["r1", "s"], rate = ["40mbit", "none"] }"#)
}

/// What arrives at `node` and is `such`: Not-ECT, ECT(1), ECT(0) and CE.
fn count_bits<'a>(lab: &'a Lab, node: &'a str, such: &str) -> impl Fn() -> [f64; 4] + use<'a> {
    let counts = ["not-ect", "ect1", "ect0", "ce"]
        .map(|bits| lab.count(node, &format!("{such} ip ecn {bits}")));
    move || counts.each_ref().map(|count| count())
}

#[test]
#[ignore = "needs root"]
fn a_peer_that_declines_ecn_gets_no_ect_and_its_connection_keeps_its_promise() {
    for network in [NETWORK.to_owned(), of_two_hops(NETWORK)] {
        let lab = Lab::up(&format!("unmanaged = 's'\n{network}"));
        lab.exec("s", "echo 0 > /proc/sys/net/ipv4/tcp_ecn").ok();
        // A SYN may have ECT (RFC 8311), as it comes before the answer.
        let bits = count_bits(&lab, "s", "tcp flags & syn == 0");
        let upload = lab.transfer("a", "s", 5201);
        assert_eq!(upload.algorithms()[0], "tcpslice_no_ecn");
        lab.await_mbit(&upload, 19.4);
        lab.assert_paced(&upload);
        upload.finish();
        let download = lab.transfer("s", "a", 5202);
        assert_eq!(download.algorithms()[1], "tcpslice_no_ecn");
        download.await_more(100_000);
        let [not_ect, with_ect @ ..] = bits();
        assert!(not_ect > 1_000.0 && with_ect == [0.0; 3], "{not_ect}, {with_ect:?}");
    }
}

#[test]
#[ignore = "needs root"]
fn foreign_traffic_on_a_slices_port_keeps_its_bits_and_its_marks() {
    // The first file takes its host for managed.
    for unmanaged in ["", "unmanaged = 'a'\n"] {
        let lab = Lab::up(&format!("{unmanaged}{}", of_two_hops(NETWORK)));
        lab.exec("a", "echo 1 > /proc/sys/net/ipv4/tcp_ecn").ok();
        let mark = "ip ecn ect0 numgen inc mod 50 0 ip ecn set ce";
        let chain = "chain c { type filter hook postrouting priority 0;";
        lab.exec("a", &format!("echo 'table ip t {{ {chain} {mark}; }}; }}' | nft -f -")).ok();
        let bits = count_bits(&lab, "s", "tcp dport 5201 ip length > 200");
        let cubic = |socket: &Socket| socket.set_tcp_congestion(b"cubic");
        let [from, to] = ["a", "s"].map(|node| lab.place(node).stock());
        let transfer = Transfer::start_with(&from, &to, lab.address("s", 5201), cubic, cubic);
        transfer.await_more(3_000_000);
        let [not_ect, ect_1, ect_0, ce] = bits();
        // Only what is sent again has no ECT.
        assert!(ect_1 == 0.0 && ce > 0.0 && not_ect < ect_0 / 4.0, "{:?}", bits());
    }
}

#[test]
#[ignore = "needs root"]
fn what_goes_beyond_a_grant_leaves_without_ect_and_never_as_ect_1() {
    for network in [NETWORK.to_owned(), of_two_hops(NETWORK)] {
        let lab = Lab::up(&network);
        let transfer = lab.transfer("a", "s", 5202);
        lab.await_mbit(&transfer, 19.4);
        transfer.send_only(0);
        let bits = count_bits(&lab, "s", "tcp dport 5202");
        // Each is too short to be paced, and far beyond its burst.
        (0..20).for_each(|_| transfer.send_only(30_000));
        let [not_ect, ect_1, ..] = bits();
        assert!(not_ect > 0.0 && ect_1 == 0.0, "{:?}", bits());
    }
}

#[test]
#[ignore = "needs root"]
fn a_mark_from_upstream_that_cannot_stay_becomes_one_loss() {
    let frame = Frame::new(false);
    let bucket = TokenBucket::new(Bps(1), 1_454);
    let policy = Policy { bucket, role: Role::PoliceAndLend, is_last: true, ..Policy::default() };
    let marker = LooseMarker::with(policy, [frame.flow()]);
    let leaves_as = |bits: u8| {
        let run = test_run(marker.classifier(), &frame.with_class(bits).bytes(), 0, 0, 1);
        (run.verdict == -1).then_some(run.packet[15])
    };
    // The first is covered. The one after a mark keeps ECT, so that the receiver ends its echo.
    assert_eq!([CE, ECT_0, ECT_0].map(leaves_as), [Some(CE), Some(ECT_0), Some(NOT_ECT)]);
    assert_eq!([CE, CE, ECT_0, CE].map(leaves_as), [None, Some(NOT_ECT), Some(NOT_ECT), None]);
}

#[test]
#[ignore = "needs root"]
fn excess_that_waits_with_best_effort_cannot_be_marked_there() {
    // With no pool to borrow from, all that the bucket lacks is best effort.
    let (frame, bucket) = (Frame::new(false), TokenBucket::new(Bps(1), 1));
    let policy = Policy { bucket, role: Role::PoliceAndLend, ..Policy::default() };
    let run = LooseMarker::with(policy, [frame.flow()]).run(&frame.bytes(), 0, 0);
    assert_eq!((run.priority, run.packet[15]), (class_id(Class::BestEffort), NOT_ECT));
}
