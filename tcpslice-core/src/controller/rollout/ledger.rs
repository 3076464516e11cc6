//! The record of what is installed, and the changes to it that need no plan.

use std::sync::Arc;

use rustc_hash::FxHashMap;
use tcpslice_common::host::source::{self, Grant};
use tcpslice_common::marker::Policy;
use tcpslice_common::units::{Bps, Nanos, Share};

use super::entries::{Allotment, Entries, Host, Policer, Routers, grant_of, plain_grant, publish};
use super::link::Link;
use super::provisional::ProvisionalFlows;
use super::vouched::Vouched;
use crate::calculus::Envelope;
use crate::controller::agents::{Agents, Receipt};
use crate::controller::flows::flow::Flow;
use crate::controller::flows::table::Flows;
use crate::controller::ids::FlowId;
use crate::controller::tunables::HANDOVER;
use crate::controller::work_budget::WorkBudget;
use crate::model::Model;
use crate::network::{LinkId, NodeId, Path, SHORTEST_FRAME, Slice};
use crate::units::{Data, Rate, Time};

const NOTHING: Envelope = Envelope { burst: Data::ZERO, rate: Rate::ZERO };
static NO_ENTRIES: Entries = Entries { host: Host::Unanswered, routers: Routers::Nothing };

/// What the rollout works with.
pub struct Context<'a> {
    pub model: &'a Model,
    pub flows: &'a Flows,
    pub agents: &'a mut Agents,
    pub budget: &'a mut WorkBudget,
    pub now: Nanos,
}

impl<'a> Context<'a> {
    pub(super) fn slice_of(&self, flow: &Flow) -> Option<&'a Slice> {
        flow.slice.map(|slice| &self.model.network.slices[slice])
    }

    /// Goes on from `next` towards `count`, and returns true at the end. A short walk never waits.
    pub fn walk(
        &mut self,
        next: &mut usize,
        count: usize,
        mut visit: impl FnMut(&mut Self, usize),
    ) -> bool {
        let is_long = count >= self.model.network.control.large_domain;
        self.agents.holds_mail = is_long;
        while *next < count && (!is_long || self.budget.spend(1)) {
            visit(self, *next);
            *next += 1;
        }
        self.agents.holds_mail = false;
        *next == count
    }
}

/// A reservation that an open flow has lost, while its first router has yet to confirm that.
pub struct Leftover {
    pub id: FlowId,
    pub path: Arc<Path>,
    pub slice_id: u32,
    pub reserved: Envelope,
    pub receipt: Receipt,
    under_way: Time,
}

pub struct Ledger {
    pub(super) entries: FxHashMap<FlowId, Entries>,
    pub(super) links: Vec<Link>,
    pub vouched: Vouched,
    pub provisional: ProvisionalFlows,
    leftovers: Vec<Leftover>,
    last_leftover: FlowId,
    /// Flows whose routers are to stop lending, and when.
    handovers: Vec<(Nanos, FlowId)>,
}

/// How long a packet that its first hop has let in can take to reach another.
pub(super) fn under_way(policer: &Policer, slice: Option<&Slice>) -> Time {
    let promise = slice.map(|slice| slice.delay);
    policer.bound.filter(|bound| bound.is_finite()).or(promise).unwrap_or_default()
}

/// A reservation along `path` goes from `old` to `new`.
pub(super) fn book(
    links: &mut [Link],
    path: &Path,
    [old, new]: [Envelope; 2],
    under_way: Time,
    now: Nanos,
) {
    for (hop, &link) in path.rated.iter().enumerate() {
        links[link].book(old, new, if hop == 0 { Time::ZERO } else { under_way }, now);
    }
}

impl Ledger {
    pub(super) fn new(model: &Model) -> Self {
        Self {
            entries: FxHashMap::default(),
            links: (0..model.network.links.len()).map(|id| Link::new(id, model)).collect(),
            vouched: Vouched::default(),
            provisional: ProvisionalFlows::default(),
            leftovers: Vec::new(),
            last_leftover: FlowId::FIRST_LEFTOVER,
            handovers: Vec::new(),
        }
    }

    pub fn entries(&self, id: FlowId) -> &Entries {
        self.entries.get(&id).unwrap_or(&NO_ENTRIES)
    }

    pub fn reserved(&self, id: FlowId) -> Option<Envelope> {
        self.entries(id).policer().map(|policer| policer.reserved)
    }

    pub fn link(&self, link: LinkId) -> &Link {
        &self.links[link]
    }

    pub fn leftovers(&self) -> &[Leftover] {
        &self.leftovers
    }

