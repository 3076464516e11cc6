//! The network file of one machine on a line whose far end runs no agent, as `tcpslice up` writes it.
//!
//! It has two hosts. One is the machine with all that lies behind it, and the other the rest of the
//! world. Their addresses follow the machine's routes.

use std::cmp::Reverse;
use std::net::IpAddr;
use std::str::FromStr;

use ipnet::{IpNet, Ipv4Net, Ipv6Net};
use toml::{Table, Value};

use super::shaper::PART_OF_LINE;
use super::table::{FileError, Result};
use super::text::{decode, normalize_name, printable, toml_key, toml_rate};
use super::{Control, Network, PriorityLevel, quantity};
use crate::units::{Data, Rate};

/// What a file may hold beside the flags.
const OWN_KEYS: [&str; 3] = ["version", "control", "slices"];
/// Ethernet's header, and a VLAN tag.
const FRAMING_BYTES: u32 = 18;
/// Loopback and link-local addresses, which no route is needed for.
const ALWAYS_OWN: [&str; 3] = ["127.0.0.0/8", "::1/128", "fe80::/10"];

/// What a line carries: out, and in.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct LineRates(pub [Rate; 2]);

impl FromStr for LineRates {
    type Err = String;

    fn from_str(text: &str) -> std::result::Result<Self, String> {
        let rates =
            text.split(',').map(quantity::rate).collect::<std::result::Result<Vec<_>, _>>()?;
        match rates[..] {
            [both] => Ok(Self([both; 2])),
            [out, back] => Ok(Self([out, back])),
            _ => Err("give one rate, or two like 10mbit,50mbit: out, then in".to_owned()),
        }
    }
}

/// `NAME:PROTOCOL/PORTS:DELAY`. Without the last part it is a bulk slice.
#[derive(Clone, Debug, PartialEq)]
pub struct SliceFlag {
    name: String,
    matching: Table,
    delay: Option<String>,
}

impl FromStr for SliceFlag {
    type Err = String;

    fn from_str(text: &str) -> std::result::Result<Self, String> {
        let usage = "write NAME:PROTOCOL/PORTS:DELAY, like ssh:tcp/22:20ms";
        let parts: Vec<&str> = text.split(':').map(str::trim).collect();
        let ([name, traffic] | [name, traffic, _]) = parts[..] else {
            return Err(usage.to_owned());
        };
        let (protocols, ports) = traffic.split_once('/').ok_or(usage)?;
        let protocols: Vec<Value> = protocols.split([',', '+']).map(Value::from).collect();
        let protocol = if let [one] = &protocols[..] { one.clone() } else { protocols.into() };
        let ports = ports.parse::<u32>().map_or(Value::from(ports), Value::from);
        let flag = Self {
            name: normalize_name(name),
            matching: Table::from_iter([
                ("protocol".to_owned(), protocol),
                ("ports".to_owned(), ports),
            ]),
            delay: parts.get(2).map(|&delay| delay.to_owned()),
        };
        let alone = sections(&Table::from_iter([(
            "slices".to_owned(),
            slices_of(std::slice::from_ref(&flag))?.into(),
        )]));
        Network::parse(&format!("hosts = ['any']\n{alone}")).map_err(|error| error.message)?;
        Ok(flag)
    }
}

/// Flags with one name are one slice.
fn slices_of(flags: &[SliceFlag]) -> std::result::Result<Table, String> {
    let mut slices = Table::new();
    for SliceFlag { name, delay, .. } in flags {
        let same = || flags.iter().filter(|flag| flag.name == *name);
        if same().any(|flag| flag.delay != *delay) {
            return Err(format!("--slice gives `{}` two delays; give it one", printable(name)));
        }
        let matches: Vec<Value> = same().map(|flag| flag.matching.clone().into()).collect();
        let matching = if let [one] = &matches[..] { one.clone() } else { matches.into() };
        let mut slice = Table::from_iter([("match".to_owned(), matching)]);
        slice.extend(delay.iter().map(|delay| ("delay".to_owned(), delay.as_str().into())));
        slices.insert(name.clone(), slice.into());
    }
    Ok(slices)
}

/// `[control]` and each `[slices.NAME]`, with one line for each key.
fn sections(file: &Table) -> String {
    let table = |key: &str| file.get(key).and_then(Value::as_table);
    let slices = table("slices").into_iter().flatten();
    let slices =
        slices.map(|(name, slice)| (format!("slices.{}", toml_key(name)), slice.as_table()));
    let section = |(title, keys): (String, Option<&Table>)| {
        let lines = keys?.iter().map(|(key, value)| format!("{} = {value}\n", toml_key(key)));
        Some(format!("\n[{title}]\n{}", lines.collect::<String>()))
    };
    [("control".to_owned(), table("control"))]
        .into_iter()
        .chain(slices)
        .filter_map(section)
        .collect()
}

