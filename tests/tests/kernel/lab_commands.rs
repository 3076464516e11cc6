//! The lab's runs, and what it leaves behind.

use std::fs;
use std::process::Stdio;

use nix::sys::signal::Signal;
use nix::unistd::{Pid, getsid};
use tcpslice_tests::command::{Ended, Run, list, loaded, number, shell, signal, tcpslice};
use tcpslice_tests::lab::{Lab, NETWORK};
use tcpslice_tests::{eventually, file_of};
use tcpslice_user::system::mounts::cgroup_root;
use tcpslice_user::system::netns;

const FLOWS: &str = r#"flows = [
  { name = "x", slice = "video", from = "a", to = "s", stop = "3s" },
  { name = "y", slice = "video", from = "b", to = "s", start = "1.5s", stop = "3s" },
]"#;

/// All that a lab could change or leave.
fn machine() -> String {
    let script = "ip -o link; ip route; tc qdisc; ip netns; cat /proc/mounts; ls -d $0/tcpslice* /run/tcpslice /sys/fs/bpf/* || true; \
                  cd /proc/sys/net/ipv4; cat ip_forward tcp_ecn tcp_tso_win_divisor tcp_*congestion_control";
    shell(script).arg(cgroup_root().unwrap()).ok()
        + &format!("{} {}", loaded("prog", "ts_"), loaded("map", "ts_"))
}

fn clean_machine() -> String {
    eventually(|| loaded("prog", "ts_") + loaded("map", "ts_"), |ours| *ours == 0);
    machine()
}

#[test]
#[ignore = "needs root"]
fn unshared_a_run_measures_every_packet_and_leaves_nothing() {
    let (before, file) = (clean_machine(), file_of(&format!("{FLOWS}{NETWORK}")));
    let results = tcpslice(&["lab", "run", "--json"]).arg(file.path()).ended().json();
    assert!(results["measured_in"] == "kernel" && results["steal_s"].is_number());
    assert!(results["lost_packets"] == 0 && results["unmeasured_packets"] == 0, "{results}");
    let flows: Vec<_> =
        list(&results["phases"]).iter().flat_map(|phase| list(&phase["flows"])).collect();
    assert_eq!(
        flows.iter().map(|flow| number(&flow["packets"])).sum::<f64>(),
        number(&results["packets"])
    );
    assert_eq!(flows.len(), 3);
    for (flow, optimum) in flows.into_iter().zip([19.4e6, 9.7e6, 9.7e6]) {
        assert!((number(&flow["optimum_bps"]) / optimum - 1.0).abs() < 1e-6);
        assert!((0.1..1.05).contains(&(number(&flow["rate_bps"]) / optimum)), "{flow}");
        assert!(number(&flow["delay_p50_s"]) <= number(&flow["delay_bound_s"]), "{flow}");
    }
    eventually(machine, |after| *after == before);
}

/// Two starts take a tenth of so short a run, and more if the daemons are kept waiting.
#[test]
#[ignore = "needs root"]
fn unemulated_a_run_calls_a_transfers_start_borrowed_and_not_the_rest() {
    let file = file_of(&format!("{}{NETWORK}", FLOWS.replace("\"3s", "\"5s")));
    let results = tcpslice(&["lab", "run", "--json"]).arg(file.path()).ended().json();
    let flows = list(&results["phases"]).iter().flat_map(|phase| list(&phase["flows"]));
    let borrowed: f64 = flows.map(|flow| number(&flow["borrowed_packets"])).sum();
    assert!(borrowed > 0.0 && borrowed < number(&results["packets"]) / 3.0, "{results}");
}

#[test]
#[ignore = "needs root"]
fn unemulated_compare_gives_one_table_and_report_for_all_algorithms() {
    let (file, report) = (file_of(&format!("{FLOWS}{NETWORK}")), file_of(""));
    let compared = tcpslice(&["lab", "compare", "--json", "--report"])
        .args([report.path(), file.path()])
        .ended()
        .json();
    let runs = list(&compared["runs"]);
    assert_eq!(
        runs.iter().take(3).map(|run| run["cc"].as_str().unwrap()).collect::<Vec<_>>(),
        ["tcpslice", "cubic", "bbr"]
    );
    let median = |run: usize| number(&runs[run]["phases"][1]["flows"][0]["delay_p50_s"]);
    assert!(median(1) > median(0), "cubic fills the queue: {compared}");
    assert!(fs::read_to_string(report).unwrap().contains("bbr"));
}

#[test]
#[ignore = "needs root"]
fn unshared_nothing_is_left_after_ctrl_c_or_after_kill_9_and_lab_down() {
    let (before, file) =
        (clean_machine(), file_of(&format!("{FLOWS}{NETWORK}").replace("\"3s", "\"100s")));
    // While it is being built, and while it runs.
    for (ending, awaited) in [
        (Signal::SIGINT, "ts_marker"),
        (Signal::SIGINT, "ts_lab_arrive"),
        (Signal::SIGKILL, "ts_lab_arrive"),
    ] {
        let run =
            tcpslice(&["lab", "run"]).arg(file.path()).stderr(Stdio::piped()).spawn().unwrap();
        eventually(|| loaded("prog", awaited), |count| *count > 0);
        signal(run.id(), ending);
        let ended = Ended::from(run.wait_with_output().unwrap());
        if ending == Signal::SIGKILL {
            assert_ne!(machine(), before);
            assert!(tcpslice(&["lab", "down", "--name=none"]).ok().contains("Removed: run-"));
        } else {
            assert!(ended.code == Some(2) && ended.stderr.contains("interrupted"), "{ended:?}");
        }
        eventually(machine, |after| *after == before);
    }
}

