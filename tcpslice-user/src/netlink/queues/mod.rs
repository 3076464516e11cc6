//! The queues of a rated link: strict priority, shaped to the link's rate.
//!
//! ```text
//! tbf 7472:            the link's rate; splits super-packets, unless the link is so fast that
//! │                    they are in the way of no promise
//! └ htb 7473:          only orders; its own rates are out of reach
//!   ├ :1  prio 0       data that a grant or a pool covers: level 1
//!   ├ :5-7  prio 1-3   levels 2 to 4
//!   ├ :8  prio 4       ARP, neighbour discovery, ICMP errors and routing protocols
//!   ├ :2  prio 5       the slices' ACKs and handshakes, and the agents' connections
//!   ├ :9  prio 5       all other ACKs, on a line whose far end runs no agent
//!   ├ :4  prio 6       borrowed data      ┐ by turns,
//!   └ :3  prio 6       everything else    ┘ 15 to 1; it alone is no FIFO
//! ```
//!
//! htb stands in for `prio`, which not every kernel has. It also gives signalling and best
//! effort a small rate of their own, so that the classes above cannot starve them.

mod best_effort;
mod by_dscp;
mod check;

use std::io;

use anyhow::{Context, Result, bail};
use rtnetlink::packet_core::{NLM_F_CREATE, NLM_F_REPLACE};
use rtnetlink::packet_route::RouteNetlinkMessage as Message;
use rtnetlink::packet_route::tc::{TcHandle, TcMessage};
use tcpslice_common::abi::{QDISC_MAJOR, leaf_major};
use tcpslice_common::marker::Class;
use tcpslice_common::marker::lending::BORROWED_PER_BEST_EFFORT;
use tcpslice_common::packet::overhead::Overhead;
use tcpslice_common::units::Bps;
use tcpslice_core::agent::LineCounts;
use tcpslice_core::network::shaper::{self, TIMER_SLACK, VLAN_TAGS};
use tcpslice_core::protocol::Port;
use tcpslice_core::units::{Data, Rate, Time};
use zerocopy::{FromBytes, Immutable, IntoBytes};

pub use self::best_effort::BestEffort;
pub use self::by_dscp::install_by_dscp;
pub use self::check::check;
use super::tc::{
    address, counts, described, gone_is_fine, handle, kind, nested, of_interface, qdiscs,
};
use super::{Interface, Netlink};

const SHAPER: TcHandle = handle(QDISC_MAJOR - 1, 0);
const UNDER_SHAPER: TcHandle = handle(QDISC_MAJOR - 1, 1);
const SCHEDULER: TcHandle = handle(QDISC_MAJOR, 0);
const ALL_CLASSES: TcHandle = handle(QDISC_MAJOR, 0xff);

/// Each class, the part of the link that it gets before any other may take more than its own, its
/// prio, and the packets of its turn.
const CLASSES: [(Class, f64, u32, u32); 9] = [
    (Class::Guaranteed, f64::INFINITY, 0, 1),
    (Class::SecondLevel, f64::INFINITY, 1, 1),
    (Class::ThirdLevel, f64::INFINITY, 2, 1),
    (Class::FourthLevel, f64::INFINITY, 3, 1),
    (Class::NetworkControl, 0.05, 4, 1),
    (Class::Signalling, 0.025, 5, 1),
    (Class::OtherAcks, 0.0001, 5, 1),
    (Class::Borrowed, 0.0001, 6, BORROWED_PER_BEST_EFFORT),
    (Class::BestEffort, 0.003, 6, 1),
];
const OUT_OF_REACH: Rate = Rate(2.0 * Bps::MAX.0 as f64);

/// The unit of tc's times.
const TICK: Time = Time(64e-9);

const TBF_PARMS: u16 = 1;
const TBF_RATE64: u16 = 4;
const TBF_PRATE64: u16 = 5;
const TBF_BURST: u16 = 6;
const TBF_PBURST: u16 = 7;
const HTB_PARMS: u16 = 1;
const HTB_INIT: u16 = 2;
const HTB_RATE64: u16 = 6;
const HTB_CEIL64: u16 = 7;
const HTB_VERSION: u32 = 3;

