//! `up`: a controller and its one agent in one process. `down`: the end of that.
//!
//! | File | Job |
//! |---|---|
//! | this one | Starting, following the routes, and stopping |
//! | `machine` | The line, as the flags and this machine describe it |
//! | `announcement` | What has been changed, in words |

mod announcement;
pub mod machine;

use std::fs::File;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, bail, ensure};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use tcpslice_core::controller::status::{AGENT_UP, Status};
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::{Notify, oneshot};

use self::machine::Machine;
use crate::agent::detach::detach;
use crate::api::{Address, Target};
use crate::bpf::pins::{Directory, Pins};
use crate::metrics::{self, AGENT_PORT, CONTROLLER_PORT, Listen, Scrapes};
use crate::netlink::routes::RouteChanges;
use crate::output::say;
use crate::system::{netns, runtime};
use crate::{agent, controller};

/// Among the namespace's pins. It is locked for as long as `up` runs, and has the id of that process.
const RUNNING: &str = "up";
const PROCESS: &str = "process";
/// The id means that process only in this PID namespace.
const PID_NAMESPACE: &str = "pid-namespace";

/// Loading the programs takes long on a slow CPU.
const READY_WITHIN: Duration = Duration::from_secs(120);
const ENDED_WITHIN: Duration = Duration::from_secs(30);
const POLL: Duration = Duration::from_millis(20);
/// After each look at the routes it rests for so many times as long, since a full table takes seconds.
const REST_FACTOR: u32 = 10;

pub struct Options {
    pub file: Option<PathBuf>,
    /// `None` if the file has a whole network.
    pub machine: Option<Arc<Machine>>,
    pub listen: Vec<Address>,
    /// Its controller must be the first of `listen`.
    pub agent: agent::Options,
    pub metrics: Option<Listen>,
}

enum Ending {
    Interrupted,
    /// As for a restart.
    Terminated,
}

pub fn run(options: Options) -> Result<()> {
    let (_running, was_installed) = claim()?;
    let mut has_started = false;
    let ended = runtime().and_then(|runtime| runtime.block_on(serve(options, &mut has_started)));
    match &ended {
        Ok(Ending::Interrupted) => {
            detach()?;
            say("Removed all that was installed.");
        }
        Err(_) if !has_started && !was_installed => _ = detach()?,
        _ => say("The queues and programs stay until `tcpslice down`."),
    }
    ended.map(drop)
}

fn own_pins(pins: &Pins) -> Result<Directory> {
    Ok(pins.node(netns::cookie()?))
}

/// Also returns whether an earlier run has left its data path.
fn claim() -> Result<(File, bool)> {
    let pins = Pins::lock()?;
    let node = own_pins(&pins)?;
    let (was_installed, running) = (node.exists(), node.child(RUNNING));
    let is_taken = was_installed && node.try_lock()?.is_none();
    let taken = "tcpslice is already running in this network namespace; change it with `tcpslice \
                 reload`, or end it with `tcpslice down`";
    ensure!(!is_taken, taken);
    running.create()?;
    let lock = running.try_lock()?.context(taken)?;
    running.set_note(PID_NAMESPACE, &pid_namespace()?)?;
    running.set_note(PROCESS, &std::process::id().to_string())?;
    Ok((lock, was_installed))
}

fn pid_namespace() -> Result<String> {
    Ok(std::fs::metadata("/proc/self/ns/pid").context("cannot read /proc")?.ino().to_string())
}

/// Returns false if nothing was installed.
pub fn down() -> Result<bool> {
    let running = own_pins(&Pins::lock()?)?.child(RUNNING);
    let is_running = || running.try_lock().is_ok_and(|lock| lock.is_none());
    let process = running.note(PROCESS).and_then(|id| id.parse().ok()).filter(|_| is_running());
    if let Some(process) = process {
        ensure!(
            running.note(PID_NAMESPACE) == Some(pid_namespace()?),
            "`tcpslice up` runs in another PID namespace, such as a container's; stop it there first"
        );
        kill(Pid::from_raw(process), Signal::SIGINT).context("cannot stop `tcpslice up`")?;
    }
    let began = Instant::now();
    while is_running() {
        ensure!(
            began.elapsed() < ENDED_WITHIN,
            "`tcpslice up` does not end; kill it, and try again"
        );
        std::thread::sleep(POLL);
    }
    Ok(detach()? || process.is_some())
}

