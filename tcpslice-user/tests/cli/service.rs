//! What the daemons meet under systemd.

use std::net::{SocketAddr, TcpStream};

use tcpslice_tests::command::Run;
use tcpslice_tests::{eventually, free_address};

use crate::{Desk, TEMPLATE};

/// More than the limit that the tests give the controller. Two crowds fit in any accept queue.
fn crowd(address: SocketAddr) -> Vec<TcpStream> {
    (0..50).map(|_| eventually(|| TcpStream::connect(address), Result::is_ok).unwrap()).collect()
}

fn await_status(desk: &Desk, address: SocketAddr) {
    let status = || desk.tcpslice(&format!("status --controller {address}")).ended();
    eventually(status, |ended| ended.code == Some(1));
}

#[test]
fn the_controller_takes_more_connections_than_its_soft_limit_on_files() {
    let (desk, address) = (Desk::with(TEMPLATE), free_address());
    let start = format!("controller net.toml --metrics off --listen {address}");
    let _controller = desk.start(desk.tcpslice_under("prlimit --nofile=32:256", &start));
    let _agents = crowd(address);
    await_status(&desk, address);
}

#[test]
fn a_controller_that_runs_out_of_files_says_so_once_and_recovers() {
    for crowds_metrics in [false, true] {
        let (desk, address, metrics) = (Desk::with(TEMPLATE), free_address(), free_address());
        let start = format!("controller net.toml --metrics {metrics} --listen {address}");
        let _controller = desk.start(desk.tcpslice_under("prlimit --nofile=32:32", &start));
        await_status(&desk, address);
        let first = crowd(if crowds_metrics { metrics } else { address });
        desk.await_log("LimitNOFILE");
        drop((first, crowd(address), crowd(metrics)));
        await_status(&desk, address);
        let log = desk.read("log");
        assert_eq!(log.matches("open files").count(), 1, "{log}");
    }
}

#[test]
fn the_units_never_stop_restarting() {
    for unit in [
        include_str!("../../../packaging/tcpslice-agent.service"),
        include_str!("../../../packaging/tcpslice-controller.service"),
    ] {
        // systemd ignores the key in any section but the first.
        let (first_section, _) = unit.split_once("[Service]").unwrap();
        assert!(first_section.lines().any(|line| line == "StartLimitIntervalSec=0"), "{unit}");
    }
}
