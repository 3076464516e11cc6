//! UDP, and hosts without an agent.

use crate::*;

#[test]
fn the_branch_office_keeps_every_promise_beside_its_upload() {
    let results = twin(BRANCH_OFFICE);
    assert_eq!((results.failures(), results.messages), (vec![], 1_000));
    assert!(results.background[0].rate_bps.mbit() > 17.0);
    for flow in results.flows() {
        assert!(flow.delays.delay_max_s <= flow.delay_bound_s, "{}", flow.name);
    }
}

#[test]
fn udp_beyond_its_messages_makes_no_other_slice_late() {
    let text = BRANCH_OFFICE.replacen("every = \"20ms\"", "every = \"100us\"", 1);
    let results = twin(&text);
    let mut sales = results.flows().filter(|flow| flow.slice == "sales");
    assert!(sales.all(|flow| flow.delays.packets > 0 && flow.delays.late_packets == 0));
    assert!(results.flows().next().unwrap().delays.late_packets > 10_000);
}

#[test]
fn without_messages_an_unpaced_sender_is_promised_nothing() {
    let voice = BRANCH_OFFICE.lines().find(|line| line.contains("at_once = 10")).unwrap();
    let talk = &plan(&BRANCH_OFFICE.replace(voice, "")).flows[0];
    assert!(!talk.admitted && talk.reason.as_ref().unwrap().contains("no agent paces"), "{talk:?}");
}

#[test]
fn a_sender_is_paced_at_its_grant_though_no_marks_come_back() {
    let results =
        twin(&BRANCH_OFFICE.replace("unmanaged = [\"phone", "unmanaged = [\"till\", \"phone"));
    let catalogue = results.flows().find(|flow| flow.name == "catalogue").unwrap();
    assert_near(catalogue.rate_bps.mbit(), 60.0, 0.01);
    assert!(results.failures().is_empty() && catalogue.delays.borrowed_packets < 100);
}

#[test]
fn what_cannot_work_is_refused_with_its_cause() {
    for (old, new, cause) in [
        ("\"20mbit\", \"100mbit\"", "'1mbit', '2mbit', '3mbit'", "or a pair"),
        ("protocol = \"udp\"", "protocol = 'udb'", "`udp`"),
        ("message = \"172B\"", "message = '2kB'", "fit one frame"),
        ("message = \"4kB\"", "protocol = 'udp'\nmessage = '1kB'", "does not take udp"),
        ("masquerade = \"edge:wan0", "masquerade = \"edge:wan1", "an end of a link"),
    ] {
        let error = Network::parse(&BRANCH_OFFICE.replacen(old, new, 1)).unwrap_err().to_string();
        assert!(error.contains(cause), "{new}: {error}");
    }
}
