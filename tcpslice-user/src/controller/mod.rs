//! The controller daemon: one task owns the state machine, and gRPC handlers send it commands.

mod listen;
mod service;

use std::path::PathBuf;

use anyhow::{Result, anyhow};
use nix::time::ClockId;
use tcpslice_common::units::Nanos;
use tcpslice_core::controller::messages::{Features, Hello, Report};
use tcpslice_core::controller::status::Status;
use tcpslice_core::controller::{Controller, Outcome, Preview};
use tcpslice_core::network::text::printable;
use tcpslice_core::network::{Network, NodeId, Overrides};
use tcpslice_core::units::Time;
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::{mpsc, oneshot};

use crate::api::tls::Identity;
use crate::api::{Address, proto};
use crate::input::Source;
use crate::metrics::{self, Listen, Timings};
use crate::system::{clock, now, sleep_until, stop_signal};

/// Commands that are taken in one go before the state machine runs.
const COMMAND_BATCH: usize = 256;

/// Above this, best effort and ACKs have next to nothing left.
const CROWDING_UTILIZATION: f64 = 0.99;

pub struct Options {
    pub file: PathBuf,
    pub overrides: Overrides,
    pub listen: Vec<Address>,
    pub identity: Option<Identity>,
    pub metrics: Listen,
    /// Fill in addresses, interfaces and ports as the lab does.
    pub for_lab: bool,
}

/// One agent's connection. A newer one of the same node takes its place.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Ticket {
    node: NodeId,
    serial: u64,
}

type Updates = mpsc::Sender<tonic::Result<proto::Update>>;
type Reply<T> = oneshot::Sender<tonic::Result<T>>;

enum Command {
    Attach {
        node: String,
        hello: Hello,
        features: Features,
        updates: Updates,
        reply: Reply<Ticket>,
    },
    Report(Ticket, Report),
    Detach(Ticket),
    Status(Reply<Status>),
    Reload(proto::ReloadRequest, Reply<(bool, Preview)>),
    Planned(Outcome, Time),
}

struct Daemon {
    options: Options,
    controller: Controller,
    commands: mpsc::Sender<Command>,
    /// By node.
    agents: Vec<Option<(Ticket, Updates)>>,
    connections: u64,
    timings: Timings,
    /// When the current period began, by the clock and by this thread's CPU time.
    period_began: (Nanos, Nanos),
}

impl Options {
    fn network(&self, sent: Option<Vec<u8>>) -> Result<Network> {
        let source = match sent {
            Some(bytes) => {
                Source { name: "the new file".to_owned(), bytes, overrides: self.overrides }
            }
            None => Source::open(&self.file, self.overrides)?,
        };
        let network = if self.for_lab { source.lab_network()? } else { source.network()? };
        network
            .check_deployable()
            .and_then(|()| network.check_pools())
            .map_err(|cause| anyhow!("{}: {cause}", source.name))?;
        for slice in network.slices.iter().filter(|slice| slice.rules.is_empty()) {
            tracing::warn!("slice {} has no `match`, so no connection will get it", slice.name);
        }
        if network.control.utilization > CROWDING_UTILIZATION {
            tracing::warn!(
                "with a utilization above {CROWDING_UTILIZATION}, admitted flows can starve other traffic and their own ACKs"
            );
        }
        Ok(network)
    }
}

pub async fn run(options: Options) -> Result<()> {
    let (mut stop, mut hangup) = (std::pin::pin!(stop_signal()?), signal(SignalKind::hangup())?);
    let network = options.network(None)?;
    let (commands, mut inbox) = mpsc::channel(4 * COMMAND_BATCH);
    let _listeners = listen::start(&options.listen, options.identity.as_ref(), &commands).await?;
    let mut scrapes = metrics::serve(options.metrics).await?;
    let mut daemon = Daemon {
        agents: vec![None; network.nodes.len()],
        controller: Controller::new(network, now()),
        options,
        commands,
        connections: 0,
        timings: Timings::new()?,
        period_began: (now(), clock(ClockId::CLOCK_THREAD_CPUTIME_ID)),
    };
    let mut batch = Vec::new();
    loop {
        tokio::select! {
            () = &mut stop => break,
            _ = hangup.recv() => drop(daemon.reload(proto::ReloadRequest::default())),
            _ = inbox.recv_many(&mut batch, COMMAND_BATCH) => batch.drain(..).for_each(|command| daemon.obey(command)),
            Some(reply) = scrapes.recv() => daemon.scrape(reply),
            () = sleep_until(daemon.controller.deadline()) => {}
        }
        daemon.step();
    }
    tracing::info!("stopping; admitted connections keep their rates");
    Ok(())
}

