//! The map entries of one flow: its host's grant, and a policy at each rated hop.

use tcpslice_common::abi::{Carries, PolicyKey};
use tcpslice_common::fixed::share_of;
use tcpslice_common::host::source::{self, Grant, Tolerance};
use tcpslice_common::marker::{self, Policy, Role};
use tcpslice_common::units::{Bps, Price, Share};

use crate::allocate::Constraint;
use crate::calculus::Envelope;
use crate::controller::agents::Agents;
use crate::controller::flows::flow::Flow;
use crate::controller::paths::trace::Passage;
use crate::controller::tunables::{ACK_BURST_BYTES, ACK_RATE_PART, POLICED_ABOVE};
use crate::network::{Control, ControlMode, Marking, Network, NodeId, Slice};
use crate::units::{Rate, Time};

/// What a flow may send.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Allotment {
    /// Its burst includes what the policer forgives.
    pub bucket: Envelope,
    /// It is not paced, and what it sends beyond the bucket is lent to it.
    pub borrows: bool,
}

impl Allotment {
    /// Its way of sending changes only when the rate is raised.
    pub fn at_most(self, bucket: Envelope) -> Self {
        Self { bucket: self.bucket.least(bucket), ..self }
    }
}

#[derive(Clone, Copy, Debug, Default)]
pub enum Host {
    #[default]
    Unanswered,
    /// Read back from its report, which lacks the price.
    Found(Grant),
    Told(Grant),
}

#[derive(Debug, Default)]
pub enum Routers {
    #[default]
    Nothing,
    /// Its packets still count against this slice's total.
    Demoting {
        slice_id: u32,
    },
    Policing(Policer),
}

/// The hops that get a new flow's policy only once the others have confirmed theirs.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum WaitingHops {
    #[default]
    None,
    /// They would take unpoliced packets with ECT to be covered.
    Later,
    /// For a flow without ECN. It sets ECT, which the last hop must be ready to clear.
    First,
}

impl WaitingHops {
    pub fn contains(self, hop: usize) -> bool {
        self == if hop == 0 { Self::First } else { Self::Later }
    }
}

#[derive(Debug, Default)]
pub struct Policer {
    /// As the routers were last told.
    pub allotment: Allotment,
    /// Its reservation: the most that they can be letting through.
    pub reserved: Envelope,
    /// Its delay under all that is installed. `None` where no analysis has shown one.
    pub bound: Option<Time>,
    /// Its sender has not taken the grant for its transfer, or its last free packets are under way.
    pub sender_borrows: bool,
    /// What has kept the latest plan from giving it more.
    pub constraint: Option<Constraint>,
    /// Its host is faster, as after a restart that has cut it to the file.
    pub is_outrun: bool,
    pub waiting: WaitingHops,
    /// Under `reactive`: the highest rate that its price has lately asked for.
    pub peak: Rate,
    /// The hops differ only in their role and their share.
    pub policy: Policy,
    pub shares: Vec<Share>,
    pub ack_rate: Rate,
}

impl Policer {
    pub fn lends(&self) -> bool {
        self.sender_borrows || self.allotment.borrows
    }

    /// Sets the policy, and the shares with which the path marks the price of `allotment`. Each
    /// hop gets its `weights` part of the price, or an equal part if there are none.
    pub fn set(
        &mut self,
        network: &Network,
        (slice, flow): (&Slice, &Flow),
        allotment: Allotment,
        weights: &[f32],
    ) {
        let (control, hops) = (&network.control, flow.path.rated.len());
        let (terms, Envelope { burst, rate }) = (slice.terms(), allotment.bucket);
        let price = f64::from(price_of(network, flow, slice, rate).0);
        let part = |hop: usize| weights.get(hop).map_or(1.0 / hops as f64, |&weight| weight.into());
        self.shares.clear();
        self.shares.extend((0..hops).map(|hop| share_of(Price((price * part(hop)) as u32))));
        let policed = match control.mode {
            ControlMode::Twin => rate,
            ControlMode::Reactive => (self.peak.max(rate) * POLICED_ABOVE).min(slice.max_rate),
        };
        self.policy = Policy {
            bucket: marker::TokenBucket::new(policed.bps(), burst.bytes()),
            slice_id: terms.slice_id,
            marking: control.marking,
            is_unmarked: !flow.is_marked(network),
            tunnel_bytes: flow.trace.tunnel_bytes,
            ..Policy::default()
        };
        let links = flow.path.rated.iter().map(|&link| network.links[link].rate);
        let fastest = links.filter(|_| !slice.has_max_rate).fold(slice.max_rate, Rate::min);
        (self.allotment, self.ack_rate) = (allotment, fastest * ACK_RATE_PART);
    }
}

/// The latest that a flow's agents were told.
#[derive(Debug, Default)]
pub struct Entries {
    pub host: Host,
    pub routers: Routers,
}

pub type Entry = (NodeId, PolicyKey, Option<Policy>);

impl Entries {
    pub fn grant(&self) -> Option<Grant> {
        match self.host {
            Host::Unanswered => None,
            Host::Found(grant) | Host::Told(grant) => Some(grant),
        }
    }

    pub fn policer(&self) -> Option<&Policer> {
        if let Routers::Policing(policer) = &self.routers { Some(policer) } else { None }
    }

    pub fn policer_mut(&mut self) -> Option<&mut Policer> {
        if let Routers::Policing(policer) = &mut self.routers { Some(policer) } else { None }
    }

    pub fn host_borrows(&self, flow: &Flow) -> bool {
        let reported = flow.source.map(|source| source.mode);
        self.grant().map(|grant| grant.mode).or(reported).is_some_and(source::GrantMode::borrows)
    }

