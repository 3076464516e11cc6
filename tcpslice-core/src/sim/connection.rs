//! What the two ends of a connection remember, and the law that its sender obeys.

use std::collections::VecDeque;
use std::sync::Arc;

use tcpslice_common::abi::{Carries, SourceRecord};
use tcpslice_common::host::echo::Echo;
use tcpslice_common::host::messages::Declared;
use tcpslice_common::host::progress::State;
use tcpslice_common::host::promise::Promise;
use tcpslice_common::host::source::Fault;
use tcpslice_common::host::source::{Ack, Grant};
use tcpslice_common::host::watch::Watch;
use tcpslice_common::marker::lending::Borrower;
use tcpslice_common::packet::Ecn;
use tcpslice_common::sender::{Congestion, Limits, News, Sender, Tcp, Timing};
use tcpslice_common::units::{Bps, Nanos};

use super::application::Application;
use super::cubic::Cubic;
use super::loss::Losses;
use super::packet::{Framing, Span};
use super::stream::Stream;
use crate::network::{NodeId, Path, Reroute, Route};
use crate::results::Conduct;
use crate::units::{Data, Time};

/// What a handshake takes beside the links' latency.
const HOST_ROUND_TRIP: Nanos = Nanos::from_micros(50);
/// Linux's largest send buffer.
const SEND_BUFFER_BYTES: u64 = 4 << 20;

pub(super) struct Sliced {
    pub record: SourceRecord,
    pub grant: Option<Grant>,
    pub declared: Declared,
    pub sender: Sender,
    pub promise: Promise,
    pub watch: Watch,
    /// As its sender said of the latest send.
    pub may_borrow: bool,
    pub conduct: Conduct,
    pub ignores_marks: bool,
}

pub(super) enum Law {
    Sliced(Box<Sliced>),
    Cubic(Cubic),
    Udp(Bps),
}

#[derive(Default)]
pub(super) struct Receiver {
    pub echo: Echo,
    pub received: u64,
    pub unacked: u32,
    pub latest_sent: Nanos,
    pub ack_due: Nanos,
    pub timer_is_set: bool,
    /// It runs no tcpslice.
    pub is_stock: bool,
}

pub(super) struct Connection {
    /// Into the file's flows, and after them its background traffic.
    pub flow: usize,
    pub law: Law,
    /// `None` for background traffic.
    pub slice_id: Option<u32>,
    pub host: NodeId,
    pub path: Arc<Path>,
    pub way_back: Arc<Path>,
    pub reroute: Option<Reroute>,
    /// What each marker that it has met remembers of its data, or of its ACKs.
    pub borrowers: Vec<((NodeId, Carries), Borrower)>,
    /// When its application starts and stops writing.
    pub start: Nanos,
    pub stop: Nanos,
    /// `None` if it writes messages.
    pub application: Option<Application>,
    pub stream: Stream,
    pub receiver: Receiver,
    pub received_bytes: u64,
    pub sent_bytes: u64,
    pub lost_bytes: u64,
    /// The latest sends that were not full: `sent` after each, and its payload.
    pub short_sends: VecDeque<(u64, u32)>,
    /// In segments.
    pub sent: u64,
    pub acked: u64,
    pub lost: u64,
    /// The segments that it has sent again, less those that the receiver has reported as duplicates.
    pub repairs: u32,
    pub smoothed_rtt: Nanos,
    pub next_send: Nanos,
    pub losses: Losses,
    pub wakes_at: Option<Nanos>,
    /// To its agent. Its last packets may still be under way.
    pub is_closed: bool,
    pub is_finished: bool,
}

impl Connection {
    pub fn new(flow: usize, law: Law, route: &Route, way_back: Arc<Path>, end: Nanos) -> Self {
        Self {
            flow,
            law,
            slice_id: None,
            host: route.from,
            reroute: None,
            borrowers: Vec::new(),
            smoothed_rtt: (route.path.latency + way_back.latency).nanos() + HOST_ROUND_TRIP,
            path: Arc::clone(&route.path),
            way_back,
            start: route.start.nanos().min(end),
            stop: route.stop.nanos().min(end),
            application: None,
            stream: Stream::default(),
            receiver: Receiver::default(),
            received_bytes: 0,
            sent_bytes: 0,
            lost_bytes: 0,
            short_sends: VecDeque::new(),
            sent: 0,
            acked: 0,
            lost: 0,
            repairs: 0,
            next_send: Nanos(0),
            losses: Losses::default(),
            wakes_at: None,
            is_closed: false,
            is_finished: false,
        }
    }

