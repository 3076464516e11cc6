//! The command line. Scripts depend on it: commands and flags are only ever added.

use std::ffi::OsString;
use std::net::IpAddr;
use std::path::PathBuf;

use clap::builder::{PossibleValuesParser, TypedValueParser};
use clap::{Args, Parser, Subcommand};
use tcpslice_common::abi::{ALGORITHM, MAX_SOURCES};
use tcpslice_core::network::one_machine::{LineRates, SliceFlag};
use tcpslice_core::network::{Bound, ControlMode, Keyword, Marking, Overrides, quantity};
use tcpslice_core::units::{Data, Time};

use crate::agent::Queues;
use crate::api::{Address, Addresses, DEFAULT_SOCKET};
use crate::lab::DEFAULT_NAME;
use crate::lab::controls::{CAKE, FQ_CODEL, PRIORITY};
use crate::metrics::Listen;

macro_rules! examples {
    ($($line:literal),+) => { concat!("Example:", $("\n  ", $line),+) };
}

/// Guaranteed delay and rate for TCP connections, with eBPF
#[derive(Parser)]
#[command(name = "tcpslice", version, max_term_width = 100, after_help = concat!(
    examples!("sudo tcpslice up --rate 10mbit,50mbit --slice ssh:tcp/22:20ms", "tcpslice init net.toml && tcpslice plan net.toml", "sudo tcpslice demo"),
    "\n\nExit codes: 0 done; 1 done, but a flow was refused or a promise missed; 2 it could not run."
))]
pub struct Arguments {
    #[command(subcommand)]
    pub command: Command,
}