async fn serve(options: Options, has_started: &mut bool) -> Result<Ending> {
    let (mut interrupt, mut terminate) =
        (signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?);
    let Options { file, machine, listen, agent, metrics } = options;
    let (target, outdated) = (Target::new(listen[0].clone(), None)?, Arc::new(Notify::new()));
    let parser = machine.clone();
    let controller = controller::Options {
        file,
        overrides: Default::default(),
        listen,
        identity: None,
        revoked: Arc::default(),
        parse: Box::new(move |source| machine::network(parser.as_deref(), source)),
        outdated: Arc::clone(&outdated),
        election: None,
    };
    let [for_controller, for_agent] = match metrics {
        Some(listen) => metrics::share(metrics::serve(listen).await?),
        None => [
            metrics::serve(Listen::Loopback(CONTROLLER_PORT)).await?,
            metrics::serve(Listen::Loopback(AGENT_PORT)).await?,
        ],
    };
    let changes = RouteChanges::subscribe().context("cannot follow the routes")?;
    let supervise = async {
        // The controller's own error must come before any of the agent's.
        await_status(&target, |_| Ok(true)).await?;
        let mut thread = AgentThread::start(agent.clone(), for_agent);
        let watch = async {
            let status = await_status(&target, |status| is_ready(status, &agent.node)).await?;
            *has_started = true;
            say(announcement::whole(&status, machine.as_deref(), &announcement::of_agent(&agent)));
            follow_routes(machine.as_deref(), &changes, &outdated).await;
            anyhow::Ok(())
        };
        tokio::select! {
            failed = watch => failed,
            error = thread.failure() => Err(error),
        }
    };
    tokio::select! {
        biased;
        failed = controller::run(controller, async { Ok(for_controller) }, std::future::pending()) => failed?,
        failed = supervise => failed?,
        _ = interrupt.recv() => return Ok(Ending::Interrupted),
        _ = terminate.recv() => {}
    }
    Ok(Ending::Terminated)
}

async fn await_status(
    target: &Target,
    accepts: impl Fn(&Status) -> Result<bool>,
) -> Result<Status> {
    let began = Instant::now();
    loop {
        tokio::time::sleep(POLL).await;
        match target.status().await {
            Ok(status) if accepts(&status)? => return Ok(status),
            _ => ensure!(
                began.elapsed() < READY_WITHIN,
                "it was not ready within {} s",
                READY_WITHIN.as_secs()
            ),
        }
    }
}

/// A line without a carrier is no failure, as that may come at any time.
fn is_ready(status: &Status, node: &str) -> Result<bool> {
    let Some(agent) = status.agents.iter().find(|agent| agent.node == node) else {
        return Ok(false);
    };
    match agent.problems.iter().find(|problem| !problem.ends_with(agent::LINK_IS_DOWN)) {
        Some(problem) => bail!("{problem}"),
        None => Ok(agent.state == AGENT_UP && !status.recovering),
    }
}

async fn follow_routes(machine: Option<&Machine>, changes: &RouteChanges, outdated: &Notify) {
    let Some(machine) = machine else { return std::future::pending().await };
    loop {
        let began = Instant::now();
        match machine.read_routes() {
            Ok(true) => {
                tracing::info!("this machine's addresses or routes have changed");
                outdated.notify_one();
            }
            Ok(false) => {}
            Err(error) => tracing::warn!("{error:#}"),
        }
        tokio::time::sleep(POLL + began.elapsed() * REST_FACTOR).await;
        changes.next().await;
    }
}

/// Loading a program blocks for long, and must not hold the controller up. It ends when it is dropped.
struct AgentThread {
    thread: Option<JoinHandle<()>>,
    stop: Option<oneshot::Sender<()>>,
    ended: oneshot::Receiver<Result<()>>,
}

impl AgentThread {
    fn start(options: agent::Options, scrapes: Scrapes) -> Self {
        let ((stop, stopped), (end, ended)) = (oneshot::channel(), oneshot::channel());
        let thread = std::thread::spawn(move || {
            let run = agent::run(options, async { Ok(scrapes) }, async { _ = stopped.await });
            _ = end.send(runtime().and_then(|runtime| runtime.block_on(run)));
        });
        Self { thread: Some(thread), stop: Some(stop), ended }
    }

    async fn failure(&mut self) -> anyhow::Error {
        (&mut self.ended)
            .await
            .ok()
            .and_then(Result::err)
            .unwrap_or_else(|| anyhow!("the agent has ended"))
    }
}

impl Drop for AgentThread {
    fn drop(&mut self) {
        self.stop = None;
        let _ = self.thread.take().map(JoinHandle::join);
    }
}
