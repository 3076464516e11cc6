//! The file's nodes, links and pinned paths.

use std::sync::Arc;

use rustc_hash::{FxHashMap, FxHashSet};
use tcpslice_common::marker::crossing::PortId;

use super::table::{FileError, Result, Table, Value};
use super::text::{hash, normalize_name, printable, suggest};
use super::trace::Source;
use super::{
    Control, Detours, Link, LinkId, Network, Node, NodeId, Path, addresses, keys, limits, opposite,
    shaper,
};
use crate::units::{Data, Rate, Time};

const MAX_NODES_OF_A_KIND: usize = 100_000;
const MAX_LINKS: usize = 200_000;
const LARGEST_OVERHEAD: Data = Data(8.0 * 1_000.0);
const MAX_INTERFACE_BYTES: usize = 15;
const MOST_PORT_TRIES: usize = 64;

const LEAST_BUFFER_PACKETS: f64 = 16.0;
pub(super) const LARGEST_BUFFER: Data = Data(8e9);

/// Look-ups that only parsing needs.
#[derive(Default)]
pub(super) struct Names {
    nodes: FxHashMap<String, NodeId>,
    links: FxHashMap<(NodeId, NodeId), LinkId>,
}

impl Names {
    pub fn node(&self, network: &Network, at: Value<'_>, name: &str) -> Result<NodeId> {
        self.nodes.get(&normalize_name(name)).copied().ok_or_else(|| {
            let fix = suggest(name, network.nodes.iter().map(|node| node.name.as_str()));
            at.error(format!(
                "`{}` is not in `hosts`, `routers` or `switches`; {fix}",
                printable(name)
            ))
        })
    }

    pub fn host(&self, network: &Network, value: Value<'_>) -> Result<NodeId> {
        let node = self.node(network, value, value.text()?)?;
        if !network.nodes[node].is_host {
            let (name, kind) = (&network.nodes[node].name, network.nodes[node].kind());
            return Err(
                value.error(format!("`{name}` is a {kind}; traffic begins and ends at hosts"))
            );
        }
        Ok(node)
    }

    /// The path through the listed nodes, and its ends.
    pub fn path(&self, network: &Network, list: Value<'_>) -> Result<(Path, (NodeId, NodeId))> {
        let nodes = list.items().map(|item| self.node(network, item, item.text()?));
        let nodes = nodes.collect::<Result<Vec<NodeId>>>()?;
        limits::LINKS_OF_A_PATH.check(nodes.len().saturating_sub(1), list)?;
        let is_host = |node: &NodeId| network.nodes[*node].is_host;
        let ends = match &nodes[..] {
            [from, between @ .., to]
                if is_host(from) && is_host(to) && !between.iter().any(is_host) =>
            {
                (*from, *to)
            }
            _ => return Err(list.error("a path lists a host, the routers in order, and a host")),
        };
        if nodes.iter().collect::<FxHashSet<_>>().len() < nodes.len() {
            return Err(list.error("the path visits a node twice"));
        }
        let links = nodes.windows(2).map(|pair| {
            self.links.get(&(pair[0], pair[1])).copied().ok_or_else(|| {
                let [a, b] = [pair[0], pair[1]].map(|node| &network.nodes[node].name);
                list.error(format!("no link joins `{a}` and `{b}`"))
            })
        });
        Ok((Path::along(network, links.collect::<Result<_>>()?), ends))
    }

    /// Pins that path and the way back along it, unless its ends have a pinned path already.
    pub fn pin(&self, network: &mut Network, list: Value<'_>) -> Result<(Path, (NodeId, NodeId))> {
        let (there, ends) = self.path(network, list)?;
        if !network.pinned.contains_key(&ends) {
            let back = there.links.iter().rev().copied().map(opposite).collect();
            network.pinned.insert((ends.1, ends.0), Arc::new(Path::along(network, back)));
            network.pinned.insert(ends, Arc::new(there.clone()));
        }
        Ok((there, ends))
    }
}

