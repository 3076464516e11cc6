//! The commands that need no root, as a script would use them.

mod commands;
mod reports;
mod security;

use std::process::Command;

use tempfile::TempDir;

const PAPER_SHORT: &str = include_str!("../../../examples/paper-short.toml");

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

    fn read(&self, name: &str) -> String {
        std::fs::read_to_string(self.0.path().join(name)).unwrap()
    }
}
