//! Slices inside VXLAN, live, and inside Geneve and GTP-U, as built frames.

use std::collections::BTreeSet;

use tcpslice_common::abi::class_id;
use tcpslice_common::marker::{Class, Policy, Role, TokenBucket};
use tcpslice_common::units::Bps;
use tcpslice_tests::command::{Run, list, number};
use tcpslice_tests::eventually;
use tcpslice_tests::frames::{Frame, TUNNELS};
use tcpslice_tests::iperf::Iperf;
use tcpslice_tests::lab::{Lab, NETWORK};
use tcpslice_tests::marker::{LooseMarker, test_run};

const NOT_ECT: u8 = 0;
const ECT_1: u8 = 1;
const ECT_0: u8 = 2;
const CE: u8 = 3;

/// The inner and the outer frame, in each pair of IP versions.
fn versions() -> impl Iterator<Item = (Frame, Frame)> {
    let pairs = [(false, false), (false, true), (true, false), (true, true)].into_iter();
    pairs.map(|(inner, outer)| (Frame::new(inner), Frame::new(outer)))
}

fn marking_all() -> Policy {
    Policy { share_ppb: 1_000_000_000, role: Role::Follow, ..Policy::default() }
}

#[test]
#[ignore = "needs root"]
fn a_mark_goes_where_the_tunnels_end_will_deliver_it_and_outer_headers_count() {
    let marker = LooseMarker::with(marking_all(), versions().map(|(inner, _)| inner.flow()));
    for ((inner, outer), tunnel) in versions().flat_map(|it| TUNNELS.map(|kind| (it.clone(), kind)))
    {
        let wrap = |[within, around]: [u8; 2]| {
            outer.with_class(around).carrying(tunnel, &inner.with_class(within).bytes())
        };
        for (before, after, class) in [
            ([ECT_0, ECT_0], [ECT_0, CE], Class::Guaranteed),
            ([ECT_0, CE], [ECT_0, CE], Class::Guaranteed),
            ([CE, ECT_0], [CE, ECT_0], Class::Guaranteed),
            // A tunnel that carries no ECN would lose an outer mark, or drop the packet.
            ([ECT_0, NOT_ECT], [CE, NOT_ECT], Class::Guaranteed),
            ([NOT_ECT, ECT_0], [NOT_ECT, ECT_0], Class::BestEffort),
        ] {
            let (counted, run) =
                (marker.meter(inner.flow()).bytes, marker.run(&wrap(before), 0, 0));
            assert!(
                run.packet == wrap(after) && run.priority == class_id(class),
                "{tunnel:?} {before:?}"
            );
            assert_eq!(marker.meter(inner.flow()).bytes - counted, run.packet.len() as u64);
        }
    }
}

fn ones_complement_sum(bytes: &[u8]) -> u32 {
    bytes.chunks(2).map(|pair| u32::from(pair[0]) << 8 | u32::from(pair[1])).sum::<u32>() % 0xffff
}

#[test]
#[ignore = "needs root"]
fn the_policers_verdict_outlasts_the_tunnel_even_for_a_sender_that_forges_ce() {
    let empty =
        Policy { bucket: TokenBucket::new(Bps(1), 1), role: Role::Police, ..Policy::default() };
    let flows = || versions().map(|(inner, _)| inner.flow());
    let (first, later) =
        (LooseMarker::with(empty, flows()), LooseMarker::with(marking_all(), flows()));
    for (inner, outer) in versions() {
        let wrap = |within: u8, around: u8| {
            outer.with_class(around).carrying(TUNNELS[0], &inner.with_class(within).bytes())
        };
        let honest = first.run(&wrap(ECT_0, ECT_0), 0, 0).packet;
        assert!(honest == wrap(ECT_0, ECT_1));
        assert_ne!(later.run(&honest, 0, 0).priority, class_id(Class::Guaranteed));
        // The first of a run of marks is dropped.
        assert_ne!(test_run(first.classifier(), &wrap(CE, ECT_0), 0, 0, 1).verdict, -1);
        assert!(first.run(&wrap(CE, ECT_0), 0, 0).packet == wrap(ECT_1, ECT_1));

        // Under a checksum, what it covers keeps its sum.
        let (mut forged, inner_at) = (wrap(CE, ECT_0), wrap(CE, ECT_0).len() - inner.bytes().len());
        forged[inner_at - 9] = 1;
        let unwrapped = first.run(&forged, 0, 0).packet.split_off(inner_at);
        assert_eq!(ones_complement_sum(&unwrapped), ones_complement_sum(&forged[inner_at..]));
        assert_ne!(later.run(&unwrapped, 0, 0).priority, class_id(Class::Guaranteed));
    }
}

