//! PostgreSQL on a host whose switch port a backup and an incast fill, with agents on the hosts alone.

use std::process::{Child, Stdio};
use std::time::Instant;

use nix::sys::signal::Signal;
use tcpslice_tests::command::{Run, number, shell, signal};
use tcpslice_tests::rack::{HOSTS, Rack};
use tcpslice_tests::{eventually, pause};
use tempfile::TempDir;

use crate::figure::{Figure, Samples, Target};

const SECONDS: u32 = 8;
const SLICES: &str = "slices.queries = { match = { ports = 5432 }, delay = '2ms' }\n\
                      slices.transfers.match = { ports = [873, '5201-5210'] }\n";

/// On each host, with `$1` the port's rate in kbit/s. Queries go first, out and on arrival. What
/// arrives gets 87% of the port and 10 ms of queue, the best of the settings that we tried which keep
/// 88% of the throughput.
const TC: &str = r#"
    shape() {
        tc qdisc add dev $1 root handle 1: htb default 20
        tc class add dev $1 parent 1: classid 1:1 htb rate $2kbit quantum 1514
        tc class add dev $1 parent 1:1 classid 1:10 htb rate $(($2 / 2))kbit ceil $2kbit prio 0 quantum 1514
        tc class add dev $1 parent 1:1 classid 1:20 htb rate $(($2 / 2))kbit ceil $2kbit prio 1 quantum 1514
        tc qdisc add dev $1 parent 1:20 bfifo limit $(($2 * $3 / 8))
        for end in sport dport; do
            tc filter add dev $1 parent 1: protocol ip prio 1 u32 match ip $end 5432 0xffff flowid 1:10
        done
    }
    ip link add ifb9 up type ifb; shape eth0 $(($RATE * 95 / 100)) 20; shape ifb9 $(($RATE * 87 / 100)) 10
    tc qdisc add dev eth0 ingress
    tc filter add dev eth0 ingress u32 match u32 0 0 action mirred egress redirect dev ifb9"#;

/// For a script in the directory of [`prepare_files`].
const PATH: &str = "PATH=$(echo $PWD/usr/lib/postgresql/*/bin):$PWD/usr/bin:$PATH";
/// PostgreSQL does not run as root.
const AS_NOBODY: &str = "setpriv --reuid=65534 --regid=65534 --clear-groups";

#[derive(Clone, Copy, PartialEq)]
enum Setup {
    Tcpslice,
    Nothing,
    Tc,
}

#[derive(Clone, Copy)]
enum Load {
    Idle,
    /// rsync from `b`, and six streams of iperf3 from each of `b` and `c`.
    Steady,
    /// From `b` and `c` together ten copies a second, which take a third of the port.
    Churn,
}

/// Its processes end with it.
struct Running(Vec<Child>);

impl Running {
    fn start(rack: &Rack, files: &TempDir, scripts: &[(&str, String)]) -> Self {
        let start = |(host, script): &(&str, String)| {
            let mut command = rack.lab.exec(host, &format!("{PATH}; {script}"));
            command.current_dir(files).stdin(Stdio::null()).stdout(Stdio::null());
            command.stderr(Stdio::null()).spawn().expect("it starts")
        };
        Self(scripts.iter().map(start).collect())
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        for child in &mut self.0 {
            signal(child.id(), Signal::SIGTERM);
            child.wait().expect("it ends");
        }
    }
}

/// The programs, where any user may run them, a database with pgbench's tables, and what rsync needs.
fn prepare_files() -> TempDir {
    let files = TempDir::new().expect("/tmp is writable");
    let script = format!(
        "cp -a ${{RACK_TOOLS:?run it with cargo xtask bench}}/usr .; {PATH}; chmod 777 .
         {AS_NOBODY} initdb -A trust -U postgres --no-sync data
         echo 'host all all 10.0.0.0/24 trust' >>data/pg_hba.conf
         {AS_NOBODY} pg_ctl -D data -o \"-h '' -k $PWD\" -l log start
         pgbench -i -h $PWD -U postgres postgres; {AS_NOBODY} pg_ctl -D data stop
         mkdir -m 777 copies
         printf 'use chroot = no\\n[copies]\\npath = %s/copies\\nread only = no\\n' $PWD >rsyncd.conf"
    );
    shell(&script).current_dir(&files).ok();
    files
}

fn rack_with(setup: Setup, mbit: f64) -> Rack {
    let mut rack = Rack::new(mbit);
    if setup == Setup::Tcpslice {
        // The lab's switch counts no preamble.
        rack.serve(SLICES, "--overhead 0B");
        HOSTS[1..].iter().for_each(|host| rack.join(host));
        return rack;
    }
    let shaping = if setup == Setup::Tc { TC } else { "" };
    // Shaping on arrival works by loss, which cubic answers and BBR does not.
    let script = format!("ip route replace 10.0.0.0/24 dev eth0 congctl cubic{shaping}");
    for host in HOSTS {
        rack.lab.exec(host, &script).env("RATE", (mbit * 1e3).to_string()).ok();
    }
    rack
}

