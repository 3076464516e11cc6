//! What `plan` and `bounds` print.

use tcpslice_core::calculus::saihu::Bounds;
use tcpslice_core::plan::{Plan, PlannedSwitch};
use tcpslice_core::units::Data;

use super::*;

/// A reason can take over a kilobyte.
const MOST_REASONS: usize = 1_000;

fn slices(plan: &Plan) -> String {
    let rows = plan.slices.iter().map(|slice| {
        row![slice.name, slice.level, millis(slice.promised_delay_s), millis(slice.message_bound_s)]
    });
    let messages = if plan.sound { ">message bound ms" } else { ">message estimate ms" };
    let table = Table::new(&["slice", ">level", ">promise ms", messages], rows);
    let totals = plan.totals.iter().map(total_row);
    let totals = Table::new(&["total of", "link", ">least Mbit/s", ">most", ">planned"], totals);
    let notes = plan.slices.iter().flat_map(|slice| {
        let refusal =
            slice.reason.iter().map(|reason| format!("slice {} is refused: {reason}", slice.name));
        refusal
            .chain(slice.warnings.iter().map(|warning| format!("slice {}: {warning}", slice.name)))
    });
    let slices = [unless_empty(&table), unless_empty(&totals), lines(notes)];
    sections(slices.into_iter().chain(plan.switches.iter().map(switch)))
}

fn switch(PlannedSwitch { name, queues, trusted, untrusted }: &PlannedSwitch) -> String {
    let rows = queues.iter().map(|queue| {
        let carries = match queue.level {
            Some(level) => format!("level {level}: {}", queue.slices.join(", ")),
            None => "the slices' ACKs, and packets without a promise".to_owned(),
        };
        row![queue.dscp, or_none(queue.least_buffer_bytes.map(Data::from_bytes)), carries]
    });
    let rows = rows.chain([row!["other", "-", "all other traffic"]]);
    let trust =
        [("Trust", trusted), ("Clear", untrusted)].into_iter().filter(|it| !it.1.is_empty());
    let trust = trust
        .map(|(verb, nodes)| format!("{verb} the DSCP of what comes from {}.", nodes.join(", ")));
    format!(
        "On each port of {name}, serve these queues in strict priority. Nothing checks that it does.\n{}\n{}",
        Table::new(&[">DSCP", ">least buffer", "carries"], rows).text().trim_end(),
        lines(trust)
    )
}

fn refusals(plan: &Plan) -> String {
    let refused = plan.flows.iter().filter_map(|flow| {
        flow.reason.as_deref().map(|reason| (flow.name.clone(), flow.slice.as_str(), reason))
    });
    let mut groups = Alike::groups(refused).into_iter();
    let first = lines(groups.by_ref().take(MOST_REASONS).map(|group| group.refused()));
    match groups.map(|group| group.count).sum::<usize>() {
        0 => first,
        more => format!("{first}{more} more are refused; --json gives the reason of each"),
    }
}

pub fn plan(plan: &Plan) -> String {
    if plan.flows.is_empty() {
        let note = "No flow is active. `plan` works on the file's [[flows]].";
        return sections([slices(plan), note.to_owned()]);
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
            bound_millis(flow.delay_bound_s, flow.risk),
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
            mbit(Some(link.acks_bps).filter(|acks| acks.0 > 0.0)),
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
        slices(plan),
        unless_empty(&Table::new(
            &["link", ">rate Mbit/s", ">load Mbit/s", ">for ACKs", ">flows", ">price"],
            links,
        )),
        refusals(plan),
        lines(
            [format!(
                "{admitted} of {} flows admitted under `{}`; Jain's index {}.",
                plan.flows.len(),
                plan.bound,
                decimals(plan.jain_index, 3)
            )]
            .into_iter()
            .chain(plan.slices.iter().filter_map(|slice| Some(risk_note(&slice.name, slice.risk?))))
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
