//! The burst that a paced sender needs for its rate and its round trip.
//!
//! A sender puts half of its burst into each send. TCP lets only [`MAX_SENDS_IN_FLIGHT`] of those be
//! under way, and each costs a timer. So a long or fast path needs sends of several frames.

use tcpslice_common::host::source::MAX_SENDS_IN_FLIGHT;

use super::{Path, Slice};
use crate::units::{Data, Rate, Time};

/// Ethernet, IPv4 and TCP, with no payload.
pub(crate) const SHORTEST_FRAME: Data = Data(54.0 * 8.0);
/// Paths have this MTU as a rule, even where `max_packet` allows more.
const USUAL_FRAME: Data = Data(1_500.0 * 8.0);
/// Queues and the hosts make a round trip longer than the file's latencies.
const ROUND_TRIP_MARGIN: f64 = 1.25;
/// One core runs some tens of thousands of timers a second, so sends should be this far apart.
const SEND_INTERVAL: Time = Time(100e-6);

/// A bulk slice has no delay to keep, and a host may run dozens of its transfers. With longer sends
/// than this they wait in the shapers, which then need a timer for each frame.
const BULK_SEND_INTERVAL: Time = Time(500e-6);

/// The least time between two sends with which the path's round trip does not hold a sender back.
fn interval_on(path: &Path) -> Time {
    path.latency * (2.0 / f64::from(MAX_SENDS_IN_FLIGHT))
}

/// Zero where single frames will do. Sends are whole frames, so the burst is rounded up by one.
fn burst_for(send: Data) -> Data {
    if send <= USUAL_FRAME {
        Data::ZERO
    } else {
        Data::from_bytes(((send + USUAL_FRAME) * 2.0).bytes())
    }
}

/// Without this a sender cannot reach `rate` on the path.
pub(crate) fn burst_to_carry(rate: Rate, path: &Path) -> Data {
    burst_for(rate * interval_on(path) * ROUND_TRIP_MARGIN)
}

impl Slice {
    /// What a transfer must have at `rate`.
    pub(crate) fn needed_burst(&self, rate: Rate, path: &Path) -> Data {
        if self.has_burst { self.burst } else { self.burst.max(burst_to_carry(rate, path)) }
    }

    /// What also spares its host's CPU, and is given where the promises leave room for it.
    pub(crate) fn wanted_burst(&self, rate: Rate, path: &Path) -> Data {
        let interval = if self.is_bulk { BULK_SEND_INTERVAL } else { SEND_INTERVAL };
        let for_timers = if self.has_burst { Data::ZERO } else { burst_for(rate * interval) };
        self.needed_burst(rate, path).max(for_timers)
    }

    /// The most that the file's own `burst` carries over the path. Infinite where it gives none.
    /// It assumes the best, as it is a ground for refusal; `status` shows a sender that falls short.
    pub(crate) fn carried_rate(&self, path: &Path, max_packet: Data) -> Rate {
        let send = max_packet * f64::from(self.terms().segments_per_send(max_packet.bytes()));
        if self.has_burst { send / interval_on(path) } else { Rate::INFINITE }
    }
}
