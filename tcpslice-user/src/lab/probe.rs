//! One-way delays, taken in the kernel: from a sender's egress hook to the receiver's ingress.

use std::os::fd::{AsRawFd, OwnedFd, RawFd};

use anyhow::{Context, Result};
use aya::maps::{MapData, RingBuf};
use nix::errno::Errno;
use nix::sys::socket::SetSockOpt;
use nix::{setsockopt_impl, sockopt_impl};
use socket2::{Domain, Socket, Type};
use tcpslice_common::abi::Arrival;
use tcpslice_core::network::{Network, opposite};

use super::Lab;
use super::topology::{interface_name, shaped_interface};
use crate::bpf::attach::attach_for_now;
use crate::bpf::map::{Map, from_bytes, ring_buffer};
use crate::bpf::{self, Object};
use crate::netlink::Netlink;
use crate::netlink::clsact::Hook;
use crate::system::netns;

pub struct Probe {
    arrivals: RingBuf<MapData>,
    sent: Map<u32, u64>,
    _attached: Vec<OwnedFd>,
}

/// Runs `program` on what the interface hands to IPv4 and to IPv6, for as long as the sockets are open.
fn listen(program: &OwnedFd, interface: u32) -> Result<Vec<OwnedFd>> {
    let open = |protocol: i32| {
        let socket = Socket::new(Domain::PACKET, Type::RAW, None)?;
        // SAFETY: zeros are a valid address.
        let mut address: libc::sockaddr_ll = unsafe { std::mem::zeroed() };
        (address.sll_family, address.sll_protocol, address.sll_ifindex) =
            (libc::AF_PACKET as u16, (protocol as u16).to_be(), interface as i32);
        SocketFilterProgram.set(&socket, &program.as_raw_fd())?;
        // SAFETY: the address has the size that is given.
        Errno::result(unsafe {
            libc::bind(
                socket.as_raw_fd(),
                (&raw const address).cast(),
                size_of_val(&address) as u32,
            )
        })?;
        Ok(socket.into())
    };
    [libc::ETH_P_IP, libc::ETH_P_IPV6].into_iter().map(open).collect()
}

sockopt_impl!(SocketFilterProgram, SetOnly, libc::SOL_SOCKET, libc::SO_ATTACH_BPF, RawFd);

impl Probe {
    pub fn attach(lab: &Lab, network: &Network) -> Result<Self> {
        let mut object = Object::open(bpf::PROBE, &bpf::Options::default())?;
        let mut attached = Vec::new();
        for (id, link) in network.links.iter().enumerate() {
            if network.nodes[link.from].is_host {
                let shapes_arrivals = network.links[opposite(id)].is_shaped_on_arrival;
                netns::inside(&lab.namespace(link.from)?, || {
                    let mut netlink = Netlink::open()?;
                    let interface = netlink.interface(interface_name(network, id))?.index;
                    let mut attach = |name: &str, hook: Hook| {
                        attach_for_now(&mut netlink, &object.program(name)?, interface, hook)
                    };
                    attached.extend(attach("ts_lab_depart", Hook::Egress)?);
                    if shapes_arrivals {
                        attached.extend(listen(&object.program("ts_lab_receive")?, interface)?);
                    } else {
                        attached.extend(attach("ts_lab_arrive", Hook::Ingress)?);
                    }
                    Ok(())
                })
                .context("cannot attach the delay probe")?;
            }
            if link.is_rated() {
                let queued = object.program("ts_lab_queued")?;
                netns::inside(&lab.namespace(link.shaper())?, || {
                    let mut netlink = Netlink::open()?;
                    let interface = shaped_interface(&mut netlink, network, id)?.index;
                    attach_for_now(&mut netlink, &queued, interface, Hook::LastOfEgress)
                })
                .context("cannot attach the probe behind a marker")?;
            }
        }
        Ok(Self {
            arrivals: ring_buffer(object.map_fd("ts_lab_arrivals")?)?,
            sent: object.map("ts_lab_sent")?,
            _attached: attached,
        })
    }

    pub fn next_arrival(&mut self) -> Option<Arrival> {
        from_bytes(&self.arrivals.next()?)
    }

    pub fn segments_sent_from(&self, port: u16) -> u64 {
        self.sent.get(&port.into()).unwrap_or_default()
    }

    /// Segments that arrived without a stamp, or found the ring full.
    pub fn unmeasured(&self) -> u64 {
        self.segments_sent_from(0)
    }
}
