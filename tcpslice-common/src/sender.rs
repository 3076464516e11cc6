//! The sender: the window and pacing rate that TCP gets before each send.
//!
//! A connection sends in one of two ways, by the [`GrantMode`] of its grant.
//!
//! *Paced*, while it stays busy: at the rate of [`crate::source`], one send at a time, so that
//! its grant covers every packet.
//!
//! *Free*, while it is new, calm or best effort: what the application writes leaves at once, as
//! under any stock algorithm, and the routers find room for it ([`crate::lending`]). Reno's window
//! limits it, and a bucket holds it to `max_rate`.
//!
//! Linux runs no pacing timer for a connection's first [`UNPACED_SEGMENTS`], and always lets one
//! segment out when none is in flight. Until then only the window holds a sender back, and only an
//! ACK or a `write` wakes it.

use crate::abi::{Borrowing, SourceRecord};
use crate::fixed::scale;
use crate::handover::{Flight, Handover, Next};
use crate::messages::Declared;
use crate::overhead::Overhead;
use crate::phase::Phase;
use crate::promise::Promise;
use crate::recovery::Recovery;
use crate::reno::Reno;
use crate::source::{Ack, GRANT_TIMEOUT, Grant, GrantMode, Source, UNPACED_SEGMENTS};
use crate::terms::Terms;
use crate::units::{Bps, Nanos};
use crate::watch::{Sample, Watch};

/// A borrower's window stops growing once its packets wait this long.
const BORROWED_WAIT: Nanos = Nanos::from_millis(2);
/// A window that has not been used for this long says nothing of the path.
const WINDOW_LIFE: Nanos = Nanos::from_millis(1_000);
/// Linux's shortest delayed ACK. Messages that have arrived stay in flight for so long.
const DELAYED_ACK: Nanos = Nanos::from_millis(40);

const MOST_OPTION_BYTES: u32 = 40;

/// The send buffer holds this much of the rate, so that a late application leaves no gap.
const BUFFERED: Nanos = Nanos::from_millis(20);
/// TCP sizes the send buffer as a multiple of at least this many segments.
const LEAST_BUFFERED_SEGMENTS: u32 = 10;

/// What TCP knows as it is about to send.
#[derive(Clone, Copy, Debug)]
pub struct Tcp {
    pub now: Nanos,
    /// The earliest time for the next send; while unpaced, the time of the latest one.
    pub next_send: Nanos,
    pub smoothed_rtt: Nanos,
    pub mss: u32,
    pub header_bytes: u32,
    pub in_flight: u32,
    /// Payload that is written, and that the receiver has room for.
    pub sendable_bytes: u32,
    pub segments_sent: u32,
    /// Frames, since the connection opened.
    pub sent_bytes: u64,
    pub has_lost_segments: bool,
}

/// Gives the same values throughout one send.
pub trait ReadTcp {
    fn read(&self) -> Tcp;
}

impl ReadTcp for Tcp {
    fn read(&self) -> Tcp {
        *self
    }
}

impl Tcp {
    #[inline(always)]
    fn with_headers(self, added_bytes: u32) -> Self {
        Self { header_bytes: self.header_bytes + added_bytes, ..self }
    }

    fn frame_bytes(&self) -> u32 {
        self.mss + self.header_bytes
    }

    /// Whether a timer will run after the next segment.
    fn is_paced(&self) -> bool {
        self.segments_sent >= UNPACED_SEGMENTS - 1
    }

    /// TCP paces payload, and rates count frames: a short segment pays more for its headers.
    #[inline(always)]
    fn pacing(&self, rate: Bps, overhead: Overhead) -> u64 {
        let is_short = (1..self.mss).contains(&self.sendable_bytes) && !self.has_lost_segments;
        let payload = if is_short { self.sendable_bytes } else { self.mss };
        let charged = overhead.charge_frame(payload + self.header_bytes);
        scale(rate.bytes_per_second(), payload, charged).max(1)
    }

