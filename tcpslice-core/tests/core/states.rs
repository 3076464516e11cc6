//! A flow's states and their reasons, in `status` and in the log.

use tcpslice_common::host::progress::Limit;
use tcpslice_common::host::source::GrantMode;
use tcpslice_core::network::{Bound, ControlMode};
use tcpslice_core::protocol::{MeterReport, Report, SourceReport, WatchReport};
use tcpslice_core::units::Rate;

use crate::fleet::{Fleet, deployed};

const NETWORK: &str = "hosts = ['a', 'b']
routers = ['r']
links = [{ ends = ['a', 'r'] }, { ends = ['r', 'b'], rate = '100mbit' }]
slices.x = { match = { ports = 1 }, delay = '20ms', min_rate = '60mbit', max_rate = '100mbit' }";

#[test]
fn the_debug_log_has_each_state_once_in_the_words_of_status() {
    // With only one subscriber, tracing lets whichever test comes first switch a message off for all.
    let _second = tracing::Dispatch::new(tracing::subscriber::NoSubscriber::new());
    let log = tempfile::NamedTempFile::new().unwrap();
    let subscriber = tracing_subscriber::fmt().with_max_level(tracing::Level::DEBUG);
    let _logging =
        tracing::subscriber::set_default(subscriber.with_writer(log.reopen().unwrap()).finish());

    let mut fleet = Fleet::new(NETWORK);
    let [first, second] = [(); 2].map(|()| fleet.open("a", "b", 1, Rate::INFINITE));
    let mut shown = Vec::new();
    let mut expect = |fleet: &mut Fleet, state: &str, words: &str| {
        fleet.run(300);
        let flow = fleet.status_of(second).unwrap();
        assert!(flow.state == state && flow.because.contains(words), "{flow:?}");
        assert_eq!(flow.reason, (state != "guaranteed").then(|| flow.because.clone()));
        shown.push(format!("{}->{} is {state}: {}", flow.source, flow.destination, flow.because));
    };
    expect(&mut fleet, "refused", "r->b");
    fleet.close(first);
    expect(&mut fleet, "guaranteed", "a plan has room");
    fleet.disconnect(fleet.node("r"));
    expect(&mut fleet, "agent-down", "the agent of r does not answer");

    let log = std::fs::read_to_string(log.path()).unwrap();
    let logged = log.lines().filter_map(|line| shown.iter().find(|it| line.ends_with(it.as_str())));
    assert!(logged.eq(&shown), "{log}");
    assert!(log.contains("is starting: its path is known") && log.contains("has closed"), "{log}");
}

#[test]
fn a_free_sender_is_said_to_be_held_by_max_rate_only_near_that_rate() {
    for (mbit, is_at_max) in [(30.0, false), (95.0, true)] {
        let mut fleet = Fleet::new(NETWORK);
        let id = fleet.open("a", "b", 1, Rate::INFINITE);
        fleet.run(100);
        let (mode, measured) = (GrantMode::Borrowing, Rate::from_mbit(mbit));
        let sources = vec![SourceReport { mode, measured, ..fleet.source_report(id) }];
        let watches = vec![WatchReport { id, limit: Limit::Rate, ..WatchReport::default() }];
        fleet.report(fleet.node("a"), Report { sources, watches, ..Report::default() });
        let limit = fleet.status_of(id).unwrap().limited_by.unwrap();
        assert_eq!(limit == "max_rate", is_at_max, "{limit}");
    }
}

#[test]
fn under_reactive_status_has_the_prices_and_bounds_of_what_flows_really_send() {
    let file = NETWORK.replace("'20ms'", "'1ms'").replace("60mbit", "1mbit");
    let (mut fleet, mut network) = (Fleet::new(&file), deployed(&file));
    (network.control.mode, network.control.bound) = (ControlMode::Reactive, Bound::PaperFluid);
    fleet.restart(network);
    fleet.run(500);
    let [busy, idle] = [(); 2].map(|()| fleet.open("a", "b", 1, Rate::INFINITE));
    fleet.run(100);
    for _ in 0..600 {
        let asked = 1.0 / fleet.status_of(busy).unwrap().price.unwrap() - 1.0;
        fleet.meter(busy, Rate::from_mbit(asked));
        fleet.meter(idle, Rate::ZERO);
        fleet.run(5);
    }
    // Two frames of 1,518 bytes take 1 ms at 24.3 Mbit/s, which the busy flow must leave. Were both
    // flows greedy, the link's capacity would hold them to 48.5 Mbit/s each.
    let [busy, idle] = [busy, idle].map(|id| fleet.status_of(id).unwrap());
    crate::assert_near(busy.price.unwrap(), 1.0 / 76.7, 0.01);
    assert!(busy.limited_by.as_ref().unwrap().starts_with("delay of"), "{busy:?}");
    crate::assert_near(idle.delay_bound_s.unwrap().millis(), 1.0, 0.01);
    crate::assert_near(busy.delay_bound_s.unwrap().millis(), 24.288 / 99.0, 0.01);
    assert!(fleet.controller.status().links.iter().all(|link| link.price == 0.0));
}

#[test]
fn a_slice_shows_a_refusal_before_a_flow_that_has_some_packets_demoted() {
    let mut fleet = Fleet::new(NETWORK);
    let [first, second] = [(); 2].map(|()| fleet.open("a", "b", 1, Rate::INFINITE));
    fleet.run(300);
    let meter = MeterReport { flow: fleet.sources[&first].key, demoted: 0.5, ..Default::default() };
    fleet.report(fleet.node("r"), Report { meters: vec![meter], ..Report::default() });
    assert_eq!([first, second].map(|id| fleet.state(id)), ["over-rate", "refused"]);
    assert_eq!(fleet.controller.status().slices[0].state, "refused");
}
