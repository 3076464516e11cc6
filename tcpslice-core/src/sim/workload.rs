//! The file's traffic: when each connection opens, what is written to it, and when it closes.

use std::net::SocketAddr;
use std::sync::Arc;

use rand::Rng;
use tcpslice_common::abi::SourceRecord;
use tcpslice_common::host::messages::Declared;
use tcpslice_common::packet::flow::FlowKey;
use tcpslice_common::sender::{News, Sender};
use tcpslice_common::units::{Bps, Nanos};

use super::application::Application;
use super::connection::{Connection, Law, Sliced};
use super::cubic::Cubic;
use super::events::Event;
use super::world::{Workload, World, Writer};
use crate::network::{BackgroundKind, LinkId, ListedFlow, Network, NodeId, PathFinder, Protocol};
use crate::parity::Contender;
use crate::results::Conduct;
use crate::units::Time;

/// Each open connection needs a source port of its own.
const MOST_FLOWS: usize = 60_000;
/// Each is remembered to the end of the run.
const MOST_CONNECTIONS: usize = 500_000;

/// Flows start up to this much late, so that the seed decides how their packets interleave.
const START_JITTER: Nanos = Nanos::from_micros(100);

/// Messages that are under way when their flow stops get this long beyond their promise.
const LINGER: Nanos = Nanos::from_millis(1_000);

impl Workload {
    /// Also returns the connections of the background traffic.
    pub fn new(network: &Network, end: Time) -> Result<(Self, Vec<Connection>), String> {
        if network.flows.len() > MOST_FLOWS {
            return Err(format!("the simulator takes at most {MOST_FLOWS} flows"));
        }
        let reconnecting = network.flows.iter().filter(|flow| reconnects(flow));
        if reconnecting.flat_map(|flow| flow.write_times(end)).nth(MOST_CONNECTIONS).is_some() {
            return Err(format!(
                "the simulator opens at most {MOST_CONNECTIONS} connections for `reconnect`; \
                 shorten the run with --duration, or raise `every`"
            ));
        }
        let mut finder = PathFinder::new(network);
        let mut writers = Vec::new();
        for flow in &network.flows {
            if !flow.demand.is_finite()
                && network.slices[flow.slice].is_unlimited_on(&flow.route.path)
            {
                return Err(format!(
                    "nothing limits flow `{}`; give it a `demand`, its slice a `max_rate`, or a link \
                     on its path a `rate`",
                    flow.name
                ));
            }
            let address = |node: NodeId, port: u16| {
                Some(SocketAddr::new(network.addresses_of(node).next()?, port))
            };
            let rule = network.slices[flow.slice].rules.first();
            let (client, server) = address(flow.route.from, 0)
                .zip(rule.and_then(|rule| address(flow.route.to, rule.first_port as u16)))
                .ok_or("the simulator has run out of ports for slices")?;
            writers.push(Writer {
                client,
                server,
                way_back: finder.path(network, flow.route.to, flow.route.from).unwrap_or_default(),
                late: Nanos(0),
                write_times: Box::new(flow.write_times(end)),
                connection: None,
            });
        }
        let mut background = Vec::new();
        let is_limit =
            |&link: &LinkId| network.links[link].is_rated() || network.trace(link).is_some();
        for (traffic, index) in network.background.iter().zip(network.flows.len()..) {
            let law = match traffic.kind {
                BackgroundKind::Cubic if !traffic.route.path.links.iter().any(is_limit) => {
                    return Err(format!(
                        "`{}` crosses no rated link, so nothing would limit it",
                        traffic.name
                    ));
                }
                BackgroundKind::Cubic => Law::Cubic(Cubic::NEW),
                BackgroundKind::Udp => Law::Udp(traffic.rate.bps()),
            };
            let way_back =
                finder.path(network, traffic.route.to, traffic.route.from).unwrap_or_default();
            let connection = Connection::new(index, law, &traffic.route, way_back, end.nanos());
            background.push(Connection { application: Some(Application::GREEDY), ..connection });
        }
        let unfinished = writers.len() + background.len();
        let free_ports = (1..=u16::MAX).collect();
        Ok((Self { writers, free_ports, end: end.nanos(), unfinished, clients: None }, background))
    }
}

fn reconnects(flow: &ListedFlow) -> bool {
    flow.writes.is_some_and(|writes| writes.reconnect)
}

