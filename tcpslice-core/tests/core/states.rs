//! A flow's states and their reasons, in `status` and in the log.

use tcpslice_core::units::Rate;

use crate::fleet::Fleet;

const NETWORK: &str = "hosts = ['a', 'b']
routers = ['r']
links = [{ ends = ['a', 'r'] }, { ends = ['r', 'b'], rate = '100mbit' }]
slices.x = { match = { ports = 1 }, delay = '20ms', min_rate = '60mbit', max_rate = '100mbit' }";

#[test]
fn the_debug_log_has_each_state_once_in_the_words_of_status() {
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
