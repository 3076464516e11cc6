//! The marker's time for one packet, by `BPF_PROG_TEST_RUN`.

use std::net::Ipv4Addr;

use aya::programs::SchedClassifier;
use tcpslice_common::abi::{PolicyKey, PolicyRecord};
use tcpslice_common::marker::{Policy, Role, TokenBucket};
use tcpslice_common::slice::rules::Rule;
use tcpslice_common::units::Bps;
use tcpslice_tests::command::Run;
use tcpslice_tests::frames::{Frame, TUNNELS};
use tcpslice_tests::iperf::Iperf;
use tcpslice_tests::lab::{Lab, NETWORK};
use tcpslice_tests::marker::{LooseMarker, data_key, test_run};
use tcpslice_user::bpf::{self, Object};

use crate::figure::{Figure, Samples, Target};

const REPEATS: u32 = 20_000;
const FLOWS_TRIED: usize = 100;

fn frame(flow: usize) -> Frame {
    let source = (Ipv4Addr::from_bits(0x0a00_0000 + flow as u32), 40_000).into();
    Frame { source, payload_bytes: 100, ..Frame::new(false) }
}

fn nanos(program: &SchedClassifier, frame: &[u8], repeats: u32) -> f64 {
    test_run(program, frame, 0, 0, repeats).nanos_per_run
}

/// A repeated run keeps its packet, which one mark would spoil. So the share is 0, and the cost
/// of a mark is found apart, from single runs at a share of 1.
pub fn per_packet(rounds: usize) -> Vec<Figure> {
    let policy = Policy {
        bucket: TokenBucket::new(Bps::MAX, u32::MAX),
        role: Role::Police,
        ..Policy::default()
    };
    let mut figures = Vec::new();
    for flows in [10, 100_000] {
        let keys = || (0..flows).map(|flow| frame(flow).flow());
        let marker = LooseMarker::with(policy, keys());
        let sizes = &[("ts_lab_lookup", marker.maps.policies.capacity)];
        let mut object = Object::open(bpf::PROBE, &bpf::Options { sizes, ..Default::default() })
            .expect("it loads");
        let table = object.map::<PolicyKey, PolicyRecord>("ts_lab_lookup").expect("it has the map");
        table
            .set_all(keys().map(|flow| (data_key(flow), PolicyRecord::default())))
            .expect("they fit");
        object.program("ts_lab_lookup_only").expect("it loads");
        let control = object.classifier("ts_lab_lookup_only").expect("it is loaded");

        let frames: Vec<Vec<u8>> =
            (0..FLOWS_TRIED).map(|index| frame(index * 997 % flows).bytes()).collect();
        let round = |_| {
            let pairs: Vec<[f64; 2]> = frames
                .iter()
                .map(|frame| {
                    [marker.classifier(), control].map(|program| nanos(program, frame, REPEATS))
                })
                .collect();
            [0, 1].map(|side| Samples::of(&pairs, |pair| pair[side]).median())
        };
        let measured: Vec<[f64; 2]> = (0..rounds).map(round).collect();
        assert_eq!(marker.meter(frame(0).flow()).demoted, 0, "the packets took the wrong path");
        let sides = [0, 1].map(|side| Samples::of(&measured, |round| round[side]));
        figures.push(Figure::ratio(
            format!("{flows} flows, marker and policer / one look-up"),
            sides,
            "ns",
            Target::AtMost(2.5),
        ));
    }
    let markers = [1_000_000_000, 0]
        .map(|share_ppb| LooseMarker::with(Policy { share_ppb, ..policy }, [frame(0).flow()]));
    let extra = |_| {
        let once = |_| {
            nanos(markers[0].classifier(), &frame(0).bytes(), 1)
                - nanos(markers[1].classifier(), &frame(0).bytes(), 1)
        };
        (0..REPEATS).map(once).collect::<Samples>().median()
    };
    figures.push(Figure::plain(
        "more for a packet that gets a mark",
        (0..rounds).map(extra).collect(),
        "ns",
        Target::None,
    ));
    figures.push(in_a_tunnel(&markers[1], rounds));
    figures.push(among_rules(rounds));
    figures.extend(through_nat(rounds));
    figures
}

