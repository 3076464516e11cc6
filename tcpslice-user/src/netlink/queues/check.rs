//! Whether an interface's queues are what the bounds assume, whoever has built them.

use anyhow::{Context, Result, bail, ensure};
use rtnetlink::packet_route::tc::TcMessage;
use tcpslice_common::abi::QDISC_MAJOR;
use tcpslice_common::marker::Class;
use tcpslice_common::slice::level::PriorityLevel;
use tcpslice_core::network::shaper::{self, VLAN_TAGS};
use tcpslice_core::protocol::Port;
use tcpslice_core::units::{Data, Rate, Time};
use zerocopy::FromBytes;

use super::{
    HTB_PARMS, HtbParameters, RateSpec, SCHEDULER, TBF_PARMS, TBF_PRATE64, TBF_RATE64, TICK,
    TbfParameters, classes, largest_packet, line_rate, qdiscs, root, spec,
};
use crate::netlink::tc::{handle, kind, option, options};
use crate::netlink::{Interface, Netlink};

/// Under the levels. Without the borrowed or the network control class, their packets go to the default one.
const NEEDED_LOWER_CLASSES: [Class; 2] = [Class::Signalling, Class::BestEffort];
/// tc rounds rates and times.
const ROUNDING: f64 = 0.01;

fn check_shaper(tbf: &TcMessage, interface: Interface, port: &Port) -> Result<()> {
    let found =
        option(tbf, TBF_PARMS).and_then(|bytes| TbfParameters::read_from_bytes(&bytes).ok());
    let found = found.context("the settings of its tbf cannot be read")?;
    let rate_of = |narrow: RateSpec, attribute: u16| -> Rate {
        let wide = option(tbf, attribute).and_then(|bytes| u64::read_from_bytes(&bytes).ok());
        Data::from_bytes(wide.unwrap_or(narrow.bytes_per_second.into())) / Time(1.0)
    };
    let (shaped, peak) = (rate_of(found.rate, TBF_RATE64), rate_of(found.peak, TBF_PRATE64));
    let (rate, overhead) = (line_rate(port.rate, port.overhead), port.overhead.bytes);
    ensure!(
        (shaped / rate - 1.0).abs() < ROUNDING,
        "its tbf has the rate {shaped}, and the file's rate and overhead need {rate}"
    );
    ensure!(
        found.rate.overhead_bytes == overhead,
        "its tbf has an overhead of {} bytes, and the file says {overhead}",
        found.rate.overhead_bytes
    );
    let burst =
        shaped * TICK * f64::from(found.burst_ticks) - Data::from_bytes(u32::from(overhead));
    let packet = largest_packet(interface, port.super_packet);
    let most = shaper::burst(port.rate, packet);
    ensure!(
        burst <= most * (1.0 + ROUNDING),
        "its tbf has a burst of {} bytes, and the bounds count on at most {}",
        burst.bytes(),
        most.bytes()
    );
    let frame = packet + VLAN_TAGS;
    let unsplit = if peak > Rate::ZERO { peak * TICK * f64::from(found.peak_ticks) } else { burst };
    ensure!(
        unsplit.min(burst) <= frame * (1.0 + ROUNDING),
        "its tbf lets super-packets through whole; give it `peakrate 1tbit mtu {}`",
        frame.bytes()
    );
    Ok(())
}

/// Says how the interface's queues fall short of what the bounds assume.
pub fn check(
    netlink: &mut Netlink,
    interface: Interface,
    port: &Port,
    longest_delay: Time,
) -> Result<()> {
    let (qdiscs, rate) = (qdiscs(netlink, interface.index)?, port.rate);
    let Some(shaper) = root(&qdiscs).filter(|root| kind(root) == "tbf") else {
        bail!("its root qdisc is not a tbf, so admitted flows have no priority");
    };
    check_shaper(shaper, interface, port)?;
    let is_scheduler = |qdisc: &TcMessage| {
        qdisc.header.handle == SCHEDULER
            && kind(qdisc) == "htb"
            && qdisc.header.parent.major == shaper.header.handle.major
    };
    ensure!(
        qdiscs.iter().any(is_scheduler),
        "its tbf has no htb with the handle {QDISC_MAJOR:x}: under it"
    );

    let classes = classes(netlink, interface)?;
    let mut above: Option<u32> = None;
    let levels = PriorityLevel::ALL.into_iter().take(port.levels).map(Class::of_level);
    for class in levels.chain(NEEDED_LOWER_CLASSES) {
        let name = format!("{QDISC_MAJOR:x}:{}", class as u16);
        let found =
            classes.iter().find(|found| found.header.handle == handle(QDISC_MAJOR, class as u16));
        let found =
            found.and_then(|found| HtbParameters::read_from_bytes(&option(found, HTB_PARMS)?).ok());
        let found = found.with_context(|| format!("its htb has no class {name}"))?;
        ensure!(
            above.is_none_or(|above| found.priority > above),
            "its class {name} must have a higher prio number than the one before"
        );
        let is_unlimited = found.rate.bytes_per_second >= spec(rate).bytes_per_second;
        ensure!(
            NEEDED_LOWER_CLASSES.contains(&class) || is_unlimited,
            "its class {name} is slower than the link"
        );
        above = Some(found.priority);
        let is_leaf = |it: &&TcMessage| it.header.parent == handle(QDISC_MAJOR, class as u16);
        if let Some(leaf) =
            qdiscs.iter().find(is_leaf).filter(|_| !NEEDED_LOWER_CLASSES.contains(&class))
        {
            let needed = (rate * longest_delay).min(port.guaranteed_buffer);
            check_leaf(leaf, interface, needed)
                .with_context(|| format!("the queue of its class {name}"))?;
        }
    }
    Ok(())
}

/// A level's queue must keep the order, and hold what can wait there within a promise. htb's own
/// default queue does the first, and the kernel does not list it.
fn check_leaf(leaf: &TcMessage, interface: Interface, needed: Data) -> Result<()> {
    let unit = match kind(leaf) {
        "bfifo" => 1,
        "pfifo" => interface.frame_bytes(),
        other => bail!("it is a {other}, and the bounds count on a bfifo or pfifo"),
    };
    let limit = options(leaf).and_then(|bytes| u32::read_from_bytes(&bytes).ok());
    let limit = Data::from_bytes(limit.context("its limit cannot be read")?) * f64::from(unit);
    ensure!(limit >= needed * (1.0 - ROUNDING), "it holds {limit}, and the promises need {needed}");
    Ok(())
}