#[test]
#[ignore = "needs root"]
fn malformed_and_nested_tunnels_are_counted_and_pass_as_best_effort() {
    let marker = LooseMarker::with(marking_all(), versions().map(|(inner, _)| inner.flow()));
    let endless =
        [[0x34, 0xff, 0, 0, 0, 0, 0, 42, 0, 0, 0, 0x85].to_vec(), [1, 0, 0, 0x85].repeat(9)]
            .concat();
    let malformed: [(u16, &[u8], bool); 6] = [
        (4789, &[0, 0, 0, 0, 0, 0, 42, 0], true),
        (6081, &[0x40, 0, 0x65, 0x58, 0, 0, 42, 0], true),
        (6081, &[0, 0, 0x08, 0x00, 0, 0, 42, 0], true),
        (2152, &[0x50, 0xff, 0, 0, 0, 0, 0, 42], false),
        (2152, &[0x34, 0xff, 0, 0, 0, 0, 0, 42, 0, 0, 0, 0x85, 0, 0, 0, 0], false),
        (2152, &endless, false),
    ];
    for (inner, outer) in versions() {
        let inner = inner.bytes();
        let mut frames = Vec::from(malformed.map(|tunnel| outer.carrying(tunnel, &inner)));
        for tunnel in TUNNELS {
            frames.push(outer.carrying(tunnel, &outer.carrying(TUNNELS[0], &inner)));
            // Cut inside the inner header, and shorter than that says.
            frames.extend([30, 200].map(|bytes| outer.carrying(tunnel, &inner[..bytes])));
        }
        for (index, frame) in frames.iter().enumerate() {
            let before = marker.maps.skipped().unreadable;
            let run = marker.run(frame, class_id(Class::Guaranteed), 0);
            assert!(run.packet == *frame && run.priority == class_id(Class::BestEffort), "{index}");
            assert_eq!(marker.maps.skipped().unreadable, before + 1, "{index}");
        }
    }
}

/// Moves all traffic to `beyond` into a VXLAN between two nodes. The file knows nothing of it.
fn dig(lab: &Lab, [near, far]: [&str; 2], beyond: [&str; 2], over_ipv6: bool) {
    let underlay = if over_ipv6 { ["fd99::1", "fd99::2"] } else { ["10.99.0.1", "10.99.0.2"] };
    let via = if over_ipv6 { "via fe80::1" } else { "via 169.254.0.1 onlink" };
    let chain = ["a", "r0", "r1", "s"];
    let [first, last] = [near, far].map(|node| chain.iter().position(|it| *it == node).unwrap());
    for pair in chain[first..=last].windows(2) {
        for (node, next, address) in
            [(pair[0], pair[1], underlay[1]), (pair[1], pair[0], underlay[0])]
        {
            lab.exec(node, &format!("ip route add {address} {via} dev to-{next}")).ok();
        }
    }
    for (side, node) in [near, far].into_iter().enumerate() {
        let (own, peer, addresses) =
            (underlay[side], underlay[1 - side], lab.addresses(beyond[side]));
        let (mac, peer_mac, sources) = (side + 1, 2 - side, lab.addresses(node));
        let script = format!(
            "ip address add {own} dev lo
             ip link add vx address 02:00:00:00:00:0{mac} mtu {} up type vxlan id 42 local {own} remote {peer} dstport 4789
             ip neighbour add 169.254.0.1 lladdr 02:00:00:00:00:0{peer_mac} dev vx
             ip neighbour add fe80::1 lladdr 02:00:00:00:00:0{peer_mac} dev vx
             ip route replace {} via 169.254.0.1 onlink dev vx src {}
             ip route replace {} via fe80::1 dev vx src {}",
            if over_ipv6 { 1430 } else { 1450 },
            addresses[0], sources[0], addresses[1], sources[1],
        );
        lab.exec(node, &script).ok();
    }
}

