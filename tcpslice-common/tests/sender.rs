//! The sender's states, on a path that delivers a segment each 120 µs, or 100 Mbit/s.

use tcpslice_common::abi::SourceRecord;
use tcpslice_common::host::backlog::Activity;
use tcpslice_common::host::messages::Declared;
use tcpslice_common::host::progress::State;
use tcpslice_common::host::promise::GentleStart;
use tcpslice_common::host::promise::Promise;
use tcpslice_common::host::source::{Ack, Grant, GrantMode};
use tcpslice_common::host::watch::Watch;
use tcpslice_common::sender::{
    Congestion, Limits, News, Sender, Tcp, Timing, super_packet_segments,
};
use tcpslice_common::slice::terms::Terms;
use tcpslice_common::units::Nanos;

const STEP: Nanos = Nanos::from_micros(120);
const TERMS: Terms =
    Terms { min_rate_bps: 1_000_000, max_rate_bps: 1_000_000_000, burst_bytes: 1_500, slice_id: 0 };
const MESSAGES: Declared = Declared { message_bytes: 1_500, at_once: 1, interval_ns: 1_000_000 };

#[derive(Default)]
struct Connection {
    sender: Sender,
    record: SourceRecord,
    grant: Option<Grant>,
    declared: Declared,
    start: GentleStart,
    tcp: Tcp,
    urgent_events: u32,
}

impl Connection {
    fn new(declared: Declared) -> Self {
        let tcp = Tcp {
            now: Nanos(1 << 40),
            smoothed_rtt: STEP,
            mss: 1_434,
            header_bytes: 66,
            ..Tcp::default()
        };
        let mut connection = Self { declared, tcp, ..Self::default() };
        Sender::open(&mut connection.record, &TERMS, true, Some(&declared));
        connection.record.law.await_grant(tcp.now);
        connection
    }

    fn write(&mut self, bytes: u32) {
        (self.tcp.unsent_bytes, self.tcp.sendable_bytes) = (bytes, bytes);
    }

    fn grant(&mut self, mbit: u64) {
        let (rate_bps, mode) = (mbit * 1_000_000, GrantMode::Unmarked);
        self.grant = Some(Grant { terms: TERMS, rate_bps, mode, ..Grant::default() });
    }

    /// Returns the state that it ends in.
    fn run(&mut self, millis: u64) -> State {
        for _ in 0..Nanos::from_millis(millis).0 / STEP.0 {
            self.send();
            self.tcp.now = self.tcp.now + STEP;
            self.acknowledge();
        }
        self.record.progress.state
    }

    fn send(&mut self) {
        let tcp = &mut self.tcp;
        if tcp.unsent_bytes == 0 || tcp.now < tcp.next_send {
            return;
        }
        let (limits, news) = self.sender.before_send(
            &mut self.record,
            self.grant.as_ref(),
            (&self.declared, &self.start),
            tcp,
        );
        self.urgent_events += u32::from(news == News::Urgent);
        let segments =
            limits.window.saturating_sub(tcp.in_flight).min(tcp.unsent_bytes.div_ceil(tcp.mss));
        let bytes = tcp.unsent_bytes.min(segments * tcp.mss);
        (tcp.in_flight, tcp.segments_sent) =
            (tcp.in_flight + segments, tcp.segments_sent + segments);
        tcp.sent_bytes += u64::from(bytes + segments * tcp.header_bytes);
        if limits.payload_bytes_per_second != Limits::UNPACED {
            tcp.next_send =
                tcp.now + Nanos(u64::from(bytes) * 1_000_000_000 / limits.payload_bytes_per_second);
        }
        let left = tcp.unsent_bytes - bytes;
        self.write(left);
    }

    fn acknowledge(&mut self) {
        let tcp = &mut self.tcp;
        let Some(in_flight) = tcp.in_flight.checked_sub(1) else { return };
        let timing =
            Timing { round_trip: Nanos(STEP.0 * u64::from(tcp.in_flight)), peer_clock_ms: 0 };
        tcp.in_flight = in_flight;
        let ack =
            Ack { segments: 1, marked: 0, frame_bytes: 1_500, smoothed_rtt: STEP, now: tcp.now };
        self.urgent_events +=
            u32::from(self.sender.on_ack(&mut self.record, &ack, timing, tcp) == News::Urgent);
    }
}

/// It has been busy for long enough to be planned for.
fn transfer(declared: Declared, bytes: u32, granted_mbit: u64) -> Connection {
    let mut connection = Connection::new(declared);
    connection.write(bytes);
    connection.run(12);
    assert_eq!(
        (connection.record.progress.activity, connection.urgent_events),
        (Activity::Busy, 1)
    );
    connection.grant(granted_mbit);
    connection
}

