//! The paper's figure and table, beside ours.

use tcpslice_core::results::{PhaseFlow, Results};

use super::*;
use crate::paper::{REPORTED, Reproduction, TableFlow};

pub const PAPER_FIGURE_TITLE: &str = "The paper's figure: three hosts that join and leave";
pub const PAPER_TABLE_TITLE: &str = "The paper's table: two flows on 40 Mbit/s, with delays in ms";

pub fn paper_figure(results: &Results) -> Table {
    let rows = results.phases.iter().zip(REPORTED).map(|(phase, [rates, bounds])| {
        let each = |cell: fn(&PhaseFlow) -> String| {
            Vec::from_iter(phase.flows.iter().map(cell)).join(", ")
        };
        row![
            format!("{}-{}", phase.start_s.0, phase.end_s.0),
            each(|flow| flow.name.clone()),
            each(|flow| format!("{:.1}", flow.rate_bps.mbit())),
            rates,
            each(|flow| millis(flow.delay_bound_s)),
            bounds,
            millis(phase.flows.iter().filter_map(|flow| flow.delays.delay_p99_s).reduce(Time::max))
        ]
    });
    let bound = bound_title(results.sound).trim_start_matches('>');
    Table::new(
        &["phase s", "flows", "Mbit/s", "the paper's", bound, "the paper's", ">p99 ms"],
        rows,
    )
}

pub fn paper_table(flows: &[TableFlow]) -> Table {
    let rows = flows.iter().map(|it| {
        let bounds = [it.reported_s, it.own_packet_s, it.paper_fluid_s, it.paper_s, it.fifo_s];
        let delays = bounds.map(Some).into_iter().chain([it.delay_p99_s, it.delay_max_s]);
        row![it.name, mbit(it.rate_bps)].into_iter().chain(delays.map(millis)).collect()
    });
    let header = [
        "flow",
        ">Mbit/s",
        ">the paper's",
        ">own packet",
        ">paper-fluid",
        ">paper",
        ">fifo",
        ">p99",
        ">max",
    ];
    Table::new(&header, rows)
}

pub fn reproduction(Reproduction { figure, table }: &Reproduction) -> String {
    sections([
        format!("{PAPER_FIGURE_TITLE}\n{}", paper_figure(figure).text()),
        format!("{PAPER_TABLE_TITLE}\n{}", paper_table(table).text()),
        lines(
            notes(figure).into_iter().chain(["docs/paper.md explains each difference.".to_owned()]),
        ),
    ])
}
