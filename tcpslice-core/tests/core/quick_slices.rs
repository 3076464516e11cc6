//! Slices with nothing but a `match` and a `delay`.

use tcpslice_core::units::Rate;

use crate::fleet::Fleet;
use crate::*;

const NETWORK: &str = "hosts = ['a', 'b', 'c']\nrouters = ['r']\n\
links = [{ ends = ['a', 'r'] }, { ends = ['c', 'r'] }, { ends = ['r', 'b'], rate = '10mbit' }]\n\
[slices.quick]\nmatch = { ports = 1 }\ndelay = '20ms'\n";

fn flow(name: &str, slice: &str, more: &str) -> String {
    format!(
        "[[flows]]\nname = '{name}'\nslice = '{slice}'\nfrom = 'a'\nto = 'b'\nstop = '4s'\n{more}\n"
    )
}

#[test]
fn without_rates_transfers_share_the_whole_link_in_time() {
    for mbit in [1.0, 10.0, 300.0] {
        let network = NETWORK.replace("10mbit", &format!("{mbit}mbit")).replace("20ms", "90ms");
        let results = twin(&(network + &flow("x", "quick", "count = 2")));
        assert_eq!(results.failures(), [""; 0]);
        results.flows().for_each(|it| assert_near(it.rate_bps.mbit(), 0.485 * mbit, 0.04));
    }
}

#[test]
fn calm_connections_that_do_not_fit_borrow_and_are_no_fault() {
    let mut fleet = Fleet::new(NETWORK);
    let ids: Vec<u64> = (0..60).map(|_| fleet.open("a", "b", 1, Rate(1e4))).collect();
    fleet.run(500);
    let count = |state: &str| ids.iter().filter(|&&id| fleet.state(id) == state).count();
    assert!(count("guaranteed") > 5 && count("borrowing") > 5, "{:?}", fleet.controller.status());
    assert_eq!(count("guaranteed") + count("borrowing"), 60);
    assert!(fleet.controller.status().healthy && fleet.violation.is_none());
}

#[test]
fn a_connection_that_crosses_no_rated_link_is_not_paced() {
    let mut fleet = Fleet::new(NETWORK);
    let id = fleet.open("a", "c", 1, Rate::INFINITE);
    fleet.run(100);
    let grant = fleet.sources[&id].grant;
    assert!(fleet.state(id) == "guaranteed" && grant.is_none_or(|it| it.mode.borrows()));
    let endless =
        under(Bound::Fifo, &(NETWORK.to_owned() + &flow("x", "quick", "").replace("'b'", "'c'")));
    let error = run(&endless, Options { seed: 0, duration: None }, |_| {}).unwrap_err();
    assert!(error.contains("nothing limits flow `x`"), "{error}");
}

#[test]
fn a_slice_without_a_delay_is_paced_under_all_the_others() {
    let bulk = "[slices.backup]\nmatch = { ports = 2 }\n";
    let flows = flow("copy", "backup", "count = 20")
        + &flow("call", "quick", "message = '200B'\nevery = '20ms'");
    let text = format!("{}{bulk}{flows}", NETWORK.replace("20ms", "8ms"));
    let planned = plan(&text);
    assert!(planned.admits_all(), "{planned:?}");
    assert_eq!([planned.slices[0].level, planned.slices[1].level], [1, 2]);
    assert!(!planned.slices[1].promised_delay_s.is_finite());
    let results = twin(&text);
    assert_eq!(results.failures(), [""; 0]);
    let copies = results.flows().filter(|it| it.slice == "backup");
    copies.for_each(|it| assert_near(it.rate_bps.0, it.optimum_bps.unwrap().0, 0.05));
}

#[test]
fn bulk_takes_the_last_level_and_no_key_about_delay() {
    let slices: String =
        (1..=4).map(|it| format!("s{it} = {{ delay = '{}ms' }}\n", it * it)).collect();
    let text = format!("hosts = ['a']\ncontrol.levels = 4\n[slices]\nbulk = {{}}\n{slices}");
    let levels: Vec<u32> = plan(&text).slices.iter().map(|it| it.level).collect();
    assert_eq!(levels, [4, 1, 2, 3, 3]);
    let error = Network::parse(&text.replace("{}", "{ risk = 0.01 }")).unwrap_err();
    assert!(error.message.contains("which the slice lacks"), "{error}");
}

#[test]
fn a_transfer_that_nothing_paces_leaves_the_pool_to_the_light_flows_of_its_slice() {
    let network = NETWORK.replace("routers", "unmanaged = ['a']\nrouters");
    let flows = flow("keys", "quick", "message = '40B'\nevery = '10ms'")
        + &flow("copy", "quick", "on = '300ms'\noff = '300ms'\nstart = '100ms'");
    let results = twin(&(network + &flows));
    let keys = results.flows().filter(|it| it.name == "keys");
    let worst = keys.filter_map(|it| it.delays.delay_max_s).map(|it| it.millis()).reduce(f64::max);
    assert!(worst.unwrap() < 5.0, "{worst:?}");
}

#[test]
fn a_transfer_can_yield_a_fair_share_to_best_effort() {
    let cubic =
        "[[background]]\nname = 'other'\nkind = 'cubic'\nfrom = 'c'\nto = 'b'\nstop = '4s'\n";
    let shares = |control: &str| {
        let results = twin(&format!("{control}\n{NETWORK}{}{cubic}", flow("x", "quick", "")));
        assert_eq!(results.late_packets, 0);
        [results.flows().next().unwrap().rate_bps.mbit(), results.background[0].rate_bps.mbit()]
    };
    let ([strict, _], [own, other]) = (shares(""), shares("control.yield_to_best_effort = true"));
    assert!(strict > 9.5 && (4.5..5.5).contains(&own) && other > 3.5, "{strict} {own} {other}");
}
