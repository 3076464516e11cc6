//! Attaching tc programs: by tcx from Linux 6.6, by a clsact filter before. Either way ours runs
//! first and passes each packet on, so the interface's other programs all still run.

use std::io;
use std::os::fd::{AsFd, OwnedFd};

use anyhow::{Context, Result};
use aya_obj::generated::{BPF_F_BEFORE, bpf_attach_type};

use super::pins::Directory;
use super::sys;
use crate::netlink::Netlink;
use crate::netlink::clsact::{self, Hook};

const OWN_CLSACT: &str = "clsact";

/// The names of the pins that hold a hook's tcx link, or its filter.
fn pins_of(hook: Hook) -> [&'static str; 2] {
    match hook {
        Hook::Egress | Hook::LastOfEgress => ["link", "filter"],
        Hook::Departure => ["departure-link", "departure-filter"],
        Hook::Labels => ["labels-link", "labels-filter"],
        Hook::Ingress => ["ingress-link", "ingress-filter"],
    }
}

/// `None` on a kernel without tcx, and where a filter is needed to run after its programs.
fn tcx_link(program: &OwnedFd, interface: u32, hook: Hook) -> io::Result<Option<OwnedFd>> {
    let kind = match hook {
        Hook::Ingress => bpf_attach_type::BPF_TCX_INGRESS,
        Hook::Egress | Hook::Departure => bpf_attach_type::BPF_TCX_EGRESS,
        Hook::Labels | Hook::LastOfEgress => return Ok(None),
    };
    match sys::create_link(program.as_fd(), interface, kind as u32, BPF_F_BEFORE) {
        Err(error) if error.raw_os_error() == Some(libc::EINVAL) => Ok(None),
        other => other.map(Some),
    }
}

/// For an interface that will be deleted: it lasts until then, or until the link is dropped.
pub fn attach_for_now(
    netlink: &mut Netlink,
    program: &OwnedFd,
    interface: u32,
    hook: Hook,
) -> Result<Option<OwnedFd>> {
    let link = tcx_link(program, interface, hook)?;
    if link.is_none() {
        clsact::add_qdisc(netlink, interface)?;
        clsact::set_filter(netlink, interface, hook, program.as_fd())?;
    }
    Ok(link)
}

/// Attaches to an interface for good. An earlier program is swapped out between two packets.
pub fn attach_pinned(
    netlink: &mut Netlink,
    program: &OwnedFd,
    (interface, hook): (u32, Hook),
    record: &Directory,
) -> Result<()> {
    let [link, filter] = pins_of(hook);
    if record.open(link).is_some_and(|it| sys::update_link(it.as_fd(), program.as_fd()).is_ok()) {
        return Ok(());
    }
    if let Some(new) = tcx_link(program, interface, hook).context("cannot attach the marker")? {
        return Ok(record.pin(link, &new)?);
    }
    add_clsact(netlink, interface, record)?;
    record.pin(filter, program)?;
    clsact::set_filter(netlink, interface, hook, program.as_fd())
        .context("cannot attach the marker as a tc filter")
}

/// One that was not there goes again when the last of the record's hooks is detached.
pub fn add_clsact(netlink: &mut Netlink, interface: u32, record: &Directory) -> Result<()> {
    if clsact::add_qdisc(netlink, interface)? {
        record.set_note(OWN_CLSACT, "yes")?;
    }
    Ok(())
}

/// A filter goes with its qdisc, which Open vSwitch deletes when it sets a port up.
pub fn has_lost_filter(netlink: &mut Netlink, interface: u32, record: &Directory) -> Result<bool> {
    let has_filter =
        [Hook::Egress, Hook::Labels].into_iter().any(|hook| record.has(pins_of(hook)[1]));
    Ok(has_filter && clsact::filters(netlink, interface, Hook::Egress)?.is_empty())
}

pub fn detach_pinned(
    netlink: &mut Netlink,
    (interface, hook): (u32, Hook),
    record: &Directory,
) -> Result<()> {
    let [link, filter] = pins_of(hook);
    record.unlink(link)?;
    if record.has(filter) {
        clsact::remove_filter(netlink, interface, hook)?;
        record.remove(filter)?;
    }
    if record.has(OWN_CLSACT) {
        clsact::remove_qdisc_if_unused(netlink, interface)?;
    }
    Ok(())
}
