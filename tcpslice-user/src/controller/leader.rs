//! A controller while it leads: the state machine, and its agents.

use std::sync::Arc;

use nix::time::ClockId;
use tcpslice_common::units::{Bps, Nanos};
use tcpslice_core::controller::status::Status;
use tcpslice_core::controller::{Controller, StatusDraft};
use tcpslice_core::network::NodeId;
use tcpslice_core::network::text::printable;
use tcpslice_core::protocol::{Features, Hello};
use tcpslice_core::units::Time;
use tokio::sync::oneshot;

use super::candidacy::Mandate;
use super::reloads::{Cause, Configuration, Reloads};
use super::worker::{Done, Worker};
use super::{Command, Options, Reply, Ticket, Updates};
use crate::api::proto;
use crate::metrics::{self, Timings};
use crate::system::{clock, now, sleep_until};

/// Work on large domains goes on in pieces of this many steps, until the loop has been busy for this
/// part of the period. The rest is for newcomers and reports, whenever they come.
const WORK_STEPS: usize = 64;
const LARGE_WORK_PART: f64 = 0.2;

pub struct Leader {
    pub(super) options: Arc<Options>,
    /// `None` without etcd.
    pub mandate: Option<Mandate>,
    pub controller: Controller,
    pub worker: Worker,
    pub(super) reloads: Reloads,
    /// Plans and reloads take turns, so that neither can starve the other.
    last_task_was_a_plan: bool,
    /// By node.
    pub(super) agents: Vec<Option<(Ticket, Updates)>>,
    pub(super) timings: Timings,
    /// When the current period began, by the clock and by this thread's CPU time.
    period_began: (Nanos, Nanos),
    /// Those for whom the status is being drafted, and those who have asked since it began.
    readers: [Vec<Reader>; 2],
    draft: StatusDraft,
}

pub enum Reader {
    Status(Reply<Arc<Status>>),
    Scrape(oneshot::Sender<String>),
}

impl Leader {
    pub fn new(
        options: Arc<Options>,
        configuration: Configuration,
        mandate: Option<Mandate>,
        timings: Timings,
    ) -> Self {
        let network = configuration.model.network().clone();
        Self {
            agents: vec![None; network.nodes.len()],
            controller: Controller::new(network, now()),
            options,
            mandate,
            worker: Worker::default(),
            reloads: Reloads::new(configuration),
            last_task_was_a_plan: false,
            timings,
            period_began: (now(), clock(ClockId::CLOCK_THREAD_CPUTIME_ID)),
            readers: Default::default(),
            draft: StatusDraft::default(),
        }
    }

    pub fn term(&self) -> proto::Term {
        self.mandate.as_ref().map(|mandate| mandate.term).unwrap_or_default()
    }

    pub fn ask(&mut self, reader: Reader) {
        self.readers[1].push(reader);
    }

    fn serve_readers(&mut self) {
        if self.readers[0].is_empty() {
            self.readers.swap(0, 1);
        }
        let is_wanted = !self.readers[0].is_empty();
        let Some(status) =
            is_wanted.then(|| self.controller.draft_status(&mut self.draft)).flatten()
        else {
            return;
        };
        let mut names = self.mandate.iter().flat_map(Mandate::names);
        let term = self.mandate.as_ref().map(|mandate| mandate.term.number);
        let mut status = Status { leader: names.next(), term, standbys: names.collect(), ..status };
        status.members = self.reloads.roster().statuses(&status.agents);
        status.warnings.extend(self.reloads.roster().warnings());
        let status = Arc::new(status);
        for reader in self.readers[0].drain(..) {
            match reader {
                Reader::Status(reply) => _ = reply.send(Ok(Arc::clone(&status))),
                Reader::Scrape(reply) => {
                    let write =
                        metrics::controller(&self.controller, Arc::clone(&status), &self.timings);
                    tokio::task::spawn_blocking(|| reply.send(write()));
                }
            }
        }
    }

