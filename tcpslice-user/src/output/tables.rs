//! Results as plain text. The rows also serve the report and the live view.

use std::fmt::Display;

use comfy_table::CellAlignment;
use tcpslice_core::calculus::saihu::Bounds;
use tcpslice_core::controller::Preview;
use tcpslice_core::controller::status::{ESTIMATED, Status, is_at_risk};
use tcpslice_core::network::text::printable;
use tcpslice_core::plan::Plan;
use tcpslice_core::results::{PhaseFlow, Results};
use tcpslice_core::units::{Rate, Time};

use crate::doctor::Diagnosis;

const ESTIMATE_NOTE: &str =
    "The paper's bounds are estimates: traffic that keeps its terms can exceed them.";
const NONE: &str = "-";

pub struct Table {
    /// A leading `>` aligns a column to the right.
    header: Vec<&'static str>,
    pub rows: Vec<Vec<String>>,
}

macro_rules! row {
    ($($cell:expr),* $(,)?) => { vec![$($cell.to_string()),*] };
}

impl Table {
    pub fn new(header: &[&'static str], rows: impl IntoIterator<Item = Vec<String>>) -> Self {
        Self { header: header.to_vec(), rows: rows.into_iter().collect() }
    }

    /// Each title, and whether the column holds numbers.
    pub fn columns(&self) -> impl Iterator<Item = (&'static str, bool)> {
        self.header.iter().map(|title| (title.trim_start_matches('>'), title.starts_with('>')))
    }

    pub fn text(&self) -> String {
        let mut table = comfy_table::Table::new();
        table
            .load_style(comfy_table::presets::NOTHING)
            .set_header(self.columns().map(|(title, _)| title))
            .add_rows(&self.rows);
        for (column, (_, is_number)) in table.column_iter_mut().zip(self.columns()) {
            column.set_padding((0, 2)).set_cell_alignment(if is_number {
                CellAlignment::Right
            } else {
                CellAlignment::Left
            });
        }
        table.trim_fmt() + "\n"
    }
}

fn or_none(value: Option<impl Display>) -> String {
    value.map_or(NONE.to_owned(), |value| value.to_string())
}

/// Columns keep one unit, so that they can be compared by eye.
fn mbit(rate: impl Into<Option<Rate>>) -> String {
    or_none(
        rate.into()
            .map(|rate| format!("{:.*}", if rate.mbit() < 1.0 { 3 } else { 2 }, rate.mbit())),
    )
}

fn millis(time: impl Into<Option<Time>>) -> String {
    or_none(
        time.into()
            .map(|time| format!("{:.*}", if time.millis() < 0.1 { 4 } else { 3 }, time.millis())),
    )
}

fn decimals(value: Option<f64>, digits: usize) -> String {
    or_none(value.map(|value| format!("{value:.digits$}")))
}

fn bound_title(is_sound: bool) -> &'static str {
    if is_sound { ">bound ms" } else { ">estimate ms" }
}

fn sections(parts: impl IntoIterator<Item = String>) -> String {
    let parts = parts
        .into_iter()
        .filter(|part| !part.is_empty())
        .map(|part| part.trim_end().to_owned() + "\n");
    parts.collect::<Vec<_>>().join("\n")
}

fn lines(lines: impl IntoIterator<Item = String>) -> String {
    lines.into_iter().map(|line| line + "\n").collect()
}

fn unless_empty(table: &Table) -> String {
    if table.rows.is_empty() { String::new() } else { table.text() }
}

pub fn plan(plan: &Plan) -> String {
    if plan.flows.is_empty() {
        return "No flow is active. `plan` works on the file's [[flows]].\n".to_owned();
    }
    let flows = plan.flows.iter().map(|flow| {
        let (rate, limit) = (
            flow.admitted.then_some(flow.rate_bps),
            flow.limited_by.as_deref().unwrap_or("REFUSED"),
        );
        row![
            flow.name,
            flow.slice,
            mbit(rate),
            millis(flow.delay_bound_s),
            millis(flow.promised_delay_s),
            decimals(flow.price, 5),
            limit
        ]
    });
    let links = plan.links.iter().map(|link| {
        row![
            link.name,
            mbit(link.rate_bps),
            mbit(link.load_bps),
            link.flows,
            decimals(Some(link.price), 5)
        ]
    });
    let admitted = plan.flows.iter().filter(|flow| flow.admitted).count();
    sections([
        Table::new(
            &[
                "flow",
                "slice",
                ">Mbit/s",
                bound_title(plan.sound),
                ">promise ms",
                ">price",
                "held down by",
            ],
            flows,
        )
        .text(),
        unless_empty(&Table::new(
            &["link", ">rate Mbit/s", ">load Mbit/s", ">flows", ">price"],
            links,
        )),
        lines(plan.flows.iter().filter_map(|flow| {
            Some(format!("{} is refused: {}", flow.name, flow.reason.as_ref()?))
        })),
        lines(
            [format!(
                "{admitted} of {} flows admitted under `{}`; Jain's index {}.",
                plan.flows.len(),
                plan.bound,
                decimals(plan.jain_index, 3)
            )]
            .into_iter()
            .chain((!plan.sound).then(|| ESTIMATE_NOTE.to_owned())),
        ),
    ])
}

