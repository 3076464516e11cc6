//! Reloads, metrics, and what the kernel shows of maps and programs.

use std::collections::BTreeMap;
use std::fs;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use aya::util::KernelVersion;
use nix::sys::signal::Signal;
use tcpslice_common::abi::PolicyKey;
use tcpslice_common::marker::Class;
use tcpslice_core::controller::status::{STATES, is_at_risk};
use tcpslice_tests::command::{Run, list, metric, shell, signal};
use tcpslice_tests::lab::{AGENT_METRICS, CONTROLLER_METRICS, Lab, NETWORK};
use tcpslice_tests::{PATIENCE, eventually, pause};

#[test]
#[ignore = "needs root"]
fn reloads_under_load_lose_no_packet_and_never_price_at_zero() {
    let lab = Lab::up(NETWORK);
    let transfers = [lab.transfer("a", "s", 5201), lab.transfer("b", "s", 5202)];
    let await_mbit =
        |mbit: f64| transfers.iter().for_each(|transfer| lab.await_mbit(transfer, mbit));
    await_mbit(9.7);
    // The start of a transfer can overflow the borrowed queue, which no reload has caused.
    let (_, lost_at_start) = lab.class("r0", "to-r1", Class::Borrowed);
    let prices = lab.prices("r0");
    let keys: Vec<PolicyKey> = prices.entries().unwrap().into_iter().map(|(key, _)| key).collect();
    let write = |text: &str| fs::write(lab.file(), text).unwrap();
    let greedy = NETWORK.replace("\"1mbit\"", "\"15mbit\"");
    let is_done = AtomicBool::new(false);
    std::thread::scope(|scope| {
        scope.spawn(|| {
            let began = std::time::Instant::now();
            while !is_done.load(Relaxed) && began.elapsed() < PATIENCE {
                assert!(
                    keys.len() == 2
                        && keys.iter().all(|key| prices.get(key).unwrap().policy.share_ppb > 0)
                );
                pause(0.001);
            }
        });
        write(&NETWORK.replace("max_rate = \"20mbit\"", "max_rate = \"6mbit\""));
        signal(lab.process("controller"), Signal::SIGHUP);
        await_mbit(6.0);

        write(&NETWORK.replacen("20mbit", "10mbit", 1));
        let preview = lab.tcpslice(&["plan", "--live", "--json"]).arg(lab.file()).ended().json();
        assert!(
            list(&preview["flows"]).iter().all(|flow| flow["rate_bps"].as_f64().unwrap() < 5e6)
        );
        await_mbit(6.0);
        lab.tcpslice(&["reload"]).ok();
        await_mbit(4.85);
        eventually(
            || lab.exec("r0", "tc qdisc show dev to-r1").ok(),
            |qdiscs| qdiscs.contains("rate 10Mbit"),
        );

        write(&NETWORK.replace("delay", "dealy"));
        lab.tcpslice(&["reload"]).ended().assert_cannot_run("did you mean `delay`");
        signal(lab.process("controller"), Signal::SIGHUP);
        write(&NETWORK.replace("\"b\"", "\"c\""));
        assert_eq!(lab.tcpslice(&["reload"]).ended().code, Some(1));
        write(&greedy);
        assert_eq!(lab.tcpslice(&["reload"]).ended().code, Some(1));
        await_mbit(4.85);

        write(NETWORK);
        lab.tcpslice(&["reload"]).arg(lab.file()).ok();
        await_mbit(9.7);
        is_done.store(true, Relaxed);
    });
    assert_eq!(lab.drops("r0", "to-r1") as f64, lost_at_start);

    write(&greedy);
    assert_eq!(lab.tcpslice(&["reload", "--force", "--json"]).ended().json()["applied"], true);
    lab.await_mbit(&transfers[0], 19.4);
    lab.await_state(&transfers[1], "refused");
    transfers.into_iter().for_each(|transfer| transfer.finish());
}

