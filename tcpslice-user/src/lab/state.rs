//! Everything that a lab owns, kept where `lab down` can find it after any crash: a directory with
//! its namespaces mounted in it, and a cgroup with all its processes.

use std::fs::{self, File, OpenOptions};
use std::io::{self, Write};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command};
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use nix::mount::{MntFlags, MsFlags, mount, umount2};
use nix::sched::{CloneFlags, setns};
use nix::sys::statfs::{NSFS_MAGIC, statfs};
use nix::unistd::Pid;
use tcpslice_core::network::{Network, NodeId};

use crate::agent::detach::detach;
use crate::bpf::pins::{Pins, RUNTIME_DIRECTORY, absent_is_fine};
use crate::input::Source;
use crate::system::mounts::cgroup_root;
use crate::system::netns;

const PREFIX: &str = "lab-";
const MAX_NAME_BYTES: usize = 32;
/// Present once `lab up` has finished. A lab without it belongs to the process that locks it.
const STANDING: &str = "standing";

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Life {
    Standing,
    /// Its processes die with the one that made it.
    OneRun,
}

pub struct Lab {
    pub name: String,
    directory: PathBuf,
    /// While this is held, the lab is removed on drop.
    owner: Option<File>,
    life: Life,
    pub(super) children: Vec<(String, Child)>,
}

/// What a process needs in order to move into a node.
pub struct Entrance {
    namespace: File,
    cgroup: File,
}

impl Entrance {
    /// Only system calls, so it may run between fork and exec.
    pub fn enter(&self) -> io::Result<()> {
        (&self.cgroup).write_all(b"0")?;
        Ok(setns(&self.namespace, CloneFlags::CLONE_NEWNET)?)
    }
}

impl Lab {
    fn at(name: &str) -> Self {
        let directory = Path::new(RUNTIME_DIRECTORY).join(format!("{PREFIX}{name}"));
        Self {
            name: name.to_owned(),
            directory,
            owner: None,
            life: Life::Standing,
            children: Vec::new(),
        }
    }

    pub fn all() -> Vec<Self> {
        let entries = fs::read_dir(RUNTIME_DIRECTORY).into_iter().flatten().flatten();
        entries
            .filter_map(|entry| Some(Self::at(entry.file_name().to_str()?.strip_prefix(PREFIX)?)))
            .collect()
    }

    pub fn find(name: &str) -> Option<Self> {
        Self::all().into_iter().find(|lab| lab.is_named(name))
    }

    pub fn is_named(&self, name: &str) -> bool {
        self.name == name
    }

    pub fn is_standing(&self) -> bool {
        self.path(STANDING).exists()
    }

    pub fn is_abandoned(&self) -> bool {
        // A lab is made and locked under this lock, so it is never seen in between.
        let _pins = Pins::lock();
        !self.is_standing()
            && File::open(&self.directory).is_ok_and(|directory| directory.try_lock().is_ok())
    }

    pub fn create(name: &str, network: &Network, source: &Source, life: Life) -> Result<Self> {
        let is_plain = name.chars().all(|c| c.is_ascii_alphanumeric() || c == '-' || c == '_');
        ensure!(
            is_plain && (1..=MAX_NAME_BYTES).contains(&name.len()),
            "a lab's name has up to {MAX_NAME_BYTES} letters, digits, `-` and `_`"
        );
        let (mut lab, pins) = (Self::at(name), Pins::lock()?);
        match fs::create_dir(&lab.directory) {
            Err(error) if error.kind() == io::ErrorKind::AlreadyExists => {
                bail!(
                    "a lab `{name}` is already up; run `tcpslice lab down`, or choose another --name"
                )
            }
            other => other.with_context(|| format!("cannot make {}", lab.directory.display()))?,
        }
        let owner = File::open(&lab.directory)?;
        owner.lock()?;
        pins.lab(name).create()?;
        drop(pins);
        (lab.owner, lab.life) = (Some(owner), life);
        fs::write(lab.network_file(), &source.bytes)?;
        fs::write(
            lab.path("nodes"),
            network.nodes.iter().map(|node| node.name.clone() + "\n").collect::<String>(),
        )?;
        fs::write(lab.hosts_file(), hosts(network))?;
        for node in 0..network.nodes.len() {
            fs::create_dir_all(lab.cgroup(Some(node))?)
                .context("cannot make a cgroup for the lab")?;
            let file = lab.namespace_file(node);
            File::create(&file)?;
            netns::inside_new(|| {
                Ok(mount(
                    Some("/proc/thread-self/ns/net"),
                    &file,
                    None::<&str>,
                    MsFlags::MS_BIND,
                    None::<&str>,
                )?)
            })?;
        }
        fs::create_dir_all(lab.cgroup(None)?)?;
        Ok(lab)
    }

