//! The sending end of one link: its marker's tables, and its queues.

use std::collections::{BTreeMap, VecDeque};

use rand::Rng;
use rand_chacha::ChaCha8Rng;
use tcpslice_common::abi::{AllowanceRecord, PoolRecord};
use tcpslice_common::marker::ecn::Relabel;
use tcpslice_common::marker::far_queue::{Entry, FarQueue, Outcome, Side};
use tcpslice_common::marker::hop::Hop;
use tcpslice_common::marker::lending::{
    BORROWED_PER_BEST_EFFORT, Backlogs, Borrower, Lender, Loan, Pool, PoolUse,
};
use tcpslice_common::marker::network_control::Purpose;
use tcpslice_common::marker::{Class, Drawn, Reason, Surroundings};
use tcpslice_common::packet::WireSize;
use tcpslice_common::packet::overhead::Overhead;
use tcpslice_common::units::{Bps, Nanos};

use super::foreign_port::ForeignPort;
use super::packet::Packet;
use crate::agent::sampling::{BufferSampler, ExtraWait, Passed};
use crate::agent::{LineCounts, Reply};
use crate::network::trace::TracedQueue;
use crate::network::{LinkId, Network, PriorityLevel, opposite};
use crate::protocol;
use crate::units::{Data, Rate};

const CLASSES: usize = Class::OtherAcks as usize;

#[derive(Default)]
struct Queue {
    /// Each with its size in bytes.
    packets: VecDeque<(Packet, u32)>,
    bytes: u32,
    limit_bytes: u32,
    sent_bytes: u64,
    passed: Passed,
}

pub(super) struct Port {
    pub foreign: Option<ForeignPort>,
    pub traced: Option<TracedQueue>,
    /// What has left either of those queues.
    pub delivered_bytes: u64,
    /// For the agent at its shaper, if its rate varies.
    pub replies: Vec<Reply>,
    /// As its agent is set up, for a link with a rate.
    setup: Option<protocol::Port>,
    max_packet: Data,
    pub rate: Option<Bps>,
    pub latency: Nanos,
    /// By [`Class`].
    queues: [Queue; CLASSES],
    offered_bytes: u64,
    /// What best effort may send before the borrowed queue's next turn, in borrowed bytes.
    best_effort_credit: i64,
    /// The packet that the shaper has taken, and holds until it has the tokens.
    pub in_shaper: Option<Packet>,
    /// The shaper's bucket: the time that it takes to fill, and when it will be full.
    burst: Nanos,
    full_at: Nanos,
    overhead: Overhead,
    pub allowance: AllowanceRecord,
    pub levels: [AllowanceRecord; PriorityLevel::COUNT],
    /// By slice id.
    pub pools: BTreeMap<u32, PoolRecord>,
    pub announced: Drawn,
    pub backlogs: Backlogs,
    far_queue: Option<FarQueue>,
    buffer: Option<BufferSampler>,
    extra_wait: Option<ExtraWait>,
}

impl Port {
    pub fn new(network: &Network, id: LinkId) -> Self {
        let link = &network.links[id];
        let max_packet = network.control.max_packet;
        let mut sizes = [link.buffer; CLASSES];
        for level in PriorityLevel::ALL {
            sizes[Class::of_level(level) as usize - 1] = network.guaranteed_buffer(id);
        }
        let buffer = (link.fits_buffer && link.is_rated())
            .then(|| BufferSampler::for_link(link.top_rate.unwrap_or(link.rate), max_packet));
        sizes[Class::BestEffort as usize - 1] =
            buffer.as_ref().map_or(link.buffer, BufferSampler::limit);
        let mut port = Self {
            foreign: ForeignPort::before(network, id),
            traced: TracedQueue::before(network, id),
            delivered_bytes: 0,
            replies: Vec::new(),
            setup: link.is_rated().then(|| protocol::Port::of(network, id, link.rate)),
            max_packet,
            rate: None,
            latency: link.latency.nanos(),
            queues: sizes.map(|size| Queue { limit_bytes: size.bytes(), ..Queue::default() }),
            offered_bytes: 0,
            best_effort_credit: 0,
            in_shaper: None,
            burst: Nanos(0),
            full_at: Nanos(0),
            overhead: network.control.charging(link.overhead),
            allowance: AllowanceRecord::default(),
            levels: Default::default(),
            pools: BTreeMap::new(),
            announced: Drawn::default(),
            backlogs: Backlogs::default(),
            far_queue: Side::of(
                [id, opposite(id)].map(|it| network.links[it].is_shaped_on_arrival),
            )
            .map(FarQueue::on),
            buffer,
            extra_wait: link.is_shaped_on_arrival.then(ExtraWait::default),
        };
        port.move_shaper(link.rate, Nanos(0));
        port
    }

