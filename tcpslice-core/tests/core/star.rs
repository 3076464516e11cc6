//! The network of the hosts that have joined `up --serve`.

use tcpslice_core::network::star::{Spoke, Star};
use tcpslice_core::units::{Data, Rate};

use crate::fleet::{Fleet, deployed};
use crate::*;

const SLICES: &str =
    "slices.q = { match = { ports = 1 }, delay = '5ms' }\nslices.b.match.ports = 2";

fn file(own: &str, members: &[(&str, u8)]) -> Result<String, String> {
    let spoke = |&(name, number): &(&str, u8)| Spoke {
        node: name.to_owned(),
        interface: "eth0".to_owned(),
        rates: "100mbit".parse().unwrap(),
        probe: None,
        addresses: vec![[10, 0, 0, number].into()],
    };
    let star = Star { mtu: 1_500, overhead: Data::ZERO, slices: Vec::new() };
    let spokes = Vec::from_iter(members.iter().map(spoke));
    let (text, network) = star.file(own.as_bytes(), &spokes).map_err(|it| it.to_string())?;
    assert_eq!(Network::parse(&text).unwrap(), network);
    assert_eq!(network.check_deployable(), Ok(()));
    Ok(text)
}

#[test]
fn each_member_is_a_spoke_whose_port_is_shaped_where_it_arrives() {
    let network = deployed(&file(SLICES, &[("db", 1), ("web \"1\".example", 2)]).unwrap());
    let link = |id: usize| &network.links[id];
    let spoke = [0, 1].map(|id| (link(id).is_shaped_on_arrival, link(id).rate.mbit()));
    assert_eq!((network.links.len(), spoke), (6, [(false, 95.0), (true, 95.0)]));
    let error = file("routers = ['x']", &[]).unwrap_err();
    assert!(error.contains("`routers` needs a whole network"), "{error}");
}

#[test]
fn a_member_that_joins_moves_or_leaves_changes_no_other_flow() {
    let with =
        |more: &[(&str, u8)]| file(SLICES, &[more, &[("b", 2), ("db", 1)]].concat()).unwrap();
    let mut fleet = Fleet::new(&with(&[]));
    let flows = [1, 2].map(|port| fleet.open("b", "db", port, Rate(1e9)));
    fleet.run(500);
    let seen = |fleet: &Fleet| flows.map(|it| (fleet.state(it), fleet.sources[&it].grant));
    let before = seen(&fleet);
    assert!(before.iter().all(|(_, grant)| grant.is_some_and(|it| it.rate_bps > 1_000_000)));
    for members in [&[("a", 3)][..], &[("a", 4)], &[("a", 4), ("c", 3)], &[("c", 3)], &[]] {
        assert!(fleet.reload(&with(members), false));
        for _ in 0..300 {
            fleet.run(1);
            assert_eq!(seen(&fleet), before, "{members:?}");
        }
    }
    assert_eq!(fleet.violation, None);
}

#[test]
fn a_tight_slice_leaves_the_bulk_transfers_under_it_their_bursts() {
    let text = file(&SLICES.replace("5ms", "2ms"), &[("b", 2), ("db", 1)]).unwrap();
    let mut fleet = Fleet::new(&text.replace("95mbit", "950mbit").replace("100mbit", "1gbit"));
    fleet.open("b", "db", 1, Rate(1e6));
    let transfers = [(); 13].map(|()| fleet.open("b", "db", 2, Rate::INFINITE));
    fleet.run(500);
    let grant = fleet.sources[&transfers[0]].grant.unwrap();
    assert!(grant.rate_bps > 60_000_000 && grant.terms.burst_bytes > 11_000, "{grant:?}");
}
