//! The kernel's `tcp_sock`, reached by offsets that the loader fills in.
//!
//! Rust has no CO-RE. The offsets stand in read-only data, which the verifier treats as constants,
//! so it checks every access here against the kernel's BTF as if they had been compiled in.

use aya_ebpf::helpers::{bpf_setsockopt, bpf_skc_to_tcp_sock, bpf_tcp_send_ack};
use aya_ebpf::programs::{SockOpsContext, TcContext};
use tcpslice_common::abi::Offsets;
use tcpslice_common::packet::flow::{Address, FlowKey, map_ipv4};
use tcpslice_common::packet::{
    ETHERNET_HEADER_BYTES, IPV4_HEADER_BYTES, IPV6_HEADER_BYTES, dscp_of,
};
use tcpslice_common::sender::UnsentLimit;
use tcpslice_common::units::Nanos;

#[unsafe(no_mangle)]
static OFFSETS: Offsets = Offsets::UNKNOWN;

pub const AF_INET6: u16 = 10;
pub const SOL_TCP: i32 = 6;
pub const TCP_CONGESTION: i32 = 13;
const TCP_NOTSENT_LOWAT: i32 = 25;
const TCP_ESTABLISHED: u8 = 1;
const TCP_SYN_SENT: u8 = 2;
const TCP_SYN_RECV: u8 = 3;
const TCP_CLOSE_WAIT: u8 = 8;
const PACING_NEEDED: u32 = 1;
const ECN_CLASSIC: u8 = 1;
const ECN_SEND_CWR: u8 = 1 << 1;
const ECN_SEND_ECE: u8 = 1 << 2;
const ECN_ACCURATE: u8 = 1 << 4;
const ACK_TIMER: u8 = 1 << 1;
const ACK_NOW: u8 = 1 << 4;
/// `srtt_us` counts eighths of a microsecond.
const NANOS_PER_SRTT_UNIT: u64 = 125;

pub fn is_ipv6(address: &Address) -> bool {
    u128::from_le_bytes(*address) << 32 != u128::from_le_bytes(map_ipv4([0; 4])) << 32
}

/// As `TCP_CONGESTION` takes it.
pub const fn algorithm_name(name: &str) -> [u8; 16] {
    let mut padded = [0; 16];
    padded.split_at_mut(name.len()).0.copy_from_slice(name.as_bytes());
    padded
}

macro_rules! offset {
    ($field:ident) => {
        // Volatile, or the compiler would fold in the zero that it sees.
        (&raw const OFFSETS.$field).read_volatile() as usize
    };
}

macro_rules! get {
    ($socket:expr, $field:ident: $type:ty) => {
        // SAFETY: the loader has checked the field's width, and the verifier checks the access.
        unsafe { $socket.0.add(offset!($field)).cast::<$type>().read_volatile() }
    };
}

macro_rules! set {
    ($socket:expr, $field:ident: $type:ty = $value:expr) => {{
        let value: $type = $value;
        // SAFETY: as for `get`; the verifier also refuses a field that may not be written.
        unsafe { $socket.0.add(offset!($field)).cast::<$type>().write_volatile(value) }
    }};
}

#[derive(Clone, Copy)]
pub struct Socket(*mut u8);

/// A callback's arguments are an array of `u64`; the `TcContext` only carries the pointer.
#[inline(always)]
pub fn argument(context: &TcContext, index: usize) -> u64 {
    // SAFETY: the verifier checks the index against the callback's prototype.
    unsafe { context.skb.skb.cast::<u64>().add(index).read_volatile() }
}

/// In `pkts_acked`: the round trip of the latest segment that the ACK covers, or 0.
#[inline(always)]
pub fn sampled_round_trip_us(context: &TcContext) -> u32 {
    let sample = Socket(argument(context, 1) as *mut u8);
    let round_trip_us = get!(sample, sample_rtt: i32);
    if round_trip_us < 0 { 0 } else { round_trip_us.cast_unsigned().max(1) }
}

impl Socket {
    #[inline(always)]
    pub fn new(context: &TcContext) -> Self {
        Self(argument(context, 0) as *mut u8)
    }

    /// The selector may only read it.
    #[inline(always)]
    pub fn of_operation(context: &SockOpsContext) -> Option<Self> {
        // SAFETY: the context is valid while the program runs.
        let socket = unsafe { (*context.ops).__bindgen_anon_2.sk };
        // SAFETY: the helper takes any socket.
        let socket = (!socket.is_null()).then(|| unsafe { bpf_skc_to_tcp_sock(socket.cast()) })?;
        (!socket.is_null()).then_some(Self(socket.cast()))
    }

    #[inline(always)]
    pub fn address(self) -> *mut core::ffi::c_void {
        self.0.cast()
    }

