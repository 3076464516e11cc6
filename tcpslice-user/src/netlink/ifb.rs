//! Queues for what arrives at an interface. Linux has those only on the way out, so a filter sends
//! each packet out through an IFB device, which then hands it back as if it had just arrived.

use std::io;

use anyhow::{Context, Result, ensure};
use rtnetlink::LinkMessageBuilder;
use rtnetlink::LinkUnspec;
use rtnetlink::packet_core::{NLM_F_CREATE, NLM_F_EXCL};
use rtnetlink::packet_route::RouteNetlinkMessage as Message;
use rtnetlink::packet_route::link::InfoKind;
use rtnetlink::packet_route::tc::{
    TcAction, TcActionAttribute, TcActionMirror, TcActionMirrorOption, TcActionOption,
    TcActionType, TcAttribute, TcFilterU32, TcFilterU32Option, TcHandle, TcMessage, TcMirror,
    TcMirrorActionType, TcOption, TcU32Key, TcU32Selector, TcU32SelectorFlags,
};

use super::clsact::{self, Hook};
use super::tc::{described, gone_is_fine, kind};
use super::{Interface, Netlink};

/// Packets that come back pass no filter again, so the others must all have had their turn.
const PRIORITY: u16 = u16::MAX;

/// Of the device for the interface with this index.
pub fn name(interface: u32) -> String {
    format!("ts-in{interface}")
}

/// Makes the device if it is missing, and switches it on. It has the framing of `interface`.
pub fn ensure_device(netlink: &mut Netlink, interface: Interface) -> Result<Interface> {
    let name = name(interface.index);
    let found = netlink.interface(&name).ok();
    if found.is_none_or(|it| it.mtu != interface.mtu) || !netlink.is_up(&name)? {
        let device = LinkMessageBuilder::<LinkUnspec>::new_with_info_kind(InfoKind::Ifb);
        let device = device.name(name.clone()).mtu(interface.mtu).up().build();
        netlink
            .change(Message::NewLink(device), NLM_F_CREATE)
            .context("cannot make an IFB device for what arrives; load the module ifb")?;
    }
    Ok(Interface { framing: interface.framing, ..netlink.interface(&name)? })
}

pub fn remove_device(netlink: &mut Netlink, interface: u32) -> io::Result<()> {
    let device = LinkUnspec::new_with_name(&name(interface)).build();
    gone_is_fine(netlink.change(Message::DelLink(device), 0))
}

fn filter(interface: u32) -> TcMessage {
    let place = clsact::place(interface, Hook::Ingress, PRIORITY, TcHandle::UNSPEC);
    described(place, TcFilterU32::KIND, Vec::new())
}

/// Someone's `ingress` qdisc would have to make way for a clsact.
pub fn check_hook_is_free(netlink: &mut Netlink, interface: u32) -> Result<()> {
    ensure!(
        super::tc::qdiscs(netlink, interface)?.iter().all(|qdisc| kind(qdisc) != "ingress"),
        "it has an ingress qdisc that someone set up, and tcpslice will not replace that; delete it"
    );
    Ok(())
}

pub fn is_redirected(netlink: &mut Netlink, interface: u32) -> io::Result<bool> {
    let is_ours = |it: &TcMessage| it.header.info == filter(interface).header.info;
    Ok(clsact::filters(netlink, interface, Hook::Ingress)?.iter().any(is_ours))
}

/// The interface must have a clsact qdisc.
pub fn redirect(netlink: &mut Netlink, interface: u32, device: u32) -> Result<()> {
    let (mut all, mut mirror) = (TcU32Selector::default(), TcMirror::default());
    (all.flags, all.nkeys, all.keys) = (TcU32SelectorFlags::Terminal, 1, vec![TcU32Key::default()]);
    (mirror.generic.action, mirror.eaction, mirror.ifindex) =
        (TcActionType::Stolen, TcMirrorActionType::EgressRedir, device);
    let mut action = TcAction::default();
    action.attributes = vec![
        TcActionAttribute::Kind(TcActionMirror::KIND.to_owned()),
        TcActionAttribute::Options(vec![TcActionOption::Mirror(TcActionMirrorOption::Parms(
            mirror,
        ))]),
    ];
    let options = [TcFilterU32Option::Selector(all), TcFilterU32Option::Action(vec![action])];
    let mut message = filter(interface);
    message.attributes.push(TcAttribute::Options(options.map(TcOption::U32).into()));
    stop_redirecting(netlink, interface)?;
    netlink
        .change(Message::NewTrafficFilter(message), NLM_F_CREATE | NLM_F_EXCL)
        .context("cannot redirect what arrives; load the modules cls_u32 and act_mirred")
}

pub fn stop_redirecting(netlink: &mut Netlink, interface: u32) -> io::Result<()> {
    gone_is_fine(netlink.change(Message::DelTrafficFilter(filter(interface)), 0))
}
