//! The `[addresses]` table, and whose an address is. Prefixes may nest, and the longest wins.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::ops::RangeInclusive;

use ipnet::{IpNet, Ipv4Net};
use rustc_hash::FxHashMap;
use tcpslice_common::packet::flow::address_of;
use tcpslice_common::slice::rules::Prefix;

use super::table::{Result, Value};
use super::text::printable;
use super::topology::Names;
use super::{Network, NodeId};

pub(super) fn prefix(value: Value<'_>) -> Result<IpNet> {
    let text = value.text()?.trim();
    text.parse().or_else(|_| text.parse::<IpAddr>().map(IpNet::from)).map_err(|_| {
        let shown = printable(text);
        value.error(format!("`{shown}` is no address or prefix; write it like \"10.0.1.0/24\""))
    })
}

pub(super) fn single(value: Value<'_>) -> Result<IpAddr> {
    let text = value.text()?.trim();
    let address = text.parse().ok().map(|it: IpAddr| it.to_canonical());
    let is_group =
        |it: &IpAddr| it.is_multicast() || it.is_unspecified() || *it == Ipv4Addr::BROADCAST;
    address.filter(|it| !is_group(it)).ok_or_else(|| {
        value.error(format!(
            "`{}` is not one machine's address, like \"192.0.2.1\"",
            printable(text)
        ))
    })
}

/// With IPv4 in its place among the addresses of IPv6.
pub(super) fn mapped(net: IpNet) -> Prefix {
    Prefix::new(address_of(net.addr()), 128 - net.max_prefix_len() + net.prefix_len())
}

/// Its addresses as numbers.
pub(super) fn span(prefix: Prefix) -> RangeInclusive<u128> {
    let [first, mask] = [prefix.address, prefix.mask].map(u128::from_be_bytes);
    first..=first | !mask
}

pub(super) fn parse(network: &mut Network, names: &Names, value: Value<'_>) -> Result<()> {
    let mut owners: FxHashMap<RangeInclusive<u128>, NodeId> = FxHashMap::default();
    for entry in value.open_table()?.entries() {
        let node = names.node(network, entry, entry.key)?;
        for item in entry.items() {
            let address = prefix(item)?;
            network.nodes[node].addresses.push(address);
            let owner = *owners.entry(span(mapped(address))).or_insert(node);
            if owner != node {
                return Err(item.error(format!(
                    "`{}` has {} too; write a host's own address without a prefix length, and leave out \
                     what is behind its own NAT",
                    network.nodes[owner].name,
                    address.trunc()
                )));
            }
        }
    }
    Ok(())
}

/// All addresses, as runs that each have one owner or none.
pub(crate) struct Owners {
    /// The first address of each run, rising from 0.
    runs: Vec<(u128, Option<NodeId>)>,
}

impl Owners {
    pub fn of(network: &Network) -> Self {
        let nodes = network.nodes.iter().enumerate();
        let listed = nodes.flat_map(|(id, node)| {
            node.addresses.iter().map(move |&prefix| (span(mapped(prefix)), Some(id)))
        });
        // `::/0` must not take IPv4 along.
        let unowned = [Prefix::default(), mapped(Ipv4Net::default().into())];
        let mut all: Vec<_> =
            unowned.map(|it| (span(it), None)).into_iter().chain(listed).collect();
        // Sorted so, a prefix stands before all that it contains.
        all.sort_by_key(|(span, _)| (*span.start(), !*span.end()));
        let (mut runs, mut around) = (Vec::new(), Vec::<(u128, Option<NodeId>)>::new());
        let mut begin = |first: u128, owner: Option<NodeId>| {
            runs.pop_if(|(earlier, _)| *earlier == first);
            runs.push((first, owner));
        };
        for next in all.iter().map(Some).chain([None]) {
            let first = next.map_or(u128::MAX, |(span, _)| *span.start());
            while let Some((last, _)) = around.pop_if(|(last, _)| *last < first) {
                begin(last + 1, around.last().and_then(|(_, owner)| *owner));
            }
            if let Some((span, owner)) = next {
                begin(first, *owner);
                around.push((*span.end(), *owner));
            }
        }
        Self { runs }
    }

