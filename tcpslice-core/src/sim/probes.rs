//! The probes of a line whose rate varies. They cross its two traces, and pass its own queues.

use tcpslice_common::units::Nanos;

use super::events::Event;
use super::world::World;
use crate::agent::Reply;
use crate::network::{LinkId, opposite};

/// An ICMP timestamp request, or its reply, over IPv4 and Ethernet.
const PROBE_BYTES: u32 = 54;
/// Such a reply tells whole milliseconds.
const TICK: Nanos = Nanos::from_millis(1);

#[derive(Clone, Copy)]
pub(super) struct Probe {
    /// The one for which its agent has sent it.
    link: LinkId,
    sent_at: Nanos,
    stage: Stage,
}

#[derive(Clone, Copy)]
enum Stage {
    Leaving,
    /// With the target's time.
    Returning(Nanos),
    Back(Nanos),
}

impl World<'_> {
    pub(super) fn send_probe(&mut self, link: LinkId) {
        let (probe, wait) = (
            Probe { link, sent_at: self.now, stage: Stage::Leaving },
            self.ports[self.way_out(link)].busy_for(self.now),
        );
        self.events.push(self.now + wait, Event::Probe(probe));
    }

    fn way_out(&self, link: LinkId) -> LinkId {
        if self.network.links[link].is_shaped_on_arrival { opposite(link) } else { link }
    }

    /// Each queue is next to the agent's end of the line. `None` if the probe is lost.
    pub(super) fn move_probe(&mut self, probe: Probe) -> Option<()> {
        let (out, now) = (self.way_out(probe.link), self.now);
        let latency = self.ports[out].latency;
        let mut cross = |link: LinkId| {
            let traced = self.ports[link].traced.as_mut();
            traced.map_or(Some(now), |queue| queue.pass(PROBE_BYTES, now))
        };
        let (at, stage) = match probe.stage {
            Stage::Leaving => {
                let arrives = cross(out)? + latency;
                (arrives + latency, Stage::Returning(Nanos(arrives.0 / TICK.0 * TICK.0)))
            }
            Stage::Returning(time) => (cross(opposite(out))?, Stage::Back(time)),
            Stage::Back(time) => {
                let round_trip = now.since(probe.sent_at) + self.ports[opposite(out)].busy_for(now);
                let reply = Reply { sent_at: probe.sent_at, round_trip, target_time: Some(time) };
                self.ports[probe.link].replies.push(reply);
                return Some(());
            }
        };
        self.events.push(at, Event::Probe(Probe { stage, ..probe }));
        Some(())
    }
}
