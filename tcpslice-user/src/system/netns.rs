//! Network namespaces.

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;

use anyhow::{Context, Result, anyhow};
use nix::sched::{CloneFlags, setns, unshare};
use socket2::{Domain, Socket, Type};

/// The number by which BPF programs know this thread's namespace. It is never reused.
pub fn cookie() -> Result<u64> {
    const SO_NETNS_COOKIE: i32 = 71;
    let socket = Socket::new(Domain::UNIX, Type::DGRAM, None)?;
    let (mut cookie, mut length) = (0_u64, size_of::<u64>() as libc::socklen_t);
    let value = (&raw mut cookie).cast();
    // SAFETY: the kernel writes at most `length` bytes to `value`.
    if unsafe {
        libc::getsockopt(
            socket.as_raw_fd(),
            libc::SOL_SOCKET,
            SO_NETNS_COOKIE,
            value,
            &raw mut length,
        )
    } != 0
    {
        return Err(io::Error::last_os_error())
            .context("this kernel is too old: tcpslice needs Linux 6.1 or later");
    }
    Ok(cookie)
}

/// Runs `work` on a thread of its own, so that the caller never leaves its namespace.
pub fn inside<T: Send>(namespace: &File, work: impl FnOnce() -> Result<T> + Send) -> Result<T> {
    on_thread(|| {
        setns(namespace, CloneFlags::CLONE_NEWNET).context("cannot enter a network namespace")?;
        work()
    })
}

/// The namespace ends with `work`, unless that keeps it.
pub fn inside_new<T: Send>(work: impl FnOnce() -> Result<T> + Send) -> Result<T> {
    on_thread(|| {
        unshare(CloneFlags::CLONE_NEWNET).context("cannot make a network namespace")?;
        work()
    })
}

fn on_thread<T: Send>(work: impl FnOnce() -> Result<T> + Send) -> Result<T> {
    std::thread::scope(|scope| {
        scope.spawn(work).join().map_err(|_| anyhow!("a thread panicked"))?
    })
}

/// Sets a sysctl under `net`, which belongs to this thread's namespace.
pub fn set_sysctl(name: &str, value: &str) -> Result<()> {
    std::fs::write(format!("/proc/sys/net/{name}"), value)
        .with_context(|| format!("cannot set the sysctl net/{name}"))
}

pub fn sysctl(name: &str) -> Result<String> {
    let value = std::fs::read_to_string(format!("/proc/sys/net/{name}"));
    Ok(value.with_context(|| format!("cannot read the sysctl net/{name}"))?.trim().to_owned())
}

/// Whether a socket can be given the congestion control `name`.
pub fn has_congestion_control(name: &str) -> bool {
    Socket::new(Domain::IPV4, Type::STREAM, None)
        .is_ok_and(|socket| socket.set_tcp_congestion(name.as_bytes()).is_ok())
}
