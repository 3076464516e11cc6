//! Linux bridges, Open vSwitch and Mininet.

use serde_json::json;
use tcpslice_common::marker::Class;
use tcpslice_tests::command::{Run, list, loaded, number, shell, tcpslice};
use tcpslice_tests::iperf::Iperf;
use tcpslice_tests::lab::{DETOUR, Lab, NETWORK};
use tcpslice_tests::{eventually, file_of};

const OVS: [&str; 2] = ["--no-spin", "--switch=ovs"];

fn switched(network: &str) -> String {
    network.replace("routers =", "switches =")
}

#[test]
#[ignore = "needs root"]
fn bridges_serve_a_slice_beside_a_router_and_round_a_loop() {
    let network =
        switched(DETOUR).replace("[\"r1\", \"s\"] }", "['r1', 'edge'] }, { ends = ['edge', 's'] }");
    let lab = Lab::up(&format!("routers = 'edge'\n{network}"));
    for (flags, hop) in [("-4", ("r0", "to-r1")), ("-6 -R", ("r1", "to-r0"))] {
        let iperf = Iperf::serve(&lab, "s", 5201).call(&lab, "a", &format!("-c s {flags}"));
        assert_eq!(lab.await_priority(18.4, &[hop])["leaves_file"], false);
        drop(iperf);
        lab.await_no_flows();
    }
    assert!(lab.class("r2", "to-r1", Class::BestEffort).0 < 50.0, "frames circle the loop");
}

#[test]
#[ignore = "needs root"]
fn what_the_labs_switches_cannot_do_is_refused() {
    let flow = "[[flows]]\nname = 'f'\nslice = 'video'\nfrom = 'a'\nto = 's'\npath = ['a', 'r0', 'r2', 'r1', 's']";
    let (looped, routed) =
        (file_of(&(switched(DETOUR) + flow)), file_of(&format!("{DETOUR}{flow}")));
    tcpslice(&["lab", "run"]).arg(looped.path()).ended().assert_cannot_run("closes a loop");
    tcpslice(&["lab", "run", "--switch=ovs"])
        .arg(routed.path())
        .ended()
        .assert_cannot_run("has no `switches`");
}

#[test]
#[ignore = "needs root"]
fn unemulated_an_openflow_rule_moves_a_flow_and_its_promise_follows() {
    let lab = Lab::up_with(&switched(DETOUR), &OVS);
    let _iperf = Iperf::serve(&lab, "s", 5201).call(&lab, "a", "-4 -c s");
    lab.await_priority(18.4, &[("r0", "to-r1")]);
    assert!(
        lab.exec("r0", "ovs-ofctl dump-flows br0").ok().contains("tp_dst=5201"),
        "the controller set no rule"
    );
    let [client, server] = ["a", "s"].map(|host| lab.addresses(host)[0]);
    let rules = [
        ("r2", server, "r1"),
        ("r2", client, "r0"),
        ("r1", server, "s"),
        ("r0", client, "a"),
        ("r1", client, "r2"),
        ("r0", server, "r2"),
    ];
    for (node, to, next) in rules {
        let rule = format!("priority=65535,ip,nw_dst={to},actions=output:to-{next}");
        lab.exec(node, &format!("ovs-ofctl add-flow br0 {rule}")).ok();
    }
    // Only now, as the controller sets its own rule again for any packet that it is still sent.
    for (node, to, _) in rules {
        lab.exec(node, &format!("ovs-ofctl del-flows br0 tcp,nw_dst={to}")).ok();
    }
    let flow = lab.await_priority(9.7, &[("r0", "to-r2"), ("r2", "to-r1")]);
    assert_eq!(flow["path"], json!(["r0->r2", "r2->r1"]));
}

