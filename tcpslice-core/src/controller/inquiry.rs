//! Finds each connection's [`Trace`], by asking the agents on its path.
//!
//! All on the likeliest path are asked at once, with the addresses that it is thought to have there.
//! If their answers point to other nodes or other addresses, there is another round.

use std::collections::hash_map::Entry;
use std::collections::{BTreeMap, HashMap};

use tcpslice_common::flow::FlowKey;

use super::agents::{Agents, Contact, Receipt};
use super::evidence::{Answer, Clue, Evidence};
use super::file::File;
use super::ids::ConnectionId;
use super::trace::Trace;
use crate::network::{NodeId, PathFinder};
use crate::protocol::Sighting;

/// Each NAT takes one, and each turn away from the file's path.
const MOST_ROUNDS: u32 = 12;

struct Inquiry {
    evidence: Evidence,
    /// By the evidence before these questions.
    trace: Trace,
    questions: Vec<(Answer, Receipt)>,
    rounds: u32,
    /// An agent is slow, and the connection goes on by what is known without it.
    is_overdue: bool,
}

pub(super) struct Inquiries {
    open: BTreeMap<ConnectionId, Inquiry>,
    /// Who awaits each answer. Peers choose these keys, so the hash is the keyed one.
    asked: HashMap<(NodeId, FlowKey), Vec<ConnectionId>>,
    pub paths: PathFinder,
}

impl Inquiries {
    pub fn new(file: &File) -> Self {
        let paths = PathFinder::new(&file.network);
        Self { open: BTreeMap::new(), asked: HashMap::new(), paths }
    }

    pub fn is_empty(&self) -> bool {
        self.open.is_empty()
    }

    /// One that is open takes the `clue` in, and goes on.
    pub fn begin(
        &mut self,
        file: &File,
        agents: &mut Agents,
        id: ConnectionId,
        fresh: Evidence,
        clue: Option<Clue>,
    ) {
        let mut inquiry = self.open.remove(&id).unwrap_or_else(|| Inquiry {
            evidence: fresh,
            trace: Trace::default(),
            questions: Vec::new(),
            rounds: 0,
            is_overdue: false,
        });
        clue.into_iter().for_each(|clue| inquiry.evidence.add(&file.network, clue));
        self.go_on(file, agents, id, inquiry);
    }

    fn go_on(&mut self, file: &File, agents: &mut Agents, id: ConnectionId, inquiry: Inquiry) {
        let inquiry = self.ask(file, agents, id, Inquiry { rounds: 0, ..inquiry });
        self.open.insert(id, inquiry);
    }

    pub fn is_open(&self, id: ConnectionId) -> bool {
        self.open.contains_key(&id)
    }

    /// For an agent that has just connected. What it was asked before is lost.
    pub fn meet(&mut self, file: &File, agents: &mut Agents, node: NodeId) {
        let concerns = |_: &ConnectionId, it: &mut Inquiry| {
            it.trace.passes(&file.network, node)
                || it.questions.iter().any(|(it, _)| it.node == node)
        };
        for (id, mut inquiry) in self.open.extract_if(.., concerns).collect::<Vec<_>>() {
            for (lost, _) in inquiry.questions.extract_if(.., |(it, _)| it.node == node) {
                self.withdraw(id, lost);
            }
            inquiry.evidence.answers.retain(|answer| answer.node != node);
            self.go_on(file, agents, id, inquiry);
        }
    }

    pub fn cancel(&mut self, id: ConnectionId) {
        self.take(id);
    }

    /// Those that are open may now point to other nodes.
    pub fn follow(&mut self, file: &File, changed: &[bool], agents: &mut Agents) {
        self.paths = PathFinder::new(&file.network);
        for (id, mut inquiry) in std::mem::take(&mut self.open) {
            inquiry.evidence.forget(changed);
            self.go_on(file, agents, id, inquiry);
        }
    }

    fn take(&mut self, id: ConnectionId) -> Option<Inquiry> {
        let inquiry = self.open.remove(&id)?;
        inquiry.questions.iter().for_each(|(it, _)| self.withdraw(id, *it));
        Some(inquiry)
    }

    fn withdraw(&mut self, id: ConnectionId, question: Answer) {
        if let Entry::Occupied(mut askers) = self.asked.entry((question.node, question.arrives)) {
            askers.get_mut().retain(|&asker| asker != id);
            if askers.get().is_empty() {
                askers.remove();
            }
        }
    }

