//! Reloads that add or remove nodes, links and addresses.

use tcpslice_core::units::Rate;

use crate::fleet::Fleet;

const SLICE: &str =
    "[slices.x]\nmatch = { ports = 1 }\ndelay = '5ms'\nmin_rate = '1mbit'\nmax_rate = '40mbit'\n";

/// A new host comes first, which shifts every index of the file's own.
fn site(hosts: &[&str], uplink: &str) -> String {
    let links: String = hosts.iter().map(|it| format!("{{ ends = ['{it}', 'r0'] }}, ")).collect();
    let addresses: String =
        hosts.iter().map(|it| format!("{it} = '10.0.0.{}'\n", it.as_bytes()[0])).collect();
    format!(
        "hosts = {:?}\nrouters = ['r0', 'r1']\n\
         links = [{links}{{ ends = ['r0', 'r1'], rate = '100mbit' }}, {{ ends = ['r1', 's']{uplink} }}]\n\
         [addresses]\n{addresses}s = '10.0.1.1'\n{SLICE}",
        [hosts, &["s"]].concat()
    )
}

/// For a quarter of a second, its policer, grant and state stay as they are.
fn assert_left_alone(fleet: &mut Fleet, id: u64) {
    let look = |fleet: &Fleet| {
        (
            fleet.policer(id).map(|it| it.bucket.rate_bps),
            fleet.sources[&id].grant.map(|it| it.rate_bps),
            fleet.state(id),
        )
    };
    for _ in 0..250 {
        assert_eq!(look(fleet), (Some(40_000_000), Some(40_000_000), "guaranteed".to_owned()));
        fleet.run(1);
    }
    assert_eq!(fleet.violation, None);
}

#[test]
fn a_host_comes_and_goes_and_the_others_connections_are_left_alone() {
    let mut fleet = Fleet::new(&site(&["a"], ""));
    let steady = fleet.open("a", "s", 1, Rate::INFINITE);
    fleet.run(100);
    for _ in 0..2 {
        assert!(fleet.reload(&site(&["b", "a"], ""), false));
        fleet.connect(fleet.node("b"));
        let new = fleet.open("b", "s", 1, Rate::INFINITE);
        assert_left_alone(&mut fleet, steady);
        assert_eq!(fleet.state(new), "guaranteed");

        assert!(!fleet.reload(&site(&["a"], ""), false), "it would take a promise away");
        assert!(fleet.reload(&site(&["a"], ""), true));
        assert_left_alone(&mut fleet, steady);
        let status = fleet.controller.status();
        assert!(
            status.flows.len() == 1
                && status.agents.iter().all(|it| it.node != "b")
                && status.healthy
        );
        assert_eq!(fleet.policer(new), None);
        fleet.close(new);
    }
}

#[test]
fn a_link_that_gets_a_rate_or_loses_it_is_analysed_anew() {
    let mut fleet = Fleet::new(&site(&["a"], ""));
    let id = fleet.open("a", "s", 1, Rate::INFINITE);
    for (uplink, path, mbit) in
        [(", rate = '20mbit'", &["r0->r1", "r1->s"][..], 19.4), ("", &["r0->r1"], 40.0)]
    {
        fleet.run(100);
        assert!(fleet.reload(&site(&["a"], uplink), false));
        fleet.sources.get_mut(&id).unwrap().path = fleet.path_through("a r0 r1 s");
        fleet.run(100);
        let flow = fleet.status_of(id).unwrap();
        assert!(flow.state == "guaranteed" && flow.path == path, "{flow:?}");
        crate::assert_near(flow.rate_bps.mbit(), mbit, 0.002);
    }
}

#[test]
fn a_connection_to_an_unknown_address_is_admitted_once_the_file_has_it() {
    let whole = site(&["a"], "");
    let mut fleet = Fleet::new(&whole);
    let id = fleet.open("a", "s", 1, Rate::INFINITE);
    assert!(fleet.reload(&whole.replace("10.0.1.1", "10.0.1.2"), true));
    fleet.run_until(|fleet| fleet.state(id) == "no-slice");
    assert!(fleet.reload(&whole, false));
    fleet.run_until(|fleet| fleet.state(id) == "guaranteed");
}