/// All that Open vSwitch sends goes through one socket, whose buffer holds about 90 frames.
#[test]
#[ignore = "needs root"]
fn unemulated_a_full_queue_makes_open_vswitch_drop_nothing_of_the_slice_and_the_queues_stay() {
    let lab = Lab::up_with(
        &switched(NETWORK).replace("rate = \"20mbit\" }", "rate = '30mbit', buffer = '400kB' }"),
        &OVS,
    );
    // A lone one is cut back by the reordering of each stall, and may never fill the queue.
    let _cubic = Iperf::serve(&lab, "s", 5301).call(&lab, "b", "-4 -c s -p 5301 -C cubic -P 16");
    let _iperf = Iperf::serve(&lab, "s", 5201).call(&lab, "a", "-4 -c s");
    let backlog = || {
        number(&lab.exec("r0", "tc -s -j qdisc show dev to-r1 root").ended().json()[0]["backlog"])
    };
    eventually(backlog, |bytes| *bytes > 250_000.0);
    lab.exec("r0", "ovs-vsctl add-br other -- set bridge other datapath_type=netdev").ok();
    lab.await_priority(20.0, &[("r0", "to-r1"); 2]);
    assert!(!lab.log("ovs-vswitchd-3").contains("error sending"));
    assert!(!lab.log("agent-r0").contains("setting the queues up again"));
    let process = lab.process("ovs-vswitchd-3");
    drop(lab);
    eventually(
        || std::fs::read(format!("/proc/{process}/cmdline")).unwrap_or_default(),
        Vec::is_empty,
    );
}

#[test]
#[ignore = "needs root"]
fn unemulated_the_papers_experiment_runs_on_open_vswitch() {
    let file = file_of(&switched(include_str!("../../../examples/paper-short.toml")));
    let results = tcpslice(&["lab", "run", "--switch=ovs", "--json", "--duration=5s"])
        .arg(file.path())
        .ended()
        .json();
    let flows = list(&results["phases"][1]["flows"]);
    assert!(
        flows.len() == 2 && flows.iter().all(|it| it["admitted"] == true && it["starved"] == false),
        "{results}"
    );
    assert!(number(&results["packets"]) > 10_000.0 && results["unmeasured_packets"] == 0);
}

/// Its switches are in the caller's namespace, so it gets one of its own, with its own Open vSwitch.
#[test]
#[ignore = "needs root"]
fn unemulated_unshared_the_mininet_example_gets_the_papers_rates() {
    let cgroup = tcpslice_user::system::mounts::cgroup_root()
        .unwrap()
        .join(format!("tcpslice-mininet-{}", std::process::id()));
    let directory = tempfile::TempDir::new().unwrap();
    let inside = "ip link set lo up; ovsdb-tool create
        ovsdb-server --detach --remote=punix:db.sock --pidfile; ovs-vsctl --no-wait init
        ovs-vswitchd --detach --disable-system --pidfile; exec $0 --datapath=user --seconds=4";
    let mut command = shell(
        r#"mkdir $TCPSLICE_CGROUP; echo 0 > $TCPSLICE_CGROUP/cgroup.procs
           export OVS_DBDIR=$OVS_RUNDIR OVS_LOGDIR=$OVS_RUNDIR OVS_SYSCONFDIR=$OVS_RUNDIR OVS_SYSLOG_METHOD=null
           exec timeout 120 unshare -n sh -ec "$1" "$0""#,
    );
    command.args([concat!(env!("CARGO_MANIFEST_DIR"), "/../examples/mininet/paper.py"), inside]);
    let ended = command.env("TCPSLICE_CGROUP", &cgroup).env("OVS_RUNDIR", directory.path()).ended();
    std::fs::write(cgroup.join("cgroup.kill"), "1").unwrap();
    eventually(|| std::fs::remove_dir(&cgroup).err(), Option::is_none);
    // The three share 128 Mbit/s with their idle control connections. A noisy machine can make one late.
    let shares = ended
        .stdout
        .lines()
        .filter(|line| line.contains("embb") && line.contains(" 40.3") && line.contains(":5201"));
    assert!(shares.count() == 3 && ended.stdout.contains("h2 to d2: "), "{ended:?}");
    eventually(|| loaded("prog", "ts_"), |ours| *ours == 0);
}
