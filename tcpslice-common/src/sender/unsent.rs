//! Keeps a long transfer from filling its socket, where a message that is written later would wait.

use super::{Sender, Tcp};
use crate::abi::SourceRecord;
use crate::host::backlog::Activity;
use crate::units::{Bps, Nanos};

/// A shorter transfer is a reply, whose writer had better be done with it at once.
const LONG_TRANSFER: Nanos = Nanos::from_millis(200);
/// Linux wakes the writer when half of the limit is left, and it needs some time to run.
const LEAST_UNSENT: Nanos = Nanos::from_millis(4);
const LEAST_SEGMENTS: u32 = 2;
const MOST_BYTES: u64 = 1 << 28;

/// The value of `TCP_NOTSENT_LOWAT`. Ours are one above a power of two, which tells them from an
/// application's.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct UnsentLimit(pub u32);

impl UnsentLimit {
    /// The host's default applies.
    pub const NONE: Self = Self(0);

    #[inline(always)]
    pub fn is_ours(self) -> bool {
        self.0 > 2 && (self.0 - 1) & (self.0 - 2) == 0
    }
}

impl Sender {
    /// What its rate sends within its slice's `delay`, to a factor of two. Each call is one step from
    /// the `present` limit towards that. A lower one `of_host`, from its sysctl, stands.
    #[inline(always)]
    pub fn unsent_limit(
        &self,
        record: &SourceRecord,
        [present, of_host]: [UnsentLimit; 2],
        tcp: &Tcp,
    ) -> UnsentLimit {
        if present != UnsentLimit::NONE && !present.is_ours() {
            return present;
        }
        if record.progress.activity != Activity::Busy || record.backlog.age(tcp.now) < LONG_TRANSFER
        {
            return UnsentLimit::NONE;
        }
        let window = self.window.segments().saturating_mul(tcp.mss);
        let by_window =
            Bps::of(window, tcp.smoothed_rtt).min(Bps(record.law.grant.terms.max_rate_bps));
        let rate = if record.is_under_grant() { record.paced_rate() } else { by_window };
        let span = Nanos::from_millis(record.progress.delay_ms.into()).max(LEAST_UNSENT);
        let wanted = rate.bytes_within(span).max((LEAST_SEGMENTS * tcp.mss).into()).min(MOST_BYTES);
        if wanted * 2 > of_host.0.into() {
            return UnsentLimit::NONE;
        }
        let limit = if present.is_ours() { u64::from(present.0 - 1) } else { 1 << 16 };
        let limit = match limit {
            _ if limit < wanted => limit * 2,
            _ if limit >= wanted * 2 => limit / 2,
            _ => limit,
        };
        UnsentLimit(limit as u32 + 1)
    }
}
