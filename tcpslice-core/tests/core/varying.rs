//! Lines whose rate varies: their files and traces, and what the simulator's agents make of them.

use tcpslice_common::marker::lending::PoolUse;
use tcpslice_common::units::Nanos;
use tcpslice_core::agent::sampling::PoolSampler;
use tcpslice_core::network::Network;
use tcpslice_core::network::one_machine::LineRates;
use tcpslice_core::network::trace::{Trace, TracedQueue};
use tcpslice_core::protocol::SliceSetup;
use tcpslice_core::results::{LineSample, Results};
use tcpslice_core::sim::{Options, run};
use tcpslice_core::units::{Rate, Time};

use crate::{assert_near, plan, twin};

const RANGE: &str = "['2mbit..15mbit', '5mbit..80mbit']";
const LATENCY_MS: f64 = 20.0;
/// The indices of the way out and the way in, among the links and the calls.
const OUT: usize = 0;
const IN: usize = 1;

fn line(rate: &str, trace: &str) -> String {
    format!(
        "hosts = ['site', 'net']\nunmanaged = ['net']\n\
         links = [{{ ends = ['site', 'net'], latency = '20ms', rate = {rate}, trace = {trace} }}]\n\
         slices.calls = {{ delay = '60ms', match = {{ protocol = 'udp', ports = '5004' }} }}\n"
    )
}

/// A call, four cubic downloads and an upload.
fn loaded(rate: &str, trace: &str) -> String {
    let call = |from: &str, to: &str| {
        format!(
            "{{ name = '{from}', slice = 'calls', from = '{from}', to = '{to}', protocol = 'udp', \
             message = '172B', every = '20ms' }}"
        )
    };
    let downloads: String = (0..4)
        .map(|it| format!("{{ name = 'd{it}', kind = 'cubic', from = 'net', to = 'site' }},"))
        .collect();
    format!(
        "{}flows = [{}, {}]\nbackground = [{downloads} {{ name = 'u', kind = 'cubic', from = 'site', to = 'net' }}]\n",
        line(rate, trace),
        call("site", "net"),
        call("net", "site")
    )
}

fn simulate(seconds: f64, text: &str) -> Results {
    let options = Options { seed: 1, duration: Some(Time(seconds)) };
    run(&Network::parse(text).unwrap(), options, |_| {}).unwrap()
}

fn p95_above_idle_ms(results: &Results, way: usize) -> f64 {
    let (delay, _) = results.series[way].distribution.iter().find(|it| it.1 >= 0.95).unwrap();
    delay.millis() - LATENCY_MS
}

fn within(results: &Results, way: usize, from: f64, to: f64) -> &[LineSample] {
    &results.lines[way].samples[(from * 10.0) as usize..(to * 10.0) as usize]
}

fn carried(samples: &[LineSample]) -> f64 {
    samples.iter().map(|it| it.throughput).sum::<Rate>()
        / samples.iter().map(|it| it.capacity).sum()
}

#[test]
fn a_range_is_read_as_people_write_it_and_a_wrong_one_is_named() {
    let top = |rate: &str| Network::parse(&line(rate, "'x'")).map(|it| it.links[OUT].top_rate);
    assert_eq!(top("' 1.5 Mbit/s .. 15Mbps '"), Ok(Some(Rate(15e6))));
    assert_eq!(top("'5mbit..5mbit'"), Ok(None));
    let faults = [
        ("'15mbit..2mbit'", "write the least rate first"),
        ("'2..15mbit'", "`2` has no unit"),
        ("'2mbit..'", "no rate or range"),
        ("'2mbit...15mbit'", "no rate or range"),
        ("'0mbit..15mbit'", "out of range"),
        ("'2mbit-15mbit'", "with two dots"),
    ];
    for (rate, fault) in faults {
        assert!(top(rate).unwrap_err().message.contains(fault), "{rate}: {:?}", top(rate));
    }
    let flag: LineRates = "2mbit..15mbit,50mbit".parse().unwrap();
    assert_eq!((flag.least, flag.most), ([Rate(2e6), Rate(50e6)], [Rate(15e6), Rate(50e6)]));
}

