//! The machine: its clock, limits, privileges, mounts and namespaces.

pub(crate) mod descriptors;
pub(crate) mod ethtool;
pub mod mounts;
pub mod netns;
pub(crate) mod once;
pub mod privileges;
pub(crate) mod secret;

use std::fmt::Write;

use anyhow::{Context, Result};
use nix::time::{ClockId, clock_gettime};
use tcpslice_common::units::Nanos;

pub fn clock(id: ClockId) -> Nanos {
    Nanos(clock_gettime(id).map_or(0, |time| std::time::Duration::from(time).as_nanos() as u64))
}

/// The clock that BPF programs read too.
pub fn now() -> Nanos {
    clock(ClockId::CLOCK_MONOTONIC)
}

pub async fn sleep_until(time: Nanos) {
    tokio::time::sleep(std::time::Duration::from_nanos(time.since(now()).0)).await;
}

/// One thread: the daemons' work is a short step for each message.
pub fn runtime() -> Result<tokio::runtime::Runtime> {
    tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()
        .context("cannot start the async runtime")
}

/// Resolves on SIGINT or SIGTERM.
pub fn stop_signal() -> Result<impl Future<Output = ()>> {
    use tokio::signal::unix::{SignalKind, signal};
    let (mut interrupt, mut terminate) =
        (signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?);
    Ok(async move {
        tokio::select! {
            _ = interrupt.recv() => {}
            _ = terminate.recv() => {}
        }
    })
}

/// Any name, as one harmless part of a path. No two names give the same.
pub fn file_name_for(name: &str) -> String {
    name.chars().fold(String::new(), |mut safe, character| {
        if character.is_alphanumeric() || character == '-' || character == '_' {
            safe.push(character);
        } else {
            let _ = write!(safe, "+{:x}+", u32::from(character));
        }
        safe
    })
}

/// Looks in `sbin` too, which `sudo` can leave out of `PATH`.
pub fn find_program(name: &str) -> Option<std::path::PathBuf> {
    let path = std::env::var_os("PATH").unwrap_or_default();
    let directories = std::env::split_paths(&path).chain(["/usr/sbin".into(), "/sbin".into()]);
    directories.map(|directory| directory.join(name)).find(|file| file.is_file())
}
