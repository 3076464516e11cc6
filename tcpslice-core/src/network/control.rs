//! The `[control]` table.

pub use tcpslice_common::marker::Marking;
use tcpslice_common::marker::labels::Labels;
use tcpslice_common::packet::overhead::Overhead;

use super::table::{Result, Value};
use super::text::{printable, suggest};
use super::{PriorityLevel, dscp_switches, keys};
use crate::units::{Data, Time};

/// One of a fixed set of words, in any letter case.
pub trait Keyword: Copy + PartialEq + 'static {
    const WORDS: &[(&str, Self)];

    fn word(self) -> &'static str {
        Self::WORDS.iter().find(|(_, value)| *value == self).map_or("", |(word, _)| word)
    }

    fn from_word(text: &str) -> std::result::Result<Self, String> {
        let plain = text.trim().to_lowercase().replace(['_', ' '], "-");
        let found = Self::WORDS.iter().find(|(word, _)| *word == plain);
        found.map(|&(_, value)| value).ok_or_else(|| {
            let fix = suggest(&plain, Self::WORDS.iter().map(|&(word, _)| word));
            format!("unknown value `{}`; {fix}", printable(text))
        })
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ControlMode {
    Twin,
    Reactive,
}

impl Keyword for ControlMode {
    const WORDS: &[(&str, Self)] = &[("twin", Self::Twin), ("reactive", Self::Reactive)];
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Bound {
    Fifo,
    Blind,
    Paper,
    PaperFluid,
    PaperCoarse,
}

impl Bound {
    /// The paper's formulas are estimates: traffic that keeps the rules can exceed them.
    pub fn is_sound(self) -> bool {
        matches!(self, Self::Fifo | Self::Blind)
    }
}

impl Keyword for Bound {
    const WORDS: &[(&str, Self)] = &[
        ("fifo", Self::Fifo),
        ("blind", Self::Blind),
        ("paper", Self::Paper),
        ("paper-fluid", Self::PaperFluid),
        ("paper-coarse", Self::PaperCoarse),
    ];
}

impl Keyword for Marking {
    const WORDS: &[(&str, Self)] = &[("diffused", Self::Diffused), ("random", Self::Random)];
}

#[derive(Clone, Debug, PartialEq)]
pub struct Control {
    pub mode: ControlMode,
    pub bound: Bound,
    pub marking: Marking,
    pub period: Time,
    pub step: StepFactors,
    pub utilization: f64,
    pub max_packet: Data,
    /// The utility that is lost for each Mbit/s between two flows on a link.
    pub fairness: f64,
    /// The most that a policer forgives beyond a slice's burst, because timers are late.
    pub tolerance: Data,
    /// An agent that takes longer to confirm a change is left behind.
    pub agent_timeout: Time,
    /// The most connections that the controller keeps track of.
    pub max_flows: usize,
    /// The most of them that one host may have, where the file says.
    pub max_flows_per_host: Option<usize>,
    /// The most connections of one host that may be admitted.
    pub max_grants_per_host: usize,
    /// From this many connections on, a domain is planned incrementally.
    pub large_domain: usize,
    /// The one-way delay between the controller and an agent, in the simulator.
    pub latency: Time,
    /// The most priority levels that the slices are sorted into.
    pub levels: usize,
    /// Paced flows leave the traffic of no slice as much as one of them gets, if it wants that.
    pub yields_to_best_effort: bool,
    /// Every slice's connections tell their peers which it is, and not only those of a cgroup's.
    pub names_slices: bool,
    /// For `dscp_switches`.
    #[doc(hidden)]
    pub labels: Labels,
    /// The largest of the links'.
    pub overhead: Data,
}

/// Under `reactive`, these multiply the descent's steps, as the paper's γ_e and γ_j set them.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct StepFactors {
    /// For the price of a link's capacity.
    pub link: f64,
    /// For the price of a flow's delay bound.
    pub delay: f64,
}

impl StepFactors {
    const USUAL: Self = Self { link: 1.0, delay: 1.0 };

    /// One number stands for both.
    fn parse(value: Value<'_>) -> Result<Self> {
        let factor = |value: Value<'_>| value.number(1e-4..=100.0);
        if value.open_table().is_err() {
            return factor(value).map(|both| Self { link: both, delay: both });
        }
        let table = value.table(keys::STEP)?;
        // A slice has a `delay` too, so an error names the whole key.
        let part = |key, whole| table.optional(key, |value| factor(value.named(whole)));
        Ok(Self {
            link: part("link", "step.link")?.unwrap_or(Self::USUAL.link),
            delay: part("delay", "step.delay")?.unwrap_or(Self::USUAL.delay),
        })
    }
}

/// Command-line flags that take precedence over the file.
#[derive(Clone, Copy, Debug, Default)]
pub struct Overrides {
    pub mode: Option<ControlMode>,
    pub bound: Option<Bound>,
    pub marking: Option<Marking>,
}

impl Default for Control {
    fn default() -> Self {
        let max_packet = Data::from_bytes(1518_u32);
        Self {
            mode: ControlMode::Twin,
            bound: Bound::Fifo,
            marking: Marking::Diffused,
            period: Time::from_millis(5.0),
            step: StepFactors::USUAL,
            utilization: 0.97,
            max_packet,
            fairness: 0.0,
            tolerance: max_packet * Self::TOLERATED_PACKETS,
            agent_timeout: Time::from_millis(200.0),
            max_flows: Self::MAX_FLOWS as usize,
            max_flows_per_host: None,
            max_grants_per_host: usize::MAX,
            large_domain: 500,
            latency: Time::from_millis(1.0),
            levels: 1,
            yields_to_best_effort: false,
            names_slices: false,
            labels: dscp_switches::USUAL_LABELS,
            overhead: Data::ZERO,
        }
    }
}

impl Control {
    /// The descent steps all prices together, and the coarse formula counts every flow.
    pub(crate) fn has_one_domain(&self) -> bool {
        self.mode == ControlMode::Reactive || self.bound == Bound::PaperCoarse
    }

    /// A sender that is descheduled bunches two packets, and catches up by half of a third.
    const TOLERATED_PACKETS: f64 = 2.0;

    /// A router's table holds two entries for each of these: its data and its ACKs.
    pub const MAX_FLOWS: u32 = 100_000;

    pub(super) fn parse(value: Value<'_>) -> Result<Self> {
        let table = value.table(keys::CONTROL)?;
        let default = Self::default();
        let time =
            |key: &str, least: f64| table.optional(key, |v| v.time(Time(least)..=Time(10.0)));
        let size = |key: &str, least: u32, most: u32| {
            table.optional(key, |v| v.data(Data::from_bytes(least)..=Data::from_bytes(most)))
        };
        let max_packet = size("max_packet", 64, 65_535)?.unwrap_or(default.max_packet);
        let count =
            |key: &str| table.optional(key, |v| Ok(v.integer(1..=Self::MAX_FLOWS)? as usize));
        let levels = table.optional("levels", |v| v.integer(1..=PriorityLevel::COUNT as u32))?;
        let utilization = table.optional("utilization", |v| v.number(0.01..=1.0))?;
        Ok(Self {
            mode: table.optional("mode", Value::keyword)?.unwrap_or(default.mode),
            bound: table.optional("bound", Value::keyword)?.unwrap_or(default.bound),
            marking: table.optional("marking", Value::keyword)?.unwrap_or(default.marking),
            period: time("period", 1e-5)?.unwrap_or(default.period),
            step: table.optional("step", StepFactors::parse)?.unwrap_or(default.step),
            utilization: utilization.unwrap_or(default.utilization),
            max_packet,
            fairness: table.optional("fairness", |v| v.number(0.0..=1e6))?.unwrap_or(0.0),
            tolerance: size("tolerance", 0, 100_000_000)?
                .unwrap_or(max_packet * Self::TOLERATED_PACKETS),
            agent_timeout: time("agent_timeout", 1e-2)?.unwrap_or(default.agent_timeout),
            max_flows: count("max_flows")?.unwrap_or(default.max_flows),
            max_flows_per_host: count("max_flows_per_host")?,
            max_grants_per_host: count("max_grants_per_host")?.unwrap_or(usize::MAX),
            large_domain: count("large_domain")?.unwrap_or(default.large_domain),
            latency: time("latency", 0.0)?.unwrap_or(default.latency),
            levels: levels.map_or(default.levels, |most| most as usize),
            yields_to_best_effort: table
                .optional("yield_to_best_effort", Value::flag)?
                .unwrap_or(false),
            names_slices: table.optional("name_slices", Value::flag)?.unwrap_or(false),
            labels: dscp_switches::labels(table)?,
            overhead: Data::ZERO,
        })
    }

    /// Unless the file says otherwise, a host leaves a tenth to the others.
    pub(crate) fn flows_per_host(&self) -> usize {
        self.max_flows_per_host.unwrap_or(self.max_flows - self.max_flows / 10)
    }

    #[doc(hidden)]
    pub fn charging(&self, overhead: Data) -> Overhead {
        Overhead {
            bytes: overhead.bytes() as u16,
            max_packet_bytes: self.max_packet.bytes() as u16,
        }
    }

    /// What policers charge, and senders pace for.
    pub(crate) fn charged(&self) -> Overhead {
        self.charging(self.overhead)
    }

    pub fn apply(&mut self, overrides: Overrides) {
        self.mode = overrides.mode.unwrap_or(self.mode);
        self.bound = overrides.bound.unwrap_or(self.bound);
        self.marking = overrides.marking.unwrap_or(self.marking);
    }

    /// A provisional flow's bound is one of TFA, and the flow borrows until its plan comes.
    pub(crate) fn keeps_headroom(&self) -> bool {
        self.bound == Bound::Fifo && self.mode == ControlMode::Twin
    }

    /// Whether the delay bounds hold at all times. `reactive` passes through unchecked states.
    pub fn guarantees(&self) -> bool {
        self.bound.is_sound() && self.mode == ControlMode::Twin
    }
}
