//! The `tcpslice` congestion control: the kernel's callbacks around the laws of
//! [`tcpslice_common::sender`] and [`tcpslice_common::host::echo`].
//!
//! Each `ts_NAME` is the member NAME of `tcp_congestion_ops`. They are declared as classifiers only
//! because aya cannot parse a struct_ops section; the loader loads them as what they are.

use aya_ebpf::macros::classifier;
use aya_ebpf::programs::TcContext;
use tcpslice_common::abi::{ALGORITHM_WITHOUT_ECN, Borrowing, SourceRecord};
use tcpslice_common::host::echo::Echo;
use tcpslice_common::host::messages::Declared;
use tcpslice_common::host::progress::State;
use tcpslice_common::host::promise::GentleStart;
use tcpslice_common::host::source::Ack;
use tcpslice_common::sender::{
    Congestion, Limits, News, ReadTcp, Sender, Tcp, Timing, super_packet_segments,
};
use tcpslice_common::slice::name::NAMED;
use tcpslice_common::units::Nanos;

use crate::registry;
use crate::socket::{Socket, algorithm_name, argument, is_ipv6, sampled_round_trip_us};

const STATE_REDUCING: u8 = 2;
const STATE_RECOVERY: u8 = 3;
const STATE_LOSS: u8 = 4;
const EVENT_NO_CE: u32 = 4;
const EVENT_CE: u32 = 5;

/// Linux's own number of windows in a send buffer.
const PLAIN_BUFFERED_WINDOWS: u32 = 2;

#[repr(C)]
struct Connection {
    source_id: u64,
    sender: Sender,
    echo: Echo,
    delivered: u32,
    delivered_marked: u32,
    /// The end of the data before the segment that is being received.
    received_up_to: u32,
    /// Of the ACK that is being taken in, or 0.
    round_trip_us: u32,
    over_ipv6: u8,
    /// The selector starts the algorithm before the SYN, when ECN is not yet agreed.
    awaits_handshake: u8,
}

impl Connection {
    /// Without those of a tunnel.
    #[inline(always)]
    fn header_bytes(&self, socket: Socket) -> u32 {
        socket.header_bytes(self.over_ipv6 != 0)
    }

    #[inline(always)]
    fn tcp(&self, socket: Socket) -> Sending {
        Sending { socket, header_bytes: self.header_bytes(socket) }
    }
}

struct Sending {
    socket: Socket,
    header_bytes: u32,
}

impl ReadTcp for Sending {
    #[inline(always)]
    fn read(&self) -> Tcp {
        let Self { socket, header_bytes } = *self;
        Tcp {
            now: socket.now(),
            next_send: socket.next_send(),
            smoothed_rtt: socket.smoothed_rtt(),
            mss: socket.mss(),
            header_bytes,
            in_flight: socket.in_flight(),
            short_segments: socket.short_segments(),
            unsent_bytes: socket.unsent_bytes(),
            sendable_bytes: socket.sendable_bytes(),
            is_buffer_full: socket.is_buffer_full(),
            segments_sent: socket.segments_sent(),
            sent_bytes: socket.sent_bytes(header_bytes),
            has_lost_segments: socket.has_lost_segments(),
            repairs: socket.repairs(),
        }
    }
}

#[classifier]
pub fn ts_init(context: TcContext) -> i32 {
    let socket = Socket::new(&context);
    let connection = reset(socket);
    connection.awaits_handshake = socket.is_connecting().into();
    if connection.awaits_handshake == 0 {
        open_source(socket, connection, socket.is_being_accepted(), true);
    }
    0
}

/// The `init` of [`ALGORITHM_WITHOUT_ECN`], which a connection gets only after its handshake.
#[classifier]
pub fn ts_init_no_ecn(context: TcContext) -> i32 {
    let socket = Socket::new(&context);
    let connection = reset(socket);
    connection.awaits_handshake = 0;
    open_source(socket, connection, socket.is_being_accepted(), false);
    0
}

#[inline(always)]
fn reset(socket: Socket) -> &'static mut Connection {
    let connection: &mut Connection = socket.private();
    connection.sender = Sender::default();
    (connection.delivered, connection.delivered_marked) = socket.delivered();
    // A listener's child can inherit a private area, and must not share a record.
    connection.source_id = 0;
    socket.pace_in_tcp();
    connection
}

