//! Large domains: newcomers take seats, and the rest is spread out. The fleet checks all that is
//! installed against the full analysis after every update.

use tcpslice_common::host::source::GrantMode;
use tcpslice_core::controller::StatusDraft;
use tcpslice_core::units::Rate;

use crate::fleet::Fleet;
use crate::*;

const ROUTERS: usize = 5;

/// The tighter slice's delay holds rates down.
fn file(dice: &mut Dice) -> String {
    let (levels, delay) = (dice.pick(&[1, 1, 2]), dice.pick(&[5, 7, 10]));
    dice.topology(ROUTERS, &[50, 100])
        + &format!(
            "[control]\nlarge_domain = 8\nlevels = {levels}\n[slices]
x = {{ match = {{ ports = 1 }}, delay = '{delay}ms', min_rate = '300kbit', max_rate = '100mbit' }}
y = {{ match = {{ ports = 2 }}, delay = '30ms', min_rate = '1mbit', max_rate = '100mbit', burst = '3kB' }}"
        )
}

fn open(fleet: &mut Fleet, dice: &mut Dice) -> u64 {
    let from = dice.below(ROUTERS);
    let to = (from + 1 + dice.below(ROUTERS - 1)) % ROUTERS;
    fleet.open(&format!("h{from}"), &format!("h{to}"), dice.pick(&[1, 2]), Rate::INFINITE)
}

#[test]
fn every_seat_passes_the_full_analysis_and_no_promise_is_taken_back() {
    let (mut seated, mut overtaken) = (0, 0);
    for seed in 0..16 {
        let mut dice = Dice::new(seed);
        let mut fleet = Fleet::new(&file(&mut dice));
        (fleet.planning_ms, fleet.ration) = (dice.pick(&[5, 40]), dice.pick(&[10, 100]));
        (0..24).for_each(|_| _ = open(&mut fleet, &mut dice));
        let mut promised = Vec::new();
        for _ in 0..60 {
            fleet.run(dice.pick(&[1, 10, 30]));
            for &id in &promised {
                assert_eq!(fleet.state(id), "guaranteed", "seed {seed}");
            }
            fleet.close(*fleet.sources.keys().nth(dice.below(fleet.sources.len())).unwrap());
            promised = fleet
                .sources
                .keys()
                .copied()
                .filter(|&id| fleet.state(id) == "guaranteed")
                .collect();
            open(&mut fleet, &mut dice);
        }
        assert_eq!(fleet.violation, None, "seed {seed}");
        seated += fleet.controller.counters.seated;
        overtaken += fleet.controller.counters.overtaken_plans;
    }
    assert!(seated > 200 && overtaken > 0, "too easy: {seated} and {overtaken}");
}

/// One link with `count` connections, and a planner that has become slow.
fn crowded(control: &str, count: usize) -> Fleet {
    let mut fleet = Fleet::new(&format!(
        "hosts = ['a', 'b', 'c', 'd']\nrouters = ['r', 'q']
links = [{{ ends = ['a', 'r'] }}, {{ ends = ['r', 'b'], rate = '100mbit' }}, {{ ends = ['c', 'q'] }}, {{ ends = ['q', 'd'], rate = '100mbit' }}]
control = {{ large_domain = 20, {control} }}
slices.x = {{ match = {{ ports = 1 }}, delay = '5ms', min_rate = '1mbit', max_rate = '100mbit' }}"
    ));
    (0..count).for_each(|_| _ = fleet.open("a", "b", 1, Rate::INFINITE));
    fleet.run(200);
    fleet.planning_ms = 300;
    fleet
}

#[test]
fn a_newcomer_is_admitted_before_the_plan_and_borrows_until_that_gives_it_its_share() {
    let mut fleet = crowded("", 24);
    let id = fleet.open("a", "b", 1, Rate::INFINITE);
    assert!(fleet.run_until(|fleet| fleet.state(id) == "borrowing") <= 5);
    let grant = |fleet: &Fleet| fleet.sources[&id].grant.map(|it| (it.mode, it.rate_bps)).unwrap();
    assert_eq!(grant(&fleet), (GrantMode::Borrowing, 1_000_000));
    fleet.run_until(|fleet| grant(fleet).0 == GrantMode::Told);
    assert_eq!(fleet.state(id), "guaranteed");
    assert!(grant(&fleet).1 > 3_500_000 && fleet.violation.is_none());
}

#[test]
fn vacancies_keep_nobody_out_and_let_nobody_in_who_does_not_fit() {
    for (control, most) in [("", 40), ("max_grants_per_host = 26", 26)] {
        let mut fleet = crowded(control, 24);
        fleet.planning_ms = 20;
        for _ in 0..20 {
            fleet.open("a", "b", 1, Rate::INFINITE);
            fleet.run(15);
        }
        fleet.run(500);
        let admitted = fleet.sources.keys().filter(|&&id| fleet.state(id) == "guaranteed").count();
        assert_eq!((admitted, fleet.violation), (most, None));
    }
}

#[test]
fn a_small_domain_does_not_wait_for_the_ration_of_a_large_one() {
    let mut fleet = crowded("", 30);
    (fleet.planning_ms, fleet.ration) = (0, 0);
    let id = fleet.open("c", "d", 1, Rate::INFINITE);
    assert!(fleet.run_until(|fleet| fleet.state(id) == "guaranteed") < 10);
    assert!(!fleet.controller.has_chores());
}

#[test]
fn a_status_in_rations_is_the_same_status() {
    let (mut fleet, mut draft) = (crowded("", 30), StatusDraft::default());
    let whole = format!("{:?}", fleet.controller.status());
    let goes = (1..).find_map(|go| {
        fleet.controller.ration(7);
        Some((go, format!("{:?}", fleet.controller.draft_status(&mut draft)?)))
    });
    assert_eq!(goes, Some((5, whole)));
}