    /// TCP makes up for a late send by shortening the next gap, by up to half. Returns the rate at
    /// which that keeps within `leeway`.
    #[inline(always)]
    fn without_bunching(&self, rate: Bps, send_bytes: u32, leeway: Leeway) -> Bps {
        let bytes = send_bytes.min(self.sendable_bytes.saturating_add(self.header_bytes));
        let (gap, late) = (rate.time_for(bytes).0, self.now.since(self.next_send).0);
        let made_up = late.min(gap / 2);
        let allowed = rate.time_for(leeway.room_bytes.min(bytes)).0.min(made_up);
        if allowed == made_up && leeway.owed_bytes == 0 {
            return rate;
        }
        let wanted = gap - allowed + rate.time_for(leeway.owed_bytes).0;
        Bps::of(bytes, Nanos(wanted + late.min(wanted)))
    }
}

/// How far a sender may get ahead of its rate.
#[derive(Clone, Copy, Default)]
struct Leeway {
    /// What it may use of its policer's room beside one send.
    room_bytes: u32,
    /// What it may be ahead by under an earlier grant, and must give back.
    owed_bytes: u32,
}

impl Leeway {
    /// `depth_before` is that of the grant at the send before.
    #[inline(always)]
    fn new(grant: &Grant, depth_before: u32, send_bytes: u32) -> Self {
        // The other half is for the way to the policer, which takes longer for some packets.
        let room = |depth: u32| (depth.saturating_sub(send_bytes) / 2).min(send_bytes / 2 + 1);
        let room_bytes = room(grant.depth_bytes());
        Self { room_bytes, owed_bytes: room(depth_before).saturating_sub(room_bytes) }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Limits {
    /// The most segments in flight.
    pub window: u32,
    pub payload_bytes_per_second: u64,
}

impl Limits {
    pub const UNPACED: u64 = u64::MAX;
}

/// [`Limits`], with a rate that counts whole frames.
#[derive(Clone, Copy)]
struct Pace {
    window: u32,
    rate: Option<Bps>,
}

/// What TCP has measured with an ACK.
#[derive(Clone, Copy, Debug)]
pub struct Timing {
    pub round_trip: Nanos,
    /// The peer's TCP timestamp, or 0.
    pub peer_clock_ms: u32,
}

/// TCP's congestion state.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Congestion {
    None,
    /// An ACK carried a mark in this round trip.
    Marked,
    Loss,
    Timeout,
}

/// All zero is not a valid one; use `default`.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Sender {
    reno: Reno,
    /// When the bucket of `max_rate` will be full again.
    full_at_ns: u64,
    /// When TCP last asked, and what it had sent by then.
    asked_at_ns: u64,
    sent_bytes: u32,
    recovery: Recovery,
    /// The latest send was one segment, with none in flight and none behind it.
    is_alone: u8,
    /// TCP options that `header_bytes` leaves out, such as MPTCP's. They shorten the payload.
    option_bytes: u8,
    phase: Phase,
    /// Since when there has been more to send than was let out.
    held_since_ns: u64,
    /// Its [`Watch`]'s and its [`Promise`]'s, kept here to spare each send two look-ups.
    ceiling_kbps: u32,
    overhead: Overhead,
    handover: Handover,
}

impl Sender {
    /// `declared` is `None` where the slice's connections may not borrow.
    #[inline(always)]
    pub fn open(
        record: &mut SourceRecord,
        terms: &Terms,
        has_ecn: bool,
        declared: Option<&Declared>,
    ) {
        record.law.open(terms, has_ecn);
        if declared.is_some() {
            (record.borrowing, record.law.grant.mode) = (Borrowing::FREELY, GrantMode::Pooled);
        }
    }

    /// Whether its next segment may find no cover in a grant, through no fault of the network.
    pub fn may_borrow(&self) -> bool {
        !self.handover.is_over()
    }

    /// For a connection of no slice.
    pub fn plain_limits(&self) -> Limits {
        Limits { window: self.reno.window(), payload_bytes_per_second: Limits::UNPACED }
    }