    pub fn obey(&mut self, command: Command) {
        match command {
            Command::Attach { obeyed, reply, .. } if self.term().is_older_than(obeyed) => {
                let refusal = format!(
                    "its term {} is over, as this agent has obeyed term {}",
                    self.term().number,
                    obeyed.number
                );
                _ = reply.send(Err(tonic::Status::failed_precondition(refusal)))
            }
            Command::Attach { node, hello, features, flow, updates, reply, .. } => {
                let ticket = self.attach(&node, hello, features, updates);
                if let (Ok(ticket), Some(flow)) = (&ticket, flow) {
                    self.controller.vouch_for(ticket.node, flow);
                }
                _ = reply.send(ticket)
            }
            Command::Report(ticket, report) if self.is_current(ticket) => {
                self.controller.report(ticket.node, report, now())
            }
            Command::Detach(ticket) if self.is_current(ticket) => {
                self.drop_agent(ticket.node, "is gone")
            }
            Command::Report(..) | Command::Detach(_) => {}
            Command::Status(reply) => self.ask(Reader::Status(reply)),
            Command::Capacity(request, reply) => _ = reply.send(self.tell_capacity(&request)),
            Command::Observe(reply) => _ = reply.send(Ok(self.controller.observations())),
            Command::Reload(request, reply) => self.reloads.add(Cause::File(request), Some(reply)),
            Command::Members(change, reply) => {
                self.reloads.add(Cause::Members(change), Some(reply))
            }
        }
    }

    fn tell_capacity(&mut self, request: &proto::CapacityRequest) -> tonic::Result<()> {
        const USUAL_VALIDITY_S: u32 = 60;
        let rates = [request.rate_bps, request.back_rate_bps];
        if rates.contains(&Some(0)) {
            return Err(tonic::Status::invalid_argument(
                "a rate is 0; leave out one that is not known",
            ));
        }
        let seconds = Some(request.valid_for_s).filter(|it| *it > 0).unwrap_or(USUAL_VALIDITY_S);
        let (rates, valid_for) = (
            rates.map(|bps| bps.map(|it| Bps(it).into())),
            Nanos::from_millis(u64::from(seconds) * 1_000),
        );
        let told = self.controller.tell_capacity(request.link.as_deref(), rates, valid_for);
        told.map_err(tonic::Status::failed_precondition)
    }

