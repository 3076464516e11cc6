//! All that a run holds. The files that act on it call only those before them in this order:
//! `probes`, `control_plane`, `links`, `transport`, `workload`.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::sync::Arc;

use rand_chacha::ChaCha8Rng;
use rustc_hash::FxHashMap;
use tcpslice_common::units::Nanos;

use super::clients::Clients;
use super::connection::Connection;
use super::datapath::Maps;
use super::events::{ControlEvent, Event, Events};
use super::packet::Framing;
use super::port::Port;
use crate::agent::Agent;
use crate::controller::Controller;
use crate::network::{Network, Path};
use crate::parity::Trouble;
use crate::protocol::SliceSetup;
use crate::results::{LineLog, Recorder, Timeline};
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
    pub line_log: LineLog,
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

#[derive(Default)]
pub(super) struct Node {
    /// `None` on an unmanaged node, or once it has died.
    pub agent: Option<Agent>,
    pub maps: Maps,
    /// The earliest `Wake` that is set.
    pub wakes_at: Option<Nanos>,
}

pub(super) struct ControlPlane {
    pub controller: Controller,
    pub has_died: bool,
    /// The earliest `Deadline` that is set.
    pub wakes_at: Option<Nanos>,
    pub nodes: Vec<Node>,
    /// By slice id.
    pub slices: FxHashMap<u32, SliceSetup>,
}

impl ControlPlane {
    pub fn new(controller: Controller) -> Self {
        let nodes = controller.network().nodes.iter().map(|_| Node::default()).collect();
        Self { controller, has_died: false, wakes_at: None, nodes, slices: FxHashMap::default() }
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
}
