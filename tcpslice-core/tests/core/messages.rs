//! Pools, borrowing and the bound on whole messages, in the planner and the simulator.

use tcpslice_core::results::PhaseFlow;
use tcpslice_core::units::Time;

use crate::*;

/// From the server of `requests.toml` to its client.
fn reply(name: &str, slice: &str, keys: &str) -> String {
    format!(
        "[[flows]]\nname = '{name}'\nslice = '{slice}'\nfrom = 'server'\nto = 'client'\n{keys}\n"
    )
}

fn named<'a>(results: &'a Results, name: &'a str) -> impl Iterator<Item = &'a PhaseFlow> {
    results.flows().filter(move |flow| flow.name.starts_with(name))
}

fn slowest_message(results: &Results, name: &str) -> Time {
    named(results, name)
        .filter_map(|flow| flow.message_times.message_max_s)
        .reduce(Time::max)
        .unwrap()
}

#[test]
fn the_bound_of_one_pool_on_one_link_is_its_burst_behind_one_frame() {
    let text = format!("{REQUESTS}messages = {{ size = '7000B', at_once = 2, per_second = 10 }}\n");
    // Each message is five full frames, with the longest headers.
    assert_near(
        plan(&text).slices[0].bound_without_spare_s.unwrap().0,
        11.0 * 1518.0 * 8.0 / 100e6,
        1e-6,
    );
}

#[test]
fn each_value_that_a_refusal_offers_fits_and_a_little_more_does_not() {
    let file = |[size, at_once, delay]: [&str; 3]| {
        REQUESTS.replace("2ms", delay)
            + &format!("messages = {{ size = '{size}', at_once = {at_once}, per_second = 10 }}\n")
    };
    let asked = ["8kB", "5", "2ms"];
    let refused = plan(&file(asked));
    let reason = refused.slices[0].reason.as_ref().unwrap();
    assert!(!refused.admits_all() && under(Bound::Fifo, &file(asked)).check_pools().is_err());
    let offers =
        [("size of at most ", "4.6kB"), ("at_once at most ", "3"), ("delay of at least ", "3.5ms")];
    for (key, (words, too_much)) in offers.into_iter().enumerate() {
        let mut values = asked;
        values[key] = reason.split(words).nth(1).and_then(|rest| rest.split(',').next()).unwrap();
        assert!(plan(&file(values)).admits_all(), "{reason}");
        values[key] = too_much;
        assert!(!plan(&file(values)).admits_all(), "{reason}");
    }
}

#[test]
fn no_message_is_late_beside_bulk_and_a_thousand_idle_connections() {
    let idle = reply("idle", "rpc", "count = 1000\nmessage = '1B'\nstart = '0s'\nstop = '6s'");
    for text in [
        MESSAGES.to_owned(),
        MESSAGES.replace("\"rpc\"\nfrom", "\"rpc\"\nstart = '1s'\nfrom") + &idle,
    ] {
        let results = twin(&text);
        let bound = plan(&text).slices.iter().find_map(|slice| slice.message_bound_s).unwrap();
        assert!(["pooled", "one-off"].iter().all(|name| slowest_message(&results, name) <= bound));
        assert!(results.flows().all(|flow| flow.admitted) && results.lost_packets == 0);
        assert!(named(&results, "copy").map(|flow| flow.rate_bps.mbit()).sum::<f64>() >= 70.0);
    }
    assert_eq!(twin(MESSAGES).failures(), [""; 0]);
}

/// Each slice writes `at_once` messages in one instant, as often as `per_second` allows.
#[test]
fn no_message_is_late_in_random_networks_whose_senders_do_their_worst() {
    let mut tried = 0;
    for seed in 0..60 {
        let mut dice = Dice::new(seed);
        let routers = 2 + dice.below(4);
        let mut text = dice.topology(routers, &[20, 50, 100]);
        for slice in 0..1 + dice.below(3) {
            let (size, at_once, every_ms) = (
                dice.pick(&[100, 1_428, 5_000, 20_000]),
                1 + dice.below(4),
                dice.pick(&[10, 20, 50]),
            );
            let (name, delay, per_second) =
                (format!("s{slice}"), dice.pick(&[10, 30, 80]), at_once * 1_000 / every_ms);
            text += &format!(
                "[slices.{name}]\ndelay = '{delay}ms'\nmin_rate = '100kbit'\nmax_rate = '100mbit'\n\
                 messages = {{ size = '{size}B', at_once = {at_once}, per_second = {per_second} }}\n"
            );
            for flow in 0..at_once {
                text += &dice.flow(&format!("m{slice}-{flow}"), &name, routers);
                text += &format!(
                    "message = '{size}B'\nevery = '{every_ms}ms'\nreconnect = {}\nstop = '1s'\n",
                    dice.pick(&[true, false])
                );
            }
        }
        text += "[slices.bulk]\ndelay = '200ms'\nmin_rate = '100kbit'\nmax_rate = '100mbit'\n";
        for flow in 0..dice.below(5) {
            text += &dice.flow(&format!("b{flow}"), "bulk", routers);
            text += &format!("start = '{}ms'\nstop = '1s'\n", dice.below(500));
        }
        text +=
            "[[background]]\nname = 'u'\nkind = 'udp'\nrate = '100mbit'\nfrom = 'h0'\nto = 'h1'\n";
        let network = under(Bound::Fifo, &text);
        if network.check_pools().is_ok() {
            let results = simulate(&network, seed);
            assert!(results.messages > 0 && results.late_messages == 0, "seed {seed}:\n{text}");
            tried += 1;
        }
    }
    assert!(tried >= 30, "{tried}");
}

