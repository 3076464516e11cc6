//! The HTML report: one page that needs no other file and runs no script.

use std::collections::BTreeMap;

use anyhow::Result;
use maud::{DOCTYPE, Markup, PreEscaped, html};
use tcpslice_common::abi::ALGORITHM;
use tcpslice_core::network::Network;
use tcpslice_core::results::{LineSample, Results, Sample, Series};
use tcpslice_core::units::{Rate, Time};

use super::charts::{Chart, LIMIT, Line, REFERENCE, colour};
use super::tables::{self, Table};
use super::topology;
use crate::paper::{self, Reproduction};

const MOST_FLOWS: usize = 6;
const MOST_ROWS: usize = 300;
/// A chart is a few hundred pixels wide. Longer series keep each group's highest point.
const MOST_POINTS: usize = 700;
const MOST_MEANS: usize = 150;

/// The verdict is that of the first run; the others are there to compare with.
/// `preface` is what one command alone has to show.
pub fn page(name: &str, network: &Network, runs: &[Results], preface: &Markup) -> Result<String> {
    let sections = runs
        .iter()
        .map(|run| run_sections(network, run, runs.len() > 1))
        .collect::<Result<Vec<Markup>>>()?;
    let page = html! {
        (DOCTYPE)
        html lang="en" {
            head {
                meta charset="utf-8";
                meta name="viewport" content="width=device-width, initial-scale=1";
                title { "tcpslice: " (name) }
                style { (PreEscaped(include_str!("report.css"))) }
            }
            body {
                h1 { "tcpslice: " (name) }
                @if let Some(run) = runs.first() {
                    p.verdict.kept[run.failures().is_empty() || run.is_late_only_in_stalls()] { (tables::verdict(run)) }
                    ul.notes { @for note in tables::notes(run).iter().take(MOST_ROWS) { li { (note) } } }
                }
                @if runs.len() > 1 {
                    h2 { "Comparison" }
                    (table(&tables::comparison(runs)))
                    p { (tables::COMPARISON_NOTE) }
                }
                @if runs.iter().any(|run| run.messages > 0) {
                    h2 { (tables::MESSAGES_TITLE) }
                    (table(&tables::messages(runs)))
                }
                (preface)
                h2 { "Topology" }
                (topology::drawing(network))
                @for section in sections { (section) }
            }
        }
    };
    Ok(page.into_string())
}

pub fn of_replies(replies: &[Results]) -> Markup {
    html! { h2 { (tables::REPLIES_TITLE) } (table(&tables::replies(replies))) }
}

/// As the paper draws them, the bounds are those of the rates that are measured at each moment.
pub fn of_paper(
    network: &Network,
    Reproduction { figure, table: rows }: &Reproduction,
) -> Result<Markup> {
    let mut rates_at = BTreeMap::<_, Vec<(usize, Rate)>>::new();
    for (flow, series) in figure.series.iter().enumerate() {
        series
            .samples
            .iter()
            .for_each(|it| rates_at.entry(it.start.nanos()).or_default().push((flow, it.rate)));
    }
    let promise = figure.series.iter().map(|it| it.promised_delay).fold(Time::ZERO, Time::max);
    let mut bounds = vec![Vec::new(); figure.series.len()];
    for (start, rates) in rates_at {
        for ((flow, _), bound) in rates.iter().zip(paper::bounds_at(network, &rates)) {
            // A bound has no limit while the others fill the link.
            bounds[*flow].push((Time::from(start).0, bound.min(promise * 2.0).millis()));
        }
    }
    let chart = |title: &str, y_label, points: Vec<Vec<(f64, f64)>>| {
        let line = |((series, points), index): ((&Series, _), usize)| Line {
            name: series.name.clone(),
            colour: colour(index),
            is_dashed: false,
            points,
        };
        let lines = figure.series.iter().zip(points).zip(0..).map(line).collect();
        Chart {
            title: title.to_owned(),
            x_label: "time (s)",
            y_label,
            x_end: Some(figure.duration_s.0),
            lines,
        }
    };
    let rates = figure.series.iter().map(|it| over_time(it, |sample| Some(sample.rate.mbit())));
    let mut delays = chart("The formula at those rates, up to twice the promise", "ms", bounds);
    let points = [0.0, figure.duration_s.0].map(|time| (time, promise.millis())).into();
    delays.lines.push(Line { name: "promise".to_owned(), colour: LIMIT, is_dashed: true, points });
    Ok(html! {
        h2 { (tables::PAPER_FIGURE_TITLE) }
        div.charts { (chart("Measured rates", "Mbit/s", rates.collect()).figure()?) (delays.figure()?) }
        (table(&tables::paper_figure(figure)))
        h2 { (tables::PAPER_TABLE_TITLE) }
        (table(&tables::paper_table(rows)))
    })
}

