//! The sender: the window and pacing rate that TCP gets before each send.
//!
//! A grant is a floor. A connection sends as cubic would, and is paced only while it carries a
//! transfer that loses nothing by that.
//!
//! ```text
//!              a transfer takes its grant               its borrowed packets have left
//!  ──▶ Free ──────────────────────────────▶ Draining ─────────────────────────────────▶ Paced
//!      ▲  ▲                                    │  ▲                                      │ │
//!      │  │                                    │  └───────── marks go missing ───────────┘ │
//!      │  └──── the transfer ends, or its grant is gone or in doubt ◀──────────────────────┘
//!      ▼
//!    Plain      from any state, for as long as no slice serves it
//! ```
//!
//! | State | Rate | Its packets are |
//! |---|---|---|
//! | Free | Its window's, up to `max_rate` | Covered where they fit, and else pooled or borrowed |
//! | Draining | Next to none | Borrowed |
//! | Paced | The price's ([`crate::host::source`]), under the same window | Covered by its grant |
//! | Plain | Its window's, up to `max_rate` | Best effort |
//!
//! A transfer takes its grant when that is no slower than what it is getting. A slice without
//! `messages` wants every packet in time, so there it also takes a slower one, if that was planned
//! for this very transfer. A [`GentleStart`] keeps a free sender's window small, and has a bulk transfer
//! take a grant that is no slower at once. In every state the one answer to loss is the [`Window`]'s.
//!
//! | File | Holds |
//! |---|---|
//! | `state` | The transitions |
//! | `free`, `drain`, `paced` | The window and rate in each state |
//! | `phase` | The random phase of a paced sender |
//! | `ack` | What it learns from ACKs |
//! | `unsent` | How much a transfer may leave waiting in its socket |
//! | `record` | What it shows its agent |
//! | `tcp` | What it reads of TCP, and how it gets TCP to keep to a rate |

mod ack;
mod drain;
mod free;
mod paced;
mod phase;
mod record;
mod state;
mod tcp;
mod unsent;

use self::drain::Drain;
use self::phase::Phase;
use self::record::Shown;
pub use self::tcp::{Limits, ReadTcp, Tcp, Timing, super_packet_segments};
pub use self::unsent::UnsentLimit;
use crate::abi::{Borrowing, SourceRecord};
use crate::host::messages::Declared;
use crate::host::progress::State;
use crate::host::promise::GentleStart;
use crate::host::source::{Grant, GrantMode};
pub use crate::host::window::Congestion;
use crate::host::window::Window;
use crate::slice::terms::Terms;
use crate::units::{Bps, Nanos};

/// A grant that moves by one part in this many counts as a new one.
const GRANT_STEP: u64 = 10;

const MOST_OPTION_BYTES: u32 = 40;

/// The send buffer holds this much of the rate, so that a late application leaves no gap.
const BUFFERED: Nanos = Nanos::from_millis(20);
/// TCP sizes the send buffer as a multiple of at least this many segments.
const LEAST_BUFFERED_SEGMENTS: u32 = 10;

/// Whether the agent should look at a connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum News {
    None,
    /// It is not worth waking the agent for.
    CanWait,
    Urgent,
}

/// [`Limits`], with a rate that counts whole frames.
#[derive(Clone, Copy)]
struct Pace {
    window: u32,
    rate: Option<Bps>,
}