pub(super) fn parse(file: Table<'_>, control: Control) -> Result<(Network, Names)> {
    let mut network = Network {
        nodes: Vec::new(),
        links: Vec::new(),
        pinned: FxHashMap::default(),
        control,
        slices: Vec::new(),
        flows: Vec::new(),
        background: Vec::new(),
        detours: Detours::default(),
        longest_unsplit: Time::ZERO,
    };
    let mut names = Names::default();
    for key in ["hosts", "routers", "switches"] {
        for value in file.list(key, MAX_NODES_OF_A_KIND)? {
            let name = value.name()?;
            if name.contains(':') {
                return Err(
                    value.error(format!("`{name}` has a colon, which is kept for interfaces"))
                );
            }
            if names.nodes.insert(name.clone(), network.nodes.len()).is_some() {
                return Err(value.error(format!("duplicate node `{name}`; give each its own name")));
            }
            network.nodes.push(Node {
                name,
                is_host: key == "hosts",
                is_switch: key == "switches",
                addresses: Vec::new(),
                is_unmanaged: false,
                serves_dscp: false,
                is_retired: false,
            });
        }
    }
    if !network.nodes.iter().any(|node| node.is_host) {
        return Err(FileError::whole(
            "the file names no `hosts`; `tcpslice init` writes an example",
        ));
    }
    for value in file.list("unmanaged", MAX_NODES_OF_A_KIND)? {
        let node = names.node(&network, value, value.text()?)?;
        network.nodes[node].is_unmanaged = true;
    }
    let (mut interfaces, mut ports) = (FxHashSet::default(), FxHashSet::default());
    let cables = file.list("links", MAX_LINKS)?;
    for &value in &cables {
        let both = cable(&network, &names, value)?;
        let own_and_far = [[0, 1], [1, 0]].map(|ends| ends.map(|end| both[end].interface.clone()));
        for (mut link, [own, far]) in both.into_iter().zip(own_and_far) {
            let [from, to] = [link.from, link.to].map(|node| &network.nodes[node].name);
            if names.links.insert((link.from, link.to), network.links.len()).is_some() {
                return Err(value.error(format!(
                    "duplicate link between `{from}` and `{to}`; a link is full duplex"
                )));
            }
            if link.is_rated() && network.nodes[link.shaper()].is_unmanaged {
                return Err(value.error(format!(
                    "`{from}` and `{to}` are both unmanaged, so no agent can queue what goes \
                     between them; remove the `rate`, or run an agent on one of them"
                )));
            }
            let (node, peer, interface) =
                if link.is_shaped_on_arrival { (to, from, far) } else { (from, to, own) };
            if let Some(name) = interface.filter(|_| link.is_rated())
                && !interfaces.insert((link.shaper(), name.clone(), link.is_shaped_on_arrival))
            {
                return Err(value.error(format!("`{node}:{name}` is the end of two rated links")));
            }
            if link.is_rated() {
                let first = (hash(peer) as u16).wrapping_add(link.is_shaped_on_arrival.into());
                let ids = (0..=u16::MAX).map(|step| PortId(first.wrapping_add(step)));
                // A planner's node can have more links than any marker, and has no use for ids.
                let mut tried = ids.filter(|id| *id != PortId::ANY).take(MOST_PORT_TRIES);
                link.port = tried.find(|id| ports.insert((link.shaper(), *id))).unwrap_or_default();
            }
            network.control.overhead = network.control.overhead.max(link.overhead);
            network.links.push(link);
        }
    }
    check_one_hop_at_each_node(&network, &cables)?;
    network.detours = Detours::of(&network);
    file.optional("addresses", |value| addresses::parse(&mut network, &names, value))?;
    file.optional("lab", |value| masquerade(&mut network, &names, value))?;
    for list in file.list("paths", MAX_LINKS)? {
        let (path, ends) = names.pin(&mut network, list)?;
        if *network.pinned[&ends] != path {
            return Err(list.error(
                "another path is already pinned between these hosts; keep one here, and give the \
                 other as the `path` of a flow",
            ));
        }
    }
    Ok((network, names))
}

