//! Everything that a checkout needs beyond cargo. It uses `sudo` only for the steps that need it.

mod ebpf;
mod fuzz;
mod lint;
mod object;
mod package;
mod released;
mod shell;
#[path = "../../tcpslice-user/source_hash.rs"]
mod source_hash;
mod test;
mod vm;

use std::ffi::OsString;
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{Command, ExitCode};

use anyhow::{Context, Result};
use clap::Parser;

use self::shell::{
    assignment, build_executables, can_get_privileges, ensure_programs, privileged,
    unpacked_program,
};

const BENCHMARK_TOOLS: [(&str, &str); 7] = [
    ("ip", "iproute2"),
    ("iperf3", "iperf3"),
    ("mosquitto_pub", "mosquitto-clients"),
    ("nft", "nftables"),
    ("redis-benchmark", "redis-tools"),
    ("sockperf", "sockperf"),
    ("wrk", "wrk"),
];

#[derive(Parser)]
#[command(bin_name = "cargo xtask")]
enum Task {
    /// Rebuild the BPF objects, installing the tools for it
    BuildEbpf,
    /// Set up, check the BPF objects against their source, and run every test
    Test {
        /// Only tests whose names contain this
        filter: Option<String>,
    },
    /// Check formatting, clippy, docs, licences, duplicate crates, types and the systemd units
    Lint,
    /// Run the kernel tests on Debian's Linux 6.1 and 6.12, under QEMU
    VmTest(vm::Arguments),
    /// Feed the parsers with generated input, guided by coverage
    Fuzz(fuzz::Arguments),
    /// Run the paper's experiment; without root, in the simulator
    Demo(Passed),
    /// Build tcpslice and run it with privileges
    Run(Passed),
    /// Measure every figure of docs/performance.md beside its control
    Bench(Passed),
    /// Build a Debian package
    Package {
        /// Also run the demo from the package and from `cargo install --git`, outside the checkout
        #[arg(long)]
        verify: bool,
    },
}

#[derive(clap::Args)]
struct Passed {
    /// Handed on as they are
    #[arg(trailing_var_arg = true, allow_hyphen_values = true)]
    arguments: Vec<OsString>,
}

fn main() -> ExitCode {
    match perform(Task::parse()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("xtask: error: {error:#}");
            ExitCode::from(2)
        }
    }
}

/// `exec` hands the exit code and the signals to the program, and returns only if it fails.
fn perform(task: Task) -> Result<()> {
    match task {
        Task::BuildEbpf => ebpf::build(),
        Task::Test { filter } => test::run_all(filter.as_deref()),
        Task::Lint => lint::run_all(),
        Task::VmTest(arguments) => vm::test(&arguments),
        Task::Fuzz(arguments) => fuzz::run_all(&arguments),
        Task::Package { verify } => package::build(verify),
        Task::Run(passed) => {
            Err(privileged(package::release_binary()?).args(passed.arguments).exec().into())
        }
        Task::Demo(passed) => {
            let binary = package::release_binary()?;
            let mut command =
                if can_get_privileges() { privileged(binary) } else { Command::new(binary) };
            Err(command.arg("demo").args(passed.arguments).exec().into())
        }
        Task::Bench(passed) => {
            ensure_programs("the benchmarks", &BENCHMARK_TOOLS)?;
            let nginx = assignment("NGINX_PROGRAM", &unpacked_program("nginx", "usr/sbin/nginx")?);
            if shell::find_program("mosquitto").is_none() {
                shell::install_libraries_of("the benchmarks", "mosquitto")?;
            }
            let broker = unpacked_program("mosquitto", "usr/sbin/mosquitto")?;
            let built = build_executables(&[
                "build",
                "--release",
                "--package=tcpslice-user",
                "--package=tcpslice-bench",
            ])?;
            Err(privileged("env")
                .args([
                    nginx,
                    assignment("RACK_TOOLS", &rack_tools()?),
                    assignment("MOSQUITTO_PROGRAM", &broker),
                ])
                .args(test::open_vswitch()?)
                .args(test::etcd()?)
                .arg(built.get("tcpslice-bench")?)
                .args(passed.arguments)
                .exec()
                .into())
        }
    }
}

/// The files of PostgreSQL and rsync. Installing them would start a server.
fn rack_tools() -> Result<PathBuf> {
    let needs = shell::dependencies_of("postgresql")?;
    let server = needs.iter().find(|it| it.starts_with("postgresql-"));
    let server = server.context("Debian's package postgresql names no server")?;
    let packages = [server, &server.replace("postgresql", "postgresql-client"), "rsync"];
    packages.iter().try_for_each(|it| shell::install_libraries_of("the benchmarks", it))?;
    shell::unpacked_together("rack", &packages)
}
