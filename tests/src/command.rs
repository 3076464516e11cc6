//! Running tcpslice and the tools beside it.

use std::path::PathBuf;
use std::process::{Command, Output};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use serde_json::Value;

/// Cargo puts it beside the running program, or one directory up.
pub fn binary() -> PathBuf {
    std::env::var_os("TCPSLICE_BINARY").map(PathBuf::from).unwrap_or_else(|| {
        let own = std::env::current_exe().expect("the program has a path");
        let mut places = own.ancestors().skip(1).take(2).map(|place| place.join("tcpslice"));
        places.find(|file| file.is_file()).expect("tcpslice is not built; use `cargo xtask test`")
    })
}

pub fn tcpslice(arguments: &[&str]) -> Command {
    let mut command = Command::new(binary());
    command.args(arguments).env_remove("RUST_LOG");
    command
}

/// With tcpslice on its path.
pub fn shell(script: &str) -> Command {
    let (binary, path) = (binary(), std::env::var("PATH").unwrap_or_default());
    let own = binary.parent().expect("a file is in a directory").display();
    let mut command = Command::new("sh");
    command.args(["-ec", script]).env("PATH", format!("{own}:{path}:/usr/sbin:/sbin"));
    command
}

pub fn signal(process: u32, signal: Signal) {
    kill(Pid::from_raw(process as i32), signal).expect("the process is there");
}

#[derive(Debug)]
pub struct Ended {
    pub code: Option<i32>,
    pub stdout: String,
    pub stderr: String,
}

impl From<Output> for Ended {
    fn from(output: Output) -> Self {
        let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
        Self {
            code: output.status.code(),
            stdout: text(&output.stdout),
            stderr: text(&output.stderr),
        }
    }
}

impl Ended {
    #[track_caller]
    pub fn json(&self) -> Value {
        serde_json::from_str(&self.stdout).unwrap_or_else(|error| panic!("{error}: {self:?}"))
    }

    /// Exit code 2, and one line that names the cause.
    #[track_caller]
    pub fn assert_cannot_run(&self, cause: &str) {
        assert!(self.code == Some(2) && self.stderr.lines().count() == 1, "{self:?}");
        assert!(self.stderr.contains(cause), "{self:?}");
    }
}

pub trait Run {
    fn ended(&mut self) -> Ended;

    /// The output of a command that must succeed.
    #[track_caller]
    fn ok(&mut self) -> String {
        let ended = self.ended();
        assert_eq!(ended.code, Some(0), "{ended:?}");
        ended.stdout
    }
}

impl Run for Command {
    fn ended(&mut self) -> Ended {
        self.output().unwrap_or_else(|error| panic!("{self:?}: {error}")).into()
    }
}

#[track_caller]
pub fn number(value: &Value) -> f64 {
    value.as_f64().unwrap_or_else(|| panic!("{value} is no number"))
}

#[track_caller]
pub fn list(value: &Value) -> &[Value] {
    value.as_array().unwrap_or_else(|| panic!("{value} is no list"))
}

/// How many BPF objects of a kind (`prog` or `map`) have names that begin so.
pub fn loaded(kind: &str, name: &str) -> usize {
    let listing = shell(&format!("bpftool {kind} show")).ok();
    listing.matches(&format!(" name {name}")).count()
}

/// The sum of the series on a page of metrics whose names and labels begin so.
#[track_caller]
pub fn metric(page: &str, series: &str) -> f64 {
    let values = page.lines().filter(|line| line.starts_with(series));
    let values = values.filter_map(|line| line.rsplit(' ').next()?.parse::<f64>().ok());
    values.reduce(|a, b| a + b).unwrap_or_else(|| panic!("no {series} in:\n{page}"))
}

pub fn resident_bytes(process: u32) -> u64 {
    memory_bytes(process, "RssAnon:")
}

/// One line of a process's status.
pub fn memory_bytes(process: u32, field: &str) -> u64 {
    let status = std::fs::read_to_string(format!("/proc/{process}/status")).expect("it runs");
    let line = status.lines().find_map(|line| line.strip_prefix(field)).expect("procfs has it");
    line.trim_end_matches("kB").trim().parse::<u64>().expect("it is a number") * 1024
}