    /// As in Linux, a change fills the shaper's bucket.
    pub fn move_shaper(&mut self, rate: Rate, now: Nanos) {
        let Some(setup) = self.setup.as_ref().filter(|_| self.rate != Some(rate.bps())) else {
            return;
        };
        let moved = setup.at(rate);
        let burst = moved.burst(self.max_packet);
        (self.rate, self.burst, self.full_at) = (Some(rate.bps()), (burst / rate).nanos(), now);
        // This shaper splits every super-packet.
        let line = (rate.bps(), self.overhead);
        self.backlogs = self.backlogs.for_link(line, moved.buffer.bytes(), burst.bytes(), 0);
        self.backlogs.set_floor(setup.range.map(|_| setup.rate.bps()));
        self.queue(Class::Borrowed).limit_bytes = moved.buffer.bytes();
    }

    pub fn counts(&self) -> LineCounts {
        let sent_bytes: u64 = self.queues.iter().map(|queue| queue.sent_bytes).sum();
        LineCounts {
            offered: Data::from_bytes(self.offered_bytes),
            sent: Data::from_bytes(sent_bytes),
            sent_packets: self.queues.iter().fold(0, |sum, it| sum.wrapping_add(it.passed.sent)),
        }
    }

    /// How long a probe waits for the frame that the shaper has taken.
    pub fn busy_for(&self, now: Nanos) -> Nanos {
        self.full_at.since(self.burst).since(now)
    }

    pub fn correct_backlogs(&mut self, now: Nanos) {
        let Queue { packets, bytes, .. } = self.queue(Class::Borrowed);
        let holds = WireSize { segments: packets.len() as u32, bytes: *bytes };
        self.backlogs.correct(holds, now);
    }

    fn queue(&mut self, class: Class) -> &mut Queue {
        &mut self.queues[class as usize - 1]
    }

    /// Returns false if the queue is full.
    pub fn enqueue(&mut self, class: Class, packet: Packet, bytes: u32) -> bool {
        self.offered_bytes += u64::from(bytes);
        let queue = self.queue(class);
        let fits = queue.bytes + bytes <= queue.limit_bytes;
        if fits {
            queue.bytes += bytes;
            queue.packets.push_back((packet, bytes));
        }
        queue.passed.dropped = queue.passed.dropped.wrapping_add((!fits).into());
        fits
    }

    /// Of one frame. Zero on a link without a rate.
    pub fn time_on_wire(&self, bytes: u32) -> Nanos {
        self.rate.map_or(Nanos(0), |rate| rate.time_for(self.overhead.charge_frame(bytes)))
    }

    /// When the shaper lets a frame go that it takes `now`.
    pub fn shape(&mut self, bytes: u32, now: Nanos) -> Nanos {
        self.full_at = self.full_at.max(now) + self.time_on_wire(bytes);
        self.full_at.since(self.burst).max(now)
    }

