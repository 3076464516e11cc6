//! Finds each flow's [`Trace`], by asking the agents on its path.
//!
//! All on the likeliest path are asked at once, with the addresses that it is thought to have there.
//! If their answers point to other nodes or other addresses, there is another round.

use std::collections::hash_map::Entry;
use std::collections::{BTreeMap, HashMap};

use tcpslice_common::packet::flow::FlowKey;

use super::evidence::{Answer, Evidence, PathHint};
use super::trace::Trace;
use crate::controller::agents::{Agents, Contact, Receipt};
use crate::controller::ids::FlowId;
use crate::controller::tunables::MOST_QUERY_ROUNDS;
use crate::model::Model;
use crate::network::{NodeId, PathFinder};
use crate::protocol::Sighting;

struct PathQuery {
    evidence: Evidence,
    /// By the evidence before these questions.
    trace: Trace,
    questions: Vec<(Answer, Receipt)>,
    rounds: u32,
    /// An agent is slow, and the flow goes on by what is known without it.
    is_overdue: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum RoundEnd {
    /// By all agents that are there.
    Answered,
    /// By all but some that are slow.
    Overdue,
    /// The nodes behind it were asked about the wrong addresses, and need not be waited for.
    FoundNat,
}

impl PathQuery {
    fn end_of_round(&self, agents: &Agents) -> Option<RoundEnd> {
        let awaited = self.questions.iter().filter(|(_, it)| !agents.has_confirmed(*it));
        let contacts = || awaited.clone().map(|(it, _)| agents.all()[it.node].contact);
        let mut answers = self.questions.iter().filter(|(_, it)| agents.has_confirmed(*it));
        if contacts().all(|contact| contact == Contact::Absent) {
            Some(RoundEnd::Answered)
        } else if contacts().all(|contact| contact != Contact::Responsive) {
            (!self.is_overdue || answers.next().is_some()).then_some(RoundEnd::Overdue)
        } else {
            let translates = |it: &Answer| it.sighting.is_some_and(|it| it.leaves != it.arrives);
            answers.any(|(answer, _)| translates(answer)).then_some(RoundEnd::FoundNat)
        }
    }
}

pub(crate) struct PathQueries {
    open: BTreeMap<FlowId, PathQuery>,
    /// Who awaits each answer. Peers choose these keys, so the hash is the keyed one.
    asked: HashMap<(NodeId, FlowKey), Vec<FlowId>>,
    pub paths: PathFinder,
}

impl PathQueries {
    pub fn new(model: &Model) -> Self {
        let paths = PathFinder::new(&model.network);
        Self { open: BTreeMap::new(), asked: HashMap::new(), paths }
    }

    pub fn is_empty(&self) -> bool {
        self.open.is_empty()
    }

    /// One that is open takes the `hint` in, and goes on.
    pub fn begin(
        &mut self,
        model: &Model,
        agents: &mut Agents,
        id: FlowId,
        fresh: Evidence,
        hint: Option<PathHint>,
    ) {
        let mut query = self.open.remove(&id).unwrap_or_else(|| PathQuery {
            evidence: fresh,
            trace: Trace::default(),
            questions: Vec::new(),
            rounds: 0,
            is_overdue: false,
        });
        hint.into_iter().for_each(|hint| query.evidence.add(&model.network, hint));
        self.go_on(model, agents, id, query);
    }

    fn go_on(&mut self, model: &Model, agents: &mut Agents, id: FlowId, query: PathQuery) {
        let query = self.ask(model, agents, id, PathQuery { rounds: 0, ..query });
        self.open.insert(id, query);
    }

    pub fn is_open(&self, id: FlowId) -> bool {
        self.open.contains_key(&id)
    }

    /// For an agent that has just connected. What it was asked before is lost.
    pub fn meet(&mut self, model: &Model, agents: &mut Agents, node: NodeId) {
        let concerns = |_: &FlowId, it: &mut PathQuery| {
            it.trace.passes(&model.network, node)
                || it.questions.iter().any(|(it, _)| it.node == node)
        };
        for (id, mut query) in self.open.extract_if(.., concerns).collect::<Vec<_>>() {
            for (lost, _) in query.questions.extract_if(.., |(it, _)| it.node == node) {
                self.withdraw(id, lost);
            }
            query.evidence.answers.retain(|answer| answer.node != node);
            self.go_on(model, agents, id, query);
        }
    }

    pub fn cancel(&mut self, id: FlowId) {
        for (question, _) in self.open.remove(&id).into_iter().flat_map(|query| query.questions) {
            self.withdraw(id, question);
        }
    }

    /// Those that are open may now point to other nodes.
    pub fn adopt(&mut self, model: &Model, changed: &[bool], agents: &mut Agents) {
        self.paths = PathFinder::new(&model.network);
        for (id, mut query) in std::mem::take(&mut self.open) {
            query.evidence.forget(changed);
            self.go_on(model, agents, id, query);
        }
    }

