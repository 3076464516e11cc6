//! Which rated link each connection has left this node by, and the marker's news of strays.

use std::io;

use anyhow::Result;
use aya::maps::{MapData, RingBuf};
use tcpslice_common::crossing::{Crossing, PortId, Stray};
use tcpslice_common::flow::FlowKey;
use tcpslice_common::marker::{Policy, Role};
use tcpslice_common::units::Nanos;
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;

use crate::bpf::Object;
use crate::bpf::map::{Map, from_bytes, ring_buffer};

pub struct Crossings(Map<FlowKey, Crossing>);

impl Crossings {
    pub fn new(object: &Object) -> Result<Self> {
        object.map("ts_crossings").map(Self)
    }

    pub fn get(&self, flow: &FlowKey) -> Option<Crossing> {
        self.0.get(flow)
    }

    /// Call it once these policies have come and gone.
    pub fn follow(
        &self,
        added: &[(FlowKey, Policy)],
        removed: &[(FlowKey, Policy)],
        now: Nanos,
    ) -> io::Result<()> {
        // One on another link is what the connection has strayed to.
        let stale = removed
            .iter()
            .filter(|(flow, policy)| self.get(flow).is_some_and(|it| it.port == policy.port));
        self.0.remove_all(&stale.map(|(flow, _)| *flow).collect::<Vec<_>>())?;
        let bound = added.iter().filter(|(_, policy)| policy.port != PortId::ANY);
        self.0.set_all(bound.map(|(flow, policy)| {
            // A policy for ACKs knows of no tunnel, and their sender may be yet to be asked about.
            let seen = if policy.role == Role::Acks { self.get(flow) } else { None };
            let tunnel_bytes = seen.map_or(policy.tunnel_bytes, |it| it.tunnel_bytes);
            (*flow, Crossing::policed(policy.port, tunnel_bytes, now))
        }))
    }
}

pub struct Strays(AsyncFd<RingBuf<MapData>>);

impl Strays {
    pub fn new(object: &Object) -> Result<Self> {
        let ring = ring_buffer(object.map_fd("ts_strays")?)?;
        // SAFETY: the ring buffer owns its descriptor, and never closes or swaps it.
        Ok(Self(unsafe { AsyncFd::register_with_interest(ring, Interest::READABLE) }?))
    }

    /// [`Self::take`] must follow.
    pub async fn news(&mut self) {
        match self.0.readable_mut().await {
            Ok(mut ready) => ready.clear_ready(),
            Err(_) => std::future::pending().await,
        }
    }

    pub fn take(&mut self) -> Vec<Stray> {
        let ring = self.0.get_mut();
        std::iter::from_fn(|| ring.next().map(|event| from_bytes(&event))).flatten().collect()
    }
}