    pub fn is_rerouted(&self, now: Nanos) -> bool {
        self.reroute.as_ref().is_some_and(|reroute| reroute.at.nanos() <= now)
    }

    pub fn path(&self, is_rerouted: bool) -> &Path {
        self.reroute.as_ref().filter(|_| is_rerouted).map_or(&self.path, |reroute| &reroute.path)
    }

    pub fn borrower(&mut self, at: (NodeId, Carries)) -> &mut Borrower {
        let index = self.borrowers.iter().position(|(it, _)| *it == at).unwrap_or_else(|| {
            self.borrowers.push((at, Borrower::default()));
            self.borrowers.len() - 1
        });
        &mut self.borrowers[index].1
    }

    pub fn sliced(&mut self) -> Option<&mut Sliced> {
        match &mut self.law {
            Law::Sliced(sliced) => Some(sliced),
            _ => None,
        }
    }

    pub fn is_udp(&self) -> bool {
        matches!(self.law, Law::Udp(_))
    }

    /// Only the kernel's sender has Linux's unpaced start.
    pub fn runs_sender(&self) -> bool {
        matches!(&self.law, Law::Sliced(sliced) if !sliced.ignores_marks)
    }

    pub fn ecn(&self) -> Ecn {
        let has_ecn = matches!(&self.law, Law::Sliced(it) if it.record.law.fault != Fault::NoEcn);
        if has_ecn { Ecn::ECT_0 } else { Ecn::NOT_ECT }
    }

    pub fn in_flight(&self) -> u32 {
        if self.is_udp() { 0 } else { (self.sent - self.acked - self.lost) as u32 }
    }

    /// Nothing is under way. No ACK says so of a flow's datagrams, which get until it is closed.
    pub fn is_settled(&self) -> bool {
        if self.is_udp() {
            self.slice_id.is_none() || self.is_closed
        } else {
            self.in_flight() == 0
        }
    }

    /// Takes whole segments from an application that writes no messages. Returns when it will
    /// have written one, if it has none now.
    pub fn refill(&mut self, framing: Framing, now: Nanos) -> Option<Nanos> {
        let (application, mss) = (self.application?, u64::from(framing.mss));
        let (age, frame) =
            (Time::from(now.since(self.start)), Data::from_bytes(framing.frame_bytes()));
        let waiting = application.waiting(age, frame * (self.stream.sent_bytes() / mss) as f64);
        let segments = ((waiting / frame) as u64).min(SEND_BUFFER_BYTES / mss);
        self.stream.set_unsent(segments * mss);
        (segments == 0)
            .then(|| now + application.time_to_write(age, frame - waiting).nanos() + Nanos(1))
    }

    /// Call it after each send.
    pub fn note_payload(&mut self, bytes: u32, framing: Framing) {
        let gone = self.sent - u64::from(self.in_flight());
        while self.short_sends.pop_front_if(|(sent, _)| *sent <= gone).is_some() {}
        self.short_sends.extend((bytes < framing.mss).then_some((self.sent, bytes)));
    }

    fn short_segments(&self, framing: Framing) -> u32 {
        let gone = self.sent - u64::from(self.in_flight());
        let under_way = self.short_sends.iter().filter(|(sent, _)| *sent > gone);
        let (count, bytes) = under_way.fold((0, 0), |(count, sum), it| (count + 1, sum + it.1));
        count - bytes.div_ceil(framing.mss)
    }

    fn tcp(&self, framing: Framing, now: Nanos) -> Tcp {
        let unsent_bytes = self.stream.unsent_bytes().min(SEND_BUFFER_BYTES) as u32;
        Tcp {
            now,
            next_send: self.next_send,
            smoothed_rtt: self.smoothed_rtt,
            mss: framing.mss,
            header_bytes: framing.header_bytes,
            in_flight: self.in_flight(),
            short_segments: self.short_segments(framing),
            unsent_bytes,
            sendable_bytes: unsent_bytes,
            is_buffer_full: false,
            segments_sent: self.sent.min(u32::MAX.into()) as u32,
            sent_bytes: self.sent_bytes,
            has_lost_segments: self.stream.has_lost(),
            repairs: self.repairs,
        }
    }

