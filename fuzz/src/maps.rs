//! Pinned maps that another build has left, on their way through an agent to a new controller.

use std::net::SocketAddr;
use std::sync::LazyLock;

use tcpslice_common::abi::{PolicyKey, PolicyRecord, PoolRecord, SourceRecord, Stored};
use tcpslice_common::host::watch::Watch;
use tcpslice_common::marker::Meter;
use tcpslice_common::packet::flow::FlowKey;
use tcpslice_common::units::Nanos;
use tcpslice_core::agent::sampling::{MeterSampler, PoolSampler, SourceSampler, Tracker};
use tcpslice_core::controller::Controller;
use tcpslice_core::network::Network;
use tcpslice_core::protocol::{Features, Hello, Report, SliceSetup};
use tcpslice_user::api::convert;
use tcpslice_user::api::proto::{AgentMessage, agent_message::Body};
use tcpslice_user::bpf::map::from_bytes;

static NETWORK: LazyLock<Network> = LazyLock::new(|| {
    let text = "hosts = ['a', 's']\nrouters = ['r']\n\
        links = [{ ends = ['a', 'r'] }, { ends = ['r', 's'], rate = '100mbit' }]\n\
        addresses = { a = '192.0.2.1', s = '192.0.2.2' }\n\
        [slices.x]\nmatch = { ports = 1 }\ndelay = '2ms'\nmin_rate = '1mbit'\nmax_rate = '50mbit'";
    Network::parse(text).expect("it is a network")
});
const HOST: usize = 0;
const ROUTER: usize = 2;
const LINK: usize = 2;

/// A map's next value. Input that has run out reads as zeros, and a value that the agent would
/// refuse as the default.
fn next<T: Stored + Default>(bytes: &mut &[u8]) -> T {
    let (taken, rest) = bytes.split_at(size_of::<T>().min(bytes.len()));
    let mut value = taken.to_vec();
    value.resize(size_of::<T>(), 0);
    *bytes = rest;
    from_bytes(&value).unwrap_or_default()
}

fn carried(hello: Hello) -> Hello {
    let Some(Body::Hello(sent)) = convert::hello("", hello, Default::default()).body else {
        unreachable!()
    };
    sent.try_into().expect("a controller reads what an agent says")
}

fn carried_report(report: Report) -> Report {
    let Some(Body::Report(sent)) = AgentMessage::from(report).body else { unreachable!() };
    sent.try_into().expect("a controller reads what an agent says")
}

pub fn take_over(mut bytes: &[u8]) {
    let bytes = &mut bytes;
    let ends = [([192, 0, 2, 1], 40_000), ([192, 0, 2, 2], 1)].map(SocketAddr::from);
    let (flow, slice_id) = (FlowKey::new(ends[0], ends[1]), NETWORK.slices[0].terms().slice_id);
    let (mut now, absent) = (Nanos::from_millis(1_000), next::<u32>(bytes) as usize % 4);
    let (mut record, mut policy) =
        (SourceRecord { flow, ..next(bytes) }, next::<PolicyRecord>(bytes).policy);
    policy.slice_id = slice_id;
    let slice = SliceSetup {
        slice_id,
        declared: next(bytes),
        ceiling: policy.bucket,
        total: None,
        is_open: false,
        matches_dscp: true,
        is_bulk: false,
        is_nameable: false,
    };
    let (mut source, mut tracker) = (SourceSampler::new(&record, now), Tracker::new(&record, now));
    let mut meter = MeterSampler::new(&next::<Meter>(bytes), now);
    let mut pool = PoolSampler::new(LINK, &slice, &next::<PoolRecord>(bytes).used, now);

    let mut controller = Controller::new(NETWORK.clone(), now);
    let sources = Vec::from_iter(source.look(1, &record, now));
    let policies = vec![(PolicyKey { flow, ..PolicyKey::default() }, policy)];
    let hellos = [
        Hello { sources, policies: Vec::new() },
        Hello::default(),
        Hello { sources: Vec::new(), policies },
    ];
    for (node, hello) in hellos.into_iter().enumerate().filter(|(node, _)| *node != absent) {
        controller.connect_with(node, carried(hello), Features::ALL, now);
    }
    let mut applied = [0; 3];
    for _ in 0..8 {
        now = now + Nanos::from_millis(300);
        let mut reports = applied.map(|applied| Report { applied, ..Report::default() });
        tracker.look((1, &record), || Some(next::<Watch>(bytes)), true, &mut reports[HOST], now);
        reports[ROUTER].meters.extend(meter.look(flow, &next(bytes), now));
        reports[ROUTER].pools.extend(pool.look(&next::<PoolRecord>(bytes).used, now));
        for (node, report) in reports.into_iter().enumerate().filter(|(node, _)| *node != absent) {
            controller.report(node, carried_report(report), now);
        }
        controller.advance(now);
        if let Some(job) = controller.take_job() {
            controller.finish(job.run(), now);
        }
        for (node, update) in controller.take_updates(now) {
            applied[node] = update.sequence;
            let mut grants = update.grants.iter();
            assert!(grants.all(|(_, grant)| grant.rate_bps <= grant.terms.max_rate_bps));
        }
        assert!(controller.status().flows.len() <= 1);
        if !bytes.is_empty() {
            record = SourceRecord { flow, ..next(bytes) };
        }
    }
}