fn senders(load: Load, mbit: f64) -> Vec<(&'static str, String)> {
    let copy = |name: &str| format!("rsync -W -I --inplace {name} rsync://db/copies/");
    // The shell takes its latest copy with it when it ends.
    let repeat = |body: String| {
        format!("trap 'kill $! || true; exit' TERM; for i in $(seq 300); do {body}; done")
    };
    let incast = |port: u16| format!("exec iperf3 -4 -c db -p {port} -P 6 -t 60");
    match load {
        Load::Idle => Vec::new(),
        Load::Steady => vec![
            ("b", format!("truncate -s {mbit}M backup; {}", repeat(copy("backup") + " & wait $!"))),
            ("b", incast(5_201)),
            ("c", incast(5_202)),
        ],
        Load::Churn => Vec::from(["b", "c"].map(|host| {
            let (bytes, copy) = (mbit * 1e6 / 8.0 / 30.0, copy(host));
            (host, format!("truncate -s {bytes:.0} {host}; {}", repeat(copy + " & sleep 0.2")))
        })),
    }
}

/// The p99 of a query in milliseconds, and what the port has carried in Mbit/s.
fn measure(rack: &Rack, files: &TempDir, load: Load) -> [f64; 2] {
    let _senders = Running::start(rack, files, &senders(load, rack.mbit));
    pause(if matches!(load, Load::Idle) { 0.0 } else { 2.0 });
    let carried = || {
        let qdiscs = rack.lab.exec("bridge", "tc -s -j qdisc show dev to-db root").ended().json();
        number(&qdiscs[0]["bytes"])
    };
    let (began, before) = (Instant::now(), carried());
    // Half of its transactions are queries, and half are rests of 2 ms.
    let script = format!(
        "{PATH}; printf '\\\\sleep 2 ms\\n' >rest.sql
         pgbench -n -h 10.0.0.1 -U postgres -b select-only -f rest.sql -T {SECONDS} -l --log-prefix queries postgres
         cat queries.*; rm queries.*"
    );
    let log = rack.lab.exec("a", &script).current_dir(files).ok();
    let mbit = (carried() - before) * 8e-6 / began.elapsed().as_secs_f64();
    // Each line has the client, the number, the microseconds and the script.
    let query = |line: &str| match line.split(' ').collect::<Vec<_>>()[..] {
        [_, _, micros, "0", _, _] => Some(micros.parse::<f64>().ok()? / 1e3),
        _ => None,
    };
    let times: Samples = log.lines().filter_map(query).collect();
    [times.p99(), mbit]
}

fn run(setup: Setup, mbit: f64, files: &TempDir) -> [[f64; 2]; 3] {
    let rack = rack_with(setup, mbit);
    let servers = [
        format!("exec {AS_NOBODY} postgres -D data -h 10.0.0.1 -k '' -c autovacuum=off"),
        "exec rsync -4 --daemon --no-detach --config rsyncd.conf".to_owned(),
        "exec iperf3 -s -p 5201".to_owned(),
        "exec iperf3 -s -p 5202".to_owned(),
    ];
    let _servers = Running::start(&rack, files, &servers.map(|script| ("db", script)));
    eventually(
        || {
            rack.lab
                .exec("a", &format!("{PATH}; pg_isready -h 10.0.0.1"))
                .current_dir(files)
                .ended()
        },
        |it| it.code == Some(0),
    );
    [Load::Idle, Load::Steady, Load::Churn].map(|load| measure(&rack, files, load))
}

pub fn postgresql(rounds: usize) -> Vec<Figure> {
    let files = prepare_files();
    let figures = |mbit: f64| {
        let round =
            |_| [Setup::Tcpslice, Setup::Nothing, Setup::Tc].map(|it| run(it, mbit, &files));
        let measured: Vec<_> = (0..rounds).map(round).collect();
        let of = |setup: Setup, load: Load, at: usize| {
            Samples::of(&measured, |it| it[setup as usize][load as usize][at])
        };
        let beside =
            |control: Setup, load: Load| [control, Setup::Tcpslice].map(|it| of(it, load, 0));
        let port = |setup: Setup| [setup, Setup::Nothing].map(|it| of(it, Load::Steady, 1));
        let p99 = |loads: &[[f64; 2]; 3], load: Load| loads[load as usize][0];
        let above_idle = Samples::of(&measured, |[ours, nothing, _]| {
            p99(ours, Load::Steady) - p99(nothing, Load::Idle)
        });
        vec![
            Figure::ratio(
                format!("{mbit} Mbit, a query's p99 when idle, nothing / tcpslice"),
                beside(Setup::Nothing, Load::Idle),
                "ms",
                Target::None,
            ),
            Figure::plain(
                "  beside a backup and an incast, above idle",
                above_idle,
                "ms",
                Target::AtMost(2.0),
            ),
            Figure::ratio(
                "    nothing / tcpslice",
                beside(Setup::Nothing, Load::Steady),
                "ms",
                Target::AtLeast(10.0),
            ),
            Figure::ratio("    tc / tcpslice", beside(Setup::Tc, Load::Steady), "ms", Target::None),
            Figure::ratio(
                "    the port, tcpslice / nothing",
                port(Setup::Tcpslice),
                "Mbit/s",
                Target::AtLeast(0.88),
            ),
            Figure::ratio("    the port, tc / nothing", port(Setup::Tc), "Mbit/s", Target::None),
            Figure::ratio(
                "  ten copies a second, nothing / tcpslice",
                beside(Setup::Nothing, Load::Churn),
                "ms",
                Target::None,
            ),
            Figure::ratio(
                "    tc / tcpslice",
                beside(Setup::Tc, Load::Churn),
                "ms",
                Target::AtLeast(2.0),
            ),
        ]
    };
    [100.0, 1_000.0].into_iter().flat_map(figures).collect()
}
