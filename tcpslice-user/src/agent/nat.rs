//! Answers the controller's questions about this node's NAT, and its rated links.

use std::io;

use tcpslice_common::flow::FlowKey;
use tcpslice_common::units::Nanos;
use tcpslice_core::protocol::Sighting;

use super::marker::Marker;
use crate::netlink::conntrack::Conntrack;

#[derive(Default)]
pub struct Sightings {
    conntrack: Option<Conntrack>,
    has_complained: bool,
    unreported: Vec<Sighting>,
}

impl Sightings {
    pub fn answer(&mut self, questions: &[FlowKey], marker: Option<&Marker>, now: Nanos) {
        if self.conntrack.is_none() && !questions.is_empty() {
            self.conntrack = Conntrack::open().inspect_err(|it| self.complain(it)).ok().flatten();
        }
        for &arrives in questions {
            let leaves = self.conntrack.as_mut().map_or(Ok(arrives), |it| it.translate(arrives));
            let leaves = leaves.inspect_err(|error| self.complain(error)).unwrap_or(arrives);
            let crossing = marker.and_then(|marker| marker.crossing(leaves));
            let tunnel_bytes = crossing.map_or(0, |it| it.tunnel_bytes);
            let crossed = crossing.map(|it| (it.port, now.since(Nanos(it.seen_ns))));
            if leaves != arrives || marker.is_some() {
                self.unreported.push(Sighting { arrives, leaves, tunnel_bytes, crossed });
            }
        }
    }

    pub fn take(&mut self) -> Vec<Sighting> {
        std::mem::take(&mut self.unreported)
    }

    /// No fault of the node's, which may well have no NAT.
    fn complain(&mut self, error: &io::Error) {
        if !std::mem::replace(&mut self.has_complained, true) {
            tracing::warn!(
                "cannot ask connection tracking ({error}), so slices will not work through a NAT on \
                 this node; load the module nf_conntrack_netlink"
            );
        }
    }
}