pub fn bounds(bounds: &Bounds) -> String {
    let rows = bounds.flows.iter().flat_map(|flow| {
        flow.paths.iter().map(move |path| {
            row![
                printable(&flow.name),
                printable(&path.name),
                path.delay_bound_s,
                <&str>::from(path.method)
            ]
        })
    });
    let reasons = bounds.flows.iter().filter_map(|flow| {
        Some(format!("{} has no bound: {}", printable(&flow.name), flow.reason.as_ref()?))
    });
    sections([Table::new(&["flow", "path", ">delay bound", "method"], rows).text(), lines(reasons)])
}

pub fn phases(results: &Results) -> Table {
    let rows = results.phases.iter().flat_map(|phase| {
        phase.flows.iter().enumerate().map(move |(index, flow)| {
            let once = |text: String| if index == 0 { text } else { String::new() };
            let span = once(format!("{}-{}", phase.start_s.0, phase.end_s.0));
            let optimum = if flow.admitted { mbit(flow.optimum_bps) } else { "refused".to_owned() };
            let delays = &flow.delays;
            row![
                span,
                flow.name,
                mbit(flow.rate_bps),
                optimum,
                millis(delays.delay_p50_s),
                millis(delays.delay_p99_s),
                millis(delays.delay_max_s),
                millis(flow.delay_bound_s),
                delays.late_packets,
                once(decimals(phase.settle_s.map(|time| time.0), 1)),
                once(decimals(phase.jain_index, 3)),
            ]
        })
    });
    let bound = bound_title(results.sound);
    Table::new(
        &[
            "phase s",
            "flow",
            ">Mbit/s",
            ">optimum",
            ">p50 ms",
            ">p99 ms",
            ">max ms",
            bound,
            ">late",
            ">settle s",
            ">Jain",
        ],
        rows,
    )
}

pub fn verdict(results: &Results) -> String {
    match results.failures() {
        failures if failures.is_empty() => {
            format!("Every promise was kept: none of {} packets was late or lost.", results.packets)
        }
        failures => format!(
            "Not every promise was kept: {} (of {} packets).",
            failures.join(", "),
            results.packets
        ),
    }
}

/// Where and how a run was measured, and what qualifies its figures.
pub fn notes(results: &Results) -> Vec<String> {
    let is_ours = results.cc == tcpslice_common::abi::ALGORITHM;
    let how = if is_ours {
        format!("in `{}` mode", results.mode)
    } else {
        format!("with {}", results.cc)
    };
    let mut notes = vec![format!(
        "Measured in the {} {how}; the optimum is under `{}`.",
        results.measured_in, results.bound
    )];
    if let Some(steal) = results.steal_s {
        notes.push(format!(
            "Steal time: {:.2} s in {}. Any pause of the machine makes packets late.",
            steal.0, results.duration_s
        ));
    }
    notes.extend((!results.sound).then(|| ESTIMATE_NOTE.to_owned()));
    notes.extend(
        results
            .background
            .iter()
            .map(|traffic| format!("Background {}: {}.", traffic.name, traffic.rate_bps)),
    );
    let refusals: std::collections::BTreeMap<_, _> =
        results.flows().filter_map(|flow| Some((&flow.name, flow.reason.as_ref()?))).collect();
    notes
        .extend(refusals.into_iter().map(|(name, reason)| format!("{name} is refused: {reason}.")));
    notes
}

pub fn results(results: &Results) -> String {
    sections([phases(results).text(), lines(notes(results).into_iter().chain([verdict(results)]))])
}

