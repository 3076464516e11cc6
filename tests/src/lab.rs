//! A standing lab, made and removed with the product's own commands.

use std::fs::{self, File};
use std::net::{IpAddr, SocketAddr};
use std::os::fd::OwnedFd;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::atomic::{AtomicUsize, Ordering};

use nix::sys::signal::Signal;
use serde_json::Value;
use tcpslice_common::abi::{PolicyKey, PolicyRecord, Stored};
use tcpslice_common::marker::Class;
use tcpslice_common::units::Nanos;
use tcpslice_user::bpf::{map::Map, pins::Pins, sys};
use tcpslice_user::system::now;
use tcpslice_user::system::{mounts, netns};
use tempfile::TempDir;

use crate::command::{Run, binary, list, metric, number, shell, signal, tcpslice};
use crate::place::Place;
use crate::transfer::Transfer;
use crate::{eventually, unless_stalled};

pub const CONTROLLER_METRICS: u16 = 9473;
pub const AGENT_METRICS: u16 = 9474;

/// A stall that bunches a paced sender's packets beyond what its policer forgives.
pub const PACING_STALL_MS: f64 = 2.0;

/// Slow enough for an emulated CPU. Two flows get 9.7 Mbit/s each.
pub const NETWORK: &str = r#"
hosts = ["a", "b", "s"]
routers = ["r0", "r1"]
links = [
  { ends = ["r0", "r1"], rate = "20mbit" },
  { ends = ["a", "r0"] },
  { ends = ["b", "r0"] },
  { ends = ["r1", "s"] },
]

[slices.video]
match = { ports = "5201-5210" }
delay = "20ms"
min_rate = "1mbit"
max_rate = "20mbit"
"#;

/// [`NETWORK`], with a way round its rated link at half the rate.
pub const DETOUR: &str = r#"
hosts = ["a", "s"]
routers = ["r0", "r1", "r2"]
links = [
  { ends = ["r0", "r1"], rate = "20mbit" },
  { ends = ["r0", "r2"], rate = "10mbit" },
  { ends = ["r2", "r1"], rate = "10mbit" },
  { ends = ["a", "r0"] },
  { ends = ["r1", "s"] },
]

[slices.video]
match = { ports = "5201-5210" }
delay = "20ms"
min_rate = "1mbit"
max_rate = "20mbit"
"#;

pub struct Lab {
    name: String,
    directory: PathBuf,
    nodes: Vec<String>,
    files: TempDir,
    children: Vec<Child>,
    /// What commands ask, in the place of the lab's own controller.
    pub controllers: Option<String>,
}

impl Lab {
    pub fn up(network: &str) -> Self {
        Self::up_with(network, &["--no-spin"])
    }

    pub fn up_with(network: &str, flags: &[&str]) -> Self {
        Self::up_from(&binary(), network, flags)
    }

    /// Its daemons are those of `binary`.
    pub fn up_from(binary: &Path, network: &str, flags: &[&str]) -> Self {
        let (name, files) = (format!("test-{}", std::process::id()), TempDir::new().expect("/tmp"));
        let file = files.path().join("network.toml");
        fs::write(&file, network).expect("/tmp is writable");
        let up = Command::new(binary)
            .env_remove("RUST_LOG")
            .args(["lab", "up", "--json", "--name", &name])
            .args(flags)
            .arg(file)
            .ended()
            .json();
        let text = |value: &Value| value.as_str().expect("it is text").to_owned();
        let nodes = list(&up["nodes"]).iter().map(text).collect();
        Self {
            name,
            directory: text(&up["directory"]).into(),
            nodes,
            files,
            children: Vec::new(),
            controllers: None,
        }
    }

    /// The file that the controller reads.
    pub fn file(&self) -> PathBuf {
        self.files.path().join("network.toml")
    }

    pub fn socket(&self) -> PathBuf {
        self.directory.join("controller.sock")
    }

    pub fn tcpslice(&self, arguments: &[&str]) -> Command {
        let mut command = tcpslice(arguments);
        command.env("TCPSLICE_LAB", &self.name);
        command.envs(self.controllers.iter().map(|it| ("TCPSLICE_CONTROLLER", it)));
        command
    }

