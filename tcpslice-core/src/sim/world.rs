//! All that a run holds. The files that act on it call only those before them in this order:
//! `links`, `control_plane`, `transport`, `workload`.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::sync::Arc;

use rand_chacha::ChaCha8Rng;
use rustc_hash::FxHashMap;
use tcpslice_common::flow::FlowKey;
use tcpslice_common::units::Nanos;

use super::clients::Clients;
use super::connection::Connection;
use super::events::{ControlEvent, Event, Events};
use super::packet::Framing;
use super::port::Port;
use crate::agent::sampling::SOURCE_PERIOD;
use crate::controller::Controller;
use crate::network::{Network, NodeId, Path};
use crate::parity::Trouble;
use crate::protocol::{Report, SliceSetup};
use crate::results::{Recorder, Timeline};
use crate::units::Time;

pub(super) struct World<'a> {
    pub network: &'a Network,
    pub timeline: &'a Timeline,
    pub now: Nanos,
    pub events: Events,
    pub dice: ChaCha8Rng,
    /// By link.
    pub ports: Vec<Port>,
    pub framing: Framing,
    /// The background traffic's, and then the others in the order of their opening.
    pub connections: Vec<Connection>,
    pub workload: Workload,
    pub control: ControlPlane,
    pub recorder: Recorder<'a>,
    pub trouble: Trouble,
    pub dropped: u64,
    pub lost: u64,
}

/// One of the file's flows.
pub(super) struct Writer {
    pub client: SocketAddr,
    pub server: SocketAddr,
    pub way_back: Arc<Path>,
    pub late: Nanos,
    pub write_times: Box<dyn Iterator<Item = Time>>,
    /// Its connection, unless each message has its own.
    pub connection: Option<usize>,
}

pub(super) struct Workload {
    pub writers: Vec<Writer>,
    /// The one that has been free for longest comes first.
    pub free_ports: VecDeque<u16>,
    pub end: Nanos,
    /// Connections that are open or yet to open, and flows that have more to write.
    pub unfinished: usize,
    /// With these, the replies decide when each flow writes, and the file does not.
    pub clients: Option<Clients>,
}

impl Workload {
    pub fn is_over(&self) -> bool {
        self.unfinished == 0 || self.clients.as_ref().is_some_and(Clients::are_done)
    }
}

pub(super) struct ControlPlane {
    pub controller: Controller,
    pub by_key: FxHashMap<FlowKey, usize>,
    /// The sliced connections that are open.
    pub open: Vec<usize>,
    /// By slice id.
    pub slices: FxHashMap<u32, SliceSetup>,
    /// By node.
    pub applied: Vec<u64>,
    pub meter_period: Nanos,
    /// The earliest `Deadline` that is set.
    pub wakes_at: Option<Nanos>,
    /// By node: its agent is dead, or the controller is.
    pub is_cut_off: Vec<bool>,
}

impl ControlPlane {
    pub fn new(controller: Controller) -> Self {
        let applied = vec![0; controller.network().nodes.len()];
        Self {
            controller,
            is_cut_off: vec![false; applied.len()],
            by_key: FxHashMap::default(),
            open: Vec::new(),
            slices: FxHashMap::default(),
            applied,
            meter_period: SOURCE_PERIOD,
            wakes_at: None,
        }
    }

    pub fn add_source(&mut self, key: FlowKey, connection: usize) {
        self.by_key.insert(key, connection);
        self.open.push(connection);
    }
}

impl World<'_> {
    pub(super) fn send_message(&mut self, message: ControlEvent) {
        self.events.push(self.now + self.network.control.latency.nanos(), Event::Control(message));
    }

    /// Plans the client's next request, if it has one.
    pub(super) fn ask(&mut self, client: usize) {
        if let Some(pause) = self.workload.clients.as_mut().and_then(|it| it.ask(client)) {
            self.events
                .push(self.now + pause + self.workload.writers[client].late, Event::Write(client));
        }
    }

    pub(super) fn post(&mut self, node: NodeId, report: Report) {
        let report = Report { applied: self.control.applied[node], ..report };
        self.send_message(ControlEvent::Report(node, Box::new(report)));
    }
}
