//! One packet at one rated link: which of [`crate::marker`] and [`crate::marker::lending`] decides on it.

use super::ecn::Relabel;
use super::far_queue::{Entry, Outcome};
use super::lending::{Backlogs, Borrower, Loan, NO_SLICE, Pool, PoolUse};
use super::network_control::Purpose;
use super::policy::{Meter, Policy, Surroundings};
use super::verdict::{Class, Reason, Verdict};
use crate::packet::overhead::Overhead;
use crate::packet::{Ecn, Part, WireSize};
use crate::slice::level::PriorityLevel;

/// A link's tables, as they concern one packet. Each is looked up only when it is needed.
pub trait Hop: Surroundings {
    /// For a packet without a policy: the slice of the rule that it matches.
    fn stray(&mut self) -> Option<(u32, Relabel)>;
    fn backlogs(&mut self) -> Option<&mut Backlogs>;
    /// [`Entry::pass`], with the link's records.
    fn enter(&mut self, entry: Entry) -> Outcome;
    fn borrower(&mut self) -> Option<Borrower>;
    /// Whether the borrowed queue itself has just been seen to hold nothing.
    fn is_borrowed_queue_empty(&self) -> bool;
    fn pool(&mut self, slice_id: u32) -> Option<(&Pool, &mut PoolUse)>;
    /// [`super::lending::Lender::place`], if the slice has a pool. It makes the connection a borrower.
    fn lend(&mut self, slice_id: u32, loan: Loan) -> Option<(Class, Reason)>;
    /// Whether the link's allowance has room for it in the signalling queue.
    fn may_signal(&mut self, bytes: u32) -> bool;
    /// Whether the level's allowance has room for it in the level's own queue.
    fn may_hurry(&mut self, level: PriorityLevel, bytes: u32) -> bool;
    /// The queue that the link's [`crate::marker::network_control::NetworkControl`] gives it.
    fn place_network_control(&mut self, purpose: Purpose, bytes: u32) -> Class;
    /// Adds it to its slice's [`crate::marker::bursts::Bursts`], where those are kept.
    fn measure(&mut self, _slice_id: u32, _bytes: u32) {}
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Data,
    /// A FIN without data. It must not overtake the data before it.
    End,
    /// An ACK or a handshake.
    Bare,
    /// The node's own BGP or BFD, PTP over UDP, or TCP on the controller's port.
    NetworkControl(Purpose),
}

