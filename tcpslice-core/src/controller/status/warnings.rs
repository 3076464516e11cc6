//! What goes without a promise, though none is broken. Each warning names its slice, the cause,
//! and a sender where one is known.

use std::collections::BTreeMap;

use tcpslice_common::units::Nanos;

use super::FlowStatus;
use crate::controller::flows::pool_use::PoolUse;
use crate::controller::flows::untracked::{Cause, Group, Untracked};
use crate::controller::view::View;
use crate::network::SliceId;
use crate::units::Rate;

impl View<'_> {
    pub(super) fn pool_warnings(&self, flows: &[FlowStatus]) -> Vec<String> {
        let warning = |used: &PoolUse| {
            let id: SliceId = self.model.slice_with_id(used.latest.slice_id)?;
            let (slice, link) = (
                &self.model.network.slices[id].name,
                self.model.network.link_name(used.latest.link),
            );
            let latest =
                used.unpaced_sender(self.now).map(|sender| format!(", lately from {sender}"));
            if self.is_unwatched(id, used) {
                return Some(format!(
                    "slice {slice} has traffic on {link} that no agent paces{}: UDP, a host without \
                     an agent, or a connection that set its DSCP after connect; it is served first, \
                     but has no promise unless the slice has `messages`",
                    latest.unwrap_or_default()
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
                     messages behind it, have no promise; declare more, or raise max_rate if one \
                     sender passes that",
                    sender.unwrap_or_default()
                )
            })
        };
        let latecomers = self.uses.iter().filter_map(|used| {
            let slice = self.model.slice_with_id(used.latest.slice_id)?;
            let slice = &self.model.network.slices[slice];
            slice.messages.map(|_| &slice.name).zip(used.latecomer(self.now))
        });
        let latecomers = BTreeMap::from_iter(latecomers).into_iter().map(|(slice, sender)| {
            format!(
                "slice {slice} has a connection from {sender} whose DSCP was set after connect; its \
                 packets have the pool, but Nagle's algorithm can hold them in the socket; set the \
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
            Cause::MaxFlows => "the controller has its control.max_flows; raise that".to_owned(),
            Cause::MaxFlowsPerHost => {
                format!("{host} has its control.max_flows_per_host; raise that")
            }
        };
        let (slice, plural) =
            (slice.as_deref().unwrap_or("(none)"), if count == 1 { "" } else { "s" });
        format!(
            "slice {slice} has {count} connection{plural} from {address} as best effort: {cause}"
        )
    })
}
