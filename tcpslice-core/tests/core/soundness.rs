//! Releases worst-case bursts into random networks, and compares every packet with its bound. The
//! links here are modelled apart from the simulator's, so that the two cannot share a mistake.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use tcpslice_core::network::{Bound, Network};
use tcpslice_core::plan::Plan;

use crate::*;

const PICOS: f64 = 1e12;
const SEEDS: u64 = 150;
const RELEASES: usize = 12;

fn random_network(dice: &mut Dice, bound: Bound, levels: u32) -> Network {
    let routers = 3 + dice.below(3);
    // Bursts grow most where a crowded fast link feeds a slow one, which chance seldom builds.
    let is_funnel = dice.below(2) == 0;
    let mut text = dice.topology(routers, if is_funnel { &[100] } else { &[100, 100, 200, 1000] });
    if is_funnel {
        text = text.replacen("100mbit", "1000mbit", 1);
        for (name, slice, from, to, count) in [
            ("crowd", "thin", 0, 1, 100 + dice.below(200)),
            ("through", "thick", 0, 2, 1),
            ("late", "thin", 1, 2, 1),
        ] {
            text += &format!(
                "[[flows]]\nname = '{name}'\nslice = '{slice}'\nfrom = 'h{from}'\nto = 'h{to}'\ncount = {count}\n"
            );
        }
    }
    text += &format!("[control]\nlevels = {levels}\n");
    for (name, rate, packets) in [
        ("thin", 0.5, 1),
        ("thick", dice.between(20.0, 60.0), 1),
        ("bursty", 5.0, 2 + dice.below(6)),
    ] {
        let delay = if levels == 1 { 10 } else { dice.pick(&[10, 20, 40]) };
        text += &format!(
            "[slices.{name}]\ndelay = '{delay}s'\nmin_rate = '{rate}mbit'\nmax_rate = '{rate}mbit'\nburst = '{}B'\n",
            packets * 1518
        );
    }
    for flow in 0..if is_funnel { dice.below(3) } else { 4 + dice.below(10) } {
        let slice = dice.pick(&["thin", "thin", "thick", "thick", "bursty"]);
        text += &dice.flow(&format!("f{flow}"), slice, routers);
        text += &format!(
            "count = {}\n",
            if slice == "thin" { dice.pick(&[1, 1, 1, 8, 150]) } else { 1 }
        );
    }
    under(bound, &text)
}

/// The largest ratio of a packet's delay to its bound. Each flow empties its bucket at its release
/// and then keeps to its rate. The flows of one line of the file are released together.
fn worst_ratio(network: &Network, plan: &Plan, dice: &mut Dice, is_fifo: bool) -> f64 {
    let flows: Vec<_> = plan.flows.iter().filter(|flow| flow.admitted).collect();
    let (packet, horizon) = (network.control.max_packet, dice.pick(&[2e-4, 2e-3, 4e-3]));
    let (mut events, mut ranks, mut release, mut line) = (BinaryHeap::new(), Vec::new(), 0.0, "");
    for (index, flow) in flows.iter().enumerate() {
        let own_line = flow.name.split('.').next().unwrap();
        if std::mem::replace(&mut line, own_line) != own_line {
            release = dice.pick(&[0.0, 1.0]) * dice.between(0.0, horizon);
        }
        let slice = &network.slices[network.flows[flow.index].slice];
        ranks.push((slice.level, if is_fifo { 0 } else { dice.below(4) }));
        let burst = slice.burst;
        let times = (1..).map(|count| {
            release + ((packet * f64::from(count) - burst) / flow.rate_bps).0.max(0.0)
        });
        for time in
            times.take_while(|time| *time < horizon + 6e-3).map(|time| (time * PICOS).ceil() as u64)
        {
            events.push(Reverse((time, Some((dice.below(1_000), index, 0, time)), 0)));
        }
    }
    // A link's event without a packet means that its wire has come free.
    let (mut queues, mut busy, mut worst) =
        (vec![BinaryHeap::new(); network.links.len()], vec![false; network.links.len()], 0.0_f64);
    while let Some(Reverse((now, arrival, mut link))) = events.pop() {
        let wire_time = |link: usize| ((packet / network.links[link].rate).0 * PICOS) as u64;
        if let Some((tie, flow, hop, sent)) = arrival {
            let Some(&next) = network.flows[flows[flow].index].route.path.rated.get(hop) else {
                worst = worst.max(
                    (now - sent) as f64 / PICOS / flows[flow].bound_without_spare_s.unwrap().0,
                );
                continue;
            };
            link = next;
            queues[link].push(Reverse((ranks[flow], now, tie, flow, hop, sent)));
            if std::mem::replace(&mut busy[link], true) {
                continue;
            }
            // Another class's packet has just got onto the idle wire. The paper has no such traffic.
            if plan.sound && dice.below(3) > 0 {
                events.push(Reverse((now + wire_time(link), None, link)));
                continue;
            }
        }
        busy[link] = !queues[link].is_empty();
        if let Some(Reverse((.., tie, flow, hop, sent))) = queues[link].pop() {
            events.push(Reverse((now + wire_time(link), Some((tie, flow, hop + 1, sent)), 0)));
            events.push(Reverse((now + wire_time(link), None, link)));
        }
    }
    worst
}

fn search(bound: Bound, levels: u32) -> (f64, u64) {
    let ratios = (0..SEEDS).map(|seed| {
        let mut dice = Dice::new(seed);
        let network = random_network(&mut dice, bound, levels);
        let plan = Plan::new(&network, None);
        (
            (0..RELEASES)
                .map(|_| worst_ratio(&network, &plan, &mut dice, bound != Bound::Blind))
                .fold(0.0, f64::max),
            seed,
        )
    });
    ratios.max_by(|a, b| a.0.total_cmp(&b.0)).unwrap()
}

#[test]
fn no_packet_exceeds_a_sound_bound_and_some_come_close() {
    for (bound, levels) in
        [(Bound::Fifo, 1), (Bound::Blind, 1), (Bound::Fifo, 4), (Bound::Blind, 4)]
    {
        let (ratio, seed) = search(bound, levels);
        assert!(
            (0.99..=1.0 + 1e-6).contains(&ratio),
            "{bound:?}, {levels} levels, seed {seed}: {ratio} of the bound"
        );
    }
}

#[test]
fn the_same_search_breaks_the_papers_bound() {
    let (ratio, _) = search(Bound::Paper, 1);
    assert!(ratio > 1.05, "{ratio}");
}
