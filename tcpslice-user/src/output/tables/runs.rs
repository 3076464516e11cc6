//! The results of simulations and lab runs.

use tcpslice_core::results::{PhaseFlow, Results};

use super::*;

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
                bound_millis(flow.delay_bound_s, flow.risk),
                delays.late_packets,
                delays.borrowed_packets,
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
            ">borrowed",
            ">settle s",
            ">Jain",
        ],
        rows,
    )
}

pub fn totals(results: &Results) -> Table {
    let rows = results.phases.iter().flat_map(|phase| {
        let span = format!("{}-{}", phase.start_s.0, phase.end_s.0);
        phase.totals.iter().map(move |total| [vec![span.clone()], total_row(total)].concat())
    });
    Table::new(&["phase s", "total of", "link", ">least Mbit/s", ">most", ">measured"], rows)
}

/// From `write` to the last byte, in each run and phase.
pub fn messages(runs: &[Results]) -> Table {
    let phases = runs.iter().flat_map(|run| run.phases.iter().map(move |phase| (run, phase)));
    let rows = phases.flat_map(|(run, phase)| {
        phase.flows.iter().filter(|flow| flow.message_times.messages > 0).map(move |flow| {
            let times = &flow.message_times;
            row![
                run.cc,
                format!("{}-{}", phase.start_s.0, phase.end_s.0),
                flow.name,
                times.messages,
                millis(times.message_p50_s),
                millis(times.message_p99_s),
                millis(times.message_max_s),
                times.late_messages,
            ]
        })
    });
    let header =
        ["algorithm", "phase s", "flow", ">messages", ">p50 ms", ">p99 ms", ">max ms", ">late"];
    Table::new(&header, rows)
}

pub const MESSAGES_TITLE: &str = "Messages, from write to the last byte";

/// Empty if no flow wrote messages.
pub fn messages_text(runs: &[Results]) -> String {
    let table = unless_empty(&messages(runs));
    if table.is_empty() { table } else { format!("{MESSAGES_TITLE}:\n{table}") }
}

pub const REPLIES_TITLE: &str = "A 4 kB reply on a full 100 Mbit link, from write to the last byte";

/// For the runs of `replies.toml`, whose two phases differ in whose transfers fill the link.
pub fn replies(runs: &[Results]) -> Table {
    let rows = runs.iter().map(|run| {
        let replies = run.flows().map(|flow| flow.message_times).filter(|times| times.messages > 0);
        let cells =
            replies.flat_map(|times| [times.message_p50_s, times.message_p99_s].map(millis));
        [run.cc.clone()].into_iter().chain(cells).collect()
    });
    let header = [
        "algorithm",
        ">beside no slice: p50 ms",
        ">p99 ms",
        ">beside its own slice: p50 ms",
        ">p99 ms",
    ];
    Table::new(&header, rows)
}

pub fn replies_text(runs: &[Results]) -> String {
    format!("{REPLIES_TITLE}:\n{}", replies(runs).text())
}

pub fn verdict(results: &Results) -> String {
    let all = match results.messages {
        0 => format!("{} packets", results.packets),
        messages => format!("{messages} messages and {} packets", results.packets),
    };
    match results.failures() {
        failures if failures.is_empty() && results.late_packets > 0 => format!(
            "Every promise was kept: {} of {all} were late, which their slices' risks allow.",
            results.late_packets
        ),
        failures if failures.is_empty() => {
            format!("Every promise was kept: none of {all} was late or lost.")
        }
        failures if results.is_late_only_in_stalls() => format!(
            "The network kept every promise, but this machine stalled: {} (of {all}), each in a \
             witnessed stall that was long enough to explain it.",
            failures.join(", ")
        ),
        failures => format!("Not every promise was kept: {} (of {all}).", failures.join(", ")),
    }
}

/// Where and how a run was measured, and what qualifies its figures.
pub fn notes(results: &Results) -> Vec<String> {
    let is_ours = results.cc == tcpslice_common::abi::ALGORITHM;
    let how =
        if is_ours { format!("in {} mode", results.mode) } else { format!("with {}", results.cc) };
    let mut notes = vec![format!(
        "Measured in the {} {how}; the optimum is under the {} bound.",
        results.measured_in, results.bound
    )];
    notes.extend(results.lines.iter().map(|line| {
        let (carried, capacity) = (line.throughput_bps, line.capacity_bps);
        let percent = 100.0 * (carried / capacity.max(Rate(1.0)));
        format!(
            "{} carried {carried}, which is {percent:.0}% of its trace's {capacity}.",
            line.link
        )
    }));
    if results.phases.iter().any(|phase| phase.settle_s.is_none() && !phase.flows.is_empty()) {
        notes.push(
            "Where `settle s` is -, the phase did not end with all rates within 5% of the optimum."
                .to_owned(),
        );
    }
    if let Some(steal) = results.steal_s {
        notes.push(format!("Steal time: {:.2} s in {}.", steal.0, results.duration_s));
    }
    if let Some(stalled) = results.stalled_s.filter(|_| results.is_overloaded()) {
        notes.push(format!(
            "The machine is too slow for this traffic: a CPU was held up for {:.1} s in all. That \
             excuses no late packet.",
            stalled.0
        ));
    } else if let Some(stalled) = results.stalled_s.filter(|_| results.late_packets > 0) {
        notes.push(format!(
            "A CPU was seen to stall for {:.3} s in all, which accounts for {} of the {} late packets.",
            stalled.0, results.late_in_stalls, results.late_packets
        ));
    }
    if results.borrowed_packets > 0 {
        let slowest = results.flows().filter_map(|flow| flow.delays.delay_with_borrowed_max_s);
        notes.push(format!(
            "{} packets were borrowed: sent beyond a rate, with no promise. The delays leave them \
             out; with them the worst is {} ms.",
            results.borrowed_packets,
            millis(slowest.reduce(Time::max))
        ));
    }
    notes.extend(results.risks().into_iter().map(|(slice, taken)| {
        format!(
            "{} Of its {} packets, {} were.",
            risk_note(slice, taken.risk),
            taken.packets,
            taken.late_packets
        )
    }));
    notes.extend((!results.sound).then(|| ESTIMATE_NOTE.to_owned()));
    notes.extend(
        results
            .background
            .iter()
            .map(|traffic| format!("Background {}: {}.", traffic.name, traffic.rate_bps)),
    );
    // A flow can be refused in several phases.
    let mut named = std::collections::BTreeSet::new();
    let refused = results.flows().filter_map(|flow| {
        let reason = flow.reason.as_deref()?;
        named.insert(&flow.name).then(|| (flow.name.clone(), flow.slice.as_str(), reason))
    });
    notes.extend(Alike::groups(refused).iter().map(|group| group.refused() + "."));
    notes
}

pub fn results(results: &Results) -> String {
    sections([
        phases(results).text(),
        unless_empty(&totals(results)),
        messages_text(std::slice::from_ref(results)),
        lines(notes(results).into_iter().chain([verdict(results)])),
    ])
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
            worst(|flow| flow.delays.delay_with_borrowed_p99_s),
            worst(|flow| flow.delays.delay_with_borrowed_max_s),
            run.late_packets,
            run.late_in_stalls,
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
            ">in stalls",
            ">lost",
            ">Jain",
            ">steal s",
        ],
        rows,
    )
}

pub const COMPARISON_NOTE: &str = "Rates are means over the run; delays and Jain's index are the \
    worst of any flow and phase. p99 and max include borrowed packets.";

pub fn compared(runs: &[Results]) -> String {
    sections([comparison(runs).text(), COMPARISON_NOTE.to_owned(), messages_text(runs)])
}
