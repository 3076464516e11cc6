//! Results as plain text. The rows also serve the report and the live view.

use std::fmt::Display;

use comfy_table::{CellAlignment, ColumnConstraint, Width};
use tcpslice_core::network::text::printable;
use tcpslice_core::plan::Total;
use tcpslice_core::units::{Rate, Time};

pub use self::live::*;
pub use self::paper::*;
pub use self::planning::*;
use self::reasons::Alike;
pub use self::runs::*;
use crate::doctor::Diagnosis;

const ESTIMATE_NOTE: &str =
    "The paper's bounds are estimates: traffic that keeps its terms can exceed them.";
const NONE: &str = "-";
/// Between columns.
const GAP: u16 = 2;

pub struct Table {
    /// A leading `>` aligns a column to the right.
    header: Vec<&'static str>,
    pub rows: Vec<Vec<String>>,
}

macro_rules! row {
    ($($cell:expr),* $(,)?) => { vec![$($cell.to_string()),*] };
}

// After the macro, which they use.
mod live;
mod paper;
mod planning;
mod reasons;
mod runs;

impl Table {
    pub fn new(header: &[&'static str], rows: impl IntoIterator<Item = Vec<String>>) -> Self {
        Self { header: header.to_vec(), rows: rows.into_iter().collect() }
    }

    /// Removes so many rows, as a table of their own.
    pub fn take_first(&mut self, rows: usize) -> Self {
        Self::new(&self.header, self.rows.drain(..rows.min(self.rows.len())))
    }

    /// Each title, and whether the column holds numbers.
    pub fn columns(&self) -> impl Iterator<Item = (&'static str, bool)> {
        self.header.iter().map(|title| (title.trim_start_matches('>'), title.starts_with('>')))
    }

    pub fn text(&self) -> String {
        // comfy-table takes some kilobytes for each row, so it gets them in parts.
        const ROWS_AT_ONCE: usize = 1_000;
        let titles = [self.columns().map(|(title, _)| title.to_owned()).collect()];
        let parts = [&titles[..]].into_iter().chain(self.rows.chunks(ROWS_AT_ONCE)).map(|rows| {
            let mut part = comfy_table::Table::new();
            part.load_style(comfy_table::presets::NOTHING).add_rows(rows);
            part
        });
        let widths = parts.clone().fold(vec![0; self.header.len()], |widths, part| {
            widths
                .into_iter()
                .zip(part.column_max_content_widths())
                .map(|(a, b)| b.max(a))
                .collect()
        });
        lines(parts.map(|mut part| {
            for ((column, (_, is_number)), width) in
                part.column_iter_mut().zip(self.columns()).zip(&widths)
            {
                let side = if is_number { CellAlignment::Right } else { CellAlignment::Left };
                let least =
                    ColumnConstraint::LowerBoundary(Width::Fixed(width.saturating_add(GAP)));
                column.set_padding((0, GAP)).set_constraint(least).set_cell_alignment(side);
            }
            part.trim_fmt()
        }))
    }
}

fn total_row(total: &Total) -> Vec<String> {
    let (least, most) = (mbit(total.total_min_rate_bps), mbit(total.total_max_rate_bps));
    row![total.slice, total.link, least, most, mbit(total.rate_bps)]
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
            .filter(|time| time.is_finite())
            .map(|time| format!("{:.*}", if time.millis() < 0.1 { 4 } else { 3 }, time.millis())),
    )
}

/// A bound that is no worst case never stands without its risk.
fn bound_millis(time: Option<Time>, risk: Option<f64>) -> String {
    match time.and(risk) {
        Some(risk) => format!("{} at {risk:e}", millis(time)),
        None => millis(time),
    }
}

fn risk_note(slice: &str, risk: f64) -> String {
    format!(
        "Slice {slice} has no guarantee: if its senders are independent, a packet is late with a probability of at most {risk:e}."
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

pub(crate) fn diagnosis(diagnosis: &Diagnosis) -> String {
    let checks = diagnosis.checks.iter().map(|check| row![check.name, check.result, check.detail]);
    let verdict = if diagnosis.ready {
        "Every command can run here."
    } else {
        "The agent and the lab cannot run here. `plan`, `bounds` and `sim` can."
    };
    let warnings = lines(diagnosis.warnings.iter().map(|warning| format!("warning: {warning}")));
    let table = Table::new(&["check", "result", "detail"], checks).text();
    sections([table, warnings, verdict.to_owned()])
}
