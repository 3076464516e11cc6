//! What a run's links with a trace deliver, and what their agents take them to carry.

use std::collections::BTreeMap;

use anyhow::Result;
use tcpslice_common::units::Nanos;
use tcpslice_core::network::{LinkId, Network, opposite};
use tcpslice_core::results::{LineLog, LineResult};
use tcpslice_core::units::Data;
use tokio::runtime::Runtime;

use super::topology::interface_name;
use super::{Lab, wire};
use crate::api::{Address, Target};
use crate::netlink::Netlink;
use crate::system::{netns, now, runtime};

const PERIOD: Nanos = Nanos::from_millis(100);

pub struct Lines<'a> {
    network: &'a Network,
    log: LineLog,
    /// In the namespace of each link's far end, with what had arrived there before the run.
    far_ends: BTreeMap<LinkId, (Netlink, u64)>,
    controller: (Target, Runtime),
    start: Nanos,
    sample_at: Nanos,
}

impl<'a> Lines<'a> {
    /// The traces begin anew at `start`.
    pub fn begin(lab: &Lab, network: &'a Network, start: Nanos) -> Result<Self> {
        wire::start_traces(lab, start)?;
        let far_end = |link: LinkId| {
            let mut netlink =
                netns::inside(&lab.namespace(network.links[link].to)?, Netlink::open)?;
            let before = netlink.received_bytes(interface_name(network, opposite(link)))?;
            Ok((link, (netlink, before)))
        };
        let traced = (0..network.links.len()).filter(|&link| network.trace(link).is_some());
        Ok(Self {
            network,
            log: LineLog::new(network),
            far_ends: traced.map(far_end).collect::<Result<_>>()?,
            controller: (Target::new(Address::Unix(lab.socket()), None)?, runtime()?),
            start,
            sample_at: start + PERIOD,
        })
    }

    /// Call it often, until the run's traffic ends.
    pub fn sample(&mut self) {
        if self.far_ends.is_empty() || now() < self.sample_at {
            return;
        }
        self.sample_at = self.sample_at.max(now().since(PERIOD)) + PERIOD;
        // A run with stock senders has no controller.
        let (network, (target, runtime)) = (self.network, &self.controller);
        let links =
            runtime.block_on(target.status()).map(|status| status.links).unwrap_or_default();
        self.log.sample(network, now().since(self.start), |link| {
            let status = links.iter().find(|it| it.name == network.link_name(link));
            let delivered = self.far_ends.get_mut(&link).and_then(|(netlink, before)| {
                netlink
                    .received_bytes(interface_name(network, opposite(link)))
                    .ok()?
                    .checked_sub(*before)
            });
            (status.and_then(|it| it.capacity_bps), Data::from_bytes(delivered.unwrap_or_default()))
        });
    }

    pub fn finish(self) -> Vec<LineResult> {
        self.log.finish()
    }
}