    fn withdraw(&mut self, id: FlowId, question: Answer) {
        if let Entry::Occupied(mut askers) = self.asked.entry((question.node, question.arrives)) {
            askers.get_mut().retain(|&asker| asker != id);
            if askers.get().is_empty() {
                askers.remove();
            }
        }
    }

    fn ask(
        &mut self,
        model: &Model,
        agents: &mut Agents,
        id: FlowId,
        mut query: PathQuery,
    ) -> PathQuery {
        let (network, evidence) = (&model.network, &query.evidence);
        let (trace, key) = (evidence.trace(model, &mut self.paths), evidence.origin.1);
        let end = trace.path.links.last().map(|&link| network.links[link].to);
        let end =
            end.filter(|&node| !network.nodes[node].is_host).map(|it| (it, trace.last_key(key)));
        // Admission need not wait for the way back. Its ACKs are announced if they take another.
        let returns = trace.returns(network, key).filter(|it| evidence.hints_at(it.leaves));
        let passages = trace.passages(network, key).chain(returns);
        let passages = passages.flat_map(|it| [(it.node, it.arrives), it.at_marker(network)]);
        for (node, arrives) in passages.chain(end).filter(|_| query.rounds < MOST_QUERY_ROUNDS) {
            let is_known = evidence.answer(node, arrives).is_some()
                || query.questions.iter().any(|(it, _)| (it.node, it.arrives) == (node, arrives));
            if agents.all()[node].is_current() && !is_known {
                agents.outbox(node).questions.push(arrives);
                self.asked.entry((node, arrives)).or_default().push(id);
                query
                    .questions
                    .push((Answer { node, arrives, sighting: None }, agents.receipt(node)));
            }
        }
        PathQuery { trace, rounds: query.rounds + 1, ..query }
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
    pub fn advance(&mut self, model: &Model, agents: &mut Agents) -> Vec<(FlowId, Trace)> {
        let rounds =
            self.open.iter().filter_map(|(&id, query)| Some((id, query.end_of_round(agents)?)));
        let mut found = Vec::new();
        for (id, end) in rounds.collect::<Vec<_>>() {
            let Some(mut query) = self.open.remove(&id) else { continue };
            let is_over = |(_, it): &mut (Answer, Receipt)| {
                end == RoundEnd::Answered || agents.has_confirmed(*it)
            };
            for (answer, receipt) in query.questions.extract_if(.., is_over) {
                self.withdraw(id, answer);
                query.evidence.answers.extend(agents.has_confirmed(receipt).then_some(answer));
            }
            let translations = std::mem::take(&mut query.trace.translations);
            let mut query = self.ask(model, agents, id, query);
            // A flow that is served meanwhile must not get policies for addresses that it does not have.
            let is_served = query.is_overdue || query.evidence.prior.is_some();
            let is_news =
                end == RoundEnd::Overdue || is_served && query.trace.translations != translations;
            query.is_overdue |= end == RoundEnd::Overdue;
            found
                .extend((is_news || query.questions.is_empty()).then(|| (id, query.trace.clone())));
            if !query.questions.is_empty() {
                self.open.insert(id, query);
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

    /// A probe, or the other end's way back, can ask what a flow asks.
    #[test]
    fn all_who_ask_a_node_about_one_flow_get_its_answer_though_another_gives_up() {
        let mut network = Network::parse(NETWORK).unwrap();
        network.assign_addresses();
        let [a, b, r] = ["a", "b", "r"].map(|name| network.node_named(name).unwrap());
        let end = |node| (network.addresses_of(node).next().unwrap(), 80).into();
        let flow = FlowKey::new(end(a), end(b));
        let (model, mut agents) = (Model::new(network), Agents::new(3));
        agents.connect(r, Features::ALL, Nanos(0));
        let (mut queries, mut last) = (PathQueries::new(&model), FlowId::default());
        let ids = [(); 3].map(|()| last.advance());
        for id in ids {
            queries.begin(&model, &mut agents, id, Evidence::new((a, flow), None), None);
        }
        queries.cancel(ids[2]);
        let (_, update) = agents.take_updates(Nanos(0)).remove(0);
        agents.heard(r, update.sequence, Nanos(0));
        let sighting = Sighting { arrives: flow, leaves: flow, tunnel_bytes: 50, crossed: None };
        queries.hear(r, &[sighting]);
        let found = queries.advance(&model, &mut agents);
        let tunnels: Vec<_> = found.iter().map(|(id, trace)| (*id, trace.tunnel_bytes)).collect();
        assert_eq!(tunnels, [(ids[0], 50), (ids[1], 50)]);
        assert!(queries.asked.is_empty());
    }
}