fn table(table: &Table) -> Markup {
    html! {
        div.scroll {
            table {
                tr { @for (title, is_number) in table.columns() { th.number[is_number] { (title) } } }
                @for row in table.rows.iter().take(MOST_ROWS) {
                    tr { @for (cell, (_, is_number)) in row.iter().zip(table.columns()) { td.number[is_number] { (cell) } } }
                }
            }
        }
        @if table.rows.len() > MOST_ROWS { p { "The first " (MOST_ROWS) " of " (table.rows.len()) " rows; --json gives all." } }
    }
}

/// Flows of different slices come first, so that a few charts show every slice.
fn chosen<'a>(network: &Network, run: &'a Results) -> Vec<&'a Series> {
    let mut seen = vec![0; network.slices.len()];
    let active =
        run.series.iter().zip(&network.flows).filter(|(series, _)| !series.samples.is_empty());
    let mut ranked: Vec<(usize, &Series)> = active
        .map(|(series, flow)| {
            seen[flow.slice] += 1;
            (seen[flow.slice], series)
        })
        .collect();
    ranked.sort_by_key(|(rank, _)| *rank);
    ranked.into_iter().take(MOST_FLOWS).map(|(_, series)| series).collect()
}

fn over_time(series: &Series, value: impl Fn(&Sample) -> Option<f64>) -> Vec<(f64, f64)> {
    let points: Vec<(f64, f64)> = series
        .samples
        .iter()
        .filter_map(|sample| Some((sample.start.0.midpoint(sample.end.0), value(sample)?)))
        .collect();
    let groups = points.chunks(points.len().div_ceil(MOST_POINTS).max(1));
    groups.filter_map(|group| group.iter().copied().max_by(|a, b| a.1.total_cmp(&b.1))).collect()
}

/// For rates that are to be compared by their areas.
fn means(points: &[(f64, f64)]) -> Vec<(f64, f64)> {
    let mean = |group: &[(f64, f64)]| {
        let (x, y) = group.iter().fold((0.0, 0.0), |sum, point| (sum.0 + point.0, sum.1 + point.1));
        (x / group.len() as f64, y / group.len() as f64)
    };
    points.chunks(points.len().div_ceil(MOST_MEANS).max(1)).map(mean).collect()
}