/// A change of algorithm runs the other's `init` at once, on the same private area.
#[inline(always)]
fn open_source(
    socket: Socket,
    connection: &mut Connection,
    is_server: bool,
    asks_for_ecn: bool,
) -> Option<()> {
    let flow = socket.flow();
    let over_ipv6 = is_ipv6(&flow.source);
    connection.over_ipv6 = over_ipv6.into();
    let request = if is_server { flow.reversed() } else { flow };
    let dscp = if is_server { socket.client_dscp(over_ipv6) } else { socket.dscp(over_ipv6) };
    let selection = registry::selection(socket.address());
    let owner = selection.map_or_else(|| registry::owner_of(socket.netns()), |it| it.owner);
    let (terms, dscp) = match selection.and_then(|it| it.choice.beyond_rules()) {
        Some(slice_id) => (registry::ranked(owner, slice_id).map(|it| &it.terms), NAMED),
        None => (registry::rule(owner, &request, dscp).map(|rule| &rule.terms), dscp),
    };
    let is_declined = asks_for_ecn && !socket.has_ecn();
    if is_declined
        && !terms.is_some_and(|terms| registry::needs_ecn(owner, terms.slice_id))
        && socket.set_algorithm(const { algorithm_name(ALGORITHM_WITHOUT_ECN) })
    {
        return None;
    }
    let terms = terms?;

    let id = registry::create(owner)?;
    let record = registry::record(id)?;
    (record.flow, record.dscp, record.netns) = (flow, dscp, owner);
    record.is_server = is_server.into();
    let declared = registry::declared(owner, terms.slice_id);
    Sender::open(record, terms, socket.has_ecn(), declared);
    // A controller of format 2 may count on the echo of a server that has sent a SYN cookie.
    if is_declined {
        socket.assume_ecn();
    }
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
    // One that may borrow can do without an answer, and most have closed before they need one.
    let news = if record.borrowing == Borrowing::NEVER { News::Urgent } else { News::CanWait };
    registry::notify(record.netns, id, news);
}

#[classifier]
pub fn ts_release(context: TcContext) -> i32 {
    let connection: &mut Connection = Socket::new(&context).private();
    registry::remove(connection.source_id);
    connection.source_id = 0;
    0
}

/// TCP asks this whenever it is about to send, which makes it the place to set rate and window.
/// It is the least that a super-packet is to hold.
#[classifier]
pub fn ts_min_tso_segs(context: TcContext) -> i32 {
    before_send(Socket::new(&context));
    1
}

/// Linux 7.4 asks this in place of `min_tso_segs`, and takes it for the most.
#[classifier]
pub fn ts_tso_segs(context: TcContext) -> i32 {
    let socket = Socket::new(&context);
    before_send(socket);
    super_packet_segments(socket.pacing(), socket.smoothed_rtt(), socket.mss()) as i32
}

#[inline(always)]
fn before_send(socket: Socket) {
    socket.pace_in_tcp();
    if socket.next_send() <= socket.now() {
        let limits = limits(socket, socket.private());
        socket.set_pacing(limits.payload_bytes_per_second);
        socket.set_window(limits.window);
    }
}

#[inline(always)]
fn limits(socket: Socket, connection: &mut Connection) -> Limits {
    let id = connection.source_id;
    let Some(record) = registry::record(id) else { return connection.sender.plain_limits() };
    if record.announced == 0 {
        // TCP asks before a lone FIN too.
        if socket.unsent_bytes() <= 1 && socket.is_closing() {
            return connection.sender.plain_limits();
        }
        announce(record, id, socket.now());
    }
    let (grant, declared, tcp) = (registry::grant(id), declared(record), connection.tcp(socket));
    let start = registry::promise(record).map_or(&GentleStart::NONE, |promise| &promise.start);
    let (limits, news) = connection.sender.before_send(record, grant, (&declared, start), &tcp);
    registry::notify(record.netns, id, news);
    // Linux answers each CWR with an ACK of its own, and nearly all of a calm connection's packets
    // are marked. Only a receiver with the classic echo needs CWR, and only while its marks are heeded.
    if record.progress.state == State::Free && !record.heeds_marks(socket.now()) {
        socket.withhold_cwr();
    }
    limits
}

#[inline(always)]
fn declared(record: &SourceRecord) -> Declared {
    let found = registry::declared(record.netns, record.law.grant.terms.slice_id);
    found.copied().unwrap_or(Declared::NONE)
}

/// Before `ts_cong_control`, which alone knows whether the ACK carried marks.
#[classifier]
pub fn ts_pkts_acked(context: TcContext) -> i32 {
    Socket::new(&context).private::<Connection>().round_trip_us = sampled_round_trip_us(&context);
    0
}

