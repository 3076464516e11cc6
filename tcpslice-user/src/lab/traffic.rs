//! One host's applications in a lab run: ordinary sockets that know nothing of slices.
//!
//! It binds its listeners, prints a line, reads the start time, and plays its streams. Once its
//! input closes, it prints how many bytes it received from each source port.

use std::collections::BTreeMap;
use std::io::Write;
use std::net::SocketAddr;
use std::os::fd::AsRawFd;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use anyhow::{Context, Result};
use socket2::{Domain, SockRef, Socket, Type};
use tcpslice_common::abi::ALGORITHM;
use tcpslice_common::packet::{
    ETHERNET_HEADER_BYTES, IPV4_HEADER_BYTES, IPV6_HEADER_BYTES, traffic_class_of,
};
use tcpslice_common::units::Nanos;
use tcpslice_core::network::{Network, NodeId};
use tcpslice_core::results::Timeline;
use tcpslice_core::sim::Application;
use tcpslice_core::units::{Data, Rate, Time};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpSocket, TcpStream, UdpSocket};
use tokio::task::JoinSet;

use super::experiment::{Kind, PACED, Stream, streams};
use crate::system::{now, sleep_until};

const CHUNK_BYTES: usize = 128 << 10;
static ZEROS: [u8; CHUNK_BYTES] = [0; CHUNK_BYTES];
/// With timestamps.
const TCP_HEADER_BYTES: u32 = 32;
const UDP_HEADER_BYTES: u32 = 8;
const UDP_PAYLOAD_BYTES: usize = 1_200;
const BACKLOG: u32 = 4_096;

type Received = Arc<Mutex<BTreeMap<u16, u64>>>;

struct Run {
    network: Network,
    timeline: Timeline,
    cc: String,
    start: Nanos,
}

fn header_bytes(address: SocketAddr) -> u32 {
    ETHERNET_HEADER_BYTES + if address.is_ipv4() { IPV4_HEADER_BYTES } else { IPV6_HEADER_BYTES }
}

fn count(received: &Received, from: SocketAddr, bytes: u64) {
    if let Ok(mut received) = received.lock() {
        *received.entry(from.port()).or_default() += bytes;
    }
}

pub async fn play(network: Network, host: NodeId, cc: String, duration: Time) -> Result<()> {
    raise_file_limit();
    let (streams, received) = (streams(&network)?, Received::default());
    let served: BTreeMap<(SocketAddr, bool), Kind> = streams
        .iter()
        .filter(|s| s.route.to == host)
        .map(|s| ((s.server, matches!(s.kind, Kind::Udp(_))), s.kind))
        .collect();
    for ((address, is_udp), kind) in served {
        if is_udp {
            tokio::spawn(sink_datagrams(UdpSocket::bind(address).await?, Arc::clone(&received)));
        } else {
            let socket = tcp_socket(address, kind, &cc)?;
            tokio::spawn(sink_streams(socket.listen(BACKLOG)?, Arc::clone(&received)));
        }
    }
    let timeline = Timeline::new(&network, Some(duration)).map_err(anyhow::Error::msg)?;
    writeln!(std::io::stdout(), "ready")?;
    let start = Nanos(read_line().await?.trim().parse().context("no start time was given")?);

    let (run, mut senders) = (Arc::new(Run { network, timeline, cc, start }), JoinSet::new());
    for stream in streams
        .into_iter()
        .filter(|stream| stream.route.from == host && stream.route.start < duration)
    {
        let run = Arc::clone(&run);
        senders.spawn(async move {
            sleep_until(start + stream.route.start.nanos()).await;
            tokio::select! {
                result = run.send(&stream) => result.with_context(|| format!("flow `{}`", stream.name)),
                () = sleep_until(start + stream.route.stop.min(duration).nanos()) => Ok(()),
            }
        });
    }
    while let Some(ended) = senders.join_next().await {
        ended??;
    }
    read_line().await?;
    let totals = received.lock().map(|received| received.clone()).unwrap_or_default();
    Ok(writeln!(std::io::stdout(), "{}", serde_json::to_string(&totals)?)?)
}

async fn read_line() -> Result<String> {
    Ok(tokio::task::spawn_blocking(|| std::io::stdin().lines().next().transpose())
        .await??
        .unwrap_or_default())
}

fn raise_file_limit() {
    use nix::sys::resource::{Resource::RLIMIT_NOFILE, getrlimit, setrlimit};
    let _ = getrlimit(RLIMIT_NOFILE).and_then(|(_, hard)| setrlimit(RLIMIT_NOFILE, hard, hard));
}

/// Under tcpslice it sets no algorithm: the selector must do that, as for any application.
fn tcp_socket(address: SocketAddr, kind: Kind, cc: &str) -> Result<TcpSocket> {
    let socket = Socket::new(Domain::for_address(address), Type::STREAM.nonblocking(), None)?;
    match (kind, cc) {
        (Kind::Flow(_), ALGORITHM) => {}
        (Kind::Flow(_), cc) if cc != PACED => socket.set_tcp_congestion(cc.as_bytes())?,
        _ => socket.set_tcp_congestion(b"cubic").context("this kernel has no cubic")?,
    }
    socket.set_reuse_address(true)?;
    socket.bind(&address.into()).with_context(|| format!("cannot bind {address}"))?;
    Ok(TcpSocket::from_std_stream(socket.into()))
}