fn in_a_tunnel(marker: &LooseMarker, rounds: usize) -> Figure {
    let plain = frame(0).bytes();
    let frames = [Frame::new(false).carrying(TUNNELS[0], &plain), plain];
    let round = |_| frames.each_ref().map(|frame| nanos(marker.classifier(), frame, 50 * REPEATS));
    let measured: Vec<[f64; 2]> = (0..rounds).map(round).collect();
    let sides = [0, 1].map(|side| Samples::of(&measured, |round| round[side]));
    Figure::ratio("in VXLAN / plain", sides, "ns", Target::None)
}

/// A packet without a policy, which matches none of them. Each rule is for another port.
fn among_rules(rounds: usize) -> Figure {
    let markers = [4_000, 1].map(|count: u32| {
        let (marker, ports) =
            (LooseMarker::with(Policy::default(), []), (0..count).map(|it| 2 + 2 * it));
        let rule = |port| Rule {
            first_port: port,
            last_port: port,
            dscp_set: Rule::ANY_DSCP,
            ..Rule::default()
        };
        marker.maps.set_rules(&Vec::from_iter(ports.map(rule)), &[]).expect("they fit");
        marker
    });
    let frame = Frame { source: (Ipv4Addr::LOCALHOST, 40_001).into(), ..frame(0) }.bytes();
    let round =
        |_| markers.each_ref().map(|marker| nanos(marker.classifier(), &frame, 50 * REPEATS));
    let measured: Vec<[f64; 2]> = (0..rounds).map(round).collect();
    let sides = [0, 1].map(|side| Samples::of(&measured, |round| round[side]));
    Figure::ratio("no slice, among 4,000 rules / beside one", sides, "ns", Target::None)
}

/// The kernel's own count of all markers' nanoseconds and runs.
fn marker_totals() -> [f64; 2] {
    let programs = aya::programs::loaded_programs().flatten();
    programs
        .filter(|it| it.name_as_str() == Some("ts_marker"))
        .fold([0.0; 2], |[time, runs], it| {
            [time + it.run_time().as_nanos() as f64, runs + it.run_count() as f64]
        })
}

/// A test run has no connection tracking, so this is live. UDP that is matched by its inside
/// address is the dearest case: its rule is searched for twice.
fn through_nat(rounds: usize) -> [Figure; 2] {
    let _counting = aya::sys::enable_stats(aya::sys::Stats::RunTime).expect("root may count");
    let network =
        NETWORK.replace("[slices", "[addresses]\na = '192.168.1.2'\nr0 = '203.0.113.1'\n[slices");
    let voice =
        "[slices.voice]\npreset = 'embb'\nmatch = { protocol = 'udp', clients = '192.168.1.2' }";
    let lab = Lab::up(&format!("{network}{voice}"));
    let masquerade = "add table ip t; add chain ip t c { type nat hook postrouting priority 0; }; \
                      add rule ip t c oifname to-r1 masquerade";
    [("TCP with a grant", ""), ("UDP by its inside address", "-u -l 200 -b 5m")].map(
        |(name, flags)| {
            let time_with = |rules: &str| {
                lab.exec("r0", &format!("nft '{rules}'")).ok();
                let before = marker_totals();
                Iperf::serve(&lab, "s", 5201)
                    .call(&lab, "a", &format!("-4 -c s -t 2 {flags}"))
                    .report();
                let after = marker_totals();
                (after[0] - before[0]) / (after[1] - before[1])
            };
            let measured: Vec<_> =
                (0..rounds).map(|_| [masquerade, "delete table ip t"].map(time_with)).collect();
            let sides = [0, 1].map(|side| Samples::of(&measured, |round| round[side]));
            Figure::ratio(format!("{name}, through NAT / without"), sides, "ns", Target::None)
        },
    )
}