    /// Returns the packets that it drops.
    pub fn fit_buffer(&mut self, now: Nanos) -> Option<VecDeque<(Packet, u32)>> {
        let queue = &mut self.queues[Class::BestEffort as usize - 1];
        let buffer = self.buffer.as_mut()?;
        self.extra_wait.iter_mut().for_each(|it| buffer.deepen(it.look(queue.passed)));
        let resize = buffer.look(queue.sent_bytes, Data::from_bytes(queue.bytes), now)?;
        queue.limit_bytes = resize.limit.bytes();
        resize.drops_backlog.then(|| {
            self.backlogs.forget_best_effort();
            queue.bytes = 0;
            std::mem::take(&mut queue.packets)
        })
    }

    /// The next packet and its size in bytes.
    pub fn dequeue(&mut self) -> Option<(Packet, u32)> {
        let (first, second) = (Class::Borrowed, Class::BestEffort);
        let is_contended = [first, second].iter().all(|&class| self.queue(class).bytes > 0);
        let lower = if self.best_effort_credit > 0 { [second, first] } else { [first, second] };
        let mut classes = PriorityLevel::ALL
            .map(Class::of_level)
            .into_iter()
            .chain([Class::Signalling, Class::OtherAcks])
            .chain(lower);
        let class = classes.find(|&class| self.queue(class).bytes > 0)?;
        let queue = self.queue(class);
        let (packet, bytes) = queue.packets.pop_front()?;
        queue.bytes -= bytes;
        queue.sent_bytes += u64::from(bytes);
        queue.passed.sent = queue.passed.sent.wrapping_add(1);
        self.best_effort_credit += match class {
            Class::Borrowed if is_contended => i64::from(bytes),
            Class::BestEffort if is_contended => -i64::from(bytes * BORROWED_PER_BEST_EFFORT),
            _ => 0,
        };
        Some((packet, bytes))
    }
}

/// A port, as its marker sees it for one packet.
pub(super) struct Marker<'a> {
    pub port: &'a mut Port,
    pub stray: Option<(u32, Relabel)>,
    pub borrower: &'a mut Borrower,
    pub now: Nanos,
    pub dice: &'a mut ChaCha8Rng,
}

impl Surroundings for Marker<'_> {
    fn now(&mut self) -> Nanos {
        self.now
    }

    fn random(&mut self) -> u32 {
        self.dice.next_u32()
    }
}

impl Hop for Marker<'_> {
    fn stray(&mut self) -> Option<(u32, Relabel)> {
        self.stray
    }

    fn backlogs(&mut self) -> Option<&mut Backlogs> {
        Some(&mut self.port.backlogs)
    }

    fn enter(&mut self, entry: Entry) -> Outcome {
        entry.pass(self.port.far_queue.as_mut(), &mut self.port.backlogs, self.now)
    }

    fn borrower(&mut self) -> Option<Borrower> {
        Some(*self.borrower)
    }

    fn is_borrowed_queue_empty(&self) -> bool {
        self.port.queues[Class::Borrowed as usize - 1].bytes == 0
    }

    fn pool(&mut self, slice_id: u32) -> Option<(&Pool, &mut PoolUse)> {
        self.port.pools.get_mut(&slice_id).map(|record| (&record.pool, &mut record.used))
    }

    fn lend(&mut self, slice_id: u32, loan: Loan) -> Option<(Class, Reason)> {
        let Port { pools, levels, backlogs, .. } = &mut *self.port;
        let PoolRecord { pool, used } = pools.get_mut(&slice_id)?;
        let spare = &mut levels[pool.level.index()];
        let spare = (&spare.allowance.guaranteed, &mut spare.used.guaranteed);
        Some(Lender { pool, used, spare, backlogs, borrower: self.borrower }.place(loan, self.now))
    }

    fn may_signal(&mut self, bytes: u32) -> bool {
        self.port.allowance.signals(bytes, self.now)
    }

    fn may_hurry(&mut self, level: PriorityLevel, bytes: u32) -> bool {
        self.port.levels[level.index()].signals(bytes, self.now)
    }

    /// No simulated packet is of that kind.
    fn place_network_control(&mut self, _: Purpose, _: u32) -> Class {
        Class::BestEffort
    }
}
