//! Searches random networks for the phases at which senders do most harm. The networks have overheads,
//! latencies, parallel ways, ways round a rated link, levels and messages. As in `soundness`, the
//! links are modelled apart from the simulator's.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use tcpslice_core::network::{ListedFlow, shaper};
use tcpslice_core::units::Data;

use crate::*;

const PICOS: f64 = 1e12;
const TRIES: usize = 40;
/// Senders begin around this time, and stop after `SENDS_FOR`.
const MEETING: f64 = 0.05;
const SENDS_FOR: f64 = 0.008;
const MOST_PACKETS: usize = 400;

/// A line of rated links from `aN` to `bN`. From each `bN` the next `aN` is reached directly or
/// through `xN`, and `yN` may lead round the rated link.
fn random_network(dice: &mut Dice) -> String {
    let hops = 1 + dice.below(4);
    let (mut routers, mut links, mut has_way) = (vec![format!("a{hops}")], String::new(), vec![]);
    let mut cable = |a: &str, b: &str, keys: &str| {
        writeln!(links, "{{ ends = ['{a}', '{b}']{keys} }},").unwrap();
    };
    let latency = |dice: &mut Dice| format!(", latency = '{}us'", dice.pick(&[0, 0, 300, 2000]));
    for hop in 0..hops {
        let [a, b, x, y] = ["a", "b", "x", "y"].map(|name| format!("{name}{hop}"));
        let (rate, overhead) = (dice.pick(&[90, 100, 100, 1000]), dice.pick(&[0, 0, 24, 60]));
        cable(&a, &b, &format!(", rate = '{rate}mbit', overhead = '{overhead}B'{}", latency(dice)));
        let next = format!("a{}", hop + 1);
        cable(&b, &next, &latency(dice));
        has_way.push([dice.below(3) == 0, dice.below(6) == 0]);
        for (middle, [from, to], is_there) in
            [(&x, [&b, &next], has_way[hop][0]), (&y, [&a, &b], has_way[hop][1])]
        {
            if is_there {
                cable(from, middle, &if *middle == x { latency(dice) } else { String::new() });
                cable(middle, to, "");
            }
        }
        routers.extend([a, b, x, y]);
    }
    let hosts: Vec<String> = (0..=hops).map(|at| format!("h{at}")).collect();
    (0..=hops).for_each(|at| cable(&hosts[at], &format!("a{at}"), &latency(dice)));
    let mut text = format!("hosts = {hosts:?}\nrouters = {routers:?}\nlinks = [\n{links}]\n");
    writeln!(text, "control = {{ levels = {} }}", dice.pick(&[1, 1, 4])).unwrap();
    for slice in 0..2 + dice.below(3) {
        let (has_messages, count) = (dice.below(3) == 0, dice.pick(&[1, 1, 30, 100]));
        let rate = if count == 1 { dice.between(1.0, 25.0) } else { dice.between(0.1, 0.3) };
        let delay = dice.pick(&[25, 50, 100]);
        writeln!(text, "[slices.s{slice}]\ndelay = '{delay}ms'\nmin_rate = '{rate}mbit'").unwrap();
        writeln!(text, "max_rate = '{}mbit'", if has_messages { 1e4 } else { rate }).unwrap();
        let (size, at_once) = (dice.pick(&[100, 1400, 16_000]), 1 + dice.below(4));
        if has_messages {
            let per_second = dice.between(1e5, 3e6) / f64::from(size + 200);
            let keys = format!("size = '{size}B', at_once = {at_once}, per_second = {per_second}");
            writeln!(text, "messages = {{ {keys} }}").unwrap();
        }
        for flow in 0..1 + dice.below(2) {
            let from = dice.pick(&[0, 1]) * dice.below(hops);
            let to = hops - dice.pick(&[0, 1]) * dice.below(hops - from);
            let (mut path, mut round) = (vec![format!("h{from}")], None);
            for (hop, [has_parallel, has_bypass]) in has_way.iter().enumerate().take(to).skip(from)
            {
                path.extend([format!("a{hop}"), format!("b{hop}")]);
                round = round.or(has_bypass.then(|| (path.len() - 1, format!("y{hop}"))));
                path.extend((*has_parallel && dice.below(2) == 0).then(|| format!("x{hop}")));
            }
            path.extend([format!("a{to}"), format!("h{to}")]);
            writeln!(text, "[[flows]]\nname = 's{slice}f{flow}'\nslice = 's{slice}'").unwrap();
            writeln!(text, "from = 'h{from}'\nto = 'h{to}'\npath = {path:?}").unwrap();
            if has_messages {
                writeln!(text, "message = '{size}B'").unwrap();
                continue;
            }
            writeln!(text, "count = {count}").unwrap();
            if let Some((at, router)) = round.filter(|_| dice.below(2) == 0) {
                path.insert(at, router);
                writeln!(text, "reroute = {{ at = '0s', path = {path:?} }}").unwrap();
            }
        }
    }
    text
}