    fn run_of(&self, address: u128) -> usize {
        self.runs.partition_point(|(first, _)| *first <= address) - 1
    }

    pub fn of_address(&self, address: IpAddr) -> Option<NodeId> {
        self.runs[self.run_of(u128::from_be_bytes(address_of(address)))].1
    }

    /// The first address in `prefix` of each run that has an owner, with that owner.
    pub(super) fn within(&self, prefix: Prefix) -> impl Iterator<Item = (IpAddr, NodeId)> {
        let (first, last) = span(prefix).into_inner();
        self.runs[self.run_of(first)..=self.run_of(last)].iter().filter_map(
            move |&(start, owner)| {
                Some((Ipv6Addr::from_bits(start.max(first)).to_canonical(), owner?))
            },
        )
    }

    fn owned(&self) -> impl Iterator<Item = (RangeInclusive<u128>, NodeId)> {
        let lasts = self.runs.iter().skip(1).map(|(next, _)| next - 1).chain([u128::MAX]);
        self.runs
            .iter()
            .zip(lasts)
            .filter_map(|(&(first, owner), last)| Some((first..=last, owner?)))
    }

    /// The addresses of those nodes that `is_chosen` accepts.
    pub(super) fn set_of(&self, is_chosen: impl Fn(NodeId) -> bool) -> AddressSet {
        AddressSet(self.owned().filter(|(_, owner)| is_chosen(*owner)).map(|it| it.0).collect())
    }

    pub(super) fn by_node(&self, nodes: usize) -> Vec<AddressSet> {
        let mut sets = vec![AddressSet::default(); nodes];
        self.owned().for_each(|(run, owner)| sets[owner].0.push(run));
        sets
    }
}

/// Sorted, and disjoint.
#[derive(Clone, Default)]
pub(super) struct AddressSet(Vec<RangeInclusive<u128>>);

impl AddressSet {
    pub fn overlaps(&self, prefix: Prefix) -> bool {
        let span = span(prefix);
        let next = self.0.partition_point(|own| own.end() < span.start());
        self.0.get(next).is_some_and(|own| own.start() <= span.end())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const FILE: &str = "hosts = ['net', 'lan', 'pc', 'six']\n[addresses]\nnet = '0.0.0.0/0'\n\
        lan = ['10.0.0.0/8', '10.0.0.200']\npc = ['10.0.0.0/24', '255.255.255.255']\nsix = '::/0'";

    #[test]
    fn the_longest_prefix_wins_and_each_ip_version_has_its_own() {
        let owner = |file: &str, address: &str| {
            Owners::of(&Network::parse(file).unwrap()).of_address(address.parse().unwrap())
        };
        let addresses = [
            ("9.255.255.255", 0),
            ("10.0.0.0", 2),
            ("10.0.0.200", 1),
            ("10.0.0.201", 2),
            ("10.0.1.0", 1),
            ("11.0.0.0", 0),
            ("255.255.255.255", 2),
            ("::1", 3),
            ("ffff:ffff:ffff:ffff:ffff:ffff:ffff:ffff", 3),
        ];
        for (address, node) in addresses {
            assert_eq!(owner(FILE, address), Some(node), "{address}");
        }
        assert_eq!(owner(&FILE.replace("net = '0.0.0.0/0'", ""), "11.0.0.0"), None);
    }

    #[test]
    fn two_nodes_cannot_have_one_prefix() {
        let error = Network::parse(&FILE.replace("10.0.0.0/24", "10.0.0.7/8")).unwrap_err();
        assert!(error.message.contains("`lan` has 10.0.0.0/8 too"), "{error}");
    }

    #[test]
    fn the_lab_gives_each_node_addresses_that_are_its_own() {
        let mut network = Network::parse(FILE).unwrap();
        network.assign_addresses();
        let owners = Owners::of(&network);
        for node in 0..network.nodes.len() {
            for address in network.addresses_of(node) {
                assert!(owners.of_address(address) == Some(node) && !address.is_loopback());
            }
        }
    }
}
