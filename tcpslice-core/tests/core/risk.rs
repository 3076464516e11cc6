//! Slices with a `risk`, against exact queues and against chance.

use tcpslice_core::calculus::Method;
use tcpslice_core::units::Rate;

use crate::fleet::Fleet;
use crate::*;

const FRAME_BITS: f64 = 1518.0 * 8.0;

fn admitted(plan: &Plan) -> usize {
    plan.flows.iter().filter(|flow| flow.admitted).count()
}

#[test]
fn a_risk_admits_ten_times_the_crowd_and_a_refusal_says_so() {
    let (likely, worst) = (plan(CROWD), plan(&CROWD.replace("risk = 1e-6", "")));
    assert!(admitted(&likely) >= 800 && admitted(&worst) == 81, "{}", admitted(&likely));
    assert_eq!(
        (likely.flows[0].risk, likely.flows[0].method),
        (Some(1e-6), Some(Method::Statistical))
    );
    assert_eq!(
        (worst.flows[0].risk, worst.flows[899].fit_at_risk),
        (None, Some(admitted(&likely)))
    );
    let offer = format!(
        "with risk = 1e-6, {} connections of its slice would fit on its path, instead of 81",
        admitted(&likely)
    );
    assert!(worst.flows[899].reason.as_ref().unwrap().ends_with(&offer));
    assert!(likely.flows[899].reason.as_ref().unwrap().contains("at a risk of 1e-6"));
    assert!(admitted(&Plan::new(&under(Bound::Blind, CROWD), None)) < 81);
}

#[test]
fn a_slice_without_a_risk_keeps_its_worst_case_beside_one() {
    let beside = |risk: &str, levels: u32| {
        let text = CROWD
            .replace("count = 900", "count = 300")
            .replace("risk = 1e-6", risk)
            .replace("\"1ms", "\"5ms");
        let text = text.replace(
            "flows = [",
            "flows = [{ name = 'sure', slice = 'sure', from = 'phones', to = 'edge' }, ",
        );
        plan(&format!(
            "{text}\n[slices.sure]\npreset = 'mmtc'\nmin_rate = '1mbit'\n[control]\nlevels = {levels}"
        ))
    };
    for levels in [1, 2] {
        let [with, without] = ["risk = 1e-3", ""].map(|risk| beside(risk, levels));
        assert_eq!(
            (with.flows[0].bound_without_spare_s, with.flows[0].risk),
            (without.flows[0].bound_without_spare_s, None)
        );
        assert!(
            with.flows[1].bound_without_spare_s.unwrap()
                < without.flows[1].bound_without_spare_s.unwrap() * 0.2
        );
    }
}

/// The probability that `count` periodic senders with random phases have more than `frames` in the
/// queue, where the link sends `period` frames in their period. From Roberts and Virtamo, "The
/// superposition of periodic cell arrival streams in an ATM multiplexer", 1991.
fn exact_tail(count: usize, period: f64, frames: f64) -> f64 {
    let (all, mut ln_choices, mut sum) = (count as f64, 0.0, 0.0);
    for n in (1..=count).map(|n| n as f64) {
        ln_choices += ((all - n + 1.0) / n).ln();
        let part = (n - frames) / period;
        if part > 0.0 {
            let ln_term = ln_choices + n * part.ln() + (all - n) * (1.0 - part).ln();
            sum += ln_term.exp() * (period - all + frames) / (period - n + frames);
        }
    }
    sum
}

#[test]
fn the_risk_is_never_below_the_exact_tail_of_one_link() {
    // Two senders meet in a given instant with this probability.
    assert_near(exact_tail(2, 10.0, 1.0), 0.01, 1e-9);
    let mut gains = 0;
    for (count, mbit) in
        [(20, 25), (50, 100), (96, 100), (200, 400), (500, 1_000), (900, 1_000), (3_000, 4_000)]
    {
        for risk in [1e-1, 1e-2, 1e-4, 1e-6, 1e-12] {
            let text =
                CROWD.replace("900", &count.to_string()).replace("1gbit", &format!("{mbit}mbit"));
            let plan = plan(&text.replace("1e-6", &format!("{risk:e}")).replace("\"1ms", "\"1s"));
            // Less its own frame, and one of another queue.
            let frames = plan.flows[0].bound_without_spare_s.unwrap().0 * f64::from(mbit) * 1e6
                / FRAME_BITS
                - 2.0;
            assert!(
                exact_tail(count - 1, mbit.into(), frames + 1e-9) <= risk,
                "{count} on {mbit} at {risk}"
            );
            gains += usize::from(frames < count as f64 / 2.0);
        }
    }
    assert!(gains >= 20, "{gains}");
}

