//! The controller, as a state machine: it takes the time and the agents' reports, and returns
//! updates. The daemon and the simulator both drive it, in this order:
//!
//! 1. [`Controller::connect`], [`Controller::report`] and the like, as things happen;
//! 2. [`Controller::advance`], then and at each [`Controller::deadline`];
//! 3. [`Controller::take_job`]; the caller runs it, on any thread, and calls [`Controller::finish`];
//! 4. [`Controller::take_updates`].

mod agents;
mod flow;
mod job;
mod lending;
pub mod messages;
mod reactive;
mod recovery;
mod registry;
mod reload;
pub mod sampling;
pub mod status;
mod transition;

use std::sync::Arc;

use tcpslice_common::marker::{self, Allowance};
use tcpslice_common::units::Nanos;

use self::agents::Agents;
pub use self::flow::plain_grant;
use self::job::Planned;
pub use self::job::{Job, Outcome};
use self::lending::{Lending, slice_setups};
use self::messages::{Port, Report, Setup, Update};
use self::reactive::Descent;
use self::registry::Registry;
pub use self::reload::{Preview, PreviewedFlow};
use self::transition::Transition;
use crate::calculus::Bucket;
use crate::network::{LinkId, Network, NodeId};

/// How long a new controller waits for agents before it plans without them.
const RECOVERY: Nanos = Nanos::from_millis(1_500);

/// The twin needs meters only for `status`.
const TWIN_METER_PERIOD: Nanos = Nanos::from_millis(250);

/// Handshakes and first packets that may pass a flood, on each link.
const SIGNALLING_PART: f64 = 0.1;
const SIGNALLING_PACKETS: f64 = 256.0;

enum Activity {
    /// Listening to what the agents hold, and changing none of it.
    Recovering {
        until: Nanos,
    },
    Idle,
    /// A job is out. It is void if things have changed under it.
    Planning {
        is_void: bool,
    },
    Changing(Box<Transition>),
}

/// The work that the next job has to do.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
struct Needs {
    allocation: bool,
    /// Room may have come free.
    retry_refused: bool,
    /// The admitted flows were admitted under another file.
    readmission: bool,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Counters {
    pub admitted: u64,
    pub refused: u64,
    /// Connections that ran as best effort because `max_flows` were already known.
    pub untracked: u64,
    pub plans: u64,
}

pub struct Controller {
    network: Arc<Network>,
    agents: Agents,
    flows: Registry,
    activity: Activity,
    /// The change that the next one takes the place of.
    dropped: Option<Box<Transition>>,
    /// When the first connection that still waits for its rate was reported.
    gathering_since: Option<Nanos>,
    needs: Needs,
    planned: Option<Arc<Planned>>,
    descent: Option<Descent>,
    lending: Lending,
    /// By link: the pool of the slices without `messages`, as its agent was last told.
    spare: Vec<Bucket>,
    /// The agents have yet to hear of a reloaded file.
    setup_is_stale: bool,
    /// The backlog that departed flows left behind is gone by then.
    drained_at: Nanos,
    next_tick: Nanos,
    /// As `advance` was last told.
    now: Nanos,
    pub counters: Counters,
}

impl Controller {
    pub fn new(network: Network, now: Nanos) -> Self {
        Self {
            agents: Agents::new(network.nodes.len()),
            flows: Registry::new(&network),
            activity: Activity::Recovering { until: now + RECOVERY },
            dropped: None,
            gathering_since: None,
            needs: Needs::default(),
            planned: None,
            descent: None,
            lending: Lending::new(&network),
            spare: vec![Bucket::default(); network.links.len()],
            setup_is_stale: false,
            drained_at: now,
            next_tick: now,
            now,
            counters: Counters::default(),
            network: Arc::new(network),
        }
    }

    pub fn network(&self) -> &Network {
        &self.network
    }

    pub fn disconnect(&mut self, node: NodeId) {
        self.agents.disconnect(node);
        self.replan();
    }

    pub fn report(&mut self, node: NodeId, report: Report, now: Nanos) {
        if self.agents.heard(node, report.applied, now) {
            self.needs = Needs { allocation: true, retry_refused: true, ..self.needs };
        }
        if let Some(health) = report.health {
            self.agents.all[node].health = health;
        }
        report.closed.into_iter().for_each(|id| self.close_source(node, id, now));
        report.sources.into_iter().for_each(|source| self.learn_source(node, source, now));
        report.meters.into_iter().for_each(|meter| self.learn_meter(node, meter, now));
        report.pools.into_iter().for_each(|pool| self.learn_pool(node, pool, now));
    }

    pub fn advance(&mut self, now: Nanos) {
        self.now = now;
        if now >= self.next_tick {
            let period = self.network.control.period.nanos();
            self.next_tick = if now.since(self.next_tick) < period {
                self.next_tick + period
            } else {
                now + period
            };
            if self.agents.notice_slow(self.network.control.agent_timeout.nanos(), now) {
                self.replan();
            }
            self.forget_orphans(now);
            self.end_handovers(now);
            self.descend(now);
        }
        self.end_recovery(now);
        self.step_transition(now);
    }

    /// When `advance` must next be called, if nothing happens before.
    pub fn deadline(&self) -> Nanos {
        match &self.activity {
            Activity::Changing(transition) => {
                transition.deadline().map_or(self.next_tick, |at| at.min(self.next_tick))
            }
            _ => self.next_tick,
        }
    }

    pub fn take_updates(&mut self, now: Nanos) -> Vec<(NodeId, Update)> {
        self.agents.take_updates(now)
    }

    /// Drops the change in progress. Every step of one is safe to stop at.
    fn replan(&mut self) {
        self.needs = Needs { allocation: true, retry_refused: true, ..self.needs };
        self.activity = match std::mem::replace(&mut self.activity, Activity::Idle) {
            Activity::Planning { .. } => Activity::Planning { is_void: true },
            Activity::Changing(transition) => {
                self.dropped = Some(transition);
                Activity::Idle
            }
            other => other,
        };
    }

    fn meter_period(&self) -> Nanos {
        self.descent.as_ref().map_or(TWIN_METER_PERIOD, |descent| descent.period.nanos())
    }

    fn send_setup(&mut self, node: NodeId) {
        let network = &self.network;
        let ports =
            network.rated_links().filter(|(_, link)| link.from == node).map(|(id, link)| Port {
                link: id,
                interface: link.interface.clone().unwrap_or_default(),
                rate: link.rate,
                guaranteed_buffer: network.guaranteed_buffer(id),
                buffer: link.buffer,
            });
        let setup = Setup {
            is_host: network.nodes[node].is_host,
            rules: self.flows.rules().collect(),
            ports: ports.collect(),
            max_packet: network.control.max_packet,
            slices: slice_setups(network),
        };
        let meter_period = self.meter_period();
        let outbox = self.agents.outbox(node);
        (outbox.setup, outbox.meter_period) = (Some(setup), Some(meter_period));
    }

    fn send_allowance(&mut self, link: LinkId) {
        let (spare, wire) = (self.spare[link], &self.network.links[link]);
        let signalling = (self.network.control.max_packet * SIGNALLING_PACKETS).bytes();
        let allowance = Allowance {
            guaranteed: marker::Bucket::new(spare.rate.bps(), spare.burst.bytes()),
            signalling: marker::Bucket::new((wire.rate * SIGNALLING_PART).bps(), signalling),
        };
        self.agents.outbox(wire.from).allowances.push((link, allowance));
    }
}
