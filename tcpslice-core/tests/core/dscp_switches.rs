//! Switches that run no agent, and serve DSCPs in strict priority.

use crate::*;

const RACK: &str = "hosts = ['a', 'b', 'db', 'x']\nswitches = ['tor']\nunmanaged = ['tor', 'x']\n\
dscp_switches = ['tor']\ncontrol.levels = 2\n\
links = [{ ends = ['a', 'tor'], rate = '1gbit' }, { ends = ['b', 'tor'], rate = '1gbit' },\n\
{ ends = ['db', 'tor'], rate = '1gbit' }, { ends = ['x', 'tor'] }]\n\
slices.q = { match = { ports = 1 }, delay = '2ms', messages = { size = '2kB', per_second = 1000 } }\n\
slices.v = { match = { ports = 2 }, delay = '20ms' }\n";

/// Every host but the stranger writes all that its pool allows to `h0` in the same instant, beside
/// transfers that ignore their marks and floods that fill the port several times over.
fn hostile_rack(dice: &mut Dice) -> String {
    let (senders, mbit) = (2 + dice.below(6), dice.pick(&[50, 100, 200]));
    let mut hosts: Vec<String> = (0..=senders).map(|it| format!("h{it}")).collect();
    let link = |host: &String| {
        let rate = mbit * if host == "h0" { 1 } else { dice.pick(&[1, 1, 4]) };
        format!("{{ ends = ['{host}', 'tor'], rate = '{rate}mbit', overhead = '24B' }},\n")
    };
    let links: String = hosts.iter().map(link).collect();
    hosts.push("x".to_owned());
    let (size, levels) = (dice.pick(&[200, 1_400, 6_000]), dice.pick(&[1, 2]));
    let mut text = format!(
        "hosts = {hosts:?}\nswitches = ['tor']\nunmanaged = ['tor', 'x']\ndscp_switches = ['tor']\n\
         control.levels = {levels}\nlinks = [\n{links}{{ ends = ['x', 'tor'] }}]\n\
         slices.q = {{ delay = '30ms', messages = {{ size = '{size}B', per_second = 50 }} }}\n\
         slices.v = {{ delay = '60ms', min_rate = '1mbit', max_rate = '{mbit}mbit' }}\n"
    );
    let ends = |from: &str| format!("from = '{from}'\nto = 'h0'\nstop = '1.5s'");
    for host in &hosts[1..=senders] {
        let (ends, ignores_marks) = (ends(host), dice.below(2) == 0);
        let kind = if ignores_marks { "rogue" } else { "paced" };
        writeln!(text, "[[flows]]\nname = 'q{host}'\nslice = 'q'\n{ends}\nstart = '0.3s'").unwrap();
        writeln!(text, "message = '{size}B'\nevery = '20ms'").unwrap();
        writeln!(text, "[[flows]]\nname = '{kind}{host}'\nslice = 'v'\n{ends}").unwrap();
        writeln!(text, "ignores_marks = {ignores_marks}\nstart = '{}ms'", dice.below(500)).unwrap();
    }
    for host in ["h1", "x"] {
        let flood = format!("kind = 'udp'\nrate = '{mbit}mbit'\nstart = '0.7s'");
        writeln!(text, "[[background]]\nname = 'f{host}'\n{}\n{flood}", ends(host)).unwrap();
    }
    text
}

/// `DSCP_SEEDS=0..200 cargo test dscp_switches` searches further.
#[test]
fn no_packet_passes_its_bound_under_the_worst_senders_and_at_a_plain_switch_some_do() {
    for seed in seeds("DSCP_SEEDS", 0..8) {
        let text = hostile_rack(&mut Dice::new(seed));
        assert!(plan(&text).admits_all(), "seed {seed}:\n{text}");
        let results = twin(&text);
        assert_eq!(results.late_packets, 0, "seed {seed}: {:?}\n{text}", results.failures());
        // What a rogue sends beyond its grant has no bound.
        for flow in results.flows().filter(|it| !it.name.starts_with("rogue")) {
            let (longest, bound) = (flow.delays.delay_max_s, flow.delay_bound_s);
            assert!(bound.is_none() || longest <= bound, "seed {seed}: {flow:?}\n{text}");
        }
        assert!(results.packets > 3_000 && results.flows().any(|it| it.delay_bound_s.is_some()));
    }
    let plain = hostile_rack(&mut Dice::new(0)).replace("dscp_switches = ['tor']\n", "");
    let results = twin(&plain);
    assert!(results.late_packets > 50, "{results:?}");
}

#[test]
fn a_pool_counts_once_for_each_host_that_can_send_into_the_port() {
    let bound = |text: &str| plan(text).slices[0].message_bound_s.unwrap().0;
    let more = RACK.replace("hosts = [", "hosts = ['c', 'd', ").replace(
        "links = [",
        "links = [{ ends = ['c', 'tor'], rate = '1gbit' }, { ends = ['d', 'tor'], rate = '1gbit' },",
    );
    assert!(bound(&more) >= bound(RACK) + 2.0 * 2_000.0 * 8.0 / 1e9);
}

#[test]
fn a_plan_says_what_to_set_on_the_switch() {
    let planned = plan(&format!("control.dscp = ['CS5', 10]\n{RACK}"));
    let switch = &planned.switches[0];
    let queues = Vec::from_iter(switch.queues.iter().map(|it| (it.dscp, it.slices.join(" "))));
    assert_eq!(queues, [(40, "q".into()), (10, "v".into()), (18, String::new())]);
    assert_eq!([switch.trusted.join(" "), switch.untrusted.join(" ")], ["a b db", "x"]);
    assert_eq!(switch.queues[0].least_buffer_bytes, Some(250_000));
}

#[test]
fn what_the_labels_cannot_serve_is_refused_with_its_cause() {
    for (old, new, cause) in [
        ("dscp_switches = ['tor']", "dscp_switches = ['x']", "must be a switch or a router"),
        ("['a', 'tor'], rate = '1gbit'", "['a', 'tor']", "a->tor needs a `rate`"),
        ("dscp_switches =", "lab.dscp_switches =", "at the top of the file"),
        ("ports = 2", "dscp = 2", "slice v matches by `dscp`"),
        ("control.levels = 2", "control.dscp = [46, 'EF']", "a DSCP of its own"),
    ] {
        let error = Network::parse(&RACK.replace(old, new)).unwrap_err();
        assert!(error.message.contains(cause), "{error}");
    }
}
