//! The lines whose rate varies, over a run.

use serde::Serialize;
use tcpslice_common::units::Nanos;

use crate::network::{LinkId, Network};
use crate::units::{Data, Rate, Time};

/// One direction of a link that has a trace.
#[derive(Clone, Debug, Serialize)]
pub struct LineResult {
    pub link: String,
    /// Both are means over the run.
    pub capacity_bps: Rate,
    pub throughput_bps: Rate,
    #[serde(skip)]
    pub id: LinkId,
    #[serde(skip)]
    pub samples: Vec<LineSample>,
}

#[derive(Clone, Copy, Debug)]
pub struct LineSample {
    pub end: Time,
    /// The trace's.
    pub capacity: Rate,
    /// The agent's, where the link's rate is a range.
    pub estimate: Option<Rate>,
    pub throughput: Rate,
}

/// Each line's result so far, with the time and the count of its latest sample.
pub struct LineLog(Vec<(LineResult, Nanos, Data)>);

impl LineLog {
    pub fn new(network: &Network) -> Self {
        let traced = (0..network.links.len()).filter(|&id| network.trace(id).is_some());
        let (capacity_bps, throughput_bps) = (Rate::ZERO, Rate::ZERO);
        let result = |id| LineResult {
            link: network.link_name(id),
            capacity_bps,
            throughput_bps,
            id,
            samples: Vec::new(),
        };
        Self(traced.map(|id| (result(id), Nanos(0), Data::ZERO)).collect())
    }

    /// `look` gives a link's estimate, and all that it has delivered since the start of the run.
    pub fn sample(
        &mut self,
        network: &Network,
        now: Nanos,
        mut look: impl FnMut(LinkId) -> (Option<Rate>, Data),
    ) {
        for (line, sampled_at, before) in self.0.iter_mut().filter(|it| now > it.1) {
            let Some(trace) = network.trace(line.id) else { continue };
            let (estimate, delivered) = look(line.id);
            line.samples.push(LineSample {
                end: now.into(),
                capacity: trace.rate_within(*sampled_at, now),
                estimate,
                throughput: (delivered - *before) / Time::from(now.since(*sampled_at)),
            });
            line.capacity_bps = trace.rate_within(Nanos(0), now);
            line.throughput_bps = delivered / Time::from(now);
            (*sampled_at, *before) = (now, delivered);
        }
    }

    pub fn finish(self) -> Vec<LineResult> {
        self.0.into_iter().map(|(line, ..)| line).collect()
    }
}