    /// The rate that its host has been told in so many words.
    pub fn granted(&self) -> Option<Rate> {
        let is_told =
            |grant: &Grant| grant.mode.holds_a_rate() && grant.mode != source::GrantMode::Marks;
        self.grant().filter(is_told).map(|grant| Bps(grant.rate_bps).into())
    }

    /// The rate that it is told or priced to keep to.
    pub fn rate(&self) -> Rate {
        let priced = self.policer().map(|policer| policer.allotment.bucket.rate);
        self.granted().or(priced).unwrap_or_default()
    }

    pub fn tell_host(&mut self, agents: &mut Agents, flow: &Flow, grant: Grant) {
        if let Some(source) = flow.source.filter(|_| self.grant() != Some(grant)) {
            agents.outbox(flow.host).grants.push((source.id, grant));
        }
        self.host = Host::Told(grant);
    }

    /// An entry, or its absence, for each rated hop of its data.
    pub fn for_data<'a>(
        &'a self,
        network: &'a Network,
        flow: &'a Flow,
    ) -> impl Iterator<Item = Entry> + 'a {
        let policy = move |hop: usize| match &self.routers {
            Routers::Nothing => None,
            Routers::Demoting { slice_id } => {
                Some(Policy { slice_id: *slice_id, ..Policy::default() })
            }
            Routers::Policing(policer) if policer.waiting.contains(hop) => None,
            Routers::Policing(policer) => Some(Policy {
                role: Role::for_data(hop == 0, policer.lends()),
                share_ppb: policer.shares.get(hop).map_or(0, |share| share.0),
                ..policer.policy
            }),
        };
        let hops = flow.hops(network).enumerate();
        hops.map(move |(hop, passage)| {
            let is_last = hop + 1 == flow.path.rated.len();
            entry(network, passage, Carries::Data, policy(hop).map(|it| Policy { is_last, ..it }))
        })
    }

    pub fn for_acks<'a>(
        &self,
        network: &'a Network,
        flow: &'a Flow,
    ) -> impl Iterator<Item = Entry> + use<'a> {
        let policy = self.policer().map(|policer| Policy {
            bucket: marker::TokenBucket::new(policer.ack_rate.bps(), ACK_BURST_BYTES),
            slice_id: policer.policy.slice_id,
            role: Role::Acks,
            ..Policy::default()
        });
        flow.hops_back(network).map(move |passage| entry(network, passage, Carries::Acks, policy))
    }

    pub fn all<'a>(
        &'a self,
        network: &'a Network,
        flow: &'a Flow,
    ) -> impl Iterator<Item = Entry> + 'a {
        self.for_data(network, flow).chain(self.for_acks(network, flow))
    }
}

fn entry(network: &Network, passage: Passage, carries: Carries, policy: Option<Policy>) -> Entry {
    let port = network.links[passage.link].port;
    (
        network.links[passage.link].shaper(),
        PolicyKey { flow: passage.leaves, carries },
        policy.map(|it| Policy { port, ..it }),
    )
}

pub fn publish(agents: &mut Agents, entries: impl Iterator<Item = Entry>) {
    entries.for_each(|(node, key, policy)| agents.outbox(node).policies.push((key, policy)));
}

fn price_of(network: &Network, flow: &Flow, slice: &Slice, rate: Rate) -> Price {
    if flow.is_marked(network) { slice.terms().price_at(rate.bps()) } else { Price(0) }
}

pub fn grant_of(network: &Network, (slice, flow): (&Slice, &Flow), allotment: Allotment) -> Grant {
    let control = &network.control;
    let (mut terms, Envelope { burst, rate }) = (slice.terms(), allotment.bucket);
    let fastest = if control.mode == ControlMode::Twin { rate } else { slice.max_rate };
    terms.burst_bytes = slice.wanted_burst(fastest, &flow.path).min(burst).bytes();
    let (mode, rate) = match control.mode {
        _ if allotment.borrows => (source::GrantMode::Borrowing, rate),
        _ if !flow.is_marked(network) => (source::GrantMode::Unmarked, rate),
        ControlMode::Twin => (source::GrantMode::Told, rate),
        ControlMode::Reactive => (source::GrantMode::Marks, slice.max_rate),
    };
    Grant {
        terms,
        rate_bps: rate.bps().0,
        share_ppb: share_of(price_of(network, flow, slice, rate)).0,
        memory_marks: memory_marks(control),
        mode,
        tolerance: Tolerance::new(Some(burst.bytes() - terms.burst_bytes)),
        tunnel_bytes: flow.trace.tunnel_bytes,
    }
}

/// A grant without a price: `Starting`, `Pooled` or `BestEffort`.
pub fn plain_grant(slice: Option<&Slice>, mode: source::GrantMode) -> Grant {
    let mut terms = slice.map(Slice::terms).unwrap_or_default();
    if slice.is_none() {
        terms.max_rate_bps = Bps::MAX.0;
    }
    Grant { terms, rate_bps: terms.min_rate_bps, mode, ..Grant::default() }
}

/// Diffused marks are nearly exact after a few. Random ones err by 1 / (2·√marks); the twin can
/// afford a long memory, because it does not wait for marks.
fn memory_marks(control: &Control) -> u32 {
    match (control.marking, control.mode) {
        (Marking::Diffused, ControlMode::Reactive) => 6,
        (Marking::Diffused, ControlMode::Twin) => 32,
        (Marking::Random, ControlMode::Reactive) => 64,
        (Marking::Random, ControlMode::Twin) => 1024,
    }
}
