//! Whatever happens, and in whatever order, what is installed keeps every promise that `status` shows.

use tcpslice_common::packet::flow::FlowKey;
use tcpslice_core::plan::Plan;
use tcpslice_core::units::Rate;

use crate::fleet::{Fleet, Skipped, deployed};
use crate::*;

const ROUTERS: usize = 4;
const SEEDS: u64 = 600;
/// A host that returns with a grant that its routers have lost.
const RARE_SEEDS: [u64; 1] = [1488];
const EVENTS: usize = 120;
const MOST_SOURCES: usize = 14;

/// Three slices, which may have levels, totals, a `risk` and `messages`. A link's rate changes now and
/// then, in one direction or in both.
fn file(dice: &mut Dice, topology: &str) -> String {
    loop {
        let rate = dice.pick(&["'50mbit'", "'50mbit'", "'30mbit'", "['50mbit', '20mbit']"]);
        let mut text = topology.replace("'50mbit'", rate);
        writeln!(text, "levels = {}", dice.pick(&[1, 2, 4])).unwrap();
        for slice in 0..3 {
            let (delay, least) = (dice.pick(&[2, 3, 6, 20]), dice.pick(&[1, 4, 12]));
            let (most, burst) = (dice.pick(&[15, 100]), dice.pick(&[1518, 1518, 4000]));
            writeln!(
                text,
                "[slices.s{slice}]\nmatch = {{ ports = 520{slice} }}\ndelay = '{delay}ms'\n\
                 min_rate = '{least}mbit'\nmax_rate = '{most}mbit'\nburst = '{burst}B'"
            )
            .unwrap();
            text += dice.pick(&[
                "",
                "",
                "",
                "",
                "total_min_rate = '14mbit'\n",
                "total_max_rate = '20mbit'\n",
                "risk = 1e-3\n",
            ]);
        }
        if dice.below(2) == 0 {
            writeln!(text, "messages = {{ size = '{}kB', per_second = 100 }}", 1 + dice.below(3))
                .unwrap();
        }
        if deployed(&text).check_pools().is_ok() {
            return text;
        }
    }
}

fn disturb(fleet: &mut Fleet, dice: &mut Dice, text: &mut String, topology: &str) {
    let demand = dice.pick(&[Rate::INFINITE, Rate::INFINITE, Rate::ZERO, Rate::from_mbit(9.0)]);
    let source = fleet.sources.keys().copied().nth(dice.below(fleet.sources.len().max(1)));
    let node = dice.below(fleet.nodes.len());
    match (dice.below(26), source) {
        (0..=6, _) if fleet.sources.len() < MOST_SOURCES => open(fleet, dice, demand),
        (0..=9, Some(id)) => fleet.close(id),
        (10..=13, Some(id)) => fleet.set_demand(id, demand),
        (14, _) => fleet.nodes[node].lag_ms = dice.pick(&[3, 30, 400]),
        (15, _) => fleet.disconnect(node),
        (16 | 17, _) => fleet.connect(node),
        (18, _) => heal(fleet),
        (19, _) => fleet.planning_ms = dice.pick(&[0, 2, 15]),
        (20 | 21, _) => {
            let new = file(dice, topology);
            if fleet.controller.reload(deployed(&new), dice.below(2) == 0).unwrap().0 {
                *text = new;
            }
        }
        (22, _) => {
            if dice.below(2) == 0 {
                *text = file(dice, topology);
            }
            fleet.restart(deployed(text));
        }
        (23, _) => fleet.nodes[node].maps.failures_in_five = dice.pick(&[1, 3, 5]),
        // One link alone, which is an event in its own domain.
        (24, _) => {
            let new = text.replacen("rate = '100mbit' }", "rate = '60mbit' }", 1);
            if deployed(&new).check_pools().is_ok() && fleet.reload(&new, dice.below(2) == 0) {
                *text = new;
            }
        }
        _ => {}
    }
}

/// One in four passes a NAT at its first router.
fn open(fleet: &mut Fleet, dice: &mut Dice, demand: Rate) {
    let from = dice.below(ROUTERS);
    let to = (from + 1 + dice.below(ROUTERS - 1)) % ROUTERS;
    let nat = Some(fleet.node(&format!("r{from}"))).filter(|_| dice.below(4) == 0);
    let outside = nat.map(|it| (it, fleet.controller.network().nodes[it].addresses[0].addr()));
    let port = 5_200 + dice.below(3) as u16;
    fleet.open_with(&format!("h{from}"), &format!("h{to}"), port, demand, |source| {
        let (port, server) = (source.key.from().port(), source.key.to());
        source.nat =
            outside.map(|(nat, address)| (nat, FlowKey::new((address, port).into(), server)));
    });
}

fn heal(fleet: &mut Fleet) {
    for node in 0..fleet.nodes.len() {
        (fleet.nodes[node].lag_ms, fleet.nodes[node].maps.failures_in_five) = (0, 0);
        if !fleet.nodes[node].is_connected {
            fleet.connect(node);
        }
    }
}

/// Any path between its hosts, in a full mesh of routers.
fn reroute(fleet: &mut Fleet, dice: &mut Dice) {
    let Some((&id, source)) = fleet.sources.iter().nth(dice.below(fleet.sources.len().max(1)))
    else {
        return;
    };
    let (from, to) =
        (source.host, fleet.controller.network().links[*source.path.links.last().unwrap()].to);
    let mut between: Vec<usize> = (0..ROUTERS).filter(|it| ![from, to].contains(it)).collect();
    between.rotate_left(dice.below(2));
    let between: String = between[..dice.below(3)].iter().map(|it| format!("r{it} ")).collect();
    fleet.reroute(id, fleet.path_through(&format!("h{from} r{from} {between}r{to} h{to}")));
}

