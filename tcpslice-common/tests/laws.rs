//! The marking law, the source law and the packet parser, without a kernel.

use proptest::prelude::*;
use tcpslice_common::fixed::share_of;
use tcpslice_common::host::source::{Ack, Fault, GRANT_TIMEOUT, Grant, GrantMode, Source};
use tcpslice_common::marker::{Class, Meter, Policy, Role, Surroundings, TokenBucket};
use tcpslice_common::packet::{Bytes, Ecn, Framing, WireSize, parse};
use tcpslice_common::slice::terms::Terms;
use tcpslice_common::units::{Bps, Nanos};

const FRAME: WireSize = WireSize { segments: 1, bytes: 1500 };
const TERMS: Terms =
    Terms { min_rate_bps: 1_000_000, max_rate_bps: 100_000_000, burst_bytes: 1500, slice_id: 0 };

struct At(Nanos);

impl Surroundings for At {
    fn now(&mut self) -> Nanos {
        self.0
    }

    fn random(&mut self) -> u32 {
        unreachable!("diffused marking needs no dice")
    }
}

fn ack(marked: bool, now: Nanos) -> Ack {
    Ack { segments: 1, marked: marked.into(), frame_bytes: 1500, smoothed_rtt: Nanos(100_000), now }
}

fn granted(terms: Terms, mode: GrantMode, rate: u64) -> Source {
    let share_ppb = share_of(terms.price_at(Bps(rate))).0;
    let mut source = Source::default();
    source.open(&terms, true);
    source.before_send(
        Some(&Grant {
            terms,
            rate_bps: rate,
            share_ppb,
            memory_marks: 32,
            mode,
            ..Grant::default()
        }),
        true,
        Nanos(0),
    );
    source
}

/// Sends `packets` through one hop that marks the price of `rate`.
fn feed(source: &mut Source, rate: u64, packets: u64) {
    let policy = Policy {
        share_ppb: share_of(TERMS.price_at(Bps(rate))).0,
        role: Role::Follow,
        ..Policy::default()
    };
    let mut meter = Meter::default();
    for packet in 0..packets {
        let verdict = policy.treat(&mut meter, FRAME, Ecn::ECT_0, &mut At(Nanos(0)));
        source.on_ack(&ack(verdict.ecn == Ecn::CE, Nanos(packet * 1_000)));
    }
}

#[test]
fn hops_compose_as_one_minus_the_product() {
    let shares = [100_000_000, 250_000_000, 400_000_000];
    let mut hops = shares.map(|share_ppb| {
        (Policy { share_ppb, role: Role::Follow, ..Policy::default() }, Meter::default())
    });
    let marked = (0..10_000).filter(|_| {
        hops.iter_mut().fold(Ecn::ECT_0, |ecn, (policy, meter)| {
            policy.treat(meter, FRAME, ecn, &mut At(Nanos(0))).ecn
        }) == Ecn::CE
    });
    assert!(marked.count().abs_diff(5_950) <= 2);
}

#[test]
fn the_policer_passes_its_rate_and_demotes_the_rest() {
    let policy = Policy {
        bucket: TokenBucket::new(Bps(12_000_000), 3_000),
        role: Role::Police,
        ..Policy::default()
    };
    let mut meter = Meter::default();
    // Four times the rate, for one second.
    let passed = (0..4_000).filter(|packet| {
        policy.treat(&mut meter, FRAME, Ecn::ECT_0, &mut At(Nanos(packet * 250_000))).class
            == Class::Guaranteed
    });
    assert_eq!(passed.count(), 1_001);
}

#[test]
fn a_source_starts_at_its_minimum_and_finds_the_price_from_marks() {
    let mut source = granted(TERMS, GrantMode::Marks, TERMS.max_rate_bps);
    assert_eq!(source.rate_bps, TERMS.min_rate_bps);
    feed(&mut source, 40_000_000, 10_000);
    assert!(source.rate_bps.abs_diff(40_000_000) < 200_000, "{}", source.rate_bps);
}

