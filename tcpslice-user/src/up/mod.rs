//! `up`: an agent in one process with its controller, or as a member of another host's. `down`: the
//! end of that.
//!
//! | File | Job |
//! |---|---|
//! | this one | Starting, following the routes, and stopping |
//! | `line` | The line, as the flags and its interface describe it |
//! | `machine` | One machine alone on its line |
//! | `hub`, `member`, `state` | The host that others join, each of them, and their keys |
//! | `announcement` | What has been changed, in words |

mod announcement;
pub mod hub;
pub mod line;
pub mod machine;
pub mod member;
pub mod state;

use std::convert::Infallible;
use std::fs::File;
use std::os::unix::fs::MetadataExt;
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
use self::member::{Member, Removed};
use crate::agent::detach::detach;
use crate::api::Target;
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
    pub controller: Option<controller::Options>,
    /// A member gives it another name and other controllers.
    pub agent: agent::Options,
    pub role: Role,
    pub metrics: Option<Listen>,
}

pub enum Role {
    /// `None` if the file has a whole network.
    Alone(Option<Arc<Machine>>),
    Member(Box<member::Options>),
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
        Err(error) if error.is::<Removed>() || !(has_started || was_installed) => _ = detach()?,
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
    let ending = async {
        tokio::select! {
            _ = interrupt.recv() => Ending::Interrupted,
            _ = terminate.recv() => Ending::Terminated,
        }
    };
    let Options { controller, agent, role, metrics } = options;
    let (for_controller, for_agent) = scrapes(metrics, controller.is_some()).await?;
    let outdated = controller.as_ref().map(|it| Arc::clone(&it.outdated)).unwrap_or_default();
    let node = async {
        match &role {
            Role::Alone(machine) => tokio::select! {
                failed = run_alone(agent, for_agent, machine.as_deref(), &outdated, has_started) => Err(failed),
                ending = ending => Ok(ending),
            },
            Role::Member(options) => {
                run_member(agent, for_agent, options, ending, has_started).await
            }
        }
    };
    let Some((controller, scrapes)) = controller.zip(for_controller) else { return node.await };
    // It polls `node` only once it listens, so its own error comes before any of the agent's.
    let mut ended = Ok(Ending::Terminated);
    controller::run(controller, async { Ok(scrapes) }, async { ended = node.await }).await?;
    ended
}

/// For the controller, if it has one, and for the agent.
async fn scrapes(
    listen: Option<Listen>,
    has_controller: bool,
) -> Result<(Option<Scrapes>, Scrapes)> {
    let [for_controller, for_agent] = match listen {
        _ if !has_controller => {
            return Ok((
                None,
                metrics::serve(listen.unwrap_or(Listen::Loopback(AGENT_PORT))).await?,
            ));
        }
        Some(listen) => metrics::share(metrics::serve(listen).await?),
        None => [
            metrics::serve(Listen::Loopback(CONTROLLER_PORT)).await?,
            metrics::serve(Listen::Loopback(AGENT_PORT)).await?,
        ],
    };
    Ok((Some(for_controller), for_agent))
}

async fn run_alone(
    agent: agent::Options,
    scrapes: Scrapes,
    machine: Option<&Machine>,
    outdated: &Notify,
    has_started: &mut bool,
) -> anyhow::Error {
    let mut thread = AgentThread::start(agent.clone(), scrapes);
    let watch = async {
        let changes = RouteChanges::subscribe().context("cannot follow the routes")?;
        let target = agent.controllers.borrow().0[0].clone();
        let status = await_status(&target, |status| is_ready(status, &agent.node)).await?;
        *has_started = true;
        say(announcement::whole(&status, machine, &announcement::of_agent(&agent)));
        anyhow::Ok(follow_routes(machine, &changes, outdated).await)
    };
    tokio::select! {
        Err(error) = watch => error,
        error = thread.failure() => error,
    }
}

async fn run_member(
    agent: agent::Options,
    scrapes: Scrapes,
    options: &member::Options,
    ending: impl Future<Output = Ending>,
    has_started: &mut bool,
) -> Result<Ending> {
    let mut ending = std::pin::pin!(ending);
    let mut member = tokio::select! {
        entered = Member::enter(options) => entered?,
        ending = &mut ending => return Ok(ending),
    };
    let agent = agent::Options {
        node: member.name(),
        controllers: member.controllers.subscribe(),
        ..agent
    };
    let mut problems = agent.problems.subscribe();
    let mut thread = AgentThread::start(agent.clone(), scrapes);
    let start = async {
        let found = problems.wait_for(Option::is_some).await?.clone();
        drop(problems);
        check_problems(&found.unwrap_or_default())?;
        *has_started = true;
        say(announcement::of_member(options, &agent));
        anyhow::Ok(())
    };
    let ended = tokio::select! {
        Err(error) = start => Err(error),
        Err(removed) = member.stay() => return Err(removed),
        error = thread.failure() => Err(error),
        ending = ending => Ok(ending),
    };
    if matches!(ended, Ok(Ending::Interrupted)) || (ended.is_err() && !*has_started) {
        member.go_away().await;
    }
    ended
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
fn check_problems(problems: &[String]) -> Result<()> {
    let found = problems.iter().find(|problem| !problem.ends_with(agent::LINK_IS_DOWN));
    found.map_or(Ok(()), |problem| bail!("{problem}"))
}

fn is_ready(status: &Status, node: &str) -> Result<bool> {
    let Some(agent) = status.agents.iter().find(|agent| agent.node == node) else {
        return Ok(false);
    };
    check_problems(&agent.problems).map(|()| agent.state == AGENT_UP && !status.recovering)
}

async fn follow_routes(
    machine: Option<&Machine>,
    changes: &RouteChanges,
    outdated: &Notify,
) -> Infallible {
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
