//! The guides' own commands, on namespaces made by hand with `ip`.

use std::fs;
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::time::Instant;

use serde_json::Value;
use tcpslice_tests::command::{Ended, Run, list, loaded, number, shell};
use tcpslice_tests::lab::{flow_in, is_guaranteed_at};
use tcpslice_tests::manual::commands_under;
use tcpslice_tests::place::Place;
use tcpslice_tests::transfer::Transfer;
use tcpslice_tests::{eventually, pause};
use tcpslice_user::system::mounts::cgroup_root;
use tempfile::TempDir;

const DEPLOYMENT_GUIDE: &str = include_str!("../../../docs/deployment.md");
const ONE_MACHINE_GUIDE: &str = include_str!("../../../docs/one-machine.md");
const HOSTS_GUIDE: &str = include_str!("../../../docs/hosts.md");

/// A guide, its machines, and the script that cables them.
type Layout = (&'static str, &'static [&'static str], &'static str);

/// `cable` gives its first end `.1` of a /24, and its second `.2` and a route for everything.
const TOOLS: &str = "
    for node in $1; do
        ip netns add $0-$node; ip -n $0-$node link set lo up; mkdir $node
        ip netns exec $0-$node sh -c 'echo 1 >/proc/sys/net/ipv4/ip_forward'
    done
    cable() {
        ip -n $0-$1 link add $2 type veth peer $4 netns $0-$3
        ip -n $0-$1 address add $5.1/24 dev $2; ip -n $0-$1 link set $2 up
        ip -n $0-$3 address add $5.2/24 dev $4; ip -n $0-$3 link set $4 up
        ip -n $0-$3 route add default via $5.1; ln -s $3 $5.2
    }
";

/// The first runs the controller. `box` is a container on the client.
const PLAIN: Layout = (
    DEPLOYMENT_GUIDE,
    &["router", "client", "server", "box"],
    "cable router eth0 client eth0 10.0.1; cable router eth1 server eth0 10.0.2
     cable client box0 box eth0 10.0.3; ip -n $0-router route add 10.0.3.0/24 via 10.0.1.2",
);
const BRANCH: Layout = (
    DEPLOYMENT_GUIDE,
    &["hub", "edge", "phone", "till", "server"],
    "cable edge lan0 phone eth0 192.168.1; cable edge lan1 till eth0 192.168.2
     cable hub wan0 edge wan0 203.0.113; cable hub eth0 server eth0 198.51.100",
);
const ONE_MACHINE: Layout = (
    ONE_MACHINE_GUIDE,
    &["gw", "pc", "isp", "server"],
    "cable gw lan0 pc eth0 192.168.1; cable isp wan0 gw wan0 203.0.113
     cable isp eth0 server eth0 198.51.100
     ip netns exec $0-gw nft 'add table ip nat
         add chain ip nat out { type nat hook postrouting priority srcnat; }
         add rule ip nat out oifname wan0 masquerade'",
);

const HOSTS: Layout = (
    HOSTS_GUIDE,
    &["db", "web", "store", "switch"],
    "ip -n $0-switch link add br0 up type bridge; number=0
     for host in web store db; do
         ip -n $0-switch link add $host up master br0 type veth peer eth0 netns $0-$host
         ip -n $0-$host address add 10.0.0.$((number += 1))/24 dev eth0; ip -n $0-$host link set eth0 up
     done",
);

/// The machines of the guide. Each has a home directory.
struct Site {
    name: String,
    guide: &'static str,
    nodes: &'static [&'static str],
    cgroup: PathBuf,
    homes: TempDir,
    children: Vec<Child>,
}

impl Site {
    fn new((guide, nodes, cabling): Layout) -> Self {
        let name = format!("tcpslice-site-{}", std::process::id());
        let cgroup = cgroup_root().unwrap().join(&name);
        fs::create_dir(&cgroup).unwrap();
        let site = Self {
            name,
            guide,
            nodes,
            cgroup,
            homes: TempDir::new().unwrap(),
            children: Vec::new(),
        };
        shell(&format!("{TOOLS}{cabling}"))
            .args([&site.name, &nodes.join(" ")])
            .current_dir(&site.homes)
            .ok();
        site
    }

    fn on(&self, node: &str, line: &str) -> Command {
        let line = format!(
            r#"scp() {{ eval "to=\${{$#}}"; for it; do [ $it = $to ] || cp $it ../${{to%:}}/; done; }}; {line}"#
        );
        let mut command = shell(
            r#"echo 0 >"$TCPSLICE_CGROUP/cgroup.procs"; exec ip netns exec "$0" sh -ec "$1""#,
        );
        command.args([format!("{}-{node}", self.name), line]);
        command.env("TCPSLICE_CGROUP", &self.cgroup).current_dir(self.homes.path().join(node));
        command
    }

