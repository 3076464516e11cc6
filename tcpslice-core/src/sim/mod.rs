//! A packet-level simulator: seeded, deterministic, in virtual time.
//!
//! It runs the kernel's own marking, source and echo laws, the agents' samplers and the real
//! [`Controller`], over store-and-forward links with finite priority queues. What it leaves out is
//! a machine's noise: timers are exact, and a source is paced from its first segment.

mod application;
mod control_plane;
mod cubic;
mod events;
mod links;
mod transport;

use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;
use tcpslice_common::units::Nanos;

pub use self::application::Application;
use self::control_plane::ControlPlane;
use self::events::{Event, Events};
use self::links::Port;
use self::transport::Connection;
use crate::controller::Controller;
use crate::network::Network;
use crate::results::{BackgroundResult, Recorder, Results, Timeline};
use crate::units::{Data, Time};

/// Each needs a source port of its own.
const MOST_FLOWS: usize = 60_000;

/// Packets in flight at the end get this long to arrive.
const DRAIN: Nanos = Nanos::from_millis(30_000);

/// Flows start up to this much late, so that the seed decides how their packets interleave.
const START_JITTER: Nanos = Nanos::from_micros(100);

#[derive(Clone, Copy, Debug, Default)]
pub struct Options {
    pub seed: u64,
    pub duration: Option<Time>,
}

struct World<'a> {
    network: &'a Network,
    timeline: &'a Timeline,
    now: Nanos,
    events: Events,
    dice: ChaCha8Rng,
    /// By link.
    ports: Vec<Port>,
    /// The file's flows, then its background traffic.
    connections: Vec<Connection>,
    unfinished: usize,
    control: ControlPlane,
    recorder: Recorder<'a>,
    dropped: u64,
    lost: u64,
}

/// `progress` is told the part of the run that is done, now and then.
pub fn run(
    network: &Network,
    options: Options,
    mut progress: impl FnMut(f64),
) -> Result<Results, String> {
    if network.flows.len() > MOST_FLOWS {
        return Err(format!("the simulator takes at most {MOST_FLOWS} flows"));
    }
    let mut network = network.clone();
    network.assign_addresses();
    // A flow names its slice, so real matches have no part to play.
    network.slices.iter_mut().for_each(|slice| slice.rules.clear());
    network.assign_ports();
    let timeline = Timeline::new(&network, options.duration)?;
    let end = timeline.duration.nanos();
    let connections = Connection::all(&network, end)?;
    let mut world = World {
        network: &network,
        timeline: &timeline,
        now: Nanos(0),
        events: Events::default(),
        dice: ChaCha8Rng::seed_from_u64(options.seed),
        ports: (0..network.links.len()).map(|link| Port::new(&network, link)).collect(),
        unfinished: connections.len(),
        control: ControlPlane::new(Controller::new(network.clone(), Nanos(0)), &connections),
        connections,
        recorder: Recorder::new(&network, &timeline),
        dropped: 0,
        lost: 0,
    };
    world.start();
    for handled in 0_u64.. {
        let is_due = |(at, _): &(Nanos, Event)| world.unfinished > 0 && *at < end + DRAIN;
        let Some((at, event)) = world.events.pop().filter(is_due) else { break };
        world.now = at;
        world.handle(event);
        if handled % 65_536 == 0 {
            progress((Time::from(at) / timeline.duration).min(1.0));
        }
    }
    Ok(world.results())
}

impl World<'_> {
    fn start(&mut self) {
        self.start_control_plane();
        for index in 0..self.connections.len() {
            let late = Nanos(self.dice.next_u64() % START_JITTER.0);
            self.events.push(self.connections[index].start + late, Event::Open(index));
        }
    }

    fn handle(&mut self, event: Event) {
        match event {
            Event::Open(connection) => self.open(connection),
            Event::Send(connection) => self.wake(connection),
            Event::AckTimer(connection) => self.on_ack_timer(connection),
            Event::LossNoticed(connection) => self.on_loss(connection),
            Event::Arrive(packet) => self.arrive(packet),
            Event::Transmitted(link) => self.transmitted(link),
            Event::Control(event) => self.handle_control(event),
        }
    }

    fn results(self) -> Results {
        let background =
            self.network.background.iter().zip(&self.connections[self.network.flows.len()..]);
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
            ..results
        }
    }
}
