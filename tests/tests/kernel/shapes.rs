//! Traffic and paths that are neither small messages nor endless transfers on a clean link.

use tcpslice_common::abi::SourceRecord;
use tcpslice_common::host::progress::State;
use tcpslice_tests::command::{Run, list, metric, number};
use tcpslice_tests::exchange::Service;
use tcpslice_tests::iperf::Iperf;
use tcpslice_tests::lab::{
    CONTROLLER_METRICS, Lab, NETWORK, PACING_STALL_MS, host_pins, pinned_map,
};
use tcpslice_tests::{eventually, pause, unless_stalled};

/// Of the sender to this port.
fn record(port: u16) -> SourceRecord {
    let records =
        pinned_map::<u64, SourceRecord>(host_pins().join("ts_sources")).entries().unwrap();
    records.into_iter().map(|(_, it)| it).find(|it| it.flow.destination_port == port).unwrap()
}

#[test]
#[ignore = "needs root"]
fn unemulated_three_stock_iperf3_get_the_rates_of_the_papers_plan() {
    let lab = Lab::up(include_str!("../../../examples/paper.toml"));
    let _transfers = [0, 1, 2].map(|it| {
        Iperf::serve(&lab, &format!("s{it}"), 5201).call(
            &lab,
            &format!("h{it}"),
            &format!("-c s{it}"),
        )
    });
    let rates = || {
        let status = lab.status();
        let flows = list(&status["flows"]).iter().filter(|flow| flow["state"] == "guaranteed");
        flows.map(|flow| number(&flow["rate_bps"]) / 1e6).filter(|mbit| *mbit > 0.85 * 41.4).count()
    };
    eventually(rates, |count| *count == 3);
}

#[test]
#[ignore = "needs root"]
fn a_grant_that_nobody_has_raised_holds_no_transfer_back() {
    // One has rested in time to be given less, and the other only once nobody could hear of it.
    for rests_first in [true, false] {
        let lab = Lab::up(NETWORK);
        let (transfer, other) = (lab.transfer("a", "s", 5201), lab.transfer("b", "s", 5202));
        lab.await_mbit(&transfer, 9.7);
        if rests_first {
            transfer.send_only(0);
            lab.await_mbit(&transfer, 1.0);
        }
        lab.kill("controller");
        drop(other);
        let after_a_rest = || {
            transfer.send_only(0);
            // A transfer outlasts a pause of two round trips and 20 ms.
            pause(0.5);
            transfer.send_endlessly();
            pause(1.5);
            record(5201).progress.state
        };
        // A long stall slows it to what its old grant gives, and it then takes that.
        unless_stalled(50.0, after_a_rest, |state| *state == State::Free);
        eventually(|| transfer.mbit_over(0.5), |mbit| *mbit > 11.0);
        assert!(lab.covered_share(&transfer) < 0.9, "`assert_paced` would take it for paced");
        transfer.finish();
    }
}

#[test]
#[ignore = "needs root"]
fn unemulated_short_connections_are_never_reported() {
    let lab = Lab::up(NETWORK);
    lab.await_health();
    let service = Service::start(&lab.place("a"), lab.address("a", 5203), None);
    let admitted = || {
        metric(
            &lab.place("r0").metrics(CONTROLLER_METRICS),
            r#"tcpslice_admissions_total{result="admitted"}"#,
        )
    };
    let newly_admitted = || {
        let before = admitted();
        lab.place("s").enter(|| (0..300).for_each(|_| _ = service.ask_once_here(1_000)));
        pause(0.3);
        admitted() - before
    };
    // A connection is reported once its data has waited for 10 ms.
    unless_stalled(5.0, newly_admitted, |count| *count == 0.0);
}

#[test]
#[ignore = "needs root"]
fn a_transfer_under_its_min_rate_is_late_and_status_says_what_holds_it() {
    let lab = Lab::up(&NETWORK.replace("20ms", "2s").replace("\"1mbit", "\"10mbit"));
    let transfer = lab.transfer("a", "s", 5201);
    lab.await_mbit(&transfer, 19.4);
    eventually(|| lab.flow(&transfer), |flow| flow["limited_by"] == "capacity of r0->r1");
    // Its queue holds all 255 sends that can be in flight, and those keep within the delay.
    lab.exec("r1", "tc qdisc add dev to-s root tbf rate 5mbit burst 3100 limit 1000000").ok();
    let flow = lab.await_state(&transfer, "late");
    assert!(
        flow["reason"].as_str().unwrap().contains("less than its min_rate of 10 Mbit/s"),
        "{flow}"
    );
    lab.exec("r1", "tc qdisc del dev to-s root").ok();
    lab.await_mbit(&transfer, 19.4);
}

/// Linux calls no undo once an ACK has carried a mark.
#[test]
#[ignore = "needs root"]
fn unemulated_packets_that_are_only_overtaken_cost_no_window() {
    let bend = "links = [{ ends = ['r1', 'bend'], latency = '5ms' }, { ends = ['bend', 's'] },";
    let lab =
        Lab::up(&NETWORK.replace("routers = [", "routers = ['bend', ").replace("links = [", bend));
    let transfer = lab.transfer("a", "s", 5201);
    lab.await_marks(&transfer, 19.4);
    let overtake = "nft 'add table ip t; add chain ip t c { type filter hook prerouting priority 0; }; \
        add rule ip t c iifname to-r0 numgen inc mod 50 == 0 meta mark set 1'; \
        ip rule add fwmark 1 table 7; ip route add default via 169.254.0.1 dev to-bend onlink table 7";
    lab.exec("r1", overtake).ok();
    let look = || {
        transfer.await_more(3_000_000);
        (lab.tcp_counter("a", "TcpExtTCPDSACKRecv"), lab.flow(&transfer), transfer.mbit_over(1.0))
    };
    unless_stalled(PACING_STALL_MS, look, |(duplicates, flow, mbit)| {
        *duplicates > 0 && flow["state"] == "guaranteed" && *mbit > 0.85 * 18.5
    });
}
