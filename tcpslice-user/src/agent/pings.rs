//! ICMP echo, for the agent's probes. The kernel stamps each reply, so it may be read late.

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
use tcpslice_core::protocol::ProbeTarget;

use crate::netlink::Netlink;
use crate::system::{clock, now};

/// Replies can come this many requests late.
const AWAITED: usize = 32;
/// A socket is opened afresh this often, as next hops, interfaces and the node's addresses change.
const SOCKET_LIFE: Nanos = Nanos::from_millis(2_000);
/// So that a flood of ICMP cannot keep the agent reading.
const MOST_READS: usize = 64;
const ECHO_BYTES: usize = 8;

#[derive(Default)]
struct Ping {
    /// With whether it is for IPv6.
    socket: Option<(Socket, bool)>,
    reopen_at: Nanos,
    sequence: u16,
    /// The requests without a reply, by the clock that stamps those.
    sent: VecDeque<(u16, Nanos)>,
    complaint: String,
}

#[derive(Default)]
pub struct Pings(BTreeMap<ProbeTarget, Ping>);

impl Pings {
    /// As [`tcpslice_core::agent::Datapath::probe`].
    pub fn probe(&mut self, targets: &[ProbeTarget]) -> Vec<Vec<Nanos>> {
        self.0.retain(|target, _| targets.contains(target));
        let probe = |target: &ProbeTarget| {
            let ping = self.0.entry(target.clone()).or_default();
            let round_trips = (0..MOST_READS).map_while(|_| ping.read()).flatten().collect();
            let complaint = ping.send(target).err().map(|it| format!("{it:#}")).unwrap_or_default();
            if !complaint.is_empty() && complaint != ping.complaint {
                tracing::warn!("cannot probe: {complaint}");
                ping.complaint = complaint;
            }
            round_trips
        };
        targets.iter().map(probe).collect()
    }
}

impl Ping {
    fn send(&mut self, target: &ProbeTarget) -> Result<()> {
        if now() >= self.reopen_at {
            (self.socket, self.reopen_at) = (None, now() + SOCKET_LIFE);
            self.socket = open(target)?;
        }
        let Some((socket, is_ipv6)) = &self.socket else { return Ok(()) };
        self.sequence = self.sequence.wrapping_add(1);
        self.sent.drain(..(self.sent.len() + 1).saturating_sub(AWAITED));
        self.sent.push_back((self.sequence, clock(ClockId::CLOCK_REALTIME)));
        // One that cannot be sent is as good as lost.
        let _ = socket.send(&echo(if *is_ipv6 { 128 } else { 8 }, self.sequence));
        Ok(())
    }

    /// `None` once the socket is empty, and `Some(None)` for a packet that is no reply of ours.
    fn read(&mut self) -> Option<Option<Nanos>> {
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
        let (reply, start) =
            if *is_ipv6 { (129, 0) } else { (0, usize::from(packet[0] & 0xf) * 4) };
        let Some(&[kind, _, _, _, id_high, id_low, high, low]) =
            packet[..bytes].get(start..).and_then(<[u8]>::first_chunk)
        else {
            return Some(None);
        };
        let is_ours = kind == reply && u16::from_be_bytes([id_high, id_low]) == PROBE_ID;
        let awaited =
            self.sent.iter().position(|it| is_ours && it.0 == u16::from_be_bytes([high, low]));
        let arrived = Nanos(Duration::from(stamp).as_nanos() as u64);
        // It is none if the clock has been set back meanwhile.
        Some(awaited.and_then(|at| Some(Nanos(arrived.0.checked_sub(self.sent.remove(at)?.1.0)?))))
    }
}

/// IPv6's checksum covers the addresses, and the kernel puts it in.
fn echo(kind: u8, sequence: u16) -> [u8; ECHO_BYTES] {
    let mut words = [u16::from(kind) << 8, 0, PROBE_ID, sequence];
    let sum: u32 = words.into_iter().map(u32::from).sum();
    words[1] = !((sum % 0xffff) as u16);
    zerocopy::transmute!(words.map(u16::to_be_bytes))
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
