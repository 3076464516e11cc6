//! The agent's daemon. It runs [`tcpslice_core::agent`] on the kernel's maps.
//!
//! | File | Job |
//! |---|---|
//! | `connection` | The stream to the leading controller |
//! | `fence` | The newest term that the node has obeyed |
//! | `node` | The datapath, made of the parts below |
//! | `marker`, `budgets` | A router's program and maps |
//! | `rules` | The slices' rules, in a router's maps or a host's |
//! | `ports` | Its rated interfaces and their queues |
//! | `bypass` | Whether what arrives there reaches its shaper |
//! | `pings` | Its probes |
//! | `nat` | Its connection tracking |
//! | `host_programs`, `host` | The programs that all hosts on a kernel share, and one host's part of them |
//! | `detach` | Removing all of that |

mod budgets;
mod bypass;
mod connection;
pub mod detach;
mod fence;
mod host;
mod host_programs;
pub mod marker;
mod nat;
mod node;
mod pings;
mod ports;
pub(crate) mod rules;

use std::path::PathBuf;

use anyhow::Result;
use tcpslice_core::agent::Agent;
use tokio::sync::{mpsc, watch};

use self::connection::Event;
pub use self::host::serves_containers;
pub use self::host_programs::verify as verify_host_programs;
use self::node::Node;
pub use self::pings::Pings;
pub use self::ports::{LINK_IS_DOWN, Queues};
use crate::api::convert;
use crate::api::leader::Controllers;
use crate::api::proto::AgentMessage;
use crate::metrics::{self, Scrapes};
use crate::system::{now, sleep_until};

#[derive(Clone)]
pub struct Options {
    pub node: String,
    pub controllers: watch::Receiver<Controllers>,
    /// Connections of the processes in it, and below it, get their slice.
    pub cgroup: Option<PathBuf>,
    pub queues: Queues,
    /// Also serve namespaces that have no agent of their own.
    pub containers: bool,
    /// Other nodes have agents in its network namespace too.
    pub shares_namespace: bool,
    pub max_sources: u32,
    /// Is told the node's problems, from when it has been set up.
    pub problems: watch::Sender<Option<Vec<String>>>,
}

/// The data path stays when it stops.
pub async fn run(
    options: Options,
    scrapes: impl Future<Output = Result<Scrapes>>,
    stop: impl Future<Output = ()>,
) -> Result<()> {
    let mut stop = std::pin::pin!(stop);
    let mut node = Node::resume(&options)?;
    let mut agent = Agent::resume(&node, now())?;
    let mut scrapes = scrapes.await?;
    let mut events = connection::keep_up(options.controllers, node.fence())?;
    let mut controller: Option<mpsc::Sender<AgentMessage>> = None;
    loop {
        let wake_at = node.ports.deadline().map_or(agent.deadline(), |at| at.min(agent.deadline()));
        let mut hello = None;
        tokio::select! {
            () = &mut stop => break,
            Some(event) = events.recv() => match event {
                Event::Connected(sender, obeyed) => {
                    // Without its sender the stream ends, and the next one begins with another try.
                    let read = agent.connect(&mut node, now()).inspect_err(|it| tracing::error!("{it}"));
                    hello = read.ok().map(|hello| convert::hello(&options.node, hello, obeyed));
                    controller = hello.is_some().then_some(sender);
                }
                Event::Update(update) => agent.receive(&mut node, *update, now()),
                Event::Lost => agent.disconnect(),
            },
            Some(reply) = scrapes.recv() => {
                _ = reply.send(metrics::agent(agent.figures(), node.marker.as_ref()));
            }
            () = node.news() => {}
            () = sleep_until(wake_at) => {}
        }
        if let Some(marker) = &node.marker {
            node.ports.fit_buffers(marker, now());
        }
        for message in hello.into_iter().chain(agent.poll(&mut node, now()).map(Into::into)) {
            // If reports pile up, the connection starts afresh.
            if controller.take_if(|controller| controller.try_send(message).is_err()).is_some() {
                agent.disconnect();
            }
        }
        if !options.problems.is_closed() {
            let texts = agent.problems().map(|all| all.iter().map(|it| it.text.clone()).collect());
            options.problems.send_replace(texts);
        }
    }
    node.marker.iter().for_each(|marker| node.ports.return_to_floors(marker));
    Ok(())
}