/// All zero is not a valid one; use `default`.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Sender {
    /// When the bucket of `max_rate` will be full again.
    full_at_ns: u64,
    /// When TCP last asked, and what it had sent by then.
    asked_at_ns: u64,
    sent_bytes: u32,
    /// The segments in flight after that send.
    flight: u32,
    window: Window,
    /// The latest send was one segment, with none in flight and none behind it.
    is_alone: u8,
    /// TCP options that `header_bytes` leaves out, such as MPTCP's. They shorten the payload.
    option_bytes: u8,
    /// Its slice has a `total_max_rate`.
    has_total: u8,
    phase: Phase,
    drain: Drain,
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
        record.progress.state = State::Paced;
        if declared.is_some() {
            (record.borrowing, record.law.grant.mode) = (Borrowing::FREELY, GrantMode::Pooled);
            record.progress.state = State::Free;
        }
    }

    /// For a connection of no slice.
    pub fn plain_limits(&self) -> Limits {
        Limits { window: self.window.segments(), payload_bytes_per_second: Limits::UNPACED }
    }

    #[inline(always)]
    pub fn before_send(
        &mut self,
        record: &mut SourceRecord,
        grant: Option<&Grant>,
        (declared, start): (&Declared, &GentleStart),
        tcp: &impl ReadTcp,
    ) -> (Limits, News) {
        let (before, depth_before) = (Shown::of(record), record.paced_depth_bytes());
        self.catch_up(record, &tcp.read());
        self.take_in(record, grant, declared, &tcp.read());
        self.change_state(record, declared, start, &tcp.read());
        let limits = if record.is_under_grant() {
            self.send_paced(record, depth_before, tcp)
        } else {
            self.send_freely(record, declared, start, tcp)
        };
        let tcp = &tcp.read();
        (self.asked_at_ns, self.sent_bytes) = (tcp.now.0, tcp.sent_bytes as u32);
        self.flight =
            limits.window.min(tcp.in_flight + tcp.sendable_bytes.div_ceil(tcp.mss.max(1)));
        self.is_alone = (tcp.in_flight == 0 && tcp.sendable_bytes <= tcp.mss).into();
        (limits, before.news(record, tcp.now))
    }

    /// Takes in what has happened since TCP last asked.
    #[inline(always)]
    fn catch_up(&mut self, record: &mut SourceRecord, tcp: &Tcp) {
        record.end_lapsed_transfer(tcp);
        let progress = &mut record.progress;
        // The handshake may be all that never waits in the borrowed queue.
        if progress.least_round_trip.get() == Nanos(0) && tcp.smoothed_rtt > Nanos(0) {
            progress.least_round_trip.note(tcp.smoothed_rtt, tcp.now);
        }
        if tcp.in_flight == 0 && !progress.activity.has_backlog() {
            self.window.after_idle(progress.active_at.age(tcp.now), tcp.smoothed_rtt);
        }
        let frame_bytes =
            (tcp.sendable_bytes.min(tcp.mss) + tcp.header_bytes).min(u16::MAX.into()) as u16;
        progress.largest_frame_bytes = progress.largest_frame_bytes.max(frame_bytes);
        if record.backlog.waiting_bytes == 0 {
            progress.writes = progress.writes.saturating_add(1);
        } else {
            self.note_options(tcp);
        }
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

    /// Reads the grant that the agent has written.
    #[inline(always)]
    fn take_in(
        &mut self,
        record: &mut SourceRecord,
        grant: Option<&Grant>,
        declared: &Declared,
        tcp: &Tcp,
    ) {
        let granted_before = record.law.priced_rate();
        // In a slice with `messages` it awaits no answer.
        let is_new = record.law.before_send(grant, declared.is_none(), tcp.now);
        let granted = record.law.priced_rate();
        record.progress.is_planned |= u8::from(is_new && record.progress.activity.has_backlog());
        let is_step = granted.0.abs_diff(granted_before.0) > granted_before.0 / GRANT_STEP;
        // With `messages` a grant is taken only if it is no slower, so a new one is judged anew.
        if is_step && !declared.is_none() && record.has_choice() {
            record.progress.state = State::Free;
            record.measure_afresh(tcp.now);
        }
        let was_held = record.backlog.waiting_bytes != 0;
        let overdue = if was_held { tcp.now.since(tcp.next_send) } else { Nanos(0) };
        self.phase.note(
            [granted_before, granted],
            overdue,
            tcp.sent_bytes as u32 != self.sent_bytes,
        );
    }

    #[inline(always)]
    fn change_state(
        &mut self,
        record: &mut SourceRecord,
        declared: &Declared,
        start: &GentleStart,
        tcp: &Tcp,
    ) {
        // A policer makes losses with no queue to warn of them, which no window copes with well.
        let may_meet_total = self.has_total != 0 && self.window.is_cut();
        let state = record.next_state(|| {
            (may_meet_total && declared.is_none() && record.progress.is_planned != 0)
                || (!self.window.is_recovering()
                    && record.takes_grant(!declared.is_none(), start, tcp))
        });
        if state == State::Draining && record.progress.state != State::Draining {
            record.law.expect_marks(tcp.now);
            // What it has lost so far was probably lost in the queue that it now leaves.
            self.window.raise_threshold(record.pipe_segments(tcp.frame_bytes()));
        }
        record.set_state(state);
    }

    #[inline(always)]
    fn limits(&self, pace: Pace, record: &SourceRecord, tcp: &Tcp) -> Limits {
        let options = u32::from(self.option_bytes).min(tcp.mss / 2);
        let framed =
            Tcp { mss: tcp.mss - options, header_bytes: tcp.header_bytes + options, ..*tcp };
        let pacing = |rate: Bps| framed.pacing(rate, record.progress.overhead);
        Limits {
            window: pace.window,
            payload_bytes_per_second: pace.rate.map_or(Limits::UNPACED, pacing),
        }
    }

    /// How many windows the send buffer should hold. A paced window is tiny, and says nothing of
    /// the rate; and a `write` of declared messages must not wait for room.
    #[inline(always)]
    pub fn buffered_windows(record: &SourceRecord, declared: &Declared, tcp: &Tcp) -> u32 {
        let window_bytes = tcp.in_flight.max(LEAST_BUFFERED_SEGMENTS).saturating_mul(tcp.mss);
        let wanted_bytes =
            record.law.priced_rate().bytes_within(BUFFERED).max(2 * declared.at_once_bytes());
        let wanted_bytes =
            wanted_bytes.max(u64::from(declared.buffers_in_flight(tcp)) * u64::from(tcp.mss));
        (wanted_bytes / u64::from(window_bytes).max(1)).clamp(2, 256) as u32
    }
}
