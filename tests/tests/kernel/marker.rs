//! The marker, packet by packet.

use tcpslice_common::abi::class_id;
use tcpslice_common::host::source::UNPACED_SEGMENTS;
use tcpslice_common::marker::{Class, Marking, Policy, Role, TokenBucket};
use tcpslice_common::units::Bps;
use tcpslice_tests::command::{Run, shell};
use tcpslice_tests::frames::{Frame, IPV6_FRAGMENT, UDP, packet_socket};
use tcpslice_tests::marker::{LooseMarker, test_run};
use tcpslice_user::bpf::attach::attach_for_now;
use tcpslice_user::netlink::{Netlink, clsact::Hook};
use tcpslice_user::system::netns;

const GUARANTEED: u32 = class_id(Class::Guaranteed);
const BEST_EFFORT: u32 = class_id(Class::BestEffort);

fn marking(share: f64) -> Policy {
    Policy { share_ppb: (share * 1e9) as u32, role: Role::Follow, ..Policy::default() }
}

fn both() -> [Frame; 2] {
    [false, true].map(Frame::new)
}

#[test]
#[ignore = "needs root"]
fn marking_changes_only_the_ecn_bits_and_the_checksum_and_spares_not_ect() {
    let marker = LooseMarker::with(marking(1.0), both().map(|frame| frame.flow()));
    for frame in both() {
        // A flow's first segments are spared the best-effort queue.
        (0..UNPACED_SEGMENTS).for_each(|_| _ = marker.run(&frame.bytes(), 0, 0));
        for class in 0..=255_u8 {
            let run = marker.run(&frame.with_class(class).bytes(), 0, 0);
            let (wanted, priority) =
                if class & 3 >= 2 { (class | 3, GUARANTEED) } else { (class & !3, BEST_EFFORT) };
            assert!(run.packet == frame.with_class(wanted).bytes(), "{class}");
            assert_eq!(run.priority, priority, "{class}");
        }
    }
}

#[test]
#[ignore = "needs root"]
fn tags_options_and_extension_headers_are_marked_through() {
    let [v4, v6] = both();
    let marker = LooseMarker::with(marking(1.0), [v4.flow(), v6.flow()]);
    for tags in [vec![], vec![0x8100], vec![0x88a8, 0x8100]] {
        for frame in [
            Frame { tags: tags.clone(), ..v4.clone() },
            Frame { tags: tags.clone(), ipv4_option_words: 10, ..v4.clone() },
            Frame { tags: tags.clone(), ipv6_extensions: vec![0, 60, 43, 60], ..v6.clone() },
        ] {
            assert!(
                marker.run(&frame.bytes(), 0, 0).packet == frame.with_class(3).bytes(),
                "{frame:?}"
            );
        }
    }
}

#[test]
#[ignore = "needs root"]
fn what_cannot_be_read_is_counted_and_passed_on_as_best_effort() {
    let [v4, v6] = both();
    let marker = LooseMarker::with(marking(1.0), [v4.flow(), v6.flow()]);
    let frames = [
        Frame { protocol: UDP, ..v4.clone() }.bytes(),
        Frame { ipv4_fragment: 185, ..v4.clone() }.bytes(),
        Frame { ipv6_extensions: vec![0, IPV6_FRAGMENT], ..v6.clone() }.bytes(),
        Frame { ipv6_extensions: vec![60; 9], ..v6.clone() }.bytes(),
        Frame { tags: vec![0x8100; 3], ..v4.clone() }.bytes(),
        v4.bytes()[..40].to_vec(),
        v6.bytes()[..60].to_vec(),
    ];
    for frame in frames {
        let run = marker.run(&frame, GUARANTEED, 0);
        assert!(run.packet == frame && run.priority == BEST_EFFORT);
    }
    let skipped = marker.maps.skipped();
    assert_eq!((skipped.not_tcp, skipped.fragments, skipped.unreadable), (1, 2, 4));

    // Once the first fragment has passed, a later one has its flow.
    for ipv4_fragment in [0x2000, 185] {
        assert_eq!(
            marker.run(&Frame { ipv4_fragment, ..v4.clone() }.bytes(), 0, 0).priority,
            GUARANTEED
        );
    }
}

#[test]
#[ignore = "needs root"]
fn a_senders_own_priority_and_dscp_count_for_nothing() {
    let marker = LooseMarker::with(marking(1.0), []);
    for frame in both().map(|frame| frame.with_class(46 << 2 | 2).bytes()) {
        let run = marker.run(&frame, GUARANTEED, 0);
        assert!(run.packet == frame && run.priority == BEST_EFFORT);
    }
}

