//! The commands that need no root, as a script would use them.

mod commands;
mod dates;
mod reports;
mod security;
mod service;

use std::fs::File;
use std::path::PathBuf;
use std::process::{Child, Command};

use tcpslice_tests::eventually;
use tempfile::TempDir;

const PAPER_SHORT: &str = include_str!("../../../examples/paper-short.toml");
const TEMPLATE: &str = include_str!("../../src/cli/template.toml");

/// A working directory that holds `net.toml`.
struct Desk(TempDir);

impl Desk {
    fn with(network: impl AsRef<[u8]>) -> Self {
        let desk = Self(TempDir::new().unwrap());
        std::fs::write(desk.0.path().join("net.toml"), network).unwrap();
        desk
    }

    fn tcpslice(&self, arguments: &str) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_tcpslice"));
        command.args(arguments.split_whitespace()).env_clear().current_dir(&self.0);
        command
    }

    /// Runs it through another program, such as `prlimit`.
    fn tcpslice_under(&self, wrapper: &str, arguments: &str) -> Command {
        let mut command = Command::new("env");
        command.args(wrapper.split_whitespace()).arg(env!("CARGO_BIN_EXE_tcpslice"));
        command.args(arguments.split_whitespace()).env_remove("RUST_LOG").current_dir(&self.0);
        command
    }

    fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    fn read(&self, name: &str) -> String {
        std::fs::read_to_string(self.path(name)).unwrap()
    }

    /// Returns once the controller listens. It logs to the file `log`.
    fn start(&self, mut controller: Command) -> Running {
        let log = File::create(self.path("log")).unwrap();
        let running = Running(controller.stderr(log).spawn().unwrap());
        self.await_log("listening on");
        running
    }

    #[track_caller]
    fn await_log(&self, text: &str) {
        eventually(|| self.read("log"), |log| log.contains(text));
    }
}

struct Running(Child);

impl Drop for Running {
    fn drop(&mut self) {
        self.0.kill().and_then(|()| self.0.wait()).unwrap();
    }
}