/// Once for every ACK.
#[classifier]
pub fn ts_cong_control(context: TcContext) -> i32 {
    let socket = Socket::new(&context);
    let connection: &mut Connection = socket.private();
    if connection.awaits_handshake != 0 {
        connection.awaits_handshake = 0;
        // Only a client awaits its handshake.
        open_source(socket, connection, false, true);
        // This ACK is the handshake's, which a server's sender never sees either. To go on would have
        // Linux verify all the rest once for each way of opening.
        (connection.delivered, connection.delivered_marked) = socket.delivered();
        connection.round_trip_us = 0;
        return 0;
    }
    let (delivered, delivered_marked) = socket.delivered();
    let record = registry::record(connection.source_id);
    let tunnel_bytes = record.as_ref().map_or(0, |record| record.law.grant.tunnel_bytes.into());
    let ack = Ack {
        segments: delivered.wrapping_sub(connection.delivered),
        marked: delivered_marked.wrapping_sub(connection.delivered_marked),
        frame_bytes: socket.mss() + connection.header_bytes(socket) + tunnel_bytes,
        smoothed_rtt: socket.smoothed_rtt(),
        now: socket.now(),
    };
    (connection.delivered, connection.delivered_marked) = (delivered, delivered_marked);

    let Some(record) = record else {
        connection.sender.on_plain_ack(ack.segments, &connection.tcp(socket).read());
        return 0;
    };
    let header_bytes = connection.header_bytes(socket) + tunnel_bytes;
    record.sent_bytes =
        socket.sent_bytes(header_bytes).saturating_sub(socket.resent_bytes(header_bytes));
    let timing = Timing {
        round_trip: Nanos::from_micros(connection.round_trip_us.into()),
        peer_clock_ms: socket.peer_clock_ms(),
    };
    let (id, tcp) = (connection.source_id, connection.tcp(socket));
    connection.round_trip_us = 0;
    let news = connection.sender.on_ack(record, &ack, timing, &tcp);
    if record.announced != 0 {
        registry::notify(record.netns, id, news);
    }
    check_promise(connection, record, &ack, timing, &tcp);
    let limits = [socket.unsent_limit(), socket.hosts_unsent_limit()];
    let limit = connection.sender.unsent_limit(record, limits, &tcp.read());
    if limit != socket.unsent_limit() {
        socket.set_unsent_limit(limit);
    }
    0
}

#[inline(always)]
fn check_promise(
    connection: &mut Connection,
    record: &mut SourceRecord,
    ack: &Ack,
    timing: Timing,
    tcp: &Sending,
) -> Option<()> {
    let promise = registry::promise(record).filter(|_| timing.round_trip > Nanos(0))?;
    let id = connection.source_id;
    let news =
        connection.sender.check_promise(record, registry::watch(id)?, promise, ack, timing, tcp);
    registry::notify(record.netns, id, news);
    Some(())
}

#[classifier]
pub fn ts_sndbuf_expand(context: TcContext) -> i32 {
    let socket = Socket::new(&context);
    let connection: &mut Connection = socket.private();
    registry::record(connection.source_id).map_or(PLAIN_BUFFERED_WINDOWS, |record| {
        Sender::buffered_windows(record, &declared(record), &connection.tcp(socket).read())
    }) as i32
}

/// TCP insists on this one. The window is cut in `ts_set_state`, which is told the cause.
#[classifier]
pub fn ts_ssthresh(context: TcContext) -> i32 {
    Socket::new(&context).private::<Connection>().sender.plain_limits().window as i32
}

#[classifier]
pub fn ts_set_state(context: TcContext) -> i32 {
    let socket = Socket::new(&context);
    let connection: &mut Connection = socket.private();
    let state = match argument(&context, 1) as u8 {
        STATE_REDUCING => Congestion::Marked,
        STATE_RECOVERY => Congestion::Loss,
        STATE_LOSS => Congestion::Timeout,
        _ => Congestion::None,
    };
    let (record, tcp) = (registry::record(connection.source_id), connection.tcp(socket));
    connection.sender.on_congestion(record.as_deref(), state, &tcp.read());
    0
}

#[classifier]
pub fn ts_undo_cwnd(context: TcContext) -> i32 {
    let connection: &mut Connection = Socket::new(&context).private();
    connection.sender.undo_loss();
    connection.sender.plain_limits().window as i32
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
    let is_first = connection.echo.is_new();
    if connection.echo.acks_at_once(event == EVENT_CE, socket.now()) {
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
