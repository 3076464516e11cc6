//! The sender's bookkeeping in its [`SourceRecord`], and when the agent should hear of it.

use super::News;
use super::tcp::Tcp;
use crate::abi::{Borrowing, SourceRecord};
use crate::host::backlog::{Activity, Waiting};
use crate::host::progress::{Limit, QUIET_AFTER, State};
use crate::host::source::GrantMode;
use crate::host::window::MAX_WINDOW;
use crate::units::{Bps, Nanos, Stamp};

/// Borrowed packets that wait this long are a backlog too, though they have left the socket.
const QUEUED: Nanos = Nanos::from_millis(5);
/// A transfer outlasts a pause of two round trips and this much, if its application has more.
const HICCUP: Nanos = Nanos::from_millis(20);
/// A transfer has its grant by then as a rule. CoDel begins to mark no sooner.
const GRANT_IS_DUE: Nanos = Nanos::from_millis(100);
/// A paced window covers two round trips and this much more, for ACKs that wait on their way.
const ACK_PATIENCE: Nanos = Nanos::from_millis(20);
/// And this many sends more, for delayed ACKs at the lowest rates.
const SPARE_SENDS: u32 = 4;

impl SourceRecord {
    /// Whether it may send freely. Under `reactive` only paced packets tell the price, and a
    /// controller of format 1 lends nothing.
    #[inline(always)]
    pub(super) fn has_choice(&self) -> bool {
        self.law.grant.mode != GrantMode::Marks && self.borrowing != Borrowing::NEVER
    }

    #[inline(always)]
    pub(super) fn is_under_grant(&self) -> bool {
        self.progress.state == State::Paced || self.progress.state == State::Draining
    }

    /// Within a slice a mark is a price, unless there is no grant to have one. Routers begin to mark
    /// a little before the grant arrives, so a transfer first waits for that.
    #[inline(always)]
    pub fn heeds_marks(&self, now: Nanos) -> bool {
        self.law.grant.share_ppb == 0
            && self.progress.activity == Activity::Busy
            && self.backlog.age(now) > GRANT_IS_DUE
    }

    /// Whether its grant covers each of its packets, in any format.
    pub fn is_paced(&self) -> bool {
        self.law.is_priced() && self.borrowing != Borrowing::FREELY
    }

    #[inline(always)]
    pub(super) fn set_state(&mut self, state: State) {
        self.progress.state = state;
        if self.borrowing != Borrowing::NEVER {
            self.borrowing =
                if state == State::Paced { Borrowing::NOT_NOW } else { Borrowing::FREELY };
        }
    }

    /// What the price asks for, under any ceiling of its watch.
    #[inline(always)]
    pub(super) fn paced_rate(&self) -> Bps {
        let ceiling = Bps(u64::from(self.progress.ceiling_kbps) * 1_000);
        if ceiling.0 == 0 { self.law.rate() } else { self.law.rate().min(ceiling) }
    }

    /// Of the policer that it is keeping to, or 0.
    #[inline(always)]
    pub(super) fn paced_depth_bytes(&self) -> u32 {
        if self.is_under_grant() { self.law.grant.depth_bytes() } else { 0 }
    }

    /// The segments in flight that its granted rate needs on a path without queues.
    #[inline(always)]
    pub(super) fn pipe_segments(&self, frame_bytes: u32) -> u32 {
        self.segments_within(self.progress.least_round_trip.get(), frame_bytes)
    }

    /// The window that never holds a paced sender back while its path answers.
    #[inline(always)]
    pub(super) fn paced_window(&self, frame_bytes: u32) -> u32 {
        let (least, terms) = (self.progress.least_round_trip.get(), &self.law.grant.terms);
        let spare = terms.segments_per_send(frame_bytes).saturating_mul(SPARE_SENDS);
        self.segments_within(least + least + ACK_PATIENCE, frame_bytes).saturating_add(spare)
    }

    #[inline(always)]
    fn segments_within(&self, span: Nanos, frame_bytes: u32) -> u32 {
        let bytes = Bps(self.law.rate_bps).bytes_within(span);
        (bytes / u64::from(frame_bytes).max(1)).min(MAX_WINDOW.into()) as u32
    }

