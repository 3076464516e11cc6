//! One TCP connection with a greedy sender, whose receiver checks every byte.

use std::io::{self, Read, Write};
use std::net::{Shutdown, SocketAddr, TcpStream};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, LazyLock};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use socket2::{Domain, Protocol, SockRef, Socket, Type};

use crate::place::Place;
use crate::{PATIENCE, eventually, pause};

/// A prime, so that no shift by whole segments goes unseen.
const PATTERN_BYTES: usize = 65_521;
const CHUNK_BYTES: usize = 32_768;
const LONGEST_LIFE: Duration = Duration::from_secs(300);

static PATTERN: LazyLock<Vec<u8>> = LazyLock::new(|| {
    let scrambled =
        |index: u64| (index * index).wrapping_mul(0x9e37_79b9_7f4a_7c15).to_be_bytes()[0];
    (0..PATTERN_BYTES as u64).map(scrambled).cycle().take(PATTERN_BYTES + CHUNK_BYTES).collect()
});

fn pattern(position: u64, bytes: usize) -> &'static [u8] {
    &PATTERN[position as usize % PATTERN_BYTES..][..bytes]
}

#[derive(Default)]
struct Progress {
    allowed: AtomicU64,
    written: AtomicU64,
    received: AtomicU64,
    is_ending: std::sync::atomic::AtomicBool,
}

pub struct Transfer {
    pub client: TcpStream,
    pub server: TcpStream,
    progress: Arc<Progress>,
    threads: Vec<JoinHandle<io::Result<()>>>,
}

impl Transfer {
    pub fn start(from: &Place, to: &Place, address: SocketAddr) -> Self {
        Self::start_with(from, to, address, |_| Ok(()), |_| Ok(()))
    }

    /// The closures set options, before `connect` and before `listen`.
    pub fn start_with(
        from: &Place,
        to: &Place,
        address: SocketAddr,
        on_client: impl FnOnce(&Socket) -> io::Result<()>,
        on_server: impl FnOnce(&Socket) -> io::Result<()>,
    ) -> Self {
        Self::start_over(Protocol::TCP, from, to, address, on_client, on_server)
    }

    pub fn start_over(
        protocol: Protocol,
        from: &Place,
        to: &Place,
        address: SocketAddr,
        on_client: impl FnOnce(&Socket) -> io::Result<()>,
        on_server: impl FnOnce(&Socket) -> io::Result<()>,
    ) -> Self {
        let (client, server) = Self::streams(protocol, from, to, address, on_client, on_server);
        Self::over(client, server)
    }

    /// The client's and the server's end, on which nothing is sent yet.
    pub fn streams(
        protocol: Protocol,
        from: &Place,
        to: &Place,
        address: SocketAddr,
        on_client: impl FnOnce(&Socket) -> io::Result<()>,
        on_server: impl FnOnce(&Socket) -> io::Result<()>,
    ) -> (TcpStream, TcpStream) {
        let open = || -> io::Result<(TcpStream, TcpStream)> {
            let socket = || Socket::new(Domain::for_address(address), Type::STREAM, Some(protocol));
            let (client, listener) = (from.enter(socket)?, to.enter(socket)?);
            on_client(&client)?;
            on_server(&listener)?;
            listener.set_reuse_address(true)?;
            listener.bind(&address.into())?;
            listener.listen(1)?;
            client.connect_timeout(&address.into(), PATIENCE)?;
            Ok((client.into(), listener.accept()?.0.into()))
        };
        open().expect("the connection opens")
    }

    /// `client` sends, whichever end has opened the connection.
    pub fn over(client: TcpStream, server: TcpStream) -> Self {
        let progress = Arc::new(Progress { allowed: u64::MAX.into(), ..Progress::default() });
        let spawn = |stream: &TcpStream, work: fn(TcpStream, &Progress) -> io::Result<()>| {
            let (stream, progress) =
                (stream.try_clone().expect("a free descriptor"), Arc::clone(&progress));
            thread::spawn(move || work(stream, &progress))
        };
        Self {
            threads: vec![spawn(&client, send), spawn(&server, receive)],
            client,
            server,
            progress,
        }
    }