#[repr(C)]
#[derive(Clone, Copy, Default, FromBytes, Immutable, IntoBytes)]
struct RateSpec {
    cell_log: u8,
    link_layer: u8,
    overhead_bytes: u16,
    unused: [u16; 2],
    bytes_per_second: u32,
}

#[repr(C)]
#[derive(Default, FromBytes, Immutable, IntoBytes)]
struct TbfParameters {
    rate: RateSpec,
    peak: RateSpec,
    limit_bytes: u32,
    burst_ticks: u32,
    peak_ticks: u32,
}

#[repr(C)]
#[derive(FromBytes, Immutable, IntoBytes)]
struct HtbParameters {
    rate: RateSpec,
    ceiling: RateSpec,
    buffer_ticks: u32,
    ceiling_ticks: u32,
    quantum_bytes: u32,
    level: u32,
    priority: u32,
}

fn bytes_per_second(rate: Rate) -> u64 {
    rate.bps().bytes_per_second().max(1)
}

fn spec(rate: Rate) -> RateSpec {
    const ETHERNET: u8 = 1;
    let bytes_per_second = bytes_per_second(rate).try_into().unwrap_or(u32::MAX);
    RateSpec { link_layer: ETHERNET, bytes_per_second, ..RateSpec::default() }
}

fn try_qdisc(netlink: &mut Netlink, at: TcMessage, kind: &str, options: Vec<u8>) -> io::Result<()> {
    let message = Message::NewQueueDiscipline(described(at, kind, options));
    netlink.change(message, NLM_F_CREATE | NLM_F_REPLACE)
}

fn set_qdisc(netlink: &mut Netlink, at: TcMessage, kind: &str, options: Vec<u8>) -> Result<()> {
    try_qdisc(netlink, at, kind, options).map_err(|error| match error.kind() {
        io::ErrorKind::NotFound => {
            anyhow::anyhow!("this kernel has no {kind} qdisc; load the module sch_{kind}")
        }
        _ => anyhow::Error::new(error).context(format!("cannot set up the {kind} qdisc")),
    })
}

/// The rate with each frame's overhead.
fn line_rate(rate: Rate, overhead: Overhead) -> Rate {
    rate * (1.0 + f64::from(overhead.bytes) / f64::from(overhead.max_packet_bytes.max(1)))
}

/// The longest that is left whole.
pub fn largest_packet(interface: Interface, super_packet: Option<Data>) -> Data {
    super_packet.unwrap_or_default().max(Data::from_bytes(interface.frame_bytes()))
}

/// One first-in, first-out queue, which carries `rate` in full frames.
pub fn shape(
    netlink: &mut Netlink,
    interface: Interface,
    (rate, overhead): (Rate, Overhead),
    super_packet: Option<Data>,
    buffer: Data,
) -> Result<()> {
    let packet = largest_packet(interface, super_packet);
    set_shaper(netlink, interface, (rate, overhead), [packet, shaper::burst(rate, packet), buffer])
}

/// Gives a port's queues its rate, without losing a packet.
pub fn move_shaper(netlink: &mut Netlink, interface: Interface, port: &Port) -> Result<()> {
    shape_port(netlink, interface, port)?;
    set_limit(netlink, interface, Class::Borrowed, port.buffer)
}

fn shape_port(netlink: &mut Netlink, interface: Interface, port: &Port) -> Result<()> {
    let packet = largest_packet(interface, port.super_packet);
    set_shaper(
        netlink,
        interface,
        (port.rate, port.overhead),
        [packet, port.burst(packet), port.buffer],
    )
}

fn set_shaper(
    netlink: &mut Netlink,
    interface: Interface,
    (rate, overhead): (Rate, Overhead),
    [packet, burst, buffer]: [Data; 3],
) -> Result<()> {
    let (rate, packet_bytes) = (line_rate(rate, overhead), (packet + VLAN_TAGS).bytes());
    let parameters = TbfParameters {
        rate: RateSpec { overhead_bytes: overhead.bytes, ..spec(rate) },
        peak: spec(OUT_OF_REACH),
        limit_bytes: buffer.bytes(),
        ..TbfParameters::default()
    };
    // A peak bucket of one packet is what makes tbf split everything larger.
    let options = nested(&[
        (TBF_PARMS, parameters.as_bytes()),
        (TBF_RATE64, bytes_per_second(rate).as_bytes()),
        (TBF_PRATE64, bytes_per_second(OUT_OF_REACH).as_bytes()),
        (TBF_BURST, burst.bytes().as_bytes()),
        (TBF_PBURST, packet_bytes.as_bytes()),
    ]);
    set_qdisc(netlink, address(interface.index, TcHandle::ROOT, SHAPER), "tbf", options)
}

