//! Turns delivered packets into [`Results`].
//!
//! A packet's bytes count evenly from its arrival to the next one's. A slow flow has only a few
//! packets in a window, and counting them whole would make its rate jump by more than 5%.

use std::ops::Range;

use tcpslice_common::units::Nanos;

use super::messages::MessageLog;
use super::spread::Spread;
use super::timeline::{Timeline, WINDOW};
use super::{Delays, Lateness, Phase, PhaseFlow, Results, Sample, Series};
use crate::network::{Keyword, Network};
use crate::plan::{PlannedFlow, Total, jain_index};
use crate::units::{Data, Rate, Time};

const SETTLED_WITHIN: f64 = 0.05;
/// A longer gap is a pause, not a slow rate.
const LONGEST_SPREAD: Nanos = Nanos::from_millis(500);
/// A rate is judged against `min_rate` only over enough time for a start to be over, and for this
/// many packets.
const LEAST_JUDGED: (Time, f64) = (Time(0.5), 40.0);

#[derive(Clone, Copy, Debug)]
pub struct Delivery {
    /// Into [`Network::flows`].
    pub flow: usize,
    /// Both from the start of the run.
    pub sent: Nanos,
    pub arrived: Nanos,
    pub segments: u32,
    pub bytes: u32,
    pub marked: bool,
    pub promised: bool,
}

#[derive(Clone, Copy, Default)]
struct Counts {
    data: Data,
    /// The part that fell into the second half of the phase.
    later_data: Data,
    worst_delay: Option<Nanos>,
    segments: u64,
    marked: u64,
}

struct Track {
    windows: Range<usize>,
    counts: Vec<Counts>,
    promise: Nanos,
    /// The window of the latest arrival.
    cursor: usize,
    /// The latest arrival, its size, and the gap before it.
    unspread: Option<(Nanos, Data, Nanos)>,
    /// The phases that are over, from the flow's first.
    finished: Vec<Delays>,
    current: Delays,
    in_phase: Spread,
    in_phase_with_borrowed: Spread,
    in_run: Spread,
    messages: MessageLog,
}

pub struct Recorder<'a> {
    network: &'a Network,
    timeline: &'a Timeline,
    tracks: Vec<Track>,
}

impl<'a> Recorder<'a> {
    pub fn new(network: &'a Network, timeline: &'a Timeline) -> Self {
        let tracks = network.flows.iter().map(|flow| {
            let windows =
                timeline.windows_within(flow.route.start.nanos(), flow.route.stop.nanos());
            Track {
                counts: vec![Counts::default(); windows.len()],
                promise: network.slices[flow.slice].delay.nanos(),
                cursor: windows.start,
                unspread: None,
                finished: Vec::new(),
                current: Delays::default(),
                in_phase: Spread::default(),
                in_phase_with_borrowed: Spread::default(),
                in_run: Spread::default(),
                messages: MessageLog::default(),
                windows,
            }
        });
        Self { network, timeline, tracks: tracks.collect() }
    }

    /// Each flow's deliveries must come in order of arrival.
    pub fn record(&mut self, delivery: Delivery) {
        self.take_in(delivery, false);
    }

    /// For a packet that no grant covered, and whose sender had left its terms: see
    /// [`super::Conduct`].
    pub fn record_borrowed(&mut self, delivery: Delivery) {
        self.take_in(delivery, true);
    }

    /// `None` if [`Self::record`] would not count it as late.
    pub fn lateness(&self, delivery: &Delivery) -> Option<Lateness> {
        self.tracks.get(delivery.flow).filter(|track| !track.windows.is_empty())?.lateness(delivery)
    }

    /// Both times count from the start of the run.
    pub fn record_message(&mut self, flow: usize, written: Nanos, arrived: Option<Nanos>) {
        let Some(track) = self.tracks.get_mut(flow) else { return };
        let Some(phase) = self.timeline.phase_at(self.network, flow, written) else { return };
        let listed = &self.network.flows[flow];
        let is_promised =
            self.network.slices[listed.slice].messages_along(&listed.route.path).is_some();
        let took = arrived.map(|arrived| arrived.since(written));
        track.messages.add(phase, took, is_promised.then_some(track.promise));
    }