/// What the search varies: for each line of `[[flows]]` its start and its frames, and all else by a seed.
#[derive(Clone)]
struct Phases {
    lines: Vec<(f64, f64)>,
    seed: u64,
}

struct Trial {
    network: Network,
    /// The admitted flows, each with its line, its rate and its bound.
    flows: Vec<(ListedFlow, usize, f64, f64)>,
}

/// Its flow, its bits, and when it was sent.
type Frame = (usize, u64, u64);

impl Trial {
    fn new(text: &str, bound: Bound) -> Self {
        let network = under(bound, text);
        let admitted = Plan::new(&network, None).flows.into_iter().filter(|flow| flow.admitted);
        let flows = admitted.map(|it| {
            let digit = |at: usize| usize::from(it.name.as_bytes()[at] - b'0');
            let (line, bound) = (2 * digit(1) + digit(3), it.bound_without_spare_s.unwrap());
            (network.flows[it.index].clone(), line, it.rate_bps.0, bound.0)
        });
        Self { flows: flows.collect(), network }
    }

    fn links_of(&self, flow: usize) -> &[usize] {
        let flow = &self.flows[flow].0;
        &flow.reroute.as_ref().map_or(&flow.route.path, |it| &it.path).links
    }

    /// A start with which one of the line's flows meets the others at one of its links.
    fn draw(&self, line: usize, dice: &mut Dice) -> (f64, f64) {
        let flow = self.flows.iter().position(|flow| flow.1 == line);
        let links = flow.map_or(&[][..], |flow| self.links_of(flow));
        let before = links.iter().take(dice.below(links.len() + 1));
        let lead: f64 = before.map(|&link| self.network.links[link].latency.0).sum();
        let start = MEETING - lead + dice.pick(&[0.0, 2e-4, 4e-3]) * dice.between(-1.0, 1.0);
        (start, dice.pick(&[1518.0, 1518.0, 64.0]) * 8.0)
    }

    /// Each sender empties its bucket, and then keeps to its rate.
    fn frames(&self, phases: &Phases, dice: &mut Dice) -> Vec<Frame> {
        let (control, mut frames) = (&self.network.control, Vec::new());
        let (full, overhead) = (control.max_packet.0, control.overhead.0);
        for (index, &(ref flow, line, rate, _)) in self.flows.iter().enumerate() {
            let (slice, (start, bits)) = (&self.network.slices[flow.slice], phases.lines[line]);
            let mut send = |flow: usize, bits: f64, after: f64| {
                frames.push((flow, bits as u64, ((start + after) * PICOS).ceil() as u64));
            };
            let Some(messages) = slice.messages else {
                let charged = (bits + overhead) * full / (full + overhead);
                let times =
                    (1..MOST_PACKETS).map(|it| (charged * it as f64 - slice.burst.0) / rate);
                times
                    .take_while(|it| *it < SENDS_FOR)
                    .for_each(|it| send(index, bits, it.max(0.0)));
                continue;
            };
            // Its first flow writes for all of the slice's.
            let own = (0..self.flows.len()).filter(|&it| self.flows[it].0.slice == flow.slice);
            let own: Vec<usize> = own.collect();
            let times = (1..MOST_PACKETS as u32)
                .map(|it| f64::from(it.saturating_sub(messages.at_once)) / messages.per_second);
            for after in times.take_while(|it| own[0] == index && *it < SENDS_FOR) {
                let (writer, mut left) = (dice.pick(&own), messages.size.0);
                while left > 0.0 {
                    send(writer, left.min(1400.0 * 8.0) + 118.0 * 8.0, after);
                    left -= 1400.0 * 8.0;
                }
            }
        }
        frames
    }

