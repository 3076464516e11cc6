//! From what the probe and the applications saw, to [`Results`].

use std::collections::VecDeque;

use rustc_hash::FxHashMap;
use tcpslice_common::abi::{ALGORITHM, Arrival};
use tcpslice_common::packet::Ecn;
use tcpslice_common::units::Nanos;
use tcpslice_core::network::{ListedFlow, Network, Protocol};
use tcpslice_core::results::{Conduct, Delivery, Lateness, Recorder, Results, Stalls, Timeline};
use tcpslice_core::units::{Data, Time};

use super::experiment::Stream;
use super::probe::Probe;
use super::traffic::Log;

/// Of one source port.
struct Count {
    flow: usize,
    arrived: u64,
    /// Once it has been refused, its losses are not held against the run.
    was_always_promised: bool,
    /// Its sender is tcpslice's.
    can_borrow: bool,
    conduct: Conduct,
    /// The time of the latest send, and whether it kept to the terms.
    latest_send: (Nanos, bool),
}

pub struct Tally<'a> {
    network: &'a Network,
    timeline: &'a Timeline,
    recorder: Recorder<'a>,
    start: Nanos,
    counts: FxHashMap<u16, Count>,
    /// By flow.
    recorded_up_to: Vec<Nanos>,
    pub latest_arrival: Nanos,
    /// Late packets by the machine's clock, each with its segments.
    unjudged: VecDeque<(Lateness, u32)>,
    late_in_stalls: u64,
}

/// A shaper lets a frame go when its first bit is due, and a virtual cable carries it in no time.
/// On a real link it arrives with its last bit.
fn wire_time(network: &Network, flow: &ListedFlow, frame: Data) -> Nanos {
    let rated = flow.route.path.rated.iter();
    rated.map(|&link| frame / network.links[link].rate).sum::<Time>().nanos()
}

impl<'a> Tally<'a> {
    pub fn new(
        network: &'a Network,
        timeline: &'a Timeline,
        streams: &[Stream],
        cc: &str,
        start: Nanos,
    ) -> Self {
        let can_borrow = |flow: &ListedFlow| {
            cc == ALGORITHM
                && flow.protocol == Protocol::Tcp
                && !network.nodes[flow.route.from].is_unmanaged
        };
        let count = |flow: usize| Count {
            flow,
            arrived: 0,
            was_always_promised: true,
            can_borrow: can_borrow(&network.flows[flow]),
            conduct: Conduct::of(network, &network.flows[flow]),
            latest_send: (Nanos(0), true),
        };
        let counts = (0..network.flows.len())
            .flat_map(|flow| streams[flow].ports.iter().map(move |&port| (port, count(flow))));
        Self {
            network,
            timeline,
            recorder: Recorder::new(network, timeline),
            start,
            counts: counts.collect(),
            recorded_up_to: vec![Nanos(0); network.flows.len()],
            latest_arrival: start,
            unjudged: VecDeque::new(),
            late_in_stalls: 0,
        }
    }

    pub fn drain(&mut self, probe: &mut Probe) {
        while let Some(arrival) = probe.next_arrival() {
            self.add(&arrival);
        }
    }

    /// Holds the late packets that arrived before `until` against the stalls.
    pub fn judge(&mut self, stalls: Option<&Stalls>, until: Nanos) {
        while let Some((late, segments)) = self.unjudged.pop_front_if(|it| it.0.arrived < until) {
            if stalls.is_some_and(|stalls| stalls.explain(late)) {
                self.late_in_stalls += u64::from(segments);
            }
        }
    }

    fn add(&mut self, arrival: &Arrival) {
        let Some(count) = self.counts.get_mut(&(arrival.source_port as u16)) else { return };
        let (flow, Arrival { segments, bytes, .. }) = (count.flow, *arrival);
        let frame = Data::from_bytes(bytes / segments.max(1));
        let on_the_wire = wire_time(self.network, &self.network.flows[flow], frame);
        let sent = Nanos(arrival.sent_ns).since(self.start);
        let arrived = Nanos(arrival.arrived_ns).since(self.start) + on_the_wire;
        self.latest_arrival = self.latest_arrival.max(Nanos(arrival.arrived_ns));

        if sent > count.latest_send.0 {
            let keeps_terms = count.conduct.keeps_terms(arrival.send_bytes, sent, true);
            count.latest_send = (sent, keeps_terms);
        }
        let ecn = Ecn(arrival.ecn as u8);
        let is_borrowed = count.can_borrow && !count.latest_send.1 && arrival.is_uncovered != 0;
        let promised =
            self.timeline.plan_at(self.network, flow, sent).is_some_and(|plan| plan.admitted);
        count.conduct.note_arrival(sent, arrived);
        count.arrived += u64::from(segments);
        count.was_always_promised &= promised;

        // Two CPUs can report out of order. The delay stays exact; the packet counts a little later.
        let behind = self.recorded_up_to[flow].since(arrived);
        self.recorded_up_to[flow] = arrived + behind;
        let (sent, arrived, marked) = (sent + behind, arrived + behind, ecn == Ecn::CE);
        let delivery = Delivery { flow, sent, arrived, segments, bytes, marked, promised };
        if promised && is_borrowed {
            self.recorder.record_borrowed(delivery);
        } else {
            let (sent, arrived) = (Nanos(arrival.sent_ns), Nanos(arrival.arrived_ns));
            let late = self.recorder.lateness(&delivery).map(|it| Lateness { sent, arrived, ..it });
            self.unjudged.extend(late.map(|late| (late, segments)));
            self.recorder.record(delivery);
        }
    }

    fn add_messages(&mut self, log: &Log) {
        for (port, written) in &log.written {
            let Some(index) = self.counts.get(port).map(|count| count.flow) else { continue };
            let flow = &self.network.flows[index];
            let size = flow.writes.map_or(Data::ZERO, |writes| writes.size);
            let on_the_wire =
                wire_time(self.network, flow, size.min(self.network.control.max_packet));
            let mut read = log.read.get(port).into_iter().flatten();
            for &written in written {
                let arrived = read
                    .next()
                    .copied()
                    .flatten()
                    .map(|read| Nanos(read).since(self.start) + on_the_wire);
                self.recorder.record_message(index, Nanos(written).since(self.start), arrived);
            }
        }
    }

    pub fn finish(mut self, probe: &Probe, log: &Log) -> Results {
        self.add_messages(log);
        let missing = |(&port, count): (&u16, &Count)| {
            probe.segments_sent_from(port).saturating_sub(count.arrived)
        };
        let lost: u64 =
            self.counts.iter().filter(|(_, count)| count.was_always_promised).map(missing).sum();
        Results {
            packets: self.counts.keys().map(|&port| probe.segments_sent_from(port)).sum(),
            lost_packets: lost.saturating_sub(probe.unmeasured()),
            unmeasured_packets: probe.unmeasured(),
            late_in_stalls: self.late_in_stalls,
            ..self.recorder.finish()
        }
    }
}