/// A marker has one policy for a flow, so no paced flow may be shaped twice by one node.
fn check_one_hop_at_each_node(network: &Network, cables: &[Value<'_>]) -> Result<()> {
    let mut ways_out: FxHashMap<NodeId, Vec<LinkId>> = FxHashMap::default();
    network.rated_links().for_each(|(id, link)| ways_out.entry(link.from).or_default().push(id));
    let forwards = |node: NodeId| !network.nodes[node].is_host;
    for (id, link) in network.rated_links() {
        if link.is_shaped_on_arrival
            && forwards(link.from)
            && forwards(link.to)
            && let Some(&out) =
                ways_out.get(&link.to).into_iter().flatten().find(|it| **it != opposite(id))
        {
            let [from, to] = [link.from, link.to].map(|node| &network.nodes[node].name);
            return Err(cables[id / 2].error(format!(
                "`{to}` would shape a flow from `{from}` as it arrives, and again on {}; remove one \
                 of those rates, or write `{from}` and all behind it as one unmanaged host",
                network.link_name(out)
            )));
        }
    }
    Ok(())
}

fn cable(network: &Network, names: &Names, value: Value<'_>) -> Result<[Link; 2]> {
    let table = value.table(keys::LINK)?;
    let ends = table.require("ends")?;
    let parsed = ends.items().map(|item| end(network, names, item)).collect::<Result<Vec<_>>>()?;
    let [a, b] = &parsed[..] else {
        return Err(ends.error("a link has two ends, like [\"r0\", \"r1\"]"));
    };
    if a.0 == b.0 {
        return Err(ends.error("both ends are the same node"));
    }
    let rates =
        table.optional("rate", |v| v.each_way(r#"["20mbit", "100mbit"]"#, Value::rate_range))?;
    let rates = rates.unwrap_or_default();
    let traces =
        table.optional("trace", |v| v.each_way(r#"["up.txt", "down.txt"]"#, Source::parse))?;
    let [trace_there, trace_back] = traces.unwrap_or_default();
    let latency =
        table.optional("latency", |v| v.time(Time::ZERO..=Time(10.0)))?.unwrap_or_default();
    let (packet, largest) = (network.control.max_packet, LARGEST_BUFFER);
    let overhead = table.optional("overhead", |v| v.data(Data::ZERO..=LARGEST_OVERHEAD))?;
    if let Some(key) = table.get("overhead").filter(|_| rates == [None; 2]) {
        return Err(
            key.error("a link without a `rate` is not shaped, so give it one or remove this")
        );
    }
    let overhead = Data::from_bytes(overhead.unwrap_or_default().bytes());
    let [there, back] = rates.map(|range| range.unwrap_or([Rate::INFINITE; 2]));
    let buffer = table.optional("buffer", |v| v.data(packet..=largest))?;
    let probe = table.optional("probe", addresses::single)?;
    let usual = |rate: Rate| shaper::usual_buffer(rate).max(packet * LEAST_BUFFER_PACKETS);
    let directions = [(a, b, there, trace_there), (b, a, back, trace_back)];
    Ok(directions.map(|((from, interface), (to, _), range, trace)| {
        let is_shaped_on_arrival = range[0].is_finite() && network.nodes[*from].is_unmanaged;
        let part = if is_shaped_on_arrival { shaper::PART_OF_LINE } else { 1.0 };
        let [rate, top] = range.map(|rate| rate * (packet / (packet + overhead)) * part);
        Link {
            from: *from,
            to: *to,
            is_shaped_on_arrival,
            interface: interface.clone(),
            rate,
            top_rate: (top > rate).then_some(top),
            trace,
            overhead,
            latency,
            buffer: buffer.unwrap_or(usual(rate)),
            fits_buffer: buffer.is_none(),
            probe,
            masquerades: false,
            port: PortId::ANY,
            is_retired: false,
        }
    }))
}

fn end(network: &Network, names: &Names, value: Value<'_>) -> Result<(NodeId, Option<String>)> {
    let text = value.text()?;
    let Some((node, interface)) = text.split_once(':') else {
        return Ok((names.node(network, value, text)?, None));
    };
    let interface = interface.trim();
    let forbidden = |c: char| c.is_whitespace() || c.is_control() || c == '/' || c == ':';
    if interface.trim_matches('.').is_empty()
        || interface.len() > MAX_INTERFACE_BYTES
        || interface.contains(forbidden)
    {
        return Err(value.error(format!(
            "`{}` is no interface name; Linux allows 1 to {MAX_INTERFACE_BYTES} bytes, without \
             spaces, slashes or colons",
            printable(interface)
        )));
    }
    Ok((names.node(network, value, node)?, Some(interface.to_owned())))
}

fn masquerade(network: &mut Network, names: &Names, lab: Value<'_>) -> Result<()> {
    let named = network.links.iter().zip(0..).filter(|(link, _)| link.interface.is_some());
    let mut by_end: FxHashMap<_, LinkId> = FxHashMap::default();
    named
        .for_each(|(link, id)| _ = by_end.entry((link.from, link.interface.clone())).or_insert(id));
    for value in lab.table(keys::LAB)?.list("masquerade", MAX_LINKS)? {
        let link = by_end.get(&end(network, names, value)?);
        let unknown = || value.error("write it as an end of a link is, like \"edge:wan0\"");
        network.links[*link.ok_or_else(unknown)?].masquerades = true;
    }
    Ok(())
}