    /// The largest ratio of a packet's delay to its bound. Flows that have left their path have none.
    fn worst_ratio(&self, phases: &Phases) -> f64 {
        let (network, mut dice) = (&self.network, Dice::new(phases.seed));
        let (frames, full) = (self.frames(phases, &mut dice), network.control.max_packet.0);
        let wire_time = |link: usize, bits: f64| {
            let (rate, overhead) = (network.links[link].rate.0, network.links[link].overhead.0);
            ((bits + overhead) * full / (full + overhead) / rate * PICOS) as u64
        };
        // A link is a wire, or a token bucket that can be so far ahead of one.
        let ahead = network.links.iter().map(|link| {
            (dice.pick(&[0.0, 1.0]) * (shaper::burst(link.rate, Data(full)) / link.rate).0 * PICOS)
                as u64
        });
        let ahead: Vec<u64> = ahead.collect();
        let arrivals = frames.iter().enumerate().map(|(it, frame)| (frame.2, Some((it, 0)), 0));
        let mut events: BinaryHeap<_> = arrivals.map(Reverse).collect();
        let mut queues = vec![BinaryHeap::new(); ahead.len()];
        let (mut is_busy, mut free_at) = (vec![false; ahead.len()], vec![0; ahead.len()]);
        let mut worst = 0.0_f64;
        // A link's event without a packet means that it can take the next.
        while let Some(Reverse((now, arrival, mut link))) = events.pop() {
            if let Some((frame, hop)) = arrival {
                let (flow, _, sent) = frames[frame];
                let (listed, .., bound) = &self.flows[flow];
                let Some(&next) = self.links_of(flow).get(hop) else {
                    let ratio = (now - sent) as f64 / PICOS / bound;
                    worst = worst.max(if listed.reroute.is_none() { ratio } else { 0.0 });
                    continue;
                };
                link = next;
                if !network.links[link].is_rated() {
                    let latency = (network.links[link].latency.0 * PICOS) as u64;
                    events.push(Reverse((now + latency, Some((frame, hop + 1)), 0)));
                    continue;
                }
                queues[link].push(Reverse((network.slices[listed.slice].level, now, frame, hop)));
                if std::mem::replace(&mut is_busy[link], true) {
                    continue;
                }
                // Another class has emptied the bucket, and has one more frame under way.
                if free_at[link] <= now && dice.below(3) > 0 {
                    free_at[link] = now + ahead[link] + wire_time(link, full);
                    events.push(Reverse((free_at[link] - ahead[link], None, link)));
                    continue;
                }
            }
            is_busy[link] = !queues[link].is_empty();
            if let Some(Reverse((.., frame, hop))) = queues[link].pop() {
                free_at[link] = free_at[link].max(now) + wire_time(link, frames[frame].1 as f64);
                let left = now.max(free_at[link].saturating_sub(ahead[link]));
                let latency = (network.links[link].latency.0 * PICOS) as u64;
                events.push(Reverse((left + latency, Some((frame, hop + 1)), 0)));
                events.push(Reverse((left, None, link)));
            }
        }
        worst
    }

    /// Changes one thing at a time, and keeps what makes a packet later.
    fn search(&self, dice: &mut Dice) -> f64 {
        let mut best =
            Phases { lines: (0..8).map(|line| self.draw(line, dice)).collect(), seed: 0 };
        let mut worst = self.worst_ratio(&best);
        let mut lines: Vec<usize> = self.flows.iter().map(|flow| flow.1).collect();
        lines.dedup();
        for attempt in (1..TRIES).filter(|_| !lines.is_empty()) {
            let (mut next, line) = (best.clone(), dice.pick(&lines));
            match dice.below(4) {
                0 => next.seed = attempt as u64,
                _ => next.lines[line] = self.draw(line, dice),
            }
            let ratio = self.worst_ratio(&next);
            if ratio >= worst {
                (best, worst) = (next, ratio);
            }
        }
        worst
    }
}

/// `PHASE_SEEDS=0..2000 cargo test worst_phase` searches further.
#[test]
fn no_phase_passes_a_bound_and_some_come_close() {
    let mut closest = 0.0_f64;
    for seed in seeds("PHASE_SEEDS", 0..150) {
        let mut dice = Dice::new(seed);
        let text = random_network(&mut dice);
        let bound = dice.pick(&[Bound::Fifo, Bound::Fifo, Bound::Fifo, Bound::Blind]);
        let ratio = Trial::new(&text, bound).search(&mut dice);
        assert!(ratio <= 1.0 + 1e-6, "seed {seed}: {ratio} of the {bound:?} bound in\n{text}");
        closest = closest.max(ratio);
    }
    assert!(closest > 0.99, "{closest}");
}
