//! One rated link: its shaper, its pools, and the backlog that lowered rates have left in it.

use std::collections::BTreeMap;
use std::sync::Arc;

use tcpslice_common::marker::{self, Allowance};
use tcpslice_common::units::{Bps, Nanos};

use super::backlog::Backlog;
use crate::calculus::Envelope;
use crate::controller::agents::{Agents, Receipt};
use crate::controller::tunables::{LEAST_SLACK_PART, SIGNALLING_PACKETS, SIGNALLING_PART};
use crate::model::{LevelTable, Model};
use crate::network::{LinkId, Network, PriorityLevel};
use crate::protocol::Levels;
use crate::units::{Data, Rate, Time};

/// Whose a pool is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Holder {
    /// By slice id.
    Slice(u32),
    /// A level's slices without `messages`.
    Spare(PriorityLevel),
    /// A level's ACKs and handshakes.
    Signals(PriorityLevel),
}

pub type Buckets = BTreeMap<Holder, Envelope>;

pub fn least(ours: &Buckets, theirs: &Buckets) -> Buckets {
    let both = ours.iter().filter_map(|(it, ours)| Some((*it, ours.least(*theirs.get(it)?))));
    both.collect()
}

#[derive(Debug)]
pub struct Link {
    id: LinkId,
    /// As its shaper was last told, as its marker was, and the receipt for a change of either.
    pub rate: Rate,
    pub levels: Arc<LevelTable>,
    pub reshaped: Option<Receipt>,
    /// Its pools as last told, and the most that they can be. `None` while it may hold an earlier
    /// controller's.
    told: Option<Buckets>,
    pub reserved: Option<Buckets>,
    /// For the latest change of a slice's pool.
    slice_pools_told: Option<Receipt>,
    /// By slice id, under all that is installed.
    pub pool_bounds: Vec<(u32, Time)>,
    pub price: f64,
    /// The rates of all reservations together.
    load: Rate,
    /// What no reservation accounts for.
    excess: Backlog,
}

impl Link {
    pub fn new(id: LinkId, model: &Model) -> Self {
        Self {
            id,
            rate: model.network.links[id].rate,
            levels: Arc::clone(&model.levels),
            reshaped: None,
            told: None,
            reserved: None,
            slice_pools_told: None,
            pool_bounds: Vec::new(),
            price: 0.0,
            load: Rate::ZERO,
            excess: Backlog::default(),
        }
    }

    /// Its queues are known to be those of the file.
    pub fn is_shaped(&self, model: &Model, agents: &Agents) -> bool {
        self.rate == model.network.links[self.id].rate
            && self.levels == model.levels
            && self.reshaped.is_none_or(|receipt| agents.has_confirmed(receipt))
    }

    pub fn pool(&self, holder: Holder) -> Envelope {
        self.told.as_ref().and_then(|told| told.get(&holder)).copied().unwrap_or_default()
    }

    pub fn has_reserved(&self, slice_id: u32, pool: Envelope, agents: &Agents) -> bool {
        self.pool(Holder::Slice(slice_id)) == pool
            && self.slice_pools_told.is_some_and(|receipt| agents.has_confirmed(receipt))
    }

    pub fn is_at(&self, pools: &Buckets) -> bool {
        self.told.as_ref() == Some(pools) && self.reserved == self.told
    }

    /// Cuts its pools to `most`. Returns true if they may take more until that is confirmed.
    pub fn tighten(&mut self, network: &Network, agents: &mut Agents, most: &Buckets) -> bool {
        self.tell(network, agents, least(self.told.as_ref().unwrap_or(most), most));
        self.reserved != self.told
    }

    pub fn tell(&mut self, network: &Network, agents: &mut Agents, pools: Buckets) {
        if self.told.as_ref() != Some(&pools) {
            let of_slices = |pools: &Buckets| {
                pools
                    .range(..Holder::Spare(PriorityLevel::FIRST))
                    .map(|(a, b)| (*a, *b))
                    .collect::<Vec<_>>()
            };
            let reserves = self.told.as_ref().map(of_slices) != Some(of_slices(&pools));
            self.told = Some(pools);
            self.send(network, agents);
            if reserves {
                self.slice_pools_told = Some(agents.receipt(network.links[self.id].shaper()));
            }
        }
    }

    pub fn send(&self, network: &Network, agents: &mut Agents) {
        let Some(told) = &self.told else { return };
        let link = &network.links[self.id];
        let bucket = |holder: Holder| {
            let Envelope { burst, rate } = self.pool(holder);
            marker::TokenBucket::new(rate.bps(), burst.bytes())
        };
        let levels = Levels {
            slices: self.levels.iter().map(|(id, level)| (*id, *level)).collect(),
            allowances: PriorityLevel::ALL.map(|level| Allowance {
                guaranteed: bucket(Holder::Spare(level)),
                signalling: bucket(Holder::Signals(level)),
            }),
        };
        let signalling = (network.control.max_packet * SIGNALLING_PACKETS).bytes();
        let allowance = Allowance {
            // For agents of format 1.
            guaranteed: levels.allowances[0].guaranteed,
            signalling: marker::TokenBucket::new((link.rate * SIGNALLING_PART).bps(), signalling),
        };
        let slice_pools = told.iter().filter_map(|(holder, pool)| {
            let Holder::Slice(slice_id) = *holder else { return None };
            Some((
                slice_id,
                marker::TokenBucket::new(Bps(pool.rate.0.ceil() as u64), pool.burst.bytes()),
            ))
        });
        let outbox = agents.outbox(link.shaper());
        outbox.allowances.push((self.id, allowance));
        outbox.levels.push((self.id, levels));
        outbox.pools.push((self.id, slice_pools.collect()));
    }

    /// The pools reserve what was last told.
    pub fn book_pools(&mut self, now: Nanos) {
        let new = self.told.clone().unwrap_or_default();
        let old = self.reserved.replace(new.clone()).unwrap_or_default();
        for holder in old.keys().chain(new.keys().filter(|holder| !old.contains_key(holder))) {
            let [old, new] = [&old, &new].map(|it| it.get(holder).copied().unwrap_or_default());
            self.book(old, new, Time::ZERO, now);
        }
    }

    /// One reservation goes from `old` to `new`. What was sent under the old one can take `under_way` to
    /// get here, and can bunch up by as much.
    pub fn book(&mut self, old: Envelope, new: Envelope, under_way: Time, now: Nanos) {
        self.excess.drain(self.slack(), now);
        self.load += new.rate - old.rate;
        let bunched = (old.rate - new.rate).max(Rate::ZERO) * under_way;
        if old.least(new) != old {
            self.excess.add((old.burst - new.burst).max(Data::ZERO) + bunched, under_way);
        }
    }

    fn slack(&self) -> Rate {
        (self.rate - self.load).max(self.rate * LEAST_SLACK_PART)
    }

    /// From then on its backlog is one that the present reservations could have caused.
    pub fn drained_at(&self) -> Nanos {
        self.excess.drained_at(self.slack())
    }
}
