//! An office on a line whose queues are deep and out of its reach, with `tcpslice up` on its router.
//!
//! ```text
//! pc ── gw (NAT) ── 7.5 ms ── modem ══ out ══▶ isp ◀══ in ══ core ── net
//! ```

use std::fs::{self, File};
use std::net::{SocketAddr, UdpSocket};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use serde_json::Value;
use socket2::{Protocol, Socket};
use tcpslice_user::system::now;

use crate::command::{Run, list};
use crate::lab::Lab;
use crate::transfer::Transfer;
use crate::{eventually, pause};

pub const CALL_PORT: u16 = 5_004;
/// Answers ping, beyond both queues.
pub const FAR_END: &str = "198.51.100.2";

pub struct Office {
    pub lab: Lab,
    /// Out, and in.
    pub mbit: [f64; 2],
}

/// A running `tcpslice up`. It ends with the lab, if not before.
pub struct Up {
    pub process: Child,
    pub said: String,
}

impl Office {
    pub fn new(mbit: [f64; 2]) -> Self {
        let [out, back] = mbit;
        let [out_buffer, in_buffer] = mbit.map(|mbit| mbit * 0.3 / 8.0);
        let network = format!(
            r#"
hosts = ["pc", "net"]
routers = ["gw", "modem", "isp", "core"]
links = [
  {{ ends = ["pc", "gw:lan0"] }},
  {{ ends = ["gw:wan0", "modem"], latency = "7.5ms" }},
  {{ ends = ["modem", "isp"], rate = ["{out}mbit", "none"], buffer = "{out_buffer}MB" }},
  {{ ends = ["isp", "core"], rate = ["none", "{back}mbit"], buffer = "{in_buffer}MB" }},
  # TCP keeps a queue on its own host short.
  {{ ends = ["core", "net"] }},
]
lab.masquerade = "gw:wan0"

[addresses]
pc = ["192.168.1.2", "fd00:1::2"]
gw = ["203.0.113.2", "2001:db8:1::2"]
net = ["{FAR_END}", "2001:db8:2::2"]
"#
        );
        Self { lab: Lab::up_with(&network, &["--no-spin", "--queues", "fifo"]), mbit }
    }

    /// `tcpslice up` with these flags, on the router. Only sockets in that node's cgroup are its own.
    pub fn up_command(&self, flags: &str) -> Command {
        let cgroup = self.lab.place("gw").cgroup.expect("a node has a cgroup");
        let mut command = self.lab.exec("gw", &format!("exec tcpslice up {flags}"));
        command.env("TCPSLICE_CGROUP", cgroup);
        command
    }

    /// Returns once it is ready. Commands of the lab then ask it.
    #[track_caller]
    pub fn up(&mut self, flags: &str) -> Up {
        let (socket, log) = (self.lab.socket(), self.lab.file().with_file_name("up.log"));
        self.start(self.up_command(&format!("--listen {} {flags}", socket.display())), &log)
    }

    #[track_caller]
    pub fn start(&self, mut command: Command, log: &std::path::Path) -> Up {
        command.stdin(Stdio::null()).stderr(File::create(log).expect("/tmp is writable"));
        let process = command.spawn().expect("it starts");
        let read = || fs::read_to_string(log).expect("it has a log");
        let said = eventually(read, |said| said.contains("Ready.") || said.contains("error: "));
        assert!(said.contains("Ready."), "{said}");
        Up { process, said }
    }

    pub fn slice(&self, name: &str) -> Value {
        let status = self.lab.status();
        list(&status["slices"]).iter().find(|it| it["name"] == name).cloned().unwrap_or_default()
    }

    /// An endless one, which `pc` asks of this port on `net`.
    pub fn download(&self, port: u16, algorithm: &'static str) -> Transfer {
        let set = |socket: &Socket| socket.set_tcp_congestion(algorithm.as_bytes());
        let (pc, net) = (self.lab.place("pc"), self.lab.place("net"));
        let (client, server) =
            Transfer::streams(Protocol::TCP, &pc, &net, self.lab.address("net", port), set, set);
        Transfer::over(server, client)
    }

    /// The name of the device that has the queues for what arrives.
    pub fn ifb(&self) -> String {
        let links = self.lab.exec("gw", "ip -j link show type ifb").ended().json();
        let mut names = list(&links).iter().filter_map(|link| link["ifname"].as_str());
        names.find(|name| name.starts_with("ts-in")).expect("it has one").to_owned()
    }

    /// A datagram of 172 B every 20 ms from `pc` to `server` on `net`, and one back for each. Returns
    /// their delays in milliseconds, out and in. A lost one is missing there.
    pub fn call(&self, server: SocketAddr, seconds: f64) -> [Vec<f64>; 2] {
        let bind = |node: &str, address: SocketAddr| {
            let socket =
                self.lab.place(node).enter(|| UdpSocket::bind(address)).expect("a free port");
            socket.set_read_timeout(Some(Duration::from_millis(700))).expect("it is a socket");
            socket
        };
        let own = self.lab.addresses("pc")[usize::from(server.is_ipv6())];
        let (near, far) = (bind("pc", (own, 0).into()), bind("net", server));
        let send = |socket: &UdpSocket, to: SocketAddr| {
            let mut datagram = [0; 172];
            datagram[..8].copy_from_slice(&now().0.to_be_bytes());
            let _ = socket.send_to(&datagram, to);
        };
        let receive = |socket: &UdpSocket| {
            let mut sent = [0; 8];
            let (_, from) = socket.recv_from(&mut sent).ok()?;
            Some(((now().0 - u64::from_be_bytes(sent)) as f64 / 1e6, from))
        };
        std::thread::scope(|scope| {
            let answer = || receive(&far).inspect(|(_, from)| send(&far, *from));
            let out = scope.spawn(move || std::iter::from_fn(answer).map(|it| it.0).collect());
            let back =
                scope.spawn(|| std::iter::from_fn(|| receive(&near)).map(|it| it.0).collect());
            let began = Instant::now();
            while began.elapsed().as_secs_f64() < seconds {
                send(&near, server);
                pause(0.02);
            }
            [out, back].map(|thread| thread.join().expect("it ends"))
        })
    }
}