    fn is_current(&self, ticket: Ticket) -> bool {
        self.agents.get(ticket.node).into_iter().flatten().any(|(current, _)| *current == ticket)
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
        // Two agents with one name would take turns for ever, each closing the other's connections.
        if self.controller.is_responsive(node) {
            let name = &self.controller.network().nodes[node].name;
            return Err(tonic::Status::already_exists(format!(
                "another agent is connected as `{name}`; give each its own name with --node"
            )));
        }
        let ticket = Ticket::new(node);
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

    fn start_task(&mut self) {
        let may_plan = !self.reloads.is_waiting() || !self.last_task_was_a_plan;
        if let Some(job) = may_plan.then(|| self.controller.take_job()).flatten() {
            self.last_task_was_a_plan = true;
            self.worker.start(|| Done::Planned(Box::new(job.run())));
        } else {
            self.last_task_was_a_plan &= !self.start_reload();
        }
    }

    pub fn take(&mut self, done: Done, took: Time) {
        match done {
            Done::Planned(outcome) => {
                self.timings.planning.observe(took.0);
                self.controller.finish(*outcome, now());
            }
            Done::Read(read) => self.after_reading(read),
            Done::Rehearsed(new, preview) => self.store(new, preview),
            Done::Stored(stored) => self.apply(stored),
            Done::Failed(cause) if self.reloads.is_under_way() => {
                self.answer(Err(tonic::Status::internal(format!("the planner failed: {cause}"))))
            }
            Done::Failed(cause) => {
                tracing::error!(
                    "the planner failed: {cause}; connections keep their rates, and it tries again"
                );
                self.controller.abandon_job(now());
            }
        }
    }

    fn worked(&self) -> Time {
        clock(ClockId::CLOCK_THREAD_CPUTIME_ID).since(self.period_began.1).into()
    }

    fn has_time_for_large_work(&self) -> bool {
        self.worked() < self.period() * LARGE_WORK_PART
    }

    fn period(&self) -> Time {
        self.controller.network().control.period
    }

    /// Returns when it is time for a step, though nothing has happened.
    pub fn rest(&self) -> impl Future<Output = ()> + use<> {
        let is_behind =
            self.controller.has_chores() || self.readers.iter().any(|it| !it.is_empty());
        let (goes_on, mut until) =
            (is_behind && self.has_time_for_large_work(), self.controller.deadline());
        if is_behind {
            until = until.min(self.period_began.0 + self.period().nanos());
        }
        async move { if goes_on { tokio::task::yield_now().await } else { sleep_until(until).await } }
    }

    pub fn step(&mut self) {
        if now().since(self.period_began.0) >= self.period().nanos() {
            self.timings.tick.observe(self.worked().0);
            self.period_began = (now(), clock(ClockId::CLOCK_THREAD_CPUTIME_ID));
        }
        // A budget each, or readers who keep asking would leave none for plans.
        let steps = if self.has_time_for_large_work() { WORK_STEPS } else { 0 };
        self.controller.ration(steps);
        self.serve_readers();
        self.controller.ration(steps);
        self.controller.advance(now());
        if self.worker.is_idle() {
            self.start_task();
        }
        for (node, update) in self.controller.take_updates(now()) {
            let update = proto::Update { term: Some(self.term()), ..update.into() };
            // Waiting for room would let one agent stall all. It gets everything afresh when it returns.
            if self.agents[node]
                .as_ref()
                .is_some_and(|(_, updates)| updates.try_send(Ok(update)).is_err())
            {
                self.drop_agent(node, "has stopped reading");
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use tcpslice_common::host::source::{Fault, GrantMode};
    use tcpslice_common::packet::flow::FlowKey;
    use tcpslice_common::units::Share;
    use tcpslice_core::controller::Model;
    use tcpslice_core::network::Network;
    use tcpslice_core::protocol::{Report, SourceReport};
    use tcpslice_core::units::Rate;
    use tokio::sync::mpsc;

    use super::*;

    const NETWORK: &str = r#"
        hosts = ["a", "b"]
        routers = ["r"]
        links = [{ ends = ["a", "r"] }, { ends = ["r", "b"], rate = "10gbit" }]
        slices.app = { match = { ports = "80" }, delay = "1s", min_rate = "1mbit", max_rate = "2mbit" }
    "#;

    type Agent = (Ticket, mpsc::Receiver<tonic::Result<proto::Update>>);

    fn leader_with_newcomers(count: u16) -> (Leader, [Agent; 3]) {
        let mut network = Network::parse(NETWORK).unwrap();
        network.assign_addresses();
        let end = |name, port| {
            (network.addresses_of(network.node_named(name).unwrap()).next().unwrap(), port).into()
        };
        let source = |port: u16| SourceReport {
            id: port.into(),
            flow: FlowKey::new(end("a", port), end("b", 80)),
            outside: None,
            named_slice_id: None,
            dscp: 0,
            is_server: false,
            fault: Fault::None,
            mode: GrantMode::Pooled,
            granted: Rate::ZERO,
            measured: Rate::ZERO,
            demand: Rate(f64::INFINITY),
            share: Share(0),
        };
        let report = Report { sources: (1..=count).map(source).collect(), ..Report::default() };
        let options = Options {
            file: None,
            overrides: Default::default(),
            listen: Vec::new(),
            identity: None,
            revoked: Default::default(),
            parse: Box::new(|source, _| source.lab_network()),
            membership: None,
            outdated: Arc::default(),
            election: None,
        };
        let configuration =
            Configuration { model: Model::new(network), file: Vec::new(), roster: Arc::default() };
        let mut leader =
            Leader::new(Arc::new(options), configuration, None, Timings::new().unwrap());
        let agents = ["a", "b", "r"].map(|name| {
            let (updates, unread) = mpsc::channel(1_024);
            (leader.attach(name, Hello::default(), Features::ALL, updates).unwrap(), unread)
        });
        leader.obey(Command::Report(agents[0].0, report));
        (leader, agents)
    }

    #[tokio::test]
    async fn readers_who_never_stop_do_not_hold_up_the_plan_of_a_large_domain() {
        let (mut leader, mut agents) = leader_with_newcomers(2_000);
        let mut answers = Vec::new();
        while leader.worker.is_idle() {
            if leader.readers[1].is_empty() {
                let (reply, answer) = oneshot::channel();
                leader.obey(Command::Status(reply));
                answers.push(answer);
            }
            leader.rest().await;
            leader.step();
            for (ticket, updates) in &mut agents {
                while let Ok(Ok(proto::Update { sequence: applied, .. })) = updates.try_recv() {
                    leader.obey(Command::Report(*ticket, Report { applied, ..Report::default() }));
                }
            }
            let statuses = answers.iter().filter(|answer| !answer.is_empty()).count();
            assert!(statuses <= 5, "{statuses} statuses were written, and no plan has begun");
        }
    }
}
