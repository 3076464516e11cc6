//! What a run achieved, beside what the planner says it should have. The simulator and the lab
//! both feed a recorder, so their figures mean the same.

mod conduct;
mod lines;
mod messages;
mod recorder;
mod spread;
mod stalls;
mod timeline;

use std::collections::{BTreeMap, BTreeSet};

use serde::Serialize;

#[doc(hidden)]
pub use self::conduct::Conduct;
#[doc(hidden)]
pub use self::lines::LineLog;
pub use self::lines::{LineResult, LineSample};
pub use self::messages::MessageTimes;
#[doc(hidden)]
pub use self::recorder::{Delivery, Recorder};
#[doc(hidden)]
pub use self::stalls::{Lateness, Stalls};
#[doc(hidden)]
pub use self::timeline::Timeline;
use crate::plan::Total;
use crate::units::{Rate, Time};

#[derive(Clone, Debug, Default, Serialize)]
pub struct Results {
    /// `simulator` or `kernel`.
    pub measured_in: &'static str,
    /// The congestion control.
    pub cc: String,
    pub mode: &'static str,
    pub bound: &'static str,
    /// False for the paper's bounds, which are estimates.
    pub sound: bool,
    pub duration_s: Time,
    /// The data packets of the file's flows.
    pub packets: u64,
    /// Late and lost packets leave out those of refused flows, which have no promise.
    pub late_packets: u64,
    /// Those of them that the machine's witnessed stalls account for.
    pub late_in_stalls: u64,
    pub lost_packets: u64,
    /// Those that their senders sent beyond their terms, with no promise. They are never late.
    pub borrowed_packets: u64,
    pub messages: u64,
    pub late_messages: u64,
    /// Packets that arrived, but whose delay the lab could not take.
    pub unmeasured_packets: u64,
    /// CPU time that the hypervisor withheld during a lab run, summed over the CPUs.
    pub steal_s: Option<Time>,
    /// How long some CPU was seen not to run. `None` where nothing could witness that.
    pub stalled_s: Option<Time>,
    pub phases: Vec<Phase>,
    pub background: Vec<BackgroundResult>,
    pub lines: Vec<LineResult>,
    #[serde(skip)]
    pub series: Vec<Series>,
}

/// A stretch with one set of active flows.
#[derive(Clone, Debug, Serialize)]
pub struct Phase {
    pub start_s: Time,
    pub end_s: Time,
    pub settle_s: Option<Time>,
    pub jain_index: Option<f64>,
    pub flows: Vec<PhaseFlow>,
    /// By the flows' `rate_bps`.
    pub totals: Vec<Total>,
}

#[derive(Clone, Debug, Serialize)]
pub struct PhaseFlow {
    pub name: String,
    pub slice: String,
    pub admitted: bool,
    pub reason: Option<String>,
    /// The mean over the second half of the phase.
    pub rate_bps: Rate,
    pub optimum_bps: Option<Rate>,
    pub promised_delay_s: Time,
    pub delay_bound_s: Option<Time>,
    /// The probability with which a packet may pass that bound. `None` for a worst case.
    pub risk: Option<f64>,
    #[serde(flatten)]
    pub delays: Delays,
    #[serde(flatten)]
    pub message_times: MessageTimes,
    /// It had data to send, and got less than its slice's `min_rate`.
    pub starved: bool,
}

/// Borrowed packets count in `packets`, and in the figures that name them.
#[derive(Clone, Copy, Debug, Default, Serialize)]
pub struct Delays {
    pub delay_p50_s: Option<Time>,
    pub delay_p99_s: Option<Time>,
    pub delay_max_s: Option<Time>,
    pub packets: u64,
    pub late_packets: u64,
    pub borrowed_packets: u64,
    pub delay_with_borrowed_p99_s: Option<Time>,
    pub delay_with_borrowed_max_s: Option<Time>,
}

#[derive(Clone, Debug, Serialize)]
pub struct BackgroundResult {
    pub name: String,
    /// The mean over its life.
    pub rate_bps: Rate,
}

/// One flow over time.
#[derive(Clone, Debug)]
pub struct Series {
    pub name: String,
    pub promised_delay: Time,
    pub samples: Vec<Sample>,
    /// Delays over the whole run, each with the share of packets that were no slower.
    pub distribution: Vec<(Time, f64)>,
    /// The same for its messages.
    pub message_distribution: Vec<(Time, f64)>,
}

#[derive(Clone, Copy, Debug)]
pub struct Sample {
    pub start: Time,
    pub end: Time,
    pub rate: Rate,
    pub optimum: Option<Rate>,
    pub worst_delay: Option<Time>,
    pub bound: Option<Time>,
    pub mark_share: Option<f64>,
    /// The one that those marks carry, in the unit of `plan` and `status`.
    pub price: Option<f64>,
}

#[derive(Clone, Copy, Debug)]
pub struct RiskTaken {
    pub risk: f64,
    /// Without the borrowed ones.
    pub packets: u64,
    pub late_packets: u64,
}

impl Results {
    /// The witness was held up for so much of the run that the traffic itself must have done it.
    pub fn is_overloaded(&self) -> bool {
        self.stalled_s.is_some_and(|stalled| stalled > self.duration_s * 0.25)
    }

    pub fn flows(&self) -> impl Iterator<Item = &PhaseFlow> + Clone {
        self.phases.iter().flat_map(|phase| &phase.flows)
    }

    /// By name, for each slice with a risk.
    pub fn risks(&self) -> BTreeMap<&str, RiskTaken> {
        let mut risks = BTreeMap::<&str, RiskTaken>::new();
        for (flow, risk) in self.flows().filter_map(|flow| Some((flow, flow.risk?))) {
            let taken =
                risks.entry(&flow.slice).or_insert(RiskTaken { risk, packets: 0, late_packets: 0 });
            taken.packets += flow.delays.packets - flow.delays.borrowed_packets;
            taken.late_packets += flow.delays.late_packets;
        }
        risks
    }

    /// Those of the slices whose share of late packets is within their risk.
    pub fn late_within_risk(&self) -> u64 {
        let within = self
            .risks()
            .into_values()
            .filter(|it| it.late_packets as f64 <= it.risk * it.packets as f64);
        within.map(|it| it.late_packets).sum()
    }

    /// Whether packets were late, and the machine's stalls account for all that went wrong.
    pub fn is_late_only_in_stalls(&self) -> bool {
        self.late_packets > self.late_within_risk()
            && self.late_in_stalls == self.late_packets
            && self.failures().len() == 1
    }

    /// What went wrong, in words; empty if every promise was given and kept.
    pub fn failures(&self) -> Vec<String> {
        let named = |chosen: fn(&PhaseFlow) -> bool| {
            let names = self.flows().filter(|flow| chosen(flow)).map(|flow| &flow.name);
            names.collect::<BTreeSet<_>>().len() as u64
        };
        let counts = [
            (named(|flow| !flow.admitted), "flow", "refused"),
            (self.late_messages, "message", "late"),
            (self.late_packets.saturating_sub(self.late_within_risk()), "packet", "late"),
            (self.lost_packets, "packet", "lost"),
            (named(|flow| flow.starved), "flow", "below min_rate"),
            (self.unmeasured_packets, "packet", "not measured"),
        ];
        let words = |(count, noun, fate): (u64, &str, &str)| {
            format!("{count} {noun}{} {fate}", if count == 1 { "" } else { "s" })
        };
        counts.into_iter().filter(|(count, ..)| *count > 0).map(words).collect()
    }
}
