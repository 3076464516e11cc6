//! The queue of the traffic that no slice serves: fq_codel, as most distributions would give it, or a
//! short FIFO on a kernel without that.

use std::io;

use anyhow::{Context, Result};
use rtnetlink::packet_route::RouteNetlinkMessage as Message;
use tcpslice_common::abi::QDISC_MAJOR;
use tcpslice_common::marker::Class;
use tcpslice_common::units::Nanos;
use tcpslice_core::agent::sampling::BufferSampler;
use tcpslice_core::protocol::Port;
use tcpslice_core::units::{Data, Time};
use zerocopy::IntoBytes;

use super::{classes, leaf, qdiscs, set_limit, try_qdisc};
use crate::netlink::tc::{counts, handle, kind, nested};
use crate::netlink::{Interface, Netlink};

const TARGET: u16 = 1;
const LIMIT: u16 = 2;
const INTERVAL: u16 = 3;

/// The defaults of RFC 8289 and RFC 8290.
const USUAL_TARGET: Time = Time::from_millis(5.0);
const USUAL_INTERVAL: Time = Time::from_millis(100.0);
const USUAL_LIMIT_PACKETS: u32 = 10_240;
/// On a slow link the target must leave room for a frame on the wire, and for a part of the next.
const TARGET_FRAMES: f64 = 1.5;

pub enum BestEffort {
    FqCodel,
    /// Without a sampler, it has the size that the file gives.
    Fifo(Option<BufferSampler>),
}

impl BestEffort {
    pub(super) fn install(
        netlink: &mut Netlink,
        interface: Interface,
        port: &Port,
    ) -> Result<Self> {
        let frame = Data::from_bytes(interface.frame_bytes());
        let target = USUAL_TARGET.max(frame / port.rate * TARGET_FRAMES);
        let micros = |time: Time| (time.millis() * 1e3) as u32;
        let limit =
            if port.fits_buffer { USUAL_LIMIT_PACKETS } else { (port.buffer / frame) as u32 };
        let options = nested(&[
            (TARGET, micros(target).as_bytes()),
            (LIMIT, limit.max(1).as_bytes()),
            (INTERVAL, micros(USUAL_INTERVAL + target - USUAL_TARGET).as_bytes()),
        ]);
        // A qdisc cannot change its kind. One of another handle takes its place whole.
        let mut place = leaf(interface, Class::BestEffort);
        let present = qdiscs(netlink, interface.index)?;
        let present = present.iter().find(|it| it.header.parent == place.header.parent);
        place.header.handle = match present.filter(|it| kind(it) == "fq_codel") {
            Some(present) => present.header.handle,
            None => handle(QDISC_MAJOR + 0x10 + Class::BestEffort as u16, 0),
        };
        match try_qdisc(netlink, place, "fq_codel", options) {
            Ok(()) => Ok(Self::FqCodel),
            Err(error) if error.kind() == io::ErrorKind::NotFound => {
                let sampler = port.fits_buffer.then(|| BufferSampler::for_link(port.rate, frame));
                let limit = sampler.as_ref().map_or(port.buffer, BufferSampler::limit);
                set_limit(netlink, interface, Class::BestEffort, limit)?;
                Ok(Self::Fifo(sampler))
            }
            Err(error) => Err(error).context("cannot set up the fq_codel qdisc"),
        }
    }

    pub fn needs_fitting(&self) -> bool {
        matches!(self, Self::Fifo(Some(_)))
    }

    /// Gives a FIFO the size that its sampler finds for it. Returns whether it has been emptied.
    pub fn fit(&mut self, netlink: &mut Netlink, interface: Interface, now: Nanos) -> Result<bool> {
        let Self::Fifo(Some(sampler)) = self else { return Ok(false) };
        let id = handle(QDISC_MAJOR, Class::BestEffort as u16);
        let class = classes(netlink, interface)?.into_iter().find(|it| it.header.handle == id);
        let (sent_bytes, backlog_bytes) =
            class.as_ref().and_then(counts).context("best effort has no class")?;
        let Some(resize) = sampler.look(sent_bytes, Data::from_bytes(backlog_bytes), now) else {
            return Ok(false);
        };
        if resize.drops_backlog {
            netlink.change(Message::DelQueueDiscipline(leaf(interface, Class::BestEffort)), 0)?;
        }
        set_limit(netlink, interface, Class::BestEffort, resize.limit)?;
        Ok(resize.drops_backlog)
    }
}
