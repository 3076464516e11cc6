//! BPF filters on a clsact qdisc, for kernels without tcx, and for a program that must run after tcx.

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

/// Where a program of ours runs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Hook {
    Ingress,
    Egress,
    /// On the egress, beside a marker.
    Departure,
    /// On the egress, after a marker.
    Labels,
    /// On the egress, after every other program.
    LastOfEgress,
}

impl Hook {
    fn parent(self) -> TcHandle {
        handle(0xffff, if self == Self::Ingress { 0xfff2 } else { 0xfff3 })
    }

    fn priority(self) -> u16 {
        match self {
            Self::Ingress | Self::Egress => 1,
            Self::Departure => 2,
            Self::Labels => 3,
            Self::LastOfEgress => u16::MAX,
        }
    }
}

fn qdisc(interface: u32) -> TcMessage {
    described(address(interface, TcHandle::CLSACT, handle(0xffff, 0)), "clsact", Vec::new())
}

/// Of a filter for all protocols.
pub(super) fn place(interface: u32, hook: Hook, priority: u16, id: TcHandle) -> TcMessage {
    let mut message = address(interface, hook.parent(), id);
    message.header.info = u32::from(priority) << 16 | u32::from((libc::ETH_P_ALL as u16).to_be());
    message
}

fn filter(interface: u32, hook: Hook, options: Vec<u8>) -> TcMessage {
    described(place(interface, hook, hook.priority(), handle(0, QDISC_MAJOR)), "bpf", options)
}

/// False if there was one already.
pub fn add_qdisc(netlink: &mut Netlink, interface: u32) -> io::Result<bool> {
    match netlink.change(Message::NewQueueDiscipline(qdisc(interface)), NLM_F_CREATE | NLM_F_EXCL) {
        Err(error) if error.kind() == io::ErrorKind::AlreadyExists => Ok(false),
        other => other.map(|()| true),
    }
}

pub fn filters(netlink: &mut Netlink, interface: u32, hook: Hook) -> io::Result<Vec<TcMessage>> {
    let request = address(interface, hook.parent(), TcHandle::UNSPEC);
    Ok(of_interface(netlink.dump(Message::GetTrafficFilter(request))?, interface))
}

pub fn remove_qdisc_if_unused(netlink: &mut Netlink, interface: u32) -> io::Result<()> {
    for hook in [Hook::Ingress, Hook::Egress] {
        if !filters(netlink, interface, hook)?.is_empty() {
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
    let options = nested(&[
        (TCA_BPF_FD, &program.as_raw_fd().to_ne_bytes()),
        (TCA_BPF_NAME, b"tcpslice\0"),
        (TCA_BPF_FLAGS, &DIRECT_ACTION.to_ne_bytes()),
    ]);
    let filter = filter(interface, hook, options);
    netlink.change(Message::NewTrafficFilter(filter), NLM_F_CREATE)
}

pub fn remove_filter(netlink: &mut Netlink, interface: u32, hook: Hook) -> io::Result<()> {
    let filter = filter(interface, hook, Vec::new());
    gone_is_fine(netlink.change(Message::DelTrafficFilter(filter), 0))
}
