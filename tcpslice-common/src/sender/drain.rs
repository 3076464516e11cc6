//! The state Draining: how a sender gets out of the borrowed queue.
//!
//! Routers keep a connection's packets behind one that it has borrowed, until that has left. They
//! can only calculate when, and err late. A sender that went straight on would therefore never
//! leave the borrowed queue. It must pause, with nothing in flight, for longer than that error.
//!
//! Only a send starts TCP's timer, and the ACK of a lone segment may be delayed. So it sends single
//! *probes*, each with a gap after it, until one gap ends with everything long acknowledged.

use crate::units::Nanos;

const LEAST_GAP: Nanos = Nanos::from_micros(500);
/// Twice a usual buffer. A longer round trip more likely shows an outage than a queue.
const LONGEST_WAIT: Nanos = Nanos::from_millis(100);
/// On a longer round trip, to await a probe's ACK costs more than it can save, unless the queue is
/// longer still.
const NEAR: Nanos = Nanos::from_millis(5);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Next {
    Wait,
    /// One segment, and then this gap.
    Probe(Nanos),
    Pace,
}

/// What the sender knows of its packets' way.
#[derive(Clone, Copy, Debug)]
pub struct Flight {
    pub now: Nanos,
    pub segments: u32,
    pub smoothed_rtt: Nanos,
    pub least_rtt: Nanos,
}

#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Drain {
    /// Of the latest send that may have been borrowed; 0 after the last probe.
    sent_at_ns: u64,
    /// From then to the latest ACK.
    acked_after_us: u32,
    /// How long the latest acknowledged probe waited in queues; 0 before the first is sent.
    wait_ns: u32,
}

impl Drain {
    /// A packet that may be borrowed is leaving.
    pub fn begin(&mut self, now: Nanos) {
        *self = Self { sent_at_ns: now.0.max(1), acked_after_us: 0, wait_ns: 0 };
    }

    pub fn on_ack(&mut self, now: Nanos) {
        self.acked_after_us =
            (now.since(Nanos(self.sent_at_ns)).0 / 1_000).min(u32::MAX.into()) as u32;
    }

    /// Ask before each send.
    #[inline(always)]
    pub fn next(&mut self, flight: &Flight) -> Next {
        let Flight { now, segments, least_rtt, .. } = *flight;
        if self.sent_at_ns == 0 {
            return Next::Pace;
        }
        let wait_in = |round_trip: Nanos| round_trip.since(least_rtt).min(LONGEST_WAIT).0;
        let usual_wait = wait_in(flight.smoothed_rtt);
        let is_far = least_rtt > NEAR && usual_wait < least_rtt.0;
        if segments > 1 && !is_far {
            return Next::Wait;
        }
        let round_trip = Nanos::from_micros(self.acked_after_us.into());
        let (waited, acked_at) = (wait_in(round_trip), Nanos(self.sent_at_ns) + round_trip);
        if segments == 0 && now.since(acked_at).0 > (LEAST_GAP.0 + waited) / 4 {
            return Next::Pace;
        }
        if is_far {
            self.sent_at_ns = 0;
            return Next::Probe(LEAST_GAP + Nanos(waited.max(usual_wait) * 3 / 2));
        }
        let is_measured = self.wait_ns != 0 && self.acked_after_us != 0;
        let wait_ns = if is_measured { waited as u32 } else { self.wait_ns };
        *self = Self { sent_at_ns: now.0, acked_after_us: 0, wait_ns: wait_ns.max(1) };
        Next::Probe(least_rtt + LEAST_GAP + Nanos(u64::from(self.wait_ns) * 3 / 2))
    }
}