    /// Returns what the commands printed. One that fails is tried again, as a reader would.
    fn follow(&mut self, heading: &str, adapt: impl Fn(&str) -> String) -> String {
        let mut sections = self.guide.split("\n## ");
        let section = sections.find(|section| section.starts_with(heading)).unwrap();
        let steps = section.lines().filter_map(|line| line.split_once("# "));
        let mut printed = String::new();
        for (node, line) in steps.filter(|(node, _)| self.nodes.contains(node)) {
            let line = adapt(line).replace("TOKEN", printed.lines().last().unwrap_or_default());
            if let Some(line) = line.strip_suffix(" &") {
                self.start(node, line);
            } else {
                printed +=
                    &eventually(|| self.on(node, &line).ended(), |ended| ended.code == Some(0))
                        .stdout;
            }
        }
        printed
    }

    fn start(&mut self, node: &str, line: &str) {
        // The machines share one host name and one file system.
        let is_member = line.contains("--serve") || line.contains("--join");
        let own = if is_member { format!("--node {node} --state state") } else { String::new() };
        let mut command = self.on(node, &format!("exec {line} {own}"));
        self.children.push(command.stdout(Stdio::piped()).stderr(Stdio::null()).spawn().unwrap());
        if line.starts_with("iperf3") {
            let state = if line.contains("-s") { "LISTEN" } else { "ESTAB" };
            let port =
                line.split_once("-p ").and_then(|it| it.1.split(' ').next()).unwrap_or("5201");
            eventually(
                || self.on(node, "ss -tanH").ok(),
                |sockets| {
                    sockets.lines().any(|socket| {
                        socket.contains(state) && socket.contains(&format!(":{port}"))
                    })
                },
            );
        }
    }

    fn stop(&mut self) {
        fs::write(self.cgroup.join("cgroup.kill"), "1").unwrap();
        self.children.drain(..).for_each(|mut child| _ = child.wait());
    }

    fn status(&self) -> Value {
        let ended = self
            .on(
                self.nodes[0],
                "tcpslice status --json --controller 127.0.0.1 --identity certs/operator.pem",
            )
            .ended();
        serde_json::from_str(&ended.stdout).unwrap_or_default()
    }

    fn transfer(&self, port: u16) -> Transfer {
        let place = |node: &str| Place {
            namespace: format!("/run/netns/{}-{node}", self.name).into(),
            cgroup: Some(self.cgroup.clone()),
        };
        Transfer::start(&place("client"), &place("server"), ([10, 0, 2, 2], port).into())
    }

    fn signalled_packets(&self) -> f64 {
        let qdiscs = self.on("router", "tc -s -j qdisc show dev eth1").ended().json();
        number(&list(&qdiscs).iter().find(|qdisc| qdisc["parent"] == "7473:2").unwrap()["packets"])
    }

    #[track_caller]
    fn await_mbit(&self, mbit: f64) {
        eventually(
            || self.status(),
            |status| list(&status["flows"]).iter().any(|flow| is_guaranteed_at(flow, mbit)),
        );
    }
}

impl Drop for Site {
    fn drop(&mut self) {
        self.stop();
        for node in self.nodes {
            self.on(node, "tcpslice agent --detach").ended();
            shell("ip netns delete $0-$1").args([&self.name, *node]).ended();
        }
        eventually(|| fs::remove_dir(&self.cgroup).err(), Option::is_none);
    }
}

/// Slow enough for an emulated CPU: a link of 10 Mbit/s, and a slice of up to 8. The second
/// slice goes, as its pool would take a third of that link.
fn slowed(line: &str) -> String {
    line.replace(
        "init network.toml",
        "init - | sed 's/0mbit/mbit/; s/5mbit/1mbit/; s/2ms/20ms/; /slices.api/,$d' >network.toml",
    )
}

#[test]
#[ignore = "needs root"]
fn unemulated_unshared_the_guide_gives_iperf3_its_slice_over_mutual_tls() {
    let mut site = Site::new(PLAIN);
    site.follow("Set up", str::to_owned);
    assert!(site.follow("Try it", str::to_owned).contains("\t tcpslice "));
    site.await_mbit(80.0);
    let iperf3 = Ended::from(site.children.pop().unwrap().wait_with_output().unwrap());
    let summary = iperf3.stdout.lines().find(|line| line.ends_with("receiver")).unwrap();
    let mbit: f64 =
        summary.split(" Mbits/sec").next().unwrap().rsplit(' ').next().unwrap().parse().unwrap();
    assert!(mbit > 8.0 && mbit < 80.0, "{summary}");
    assert!(
        site.on("router", "bpftool map dump name ts_link_rules")
            .ok()
            .contains("\"first_port\": 5201")
    );

    site.stop();
    assert_eq!(site.follow("Remove it", str::to_owned), "");
    assert!(!site.on("router", "tc qdisc").ok().contains("tbf"));
    eventually(|| loaded("prog", "ts_") + loaded("map", "ts_"), |ours| *ours == 0);
}