    /// Also returns whether the agent should hear of the connection's backlog at once.
    ///
    /// Each step reads `tcp` afresh. The verifier remembers how each branch has narrowed a value, and
    /// would else walk every later step once for each way through the earlier ones.
    #[inline(always)]
    pub fn before_send(
        &mut self,
        record: &mut SourceRecord,
        grant: Option<&Grant>,
        declared: &Declared,
        tcp: &impl ReadTcp,
    ) -> (Limits, bool) {
        let depth_before = if record.law.is_priced() { record.law.grant.depth_bytes() } else { 0 };
        self.catch_up(record, grant, declared, &tcp.read());
        let is_paced = self.is_paced(&record.law, tcp.read().now);
        let tunnel_bytes = if is_paced { record.law.grant.tunnel_bytes.into() } else { 0 };
        let (pace, leaving) = if is_paced {
            let tcp = &tcp.read().with_headers(tunnel_bytes);
            let per_send = record.law.grant.terms.segments_per_send(tcp.frame_bytes());
            (self.paced(&record.law, per_send, depth_before, tcp), per_send)
        } else {
            let tcp = &tcp.read();
            if self.may_borrow() {
                self.charge(&record.law.grant.terms, tcp);
            }
            let pace = self.free(&record.law, declared, tcp);
            (pace, pace.window.saturating_sub(tcp.in_flight))
        };
        let mut pacing = match pace.rate {
            Some(rate) => self.pacing(rate, &tcp.read().with_headers(tunnel_bytes)),
            None => Limits::UNPACED,
        };
        let tcp = &tcp.read();
        // Before that, ACKs time its sends.
        if is_paced && tcp.is_paced() && self.handover.is_over() {
            pacing = self.phase.stretch(pacing, &record.flow, tcp.now);
        }
        let limits = Limits { window: pace.window, payload_bytes_per_second: pacing };
        (limits, self.note_send(record, leaving, tcp))
    }

    /// Takes in what has happened since TCP last asked.
    #[inline(always)]
    fn catch_up(
        &mut self,
        record: &mut SourceRecord,
        grant: Option<&Grant>,
        declared: &Declared,
        tcp: &Tcp,
    ) {
        // In a slice with `messages` it awaits no answer.
        if grant.is_none() && record.law.grant.mode == GrantMode::Pooled && !declared.is_none() {
            record.law.await_grant(tcp.now);
        }
        // The handshake may be all that never waits in the borrowed queue.
        record.law.note_rtt(tcp.smoothed_rtt);
        let granted = |law: &Source| Bps(if law.is_priced() { law.grant.rate_bps } else { 0 });
        let granted_before = granted(&record.law);
        record.law.before_send(grant, tcp.now);
        let was_held = record.backlog.waiting_bytes != 0;
        let overdue = if was_held { tcp.now.since(tcp.next_send) } else { Nanos(0) };
        let has_sent = tcp.sent_bytes as u32 != self.sent_bytes;
        self.phase.note([granted_before, granted(&record.law)], overdue, has_sent);
        if !was_held {
            self.held_since_ns = tcp.now.0;
        } else {
            self.note_options(tcp);
        }
    }

    #[inline(always)]
    fn is_paced(&self, law: &Source, now: Nanos) -> bool {
        // With no controller to raise its grant, the grant is what it can count on.
        let has_overstayed = law.grant.mode == GrantMode::Borrowing
            && !law.is_best_effort()
            && now.since(Nanos(self.held_since_ns)) > GRANT_TIMEOUT;
        law.is_priced() || has_overstayed
    }

    /// `leaving` counts segments. Returns whether the backlog behind them is news.
    #[inline(always)]
    fn note_send(&mut self, record: &mut SourceRecord, leaving: u32, tcp: &Tcp) -> bool {
        (self.asked_at_ns, self.sent_bytes) = (tcp.now.0, tcp.sent_bytes as u32);
        self.is_alone = (tcp.in_flight == 0 && tcp.sendable_bytes <= tcp.mss).into();
        if record.borrowing != Borrowing::NEVER {
            record.borrowing =
                if self.may_borrow() { Borrowing::FREELY } else { Borrowing::NOT_NOW };
        }
        let waiting = tcp.sendable_bytes.saturating_sub(leaving.saturating_mul(tcp.mss));
        record.backlog.note(waiting, tcp.now)
    }

