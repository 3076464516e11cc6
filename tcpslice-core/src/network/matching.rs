//! A slice's `match`: the rules that pick its connections.

use std::ops::RangeInclusive;
use std::sync::Arc;

use tcpslice_common::abi::CONTROL_PORT;
use tcpslice_common::slice::cgroup::MOST_DEPTH;
use tcpslice_common::slice::rules::{self, Prefix, Rule};

use super::addresses::{mapped, prefix};
use super::slices::Scope;
use super::table::{FileError, Result, Value};
use super::text::printable;
use super::{Keyword, Protocol, Slice, keys};

pub(super) const MAX_RULES: usize = rules::MAX_RULES as usize;
const ALL_PORTS: RangeInclusive<u32> = 1..=65_535;
const REST: &str = "rest";

#[derive(Clone, Copy, PartialEq)]
struct Dscp(u32);

/// The names in IANA's registry, and two usual ones for 0.
#[rustfmt::skip]
impl Keyword for Dscp {
    const WORDS: &[(&str, Self)] = &[
        ("ef", Self(46)), ("voice-admit", Self(44)), ("le", Self(1)), ("df", Self(0)), ("be", Self(0)),
        ("cs0", Self(0)), ("cs1", Self(8)), ("cs2", Self(16)), ("cs3", Self(24)),
        ("cs4", Self(32)), ("cs5", Self(40)), ("cs6", Self(48)), ("cs7", Self(56)),
        ("af11", Self(10)), ("af12", Self(12)), ("af13", Self(14)),
        ("af21", Self(18)), ("af22", Self(20)), ("af23", Self(22)),
        ("af31", Self(26)), ("af32", Self(28)), ("af33", Self(30)),
        ("af41", Self(34)), ("af42", Self(36)), ("af43", Self(38)),
    ];
}

/// Gives `slice` its rules and protocols.
pub(super) fn parse(value: Value<'_>, slice: &mut Slice) -> Result<()> {
    slice.protocols.clear();
    for item in value.items() {
        let (rules, protocols) =
            if item.is_text() { rest(item, slice)? } else { table(item, slice)? };
        let protocol = if let [only] = protocols[..] { Some(only) } else { None };
        let key = item.open_table().ok().and_then(|table| table.get("cgroup"));
        let cgroup = key.map(|key| cgroup(key, protocol)).transpose()?;
        slice.rules.extend(rules);
        slice.scopes.resize(slice.rules.len(), Scope { protocol, cgroup });
        add_new(&mut slice.protocols, protocols);
        if slice.rules.len() > MAX_RULES {
            return Err(too_many_rules(value));
        }
    }
    if slice.rules.is_empty() { Err(empty(value)) } else { Ok(()) }
}

fn add_new(protocols: &mut Vec<Protocol>, more: impl IntoIterator<Item = Protocol>) {
    for protocol in more {
        protocols.extend((!protocols.contains(&protocol)).then_some(protocol));
    }
}

fn empty(at: Value<'_>) -> FileError {
    at.error("it is empty; give `ports`, `clients`, `servers`, `dscp`, `cgroup` or `protocol`")
}

pub(super) fn too_many_rules(at: Value<'_>) -> FileError {
    at.error(format!(
        "the slices have more than {MAX_RULES} combinations of port range, client prefix and \
         server prefix; use wider ranges"
    ))
}

/// The agents' own connections must not depend on a grant.
fn rest(value: Value<'_>, slice: &Slice) -> Result<(Vec<Rule>, Vec<Protocol>)> {
    if !value.text()?.trim().eq_ignore_ascii_case(REST) {
        return Err(value.error(format!(
            "expected a table like {{ ports = 22 }}, or \"{REST}\" for all that no earlier slice matches"
        )));
    }
    let control = u32::from(CONTROL_PORT);
    let ports = [*ALL_PORTS.start()..=control - 1, control + 1..=*ALL_PORTS.end()];
    Ok((ports.map(|range| slice.rule(&range)).into(), vec![Protocol::Tcp, Protocol::Udp]))
}