#[test]
#[ignore = "needs root"]
fn unemulated_unshared_the_guide_serves_one_machines_line_with_one_command() {
    let command =
        |text: &'static str| text.lines().find_map(|it| it.split_once("tcpslice up --dev"));
    let in_readme = command(include_str!("../../../README.md")).unwrap().1;
    assert_eq!(command(ONE_MACHINE_GUIDE).unwrap().1, format!("{in_readme} &"));
    let mut site = Site::new(ONE_MACHINE);
    let state = |site: &Site| {
        site.on("gw", "ip -br link; tc qdisc; sysctl net.ipv4.tcp_tso_win_divisor").ok()
    };
    let before = state(&site);
    site.follow("Start", str::to_owned);
    let printed = site.follow("Try it", str::to_owned);
    assert_eq!(printed.matches("(0%)  receiver").count(), 2, "{printed}");
    assert!(
        printed.lines().any(|it| it.starts_with("calls") && it.contains(" watched")),
        "{printed}"
    );
    assert!(printed.contains("[slices.calls]") && printed.contains("size = \"172B\""), "{printed}");
    site.follow("Stop", str::to_owned);
    assert_eq!(site.children[0].wait().unwrap().code(), Some(0));
    assert_eq!(state(&site), before);
    eventually(|| loaded("prog", "ts_") + loaded("map", "ts_"), |ours| *ours == 0);
}

#[test]
#[ignore = "needs root"]
fn unemulated_unshared_the_guide_joins_three_hosts_by_token() {
    let mut site = Site::new(HOSTS);
    let slices = HOSTS_GUIDE.split("```").find_map(|it| it.strip_prefix("toml")).unwrap();
    fs::write(site.homes.path().join("db/slices.toml"), slices).unwrap();
    site.follow("Start", str::to_owned);
    let count = |site: &Site, list: &str, state: &str| {
        let status = site.on("db", "tcpslice status --json").ended().json();
        status[list].as_array().unwrap().iter().filter(|it| it["state"] == state).count()
    };
    eventually(|| count(&site, "members", "up"), |up| *up == 3);
    site.follow("Try it", str::to_owned);
    eventually(|| count(&site, "flows", "watched"), |streams| *streams >= 4);

    let print = HOSTS_GUIDE.lines().find(|line| line.contains("--print |")).unwrap();
    let print = print.replace("--print", "--print --node db --state state");
    let printed = site
        .on("db", &format!("sed -i '1i dscp_switches = [\"switch\"]' slices.toml; {print}"))
        .ok();
    assert!(printed.contains("level 1: queries") && printed.contains("from others"), "{printed}");
    site.follow("Members", str::to_owned);
    let codes = Vec::from_iter(site.children[..3].iter_mut().map(|it| it.wait().unwrap().code()));
    assert_eq!(codes, [Some(0), Some(0), Some(2)]);
    site.stop();
    eventually(|| loaded("prog", "ts_") + loaded("map", "ts_"), |ours| *ours == 0);
}

#[test]
#[ignore = "needs root"]
fn unemulated_unshared_the_readme_joins_a_host_with_three_commands() {
    let commands = commands_under(include_str!("../../../README.md"), "A few hosts");
    let ([serve, token, join], mut site) = (commands.try_into().unwrap(), Site::new(HOSTS));
    site.start("db", serve);
    let token = eventually(|| site.on("db", token).ended(), |it| it.code == Some(0)).stdout;
    site.start("web", &join.replace("TOKEN", token.trim()));
    let members = || site.on("db", "tcpslice status --json").ended().json()["members"].clone();
    eventually(members, |members| members[1]["state"] == "up");
    ["web", "db"].iter().for_each(|node| _ = site.on(node, "tcpslice down").ok());
}

#[test]
#[ignore = "needs root"]
fn unemulated_the_guide_sets_up_the_branch_office() {
    let mut site = Site::new(BRANCH);
    let file = include_str!("../../../examples/branch-office.toml");
    fs::write(site.homes.path().join("hub/branch-office.toml"), file).unwrap();
    let printed = site.follow("A branch office", str::to_owned);
    assert!(printed.contains("(0%)  receiver"), "{printed}");
    site.await_mbit(60.0);
    let status = site.status();
    let is_download = |flow: &&Value| is_guaranteed_at(flow, 60.0);
    let mut downloads = list(&status["flows"]).iter().filter(is_download);
    assert!(downloads.all(|it| it["destination"].as_str().unwrap().starts_with("203.0.113.2:")));
    let qdiscs = site.on("edge", "tc -s -j qdisc show dev wan0").ended().json();
    let sent = |class: &str| {
        number(&list(&qdiscs).iter().find(|it| it["parent"] == class).unwrap()["packets"])
    };
    assert!(sent("7473:1") >= 140.0 && sent("7473:3") > 1_000.0, "{qdiscs}");
}

