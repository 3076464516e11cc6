//! Starts the same controller and agents that a real network runs.

use std::collections::BTreeSet;
use std::fs;
use std::io::{BufRead, BufReader};
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use tcpslice_core::network::{Keyword, Network, Overrides};

use super::{Lab, check_interrupted};
use crate::api::{Address, Target};
use crate::input::Source;
use crate::system::{file_name_for, runtime};

/// Loading the programs takes long on an emulated CPU.
const READY_WITHIN: Duration = Duration::from_secs(120);
const POLL: Duration = Duration::from_millis(25);

pub fn override_flags(overrides: Overrides) -> Vec<String> {
    let flags = [
        ("mode", overrides.mode.map(Keyword::word)),
        ("bound", overrides.bound.map(Keyword::word)),
        ("marking", overrides.marking.map(Keyword::word)),
    ];
    flags.into_iter().filter_map(|(flag, word)| Some(format!("--{flag}={}", word?))).collect()
}

pub fn spawn(lab: &mut Lab, name: String, command: &mut Command) -> Result<()> {
    let child = command
        .stdin(Stdio::null())
        .stdout(Stdio::null())
        .spawn()
        .with_context(|| format!("cannot start the {name}"))?;
    fs::write(lab.path(&format!("{name}.pid")), child.id().to_string())?;
    lab.children.push((name, child));
    Ok(())
}

/// Returns when every agent has confirmed its setup.
pub fn start(lab: &mut Lab, network: &Network, file: &Path, source: &Source) -> Result<()> {
    let home = network.nodes.iter().position(|node| !node.is_host).unwrap_or(0);
    let mut controller = lab.command(lab.entrance(home, None)?, "controller")?;
    controller
        .arg("controller")
        .arg(file)
        .arg("--lab")
        .arg("--listen")
        .arg(lab.socket())
        .args(override_flags(source.overrides));
    spawn(lab, "controller".to_owned(), &mut controller)?;

    let (target, runtime, began) =
        (Target::new(Address::Unix(lab.socket()), None)?, runtime()?, Instant::now());
    let (mut nodes, mut has_agents) = (possible_nats(&source.network()?), false);
    loop {
        std::thread::sleep(POLL);
        check_interrupted()?;
        lab.check_children()?;
        if let Ok(status) = runtime.block_on(target.status()) {
            if let Some((node, problem)) =
                status.agents.iter().find_map(|agent| Some((&agent.node, agent.problems.first()?)))
            {
                bail!("{node}: {problem}");
            }
            if has_agents && status.healthy && status.agents.len() == nodes.len() {
                // The first allowances follow the last confirmation.
                std::thread::sleep(2 * POLL);
                return Ok(());
            }
            if !std::mem::replace(&mut has_agents, true) {
                nodes.extend(status.agents.iter().filter_map(|it| network.node_named(&it.node)));
                nodes.iter().try_for_each(|&node| start_agent(lab, network, node))?;
            }
        }
        if began.elapsed() > READY_WITHIN {
            bail!("the lab's daemons were not ready within {} s", READY_WITHIN.as_secs());
        }
    }
}

/// They get an agent even without a rated link. `network` has only the file's own addresses.
fn possible_nats(network: &Network) -> BTreeSet<usize> {
    let routers = network.nodes.iter().zip(0..).filter(|(node, _)| !node.is_host);
    let addressed = routers.filter(|(node, _)| !node.addresses.is_empty()).map(|(_, id)| id);
    let masquerading = network.links.iter().filter(|link| link.masquerades).map(|link| link.from);
    addressed.chain(masquerading).filter(|&node| !network.nodes[node].is_unmanaged).collect()
}

fn start_agent(lab: &mut Lab, network: &Network, node: usize) -> Result<()> {
    // A file's name has 255 bytes at most.
    let short = Some(file_name_for(&network.nodes[node].name)).filter(|name| name.len() < 200);
    let name = format!("agent-{}", short.unwrap_or(format!("#{node}")));
    let mut agent = lab.command(lab.entrance(node, None)?, &name)?;
    agent.args(["agent", "--no-containers", &format!("--node={}", network.nodes[node].name)]);
    agent.arg("--controller").arg(lab.socket()).arg("--cgroup").arg(lab.cgroup(Some(node))?);
    spawn(lab, name, &mut agent)
}

pub fn start_spinners(lab: &mut Lab) -> Result<()> {
    let mut command = lab.command(lab.entrance(0, None)?, "spinners")?;
    command.args(["lab", "spin", "--controller"]).arg(lab.socket());
    spawn(lab, "spinners".to_owned(), &mut command)
}

/// Returns once the links that have a latency or a trace carry frames.
pub fn start_wires(lab: &mut Lab, source: &Source) -> Result<()> {
    let mut command = lab.command(lab.entrance(0, None)?, "wires")?;
    command.args(["lab", "wires", "--name", &lab.name]).arg(lab.network_file());
    command.arg("--traces").arg(source.directory.join("."));
    let started = command.stdin(Stdio::null()).stdout(Stdio::piped()).spawn();
    let mut child = started.context("cannot start the delay lines")?;
    let output = child.stdout.take().context("a child has no pipe")?;
    let is_ready = BufReader::new(output).read_line(&mut String::new())? > 0;
    if !is_ready {
        child.wait()?;
    }
    lab.children.push(("wires".to_owned(), child));
    lab.check_children()
}