#[test]
fn marks_steer_a_told_source_down_and_never_up() {
    let mut source = granted(TERMS, GrantMode::Told, 40_000_000);
    feed(&mut source, 90_000_000, 10_000);
    assert_eq!((source.rate_bps, source.fault), (40_000_000, Fault::None));
    feed(&mut source, 10_000_000, 10_000);
    assert!(source.rate_bps < 10_100_000 && source.fault == Fault::ExcessMarks);
}

#[test]
fn silence_is_a_fault_and_never_a_low_price() {
    for mode in [GrantMode::Marks, GrantMode::Told] {
        let mut source = granted(TERMS, mode, 40_000_000);
        feed(&mut source, 20_000_000, 10_000);
        let before = source.rate_bps;
        (0..1_000).for_each(|packet| _ = source.on_ack(&ack(false, Nanos(10_000_000 + packet))));
        assert_eq!(
            (source.rate_bps, source.fault, source.is_priced()),
            (before, Fault::NoMarks, false)
        );
    }
}

#[test]
fn a_source_without_an_answer_falls_back() {
    let mut source = Source::default();
    source.open(&TERMS, true);
    source.before_send(None, true, GRANT_TIMEOUT);
    assert!(source.is_priced());
    source.before_send(None, true, GRANT_TIMEOUT + Nanos::from_micros(20));
    assert!(!source.is_priced());
}

#[test]
fn nothing_overflows_at_400_gbit() {
    let rate = 400_000_000_000;
    let mut source = granted(
        Terms { max_rate_bps: rate, burst_bytes: 100_000_000, ..TERMS },
        GrantMode::Told,
        rate,
    );
    source.on_ack(&Ack { segments: 1 << 20, marked: 8, ..ack(false, Nanos(1)) });
    assert_eq!(source.rate(), Bps(399_200_000_000));
    let (bucket, mut meter) = (TokenBucket::new(Bps(rate), 100_000_000), Meter::default());
    assert!(bucket.take(&mut meter.drawn, 65_536, Nanos(u64::MAX)));
}

proptest! {
    #[test]
    fn any_bytes_parse_without_a_panic(
        start in prop::sample::select(vec![&[0x08, 0, 0x45][..], &[0x86, 0xdd, 0x60], &[0x81, 0], &[]]),
        rest in prop::collection::vec(prop_oneof![Just(0), Just(6), Just(0x50), any::<u8>()], 0..160),
    ) {
        let frame = [&[0; 12], start, &rest].concat();
        for (packet, framing) in [(&frame[..], Framing::Ethernet), (&frame[14.min(frame.len())..], Framing::Bare)] {
            if let Ok(segment) = parse(packet, framing) {
                prop_assert!(packet.read::<20>(segment.ip.offset).is_some());
                let least_bytes = if segment.is_udp { 28 } else { 40 };
                prop_assert!(segment.header_bytes >= segment.ip.offset + least_bytes);
            }
        }
    }

    #[test]
    fn ports_are_found_behind_any_tags_and_options(tags in 0..=2_usize, words in 5..=15_u8, ports: [u16; 2], payload in 0..9_u8) {
        let mut ip = vec![0; usize::from(words) * 4];
        (ip[0], ip[3], ip[9]) = (0x40 | words, words * 4 + 20 + payload, 6);
        let tcp = [&ports[0].to_be_bytes()[..], &ports[1].to_be_bytes(), &[0; 8], &[0x50], &[0; 7]].concat();
        let frame = [&[0; 12][..], &[0x81, 0, 0, 1].repeat(tags), &[8, 0], &ip, &tcp, &[0; 9]].concat();
        let segment = parse(&frame[..], Framing::Ethernet).unwrap();
        prop_assert_eq!([segment.flow.source_port, segment.flow.destination_port], ports);
        prop_assert_eq!(segment.has_payload, payload > 0);
    }
}