#[derive(Subcommand)]
pub enum Command {
    /// Serve this machine's line in both directions, alone or with other hosts, until Ctrl-C
    #[command(after_help = examples!("sudo tcpslice up --dev wan0 --rate 10mbit,50mbit --slice ssh:tcp/22:20ms --slice calls:udp/5004:20ms", "sudo tcpslice up slices.toml --rate 10mbit,50mbit", "sudo tcpslice up slices.toml --dev eth0 --serve 10.0.0.3:7473", "sudo tcpslice up --dev eth0 --join TOKEN"))]
    Up(Box<UpArguments>),
    /// Print a token with which one host can join `up --serve`
    #[command(after_help = examples!("sudo tcpslice token"))]
    Token {
        /// How long it may stay unused
        #[arg(long, value_name = "TIME", default_value = "1h", value_parser = instant)]
        valid_for: Time,
        #[command(flatten)]
        controller: ControllerFlags,
    },
    /// Take a member out of `up --serve`, and refuse its key from then on
    #[command(after_help = examples!("sudo tcpslice remove web3"))]
    Remove {
        /// As `status` lists it
        member: String,
        #[command(flatten)]
        controller: ControllerFlags,
    },
    /// Stop `up`, and remove all that it has installed
    #[command(after_help = examples!("sudo tcpslice down"))]
    Down,
    /// Run the paper's experiment, on the kernel if it can and else in the simulator
    #[command(after_help = examples!("sudo tcpslice demo"))]
    Demo {
        #[command(flatten)]
        overrides: OverrideFlags,
        #[command(flatten)]
        output: RunOutput,
    },
    /// Reproduce the paper's figure and table, beside the paper's own numbers
    #[command(after_help = examples!("tcpslice paper --report paper.html", "sudo tcpslice paper --kernel"))]
    Paper {
        /// Measure on the kernel, which takes three minutes [default: simulate]
        #[arg(long)]
        kernel: bool,
        #[command(flatten)]
        overrides: OverrideFlags,
        #[command(flatten)]
        output: RunOutput,
    },
    /// Say what this kernel and user can run, and how to mend the rest
    #[command(after_help = examples!("sudo tcpslice doctor"))]
    Doctor(Json),
    /// Write a commented network file to start from
    #[command(after_help = examples!("tcpslice init net.toml"))]
    Init {
        /// Where to write it; `-` is standard output
        #[arg(default_value = "tcpslice.toml")]
        file: PathBuf,
    },
    /// Show admission, rates, bounds and prices for a file's flows
    #[command(after_help = examples!("tcpslice plan net.toml --at 50s --bound paper", "sudo tcpslice plan --live new.toml"))]
    Plan {
        #[command(flatten)]
        network: NetworkFile,
        /// Only the flows that are active at this time [default: all at once]
        #[arg(long, value_name = "TIME", value_parser = instant)]
        at: Option<Time>,
        /// Say what reloading this file would do to the running controller's connections
        #[arg(long, conflicts_with_all = ["at", "mode", "bound", "marking"])]
        live: bool,
        #[command(flatten)]
        controller: ControllerFlags,
        #[command(flatten)]
        json: Json,
    },
    /// Compute delay bounds for fixed rates, from Saihu's output-port format
    #[command(after_help = examples!("tcpslice bounds network.json"))]
    Bounds {
        /// The JSON file
        file: PathBuf,
        #[command(flatten)]
        json: Json,
    },
    /// Simulate a file's flows packet by packet
    #[command(after_help = examples!("tcpslice sim net.toml --seed 7 --report run.html"))]
    Sim {
        #[command(flatten)]
        network: NetworkFile,
        /// The same seed gives the same run
        #[arg(long, default_value_t = 0)]
        seed: u64,
        #[command(flatten)]
        duration: Duration,
        #[command(flatten)]
        output: RunOutput,
    },
    /// Build a file's network in namespaces on this machine
    #[command(subcommand, after_help = examples!("sudo tcpslice lab run net.toml"))]
    Lab(LabCommand),
    /// Run the controller of a network
    #[command(after_help = examples!("tcpslice controller net.toml --listen [::]:7473 --identity controller.pem"))]
    Controller(ControllerArguments),
    /// Run the agent of this host or router
    #[command(after_help = examples!("sudo tcpslice agent --controller 192.0.2.1 --identity agent-h0.pem", "sudo tcpslice agent --detach"))]
    Agent(AgentArguments),
    /// Make the certificates for mutual TLS; run it again to add new nodes
    #[command(after_help = examples!("tcpslice certs net.toml --out certs"))]
    Certs {
        /// The network file
        file: PathBuf,
        /// The directory to put them in
        #[arg(long, value_name = "DIR", default_value = "certs")]
        out: PathBuf,
        /// Revoke this identity, and make a new one in its place
        #[arg(long, value_name = "PEM")]
        revoke: Vec<PathBuf>,
    },
    /// Show slices, connections, links and agents; exit 1 if a promise is at risk
    #[command(after_help = examples!("sudo tcpslice status", "tcpslice status --controller 192.0.2.1 --identity operator.pem --json"))]
    Status {
        #[command(flatten)]
        controller: ControllerFlags,
        #[command(flatten)]
        json: Json,
    },
    /// Print the `messages` and rates that would hold each slice's live traffic; exit 1 if they do not fit
    #[command(after_help = examples!("sudo tcpslice suggest"))]
    Suggest {
        #[command(flatten)]
        controller: ControllerFlags,
        #[command(flatten)]
        json: Json,
    },
    /// Say what a line whose rate varies carries now, as its modem knows it
    #[command(after_help = examples!("sudo tcpslice capacity 12mbit,60mbit", "sudo tcpslice capacity 60mbit --link 'isp->edge'"))]
    Capacity {
        /// With --link: for that direction, and for its way back
        #[arg(value_name = "OUT[,IN]")]
        rates: String,
        /// As `status` names it [default: the only line whose rate varies]
        #[arg(long, value_name = "NAME")]
        link: Option<String>,
        /// After this, the agent is on its own again
        #[arg(long, value_name = "TIME", default_value = "60s", value_parser = quantity::time)]
        valid_for: Time,
        #[command(flatten)]
        controller: ControllerFlags,
    },
    /// Watch the status live
    #[command(after_help = examples!("sudo tcpslice top"))]
    Top(ControllerFlags),
    /// Apply a new network file, unless it breaks a live promise
    #[command(after_help = examples!("sudo tcpslice reload", "sudo tcpslice reload new.toml --force"))]
    Reload {
        /// The file to send [default: the controller reads its own again]
        file: Option<PathBuf>,
        /// Apply it even if admitted connections lose their promise
        #[arg(long)]
        force: bool,
        #[command(flatten)]
        controller: ControllerFlags,
        #[command(flatten)]
        json: Json,
    },
    /// Print the network file's JSON Schema, for editors
    #[command(after_help = examples!("tcpslice schema > network.schema.json"))]
    Schema,
    /// Print a shell's completion script
    #[command(after_help = examples!("source <(tcpslice completions bash)"))]
    Completions {
        /// The shell
        shell: clap_complete::Shell,
    },
    /// Write the man pages
    #[command(after_help = examples!("sudo tcpslice man /usr/local/share/man/man1"))]
    Man {
        /// The directory to put them in
        directory: PathBuf,
    },
}

