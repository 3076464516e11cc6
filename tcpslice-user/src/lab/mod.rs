//! The lab: a network file's nodes as network namespaces, with the real daemons in them.

pub mod controls;
mod daemons;
mod datagrams;
pub mod experiment;
mod lines;
mod noise;
mod ovs;
mod probe;
mod run;
mod state;
pub mod switches;
mod tally;
mod topology;
pub mod traffic;
pub mod wire;
pub mod witness;

use std::ffi::OsString;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Command;
use std::sync::atomic::{AtomicBool, Ordering};

use anyhow::{Context, Result, bail, ensure};
use nix::mount::{MsFlags, mount};
use nix::sched::{CloneFlags, unshare};
use nix::sys::signal::{SaFlags, SigAction, SigHandler, SigSet, Signal, sigaction};
use tcpslice_common::abi::ALGORITHM;
use tcpslice_core::network::Network;
use tcpslice_core::network::text::{normalize_name, printable, suggest};

pub use self::noise::{Rank, Spinners, spin_while_busy, stay_on, steal_time};
pub use self::run::{RunOptions, run};
pub use self::state::Lab;
pub use self::witness::Witness;
use crate::input::Source;
use crate::system::mounts::leave_ip_netns_exec;
use crate::system::privileges::{self, Task};

pub const DEFAULT_NAME: &str = "lab";

static INTERRUPTED: AtomicBool = AtomicBool::new(false);

/// From here on a signal does not end the process, but fails the next [`check_interrupted`], so
/// that the lab is taken down as on any other error.
fn prepare() -> Result<()> {
    extern "C" fn note(_: i32) {
        INTERRUPTED.store(true, Ordering::Relaxed);
    }
    privileges::check(Task::Lab)?;
    leave_ip_netns_exec()?;
    let action = SigAction::new(SigHandler::Handler(note), SaFlags::SA_RESTART, SigSet::empty());
    for signal in [Signal::SIGINT, Signal::SIGTERM, Signal::SIGHUP] {
        // SAFETY: the handler only stores to an atomic.
        unsafe { sigaction(signal, &action) }?;
    }
    Ok(())
}

fn check_interrupted() -> Result<()> {
    ensure!(!INTERRUPTED.load(Ordering::Relaxed), "interrupted; the lab has been removed");
    Ok(())
}

/// Gives a lab that has its topology what carries and schedules its packets.
fn equip(lab: &mut Lab, network: &Network, file: &Path, source: &Source, cc: &str) -> Result<()> {
    if (0..network.links.len()).any(|link| wire::is_carried(network, link)) {
        daemons::start_wires(lab, source)?;
    }
    if cc == ALGORITHM {
        daemons::start(lab, network, file, source)
    } else {
        controls::set_up(lab, network, cc)
    }
}

/// Returns once the daemons are ready. The controller keeps `file`, to read it again on a reload.
pub fn up(
    name: &str,
    file: &Path,
    source: &Source,
    cc: &str,
    switch: switches::Kind,
    spin: bool,
) -> Result<Lab> {
    let network = source.load_traces(source.lab_network()?)?;
    topology::check(&network)?;
    prepare()?;
    let mut lab = Lab::create(name, &network, source, state::Life::Standing)?;
    topology::build(&lab, &network)?;
    switches::build(&mut lab, &network, switch)?;
    let file = file.canonicalize().ok().filter(|file| file.is_file()).unwrap_or(lab.network_file());
    equip(&mut lab, &network, &file, source, cc)?;
    if spin && cc == ALGORITHM {
        daemons::start_spinners(&mut lab)?;
    }
    lab.keep();
    Ok(lab)
}

/// Removes the named lab, and what any killed `lab run` has left. Returns their names.
pub fn down(name: &str) -> Result<Vec<String>> {
    privileges::check_privileges(Task::Lab)?;
    leave_ip_netns_exec()?;
    let chosen = Lab::all().into_iter().filter(|lab| lab.is_named(name) || lab.is_abandoned());
    chosen.map(|lab| lab.remove().map(|()| lab.name.clone())).collect()
}

/// Returns only if the command could not be started.
pub fn exec(name: &str, node: &str, command: &[OsString]) -> Result<std::convert::Infallible> {
    privileges::check_privileges(Task::Lab)?;
    leave_ip_netns_exec()?;
    let lab = Lab::find(name).with_context(|| {
        format!("no lab `{}` is up; start one with `tcpslice lab up FILE`", printable(name))
    })?;
    let nodes = lab.node_names()?;
    let Some(index) = nodes.iter().position(|known| *known == normalize_name(node)) else {
        bail!(
            "the lab has no node `{}`; {}",
            printable(node),
            suggest(node, nodes.iter().map(String::as_str))
        );
    };
    lab.entrance(index, Some(index))?.enter().context("cannot enter the node")?;
    // The node names are for this command alone.
    unshare(CloneFlags::CLONE_NEWNS)?;
    mount(None::<&str>, "/", None::<&str>, MsFlags::MS_SLAVE | MsFlags::MS_REC, None::<&str>)?;
    mount(Some(&lab.hosts_file()), "/etc/hosts", None::<&str>, MsFlags::MS_BIND, None::<&str>)
        .context("cannot cover /etc/hosts")?;
    let (program, arguments) = command.split_first().context("no command was given")?;
    let switch = Some(ovs::directory(&lab, index)).filter(|directory| directory.exists());
    let switch = switch.map(|directory| (ovs::DIRECTORY_VARIABLE, directory));
    let error = Command::new(program).args(arguments).env("TCPSLICE_LAB", name).envs(switch).exec();
    Err(error).with_context(|| format!("cannot run `{}`", printable(&program.to_string_lossy())))
}
