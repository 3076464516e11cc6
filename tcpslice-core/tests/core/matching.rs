//! Which slice a connection gets.

use tcpslice_common::packet::flow::FlowKey;
use tcpslice_core::network::Protocol::{self, Tcp, Udp};

use crate::*;

fn file(matches: &[&str]) -> String {
    let slices = matches.iter().zip('a'..);
    let slices = slices.map(|(it, name)| format!("{name} = {{ preset = 'embb', match = {it} }}\n"));
    format!("hosts = ['h']\n[slices]\n{}", slices.collect::<String>())
}

fn slice_of(matches: &[&str], protocol: Protocol, port: u16, dscp: u8) -> Option<usize> {
    let request = FlowKey::new(([10, 0, 0, 1], 40_000).into(), ([10, 0, 0, 2], port).into());
    let network = Network::parse(&file(matches)).unwrap();
    network.rules(protocol).find(|(rule, _)| rule.matches(&request, dscp)).map(|(_, slice)| slice)
}

#[test]
fn the_first_slice_that_matches_wins_and_rest_takes_the_others() {
    let matches = ["{ dscp = ['EF', 'af41'] }", "{ ports = 53 }", "'rest'"];
    assert_eq!(slice_of(&matches, Tcp, 53, 46), Some(0));
    assert_eq!(slice_of(&matches, Tcp, 80, 34), Some(0));
    assert_eq!(slice_of(&matches, Tcp, 53, 0), Some(1));
    assert_eq!(slice_of(&matches, Udp, 53, 46), Some(2));
    assert_eq!(slice_of(&matches, Tcp, 65_535, 0), Some(2));
    assert_eq!(slice_of(&matches, Tcp, 7_473, 0), None, "the agents' own connections");
}

#[test]
fn each_table_of_a_list_has_its_own_protocol() {
    let matches = ["[{ ports = 5060 }, { ports = 5004, protocol = 'udp' }]"];
    let found = [(Tcp, 5_060), (Udp, 5_060), (Tcp, 5_004), (Udp, 5_004)]
        .map(|(protocol, port)| slice_of(&matches, protocol, port, 0));
    assert_eq!(found, [Some(0), None, None, Some(0)]);
}

#[test]
fn a_slice_that_can_never_match_is_an_error() {
    let cases: [(&[&str], Option<&str>); 9] = [
        (&["'rest'", "{ ports = 22 }"], Some("`a`")),
        (
            &["{ ports = '1-100' }", "{ ports = '101-200' }", "{ ports = '50-150' }"],
            Some("`a` or `b`"),
        ),
        (&["{ ports = '1-100' }", "{ ports = '102-200' }", "{ ports = '50-150' }"], None),
        (&["{ dscp = 1 }", "{ dscp = 2 }", "{ dscp = [1, 2], ports = 9 }"], Some("`a` or `b`")),
        (&["{ dscp = 1 }", "{ dscp = [1, 2] }"], None),
        (
            &["{ clients = ['10.0.0.0/9', '10.128.0.0/9'] }", "{ clients = '10.0.0.0/8' }"],
            Some("`a`"),
        ),
        (&["{ clients = '10.0.0.0/8' }", "{ servers = '10.0.0.0/8' }"], None),
        (&["{ ports = 53 }", "{ ports = 53, protocol = ['udp', 'tcp'] }"], None),
        (
            &["{ ports = 53, protocol = ['udp', 'tcp'] }", "{ ports = 53, protocol = 'udp' }"],
            Some("`a`"),
        ),
    ];
    for (matches, takers) in cases {
        let error = Network::parse(&file(matches)).err().map(|error| error.message);
        let found = error.as_deref().map(|it| it.split_once("go to ").unwrap().1.split(';').next());
        assert_eq!(found.flatten(), takers, "{matches:?}");
    }
}

#[test]
fn a_match_between_two_ip_versions_still_opens_with_a_warning() {
    let warnings = |servers: &str| {
        let text = file(&[&format!("{{ clients = '10.0.0.0/8', servers = {servers} }}")]);
        plan(&text).slices.remove(0).warnings
    };
    assert!(warnings("'2001:db8::1'")[0].contains("can never match"));
    assert!(warnings("['2001:db8::1', '10.0.0.1']").is_empty() && warnings("'::/0'").is_empty());
}

#[test]
fn a_faulty_match_is_refused_with_its_cause() {
    for (faulty, cause) in [
        ("'all'", "or \"rest\""),
        ("[]", "it is empty"),
        ("{ dscp = 'AF44' }", "did you mean `af4"),
    ] {
        let error = Network::parse(&file(&[faulty])).unwrap_err();
        assert!(error.line == Some(3) && error.message.contains(cause), "{error}");
    }
}

#[test]
fn a_cgroup_is_read_as_people_copy_it_and_shadows_those_below_it() {
    let parse = |matches: &[&str]| Network::parse(&file(matches)).map_err(|it| it.message);
    let clean = parse(&["{ cgroup = '/system.slice/a.service' }"]).unwrap();
    for path in [
        "0::/system.slice/a.service",
        "/sys/fs/cgroup/unified/system.slice/a.service",
        "/sys/fs/cgroup/system.slice//a.service/ ",
    ] {
        assert_eq!(parse(&[&format!("{{ cgroup = '{path}' }}")]).unwrap(), clean);
    }
    assert_eq!(slice_of(&["{ cgroup = '/a' }", "{ ports = 1 }"], Tcp, 1, 0), Some(1));
    assert!(parse(&["{ cgroup = '/a/b' }", "{ cgroup = '/a' }", "{ cgroup = '/ab' }"]).is_ok());
    let cases: [(&[&str], &str); 5] = [
        (&["{ cgroup = '/a' }", "{ cgroup = '/a/b' }"], "can never match"),
        (&["{ cgroup = 'a.service' }"], "no path under the cgroup root"),
        (&["{ cgroup = '/a/*' }"], "no path under the cgroup root"),
        (&["{ cgroup = '/' }"], "no path under the cgroup root"),
        (&["{ cgroup = '/a', protocol = 'udp' }"], "only TCP"),
    ];
    for (matches, cause) in cases {
        assert!(parse(matches).unwrap_err().contains(cause), "{matches:?}");
    }
}