    /// Takes note of the grant that its host's first report shows.
    pub fn find_grant(&mut self, context: &Context<'_>, flow: &Flow) {
        use source::GrantMode::{Pooled, Starting};
        if let Some(source) = flow.source.filter(|it| !matches!(it.mode, Starting | Pooled)) {
            let plain = plain_grant(context.slice_of(flow), source.mode);
            let entries = self.entries.entry(flow.id).or_default();
            if matches!(entries.host, Host::Told(_)) {
                return;
            }
            entries.host = Host::Found(Grant { rate_bps: source.granted.bps().0, ..plain });
            let granted = entries.granted();
            if let Some(policer) =
                entries.policer_mut().filter(|it| granted > Some(it.reserved.rate))
            {
                (policer.is_outrun, policer.bound) = (true, None);
            }
        }
    }

    /// Takes over what an earlier controller left: `found` by hop, and the host's grant. Returns
    /// false if there is nothing.
    ///
    /// Only its first router can let it through, so that router's word decides. What it holds beyond
    /// the file is taken from it at once. Where routers differ, a change was under under_way, and the most
    /// counts. The host is believed only if no router answers, and only up to the file.
    pub fn inherit(
        &mut self,
        context: &mut Context<'_>,
        flow: &Flow,
        found: &[(usize, Policy)],
    ) -> bool {
        let (entries, network) = (self.entries(flow.id), &context.model.network);
        let answers = |node: &NodeId| context.agents.is_responsive(*node);
        let first = flow.routers(network).next().filter(answers);
        let is_policed = match first {
            Some(_) => found.iter().any(|(hop, _)| *hop == 0),
            None if flow.routers(network).any(|it| answers(&it)) => !found.is_empty(),
            None => !found.is_empty() || entries.grant().is_some_and(|it| it.mode.holds_a_rate()),
        };
        let Some(slice) = context.slice_of(flow).filter(|_| is_policed) else { return false };
        let lends = found.iter().any(|(_, policy)| policy.role.lends());
        let borrows = flow.source.map_or(lends, |_| entries.host_borrows(flow));
        let control = &network.control;
        let burst = slice.wanted_burst(slice.max_rate, &flow.path) + control.tolerance;
        let allowed = Envelope { burst, rate: slice.max_rate };
        let told =
            Envelope { burst: slice.burst, rate: entries.granted().unwrap_or(slice.min_rate) };
        let held = found.iter().map(|(_, policy)| Envelope {
            burst: Data::from_bytes(policy.bucket.depth_bytes).max(SHORTEST_FRAME),
            rate: Bps(policy.bucket.rate_bps).into(),
        });
        let held = held.reduce(Envelope::greatest).unwrap_or(told.least(allowed));
        let reserved = if first.is_some() { held.least(allowed) } else { held };
        if let Some(first) = first.filter(|_| reserved != held) {
            // No more can be waiting than the first link's queue holds.
            let link = flow.path.rated[0];
            let most =
                Envelope { burst: network.guaranteed_buffer(link), rate: network.links[link].rate };
            let excess =
                Envelope { burst: held.burst - reserved.burst, rate: held.rate - reserved.rate }
                    .least(most);
            book(&mut self.links, &flow.path, [NOTHING, excess], Time::ZERO, context.now);
            // The receipt must cover the update that is about to replace its maps.
            context.agents.outbox(first);
            self.leftovers.push(Leftover {
                id: self.last_leftover.advance(),
                path: Arc::clone(&flow.path),
                slice_id: slice.terms().slice_id,
                reserved: excess,
                receipt: context.agents.receipt(first),
                under_way: slice.delay,
            });
        }
        let mut policer = Policer {
            reserved,
            sender_borrows: lends && !borrows,
            is_outrun: told.rate > reserved.rate,
            ..Policer::default()
        };
        policer.set(network, (slice, flow), Allotment { bucket: reserved, borrows }, &[]);
        found.iter().for_each(|&(hop, policy)| policer.shares[hop] = Share(policy.share_ppb));
        book(&mut self.links, &flow.path, [NOTHING, reserved], Time::ZERO, context.now);
        self.entries.entry(flow.id).or_default().routers = Routers::Policing(policer);
        self.follow_sender(context, flow);
        true
    }

    /// Takes its promise away, or denies it one.
    pub fn demote(&mut self, context: &mut Context<'_>, flow: &Flow) {
        let slice_id = context.slice_of(flow).map_or(0, |slice| slice.terms().slice_id);
        self.release(context, flow, Routers::Demoting { slice_id });
        let grant = plain_grant(context.slice_of(flow), source::GrantMode::BestEffort);
        self.entries.entry(flow.id).or_default().tell_host(context.agents, flow, grant);
    }

