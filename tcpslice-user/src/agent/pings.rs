//! ICMP echo and timestamp requests, for the agent's probes. The kernel stamps each reply, so it may be read late.

use std::collections::{BTreeMap, VecDeque};
use std::io::IoSliceMut;
use std::net::{IpAddr, SocketAddr, SocketAddrV6};
use std::os::fd::AsRawFd;
use std::time::Duration;

use anyhow::{Context, Result};
use nix::sys::socket::{ControlMessageOwned, MsgFlags, recvmsg, setsockopt, sockopt};
use nix::sys::time::TimeSpec;
use nix::time::ClockId;
use socket2::{Domain, Protocol, Socket, Type};
use tcpslice_common::marker::network_control::PROBE_ID;
use tcpslice_common::units::Nanos;
use tcpslice_core::agent::Reply;
use tcpslice_core::protocol::{Port, ProbeTarget};

use crate::netlink::Netlink;
use crate::system::{clock, now};

/// Replies can come this many requests late.
const AWAITED: usize = 128;
/// A socket is opened afresh this often, as next hops, interfaces and the node's addresses change.
const SOCKET_LIFE: Nanos = Nanos::from_millis(2_000);
/// So that a flood of ICMP cannot keep the agent reading.
const MOST_READS: usize = 64;
/// Only IPv4 has timestamp requests, and many hosts ignore them. One is taken to do so after this long
/// without a reply, and is then asked only once in so many probes.
const ANSWERS_FOR: Nanos = Nanos::from_millis(2_500);
const TIMESTAMP_ONE_IN: u16 = 64;
/// After so many probes it has been asked at least twice.
const TIMESTAMP_TRIES: u16 = TIMESTAMP_ONE_IN + 4;
/// A timestamp counts from midnight. A larger one is in some form of the host's own, and 0 is
/// from a host that does not tell.
const DAY_MS: u32 = 86_400_000;

/// ICMP's types for a request and for its reply.
const ECHO: [u8; 2] = [8, 0];
const ECHO_V6: [u8; 2] = [128, 129];
const TIMESTAMP: [u8; 2] = [13, 14];

#[derive(Default)]
struct Ping {
    /// With whether it is for IPv6.
    socket: Option<(Socket, bool)>,
    reopen_at: Nanos,
    sequence: u16,
    /// The requests without a reply: when each has left, and that by the clock that stamps replies.
    sent: VecDeque<(u16, Nanos, Nanos)>,
    /// Until when it is taken to answer at all, and to tell its time.
    answers_until: Nanos,
    tells_time_until: Nanos,
    /// The log has said that it does not.
    is_noted: bool,
    complaint: String,
}

#[derive(Default)]
pub struct Pings {
    watched: BTreeMap<ProbeTarget, Ping>,
    lines: BTreeMap<ProbeTarget, Ping>,
}

impl Pings {
    /// As [`tcpslice_core::agent::Datapath::probe`].
    pub fn probe(&mut self, targets: &[ProbeTarget]) -> Vec<Vec<Nanos>> {
        self.watched.retain(|target, _| targets.contains(target));
        let probe = |target: &ProbeTarget| {
            let ping = self.watched.entry(target.clone()).or_default();
            let round_trips = ping.replies().iter().map(|reply| reply.round_trip).collect();
            ping.send(target, false);
            round_trips
        };
        targets.iter().map(probe).collect()
    }

    /// As [`tcpslice_core::agent::Datapath::probe_line`].
    pub fn probe_line(&mut self, target: &ProbeTarget, sends: bool) -> Vec<Reply> {
        let ping = self.lines.entry(target.clone()).or_default();
        let replies = ping.replies();
        let ignores_timestamps =
            ping.tells_time_until == Nanos(0) && ping.sequence > TIMESTAMP_TRIES;
        if ignores_timestamps && !replies.is_empty() && !std::mem::replace(&mut ping.is_noted, true)
        {
            tracing::warn!(
                "the probes on {} get no ICMP timestamps, so its two directions cannot be told apart; \
                 an IPv4 host that answers those makes a better probe target",
                target.interface.as_deref().unwrap_or_default()
            );
        }
        if sends {
            let one_in = if now() < ping.answers_until { TIMESTAMP_ONE_IN } else { 2 };
            ping.send(
                target,
                now() < ping.tells_time_until || ping.sequence.is_multiple_of(one_in),
            );
        }
        replies
    }

    /// For a new setup. The lines that stay keep the probes that are on their way.
    pub fn keep_lines(&mut self, ports: &[Port]) {
        self.lines
            .retain(|target, _| ports.iter().any(|it| it.probe_target().as_ref() == Some(target)));
    }
}