    /// With a backlog, what was sent since TCP last asked was full frames, and it is counted short
    /// by their options.
    #[inline(always)]
    fn note_options(&mut self, tcp: &Tcp) {
        let (counted, frame_bytes) =
            ((tcp.sent_bytes as u32).wrapping_sub(self.sent_bytes), tcp.frame_bytes().max(1));
        let frames = counted.div_ceil(frame_bytes);
        if let Some(short) =
            frames.wrapping_mul(frame_bytes).wrapping_sub(counted).checked_div(frames)
            && short <= MOST_OPTION_BYTES
        {
            self.option_bytes = short as u8;
        }
    }

    #[inline(always)]
    fn pacing(&self, rate: Bps, tcp: &Tcp) -> u64 {
        let options = u32::from(self.option_bytes).min(tcp.mss / 2);
        let framed =
            Tcp { mss: tcp.mss - options, header_bytes: tcp.header_bytes + options, ..*tcp };
        framed.pacing(rate, self.overhead)
    }

    #[inline(always)]
    fn rate(&self, law: &Source) -> Bps {
        let ceiling = Bps(u64::from(self.ceiling_kbps) * 1_000);
        if self.ceiling_kbps == 0 { law.rate() } else { law.rate().min(ceiling) }
    }

    #[inline(always)]
    fn paced(&mut self, law: &Source, per_send: u32, depth_before: u32, tcp: &Tcp) -> Pace {
        let (rate, frame_bytes, in_flight) = (self.rate(law), tcp.frame_bytes(), tcp.in_flight);
        // With no timer to hold it to its rate, its next segment can still be borrowed.
        if self.may_borrow() && tcp.segments_sent < UNPACED_SEGMENTS {
            if in_flight == 0 {
                self.handover.send_freely(tcp.now);
            }
            return Pace { window: 1, rate: Some(rate) };
        }
        let flight = Flight {
            now: tcp.now,
            segments: in_flight,
            smoothed_rtt: tcp.smoothed_rtt,
            least_rtt: law.least_rtt(),
        };
        match self.handover.next(&flight) {
            Next::Wait => {
                return Pace { window: 1, rate: Some(rate) };
            }
            Next::Probe(gap) => {
                let slow = rate.min(Bps::of(frame_bytes, gap));
                let slow = tcp.without_bunching(slow, frame_bytes, Leeway::default());
                return Pace { window: in_flight + 1, rate: Some(slow) };
            }
            Next::Pace => {}
        }
        let window = if tcp.is_paced() {
            // Room for one send. TCP never puts more than half of the window into one packet.
            let room =
                if per_send == 1 { in_flight + 1 } else { in_flight.max(per_send) + per_send };
            room.min(law.window(frame_bytes))
        } else if tcp.now >= tcp.next_send + rate.time_for(frame_bytes) {
            in_flight + 1
        } else {
            1
        };
        let send_bytes = per_send * frame_bytes;
        let rate = tcp.without_bunching(
            rate,
            send_bytes,
            Leeway::new(&law.grant, depth_before, send_bytes),
        );
        Pace { window, rate: Some(rate) }
    }

    /// Takes what was sent since TCP last asked from the bucket of `max_rate`.
    #[inline(always)]
    fn charge(&mut self, terms: &Terms, tcp: &Tcp) {
        let sent = (tcp.sent_bytes as u32).wrapping_sub(self.sent_bytes);
        let cost = Bps(terms.max_rate_bps).time_for(sent);
        self.full_at_ns = (Nanos(self.full_at_ns.max(self.asked_at_ns)) + cost).0;
    }

