//! `cargo xtask bench`: the figures of `docs/performance.md`. Each is measured in turns with its
//! control, so that the machine's noise falls on both. A failure here is a panic.

mod autorate;
mod controller;
mod cpu;
mod failover;
mod figure;
mod joining;
mod marker;
mod members;
mod mock_agent;
mod mqtt;
mod neighbours;
mod networks;
mod office;
mod parity;
mod paths;
mod planning;
mod rack;
#[path = "../../tcpslice-core/tests/core/reference_solver.rs"]
mod reference_solver;
mod replies;
mod shapes;
mod sharing;
mod solver;
mod stock;
mod traffic;
mod varying;
mod watching;

use std::process::ExitCode;
use std::time::Instant;

use clap::Parser;
use clap::builder::PossibleValuesParser;
use tcpslice_user::lab::steal_time;
use tcpslice_user::system::privileges::{self, Task};

use self::figure::Figure;

type Benchmark = fn(rounds: usize) -> Vec<Figure>;

const BENCHMARKS: [(&str, Benchmark); 36] = [
    ("headline", replies::headline),
    ("replies", replies::near),
    ("far", replies::far),
    ("messages", replies::promised),
    ("stock", stock::programs),
    ("mqtt", mqtt::publishes),
    ("iperf", shapes::paper_with_iperf),
    ("fetches", shapes::fetches),
    ("paths", shapes::paths),
    ("company", shapes::company),
    ("levels", sharing::levels),
    ("tenants", sharing::tenants),
    ("paper", traffic::paper),
    ("gigabit", traffic::gigabit),
    ("ten-gigabit", neighbours::ten_gigabit),
    ("light-flow", neighbours::light_flow),
    ("office", office::beside_htb),
    ("office-cake", office::beside_cake),
    ("varying", varying::generated),
    ("varying-steps", varying::steps),
    ("varying-lte", varying::recorded),
    ("rack", rack::postgresql),
    ("late", watching::time_to_late),
    ("suggest", watching::suggest),
    ("crowd", traffic::crowd),
    ("reroute", paths::reroute),
    ("ovs", paths::open_vswitch),
    ("marker", marker::per_packet),
    ("cpu", cpu::per_byte),
    ("idle", cpu::idle_agents),
    ("solver", solver::beside_clarabel),
    ("plan", planning::growth),
    ("join", joining::time_to_rate),
    ("members", members::one_more),
    ("failover", failover::take_over),
    ("controller", controller::under_load),
];

/// It alone has flags of its own.
const PARITY: &str = "parity";

/// Measure tcpslice beside its controls; exits with 1 if a target is missed
#[derive(Parser)]
#[command(bin_name = "cargo xtask bench")]
struct Arguments {
    /// Only these [default: all]
    #[arg(value_parser = PossibleValuesParser::new(BENCHMARKS.map(|(name, _)| name).into_iter().chain([PARITY])))]
    names: Vec<String>,
    /// How often each figure and its control are measured
    #[arg(long, default_value_t = 5, value_parser = clap::value_parser!(u8).range(1..))]
    rounds: u8,
    #[command(flatten)]
    search: parity::Search,
}

fn main() -> ExitCode {
    let Arguments { names, rounds, search } = Arguments::parse();
    if let Err(error) = privileges::check(Task::Lab) {
        eprintln!("error: {error}");
        return ExitCode::from(2);
    }
    println!("{}. Each value is the median of {rounds} rounds (least to most).", machine());
    let mut missed = 0;
    let parity = |rounds: usize| search.run(rounds);
    let plain = BENCHMARKS.iter().map(|(name, it)| (*name, it as &dyn Fn(usize) -> Vec<Figure>));
    for (name, benchmark) in plain.chain([(PARITY, &parity as _)]) {
        if !names.is_empty() && !names.iter().any(|chosen| chosen == name) {
            continue;
        }
        let (began, steal) = (Instant::now(), steal_time().unwrap_or_default());
        let figures = benchmark(rounds.into());
        let steal = steal_time().unwrap_or_default() - steal;
        println!(
            "\n{name}: {:.0} s, with {:.2} s of steal time",
            began.elapsed().as_secs_f64(),
            steal.0
        );
        figures.iter().for_each(|figure| println!("  {figure}"));
        missed += figures.iter().filter(|figure| figure.is_missed()).count();
    }
    println!("\nTargets missed: {missed}");
    ExitCode::from(u8::from(missed > 0))
}

fn machine() -> String {
    let read = |path: &str| std::fs::read_to_string(path).expect("procfs has it");
    let cpus = read("/proc/cpuinfo");
    let model = cpus.lines().find_map(|line| line.strip_prefix("model name")?.split(": ").nth(1));
    let release = read("/proc/sys/kernel/osrelease");
    format!("{} × {}, Linux {}", cpu::count(), model.unwrap_or("CPU"), release.trim())
}
