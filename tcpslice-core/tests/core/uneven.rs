//! Cables with a rate for each direction, whose slow one carries the fast one's ACKs.

use tcpslice_core::units::Rate;

use crate::fleet::Fleet;
use crate::*;

const DOWN: &str = "[[flows]]\nname = 'down'\nslice = 'x'\nfrom = 'far'\nto = 'pc'\nstop = '3s'\n";
const UP: &str = "[[flows]]\nname = 'up'\nslice = 'x'\nfrom = 'pc'\nto = 'far'\nstop = '3s'\n";
/// An ACK's part of a full frame.
const ACK: f64 = 90.0 / 1518.0;

fn site(rate: &str) -> String {
    format!(
        "hosts = ['pc', 'far']\nrouters = ['edge', 'isp']\n\
         links = [{{ ends = ['pc', 'edge'] }}, {{ ends = ['edge', 'isp'], rate = {rate} }}, {{ ends = ['isp', 'far'] }}]\n\
         [slices.x]\nmatch = {{ ports = 1 }}\ndelay = '50ms'\nmin_rate = '100kbit'\nmax_rate = '100mbit'\n"
    )
}

fn mbits(text: &str) -> Vec<f64> {
    plan(text).flows.iter().map(|flow| flow.rate_bps.mbit()).collect()
}

/// Half of the segments, and the marked ones, which are at most 3.3 Mbit/s.
fn acks_of(mbit: f64) -> f64 {
    ACK * (mbit / 2.0 + (mbit / 2.0).min(3.3))
}

#[test]
fn each_direction_has_its_rate_and_an_upload_gives_way_only_to_acks_that_exist() {
    let site = site("['20mbit', '100mbit']");
    assert_near(mbits(&(site.clone() + UP))[0], 19.4, 1e-6);
    assert_near(mbits(&(site.clone() + DOWN))[0], 97.0, 1e-6);
    let both = plan(&(site + DOWN + UP));
    assert_near(both.flows[0].rate_bps.mbit(), 97.0, 1e-6);
    assert_near(both.flows[1].rate_bps.mbit(), 19.4 - acks_of(97.0), 1e-6);
    assert_near(both.links[0].acks_bps.mbit(), acks_of(97.0), 1e-6);
}

#[test]
fn acks_limit_the_fast_direction_at_the_best_split() {
    let site = site("['2mbit', '100mbit']");
    let alone = plan(&(site.clone() + DOWN));
    assert_near(acks_of(alone.flows[0].rate_bps.mbit()), 1.94, 1e-6);
    assert_eq!(alone.flows[0].limited_by.as_deref(), Some("its ACKs on edge->isp"));

    let utility = |down: &f64| (1.0 + down).ln() + (1.0 + 1.94 - acks_of(*down)).ln();
    let tried = (10..5_500).map(|step| f64::from(step) / 100.0);
    let best = tried.max_by(|a, b| utility(a).total_cmp(&utility(b))).unwrap();
    let found = mbits(&(site + DOWN + UP));
    assert_near(found[0], best, 1e-3);
    assert_near(found[1] + acks_of(found[0]), 1.94, 1e-6);
}

#[test]
fn both_directions_reach_their_plan_in_the_simulator() {
    for rate in ["['20mbit', '100mbit']", "['3mbit', '100mbit']"] {
        let text = site(rate) + DOWN + UP;
        let results = twin(&text);
        assert_eq!(results.failures(), [""; 0], "{rate}");
        for (flow, planned) in results.phases[0].flows.iter().zip(mbits(&text)) {
            assert_near(flow.rate_bps.mbit(), planned, 0.02);
        }
    }
}

#[test]
fn a_refusal_names_the_acks_in_either_order() {
    let site = site("['2mbit', '100mbit']").replace("'100kbit'", "'1900kbit'");
    let reason = |flows: &[&str]| plan(&(site.clone() + &flows.concat())).flows[1].reason.clone();
    let down = reason(&[UP, DOWN]).unwrap();
    assert!(
        down.contains("link edge->isp carries its ACKs, and has room for those of only 674"),
        "{down}"
    );
    assert!(down.contains("a min_rate of at most 674"), "{down}");
    assert!(reason(&[DOWN, UP]).unwrap().contains("for the ACKs of the other direction"));
}

#[test]
fn a_download_that_ends_gives_the_room_of_its_acks_back() {
    let mut fleet = Fleet::new(&site("['20mbit', '100mbit']"));
    let up = fleet.open("pc", "far", 1, Rate::INFINITE);
    let is_at = |mbit: f64| {
        move |fleet: &Fleet| {
            fleet.status_of(up).is_some_and(|it| (it.rate_bps.mbit() / mbit - 1.0).abs() < 2e-3)
        }
    };
    fleet.run_until(is_at(19.4));
    let down = fleet.open("far", "pc", 1, Rate::INFINITE);
    fleet.run_until(is_at(19.4 - acks_of(97.0)));
    fleet.close(down);
    fleet.run_until(is_at(19.4));
    assert_eq!(fleet.violation, None);
}

#[test]
fn one_direction_may_have_no_rate_and_three_rates_are_an_error() {
    let links = under(Bound::Fifo, &site("['20mbit', 'none']")).links;
    assert_eq!([links[2].rate, links[3].rate], [Rate(20e6), Rate::INFINITE]);
    for rate in ["[]", "['1mbit', '2mbit', '3mbit']"] {
        assert!(Network::parse(&site(rate)).unwrap_err().to_string().contains("or a pair like"));
    }
}
