//! One connection as the controller knows it, and the map entries that follow from that.

use std::sync::Arc;

use tcpslice_common::abi::{Carries, PolicyKey};
use tcpslice_common::fixed::share_of;
use tcpslice_common::flow::FlowKey;
use tcpslice_common::marker::{Bucket, Policy, Role};
use tcpslice_common::source::{self, Fault, Grant};
use tcpslice_common::units::{Nanos, Price, Share};

use super::agents::Agents;
use super::messages::{MeterReport, SourceReport};
use super::reactive::Tracker;
use crate::network::{Control, Marking, Mode, Network, NodeId, Path, Slice, SliceId};
use crate::units::{Data, Rate};

/// ACKs are about 90 bytes for each full segment; this leaves room for short segments too.
const ACK_RATE_PART: f64 = 0.125;
const ACK_BURST_BYTES: u32 = 32_768;

#[derive(Clone, Debug, PartialEq)]
pub(super) enum Standing {
    Waiting,
    Admitted,
    /// It holds no room of its own, and travels in its slice's pool.
    Pooled,
    /// Best effort until there is room, with the reason.
    Refused(String),
    /// Best effort until an agent on its path answers.
    Unmanaged,
    /// Best effort for good.
    Broken(Fault),
    /// The file gives it no slice, or no path.
    Unmatched,
}

/// What a flow may send.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) struct Level {
    pub rate: Rate,
    pub burst: Data,
    /// It is not paced, and what it sends beyond this is lent to it.
    pub borrows: bool,
}

impl Level {
    /// Its way of sending changes only when the rate is raised.
    pub fn least(self, other: Self) -> Self {
        Self { rate: self.rate.min(other.rate), burst: self.burst.min(other.burst), ..self }
    }
}

#[derive(Debug)]
pub(super) struct Flow {
    pub key: FlowKey,
    pub host: NodeId,
    /// `None` while only routers have told of it.
    pub source: Option<SourceReport>,
    pub slice: Option<SliceId>,
    pub path: Arc<Path>,
    pub way_back: Arc<Path>,
    pub standing: Standing,
    /// The latest that its host was told.
    pub grant: Option<Grant>,
    /// The latest that its routers were told, and each hop's share of marks.
    pub policed: Option<Level>,
    pub shares: Vec<Share>,
    /// Its entries were made under other terms, and must be sent again even at the same rate.
    pub is_stale: bool,
    /// Its host has been seen to borrow, which no connection that opened under format 1 can.
    pub can_borrow: bool,
    /// It is to be paced, and routers lend until its last free packets have passed.
    pub is_handing_over: bool,
    /// From its first rated hop.
    pub meter: MeterReport,
    pub idle_since: Option<Nanos>,
    /// The first node at which its packets came without ECN.
    pub bleached_before: Option<NodeId>,
    pub tracker: Tracker,
}

impl Flow {
    pub fn is_admitted(&self) -> bool {
        self.standing == Standing::Admitted
    }

    pub fn is_best_effort(&self) -> bool {
        !matches!(self.standing, Standing::Waiting | Standing::Admitted | Standing::Pooled)
    }

    /// By what its host was last told.
    pub fn borrows(&self) -> bool {
        let mode = self.grant.map(|grant| grant.mode).or(self.source.map(|source| source.mode));
        mode.is_some_and(source::Mode::borrows)
    }

    pub fn demand(&self) -> Rate {
        self.source.map_or(Rate::INFINITE, |source| source.demand)
    }

    pub fn can_be_lent_to(&self, network: &Network, agents: &Agents) -> bool {
        self.keepers(network).all(|node| !agents.all[node].is_outdated)
    }

    /// The nodes whose agents must act for its rate to change.
    pub fn keepers<'a>(&'a self, network: &'a Network) -> impl Iterator<Item = NodeId> + 'a {
        self.path.rated.iter().map(|&link| network.links[link].from).chain([self.host])
    }

    pub fn is_reachable(&self, network: &Network, agents: &Agents) -> bool {
        self.source.is_some() && self.keepers(network).all(|node| agents.is_responsive(node))
    }

    /// The rate that it is told or priced to keep to.
    pub fn rate(&self) -> Rate {
        use source::Mode::{Borrowing, Told, Unmarked};
        let told = self.grant.filter(|grant| matches!(grant.mode, Told | Unmarked | Borrowing));
        let policed = self.policed.map_or(Rate::ZERO, |level| level.rate);
        told.map_or(policed, |grant| Rate(grant.rate_bps as f64))
    }

    /// The most that it can be sending, whichever of the latest updates have arrived.
    pub fn held(&self) -> Rate {
        self.rate().max(self.policed.map_or(Rate::ZERO, |level| level.rate))
    }

    /// Sets the shares with which the path marks the price of `level`. Each hop gets its `weights`
    /// part of the price, or an equal part if there are none.
    pub fn price(&mut self, slice: &Slice, level: Level, weights: &[f32]) {
        let (price, hops) =
            (f64::from(slice.terms().price_at(level.rate.bps()).0), self.path.rated.len());
        let part = |hop: usize| weights.get(hop).map_or(1.0 / hops as f64, |&weight| weight.into());
        self.shares.clear();
        self.shares.extend((0..hops).map(|hop| share_of(Price((price * part(hop)) as u32))));
        self.policed = Some(level);
    }

