//! What a running controller says.

use std::collections::BTreeMap;

use tcpslice_core::controller::Preview;
use tcpslice_core::controller::status::{
    BORROWING, ESTIMATED, LIKELY, Status, WATCHED, is_at_risk,
};
use tcpslice_core::units::Data;

use super::*;

pub const EXCEEDED: &str = "exceeded";

/// Slices, totals, pools, connections, links and agents, each with its title.
pub fn live_tables(status: &Status) -> [(&'static str, Table); 6] {
    let bound = bound_title(!status.bound.starts_with("paper"));
    let slices = status.slices.iter().map(|slice| {
        row![
            slice.name,
            slice.state,
            slice.level,
            millis(slice.delay_s),
            bound_millis(slice.delay_bound_s, slice.risk),
            millis(slice.measured_delay_s),
            millis(slice.message_bound_s),
            slice.flows,
            slice.at_risk,
            mbit(slice.rate_bps),
            mbit(slice.measured_bps)
        ]
    });
    let totals = status.totals.iter().map(|total| {
        let (least, most) = (mbit(total.total_min_rate_bps), mbit(total.total_max_rate_bps));
        let dropped = Data::from_bytes(total.dropped_bytes);
        row![
            total.slice,
            total.link,
            least,
            most,
            mbit(total.rate_bps),
            mbit(total.measured_bps),
            dropped
        ]
    });
    let pools = status.pools.iter().map(|pool| {
        let kind = match (pool.reserved, pool.exceeded) {
            (_, true) => EXCEEDED,
            (true, _) => "reserved",
            (false, _) => "spare",
        };
        row![
            pool.slice,
            pool.link,
            kind,
            mbit(pool.rate_bps),
            Data::from_bytes(pool.burst_bytes),
            mbit(pool.used_bps),
            mbit(pool.excess_bps)
        ]
    });
    let mut flows: Vec<_> = status.flows.iter().collect();
    flows.sort_by_key(|flow| !is_at_risk(&flow.state));
    let flows = flows.into_iter().map(|flow| {
        row![
            flow.source,
            flow.destination,
            flow.slice,
            flow.state,
            mbit(flow.rate_bps),
            mbit(flow.measured_bps),
            bound_millis(flow.delay_bound_s, flow.risk),
            millis(flow.measured_delay_s),
            decimals(flow.price, 4),
            decimals(flow.mark_share, 3),
            links(&flow.path) + if flow.leaves_file { " *" } else { "" },
            flow.limited_by.as_deref().unwrap_or("-"),
        ]
    });
    let rated = status.links.iter().map(|link| {
        row![
            link.name,
            link.interface,
            link.top_rate_bps.map_or(mbit(link.rate_bps), |top| {
                format!("{} ({}..{})", mbit(link.capacity_bps), mbit(link.rate_bps), mbit(top))
            }),
            mbit(link.load_bps),
            mbit(link.measured_bps),
            link.flows,
            decimals(Some(link.price), 4),
            millis(link.measured_delay_s)
        ]
    });
    let agents = status
        .agents
        .iter()
        .map(|agent| row![agent.node, agent.state, agent.overflows, agent.skipped_packets]);
    [
        (
            "Slices",
            Table::new(
                &[
                    "slice",
                    "state",
                    ">level",
                    ">promise ms",
                    bound,
                    ">measured",
                    ">message ms",
                    ">connections",
                    ">at risk",
                    ">Mbit/s",
                    ">sent",
                ],
                slices,
            ),
        ),
        (
            "Totals",
            Table::new(
                &["total of", "link", ">least Mbit/s", ">most", ">allotted", ">sent", ">dropped"],
                totals,
            ),
        ),
        (
            "Pools",
            Table::new(
                &["pool of", "link", "state", ">Mbit/s", ">burst", ">used", ">beyond"],
                pools,
            ),
        ),
        (
            "Connections",
            Table::new(
                &[
                    "source",
                    "destination",
                    "slice",
                    "state",
                    ">Mbit/s",
                    ">sent",
                    bound,
                    ">measured",
                    ">price",
                    ">marks",
                    "path",
                    "limited by",
                ],
                flows,
            ),
        ),
        (
            "Links",
            Table::new(
                &[
                    "link",
                    "interface",
                    ">rate Mbit/s",
                    ">allotted",
                    ">sent",
                    ">connections",
                    ">price",
                    ">probed ms",
                ],
                rated,
            ),
        ),
        ("Agents", Table::new(&["agent", "state", ">overflows", ">skipped"], agents)),
    ]
}

/// Links that follow each other share the node between them.
fn links(names: &[String]) -> String {
    let joined = names.iter().fold(String::new(), |path, name| match name.split_once("->") {
        _ if path.is_empty() => name.clone(),
        Some((from, to)) if path.ends_with(&format!("->{from}")) => format!("{path}->{to}"),
        _ => format!("{path}, {name}"),
    });
    if joined.is_empty() { "no rated link".to_owned() } else { joined }
}

/// One line for all the connections that leave the file in the same way.
fn detours(status: &Status) -> impl Iterator<Item = String> {
    let mut counts: BTreeMap<_, usize> = BTreeMap::new();
    for flow in status.flows.iter().filter(|flow| flow.leaves_file) {
        *counts.entry((&flow.path, &flow.file_path)).or_default() += 1;
    }
    counts.into_iter().map(|((path, file), count)| {
        let who = if count == 1 {
            "1 connection takes".to_owned()
        } else {
            format!("{count} connections take")
        };
        format!("* {who} {}, where the file has {}", links(path), links(file))
    })
}

pub fn headline(status: &Status) -> String {
    let state = match status.healthy {
        true if !status.warnings.is_empty() => "OK, but some traffic has no promise",
        true if status.flows.iter().any(|flow| flow.state == ESTIMATED) => {
            "OK, but delays are estimated, not guaranteed"
        }
        true if status.flows.iter().any(|flow| flow.state == LIKELY) => {
            "OK, but some delays are likely, not guaranteed"
        }
        true if status.flows.iter().any(|flow| flow.state == BORROWING) => {
            "OK, but some connections borrow, and their delays are not guaranteed"
        }
        true if status.slices.iter().any(|slice| slice.state == WATCHED) => {
            "OK, but some delays are measured, not guaranteed"
        }
        true => "OK",
        false if status.recovering => "STARTING: waiting for the agents",
        false => "AT RISK",
    };
    let standbys =
        if status.standbys.is_empty() { "none".to_owned() } else { status.standbys.join(", ") };
    let lead = status.leader.as_ref().zip(status.term);
    let lead =
        lead.map(|(leader, term)| format!("; {leader} leads in term {term}, standbys: {standbys}"));
    format!(
        "{state} (mode {}, bound {}, connections {}{})",
        status.mode,
        status.bound,
        status.flows.len(),
        lead.unwrap_or_default()
    )
}

pub fn troubles(status: &Status) -> Vec<String> {
    let agents = status.agents.iter().flat_map(|agent| {
        let away = (agent.state != tcpslice_core::controller::status::AGENT_UP)
            .then(|| format!("its agent is {}", agent.state));
        away.into_iter()
            .chain(agent.problems.iter().cloned())
            .chain(agent.outdated.then(|| {
                "its agent is from an older release, so connections through it neither use pools \
                 nor borrow; upgrade it"
                    .to_owned()
            }))
            .map(|text| format!("{}: {text}", agent.node))
    });
    let flows = status.flows.iter().filter_map(|flow| {
        let reason = flow.reason.as_deref()?;
        Some((format!("{}->{}", flow.source, flow.destination), flow.slice.as_str(), reason))
    });
    let flows = Alike::groups(flows).into_iter().map(|group| group.explained());
    let slices = status.slices.iter().flat_map(|slice| {
        slice.problems.iter().map(|problem| format!("slice {}: {problem}", slice.name))
    });
    agents
        .chain(slices)
        .chain(flows)
        .chain(status.warnings.iter().cloned())
        .chain(detours(status))
        .collect()
}

fn members(status: &Status) -> Table {
    let rows = status.members.iter().map(|it| {
        row![
            it.name,
            it.state,
            or_none(it.interface.as_ref()),
            mbit(it.out_bps),
            mbit(it.in_bps),
            it.addresses.join(", ")
        ]
    });
    Table::new(&["member", "state", "interface", ">Mbit/s out", ">in", "addresses"], rows)
}

pub fn status(status: &Status) -> String {
    let tables = live_tables(status).map(|(_, table)| unless_empty(&table));
    let head = lines([headline(status)].into_iter().chain(troubles(status)));
    sections([head].into_iter().chain(tables).chain([unless_empty(&members(status))]))
}

pub fn preview(preview: &Preview) -> String {
    let rows = preview.flows.iter().map(|flow| {
        let fate = match (flow.admitted_now, flow.admitted) {
            (true, true) => "keeps its promise",
            (true, false) => "LOSES ITS PROMISE",
            (false, true) => "is admitted",
            (false, false) => "stays best effort",
        };
        let (now, then) = (
            flow.admitted_now.then_some(flow.rate_now_bps),
            flow.admitted.then_some(flow.rate_bps),
        );
        row![
            flow.name,
            or_none(flow.slice.as_ref()),
            mbit(now),
            mbit(then),
            bound_millis(flow.delay_bound_s, flow.risk),
            fate
        ]
    });
    let table =
        Table::new(&["connection", "slice", ">Mbit/s now", ">then", ">delay ms", "outcome"], rows);
    let reasons = preview.flows.iter().filter_map(|flow| {
        let reason = flow.reason.as_deref()?;
        Some((flow.name.clone(), flow.slice.as_deref().unwrap_or_default(), reason))
    });
    let reasons = Alike::groups(reasons).into_iter().map(|group| group.explained());
    sections([
        if table.rows.is_empty() { "No connection is open.".to_owned() } else { table.text() },
        lines(reasons),
    ])
}
