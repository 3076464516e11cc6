//! The host that others join: its star, its address and its keys.

use std::net::IpAddr;
use std::sync::Arc;

use anyhow::{Context, Result, anyhow, bail, ensure};
use tcpslice_core::network::Network;
use tcpslice_core::network::one_machine::{Line, is_whole};
use tcpslice_core::network::star::{Spoke, Star, check_name};

use super::member::port_of;
use super::state::State;
use crate::api::Address;
use crate::api::tls::Identity;
use crate::controller::membership::{Membership, stored_roster};
use crate::input::Source;

#[derive(Clone)]
pub struct Hub {
    star: Star,
    pub listen: Address,
    /// Where members reach it.
    pub advertised: Address,
}

fn star_of(line: &Line) -> Star {
    Star { mtu: line.mtu, overhead: line.overhead, slices: line.slices.clone() }
}

fn spoke_of(line: &Line) -> Result<Spoke> {
    check_name(&line.node)
        .map_err(|cause| anyhow!("{cause}; give this host another name with --node"))?;
    port_of(line).map(|port| port.spoke(&line.node, &port.addresses))
}

impl Hub {
    pub fn new(line: &Line, listen: Address) -> Result<Self> {
        let is_loopback = |host: &str| {
            host == "localhost" || host.parse().is_ok_and(|it: IpAddr| it.is_loopback())
        };
        let (host, port) = match &listen {
            Address::Tcp(host, port) if !is_loopback(host) => (host, port),
            _ => bail!("--serve needs an address that other hosts can reach, like 10.0.0.3:7473"),
        };
        ensure!(
            *port != 0,
            "--serve needs a fixed port, or no member would find it after a restart"
        );
        let any = host.parse().ok().filter(IpAddr::is_unspecified);
        let advertised = match any {
            Some(any) => {
                let mut own = port_of(line)?.addresses.into_iter();
                let own = own.find(|it| it.is_ipv4() || any.is_ipv6());
                Address::Tcp(
                    own.context("the interface has no IPv4 address; use --serve [::]")?.to_string(),
                    *port,
                )
            }
            None => listen.clone(),
        };
        Ok(Self { star: star_of(line), listen, advertised })
    }

    pub fn file(&self, source: &Source, spokes: &[Spoke]) -> Result<(String, Network)> {
        ensure!(
            !is_whole(&source.bytes) || source.network().is_err(),
            "{} names its own hosts, and with --serve they are those that join; keep only its \
             `slices` and `control`",
            source.name
        );
        self.star.file(&source.bytes, spokes).with_context(|| source.name.clone())
    }

    /// Returns the file, as it would be with this host and the members that are stored.
    pub fn check(&self, source: &Source, line: &Line, state: &State) -> Result<String> {
        let (mut spokes, own) =
            (stored_roster(&state.0)?.unwrap_or_default().spokes(), spoke_of(line)?);
        spokes.retain(|it| {
            it.node != own.node && !it.addresses.iter().any(|it| own.addresses.contains(it))
        });
        spokes.insert(0, own);
        Ok(self.file(source, &spokes)?.0)
    }

    /// So that a host spends no token on a port that every star would refuse.
    pub fn check_spoke(line: &Line) -> Result<()> {
        Ok(star_of(line).file(&[], &[spoke_of(line)?]).map(drop)?)
    }

    /// Makes the keys that are missing. Also returns its identity as a member.
    pub fn open(&self, state: &State, node: &str) -> Result<(Identity, Arc<Membership>)> {
        let own = state.make_hubs_keys(node)?;
        let membership = Membership::open(&state.0, own.holder.clone(), self.advertised.clone())?;
        Ok((own, Arc::new(membership)))
    }
}
