//! The addresses and ports of a lab run's traffic. The lab and its traffic processes each work
//! this out from the same file.

use std::net::{IpAddr, SocketAddr};

use anyhow::{Context, Result, ensure};
use rustc_hash::FxHashSet;
use tcpslice_common::packet::flow::FlowKey;
use tcpslice_common::slice::rules::Rule;
use tcpslice_core::network::{BackgroundKind, Network, Protocol, Route, SliceId};
use tcpslice_core::units::Rate;

/// Below the range from which the kernel picks ports.
const SOURCE_PORTS: std::ops::Range<u16> = 10_000..32_768;

/// A flow that reconnects takes this many source ports in turn, so that a slow message seldom
/// finds the port of its connection still in use.
const PORTS_TO_RECONNECT: usize = 32;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    /// The index of a flow.
    Flow(usize),
    /// The same, for one of UDP.
    Datagrams(usize),
    Cubic,
    Udp(Rate),
}

/// No two streams have the same source port, so the probe needs nothing else to tell them apart.
#[derive(Clone, Debug)]
pub struct Stream {
    pub name: String,
    pub kind: Kind,
    pub route: Route,
    /// With the first of `ports`.
    pub client: SocketAddr,
    /// Message n goes from port n, modulo their number.
    pub ports: Vec<u16>,
    pub server: SocketAddr,
    pub dscp: u8,
}

/// The file's flows, then its background traffic.
/// Ports and DSCPs that are tried for one flow.
const MOST_TRIES: usize = 100_000;

pub fn streams(network: &Network) -> Result<Vec<Stream>> {
    let ends = |route: &Route| {
        let pairs = network
            .addresses_of(route.from)
            .flat_map(|from| network.addresses_of(route.to).map(move |to| (from, to)));
        pairs
            .filter(|(from, to): &(IpAddr, IpAddr)| from.is_ipv4() == to.is_ipv4())
            .collect::<Vec<_>>()
    };
    let stream = |name: &str,
                  kind: Kind,
                  route: &Route,
                  (from, to): (IpAddr, IpAddr),
                  port: u16,
                  dscp: u8| Stream {
        name: name.to_owned(),
        kind,
        route: route.clone(),
        client: SocketAddr::new(from, 0),
        ports: Vec::new(),
        server: SocketAddr::new(to, port),
        dscp,
    };
    let matches = |rule: &Rule, stream: &Stream| {
        rule.matches(&FlowKey::new(stream.client, stream.server), stream.dscp)
    };

    let mut streams = Vec::new();
    for (index, flow) in network.flows.iter().enumerate() {
        let slice = &network.slices[flow.slice];
        let kind =
            if flow.protocol == Protocol::Udp { Kind::Datagrams(index) } else { Kind::Flow(index) };
        ensure!(
            flow.protocol == Protocol::Tcp || flow.writes.is_none_or(|it| it.size.bytes() >= 4),
            "the lab numbers each datagram, so flow `{}` needs a `message` of at least 4B",
            flow.name
        );
        let rules: Vec<(Rule, SliceId)> = network.rules(flow.protocol).collect();
        let is_of_slice = |stream: &Stream| {
            rules
                .iter()
                .find(|(rule, _)| matches(rule, stream))
                .is_some_and(|it| it.1 == flow.slice)
        };
        // Earlier slices can take some of a rule's ports and DSCPs.
        let own = rules.iter().filter(|(_, slice)| *slice == flow.slice);
        let tries = own.flat_map(|(rule, _)| {
            let after_others = rules.iter().map(|(other, _)| other.last_port + 1);
            let ports = [rule.first_port].into_iter().chain(after_others);
            let ports = ports.filter(|port| (rule.first_port..=rule.last_port).contains(port));
            ports.flat_map(|port| (0..64).filter(|&it| rule.has_dscp(it)).map(move |it| (port, it)))
        });
        let found = ends(&flow.route).into_iter().find_map(|ends| {
            let tries = tries.clone().take(MOST_TRIES);
            tries
                .map(|(port, dscp)| stream(&flow.name, kind, &flow.route, ends, port as u16, dscp))
                .find(is_of_slice)
        });
        streams.push(found.with_context(|| {
            format!("the hosts of flow `{}` have no addresses that slice `{}` matches; give them some under [addresses]", flow.name, slice.name)
        })?);
    }
    for traffic in &network.background {
        let ends = ends(&traffic.route)
            .pop()
            .with_context(|| format!("the hosts of `{}` share no IP version", traffic.name))?;
        let kind =
            if traffic.kind == BackgroundKind::Udp { Kind::Udp(traffic.rate) } else { Kind::Cubic };
        let mut tries = (1..SOURCE_PORTS.start)
            .rev()
            .map(|port| stream(&traffic.name, kind, &traffic.route, ends, port, 0));
        let unsliced = tries.find(|stream| {
            ![Protocol::Tcp, Protocol::Udp]
                .into_iter()
                .flat_map(|it| network.rules(it))
                .any(|(rule, _)| matches(&rule, stream))
        });
        streams.push(unsliced.with_context(|| {
            format!("slices match every port, so `{}` cannot be background", traffic.name)
        })?);
    }
    let listening: FxHashSet<u16> = streams.iter().map(|stream| stream.server.port()).collect();
    let mut ports = SOURCE_PORTS.filter(|port| !listening.contains(port));
    for stream in &mut streams {
        let reconnects = matches!(stream.kind, Kind::Flow(flow)
            if network.flows[flow].writes.is_some_and(|writes| writes.reconnect && writes.every.is_finite()));
        let wanted = if reconnects { PORTS_TO_RECONNECT } else { 1 };
        stream.ports = ports.by_ref().take(wanted).collect();
        ensure!(
            stream.ports.len() == wanted,
            "the lab runs at most {} flows, and one that reconnects counts as {PORTS_TO_RECONNECT}",
            SOURCE_PORTS.len()
        );
        stream.client.set_port(stream.ports[0]);
    }
    Ok(streams)
}
