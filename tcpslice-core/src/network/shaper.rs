//! The token bucket that holds a link to its rate, as the agent, the bounds and the simulator all
//! take it to be.

use tcpslice_common::units::Bps;

use super::topology::LARGEST_BUFFER;
use super::{LinkId, Network, Path, Slice};
use crate::units::{Data, Rate, Time};

/// The shaper's timer is late by up to this much, and its bucket must cover that or lose rate.
pub const TIMER_SLACK: Time = Time(200e-6);
/// A frame can have two tags beyond its interface's MTU.
pub const VLAN_TAGS: Data = Data(64.0);

/// Where the line's own queue is not ours, our shaper has this part of the line's rate, so that the
/// queue forms here. The rest is also what drains a queue that has formed there all the same.
pub const PART_OF_LINE: f64 = 0.95;
/// A common size for a router's buffer, and what makes loss-based TCP slow to cross it.
const USUAL_BUFFER: Time = Time::from_millis(50.0);
/// What the simulator and the lab give a queue that is not ours: the usual bloat of a modem.
const FOREIGN_BUFFER: Time = Time::from_millis(300.0);

/// 64 kB of payload in full frames, with their headers.
const SUPER_PACKET: Data = Data(70_000.0 * 8.0);
/// A super-packet stays whole if one at each hop takes at most this part of what any promise leaves
/// for queues. A path that the file does not list may still have a few hops.
const UNSPLIT_PART: f64 = 1.0 / 8.0;
const LEAST_HOPS: usize = 2;
/// On a slower link, splitting costs little, and whole ones would add jitter to all other traffic.
const LONGEST_UNSPLIT: Time = Time(250e-6);
/// Each queue must hold some.
const LEAST_BUFFERED_SUPER_PACKETS: f64 = 4.0;

/// The size of a queue that has no promise, where the file gives none.
pub(crate) fn usual_buffer(rate: Rate) -> Data {
    (rate * USUAL_BUFFER).min(LARGEST_BUFFER)
}

/// What a rested shaper lets out back to back, where no packet is longer than `frame`.
pub fn burst(rate: Rate, frame: Data) -> Data {
    let frame = frame + VLAN_TAGS;
    frame + (rate.min(Bps::MAX.into()) * TIMER_SLACK).max(frame)
}

/// The same for a shaper that follows its line. Linux fills the bucket at each change of the rate, so
/// a deeper one would let much more than that rate through.
pub fn moving_burst(rate: Rate, frame: Data) -> Data {
    frame + VLAN_TAGS + rate * TIMER_SLACK
}

impl Network {
    /// The rate and the size of the queue before a link that is shaped on arrival, unless a trace
    /// gives it one.
    pub fn foreign_queue(&self, id: LinkId) -> Option<(Rate, Data)> {
        let link =
            Some(&self.links[id]).filter(|it| it.is_shaped_on_arrival && it.trace.is_none())?;
        let rate = link.top_rate.unwrap_or(link.rate) * PART_OF_LINE.recip();
        Some((rate, (rate * FOREIGN_BUFFER).max(link.buffer).min(LARGEST_BUFFER)))
    }

    /// Call it once, when the slices and their paths are known.
    pub(super) fn choose_what_stays_whole(&mut self) {
        self.longest_unsplit = self.find_longest_unsplit();
        let frame = self.control.max_packet;
        for id in 0..self.links.len() {
            // tbf adds the overhead only once to a super-packet, and must still not overrun the line.
            if self.largest_packet(id) > frame {
                let link = &mut self.links[id];
                link.rate = link.rate * (frame / (frame + link.overhead));
            }
        }
    }

    fn find_longest_unsplit(&self) -> Time {
        let allowed = |slice: &Slice, path: &Path| {
            let hops = path.rated.len().max(LEAST_HOPS);
            (slice.delay - path.latency) * (UNSPLIT_PART / hops as f64)
        };
        let listed = self.flows.iter().map(|it| allowed(&self.slices[it.slice], &it.route.path));
        let unknown = Path::default();
        let reserved = self.slices.iter().flat_map(|slice| {
            let paths = slice.ways.iter().map(|way| &**way).chain([&unknown]);
            paths.map(move |path| allowed(slice, path))
        });
        // One that its latency alone breaks is refused in any case.
        listed.chain(reserved).filter(|it| *it > Time::ZERO).fold(LONGEST_UNSPLIT, Time::min)
    }

    /// The longest that the link's shaper leaves whole, when it has this `rate`.
    pub(crate) fn largest_packet_at(&self, id: LinkId, rate: Rate) -> Data {
        let link = &self.links[id];
        let stays_whole = link.is_rated()
            && !link.varies()
            && SUPER_PACKET / rate <= self.longest_unsplit
            && link.buffer >= SUPER_PACKET * LEAST_BUFFERED_SUPER_PACKETS;
        if stays_whole { SUPER_PACKET } else { self.control.max_packet }
    }

    /// The longest packet that can be on its wire: a frame, or on a fast link a whole super-packet.
    pub fn largest_packet(&self, id: LinkId) -> Data {
        self.largest_packet_at(id, self.links[id].rate)
    }
}
