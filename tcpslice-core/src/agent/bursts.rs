//! How bursty each slice is on each of a node's rated links.

use std::collections::BTreeMap;

use tcpslice_common::units::Nanos;

use super::datapath::Datapath;
use super::sampling::BurstSampler;
use super::tunables::BURST_PERIOD;
use crate::network::LinkId;
use crate::protocol::{Observed, Setup};

#[derive(Default)]
pub(super) struct SliceBursts {
    /// By link and slice id: all that the slice had sent there by the latest sample, transfers too.
    sent_bytes: BTreeMap<(LinkId, u32), u64>,
    /// For those that have had traffic, each with its latest report.
    samplers: BTreeMap<(LinkId, u32), (BurstSampler, Option<Observed>)>,
    sampled_at: Nanos,
}

impl SliceBursts {
    /// All that stay are reported afresh, as a new controller needs.
    pub fn configure(&mut self, setup: &Setup) {
        let on_link = |link: LinkId| setup.slices.iter().map(move |slice| (link, slice.slice_id));
        let keys = setup.ports.iter().flat_map(|port| on_link(port.link));
        let known = |key| (key, self.sent_bytes.get(&key).copied().unwrap_or(u64::MAX));
        self.sent_bytes = keys.map(known).collect();
        self.samplers.retain(|key, _| self.sent_bytes.contains_key(key));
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
        for (&(link, slice_id), before) in &mut self.sent_bytes {
            // The first span after a pause of the agent's would pass many seconds off as one.
            let bursts =
                datapath.take_bursts(link, slice_id).filter(|_| span.0 < 2 * BURST_PERIOD.0);
            if let Some(bursts) = bursts.filter(|bursts| bursts.bytes > 0) {
                self.samplers.entry((link, slice_id)).or_default().0.add(&bursts, span.into());
            }
            let total = datapath.pool_use(link, slice_id).map_or(0, |used| used.sent_bytes);
            let sent_bytes = total.saturating_sub(std::mem::replace(before, total));
            if let Some((sampler, _)) = self.samplers.get_mut(&(link, slice_id)) {
                sampler.note_transfer(bursts.is_some_and(|it| sent_bytes / 2 > it.bytes));
            }
        }
        let news = self.samplers.iter_mut().filter_map(|(&key, (sampler, reported))| {
            let observed = sampler.observed();
            (reported.replace(observed) != Some(observed)).then_some((key, observed))
        });
        news.collect()
    }
}