    fn ask(
        &mut self,
        file: &File,
        agents: &mut Agents,
        id: ConnectionId,
        mut inquiry: Inquiry,
    ) -> Inquiry {
        let (network, evidence) = (&file.network, &inquiry.evidence);
        let (trace, key) = (evidence.trace(file, &mut self.paths), evidence.origin.1);
        let end = trace.path.links.last().map(|&link| network.links[link].to);
        let end =
            end.filter(|&node| !network.nodes[node].is_host).map(|it| (it, trace.last_key(key)));
        // Admission need not wait for the way back. Its ACKs are announced if they take another.
        let returns = trace.returns(network, key).filter(|it| evidence.hints_at(it.leaves));
        let passages = trace.passages(network, key).chain(returns).map(|it| (it.node, it.arrives));
        for (node, arrives) in passages.chain(end).filter(|_| inquiry.rounds < MOST_ROUNDS) {
            let is_known = evidence.answer(node, arrives).is_some()
                || inquiry.questions.iter().any(|(it, _)| (it.node, it.arrives) == (node, arrives));
            if agents.all()[node].is_current() && !is_known {
                agents.outbox(node).questions.push(arrives);
                self.asked.entry((node, arrives)).or_default().push(id);
                inquiry
                    .questions
                    .push((Answer { node, arrives, sighting: None }, agents.receipt(node)));
            }
        }
        Inquiry { trace, rounds: inquiry.rounds + 1, ..inquiry }
    }

    pub fn hear(&mut self, node: NodeId, sightings: &[Sighting]) {
        for sighting in sightings {
            for id in self.asked.get(&(node, sighting.arrives)).into_iter().flatten() {
                let questions = self.open.get_mut(id).into_iter().flat_map(|it| &mut it.questions);
                for (question, _) in questions {
                    if (question.node, question.arrives) == (node, sighting.arrives) {
                        question.sighting = Some(*sighting);
                    }
                }
            }
        }
    }

    /// The traces that are now known, as far as the agents that keep up can tell.
    pub fn advance(&mut self, file: &File, agents: &mut Agents) -> Vec<(ConnectionId, Trace)> {
        let (mut found, mut answered) = (Vec::new(), Vec::new());
        for (&id, inquiry) in &mut self.open {
            let awaited = inquiry.questions.iter().filter(|(_, it)| !agents.has_confirmed(*it));
            let contacts = || awaited.clone().map(|(it, _)| agents.all()[it.node].contact);
            if contacts().all(|contact| contact == Contact::Absent) {
                answered.push(id);
            } else if contacts().all(|it| it != Contact::Responsive) && !inquiry.is_overdue {
                inquiry.is_overdue = true;
                found.push((id, inquiry.trace.clone()));
            }
        }
        for id in answered {
            let Some(mut inquiry) = self.take(id) else { continue };
            let answers = inquiry.questions.drain(..).filter(|(_, it)| agents.has_confirmed(*it));
            inquiry.evidence.answers.extend(answers.map(|(answer, _)| answer));
            match self.ask(file, agents, id, inquiry) {
                Inquiry { questions, trace, .. } if questions.is_empty() => found.push((id, trace)),
                inquiry => _ = self.open.insert(id, inquiry),
            }
        }
        found
    }
}

#[cfg(test)]
mod tests {
    use tcpslice_common::units::Nanos;

    use super::*;
    use crate::network::Network;
    use crate::protocol::Features;

    const NETWORK: &str = r#"
        hosts = ["a", "b"]
        routers = ["r"]
        links = [{ ends = ["a", "r"] }, { ends = ["r", "b"], rate = "100mbit" }]
        slices.app = { delay = "1s", min_rate = "1mbit", max_rate = "2mbit" }
    "#;

    /// A probe, or the other end's way back, can ask what a connection asks.
    #[test]
    fn all_who_ask_a_node_about_one_flow_get_its_answer_though_another_gives_up() {
        let mut network = Network::parse(NETWORK).unwrap();
        network.assign_addresses();
        let [a, b, r] = ["a", "b", "r"].map(|name| network.node_named(name).unwrap());
        let end = |node| (network.addresses_of(node).next().unwrap(), 80).into();
        let flow = FlowKey::new(end(a), end(b));
        let (file, mut agents) = (File::new(network), Agents::new(3));
        agents.connect(r, Features::ALL, Nanos(0));
        let (mut inquiries, mut last) = (Inquiries::new(&file), ConnectionId::default());
        let ids = [(); 3].map(|()| last.advance());
        for id in ids {
            inquiries.begin(&file, &mut agents, id, Evidence::new((a, flow), None), None);
        }
        inquiries.cancel(ids[2]);
        let (_, update) = agents.take_updates(Nanos(0)).remove(0);
        agents.heard(r, update.sequence, Nanos(0));
        let sighting = Sighting { arrives: flow, leaves: flow, tunnel_bytes: 50, crossed: None };
        inquiries.hear(r, &[sighting]);
        let found = inquiries.advance(&file, &mut agents);
        let tunnels: Vec<_> = found.iter().map(|(id, trace)| (*id, trace.tunnel_bytes)).collect();
        assert_eq!(tunnels, [(ids[0], 50), (ids[1], 50)]);
        assert!(inquiries.asked.is_empty());
    }
}