    /// The algorithm's private area.
    #[inline(always)]
    pub fn private<T>(self) -> &'static mut T {
        const { assert!(size_of::<T>() <= 104 && align_of::<T>() <= 8) };
        // SAFETY: it fits, the kernel zeroes it before `init`, and the socket is locked.
        unsafe { &mut *self.0.add(offset!(private)).cast() }
    }

    #[inline(always)]
    pub fn flow(self) -> FlowKey {
        let (source, destination) = if get!(self, family: u16) == AF_INET6 {
            // SAFETY: the loader has checked that both fields are 16 bytes wide.
            unsafe { (self.ipv6(offset!(local_ipv6)), self.ipv6(offset!(remote_ipv6))) }
        } else {
            let (local, remote) = (get!(self, local_ipv4: u32), get!(self, remote_ipv4: u32));
            (map_ipv4(local.to_ne_bytes()), map_ipv4(remote.to_ne_bytes()))
        };
        let destination_port = u16::from_be(get!(self, remote_port: u16));
        FlowKey { source, destination, source_port: get!(self, local_port: u16), destination_port }
    }

    /// # Safety
    /// An IPv6 address must stand at `offset`.
    #[inline(always)]
    unsafe fn ipv6(self, offset: usize) -> Address {
        // SAFETY: by the caller's word.
        let half = |at: usize| unsafe { self.0.add(offset + at).cast::<u64>().read_volatile() };
        (u128::from(half(0)) | u128::from(half(8)) << 64).to_le_bytes()
    }

    #[inline(always)]
    pub fn netns(self) -> u64 {
        let net = Self(get!(self, net: *mut u8));
        get!(net, net_cookie: u64)
    }

    /// Older kernels do not tell the option's value for an IPv4 peer of an IPv6 socket.
    #[inline(always)]
    pub fn dscp(self, is_ipv6: bool) -> u8 {
        dscp_of(if is_ipv6 {
            get!(self.ipv6_part(), traffic_class: u8)
        } else {
            get!(self, tos: u8)
        })
    }

    /// For one that is being accepted: that of the ACK that ended its handshake. Unlike a saved
    /// SYN, this needs nothing of the listener, and is there under SYN cookies too.
    #[inline(always)]
    pub fn client_dscp(self, is_ipv6: bool) -> u8 {
        let over_ipv6 = || (u32::from_be(get!(self.ipv6_part(), peer_flow_info: u32)) >> 20) as u8;
        dscp_of(if is_ipv6 { over_ipv6() } else { get!(self, peer_tos: u8) })
    }

    #[inline(always)]
    fn ipv6_part(self) -> Self {
        Self(get!(self, ipv6_part: *mut u8))
    }

    /// True in `init` for a connection that a listener has accepted.
    pub fn is_being_accepted(self) -> bool {
        get!(self, state: u8) == TCP_SYN_RECV
    }

    /// The application has shut down its side, so TCP counts a FIN among the unsent bytes.
    pub fn is_closing(self) -> bool {
        !matches!(get!(self, state: u8), TCP_ESTABLISHED | TCP_SYN_RECV | TCP_CLOSE_WAIT)
    }

    pub fn is_connecting(self) -> bool {
        get!(self, state: u8) == TCP_SYN_SENT
    }

    pub fn now(self) -> Nanos {
        Nanos(get!(self, clock: u64))
    }

    /// The earliest time for the next send; while unpaced, the time of the latest one.
    pub fn next_send(self) -> Nanos {
        Nanos(get!(self, next_send: u64))
    }

    pub fn smoothed_rtt(self) -> Nanos {
        Nanos(u64::from(get!(self, srtt: u32)) * NANOS_PER_SRTT_UNIT)
    }

    /// 0 without TCP timestamps.
    pub fn peer_clock_ms(self) -> u32 {
        get!(self, peer_clock: u32)
    }

    pub fn mss(self) -> u32 {
        get!(self, mss: u32).max(1)
    }

    pub fn header_bytes(self, is_ipv6: bool) -> u32 {
        let ip = if is_ipv6 { IPV6_HEADER_BYTES } else { IPV4_HEADER_BYTES };
        ETHERNET_HEADER_BYTES + ip + u32::from(get!(self, tcp_header_len: u16))
    }

    /// Running counts of segments delivered, and of those that were marked.
    pub fn delivered(self) -> (u32, u32) {
        (get!(self, delivered: u32), get!(self, delivered_ce: u32))
    }

    /// A running count of the segments that were sent again, less those reported as duplicates.
    pub fn repairs(self) -> u32 {
        get!(self, total_retrans: u32).wrapping_sub(get!(self, dsack_dups: u32))
    }

    pub fn segments_sent(self) -> u32 {
        get!(self, data_segs_out: u32)
    }

    /// With `header_bytes` for each segment.
    pub fn sent_bytes(self, header_bytes: u32) -> u64 {
        get!(self, bytes_sent: u64) + u64::from(self.segments_sent()) * u64::from(header_bytes)
    }

    /// The part of [`Self::sent_bytes`] that was sent again.
    pub fn resent_bytes(self, header_bytes: u32) -> u64 {
        let headers = u64::from(get!(self, total_retrans: u32)) * u64::from(header_bytes);
        get!(self, bytes_retrans: u64) + headers
    }

    pub fn in_flight(self) -> u32 {
        let left = get!(self, sacked_out: u32).wrapping_add(get!(self, lost_out: u32));
        get!(self, packets_out: u32).wrapping_sub(left).wrapping_add(get!(self, retrans_out: u32))
    }

    pub fn has_lost_segments(self) -> bool {
        get!(self, lost_out: u32) > get!(self, retrans_out: u32)
    }

    /// Linux wakes a writer once a third of the buffer is free, and the writer may be slow to run.
    pub fn is_buffer_full(self) -> bool {
        get!(self, queued: u32) > get!(self, send_buffer: u32) / 2 || self.unsent_limit().is_ours()
    }

    pub fn unsent_limit(self) -> UnsentLimit {
        UnsentLimit(get!(self, unsent_limit: u32))
    }

    /// What holds for a socket that has none.
    pub fn hosts_unsent_limit(self) -> UnsentLimit {
        let net = Self(get!(self, net: *mut u8));
        UnsentLimit(get!(net, hosts_unsent_limit: u32))
    }

    /// A socket that refuses it goes on with the limit that it has.
    #[inline(always)]
    pub fn set_unsent_limit(self, UnsentLimit(mut bytes): UnsentLimit) {
        let (value, length) = ((&raw mut bytes).cast(), size_of::<u32>() as i32);
        // SAFETY: the helper takes the locked socket, and reads the value from the stack.
        unsafe { bpf_setsockopt(self.0.cast(), SOL_TCP, TCP_NOTSENT_LOWAT, value, length) };
    }

    /// Returns false if the socket refuses it.
    #[inline(always)]
    pub fn set_algorithm(self, mut name: [u8; 16]) -> bool {
        let (value, length) = (name.as_mut_ptr().cast(), name.len() as i32);
        // SAFETY: the helper takes the locked socket, and reads the name from the stack.
        unsafe { bpf_setsockopt(self.0.cast(), SOL_TCP, TCP_CONGESTION, value, length) == 0 }
    }

    pub fn short_segments(self) -> u32 {
        let unacked_bytes = get!(self, snd_nxt: u32).wrapping_sub(get!(self, snd_una: u32));
        self.in_flight().saturating_sub(unacked_bytes.div_ceil(self.mss().max(1)))
    }

    pub fn unsent_bytes(self) -> u32 {
        get!(self, write_seq: u32).wrapping_sub(get!(self, snd_nxt: u32))
    }

    /// Bytes that the application has written and the receiver has room for.
    pub fn sendable_bytes(self) -> u32 {
        let next = get!(self, snd_nxt: u32);
        let room =
            get!(self, snd_wnd: u32).saturating_sub(next.wrapping_sub(get!(self, snd_una: u32)));
        self.unsent_bytes().min(room)
    }

    pub fn set_window(self, segments: u32) {
        set!(self, cwnd: u32 = segments.max(1));
    }

    /// In bytes of payload a second.
    pub fn pacing(self) -> u64 {
        get!(self, pacing_rate: u64)
    }

    /// An application's own `SO_MAX_PACING_RATE` still holds.
    pub fn set_pacing(self, payload_bytes_per_second: u64) {
        let most = get!(self, max_pacing_rate: u64);
        set!(self, pacing_rate: u64 = payload_bytes_per_second.max(1).min(most));
    }

    /// Also takes pacing back from fq, which would send whole super-packets at a time.
    pub fn pace_in_tcp(self) {
        set!(self, pacing_status: u32 = PACING_NEEDED);
    }

    pub fn has_ecn(self) -> bool {
        get!(self, ecn_flags: u8) & (ECN_CLASSIC | ECN_ACCURATE) != 0
    }

    /// Has it send and heed the echo, whatever the handshake said.
    pub fn assume_ecn(self) {
        set!(self, ecn_flags: u8 = get!(self, ecn_flags: u8) | ECN_CLASSIC);
    }

    pub fn has_accurate_ecn(self) -> bool {
        get!(self, ecn_flags: u8) & ECN_ACCURATE != 0
    }

    pub fn set_ece(self, ece: bool) {
        let others = get!(self, ecn_flags: u8) & !ECN_SEND_ECE;
        set!(self, ecn_flags: u8 = if ece { others | ECN_SEND_ECE } else { others });
    }

    pub fn withhold_cwr(self) {
        set!(self, ecn_flags: u8 = get!(self, ecn_flags: u8) & !ECN_SEND_CWR);
    }

    pub fn received_up_to(self) -> u32 {
        get!(self, rcv_nxt: u32)
    }

    /// Whether bytes before `sequence` still wait for their ACK.
    pub fn owes_ack_before(self, sequence: u32) -> bool {
        get!(self, ack_pending: u8) & ACK_TIMER != 0
            || sequence.wrapping_sub(get!(self, rcv_wup: u32)).cast_signed() > 0
    }

    #[inline(always)]
    pub fn send_ack(self, sequence: u32) {
        // SAFETY: the pointer is this callback's socket.
        unsafe { bpf_tcp_send_ack(self.0.cast(), sequence) };
    }

    pub fn ack_at_once(self) {
        set!(self, ack_pending: u8 = get!(self, ack_pending: u8) | ACK_NOW);
    }
}
