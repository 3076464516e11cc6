//! From a marker's measurements to what `suggest` prints.

use tcpslice_common::marker::bursts::Bursts;
use tcpslice_common::marker::{Drawn, TokenBucket};
use tcpslice_common::packet::Segment;
use tcpslice_common::units::Nanos;
use tcpslice_core::agent::sampling::BurstSampler;
use tcpslice_core::protocol::{Observed, Report};
use tcpslice_core::units::{Data, Rate, Time};

use crate::fleet::Fleet;
use crate::*;

const NETWORK: &str = "hosts = ['a', 'b']\nlinks = [{ ends = ['a', 'b'], rate = '100mbit' }]\n\
addresses = { a = '10.0.0.1', b = '10.0.0.2' }\n[slices.db]\ndelay = '5ms'\nmatch = { ports = 1 }\n";

#[test]
fn the_bucket_that_is_found_holds_the_traffic_and_no_smaller_one_does() {
    for seed in 0..20 {
        let mut dice = Dice::new(seed);
        let (gap_us, mut now) = (dice.pick(&[20, 1_000, 50_000]), Nanos(1));
        let packets: Vec<(Nanos, u32)> = (0..)
            .map(|_| {
                now =
                    now + Nanos::from_micros(dice.pick(&[0, 0, 1, 3]) * dice.below(gap_us) as u64);
                (now, dice.pick(&[90, 1_514]))
            })
            .take_while(|(at, _)| *at < Nanos::from_millis(5_000))
            .collect();
        let (mut bursts, mut sampler) = (Bursts::NONE, BurstSampler::default());
        for second in packets.chunk_by(|a, b| a.0.0 / 1_000_000_000 == b.0.0 / 1_000_000_000) {
            second.iter().for_each(|&(at, bytes)| bursts.add(bytes, at));
            sampler.add(&bursts, Time(1.0));
            bursts = bursts.cleared();
        }
        let Observed { busiest, rate, burst, .. } = sampler.observed();
        let holds = |bytes: u32| {
            let (bucket, mut drawn) = (TokenBucket::new(rate.bps(), bytes), Drawn::default());
            packets.iter().all(|&(at, bytes)| bucket.take(&mut drawn, bytes, at))
        };
        assert!(holds(burst.bytes() + 1) && !holds(burst.bytes() - 2), "seed {seed}");
        assert!((1.3..2.0).contains(&(rate / busiest)), "seed {seed}");
    }
}

#[test]
fn the_start_of_a_transfer_is_not_taken_for_messages() {
    let mut sampler = BurstSampler::default();
    let mut second = |bytes: u32, has_transfer: bool| {
        let mut bursts = Bursts::NONE;
        bursts.add(bytes, Nanos(1));
        sampler.add(&bursts, Time(1.0));
        sampler.note_transfer(has_transfer);
        sampler.observed().burst.bytes()
    };
    assert_eq!([200; 5].map(|bytes| second(bytes, false)), [200; 5]);
    assert_eq!([second(900_000, false), second(300_000, true)], [900_000, 200]);
    assert_eq!([second(300, true), second(100, true)], [300; 2], "messages beside it count");
}

#[test]
fn a_message_ends_where_tcp_pushes() {
    let mut bursts = Bursts::NONE;
    for (sequence, bytes, is_push) in
        [(1, 1_000, true), (1_001, 1_448, false), (2_449, 52, true), (2_501, 900, true)]
    {
        bursts.add_payload(&Segment { sequence, is_push, ..Segment::default() }, bytes);
    }
    assert_eq!(bursts.largest_message_bytes, 1_500);
}

/// Requests of 100 B from `a`, and replies of `reply_bytes` from `b`, four of each at once.
fn observing(text: &str, reply_bytes: u32) -> Fleet {
    let mut fleet = Fleet::new(text);
    let slice_id = fleet.controller.network().slices[0].terms().slice_id;
    for (link, bytes) in [(0, 100), (1, reply_bytes)] {
        let (message, frames) =
            (Data::from_bytes(bytes), Data::from_bytes(bytes + 118 * bytes.div_ceil(1_400)));
        let busiest = frames / Time(0.01);
        let observed = Observed { busiest, rate: busiest * 1.5, burst: frames * 4.0, message };
        fleet.report(
            link,
            Report { bursts: vec![((link, slice_id), observed)], ..Report::default() },
        );
    }
    fleet
}

#[test]
fn a_suggestion_has_a_margin_and_says_whether_it_fits() {
    assert!(
        Fleet::new(NETWORK).controller.observations().suggest().unwrap()[0].messages.is_empty()
    );
    let fleet = observing(&format!("{NETWORK}max_rate = '1mbit'"), 4_000);
    let seen = fleet.controller.status().slices[0].observed_messages.unwrap();
    assert_eq!((seen.size_bytes, seen.at_once, seen.per_second), (4_000, 4, 100.0));
    let db = fleet.controller.observations().suggest().unwrap().remove(0);
    let [both] = &db.messages[..] else { panic!("{db:?}") };
    assert_eq!(
        (&*both.from, both.size_bytes, both.at_once, both.per_second),
        ("both", 4_000, 6, 150.0)
    );
    assert_eq!((db.max_rate_bps, db.reason), (Some(Rate(5.23e6)), None));

    let large = observing(NETWORK, 40_000).controller.observations().suggest().unwrap().remove(0);
    assert!(large.reason.unwrap().contains("Name the slice's `clients`"));
}

#[test]
fn ends_that_can_be_told_apart_get_messages_of_their_own() {
    let fleet = observing(&NETWORK.replace("ports = 1", "servers = '10.0.0.2'"), 4_000);
    let db = fleet.controller.observations().suggest().unwrap().remove(0);
    let sizes: Vec<_> = db.messages.iter().map(|it| (&*it.from, it.size_bytes)).collect();
    assert_eq!(sizes, [("clients", 100), ("servers", 4_000)]);
}