/// One class of the htb.
#[derive(Clone, Copy)]
struct Share {
    /// What it gets before any class may take more than its own.
    rate: Rate,
    priority: u32,
    /// Classes of one priority take turns, this much at a time.
    turn: Data,
}

impl Share {
    const fn unlimited(priority: u32) -> Self {
        Self { rate: OUT_OF_REACH, priority, turn: Data::ZERO }
    }
}

fn set_class(
    netlink: &mut Netlink,
    interface: Interface,
    parent: TcHandle,
    class: TcHandle,
    Share { rate, priority, turn }: Share,
) -> Result<()> {
    let ticks = |rate: Rate| {
        ((Data::from_bytes(2 * interface.frame_bytes()) / rate).max(TIMER_SLACK) / TICK) as u32
    };
    let parameters = HtbParameters {
        rate: spec(rate),
        ceiling: spec(OUT_OF_REACH),
        buffer_ticks: ticks(rate),
        ceiling_ticks: ticks(OUT_OF_REACH),
        quantum_bytes: turn.bytes().max(interface.frame_bytes()),
        level: 0,
        priority,
    };
    let options = nested(&[
        (HTB_PARMS, parameters.as_bytes()),
        (HTB_RATE64, bytes_per_second(rate).as_bytes()),
        (HTB_CEIL64, bytes_per_second(OUT_OF_REACH).as_bytes()),
    ]);
    let message = Message::NewTrafficClass(described(
        address(interface.index, parent, class),
        "htb",
        options,
    ));
    netlink.change(message, NLM_F_CREATE).context("cannot set up an htb class")
}

fn root(qdiscs: &[TcMessage]) -> Option<&TcMessage> {
    qdiscs.iter().find(|qdisc| qdisc.header.parent == TcHandle::ROOT)
}

/// Each drop counts as a full frame.
pub fn line_counts(netlink: &mut Netlink, interface: Interface) -> io::Result<LineCounts> {
    let all = root(&qdiscs(netlink, interface.index)?).and_then(counts);
    let frame = Data::from_bytes(interface.frame_bytes());
    Ok(all.map_or_else(LineCounts::default, |it| {
        let sent = Data::from_bytes(it.bytes);
        let offered = sent + Data::from_bytes(it.backlog) + frame * it.drops.into();
        LineCounts { offered, sent, sent_packets: it.packets }
    }))
}

pub const ONE_LOCK: &str = "the queues of a rated link replace `mq`, which puts all of a device's \
    transmit queues behind one lock; that can hold it to what one core can send";

pub fn is_multi_queue(netlink: &mut Netlink, index: u32) -> bool {
    qdiscs(netlink, index).is_ok_and(|all| root(&all).is_some_and(|root| kind(root) == "mq"))
}

/// Deleting our root brings the kernel's default back, but would not bring back anyone else's.
pub fn check_replaceable(netlink: &mut Netlink, interface: Interface) -> Result<()> {
    match root(&qdiscs(netlink, interface.index)?) {
        Some(root) if root.header.handle != TcHandle::UNSPEC && root.header.handle != SHAPER => {
            bail!(
                "it has a {} qdisc that someone set up, and tcpslice will not replace that; delete it, \
             or build the queues yourself and run `agent --queues check`",
                kind(root)
            )
        }
        _ => Ok(()),
    }
}