/// A line of links, with flows along all of it and flows across each link.
fn line(hops: usize, risk: f64, levels: u32) -> Network {
    let names = |prefix: &str| (0..=hops).map(|it| format!("{prefix}{it}")).collect::<Vec<_>>();
    let mut text = format!("hosts = {:?}\nrouters = {:?}\nlinks = [", names("h"), names("r"));
    (0..=hops).for_each(|it| write!(text, "{{ ends = ['h{it}', 'r{it}'] }},").unwrap());
    (1..=hops).for_each(|it| {
        write!(text, "{{ ends = ['r{}', 'r{it}'], rate = '400mbit' }},", it - 1).unwrap()
    });
    writeln!(text, "]\ncontrol = {{ levels = {levels} }}").unwrap();
    for (name, delay, rate) in [("along", 2, 1.0), ("across", 1, 0.8)] {
        writeln!(text, "[slices.{name}]\ndelay = '{delay}s'\nmin_rate = '{rate}mbit'\nmax_rate = '{rate}mbit'\nrisk = {risk}").unwrap();
    }
    let across = (0..hops).map(|it| ("across", it, it + 1, 200));
    for (slice, from, to, count) in across.chain([("along", 0, hops, 140)]) {
        writeln!(text, "[[flows]]\nname = '{slice}{from}'\nslice = '{slice}'\nfrom = 'h{from}'\nto = 'h{to}'\ncount = {count}").unwrap();
    }
    under(Bound::Fifo, &text)
}

/// Each packet's delay over its bound. The senders are periodic, and `spread` of their period apart at most.
fn ratios(network: &Network, plan: &Plan, dice: &mut Dice, spread: f64) -> Vec<f64> {
    // When it reaches its next link, when it was sent, and its flow.
    let mut packets: Vec<(f64, f64, usize)> = Vec::new();
    for (index, flow) in plan.flows.iter().enumerate() {
        let gap = FRAME_BITS / flow.rate_bps.0;
        let first = dice.between(0.0, gap * spread);
        packets
            .extend((0..4).map(|it| first + gap * f64::from(it)).map(|sent| (sent, sent, index)));
    }
    for (id, link) in network.rated_links() {
        let flow = |packet: &(f64, f64, usize)| &network.flows[packet.2];
        let mut coming: Vec<_> =
            packets.extract_if(.., |it| flow(it).route.path.rated.contains(&id)).collect();
        coming.sort_by(|a, b| b.0.total_cmp(&a.0));
        let (mut queues, mut now) = ([(); 2].map(|()| std::collections::VecDeque::new()), 0.0_f64);
        loop {
            while let Some(packet) = coming.pop_if(|it| it.0 <= now) {
                queues[network.slices[flow(&packet).slice].level.index()].push_back(packet);
            }
            let sent = queues.iter_mut().find_map(|queue| queue.pop_front());
            if sent.is_none() && coming.is_empty() {
                break;
            }
            // Best effort fills what is left.
            now += FRAME_BITS / link.rate.0;
            packets.extend(sent.map(|(_, sent, flow)| (now, sent, flow)));
        }
    }
    packets
        .into_iter()
        .map(|(at, sent, flow)| (at - sent) / plan.flows[flow].bound_without_spare_s.unwrap().0)
        .collect()
}

#[test]
fn the_share_of_late_packets_is_within_the_risk_unless_senders_keep_in_step() {
    for (hops, risk, levels) in
        (1..=4).flat_map(|hops| [(hops, 1e-2, 1), (hops, 1e-3, 1), (hops, 1e-3, 2)])
    {
        let (network, mut dice) = (line(hops, risk, levels), Dice::new(hops as u64));
        let plan = Plan::new(&network, None);
        assert!(plan.flows.iter().all(|it| it.method == Some(Method::Statistical)));
        let mut late_share = |seeds: usize, spread: f64| {
            let all: Vec<f64> =
                (0..seeds).flat_map(|_| ratios(&network, &plan, &mut dice, spread)).collect();
            all.iter().filter(|&&ratio| ratio > 1.0).count() as f64 / all.len() as f64
        };
        let shares = [late_share(100, 1.0), late_share(1, 0.0)];
        assert!(
            shares[0] <= risk && shares[1] > 10.0 * risk,
            "{hops} hops, {risk}, {levels}: {shares:?}"
        );
    }
}

/// Their first windows overflow the borrowed queue, and the timeouts 200 ms later come together too.
#[test]
fn senders_that_start_together_fall_out_of_step() {
    let results = twin(&CROWD.replace("10s", "2s").replace("900", "850"));
    let samples = results.series.iter().flat_map(|series| &series.samples);
    let delays: Vec<_> =
        samples.filter(|it| it.start.0 >= 0.3).filter_map(|it| it.worst_delay).collect();
    let worst = delays.iter().map(|delay| delay.0).fold(0.0, f64::max);
    assert!(delays.len() > 8_000 && worst < 0.5e-3, "{worst} s in {} samples", delays.len());
    assert!(results.failures()[0].ends_with("packets late"), "the start is not excused");
}

#[test]
fn its_connections_are_likely_and_never_guaranteed() {
    let mut fleet = Fleet::new(&CROWD.replace("risk =", "match = { ports = 1 }\nrisk ="));
    let id = fleet.open("phones", "edge", 1, Rate::INFINITE);
    fleet.run(50);
    let (flow, status) = (fleet.status_of(id).unwrap(), fleet.controller.status());
    assert_eq!(
        (&*flow.state, flow.risk, status.slices[0].risk, status.healthy),
        ("likely", Some(1e-6), Some(1e-6), true)
    );
}