#[derive(Subcommand)]
pub enum LabCommand {
    /// Run a file's flows over real TCP, measure them, and clean up
    #[command(after_help = examples!("sudo tcpslice lab run net.toml --report run.html", "sudo tcpslice lab run net.toml --cc cubic"))]
    Run {
        /// tcpslice; a stock algorithm; `paced`: fixed pacing at the optimum; `priority`: cubic,
        /// with the slices in the upper of two strict-priority queues; or `fq_codel` or `cake`: cubic
        /// through that qdisc
        #[arg(long, value_name = "NAME", default_value = ALGORITHM)]
        cc: String,
        #[command(flatten)]
        run: LabRun,
    },
    /// Run a file under tcpslice and the stock alternatives, into one table and report
    #[command(after_help = examples!("sudo tcpslice lab compare net.toml --report compare.html"))]
    Compare(LabRun),
    /// Start a standing lab with controller and agents, and no flows of its own
    #[command(after_help = examples!("sudo tcpslice lab up net.toml"))]
    Up {
        #[command(flatten)]
        network: NetworkFile,
        /// With any but tcpslice it has those plain queues, and no daemons
        #[arg(long, value_name = "KIND", default_value = ALGORITHM, value_parser = [ALGORITHM, PRIORITY, "fifo", FQ_CODEL, CAKE])]
        queues: String,
        #[command(flatten)]
        switch: Switch,
        #[command(flatten)]
        lab: LabName,
        #[command(flatten)]
        spin: Spin,
        #[command(flatten)]
        json: Json,
    },
    /// Run a command on a node of the standing lab, where node names resolve
    #[command(after_help = examples!("sudo tcpslice lab exec s0 -- iperf3 -s -D", "sudo tcpslice lab exec h0 -- iperf3 -c s0"))]
    Exec {
        #[command(flatten)]
        lab: LabName,
        /// A node of the file
        node: String,
        /// The command and its arguments
        #[arg(required = true, trailing_var_arg = true, allow_hyphen_values = true)]
        command: Vec<OsString>,
    },
    /// Remove the standing lab with all its processes, and whatever a killed run has left
    #[command(after_help = examples!("sudo tcpslice lab down"))]
    Down {
        #[command(flatten)]
        lab: LabName,
        #[command(flatten)]
        json: Json,
    },
    /// Keeps the CPUs of a standing lab awake while it has traffic
    #[command(hide = true)]
    Spin(ControllerFlags),
    /// Holds the frames of a lab's links for their latency
    #[command(hide = true)]
    Wires {
        /// The directory from which the file names its traces
        #[arg(long)]
        traces: PathBuf,
        #[command(flatten)]
        network: NetworkFile,
        #[command(flatten)]
        lab: LabName,
    },
    /// One host's part of `lab run`
    #[command(hide = true)]
    Traffic {
        #[command(flatten)]
        network: NetworkFile,
        #[arg(long)]
        host: usize,
        #[arg(long)]
        cc: String,
        #[arg(long, value_parser = instant)]
        duration: Time,
    },
}

const SEVERAL_HOSTS: &str = "Several hosts";
const ONLY_FOR_A_CONTROLLER: [&str; 6] = ["file", "slice", "serve", "print", "overhead", "etcd"];