/// Whether the file describes a network by itself. Invalid TOML counts as whole, so that the network's
/// parser reports the error.
pub fn is_whole(file: &[u8]) -> bool {
    let table = decode(file).ok().and_then(|text| text.parse::<Table>().ok());
    table.is_none_or(|table| table.keys().any(|key| ["hosts", "links"].contains(&key.as_str())))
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
    pub fn file(&self, own: &[u8], sides: &[Vec<IpNet>; 2]) -> Result<String> {
        let (own, head) = (decode(own)?, self.head(sides));
        let without_line = |error: FileError| FileError::whole(error.message);
        Network::parse(&head).map_err(without_line)?;
        // So that an error has the line of the user's own file.
        Network::parse(&format!("{head}{own}")).map_err(|error| {
            let line = error.line.and_then(|line| line.checked_sub(head.lines().count()));
            FileError { line, ..error }
        })?;
        let mut file: Table = own.parse().map_err(|error| FileError::whole(format!("{error}")))?;
        if let Some(key) = file.keys().find(|key| !OWN_KEYS.contains(&key.as_str())) {
            let message = "needs a whole network; add `hosts` and `links`, or remove it";
            return Err(FileError::whole(format!("`{}` {message}", printable(key))));
        }
        let mut take = |key: &str| {
            file.remove(key).and_then(|it| it.try_into::<Table>().ok()).unwrap_or_default()
        };
        let (mut control, mut slices) =
            (self.control(), slices_of(&self.slices).map_err(FileError::whole)?);
        control.extend(take("control"));
        for (name, slice) in take("slices") {
            if slices.insert(normalize_name(&name), slice).is_some() {
                let name = printable(&name);
                return Err(FileError::whole(format!(
                    "--slice names `{name}` too; keep one of them"
                )));
            }
        }
        let file = Table::from_iter([
            ("control".to_owned(), control.into()),
            ("slices".to_owned(), slices.into()),
        ]);
        let whole = head + &sections(&file);
        // In a whole file a slice that can never match only draws a warning, as releases took those.
        let network = Network::parse(&whole).map_err(without_line)?;
        match network.slices.iter().find_map(|slice| Some((&slice.name, slice.idle_cause()?))) {
            Some((name, cause)) => Err(FileError::whole(format!("slice {name}: {cause}"))),
            None => Ok(whole),
        }
    }

    fn control(&self) -> Table {
        let frame = Data::from_bytes(self.mtu.saturating_add(FRAMING_BYTES).min(u16::MAX.into()));
        let max_packet = (frame > Control::default().max_packet)
            .then(|| ("max_packet", format!("{}B", frame.bytes()).into()));
        let keys = [
            ("levels", Value::from(PriorityLevel::COUNT as u32)),
            ("yield_to_best_effort", true.into()),
        ];
        keys.into_iter().chain(max_packet).map(|(key, value)| (key.to_owned(), value)).collect()
    }

    /// It has no table header, so any file can follow it.
    fn head(&self, [own, beyond]: &[Vec<IpNet>; 2]) -> String {
        let Self { node, interface, rates: LineRates([out, back]), .. } = self;
        let far = if normalize_name(node) == "internet" { "upstream" } else { "internet" };
        let [name, end] = [node.clone(), format!("{node}:{interface}")].map(Value::from);
        let rate = format!("[{}, {}]", toml_rate(*out * PART_OF_LINE), toml_rate(*back));
        let overhead = (self.overhead > Data::ZERO)
            .then(|| format!(", overhead = \"{}B\"", self.overhead.bytes()));
        let more = overhead.unwrap_or_default()
            + &self.probe.map(|it| format!(", probe = \"{it}\"")).unwrap_or_default();
        let list =
            |prefixes: &[IpNet]| Value::from(Vec::from_iter(prefixes.iter().map(IpNet::to_string)));
        let percent = PART_OF_LINE * 100.0;
        format!(
            "hosts = [{name}, \"{far}\"]\n\
             unmanaged = [\"{far}\"]\n\
             # The rate out is already cut to {percent}% of the line. The agent cuts the rate in likewise.\n\
             links = [{{ ends = [{end}, \"{far}\"], rate = {rate}{more} }}]\n\
             # This machine, and all that it reaches by its other interfaces.\n\
             addresses.{} = {}\n\
             addresses.{far} = {}\n",
            toml_key(node),
            list(own),
            list(beyond)
        )
    }
}