    /// Leaves it to its slice's pool.
    pub fn pool(&mut self, context: &mut Context<'_>, flow: &Flow) {
        self.release(context, flow, Routers::Nothing);
        // A new flow begins there, and awaits no answer.
        if let Some(entries) = self.entries.get_mut(&flow.id).filter(|it| it.grant().is_some()) {
            let grant = plain_grant(context.slice_of(flow), source::GrantMode::Pooled);
            entries.tell_host(context.agents, flow, grant);
        }
    }

    /// For a flow that is known under a new id, and has no reservation.
    pub fn start_afresh(
        &mut self,
        context: &mut Context<'_>,
        flow: &Flow,
        mode: source::GrantMode,
    ) {
        let slice = flow.source.and_then(|source| context.model.slice_matching(&source));
        let grant = plain_grant(slice.map(|slice| &context.model.network.slices[slice]), mode);
        self.entries.entry(flow.id).or_default().tell_host(context.agents, flow, grant);
    }

    /// Adds the entries for its ACKs, or removes them.
    pub fn publish_acks(&self, context: &mut Context<'_>, flow: &Flow, are_wanted: bool) {
        let entries = self.entries(flow.id).for_acks(&context.model.network, flow);
        let entries = entries.filter(|(.., policy)| policy.is_some());
        publish(
            context.agents,
            entries.map(|(node, key, it)| (node, key, it.filter(|_| are_wanted))),
        );
    }

    /// The links that have `changed` begin anew. No flow crosses them any more.
    pub fn adopt(&mut self, model: &Model, changed: &[bool], now: Nanos) {
        for leftover in &mut self.leftovers {
            // Where its policer's link has gone, nothing lets it through any more.
            let is_gone = changed[leftover.path.rated[0]];
            let is_lost = |link: LinkId| is_gone || changed[link];
            for &link in leftover.path.rated.iter().filter(|&&link| is_lost(link)) {
                self.links[link].book(leftover.reserved, NOTHING, leftover.under_way, now);
            }
            leftover.path = Arc::new(leftover.path.without(is_lost));
        }
        self.leftovers.retain(|leftover| !leftover.path.rated.is_empty());
        for link in (0..changed.len()).filter(|&link| changed[link]) {
            match self.links.get_mut(link) {
                Some(known) => *known = Link::new(link, model),
                None => self.links.push(Link::new(link, model)),
            }
        }
    }

    /// It sends no more, so its reservation needs no confirmation to come free.
    pub fn close(&mut self, context: &mut Context<'_>, flow: &Flow) {
        if let Routers::Policing(old) = self.replace(context, flow, Routers::Nothing) {
            let under_way = under_way(&old, context.slice_of(flow));
            book(&mut self.links, &flow.path, [old.reserved, NOTHING], under_way, context.now);
        }
        self.entries.remove(&flow.id);
    }

    /// For one that may still send.
    pub fn forget(&mut self, context: &mut Context<'_>, flow: &Flow) {
        self.release(context, flow, Routers::Nothing);
        self.entries.remove(&flow.id);
    }

    fn release(&mut self, context: &mut Context<'_>, flow: &Flow, routers: Routers) {
        if let Routers::Policing(old) = self.replace(context, flow, routers)
            && let Some(first) = flow.routers(&context.model.network).next()
        {
            self.leftovers.push(Leftover {
                id: self.last_leftover.advance(),
                path: Arc::clone(&flow.path),
                slice_id: old.policy.slice_id,
                reserved: old.reserved,
                receipt: context.agents.receipt(first),
                under_way: under_way(&old, context.slice_of(flow)),
            });
        }
    }

    fn replace(&mut self, context: &mut Context<'_>, flow: &Flow, new: Routers) -> Routers {
        self.provisional.remove(flow.id);
        let (network, entries) = (&context.model.network, self.entries.entry(flow.id).or_default());
        let old =
            Entries { routers: std::mem::replace(&mut entries.routers, new), ..Entries::default() };
        let pairs = entries.all(network, flow).zip(old.all(network, flow));
        publish(context.agents, pairs.filter(|(new, old)| new != old).map(|(new, _)| new));
        old.routers
    }

