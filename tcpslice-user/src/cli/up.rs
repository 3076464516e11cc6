//! `up` and `down`: from the flags to what is to run.

use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use tcpslice_common::abi::MAX_SOURCES;
use tcpslice_core::network::Overrides;
use tcpslice_core::network::one_machine::{Line, is_whole};
use tcpslice_core::network::text::{normalize_name, printable};

use super::Outcome;
use super::arguments::UpArguments;
use super::daemons::host_name;
use crate::agent::{self, Queues};
use crate::api::{Address, Addresses};
use crate::controller::{self, FLAGS};
use crate::input::Source;
use crate::output::{print, say};
use crate::system::mounts::leave_ip_netns_exec;
use crate::system::privileges::{self, Task};
use crate::up::hub::Hub;
use crate::up::line::{self, Given};
use crate::up::machine::{self, Machine};
use crate::up::member::{self, Credential};
use crate::up::state::State;
use crate::up::{Options, Role};

pub fn up(arguments: UpArguments) -> Result<Outcome> {
    let overrides = Overrides::default();
    let flags = || Ok(Source::of(FLAGS, [], overrides));
    let source =
        arguments.file.as_deref().map_or_else(flags, |file| Source::open(file, overrides))?;
    ensure!(
        arguments.etcd.etcd.is_empty() || arguments.serve.is_some(),
        "--etcd is for standbys of --serve; add that, or remove it"
    );
    let node = normalize_name(&arguments.node.clone().map_or_else(host_name, Ok)?);
    let options = match arguments.serve.clone() {
        Some(address) => serving(arguments, node, &source, address)?,
        None if arguments.join.is_some() || arguments.join_file.is_some() => {
            Some(joining(arguments, node)?)
        }
        None => alone(arguments, node, &source)?,
    };
    options.map_or(Ok(()), crate::up::run).map(|()| Outcome::Done)
}

/// `None` after `--print`.
fn alone(arguments: UpArguments, node: String, source: &Source) -> Result<Option<Options>> {
    let machine = if is_whole(&source.bytes) {
        let UpArguments { dev, rate, overhead, probe, slice, .. } = &arguments;
        source.network()?;
        ensure!(
            dev.is_none()
                && rate.is_none()
                && overhead.is_none()
                && probe.is_none()
                && slice.is_empty(),
            "{} describes a whole network, so --dev, --rate, --overhead, --probe and --slice do \
             not apply; remove them, or keep only the file's `slices` and `control`",
            source.name
        );
        None
    } else {
        Some(Arc::new(Machine::on(arguments.line(&node)?)?))
    };
    let (text, network) = machine::network(machine.as_deref(), source)?;
    if arguments.print {
        return print(text).map(|()| None);
    }
    network.node_named(&node).filter(|&own| !network.nodes[own].is_unmanaged).with_context(
        || {
            format!(
                "{} has no managed node `{}`; give this machine's name with --node",
                source.name,
                printable(&node)
            )
        },
    )?;
    prepare(machine.as_deref().map(|machine| &machine.line))?;
    let parser = machine.clone();
    let parse = move |source: &Source, _: &_| Ok(machine::network(parser.as_deref(), source)?.1);
    let controller = Some(arguments.controller(Box::new(parse)));
    arguments.options(node, controller, Role::Alone(machine)).map(Some)
}

/// `None` after `--print`.
fn serving(
    mut arguments: UpArguments,
    node: String,
    source: &Source,
    address: Address,
) -> Result<Option<Options>> {
    let (line, state) = (arguments.line(&node)?, State(arguments.state.clone()));
    let hub = Hub::new(&line, address)?;
    let text = hub.check(source, &line, &state)?;
    if arguments.print {
        return print(text).map(|()| None);
    }
    prepare(Some(&line))?;
    let election =
        std::mem::take(&mut arguments.etcd).election(|| Ok(hub.advertised.to_string()))?;
    let (own, membership) = hub.open(&state, &node)?;
    let star = hub.clone();
    let mut controller = controller::Options {
        identity: Some(state.controllers_identity()?),
        election: election.map(Arc::new),
        membership: Some(Arc::clone(&membership)),
        ..arguments
            .controller(Box::new(move |source, roster| Ok(star.file(source, &roster.spokes())?.1)))
    };
    controller.listen.push(hub.listen);
    let member =
        member::Options { line, state, credential: Credential::Hub(Box::new(own), membership) };
    arguments.options(node, Some(controller), Role::Member(Box::new(member))).map(Some)
}

fn joining(arguments: UpArguments, node: String) -> Result<Options> {
    let state = State(arguments.state.clone());
    let token = state.token(arguments.join.clone().flatten(), arguments.join_file.as_deref())?;
    let line = arguments.line(&node)?;
    Hub::check_spoke(&line)?;
    prepare(Some(&line))?;
    let credential = Credential::Token { token, insists_on_name: arguments.node.is_some() };
    arguments.options(
        node,
        None,
        Role::Member(Box::new(member::Options { line, state, credential })),
    )
}

/// Before anything is installed or stored.
fn prepare(line: Option<&Line>) -> Result<()> {
    privileges::check(Task::Agent)?;
    line.map_or(Ok(()), line::check_queues_are_free)?;
    leave_ip_netns_exec()
}

impl UpArguments {
    fn line(&self, node: &str) -> Result<Line> {
        let (interface, rates, slices) = (self.dev.clone(), self.rate, self.slice.clone());
        let is_switch_port = self.serve.is_some();
        let given = Given {
            interface,
            rates,
            overhead: self.overhead,
            probe: self.probe,
            slices,
            is_switch_port,
        };
        line::find(node.to_owned(), given)
    }

    fn controller(&self, parse: Box<controller::Parse>) -> controller::Options {
        controller::Options {
            file: self.file.clone(),
            overrides: Overrides::default(),
            listen: self.listen.clone(),
            identity: None,
            revoked: Arc::default(),
            parse,
            outdated: Arc::default(),
            election: None,
            membership: None,
        }
    }

    fn options(
        self,
        node: String,
        controller: Option<controller::Options>,
        role: Role,
    ) -> Result<Options> {
        let agent = agent::Options {
            node,
            controllers: Addresses(self.listen[..1].to_vec()).with(None)?.fixed(),
            cgroup: self.cgroup,
            queues: Queues::Manage,
            containers: !self.no_containers,
            shares_namespace: false,
            max_sources: MAX_SOURCES as u32,
            problems: Default::default(),
        };
        Ok(Options { controller, agent, role, metrics: self.metrics })
    }
}

pub fn down() -> Result<Outcome> {
    privileges::check_privileges(Task::Agent)?;
    leave_ip_netns_exec()?;
    say(if crate::up::down()? {
        "Removed all that was installed."
    } else {
        "Nothing was installed here."
    });
    Ok(Outcome::Done)
}
