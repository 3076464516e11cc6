//! The agent: writes what the controller decides into one node's maps, and reports what they hold.

mod connection;
mod crossings;
pub mod detach;
mod fence;
mod host;
mod host_programs;
pub mod marker;
mod node;
mod pools;
mod ports;
mod schedule;
mod sightings;

use std::path::PathBuf;

use anyhow::Result;
use tcpslice_common::units::Nanos;
use tcpslice_core::protocol::{HEARTBEAT, Report};
use tokio::sync::{mpsc, oneshot};

use self::connection::Event;
pub(crate) use self::host_programs::set_rules;
pub use self::host_programs::verify as verify_host_programs;
use self::node::Node;
pub use self::ports::Queues;
use crate::api::convert;
use crate::api::leader::Controllers;
use crate::api::proto::AgentMessage;
use crate::metrics::{self, Listen};
use crate::system::{now, sleep_until, stop_signal};

pub struct Options {
    pub node: String,
    pub controllers: Controllers,
    /// Connections of the processes in it, and below it, get their slice.
    pub cgroup: Option<PathBuf>,
    pub queues: Queues,
    /// Also serve namespaces that have no agent of their own.
    pub containers: bool,
    /// Other nodes have agents in its network namespace too.
    pub shares_namespace: bool,
    pub max_sources: u32,
    pub metrics: Listen,
}

struct Agent {
    name: String,
    node: Node,
    /// `None` while the controller is out of reach.
    controller: Option<mpsc::Sender<AgentMessage>>,
    applied: u64,
    reported_at: Nanos,
}

pub async fn run(options: Options) -> Result<()> {
    let mut stop = std::pin::pin!(stop_signal()?);
    let node = Node::resume(&options)?;
    let mut scrapes = metrics::serve(options.metrics).await?;
    let mut events = connection::keep_up(options.controllers, node.fence());
    let mut agent =
        Agent { name: options.node, node, controller: None, applied: 0, reported_at: now() };
    loop {
        let wake_at = agent.node.deadline().min(agent.reported_at + HEARTBEAT);
        let mut must_answer = false;
        tokio::select! {
            () = &mut stop => break,
            Some(event) = events.recv() => must_answer = agent.handle(event),
            Some(reply) = scrapes.recv() => agent.scrape(reply),
            () = agent.node.news() => {}
            () = sleep_until(wake_at) => {}
        }
        agent.report(must_answer);
    }
    tracing::info!("stopping; the data path stays until `tcpslice agent --detach`");
    Ok(())
}

impl Agent {
    /// Returns true if the controller awaits a confirmation.
    fn handle(&mut self, event: Event) -> bool {
        match event {
            Event::Connected(sender, obeyed) => {
                (self.controller, self.applied) = (Some(sender), 0);
                let hello = convert::hello(&self.name, self.node.hello(), obeyed);
                self.send(hello);
            }
            Event::Lost => self.controller = None,
            Event::Update(update) => {
                self.applied = update.sequence;
                self.node.apply(*update);
                return true;
            }
        }
        false
    }

    fn report(&mut self, must_answer: bool) {
        let report = self.node.collect(now());
        if self.controller.is_none() {
            self.node.answer_alone();
        }
        if must_answer || report != Report::default() || now().since(self.reported_at) >= HEARTBEAT
        {
            self.reported_at = now();
            self.send(Report { applied: self.applied, ..report }.into());
        }
    }

    /// Reports are changes, so none may be skipped. If they pile up, the connection starts afresh.
    fn send(&mut self, message: AgentMessage) {
        self.controller.take_if(|controller| controller.try_send(message).is_err());
    }

    fn scrape(&self, reply: oneshot::Sender<String>) {
        let _ = reply.send(metrics::agent(self.controller.is_some(), &self.node.figures()));
    }
}
