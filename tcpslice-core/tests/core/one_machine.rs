//! The network file that `up` writes.

use tcpslice_core::network::one_machine::{Destination, Line, SliceFlag, sides};
use tcpslice_core::units::{Data, Rate};

use crate::*;

fn line(slices: &[&str]) -> Line {
    Line {
        node: "my \"gw\".example".to_owned(),
        interface: "wan0".to_owned(),
        mtu: 1_500,
        rates: "10mbit, 50 Mbit/s".parse().unwrap(),
        overhead: Data::ZERO,
        probe: None,
        slices: slices.iter().map(|flag| flag.parse().unwrap()).collect(),
    }
}

fn file(line: &Line, own: &str) -> Result<Network, String> {
    let (text, network) = line.file(own.as_bytes(), &sides(&[])).map_err(|it| it.to_string())?;
    assert_eq!(Network::parse(&text).unwrap(), network);
    Ok(network)
}

#[test]
fn flags_and_a_file_of_slices_make_one_deployable_network() {
    let flags = [
        "ssh:tcp/22:20ms",
        "calls:udp/5004,6000-6010:20ms",
        "calls:TCP/5060:20ms",
        "copy:tcp+udp/873",
    ];
    let own = "\u{feff}[control]\r\nlevels = 2\r\n[slices.\"the rest\"]\r\nmatch = 'rest'\r\n";
    let network = file(&Line { mtu: 9_000, ..line(&flags) }, own).unwrap();
    assert_eq!(network.check_deployable(), Ok(()));
    let slices: Vec<_> =
        network.slices.iter().map(|it| (&*it.name, it.rules.len(), it.is_bulk)).collect();
    assert_eq!(
        slices,
        [("ssh", 1, false), ("calls", 3, false), ("copy", 1, true), ("the rest", 2, true)]
    );
    assert_eq!([network.links[0].rate, network.links[1].rate], [Rate(9.5e6), Rate(47.5e6)]);
    let control = &network.control;
    assert!(
        control.levels == 2 && control.yields_to_best_effort && control.max_packet.bytes() == 9_018
    );
}

#[test]
fn a_fault_is_told_in_the_users_own_terms() {
    for (flag, cause) in [
        ("ssh", "NAME:PROTOCOL/PORTS:DELAY"),
        ("ssh:22:20ms", "NAME:PROTOCOL/PORTS:DELAY"),
        ("ssh:tpc/22:20ms", "tcp, udp"),
        ("ssh:tcp/70000:20ms", "out of range"),
        ("ssh:tcp/22:20", "unit"),
        (":tcp/22:20ms", "a name needs"),
    ] {
        let error = flag.parse::<SliceFlag>().unwrap_err();
        assert!(error.contains(cause), "{flag}: {error}");
    }
    for (flags, own, cause) in [
        (
            &[][..],
            "[slices.x]\nmatch = { ports = 1 }\ndealy = '1ms'",
            "line 3: unknown key `dealy`",
        ),
        (&[], "[slices.x]\ndelay = '1ms'", "slice x: it has no `match`"),
        (&[], "routers = ['r']", "`routers` needs a whole network"),
        (&["x:tcp/1:1ms"], "slices.x.match.ports = 2", "--slice names `x` too"),
        (&["x:tcp/1:1ms", "x:tcp/2:2ms"], "", "--slice gives `x` two delays"),
        (&["x:tcp/1-9:1ms", "y:tcp/2:2ms"], "", "y: it can never match"),
    ] {
        let error = file(&line(flags), own).unwrap_err();
        assert!(error.starts_with(cause), "{error}");
    }
}

#[test]
fn each_side_gets_the_fewest_prefixes_that_say_what_the_routes_do() {
    let routes = [
        ("0.0.0.0/0", true, 100),
        ("0.0.0.0/0", false, 600),
        ("203.0.113.0/24", true, 0),
        ("203.0.113.2/32", false, 0),
        ("10.0.0.0/8", false, 0),
        ("10.0.0.1/32", false, 0),
        ("10.1.0.0/16", true, 0),
        ("10.1.0.5/32", false, 0),
        ("fe80::/64", true, 256),
    ];
    let routes = routes.map(|(prefix, is_beyond_line, metric)| Destination {
        prefix: prefix.parse().unwrap(),
        is_beyond_line,
        metric,
    });
    let [own, beyond] = sides(&routes).map(|side| format!("{side:?}"));
    assert_eq!(own, "[10.0.0.0/8, 10.1.0.5/32, 127.0.0.0/8, 203.0.113.2/32, ::1/128, fe80::/10]");
    assert_eq!(beyond, "[0.0.0.0/0, 10.1.0.0/16, ::/0]");
}
