//! A packet-level simulator: seeded, deterministic, in virtual time.
//!
//! It runs the kernel's own sender, marker and echo laws, the agents' samplers and the real
//! controller, over finite priority queues behind a token bucket like the agent's. What it leaves out is
//! a machine's noise: timers are exact, and a handshake takes no time.

mod application;
mod clients;
mod connection;
mod control_plane;
mod cubic;
mod datapath;
mod events;
mod foreign_port;
mod links;
mod loss;
mod packet;
mod port;
mod probes;
mod stream;
mod transport;
mod workload;
mod world;

use rand::SeedableRng;
use rand_chacha::ChaCha8Rng;
use tcpslice_common::units::Nanos;

#[doc(hidden)]
pub use self::application::Application;
use self::clients::Clients;
use self::events::{Event, Events};
use self::packet::Framing;
use self::port::Port;
use self::world::{ControlPlane, Workload, World};
use crate::agent::sampling::BUFFER_PERIOD;
use crate::controller::Controller;
use crate::network::Network;
use crate::network::text::printable;
use crate::parity::{Contender, Draw, Trouble};
use crate::results::{BackgroundResult, LineLog, Recorder, Results, Timeline};
use crate::units::{Data, Time};

/// Packets in flight at the end get this long to arrive.
const DRAIN: Nanos = Nanos::from_millis(30_000);

/// A draw whose replies have not all come by then has failed.
const LONGEST_DRAW: Time = Time(600.0);

#[derive(Clone, Copy, Debug, Default)]
pub struct Options {
    pub seed: u64,
    pub duration: Option<Time>,
}

/// `progress` is told the part of the run that is done, now and then.
pub fn run(
    network: &Network,
    options: Options,
    progress: impl FnMut(f64),
) -> Result<Results, String> {
    let network = prepared(network)?;
    let timeline = Timeline::new(&network, options.duration)?;
    let mut world = World::new(&network, &timeline, options.seed)?;
    world.play(progress);
    Ok(world.results())
}

/// The mean time from the `write` of a reply to the arrival of its last byte.
#[doc(hidden)]
pub fn time_replies(draw: &Draw, contender: Contender) -> Result<Time, String> {
    let file = format!(
        "{}[[flows]]\nname = 'reply'\nslice = 'app'\nfrom = 'server'\nto = 'client'\n\
         count = {}\nmessage = '{}B'\nreconnect = {}\n",
        draw.network_file(),
        draw.clients,
        draw.size.bytes(),
        draw.reconnects
    );
    let network = prepared(&Network::parse(&file).map_err(|error| error.to_string())?)?;
    let timeline = Timeline::new(&network, Some(LONGEST_DRAW))?;
    let mut world = World::new(&network, &timeline, draw.run.into())?;
    (world.workload.clients, world.trouble) = (Some(Clients::new(draw, contender)), draw.trouble);
    world.play(|_| {});
    Ok(world.workload.clients.map_or(Time::INFINITE, |clients| clients.mean_time()))
}

fn prepared(network: &Network) -> Result<Network, String> {
    network.check_pools()?;
    let mut network = network.clone();
    network.load_traces(|name| Err(format!("the trace {} has not been read", printable(name))))?;
    network.assign_addresses();
    // A flow names its slice, so real matches have no part to play.
    for slice in &mut network.slices {
        (slice.rules, slice.scopes) = Default::default();
    }
    network.assign_ports();
    Ok(network)
}

impl<'a> World<'a> {
    fn new(network: &'a Network, timeline: &'a Timeline, seed: u64) -> Result<Self, String> {
        let (workload, connections) = Workload::new(network, timeline.duration)?;
        Ok(Self {
            network,
            timeline,
            now: Nanos(0),
            events: Events::default(),
            dice: ChaCha8Rng::seed_from_u64(seed),
            ports: (0..network.links.len()).map(|link| Port::new(network, link)).collect(),
            framing: Framing::new(network.control.max_packet),
            workload,
            control: ControlPlane::new(Controller::new(network.clone(), Nanos(0))),
            connections,
            recorder: Recorder::new(network, timeline),
            line_log: LineLog::new(network),
            trouble: Trouble::None,
            dropped: 0,
            lost: 0,
        })
    }

    fn play(&mut self, mut progress: impl FnMut(f64)) {
        self.start_control_plane();
        self.start_workload();
        self.fit_buffers();
        let end = self.workload.end + DRAIN;
        for handled in 0_u64.. {
            let is_due = |(at, _): &(Nanos, Event)| !self.workload.is_over() && *at < end;
            let Some((at, event)) = self.events.pop().filter(is_due) else { break };
            self.now = at;
            self.handle(event);
            if handled % 65_536 == 0 {
                progress((Time::from(at) / self.timeline.duration).min(1.0));
            }
        }
    }

    fn handle(&mut self, event: Event) {
        match event {
            Event::Start(flow) => self.start_flow(flow),
            Event::Write(flow) => self.write_message(flow),
            Event::Reset(connection) => {
                self.abandon(connection);
                self.close(connection);
                self.send(connection);
            }
            Event::Send(connection) => self.wake(connection),
            Event::AckTimer(connection) => self.on_ack_timer(connection),
            Event::LossTimer(connection) => self.on_loss_timer(connection),
            Event::Overtaken(connection) => {
                self.connections[connection].resend_needlessly(self.framing, self.now)
            }
            Event::DuplicateReported(connection) => self.connections[connection].repairs -= 1,
            Event::Arrive(packet) => self.arrive(packet),
            Event::Transmitted(link) => {
                self.transmitted(link).into_iter().for_each(|it| self.arrive(it))
            }
            Event::Probe(probe) => _ = self.move_probe(probe),
            Event::ForeignPortFree(link) => self.serve_foreign_port(link),
            Event::FitBuffers => {
                self.fit_buffers();
                self.sample_lines();
            }
            Event::Control(event) => self.handle_control(event),
        }
    }

    fn fit_buffers(&mut self) {
        for link in 0..self.ports.len() {
            let dropped = self.ports[link].fit_buffer(self.now).unwrap_or_default();
            dropped.into_iter().for_each(|(packet, _)| self.on_drop(packet));
        }
        self.events.push(self.now + BUFFER_PERIOD, Event::FitBuffers);
    }

    fn sample_lines(&mut self) {
        let (controller, ports) = (&self.control.controller, &self.ports);
        let look =
            |link| (controller.capacity(link), Data::from_bytes(ports[link].delivered_bytes));
        if self.now <= self.workload.end {
            self.line_log.sample(self.network, self.now, look);
        }
    }

    fn results(mut self) -> Results {
        (0..self.connections.len()).for_each(|connection| self.abandon(connection));
        let background = self.network.background.iter().zip(&self.connections);
        let background = background.map(|(traffic, connection)| BackgroundResult {
            name: traffic.name.clone(),
            rate_bps: Data::from_bytes(connection.received_bytes)
                / Time::from(connection.stop.since(connection.start).max(Nanos(1))),
        });
        let results = self.recorder.finish();
        Results {
            measured_in: "simulator",
            packets: results.packets + self.dropped,
            lost_packets: self.lost,
            background: background.collect(),
            lines: self.line_log.finish(),
            ..results
        }
    }
}
