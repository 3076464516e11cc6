//! The state that a flow is shown in: the controller's decision, unless the agents report otherwise.

use tcpslice_common::host::source::Fault;

use super::Shown;
use crate::calculus::Envelope;
use crate::controller::flows::flow::Flow;
use crate::controller::flows::reason::Reason;
use crate::controller::flows::state::FlowState;
use crate::controller::tunables::DEMOTED_NOTICED;
use crate::controller::view::View;
use crate::network::{LinkId, NodeId, Path, SliceId};
use crate::units::{Data, Time};

impl View<'_> {
    /// `bound` is the flow's [`Self::bound`].
    pub(crate) fn assess(&self, flow: &Flow, bound: Option<Time>) -> (Shown, Reason) {
        let network = &self.model.network;
        let decided = |state: Shown| (state, flow.reason.clone());
        match flow.state {
            FlowState::Untraced | FlowState::Waiting | FlowState::Withdrawn => {
                decided(Shown::Starting)
            }
            FlowState::Refused => decided(Shown::Refused),
            FlowState::Unmatched => decided(Shown::NoSlice),
            FlowState::Broken(fault) if flow.lacks_ecn(fault) => decided(Shown::NoEcn),
            FlowState::Broken(_) => decided(Shown::NoMarks),
            FlowState::Unserved => self.outage(flow).unwrap_or_else(|| decided(Shown::AgentDown)),
            FlowState::Pooled | FlowState::Admitted | FlowState::Inherited => {
                let late = || Some((Shown::Late, Reason::Late(self.lateness(flow)?)));
                let under_floor = || {
                    let words = self.why_under_floor(flow.slice?, &flow.path.rated)?;
                    Some((Shown::Late, Reason::ProbedLate(words)))
                };
                let short =
                    || Some((Shown::OverBurst, Reason::ShortSegments(self.needed_mss(flow)?)));
                let slice = flow.slice.map(|slice| &network.slices[slice]);
                let promise = slice.map(|slice| slice.delay * (1.0 + 1e-9));
                let is_kept = bound.zip(promise).is_some_and(|(bound, promise)| bound <= promise);
                let is_pooled = flow.state == FlowState::Pooled;
                let fault = self.outage(flow).or_else(|| misconduct(flow));
                match fault.or_else(under_floor).or_else(late).or_else(short) {
                    Some(trouble) => trouble,
                    None if is_pooled
                        && is_kept
                        && slice.is_some_and(|it| it.is_unlimited_on(&flow.path)) =>
                    {
                        (Shown::Guaranteed, Reason::Unlimited)
                    }
                    None if is_pooled && slice.is_some_and(|it| it.messages.is_none()) => {
                        decided(Shown::Borrowing)
                    }
                    None if flow.is_borrowing() && (is_kept || is_pooled) => {
                        (Shown::Borrowing, Reason::Borrows)
                    }
                    None if is_pooled
                        && flow.slice.is_some_and(|it| self.is_undeclared(it, &flow.path)) =>
                    {
                        (Shown::Borrowing, Reason::Undeclared)
                    }
                    None if !is_kept => (Shown::Starting, Reason::NotInForce),
                    None if network.has_foreign_queue(&flow.path) => self.watched(flow),
                    None if is_pooled => decided(Shown::Pooled),
                    None if !network.control.guarantees() => decided(Shown::Estimated),
                    None if flow.slice.and_then(|it| network.risk_of(it)).is_some() => {
                        decided(Shown::Likely)
                    }
                    None => decided(Shown::Guaranteed),
                }
            }
        }
    }

    /// For one that would have a promise, were all queues on its path ours.
    fn watched(&self, flow: &Flow) -> (Shown, Reason) {
        let finding = self.finding_on(&flow.path.rated);
        match flow.slice.and_then(|slice| self.why_probed_late(slice, &finding)) {
            Some(words) => (Shown::Late, Reason::ProbedLate(words)),
            None if finding.is_measured() || self.measured_delay(flow).is_some() => {
                (Shown::Watched, Reason::Watched)
            }
            None => (Shown::Unwatched, Reason::Unwatched),
        }
    }

    /// Its delay under all that is installed now. `None` where no analysis has shown one.
    pub(crate) fn bound(&self, flow: &Flow) -> Option<Time> {
        match flow.state {
            FlowState::Pooled => self.message_bound_along(flow.slice?, &flow.path),
            state => self.ledger.entries(flow.id).policer().filter(|_| state.has_grant())?.bound,
        }
    }

    /// `None` unless each link has the file's pool.
    pub(crate) fn message_bound_along(&self, slice: SliceId, path: &Path) -> Option<Time> {
        let slice_id = self.model.network.slices[slice].terms().slice_id;
        let hop = |&link: &LinkId| {
            let (_, bound) =
                self.ledger.link(link).pool_bounds.iter().find(|it| it.0 == slice_id)?;
            self.has_pool_in_force(slice_id, link).then_some(*bound)
        };
        Some(path.rated.iter().map(hop).sum::<Option<Time>>()? + path.latency)
    }

    /// Whether the link's router has confirmed the pool that the file reserves there.
    pub(crate) fn has_pool_in_force(&self, slice_id: u32, link: LinkId) -> bool {
        let pool = self.model.slice_with_id(slice_id).and_then(|it| self.model.pools.get(it, link));
        pool.is_some_and(|pool| {
            let pool = Envelope { burst: pool.burst, rate: pool.min_rate };
            self.ledger.link(link).has_reserved(slice_id, pool, self.agents)
        })
    }

    /// For a pooled flow whose frames have more headers in all than its pool was sized for.
    fn needed_mss(&self, flow: &Flow) -> Option<Data> {
        let network = &self.model.network;
        let [mss, headers] = flow.watch?.segment.filter(|_| flow.state == FlowState::Pooled)?;
        let headers = headers + Data::from_bytes(flow.trace.tunnel_bytes);
        let messages = network.slices[flow.slice?].messages_along(&flow.path)?;
        messages
            .mss_to_cover([mss, headers], &network.control)
            .filter(|_| !flow.path.rated.is_empty())
    }

    fn outage(&self, flow: &Flow) -> Option<(Shown, Reason)> {
        let silent =
            flow.installing_nodes(&self.model.network).find(|&it| !self.agents.is_responsive(it));
        // An agent that cannot write its maps confirms nothing, and has said why.
        match silent.map_or_else(|| self.problem_on_path(flow), |node| self.problem_at(node, None))
        {
            Some(problem) => Some((Shown::NodeFault, Reason::NodeFault(problem))),
            None => Some((Shown::AgentDown, Reason::AgentSilent(silent?))),
        }
    }

    pub(crate) fn problem_on_path(&self, flow: &Flow) -> Option<String> {
        let hops = flow
            .path
            .rated
            .iter()
            .map(|&link| (self.model.network.links[link].shaper(), Some(link)));
        hops.chain([(flow.host, None)]).find_map(|(node, link)| self.problem_at(node, link))
    }

    pub(crate) fn problem_at(&self, node: NodeId, link: Option<LinkId>) -> Option<String> {
        let (agent, network) = (&self.agents.all()[node], &self.model.network);
        let is_too_old = agent.is_outdated
            && link.is_some()
            && (!self.model.levels.is_empty()
                || network.slices.iter().any(|it| it.total_max_rate.is_finite()));
        let cannot_shape = agent.needs_ecn
            && link.is_some_and(|it| {
                network.links[it].is_shaped_on_arrival || network.is_labelled(it)
            });
        let mut problems = agent.health.problems.iter();
        let text = match problems.find(|problem| problem.link.is_none() || problem.link == link) {
            Some(problem) => problem.text.as_str(),
            None if is_too_old => "its agent is too old for levels and total_max_rate; upgrade it",
            None if cannot_shape => {
                "its agent is too old to shape what arrives, or to label what leaves; upgrade it"
            }
            None => return None,
        };
        Some(format!("{}: {text}", network.nodes[node].name))
    }
}

/// How a flow with a grant goes beyond it, or gets marks that are not ours.
fn misconduct(flow: &Flow) -> Option<(Shown, Reason)> {
    let is_paced = flow.source.is_none_or(|source| !source.mode.borrows());
    let has_excess_marks = flow.source.is_some_and(|source| source.fault == Fault::ExcessMarks);
    match () {
        () if !flow.state.has_grant() => None,
        () if is_paced && flow.meter.oversize > 0.0 => Some((Shown::OverBurst, Reason::OverBurst)),
        () if is_paced && flow.meter.demoted > DEMOTED_NOTICED => {
            Some((Shown::OverRate, Reason::OverRate))
        }
        () => has_excess_marks.then_some((Shown::ExcessMarks, Reason::ExcessMarks)),
    }
}
