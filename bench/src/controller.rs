//! The real controller with mock agents over gRPC on loopback, while connections come and go.

use std::net::SocketAddr;
use std::process::{Child, Stdio};
use std::sync::Arc;
use std::time::Duration;

use rand::Rng;
use rand_chacha::ChaCha8Rng;
use tcpslice_common::packet::flow::FlowKey;
use tcpslice_common::units::Nanos;
use tcpslice_core::network::{Bound, Network};
use tcpslice_core::plan::Plan;
use tcpslice_core::units::Time;
use tcpslice_tests::command::{memory_bytes, metric, tcpslice};
use tcpslice_tests::place::metrics_at;
use tcpslice_tests::{eventually, file_of, free_address, pause};
use tcpslice_user::api::Target as Endpoint;
use tcpslice_user::system::{now, runtime};

use crate::cpu::process_seconds;
use crate::figure::{Figure, Samples, Target};
use crate::mock_agent::{MockAgent, Waits, Workload};
use crate::networks::Tree;

const TREE: Tree = Tree { routers: 50, flows: 10_000, bound: Bound::Fifo };
/// Each is two changes: one connection closes, and one opens to another peer.
const REPLACED_PER_SECOND: u64 = 500;
const WINDOW: Duration = Duration::from_secs(15);

struct Running(Child);

impl Drop for Running {
    fn drop(&mut self) {
        self.0.kill().and_then(|()| self.0.wait()).expect("it ends");
    }
}

/// The thread ends with the controller.
fn start_agents(tree: Tree, network: Network, controller: SocketAddr) -> Waits {
    let endpoint =
        Endpoint::new(controller.to_string().parse().expect("an address"), None).expect("loopback");
    let (waits, network) = (Waits::default(), Arc::new(network));
    let mut mocks = Vec::new();
    for (index, node) in network.nodes.iter().enumerate() {
        let network = Arc::clone(&network);
        let draw = move |dice: &mut ChaCha8Rng| {
            let (to, slice) = tree.peer_and_slice(index, |end| dice.next_u32() as usize % end);
            let end = |node: usize, port: u32| {
                SocketAddr::new(network.addresses_of(node).next().expect("it has one"), port as u16)
            };
            let slice = &network.slices[slice];
            (FlowKey::new(end(index, 0), end(to, slice.rules[0].first_port)), slice.terms())
        };
        let workload = node.is_host.then(|| Workload {
            count: tree.flows / tree.routers,
            begins_at: now() + Nanos::from_millis(2_000 + 15 * index as u64),
            churn: Nanos::from_millis(1_000 * tree.routers as u64 / REPLACED_PER_SECOND),
            draw: Box::new(draw),
        });
        mocks.push((node.name.clone(), MockAgent::new(workload, index as u64, Arc::clone(&waits))));
    }
    let agents = async move {
        let running = mocks.into_iter().map(|(name, mock)| mock.run(name, endpoint.clone()));
        running.collect::<tokio::task::JoinSet<_>>().join_all().await
    };
    std::thread::spawn(|| runtime().expect("it starts").block_on(agents));
    waits
}

struct Load {
    /// From a connection's report to its grant, as its host sees both.
    waits_ms: Samples,
    fast_percent: f64,
    planning_ms: f64,
    cores: f64,
    slow_agents: f64,
    peak_mb: f64,
}

fn measure(tree: Tree) -> Load {
    let (text, listen, metrics) = (tree.file(), free_address(), free_address());
    let text = text.split("[[flows]]").next().unwrap_or_default();
    let file = file_of(text);
    let mut command = tcpslice(&[
        "controller",
        "--lab",
        &format!("--listen={listen}"),
        &format!("--metrics={metrics}"),
    ]);
    let controller =
        Running(command.arg(file.path()).stderr(Stdio::null()).spawn().expect("it starts"));
    let page = || eventually(|| metrics_at(metrics), Result::is_ok).expect("it answered");
    page();
    let mut network = Network::parse(text).expect("it is valid");
    network.assign_addresses();
    let waits = start_agents(tree, network, listen);
    let waits = || waits.lock().expect("no agent has failed");
    let is_full = |_| {
        pause(1.0);
        waits().iter().filter(|(_, waited)| waited.is_some()).count() >= tree.flows
    };
    assert!((0..120).any(is_full), "the connections were not admitted");
    pause(4.0);

    let (before, began, worked) = (page(), now(), process_seconds(controller.0.id()));
    std::thread::sleep(WINDOW);
    let (ended, cores) =
        (now(), (process_seconds(controller.0.id()) - worked) / WINDOW.as_secs_f64());
    let after = page();
    let grown = |series: &str| {
        metric(&after, &format!("tcpslice_{series}"))
            - metric(&before, &format!("tcpslice_{series}"))
    };
    let mean_ms = |name: &str| {
        grown(&format!("{name}_seconds_sum")) / grown(&format!("{name}_seconds_count")) * 1e3
    };
    pause(1.0);
    let waits = waits();
    let within = waits.iter().filter(|(since, _)| (began..ended).contains(since));
    Load {
        waits_ms: within
            .map(|(_, it)| it.map_or(f64::INFINITY, |it| Time::from(it).millis()))
            .collect(),
        fast_percent: 100.0 * grown("seated_total")
            / grown("admissions_total{result=\"admitted\"}"),
        planning_ms: mean_ms("planning"),
        cores,
        slow_agents: 2.0 * tree.routers as f64 - metric(&after, "tcpslice_node_up"),
        peak_mb: memory_bytes(controller.0.id(), "VmHWM:") as f64 / 1e6,
    }
}

pub fn under_load(rounds: usize) -> Vec<Figure> {
    let plan = Plan::new(&Network::parse(&TREE.file()).expect("it is valid"), None);
    let held = plan
        .flows
        .iter()
        .filter(|it| it.limited_by.as_ref().is_some_and(|it| it.starts_with("delay")));
    assert!(plan.admits_all() && held.count() > TREE.flows / 4, "the delays do not bind");
    let loads: Vec<Load> = (0..rounds).map(|_| measure(TREE)).collect();
    let figure = |name: &str, value: fn(&Load) -> f64, unit: &'static str, target: Target| {
        Figure::plain(name, Samples::of(&loads, value), unit, target)
    };
    vec![
        figure(
            "10,000 flows, from report to grant, p99",
            |it| it.waits_ms.p99(),
            "ms",
            Target::AtMost(20.0),
        ),
        figure("  admitted without a plan", |it| it.fast_percent, "%", Target::None),
        figure("  one plan", |it| it.planning_ms, "ms", Target::None),
        figure("  the whole process", |it| it.cores, "cores", Target::None),
        figure("  peak memory", |it| it.peak_mb, "MB", Target::AtMost(200.0)),
        figure("  agents left behind at the end", |it| it.slow_agents, "", Target::AtMost(0.0)),
    ]
}
