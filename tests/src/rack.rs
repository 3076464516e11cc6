//! Four hosts on a bridge that runs no agent. Each of its ports to a host has 25 ms of buffer.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::process::Command;

use serde_json::Value;

use crate::command::{Run, list};
use crate::lab::Lab;
use crate::up::Up;

/// They have 10.0.0.1 to 10.0.0.4. The first one serves.
pub const HOSTS: [&str; 4] = ["db", "a", "b", "c"];

pub struct Rack {
    pub lab: Lab,
    pub mbit: f64,
    pub members: BTreeMap<&'static str, Up>,
}

impl Rack {
    pub fn new(mbit: f64) -> Self {
        let buffer = format!("{}kB", mbit * 25.0 / 8.0);
        let mut network = format!("hosts = {HOSTS:?}\nswitches = ['bridge']\n");
        for (number, host) in (1..).zip(HOSTS) {
            network += &format!("addresses.{host} = ['10.0.0.{number}', 'fd00::{number}']\n");
        }
        for host in HOSTS {
            network += &format!(
                "[[links]]\nends = ['{host}:eth0', 'bridge']\nrate = ['none', '{mbit}mbit']\n\
                 buffer = '{buffer}'\n"
            );
        }
        let lab = Lab::up_with(&network, &["--no-spin", "--queues", "fifo"]);
        // The lab keeps addresses on loopback, and a real host has them on its port.
        for (number, host) in (1..).zip(HOSTS) {
            let script = format!(
                "ip address flush dev eth0 scope global; ip address flush dev lo scope global
                 ip route flush dev eth0; ip -6 route flush dev eth0
                 ip address add 10.0.0.{number}/24 dev eth0
                 ip address add fd00::{number}/64 dev eth0 nodad"
            );
            lab.exec(host, &script).ok();
        }
        Self { lab, mbit, members: BTreeMap::new() }
    }

    /// `db` serves this file of slices, and `a` and `b` join it. `c` stays a stranger.
    pub fn with_members(mbit: f64, slices: &str) -> Self {
        let mut rack = Self::new(mbit);
        rack.serve(slices, "");
        ["a", "b"].into_iter().for_each(|host| rack.join(host));
        rack
    }

    /// Its `--state`.
    pub fn state(&self, host: &str) -> PathBuf {
        self.lab.file().with_file_name(format!("state-{host}"))
    }

    pub fn up_command(&self, host: &str, flags: &str) -> Command {
        let (state, mbit) = (self.state(host), self.mbit);
        let name = if flags.contains("--node") { String::new() } else { format!("--node {host}") };
        let flags =
            format!("--dev eth0 --rate {mbit}mbit --state {} {name} {flags}", state.display());
        self.lab.up_command(host, &flags)
    }

    #[track_caller]
    pub fn start(&mut self, host: &'static str, flags: &str) {
        let log = self.lab.file().with_file_name(format!("{host}.log"));
        self.members.insert(host, Up::start(self.up_command(host, flags), &log));
    }

    /// Commands of the lab then ask `db`.
    #[track_caller]
    pub fn serve(&mut self, slices: &str, flags: &str) {
        let (file, socket) = (self.lab.file().with_file_name("slices.toml"), self.lab.socket());
        std::fs::write(&file, slices).expect("/tmp is writable");
        let (file, socket) = (file.display(), socket.display());
        self.start("db", &format!("{file} --serve 10.0.0.1:7473 --listen {socket} {flags}"));
    }

    pub fn token(&self) -> String {
        self.lab.tcpslice(&["token"]).ok().trim().to_owned()
    }

    #[track_caller]
    pub fn join(&mut self, host: &'static str) {
        self.start(host, &format!("--join {}", self.token()));
    }

    /// Null unless `status` lists it.
    pub fn member(&self, name: &str) -> Value {
        let status = self.lab.status();
        let members = status.get("members").map_or(&[][..], list);
        members.iter().find(|it| it["name"] == name).cloned().unwrap_or_default()
    }
}
