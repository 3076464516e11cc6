//! One workload, its network, and what goes wrong there.

use std::fmt;

use super::dice::Dice;
use crate::units::{Data, Rate, Time};

/// A run is planned to last about this long, and a round of all clients at most so long.
const RUN: Time = Time(2.0);
const LONGEST_ROUND: Time = Time(1.0);
const LEAST_ROUNDS: f64 = 4.0;
/// More would make a run last long on the CPU and not on the link.
const MOST_REQUESTS: f64 = 3_000.0;
/// Mixed replies are from the draw's size down to this part of it.
const LEAST_MIXED_PART: f64 = 0.01;
const FRAME: Data = Data(1_518.0 * 8.0);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Daemon {
    Controller,
    /// The agent of the host that sends the replies.
    Host,
    /// The agent that marks them.
    Router,
}

impl Daemon {
    /// In [`Draw::network_file`].
    pub fn node(self) -> Option<&'static str> {
        match self {
            Self::Controller => None,
            Self::Host => Some("server"),
            Self::Router => Some("r1"),
        }
    }
}

/// Times count from the start of a run.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Trouble {
    #[default]
    None,
    /// This share of the replies' packets is lost behind the link.
    Loss(f64),
    /// This share of them comes [`Trouble::OVERTAKEN_BY`] late.
    Reordering(f64),
    /// Nothing passes in either direction.
    Outage { at: Time, lasts: Time },
    /// It dies, and does not return.
    Away { daemon: Daemon, at: Time },
}

impl Trouble {
    pub const OVERTAKEN_BY: Time = Time::from_millis(1.0);
}

/// What one client does next: it waits, and then asks for a reply.
#[derive(Clone, Copy, Debug)]
pub struct Request {
    pub pause: Time,
    pub size: Data,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Draw {
    pub seed: u64,
    /// Each run of a draw has its own pauses, sizes and time of trouble.
    pub run: u32,
    pub clients: usize,
    /// Each request has a connection of its own.
    pub reconnects: bool,
    /// Of a reply, or of the largest if they are mixed.
    pub size: Data,
    pub is_mixed: bool,
    /// The clients ask together, once the last reply of the round before has arrived.
    pub is_in_step: bool,
    /// The mean time from a reply to its client's next request.
    pub pause: Time,
    /// Each client's requests.
    pub rounds: usize,
    pub rate: Rate,
    pub round_trip: Time,
    /// The slice has `messages`, which these replies may well exceed.
    pub has_messages: bool,
    pub trouble: Trouble,
}

impl Draw {
    /// Under this a round trip is the hosts' own, and the link needs no latency.
    const BARE_ROUND_TRIP: Time = Time::from_millis(0.2);

    pub fn new(seed: u64) -> Self {
        let mut dice = Dice::new(seed, 0);
        let (clients, size, rate) = loop {
            let clients = dice.between(1.0, 201.0).floor();
            let size = Data::from_bytes(dice.between(100.0, 10e6) as u32);
            let rate = Rate::from_mbit(dice.between(1.0, 1_000.0).round());
            if size * clients / rate <= LONGEST_ROUND {
                break (clients, size, rate);
            }
        };
        let (round, round_trip) =
            (size * clients / rate, Time::from_millis(dice.between(0.1, 200.0)));
        let pause = (round * dice.between(0.1, 4.0)).max(Time::from_millis(2.0)).min(LONGEST_ROUND);
        let rounds = (RUN / (round + pause + round_trip * 2.0)).min(MOST_REQUESTS / clients);
        let rounds = rounds.max(LEAST_ROUNDS).round();
        let at = (round.max(pause) + round_trip) * (rounds * 0.5 * dice.fraction());
        let troubles = [
            Trouble::None,
            Trouble::None,
            Trouble::Loss(dice.between(0.001, 0.05)),
            Trouble::Reordering(dice.between(0.003, 0.03)),
            Trouble::Outage { at, lasts: Time(dice.between(0.02, 0.5)) },
            Trouble::Away {
                daemon: dice.pick([Daemon::Controller, Daemon::Host, Daemon::Router]),
                at,
            },
        ];
        Self {
            seed,
            run: 0,
            clients: clients as usize,
            reconnects: dice.chance(0.4),
            size,
            is_mixed: dice.chance(0.25),
            is_in_step: dice.chance(0.4),
            pause,
            rounds: rounds as usize,
            rate,
            round_trip,
            has_messages: dice.chance(0.3),
            trouble: dice.pick(troubles),
        }
    }

