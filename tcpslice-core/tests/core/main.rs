//! The core, through its public interface.

mod agent;
mod arrival;
mod bounds;
mod bursts;
mod controller;
mod dscp_switches;
mod fleet;
mod incremental;
mod index;
mod invariant;
mod levels;
mod limits;
mod matching;
mod messages;
mod network_file;
mod one_machine;
mod parity;
mod paths;
mod plan;
mod pools;
mod printed;
mod probes;
mod quick_slices;
mod reference_solver;
mod risk;
mod rollout;
mod schema;
mod sim;
mod soundness;
mod star;
mod states;
mod suggest;
mod tight;
mod tolls;
mod topology;
mod totals;
mod trust;
mod uneven;
mod unpaced;
mod varying;
mod warnings;
mod wire;
mod worst_phase;

use std::fmt::Write;

use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;
use tcpslice_core::network::{Bound, Network};
use tcpslice_core::plan::Plan;
use tcpslice_core::results::Results;
use tcpslice_core::sim::{Options, run};

const PAPER: &str = include_str!("../../../examples/paper.toml");
const PAPER_SHORT: &str = include_str!("../../../examples/paper-short.toml");
const BURST_GROWTH: &str = include_str!("../../../examples/burst-growth.toml");
const TWO_DEADLINES: &str = include_str!("../../../examples/two-deadlines.toml");
const MESSAGES: &str = include_str!("../../../examples/messages.toml");
const REPLIES: &str = include_str!("../../../examples/replies.toml");
const REQUESTS: &str = include_str!("../../../examples/requests.toml");
const THREE_CLASSES: &str = include_str!("../../../examples/three-classes.toml");
const TENANTS: &str = include_str!("../../../examples/tenants.toml");
const BRANCH_OFFICE: &str = include_str!("../../../examples/branch-office.toml");
const DETOUR: &str = include_str!("../../../examples/detour.toml");
const CROWD: &str = include_str!("../../../examples/crowd.toml");
const FACTORY: &str = include_str!("../../../examples/factory.toml");

fn under(bound: Bound, text: &str) -> Network {
    let mut network = Network::parse(text).unwrap_or_else(|error| panic!("{error}\n{text}"));
    network.control.bound = bound;
    network
}

fn simulate(network: &Network, seed: u64) -> Results {
    run(network, Options { seed, duration: None }, |_| {}).unwrap()
}

fn plan(text: &str) -> Plan {
    Plan::new(&under(Bound::Fifo, text), None)
}

fn twin(text: &str) -> Results {
    simulate(&under(Bound::Fifo, text), 0)
}

#[track_caller]
fn assert_near(found: f64, wanted: f64, tolerance: f64) {
    assert!(
        (found / wanted - 1.0).abs() <= tolerance,
        "{found} is not within {tolerance} of {wanted}"
    );
}

/// Those that the environment's `variable` gives as `FIRST..END`, or else the `usual` ones.
fn seeds(variable: &str, usual: std::ops::Range<u64>) -> std::ops::Range<u64> {
    std::env::var(variable).map_or(usual, |text| {
        let (first, end) = text.split_once("..").unwrap();
        first.parse().unwrap()..end.parse().unwrap()
    })
}

struct Dice(ChaCha8Rng);

impl Dice {
    fn new(seed: u64) -> Self {
        Self(ChaCha8Rng::seed_from_u64(seed))
    }

    fn below(&mut self, end: usize) -> usize {
        self.0.next_u32() as usize % end
    }

    fn between(&mut self, low: f64, high: f64) -> f64 {
        low + (high - low) * f64::from(self.0.next_u32()) / f64::from(u32::MAX)
    }

    fn pick<T: Copy>(&mut self, items: &[T]) -> T {
        items[self.below(items.len())]
    }

    /// A random tree of routers, with the host `hN` at the router `rN`.
    fn topology(&mut self, routers: usize, mbits: &[u32]) -> String {
        let names =
            |prefix: &str| (0..routers).map(|index| format!("{prefix}{index}")).collect::<Vec<_>>();
        let mut text = format!("hosts = {:?}\nrouters = {:?}\nlinks = [\n", names("h"), names("r"));
        for router in 0..routers {
            writeln!(text, "{{ ends = ['h{router}', 'r{router}'] }},").unwrap();
            if router > 0 {
                let (parent, rate) = (router - 1 - self.below(router.min(2)), self.pick(mbits));
                writeln!(text, "{{ ends = ['r{parent}', 'r{router}'], rate = '{rate}mbit' }},")
                    .unwrap();
            }
        }
        text + "]\n"
    }

    fn flow(&mut self, name: &str, slice: &str, routers: usize) -> String {
        let from = self.below(routers);
        let to = (from + 1 + self.below(routers - 1)) % routers;
        format!("[[flows]]\nname = '{name}'\nslice = '{slice}'\nfrom = 'h{from}'\nto = 'h{to}'\n")
    }
}