    /// As `status` names it.
    pub fn source(&self) -> String {
        self.client.local_addr().expect("it is connected").to_string()
    }

    /// The congestion controls of client and server.
    pub fn algorithms(&self) -> [String; 2] {
        [&self.client, &self.server].map(|stream| {
            let name = SockRef::from(stream).tcp_congestion().expect("it is TCP");
            String::from_utf8_lossy(&name).trim_end_matches('\0').to_owned()
        })
    }

    pub fn received_bytes(&self) -> u64 {
        self.progress.received.load(Relaxed)
    }

    #[track_caller]
    pub fn await_more(&self, bytes: u64) {
        let goal = self.received_bytes() + bytes;
        eventually(|| self.received_bytes(), |received| *received >= goal);
    }

    /// The payload's rate. Noise can lower it, and raise it only by what was in flight.
    pub fn mbit_over(&self, seconds: f64) -> f64 {
        let (began, before) = (Instant::now(), self.received_bytes());
        pause(seconds);
        (self.received_bytes() - before) as f64 * 8e-6 / began.elapsed().as_secs_f64()
    }

    /// Sends this much more, and then idles. Returns when all has arrived.
    #[track_caller]
    pub fn send_only(&self, bytes: u64) {
        let goal = self.progress.written.load(Relaxed) + bytes;
        self.progress.allowed.store(goal, Relaxed);
        let counts = || (self.received_bytes(), self.progress.written.load(Relaxed));
        eventually(counts, |(received, written)| received == written && *written >= goal);
    }

    /// Goes on after [`Self::send_only`].
    pub fn send_endlessly(&self) {
        self.progress.allowed.store(u64::MAX, Relaxed);
    }

    /// Panics if a byte was lost or changed, or the connection was reset.
    #[track_caller]
    pub fn finish(mut self) {
        self.progress.is_ending.store(true, Relaxed);
        for thread in self.threads.drain(..) {
            thread.join().expect("the bytes are intact").expect("the connection holds");
        }
        assert_eq!(self.received_bytes(), self.progress.written.load(Relaxed));
    }
}

impl Drop for Transfer {
    fn drop(&mut self) {
        self.progress.is_ending.store(true, Relaxed);
        for stream in [&self.client, &self.server] {
            let _ = SockRef::from(stream).set_linger(Some(Duration::ZERO));
            let _ = stream.shutdown(Shutdown::Both);
        }
        self.threads.drain(..).for_each(|thread| _ = thread.join());
    }
}

fn send(mut stream: TcpStream, progress: &Progress) -> io::Result<()> {
    let began = Instant::now();
    stream.set_write_timeout(Some(PATIENCE))?;
    while !progress.is_ending.load(Relaxed) && began.elapsed() < LONGEST_LIFE {
        let written = progress.written.load(Relaxed);
        match progress.allowed.load(Relaxed).saturating_sub(written).min(CHUNK_BYTES as u64) {
            0 => pause(0.01),
            bytes => {
                progress.written.fetch_add(bytes, Relaxed);
                stream.write_all(pattern(written, bytes as usize))?;
            }
        }
    }
    stream.shutdown(Shutdown::Write)
}

fn receive(mut stream: TcpStream, progress: &Progress) -> io::Result<()> {
    let mut buffer = vec![0; CHUNK_BYTES];
    stream.set_read_timeout(Some(PATIENCE))?;
    loop {
        let bytes = match stream.read(&mut buffer) {
            Ok(0) => return Ok(()),
            Err(error) if error.kind() == io::ErrorKind::Interrupted => continue,
            other => other?,
        };
        let position = progress.received.fetch_add(bytes as u64, Relaxed);
        assert!(buffer[..bytes] == *pattern(position, bytes), "wrong bytes at {position}");
    }
}