    pub fn limits(&mut self, framing: Framing, now: Nanos) -> (Limits, News) {
        let tcp = self.tcp(framing, now);
        let paced = |window: u32, rate: Bps| {
            let payload =
                rate.bytes_per_second() * u64::from(framing.mss) / u64::from(framing.frame_bytes());
            Limits { window, payload_bytes_per_second: payload.max(1) }
        };
        match &mut self.law {
            Law::Udp(rate) => (paced(u32::MAX, *rate), News::None),
            Law::Cubic(cubic) => {
                let window = cubic.before_send(tcp.in_flight, tcp.smoothed_rtt, now);
                (Limits { window, payload_bytes_per_second: Limits::UNPACED }, News::None)
            }
            Law::Sliced(sliced) => {
                let Sliced { record, grant, declared, sender, may_borrow, promise, .. } =
                    &mut **sliced;
                let was_paced = record.progress.state == State::Paced;
                let (limits, news) =
                    sender.before_send(record, grant.as_ref(), (declared, &promise.start), &tcp);
                *may_borrow = !was_paced;
                let cheating = paced(u32::MAX, Bps(record.law.grant.terms.max_rate_bps));
                (if sliced.ignores_marks { cheating } else { limits }, news)
            }
        }
    }

    /// An application that pauses or stops takes back what it had not sent. No real one can, so
    /// the sender is shown that as by an empty ACK.
    pub fn note_emptied(&mut self, framing: Framing, now: Nanos) -> News {
        let (tcp, frame_bytes) = (self.tcp(framing, now), framing.frame_bytes());
        let ack = Ack { segments: 0, marked: 0, frame_bytes, smoothed_rtt: tcp.smoothed_rtt, now };
        let waited = self.sliced().filter(|sliced| sliced.record.backlog.waiting_bytes > 0);
        waited.map_or(News::None, |it| {
            it.sender.on_ack(&mut it.record, &ack, Timing::default(), &tcp)
        })
    }

    /// `sent` is when the latest segment left that the ACK covers.
    pub fn on_ack(&mut self, framing: Framing, ack: &Ack, timing: Timing, sent: Nanos) -> News {
        let readable = self.stream.readable_bytes();
        if self.losses.recovers_at_offset.take_if(|offset| readable >= *offset).is_some() {
            self.enter(Congestion::None, &self.tcp(framing, ack.now));
        }
        let lost = self.losses.on_ack(sent, ack.now);
        self.on_loss(framing, &lost, false, ack.now);
        let tcp = self.tcp(framing, ack.now);
        match &mut self.law {
            Law::Cubic(cubic) => cubic.on_ack(ack, timing.round_trip, &tcp),
            Law::Sliced(sliced) => {
                let Sliced { record, sender, ignores_marks, watch, promise, .. } = &mut **sliced;
                record.sent_bytes = self.sent_bytes - self.lost_bytes;
                if !*ignores_marks {
                    let news = sender.on_ack(record, ack, timing, &tcp);
                    return news
                        .max(sender.check_promise(record, watch, promise, ack, timing, &tcp));
                }
            }
            Law::Udp(_) => {}
        }
        News::None
    }

    pub fn on_loss(&mut self, framing: Framing, segments: &[Span], is_timeout: bool, now: Nanos) {
        for &segment in segments {
            self.stream.lose(segment);
            self.lost += 1;
            self.lost_bytes += u64::from(framing.size(segment).bytes);
        }
        if !segments.is_empty() {
            self.recover(framing, is_timeout, now);
            self.repairs += segments.len() as u32;
        }
    }

    /// The copy itself is left out.
    pub fn resend_needlessly(&mut self, framing: Framing, now: Nanos) {
        self.recover(framing, false, now);
        self.repairs += 1;
    }

    fn recover(&mut self, framing: Framing, is_timeout: bool, now: Nanos) {
        let tcp = &self.tcp(framing, now);
        if self.losses.recovers_at_offset.is_none() {
            self.losses.recovers_at_offset = Some(self.stream.sent_bytes());
            self.enter(Congestion::Loss, tcp);
        }
        if is_timeout {
            self.enter(Congestion::Timeout, tcp);
        }
    }

    fn enter(&mut self, state: Congestion, tcp: &Tcp) {
        match &mut self.law {
            Law::Cubic(cubic) => cubic.enter(state, tcp),
            Law::Sliced(sliced) => sliced.sender.on_congestion(Some(&sliced.record), state, tcp),
            Law::Udp(_) => {}
        }
    }
}
