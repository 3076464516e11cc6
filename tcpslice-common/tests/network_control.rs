//! Which packets keep the network alive, and what forging them gains.

use tcpslice_common::marker::Class;
use tcpslice_common::marker::network_control::{NetworkControl, Purpose};
use tcpslice_common::packet::{Framing, parse};
use tcpslice_common::units::{Bps, Nanos};

fn ipv4(protocol: u8, header: [u8; 4]) -> Vec<u8> {
    let ip = [0x45, 0, 0, 28, 0, 0, 0x40, 0, 64, protocol];
    [&[0; 12][..], &[0x08, 0x00], &ip, &[0; 10], &header, &[0; 4]].concat()
}

fn ipv6(protocol: u8, header: [u8; 4]) -> Vec<u8> {
    [&[0; 12][..], &[0x86, 0xdd], &[0x60, 0, 0, 0, 0, 8, protocol, 255], &[0; 32], &header, &[0; 4]]
        .concat()
}

#[test]
fn only_a_nodes_own_routing_protocols_count_and_anyones_errors_and_neighbours() {
    use Purpose::*;
    let bfd = [0xc0, 0, 0x0e, 0xc8];
    let arp = [&[0; 12][..], &[0x81, 0, 0, 7, 0x08, 0x06]].concat();
    let frame = |from_type_on: &[u8]| [&[0; 12][..], from_type_on, &[0; 8]].concat();
    let pppoe =
        |protocol: [u8; 2]| frame(&[&[0x88, 0x64, 0x11, 0, 0, 1, 0, 8][..], &protocol].concat());
    let is_is = |kind: u8| frame(&[0, 50, 0xfe, 0xfe, 3, 0x83, 27, 1, 0, kind]);
    for (frame, own, passed_on) in [
        (frame(&[0, 38, 0x42, 0x42, 3]), Some(Liveness), Some(Foreign)),
        (frame(&[0, 50, 0xaa, 0xaa, 3, 0, 0, 0x0c, 1, 0x0b]), Some(Liveness), Some(Foreign)),
        (frame(&[0, 50, 0xaa, 0xaa, 3, 0, 0, 0, 8, 0]), None, None),
        (frame(&[0x88, 0x09]), Some(Liveness), Some(Foreign)),
        (frame(&[0x88, 0xcc]), Some(Neighbours), Some(Foreign)),
        (frame(&[0x88, 0xf7]), Some(Neighbours), Some(Foreign)),
        (ipv4(17, [1, 63, 1, 63]), Some(Neighbours), Some(Foreign)),
        (is_is(15), Some(Liveness), Some(Foreign)),
        (is_is(18), Some(Routing), Some(Foreign)),
        (frame(&[0x88, 0x63]), Some(Neighbours), Some(Foreign)),
        (pppoe([0xc0, 0x21]), Some(Liveness), Some(Foreign)),
        (pppoe([0x00, 0xfd]), None, None),
        (arp, Some(Neighbours), Some(Foreign)),
        (ipv6(58, [135, 0, 0, 0]), Some(Neighbours), Some(Foreign)),
        (ipv4(1, [3, 4, 0, 0]), Some(Errors), Some(Foreign)),
        (ipv6(58, [2, 0, 0, 0]), Some(Errors), Some(Foreign)),
        (ipv4(17, bfd), Some(Liveness), None),
        (ipv6(17, bfd), Some(Liveness), None),
        (ipv4(112, [0x31, 1, 0, 0]), Some(Liveness), None),
        (ipv4(89, [2, 1, 0, 0]), Some(Liveness), None),
        (ipv6(89, [3, 4, 0, 0]), Some(Routing), None),
        (ipv4(1, [8, 0, 0, 0]), None, None),
        (ipv6(58, [128, 0, 0, 0]), None, None),
        (ipv4(17, [0x0e, 0xc8, 0, 53]), None, None),
    ] {
        let purposes = [true, false].map(|is_own| match parse(&frame[..], Framing::Ethernet) {
            Ok(segment) => Purpose::of_segment(&segment, is_own),
            Err(_) => Purpose::of(&frame[..], Framing::Ethernet, is_own),
        });
        assert_eq!(purposes, [own, passed_on], "{frame:x?}");
    }
}

#[test]
fn a_flood_of_one_kind_wins_a_four_hundredth_and_costs_the_others_nothing() {
    let (mut network_control, mut won_bytes) =
        (NetworkControl::default().for_link(Bps(100_000_000)), 0);
    for tick in 0..100_000 {
        let now = Nanos::from_micros(100 * tick);
        won_bytes +=
            500 * u64::from(network_control.place(Purpose::Errors, 500, now) != Class::BestEffort);
        if tick % 1_000 == 0 {
            assert_eq!(network_control.place(Purpose::Liveness, 66, now), Class::NetworkControl);
        }
    }
    assert!((312_500..320_000).contains(&won_bytes), "{won_bytes}");
}
