//! The marker program by itself, attached to nothing.

use std::os::fd::{AsFd, OwnedFd};

use tcpslice_common::abi::{Carries, PolicyKey};
use tcpslice_common::flow::FlowKey;
use tcpslice_common::marker::{Meter, Policy};
use tcpslice_common::packet::Framing;
use tcpslice_user::agent::marker::Marker;
use tcpslice_user::bpf::sys::{TestRun, test_run};
use tcpslice_user::system::now;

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
        let entries: Vec<_> =
            flows.into_iter().map(|flow| (data_key(flow), Some(policy))).collect();
        maps.set_policies(&entries, true, now()).expect("the table has room");
        Self { program: maps.program(Framing::Ethernet).expect("the marker loads"), maps }
    }

    /// `segment_bytes` above 0 makes a super-packet.
    pub fn run(&self, frame: &[u8], priority: u32, segment_bytes: u32) -> TestRun {
        let run =
            test_run(self.program.as_fd(), frame, priority, segment_bytes, 1).expect("it runs");
        assert_eq!(run.verdict, -1, "every packet goes on to the next program");
        run
    }

    pub fn meter(&self, flow: FlowKey) -> Meter {
        self.maps.meter(&data_key(flow)).expect("the flow is in the table")
    }
}