    #[inline(always)]
    fn free(&mut self, law: &Source, declared: &Declared, tcp: &Tcp) -> Pace {
        self.handover.send_freely(tcp.now);
        let (terms, frame_bytes) = (&law.grant.terms, tcp.frame_bytes());
        let headers = tcp.sendable_bytes.div_ceil(tcp.mss.max(1)).saturating_mul(tcp.header_bytes);
        let wanted_bytes = tcp.sendable_bytes.saturating_add(headers);
        let window = self.free_window(law, declared, wanted_bytes, tcp);

        let (max_rate, depth) =
            (Bps(terms.max_rate_bps), declared.credit_bytes(terms, frame_bytes));
        let drawn = max_rate.bytes_within(Nanos(self.full_at_ns).since(tcp.now));
        let credit = u64::from(depth).saturating_sub(drawn) as u32;
        if wanted_bytes <= credit && !tcp.has_lost_segments {
            return Pace { window, rate: None };
        }
        let least = if tcp.is_paced() { terms.segments_per_send(frame_bytes) } else { 0 };
        let room = (credit / frame_bytes.max(1)).max(least);
        // Waking early keeps half of the bucket empty, for a timer that is late to fill.
        let haste = if room > least && credit > depth / 2 { 2 } else { 1 };
        Pace {
            window: window.min(tcp.in_flight + room).max(1),
            rate: Some(Bps(max_rate.0 * haste)),
        }
    }

    /// Reno's, and for what has room reserved, enough for that.
    #[inline(always)]
    fn free_window(
        &mut self,
        law: &Source,
        declared: &Declared,
        wanted_bytes: u32,
        tcp: &Tcp,
    ) -> u32 {
        if tcp.in_flight == 0 && tcp.now.since(Nanos(self.asked_at_ns)) > WINDOW_LIFE {
            self.reno = Reno::default();
        }
        if law.is_best_effort() || self.recovery.holds_window() {
            return self.reno.window();
        }
        let frame_bytes = tcp.frame_bytes();
        let mut reserved = 0;
        if law.grant.mode == GrantMode::Borrowing {
            let bytes = Bps(law.grant.rate_bps).bytes_within(law.least_rtt() + law.least_rtt());
            reserved = (bytes / u64::from(frame_bytes).max(1)) as u32;
        }
        if u64::from(wanted_bytes) <= declared.at_once_bytes() {
            let span = tcp.smoothed_rtt + DELAYED_ACK;
            reserved = reserved.max(declared.segments_within(span, frame_bytes));
        }
        self.reno.window().max(reserved.min(Reno::MAX_WINDOW))
    }

    /// `in_flight` is what remains after this ACK. `law` is `None` outside every slice.
    #[inline(always)]
    pub fn on_ack(&mut self, law: Option<&mut Source>, ack: &Ack, in_flight: u32) {
        self.handover.on_ack(ack.now);
        if let Some(law) = law {
            if !self.recovery.is_under_way() {
                law.climb(ack);
            }
            // What was borrowed carries no marks, and says nothing of the price.
            let is_silent = law.is_priced() && self.may_borrow();
            let misses_marks =
                law.on_ack(&if is_silent { Ack { segments: 0, marked: 0, ..*ack } } else { *ack });
            if law.is_priced() {
                // A router that still lends may be keeping all its packets behind a borrowed one.
                if misses_marks {
                    self.handover.send_freely(ack.now);
                }
                return;
            }
            if law.grant.mode == GrantMode::Borrowing {
                law.watch_marks(ack, self.is_alone != 0 && ack.segments == 1);
            }
            if !law.is_best_effort() && ack.smoothed_rtt.since(law.least_rtt()) > BORROWED_WAIT {
                return;
            }
        }
        if !self.recovery.holds_window() {
            self.reno.on_ack(ack.segments, in_flight);
        }
    }