fn table(value: Value<'_>, slice: &Slice) -> Result<(Vec<Rule>, Vec<Protocol>)> {
    let table = value.table(keys::MATCH)?;
    if table.entries().next().is_none() || table.entries().any(|entry| entry.items().len() == 0) {
        return Err(empty(value));
    }
    let prefixes = |key: &str| -> Result<Vec<Prefix>> {
        let listed = table
            .optional(key, |list| list.items().map(|item| prefix(item).map(mapped)).collect())?;
        Ok(listed.unwrap_or_else(|| vec![Prefix::default()]))
    };
    let (clients, servers) = (prefixes("clients")?, prefixes("servers")?);
    let ports = table.optional("ports", ports)?.unwrap_or_else(|| vec![ALL_PORTS]);
    let dscp_set = table.optional("dscp", |list| {
        list.items().try_fold(0, |set: u64, item| Ok(set | 1 << dscp(item)?))
    })?;
    if ports.len().saturating_mul(clients.len()).saturating_mul(servers.len()) > MAX_RULES {
        return Err(too_many_rules(value));
    }
    let mut rules = Vec::new();
    for range in &ports {
        let rule = Rule { dscp_set: dscp_set.unwrap_or(Rule::ANY_DSCP), ..slice.rule(range) };
        for &clients in &clients {
            rules.extend(servers.iter().map(|&servers| Rule { clients, servers, ..rule }));
        }
    }
    let listed = table.optional("protocol", |list| list.items().map(Value::keyword).collect())?;
    let mut protocols = Vec::new();
    add_new(&mut protocols, listed.unwrap_or_else(|| vec![Protocol::Tcp]));
    Ok((rules, protocols))
}

/// It takes the path as `/proc/PID/cgroup` or a shell shows it, too.
fn cgroup(value: Value<'_>, protocol: Option<Protocol>) -> Result<Arc<str>> {
    let text = value.text()?.trim();
    let path = ["0::", "/sys/fs/cgroup/unified/", "/sys/fs/cgroup/"]
        .iter()
        .fold(text, |path, head| path.trim_start_matches(head));
    let names: Vec<&str> = path.split('/').filter(|name| !name.is_empty()).collect();
    let is_odd =
        |name: &&str| name.trim_matches('.').is_empty() || name.contains(['*', '\0', '\n']);
    if names.is_empty() || names.iter().any(is_odd) || !text.contains('/') {
        return Err(value.error(format!(
            "`{}` is no path under the cgroup root; write it like \"/system.slice/backup.service\", \
             as `systemctl show -p ControlGroup UNIT` prints it",
            printable(text)
        )));
    }
    if names.len() > MOST_DEPTH as usize {
        return Err(
            value.error(format!("it is over {MOST_DEPTH} levels deep; name a cgroup above it"))
        );
    }
    if protocol != Some(Protocol::Tcp) {
        return Err(value.error("only TCP can match by cgroup; give UDP a `match` of its own"));
    }
    Ok(names.iter().map(|name| format!("/{name}")).collect::<String>().into())
}

pub(super) fn dscp(value: Value<'_>) -> Result<u32> {
    let is_name = value.text().is_ok_and(|text| text.trim().parse::<u32>().is_err());
    if is_name { value.keyword().map(|Dscp(number)| number) } else { value.integer(0..=63) }
}

fn ports(list: Value<'_>) -> Result<Vec<RangeInclusive<u32>>> {
    let mut ranges = Vec::new();
    for item in list.items() {
        if !item.is_text() {
            let port = item.integer(ALL_PORTS)?;
            ranges.push(port..=port);
            continue;
        }
        for part in item.text()?.split(',') {
            let (first, last) = part.split_once(['-', '–']).unwrap_or((part, part));
            let port =
                |text: &str| text.trim().parse().ok().filter(|port| ALL_PORTS.contains(port));
            let range = port(first).zip(port(last)).filter(|(first, last)| first <= last);
            ranges.push(range.map(|(first, last)| first..=last).ok_or_else(|| {
                let shown = printable(part.trim());
                item.error(format!("`{shown}` is no port or rising range within 1-65535"))
            })?);
        }
    }
    Ok(ranges)
}
