//! The marker program by itself, attached to nothing.

use std::os::fd::OwnedFd;

use aya::programs::{SchedClassifier, TestRun as _, TestRunOptions};
use tcpslice_common::abi::{Carries, PolicyKey, PolicyRecord};
use tcpslice_common::marker::{Meter, Policy};
use tcpslice_common::packet::Framing;
use tcpslice_common::packet::flow::FlowKey;
use tcpslice_user::agent::marker::Marker;
use tcpslice_user::netlink::clsact::Hook;
use zerocopy::IntoBytes;

/// What a tc program made of a packet.
pub struct TestRun {
    pub verdict: i32,
    pub packet: Vec<u8>,
    pub priority: u32,
    pub nanos_per_run: f64,
}

/// A `segment_bytes` above 0 makes a super-packet.
pub fn test_run(
    program: &SchedClassifier,
    frame: &[u8],
    priority: u32,
    segment_bytes: u32,
    repeat: u32,
) -> TestRun {
    // `struct __sk_buff`, as words.
    const PRIORITY: usize = 8;
    const GSO_SIZE: usize = 44;
    let (mut before, mut after, mut packet) = ([0_u32; 48], [0_u32; 48], vec![0; frame.len()]);
    (before[PRIORITY], before[GSO_SIZE]) = (priority, segment_bytes);
    let run = program.test_run(TestRunOptions {
        data_in: Some(frame),
        data_out: Some(&mut packet),
        ctx_in: Some(before.as_bytes()),
        ctx_out: Some(after.as_mut_bytes()),
        repeat,
        ..TestRunOptions::default()
    });
    let run = run.expect("it runs");
    let (verdict, nanos_per_run) = (run.return_value as i32, run.duration.as_nanos() as f64);
    TestRun { verdict, packet, priority: after[PRIORITY], nanos_per_run }
}

pub struct LooseMarker {
    pub maps: Marker,
    pub program: OwnedFd,
}

pub fn data_key(flow: FlowKey) -> PolicyKey {
    PolicyKey { flow, carries: Carries::Data }
}

impl LooseMarker {
    pub fn with(policy: Policy, flows: impl IntoIterator<Item = FlowKey>) -> Self {
        let mut maps = Marker::start(None).expect("the maps are made");
        let records = flows
            .into_iter()
            .zip(0..)
            .map(|(flow, meter)| (data_key(flow), PolicyRecord { policy, meter }));
        maps.policies.set_all(records).expect("the table has room");
        Self {
            program: maps.program(Hook::Egress, Framing::Ethernet).expect("the marker loads"),
            maps,
        }
    }

    pub fn classifier(&self) -> &SchedClassifier {
        self.maps.object.classifier("ts_marker").expect("it is loaded")
    }

    pub fn run(&self, frame: &[u8], priority: u32, segment_bytes: u32) -> TestRun {
        let run = test_run(self.classifier(), frame, priority, segment_bytes, 1);
        assert_eq!(run.verdict, -1, "every packet goes on to the next program");
        run
    }

    pub fn meter(&self, flow: FlowKey) -> Meter {
        let record = self.maps.policies.get(&data_key(flow)).expect("the flow is in the table");
        self.maps.meters.get(record.meter as usize).expect("it has a meter")
    }
}
