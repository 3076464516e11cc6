//! CPU time: of the whole machine for each byte sent, and of agents that have nothing to do.

use std::io::{self, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::time::{Duration, Instant};

use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::time::clock_getcpuclockid;
use nix::unistd::Pid;
use socket2::Socket;
use tcpslice_tests::command::list;
use tcpslice_tests::lab::Lab;
use tcpslice_tests::transfer::Transfer;
use tcpslice_tests::{eventually, pause};
use tcpslice_user::lab::{Rank, stay_on};
use tcpslice_user::system::clock;

use crate::figure::{Figure, Samples, Target};
use crate::networks::one_link;

const WINDOW_SECONDS: f64 = 4.0;
const DAEMONS: [&str; 3] = ["agent-a", "agent-r0", "controller"];
const IDLE_CONNECTIONS: usize = 10_000;
const FRAME_BYTES: u32 = 1_514;

fn stat() -> String {
    std::fs::read_to_string("/proc/stat").expect("procfs has it")
}

pub fn count() -> usize {
    stat().lines().filter(|line| line.starts_with("cpu")).count() - 1
}

/// The seconds that a thread of the lowest priority on each CPU loses in the window. The kernel's
/// own count would leave out interrupts on an idle CPU, and most of a paced sender's work is in those.
fn busy_seconds() -> f64 {
    const LONGEST_TURN: Duration = Duration::from_nanos(500);
    let watch = |cpu: usize| {
        stay_on(cpu, Rank::SPINNER).expect("it may use each CPU");
        let began = Instant::now();
        let (mut before, mut lost) = (began, Duration::ZERO);
        while (before - began).as_secs_f64() < WINDOW_SECONDS {
            let turn = before.elapsed();
            before += turn;
            lost += if turn > LONGEST_TURN { turn } else { Duration::ZERO };
        }
        lost.as_secs_f64()
    };
    std::thread::scope(|scope| {
        let threads: Vec<_> = (0..count()).map(|cpu| scope.spawn(move || watch(cpu))).collect();
        threads.into_iter().map(|thread| thread.join().expect("it ends")).sum()
    })
}

pub fn process_seconds(process: u32) -> f64 {
    clock(clock_getcpuclockid(Pid::from_raw(process as i32)).expect("it runs")).0 as f64 / 1e9
}

/// Also the payload's rate in Mbit/s. `at_rest` is what the machine takes with no lab.
fn nanos_per_byte(transfer: &Transfer, at_rest: f64) -> (f64, f64) {
    pause(1.0);
    let (before, busy) = (transfer.received_bytes(), busy_seconds() - at_rest);
    let bytes = (transfer.received_bytes() - before) as f64;
    assert!(busy > 0.0, "the machine is too noisy to tell");
    (busy * 1e9 / bytes, bytes * 8e-6 / WINDOW_SECONDS)
}

/// Each fills the link. BBR has one plain queue, no marker, no daemons and no limit on its sends.
/// The sum covers both ends and the routers.
pub fn per_byte(rounds: usize) -> Vec<Figure> {
    let mut figures = Vec::new();
    let in_sends_of = |segments: u32| format!("burst = '{}B'", 2 * segments * FRAME_BYTES);
    for (mbit, sends, key) in [
        (100, "in sends of 8", format!("delay = '20ms', {}", in_sends_of(8))),
        (100, "in sends of 1", "burst = '1518B'".to_owned()),
        (800, "in sends of 16", in_sends_of(16)),
    ] {
        let terms = format!("preset = 'embb', max_rate = '{mbit}mbit', {key}");
        let network = one_link(&format!("{mbit}mbit"), &terms);
        let round = |_| {
            let at_rest = busy_seconds();
            ["tcpslice", "fifo"].map(|queues| {
                let lab = Lab::up_with(&network, &["--no-spin", "--queues", queues]);
                let (from, to, address) = (lab.place("a"), lab.place("s"), lab.address("s", 5_201));
                let choose = |socket: &Socket| {
                    if queues == "fifo" { socket.set_tcp_congestion(b"bbr") } else { Ok(()) }
                };
                nanos_per_byte(&Transfer::start_with(&from, &to, address, choose, choose), at_rest)
            })
        };
        let measured: Vec<[(f64, f64); 2]> = (0..rounds).map(round).collect();
        let name = format!("{mbit} Mbit/s {sends}, tcpslice / BBR");
        figures.push(Figure::ratio(
            name,
            [0, 1].map(|side| Samples::of(&measured, |round| round[side].0)),
            "ns per byte",
            Target::AtMost(1.1),
        ));
        figures.push(Figure::ratio(
            "  their rates",
            [0, 1].map(|side| Samples::of(&measured, |round| round[side].1)),
            "Mbit/s",
            Target::None,
        ));
    }
    figures
}

/// The percent of a core that each of `DAEMONS` takes, and then all together, by round.
fn daemons_at_rest(lab: &Lab, rounds: usize) -> [Samples; 4] {
    let daemons = DAEMONS.map(|daemon| lab.process(daemon));
    let round = |_| {
        let before = daemons.map(process_seconds);
        pause(WINDOW_SECONDS);
        std::array::from_fn(|index| {
            (process_seconds(daemons[index]) - before[index]) / WINDOW_SECONDS * 100.0
        })
    };
    let measured: Vec<[f64; 3]> = (0..rounds).map(round).collect();
    std::array::from_fn(|it| {
        Samples::of(&measured, |round| round.get(it).copied().unwrap_or(round.iter().sum()))
    })
}

pub fn idle_agents(rounds: usize) -> Vec<Figure> {
    let figure = |name: &str, percent: Samples, target: Target| {
        Figure::plain(name, percent, "% of a core", target)
    };
    let [host, router, controller, _] =
        daemons_at_rest(&Lab::up(&one_link("1gbit", "preset = 'embb'")), rounds);
    let mut figures = vec![
        figure("a host's agent", host, Target::AtMost(1.0)),
        figure("a router's agent", router, Target::AtMost(1.0)),
        figure("the controller", controller, Target::None),
    ];
    let (_, most_files) = getrlimit(Resource::RLIMIT_NOFILE).expect("it has a limit");
    setrlimit(Resource::RLIMIT_NOFILE, most_files, most_files).expect("it may use its own limit");
    for (kind, keys) in
        [("with messages", ", messages = { size = '1kB', per_second = 100 }"), ("with grants", "")]
    {
        let terms = format!("delay = '500ms', min_rate = '10kbit', max_rate = '1gbit'{keys}");
        let lab = Lab::up(&one_link("1gbit", &terms));
        let _connections = idle_connections(&lab);
        let [host, .., all] = daemons_at_rest(&lab, rounds);
        let name = format!("{IDLE_CONNECTIONS} idle connections {kind}: their host's agent");
        figures.push(figure(&name, host, Target::AtMost(3.0)));
        figures.push(figure(
            "  with a router's agent and the controller",
            all,
            Target::AtMost(3.0),
        ));
    }
    figures
}

/// Each has sent a little. Returns once the controller knows of all, and they have settled.
fn idle_connections(lab: &Lab) -> (TcpListener, Vec<TcpStream>) {
    let address = lab.address("s", 5_201);
    let listener = lab.place("s").enter(|| TcpListener::bind(address)).expect("the port is free");
    let open = |_| -> io::Result<TcpStream> {
        let mut client = TcpStream::connect(address)?;
        client.write_all(&[0; 100])?;
        // The server closes its end, so that the machine needs half as many descriptors.
        listener.accept()?.0.read_exact(&mut [0; 100]).map(|()| client)
    };
    let clients =
        lab.place("a").enter(|| (0..IDLE_CONNECTIONS).map(open).collect::<io::Result<_>>());
    eventually(|| list(&lab.status()["flows"]).len(), |flows| *flows >= IDLE_CONNECTIONS);
    pause(3.0);
    (listener, clients.expect("they open"))
}