pub fn comparison(runs: &[Results]) -> Table {
    let rows = runs.iter().map(|run| {
        let worst = |delay: fn(&PhaseFlow) -> Option<Time>| {
            millis(run.flows().filter_map(delay).reduce(Time::max))
        };
        let spans = || run.phases.iter().map(|phase| (phase, phase.end_s - phase.start_s));
        let data = spans()
            .map(|(phase, span)| phase.flows.iter().map(|flow| flow.rate_bps).sum::<Rate>() * span);
        let rate =
            data.sum::<tcpslice_core::units::Data>() / spans().map(|(_, span)| span).sum::<Time>();
        let jain = run.phases.iter().filter_map(|phase| phase.jain_index).reduce(f64::min);
        row![
            run.cc,
            mbit(rate),
            worst(|flow| flow.delays.delay_p50_s),
            worst(|flow| flow.delays.delay_p99_s),
            worst(|flow| flow.delays.delay_max_s),
            run.late_packets,
            run.lost_packets,
            decimals(jain, 3),
            decimals(run.steal_s.map(|time| time.0), 2),
        ]
    });
    Table::new(
        &[
            "algorithm",
            ">Mbit/s",
            ">p50 ms",
            ">p99 ms",
            ">max ms",
            ">late",
            ">lost",
            ">Jain",
            ">steal s",
        ],
        rows,
    )
}

pub const COMPARISON_NOTE: &str =
    "Rates are means over the run; delays and Jain's index are the worst of any flow and phase.";

/// Slices, connections, links and agents, each with its title.
pub fn live_tables(status: &Status) -> [(&'static str, Table); 4] {
    let bound = bound_title(!status.bound.starts_with("paper"));
    let slices = status.slices.iter().map(|slice| {
        row![
            slice.name,
            millis(slice.delay_s),
            millis(slice.delay_bound_s),
            slice.flows,
            slice.at_risk,
            mbit(slice.rate_bps),
            mbit(slice.measured_bps)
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
            millis(flow.delay_bound_s),
            decimals(flow.price, 4),
            decimals(flow.mark_share, 3),
        ]
    });
    let links = status.links.iter().map(|link| {
        row![
            link.name,
            link.interface,
            mbit(link.rate_bps),
            mbit(link.load_bps),
            mbit(link.measured_bps),
            link.flows,
            decimals(Some(link.price), 4)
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
                &["slice", ">promise ms", bound, ">connections", ">at risk", ">Mbit/s", ">sent"],
                slices,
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
                    ">price",
                    ">marks",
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
                ],
                links,
            ),
        ),
        ("Agents", Table::new(&["agent", "state", ">overflows", ">skipped"], agents)),
    ]
}

pub fn headline(status: &Status) -> String {
    let state = match status.healthy {
        true if status.flows.iter().any(|flow| flow.state == ESTIMATED) => {
            "OK, but delays are estimated, not guaranteed"
        }
        true => "OK",
        false if status.recovering => "STARTING: waiting for the agents",
        false => "AT RISK",
    };
    format!(
        "{state} (mode {}, bound {}, connections {})",
        status.mode,
        status.bound,
        status.flows.len()
    )
}

pub fn troubles(status: &Status) -> Vec<String> {
    let agents = status.agents.iter().flat_map(|agent| {
        let away = (agent.state != tcpslice_core::controller::status::AGENT_UP)
            .then(|| format!("its agent is {}", agent.state));
        away.into_iter()
            .chain(agent.problems.iter().cloned())
            .map(|text| format!("{}: {text}", agent.node))
    });
    let flows = status.flows.iter().filter_map(|flow| {
        Some(format!("{}->{}: {}", flow.source, flow.destination, flow.reason.as_ref()?))
    });
    let untracked = (status.untracked > 0).then(|| {
        format!("{} connections have run as best effort, past control.max_flows or from an address not in the file", status.untracked)
    });
    agents.chain(flows).chain(untracked).collect()
}

pub fn status(status: &Status) -> String {
    let tables = live_tables(status).map(|(_, table)| unless_empty(&table));
    sections(
        [lines([headline(status)].into_iter().chain(troubles(status)))].into_iter().chain(tables),
    )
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
            millis(flow.delay_bound_s),
            fate
        ]
    });
    let table =
        Table::new(&["connection", "slice", ">Mbit/s now", ">then", ">delay ms", "outcome"], rows);
    let reasons = preview
        .flows
        .iter()
        .filter_map(|flow| Some(format!("{}: {}", flow.name, flow.reason.as_ref()?)));
    sections([
        if table.rows.is_empty() { "No connection is open.".to_owned() } else { table.text() },
        lines(reasons),
    ])
}

pub(crate) fn diagnosis(diagnosis: &Diagnosis) -> String {
    let checks = diagnosis.checks.iter().map(|check| row![check.name, check.result, check.detail]);
    let verdict = if diagnosis.ready {
        "Every command can run here."
    } else {
        "The agent and the lab cannot run here. `plan`, `bounds` and `sim` can."
    };
    sections([Table::new(&["check", "result", "detail"], checks).text(), verdict.to_owned()])
}
