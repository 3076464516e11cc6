//! One packet at one rated link: which of [`crate::marker`] and [`crate::lending`] decides on it.

use crate::lending::{Backlogs, Borrower, Lender};
use crate::marker::{Class, Meter, Policy, Surroundings, Verdict};
use crate::packet::{Ecn, WireSize};

/// A link's tables, as they concern one packet. Each is looked up only when it is needed.
pub trait Hop: Surroundings {
    /// Of the rule that the packet matches.
    fn slice_id(&mut self) -> Option<u32>;
    fn backlogs(&mut self) -> Option<&mut Backlogs>;
    fn borrower(&mut self) -> Option<Borrower>;
    /// Makes the connection a borrower if it is none.
    fn lender(&mut self, slice_id: u32) -> Option<Lender<'_>>;
    /// Whether the link's allowance has room for it in the signalling queue.
    fn may_signal(&mut self, bytes: u32) -> bool;
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Data,
    /// A FIN without data. It must not overtake the data before it.
    End,
    /// An ACK or a handshake.
    Bare,
    /// Between an agent and the controller.
    Control,
}

#[derive(Clone, Copy, Debug)]
pub struct Packet {
    pub kind: Kind,
    pub size: WireSize,
    pub ecn: Ecn,
}

/// `entry` is what the controller has said of the packet's flow.
#[inline(always)]
pub fn decide(hop: &mut impl Hop, entry: Option<(&Policy, &mut Meter)>, packet: Packet) -> Verdict {
    let Packet { kind, size, ecn } = packet;
    let mut verdict = Verdict { class: Class::BestEffort, ecn };
    let (mut lent_from, has_grant) = (None, entry.is_some());
    if kind == Kind::End && is_behind_borrowed(hop) {
        verdict.class = Class::Borrowed;
    } else if let Some((policy, meter)) = entry {
        // It will be borrowed in any case, and must not use up its grant.
        let follows = policy.role.lends() && ecn != Ecn::NOT_ECT && is_behind_borrowed(hop);
        verdict = policy.treat(meter, size, if follows { Ecn::ECT_1 } else { ecn }, hop);
        if verdict.class == Class::Borrowed {
            lent_from = Some(policy.slice_id);
        }
    } else {
        let slice_id = if ecn == Ecn::NOT_ECT { None } else { hop.slice_id() };
        if slice_id.is_some() && kind == Kind::Data {
            // A later hop may know of a grant already, and must not take this to be covered by it.
            (lent_from, verdict.ecn) = (slice_id, if ecn == Ecn::CE { ecn } else { Ecn::ECT_1 });
        } else if (slice_id.is_some() || kind == Kind::Control) && hop.may_signal(size.bytes) {
            verdict.class = Class::Signalling;
        }
    }
    let now = hop.now();
    if let Some(slice_id) = lent_from {
        let placed = hop.lender(slice_id).map(|lender| lender.place(size.bytes, has_grant, now));
        verdict.class = match placed {
            Some(class) => class,
            // A controller of format 1 sets up no pools.
            None if hop.may_signal(size.bytes) => Class::Signalling,
            None => Class::BestEffort,
        };
    }
    if let Some(backlogs) = hop.backlogs() {
        backlogs.enter(verdict.class, size.bytes, now);
    }
    verdict
}

#[inline(always)]
fn is_behind_borrowed(hop: &mut impl Hop) -> bool {
    let now = hop.now();
    hop.backlogs().is_some_and(|backlogs| backlogs.has_borrowed(now))
        && hop.borrower().is_some_and(|borrower| {
            hop.backlogs().is_some_and(|backlogs| borrower.is_waiting(backlogs, now))
        })
}