#[test]
#[ignore = "needs root"]
fn shares_count_the_segments_of_super_packets() {
    let frame = Frame::new(false);
    for (kind, tolerance) in [(Marking::Diffused, 0.001), (Marking::Random, 0.05)] {
        let marker = LooseMarker::with(Policy { marking: kind, ..marking(0.4) }, [frame.flow()]);
        let sizes = (1..=7)
            .cycle()
            .take(7_000)
            .map(|segments| (segments, Frame { payload_bytes: 400 * segments, ..frame.clone() }));
        let marked: usize = sizes
            .filter(|(_, frame)| marker.run(&frame.bytes(), 0, 400).packet[15] == 3)
            .map(|(segments, _)| segments)
            .sum();
        let meter = marker.meter(frame.flow());
        assert_eq!(
            (meter.segments, meter.bytes, meter.marked as usize),
            (28_000, 28_000 * 454, marked)
        );
        assert!((marked as f64 / 28_000.0 - 0.4).abs() < tolerance, "{kind:?}: {marked}");
    }
}

#[test]
#[ignore = "needs root"]
fn the_policer_demotes_what_exceeds_the_burst_and_later_hops_follow_it() {
    let frame = Frame::new(false);
    let policy =
        Policy { bucket: TokenBucket::new(Bps(1), 12 * 1454), role: Role::Police, ..marking(0.0) };
    let (first, second) = (
        LooseMarker::with(policy, [frame.flow()]),
        LooseMarker::with(marking(0.0), [frame.flow()]),
    );
    for sent in 0..20 {
        let run = first.run(&frame.bytes(), 0, 0);
        let (class, priority) = if sent < 12 { (2, GUARANTEED) } else { (0, BEST_EFFORT) };
        assert!(run.packet == frame.with_class(class).bytes());
        assert_eq!([run.priority, second.run(&run.packet, 0, 0).priority], [priority; 2]);
    }
    assert_eq!(first.meter(frame.flow()).demoted, 8);
}

/// A packet socket puts only the Ethernet header of a frame larger than a page in the linear area.
#[test]
#[ignore = "needs root"]
fn headers_outside_the_linear_area_are_marked() {
    let frames = both().map(|frame| Frame { payload_bytes: 8_000, ..frame });
    let marker = LooseMarker::with(marking(1.0), frames.clone().map(|frame| frame.flow()));
    let program = &marker.program;
    netns::inside_new(|| {
        shell("ip link add near mtu 9000 type veth peer far mtu 9000; ip link set near up; ip link set far up").ok();
        let mut netlink = Netlink::open()?;
        let [near, far] = ["near", "far"].map(|name| netlink.interface(name).unwrap().index);
        let _link = attach_for_now(&mut netlink, program, near, Hook::Egress)?;
        let (sender, mut receiver) = (packet_socket(near), packet_socket(far));
        for frame in &frames {
            sender.send(&frame.bytes())?;
            let mut arrived = vec![0; frame.bytes().len()];
            while std::io::Read::read(&mut receiver, &mut arrived)? != arrived.len() {}
            assert!(arrived == frame.with_class(3).bytes());
        }
        Ok(())
    })
    .unwrap();
}

#[test]
#[ignore = "needs root"]
fn cpus_that_send_at_once_spend_no_token_twice() {
    const TOKENS: u32 = 60_000;
    let frame = Frame::new(false);
    let bucket = TokenBucket::new(Bps(1), TOKENS * 1_454);
    let marker =
        LooseMarker::with(Policy { bucket, role: Role::Police, ..marking(0.0) }, [frame.flow()]);
    let (program, bytes) = (marker.classifier(), frame.bytes());
    std::thread::scope(|scope| {
        (0..4).for_each(|_| _ = scope.spawn(|| test_run(program, &bytes, 0, 0, TOKENS)));
    });
    let count = |reason| marker.maps.verdicts().find(|(word, _)| *word == reason).unwrap().1;
    let (granted, metered) = (count("granted"), marker.meter(frame.flow()).segments);
    // A CPU that has waited in vain goes ahead, and can race with a few others.
    let leeway = 4 * count("unlocked");
    assert!(granted.abs_diff(TOKENS.into()) <= leeway, "{granted}, {leeway}");
    assert!(metered.abs_diff(4 * u64::from(TOKENS)) <= leeway, "{metered}, {leeway}");
}

#[test]
#[ignore = "needs root"]
fn pppoe_is_marked_through() {
    let marker = LooseMarker::with(marking(1.0), both().map(|frame| frame.flow()));
    for (frame, protocol) in both().into_iter().zip([0x21, 0x57]) {
        let wrapped = |bytes: Vec<u8>| {
            [&bytes[..12], &[0x88, 0x64, 0x11, 0, 0, 1, 5, 0xdc, 0, protocol], &bytes[14..]]
                .concat()
        };
        let run = marker.run(&wrapped(frame.bytes()), 0, 0);
        assert!(run.packet == wrapped(frame.with_class(3).bytes()) && run.priority == GUARANTEED);
    }
}