#[track_caller]
fn assert_policed_for(lab: &Lab, node: &str, tunnel_bytes: u16) {
    let policies = lab.prices(node).entries().unwrap().into_iter().map(|(_, it)| it.policy);
    let found: BTreeSet<u16> =
        policies.filter(|it| it.role.polices()).map(|it| it.tunnel_bytes).collect();
    assert_eq!(found, [tunnel_bytes].into());
}

#[test]
#[ignore = "needs root"]
fn hosts_that_talk_through_vxlan_are_guaranteed_and_pace_for_its_headers() {
    for over_ipv6 in [false, true] {
        let lab = Lab::up(NETWORK);
        dig(&lab, ["a", "s"], ["s", "a"], over_ipv6);
        for (flags, hop) in [("-4", ("r0", "to-r1")), ("-6 -R", ("r1", "to-r0"))] {
            let iperf = Iperf::serve(&lab, "s", 5201).call(&lab, "a", &format!("-c s {flags}"));
            lab.await_priority(18.4, &[hop]);
            assert_policed_for(&lab, hop.0, if over_ipv6 { 70 } else { 50 });
            drop(iperf);
            lab.await_no_flows();
        }
    }
}

/// Its end opens half a round trip after the client's, whose ACKs have a policy by then.
#[test]
#[ignore = "needs root"]
fn so_does_a_distant_server() {
    let network = NETWORK.replace(r#"["r1", "s"] }"#, r#"["r1", "s"], latency = "100ms" }"#);
    let lab = Lab::up(&network.replace("20ms", "200ms"));
    dig(&lab, ["a", "s"], ["s", "a"], false);
    let _iperf = Iperf::serve(&lab, "s", 5201).call(&lab, "a", "-4 -c s -R -b 1M");
    let guaranteed = || {
        let status = lab.status();
        list(&status["flows"]).iter().filter(|flow| flow["state"] == "guaranteed").count()
    };
    eventually(guaranteed, |count| *count == 4);
    assert_policed_for(&lab, "r1", 50);
}

/// Were its sender not told, a ninth of its segments would be demoted.
#[test]
#[ignore = "needs root"]
fn a_first_hop_before_the_tunnel_polices_for_the_outer_headers_too() {
    let network = NETWORK.replace(r#"["a", "r0"] }"#, r#"["a", "r0"], rate = "30mbit" }"#);
    let lab = Lab::up(&network.replace("max_rate = \"20", "max_rate = \"4"));
    dig(&lab, ["r0", "r1"], ["s", "a"], false);
    let endless = Iperf::serve(&lab, "s", 5201).call(&lab, "a", "-4 -c s -M 348");
    lab.await_priority(4.0, &[("a", "to-r0"), ("r0", "to-r1")]);
    drop(endless);
    let iperf = Iperf::serve(&lab, "s", 5201).call(&lab, "a", "-4 -c s -M 348 -t 6");
    let mbit = number(&iperf.report()["end"]["sum_received"]["bits_per_second"]) / 1e6;
    assert!(mbit < 4.0 * 336.0 / (336.0 + 66.0 + 50.0) * 1.03, "{mbit}");
}
