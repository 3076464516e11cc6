//! What a slice's `messages` cost: over several hops, in one direction, and under other levels.

use crate::*;

const FRAME_BITS: f64 = 1518.0 * 8.0;

/// Hosts `a` and `b`, and `hops` rated links between them.
fn line(hops: usize, rate: &str) -> String {
    let routers: Vec<String> = (0..=hops).map(|it| format!("r{it}")).collect();
    let mut text = format!("hosts = ['a', 'b']\nrouters = {routers:?}\n");
    text += "addresses = { a = '10.0.0.1', b = '10.0.0.2' }\nlinks = [{ ends = ['a', 'r0'] },\n";
    for hop in 0..hops {
        writeln!(text, "{{ ends = ['r{hop}', 'r{}'], rate = {rate} }},", hop + 1).unwrap();
    }
    text + &format!("{{ ends = ['r{hops}', 'b'] }}]\n")
}

fn slice(port: usize, delay_s: f64, messages: &str) -> String {
    format!(
        "[slices.s{port}]\nmatch = {{ ports = {port}, servers = '10.0.0.2' }}\n\
         delay = '{:.0}ns'\nmin_rate = '1kbit'\nmax_rate = '10gbit'\nmessages = {messages}\n",
        delay_s * 1e9
    )
}

fn fits(text: &str) -> bool {
    under(Bound::Fifo, text).check_pools().is_ok()
}

#[test]
fn a_lone_slice_pays_for_its_burst_once() {
    for (hops, (frames, at_once), load) in (1..=5).flat_map(|hops| {
        [((1, 1), 0.6), ((12, 2), 0.28), ((12, 2), 0.6), ((45, 4), 0.6)]
            .map(|it| (hops, it.0, it.1))
    }) {
        let (size, bits) = (frames * 1400, f64::from(frames) * FRAME_BITS);
        let per_second = load * 100e6 / bits;
        let messages =
            format!("{{ size = '{size}B', at_once = {at_once}, per_second = {per_second} }}");
        // All of them behind a frame at the first hop, and then one frame behind another at each.
        let worst = (bits * f64::from(at_once) + FRAME_BITS * (2 * hops - 1) as f64) / 100e6;
        let fits = |delay: f64| fits(&(line(hops, "'100mbit'") + &slice(1, delay, &messages)));
        assert!(fits(worst * 1.01) && !fits(worst * 0.99), "{hops} hops: {messages}");
    }
}

#[test]
fn many_slices_do_not_pay_for_each_other_at_every_hop() {
    for (hops, count) in [(1, 163), (3, 140), (5, 135)] {
        let slices =
            (1..=count).map(|port| slice(port, 2e-3, "{ size = '1400B', per_second = 10 }"));
        assert!(fits(&(line(hops, "'1gbit'") + &slices.collect::<String>())), "{hops} hops");
    }
}

#[test]
fn only_where_nothing_else_joins_is_the_shapers_burst_paid_for_once() {
    let slices = (1..=100).map(|port| slice(port, 4e-3, "{ size = '1400B', per_second = 10 }"));
    let chain = line(3, "'1gbit'") + &slices.collect::<String>();
    let joined = chain
        .replace("['a', 'b']", "['a', 'b', 'c']")
        .replace("addresses = {", "addresses = { c = '10.0.0.3',")
        .replace("links = [", "links = [{ ends = ['c', 'r1'] }, ")
        .replace("servers =", "clients = '10.0.0.1', servers =")
        + "[slices.thin]\ndelay = '4ms'\nmin_rate = '1kbit'\nmax_rate = '1kbit'\n\
           [[flows]]\nname = 'f'\nslice = 'thin'\nfrom = 'c'\nto = 'b'\n";
    let bound = |text: &str| plan(text).slices[0].bound_without_spare_s.unwrap().0;
    assert_near(bound(&chain), 105.0 * FRAME_BITS / 1e9 + 200e-6, 0.001);
    assert_near(bound(&joined), 106.0 * FRAME_BITS / 1e9 + 400e-6, 0.001);
}

#[test]
fn a_pool_counts_on_no_line_that_its_traffic_can_be_routed_round() {
    let slice = slice(1, 4e-3, "{ size = '16kB', at_once = 2, per_second = 10 }");
    let ring = line(2, "'100mbit'").replace("routers = [", "routers = ['x', ").replace(
        "links = [",
        "links = [{ ends = ['r0', 'x'], rate = '1gbit' }, { ends = ['x', 'r1'] },",
    );
    assert!(fits(&(line(2, "'100mbit'") + &slice)) && !fits(&(ring + &slice)));
}

#[test]
fn downloads_reserve_nothing_on_the_uplink() {
    let line = line(1, "['5mbit', '100mbit']");
    let with = |messages: &str| line.clone() + &slice(1, 1.6e-3, messages);
    let replies = "{ size = '16kB', per_second = 10, from = 'servers' }";
    assert!(!fits(&with(&replies.replace("servers", "both"))));
    let planned = plan(&with(replies));
    assert!(planned.admits_all() && planned.slices[0].warnings.is_empty());
    assert_eq!(Vec::from_iter(planned.links.iter().map(|link| &link.name)), ["r0->r1", "r1->r0"]);
    assert!(planned.links[0].load_bps.0 == 0.0 && planned.links[1].load_bps.0 > 1e6);

    let both = format!("[{replies}, {{ size = '200B', per_second = 10, from = 'clients' }}]");
    let reason = plan(&with(&both)).slices[0].reason.clone().unwrap();
    assert!(
        reason.contains("1 of 200 B at once from clients") && reason.contains("2.938 ms"),
        "{reason}"
    );

    let anywhere = plan(&with(replies).replace(", servers = '10.0.0.2'", ""));
    assert!(anywhere.slices[0].warnings[0].contains("name its `match.servers`"));
    let twice = Network::parse(&with(&format!("[{replies}, {replies}]"))).unwrap_err();
    assert!(twice.to_string().contains("one with from"), "{twice}");
}

#[test]
fn the_end_that_declares_nothing_borrows_and_is_not_refused() {
    let network = line(1, "['5mbit', '100mbit']")
        + &slice(1, 1.6e-3, "{ size = '16kB', per_second = 10, from = 'servers' }");
    let mut fleet = fleet::Fleet::new(&network);
    let id = fleet.open("a", "b", 1, tcpslice_core::units::Rate::ZERO);
    fleet.run(200);
    let flow = fleet.status_of(id).unwrap();
    assert!(
        flow.state == "borrowing" && flow.because.contains("only for the other end"),
        "{flow:?}"
    );
}