#[test]
fn a_slice_that_goes_past_its_messages_harms_no_other() {
    let greedy = "[slices.greedy]\ndelay = '20ms'\nmin_rate = '1mbit'\nmax_rate = '100mbit'\n\
                  messages = { size = '2kB', per_second = 100 }\n";
    let (flood, trickle) =
        ("message = '60kB'\nevery = '20ms'\nreconnect = true", "message = '9kB'\nevery = '10ms'");
    // A flood's connections pile up and are admitted like any. Room is for who came first, or kept.
    let early = MESSAGES.replace("start = \"2s\"", "");
    let kept = MESSAGES.replace("[slices.bulk]", "[slices.bulk]\ntotal_min_rate = '15mbit'");
    for (others, keys) in [(&*early, flood), (&kept, flood), (MESSAGES, trickle)] {
        let text = others.to_owned()
            + greedy
            + &reply("greedy", "greedy", &format!("count = 4\nstop = '6s'\n{keys}"));
        assert!(
            plan(&text)
                .slices
                .iter()
                .any(|slice| slice.name == "greedy" && !slice.warnings.is_empty())
        );
        let results = twin(&text);
        for flow in results.flows().filter(|flow| flow.slice != "greedy") {
            let harm = (flow.message_times.late_messages, flow.delays.late_packets, flow.starved);
            assert_eq!(harm, (0, 0, false), "{} with {keys}", flow.name);
        }
    }
}

#[test]
fn a_stream_of_short_lived_sensors_gets_room_beside_a_steady_flow() {
    let sensors = |keys: &str| -> String {
        let sensor = |n: u32| {
            reply(
                &format!("s{n}"),
                "sensor",
                &format!("start = '{}ms'\nstop = '{}ms'\n{keys}", 500 + 10 * n, 510 + 10 * n),
            )
        };
        REQUESTS.replacen("100mbit", "20mbit", 1).replace("2ms", "20ms")
            + &reply("stream", "app", "stop = '5s'")
            + &(0..400).map(sensor).collect::<String>()
            + "[slices.sensor]\ndelay = '100ms'\nmin_rate = '10kbit'\nmax_rate = '10kbit'\n"
    };
    let declared = "messages = { size = '1448B', at_once = 2, per_second = 100 }\n";
    for keys in ["", "message = '1kB'"] {
        let results = twin(&sensors(keys));
        assert!(results.late_packets + results.lost_packets <= 20, "{:?}", results.failures());
        assert_eq!(twin(&(sensors(keys) + declared)).failures(), [""; 0], "{keys}");
    }
}

#[test]
fn an_undeclared_reply_is_as_fast_as_its_link_at_any_round_trip() {
    for (latency_ms, bytes) in [(0, 200), (0, 16_000), (0, 64_000), (10, 14_000), (100, 14_000)] {
        for reconnect in [false, true] {
            let text = REQUESTS
                .replacen("mbit\"", &format!("mbit\", latency = '{latency_ms}ms'"), 1)
                .replace("\"2ms", "\"150ms")
                + &reply(
                    "reply",
                    "app",
                    &format!(
                        "message = '{bytes}B'\nevery = '300ms'\nreconnect = {reconnect}\nstop = '3s'"
                    ),
                );
            let on_the_wire_ms = f64::from(bytes) * 1518.0 / 1448.0 * 8.0 / 100e3;
            let took_ms = slowest_message(&twin(&text), "reply").millis() - f64::from(latency_ms);
            assert!(took_ms <= 1.05 * on_the_wire_ms + 0.05, "{took_ms} ms:\n{text}");
        }
    }
}

#[test]
fn a_reply_passes_bulk_transfers_of_no_slice_and_of_its_own() {
    let results = twin(REPLIES);
    assert!(slowest_message(&results, "reply") < Time::from_millis(2.0));
    assert_eq!(results.failures(), [""; 0]);
}