#[test]
fn a_trace_is_read_as_it_is_saved_serves_its_queue_and_repeats() {
    let trace = Trace::from_mahimahi(b"\xef\xbb\xbf1\r\n1\r\n\r\n 4 \r\n10").unwrap();
    assert_near(trace.mean_rate().mbit(), 4.8, 1e-9);
    let mut network = Network::parse(&line(RANGE, "'x'")).unwrap();
    network.load_traces(|_| Ok::<_, ()>(trace.clone())).unwrap();
    let mut queue = TracedQueue::before(&network, IN).unwrap();
    let mut leaves_us =
        |bytes, now_us| queue.pass(bytes, Nanos::from_micros(now_us)).unwrap().0 / 1_000;
    let times = [(1_500, 0), (1_500, 0), (1_500, 0), (750, 5_000), (1_500, 5_000), (1_500, 21_000)];
    assert_eq!(
        times.map(|(bytes, now_us)| leaves_us(bytes, now_us)),
        [500, 1_000, 4_000, 9_500, 10_250, 24_000]
    );

    let faults = [
        ("0", "takes no time"),
        ("", "is empty"),
        ("1\n2.5", "line 2"),
        ("5\n4", "sort"),
        ("99999999999", "an hour"),
    ];
    for (text, fault) in faults {
        let error = Trace::from_mahimahi(text.as_bytes()).unwrap_err().to_string();
        assert!(error.contains(fault), "{error}");
    }
}

#[test]
fn promises_are_made_on_the_floor() {
    let file = |rate: &str| {
        format!(
            "hosts = ['a', 'b']\nlinks = [{{ ends = ['a', 'b'], rate = '{rate}' }}]\n\
             slices.video = {{ delay = '50ms', min_rate = '3mbit' }}\n\
             flows = [{{ name = 'f', slice = 'video', from = 'a', to = 'b', count = 3 }}]"
        )
    };
    let found = |rate: &str| {
        Vec::from_iter(
            plan(&file(rate)).flows.iter().map(|it| (it.admitted, it.rate_bps, it.delay_bound_s)),
        )
    };
    assert_eq!(found("7mbit..80mbit"), found("7mbit"));
    assert_eq!(found("7mbit..80mbit").iter().filter(|it| it.0).count(), 2);
}

#[test]
fn the_next_hop_does_not_count_on_a_floor_to_smooth_its_traffic() {
    let bound = |first: &str| {
        let file = format!(
            "hosts = ['a', 'b']\nrouters = ['r']\n\
             links = [{{ ends = ['a', 'r'], rate = '{first}' }}, {{ ends = ['r', 'b'], rate = '10mbit' }}]\n\
             slices.video = {{ delay = '1s', max_rate = '1mbit', burst = '30kB' }}\n\
             flows = [{{ name = 'f', slice = 'video', from = 'a', to = 'b', count = 4 }}]"
        );
        plan(&file).flows[0].delay_bound_s.unwrap()
    };
    assert!(bound("10mbit..100mbit") > bound("10mbit"));
}

#[test]
fn on_generated_traces_the_line_is_three_quarters_full_and_the_call_passes_its_deep_queue() {
    for (kind, seed) in [("walk", 11), ("walk", 12), ("handover", 13), ("handover", 14)] {
        let trace = format!(
            "[{{ kind = '{kind}', rate = '3mbit..14mbit', seed = {seed} }}, \
             {{ kind = '{kind}', rate = '8mbit..70mbit', seed = {seed}0 }}]"
        );
        let [followed, fixed] =
            [RANGE, "['12mbit', '50mbit']"].map(|rate| simulate(50.0, &loaded(rate, &trace)));
        for way in [OUT, IN] {
            let (part, p95_ms) =
                (carried(&followed.lines[way].samples), p95_above_idle_ms(&followed, way));
            assert!(part > 0.75 && p95_ms < 20.0, "{kind} {seed}, {way}: {part}, {p95_ms} ms");
        }
        assert!([OUT, IN].iter().any(|&way| p95_above_idle_ms(&fixed, way) > 200.0));
    }
}

#[test]
fn the_delay_is_back_within_a_second_of_a_halving_and_the_rate_within_two_of_a_doubling() {
    let results =
        simulate(45.0, &loaded(RANGE, "['none', { kind = 'steps', rate = ['40mbit', '20mbit'] }]"));
    let results = Results { lines: vec![results.lines[0].clone(); 2], ..results };
    for halved in [5.0, 15.0, 25.0, 35.0] {
        let delays = &results.series[IN].samples[(halved * 10.0) as usize..][..50];
        let worst_ms = |from: usize| {
            delays[from..]
                .iter()
                .filter_map(|it| it.worst_delay)
                .fold(Time::ZERO, Time::max)
                .millis()
        };
        assert!(
            worst_ms(0) > LATENCY_MS + 25.0 && worst_ms(10) < LATENCY_MS + 20.0,
            "at {halved} s"
        );
        let estimates =
            within(&results, IN, halved + 1.0, halved + 4.9).iter().map(|it| it.estimate.unwrap());
        estimates.for_each(|estimate| assert_near(estimate.mbit(), 20.0, 0.1));
        let doubled = within(&results, IN, halved + 5.0, halved + 7.0);
        assert!(doubled.windows(2).any(|it| carried(it) > 0.85), "at {halved} s: {doubled:?}");
    }
}