#[test]
#[ignore = "needs root"]
fn unemulated_metrics_and_alerts_pass_promtool_and_are_documented() {
    let lab = Lab::up(
        &(NETWORK.replace("slices.video", r#"slices.'a "b" \ {é}'"#)
            + "total_min_rate = '1mbit'\ntotal_max_rate = '1gbit'"),
    );
    let transfer = lab.transfer("a", "s", 5201);
    lab.await_mbit(&transfer, 19.4);
    let pages =
        [CONTROLLER_METRICS, AGENT_METRICS].map(|port| lab.place("r0").metrics(port)).concat();
    assert_eq!(
        metric(&pages, r#"tcpslice_slice_connections{slice="a \"b\" \\ {é}",state="guaranteed"}"#),
        1.0
    );
    assert!(!pages.contains(&transfer.source()));

    let (page, rules) = (lab.file().with_file_name("page"), lab.file().with_file_name("rules"));
    let alerts = include_str!("../../../packaging/alerts.yml");
    fs::write(&page, &pages).and_then(|()| fs::write(&rules, alerts)).unwrap();
    shell(
        r#""${PROMTOOL:-promtool}" check metrics <"$0"; "${PROMTOOL:-promtool}" check rules "$1""#,
    )
    .args([page, rules])
    .ok();

    let names = |text: &'static str| {
        text.split(|c: char| !c.is_ascii_alphanumeric() && c != '_')
            .filter(|word| word.starts_with("tcpslice_"))
    };
    let served: Vec<&str> =
        pages.lines().filter_map(|line| line.strip_prefix("# TYPE ")?.split(' ').next()).collect();
    assert_eq!(names(alerts).find(|name| !served.contains(name)), None);
    let excepted = alerts.split('"').find(|text| text.starts_with("guaranteed|")).unwrap();
    let is_alerted = |state: &&str| !excepted.split('|').any(|it| it == *state);
    assert_eq!(STATES.into_iter().filter(is_alerted).find(|state| !is_at_risk(state)), None);
    let documented: Vec<&str> = names(include_str!("../../../docs/metrics.md")).collect();
    assert_eq!(served.iter().find(|name| !documented.contains(name)), None);
}

#[test]
#[ignore = "needs root"]
fn bpftool_prints_named_fields() {
    let lab = Lab::up(NETWORK);
    let transfer = lab.transfer("a", "s", 5201);
    lab.await_mbit(&transfer, 19.4);
    for (map, field) in [
        ("ts_prices", "share_ppb"),
        ("ts_sources", "price_ppb"),
        ("ts_grants", "rate_bps"),
        ("ts_rules", "first_port"),
        ("ts_link_rules", "first_port"),
        ("ts_allowances", "depth_bytes"),
        ("ts_overflows", "sources"),
        ("ts_skipped", "fragments"),
    ] {
        assert!(
            lab.exec("r0", &format!("bpftool map dump name {map}"))
                .ok()
                .contains(&format!("\"{field}\"")),
            "{map}"
        );
    }
    let meters = lab.marker_pins("r0").join("ts_meters");
    assert!(
        shell("bpftool map lookup pinned $0 key 0 0 0 0").arg(meters).ok().contains("\"marked\"")
    );
}

/// The verifier gives up at a million steps, and agents wait seconds for it long before that.
#[test]
#[ignore = "needs root"]
fn every_program_stays_far_under_the_verifiers_limit() {
    let _lab = Lab::up(NETWORK);
    let steps: BTreeMap<String, u32> = aya::programs::loaded_programs()
        .flatten()
        .filter_map(|it| Some((it.name_as_str()?.to_owned(), it.verified_instruction_count()?)))
        .filter(|(name, _)| name.starts_with("ts_"))
        .collect();
    let has_sender = steps.keys().any(|name| name.ends_with("_tso_segs"));
    assert!(steps.contains_key("ts_marker") && has_sender, "{steps:?}");
    // An older verifier takes more steps over the same code.
    let is_old = KernelVersion::current().unwrap() < KernelVersion::new(6, 12, 0);
    let most = if is_old { 400_000 } else { 250_000 };
    println!("{steps:?}");
    assert!(steps.values().all(|&steps| steps < most), "{steps:?}");
}
