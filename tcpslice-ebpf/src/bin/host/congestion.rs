//! The `tcpslice` congestion control: the kernel's callbacks around the laws of
//! [`tcpslice_common::source`], [`tcpslice_common::echo`] and [`tcpslice_common::reno`].
//!
//! Each `ts_NAME` is the member NAME of `tcp_congestion_ops`. They are declared as classifiers only
//! because aya cannot parse a struct_ops section; the loader loads them as what they are.

use aya_ebpf::macros::classifier;
use aya_ebpf::programs::TcContext;
use tcpslice_common::abi::SourceRecord;
use tcpslice_common::echo::Echo;
use tcpslice_common::fixed::scale;
use tcpslice_common::packet::dscp_of;
use tcpslice_common::reno::Reno;
use tcpslice_common::source::{Ack, UNPACED_SEGMENTS};
use tcpslice_common::units::{Bps, Nanos};
use tcpslice_ebpf::rules;

use crate::registry::{self, RULES};
use crate::socket::{Socket, argument, is_ipv6};

const STATE_REDUCING: u8 = 2;
const STATE_RECOVERY: u8 = 3;
const STATE_LOSS: u8 = 4;
const EVENT_NO_CE: u32 = 4;
const EVENT_CE: u32 = 5;

/// The send buffer holds this much of the rate, so that a late application leaves no gap.
const BUFFERED: Nanos = Nanos::from_millis(20);
/// TCP sizes the send buffer as a multiple of at least this many segments.
const LEAST_BUFFERED_SEGMENTS: u32 = 10;

/// The loss-based law paces at twice its window per round trip, so that slow start can double.
const RENO_PACING_GAIN: u64 = 2;

#[repr(C)]
struct Connection {
    source_id: u64,
    reno: Reno,
    echo: Echo,
    delivered: u32,
    delivered_marked: u32,
    /// The end of the data before the segment that is being received.
    received_up_to: u32,
    segments_received: u32,
    over_ipv6: u32,
    /// The selector starts the algorithm before the SYN, when ECN is not yet agreed.
    awaits_handshake: u32,
    /// The window has been cut in this round trip, and must not grow.
    recovering: u32,
}

impl Connection {
    #[inline(always)]
    fn header_bytes(&self, socket: Socket) -> u32 {
        socket.header_bytes(self.over_ipv6 != 0)
    }
}

#[classifier]
pub fn ts_init(context: TcContext) -> i32 {
    let socket = Socket::new(&context);
    let connection: &mut Connection = socket.private();
    connection.reno = Reno::default();
    (connection.delivered, connection.delivered_marked) = socket.delivered();
    // A listener's child can inherit a private area, and must not share a record.
    connection.source_id = 0;
    connection.awaits_handshake = socket.is_connecting().into();
    socket.pace_in_tcp();
    if connection.awaits_handshake == 0 {
        open_source(socket, connection);
    }
    0
}

#[inline(always)]
fn open_source(socket: Socket, connection: &mut Connection) -> Option<()> {
    let flow = socket.flow();
    let over_ipv6 = is_ipv6(&flow.source);
    connection.over_ipv6 = over_ipv6.into();
    let is_server = socket.is_being_accepted();
    let request = if is_server { flow.reversed() } else { flow };
    let dscp = dscp_of(socket.traffic_class(over_ipv6));
    let owner = registry::owner_of(socket.netns());
    let rule = rules::find(&RULES, owner, |rule| rule.matches(&request, dscp))?;

    let id = registry::create(owner)?;
    let record = registry::record(id)?;
    (record.flow, record.dscp, record.netns) = (flow, dscp, owner);
    record.is_server = is_server.into();
    record.law.open(&rule.terms, socket.has_ecn());
    connection.source_id = id;
    if !is_server {
        announce(record, id, socket.now());
    }
    Some(())
}

#[inline(always)]
fn announce(record: &mut SourceRecord, id: u64, now: Nanos) {
    record.announced = 1;
    record.law.await_grant(now);
    registry::notify(record.netns, id);
}

#[classifier]
pub fn ts_release(context: TcContext) -> i32 {
    let connection: &mut Connection = Socket::new(&context).private();
    registry::remove(connection.source_id);
    connection.source_id = 0;
    0
}

/// TCP asks this whenever it is about to send, which makes it the place to set rate and window.
#[classifier]
pub fn ts_min_tso_segs(context: TcContext) -> i32 {
    let socket = Socket::new(&context);
    socket.pace_in_tcp();
    if socket.next_send() <= socket.now() {
        before_send(socket, socket.private());
    }
    1
}

#[inline(always)]
fn before_send(socket: Socket, connection: &Connection) {
    let id = connection.source_id;
    let Some(record) = registry::record(id) else { return };
    let (now, sendable) = (socket.now(), socket.sendable_bytes());
    let (mss, header_bytes) = (socket.mss(), connection.header_bytes(socket));
    let frame_bytes = mss + header_bytes;
    let per_send = record.law.grant.terms.segments_per_send(frame_bytes);
    let is_news = record.backlog.note(sendable.saturating_sub(per_send * mss), now);
    if record.announced == 0 {
        if sendable == 0 {
            return;
        }
        announce(record, id, now);
    } else if is_news {
        registry::notify(record.netns, id);
    }
    record.law.before_send(registry::grant(id), now);
    if !record.law.is_priced() {
        return apply_reno(socket, connection, Bps(record.law.grant.terms.max_rate_bps));
    }

    // TCP paces payload, and rates count frames: a short segment pays more for its headers.
    let short = sendable > 0 && sendable < mss && !socket.has_lost_segments();
    let payload = if short { sendable } else { mss };
    let rate = record.law.rate();
    socket.set_pacing(scale(rate.bytes_per_second(), payload, payload + header_bytes));

    let in_flight = socket.in_flight();
    let window = if socket.segments_sent() < UNPACED_SEGMENTS - 1 {
        // No timer will run, so only an ACK can wake a sender that waits: wait only for an ACK.
        let due = now >= socket.next_send() + rate.time_for(frame_bytes);
        if due { in_flight + 1 } else { 1 }
    } else {
        // Room for one send. TCP never puts more than half of the window into one packet.
        let room = if per_send == 1 { in_flight + 1 } else { in_flight.max(per_send) + per_send };
        room.min(record.law.window(frame_bytes))
    };
    socket.set_window(window);
}

