//! The marker's time for one packet, by `BPF_PROG_TEST_RUN`.

use std::net::Ipv4Addr;
use std::os::fd::{AsFd, OwnedFd};

use tcpslice_common::abi::{PolicyKey, PolicyRecord};
use tcpslice_common::marker::{Bucket, Policy, Role};
use tcpslice_common::units::Bps;
use tcpslice_tests::frames::Frame;
use tcpslice_tests::marker::{LooseMarker, data_key};
use tcpslice_user::bpf::{self, Object, sys};

use crate::figure::{Figure, Samples, Target};

const REPEATS: u32 = 20_000;
const FLOWS_TRIED: usize = 100;

fn frame(flow: usize) -> Frame {
    let source = (Ipv4Addr::from_bits(0x0a00_0000 + flow as u32), 40_000).into();
    Frame { source, payload_bytes: 100, ..Frame::new(false) }
}

fn nanos(program: &OwnedFd, frame: &[u8], repeats: u32) -> f64 {
    sys::test_run(program.as_fd(), frame, 0, 0, repeats).expect("it runs").nanos_per_run.into()
}

/// A repeated run keeps its packet, which one mark would spoil. So the share is 0, and the cost
/// of a mark is found apart, from single runs at a share of 1.
pub fn per_packet(rounds: usize) -> Vec<Figure> {
    let policy =
        Policy { bucket: Bucket::new(Bps::MAX, u32::MAX), role: Role::Police, ..Policy::default() };
    let mut figures = Vec::new();
    for flows in [10, 100_000] {
        let keys = || (0..flows).map(|flow| frame(flow).flow());
        let marker = LooseMarker::with(policy, keys());
        let sizes = &[("ts_lab_lookup", marker.maps.capacity())];
        let mut object = Object::open(bpf::PROBE, &bpf::Options { sizes, ..Default::default() })
            .expect("it loads");
        let table = object.map::<PolicyKey, PolicyRecord>("ts_lab_lookup").expect("it has the map");
        table
            .set_all(keys().map(|flow| (data_key(flow), PolicyRecord::default())))
            .expect("they fit");
        let control = object.program("ts_lab_lookup_only").expect("it loads");

        let frames: Vec<Vec<u8>> =
            (0..FLOWS_TRIED).map(|index| frame(index * 997 % flows).bytes()).collect();
        let round = |_| {
            let pairs: Vec<[f64; 2]> = frames
                .iter()
                .map(|frame| {
                    [&marker.program, &control].map(|program| nanos(program, frame, REPEATS))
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
            nanos(&markers[0].program, &frame(0).bytes(), 1)
                - nanos(&markers[1].program, &frame(0).bytes(), 1)
        };
        (0..REPEATS).map(once).collect::<Samples>().median()
    };
    figures.push(Figure::plain(
        "more for a packet that gets a mark",
        (0..rounds).map(extra).collect(),
        "ns",
        Target::None,
    ));
    figures
}
