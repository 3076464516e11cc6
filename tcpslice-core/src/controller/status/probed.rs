//! What the probes say of a slice's promise.

use crate::controller::tunables::STACK_ALLOWANCE;
use crate::controller::view::View;
use crate::controller::watch::Finding;
use crate::network::{LinkId, SliceId};

impl View<'_> {
    /// One for each path that its unpaced traffic has lately taken.
    pub(super) fn findings(&self, slice: SliceId) -> Vec<Finding> {
        let network = &self.model.network;
        self.watch.of_slice(network, self.agents, network.slices[slice].terms().slice_id)
    }

    pub(super) fn finding_on(&self, links: &[LinkId]) -> Finding {
        self.watch.of_lines(self.agents, links)
    }

    /// In words, if the finding breaks the slice's promise.
    pub(super) fn why_probed_late(&self, slice: SliceId, finding: &Finding) -> Option<String> {
        let network = &self.model.network;
        let promised = network.slices[slice].promised_delay();
        let delay = finding.delay.filter(|delay| *delay > promised + STACK_ALLOWANCE)?;
        let (node, target) = finding.worst.as_ref()?;
        let next_hop =
            || format!("its next hop on {}", target.interface.as_deref().unwrap_or_default());
        Some(format!(
            "pings from {} to {} put its delay at about {:.1} ms, where {promised} is promised; \
             if the line carries less than its rate, lower that rate, and if the path is this \
             long when idle, raise the slice's delay",
            network.nodes[*node].name,
            target.address.map_or_else(next_hop, |address| address.to_string()),
            delay.millis()
        ))
    }

    /// Whether only a probe can vouch for traffic with this finding.
    pub(super) fn needs_probes(&self, slice: SliceId, finding: &Finding) -> bool {
        self.model.network.slices[slice].messages.is_none() || finding.has_foreign_queue
    }
}
