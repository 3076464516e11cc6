//! A run's series: one row for each flow and 100 ms.

use anyhow::Result;
use serde::Serialize;
use tcpslice_core::results::Results;
use tcpslice_core::units::{Rate, Time};

#[derive(Serialize)]
struct Row<'a> {
    cc: &'a str,
    flow: &'a str,
    start_s: Time,
    end_s: Time,
    rate_bps: Rate,
    optimum_bps: Option<Rate>,
    delay_max_s: Option<Time>,
    delay_bound_s: Option<Time>,
    promised_delay_s: Time,
    mark_share: Option<f64>,
    price: Option<f64>,
}

/// A spreadsheet runs a cell that begins like a formula; a leading apostrophe keeps it text.
fn as_text(name: &str) -> String {
    if name.starts_with(['=', '+', '-', '@']) { format!("'{name}") } else { name.to_owned() }
}

pub fn series(runs: &[Results]) -> Result<Vec<u8>> {
    let mut writer = csv::Writer::from_writer(Vec::new());
    for (run, series) in
        runs.iter().flat_map(|run| run.series.iter().map(move |series| (run, series)))
    {
        let flow = as_text(&series.name);
        for sample in &series.samples {
            writer.serialize(Row {
                cc: &run.cc,
                flow: &flow,
                start_s: sample.start,
                end_s: sample.end,
                rate_bps: Rate(sample.rate.0.round()),
                optimum_bps: sample.optimum.map(|rate| Rate(rate.0.round())),
                delay_max_s: sample.worst_delay,
                delay_bound_s: sample.bound,
                promised_delay_s: series.promised_delay,
                mark_share: sample.mark_share,
                price: sample.price,
            })?;
        }
    }
    Ok(writer.into_inner()?)
}
