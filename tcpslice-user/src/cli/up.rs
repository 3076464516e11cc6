//! `up` and `down`.

use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use tcpslice_common::abi::MAX_SOURCES;
use tcpslice_core::network::Overrides;
use tcpslice_core::network::one_machine::is_whole;
use tcpslice_core::network::text::printable;

use super::Outcome;
use super::arguments::UpArguments;
use super::daemons::host_name;
use crate::agent::{self, Queues};
use crate::api::Addresses;
use crate::controller::FLAGS;
use crate::input::Source;
use crate::output::{print, say};
use crate::system::mounts::leave_ip_netns_exec;
use crate::system::privileges::{self, Task};
use crate::up::machine::{self, Given, Machine};

pub fn up(arguments: UpArguments) -> Result<Outcome> {
    let UpArguments { file, dev, rate, overhead, slice, probe, .. } = arguments;
    let overrides = Overrides::default();
    let flags = || Ok(Source { name: FLAGS.to_owned(), bytes: Vec::new(), overrides });
    let source = file.as_deref().map_or_else(flags, |file| Source::open(file, overrides))?;
    let node = arguments.node.map_or_else(host_name, Ok)?;
    let machine = if is_whole(&source.bytes) {
        source.network()?;
        ensure!(
            dev.is_none()
                && rate.is_none()
                && overhead.is_none()
                && probe.is_none()
                && slice.is_empty(),
            "{} has a whole network, which leaves nothing for --dev, --rate, --overhead, --probe or \
             --slice to say; remove them, or keep only its `slices` and `control`",
            source.name
        );
        None
    } else {
        Some(Machine::find(
            node.clone(),
            Given { interface: dev, rates: rate, overhead, probe, slices: slice },
        )?)
    };
    let network = machine::network(machine.as_ref(), &source)?;
    if arguments.print {
        print(machine.map_or(Ok(source.bytes.clone()), |it| it.file(&source).map(Vec::from))?)?;
        return Ok(Outcome::Done);
    }
    let own = network.node_named(&node).map(|id| &network.nodes[id]);
    let own = own.filter(|own| !own.is_unmanaged).with_context(|| {
        format!(
            "{} has no managed node `{}`; give this machine's name with --node",
            source.name,
            printable(&node)
        )
    })?;
    privileges::check(Task::Agent)?;
    machine.iter().try_for_each(Machine::check_queues_are_free)?;
    leave_ip_netns_exec()?;
    let agent = agent::Options {
        node: own.name.clone(),
        controllers: Addresses(arguments.listen[..1].to_vec()).with(None)?.fixed(),
        cgroup: arguments.cgroup,
        queues: Queues::Manage,
        containers: !arguments.no_containers,
        shares_namespace: false,
        max_sources: MAX_SOURCES as u32,
    };
    let (machine, listen, metrics) = (machine.map(Arc::new), arguments.listen, arguments.metrics);
    crate::up::run(crate::up::Options { file, machine, listen, agent, metrics })
        .map(|()| Outcome::Done)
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