/// Linux shares the CPUs among sessions first, whatever the priority of their threads.
#[test]
#[ignore = "needs root"]
fn threads_that_keep_cpus_awake_give_way_to_the_labs_programs() {
    let lab = Lab::up_with(NETWORK, &[]);
    // A kernel without this file does not group by session.
    let group = || fs::read_to_string(format!("/proc/{}/autogroup", lab.process("spinners"))).ok();
    eventually(group, |group| group.as_ref().is_none_or(|it| it.trim().ends_with("nice 19")));
    drop(lab);

    let file = file_of(&format!("{FLOWS}{NETWORK}"));
    let mut run = tcpslice(&["lab", "run"]).arg(file.path()).stdout(Stdio::null()).spawn().unwrap();
    let pid_file = format!("/run/tcpslice/lab-run-{}/controller.pid", run.id());
    let controller =
        eventually(|| fs::read_to_string(&pid_file).ok()?.parse().ok(), Option::is_some);
    let session = getsid(controller.map(Pid::from_raw));
    run.wait().unwrap();
    assert_eq!(session, getsid(None));
}

#[test]
#[ignore = "needs root"]
fn unshared_nothing_is_left_after_an_error() {
    let twice = NETWORK.replace("[\"a\", \"r0\"]", "[\"a\", \"r0:lo\"]");
    let (before, file) = (clean_machine(), file_of(&twice));
    tcpslice(&["lab", "up", "--name=failing"]).arg(file.path()).ended().assert_cannot_run("veth");
    assert_eq!(machine(), before);
}

#[test]
#[ignore = "needs root"]
fn traffic_follows_a_pinned_path() {
    let detour = NETWORK.replace("\"r1\"]\nlinks = [", "\"r1\", \"r2\"]\npaths = [[\"a\", \"r0\", \"r2\", \"r1\", \"s\"]]\nlinks = [{ ends = ['r0', 'r2'], rate = '10mbit' }, { ends = ['r2', 'r1'] },");
    let lab = Lab::up(&detour);
    let (pinned, direct) = (lab.transfer("a", "s", 5201), lab.transfer("b", "s", 5202));
    lab.await_mbit(&pinned, 9.7);
    lab.await_mbit(&direct, 19.4);
    pinned.await_more(1_000_000);
    let links = lab.exec("r2", "ip -j -s link show to-r0").ended().json();
    assert!(number(&links[0]["stats64"]["rx"]["bytes"]) > 1e6);
}

#[test]
#[ignore = "needs root"]
fn unshared_a_missing_privilege_or_btf_gets_one_message() {
    let file = file_of(&format!("{FLOWS}{NETWORK}"));
    let unprivileged = "setpriv --bounding-set=-all --inh-caps=-all";
    let without_btf = "unshare -m sh -c 'mount -t tmpfs none /sys/kernel/btf; exec \"$@\"' -";
    for (wrapper, cause) in [(unprivileged, "run it with sudo"), (without_btf, "has no BTF")] {
        for command in ["lab run $0", "lab up $0", "agent --cgroup=/nonexistent"] {
            shell(&format!("{wrapper} tcpslice {command}"))
                .arg(file.path())
                .ended()
                .assert_cannot_run(cause);
        }
        let doctor = shell(&format!("{wrapper} tcpslice doctor")).ended();
        assert!(doctor.code == Some(2) && doctor.stdout.contains(cause), "{doctor:?}");
    }
    assert_eq!(tcpslice(&["doctor", "--json"]).ended().json()["ready"], true);
}

#[test]
#[ignore = "needs root"]
fn doctor_names_a_flowtable() {
    let table = "table inet t { flowtable fast { hook ingress priority 0; }; }";
    let mut doctor = shell(&format!("echo '{table}' | nft -f - || exit 9; tcpslice doctor --json"));
    let doctor = netns::inside_new(|| Ok(doctor.ended())).unwrap();
    if doctor.code == Some(9) {
        return eprintln!("SKIPPED: this kernel has no flowtables");
    }
    assert!(doctor.json()["warnings"].to_string().contains("flowtable fast: "), "{doctor:?}");
}

#[test]
#[ignore = "needs root"]
fn doctor_names_a_multi_queue_device() {
    let devices = "ip tuntap add many mode tap multi_queue; ip link set many up; \
                   ip tuntap add single mode tap; ip link set single up";
    let mut doctor = shell(&format!("{devices}; tcpslice doctor --json"));
    let doctor = netns::inside_new(|| Ok(doctor.ended())).unwrap().json();
    let warning = doctor["warnings"][0].as_str().unwrap();
    assert!(
        doctor["ready"] == true && warning.starts_with("many: ") && warning.contains("one lock")
    );
}

#[test]
#[ignore = "needs root"]
fn unemulated_without_root_the_demo_runs_the_simulator_and_says_so() {
    let directory = tempfile::tempdir().unwrap();
    let demo = shell("setpriv --bounding-set=-all --inh-caps=-all tcpslice demo --json")
        .current_dir(&directory)
        .ended();
    assert!(demo.code == Some(0) && demo.json()["measured_in"] == "simulator", "{demo:?}");
    assert!(
        demo.stderr.contains("Running the simulator instead")
            && demo.stderr.trim_end().ends_with("tcpslice-demo.html")
    );
    assert!(number(&demo.json()["replies"][0]["messages"]) > 100.0);
    assert!(directory.path().join("tcpslice-demo.html").exists());
}