    /// A step of the descent, which passes through no checked state.
    pub fn steer(
        &mut self,
        context: &mut Context<'_>,
        id: FlowId,
        [rate, peak]: [Rate; 2],
        weights: &[f32],
    ) -> Option<()> {
        let (network, flow) = (&context.model.network, context.flows.get(id)?);
        let (slice, entries) = (context.slice_of(flow)?, self.entries.get_mut(&id)?);
        let policer = entries.policer_mut()?;
        let bucket = Envelope { rate, ..policer.allotment.bucket };
        let old = std::mem::replace(&mut policer.reserved, bucket);
        book(&mut self.links, &flow.path, [old, bucket], Time::ZERO, context.now);
        policer.peak = peak;
        let allotment = Allotment { bucket, ..policer.allotment };
        policer.set(network, (slice, flow), allotment, weights);
        publish(context.agents, entries.for_data(network, flow));
        if !flow.is_marked(network) {
            let grant = grant_of(network, (slice, flow), allotment);
            entries.tell_host(context.agents, flow, grant);
        }
        Some(())
    }

    /// Routers lend to a sender for as long as it is not paced. Call it on each report of its host.
    pub fn follow_sender(&mut self, context: &mut Context<'_>, flow: &Flow) -> Option<()> {
        let (network, entries) = (&context.model.network, self.entries.get_mut(&flow.id)?);
        let (source, policer) = (flow.source?, entries.policer_mut()?);
        if !source.mode.borrows() {
            let at = context.now + HANDOVER + (flow.path.latency * 2.0).nanos();
            self.handovers.extend(policer.sender_borrows.then_some((at, flow.id)));
        } else if !policer.lends() && flow.can_be_lent_to(network, context.agents) {
            policer.sender_borrows = true;
            publish(context.agents, entries.for_data(network, flow));
        }
        Some(())
    }

    /// Its transfer has ended. The next one must get a grant that is new to it, even at the same
    /// rate, or it could not tell that from one which nobody has planned for it.
    pub fn end_transfer(&mut self, context: &mut Context<'_>, flow: &Flow) {
        use source::GrantMode::{Borrowing, Told, Unmarked};
        if let Some(entries) = self.entries.get_mut(&flow.id)
            && let Host::Told(grant @ Grant { mode: Told | Unmarked, .. }) = entries.host
            && flow.source.is_some_and(|source| source.mode.borrows())
            && flow.can_be_lent_to(&context.model.network, context.agents)
        {
            entries.tell_host(context.agents, flow, Grant { mode: Borrowing, ..grant });
        }
    }

    pub(super) fn advance(&mut self, context: &mut Context<'_>) {
        let (agents, now) = (&mut *context.agents, context.now);
        for gone in self.leftovers.extract_if(.., |it| agents.has_confirmed(it.receipt)) {
            book(&mut self.links, &gone.path, [gone.reserved, NOTHING], gone.under_way, now);
        }
        for (_, id) in self.handovers.extract_if(.., |(at, _)| *at <= now) {
            if let Some((flow, entries)) = context.flows.get(id).zip(self.entries.get_mut(&id))
                && !entries.host_borrows(flow)
                && flow.source.is_some_and(|source| !source.mode.borrows())
                && entries.policer_mut().is_some_and(|it| std::mem::take(&mut it.sender_borrows))
            {
                publish(agents, entries.for_data(&context.model.network, flow));
            }
        }
    }

    /// For a file under which the old bounds say nothing.
    pub fn forget_bounds(&mut self) {
        self.entries.values_mut().filter_map(Entries::policer_mut).for_each(|it| it.bound = None);
        self.links.iter_mut().for_each(|link| link.pool_bounds.clear());
    }

    pub fn send_setup(&self, context: &mut Context<'_>, node: NodeId) {
        context.agents.outbox(node).setup =
            Some(context.model.setup(node, |link| self.links[link].rate));
    }

    /// Replaces whatever these nodes' maps hold.
    pub fn send_everything(&self, context: &mut Context<'_>, is_chosen: impl Fn(NodeId) -> bool) {
        let (network, agents) = (&context.model.network, &mut *context.agents);
        for node in (0..network.nodes.len()).filter(|&node| is_chosen(node)) {
            let outbox = agents.outbox(node);
            (outbox.is_complete, outbox.policies) = (true, Vec::new());
        }
        for flow in context.flows.iter() {
            let entries = self.entries(flow.id);
            let all = entries.all(network, flow);
            publish(agents, all.filter(|(node, _, policy)| is_chosen(*node) && policy.is_some()));
            if let (Some(source), Host::Told(grant)) = (flow.source, entries.host)
                && is_chosen(flow.host)
            {
                agents.outbox(flow.host).grants.push((source.id, grant));
            }
        }
        for (link, _) in network.rated_links().filter(|(_, link)| is_chosen(link.shaper())) {
            self.links[link].send(network, agents);
        }
        self.vouched.send(context, is_chosen);
    }
}