    fn take_in(&mut self, delivery: Delivery, is_borrowed: bool) {
        let Some(track) =
            self.tracks.get_mut(delivery.flow).filter(|track| !track.windows.is_empty())
        else {
            return;
        };
        let (windows, mut size) = (&self.timeline.windows, Data::from_bytes(delivery.bytes));
        let mut gap = Nanos(0);
        if let Some((since, data, earlier_gap)) = track.unspread {
            gap = delivery.arrived.since(since).min(LONGEST_SPREAD);
            if gap == Nanos(0) {
                (size, gap) = (size + data, earlier_gap);
            } else {
                track.spread(self.timeline, since..since + gap, data);
            }
        }
        track.unspread = Some((delivery.arrived, size, gap));
        while track.cursor + 1 < track.windows.end
            && windows[track.cursor].span.end <= delivery.arrived
        {
            track.cursor += 1;
            if windows[track.cursor].phase != windows[track.cursor - 1].phase {
                track.end_phase();
            }
        }
        let (delay, segments) =
            (delivery.arrived.since(delivery.sent), u64::from(delivery.segments));
        let counts = &mut track.counts[track.cursor - track.windows.start];
        counts.segments += segments;
        counts.marked += if delivery.marked { segments } else { 0 };
        track.current.packets += segments;
        track.in_phase_with_borrowed.add(delay, segments);
        if is_borrowed {
            track.current.borrowed_packets += segments;
            return;
        }
        counts.worst_delay = counts.worst_delay.max(Some(delay));
        track.current.late_packets += track.lateness(&delivery).map_or(0, |_| segments);
        track.in_phase.add(delay, segments);
        track.in_run.add(delay, segments);
    }

    /// The caller adds what only it knows: losses, background traffic, and where the run took place.
    pub fn finish(mut self) -> Results {
        for track in &mut self.tracks {
            if let Some((since, data, gap)) = track.unspread {
                track.spread(self.timeline, since..since + gap.max(Nanos(1)), data);
            }
            track.end_phase();
            track.messages.finish();
        }
        let phases: Vec<Phase> =
            (0..self.timeline.phases.len()).map(|phase| self.phase(phase)).collect();
        let total = |count: fn(&PhaseFlow) -> u64| {
            phases.iter().flat_map(|phase| &phase.flows).map(count).sum()
        };
        let control = &self.network.control;
        Results {
            cc: tcpslice_common::abi::ALGORITHM.to_owned(),
            mode: control.mode.word(),
            bound: control.bound.word(),
            sound: control.bound.is_sound(),
            duration_s: self.timeline.duration,
            packets: total(|flow| flow.delays.packets),
            late_packets: total(|flow| flow.delays.late_packets),
            borrowed_packets: total(|flow| flow.delays.borrowed_packets),
            messages: total(|flow| flow.message_times.messages),
            late_messages: total(|flow| flow.message_times.late_messages),
            series: (0..self.tracks.len()).map(|flow| self.series(flow)).collect(),
            phases,
            ..Results::default()
        }
    }

    fn optimum(&self, planned: &PlannedFlow) -> Option<Rate> {
        planned.admitted.then(|| planned.rate_bps.min(self.network.flows[planned.index].demand))
    }

