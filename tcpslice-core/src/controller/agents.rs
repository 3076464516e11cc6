//! The controller's view of its agents: what is to be sent to each, and whether it keeps up.

use std::collections::{BTreeMap, VecDeque};

use tcpslice_common::units::Nanos;

use super::tunables::{AGENT_SILENCE, FULL_UPDATE_ENTRIES, STEPS_PER_MESSAGE};
use super::work_budget::WorkBudget;
use crate::network::text::is_invisible;
use crate::network::{LinkId, Network, NodeId};
use crate::protocol::{Capacity, Features, Health, Update};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Contact {
    #[default]
    Absent,
    Responsive,
    /// Connected, but late with a confirmation or a heartbeat.
    Slow,
}

/// Stands for all that a node had been told at some moment. An agent that returns first gets
/// everything afresh, and sequence numbers go on, so a receipt outlasts a connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Receipt {
    pub node: NodeId,
    sequence: u64,
}

#[derive(Debug, Default)]
pub(crate) struct Agent {
    pub contact: Contact,
    pub health: Health,
    /// Of the links that it shapes, and whose rate varies.
    pub capacities: BTreeMap<LinkId, Capacity>,
    /// It has no pools and lends nothing. This outlasts its connection, as its programs do.
    pub is_outdated: bool,
    /// It has [`Features::watches`].
    pub acks_promptly: bool,
    /// It was last seen without [`Features::serves_not_ect`].
    pub needs_ecn: bool,
    heard_at: Nanos,
    /// Sequence numbers: the last before this connection, the last sent, and the last confirmed.
    earlier: u64,
    sent: u64,
    confirmed: u64,
    /// When each update after `confirmed` was sent.
    unconfirmed: VecDeque<(u64, Nanos)>,
    outbox: Option<Update>,
    is_posted: bool,
}

impl Agent {
    /// It is connected, and of this format.
    pub fn is_current(&self) -> bool {
        self.contact != Contact::Absent && !self.is_outdated
    }

    /// It is connected, and of a release that pings.
    pub fn can_probe(&self) -> bool {
        self.is_current() && !self.needs_ecn
    }

    /// It has confirmed its setup.
    pub fn is_ready(&self) -> bool {
        self.confirmed > self.earlier
    }
}

pub(crate) struct Agents {
    all: Vec<Agent>,
    posted: Vec<NodeId>,
    /// A large change would else cost a message for each entry.
    pub holds_mail: bool,
    held: VecDeque<NodeId>,
    /// Takes the updates of absent agents, who get everything afresh when they return.
    discarded: Update,
}

/// By node: managed hosts, and those that shape a rated link.
pub(crate) fn needing_agents(network: &Network) -> Vec<bool> {
    let mut needs: Vec<bool> =
        network.nodes.iter().map(|node| node.is_host && !node.is_unmanaged).collect();
    network.rated_links().for_each(|(_, link)| needs[link.shaper()] = true);
    needs
}

impl Agents {
    pub fn new(nodes: usize) -> Self {
        Self {
            all: (0..nodes).map(|_| Agent::default()).collect(),
            posted: Vec::new(),
            holds_mail: false,
            held: VecDeque::new(),
            discarded: Update::default(),
        }
    }

    pub fn make_room_for(&mut self, nodes: usize) {
        self.all.resize_with(nodes, Agent::default);
    }

    /// By node.
    pub fn all(&self) -> &[Agent] {
        &self.all
    }

    pub fn is_responsive(&self, node: NodeId) -> bool {
        self.all[node].contact == Contact::Responsive
    }

    pub fn connect(&mut self, node: NodeId, features: Features, now: Nanos) {
        self.disconnect(node);
        let agent = &mut self.all[node];
        (agent.contact, agent.is_outdated) = (Contact::Responsive, !features.lends);
        (agent.acks_promptly, agent.heard_at) = (features.watches, now);
        agent.needs_ecn = !features.serves_not_ect;
    }

    pub fn disconnect(&mut self, node: NodeId) {
        let Agent { is_outdated, needs_ecn, sent, confirmed, .. } = self.all[node];
        self.all[node] =
            Agent { is_outdated, needs_ecn, earlier: sent, sent, confirmed, ..Agent::default() };
    }

    /// For a node whose id has passed to another.
    pub fn forget(&mut self, node: NodeId) {
        self.disconnect(node);
        (self.all[node].is_outdated, self.all[node].needs_ecn) = (false, false);
    }

    pub fn set_health(&mut self, node: NodeId, mut health: Health) {
        // Its words are bound for a terminal.
        health.problems.iter_mut().for_each(|it| it.text = it.text.replace(is_invisible, " "));
        self.all[node].health = health;
    }

    /// An agent speaks only for its own links.
    pub fn set_capacity(
        &mut self,
        network: &Network,
        node: NodeId,
        (id, found): (LinkId, Capacity),
    ) {
        if network.links.get(id).is_some_and(|link| link.varies() && link.shaper() == node) {
            self.all[node].capacities.insert(id, found);
        }
    }

    pub fn outbox(&mut self, node: NodeId) -> &mut Update {
        let agent = &mut self.all[node];
        if agent.contact == Contact::Absent {
            self.discarded = Update::default();
            return &mut self.discarded;
        }
        let update = agent.outbox.get_or_insert_with(|| {
            self.held.extend(self.holds_mail.then_some(node));
            Update { sequence: agent.sent + 1, ..Update::default() }
        });
        let is_due =
            !self.holds_mail || update.policies.len() + update.grants.len() >= FULL_UPDATE_ENTRIES;
        if is_due && !std::mem::replace(&mut agent.is_posted, true) {
            self.posted.push(node);
        }
        update
    }

    pub fn post_held_mail(&mut self, budget: &mut WorkBudget) {
        while let Some(&node) = self.held.front() {
            if self.all[node].outbox.is_some() {
                if !budget.spend(STEPS_PER_MESSAGE) {
                    return;
                }
                self.outbox(node);
            }
            self.held.pop_front();
        }
    }

    pub fn take_updates(&mut self, now: Nanos) -> Vec<(NodeId, Update)> {
        let sent = self.posted.drain(..).filter_map(|node| {
            let agent = &mut self.all[node];
            agent.is_posted = false;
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
        while let Some((sequence, _)) = agent.unconfirmed.pop_front_if(|(it, _)| *it <= applied) {
            agent.confirmed = sequence;
        }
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
            if overdue || now.since(agent.heard_at) > AGENT_SILENCE.max(timeout) {
                (agent.contact, found) = (Contact::Slow, true);
            }
        }
        found
    }

    /// For all that it has been sent, or is about to be.
    pub fn receipt(&self, node: NodeId) -> Receipt {
        let agent = &self.all[node];
        let has_more = agent.outbox.is_some() || agent.contact == Contact::Absent;
        Receipt { node, sequence: agent.sent + u64::from(has_more) }
    }

    pub fn has_confirmed(&self, receipt: Receipt) -> bool {
        self.all[receipt.node].confirmed >= receipt.sequence
    }
}