async fn sink_streams(listener: TcpListener, received: Received) {
    while let Ok((mut stream, from)) = listener.accept().await {
        let received = Arc::clone(&received);
        tokio::spawn(async move {
            let mut buffer = vec![0; CHUNK_BYTES];
            while let Ok(bytes @ 1..) = stream.read(&mut buffer).await {
                count(&received, from, bytes as u64);
            }
        });
    }
}

async fn sink_datagrams(socket: UdpSocket, received: Received) {
    let mut buffer = [0; UDP_PAYLOAD_BYTES];
    while let Ok((bytes, from)) = socket.recv_from(&mut buffer).await {
        count(&received, from, bytes as u64 + u64::from(header_bytes(from) + UDP_HEADER_BYTES));
    }
}

/// The part of a full frame that is TCP payload.
pub fn payload_part(network: &Network, address: SocketAddr) -> f64 {
    const VLAN_TAG_BYTES: u32 = 4;
    let frame = network.control.max_packet.bytes() - VLAN_TAG_BYTES;
    f64::from(frame - header_bytes(address) - TCP_HEADER_BYTES) / f64::from(frame)
}

pub fn limit_pacing(socket: &Socket, payload: Rate) -> std::io::Result<()> {
    let bytes_per_second = payload.bps().bytes_per_second();
    let (value, length) =
        ((&raw const bytes_per_second).cast(), size_of::<u64>() as libc::socklen_t);
    // SAFETY: the kernel reads `length` bytes at `value`.
    let result = unsafe {
        libc::setsockopt(
            socket.as_raw_fd(),
            libc::SOL_SOCKET,
            libc::SO_MAX_PACING_RATE,
            value,
            length,
        )
    };
    Ok(nix::errno::Errno::result(result).map(drop)?)
}

impl Run {
    /// Ends only on an error; the caller stops it.
    async fn send(&self, stream: &Stream) -> Result<()> {
        if let Kind::Udp(rate) = stream.kind {
            return flood(stream, rate).await;
        }
        let socket = tcp_socket(stream.client, stream.kind, &self.cc)?;
        let (options, class) = (SockRef::from(&socket), traffic_class_of(stream.dscp).into());
        if stream.client.is_ipv4() {
            options.set_tos_v4(class)
        } else {
            options.set_tclass_v6(class)
        }?;
        // A flow stops when the file says so, and not when its buffer has drained.
        options.set_linger(Some(Duration::ZERO))?;
        options.set_tcp_nodelay(true)?;
        let mut connection = socket.connect(stream.server).await?;
        let Kind::Flow(flow) = stream.kind else {
            return self.write(&mut connection, stream, Application::GREEDY).await;
        };
        if self.cc != PACED {
            return self
                .write(&mut connection, stream, Application::of(&self.network.flows[flow]))
                .await;
        }
        let handle = SockRef::from(&connection).try_clone()?;
        tokio::select! {
            biased;
            result = self.pace(&handle, stream, flow) => result,
            result = self.write(&mut connection, stream, Application::of(&self.network.flows[flow])) => result,
        }
    }

    async fn write(
        &self,
        connection: &mut TcpStream,
        stream: &Stream,
        application: Application,
    ) -> Result<()> {
        let (part, frame) =
            (payload_part(&self.network, stream.client), self.network.control.max_packet);
        let mut written = Data::ZERO;
        loop {
            let age = Time::from(now().since(self.start)) - stream.route.start;
            let waiting = application.waiting(age, written);
            if waiting < frame {
                sleep_until(now() + application.time_to_write(age, frame - waiting).nanos()).await;
                continue;
            }
            let bytes = connection
                .write(&ZEROS[..((waiting * part).bytes() as usize).min(CHUNK_BYTES)])
                .await?;
            written += Data::from_bytes(bytes as u64) * part.recip();
        }
    }

    /// Follows the plan from phase to phase, with `SO_MAX_PACING_RATE`.
    async fn pace(&self, socket: &Socket, stream: &Stream, flow: usize) -> Result<()> {
        for time in self.timeline.phase_starts().filter(|time| *time >= stream.route.start.nanos())
        {
            if self.start + time > now() {
                sleep_until(self.start + time).await;
            }
            let planned = self
                .timeline
                .plan_at(&self.network, flow, time)
                .map_or(Rate::ZERO, |plan| plan.rate_bps);
            let rate = planned.max(self.network.slices[self.network.flows[flow].slice].min_rate);
            limit_pacing(socket, rate * payload_part(&self.network, stream.client))?;
        }
        std::future::pending().await
    }
}

async fn flood(stream: &Stream, rate: Rate) -> Result<()> {
    /// A sender that has fallen further behind than this does not catch up.
    const MOST_AT_ONCE: f64 = 256.0;
    let socket = UdpSocket::bind(stream.client).await?;
    let frame =
        Data::from_bytes(UDP_PAYLOAD_BYTES as u32 + header_bytes(stream.client) + UDP_HEADER_BYTES);
    let (mut owed, mut before) = (0.0, now());
    loop {
        tokio::time::sleep(Duration::from_millis(1)).await;
        let elapsed = Time::from(now().since(std::mem::replace(&mut before, now())));
        owed = (owed + rate * elapsed / frame).min(MOST_AT_ONCE);
        while owed >= 1.0 {
            owed -= 1.0;
            // A flood takes no notice of what becomes of it.
            let _ = socket.send_to(&ZEROS[..UDP_PAYLOAD_BYTES], stream.server).await;
        }
    }
}
