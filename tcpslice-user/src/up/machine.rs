//! One machine alone on its line, whose routes say which addresses lie on which side.

use std::net::IpAddr;
use std::sync::{Mutex, MutexGuard, PoisonError};

use anyhow::{Context, Result, bail};
use ipnet::IpNet;
use tcpslice_core::network::Network;
use tcpslice_core::network::one_machine::{self, Line};

use super::line::default_interface;
use crate::input::Source;
use crate::netlink::Netlink;

pub struct Machine {
    pub line: Line,
    /// As the routes were last read.
    sides: Mutex<[Vec<IpNet>; 2]>,
}

impl Machine {
    pub fn on(line: Line) -> Result<Self> {
        let machine = Self { line, sides: Mutex::default() };
        machine.read_routes()?;
        if let Some(probe) = machine.line.probe.filter(|&probe| machine.is_own(probe)) {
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
}

/// With its file. One that has a whole network stands as it is.
pub fn network(machine: Option<&Machine>, source: &Source) -> Result<(Vec<u8>, Network)> {
    let Some(machine) = machine.filter(|_| !one_machine::is_whole(&source.bytes)) else {
        return Ok((source.bytes.clone(), source.network()?));
    };
    let sides = machine.sides().clone();
    let (text, network) =
        machine.line.file(&source.bytes, &sides).with_context(|| source.name.clone())?;
    Ok((text.into(), network))
}
