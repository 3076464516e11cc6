//! One-way delays, taken in the kernel: from a sender's egress hook to the receiver's ingress.

use std::os::fd::{AsFd, OwnedFd};

use anyhow::{Context, Result};
use aya::maps::{MapData, RingBuf};
use tcpslice_common::abi::Arrival;
use tcpslice_core::network::Network;

use super::Lab;
use super::topology::interface_name;
use crate::bpf::attach::attach_for_now;
use crate::bpf::map::{Map, from_bytes, ring_buffer};
use crate::bpf::{self, Object};
use crate::netlink::Netlink;
use crate::netlink::clsact::{self, Hook};
use crate::system::netns;

pub struct Probe {
    arrivals: RingBuf<MapData>,
    sent: Map<u32, u64>,
    _links: Vec<OwnedFd>,
}

impl Probe {
    pub fn attach(lab: &Lab, network: &Network) -> Result<Self> {
        let mut object = Object::open(bpf::PROBE, &bpf::Options::default())?;
        let programs = [
            (object.program("ts_lab_depart")?, Hook::Egress),
            (object.program("ts_lab_arrive")?, Hook::Ingress),
        ];
        let mut links = Vec::new();
        for (id, link) in
            network.links.iter().enumerate().filter(|(_, link)| network.nodes[link.from].is_host)
        {
            netns::inside(&lab.namespace(link.from)?, || {
                let mut netlink = Netlink::open()?;
                let interface = netlink.interface(interface_name(network, id))?.index;
                for (program, hook) in &programs {
                    links.extend(
                        attach_for_now(&mut netlink, program, interface, *hook)
                            .context("cannot attach the delay probe")?,
                    );
                }
                Ok(())
            })?;
        }
        let queued = object.program("ts_lab_queued")?;
        for (id, link) in network.rated_links() {
            netns::inside(&lab.namespace(link.from)?, || {
                let mut netlink = Netlink::open()?;
                let interface = netlink.interface(interface_name(network, id))?.index;
                clsact::set_last_filter(&mut netlink, interface, queued.as_fd())
                    .context("cannot attach the probe behind a marker")
            })?;
        }
        Ok(Self {
            arrivals: ring_buffer(object.map_fd("ts_lab_arrivals")?)?,
            sent: object.map("ts_lab_sent")?,
            _links: links,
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
