//! What the wire adds to the model: the shaper's burst, framing, and the policers' tolerance.

use tcpslice_core::units::Rate;

use crate::fleet::Fleet;
use crate::*;

fn one_link(keys: &str, delay: &str) -> String {
    format!(
        "hosts = ['a', 'b']\nrouters = ['r']\n\
         links = [{{ ends = ['a', 'r'] }}, {{ ends = ['r', 'b'], rate = '100mbit'{keys} }}]\n\
         [slices.x]\nmatch = {{ ports = 1 }}\ndelay = '{delay}'\nmin_rate = '1mbit'\nmax_rate = '100mbit'\n"
    )
}

#[test]
fn a_flow_that_joins_behind_a_shaper_pays_for_its_burst_and_those_that_crossed_it_do_not() {
    let text = "hosts = ['a', 'b', 'c']\nrouters = ['r', 'q']\n\
        links = [{ ends = ['a', 'r'] }, { ends = ['c', 'q'] }, { ends = ['r', 'q'], rate = '100mbit' }, { ends = ['q', 'b'], rate = '100mbit' }]\n\
        [slices.x]\ndelay = '1s'\nmin_rate = '1kbit'\nmax_rate = '1kbit'\n\
        [[flows]]\nname = 'joins'\nslice = 'x'\nfrom = 'c'\nto = 'b'\n\
        [[flows]]\nname = 'through'\nslice = 'x'\nfrom = 'a'\nto = 'b'\ncount = 20\n";
    let (plan, time_for) = (plan(text), |bytes: f64| bytes * 8.0 / 100e6);
    // One frame in the way, its own, and 200 µs and a tagged frame from upstream.
    assert_near(
        plan.flows[0].bound_without_spare_s.unwrap().0,
        time_for(2.0 * 1518.0 + 4026.0),
        1e-4,
    );
    assert_near(plan.flows[1].bound_without_spare_s.unwrap().0, time_for(24.0 * 1518.0), 1e-4);
}

#[test]
fn overhead_takes_its_part_of_the_rate_and_short_messages_pay_more_of_it() {
    let flow = "[[flows]]\nname = 'f'\nslice = 'x'\nfrom = 'a'\nto = 'b'\nstop = '2s'\n";
    let text = one_link(", overhead = '482B'", "5ms");
    let results = twin(&(text.clone() + flow));
    assert_eq!(results.failures(), [""; 0]);
    assert_near(results.phases[0].flows[0].rate_bps.mbit(), 97.0 * 1518.0 / 2000.0, 0.01);

    let declared = text + "messages = { size = '100B', at_once = 50, per_second = 1000 }\n";
    let on_the_line = 2000.0 + 50.0 * (100.0 + 118.0 + 482.0);
    let bound = plan(&declared).slices[0].bound_without_spare_s.unwrap().0;
    assert_near(bound, on_the_line * 8.0 / 100e6, 0.003);
    let writers = format!("{flow}count = 50\nmessage = '100B'\nevery = '50ms'\n");
    let results = twin(&(declared + &writers));
    let times = results.flows().filter_map(|flow| flow.message_times.message_max_s);
    let slowest = times.map(|time| time.0).fold(0.0, f64::max);
    assert!(0.7 * bound < slowest && slowest <= bound, "{slowest} against {bound}");
}

#[test]
fn a_links_tolerance_shrinks_as_its_neighbours_use_up_the_promise() {
    let mut fleet = Fleet::new(&one_link("", "3ms"));
    let mut forgiven = Vec::new();
    for _ in 0..23 {
        let id = fleet.open("a", "b", 1, Rate::INFINITE);
        fleet.run_until(|fleet| fleet.state(id) == "guaranteed");
        let depths = fleet.sources.keys().map(|id| fleet.policer(*id).unwrap().bucket.depth_bytes);
        let depths: Vec<u64> = depths.collect();
        assert!((depths.iter().sum::<u64>() + 1518) * 8 <= 300_000, "{depths:?}");
        forgiven.push(depths[0] - 1518);
    }
    assert!(forgiven[0] == 2 * 1518 && forgiven[22] < 100, "{forgiven:?}");
    assert_eq!(fleet.violation, None);
}

#[test]
fn a_super_packet_that_stays_whole_counts_in_the_bounds() {
    let bound_and_packet = |link: &str, delay: &str| {
        let text = format!(
            "hosts = ['a', 'b']\nlinks = [{{ ends = ['a', 'b'], {link} }}]\n\
             slices.x = {{ delay = '{delay}', min_rate = '1mbit', max_rate = '1mbit' }}\n\
             flows = [{{ name = 'f', slice = 'x', from = 'a', to = 'b' }}]"
        );
        let (network, json) =
            (under(Bound::Fifo, &text), serde_json::to_value(plan(&text)).unwrap());
        let bound = json["flows"][0]["bound_without_spare_s"].as_f64().unwrap();
        (bound, network.largest_packet(0).bytes())
    };
    let [(whole, 70_000), (split, 1_518)] =
        ["2ms", "500us"].map(|it| bound_and_packet("rate = '10gbit'", it))
    else {
        panic!("only the looser promise has room for a super-packet");
    };
    assert!(whole >= 56e-6 && whole - split > 50e-6, "{whole}, {split}");
    for link in [
        "rate = '1gbit'",
        "rate = '10gbit', buffer = '100kB'",
        "rate = '10gbit', latency = '19.5ms'",
    ] {
        assert_eq!(bound_and_packet(link, "20ms").1, 1_518, "{link}");
    }
    // The shaper's rate has the overhead of one frame in it, and a super-packet pays no more.
    let text =
        "hosts = ['a', 'b']\nlinks = [{ ends = ['a', 'b'], rate = '10gbit', overhead = '24B' }]";
    let shaped = under(Bound::Fifo, text).links[0].rate.0 * 1_542.0 / 1_518.0;
    assert!((shaped * 1_542.0 / 1_518.0 / 10e9 - 1.0).abs() < 1e-9, "{shaped}");
}