    /// Another run of the same workload, so that no one coincidence decides on it.
    #[must_use]
    pub fn again(mut self, run: u32) -> Self {
        self.run = run;
        let factor = if run == 0 { 1.0 } else { 0.5 + self.dice(self.clients).fraction() };
        if let Trouble::Outage { at, .. } | Trouble::Away { at, .. } = &mut self.trouble {
            *at = *at * factor;
        }
        self
    }

    fn dice(&self, client: usize) -> Dice {
        Dice::new(self.seed, (u64::from(self.run) << 32) + 1 + client as u64)
    }

    /// The same under each contender.
    pub fn requests(&self, client: usize) -> impl Iterator<Item = Request> + use<> {
        let (draw, mut dice) = (*self, self.dice(client));
        (0..self.rounds).map(move |_| {
            let part = if draw.is_mixed { dice.between(LEAST_MIXED_PART, 1.0) } else { 1.0 };
            let spread = if draw.is_in_step { 1.0 } else { 2.0 * dice.fraction() };
            Request {
                pause: draw.pause * spread,
                size: Data::from_bytes((draw.size * part).bytes().max(1)),
            }
        })
    }

    /// Replies go from `server` through `r1` and `r0` to `client`. The slice has port 5201. Packets
    /// that are routed through `bend` come [`Trouble::OVERTAKEN_BY`] late.
    pub fn network_file(&self) -> String {
        let latency = if self.round_trip > Self::BARE_ROUND_TRIP {
            self.round_trip * 0.5
        } else {
            Time::ZERO
        };
        // Room for a few frames of each connection, and of as many that are just closing.
        let delay =
            latency + (FRAME * (8.0 * self.clients as f64 + 8.0) / self.rate).max(Time(0.01));
        let messages = "messages = { size = '2kB', per_second = 1 }";
        format!(
            "hosts = ['client', 'server']\nrouters = ['r0', 'r1', 'bend']\nlinks = [\n\
             {{ ends = ['client', 'r0'] }},\n\
             {{ ends = ['r0', 'r1'], rate = '{rate}bit', latency = '{}ns' }},\n\
             {{ ends = ['r1', 'server'] }},\n\
             {{ ends = ['r0', 'bend'], latency = '{}ns' }},\n\
             {{ ends = ['bend', 'client'] }},\n]\n\
             [slices.app]\nmatch = {{ ports = 5201 }}\ndelay = '{}ns'\n\
             min_rate = '1kbit'\nmax_rate = '10gbit'\n{}\n",
            latency.nanos().0,
            Trouble::OVERTAKEN_BY.nanos().0,
            delay.nanos().0,
            if self.has_messages { messages } else { "" },
            rate = self.rate.bps().0,
        )
    }
}

impl fmt::Display for Draw {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let choose =
            |is_so: bool, so: &'static str, other: &'static str| if is_so { so } else { other };
        write!(
            f,
            "{} × {}{} on {} connections, {} {}; {}, round trip {}{}",
            self.clients,
            choose(self.is_mixed, "up to ", ""),
            self.size,
            choose(self.reconnects, "new", "kept"),
            choose(self.is_in_step, "in step after", "pauses of"),
            self.pause,
            self.rate,
            self.round_trip,
            choose(self.has_messages, "; messages", ""),
        )?;
        match self.trouble {
            Trouble::None => Ok(()),
            Trouble::Loss(share) => write!(f, "; {:.2}% lost", share * 100.0),
            Trouble::Reordering(share) => write!(f, "; {:.2}% overtaken", share * 100.0),
            Trouble::Outage { at, lasts } => write!(f, "; an outage of {lasts} at {at}"),
            Trouble::Away { daemon, at } => match daemon.node() {
                Some(node) => write!(f, "; the agent of {node} dies at {at}"),
                None => write!(f, "; the controller dies at {at}"),
            },
        }
    }
}