fn run_sections(network: &Network, run: &Results, is_one_of_several: bool) -> Result<Markup> {
    let flows = chosen(network, run);
    let line = |name: &str, colour, is_dashed: bool, points: Vec<(f64, f64)>| Line {
        name: name.to_owned(),
        colour,
        is_dashed,
        points,
    };
    let timed = |title: &str, y_label, lines| Chart {
        title: title.to_owned(),
        x_label: "time (s)",
        y_label,
        x_end: Some(run.duration_s.0),
        lines,
    };
    let rates = flows.iter().enumerate().map(|(index, series)| {
        timed(
            &series.name,
            "Mbit/s",
            vec![
                line(
                    "measured",
                    colour(index),
                    false,
                    over_time(series, |sample| Some(sample.rate.mbit())),
                ),
                line(
                    "optimum",
                    REFERENCE,
                    true,
                    over_time(series, |sample| Some(sample.optimum?.mbit())),
                ),
            ],
        )
    });
    let delays = flows.iter().enumerate().map(|(index, series)| {
        timed(
            &series.name,
            "one-way delay (ms)",
            vec![
                line(
                    "worst in 100 ms",
                    colour(index),
                    false,
                    over_time(series, |sample| Some(sample.worst_delay?.millis())),
                ),
                line(
                    if run.sound { "bound" } else { "estimate" },
                    REFERENCE,
                    true,
                    over_time(series, |sample| Some(sample.bound?.millis())),
                ),
                line(
                    "promise",
                    LIMIT,
                    true,
                    over_time(series, |_| {
                        Some(series.promised_delay.millis()).filter(|it| it.is_finite())
                    }),
                ),
            ],
        )
    });
    let each = |points: fn(&Series) -> Vec<(f64, f64)>| {
        flows
            .iter()
            .enumerate()
            .map(|(index, series)| line(&series.name, colour(index), false, points(series)))
            .collect()
    };
    let mut summaries = vec![Chart {
        title: "Delay distribution".to_owned(),
        x_label: "one-way delay (ms)",
        y_label: "% of packets this slow",
        x_end: None,
        lines: each(|series| tail(&series.distribution)),
    }];
    if flows.iter().any(|series| !series.message_distribution.is_empty()) {
        let mut lines: Vec<Line> = each(|series| tail(&series.message_distribution));
        lines.retain(|line| !line.points.is_empty());
        summaries.push(Chart {
            title: "Message times".to_owned(),
            x_label: "write to last byte (ms)",
            y_label: "% of messages this slow",
            x_end: None,
            lines,
        });
    }
    if run.cc == ALGORITHM {
        let price = |series: &Series| over_time(series, |sample| sample.price);
        summaries.push(timed("Prices, as the marks carry them", "utility per Mbit/s", each(price)));
    }
    let heading = |text: &str| {
        if is_one_of_several {
            format!("{}: {}", run.cc, text.to_lowercase())
        } else {
            text.to_owned()
        }
    };
    let traced = run.lines.iter().flat_map(|traced| {
        let rates = |pick: fn(&LineSample) -> Option<Rate>| {
            let points = traced.samples.iter().filter_map(|it| Some((it.end.0, pick(it)?.mbit())));
            means(&points.collect::<Vec<_>>())
        };
        let mut lines = vec![
            line("throughput", colour(0), false, rates(|it| Some(it.throughput))),
            line("estimate", colour(1), false, rates(|it| it.estimate)),
            line("capacity", REFERENCE, true, rates(|it| Some(it.capacity))),
        ];
        lines.retain(|line| !line.points.is_empty());
        let crossing = run.series.iter().zip(&network.flows);
        let crossing = crossing.filter(|(_, flow)| flow.route.path.links.contains(&traced.id));
        let delays = crossing.take(MOST_FLOWS).enumerate().map(|(index, (series, _))| {
            let points = over_time(series, |sample| Some(sample.worst_delay?.millis()));
            line(&series.name, colour(index + 2), false, points)
        });
        let delays = timed(&traced.link, "worst delay in 100 ms (ms)", delays.collect());
        [timed(&traced.link, "Mbit/s", lines), delays].into_iter().filter(|it| !it.lines.is_empty())
    });
    let groups: [(&str, Vec<Chart>); 4] = [
        ("Lines whose rate varies", traced.collect()),
        ("Rates", rates.collect()),
        ("Delays", delays.collect()),
        ("Distribution and prices", summaries),
    ];
    Ok(html! {
        @for (title, charts) in groups.into_iter().filter(|(_, charts)| !charts.is_empty()) {
            h2 { (heading(if run.cc != ALGORITHM && title.contains("prices") { "Distribution" } else { title })) }
            div.charts { @for chart in charts { (chart.figure()?) } }
        }
        @if run.series.len() > flows.len() { p { "The charts show " (flows.len()) " of " (run.series.len()) " flows; --csv gives all." } }
        h2 { (heading("Phases")) }
        (table(&tables::phases(run)))
        @if run.phases.iter().any(|phase| !phase.totals.is_empty()) {
            h3 { "Slices against their totals" }
            (table(&tables::totals(run)))
        }
    })
}

/// For each delay, the percentage that took at least as long.
fn tail(distribution: &[(Time, f64)]) -> Vec<(f64, f64)> {
    let faster = [0.0].into_iter().chain(distribution.iter().map(|(_, share)| *share));
    let steps = distribution.iter().zip(faster).flat_map(|(&(delay, up_to), faster)| {
        [faster, up_to].map(|share| (delay.millis(), 100.0 * (1.0 - share)))
    });
    steps.filter(|(delay, percent)| *delay > 0.0 && *percent > 0.0).collect()
}