    fn phase(&self, index: usize) -> Phase {
        let stretch = &self.timeline.phases[index];
        let half = Time::from(stretch.span.end.since(stretch.span.start)) * 0.5;
        let counts = |flow: usize, window: usize| {
            let track = &self.tracks[flow];
            window
                .checked_sub(track.windows.start)
                .and_then(|at| track.counts.get(at))
                .copied()
                .unwrap_or_default()
        };
        let flows = stretch.plan.flows.iter().map(|planned| {
            let (track, flow) = (&self.tracks[planned.index], &self.network.flows[planned.index]);
            let first_phase =
                self.timeline.windows.get(track.windows.start).map_or(0, |window| window.phase);
            let rate = stretch
                .windows
                .clone()
                .map(|window| counts(planned.index, window).later_data)
                .sum::<Data>()
                / half;
            let slice = &self.network.slices[flow.slice];
            let owed = slice.min_rate.min(flow.demand);
            let is_judged = planned.admitted
                && flow.on_off.is_none()
                && flow.writes.is_none()
                && half >= LEAST_JUDGED.0.max(slice.burst * LEAST_JUDGED.1 / owed);
            PhaseFlow {
                name: planned.name.clone(),
                slice: planned.slice.clone(),
                admitted: planned.admitted,
                reason: planned.reason.clone(),
                rate_bps: rate,
                optimum_bps: self.optimum(planned),
                promised_delay_s: planned.promised_delay_s,
                delay_bound_s: planned.delay_bound_s,
                risk: planned.risk,
                delays: index
                    .checked_sub(first_phase)
                    .and_then(|at| track.finished.get(at))
                    .copied()
                    .unwrap_or_default(),
                message_times: track.messages.of_phase(index),
                starved: is_judged && rate < owed * (1.0 - SETTLED_WITHIN),
            }
        });
        let flows: Vec<PhaseFlow> = flows.collect();
        let shares = stretch.plan.flows.iter().zip(&flows).map(|(planned, measured)| {
            let flow = &self.network.flows[planned.index];
            (flow.slice, &**flow.path_at(stretch.span.start.into()), measured.rate_bps)
        });
        let totals = Total::of(self.network, shares).into_values().collect();
        let is_settled = |window: &usize| {
            let is_near = |planned: &PlannedFlow| {
                let rate = counts(planned.index, *window).data / Time::from(WINDOW);
                self.optimum(planned)
                    .is_none_or(|optimum| (rate / optimum - 1.0).abs() <= SETTLED_WITHIN)
            };
            // Whole messages make a window's rate jump.
            let is_steady = |flow: &&PlannedFlow| self.network.flows[flow.index].writes.is_none();
            stretch.plan.flows.iter().filter(is_steady).all(is_near)
        };
        let is_whole =
            |window: &usize| self.timeline.windows[*window].span.start + WINDOW <= stretch.span.end;
        let settled = stretch.windows.clone().rev().filter(is_whole).take_while(is_settled).last();
        Phase {
            start_s: stretch.span.start.into(),
            end_s: stretch.span.end.into(),
            settle_s: settled.map(|window| {
                self.timeline.windows[window].span.start.since(stretch.span.start).into()
            }),
            jain_index: jain_index(
                flows.iter().filter(|flow| flow.admitted).map(|flow| flow.rate_bps),
            ),
            flows,
            totals,
        }
    }

    fn series(&self, flow: usize) -> Series {
        let track = &self.tracks[flow];
        let samples = self.timeline.windows[track.windows.clone()].iter().zip(&track.counts).map(
            |(window, counts)| {
                let planned = self.timeline.planned(window.phase, flow);
                let mark_share =
                    (counts.segments > 0).then(|| counts.marked as f64 / counts.segments as f64);
                let slice = &self.network.slices[self.network.flows[flow].slice];
                Sample {
                    start: window.span.start.into(),
                    end: window.span.end.into(),
                    rate: counts.data / Time::from(window.span.end.since(window.span.start)),
                    optimum: planned.and_then(|planned| self.optimum(planned)),
                    worst_delay: counts.worst_delay.map(Time::from),
                    bound: planned.and_then(|planned| planned.delay_bound_s),
                    mark_share,
                    price: mark_share
                        .map(|it| slice.price_of_marks(it))
                        .filter(|it| it.is_finite()),
                }
            },
        );
        Series {
            name: self.network.flows[flow].name.clone(),
            promised_delay: track.promise.into(),
            samples: samples.collect(),
            distribution: track.in_run.distribution(),
            message_distribution: track.messages.distribution(),
        }
    }
}

impl Track {
    fn lateness(&self, &Delivery { sent, arrived, promised, .. }: &Delivery) -> Option<Lateness> {
        let by = arrived.since(sent).since(self.promise);
        (promised && by > Nanos(0)).then_some(Lateness { sent, arrived, by })
    }

    fn spread(&mut self, timeline: &Timeline, over: Range<Nanos>, data: Data) {
        let rate = data / Time::from(over.end.since(over.start));
        for index in self.cursor..self.windows.end {
            let window = &timeline.windows[index];
            if window.span.start >= over.end {
                break;
            }
            let phase = &timeline.phases[window.phase].span;
            let (start, end) = (window.span.start.max(over.start), window.span.end.min(over.end));
            let middle = Nanos(phase.start.0.midpoint(phase.end.0));
            let counts = &mut self.counts[index - self.windows.start];
            counts.data += rate * Time::from(end.since(start));
            counts.later_data += rate * Time::from(end.since(start.max(middle)));
        }
    }

    fn end_phase(&mut self) {
        let mut delays = std::mem::take(&mut self.current);
        [delays.delay_p50_s, delays.delay_p99_s, delays.delay_max_s] = self.in_phase.take();
        [_, delays.delay_with_borrowed_p99_s, delays.delay_with_borrowed_max_s] =
            self.in_phase_with_borrowed.take();
        self.finished.push(delays);
    }
}
