//! How bursty each slice is on each of a node's rated links.

use std::collections::{BTreeMap, BTreeSet};

use tcpslice_common::units::Nanos;

use super::datapath::Datapath;
use super::sampling::BurstSampler;
use super::tunables::BURST_PERIOD;
use crate::network::LinkId;
use crate::protocol::{Observed, Setup};

#[derive(Default)]
pub(super) struct SliceBursts {
    /// By link and slice id.
    all: BTreeSet<(LinkId, u32)>,
    /// For those that have had traffic, each with its latest report.
    samplers: BTreeMap<(LinkId, u32), (BurstSampler, Option<Observed>)>,
    sampled_at: Nanos,
}

impl SliceBursts {
    /// All that stay are reported afresh, as a new controller needs.
    pub fn configure(&mut self, setup: &Setup) {
        let on_link = |link: LinkId| setup.slices.iter().map(move |slice| (link, slice.slice_id));
        self.all = setup.ports.iter().flat_map(|port| on_link(port.link)).collect();
        self.samplers.retain(|key, _| self.all.contains(key));
        self.samplers.values_mut().for_each(|(_, reported)| *reported = None);
    }

    /// The links' own sampling wakes the agent often enough for this.
    pub fn collect(
        &mut self,
        datapath: &mut impl Datapath,
        now: Nanos,
    ) -> Vec<((LinkId, u32), Observed)> {
        let span = now.since(self.sampled_at);
        if span < BURST_PERIOD {
            return Vec::new();
        }
        self.sampled_at = now;
        for &(link, slice_id) in &self.all {
            // The first span after a pause of the agent's would pass many seconds off as one.
            let bursts =
                datapath.take_bursts(link, slice_id).filter(|_| span.0 < 2 * BURST_PERIOD.0);
            if let Some(bursts) = bursts.filter(|bursts| bursts.bytes > 0) {
                self.samplers.entry((link, slice_id)).or_default().0.add(&bursts, span.into());
            }
        }
        let news = self.samplers.iter_mut().filter_map(|(&key, (sampler, reported))| {
            let observed = sampler.observed();
            (reported.replace(observed) != Some(observed)).then_some((key, observed))
        });
        news.collect()
    }
}