#[test]
fn a_short_reply_never_wakes_its_agent() {
    let mut connection = Connection::new(Declared::NONE);
    connection.write(40_000);
    assert_eq!((connection.run(20), connection.urgent_events), (State::Free, 0));
}

#[test]
fn a_reply_of_200_kb_is_never_paced_and_asks_for_nothing_once_it_has_arrived() {
    let mut connection = transfer(Declared::NONE, 200_000, 97);
    assert!((0..5).all(|_| connection.run(1) == State::Free));
    connection.run(1);
    assert_eq!(
        (connection.tcp.in_flight, connection.record.progress.activity),
        (0, Activity::Resting)
    );
}

#[test]
fn a_transfer_takes_a_grant_that_is_no_slower_and_leaves_it_at_its_end() {
    let mut connection = transfer(Declared::NONE, 1_000_000, 97);
    assert_eq!([connection.run(40), connection.run(200)], [State::Paced, State::Free]);
}

#[test]
fn a_slower_grant_is_taken_within_a_second_unless_the_slice_has_messages() {
    for (declared, state) in [(Declared::NONE, State::Paced), (MESSAGES, State::Free)] {
        let mut connection = transfer(declared, 1 << 30, 60);
        assert_eq!(
            [connection.run(500), connection.run(450), connection.run(5_000)],
            [State::Free, state, state]
        );
    }
    assert_eq!(transfer(MESSAGES, 1 << 30, 97).run(1_000), State::Paced);
}

#[test]
fn a_tight_slice_paces_a_long_transfer_sooner_and_a_reply_not_at_all() {
    for (bytes, state) in [(200_000, State::Free), (1 << 30, State::Paced)] {
        let mut connection = Connection::new(Declared::NONE);
        let promise = Promise { delay_ns: 1_000_000, ..Promise::default() };
        let ack = Ack {
            segments: 1,
            marked: 0,
            frame_bytes: 1_500,
            smoothed_rtt: STEP,
            now: connection.tcp.now,
        };
        connection.sender.check_promise(
            &mut connection.record,
            &mut Watch::default(),
            &promise,
            &ack,
            Timing::default(),
            &connection.tcp,
        );
        connection.write(bytes);
        connection.run(11);
        connection.grant(60);
        assert_eq!([connection.run(4), connection.run(20)], [State::Free, state]);
    }
}

#[test]
fn a_grant_from_an_earlier_transfer_holds_nobody_back() {
    let mut connection = transfer(Declared::NONE, 12_000_000, 20);
    assert_eq!([connection.run(950), connection.run(2_000)], [State::Paced, State::Free]);
    connection.write(1 << 30);
    assert_eq!(connection.run(5_000), State::Free);
    connection.grant(21);
    assert_eq!(connection.run(500), State::Paced);
}

#[test]
fn a_super_packet_follows_the_rate_and_is_whole_on_a_short_path() {
    let segments = |bytes_per_second, micros| {
        super_packet_segments(bytes_per_second, Nanos::from_micros(micros), 1_448)
    };
    assert_eq!([0, 125_000, 12_500_000, u64::MAX].map(|it| segments(it, 50_000)), [1, 1, 8, 45]);
    assert_eq!([100, 600, 2_100].map(|it| segments(125_000, it)), [45, 22, 2]);
    assert_eq!(super_packet_segments(1, Nanos(u64::MAX), 0), 1);
}

#[test]
fn a_transfer_takes_marks_for_congestion_once_no_price_can_explain_them() {
    let is_cut_by_a_mark = |millis, share_ppb| {
        let mut connection = Connection::new(MESSAGES);
        connection.grant = (share_ppb > 0).then_some(Grant {
            terms: TERMS,
            mode: GrantMode::Borrowing,
            share_ppb,
            ..Grant::default()
        });
        connection.write(u32::MAX);
        connection.run(millis);
        let Connection { mut sender, record, tcp, .. } = connection;
        let before = sender.plain_limits().window;
        sender.on_congestion(Some(&record), Congestion::Marked, &tcp);
        sender.on_congestion(Some(&record), Congestion::None, &tcp);
        sender.plain_limits().window < before
    };
    let cases = [(50, 0), (200, 0), (200, 500_000_000)];
    assert_eq!(cases.map(|(millis, share)| is_cut_by_a_mark(millis, share)), [false, true, false]);
}

#[test]
fn a_gentle_bulk_transfer_keeps_little_in_flight_and_at_once_takes_only_a_grant_that_is_no_slower()
{
    for (granted_mbit, state) in [(97, State::Paced), (48, State::Free), (1, State::Free)] {
        let mut connection = Connection::new(Declared::NONE);
        connection.start = GentleStart::new(2, true);
        connection.write(1 << 30);
        connection.run(12);
        assert!(connection.tcp.in_flight <= 4, "{}", connection.tcp.in_flight);
        connection.grant(granted_mbit);
        assert_eq!(connection.run(5), state, "{granted_mbit}");
    }
}
