//! Admission and the optimiser.

use tcpslice_core::allocate::{Analysis, Patience, Reservation, admit};
use tcpslice_core::network::{Bound, Network};
use tcpslice_core::plan::{Plan, reservation_of};
use tcpslice_core::units::{Rate, Time};

use crate::reference_solver::Program;
use crate::*;

fn admitted(network: &Network, plan: &Plan) -> (Vec<Reservation>, Vec<Rate>) {
    plan.flows
        .iter()
        .filter(|flow| flow.admitted)
        .map(|flow| (reservation_of(network, flow.index), flow.rate_bps))
        .unzip()
}

fn random_network(seed: u64, bound: Bound) -> Network {
    let mut dice = Dice::new(seed);
    let routers = 2 + dice.below(6);
    let mut text = dice.topology(routers, &[40, 100, 128, 400]);
    for slice in 0..3 {
        let (delay, min, max, weight) = (
            dice.between(1.0, 6.0),
            dice.between(0.5, 6.0),
            dice.between(10.0, 200.0),
            dice.pick(&[1, 2, 5]),
        );
        text += &format!(
            "[slices.s{slice}]\ndelay = '{delay}ms'\nmin_rate = '{min}mbit'\nmax_rate = '{max}mbit'\nweight = {weight}\n"
        );
    }
    for flow in 0..2 + dice.below(14) {
        let slice = format!("s{}", dice.below(3));
        text += &dice.flow(&format!("f{flow}"), &slice, routers);
    }
    under(bound, &text)
}

/// The constraints as the design states them, one row for each flow and link.
fn by_clarabel(network: &Network, reservations: &[Reservation]) -> Vec<f64> {
    let (control, sigma) = (&network.control, network.control.max_packet.0 / 1e6);
    let on = |link: usize| {
        (0..reservations.len())
            .filter(|&flow| reservations[flow].path.rated.contains(&link))
            .collect::<Vec<_>>()
    };
    let sum_but = |flows: &[usize], but: usize| {
        flows.iter().filter(|&&flow| flow != but).map(|&flow| (flow, 1.0)).collect()
    };
    let mut program = Program {
        weights: reservations.iter().map(|reservation| reservation.weight).collect(),
        ..Program::default()
    };
    for (id, link) in network.rated_links() {
        let flows = on(id);
        program.at_most.push((sum_but(&flows, usize::MAX), link.rate.mbit() * control.utilization));
        for (&a, &b) in flows
            .iter()
            .flat_map(|a| flows.iter().map(move |b| (a, b)))
            .filter(|(a, b)| a < b && control.fairness > 0.0)
        {
            let distance = program.variable(control.fairness);
            program.at_most.extend(
                [1.0, -1.0].map(|sign| (vec![(a, sign), (b, -sign), (distance, -1.0)], 0.0)),
            );
        }
    }
    for (flow, reservation) in reservations.iter().enumerate() {
        program.at_most.extend([
            (vec![(flow, 1.0)], reservation.max_rate.mbit()),
            (vec![(flow, -1.0)], -reservation.min_rate.mbit()),
        ]);
        let hops = reservation.path.rated.len() as f64;
        for &link in &reservation.path.rated {
            let is_coarse = control.bound == Bound::PaperCoarse;
            let crowd = if is_coarse {
                reservations.len()
            } else {
                reservation.path.rated.iter().map(|&link| on(link).len()).max().unwrap()
            };
            let packets = if control.bound == Bound::Paper { hops } else { 0.0 };
            let needed =
                (hops * (crowd as f64 - 1.0) + 1.0 + packets) * sigma / reservation.delay.0;
            let others = if is_coarse { (0..reservations.len()).collect() } else { on(link) };
            program
                .at_most
                .push((sum_but(&others, flow), network.links[link].rate.mbit() - needed));
        }
    }
    program.solve(1e-10)
}

#[test]
fn the_papers_five_phases_have_the_known_optimum() {
    let network = under(Bound::Paper, PAPER);
    let phases: [(f64, &[f64]); 5] = [
        (0.0, &[97.0]),
        (10.0, &[39.28; 2]),
        (50.0, &[14.992, 14.992, 28.0]),
        (100.0, &[62.08; 2]),
        (130.0, &[100.0]),
    ];
    for (at, rates) in phases {
        let plan = Plan::new(&network, Some(Time(at)));
        assert_eq!(plan.flows.len(), rates.len());
        plan.flows
            .iter()
            .zip(rates)
            .for_each(|(flow, rate)| assert_near(flow.rate_bps.mbit(), *rate, 1e-6));
    }
}