/// Makes the queues, or changes them in place without losing a packet.
pub fn install(netlink: &mut Netlink, interface: Interface, port: &Port) -> Result<BestEffort> {
    shape_port(netlink, interface, port)?;
    let queues = CLASSES.into_iter().map(|(class, part, priority, turn_packets)| {
        let turn = largest_packet(interface, port.super_packet) * f64::from(turn_packets);
        let share = Share { rate: (port.rate * part).min(OUT_OF_REACH), priority, turn };
        let limit = if part.is_infinite() { port.guaranteed_buffer } else { port.buffer };
        (class, share, (class != Class::BestEffort).then_some(limit))
    });
    schedule(netlink, interface, queues)?;
    BestEffort::install(netlink, interface, port)
}

/// A stock qdisc in place of the shaper's own queue, for the lab's controls.
#[derive(Clone, Copy)]
pub enum StockQueue {
    FqCodel,
    Cake,
    /// fq_codel with one queue, which marks what has waited this long, as DCTCP wants.
    MarkingAfter(Time),
}

impl StockQueue {
    pub fn kind(self) -> &'static str {
        if matches!(self, Self::Cake) { "cake" } else { "fq_codel" }
    }

    /// Call [`shape`] first.
    pub fn install(self, netlink: &mut Netlink, interface: Interface) -> Result<()> {
        const FLOWS: u16 = 5;
        const CE_THRESHOLD: u16 = 7;
        let options = match self {
            Self::MarkingAfter(wait) => {
                let micros = (wait.millis() * 1e3) as u32;
                nested(&[(FLOWS, 1_u32.as_bytes()), (CE_THRESHOLD, micros.as_bytes())])
            }
            _ => Vec::new(),
        };
        set_qdisc(netlink, address(interface.index, UNDER_SHAPER, SCHEDULER), self.kind(), options)
    }
}

/// Plain strict priority between two queues, for the lab's control.
pub fn install_two(
    netlink: &mut Netlink,
    interface: Interface,
    line: (Rate, Overhead),
    super_packet: Option<Data>,
    buffer: Data,
) -> Result<()> {
    shape(netlink, interface, line, super_packet, buffer)?;
    let queues = [Class::Guaranteed, Class::BestEffort].into_iter().zip(0..);
    schedule(
        netlink,
        interface,
        queues.map(|(class, priority)| (class, Share::unlimited(priority), Some(buffer))),
    )
}

/// A class with a limit gets a FIFO of that size.
fn schedule(
    netlink: &mut Netlink,
    interface: Interface,
    queues: impl Iterator<Item = (Class, Share, Option<Data>)>,
) -> Result<()> {
    if !qdiscs(netlink, interface.index)?.iter().any(|qdisc| qdisc.header.handle == SCHEDULER) {
        let settings = [HTB_VERSION, 10, Class::BestEffort as u32, 0, 0];
        set_qdisc(
            netlink,
            address(interface.index, UNDER_SHAPER, SCHEDULER),
            "htb",
            nested(&[(HTB_INIT, settings.as_bytes())]),
        )?;
    }
    set_class(netlink, interface, SCHEDULER, ALL_CLASSES, Share::unlimited(0))?;
    for (class, share, limit) in queues {
        let id = handle(QDISC_MAJOR, class as u16);
        set_class(netlink, interface, ALL_CLASSES, id, share)?;
        limit.map_or(Ok(()), |limit| set_limit(netlink, interface, class, limit))?;
    }
    Ok(())
}

fn leaf(interface: Interface, class: Class) -> TcMessage {
    let minor = class as u16;
    address(interface.index, handle(QDISC_MAJOR, minor), handle(leaf_major(class), 0))
}

fn set_limit(netlink: &mut Netlink, interface: Interface, class: Class, limit: Data) -> Result<()> {
    set_qdisc(netlink, leaf(interface, class), "bfifo", limit.bytes().as_bytes().to_vec())
}

fn classes(netlink: &mut Netlink, interface: Interface) -> io::Result<Vec<TcMessage>> {
    let all = address(interface.index, TcHandle::UNSPEC, TcHandle::UNSPEC);
    Ok(of_interface(netlink.dump(Message::GetTrafficClass(all))?, interface.index))
}

/// Leaves alone a root that someone has put in the place of ours.
pub fn remove(netlink: &mut Netlink, interface: u32) -> io::Result<()> {
    gone_is_fine(
        netlink.change(Message::DelQueueDiscipline(address(interface, TcHandle::ROOT, SHAPER)), 0),
    )
}
