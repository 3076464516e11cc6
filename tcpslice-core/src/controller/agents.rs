//! The controller's view of its agents: what is to be sent to each, and whether it keeps up.

use std::collections::VecDeque;

use tcpslice_common::units::Nanos;

use super::messages::{Features, HEARTBEAT, Health, Update};
use crate::network::NodeId;

const SILENCE: Nanos = Nanos(3 * HEARTBEAT.0);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Contact {
    #[default]
    Absent,
    Responsive,
    /// Connected, but late with a confirmation or a heartbeat.
    Slow,
}

#[derive(Debug, Default)]
pub(super) struct Agent {
    pub contact: Contact,
    pub health: Health,
    /// It has confirmed its setup.
    pub is_ready: bool,
    /// It has no pools and lends nothing. This outlasts its connection, as its programs do.
    pub is_outdated: bool,
    heard_at: Nanos,
    sent: u64,
    /// The sequence numbers that await confirmation, and when each was sent.
    unconfirmed: VecDeque<(u64, Nanos)>,
    outbox: Option<Update>,
}

pub(super) struct Agents {
    pub all: Vec<Agent>,
    with_mail: Vec<NodeId>,
    /// Takes the updates of absent agents, who get everything afresh when they return.
    discarded: Update,
}

/// The updates that one step of a change must see confirmed.
#[derive(Debug, Default)]
pub(super) struct Awaited(Vec<(NodeId, u64)>);

impl Agents {
    pub fn new(nodes: usize) -> Self {
        Self {
            all: (0..nodes).map(|_| Agent::default()).collect(),
            with_mail: Vec::new(),
            discarded: Update::default(),
        }
    }

    pub fn is_responsive(&self, node: NodeId) -> bool {
        self.all[node].contact == Contact::Responsive
    }

    pub fn connect(&mut self, node: NodeId, features: Features, now: Nanos) {
        self.all[node] = Agent {
            contact: Contact::Responsive,
            is_outdated: !features.lends,
            heard_at: now,
            ..Agent::default()
        };
    }

    pub fn disconnect(&mut self, node: NodeId) {
        self.all[node] = Agent { is_outdated: self.all[node].is_outdated, ..Agent::default() };
    }

    pub fn outbox(&mut self, node: NodeId) -> &mut Update {
        let agent = &mut self.all[node];
        if agent.contact == Contact::Absent {
            self.discarded = Update::default();
            return &mut self.discarded;
        }
        agent.outbox.get_or_insert_with(|| {
            self.with_mail.push(node);
            Update { sequence: agent.sent + 1, ..Update::default() }
        })
    }

    pub fn take_updates(&mut self, now: Nanos) -> Vec<(NodeId, Update)> {
        let sent = self.with_mail.drain(..).filter_map(|node| {
            let agent = &mut self.all[node];
            let update = agent.outbox.take()?;
            agent.sent = update.sequence;
            agent.unconfirmed.push_back((update.sequence, now));
            Some((node, update))
        });
        sent.collect()
    }

    /// Returns true if the agent has caught up after being slow.
    pub fn heard(&mut self, node: NodeId, applied: u64, now: Nanos) -> bool {
        let agent = &mut self.all[node];
        agent.heard_at = now;
        agent.is_ready |= applied > 0;
        while agent.unconfirmed.pop_front_if(|(sequence, _)| *sequence <= applied).is_some() {}
        let caught_up = agent.contact == Contact::Slow && agent.unconfirmed.is_empty();
        if caught_up {
            agent.contact = Contact::Responsive;
        }
        caught_up
    }

    /// Returns true if an agent has just been found slow.
    pub fn notice_slow(&mut self, timeout: Nanos, now: Nanos) -> bool {
        let mut found = false;
        for agent in self.all.iter_mut().filter(|agent| agent.contact == Contact::Responsive) {
            let overdue =
                agent.unconfirmed.front().is_some_and(|&(_, sent_at)| now.since(sent_at) > timeout);
            if overdue || now.since(agent.heard_at) > SILENCE.max(timeout) {
                (agent.contact, found) = (Contact::Slow, true);
            }
        }
        found
    }

    /// All that responsive agents have been sent, or are about to be.
    pub fn outstanding(&self) -> Awaited {
        let latest = |(node, agent): (NodeId, &Agent)| {
            let pending = agent.outbox.as_ref().map(|update| update.sequence);
            Some((node, pending.or(agent.unconfirmed.back().map(|(sequence, _)| *sequence))?))
        };
        Awaited(
            self.all
                .iter()
                .enumerate()
                .filter(|(node, _)| self.is_responsive(*node))
                .filter_map(latest)
                .collect(),
        )
    }

    pub fn have_confirmed(&self, awaited: &mut Awaited) -> bool {
        let is_confirmed = |&mut (node, sequence): &mut (NodeId, u64)| {
            let agent = &self.all[node];
            agent.sent >= sequence
                && agent.unconfirmed.front().is_none_or(|(oldest, _)| *oldest > sequence)
        };
        while awaited.0.pop_if(is_confirmed).is_some() {}
        awaited.0.is_empty()
    }
}