impl Ping {
    fn send(&mut self, target: &ProbeTarget, asks_time: bool) {
        if now() >= self.reopen_at {
            (self.socket, self.reopen_at) = (None, now() + SOCKET_LIFE);
            match open(target).map_err(|error| format!("{error:#}")) {
                Ok(socket) => self.socket = socket,
                Err(complaint) if complaint == self.complaint => {}
                Err(complaint) => {
                    tracing::warn!("cannot probe: {complaint}");
                    self.complaint = complaint;
                }
            }
        }
        let Some((socket, is_ipv6)) = &self.socket else { return };
        let [kind, _] = match (is_ipv6, asks_time) {
            (true, _) => ECHO_V6,
            (_, true) => TIMESTAMP,
            _ => ECHO,
        };
        self.sequence = self.sequence.wrapping_add(1);
        self.sent.drain(..(self.sent.len() + 1).saturating_sub(AWAITED));
        self.sent.push_back((self.sequence, now(), clock(ClockId::CLOCK_REALTIME)));
        // One that cannot be sent is as good as lost.
        let _ = socket.send(&request(kind, self.sequence));
    }

    fn replies(&mut self) -> Vec<Reply> {
        let replies: Vec<Reply> = (0..MOST_READS).map_while(|_| self.read()).flatten().collect();
        for reply in &replies {
            self.answers_until = now() + ANSWERS_FOR;
            if reply.target_time.is_some() {
                self.tells_time_until = self.answers_until;
            }
        }
        replies
    }

    /// `None` once the socket is empty, and `Some(None)` for a packet that is no reply of ours.
    fn read(&mut self) -> Option<Option<Reply>> {
        let (socket, is_ipv6) = self.socket.as_ref()?;
        let (mut packet, mut control) = ([0; 128], nix::cmsg_space!(TimeSpec));
        let mut parts = [IoSliceMut::new(&mut packet)];
        let message = recvmsg::<()>(
            socket.as_raw_fd(),
            &mut parts,
            Some(&mut control),
            MsgFlags::MSG_DONTWAIT,
        )
        .ok()?;
        let (bytes, stamp) = (message.bytes, message.cmsgs().ok()?.next());
        let Some(ControlMessageOwned::ScmTimestampns(stamp)) = stamp else { return Some(None) };
        // A socket of IPv4 gets the IP header too.
        let (is_ipv6, arrived) = (*is_ipv6, Nanos(Duration::from(stamp).as_nanos() as u64));
        let start = if is_ipv6 { 0 } else { usize::from(packet[0] & 0xf) * 4 };
        Some(packet[..bytes].get(start..).and_then(|icmp| self.reply_in(icmp, is_ipv6, arrived)))
    }

    fn reply_in(&mut self, icmp: &[u8], is_ipv6: bool, arrived: Nanos) -> Option<Reply> {
        let (&[kind, _, _, _, id_high, id_low, high, low], times) = icmp.split_first_chunk()?;
        let is_reply =
            if is_ipv6 { kind == ECHO_V6[1] } else { [ECHO[1], TIMESTAMP[1]].contains(&kind) };
        let is_ours = is_reply && u16::from_be_bytes([id_high, id_low]) == PROBE_ID;
        let awaited = |it: &(u16, _, _)| is_ours && it.0 == u16::from_be_bytes([high, low]);
        let (_, sent_at, stamped_at) = self.sent.remove(self.sent.iter().position(awaited)?)?;
        // Its second time is when the request has arrived.
        let received =
            times.get(4..).and_then(<[u8]>::first_chunk).filter(|_| kind == TIMESTAMP[1]);
        let received_ms =
            received.map(|it| u32::from_be_bytes(*it)).filter(|it| (1..DAY_MS).contains(it));
        Some(Reply {
            sent_at,
            // It is none if the clock has been set back meanwhile.
            round_trip: Nanos(arrived.0.checked_sub(stamped_at.0)?),
            target_time: received_ms.map(|it| Nanos::from_millis(it.into())),
        })
    }
}

/// IPv6's checksum covers the addresses, and the kernel puts it in.
fn request(kind: u8, sequence: u16) -> Vec<u8> {
    let mut words = vec![u16::from(kind) << 8, 0, PROBE_ID, sequence];
    if kind == TIMESTAMP[0] {
        // Room for its three times.
        words.extend([0; 6]);
    }
    let sum: u32 = words.iter().copied().map(u32::from).sum();
    words[1] = !((sum % 0xffff) as u16);
    words.into_iter().flat_map(u16::to_be_bytes).collect()
}

/// `None` while there is no way to the target.
fn open(target: &ProbeTarget) -> Result<Option<(Socket, bool)>> {
    let mut netlink = Netlink::open()?;
    let Ok(interface) = target.interface.as_deref().map(|it| netlink.interface(it)).transpose()
    else {
        return Ok(None);
    };
    let index = interface.map(|interface| interface.index);
    let Some(address) = target.address.or_else(|| netlink.next_hop(index?)) else {
        return Ok(None);
    };
    let (protocol, place) = match address {
        IpAddr::V4(_) => (Protocol::ICMPV4, SocketAddr::new(address, 0)),
        IpAddr::V6(it) => {
            (Protocol::ICMPV6, SocketAddrV6::new(it, 0, 0, index.unwrap_or(0)).into())
        }
    };
    let socket = Socket::new(Domain::for_address(place), Type::RAW.nonblocking(), Some(protocol))
        .context("a raw socket needs the capability CAP_NET_RAW")?;
    setsockopt(&socket, sockopt::ReceiveTimestampns, &true)?;
    socket.bind_device(target.interface.as_deref().map(str::as_bytes))?;
    Ok(socket.connect(&place.into()).is_ok().then_some((socket, address.is_ipv6())))
}