    /// `leaving` counts the segments that may go now, and `limit` is what keeps any others back.
    #[inline(always)]
    pub(super) fn note_send(&mut self, leaving: u32, limit: Limit, tcp: &Tcp) {
        let left = |bytes: u32| bytes.saturating_sub(leaving.saturating_mul(tcp.mss));
        let (waiting_bytes, is_shut) =
            (left(tcp.sendable_bytes), tcp.unsent_bytes > tcp.sendable_bytes);
        self.backlog.waiting_bytes = waiting_bytes.into();
        self.progress.limit = match self.progress.limit {
            Limit::Queue if tcp.in_flight > 0 && !self.is_under_grant() => Limit::Queue,
            _ if waiting_bytes > 0 => limit,
            _ if is_shut => Limit::Receiver,
            _ => Limit::Application,
        };
        let waits = waiting_bytes > 0 || self.progress.limit == Limit::Queue;
        self.note_backlog(
            waits.then_some(Nanos(0)),
            left(tcp.unsent_bytes) > 0 || is_shut,
            true,
            tcp,
        );
    }

    /// A transfer whose writer might have had more, and has not come back in time, is over.
    #[inline(always)]
    pub(super) fn end_lapsed_transfer(&mut self, tcp: &Tcp) {
        if self.awaits_writer() && self.backlog.has_lapsed(tcp.now) {
            self.note_backlog(None, false, false, tcp);
        }
    }

    /// It has sent all that was written of a transfer, which may yet go on.
    #[inline(always)]
    pub fn awaits_writer(&self) -> bool {
        self.progress.activity == Activity::Busy && self.progress.limit == Limit::Application
    }

    /// `waited` is how long the acknowledged packet spent in queues.
    #[inline(always)]
    pub(super) fn note_ack(&mut self, waited: Nanos, tcp: &Tcp) {
        self.backlog.waiting_bytes = self.backlog.waiting_bytes.min(tcp.sendable_bytes.into());
        // A lone segment's ACK may only have been delayed.
        let is_queued = waited > QUEUED && tcp.in_flight > 1 && !self.is_under_grant();
        if is_queued {
            self.progress.limit = Limit::Queue;
        } else if self.progress.limit == Limit::Queue {
            self.progress.limit = Limit::Window;
        }
        let in_socket = (self.backlog.waiting_bytes > 0).then_some(Nanos(0));
        self.note_backlog(
            is_queued.then_some(waited).or(in_socket),
            tcp.unsent_bytes > 0,
            false,
            tcp,
        );
    }

    #[inline(always)]
    fn note_backlog(&mut self, since: Option<Nanos>, has_unsent: bool, is_send: bool, tcp: &Tcp) {
        let (before, goes_on) = (self.progress.activity, has_unsent || tcp.is_buffer_full);
        let patience =
            if goes_on { tcp.smoothed_rtt + tcp.smoothed_rtt + HICCUP } else { Nanos(0) };
        let activity = self.backlog.note(before, Waiting { since, patience, is_send }, tcp.now);
        self.progress.activity = activity;
        if !activity.has_backlog() {
            self.progress.is_planned = 0;
            self.measure_afresh(tcp.now);
            if self.is_under_grant() && self.has_choice() {
                self.set_state(State::Free);
            }
        } else if !before.has_backlog() {
            self.measure_afresh(tcp.now);
        }
    }
}

/// What the agent may have seen of a record before a callback.
#[derive(Clone, Copy)]
pub(super) struct Shown {
    activity: Activity,
    borrowing: Borrowing,
    /// Stands for [`SourceRecord::awaits_writer`]. To ask that would branch at the start of a
    /// callback, and Linux 6.1 would verify all the rest once for each answer.
    limit: Limit,
}

impl Shown {
    #[inline(always)]
    pub fn of(record: &SourceRecord) -> Self {
        Self {
            activity: record.progress.activity,
            borrowing: record.borrowing,
            limit: record.progress.limit,
        }
    }

    /// Ends the callback. Others wait for the plan that follows a transfer's start or end, and
    /// routers must lend to a sender that is no longer paced.
    #[inline(always)]
    pub fn news(self, record: &mut SourceRecord, now: Nanos) -> News {
        let was_quiet = record.progress.active_at.age(now) > QUIET_AFTER;
        record.progress.active_at = Stamp::of(now);
        let asks = |activity: Activity| {
            if activity == Activity::Backlogged { Activity::Calm } else { activity }
        };
        if asks(self.activity) != asks(record.progress.activity)
            || self.borrowing != record.borrowing
            || (record.awaits_writer() && self.limit != Limit::Application)
        {
            News::Urgent
        } else if was_quiet {
            News::CanWait
        } else {
            News::None
        }
    }
}
