//! Agents and the controller, a message's latency apart.

use tcpslice_common::sender::News;
use tcpslice_common::units::Nanos;

use super::datapath::SimulatedNode;
use super::events::{ControlEvent, Event};
use super::world::{Node, World};
use crate::agent::Agent;
use crate::network::NodeId;
use crate::parity::Trouble;
use crate::protocol::{Features, Report, Update};

impl World<'_> {
    /// The daemons are up before the run begins.
    pub(super) fn start_control_plane(&mut self) {
        let now = self.now;
        for node in (0..self.network.nodes.len()).filter(|&it| !self.network.nodes[it].is_unmanaged)
        {
            self.control.nodes[node].agent = Some(Agent::default());
            if let Some((agent, mut datapath)) = self.agent(node)
                && let Ok(hello) = agent.connect(&mut datapath, now)
            {
                self.control.controller.connect_with(node, hello, Features::ALL, now);
            }
        }
        while let updates = self.drive_controller()
            && !updates.is_empty()
        {
            for (node, update) in updates {
                if let Some(report) = self.drive_agent(node, Some(update)) {
                    self.control.controller.report(node, report, now);
                }
            }
        }
        if let Trouble::Away { daemon, at } = self.trouble {
            let node = daemon.node().and_then(|name| self.network.node_named(name));
            self.events.push(at.nanos(), Event::Control(ControlEvent::Death(node)));
        }
    }

    pub(super) fn handle_control(&mut self, event: ControlEvent) {
        let control = &mut self.control;
        match event {
            ControlEvent::Wake(node) if control.nodes[node].wakes_at == Some(self.now) => {
                control.nodes[node].wakes_at = None;
                self.run_agent(node, None);
            }
            ControlEvent::Wake(_) => {}
            _ if control.has_died => {}
            ControlEvent::Death(None) => {
                control.has_died = true;
                control
                    .nodes
                    .iter_mut()
                    .flat_map(|node| &mut node.agent)
                    .for_each(Agent::disconnect);
            }
            ControlEvent::Death(Some(node)) => {
                control.nodes[node].agent = None;
                control.controller.disconnect(node);
            }
            ControlEvent::Update(node, update) => self.run_agent(node, Some(*update)),
            ControlEvent::Report(node, report) => {
                if control.nodes[node].agent.is_some() {
                    control.controller.report(node, *report, self.now);
                    self.run_controller();
                }
            }
            ControlEvent::Deadline => {
                control.wakes_at.take_if(|at| *at <= self.now);
                self.run_controller();
            }
        }
    }

    /// Planning takes no simulated time.
    fn drive_controller(&mut self) -> Vec<(NodeId, Update)> {
        let controller = &mut self.control.controller;
        controller.advance(self.now);
        while let Some(job) = controller.take_job() {
            controller.finish(job.run(), self.now);
        }
        let deadline = controller.deadline();
        if self.control.wakes_at.is_none_or(|at| deadline < at) {
            self.control.wakes_at = Some(deadline);
            self.events.push(deadline, Event::Control(ControlEvent::Deadline));
        }
        controller.take_updates(self.now)
    }

    fn run_controller(&mut self) {
        for (node, update) in self.drive_controller() {
            self.send_message(ControlEvent::Update(node, Box::new(update)));
        }
    }

    fn agent(&mut self, id: NodeId) -> Option<(&mut Agent, SimulatedNode<'_>)> {
        let (Node { agent, maps, .. }, slices) =
            (&mut self.control.nodes[id], &mut self.control.slices);
        let (ports, connections) = (&mut self.ports[..], &mut self.connections[..]);
        Some((
            agent.as_mut()?,
            SimulatedNode { id, now: self.now, maps, ports, connections, slices },
        ))
    }

    fn drive_agent(&mut self, node: NodeId, update: Option<Update>) -> Option<Report> {
        let now = self.now;
        let (agent, mut datapath) = self.agent(node)?;
        update.into_iter().for_each(|update| agent.receive(&mut datapath, update, now));
        let (report, deadline) = (agent.poll(&mut datapath, now), agent.deadline());
        self.wake_agent(node, deadline);
        let probed = std::mem::take(&mut self.control.nodes[node].maps.probed);
        probed.into_iter().for_each(|link| self.send_probe(link));
        report
    }

    fn run_agent(&mut self, node: NodeId, update: Option<Update>) {
        if let Some(report) = self.drive_agent(node, update) {
            self.send_message(ControlEvent::Report(node, Box::new(report)));
        }
    }

    pub(super) fn wake_agent(&mut self, id: NodeId, at: Nanos) {
        let node = &mut self.control.nodes[id];
        if node.wakes_at.is_none_or(|planned| at < planned) {
            node.wakes_at = Some(at);
            self.events.push(at, Event::Control(ControlEvent::Wake(id)));
        }
    }

    /// News that can wait is read when the agent next wakes by itself.
    pub(super) fn tell_agent(&mut self, index: usize, news: News) {
        let host = self.connections[index].host;
        if news != News::None && self.control.nodes[host].agent.is_some() {
            self.control.nodes[host].maps.events.push(index as u64);
            if news == News::Urgent {
                self.wake_agent(host, self.now);
            }
        }
    }
}