#[test]
fn the_papers_bounds_agree_with_clarabel_on_random_networks() {
    let mut held_by_delay = 0;
    for seed in 0..240 {
        let mut network = random_network(
            seed,
            [Bound::Paper, Bound::PaperFluid, Bound::PaperCoarse][seed as usize % 3],
        );
        network.control.fairness = [0.0, 0.0, 0.002, 0.05][seed as usize % 4];
        let plan = Plan::new(&network, None);
        let (reservations, rates) = admitted(&network, &plan);
        for (ours, theirs) in rates.iter().zip(if reservations.is_empty() {
            vec![]
        } else {
            by_clarabel(&network, &reservations)
        }) {
            assert!(
                (ours.mbit() / theirs - 1.0).abs() < 2e-3,
                "seed {seed}: {ours} against {theirs}"
            );
        }
        held_by_delay += plan
            .flows
            .iter()
            .filter(|flow| flow.limited_by.as_ref().is_some_and(|limit| limit.starts_with("delay")))
            .count();
    }
    assert!(
        held_by_delay > 200,
        "only {held_by_delay} flows put the delay constraints to the test"
    );
}

#[test]
fn sound_plans_keep_every_promise_and_leave_no_flow_room_to_grow() {
    for seed in 0..200 {
        let mut network = random_network(seed, [Bound::Fifo, Bound::Blind][seed as usize % 2]);
        // The analysis below knows only the slices' own bursts.
        network.control.tolerance = Default::default();
        let (reservations, rates) = admitted(&network, &Plan::new(&network, None));
        let analysis = Analysis::new(&network, &reservations);
        assert!(analysis.holds(&rates), "seed {seed}");
        for (flow, reservation) in reservations.iter().enumerate() {
            assert!(
                rates[flow] >= reservation.min_rate * (1.0 - 1e-12)
                    && rates[flow] <= reservation.max_rate * (1.0 + 1e-12),
                "seed {seed}"
            );
            let mut more = rates.clone();
            more[flow] = rates[flow] * 1.05;
            assert!(
                more[flow] > reservation.max_rate || !analysis.holds(&more),
                "seed {seed}: flow {flow} could have 5% more"
            );
        }
    }
}

#[test]
fn sound_bounds_count_the_burst_that_grows_upstream() {
    let probe = |bound| {
        Plan::new(&under(bound, BURST_GROWTH), None)
            .flows
            .pop()
            .unwrap()
            .delay_bound_s
            .unwrap()
            .millis()
    };
    assert!(probe(Bound::Fifo) >= 1.33 && probe(Bound::Blind) >= probe(Bound::Fifo));
    assert_near(probe(Bound::Paper), 0.7286, 1e-3);
}

#[test]
fn a_refusal_names_the_link_the_flows_and_a_delay_that_fits() {
    for bound in [Bound::Fifo, Bound::Blind] {
        let plan = Plan::new(&under(bound, TWO_DEADLINES), None);
        let [relaxed, strict] = &plan.flows[..] else { panic!("two flows") };
        let reason = strict.reason.as_ref().unwrap();
        assert!(
            relaxed.admitted
                && !strict.admitted
                && reason.contains("r0->r1")
                && reason.contains("in the way: relaxed"),
            "{reason}"
        );
        let with = |delay: Time| {
            Plan::new(&under(bound, &TWO_DEADLINES.replace("0.5ms", &delay.to_string())), None)
                .admits_all()
        };
        assert!(with(strict.least_delay_s.unwrap()) && !with(strict.least_delay_s.unwrap() * 0.99));
    }
}

#[test]
fn a_refusal_for_capacity_gives_the_largest_min_rate() {
    let text = TWO_DEADLINES.replace("\"0.5ms\"", "\"5ms\"").replace("\"1mbit\"", "\"30mbit\"");
    let strict = Plan::new(&under(Bound::Fifo, &text), None).flows.pop().unwrap();
    assert_near(strict.largest_min_rate_bps.unwrap().mbit(), 8.8, 1e-9);
    assert!(strict.reason.unwrap().contains("a min_rate of at most 8.8 Mbit/s"));
}

#[test]
fn a_refusal_that_no_one_key_mends_gives_a_delay_and_a_min_rate_that_do() {
    let text = TWO_DEADLINES.replace("\"1mbit\"", "\"30mbit\"");
    let reason = plan(&text).flows.pop().unwrap().reason.unwrap();
    assert!(
        reason.contains("fit with a delay of 1 ms and a min_rate of 8.8 Mbit/s for"),
        "{reason}"
    );
    assert!(plan(&text.replace("0.5ms", "1ms").replace("30mbit", "8.8mbit")).admits_all());
}

