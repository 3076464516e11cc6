//! The network file of one machine on a line whose far end runs no agent, as `tcpslice up` writes it.
//!
//! It has two hosts. One is the machine with all that lies behind it, and the other the rest of the
//! world. Their addresses follow the machine's routes.

use std::cmp::Reverse;
use std::net::IpAddr;
use std::str::FromStr;

use ipnet::{IpNet, Ipv4Net, Ipv6Net};
use toml::Value;

use super::shaper::PART_OF_LINE;
use super::slices_file::{Additions, usual_control};
pub use super::slices_file::{SliceFlag, is_whole};
use super::table::Result;
use super::text::{normalize_name, toml_key, toml_rate};
use super::{Network, quantity};
use crate::units::{Data, Rate};

/// Loopback and link-local addresses, which no route is needed for.
const ALWAYS_OWN: [&str; 3] = ["127.0.0.0/8", "::1/128", "fe80::/10"];

/// A network file takes 1 kbit/s, and the rate out is cut before it is written there.
const LEAST_LINE: Rate = Rate(1e3 / PART_OF_LINE);

/// What a line carries: out, and in.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct LineRates {
    pub least: [Rate; 2],
    pub most: [Rate; 2],
}

impl LineRates {
    pub fn fixed(rates: [Rate; 2]) -> Self {
        Self { least: rates, most: rates }
    }

    pub fn varies(self) -> bool {
        self.least != self.most
    }

    /// As `--rate` takes one direction.
    fn written(self, direction: usize, part: f64) -> Value {
        let [least, most] = [self.least, self.most].map(|it| toml_rate(it[direction] * part));
        let [least, most] = [&least, &most].map(|quoted| quoted.trim_matches('"'));
        if least == most { least.into() } else { format!("{least}..{most}").into() }
    }

    /// As an item of `links`, from `node` to the unmanaged node `far`.
    pub(super) fn link(
        self,
        [node, interface, far]: [&str; 3],
        overhead: Data,
        probe: Option<IpAddr>,
    ) -> String {
        let end = Value::from(format!("{node}:{interface}"));
        let rate = format!("[{}, {}]", self.written(0, PART_OF_LINE), self.written(1, 1.0));
        let overhead =
            (overhead > Data::ZERO).then(|| format!(", overhead = \"{}B\"", overhead.bytes()));
        let probe = probe.map(|it| format!(", probe = \"{it}\""));
        let more: String = [overhead, probe].into_iter().flatten().collect();
        format!("{{ ends = [{end}, \"{far}\"], rate = {rate}{more} }}")
    }
}

impl FromStr for LineRates {
    type Err = String;

    fn from_str(text: &str) -> std::result::Result<Self, String> {
        let ranges = text.split(',').map(quantity::rate_range);
        let [out, back] = match ranges.collect::<std::result::Result<Vec<_>, _>>()?[..] {
            [both] => [both; 2],
            [out, back] => [out, back],
            _ => return Err("give one rate, or two like 10mbit,50mbit: out, then in".to_owned()),
        };
        if out[0].min(back[0]) < LEAST_LINE {
            return Err(format!("a line needs at least {LEAST_LINE}"));
        }
        Ok(Self { least: [out[0], back[0]], most: [out[1], back[1]] })
    }
}

/// A prefix that the machine routes, or has as an address of its own.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Destination {
    pub prefix: IpNet,
    pub is_beyond_line: bool,
    /// Of two for one prefix, the lower stands.
    pub metric: u32,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Line {
    pub node: String,
    pub interface: String,
    pub mtu: u32,
    pub rates: LineRates,
    pub overhead: Data,
    pub probe: Option<IpAddr>,
    pub slices: Vec<SliceFlag>,
}

/// The fewest prefixes that say as much: those of the machine, and those beyond its line.
pub fn sides(destinations: &[Destination]) -> [Vec<IpNet>; 2] {
    let own = ALWAYS_OWN.into_iter().filter_map(|prefix| prefix.parse().ok());
    let own = own.map(|prefix| Destination { prefix, is_beyond_line: false, metric: 0 });
    let world = [Ipv4Net::default().into(), Ipv6Net::default().into()];
    let world = world.map(|prefix| Destination { prefix, is_beyond_line: true, metric: u32::MAX });
    // Every interface has a route to the link-local addresses.
    let is_link_local = |it: &Destination| matches!(it.prefix, IpNet::V6(net) if net.addr().is_unicast_link_local());
    let routed = destinations.iter().copied().filter(|it| !is_link_local(it));
    let mut all: Vec<Destination> = own.chain(routed).chain(world).collect();
    // Sorted, a prefix stands before all that it contains.
    all.sort_by_key(|it| (it.prefix.trunc(), it.metric, Reverse(it.is_beyond_line)));
    all.dedup_by_key(|it| it.prefix.trunc());
    let (mut sides, mut around) = ([Vec::new(), Vec::new()], Vec::<Destination>::new());
    for destination in all {
        while around.pop_if(|outer| !outer.prefix.contains(&destination.prefix)).is_some() {}
        if around.last().is_none_or(|outer| outer.is_beyond_line != destination.is_beyond_line) {
            sides[usize::from(destination.is_beyond_line)].push(destination.prefix.trunc());
            around.push(destination);
        }
    }
    sides
}

impl Line {
    /// The whole file, from one that has only `slices` and `control`. `sides` are from [`sides`].
    pub fn file(&self, own: &[u8], sides: &[Vec<IpNet>; 2]) -> Result<(String, Network)> {
        let additions =
            Additions { flags: &self.slices, control: usual_control(self.mtu), keys: &[] };
        let head = self.head(sides);
        additions.complete(own, &head, &head)
    }

    /// It has no table header, so any file can follow it.
    fn head(&self, [own, beyond]: &[Vec<IpNet>; 2]) -> String {
        let Self { node, interface, rates, overhead, probe, .. } = self;
        let far = if normalize_name(node) == "internet" { "upstream" } else { "internet" };
        let (name, link) =
            (Value::from(node.as_str()), rates.link([node, interface, far], *overhead, *probe));
        let list =
            |prefixes: &[IpNet]| Value::from(Vec::from_iter(prefixes.iter().map(IpNet::to_string)));
        let percent = PART_OF_LINE * 100.0;
        format!(
            "hosts = [{name}, \"{far}\"]\n\
             unmanaged = [\"{far}\"]\n\
             # The rate out is already cut to {percent}% of the line. The agent cuts the rate in likewise.\n\
             links = [{link}]\n\
             # This machine, and all that it reaches by its other interfaces.\n\
             addresses.{} = {}\n\
             addresses.{far} = {}\n",
            toml_key(node),
            list(own),
            list(beyond)
        )
    }
}
