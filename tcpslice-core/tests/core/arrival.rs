//! Links that are shaped where they arrive, as their sender runs no agent.

use crate::*;

const LINE: &str = "hosts = ['pc', 'net']\nrouters = ['gw']\nunmanaged = ['pc', 'net']\n\
links = [{ ends = ['pc', 'gw'] }, { ends = ['gw:wan0', 'net'], rate = ['10mbit', '50mbit'], latency = '7.5ms' }]\n\
addresses = { pc = '192.168.1.0/24', net = '0.0.0.0/0' }\n\
slices.calls = { match = { ports = 5004, protocol = 'udp' }, delay = '20ms', messages = { size = '200B', per_second = 100 } }\n\
[[flows]]\nname = 'call'\nslice = 'calls'\nfrom = 'net'\nto = 'pc'\nmessage = '200B'\nevery = '20ms'\nstart = '2s'\nstop = '8s'\n";

const RACK: &str = "hosts = ['a', 'b', 'db']\nswitches = ['s']\nunmanaged = ['s']\n\
links = [{ ends = ['a', 's'] }, { ends = ['b', 's'] }, { ends = ['db:eth0', 's'], rate = '100mbit' }]\n\
slices.x = { match = { ports = 1 }, delay = '5ms' }\n\
flows = [{ name = 'a', slice = 'x', from = 'a', to = 'db', stop = '3s' }, { name = 'b', slice = 'x', from = 'b', to = 'db', stop = '3s' }]\n";

fn background(kind: &str) -> String {
    format!("{LINE}[[background]]\nname = 'load'\nfrom = 'net'\nto = 'pc'\nstop = '8s'\n{kind}")
}

#[test]
fn a_plan_counts_a_little_under_the_line_and_says_that_the_queue_is_not_ours() {
    let planned = plan(LINE);
    let down = planned.links.iter().find(|link| link.name == "net->gw").unwrap();
    assert!(planned.admits_all() && down.shaped_on_arrival);
    assert_near(down.rate_bps.mbit(), 47.5, 1e-9);
    assert!(planned.slices[0].warnings[0].contains("leaves out the queue at net"));
}

#[test]
fn a_download_leaves_the_far_queue_empty_and_a_flood_does_not() {
    let results = twin(&background("kind = 'cubic'"));
    assert_eq!(results.failures(), [""; 0]);
    assert!(results.background[0].rate_bps.mbit() > 44.0, "{:?}", results.background);
    let flooded = twin(&background("kind = 'udp'\nrate = '60mbit'"));
    assert!(flooded.late_packets > 100, "the simulator must have that queue");
}

#[test]
fn a_receiver_paces_its_senders_through_a_switch_without_an_agent() {
    let results = twin(RACK);
    assert!(results.late_packets < 10, "only their free starts wait in the switch");
    results.flows().for_each(|it| assert_near(it.rate_bps.mbit(), 95.0 * 0.97 / 2.0, 0.01));
}

#[test]
fn what_no_agent_can_shape_is_refused_with_its_cause() {
    let twice = RACK.replace("switches = ['s']", "switches = ['s']\nrouters = ['r']").replace(
        "{ ends = ['db:eth0', 's'], ",
        "{ ends = ['db', 'r'], rate = '1gbit' }, { ends = ['r', 's'], ",
    );
    let nobody = RACK.replace("unmanaged = ['s'", "unmanaged = ['s', 'db'");
    for (text, cause) in [(twice, "and again on r->db"), (nobody, "no agent can queue")] {
        let error = Network::parse(&text).unwrap_err();
        assert!(error.message.contains(cause), "{error}");
    }
    let mut unnamed =
        under(Bound::Fifo, &LINE.replace("gw:wan0", "gw").replace("'10mbit'", "'none'"));
    assert!(unnamed.check_deployable().unwrap_err().contains("\"gw:eth0\""));
    unnamed.assign_addresses();
    assert_eq!(unnamed.check_deployable(), Ok(()));
}
