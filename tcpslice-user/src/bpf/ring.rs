//! A ring buffer of events, whose news can be awaited.

use std::os::fd::OwnedFd;

use anyhow::Result;
use aya::maps::{MapData, RingBuf};
use tcpslice_common::abi::Stored;
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;

use super::map::{from_bytes, ring_buffer};

pub struct Ring(AsyncFd<RingBuf<MapData>>);

impl Ring {
    pub fn new(map: OwnedFd) -> Result<Self> {
        let ring = ring_buffer(map)?;
        // SAFETY: the ring buffer owns its descriptor, and never closes or swaps it.
        Ok(Self(unsafe { AsyncFd::register_with_interest(ring, Interest::READABLE) }?))
    }

    /// Never ends without a ring. [`Self::take`] must follow.
    pub async fn news(ring: Option<&mut Self>) {
        if let Some(Self(ring)) = ring
            && let Ok(mut ready) = ring.readable_mut().await
        {
            return ready.clear_ready();
        }
        std::future::pending().await
    }

    pub fn take<T: Stored>(&mut self) -> Vec<T> {
        let ring = self.0.get_mut();
        std::iter::from_fn(|| ring.next().map(|event| from_bytes(&event))).flatten().collect()
    }
}
