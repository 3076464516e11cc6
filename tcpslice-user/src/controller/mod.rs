//! The controller daemon: one task owns the state machine, and gRPC handlers send it commands.

mod candidacy;
pub mod election;
pub mod etcd;
mod joining;
mod leader;
mod listen;
pub mod membership;
mod reloads;
pub mod roster;
mod service;
mod worker;

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use anyhow::{Result, anyhow};
use tcpslice_common::packet::flow::FlowKey;
use tcpslice_core::controller::status::Status;
use tcpslice_core::controller::{Model, Observations, Preview};
use tcpslice_core::network::{Network, NodeId, Overrides};
use tcpslice_core::protocol::{Features, Hello, Report};
use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::sync::{Notify, mpsc, oneshot, watch};

use self::candidacy::{Candidacy, Mandate};
use self::election::Election;
use self::leader::{Leader, Reader};
use self::membership::Membership;
use self::reloads::{Cause, Configuration};
use self::roster::{Change, Roster};
use crate::api::revoked::Revoked;
use crate::api::tls::Identity;
use crate::api::{Address, proto};
use crate::input::Source;
use crate::metrics::{self, Scrapes, Timings};

/// Commands that are taken in one go before the state machine runs.
const COMMAND_BATCH: usize = 256;

/// What stands for the name of a file where there is none.
pub const FLAGS: &str = "the flags";

/// Above this, best effort and ACKs have next to nothing left.
const CROWDING_UTILIZATION: f64 = 0.99;

pub type Parse = dyn Fn(&Source, &Roster) -> Result<Network> + Send + Sync;

pub struct Options {
    /// Without one, it has what `parse` makes of an empty file.
    pub file: Option<PathBuf>,
    pub overrides: Overrides,
    pub listen: Vec<Address>,
    pub identity: Option<Identity>,
    pub revoked: Arc<Revoked>,
    /// The lab and `up` fill in what a file leaves out.
    pub parse: Box<Parse>,
    /// Tells it that `parse` would now make something else of the file in force.
    pub outdated: Arc<Notify>,
    pub election: Option<Arc<Election>>,
    /// `None` if no host can join.
    pub membership: Option<Arc<Membership>>,
}

/// One agent's connection. A newer one of the same node takes its place once it has fallen silent.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Ticket {
    node: NodeId,
    serial: u64,
}

impl Ticket {
    /// Reports of an earlier term can still be under way, so no serial is used twice.
    fn new(node: NodeId) -> Self {
        static LAST: AtomicU64 = AtomicU64::new(0);
        Self { node, serial: LAST.fetch_add(1, Ordering::Relaxed) }
    }
}

type Updates = mpsc::Sender<tonic::Result<proto::Update>>;
type Reply<T> = oneshot::Sender<tonic::Result<T>>;

enum Command {
    Attach {
        node: String,
        hello: Hello,
        features: Features,
        /// The newest term that it knows.
        obeyed: proto::Term,
        /// The agent's connection, if it crosses a network.
        flow: Option<FlowKey>,
        updates: Updates,
        reply: Reply<Ticket>,
    },
    Report(Ticket, Report),
    Capacity(proto::CapacityRequest, Reply<()>),
    Detach(Ticket),
    Status(Reply<Arc<Status>>),
    Observe(Reply<Observations>),
    Reload(proto::ReloadRequest, Reply<(bool, Preview)>),
    Members(Change, Reply<(bool, Preview)>),
}

impl Command {
    fn refuse(self, reason: &str) {
        let refusal = tonic::Status::unavailable(reason);
        match self {
            Self::Attach { reply, .. } => _ = reply.send(Err(refusal)),
            Self::Status(reply) => _ = reply.send(Err(refusal)),
            Self::Observe(reply) => _ = reply.send(Err(refusal)),
            Self::Capacity(_, reply) => _ = reply.send(Err(refusal)),
            Self::Reload(_, reply) | Self::Members(_, reply) => _ = reply.send(Err(refusal)),
            Self::Report(..) | Self::Detach(_) => {}
        }
    }
}

impl Options {
    /// These bytes under this name, or else its own file.
    fn source(&self, given: Option<(&str, Vec<u8>)>) -> Result<Source> {
        let (name, bytes) = match (given, &self.file) {
            (Some(given), _) => given,
            (None, Some(file)) => return Source::open(file, self.overrides),
            (None, None) => (FLAGS, Vec::new()),
        };
        Ok(Source::of(name, bytes, self.overrides))
    }

    fn roster(&self) -> Arc<Roster> {
        self.membership.as_ref().map(|it| Arc::clone(&it.roster.borrow())).unwrap_or_default()
    }