impl Kind {
    /// PTP over UDP is, if a slice asks for it.
    #[inline(always)]
    fn can_be_a_slices_data(self) -> bool {
        matches!(self, Self::Data | Self::NetworkControl(Purpose::Neighbours | Purpose::Foreign))
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Packet {
    pub kind: Kind,
    pub size: WireSize,
    /// Of `size`, for each segment.
    pub tunnel_bytes: u32,
    /// From [`Backlogs::shaped_bytes`].
    pub shaped_bytes: u32,
    pub overhead: Overhead,
    pub ecn: Ecn,
    pub part: Part,
}

impl Packet {
    /// Its size to a bucket, in a tunnel that adds so much to each segment.
    #[inline(always)]
    fn charged(&self, tunnel_bytes: u32) -> WireSize {
        let WireSize { segments, bytes } = self.size;
        let added = tunnel_bytes.wrapping_sub(self.tunnel_bytes).wrapping_mul(segments);
        let bytes = self.overhead.charge(WireSize { segments, bytes: bytes.wrapping_add(added) });
        WireSize { segments, bytes }
    }
}

/// `entry` is what the controller has said of the packet's flow.
#[inline(always)]
pub fn decide(hop: &mut impl Hop, entry: Option<(&Policy, &mut Meter)>, packet: Packet) -> Verdict {
    let (Packet { kind, ecn, .. }, size) = (packet, packet.charged(packet.tunnel_bytes));
    let mut verdict = Verdict::new(Class::BestEffort, ecn, Reason::NoSlice);
    let (mut is_lent, has_grant) = (false, entry.is_some());
    // Of an `Option` the compiler may copy a value that was never set, which the verifier refuses.
    let (mut slice_id, mut has_slice, mut is_paced) = (0, false, false);
    if kind == Kind::End && is_behind_borrowed(hop) {
        verdict.send((Class::Borrowed, Reason::BehindBorrowed));
    } else if let Some((policy, meter)) = entry {
        let read = policy.reads(ecn);
        is_paced = policy.role.is_for_admitted_data() && !policy.role.lends();
        // The calculation counts turns for best effort that has been dropped. A sender that is paced
        // near the link's rate would fall ever further behind in it, and never get its marks.
        let has_drained = is_paced && hop.is_borrowed_queue_empty();
        // It will be borrowed in any case, and must not use up its grant.
        let follows = policy.role.is_for_admitted_data()
            && read != Ecn::NOT_ECT
            && !has_drained
            && is_behind_borrowed(hop);
        // The first hop polices for later ones, where it may be in a tunnel.
        let widest = u32::from(policy.tunnel_bytes);
        let policed = if widest > packet.tunnel_bytes { packet.charged(widest) } else { size };
        verdict = policy.treat(meter, policed, if follows { Ecn::ECT_1 } else { read }, hop);
        policy.label(meter, ecn, &mut verdict);
        if verdict.is_dropped() {
            return verdict;
        }
        // Were it borrowed, all of a paced sender's later packets would follow it.
        let is_excess = verdict.class == Class::Borrowed && !policy.role.lends() && !follows;
        if is_excess && meter.seldom_exceeds() && hop.may_signal(size.bytes) {
            verdict.send((Class::Signalling, Reason::Forgiven));
        }
        (slice_id, has_slice, is_lent) = (policy.slice_id, true, verdict.class == Class::Borrowed);
    } else {
        let stray = hop.stray();
        let (id, relabel) = stray.unwrap_or_default();
        (slice_id, has_slice) = (id, stray.is_some());
        // Data without ECN gets nothing from a closed pool, but counts against the slice's total.
        let is_ours = has_slice
            && (ecn != Ecn::NOT_ECT || hop.pool(id).is_some_and(|(pool, _)| pool.is_open != 0));
        if is_ours && kind.can_be_a_slices_data() {
            is_lent = true;
            if relabel != Relabel::No {
                let is_closed =
                    hop.pool(id).is_none_or(|(pool, _)| pool.has_only_managed_senders != 0);
                verdict.ecn = relabel.apply(ecn, is_closed);
            }
        } else if let Kind::NetworkControl(purpose) = kind {
            verdict
                .send(Reason::for_network_control(hop.place_network_control(purpose, size.bytes)));
        } else if is_ours && hop.may_signal(size.bytes) {
            verdict.send((Class::Signalling, Reason::Signalling));
        } else if has_slice {
            verdict.reason = if is_ours { Reason::OverSignalling } else { Reason::NotEct };
        }
    }
    let (now, is_granted) = (hop.now(), verdict.class == Class::Guaranteed);
    if is_lent {
        let own_bytes = size.bytes.saturating_sub(size.segments.wrapping_mul(packet.tunnel_bytes));
        let shaped = WireSize { bytes: packet.shaped_bytes, ..size };
        let placed = hop.lend(
            slice_id,
            Loan { shaped, bytes: size.bytes, own_bytes, has_grant: has_grant.into() },
        );
        verdict.send(match placed {
            Some(placed) => placed,
            // A controller of format 1 sets up no pools.
            None if !has_grant && hop.may_signal(size.bytes) => (Class::Signalling, Reason::NoPool),
            None => (Class::BestEffort, Reason::NoPool),
        });
        // fq_codel could turn it into CE, which the next hop would take to be covered.
        let is_labelled = verdict.ecn == Ecn::ECT_1 && (has_grant || ecn != Ecn::ECT_1);
        if is_labelled && verdict.class == Class::BestEffort {
            verdict.ecn = Ecn::NOT_ECT;
        }
    }
    // A transfer would need no pool.
    if has_slice && !is_paced && verdict.reason != Reason::NoGrant && kind == Kind::Data {
        hop.measure(slice_id, size.bytes);
    }
    if has_slice && let Some((pool, used)) = hop.pool(slice_id) {
        let (level, is_counted) = (pool.level, verdict.class == Class::Guaranteed);
        verdict.is_promised = is_granted || (is_counted && pool.reserved.depth_bytes > 0);
        if kind.can_be_a_slices_data()
            && !pool.admits(used, (size.bytes, packet.part), verdict.is_promised, now)
        {
            return Verdict { reason: Reason::OverTotal, ..verdict };
        }
        // A slice's ACKs and handshakes must not wait behind a looser slice's data.
        let is_signal = kind == Kind::Bare && verdict.class == Class::Signalling;
        if is_counted || (is_signal && hop.may_hurry(level, size.bytes)) {
            verdict.class = Class::of_level(level);
        }
    }
    if !has_slice && let Some((_, used)) = hop.pool(NO_SLICE) {
        used.ungranted_bytes += u64::from(size.bytes);
    }
    let is_pure_ack = kind == Kind::Bare;
    match hop.enter(Entry { class: verdict.class, is_pure_ack, shaped_bytes: packet.shaped_bytes })
    {
        Outcome::Queued => {}
        Outcome::Ahead => verdict.send((Class::OtherAcks, Reason::OtherAck)),
        Outcome::Dropped => verdict.reason = Reason::LineFull,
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
