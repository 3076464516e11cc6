//! Asks the node's connection tracking what its NAT makes of a flow.

use std::io;

use tcpslice_common::packet::flow::FlowKey;

use crate::netlink::conntrack::Conntrack;

#[derive(Default)]
pub struct Nat {
    conntrack: Option<Conntrack>,
    has_complained: bool,
}

impl Nat {
    pub fn translate(&mut self, arrives: FlowKey) -> FlowKey {
        self.ask(arrives).unwrap_or_else(|error| {
            // No fault of the node's, which may well have no NAT.
            if !std::mem::replace(&mut self.has_complained, true) {
                tracing::warn!(
                    "cannot ask connection tracking ({error}), so slices will not work through a NAT \
                     on this node; load the module nf_conntrack_netlink"
                );
            }
            arrives
        })
    }

    fn ask(&mut self, arrives: FlowKey) -> io::Result<FlowKey> {
        if self.conntrack.is_none() {
            self.conntrack = Conntrack::open()?;
        }
        self.conntrack.as_mut().map_or(Ok(arrives), |conntrack| conntrack.translate(arrives))
    }
}