impl World<'_> {
    pub(super) fn start_workload(&mut self) {
        let flows = self.network.flows.iter();
        let mut lates: Vec<Nanos> =
            flows.clone().map(|_| Nanos(self.dice.next_u64() % START_JITTER.0)).collect();
        // Where not all fit, the controller must meet them in the order in which `plan` admits them.
        lates.sort_unstable();
        for (index, (flow, late)) in flows.zip(lates).enumerate() {
            self.workload.writers[index].late = late;
            self.events
                .push(flow.route.start.nanos().min(self.workload.end) + late, Event::Start(index));
        }
        for index in 0..self.connections.len() {
            let late = Nanos(self.dice.next_u64() % START_JITTER.0);
            self.wake_at(index, self.connections[index].start + late);
        }
    }

    pub(super) fn start_flow(&mut self, flow: usize) {
        if !reconnects(&self.network.flows[flow]) {
            self.workload.writers[flow].connection = self.open(flow);
        }
        self.ask(flow);
        self.await_next_message(flow);
    }

    fn await_next_message(&mut self, flow: usize) {
        if self.workload.clients.is_some() {
            return;
        }
        let writer = &mut self.workload.writers[flow];
        if let Some(time) = writer.write_times.next() {
            return self.events.push(time.nanos() + writer.late, Event::Write(flow));
        }
        self.workload.unfinished -= 1;
        if let Some(index) = writer.connection {
            self.end_at(index, self.connections[index].stop);
        }
    }

    pub(super) fn write_message(&mut self, flow: usize) {
        let (kept, now) = (self.workload.writers[flow].connection, self.now);
        match kept.or_else(|| self.open(flow)).zip(self.network.flows[flow].writes) {
            Some((index, writes)) => {
                let size = self.workload.clients.as_ref().map_or(writes.size, |it| it.size(flow));
                self.connections[index].stream.write_message(size.bytes(), now);
                self.send(index);
                if kept.is_none() {
                    self.end_at(index, now);
                }
            }
            None => self.recorder.record_message(flow, now, None),
        }
        self.await_next_message(flow);
    }

    /// `None` if no port is free. The handshake takes no time.
    fn open(&mut self, flow_index: usize) -> Option<usize> {
        let (flow, writer) = (&self.network.flows[flow_index], &self.workload.writers[flow_index]);
        let (way_back, late) = (Arc::clone(&writer.way_back), writer.late);
        let clients = self.workload.clients.as_ref();
        let is_in_slice = clients.is_none_or(|clients| clients.contender == Contender::Slice);
        let law = match flow.protocol {
            _ if is_in_slice && self.network.is_paced(flow) => self.new_source(flow_index)?,
            Protocol::Tcp => Law::Cubic(Cubic::NEW),
            Protocol::Udp => Law::Udp(Bps::MAX),
        };
        let mut connection =
            Connection::new(flow_index, law, &flow.route, way_back, self.workload.end);
        let index = self.connections.len();
        connection.slice_id = is_in_slice.then(|| self.network.slices[flow.slice].terms().slice_id);
        connection.reroute.clone_from(&flow.reroute);
        connection.receiver.is_stock = self.network.nodes[flow.route.to].is_unmanaged;
        connection.application = flow.writes.is_none().then(|| Application::of(flow));
        // It must outlast its last message, which is as late as its start.
        connection.stop = connection.stop + if flow.writes.is_some() { late } else { Nanos(0) };
        let news = if connection.sliced().is_some() { News::CanWait } else { News::None };
        self.connections.push(connection);
        self.workload.unfinished += 1;
        self.pass_handshake(index);
        self.send(index);
        self.tell_agent(index, news);
        Some(index)
    }

    fn new_source(&mut self, flow_index: usize) -> Option<Law> {
        let (flow, writer) = (&self.network.flows[flow_index], &self.workload.writers[flow_index]);
        let client = SocketAddr::new(writer.client.ip(), self.workload.free_ports.pop_front()?);
        let terms = self.network.slices[flow.slice].terms();
        let declared = self.control.slices.get(&terms.slice_id).map(|slice| slice.declared);
        let mut record =
            SourceRecord { flow: FlowKey::new(client, writer.server), ..SourceRecord::default() };
        let has_ecn = !self.network.nodes[flow.route.to].is_unmanaged;
        Sender::open(
            &mut record,
            &terms,
            has_ecn,
            declared.as_ref().filter(|_| !flow.ignores_marks),
        );
        record.law.await_grant(self.now);
        Some(Law::Sliced(Box::new(Sliced {
            promise: self.network.promise(
                &self.network.slices[flow.slice],
                self.network.gentle_rate(flow.route.from),
            ),
            watch: Default::default(),
            record,
            grant: None,
            declared: declared.unwrap_or(Declared::NONE),
            may_borrow: false,
            sender: Sender::default(),
            conduct: Conduct::of(self.network, flow),
            ignores_marks: flow.ignores_marks,
        })))
    }

    /// Its application writes no more after `stop`, and waits only so long for what is under way.
    fn end_at(&mut self, index: usize, stop: Nanos) {
        let connection = &mut self.connections[index];
        connection.stop = stop;
        let flow = &self.network.flows[connection.flow];
        self.events.push(stop.max(self.now), Event::Send(index));
        // A client waits for its reply however long that takes.
        if self.workload.clients.is_some() {
            return;
        }
        let promise = self.network.slices[flow.slice].delay.nanos();
        let linger = if flow.writes.is_some() { LINGER } else { Nanos(0) };
        self.events.push(stop.max(self.now) + promise + linger, Event::Reset(index));
    }
}
