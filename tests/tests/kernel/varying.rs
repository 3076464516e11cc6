//! `tcpslice up` with a range, on a line that follows a trace. The rates suit an emulated CPU.

use nix::sys::signal::Signal;
use serde_json::Value;
use tcpslice_tests::command::{Run, list, number, tcpslice};
use tcpslice_tests::manual::commands_under;
use tcpslice_tests::office::{CALL_PORT, FAR_END, Office};
use tcpslice_tests::{eventually, file_of};

const LINE: &str = "--dev wan0 --rate 1mbit..6mbit,3mbit..12mbit --slice calls:udp/5004:100ms";

/// Whether the estimates, out and in, are within a tenth of these.
fn has_found(status: &Value, mbit: [f64; 2]) -> bool {
    let estimate = |way: usize| status["links"][way]["capacity_bps"].as_f64().unwrap_or_default();
    (0..2).all(|way| (estimate(way) / 1e6 / mbit[way] - 1.0).abs() < 0.1)
}

fn shaped_mbit(office: &Office) -> [f64; 2] {
    ["wan0", &office.lab.ifb("gw")].map(|device| {
        let root =
            office.lab.exec("gw", &format!("tc -j qdisc show dev {device} root")).ended().json();
        (number(&root[0]["options"]["rate"]) * 8e-4).round() / 100.0
    })
}

#[test]
#[ignore = "needs root"]
fn the_shapers_follow_each_direction_and_a_line_under_its_floor_is_late() {
    let mut office = Office::mobile(
        "[{ kind = 'steps', rate = '4mbit' }, { kind = 'steps', rate = ['8mbit', '2mbit'], every = '6s' }]",
    );
    let mut up = office.up(&format!("{LINE} --probe {FAR_END}"));
    let timestamps = office.lab.count("net", "icmp type timestamp-request");
    let _loads = [office.lab.transfer("pc", "net", 5_301), office.download(5_302, "cubic")];
    eventually(|| office.lab.status(), |status| has_found(status, [4.0, 8.0]));
    let look = || (office.call(office.lab.address("net", CALL_PORT), 0.05), office.lab.status()).1;
    let status =
        eventually(look, |it| has_found(it, [4.0, 2.0]) && it["slices"][0]["state"] == "late");
    let problem = status["slices"][0]["problems"][0].to_string();
    assert!(problem.contains("under its floor") && problem.contains("2.85 Mbit/s"), "{problem}");
    assert_eq!(status["healthy"], false);
    assert!(timestamps() > 20.0);
    drop(timestamps);
    eventually(|| shaped_mbit(&office), |[out, back]| *out > 3.0 && *back > 6.0);
    assert_eq!(up.end(Signal::SIGTERM), Some(0));
    assert_eq!(shaped_mbit(&office), [0.95, 2.85]);
}

#[test]
#[ignore = "needs root"]
fn a_modem_moves_the_shapers_without_a_loss_and_a_silent_target_is_named() {
    let mut office = Office::mobile("{ kind = 'steps', rate = '20mbit' }");
    office.up(&format!("{LINE} --probe 203.0.113.99"));
    let status = eventually(|| office.lab.status(), |it| !list(&it["warnings"]).is_empty());
    assert!(status["warnings"][0].to_string().contains("stays at 1 Mbit/s"), "{status}");
    let tell = |arguments: &[&str]| office.lab.tcpslice(&["capacity"]).args(arguments).ended();
    let [out, back] = std::thread::scope(|scope| {
        let call = scope.spawn(|| office.call(office.lab.address("net", CALL_PORT), 2.0));
        for rates in ["2mbit,10mbit", "5mbit,4mbit"].into_iter().cycle() {
            if call.is_finished() {
                break;
            }
            assert_eq!(tell(&[rates]).code, Some(0));
        }
        call.join().unwrap()
    });
    assert!(out.len() > 20 && out.len() == back.len());
    assert_eq!(
        ["wan0", &office.lab.ifb("gw")].map(|device| office.lab.drops("gw", device)),
        [0, 0]
    );

    let inward = status["links"][1]["name"].as_str().unwrap();
    assert_eq!([tell(&["4mbit"]).code, tell(&["100mbit", "--link", inward]).code], [Some(0); 2]);
    eventually(|| shaped_mbit(&office), |mbit| *mbit == [3.8, 11.4]);
    eventually(
        || office.lab.status(),
        |it| has_found(it, [4.0, 12.0]) && !it["warnings"].to_string().contains("stays at"),
    );
    assert!(office.lab.tcpslice(&["status"]).ok().contains("12.00 (2.85..11.40)"));
    for (arguments, fault) in [
        (["4mbit", "--link=x"], "no link whose rate varies"),
        (["1mbit..2mbit", "--valid-for=1s"], "not a range"),
    ] {
        let told = tell(&arguments);
        assert!(told.code == Some(2) && told.stderr.contains(fault), "{told:?}");
    }
}

#[test]
#[ignore = "needs root"]
fn the_guide_starts_with_a_range_and_passes_a_modems_rate_on() {
    let command = |heading| commands_under(include_str!("../../../docs/varying-lines.md"), heading);
    let mut office = Office::mobile("{ kind = 'steps', rate = '100mbit' }");
    office.up(&command("Start")[0].replace("tcpslice up", "").replace("wwan0", "wan0"));
    let words = Vec::from_iter(command("A modem")[0].split(' ').skip(1));
    office.lab.tcpslice(&words).ok();
    eventually(|| office.lab.status(), |status| has_found(status, [12.0, 60.0]));
}

#[test]
#[ignore = "needs root"]
fn unemulated_a_run_plays_a_trace_from_its_start_and_reports_the_line() {
    // 12 Mbit/s for two seconds, and then half of that.
    let trace = file_of(
        &(1..=2_000)
            .chain((2_002..=6_000).step_by(2))
            .map(|ms| format!("{ms}\n"))
            .collect::<String>(),
    );
    let file = file_of(&format!(
        "hosts = ['a', 'b']\nslices.ssh = {{ delay = '50ms' }}\n\
         links = [{{ ends = ['a', 'b'], latency = '5ms', rate = '2mbit..20mbit', trace = [{:?}, 'none'] }}]\n\
         flows = [{{ name = 'scp', slice = 'ssh', from = 'a', to = 'b', stop = '4s' }}]",
        trace.path().file_name().unwrap()
    ));
    let report = file_of("");
    let mut run = tcpslice(&["lab", "run", "--json", "--report"]);
    let line = run.args([report.path(), file.path()]).ended().json()["lines"][0].clone();
    let [capacity, throughput] =
        ["capacity_bps", "throughput_bps"].map(|key| number(&line[key]) / 1e6);
    assert!((capacity - 9.0).abs() < 0.5 && (4.0..capacity).contains(&throughput), "{line}");
    assert!(std::fs::read_to_string(report.path()).unwrap().contains("estimate</span>"));
}
