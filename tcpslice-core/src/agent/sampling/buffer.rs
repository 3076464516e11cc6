//! Sizes a best-effort FIFO by the rate that it really gets, which the slices can cut to a
//! thirtieth of the link's.

use tcpslice_common::units::Nanos;

use crate::agent::tunables::{
    BUFFER_PERIOD, BUFFER_WAIT, FIRST_BUFFER_PACKETS, LEAST_BUFFER_PACKETS, STALE_BUFFER,
};
use crate::units::{Data, Rate, Time};

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Resize {
    pub limit: Data,
    pub drops_backlog: bool,
}

#[derive(Clone, Debug)]
pub struct BufferSampler {
    least: Data,
    most: Data,
    limit: Data,
    extra_wait: Time,
    /// When, all that the queue had sent by then, and what it held.
    before: Option<(Nanos, u64, Data)>,
}

impl BufferSampler {
    /// For a queue that has its `full` size now.
    pub fn new(full: Data, max_packet: Data) -> Self {
        Self {
            least: (max_packet * LEAST_BUFFER_PACKETS).min(full),
            most: full,
            limit: full,
            extra_wait: Time::ZERO,
            before: None,
        }
    }

    /// For a link whose file gives no `buffer`.
    pub fn for_link(rate: Rate, max_packet: Data) -> Self {
        Self::new((rate * BUFFER_WAIT).max(max_packet * FIRST_BUFFER_PACKETS), max_packet)
    }

    /// The size that the queue is to have now.
    pub fn limit(&self) -> Data {
        self.limit
    }

    /// From [`super::ExtraWait`].
    pub fn deepen(&mut self, extra_wait: Time) {
        self.extra_wait = extra_wait;
    }

    /// Call it every [`BUFFER_PERIOD`].
    pub fn look(&mut self, sent_bytes: u64, backlog: Data, now: Nanos) -> Option<Resize> {
        let (then, sent_before, held) = self.before.replace((now, sent_bytes, backlog))?;
        let elapsed = Some(now.since(then)).filter(|it| it.0 >= BUFFER_PERIOD.0 / 2)?;
        let sent = Data::from_bytes(sent_bytes.checked_sub(sent_before)?);
        // Only a queue that stays filled shows all that it can get.
        let wait = BUFFER_WAIT + self.extra_wait;
        let (fitting, undrained) = (sent / Time::from(elapsed) * wait, backlog.min(held));
        let limit = match undrained > fitting {
            true => fitting,
            false if backlog.max(held) < self.limit * 0.25 => self.limit * 2.0,
            false => self.limit.max(fitting),
        };
        let limit =
            Data::from_bytes(limit.max(self.least).min(self.most * (wait / BUFFER_WAIT)).bytes());
        let has_changed = std::mem::replace(&mut self.limit, limit).bytes() != limit.bytes();
        has_changed.then_some(Resize { limit, drops_backlog: undrained > limit * STALE_BUFFER })
    }
}
