//! The port of a switch that serves DSCPs in strict priority, for the lab.

use anyhow::{Context, Result};
use rtnetlink::packet_core::NLM_F_CREATE;
use rtnetlink::packet_route::RouteNetlinkMessage as Message;
use rtnetlink::packet_route::tc::{
    TcAttribute, TcFilterU32, TcFilterU32Option, TcHandle, TcOption, TcU32Key, TcU32Selector,
    TcU32SelectorFlags,
};
use tcpslice_common::abi::QDISC_MAJOR;
use tcpslice_common::marker::Class;
use tcpslice_common::marker::labels::Labels;
use tcpslice_core::network::PriorityLevel;
use tcpslice_core::units::Data;

use super::{SCHEDULER, Share, schedule};
use crate::netlink::tc::{address, described, handle};
use crate::netlink::{Interface, Netlink};

const DSCP_MASK: u32 = 0x3f;
/// Each protocol, and where the DSCP ends in the first word of its header.
const PROTOCOLS: [(i32, u32); 2] = [(libc::ETH_P_IP, 18), (libc::ETH_P_IPV6, 22)];

/// Call [`super::shape`] first. What comes in by an `untrusted` interface has no priority.
pub fn install_by_dscp(
    netlink: &mut Netlink,
    interface: Interface,
    (labels, untrusted): (Labels, &[&str]),
    buffer: Data,
) -> Result<()> {
    let classes = PriorityLevel::ALL.map(Class::of_level).into_iter().chain([Class::Signalling]);
    let queues = classes.clone().chain([Class::BestEffort]).zip(0..);
    schedule(
        netlink,
        interface,
        queues.map(|(class, at)| (class, Share::unlimited(at), Some(buffer))),
    )?;
    for ((protocol, shift), priority) in PROTOCOLS.into_iter().zip(1..) {
        let mut add = |class: Class, key: TcU32Key, from: Option<&str>| {
            let mut selector = TcU32Selector::default();
            (selector.flags, selector.nkeys, selector.keys) =
                (TcU32SelectorFlags::Terminal, 1, vec![key]);
            let options = [
                TcFilterU32Option::Selector(selector),
                TcFilterU32Option::ClassId(handle(QDISC_MAJOR, class as u16)),
            ];
            let from = from.map(|name| TcFilterU32Option::Indev(format!("{name}\0").into_bytes()));
            let place = address(interface.index, SCHEDULER, TcHandle::UNSPEC);
            let mut filter = described(place, TcFilterU32::KIND, Vec::new());
            filter.header.info = priority << u16::BITS | u32::from((protocol as u16).to_be());
            filter.attributes.push(TcAttribute::Options(
                options.into_iter().chain(from).map(TcOption::U32).collect(),
            ));
            netlink
                .change(Message::NewTrafficFilter(filter), NLM_F_CREATE)
                .context("cannot sort by DSCP; load the module cls_u32")
        };
        untrusted
            .iter()
            .try_for_each(|name| add(Class::BestEffort, TcU32Key::default(), Some(name)))?;
        for (class, label) in classes.clone().zip(labels.0).filter(|(_, label)| *label != 0) {
            let mut key = TcU32Key::default();
            (key.mask, key.val) = (DSCP_MASK << shift, u32::from(label) << shift);
            add(class, key, None)?;
        }
    }
    Ok(())
}
