//! `tcpslice up` on a node of a lab that has no daemons of its own.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};

use nix::sys::signal::Signal;
use serde_json::Value;

use crate::command::{Run, list, signal};
use crate::eventually;
use crate::lab::Lab;

/// It ends with the lab, if not before.
pub struct Up {
    pub process: Child,
    log: PathBuf,
}

impl Up {
    /// Returns once it is ready.
    #[track_caller]
    pub fn start(mut command: Command, log: &Path) -> Self {
        command.stdin(Stdio::null()).stderr(File::create(log).expect("/tmp is writable"));
        let up = Self { process: command.spawn().expect("it starts"), log: log.to_owned() };
        let said = eventually(|| up.said(), |it| it.contains("Ready.") || it.contains("error: "));
        assert!(said.contains("Ready."), "{said}");
        up
    }

    pub fn said(&self) -> String {
        fs::read_to_string(&self.log).expect("it has a log")
    }

    /// Returns its exit code.
    pub fn end(&mut self, with: Signal) -> Option<i32> {
        signal(self.process.id(), with);
        self.process.wait().expect("it ends").code()
    }
}

impl Lab {
    /// Only sockets in the node's cgroup are its own.
    pub fn up_command(&self, node: &str, flags: &str) -> Command {
        let mut command = self.exec(node, &format!("exec tcpslice up {flags}"));
        command.env("TCPSLICE_CGROUP", self.place(node).cgroup.expect("a node has a cgroup"));
        command
    }

    /// The name of the device that has the queues for what arrives.
    pub fn ifb(&self, node: &str) -> String {
        let links = self.exec(node, "ip -j link show type ifb").ended().json();
        let mut names = list(&links).iter().filter_map(|link| link["ifname"].as_str());
        names.find(|name| name.starts_with("ts-in")).expect("it has one").to_owned()
    }

    /// Null unless `status` lists it.
    pub fn slice(&self, name: &str) -> Value {
        let status = self.status();
        list(&status["slices"]).iter().find(|it| it["name"] == name).cloned().unwrap_or_default()
    }
}