    pub fn exec(&self, node: &str, script: &str) -> Command {
        let mut command = shell(r#"exec tcpslice lab exec "$0" -- sh -ec "$1""#);
        command.args([node, script]).env("TCPSLICE_LAB", &self.name);
        command
    }

    /// It ends with the lab.
    pub fn spawn(&mut self, mut command: Command) -> u32 {
        let child = command.stdin(Stdio::null()).stdout(Stdio::null()).spawn().expect("it starts");
        self.children.push(child);
        self.children[self.children.len() - 1].id()
    }

    pub fn place(&self, node: &str) -> Place {
        let index = self.nodes.iter().position(|name| name == node).expect("the lab has the node");
        let cgroup = format!("tcpslice-lab-{}/node-{index}", self.name);
        Place {
            namespace: self.directory.join(format!("netns-{index}")),
            cgroup: Some(mounts::cgroup_root().expect("cgroup v2 is mounted").join(cgroup)),
        }
    }

    /// IPv4 first.
    pub fn addresses(&self, node: &str) -> Vec<IpAddr> {
        let hosts = fs::read_to_string(self.directory.join("hosts")).expect("the lab is up");
        hosts
            .lines()
            .filter_map(|line| line.strip_suffix(node)?.strip_suffix(' ')?.parse().ok())
            .collect()
    }

    pub fn address(&self, node: &str, port: u16) -> SocketAddr {
        SocketAddr::new(self.addresses(node)[0], port)
    }

    pub fn transfer(&self, from: &str, to: &str, port: u16) -> Transfer {
        Transfer::start(&self.place(from), &self.place(to), self.address(to, port))
    }

    /// Returns the time at which they begin.
    pub fn restart_traces(&self) -> Nanos {
        let (lab, start) = (tcpslice_user::lab::Lab::find(&self.name).expect("it is up"), now());
        tcpslice_user::lab::wire::start_traces(&lab, start).expect("its directory is writable");
        start
    }

    /// Null while no controller answers.
    pub fn status(&self) -> Value {
        serde_json::from_str(&self.tcpslice(&["status", "--json"]).ended().stdout)
            .unwrap_or_default()
    }

    pub fn flow(&self, transfer: &Transfer) -> Value {
        flow_in(&self.status(), transfer)
    }

    #[track_caller]
    pub fn await_state(&self, transfer: &Transfer, state: &str) -> Value {
        eventually(|| self.flow(transfer), |flow| flow["state"] == state)
    }

    /// Until it is guaranteed at this rate, to the controller's rounding.
    #[track_caller]
    pub fn await_mbit(&self, transfer: &Transfer, mbit: f64) {
        eventually(|| self.flow(transfer), |flow| is_guaranteed_at(flow, mbit));
    }

    /// Until its sender has read, from some thousand packets, the marks that this rate costs.
    #[track_caller]
    pub fn await_marks(&self, transfer: &Transfer, mbit: f64) {
        let window = || {
            self.await_mbit(transfer, mbit);
            transfer.await_more(3_000_000);
            self.flow(transfer)
        };
        let is_read = |share: f64| (share - share_at(mbit)).abs() < 0.01;
        unless_stalled(PACING_STALL_MS, window, |flow| {
            is_guaranteed_at(flow, mbit) && flow["mark_share"].as_f64().is_some_and(is_read)
        });
    }

    /// The part of the packets from r0 to r1 that grants cover, while `transfer` sends 1 MB. The
    /// link's rate alone would not tell a paced sender from one that fills the shaper.
    pub fn covered_share(&self, transfer: &Transfer) -> f64 {
        let counts = || {
            let qdiscs = self.exec("r0", "tc -s -j qdisc show dev to-r1").ended().json();
            let sent = |is_it: fn(&Value) -> bool| {
                number(
                    &list(&qdiscs).iter().find(|it| is_it(it)).expect("it has the queue")["packets"],
                )
            };
            [sent(|it| it["parent"] == "7473:1"), sent(|it| it["root"] == true)]
        };
        let before = counts();
        transfer.await_more(1_000_000);
        let after = counts();
        (after[0] - before[0]) / (after[1] - before[1])
    }

    /// A transfer has its grant some time before it takes it.
    #[track_caller]
    pub fn await_paced(&self, transfer: &Transfer) {
        eventually(|| self.covered_share(transfer), |share| *share > 0.9);
    }

    /// It comes to be paced, and stays so. For when only paced transfers cross from r0 to r1.
    #[track_caller]
    pub fn assert_paced(&self, transfer: &Transfer) {
        self.await_paced(transfer);
        unless_stalled(PACING_STALL_MS, || self.covered_share(transfer), |share| *share > 0.9);
    }

    #[track_caller]
    pub fn await_health(&self) {
        eventually(|| self.status(), |status| status["healthy"] == true);
    }

    /// `name` is what follows `tcpslice_agent_`.
    pub fn agent_metric(&self, node: &str, name: &str) -> f64 {
        metric(&self.place(node).metrics(AGENT_METRICS), &format!("tcpslice_agent_{name}"))
    }

    /// Counts the packets that arrive at `node` from now on, and that nftables finds to be `such`.
    pub fn count<'a>(&'a self, node: &'a str, such: &str) -> impl Fn() -> f64 + use<'a> {
        static TABLES: AtomicUsize = AtomicUsize::new(0);
        let table = format!("inet count{}", TABLES.fetch_add(1, Ordering::Relaxed));
        let chain = "chain c { type filter hook prerouting priority 0;";
        self.exec(
            node,
            &format!("echo 'table {table} {{ {chain} {such} counter; }}; }}' | nft -f -"),
        )
        .ok();
        move || {
            let listing = self.exec(node, &format!("nft list table {table}")).ok();
            let mut words = listing.split_whitespace().skip_while(|word| *word != "packets");
            words.nth(1).and_then(|count| count.parse().ok()).expect("it has a counter")
        }
    }

    /// One of the `Tcp` or `TcpExt` counters of a node, as `nstat` names it.
    pub fn tcp_counter(&self, node: &str, name: &str) -> u64 {
        let counters = self.exec(node, &format!("nstat -jasz {name}")).ended().json();
        counters["kernel"][name].as_u64().expect("the kernel counts it")
    }

    /// Packets sent and dropped by one class of a link's queues.
    pub fn class(&self, node: &str, interface: &str, class: Class) -> (f64, f64) {
        let parent = format!("7473:{}", class as u32);
        let qdiscs =
            self.exec(node, &format!("tc -s -j qdisc show dev {interface}")).ended().json();
        let leaf =
            list(&qdiscs).iter().find(|qdisc| qdisc["parent"] == parent).expect("it has a queue");
        (number(&leaf["packets"]), number(&leaf["drops"]))
    }

    /// What a link's queues have dropped.
    pub fn drops(&self, node: &str, interface: &str) -> u64 {
        let qdiscs =
            self.exec(node, &format!("tc -s -j qdisc show dev {interface} root")).ended().json();
        qdiscs[0]["drops"].as_u64().expect("tc counts drops")
    }

    /// `daemon` is `controller` or `agent-NODE`.
    pub fn process(&self, daemon: &str) -> u32 {
        let text = fs::read_to_string(self.directory.join(format!("{daemon}.pid")));
        text.expect("the lab has the daemon").parse().expect("it is a number")
    }

    pub fn log(&self, daemon: &str) -> String {
        fs::read_to_string(self.directory.join(format!("{daemon}.log"))).expect("it has a log")
    }

    /// `kill -9`. Returns its arguments.
    pub fn kill(&self, daemon: &str) -> Vec<String> {
        let process = self.process(daemon);
        let arguments =
            || fs::read_to_string(format!("/proc/{process}/cmdline")).unwrap_or_default();
        let before = arguments();
        signal(process, Signal::SIGKILL);
        // Its locks are held until the last of its threads has ended.
        let status = || fs::read_to_string(format!("/proc/{process}/status")).unwrap_or_default();
        eventually(status, |it| {
            it.is_empty() || (it.contains("State:\tZ") && it.contains("Threads:\t1\n"))
        });
        before.split_terminator('\0').map(str::to_owned).collect()
    }

    pub fn revive(&mut self, daemon: &str, arguments: &[String]) {
        self.revive_in(daemon.strip_prefix("agent-").unwrap_or("r0"), daemon, arguments);
    }

    pub fn revive_in(&mut self, node: &str, daemon: &str, arguments: &[String]) {
        let mut command = self.tcpslice(&["lab", "exec", node, "--"]);
        let log =
            File::create(self.directory.join(format!("{daemon}.log"))).expect("the lab is up");
        command.args(arguments).stderr(log);
        let process = self.spawn(command).to_string();
        fs::write(self.directory.join(format!("{daemon}.pid")), process).expect("the lab is up");
    }

    pub fn marker_pins(&self, node: &str) -> PathBuf {
        let cookie = self.place(node).stock().enter(netns::cookie).expect("it has a cookie");
        Pins::lock().expect("there are pins").node(cookie).path("marker")
    }

    pub fn prices(&self, node: &str) -> Map<PolicyKey, PolicyRecord> {
        pinned_map(self.marker_pins(node).join("ts_prices"))
    }
}

/// The share of marks at this rate, in the slice of [`NETWORK`].
pub fn share_at(mbit: f64) -> f64 {
    1.0 - (-3.0 * 2.0 / (1.0 + mbit)).exp()
}

pub fn flow_in(status: &Value, transfer: &Transfer) -> Value {
    let mut flows = status["flows"].as_array().into_iter().flatten();
    flows.find(|flow| flow["source"] == transfer.source()).cloned().unwrap_or_default()
}

pub fn is_guaranteed_at(flow: &Value, mbit: f64) -> bool {
    let is_near = |rate: f64| (rate / 1e6 / mbit - 1.0).abs() < 0.005;
    flow["state"] == "guaranteed" && flow["rate_bps"].as_f64().is_some_and(is_near)
}

pub fn host_pins() -> PathBuf {
    Pins::lock().expect("there are pins").root.path("host")
}

pub fn pinned_map<K: Stored, V: Stored>(path: PathBuf) -> Map<K, V> {
    let fd: OwnedFd = sys::open_pin(&path).expect("the map is pinned");
    Map::new(fd).expect("it has this layout")
}

impl Drop for Lab {
    fn drop(&mut self) {
        let down = self.tcpslice(&["lab", "down"]).ended();
        self.children.iter_mut().for_each(|child| _ = child.wait());
        assert!(down.code == Some(0) || std::thread::panicking(), "{down:?}");
    }
}
