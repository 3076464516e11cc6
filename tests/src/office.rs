//! An office on a line whose queues are deep and out of its reach, with `tcpslice up` on its router.
//!
//! ```text
//! pc ── gw (NAT) ── 7.5 ms ── modem ══ out ══▶ isp ◀══ in ══ core ── net
//! ```

use std::net::{SocketAddr, UdpSocket};
use std::time::{Duration, Instant};

use socket2::{Protocol, Socket};
use tcpslice_common::units::Nanos;
use tcpslice_user::system::now;

use crate::lab::Lab;
use crate::pause;
use crate::transfer::Transfer;
use crate::up::Up;

pub const CALL_PORT: u16 = 5_004;
pub const MOBILE_LATENCY_MS: f64 = 20.0;
/// Answers ping, beyond both queues.
pub const FAR_END: &str = "198.51.100.2";

pub struct Office {
    pub lab: Lab,
    /// Out, and in.
    pub mbit: [f64; 2],
}

impl Office {
    pub fn new(mbit: [f64; 2]) -> Self {
        let [out, back] = mbit;
        let [out_buffer, in_buffer] = mbit.map(|mbit| mbit * 0.3 / 8.0);
        let line = format!(
            r#"{{ ends = ["gw:wan0", "modem"], latency = "7.5ms" }},
  {{ ends = ["modem", "isp"], rate = ["{out}mbit", "none"], buffer = "{out_buffer}MB" }},
  {{ ends = ["isp", "core"], rate = ["none", "{back}mbit"], buffer = "{in_buffer}MB" }},"#
        );
        Self { lab: Self::lab(r#""modem", "isp", "#, &line), mbit }
    }

    /// On a line with this `trace`, and [`MOBILE_LATENCY_MS`] each way.
    pub fn mobile(trace: &str) -> Self {
        let line = format!(
            r#"{{ ends = ["gw:wan0", "core"], latency = "{MOBILE_LATENCY_MS}ms", trace = {trace} }},"#
        );
        Self { lab: Self::lab("", &line), mbit: [f64::NAN; 2] }
    }

    /// `line` has the links from `gw` to `core`, by way of the `routers`.
    fn lab(routers: &str, line: &str) -> Lab {
        let network = format!(
            r#"
hosts = ["pc", "net"]
routers = ["gw", {routers}"core"]
links = [
  {{ ends = ["pc", "gw:lan0"] }},
  {line}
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
        Lab::up_with(&network, &["--no-spin", "--queues", "fifo"])
    }

    /// On the router. Commands of the lab then ask it.
    #[track_caller]
    pub fn up(&mut self, flags: &str) -> Up {
        let (socket, log) = (self.lab.socket(), self.lab.file().with_file_name("up.log"));
        Up::start(
            self.lab.up_command("gw", &format!("--listen {} {flags}", socket.display())),
            &log,
        )
    }

    /// An endless one, which `pc` asks of this port on `net`.
    pub fn download(&self, port: u16, algorithm: &'static str) -> Transfer {
        let set = |socket: &Socket| socket.set_tcp_congestion(algorithm.as_bytes());
        let (pc, net) = (self.lab.place("pc"), self.lab.place("net"));
        let (client, server) =
            Transfer::streams(Protocol::TCP, &pc, &net, self.lab.address("net", port), set, set);
        Transfer::over(server, client)
    }

    /// A datagram of 172 B every 20 ms from `pc` to `server` on `net`, and one back for each. Returns
    /// their delays in milliseconds, out and in. A lost one is missing there.
    pub fn call(&self, server: SocketAddr, seconds: f64) -> [Vec<f64>; 2] {
        self.timed_call(server, seconds).map(|all| all.into_iter().map(|(_, ms)| ms).collect())
    }

    /// The same, each with the time at which it was sent.
    pub fn timed_call(&self, server: SocketAddr, seconds: f64) -> [Vec<(Nanos, f64)>; 2] {
        let began = Instant::now();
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
            let (_, from) = loop {
                match socket.recv_from(&mut sent) {
                    Err(_) if began.elapsed().as_secs_f64() < seconds => {}
                    received => break received.ok()?,
                }
            };
            let sent = Nanos(u64::from_be_bytes(sent));
            Some(((sent, now().since(sent).0 as f64 / 1e6), from))
        };
        std::thread::scope(|scope| {
            let answer = || receive(&far).inspect(|(_, from)| send(&far, *from));
            let out = scope.spawn(move || std::iter::from_fn(answer).map(|it| it.0).collect());
            let back =
                scope.spawn(|| std::iter::from_fn(|| receive(&near)).map(|it| it.0).collect());
            while began.elapsed().as_secs_f64() < seconds {
                send(&near, server);
                pause(0.02);
            }
            [out, back].map(|thread| thread.join().expect("it ends"))
        })
    }
}
