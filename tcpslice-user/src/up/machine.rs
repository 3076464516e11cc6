//! The line, as the flags and this machine describe it.

use std::net::IpAddr;
use std::sync::{Mutex, MutexGuard, PoisonError};

use anyhow::{Context, Result, bail};
use ipnet::IpNet;
use tcpslice_common::packet::Framing;
use tcpslice_core::network::Network;
use tcpslice_core::network::one_machine::{self, Line, LineRates, SliceFlag};
use tcpslice_core::network::text::printable;
use tcpslice_core::units::Data;

use crate::input::Source;
use crate::netlink::{Netlink, ifb, queues};
use crate::system::ethtool;

/// The preamble, the checksum and the gap, which a device's speed includes.
const ETHERNET_OVERHEAD: Data = Data(24.0 * 8.0);

pub struct Machine {
    pub line: Line,
    /// As the routes were last read.
    sides: Mutex<[Vec<IpNet>; 2]>,
}

/// What the flags say of the line.
pub struct Given {
    pub interface: Option<String>,
    pub rates: Option<LineRates>,
    pub overhead: Option<Data>,
    pub probe: Option<IpAddr>,
    pub slices: Vec<SliceFlag>,
}

impl Machine {
    pub fn find(node: String, given: Given) -> Result<Self> {
        let Given { interface, rates, overhead, probe, slices } = given;
        let mut netlink = Netlink::open()?;
        let name = interface.map_or_else(|| default_interface(&mut netlink), Ok)?;
        let found = netlink.interface(&name)?;
        let is_ethernet = rates.is_none() && found.framing == Framing::Ethernet;
        let rates = rates.or_else(|| ethtool::speed(&name).map(|speed| LineRates([speed; 2])));
        let rates = rates.with_context(|| {
            format!(
                "{} tells no speed; say what the line carries, like --rate 10mbit,50mbit",
                printable(&name)
            )
        })?;
        let overhead = overhead.unwrap_or(if is_ethernet { ETHERNET_OVERHEAD } else { Data::ZERO });
        let line = Line { node, interface: name, mtu: found.mtu, rates, overhead, probe, slices };
        let machine = Self { line, sides: Mutex::default() };
        machine.read_routes()?;
        if let Some(probe) = probe.filter(|&probe| machine.is_own(probe)) {
            bail!("--probe {probe} is on this side of the line; name an address beyond it");
        }
        Ok(machine)
    }

    /// Whether the address is the machine's, or lies behind another of its interfaces.
    fn is_own(&self, address: IpAddr) -> bool {
        let longest = |side: &Vec<IpNet>| {
            side.iter().filter(|it| it.contains(&address)).map(IpNet::prefix_len).max()
        };
        let [own, beyond] = self.sides().each_ref().map(longest);
        // The default route may yet move to the line, and a link-local address is on every interface.
        let is_link_local = matches!(address, IpAddr::V6(it) if it.is_unicast_link_local());
        own > beyond.max(Some(0)) && !is_link_local
    }

    /// The interface of the default route, if that is not the line's.
    pub fn other_way_out(&self) -> Option<String> {
        default_interface(&mut Netlink::open().ok()?).ok().filter(|it| *it != self.line.interface)
    }

    fn sides(&self) -> MutexGuard<'_, [Vec<IpNet>; 2]> {
        self.sides.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Returns whether they have changed the file. While its interface is away, they do not.
    pub fn read_routes(&self) -> Result<bool> {
        let mut netlink = Netlink::open()?;
        let Ok(interface) = netlink.interface(&self.line.interface) else { return Ok(false) };
        let destinations =
            netlink.destinations(interface.index).context("cannot read the routes")?;
        let sides = one_machine::sides(&destinations);
        Ok(std::mem::replace(&mut *self.sides(), sides.clone()) != sides)
    }

    pub fn file(&self, source: &Source) -> Result<String> {
        let sides = self.sides().clone();
        self.line.file(&source.bytes, &sides).with_context(|| source.name.clone())
    }

    /// Before anything is installed.
    pub fn check_queues_are_free(&self) -> Result<()> {
        let (mut netlink, name) = (Netlink::open()?, &self.line.interface);
        let interface = netlink.interface(name)?;
        queues::check_replaceable(&mut netlink, interface)
            .and_then(|()| ifb::check_hook_is_free(&mut netlink, interface.index))
            .with_context(|| printable(name))
    }
}

fn default_interface(netlink: &mut Netlink) -> Result<String> {
    let index = netlink.default_interface();
    let found = netlink.interfaces()?.into_iter().find(|(own, _)| Some(*own) == index);
    let (_, name) =
        found.context("there is no default route; name the line's interface with --dev")?;
    Ok(name)
}

/// A file that has a whole network stands as it is.
pub fn network(machine: Option<&Machine>, source: &Source) -> Result<Network> {
    match machine.filter(|_| !one_machine::is_whole(&source.bytes)) {
        Some(machine) => Ok(Network::parse(&machine.file(source)?)?),
        None => source.network(),
    }
}
