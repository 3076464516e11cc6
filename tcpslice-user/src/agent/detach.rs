//! Removing everything that an agent has installed, and restoring what it changed.

use std::fs::File;

use anyhow::{Context, Result};

use super::host::{OLD_WINDOW_DIVISOR, SELECTOR, WINDOW_DIVISOR, claimed_by, release_claim};
use super::host_programs::HostPrograms;
use super::ports;
use crate::bpf::pins::{Directory, Pins};
use crate::netlink::Netlink;
use crate::system::netns;

/// For the calling thread's network namespace. Returns false if nothing was installed there.
pub fn detach() -> Result<bool> {
    let (pins, cookie) = (Pins::lock()?, netns::cookie()?);
    let node = pins.node(cookie);
    if !node.exists() {
        return Ok(false);
    }
    let _locks = lock_all(&node)?
        .context("an agent is still running in this network namespace; stop it first")?;
    for directory in node.with_tenants() {
        ports::release(&mut Netlink::open()?, &directory, &ports::InUse::default())?;
    }
    if let Some(old) = node.note(OLD_WINDOW_DIVISOR) {
        netns::set_sysctl(WINDOW_DIVISOR, &old)?;
    }
    unpin(&pins, cookie).map(|()| true)
}

/// Drops the pins of every namespace whose agent is not running. Their queues and sysctls are out
/// of reach from here, so this is for namespaces that have been deleted. Returns how many.
pub fn detach_abandoned() -> Result<usize> {
    let pins = Pins::lock()?;
    let abandoned = pins
        .nodes()
        .into_iter()
        .filter(|&cookie| lock_all(&pins.node(cookie)).is_ok_and(|lock| lock.is_some()));
    abandoned
        .collect::<Vec<u64>>()
        .into_iter()
        .try_fold(0, |count, cookie| unpin(&pins, cookie).map(|()| count + 1))
}

/// `None` while one of the namespace's agents runs.
fn lock_all(node: &Directory) -> Result<Option<Vec<File>>> {
    node.with_tenants().iter().map(Directory::try_lock).collect()
}

fn unpin(pins: &Pins, cookie: u64) -> Result<()> {
    let node = pins.node(cookie);
    node.unlink(SELECTOR)?;
    let containers: Vec<u64> = claimed_by(pins, cookie).collect();
    if let Ok(programs) = HostPrograms::open(&pins.host())
        && (node.has(OLD_WINDOW_DIVISOR) || !containers.is_empty())
    {
        containers.iter().chain([&cookie]).try_for_each(|&owner| programs.forget(owner))?;
    }
    containers.into_iter().try_for_each(|owner| release_claim(pins, owner))?;
    node.remove_all()?;
    if !pins.nodes().into_iter().any(|other| pins.node(other).has(SELECTOR)) {
        HostPrograms::remove(&pins.host())?;
    }
    Ok(())
}
