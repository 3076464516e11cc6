//! Which connections belong to a slice.

use zerocopy::{Immutable, IntoBytes, TryFromBytes};

use super::terms::Terms;
use crate::packet::flow::{Address, FlowKey};

/// For each protocol.
pub const MAX_RULES: u32 = 10_000;

#[repr(C, align(8))]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, TryFromBytes, IntoBytes, Immutable)]
pub struct Prefix {
    pub address: Address,
    pub mask: Address,
}

impl Prefix {
    pub fn new(address: Address, length_bits: u8) -> Self {
        let mask = u128::MAX.checked_shl(128_u32.saturating_sub(length_bits.into())).unwrap_or(0);
        let address = u128::from_be_bytes(address) & mask;
        Self { address: address.to_be_bytes(), mask: mask.to_be_bytes() }
    }

    pub fn contains(&self, address: &Address) -> bool {
        u128::from_ne_bytes(*address) & u128::from_ne_bytes(self.mask)
            == u128::from_ne_bytes(self.address)
    }

    pub fn overlaps(&self, other: &Self) -> bool {
        self.contains(&other.address) || other.contains(&self.address)
    }
}

#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, TryFromBytes, IntoBytes, Immutable)]
pub struct Rule {
    pub clients: Prefix,
    pub servers: Prefix,
    /// Bit n is set if DSCP n matches.
    pub dscp_set: u64,
    pub first_port: u32,
    pub last_port: u32,
    pub terms: Terms,
}

impl Rule {
    pub const ANY_DSCP: u64 = u64::MAX;

    /// `request` runs from the client to the server.
    pub fn matches(&self, request: &FlowKey, dscp: u8) -> bool {
        self.matches_endpoints(request) && self.has_dscp(dscp)
    }

    pub fn matches_endpoints(&self, request: &FlowKey) -> bool {
        self.joins(request, false)
    }

    pub fn has_dscp(&self, dscp: u8) -> bool {
        self.dscp_set >> (dscp % 64) & 1 == 1
    }

    #[inline(always)]
    pub(super) fn joins(&self, flow: &FlowKey, is_reply: bool) -> bool {
        let (client, server, port) = match is_reply {
            false => (&flow.source, &flow.destination, flow.destination_port),
            true => (&flow.destination, &flow.source, flow.source_port),
        };
        (self.first_port..=self.last_port).contains(&u32::from(port))
            && self.clients.contains(client)
            && self.servers.contains(server)
    }

    pub fn overlaps(&self, other: &Self) -> bool {
        self.first_port <= other.last_port
            && other.first_port <= self.last_port
            && self.dscp_set & other.dscp_set != 0
            && self.clients.overlaps(&other.clients)
            && self.servers.overlaps(&other.servers)
    }
}
