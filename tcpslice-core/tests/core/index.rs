//! The index of the rules, against trying them one by one.

use std::cell::Cell;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use tcpslice_common::packet::flow::{FlowKey, address_of};
use tcpslice_common::slice::index::{MAX_STEPS, Node, Query, Search, Table, UNKNOWN_DSCP};
use tcpslice_common::slice::rules::{Prefix, Rule};
use tcpslice_core::network::index::build;

use crate::*;

struct Indexed<'a> {
    rules: &'a [Rule],
    nodes: Vec<Node>,
    lookups: Cell<usize>,
}

impl Table for Indexed<'_> {
    fn node(&self, index: u32) -> Option<&Node> {
        self.lookups.update(|it| it + 1);
        self.nodes.get(index as usize)
    }

    fn rule(&self, index: u32) -> Option<&Rule> {
        self.lookups.update(|it| it + 1);
        self.rules.get(index as usize)
    }
}

const ANY: Rule = Rule {
    clients: Prefix { address: [0; 16], mask: [0; 16] },
    servers: Prefix { address: [0; 16], mask: [0; 16] },
    dscp_set: Rule::ANY_DSCP,
    first_port: 1,
    last_port: 65_535,
    terms: tcpslice_common::slice::terms::Terms {
        min_rate_bps: 0,
        max_rate_bps: 0,
        burst_bytes: 0,
        slice_id: 0,
    },
};

fn ipv4(host: usize, length: u8) -> Prefix {
    Prefix::new(address_of(Ipv4Addr::from_bits(0x0a00_0000 + host as u32).into()), 96 + length)
}

fn ipv6(site: usize, length: u8) -> Prefix {
    Prefix::new((0x2001_0db8 << 96 | (site as u128) << 72).to_be_bytes(), length)
}

fn port(port: usize) -> Rule {
    Rule { first_port: port as u32, last_port: port as u32, ..ANY }
}

/// Asks at the edges of random rules, and just beyond them. Returns the most look-ups of a search.
fn check(rules: &[Rule], dice: &mut Dice, queries: usize) -> usize {
    let table = Indexed { rules, nodes: build(rules).unwrap(), lookups: Cell::new(0) };
    let mut most = 0;
    for _ in 0..queries {
        let mut near = [rules[dice.below(rules.len())]; 3];
        near[dice.below(3)] = rules[dice.below(rules.len())];
        let [client, server] =
            [near[0].clients, near[1].servers].map(|Prefix { address, mask }| {
                let (first, rest) = (u128::from_be_bytes(address), !u128::from_be_bytes(mask));
                let edges = [
                    first,
                    first,
                    first | rest,
                    first.wrapping_sub(1),
                    (first | rest).wrapping_add(1),
                ];
                IpAddr::from(Ipv6Addr::from_bits(dice.pick(&edges)))
            });
        let Rule { first_port, last_port, .. } = near[2];
        let port = dice.pick(&[first_port, last_port, first_port - 1, last_port + 1]) as u16;
        let request = FlowKey::new((client, 40_000).into(), (server, port).into());
        let (is_reply, dscp) = (dice.below(2) == 1, dice.pick(&[0, 1, 2, 46, 63, UNKNOWN_DSCP]));
        let flow = if is_reply { request.reversed() } else { request };
        let first = rules.iter().position(|rule| {
            rule.matches_endpoints(&request) && (dscp == UNKNOWN_DSCP || rule.has_dscp(dscp))
        });
        let (query, mut search) = (Query { flow: &flow, is_reply, dscp }, Search::START);
        let _ = (0..MAX_STEPS).try_for_each(|_| search.step(&query, &table));
        assert_eq!(search.first.rule_index(), first.map(|it| it as u32), "{request:?}, {dscp}");
        most = most.max(table.lookups.take());
    }
    most
}

#[test]
fn it_finds_the_first_match_among_random_rules() {
    for seed in 0..150 {
        let dice = &mut Dice::new(seed);
        let prefix = |dice: &mut Dice| match dice.below(4) {
            0 => ipv4(dice.below(1_024), dice.pick(&[0, 8, 23, 24, 30, 32])),
            1 => ipv6(dice.below(1_024), dice.pick(&[32, 48, 56, 64, 100, 128])),
            _ => ANY.clients,
        };
        let rules: Vec<Rule> = (0..dice.pick(&[1, 2, 5, 30, 256]))
            .map(|_| {
                let first_port = 1 + dice.below(300) as u32;
                Rule {
                    clients: prefix(dice),
                    servers: prefix(dice),
                    dscp_set: dice.pick(&[u64::MAX, u64::MAX, 1 << 46, 0b110, 1 << 63 | 1]),
                    first_port,
                    last_port: first_port + dice.pick(&[0, 0, 0, 9, 60_000]),
                    ..ANY
                }
            })
            .collect();
        check(&rules, dice, 1_000);
    }
}

#[test]
fn thousands_of_rules_take_a_few_lookups() {
    let shapes: [fn(usize) -> Rule; 5] = [
        |it| port(1 + 3 * it),
        |it| Rule { clients: ipv4(5 * it, 32), ..ANY },
        |it| Rule { clients: ipv4(it / 64, 32), ..port(1 + it % 64) },
        |it| Rule { servers: ipv6(it / 2, 56), dscp_set: 1 << (it % 2), ..ANY },
        |it| match it % 3 {
            0 => port(1 + it),
            1 => Rule { clients: ipv4(it, 32), ..ANY },
            _ => Rule { servers: ipv6(it, 56), ..ANY },
        },
    ];
    for (index, shape) in shapes.into_iter().enumerate() {
        let rules: Vec<Rule> = (0..9_999).map(shape).chain([ANY]).collect();
        let most = check(&rules, &mut Dice::new(0), 2_000);
        assert!(most <= 16, "shape {index} takes {most}");
    }
}

/// Before there was an index, a file could have 256 rules, if no two of them overlapped.
#[test]
fn rules_that_seldom_overlap_always_fit() {
    for (seed, count) in (0..20).map(|seed| (seed, 256)).chain([(20, 4_000), (21, 10_000)]) {
        let dice = &mut Dice::new(seed);
        let prefix = |dice: &mut Dice| match dice.below(3) {
            0 => ipv4(dice.below(1 << 24), dice.pick(&[20, 24, 32])),
            1 => ipv6(dice.below(1 << 24), dice.pick(&[48, 56, 128])),
            _ => ANY.clients,
        };
        let rule = |dice: &mut Dice| {
            let first_port = 1 + dice.below(65_000) as u32;
            let last_port = first_port + dice.pick(&[0, 0, 0, 9, 100]);
            let dscp_set = dice.pick(&[u64::MAX, u64::MAX, 1 << 46, 0b110]);
            let [clients, servers] = [prefix(dice), prefix(dice)];
            let has_any_port = clients != ANY.clients && dice.below(2) == 0;
            let rule = Rule { clients, servers, dscp_set, ..ANY };
            if has_any_port { rule } else { Rule { first_port, last_port, ..rule } }
        };
        let rules: Vec<Rule> = (0..count).map(|_| rule(dice)).collect();
        check(&rules, dice, 1_000);
    }
}