    /// Lets the lab outlive this process.
    pub fn keep(&mut self) {
        if fs::write(self.path(STANDING), "").is_ok() {
            self.owner = None;
        }
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.directory.join(name)
    }

    pub fn socket(&self) -> PathBuf {
        self.path("controller.sock")
    }

    pub fn network_file(&self) -> PathBuf {
        self.path("network.toml")
    }

    pub fn hosts_file(&self) -> PathBuf {
        self.path("hosts")
    }

    pub fn node_names(&self) -> Result<Vec<String>> {
        Ok(fs::read_to_string(self.path("nodes"))
            .context("the lab is damaged; run `tcpslice lab down`")?
            .lines()
            .map(str::to_owned)
            .collect())
    }

    fn namespace_file(&self, node: NodeId) -> PathBuf {
        self.path(&format!("netns-{node}"))
    }

    pub fn namespace(&self, node: NodeId) -> Result<File> {
        File::open(self.namespace_file(node)).context("cannot open a namespace of the lab")
    }

    fn all_cgroups(&self) -> Result<PathBuf> {
        Ok(cgroup_root()?.join(format!("tcpslice-{PREFIX}{}", self.name)))
    }

    /// A node's applications, or with `None` the daemons.
    pub fn cgroup(&self, node: Option<NodeId>) -> Result<PathBuf> {
        Ok(self
            .all_cgroups()?
            .join(node.map_or("daemons".to_owned(), |node| format!("node-{node}"))))
    }

    pub fn entrance(&self, namespace: NodeId, cgroup: Option<NodeId>) -> Result<Entrance> {
        let procs = OpenOptions::new().write(true).open(self.cgroup(cgroup)?.join("cgroup.procs"));
        Ok(Entrance {
            namespace: self.namespace(namespace)?,
            cgroup: procs.context("cannot open a cgroup of the lab")?,
        })
    }

    /// This program, to be run inside the lab, where Ctrl-C does not reach it.
    pub fn command(&self, entrance: Entrance, log: &str) -> Result<Command> {
        self.command_for(&std::env::current_exe()?, entrance, log)
    }

    pub fn command_for(&self, program: &Path, entrance: Entrance, log: &str) -> Result<Command> {
        let (mut command, life) = (Command::new(program), self.life);
        command
            .stderr(File::create(self.path(&format!("{log}.log")))?)
            .env_remove("TCPSLICE_IDENTITY")
            .current_dir("/");
        // SAFETY: the closure makes only system calls.
        unsafe {
            command.pre_exec(move || {
                if life == Life::OneRun {
                    // In a session of its own it would get no more of a CPU than the spinners do.
                    nix::unistd::setpgid(Pid::from_raw(0), Pid::from_raw(0))?;
                    nix::sys::prctl::set_pdeathsig(nix::sys::signal::Signal::SIGKILL)?;
                } else {
                    nix::unistd::setsid()?;
                }
                entrance.enter()
            })
        };
        Ok(command)
    }

