//! Links with a `latency` or a `trace`. Not every kernel has netem, and that follows no trace, so such a link is two tap devices, and a
//! thread that holds each frame between them.

use std::collections::VecDeque;
use std::fs::File;
use std::io::{self, Read, Write};
use std::os::fd::{AsFd, AsRawFd};
use std::os::unix::fs::OpenOptionsExt;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result};
use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, ppoll};
use nix::sys::time::TimeSpec;
use tcpslice_common::units::Nanos;
use tcpslice_core::network::trace::TracedQueue;
use tcpslice_core::network::{LinkId, Network, opposite};

use super::Lab;
use super::topology::interface_name;
use crate::system::{netns, now};

/// One direction drops what is beyond this: two seconds of a gigabit.
const MOST_HELD_BYTES: usize = 256 << 20;
const LARGEST_FRAME_BYTES: usize = 1 << 16;
/// So that a busy direction cannot keep the other's frames waiting.
const READS_AT_ONCE: usize = 16;

/// In the lab's directory. It holds the time at which the traces begin, and is read this often.
const TRACE_START: &str = "trace-start";
const START_READ_PERIOD: Nanos = Nanos::from_millis(20);

/// Whether a thread carries the frames of its cable.
pub fn is_carried(network: &Network, link: LinkId) -> bool {
    let has_trace = [link, opposite(link)].iter().any(|&it| network.links[it].trace.is_some());
    has_trace || network.links[link].latency.nanos().0 > 0
}

/// Until this is called, they run from when the lab came up.
pub fn start_traces(lab: &Lab, at: Nanos) -> io::Result<()> {
    std::fs::write(lab.path(TRACE_START), at.0.to_be_bytes())
}

/// In the calling thread's namespace. `flags` are added to those of a tap.
fn open_tap(name: &str, flags: i32) -> io::Result<File> {
    let tap = File::options()
        .read(true)
        .write(true)
        .custom_flags(libc::O_NONBLOCK)
        .open("/dev/net/tun")?;
    let mut request = [0_u8; size_of::<libc::ifreq>()];
    request.iter_mut().zip(name.bytes().take(libc::IFNAMSIZ - 1)).for_each(|(to, from)| *to = from);
    let flags = (libc::IFF_TAP | libc::IFF_NO_PI | flags) as u16;
    request[libc::IFNAMSIZ..][..2].copy_from_slice(&flags.to_ne_bytes());
    // SAFETY: the request has the size of the struct that the kernel reads and writes.
    Errno::result(unsafe { libc::ioctl(tap.as_raw_fd(), libc::TUNSETIFF, request.as_mut_ptr()) })?;
    Ok(tap)
}

/// It lasts as long as the calling thread's namespace.
pub fn add_tap(name: &str) -> io::Result<()> {
    let tap = open_tap(name, libc::IFF_TUN_EXCL)?;
    // SAFETY: this request takes a number.
    Errno::result(unsafe { libc::ioctl(tap.as_raw_fd(), libc::TUNSETPERSIST, 1) })?;
    Ok(())
}

/// Prints a line once every link is joined, and returns only if one fails.
pub fn carry_all(lab: &Lab, network: &Network) -> Result<()> {
    let (failures, first_failure) = std::sync::mpsc::channel();
    for cable in (0..network.links.len()).step_by(2).filter(|&it| is_carried(network, it)) {
        let open = |link: LinkId| {
            netns::inside(&lab.namespace(network.links[link].from)?, || {
                Ok(open_tap(interface_name(network, link), 0)?)
            })
        };
        let (ends, name) = ([open(cable)?, open(opposite(cable))?], network.link_name(cable));
        let (latency, failures) = (network.links[cable].latency.nanos(), failures.clone());
        let line = |link| Line { queue: TracedQueue::before(network, link), ..Line::default() };
        let (lines, start) = ([cable, opposite(cable)].map(line), Start::at(lab.path(TRACE_START)));
        std::thread::spawn(move || {
            failures.send(
                carry(&ends, lines, latency, start)
                    .with_context(|| format!("the link {name} broke")),
            )
        });
    }
    drop(failures);
    writeln!(io::stdout(), "ready")?;
    first_failure.recv().unwrap_or(Ok(()))
}

/// The frames on their way to one end, each with the time at which it arrives.
#[derive(Default)]
struct Line {
    frames: VecDeque<(Nanos, Vec<u8>)>,
    bytes: usize,
    queue: Option<TracedQueue>,
}

impl Line {
    /// When a frame that comes now will have left the trace's queue. `None` if it is dropped.
    fn admit(&mut self, bytes: usize, start: Nanos) -> Option<Nanos> {
        let fits = self.bytes + bytes <= MOST_HELD_BYTES;
        match self.queue.as_mut().filter(|_| fits) {
            Some(queue) => Some(start + queue.pass(bytes as u32, now().since(start))?),
            None => fits.then(now),
        }
    }
}

/// When the traces have begun.
struct Start {
    file: PathBuf,
    time: Nanos,
    read_at: Nanos,
}

impl Start {
    fn at(file: PathBuf) -> Self {
        Self { file, time: now(), read_at: now() }
    }

    fn has_changed(&mut self) -> bool {
        if now().since(self.read_at) < START_READ_PERIOD {
            return false;
        }
        let bytes = std::fs::read(&self.file).ok().and_then(|bytes| bytes.try_into().ok());
        let time = bytes.map_or(self.time, |bytes| Nanos(u64::from_be_bytes(bytes)));
        self.read_at = now();
        std::mem::replace(&mut self.time, time) != time
    }
}

fn carry(
    ends: &[File; 2],
    mut lines: [Line; 2],
    latency: Nanos,
    mut start: Start,
) -> io::Result<()> {
    // A wire waits for no other thread. Without the privilege it is only less exact.
    // SAFETY: the parameter is read during the call only.
    unsafe {
        libc::sched_setscheduler(0, libc::SCHED_FIFO, &libc::sched_param { sched_priority: 1 })
    };
    let mut buffer = vec![0; LARGEST_FRAME_BYTES];
    loop {
        let due = lines.iter().filter_map(|line| Some(line.frames.front()?.0)).min();
        let wait = due.map(|due| TimeSpec::from(Duration::from_nanos(due.since(now()).0)));
        let mut watched = ends.each_ref().map(|end| PollFd::new(end.as_fd(), PollFlags::POLLIN));
        if let Err(error) = ppoll(&mut watched, wait, None)
            && error != Errno::EINTR
        {
            return Err(error.into());
        }
        if lines.iter().any(|line| line.queue.is_some()) && start.has_changed() {
            lines.iter_mut().flat_map(|line| &mut line.queue).for_each(TracedQueue::clear);
        }
        for (line, [mut from, mut to]) in
            lines.iter_mut().zip([[&ends[0], &ends[1]], [&ends[1], &ends[0]]])
        {
            for _ in 0..READS_AT_ONCE {
                match from.read(&mut buffer) {
                    Ok(bytes) => {
                        let Some(leaves) = line.admit(bytes, start.time) else { continue };
                        line.bytes += bytes;
                        line.frames.push_back((leaves + latency, buffer[..bytes].to_vec()));
                    }
                    Err(error) if error.kind() == io::ErrorKind::WouldBlock => break,
                    Err(error) => return Err(error),
                }
            }
            while let Some((_, frame)) = line.frames.pop_front_if(|(due, _)| *due <= now()) {
                line.bytes -= frame.len();
                // An interface that is down loses its frames, as on a real cable.
                let _ = to.write(&frame);
            }
        }
    }
}