#[derive(Args)]
pub struct UpArguments {
    /// A file with only `slices` and `control`, or with a whole network
    pub file: Option<PathBuf>,
    /// The interface towards the bottleneck [default: that of the default route]
    #[arg(long, value_name = "IFACE")]
    pub dev: Option<String>,
    /// What the line carries, which is shaped to 95% of that; or a range like 5mbit..80mbit, within which it is followed [default: the device's speed]
    #[arg(long, value_name = "OUT[,IN]")]
    pub rate: Option<LineRates>,
    /// What the line adds to each frame, like 24B for Ethernet [default: 0B; 24B with --serve, or without --rate]
    #[arg(long, value_name = "SIZE", value_parser = quantity::data)]
    pub overhead: Option<Data>,
    /// A slice, by its servers' ports; without a delay it is bulk. May be repeated
    #[arg(long, value_name = "NAME:PROTOCOL/PORTS:DELAY")]
    pub slice: Vec<SliceFlag>,
    /// Something beyond the line that answers ping [default: the next hop]
    #[arg(long, value_name = "ADDRESS")]
    pub probe: Option<IpAddr>,
    /// Print the network file that the flags stand for, and change nothing
    #[arg(long)]
    pub print: bool,
    /// A Unix socket's path, or a port on loopback; may be repeated
    #[arg(long, value_name = "ADDRESS", default_value = DEFAULT_SOCKET)]
    pub listen: Vec<Address>,
    /// This machine's name in the network file [default: the host name]
    #[arg(long, value_name = "NAME")]
    pub node: Option<String>,
    /// Select connections only of this cgroup and those below it [default: all]
    #[arg(long, value_name = "DIR", env = "TCPSLICE_CGROUP")]
    pub cgroup: Option<PathBuf>,
    /// Leave out the sockets of other network namespaces; what they send is then served as forwarded traffic
    #[arg(long)]
    pub no_containers: bool,
    /// Where to serve all Prometheus metrics, or `off` [default: 127.0.0.1:9473, and the agent's on 9474]
    #[arg(long, value_name = "ADDRESS")]
    pub metrics: Option<Listen>,
    /// Let other hosts on the same switch join, at this address of this machine
    #[arg(long, value_name = "ADDRESS[:PORT]", help_heading = SEVERAL_HOSTS)]
    pub serve: Option<Address>,
    /// Join the host that made this token; a host that has joined before needs none
    #[arg(long, value_name = "TOKEN", num_args = 0..=1, conflicts_with_all = ONLY_FOR_A_CONTROLLER, help_heading = SEVERAL_HOSTS)]
    pub join: Option<Option<String>>,
    /// The same with a token in a file, where `ps` does not show it
    #[arg(long, value_name = "FILE", conflicts_with = "join", conflicts_with_all = ONLY_FOR_A_CONTROLLER, help_heading = SEVERAL_HOSTS)]
    pub join_file: Option<PathBuf>,
    /// Where keys and members are kept
    #[arg(long, value_name = "DIR", default_value = "/var/lib/tcpslice", help_heading = SEVERAL_HOSTS)]
    pub state: PathBuf,
    #[command(flatten)]
    pub etcd: EtcdFlags,
}

#[derive(Args)]
pub struct LabRun {
    #[command(flatten)]
    pub network: NetworkFile,
    #[command(flatten)]
    pub duration: Duration,
    #[command(flatten)]
    pub switch: Switch,
    #[command(flatten)]
    pub spin: Spin,
    #[command(flatten)]
    pub output: RunOutput,
}

#[derive(Args)]
pub struct ControllerArguments {
    #[command(flatten)]
    pub network: NetworkFile,
    /// A Unix socket's path, or ADDRESS:PORT; may be repeated
    #[arg(long, value_name = "ADDRESS", default_value = DEFAULT_SOCKET)]
    pub listen: Vec<Address>,
    /// controller.pem from `tcpslice certs`; needed beyond Unix sockets and loopback
    #[arg(long, value_name = "FILE")]
    pub identity: Option<PathBuf>,
    /// Where to serve Prometheus metrics, or `off` [default: 127.0.0.1:9473]
    #[arg(long, value_name = "ADDRESS")]
    pub metrics: Option<Listen>,
    /// Fill in addresses, interfaces and ports as the lab does
    #[arg(long, hide = true)]
    pub lab: bool,
    #[command(flatten)]
    pub etcd: EtcdFlags,
    /// As `status` shows this candidate [default: the host name]
    #[arg(long, value_name = "NAME", requires = "etcd")]
    pub name: Option<String>,
}

