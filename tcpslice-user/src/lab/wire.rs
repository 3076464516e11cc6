//! Links with a `latency`. Not every kernel has netem, so such a link is two tap devices, and a
//! thread that holds each frame between them.

use std::collections::VecDeque;
use std::fs::File;
use std::io::{self, Read, Write};
use std::os::fd::{AsFd, AsRawFd};
use std::os::unix::fs::OpenOptionsExt;
use std::time::Duration;

use anyhow::{Context, Result};
use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, ppoll};
use nix::sys::time::TimeSpec;
use tcpslice_common::units::Nanos;
use tcpslice_core::network::{LinkId, Network, opposite};

use super::Lab;
use super::topology::interface_name;
use crate::system::{netns, now};

/// One direction drops what is beyond this: two seconds of a gigabit.
const MOST_HELD_BYTES: usize = 256 << 20;
const LARGEST_FRAME_BYTES: usize = 1 << 16;
/// So that a busy direction cannot keep the other's frames waiting.
const READS_AT_ONCE: usize = 16;

/// The first direction of each cable that has a latency.
pub fn delayed_cables(network: &Network) -> impl Iterator<Item = LinkId> {
    (0..network.links.len()).step_by(2).filter(|&link| network.links[link].latency.nanos().0 > 0)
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
    for cable in delayed_cables(network) {
        let open = |link: LinkId| {
            netns::inside(&lab.namespace(network.links[link].from)?, || {
                Ok(open_tap(interface_name(network, link), 0)?)
            })
        };
        let (ends, name) = ([open(cable)?, open(opposite(cable))?], network.link_name(cable));
        let (latency, failures) = (network.links[cable].latency.nanos(), failures.clone());
        std::thread::spawn(move || {
            failures.send(carry(&ends, latency).with_context(|| format!("the link {name} broke")))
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
}

fn carry(ends: &[File; 2], latency: Nanos) -> io::Result<()> {
    // A wire waits for no other thread. Without the privilege it is only less exact.
    // SAFETY: the parameter is read during the call only.
    unsafe {
        libc::sched_setscheduler(0, libc::SCHED_FIFO, &libc::sched_param { sched_priority: 1 })
    };
    let (mut lines, mut buffer) = (<[Line; 2]>::default(), vec![0; LARGEST_FRAME_BYTES]);
    loop {
        let due = lines.iter().filter_map(|line| Some(line.frames.front()?.0)).min();
        let wait = due.map(|due| TimeSpec::from(Duration::from_nanos(due.since(now()).0)));
        let mut watched = ends.each_ref().map(|end| PollFd::new(end.as_fd(), PollFlags::POLLIN));
        if let Err(error) = ppoll(&mut watched, wait, None)
            && error != Errno::EINTR
        {
            return Err(error.into());
        }
        for (line, [mut from, mut to]) in
            lines.iter_mut().zip([[&ends[0], &ends[1]], [&ends[1], &ends[0]]])
        {
            for _ in 0..READS_AT_ONCE {
                match from.read(&mut buffer) {
                    Ok(bytes) if line.bytes + bytes > MOST_HELD_BYTES => {}
                    Ok(bytes) => {
                        line.bytes += bytes;
                        line.frames.push_back((now() + latency, buffer[..bytes].to_vec()));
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