    pub fn grant_at(&self, network: &Network, slice: &Slice, level: Level) -> Grant {
        let mut terms = slice.terms();
        terms.burst_bytes = level.burst.bytes();
        let (mode, rate) = match network.control.mode {
            _ if level.borrows => (source::Mode::Borrowing, level.rate),
            _ if self.path.rated.is_empty() => (source::Mode::Unmarked, level.rate),
            Mode::Twin => (source::Mode::Told, level.rate),
            Mode::Reactive => (source::Mode::Marks, slice.max_rate),
        };
        let is_unmarked = level.borrows && self.path.rated.is_empty();
        let share_ppb = if is_unmarked { 0 } else { share_of(terms.price_at(rate.bps())).0 };
        Grant {
            terms,
            rate_bps: rate.bps().0,
            share_ppb,
            memory_marks: memory_marks(&network.control),
            mode,
            reserved: 0,
        }
    }

    pub fn tell_host(&mut self, agents: &mut Agents, grant: Grant) {
        if self.grant.replace(grant) != Some(grant)
            && let Some(source) = &self.source
        {
            agents.outbox(self.host).grants.push((source.id, grant));
        }
    }

    /// An entry, or its absence, for each rated hop of its data.
    pub fn data_policies<'a>(&'a self, network: &'a Network) -> impl Iterator<Item = Entry> + 'a {
        let key = PolicyKey { flow: self.key, carries: Carries::Data };
        let admitted = self.policed.zip(self.slice).map(|(level, slice)| {
            let (control, slice) = (&network.control, &network.slices[slice]);
            let rate = match control.mode {
                Mode::Twin => level.rate,
                Mode::Reactive => self.tracker.ceiling(level.rate).min(slice.max_rate),
            };
            // A sender that is not paced has no late timer to forgive, and would use it all.
            let tolerance = if level.borrows { Data::ZERO } else { control.tolerance };
            let bucket = Bucket::new(rate.bps(), (level.burst + tolerance).bytes());
            Policy {
                bucket,
                slice_id: slice.terms().slice_id,
                marking: control.marking,
                ..Policy::default()
            }
        });
        let lends = self.is_handing_over || self.policed.is_some_and(|level| level.borrows);
        self.path.rated.iter().enumerate().map(move |(hop, &link)| {
            let role = Role::for_data(hop == 0, lends);
            let share_ppb = self.shares.get(hop).map_or(0, |share| share.0);
            let demoting = self.is_best_effort().then(Policy::default);
            (
                network.links[link].from,
                key,
                admitted.map(|policy| Policy { role, share_ppb, ..policy }).or(demoting),
            )
        })
    }

    pub fn ack_policies<'a>(&'a self, network: &'a Network) -> impl Iterator<Item = Entry> + 'a {
        let key = PolicyKey { flow: self.key.reversed(), carries: Carries::Acks };
        let policy = self.policed.and(self.slice).map(|slice| Policy {
            bucket: Bucket::new(
                (network.slices[slice].max_rate * ACK_RATE_PART).bps(),
                ACK_BURST_BYTES,
            ),
            role: Role::Acks,
            ..Policy::default()
        });
        self.way_back.rated.iter().map(move |&link| (network.links[link].from, key, policy))
    }

    pub fn all_policies<'a>(&'a self, network: &'a Network) -> impl Iterator<Item = Entry> + 'a {
        self.data_policies(network).chain(self.ack_policies(network))
    }

    /// Gives up all that it holds, and leaves it to its slice's pool.
    pub fn pool(&mut self, network: &Network, agents: &mut Agents) {
        self.withdraw(network, agents);
        (self.standing, self.policed, self.is_handing_over) = (Standing::Pooled, None, false);
        // A new connection begins there, and awaits no answer.
        if self.grant.is_some() {
            let slice = self.slice.map(|slice| &network.slices[slice]);
            self.tell_host(agents, plain_grant(slice, source::Mode::Pooled));
        }
    }

    /// Removes its entries from the routers.
    pub fn withdraw(&self, network: &Network, agents: &mut Agents) {
        let installed = self.all_policies(network).filter(|(.., policy)| policy.is_some());
        publish(agents, installed.map(|(node, key, _)| (node, key, None)));
    }

    /// Takes its promise away, or denies it one.
    pub fn demote(&mut self, network: &Network, agents: &mut Agents, standing: Standing) {
        let was_best_effort = self.is_best_effort();
        (self.standing, self.policed, self.is_handing_over) = (standing, None, false);
        if !was_best_effort {
            publish(agents, self.all_policies(network));
        }
        self.tell_host(
            agents,
            plain_grant(self.slice.map(|slice| &network.slices[slice]), source::Mode::BestEffort),
        );
    }
}

pub(super) type Entry = (NodeId, PolicyKey, Option<Policy>);

pub(super) fn publish(agents: &mut Agents, entries: impl Iterator<Item = Entry>) {
    entries.for_each(|(node, key, policy)| agents.outbox(node).policies.push((key, policy)));
}

/// A grant without a price: `Starting`, `Pooled` or `BestEffort`.
pub fn plain_grant(slice: Option<&Slice>, mode: source::Mode) -> Grant {
    let mut terms = slice.map(Slice::terms).unwrap_or_default();
    if slice.is_none() {
        terms.max_rate_bps = tcpslice_common::units::Bps::MAX.0;
    }
    Grant { terms, rate_bps: terms.min_rate_bps, mode, ..Grant::default() }
}

/// Diffused marks are nearly exact after a few. Random ones err by 1 / (2·√marks); the twin can
/// afford a long memory, because it does not wait for marks.
fn memory_marks(control: &Control) -> u32 {
    match (control.marking, control.mode) {
        (Marking::Diffused, Mode::Reactive) => 6,
        (Marking::Diffused, Mode::Twin) => 32,
        (Marking::Random, Mode::Reactive) => 64,
        (Marking::Random, Mode::Twin) => 1024,
    }
}
