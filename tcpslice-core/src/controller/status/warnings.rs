//! What goes without a promise, though none is broken. Each warning names its slice, the cause,
//! and a sender where one is known.

use std::collections::BTreeMap;

use tcpslice_common::units::Nanos;

use super::{FlowStatus, SliceStatus, UNWATCHED};
use crate::controller::flows::pool_use::PoolUse;
use crate::controller::flows::untracked::{Cause, Group, Untracked};
use crate::controller::view::View;
use crate::network::SliceId;
use crate::units::Rate;

impl View<'_> {
    pub(super) fn warnings(&self, slices: &[SliceStatus], flows: &[FlowStatus]) -> Vec<String> {
        let unwatched = slices.iter().enumerate().filter(|(_, slice)| slice.state == UNWATCHED);
        let unwatched = unwatched.map(|(id, _)| self.why_unwatched(id));
        unwatched.chain(self.pool_warnings(flows)).chain(self.unfollowed_lines()).collect()
    }

    fn why_unwatched(&self, id: SliceId) -> String {
        let (network, slice) = (&self.model.network, &self.model.network.slices[id]);
        let fix = "no pings are answered there; give the link's `probe`, or --probe, an address beyond \
             it that answers ping";
        let unpaced =
            self.uses_of(id).find_map(|it| Some((it.latest.link, it.unpaced_sender(self.now)?)));
        let stranger = unpaced.map(|(_, sender)| sender.ip()).filter(|&address| {
            self.model.owner_of(address).is_some_and(|node| network.nodes[node].is_unmanaged)
        });
        let is_provable = self.findings(id).iter().all(|finding| !finding.has_foreign_queue);
        match unpaced.filter(|_| slice.messages.is_none() && is_provable) {
            Some((link, sender)) => format!(
                "slice {} has traffic on {} that no agent paces, such as UDP, lately from \
                 {sender}; it is served first, but has no promise unless the slice has \
                 `messages`. Its delay is not measured either, as {fix}",
                slice.name,
                network.link_name(link)
            ),
            None => format!(
                "slice {} is served first, but no agent controls one queue on its path, and \
                 {fix}{}",
                slice.name,
                stranger
                    .map(|it| format!("; its traffic lately came from {it}, which runs no agent"))
                    .unwrap_or_default()
            ),
        }
    }

    fn pool_warnings(&self, flows: &[FlowStatus]) -> Vec<String> {
        let warning = |used: &PoolUse| {
            let id: SliceId = self.model.slice_with_id(used.latest.slice_id)?;
            let (slice, link) = (
                &self.model.network.slices[id].name,
                self.model.network.link_name(used.latest.link),
            );
            let latest =
                used.unpaced_sender(self.now).map(|sender| format!(", lately from {sender}"));
            let own = &self.model.network.slices[id];
            if own.messages.is_none()
                && !own.is_bulk
                && latest.is_some()
                && used.has_borrowed(self.now)
            {
                return Some(format!(
                    "slice {slice} has a flow on {link} that is too heavy to be served first, and \
                     that is not paced, so it loses packets when the link is full; if it is no \
                     transfer, declare `messages` to reserve room for it"
                ));
            }
            used.is_exceeded(self.now).then(|| {
                let own = flows.iter().filter(|it| it.slice == *slice && it.path.contains(&link));
                let busiest = own
                    .max_by(|a, b| a.measured_bps.0.total_cmp(&b.measured_bps.0))
                    .filter(|it| it.measured_bps > Rate::ZERO || latest.is_none());
                let sender = busiest.map(|it| format!(", mostly from {}", it.source)).or(latest);
                format!(
                    "slice {slice} has gone past its `messages` on {link}{}; the excess, and \
                     messages behind it, have no promise; `tcpslice suggest` prints values that \
                     are large enough",
                    sender.unwrap_or_default()
                )
            })
        };
        let latecomers = self.uses.iter().filter_map(|used| {
            let slice = self.model.slice_with_id(used.latest.slice_id)?;
            let slice = &self.model.network.slices[slice];
            Some(&slice.name).filter(|_| !slice.is_bulk).zip(used.latecomer(self.now))
        });
        // Both directions are seen. The last one stands, and the higher port is as a rule the client's.
        let mut latecomers = Vec::from_iter(latecomers);
        latecomers.sort_by_key(|(_, sender)| sender.port());
        let latecomers = BTreeMap::from_iter(latecomers).into_iter().map(|(slice, sender)| {
            format!(
                "slice {slice} has a connection from {sender} whose DSCP was set after connect; its \
                 packets have only the pool, and Nagle's algorithm can hold them in the socket; set the \
                 DSCP sooner, or match by port"
            )
        });
        self.uses.iter().filter_map(warning).chain(latecomers).collect()
    }
}

pub(crate) fn of_untracked(untracked: &Untracked, now: Nanos) -> impl Iterator<Item = String> {
    untracked.counts(now).into_iter().map(|(Group { slice, host, address, cause }, count)| {
        let cause = match cause {
            Cause::Address => {
                format!("the file does not give that address to {host}; add it under [addresses]")
            }
            Cause::MaxFlows => {
                "the controller has reached control.max_flows; raise that".to_owned()
            }
            Cause::MaxFlowsPerHost => {
                format!("{host} has reached control.max_flows_per_host; raise that")
            }
        };
        let (slice, plural) =
            (slice.as_deref().unwrap_or("(none)"), if count == 1 { "" } else { "s" });
        format!(
            "slice {slice} has {count} connection{plural} from {address} as best effort: {cause}"
        )
    })
}