impl Daemon {
    fn obey(&mut self, command: Command) {
        match command {
            Command::Attach { node, hello, features, updates, reply } => {
                _ = reply.send(self.attach(&node, hello, features, updates))
            }
            Command::Report(ticket, report) if self.is_current(ticket) => {
                self.controller.report(ticket.node, report, now())
            }
            Command::Detach(ticket) if self.is_current(ticket) => {
                self.drop_agent(ticket.node, "is gone")
            }
            Command::Report(..) | Command::Detach(_) => {}
            Command::Status(reply) => _ = reply.send(Ok(self.controller.status())),
            Command::Reload(request, reply) => _ = reply.send(self.reload(request)),
            Command::Planned(outcome, took) => {
                self.timings.planning.observe(took.0);
                self.controller.finish(outcome, now());
            }
        }
    }

    fn scrape(&self, reply: oneshot::Sender<String>) {
        let _ = reply.send(metrics::controller(&self.controller, &self.timings));
    }

    fn is_current(&self, ticket: Ticket) -> bool {
        self.agents[ticket.node].as_ref().is_some_and(|(current, _)| *current == ticket)
    }

    fn attach(
        &mut self,
        name: &str,
        hello: Hello,
        features: Features,
        updates: Updates,
    ) -> tonic::Result<Ticket> {
        let node = self.controller.network().node_named(name).ok_or_else(|| {
            tonic::Status::not_found(format!(
                "the network file has no node `{}`; give the agent its name with --node",
                printable(name)
            ))
        })?;
        self.connections += 1;
        let ticket = Ticket { node, serial: self.connections };
        if let Some((_, earlier)) = self.agents[node].replace((ticket, updates)) {
            let _ = earlier
                .try_send(Err(tonic::Status::aborted("another agent has connected for this node")));
        }
        tracing::info!("the agent of {} has connected", self.controller.network().nodes[node].name);
        self.controller.connect_with(node, hello, features, now());
        Ok(ticket)
    }

    fn drop_agent(&mut self, node: NodeId, because: &str) {
        tracing::warn!(
            "the agent of {} {because}; its connections keep their rates",
            self.controller.network().nodes[node].name
        );
        self.agents[node] = None;
        self.controller.disconnect(node);
    }

    fn reload(&mut self, request: proto::ReloadRequest) -> tonic::Result<(bool, Preview)> {
        let network = self
            .options
            .network(request.file)
            .map_err(|error| tonic::Status::invalid_argument(format!("{error:#}")));
        if request.dry_run {
            return Ok((
                false,
                self.controller.preview(&network?).map_err(tonic::Status::failed_precondition)?,
            ));
        }
        let result = network.and_then(|network| {
            self.controller
                .reload(network, request.force)
                .map_err(tonic::Status::failed_precondition)
        });
        match &result {
            Ok((true, _)) => tracing::info!("the new file is in force"),
            Ok((false, _)) => tracing::error!(
                "the old file stays: the new one would break a promise; `tcpslice reload` says whose"
            ),
            Err(status) => tracing::error!("the old file stays: {}", status.message()),
        }
        self.timings.refused_reloads += u64::from(!matches!(result, Ok((true, _))));
        result
    }

    fn step(&mut self) {
        self.controller.advance(now());
        if let Some(job) = self.controller.take_job() {
            let commands = self.commands.clone();
            tokio::task::spawn_blocking(move || {
                let began = now();
                let outcome = job.run();
                commands.blocking_send(Command::Planned(outcome, now().since(began).into())).is_ok()
            });
        }
        for (node, update) in self.controller.take_updates(now()) {
            // Waiting for room would let one agent stall all. It gets everything afresh when it returns.
            if self.agents[node]
                .as_ref()
                .is_some_and(|(_, updates)| updates.try_send(Ok(update.into())).is_err())
            {
                self.drop_agent(node, "has stopped reading");
            }
        }
        if now().since(self.period_began.0) >= self.controller.network().control.period.nanos() {
            let worked = clock(ClockId::CLOCK_THREAD_CPUTIME_ID);
            self.timings.tick.observe(Time::from(worked.since(self.period_began.1)).0);
            self.period_began = (now(), worked);
        }
    }
}
