//! `burst` follows need, and calm and idle connections cost the others little.

use tcpslice_core::protocol::{Report, WatchReport};
use tcpslice_core::units::{Data, Rate};

use crate::fleet::Fleet;
use crate::*;

fn one_link(link: &str, terms: &str) -> String {
    format!(
        "hosts = ['a', 's']\nrouters = ['r']\nlinks = [{{ ends = ['a', 'r'] }}, {{ ends = ['r', 's'], {link} }}]\n\
         slices.x = {{ match = {{ ports = 1 }}, {terms} }}\n"
    )
}

fn flows(keys: &str) -> String {
    format!("[[flows]]\nname = 'f'\nslice = 'x'\nfrom = 'a'\nto = 's'\n{keys}\n")
}

fn tell(fleet: &mut Fleet, id: u64, watch: WatchReport) {
    let watches = vec![WatchReport { id, ..watch }];
    fleet.report(fleet.node("a"), Report { watches, ..Report::default() });
}

fn calm(fleet: &mut Fleet, frame_bytes: u32, is_idle: bool) -> u64 {
    let id = fleet.open("a", "s", 1, Rate::ZERO);
    let largest_frame = Some(Data::from_bytes(frame_bytes));
    tell(fleet, id, WatchReport { largest_frame, is_idle, ..WatchReport::default() });
    fleet.run(100);
    id
}

#[test]
fn a_transfer_reaches_its_rate_over_any_round_trip_with_no_burst_in_the_file() {
    for (mbit, latency_ms) in [(100, 25), (100, 100), (1_000, 10), (20, 300)] {
        let link = format!("rate = '{mbit}mbit', latency = '{latency_ms}ms'");
        let terms =
            format!("delay = '{}ms', min_rate = '1mbit', max_rate = '1gbit'", latency_ms + 20);
        let results = twin(&(one_link(&link, &terms) + &flows("stop = '8s'")));
        assert_eq!(results.failures(), [""; 0]);
        assert_near(results.phases[0].flows[0].rate_bps.mbit(), 0.97 * f64::from(mbit), 0.01);
    }
}

#[test]
fn a_burst_that_cannot_carry_min_rate_is_refused_with_one_that_can() {
    let file = |min_rate: &str, burst: &str| {
        let terms = format!(
            "delay = '110ms', min_rate = '{min_rate}', max_rate = '90mbit', burst = '{burst}'"
        );
        one_link("rate = '100mbit', latency = '100ms'", &terms) + &flows("")
    };
    let reason = plan(&file("40mbit", "1518B")).flows[0].reason.clone().unwrap();
    assert!(reason.contains("carries only 15.48 Mbit/s over a round trip of 200 ms"), "{reason}");
    assert!(plan(&file("40mbit", reason.rsplit("raise it to ").next().unwrap())).admits_all());
    let held = &plan(&file("10mbit", "1518B")).flows[0];
    assert_eq!(held.limited_by.as_deref(), Some("its burst, over this round trip"));

    let mut fleet = Fleet::new(&file("40mbit", "1518B"));
    let id = fleet.open("a", "s", 1, Rate::INFINITE);
    fleet.run(100);
    assert_eq!(fleet.status_of(id).unwrap().reason, Some(reason));
}

#[test]
fn a_fast_transfer_gets_sends_of_several_frames_where_its_delay_has_room() {
    let frames_per_send = |delay: &str| {
        let terms = format!("delay = '{delay}', min_rate = '1mbit', max_rate = '1gbit'");
        let mut fleet = Fleet::new(&one_link("rate = '1gbit'", &terms));
        let id = fleet.open("a", "s", 1, Rate::INFINITE);
        fleet.run(100);
        let grant = fleet.sources[&id].grant.unwrap();
        assert_near(grant.rate_bps as f64, 970e6, 0.01);
        grant.terms.segments_per_send(1_514)
    };
    assert_eq!(["2ms", "70us"].map(frames_per_send), [8, 1]);
}

const CALLS: &str = "delay = '10ms', min_rate = '100kbit', max_rate = '1mbit'";