#[test]
fn a_refusal_for_another_slices_promise_offers_a_delay_that_moves_it_to_a_lower_level() {
    let file = |delay: &str| {
        format!(
            "hosts = ['a', 'b']\nlinks = [{{ ends = ['a', 'b'], rate = '100mbit' }}]\n\
             control.levels = 2\n\
             slices.calls = {{ match = {{ ports = 1 }}, delay = '1ms', min_rate = '1mbit' }}\n\
             slices.video = {{ match = {{ ports = 2 }}, delay = '{delay}', min_rate = '1mbit' }}\n\
             flows = [{{ name = 'call', slice = 'calls', from = 'a', to = 'b' }},\n\
                      {{ name = 'film', slice = 'video', from = 'a', to = 'b', count = 9 }}]"
        )
    };
    let reason = plan(&file("1ms")).flows.pop().unwrap().reason.unwrap();
    assert!(reason.contains("it would fit with a delay of 2 ms for slice video"), "{reason}");
    assert!(plan(&file("2ms")).admits_all());
}

#[test]
fn a_newcomer_may_not_break_an_earlier_promise() {
    let text = TWO_DEADLINES.replace("\"0.5ms\"", "\"50ms\"").replace("\"1ms\"", "\"0.7ms\"");
    let strict = Plan::new(&under(Bound::Fifo, &text), None).flows.pop().unwrap();
    assert!(strict.reason.unwrap().starts_with("the delay bound of relaxed would be 907.2 µs"));
}

#[test]
fn admission_in_runs_equals_admission_one_by_one_and_batches_stay_safe() {
    for seed in 0..60 {
        let mut network = random_network(seed, Bound::Fifo);
        network.slices.iter_mut().for_each(|slice| slice.delay = slice.delay * 0.5);
        let reservations: Vec<Reservation> =
            (0..network.flows.len()).map(|flow| reservation_of(&network, flow)).collect();
        let fits = |reservations: &[Reservation]| {
            Analysis::new(&network, reservations).holds(
                &reservations.iter().map(|reservation| reservation.min_rate).collect::<Vec<_>>(),
            )
        };
        let kept = |patience| -> Vec<Reservation> {
            reservations
                .iter()
                .zip(admit(&network, Vec::new(), &reservations, patience))
                .filter(|(_, refusal)| refusal.is_none())
                .map(|(reservation, _)| reservation.clone())
                .collect()
        };
        let mut in_turn: Vec<Reservation> = Vec::new();
        for reservation in &reservations {
            in_turn.push(reservation.clone());
            in_turn.truncate(in_turn.len() - usize::from(!fits(&in_turn)));
        }
        assert!(
            kept(Patience::PLANNING)
                .iter()
                .map(|reservation| reservation.key)
                .eq(in_turn.iter().map(|reservation| reservation.key)),
            "seed {seed}"
        );
        assert!(fits(&kept(Patience(0))), "seed {seed}");
    }
}

#[test]
fn each_flow_is_told_what_holds_it_down() {
    let limits = |bound, at| {
        Plan::new(&under(bound, PAPER), Some(Time(at)))
            .flows
            .into_iter()
            .map(|flow| flow.limited_by.unwrap())
            .collect::<Vec<_>>()
    };
    assert_eq!(limits(Bound::Fifo, 0.0), ["capacity of r0->r1"]);
    assert_eq!(limits(Bound::Paper, 20.0), ["delay of f1 on r0->r1", "delay of f0 on r0->r1"]);
    assert_eq!(limits(Bound::Fifo, 130.0), ["max_rate"]);
}

#[test]
fn fairness_raises_jains_index() {
    let jain = |fairness: f64| {
        let mut network = under(Bound::Paper, PAPER);
        network.control.fairness = fairness;
        Plan::new(&network, None).jain_index.unwrap()
    };
    assert!(
        jain(0.0) < 0.92
            && jain(0.0) < jain(0.022)
            && jain(0.022) < jain(1.0)
            && jain(1.0) > 0.9999
    );
}

#[test]
fn a_large_network_is_cut_to_its_tightest_promise_and_no_further() {
    let mut dice = Dice::new(1);
    let mut text =
        dice.topology(12, &[2_000, 5_000]) + "[slices.s]\npreset = 'embb'\ndelay = '1s'\n";
    (0..1_500).for_each(|flow| text += &dice.flow(&format!("f{flow}"), "s", 12));
    let mut network = under(Bound::Fifo, &(text + "[control]\ntolerance = '0B'"));
    let worst = |network: &Network, rates: fn(&Reservation, Rate) -> Rate| {
        let (reservations, planned) = admitted(network, &Plan::new(network, None));
        assert_eq!(reservations.len(), 1_500);
        let rates: Vec<Rate> = reservations
            .iter()
            .zip(planned)
            .map(|(reservation, rate)| rates(reservation, rate))
            .collect();
        Analysis::new(network, &reservations)
            .bounds(&rates)
            .iter()
            .map(|bound| bound.time.0)
            .fold(0.0, f64::max)
    };
    let promise = worst(&network, |reservation, _| reservation.min_rate)
        .midpoint(worst(&network, |_, rate| rate));
    network.slices[0].delay = Time(promise);
    let reached = worst(&network, |_, rate| rate) / promise;
    assert!((0.99..=1.0 + 1e-9).contains(&reached), "{reached}");
}