#[inline(always)]
fn apply_reno(socket: Socket, connection: &Connection, most: Bps) {
    let (window, mss) = (connection.reno.window(), socket.mss());
    let round_trip_us = (socket.smoothed_rtt().0 / 1_000).max(1);
    let wanted = RENO_PACING_GAIN * u64::from(window) * u64::from(mss) * 1_000_000 / round_trip_us;
    let most = scale(most.bytes_per_second(), mss, mss + connection.header_bytes(socket));
    socket.set_pacing(wanted.min(most));
    socket.set_window(window);
}

/// Once for every ACK.
#[classifier]
pub fn ts_cong_control(context: TcContext) -> i32 {
    let socket = Socket::new(&context);
    let connection: &mut Connection = socket.private();
    if connection.awaits_handshake != 0 {
        connection.awaits_handshake = 0;
        open_source(socket, connection);
    }
    let (delivered, delivered_marked) = socket.delivered();
    let ack = Ack {
        segments: delivered.wrapping_sub(connection.delivered),
        marked: delivered_marked.wrapping_sub(connection.delivered_marked),
        frame_bytes: socket.mss() + connection.header_bytes(socket),
        smoothed_rtt: socket.smoothed_rtt(),
        now: socket.now(),
    };
    (connection.delivered, connection.delivered_marked) = (delivered, delivered_marked);

    let mut most = Bps::MAX;
    if let Some(record) = registry::record(connection.source_id) {
        let headers =
            u64::from(socket.segments_sent()) * u64::from(connection.header_bytes(socket));
        record.sent_bytes = socket.payload_sent() + headers;
        record.law.on_ack(&ack);
        if record.law.is_priced() {
            return 0;
        }
        most = Bps(record.law.grant.terms.max_rate_bps);
    }
    if connection.recovering == 0 {
        connection.reno.on_ack(ack.segments, socket.in_flight());
    }
    apply_reno(socket, connection, most);
    0
}

/// How many windows the send buffer holds. The window here is tiny, and says nothing of the rate.
#[classifier]
pub fn ts_sndbuf_expand(context: TcContext) -> i32 {
    let socket = Socket::new(&context);
    let connection: &mut Connection = socket.private();
    let priced = registry::record(connection.source_id).filter(|record| record.law.is_priced());
    let windows = priced.map_or(0, |record| {
        let segments = socket.in_flight().max(LEAST_BUFFERED_SEGMENTS);
        BUFFERED.0 / record.law.rate().time_for(segments.saturating_mul(socket.mss())).0.max(1)
    });
    windows.clamp(2, 256) as i32
}

#[inline(always)]
fn is_priced(connection: &Connection) -> bool {
    registry::record(connection.source_id).is_some_and(|record| record.law.is_priced())
}

/// Once in a round trip with a loss or a mark. To a priced source a mark is no congestion.
#[classifier]
pub fn ts_ssthresh(context: TcContext) -> i32 {
    let connection: &mut Connection = Socket::new(&context).private();
    if !is_priced(connection) {
        connection.reno.on_congestion();
    }
    connection.reno.window() as i32
}

#[classifier]
pub fn ts_set_state(context: TcContext) -> i32 {
    let socket = Socket::new(&context);
    let connection: &mut Connection = socket.private();
    let state = argument(&context, 1) as u8;
    connection.recovering = (state == STATE_REDUCING || state == STATE_RECOVERY).into();
    if state >= STATE_RECOVERY {
        match registry::record(connection.source_id) {
            Some(record) if record.law.is_priced() => record.law.on_loss(socket.now()),
            _ if state == STATE_LOSS => connection.reno.on_timeout(),
            _ => {}
        }
    }
    0
}

#[classifier]
pub fn ts_undo_cwnd(context: TcContext) -> i32 {
    let connection: &mut Connection = Socket::new(&context).private();
    connection.reno.undo();
    if let Some(record) = registry::record(connection.source_id) {
        record.law.undo_loss();
    }
    connection.reno.window() as i32
}

/// The receiver's side. Under AccECN the kernel counts marks exactly by itself.
#[classifier]
pub fn ts_cwnd_event(context: TcContext) -> i32 {
    let socket = Socket::new(&context);
    let event = argument(&context, 1) as u32;
    if event != EVENT_CE && event != EVENT_NO_CE {
        return 0;
    }
    let connection: &mut Connection = socket.private();
    let is_first = connection.segments_received == 0;
    // The sender's unpaced segments come one to an ACK, so a delayed one would stall it.
    if connection.segments_received < UNPACED_SEGMENTS {
        connection.segments_received += 1;
        socket.ack_at_once();
    }
    if socket.has_accurate_ecn() {
        return 0;
    }
    let earlier = connection.received_up_to;
    connection.received_up_to = socket.received_up_to();
    let unacked = !is_first && socket.owes_ack_before(earlier);
    if let Some(ece) = connection.echo.on_segment(event == EVENT_CE, unacked) {
        socket.set_ece(ece);
        socket.send_ack(earlier);
    }
    socket.set_ece(connection.echo.ece());
    0
}