#[test]
fn after_an_outage_of_seconds_the_line_is_soon_full_again() {
    let steps = "['24mbit', '24mbit', '0mbit', '24mbit', '24mbit', '24mbit', '24mbit']";
    let trace = format!("{{ kind = 'steps', every = '3s', rate = {steps} }}");
    let results = simulate(20.0, &loaded("'5mbit..80mbit'", &trace));
    assert_eq!(within(&results, IN, 8.0, 8.5)[0].estimate, Some(Rate::ZERO));
    assert!([OUT, IN].iter().all(|&way| carried(within(&results, way, 14.0, 20.0)) > 0.7));
}

#[test]
fn a_slices_transfer_takes_what_lies_above_the_floor() {
    let results = twin(
        "hosts = ['a', 'b']\nslices.ssh = { delay = '50ms' }\n\
         links = [{ ends = ['a', 'b'], latency = '10ms', rate = '2mbit..40mbit', trace = { kind = 'steps', rate = '20mbit' } }]\n\
         flows = [{ name = 'scp', slice = 'ssh', from = 'a', to = 'b', stop = '10s' }]",
    );
    let rate = results.flows().next().unwrap().rate_bps;
    assert!(rate > Rate(16e6), "{rate}");
}

#[test]
fn under_the_floor_the_tightest_slice_suffers_last() {
    let results = twin(
        "hosts = ['a', 'b']\n\
         slices.call = { delay = '40ms', match = { protocol = 'udp', ports = '5004' } }\n\
         slices.film = { delay = '200ms', match = { protocol = 'udp', ports = '5005' }, \
         messages = { size = '1400B', at_once = 2, per_second = 400 } }\n\
         links = [{ ends = ['a', 'b'], latency = '5ms', rate = '10mbit..40mbit', trace = { kind = 'steps', rate = '3mbit' } }]\n\
         flows = [\n\
         { name = 'call', slice = 'call', from = 'a', to = 'b', protocol = 'udp', message = '100B', every = '20ms', start = '6s', stop = '13s' },\n\
         { name = 'film', slice = 'film', from = 'a', to = 'b', protocol = 'udp', message = '1400B', every = '2.5ms', stop = '13s' }]",
    );
    let [call, film] =
        [0, 1].map(|flow| results.phases[1].flows[flow].delays.delay_p99_s.unwrap().millis());
    assert!(call < 40.0 && film > 200.0, "{call} and {film} ms");
}

#[test]
fn a_first_download_is_not_caught_at_the_floor() {
    let file = |rate: &str| {
        line(rate, "['none', { kind = 'steps', rate = '200mbit' }]")
            + "flows = [{ name = 'call', slice = 'calls', from = 'site', to = 'net', protocol = 'udp', \
                message = '172B', every = '20ms' }]\n\
                background = [{ name = 'd', kind = 'cubic', from = 'net', to = 'site', start = '1s' }]"
    };
    let results = simulate(9.0, &file("['10mbit..50mbit', '20mbit..400mbit']"));
    let part = carried(within(&results, 0, 2.0, 9.0));
    assert!(part > 0.6, "{part}");
}

#[test]
fn the_spare_pool_of_a_slow_floor_grows_to_a_call_of_few_packets() {
    let mut pool = PoolSampler::new(0, &SliceSetup::default(), &PoolUse::default(), Nanos(0));
    let look = |ms: u64| {
        let used =
            PoolUse { ungranted_bytes: ms / 40 * 122, pooled_bytes: ms, ..PoolUse::default() };
        pool.look(&used, Nanos::from_millis(ms)).map(|report| report.wanted)
    };
    let wanted = (50..5_000).step_by(50).filter_map(look).last().unwrap();
    assert!(wanted > Rate(122.0 * 8.0 * 25.0 * 1.1), "{wanted}");
}