    /// Fails with its last words if one of the lab's processes has failed.
    pub fn check_children(&mut self) -> Result<()> {
        for (name, child) in &mut self.children {
            if let Some(status) = child.try_wait()?.filter(|status| !status.success()) {
                let log = fs::read_to_string(self.directory.join(format!("{name}.log")))
                    .unwrap_or_default();
                let last = log.lines().last().unwrap_or("it left no message");
                bail!("the lab's {name} ended ({status}): {}", last.trim_start_matches("error: "));
            }
        }
        Ok(())
    }

    /// Copes with a lab in any state of being built or removed.
    pub fn remove(&self) -> Result<()> {
        let cgroups = self.all_cgroups().ok().filter(|cgroups| cgroups.exists());
        cgroups.as_deref().map_or(Ok(()), kill_all)?;
        let files =
            fs::read_dir(&self.directory).into_iter().flatten().flatten().map(|entry| entry.path());
        for file in
            files.filter(|file| statfs(file).is_ok_and(|stat| stat.filesystem_type() == NSFS_MAGIC))
        {
            netns::inside(&File::open(&file)?, || {
                // A socket whose last packets died with a switch or a delay line would keep the
                // namespace, and the congestion control, for minutes.
                netns::set_sysctl("ipv4/tcp_orphan_retries", "1").and_then(|()| detach())
            })?;
            umount2(&file, MntFlags::MNT_DETACH)?;
        }
        cgroups
            .as_deref()
            .map_or(Ok(()), remove_cgroup)
            .context("cannot remove the lab's cgroups")?;
        // Dropping the lock removes the runtime directory, if this was the last thing in it.
        let pins = Pins::lock()?;
        pins.lab(&self.name).remove_all()?;
        if !pins.host().exists() {
            await_unloading();
        }
        absent_is_fine(fs::remove_dir_all(&self.directory))
            .with_context(|| format!("cannot remove {}", self.directory.display()))
    }
}

impl Drop for Lab {
    fn drop(&mut self) {
        if self.owner.is_some() {
            if let Err(error) = self.remove() {
                tracing::error!(
                    "the lab is not fully removed ({error:#}); run `tcpslice lab down`"
                );
            }
            self.children.iter_mut().for_each(|(_, child)| _ = child.try_wait());
        }
    }
}

/// The kernel frees programs a few grace periods after their last user. A script that looks right
/// after the lab should not find them.
fn await_unloading() {
    let is_ours = |map: aya::maps::MapInfo| map.name() == b"ts_sources";
    for _ in 0..100 {
        if !aya::maps::loaded_maps().flatten().any(is_ours) {
            return;
        }
        std::thread::sleep(Duration::from_millis(20));
    }
}

fn remove_cgroup(path: &Path) -> std::io::Result<()> {
    let children = fs::read_dir(path)?.flatten().map(|entry| entry.path());
    children.filter(|it| it.is_dir()).try_for_each(|child| remove_cgroup(&child))?;
    fs::remove_dir(path)
}

fn kill_all(cgroup: &Path) -> Result<()> {
    for _ in 0..1_000 {
        fs::write(cgroup.join("cgroup.kill"), "1").context("cannot end the lab's processes")?;
        if fs::read_to_string(cgroup.join("cgroup.events"))?.contains("populated 0") {
            return Ok(());
        }
        std::thread::sleep(Duration::from_millis(10));
    }
    bail!("the processes in {} do not end", cgroup.display())
}

fn hosts(network: &Network) -> String {
    let usable =
        (0..network.nodes.len()).filter(|&node| !network.nodes[node].name.contains([' ', '#']));
    let lines = usable.flat_map(|node| {
        network
            .addresses_of(node)
            .map(move |address| format!("{address} {}\n", network.nodes[node].name))
    });
    ["127.0.0.1 localhost\n::1 localhost\n".to_owned()].into_iter().chain(lines).collect()
}
