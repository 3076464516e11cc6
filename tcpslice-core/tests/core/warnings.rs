//! `status` says no bare `OK` over a known problem, and raises no false alarm.

use tcpslice_core::protocol::{PoolReport, Report};
use tcpslice_core::units::Rate;

use crate::fleet::Fleet;

const NETWORK: &str = "hosts = ['a', 'b']\nrouters = ['r']\n\
links = [{ ends = ['a', 'r'] }, { ends = ['r', 'b'], rate = '100mbit' }]\n\
[slices.x]\nmatch = { ports = 1 }\ndelay = '20ms'\nmin_rate = '1mbit'\nmax_rate = '100mbit'\n";
const MESSAGES: &str = "messages = { size = '2kB', per_second = 200 }\n";

fn report_excess(fleet: &mut Fleet) {
    let slice_id = fleet.controller.network().slices[0].terms().slice_id;
    let pools = vec![PoolReport { link: 2, slice_id, excess: Rate(1e5), ..PoolReport::default() }];
    fleet.report(fleet.node("r"), Report { pools, ..Report::default() });
}

#[test]
fn an_exceeded_pool_is_a_warning_that_names_its_slice_and_a_sender() {
    let mut fleet = Fleet::new(&format!("{NETWORK}{MESSAGES}"));
    let id = fleet.open("a", "b", 1, Rate::ZERO);
    fleet.run(100);
    let status = fleet.controller.status();
    assert!(status.warnings.is_empty() && status.slices[0].state == "pooled", "{status:?}");
    report_excess(&mut fleet);
    let (status, source) = (fleet.controller.status(), fleet.status_of(id).unwrap().source);
    assert!(status.healthy && status.slices[0].state == "borrowing", "{status:?}");
    let wanted = format!("slice x has gone past its `messages` on r->b, mostly from {source}");
    assert!(status.warnings[0].starts_with(&wanted), "{:?}", status.warnings);
}

#[test]
fn what_is_borrowed_before_a_pool_is_in_force_does_not_exceed_it() {
    let mut fleet = Fleet::new(NETWORK);
    assert_eq!(fleet.controller.status().slices[0].state, "idle");
    assert!(fleet.reload(&format!("{NETWORK}{MESSAGES}"), false));
    report_excess(&mut fleet);
    fleet.run(100);
    let status = fleet.controller.status();
    assert!(
        status.warnings.is_empty() && status.pools.iter().all(|pool| !pool.exceeded),
        "{status:?}"
    );
}

#[test]
fn an_untracked_connection_is_a_warning_until_soon_after_it_closes() {
    let mut fleet = Fleet::new(&format!("control = {{ max_flows_per_host = 1 }}\n{NETWORK}"));
    let ids = [(); 3].map(|()| fleet.open("a", "b", 1, Rate::INFINITE));
    fleet.run(100);
    let wanted = "slice x has 2 connections from 198.18.0.1 as best effort: a has reached control.max_flows_per_host";
    fleet.idle(30);
    let warnings = fleet.controller.status().warnings;
    assert!(warnings.len() == 1 && warnings[0].starts_with(wanted), "{warnings:?}");
    ids.into_iter().for_each(|id| fleet.close(id));
    fleet.run(100);
    fleet.idle(30);
    assert_eq!(fleet.controller.status().warnings, [""; 0]);
}

#[test]
fn a_connection_within_one_host_is_left_alone_and_is_no_fault() {
    let mut fleet = Fleet::new(NETWORK);
    let id = fleet.open("a", "a", 1, Rate::INFINITE);
    fleet.run(100);
    let status = fleet.controller.status();
    assert!(status.healthy && status.flows.is_empty() && status.warnings.is_empty(), "{status:?}");
    assert!(fleet.sources[&id].grant.unwrap().terms.max_rate_bps > 100_000_000);
}