/// Two links that share nothing, with a host more on the second if `guest` names one.
fn two_domains(mbit: u32, guest: Option<&str>) -> String {
    let (host, link, address) = guest.map_or_else(Default::default, |it| {
        let link = format!("{{ ends = ['{it}', 'q'], rate = '50mbit' }}");
        (format!("'{it}'"), link, format!("{it} = '10.0.0.9'"))
    });
    format!(
        "hosts = ['a', 'b', 'c', 'd', {host}]\nrouters = ['r', 'q']
links = [{{ ends = ['a', 'r'] }}, {{ ends = ['r', 'b'], rate = '100mbit' }}, {{ ends = ['c', 'q'] }}, {{ ends = ['q', 'd'], rate = '{mbit}mbit' }}, {link}]
[addresses]\na = '10.0.0.1'\nb = '10.0.0.2'\nc = '10.0.0.3'\nd = '10.0.0.4'\nr = '10.0.1.1'\nq = '10.0.1.2'\n{address}\n{SLICE}"
    )
}

#[test]
fn a_change_of_capacity_or_membership_tells_the_other_domain_nothing() {
    let mut fleet = Fleet::new(&two_domains(100, None));
    let [steady, changing] =
        [("a", "b"), ("c", "d")].map(|(a, b)| fleet.open(a, b, 1, Rate::INFINITE));
    fleet.run(100);
    let look = |fleet: &Fleet| {
        let updates = ["a", "b", "r"].map(|name| fleet.nodes[fleet.node(name)].applied);
        (updates, fleet.status_of(steady).unwrap().because)
    };
    let before = look(&fleet);
    for (mbit, guest, wanted) in [(20, None, 19.4), (20, Some("e"), 19.4), (100, None, 40.0)] {
        assert!(fleet.reload(&two_domains(mbit, guest), false));
        for _ in 0..1_000 {
            assert_eq!(look(&fleet), before);
            fleet.run(1);
        }
        assert_eq!(fleet.state(changing), "guaranteed");
        crate::assert_near(fleet.status_of(changing).unwrap().rate_bps.mbit(), wanted, 0.002);
    }
    assert!(fleet.reload(&two_domains(100, None).replace("5ms", "6ms"), false));
    fleet.run(100);
    assert_ne!(look(&fleet), before, "a slice concerns every domain");
    assert_eq!(fleet.violation, None);
}

#[test]
fn a_plan_that_is_under_way_outlasts_an_event_in_another_domain() {
    let mut fleet = Fleet::new(&two_domains(100, None));
    fleet.planning_ms = 100;
    let id = fleet.open("a", "b", 1, Rate::INFINITE);
    fleet.run(90);
    assert!(fleet.reload(&two_domains(20, None), false));
    assert!(fleet.run_until(|fleet| fleet.state(id) == "guaranteed") < 50);
}

#[test]
fn a_host_that_has_left_is_forgotten_and_its_ids_serve_the_next() {
    let mut fleet = Fleet::new(&two_domains(100, None));
    for guest in 0..20 {
        let name = format!("guest{guest}");
        assert!(fleet.reload(&two_domains(100, Some(&name)), true));
        fleet.connect(fleet.node(&name));
        let id = fleet.open(&name, "d", 1, Rate::INFINITE);
        fleet.run_until(|fleet| fleet.state(id) == "guaranteed");
        assert_eq!(fleet.status_of(id).unwrap().path, [format!("{name}->q"), "q->d".to_owned()]);
        fleet.close(id);
    }
    let network = fleet.controller.network();
    assert_eq!((network.nodes.len(), network.links.len(), &fleet.violation), (8, 12, &None));
}

#[test]
fn a_path_that_is_pinned_to_a_longer_way_between_its_rated_links_is_admitted_again() {
    let file = |pin: &str| {
        format!(
            "hosts = ['a', 's']\nrouters = ['r0', 'r1', 'r2', 'far']\n{pin}
links = [{{ ends = ['a', 'r0'] }}, {{ ends = ['r0', 'r1'], rate = '100mbit' }}, {{ ends = ['r1', 'r2'] }},
  {{ ends = ['r1', 'far'], latency = '9ms' }}, {{ ends = ['far', 'r2'] }}, {{ ends = ['r2', 's'] }}]\n{SLICE}"
        )
    };
    let mut fleet = Fleet::new(&file(""));
    let id = fleet.open("a", "s", 1, Rate::INFINITE);
    fleet.run_until(|fleet| fleet.state(id) == "guaranteed");
    assert!(fleet.reload(&file("paths = [['a', 'r0', 'r1', 'far', 'r2', 's']]"), true));
    fleet.run_until(|fleet| fleet.state(id) == "refused");
}