#[derive(Args, Default)]
#[command(next_help_heading = "Standbys")]
pub struct EtcdFlags {
    /// Be one of several candidates, of which these members of etcd let one lead
    #[arg(long, value_name = "URL", value_delimiter = ',')]
    pub etcd: Vec<String>,
    /// Of all its keys; each network that shares an etcd needs its own
    #[arg(long, value_name = "KEY", default_value = "/tcpslice", requires = "etcd")]
    pub etcd_prefix: String,
    /// The authority of etcd's certificates, for https
    #[arg(long, value_name = "FILE", requires = "etcd")]
    pub etcd_cacert: Option<PathBuf>,
    /// A client certificate for etcd
    #[arg(long, value_name = "FILE", requires_all = ["etcd_cacert", "etcd_key"])]
    pub etcd_cert: Option<PathBuf>,
    /// Its private key
    #[arg(long, value_name = "FILE", requires = "etcd_cert")]
    pub etcd_key: Option<PathBuf>,
    /// A user of etcd who may read and write under the prefix
    #[arg(long, value_name = "NAME", requires_all = ["etcd", "etcd_password_file"])]
    pub etcd_user: Option<String>,
    /// Holds that user's password
    #[arg(long, value_name = "FILE", requires = "etcd_user")]
    pub etcd_password_file: Option<PathBuf>,
}

#[derive(Args)]
pub struct AgentArguments {
    /// The controller: HOST, HOST:PORT or a Unix socket's path; or all candidates, with commas
    #[arg(long, value_name = "ADDRESS", env = "TCPSLICE_CONTROLLER", default_value = DEFAULT_SOCKET)]
    pub controller: Addresses,
    /// agent-NODE.pem from `tcpslice certs`; needed beyond Unix sockets and loopback
    #[arg(long, value_name = "FILE", env = "TCPSLICE_IDENTITY")]
    pub identity: Option<PathBuf>,
    /// This node's name in the network file [default: the identity's, else the host name]
    #[arg(long, value_name = "NAME")]
    pub node: Option<String>,
    /// Select connections only of this cgroup and those below it [default: all]
    #[arg(long, value_name = "DIR", env = "TCPSLICE_CGROUP")]
    pub cgroup: Option<PathBuf>,
    /// What to do with the queues of rated links
    #[arg(long, value_enum, default_value_t = Queues::Manage)]
    pub queues: Queues,
    /// Leave out other network namespaces, such as containers'
    #[arg(long)]
    pub no_containers: bool,
    /// For one of several switches in a network namespace, as in Mininet, each with its own agent
    #[arg(long)]
    pub shared_namespace: bool,
    /// The size of the kernel's table of connections, when it is first made
    #[arg(long, value_name = "N", default_value_t = MAX_SOURCES as u32, value_parser = clap::value_parser!(u32).range(1..=1 << 22))]
    pub max_sources: u32,
    /// Where to serve Prometheus metrics, or `off` [default: 127.0.0.1:9474]
    #[arg(long, value_name = "ADDRESS")]
    pub metrics: Option<Listen>,
    /// Remove all that an agent has installed in this network namespace, and exit
    #[arg(long)]
    pub detach: bool,
    /// With --detach: also unpin what agents left in namespaces that were deleted
    #[arg(long, requires = "detach")]
    pub all: bool,
}

#[derive(Args)]
pub struct ControllerFlags {
    /// HOST, HOST:PORT or a Unix socket's path; or all candidates, with commas [default: the standing lab's, else this machine's]
    #[arg(long, value_name = "ADDRESS", env = "TCPSLICE_CONTROLLER")]
    pub controller: Option<Addresses>,
    /// operator.pem from `tcpslice certs`; needed beyond Unix sockets and loopback
    #[arg(long, value_name = "FILE", env = "TCPSLICE_IDENTITY")]
    pub identity: Option<PathBuf>,
    /// The lab to ask, if several are up
    #[arg(long, value_name = "NAME", env = "TCPSLICE_LAB")]
    pub lab: Option<String>,
}

#[derive(Args)]
pub struct Spin {
    /// Let idle CPUs halt while traffic flows; that saves power, and makes timers late
    #[arg(long)]
    pub no_spin: bool,
}