    fn read(
        &self,
        source: Source,
        roster: Arc<Roster>,
        in_force: Option<&Model>,
    ) -> Result<Configuration> {
        let network = (self.parse)(&source, &roster)?;
        let file = match in_force {
            Some(old) => old.successor(network),
            None => Model::new(network),
        };
        let network = file.network();
        network
            .check_deployable()
            .and_then(|()| file.check())
            .map_err(|cause| anyhow!("{}: {cause}", source.name))?;
        for slice in &network.slices {
            slice.idle_cause().inspect(|cause| tracing::warn!("slice {}: {cause}", slice.name));
        }
        if network.control.utilization > CROWDING_UTILIZATION {
            tracing::warn!(
                "with a utilization above {CROWDING_UTILIZATION}, admitted flows can starve other traffic and their own ACKs"
            );
        }
        Ok(Configuration { model: file, file: source.bytes, roster })
    }
}

/// What outlasts a term.
struct Daemon {
    options: Arc<Options>,
    inbox: mpsc::Receiver<Command>,
    scrapes: Scrapes,
    hangup: Signal,
    leading: watch::Sender<Option<proto::Term>>,
}

pub async fn run(
    options: Options,
    scrapes: impl Future<Output = Result<Scrapes>>,
    stop: impl Future<Output = ()>,
) -> Result<()> {
    let (hangup, source) = (signal(SignalKind::hangup())?, options.source(None)?);
    let own = options.read(source, options.roster(), None)?;
    let ((commands, inbox), (leading, lead)) =
        (mpsc::channel(4 * COMMAND_BATCH), watch::channel(None));
    let _listeners = listen::start(&options, &commands, &lead).await?;
    let (scrapes, candidacy) = (scrapes.await?, options.election.clone().map(Candidacy::begin));
    if let Some((candidacy, membership)) = candidacy.clone().zip(options.membership.clone()) {
        tokio::spawn(candidacy.tell_members(membership));
    }
    let mut daemon = Daemon { options: Arc::new(options), inbox, scrapes, hangup, leading };
    let serve = async {
        let Some(candidacy) = &candidacy else {
            return daemon.lead(own, None).await;
        };
        drop(own);
        loop {
            let (mandate, configuration) = daemon.stand_by(candidacy).await;
            tracing::info!("leading in term {}", mandate.term.number);
            daemon.lead(configuration, Some(mandate)).await?;
            tracing::warn!(
                "its lease has run out, so it stands by; admitted connections keep their rates"
            );
        }
    };
    tokio::select! {
        () = stop => tracing::info!("stopping; admitted connections keep their rates"),
        failed = serve => return failed,
    }
    if let Some(candidacy) = candidacy
        && let Err(error) = candidacy.resign().await
    {
        tracing::warn!("{error:#}; the next candidate leads once the lease has run out");
    }
    Ok(())
}

impl Daemon {
    async fn stand_by(&mut self, candidacy: &Candidacy) -> (Mandate, Configuration) {
        self.leading.send_replace(None);
        let mut turn = std::pin::pin!(candidacy.clone().take_over(Arc::clone(&self.options)));
        loop {
            tokio::select! {
                won = &mut turn => return won,
                _ = self.hangup.recv() => tracing::warn!("a standby reloads nothing; send SIGHUP to the leader"),
                Some(command) = self.inbox.recv() => command.refuse(&candidacy.excuse()),
                Some(reply) = self.scrapes.recv() => drop(reply.send(metrics::standby())),
            }
        }
    }

    /// Returns when its mandate ends.
    async fn lead(&mut self, configuration: Configuration, mandate: Option<Mandate>) -> Result<()> {
        let mut leader =
            Leader::new(Arc::clone(&self.options), configuration, mandate, Timings::new()?);
        let is_over = |leader: &Leader| leader.mandate.as_ref().is_some_and(|it| !it.holds());
        self.leading.send_replace(Some(leader.term()));
        let mut batch = Vec::new();
        loop {
            let rest = leader.rest();
            tokio::select! {
                _ = self.hangup.recv() => leader.reloads.add(Cause::File(Default::default()), None),
                () = self.options.outdated.notified() => leader.reloads.add(Cause::Routes, None),
                Some((done, took)) = leader.worker.done() => leader.take(done, took),
                _ = self.inbox.recv_many(&mut batch, COMMAND_BATCH) => {}
                Some(reply) = self.scrapes.recv() => leader.ask(Reader::Scrape(reply)),
                () = rest => {}
            }
            // The process may have been paused for any time since it last looked.
            if is_over(&leader) {
                batch.into_iter().for_each(|command| command.refuse("it has just lost its lease"));
                return Ok(());
            }
            batch.drain(..).for_each(|command| leader.obey(command));
            leader.step();
        }
    }
}
