//! How the first marker's verdict reaches the later ones, and what is left of it after the last.
//!
//! | The packet is | Between markers | After the last |
//! |---|---|---|
//! | covered by its grant | ECT(0), or CE as a price | The same |
//! | beyond its grant | ECT(1), or Not-ECT in best effort's queue | Not-ECT, since only a loss would slow its sender |
//! | of a refused flow | ECT(1), or CE as it came | ECT(0) or CE, since its sender heeds marks |
//! | of a sender that reads no marks | As above, with no price | Not-ECT |
//!
//! A packet without a policy may be anyone's, and keeps its bits. [`Relabel`] has the one exception.

use zerocopy::{Immutable, IntoBytes, TryFromBytes};

use super::policy::{Meter, Policy, Role};
use super::verdict::{Reason, Verdict};
use crate::packet::Ecn;

/// The bits of [`Meter::latest`].
const LEFT_MARKED: u8 = 1;
const LOST_ITS_MARK: u8 = 2;

impl Policy {
    /// What the marking law takes a packet's bits for.
    #[inline(always)]
    pub(super) fn reads(&self, ecn: Ecn) -> Ecn {
        match ecn {
            Ecn::NOT_ECT if self.is_unmarked && self.role.polices() => Ecn::ECT_0,
            Ecn::NOT_ECT if self.is_unmarked => Ecn::ECT_1,
            _ => ecn,
        }
    }

    /// Gives `verdict` the bits with which a packet leaves that has `arrived` with these.
    #[inline(always)]
    pub(super) fn label(&self, meter: &mut Meter, arrived: Ecn, verdict: &mut Verdict) {
        if self.is_last && self.is_unmarked {
            verdict.ecn = Ecn::NOT_ECT;
        } else if self.is_last && (verdict.ecn == Ecn::ECT_1 || verdict.ecn == Ecn::NOT_ECT) {
            // A Not-ECT packet does not end the receiver's echo of a mark, so one ECT(0) follows each.
            let is_heeded = self.role == Role::BestEffort && verdict.ecn == Ecn::ECT_1;
            let follows_mark = meter.latest & LEFT_MARKED != 0;
            verdict.ecn = if is_heeded || follows_mark { Ecn::ECT_0 } else { Ecn::NOT_ECT };
        }
        // This mark can be no price, so a queue upstream has set it. Its sender hears of that by one
        // loss for each run of them.
        let is_congestion = arrived == Ecn::CE && (self.role.polices() || self.is_unmarked);
        let loses_mark = is_congestion && verdict.ecn != Ecn::CE;
        if loses_mark && meter.latest & LOST_ITS_MARK == 0 {
            verdict.reason = Reason::MarkedUpstream;
            meter.latest |= LOST_ITS_MARK;
        } else {
            meter.latest = u8::from(verdict.ecn == Ecn::CE) * LEFT_MARKED
                + u8::from(loses_mark) * LOST_ITS_MARK;
        }
    }
}

/// For a packet without a policy, while a later hop may still have one for it. That hop would take
/// it to be covered, though nothing has policed it.
#[repr(u8)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, TryFromBytes, IntoBytes, Immutable)]
pub enum Relabel {
    #[default]
    No,
    /// It has come onto this link in the middle of its life. If only hosts with an agent can send in
    /// its slice, it may have a grant on another path.
    OnDetour,
    /// It has just lost its policy here, and other hops follow.
    Uncovered,
    /// The same at its last hop.
    Restored,
    /// The same for a sender that reads no marks.
    Cleared,
}

impl Relabel {
    #[inline(always)]
    pub(super) fn apply(self, ecn: Ecn, has_only_managed_senders: bool) -> Ecn {
        let is_uncovered =
            self == Self::Uncovered || (self == Self::OnDetour && has_only_managed_senders);
        match ecn {
            Ecn::ECT_0 | Ecn::CE if is_uncovered => Ecn::ECT_1,
            Ecn::ECT_1 if self == Self::Restored => Ecn::ECT_0,
            Ecn::ECT_0 | Ecn::ECT_1 if self == Self::Cleared => Ecn::NOT_ECT,
            _ => ecn,
        }
    }
}