#[derive(Args)]
pub struct Switch {
    /// What the file's `switches` are made of
    #[arg(long, value_name = "KIND", value_enum, default_value_t)]
    pub switch: crate::lab::switches::Kind,
}

#[derive(Args)]
pub struct LabName {
    /// Tells several labs apart
    #[arg(long, env = "TCPSLICE_LAB", default_value = DEFAULT_NAME)]
    pub name: String,
}

#[derive(Args)]
pub struct NetworkFile {
    /// The network file
    pub file: PathBuf,
    #[command(flatten)]
    pub overrides: OverrideFlags,
}

#[derive(Args, Clone, Copy)]
pub struct OverrideFlags {
    /// Overrides control.mode
    #[arg(long, value_parser = keyword::<ControlMode>(), ignore_case = true)]
    mode: Option<ControlMode>,
    /// Overrides control.bound
    #[arg(long, value_parser = keyword::<Bound>(), ignore_case = true)]
    bound: Option<Bound>,
    /// Overrides control.marking
    #[arg(long, value_parser = keyword::<Marking>(), ignore_case = true)]
    marking: Option<Marking>,
}

impl From<OverrideFlags> for Overrides {
    fn from(OverrideFlags { mode, bound, marking }: OverrideFlags) -> Self {
        Self { mode, bound, marking }
    }
}

#[derive(Args, Clone, Copy)]
pub struct Json {
    /// Print one JSON document, and nothing else, on standard output
    #[arg(long)]
    pub json: bool,
}

#[derive(Args, Clone, Copy)]
pub struct Duration {
    /// How long to run [default: to the last stop, or 5 s past the last event]
    #[arg(long, value_name = "TIME", value_parser = instant)]
    pub duration: Option<Time>,
}

#[derive(Args)]
pub struct RunOutput {
    /// Write a self-contained HTML report
    #[arg(long, value_name = "FILE.html")]
    pub report: Option<PathBuf>,
    /// Write each flow's rate, delay, mark share and price for every 100 ms
    #[arg(long, value_name = "FILE.csv")]
    pub csv: Option<PathBuf>,
    #[command(flatten)]
    pub json: Json,
}

fn keyword<K: Keyword + Send + Sync>() -> impl TypedValueParser<Value = K> {
    PossibleValuesParser::new(K::WORDS.iter().map(|(word, _)| *word))
        .try_map(|word| K::from_word(&word))
}

/// On the command line a bare number is seconds.
fn instant(text: &str) -> Result<Time, String> {
    const LATEST: Time = Time(1e8);
    let time = if text.trim().parse::<f64>().is_ok() {
        quantity::time(&format!("{text}s"))
    } else {
        quantity::time(text)
    }?;
    if time <= LATEST { Ok(time) } else { Err(format!("the limit is {LATEST}")) }
}

#[cfg(test)]
mod tests {
    use std::fs;
    use std::path::Path;

    use super::*;

    /// The kernel tests run most of these. This also covers those that need a site's own etcd.
    #[test]
    fn every_command_in_the_manual_has_flags_that_exist() {
        let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("..");
        let pages = fs::read_dir(root.join("docs")).unwrap().map(|entry| entry.unwrap().path());
        let pages = pages.filter(|page| page.extension().is_some_and(|it| it == "md"));
        let mut checked = 0;
        for page in pages.chain([root.join("README.md")]) {
            let text = fs::read_to_string(&page).unwrap().replace("\\\n", "");
            let blocks = text.split("```").filter_map(|it| it.split_once('\n'));
            let blocks = blocks.filter(|(language, _)| ["sh", "console"].contains(language));
            for line in blocks.flat_map(|(_, block)| block.lines()) {
                let words = line.split_whitespace().skip_while(|word| *word != "tcpslice");
                let words = words.take_while(|word| !["#", "|", "&"].contains(word));
                let words = Vec::from_iter(words.map(|word| word.trim_matches('\'')));
                if !words.is_empty() {
                    let error = Arguments::try_parse_from(words).err();
                    assert!(error.is_none(), "{}: {line}: {error:?}", page.display());
                    checked += 1;
                }
            }
        }
        assert!(checked > 40, "{checked}");
    }
}