#[test]
fn five_megabits_take_about_twenty_calls_at_ten_milliseconds() {
    let file = |count: usize| {
        let keys = format!("count = {count}\nmessage = '160B'\nevery = '20ms'\nstop = '3s'");
        one_link("rate = '5mbit'", CALLS) + &flows(&keys)
    };
    assert_eq!(plan(&file(30)).flows.iter().filter(|flow| flow.admitted).count(), 19);
    let results = twin(&file(19));
    let settled = results.series.iter().flat_map(|it| &it.samples).filter(|it| it.start.0 >= 0.5);
    assert!(settled.filter_map(|it| it.worst_delay).all(|delay| delay.millis() <= 10.0));
}

#[test]
fn a_calm_connection_has_the_whole_burst_only_while_that_keeps_nobody_out() {
    let mut fleet = Fleet::new(&one_link("rate = '5mbit'", CALLS));
    let first = calm(&mut fleet, 226, false);
    assert_eq!(fleet.policer(first).unwrap().bucket.depth_bytes, 1_518);
    let others: Vec<u64> = (0..19).map(|_| calm(&mut fleet, 226, false)).collect();
    assert!(others.iter().all(|&id| fleet.state(id) == "guaranteed"));
    assert_eq!(fleet.policer(first).unwrap().bucket.depth_bytes, 226);

    // The one whose packets grow is admitted again, and not those who came after it.
    let largest_frame = Some(Data::from_bytes(1_514_u32));
    tell(&mut fleet, first, WatchReport { largest_frame, ..WatchReport::default() });
    fleet.run(100);
    assert_eq!(fleet.state(first), "refused");
    assert!(others.iter().all(|&id| fleet.state(id) == "guaranteed") && fleet.violation.is_none());
}

#[test]
fn idle_connections_lend_most_of_their_min_rate_on_a_full_link_and_get_it_back() {
    let terms = "delay = '50ms', min_rate = '1mbit', max_rate = '10mbit'";
    let mut fleet = Fleet::new(&one_link("rate = '10mbit'", terms));
    let idle = [(); 4].map(|()| calm(&mut fleet, 200, true));
    let mbit = |fleet: &Fleet, id: u64| fleet.status_of(id).unwrap().rate_bps.mbit();
    assert_eq!(mbit(&fleet, idle[0]), 1.0);
    let transfer = fleet.open("a", "s", 1, Rate::INFINITE);
    fleet.run(200);
    assert_near(mbit(&fleet, transfer), 9.7 * 15.0 / 16.0, 0.005);

    let largest_frame = Some(Data::from_bytes(200_u32));
    idle.iter().for_each(|&id| {
        tell(&mut fleet, id, WatchReport { largest_frame, ..WatchReport::default() })
    });
    fleet.run(200);
    assert_eq!(idle.map(|id| mbit(&fleet, id)), [1.0; 4]);
    assert_eq!(fleet.violation, None);
}

#[test]
fn status_names_what_holds_a_flow_down_and_never_guarantees_one_under_its_min_rate() {
    let limit_with = |terms: &str, demand: Rate, watch: WatchReport| {
        let terms = format!("delay = '20ms', min_rate = '5mbit', {terms}");
        let mut fleet = Fleet::new(&one_link("rate = '100mbit'", &terms));
        let id = fleet.open("a", "s", 1, demand);
        fleet.run(100);
        tell(&mut fleet, id, watch);
        let flow = fleet.status_of(id).unwrap();
        format!("{}: {}", flow.state, flow.limited_by.unwrap())
    };
    let (fast, endless, quiet) = ("max_rate = '1gbit'", Rate::INFINITE, WatchReport::default());
    assert_eq!(limit_with(fast, endless, quiet), "guaranteed: capacity of r->s");
    assert_eq!(limit_with("max_rate = '9mbit'", endless, quiet), "guaranteed: max_rate");
    assert_eq!(limit_with(fast, Rate(1e6), quiet), "guaranteed: its demand");
    let total = "max_rate = '1gbit', total_max_rate = '9mbit'";
    assert_eq!(limit_with(total, endless, quiet), "guaranteed: total_max_rate on r->s");
    let limit = tcpslice_common::host::progress::Limit::Loss;
    let starved = WatchReport { is_under_min_rate: true, limit, ..quiet };
    assert_eq!(limit_with(fast, endless, starved), "late: packet loss");
}
