//! Marks on their way from the routers to the sender, on working paths and broken ones.

use tcpslice_common::abi::SourceRecord;
use tcpslice_common::marker::Role;
use tcpslice_tests::command::Run;
use tcpslice_tests::lab::{Lab, NETWORK, PACING_STALL_MS, host_pins, pinned_map};
use tcpslice_tests::transfer::Transfer;
use tcpslice_tests::{eventually, pause, unless_stalled};

fn chain(hops: usize) -> String {
    let routers: Vec<String> = (0..=hops).map(|index| format!("r{index}")).collect();
    let rated: String = routers
        .windows(2)
        .map(|ends| format!("{{ ends = {ends:?}, rate = '50mbit' }}, "))
        .collect();
    format!(
        "hosts = ['a', 's']\nrouters = {routers:?}\nlinks = [{rated}{{ ends = ['a', 'r0'] }}, {{ ends = ['r{hops}', 's'] }}]\n\
         [slices.fixed]\nmatch = {{ ports = 5201 }}\ndelay = '20ms'\nmin_rate = '8mbit'\nmax_rate = '8.1mbit'\n"
    )
}

/// With the controller gone, the test sets the shares itself.
#[test]
#[ignore = "needs root"]
fn the_senders_estimate_is_within_a_hundredth_over_one_hop_and_three() {
    for hops in [1, 3] {
        let lab = Lab::up(&chain(hops));
        let transfer = lab.transfer("a", "s", 5201);
        lab.await_mbit(&transfer, 8.1);
        lab.kill("controller");
        let sources = pinned_map::<u64, SourceRecord>(host_pins().join("ts_sources"));
        let estimate = || {
            let records = sources.entries().unwrap();
            f64::from(
                records.iter().find(|(_, record)| record.is_server == 0).unwrap().1.law.share_ppb,
            ) / 1e9
        };
        for share in [0.8_f64, 0.4, 0.05] {
            for hop in 0..hops {
                let prices = lab.prices(&format!("r{hop}"));
                for (key, mut record) in prices
                    .entries()
                    .unwrap()
                    .into_iter()
                    .filter(|(_, record)| record.policy.role != Role::Acks)
                {
                    record.policy.share_ppb =
                        (1e9 * (1.0 - (1.0 - share).powf(1.0 / hops as f64))) as u32;
                    prices.set(key, record).unwrap();
                }
            }
            let estimates = || {
                // Ten memories of the estimator, at about the share that it comes from.
                transfer.await_more((1448.0 * 320.0 / share.max(0.1)) as u64);
                let estimates: [f64; 20] = std::array::from_fn(|_| {
                    pause(0.02);
                    estimate()
                });
                (hops, share, estimates)
            };
            unless_stalled(PACING_STALL_MS, estimates, |(.., estimates)| {
                estimates.iter().all(|estimate| (estimate - share).abs() < 0.01)
            });
        }
    }
}

#[test]
#[ignore = "needs root"]
fn reactive_sources_find_their_rates_from_marks_alone() {
    let lab = Lab::up_with(NETWORK, &["--mode=reactive", "--bound=paper"]);
    let transfers = [lab.transfer("a", "s", 5201), lab.transfer("b", "s", 5202)];
    let sources = pinned_map::<u64, SourceRecord>(host_pins().join("ts_sources"));
    let rates = || {
        let records =
            sources.entries().unwrap().into_iter().filter(|(_, record)| record.is_server == 0);
        records.map(|(_, record)| record.law.rate_bps as f64 / 9.7e6).collect::<Vec<_>>()
    };
    eventually(rates, |rates| {
        rates.len() == 2 && rates.iter().all(|rate| (rate - 1.0).abs() < 0.05)
    });
    lab.await_state(&transfers[0], "estimated");
}

#[test]
#[ignore = "needs root"]
fn a_receiver_without_an_agent_is_named_and_its_flow_takes_nothing_from_a_promise() {
    let lab = Lab::up(NETWORK);
    let to_stock = |from: &str, to: &str| {
        Transfer::start(&lab.place(from), &lab.place(to).stock(), lab.address(to, 5201))
    };
    // With an agent there, it cannot be told from a server that sends SYN cookies, and is served alike.
    lab.await_mbit(&to_stock("a", "s"), 19.4);
    lab.await_no_flows();
    let good = lab.transfer("a", "s", 5202);
    lab.kill("agent-b");
    eventually(|| lab.status()["agents"].to_string(), |agents| agents.contains("down"));
    let stock = to_stock("s", "b");
    let flow = lab.await_state(&stock, "no-ecn");
    assert!(
        flow["reason"].as_str().unwrap().contains("did not agree on ECN")
            && flow["delay_bound_s"].is_null()
    );
    lab.await_mbit(&good, 19.4);
    assert_eq!(lab.tcpslice(&["status"]).ended().code, Some(1));
    drop(good);
    stock.finish();
}

#[test]
#[ignore = "needs root"]
fn a_hop_that_clears_ecn_is_never_read_as_a_low_price() {
    // Before the marker, and after it.
    for (mode, node, reason) in
        [("twin", "r0", "cleared before r0"), ("reactive", "r1", "a hop that clears ECN")]
    {
        let lab = Lab::up_with(NETWORK, &["--no-spin", "--mode", mode]);
        let (bleached, other) = (lab.transfer("a", "s", 5201), lab.transfer("b", "s", 5202));
        bleached.await_more(1_000_000);
        let sources = pinned_map::<u64, SourceRecord>(host_pins().join("ts_sources"));
        let law = || {
            let mut records = sources.entries().unwrap().into_iter().map(|(_, record)| record);
            records.find(|record| record.flow.destination_port == 5201).unwrap().law
        };
        lab.exec(node, "nft 'add table ip t; add chain ip t c { type filter hook prerouting priority 0; }; add rule ip t c tcp dport 5201 ip ecn set not-ect'").ok();
        let (last_safe, began) = (law().rate_bps, std::time::Instant::now());
        let flow = lab.await_state(&bleached, "no-marks");
        println!("{mode}: named after {:?}", began.elapsed());
        assert!(flow["reason"].as_str().unwrap().contains(reason), "{flow}");
        assert!(!law().is_priced() && law().rate_bps <= last_safe + last_safe / 20);
        drop(other);
        bleached.finish();
    }
}
