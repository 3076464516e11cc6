//! BPF filters on a clsact qdisc, for kernels without tcx.

use std::io;
use std::os::fd::{AsRawFd, BorrowedFd};

use rtnetlink::packet_core::{NLM_F_CREATE, NLM_F_EXCL};
use rtnetlink::packet_route::RouteNetlinkMessage as Message;
use rtnetlink::packet_route::tc::{TcHandle, TcMessage};
use tcpslice_common::abi::QDISC_MAJOR;

use super::Netlink;
use super::tc::{address, described, gone_is_fine, handle, nested, of_interface};

const TCA_BPF_FD: u16 = 6;
const TCA_BPF_NAME: u16 = 7;
const TCA_BPF_FLAGS: u16 = 8;
const DIRECT_ACTION: u32 = 1;
const FIRST_PRIORITY: u16 = 1;
const LAST_PRIORITY: u16 = u16::MAX;

/// The minor number of the filter's parent.
#[derive(Clone, Copy, Debug)]
pub enum Hook {
    Ingress = 0xfff2,
    Egress = 0xfff3,
}

fn qdisc(interface: u32) -> TcMessage {
    described(address(interface, TcHandle::CLSACT, handle(0xffff, 0)), "clsact", Vec::new())
}

fn filter(interface: u32, hook: Hook, priority: u16, options: Vec<u8>) -> TcMessage {
    let mut message = address(interface, handle(0xffff, hook as u16), handle(0, QDISC_MAJOR));
    message.header.info = u32::from(priority) << 16 | u32::from((libc::ETH_P_ALL as u16).to_be());
    described(message, "bpf", options)
}

/// False if there was one already.
pub fn add_qdisc(netlink: &mut Netlink, interface: u32) -> io::Result<bool> {
    match netlink.change(Message::NewQueueDiscipline(qdisc(interface)), NLM_F_CREATE | NLM_F_EXCL) {
        Err(error) if error.kind() == io::ErrorKind::AlreadyExists => Ok(false),
        other => other.map(|()| true),
    }
}

pub fn has_filters(netlink: &mut Netlink, interface: u32, hook: Hook) -> io::Result<bool> {
    let request = address(interface, handle(0xffff, hook as u16), TcHandle::UNSPEC);
    Ok(!of_interface(netlink.dump(Message::GetTrafficFilter(request))?, interface).is_empty())
}

pub fn remove_qdisc_if_unused(netlink: &mut Netlink, interface: u32) -> io::Result<()> {
    for hook in [Hook::Ingress, Hook::Egress] {
        if has_filters(netlink, interface, hook)? {
            return Ok(());
        }
    }
    gone_is_fine(netlink.change(Message::DelQueueDiscipline(qdisc(interface)), 0))
}

/// Adds our filter, or replaces it.
pub fn set_filter(
    netlink: &mut Netlink,
    interface: u32,
    hook: Hook,
    program: BorrowedFd<'_>,
) -> io::Result<()> {
    set_filter_at(netlink, (interface, hook), FIRST_PRIORITY, program)
}

/// It runs after every other program on the egress, those of tcx too.
pub fn set_last_filter(
    netlink: &mut Netlink,
    interface: u32,
    program: BorrowedFd<'_>,
) -> io::Result<()> {
    add_qdisc(netlink, interface)?;
    set_filter_at(netlink, (interface, Hook::Egress), LAST_PRIORITY, program)
}

fn set_filter_at(
    netlink: &mut Netlink,
    (interface, hook): (u32, Hook),
    priority: u16,
    program: BorrowedFd<'_>,
) -> io::Result<()> {
    let options = nested(&[
        (TCA_BPF_FD, &program.as_raw_fd().to_ne_bytes()),
        (TCA_BPF_NAME, b"tcpslice\0"),
        (TCA_BPF_FLAGS, &DIRECT_ACTION.to_ne_bytes()),
    ]);
    let filter = filter(interface, hook, priority, options);
    netlink.change(Message::NewTrafficFilter(filter), NLM_F_CREATE)
}

pub fn remove_filter(netlink: &mut Netlink, interface: u32, hook: Hook) -> io::Result<()> {
    let filter = filter(interface, hook, FIRST_PRIORITY, Vec::new());
    gone_is_fine(netlink.change(Message::DelTrafficFilter(filter), 0))
}
