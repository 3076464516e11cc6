//! The marker's calculation of when a link's borrowed queue is empty.

use tcpslice_common::marker::Class;
use tcpslice_common::marker::lending::Backlogs;
use tcpslice_common::packet::WireSize;
use tcpslice_common::packet::overhead::Overhead;
use tcpslice_common::units::{Bps, Nanos};

/// The line sends a byte each microsecond.
#[test]
fn a_packet_takes_as_long_as_the_shaper_makes_it_take() {
    let line = (Bps(7_500_000), Overhead { bytes: 100, max_packet_bytes: 1_500 });
    // A borrower may be waiting for an eighth of the buffer's time longer.
    let (buffer_bytes, margin_us) = (750_000, 100_000);
    for (segments, bytes, line_bytes) in [(1, 754, 854), (2, 1_508, 1_608), (3, 2_262, 2_562)] {
        let mut backlogs = Backlogs::default().for_link(line, buffer_bytes, 3_000, 1_522);
        let shaped_bytes = backlogs.shaped_bytes(WireSize { segments, bytes });
        for _ in 0..100 {
            backlogs.enter(Class::Borrowed, shaped_bytes, Nanos(0));
        }
        let waits_after = |us: u64| backlogs.has_borrowed(Nanos::from_micros(us + margin_us));
        assert!(waits_after(100 * line_bytes - 1), "{segments} segments leave too soon");
        assert!(!waits_after(100 * line_bytes + 1), "{segments} segments leave too late");
    }
}

#[test]
fn a_shaper_that_has_stalled_sets_the_calculation_back() {
    let line = (Bps(8_000_000), Overhead { bytes: 0, max_packet_bytes: 1_500 });
    let mut backlogs = Backlogs::default().for_link(line, 80_000, 0, 1_522);
    (0..20).for_each(|_| backlogs.enter(Class::Borrowed, 1_000, Nanos(1_000_000_000)));
    let empty_at_ms = |backlogs: &Backlogs| {
        (1_000..).find(|ms| !backlogs.has_borrowed(Nanos::from_millis(ms + 10))).unwrap()
    };
    for (now_ms, packets, expected_ms) in [(1_005, 15, 1_020), (1_010, 3, 1_020), (1_025, 8, 1_033)]
    {
        let holds = WireSize { segments: packets, bytes: packets * 1_000 };
        backlogs.correct(holds, Nanos::from_millis(now_ms));
        assert_eq!(empty_at_ms(&backlogs), expected_ms);
    }
}