fn mesh(dice: &mut Dice) -> String {
    let mut text = dice.topology(ROUTERS, &[50, 100]).replace("},\n]\n", "},\n");
    for (a, b) in (0..ROUTERS).flat_map(|b| (0..b).map(move |a| (a, b))) {
        if !text.contains(&format!("['r{a}', 'r{b}']")) {
            writeln!(
                text,
                "{{ ends = ['r{a}', 'r{b}'], rate = '{}mbit' }},",
                dice.pick(&[50, 100])
            )
            .unwrap();
        }
    }
    text + "]\n"
}

/// With the file that it ends on.
fn play(seed: u64, skipped: Option<Skipped>, reroutes: bool) -> (Fleet, String) {
    // With some seeds every domain counts as large, and its steps are spread out.
    let is_large = seed % 3 == 2;
    let mut dice = Dice::new(seed);
    let topology = if reroutes { mesh(&mut dice) } else { dice.topology(ROUTERS, &[50, 100]) };
    let topology =
        topology + if is_large { "[control]\nlarge_domain = 2\n" } else { "[control]\n" };
    let mut text = file(&mut dice, &topology);
    let mut fleet = Fleet::new(&text);
    fleet.ration = [3, 10, 40][seed as usize / 3 % 3];
    fleet.skipped = skipped;
    for _ in 0..EVENTS {
        disturb(&mut fleet, &mut dice, &mut text, &topology);
        if reroutes && dice.below(3) == 0 {
            reroute(&mut fleet, &mut dice);
        }
        fleet.check();
        fleet.run(dice.pick(&[0, 1, 1, 2, 3, 5, 10, 40, 250]));
    }
    heal(&mut fleet);
    fleet.run(2_500);
    (fleet, text)
}

/// How often each hard case has come up.
#[derive(Debug, Default)]
struct Coverage(std::collections::BTreeMap<&'static str, usize>);

impl Coverage {
    fn add(&mut self, case: &'static str, count: usize) {
        *self.0.entry(case).or_default() += count;
    }
}

#[test]
fn every_interleaving_keeps_the_promises_and_ends_with_all_that_fit_admitted() {
    let mut seen = Coverage::default();
    for seed in (0..SEEDS).chain(RARE_SEEDS) {
        let (fleet, text) = play(seed, None, false);
        assert_eq!(fleet.violation, None, "seed {seed}");
        let flow = |id: &u64| {
            let (source, network) = (&fleet.sources[id], fleet.controller.network());
            let to = &network.nodes[network.links[*source.path.links.last().unwrap()].to].name;
            let slice = fleet.status_of(*id).unwrap().slice;
            format!(
                "[[flows]]\nname = 'f{id}'\nslice = '{slice}'\nfrom = 'h{}'\nto = '{to}'\n",
                source.host
            )
        };
        let with_state = |state: &str| {
            fleet
                .sources
                .keys()
                .filter(|id| fleet.state(**id) == state)
                .map(flow)
                .collect::<Vec<_>>()
        };
        let [certain, likely, outside, pooled] =
            ["guaranteed", "likely", "refused", "pooled"].map(with_state);
        let translated = fleet.sources.iter().filter(|(_, source)| source.nat.is_some());
        seen.add(
            "through a NAT",
            translated.filter(|(id, _)| fleet.state(**id) == "guaranteed").count(),
        );
        seen.add("likely", likely.len());
        seen.add(
            "failed writes",
            fleet.nodes.iter().map(|it| it.maps.failed_writes as usize).sum(),
        );
        seen.add(
            "guaranteed on uneven links",
            if text.contains("['50mbit'") { certain.len() } else { 0 },
        );
        let inside = [certain, likely].concat();
        assert_eq!(inside.len() + outside.len() + pooled.len(), fleet.sources.len(), "seed {seed}");
        let fits = |more: &str| {
            Plan::new(&deployed(&(text.clone() + &inside.concat() + more)), None).admits_all()
        };
        assert!(fits(""), "seed {seed}");
        outside.iter().for_each(|flow| assert!(!fits(flow), "seed {seed} refuses {flow}"));
        seen.add("refused", outside.len());
        seen.add("admitted without a plan", fleet.controller.counters.seated as usize);
    }
    assert!(seen.0.values().all(|&count| count > 20), "too easy: {seen:?}");
}

#[test]
fn so_does_every_interleaving_with_reroutes_and_it_ends_with_the_true_paths() {
    let mut detours = 0;
    for seed in 0..SEEDS {
        let (fleet, _) = play(seed, None, true);
        assert_eq!(fleet.violation, None, "seed {seed}");
        for (&id, source) in &fleet.sources {
            let (flow, network) = (fleet.status_of(id).unwrap(), fleet.controller.network());
            let path: Vec<String> =
                source.path.rated.iter().map(|&it| network.link_name(it)).collect();
            assert_eq!(flow.path, path, "seed {seed}");
            assert!(
                ["guaranteed", "likely", "refused", "pooled"].contains(&&*flow.state),
                "seed {seed}: {flow:?}"
            );
            detours += usize::from(flow.leaves_file && flow.state != "refused");
        }
    }
    assert!(detours > 100, "too easy: {detours}");
}

#[test]
fn it_does_not_hold_without_a_step_of_make_before_break() {
    for (skipped, symptom) in
        [(Skipped::Slow, "faster than its policer"), (Skipped::Tighten, "has the bound")]
    {
        let mut violations =
            (0..SEEDS).filter_map(|seed| play(seed, Some(skipped), false).0.violation);
        assert!(violations.any(|it| it.contains(symptom)), "{skipped:?}");
    }
}
