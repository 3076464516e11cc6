//! The queue of the traffic that no slice serves: fq_codel, as most distributions would give it, or a
//! short FIFO on a kernel without that.

use std::io;

use anyhow::{Context, Result};
use rtnetlink::packet_route::RouteNetlinkMessage as Message;
use rtnetlink::packet_route::tc::TcMessage;
use tcpslice_common::abi::QDISC_MAJOR;
use tcpslice_common::marker::Class;
use tcpslice_common::units::Nanos;
use tcpslice_core::agent::sampling::{BufferSampler, ExtraWait, Passed};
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

pub struct BestEffort {
    kind: Kind,
    /// For a queue on arrival whose size the file leaves open.
    extra_wait: Option<ExtraWait>,
}

enum Kind {
    /// Its target without any extra wait, and the one that it has.
    FqCodel { usual: Time, target_us: u32 },
    /// Without a sampler, it has the size that the file gives.
    Fifo(Option<BufferSampler>),
}

fn micros(time: Time) -> u32 {
    (time.millis() * 1e3) as u32
}

fn codel_options(target: Time) -> Vec<u8> {
    let interval = USUAL_INTERVAL + target - USUAL_TARGET;
    nested(&[(TARGET, micros(target).as_bytes()), (INTERVAL, micros(interval).as_bytes())])
}

fn present(netlink: &mut Netlink, interface: Interface) -> io::Result<Option<TcMessage>> {
    let parent = leaf(interface, Class::BestEffort).header.parent;
    Ok(qdiscs(netlink, interface.index)?.into_iter().find(|it| it.header.parent == parent))
}

/// A qdisc cannot change its kind. One of another handle takes its place whole.
fn set_fq_codel(netlink: &mut Netlink, interface: Interface, options: Vec<u8>) -> io::Result<()> {
    let mut place = leaf(interface, Class::BestEffort);
    place.header.handle = match present(netlink, interface)?.filter(|it| kind(it) == "fq_codel") {
        Some(present) => present.header.handle,
        None => handle(QDISC_MAJOR + 0x10 + Class::BestEffort as u16, 0),
    };
    try_qdisc(netlink, place, "fq_codel", options)
}

impl BestEffort {
    pub(super) fn install(
        netlink: &mut Netlink,
        interface: Interface,
        port: &Port,
    ) -> Result<Self> {
        let frame = Data::from_bytes(interface.frame_bytes());
        let usual = USUAL_TARGET.max(frame / port.rate * TARGET_FRAMES);
        let limit =
            if port.fits_buffer { USUAL_LIMIT_PACKETS } else { (port.buffer / frame) as u32 };
        let options = [codel_options(usual), nested(&[(LIMIT, limit.max(1).as_bytes())])].concat();
        let kind = match set_fq_codel(netlink, interface, options) {
            Ok(()) => Kind::FqCodel { usual, target_us: micros(usual) },
            Err(error) if error.kind() == io::ErrorKind::NotFound => {
                let sampler =
                    port.fits_buffer.then(|| BufferSampler::for_link(port.top_rate(), frame));
                let limit = sampler.as_ref().map_or(port.buffer, BufferSampler::limit);
                set_limit(netlink, interface, Class::BestEffort, limit)?;
                Kind::Fifo(sampler)
            }
            Err(error) => return Err(error).context("cannot set up the fq_codel qdisc"),
        };
        Ok(Self {
            kind,
            extra_wait: (port.is_arrival && port.fits_buffer).then(ExtraWait::default),
        })
    }

    pub fn is_fifo(&self) -> bool {
        matches!(self.kind, Kind::Fifo(_))
    }

    pub fn needs_fitting(&self) -> bool {
        matches!(self.kind, Kind::Fifo(Some(_))) || self.extra_wait.is_some()
    }

    /// Gives the queue the depth that its samplers find for it. Returns whether it has been emptied.
    pub fn fit(&mut self, netlink: &mut Netlink, interface: Interface, now: Nanos) -> Result<bool> {
        let mut extra_wait = Time::ZERO;
        if let Some(law) = &mut self.extra_wait {
            // Its class does not hear of what fq_codel drops.
            let counts = present(netlink, interface)?.as_ref().and_then(counts);
            let counts = counts.context("best effort has no queue")?;
            extra_wait = law.look(Passed { sent: counts.packets, dropped: counts.drops });
        }
        match &mut self.kind {
            Kind::FqCodel { usual, target_us } => {
                let target = *usual + Time::from_millis(extra_wait.millis().floor());
                if std::mem::replace(target_us, micros(target)) != micros(target) {
                    set_fq_codel(netlink, interface, codel_options(target))?;
                }
                Ok(false)
            }
            Kind::Fifo(Some(sampler)) => {
                sampler.deepen(extra_wait);
                fit_fifo(netlink, interface, sampler, now)
            }
            Kind::Fifo(None) => Ok(false),
        }
    }
}

fn fit_fifo(
    netlink: &mut Netlink,
    interface: Interface,
    sampler: &mut BufferSampler,
    now: Nanos,
) -> Result<bool> {
    let id = handle(QDISC_MAJOR, Class::BestEffort as u16);
    let class = classes(netlink, interface)?.into_iter().find(|it| it.header.handle == id);
    let counts = class.as_ref().and_then(counts).context("best effort has no class")?;
    let Some(resize) = sampler.look(counts.bytes, Data::from_bytes(counts.backlog), now) else {
        return Ok(false);
    };
    if resize.drops_backlog {
        netlink.change(Message::DelQueueDiscipline(leaf(interface, Class::BestEffort)), 0)?;
    }
    set_limit(netlink, interface, Class::BestEffort, resize.limit)?;
    Ok(resize.drops_backlog)
}