    /// Call it after [`Self::on_ack`], for an ACK with a round trip. Returns true if the agent
    /// should hear of a new verdict.
    #[inline(always)]
    pub fn check_promise(
        &mut self,
        record: &SourceRecord,
        watch: &mut Watch,
        promise: &Promise,
        ack: &Ack,
        timing: Timing,
    ) -> bool {
        let law = &record.law;
        let is_paced = law.is_priced() && !self.may_borrow();
        let ack_wait = if is_paced && ack.segments > 1 {
            Some(Nanos(0))
        } else if is_paced {
            // The next send has drawn this ACK, whatever the receiver.
            let bytes = law.grant.terms.segments_per_send(ack.frame_bytes) * ack.frame_bytes;
            (record.backlog.waiting_bytes > 0).then(|| self.rate(law).time_for(bytes))
        } else {
            // Routers mark only what a grant covers. Of a pool's packets they tell the controller.
            let is_covered = ack.marked > 0 || law.grant.share_ppb == 0;
            (is_covered && !law.is_best_effort()).then_some(Nanos(0))
        };
        let sample = Sample {
            now: ack.now,
            round_trip: timing.round_trip,
            peer_clock_ms: timing.peer_clock_ms,
            ack_wait,
            delivered_bytes: ack.segments.saturating_mul(ack.frame_bytes),
            // Under `reactive` a queue is part of the descent, and the price answers it.
            paced_at: (law.is_priced() && law.grant.mode != GrantMode::Marks)
                .then_some(Bps(law.rate_bps)),
        };
        let is_news = watch.observe(Nanos(promise.delay_ns), &sample);
        self.ceiling_kbps = watch.restraint.ceiling_bps.div_ceil(1_000) as u32;
        self.overhead = promise.overhead;
        is_news
    }

    /// TCP has entered `state`. Within a slice a mark is a price, and no sign of congestion.
    #[inline(always)]
    pub fn on_congestion(&mut self, law: Option<&mut Source>, state: Congestion, now: Nanos) {
        let is_loss = state == Congestion::Loss || state == Congestion::Timeout;
        let must_cut = match law {
            Some(law) if law.is_priced() => {
                if is_loss {
                    self.recovery.begin(true);
                    self.cut_rate(law, now);
                } else {
                    self.recovery.end();
                }
                return;
            }
            Some(law) if !law.is_best_effort() => is_loss,
            _ => state != Congestion::None,
        };
        if !must_cut {
            return self.recovery.end();
        }
        if !self.recovery.holds_window() {
            self.reno.on_congestion();
        }
        if state == Congestion::Timeout {
            self.reno.on_timeout();
        }
        // After a timeout it starts slowly, and so must grow.
        self.recovery.begin(state != Congestion::Timeout);
    }

    /// TCP has found more segments lost. One recovery can last for many round trips, and what is lost
    /// two of them after a cut was sent at the lower rate.
    #[inline(always)]
    pub fn on_further_loss(&mut self, law: &mut Source, smoothed_rtt: Nanos, now: Nanos) {
        if self.recovery.is_under_way() && law.is_priced() && law.has_held_for(2, smoothed_rtt, now)
        {
            self.cut_rate(law, now);
        }
    }

    #[inline(always)]
    fn cut_rate(&mut self, law: &mut Source, now: Nanos) {
        let kept_ppm = law.kept_ppm;
        law.on_loss(now);
        if law.kept_ppm < kept_ppm {
            self.recovery.count_cut();
        }
    }

    /// What the latest recovery took for loss was only reordering, or a late ACK.
    #[inline(always)]
    pub fn undo_loss(&mut self, law: Option<&mut Source>) {
        self.reno.undo();
        if let Some(law) = law {
            (0..self.recovery.take_cuts()).for_each(|_| law.undo_loss());
        }
    }

    /// How many windows the send buffer should hold. A paced window is tiny, and says nothing of
    /// the rate; and a `write` of declared messages must not wait for room.
    #[inline(always)]
    pub fn buffered_windows(law: &Source, declared: &Declared, in_flight: u32, mss: u32) -> u32 {
        let window_bytes = in_flight.max(LEAST_BUFFERED_SEGMENTS).saturating_mul(mss);
        let wanted_bytes = if law.is_priced() {
            law.rate().bytes_within(BUFFERED)
        } else {
            2 * declared.at_once_bytes()
        };
        (wanted_bytes / u64::from(window_bytes).max(1)).clamp(2, 256) as u32
    }
}
