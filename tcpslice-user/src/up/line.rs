//! The line, as the flags and its interface describe it.

use std::net::IpAddr;

use anyhow::{Context, Result};
use tcpslice_common::packet::Framing;
use tcpslice_core::network::one_machine::{Line, LineRates, SliceFlag};
use tcpslice_core::network::text::printable;
use tcpslice_core::units::Data;

use crate::netlink::{Netlink, ifb, queues};
use crate::system::ethtool;

/// The preamble, the checksum and the gap, which a device's speed includes.
const ETHERNET_OVERHEAD: Data = Data(24.0 * 8.0);

/// What the flags say of the line.
pub struct Given {
    pub interface: Option<String>,
    pub rates: Option<LineRates>,
    pub overhead: Option<Data>,
    pub probe: Option<IpAddr>,
    pub slices: Vec<SliceFlag>,
    /// Its rate is then that on the wire, as a device's speed is.
    pub is_switch_port: bool,
}

pub fn find(node: String, given: Given) -> Result<Line> {
    let Given { interface, rates, overhead, probe, slices, is_switch_port } = given;
    let mut netlink = Netlink::open()?;
    let name = interface.map_or_else(|| default_interface(&mut netlink), Ok)?;
    let found = netlink.interface(&name)?;
    let is_ethernet = (rates.is_none() || is_switch_port) && found.framing == Framing::Ethernet;
    let rates = rates.or_else(|| ethtool::speed(&name).map(|speed| LineRates::fixed([speed; 2])));
    let rates = rates.with_context(|| {
        format!(
            "{} does not report its speed; say what the line carries, like --rate 10mbit,50mbit",
            printable(&name)
        )
    })?;
    let overhead = overhead.unwrap_or(if is_ethernet { ETHERNET_OVERHEAD } else { Data::ZERO });
    Ok(Line { node, interface: name, mtu: found.mtu, rates, overhead, probe, slices })
}

pub fn check_queues_are_free(line: &Line) -> Result<()> {
    let (mut netlink, name) = (Netlink::open()?, &line.interface);
    let interface = netlink.interface(name)?;
    queues::check_replaceable(&mut netlink, interface)
        .and_then(|()| ifb::check_hook_is_free(&mut netlink, interface.index))
        .with_context(|| printable(name))
}

pub fn default_interface(netlink: &mut Netlink) -> Result<String> {
    let index = netlink.default_interface();
    let found = netlink.interfaces()?.into_iter().find(|(own, _)| Some(*own) == index);
    let (_, name) =
        found.context("there is no default route; name the line's interface with --dev")?;
    Ok(name)
}
