//! How a sender finds out about its losses, roughly as Linux does (RFC 8985).
//!
//! A segment is lost once one that was sent after it has been acknowledged. If none is, a probe
//! finds the tail after a few round trips, and failing that the retransmission timer does.

use tcpslice_common::units::Nanos;

use super::packet::Span;

/// Linux's shortest retransmission timeout.
const RETRANSMISSION: Nanos = Nanos::from_millis(200);
/// A probe leaves after two round trips and this, and its ACK takes a third.
const PROBE_SLACK: Nanos = Nanos::from_millis(2);
const MOST_BACKOFFS: u32 = 6;

#[derive(Default)]
pub(super) struct Losses {
    /// Dropped and not yet noticed, each with when it was sent.
    dropped: Vec<(Nanos, Span)>,
    acked_at: Nanos,
    backoffs: u32,
    /// A recovery lasts until the stream has arrived up to here.
    pub recovers_at_offset: Option<u64>,
    pub timer_at: Option<Nanos>,
}

impl Losses {
    pub fn note_drop(&mut self, sent: Nanos, segment: Span) {
        self.dropped.push((sent, segment));
    }

    pub fn timeout(&self, smoothed_rtt: Nanos) -> Nanos {
        Nanos((RETRANSMISSION + smoothed_rtt).0 << self.backoffs)
    }

    /// Returns the segments that an ACK shows to be lost. `sent` is of the latest that it covers.
    pub fn on_ack(&mut self, sent: Nanos, now: Nanos) -> Vec<Span> {
        (self.acked_at, self.backoffs) = (now, 0);
        self.dropped.extract_if(.., |(at, _)| *at < sent).map(|(_, segment)| segment).collect()
    }

    /// Only the first loss of several segments in flight gets a probe.
    pub fn has_probe(&self, in_flight: u32) -> bool {
        self.recovers_at_offset.is_none() && in_flight > 1
    }

    /// When silence will have shown the losses, if there are any.
    pub fn deadline(&self, smoothed_rtt: Nanos, in_flight: u32) -> Option<Nanos> {
        let from = self.dropped.iter().map(|(sent, _)| *sent).min()?.max(self.acked_at);
        Some(
            from + match self.has_probe(in_flight) {
                true => Nanos(3 * smoothed_rtt.0) + PROBE_SLACK,
                false => self.timeout(smoothed_rtt),
            },
        )
    }

    pub fn on_deadline(&mut self, is_timeout: bool) -> Vec<Span> {
        self.backoffs = (self.backoffs + u32::from(is_timeout)).min(MOST_BACKOFFS);
        self.dropped.drain(..).map(|(_, segment)| segment).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_later_ack_shows_a_loss_and_else_a_probe_or_a_doubling_timer_does() {
        let (mut losses, ms) = (Losses::default(), Nanos::from_millis);
        [1, 5].into_iter().for_each(|at| losses.note_drop(ms(at), Span::default()));
        assert_eq!(losses.on_ack(ms(3), ms(13)).len(), 1);
        assert_eq!(
            [2, 1].map(|flight| losses.deadline(ms(10), flight)),
            [Some(ms(45)), Some(ms(223))]
        );
        losses.on_deadline(true);
        losses.note_drop(ms(223), Span::default());
        assert_eq!(losses.deadline(ms(10), 1), Some(ms(643)));
    }
}