#[test]
#[ignore = "needs root"]
fn a_transfer_keeps_its_rate_and_its_bytes_across_a_partition() {
    let mut site = Site::new(PLAIN);
    site.follow("Set up", slowed);
    let transfer = site.transfer(5201);
    site.await_mbit(8.0);
    site.on("router", "nft 'add table inet t; add chain inet t c { type filter hook input priority 0; }; add rule inet t c iif != lo tcp dport 7473 drop'").ok();
    let is_cut_off = |status: &Value| {
        list(&status["agents"]).iter().filter(|agent| agent["state"] == "down").count() == 2
    };
    let flow = flow_in(&eventually(|| site.status(), is_cut_off), &transfer);
    assert!(flow["state"] == "agent-down" && flow["rate_bps"] == 8e6, "{flow}");
    transfer.await_more(1_000_000);
    assert!(transfer.mbit_over(1.0) < 8.0);
    site.on("router", "nft delete table inet t").ok();
    site.await_mbit(8.0);
    transfer.finish();
}

#[test]
#[ignore = "needs root"]
fn agents_stay_in_reach_across_a_link_that_other_traffic_fills() {
    let mut site = Site::new(PLAIN);
    site.follow("Set up", |line| slowed(line).replace("s/2ms", r#"s/"8mbit/"10mbit/; s/2ms"#));
    let _transfer = site.transfer(5201);
    site.await_mbit(9.7);
    let _others = [5301, 5302, 5303].map(|port| site.transfer(port));
    let dropped = || {
        site.on("router", "tc -s -j qdisc show dev eth1 root").ended().json()[0]["drops"]
            .as_u64()
            .unwrap()
    };
    eventually(dropped, |drops| *drops > 0);
    let connection = || site.on("server", "ss -tnH dport = :7473 | awk '{ print $4 }'").ok();
    let (before, signalled) = (connection(), site.signalled_packets());
    // Longer than a keep-alive waits. Only the control connection has class 2 in this direction.
    pause(5.0);
    assert!(site.signalled_packets() > signalled && connection() == before && !before.is_empty());
    eventually(|| site.status(), |status| status["healthy"] == true);
}

#[test]
#[ignore = "needs root"]
fn other_tcp_on_the_control_port_gets_next_to_nothing_and_leaves_the_agents_their_room() {
    let mut site = Site::new(PLAIN);
    site.follow("Set up", slowed);
    eventually(|| site.status(), |status| status["healthy"] == true);
    let connection = || site.on("server", "ss -tnH dport = :7473 | awk '{ print $4 }'").ok();
    let (before, signalled, began) = (connection(), site.signalled_packets(), Instant::now());
    let port = before.trim().rsplit(':').next().unwrap();
    let entries = site.on("router", "bpftool map dump name ts_prices").ok();
    // Data and ACKs, both ways, at both ends of the rated link.
    assert_eq!(entries.matches(&format!("_port\": {port}")).count(), 8, "{entries}");

    let impostor = site.transfer(7473);
    impostor.await_more(4_000_000);
    // Its first 64 frames, a hundredth of 10 Mbit/s, and the agent's own few packets a second.
    let most = 80.0 + 30.0 * began.elapsed().as_secs_f64();
    assert!(site.signalled_packets() - signalled < most && connection() == before);
    eventually(|| site.status(), |status| status["healthy"] == true);
}

#[test]
#[ignore = "needs root"]
fn an_unprivileged_application_in_a_container_gets_its_slice() {
    let mut site = Site::new(PLAIN);
    // The server shares the client's kernel here, and must leave its containers alone.
    let with_prefix = r#"s/"10.0.1.2"/&, "10.0.3.0\/24"/; s/2ms"#;
    site.follow("Set up", |line| {
        slowed(line)
            .replace("s/2ms", with_prefix)
            .replace("agent-server.pem &", "agent-server.pem --no-containers &")
    });
    site.start("server", "iperf3 -s");
    site.start(
        "box",
        "setpriv --reuid=65534 --regid=65534 --clear-groups iperf3 -c 10.0.2.2 -t 60",
    );
    site.await_mbit(8.0);
    assert!(site.on("box", "ss -ti").ok().contains("tcpslice"));
}
