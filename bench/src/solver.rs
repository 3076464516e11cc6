//! The optimiser on 10,000 flows and 1,000 links, under the linear constraints of `paper`, which a
//! general solver can take too.

use std::time::Instant;

use tcpslice_core::allocate::problem::Problem;
use tcpslice_core::allocate::solver::Solver;
use tcpslice_core::allocate::{Analysis, Reservation};
use tcpslice_core::network::{Bound, Network};
use tcpslice_core::plan::reservation_of;
use tcpslice_core::units::Rate;

use crate::figure::{Figure, Samples, Target};
use crate::networks::Tree;
use crate::reference_solver::Program;

const ACCURACY: f64 = 1e-3;

fn millis<T>(work: impl FnOnce() -> T) -> (f64, T) {
    let began = Instant::now();
    let result = work();
    (began.elapsed().as_secs_f64() * 1e3, result)
}

fn largest_error(rates: &[f64], exact: &[f64]) -> f64 {
    rates.iter().zip(exact).map(|(rate, exact)| (rate / exact - 1.0).abs()).fold(0.0, f64::max)
}

fn mbit(rates: &[Rate]) -> Vec<f64> {
    rates.iter().map(|rate| rate.mbit()).collect()
}

/// Each link's load is a variable, which keeps clarabel's matrix as sparse as it can be.
fn program_of(problem: &Problem) -> Program {
    let mut program = Program {
        weights: problem.utilities.iter().map(|utility| utility.weight).collect(),
        ..Program::default()
    };
    for (flow, utility) in problem.utilities.iter().enumerate() {
        program
            .at_most
            .extend([(vec![(flow, 1.0)], utility.max), (vec![(flow, -1.0)], -utility.min)]);
    }
    for resource in problem.resources.iter().filter(|resource| !resource.members.is_empty()) {
        let load = program.variable(0.0);
        let flows = resource.members.clone().map(|member| (problem.flow_of(member), 1.0));
        program.equal.push((flows.chain([(load, -1.0)]).collect(), 0.0));
        program.at_most.push((vec![(load, 1.0)], resource.capacity));
        let can_bind = |member: &usize| problem.members[*member].headroom < resource.capacity;
        let row = |member: usize| {
            (vec![(load, 1.0), (problem.flow_of(member), -1.0)], problem.members[member].headroom)
        };
        program.at_most.extend(resource.members.clone().filter(can_bind).map(row));
    }
    program
}

pub fn beside_clarabel(rounds: usize) -> Vec<Figure> {
    let tree = Tree { routers: 501, flows: 10_000, bound: Bound::Paper };
    let network = Network::parse(&tree.file()).expect("it is valid");
    let reservations: Vec<Reservation> =
        (0..tree.flows).map(|flow| reservation_of(&network, flow)).collect();
    let analysis = Analysis::new(&network, &reservations);
    assert!(analysis.holds(&analysis.min_rates()), "the flows do not fit");
    let problem = Problem::new(&analysis);

    let program = program_of(&problem);
    let exact = program.solve(1e-12);
    let is_enough = |gap: &f64| largest_error(&program.solve(*gap), &exact) <= ACCURACY;
    let gap = [1e-6, 1e-7, 1e-8, 1e-9, 1e-10, 1e-11].into_iter().find(is_enough).unwrap_or(1e-12);

    let round = |_| {
        let (clarabel_ms, problem) = (millis(|| program.solve(gap)).0, problem.clone());
        let (ours_ms, rates) = millis(|| Solver::new(problem, None).solve());
        [clarabel_ms, ours_ms, largest_error(&mbit(&rates), &exact) * 100.0]
    };
    let measured: Vec<[f64; 3]> = (0..rounds).map(round).collect();
    let [clarabel, ours, error] = [0, 1, 2].map(|it| Samples::of(&measured, |round| round[it]));
    vec![
        Figure::ratio("paper, clarabel / tcpslice", [clarabel, ours], "ms", Target::AtLeast(20.0)),
        Figure::plain("largest error of a rate", error, "%", Target::AtMost(ACCURACY * 100.0)),
    ]
}
