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
