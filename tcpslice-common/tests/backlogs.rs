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
