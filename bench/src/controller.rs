//! The real controller with 100 agents and 10,000 connections, over gRPC on loopback.

use std::net::SocketAddr;
use std::process::{Child, Stdio};
use std::time::{Duration, Instant};

use tcpslice_common::flow::FlowKey;
use tcpslice_common::units::Nanos;
use tcpslice_core::network::{Bound, Control, Flow, Network};
use tcpslice_tests::command::{memory_bytes, metric, tcpslice};
use tcpslice_tests::place::metrics_at;
use tcpslice_tests::{eventually, file_of, free_address, pause};
use tcpslice_user::api::Target as Endpoint;
use tcpslice_user::system::{now, runtime};

use crate::cpu::process_seconds;
use crate::figure::{Figure, Samples, Target};
use crate::mock_agent::MockAgent;
use crate::networks::Tree;

const TREE: Tree = Tree { routers: 50, flows: 10_000, bound: Bound::Fifo };
/// Somewhere in the network, one connection closes and one opens this often.
const CHURN_MS: u64 = 100;
const WINDOW: Duration = Duration::from_secs(5);

struct Running(Child);

impl Drop for Running {
    fn drop(&mut self) {
        self.0.kill().and_then(|()| self.0.wait()).expect("it ends");
    }
}

/// The thread ends with the controller.
fn start_agents(network: Network, controller: SocketAddr) {
    let endpoint =
        Endpoint::new(controller.to_string().parse().expect("an address"), None).expect("loopback");
    let agents = async move {
        let end = |node: usize, port: u32| {
            SocketAddr::new(network.addresses_of(node).next().expect("it has one"), port as u16)
        };
        let source = |flow: &Flow| {
            let slice = &network.slices[flow.slice];
            (
                FlowKey::new(
                    end(flow.route.from, 0),
                    end(flow.route.to, slice.rules[0].first_port),
                ),
                slice.terms(),
            )
        };
        let mut agents = tokio::task::JoinSet::new();
        for (index, node) in network.nodes.iter().enumerate() {
            let own = network.flows.iter().filter(|flow| flow.route.from == index).map(source);
            let [every, first] =
                [TREE.routers, index].map(|turns| Nanos::from_millis(CHURN_MS * turns as u64));
            agents.spawn(
                MockAgent::new(own, (every, now() + first))
                    .run(node.name.clone(), endpoint.clone()),
            );
        }
        agents.join_all().await
    };
    std::thread::spawn(|| runtime().expect("it starts").block_on(agents));
}

struct Load {
    tick_ms: f64,
    long_ticks_percent: f64,
    planning_ms: f64,
    cores: f64,
    peak_mb: f64,
}

fn measure(mode: &str) -> Load {
    let (text, listen, metrics) = (TREE.file(), free_address(), free_address());
    let file = file_of(&text);
    let mut command = tcpslice(&[
        "controller",
        "--lab",
        "--mode",
        mode,
        &format!("--listen={listen}"),
        &format!("--metrics={metrics}"),
    ]);
    let controller =
        Running(command.arg(file.path()).stderr(Stdio::null()).spawn().expect("it starts"));
    let page = || eventually(|| metrics_at(metrics), Result::is_ok).expect("it answered");
    page();
    let mut network = Network::parse(&text).expect("it is valid");
    network.assign_addresses();
    start_agents(network, listen);
    let admitted = |page: &str| metric(page, "tcpslice_admissions_total{result=\"admitted\"}");
    eventually(|| admitted(&page()), |admitted| *admitted >= TREE.flows as f64);
    pause(3.0);

    let (before, began, worked) = (page(), Instant::now(), process_seconds(controller.0.id()));
    std::thread::sleep(WINDOW);
    let cores = (process_seconds(controller.0.id()) - worked) / began.elapsed().as_secs_f64();
    let after = page();
    assert!(admitted(&after) > admitted(&before), "{mode}: no newcomer was admitted");
    assert_eq!(
        metric(&after, "tcpslice_node_up"),
        2.0 * TREE.routers as f64,
        "{mode}: agents were left behind"
    );
    let grown = |series: &str| {
        metric(&after, &format!("tcpslice_{series}"))
            - metric(&before, &format!("tcpslice_{series}"))
    };
    let mean_ms = |name: &str| {
        grown(&format!("{name}_seconds_sum")) / grown(&format!("{name}_seconds_count")) * 1e3
    };
    Load {
        tick_ms: mean_ms("tick_work"),
        long_ticks_percent: 100.0
            * (1.0
                - grown("tick_work_seconds_bucket{le=\"0.0025\"}")
                    / grown("tick_work_seconds_count")),
        planning_ms: mean_ms("planning"),
        cores,
        peak_mb: memory_bytes(controller.0.id(), "VmHWM:") as f64 / 1e6,
    }
}

pub fn under_load(rounds: usize) -> Vec<Figure> {
    let mut figures = Vec::new();
    for mode in ["twin", "reactive"] {
        let loads: Vec<Load> = (0..rounds).map(|_| measure(mode)).collect();
        let of = |value: fn(&Load) -> f64| Samples::of(&loads, value);
        figures.extend([
            Figure::ratio(
                format!("{mode}, mean work of a tick / period"),
                [of(|load| load.tick_ms), of(|_| Control::default().period.millis())],
                "ms",
                Target::AtMost(0.5),
            ),
            Figure::plain(
                "  ticks above half a period",
                of(|load| load.long_ticks_percent),
                "%",
                Target::AtMost(0.0),
            ),
            Figure::plain(
                "  one plan, beside the loop",
                of(|load| load.planning_ms),
                "ms",
                Target::None,
            ),
            Figure::plain("  the whole process", of(|load| load.cores), "cores", Target::None),
            Figure::plain("  peak memory", of(|load| load.peak_mb), "MB", Target::AtMost(200.0)),
        ]);
    }
    figures
}
