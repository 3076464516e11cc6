//! What the promises leave spare, as more token buckets for each level of each link.
//!
//! A newcomer's first packets leave before any controller can know of them, and a reply is larger
//! than a burst. One bucket is the pool for such packets of the slices without `messages`. Another
//! lets a level's ACKs and handshakes pass the data of the levels under it.

use super::caps::Caps;
use crate::allocate::analysis::Analysis;
use crate::calculus::{Delay, Envelope};
use crate::network::{LinkId, Network, PriorityLevel};
use crate::units::{Data, Rate, Time};

const MOST_PACKETS: u32 = 64;
const HALVINGS: usize = 2;
/// About ten ACKs.
const SIGNAL_PACKETS: f64 = 0.5;

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Spare {
    pub data: Envelope,
    pub signals: Envelope,
}

impl Spare {
    pub fn both(self) -> Envelope {
        self.data + self.signals
    }
}

/// How what the promises leave is shared out.
pub(crate) struct Slack {
    /// By link and level.
    pub spare: Vec<[Spare; PriorityLevel::COUNT]>,
    /// By reservation, as are the bounds that hold with all of it.
    pub tolerances: Vec<Data>,
    pub bounds: Vec<Delay>,
    pub without_spare: Vec<Delay>,
}

#[derive(Clone, Copy, Default)]
struct Size {
    packets: u32,
    has_signals: bool,
}

/// The first level's pool for each link, and the bounds that hold with all spare buckets.
/// `rates` must keep every promise.
pub fn spare_buckets(analysis: &Analysis<'_>, rates: &[Rate]) -> (Vec<Envelope>, Vec<Delay>) {
    let Slack { spare, bounds, .. } = spare_by_level(analysis, rates);
    (spare.into_iter().map(|levels| levels[0].data).collect(), bounds)
}

pub(crate) fn spare_by_level(analysis: &Analysis<'_>, rates: &[Rate]) -> Slack {
    let (network, without) = (analysis.network, analysis.bounds(rates));
    let mut sizes = first_sizes(analysis, rates, &without);
    let mut caps = Caps::new(analysis, rates, &without);
    let parts = 2 * network.levels().len() - 1;
    let buckets = |sizes: &[[Size; PriorityLevel::COUNT]]| -> Vec<[Spare; PriorityLevel::COUNT]> {
        let of_link = |(link, levels): (LinkId, &[Size; PriorityLevel::COUNT])| {
            let rate = left_by_utilization(network, link) * (parts as f64).recip();
            levels.map(|size| Spare {
                data: bucket(network, size.packets.into(), rate),
                signals: bucket(network, if size.has_signals { SIGNAL_PACKETS } else { 0.0 }, rate),
            })
        };
        sizes.iter().enumerate().map(of_link).collect()
    };
    for round in 0..=HALVINGS + 3 {
        let (spare, tolerances) = (buckets(&sizes), caps.tolerances(analysis, rates));
        let counted = if caps.are_counted { &tolerances[..] } else { &[] };
        let bounds =
            analysis.bounds_with(rates, counted, |link, level| spare[link][level.index()].both());
        let broken = analysis.broken(&bounds);
        if broken.is_empty() {
            return Slack { spare, tolerances, bounds, without_spare: without };
        }
        let (before, caps_before) = (sizes.clone(), caps.clone());
        for flow in broken {
            let lowest = analysis.levels[flow].index();
            for &link in &analysis.claims[flow].path.rated {
                caps.cut(&caps_before, link, lowest, if round <= HALVINGS { 0.25 } else { 0.0 });
                // A sender can do without tolerance, and a newcomer not without a pool.
                let Some(round) = round.checked_sub(1) else { continue };
                for level in 0..=lowest {
                    let Size { packets, has_signals } = before[link][level];
                    sizes[link][level] = Size {
                        packets: if round < HALVINGS { packets / 2 } else { 0 },
                        has_signals: has_signals && round <= HALVINGS,
                    };
                }
            }
        }
    }
    analysis.links.iter().for_each(|&link| sizes[link] = Default::default());
    let caps_before = caps.clone();
    analysis
        .links
        .iter()
        .for_each(|&link| caps.cut(&caps_before, link, PriorityLevel::COUNT - 1, 0.0));
    let tolerances = caps.tolerances(analysis, rates);
    Slack { spare: buckets(&sizes), tolerances, bounds: without.clone(), without_spare: without }
}

fn first_sizes(
    analysis: &Analysis<'_>,
    rates: &[Rate],
    bounds: &[Delay],
) -> Vec<[Size; PriorityLevel::COUNT]> {
    let (network, levels) = (analysis.network, analysis.network.levels());
    let loads = analysis.loads_down_to(rates);
    // Powers of two change seldom, and so seldom need sending.
    let fitting = |link: LinkId, level: PriorityLevel, wait: Time| {
        let above = level.index().checked_sub(1).map_or(Rate::ZERO, |it| loads[link][it]);
        let packets =
            ((network.links[link].rate - above) * wait / network.control.max_packet) as u32;
        1 << packets.clamp(1, MOST_PACKETS).ilog2()
    };
    // A full pool must not make its own packets late.
    let mut tightest = [None::<Time>; PriorityLevel::COUNT];
    for slice in network.slices.iter().filter(|slice| !slice.declares_both_ends() && !slice.is_bulk)
    {
        let least = &mut tightest[slice.level.index()];
        *least = Some(least.map_or(slice.delay, |least| least.min(slice.delay)));
    }
    let has_bulk = network.slices.iter().any(|slice| slice.is_bulk);
    let of_link = |link: LinkId| {
        PriorityLevel::ALL.map(|level| {
            // Agents of format 1 have no other room for a newcomer than the one level's.
            let wait = tightest[level.index()]
                .or((levels.len() == 1 && level == PriorityLevel::FIRST && !has_bulk)
                    .then_some(Time::INFINITE));
            Size {
                packets: wait.map_or(0, |wait| fitting(link, level, wait * 0.5)),
                has_signals: level.index() + 1 < levels.len(),
            }
        })
    };
    let mut sizes: Vec<_> = (0..network.links.len()).map(of_link).collect();
    for ((reservation, bound), level) in analysis.claims.iter().zip(bounds).zip(&analysis.levels) {
        let for_each_hop =
            (reservation.delay - bound.time) * (0.5 / reservation.path.rated.len() as f64);
        for &link in &reservation.path.rated {
            for size in &mut sizes[link][..=level.index()] {
                size.packets = size.packets.min(fitting(link, *level, for_each_hop));
            }
        }
    }
    sizes
}

/// Half of what `utilization` leaves; the other half stays with the other queues.
fn left_by_utilization(network: &Network, link: LinkId) -> Rate {
    network.links[link].rate * ((1.0 - network.control.utilization) / 2.0)
}

/// Of one level's pool.
pub(crate) fn least_spare_rate(network: &Network, link: LinkId) -> Rate {
    left_by_utilization(network, link) * ((2 * network.levels().len() - 1) as f64).recip()
}

fn bucket(network: &Network, packets: f64, rate: Rate) -> Envelope {
    if packets == 0.0 || !rate.is_finite() || rate <= Rate::ZERO {
        return Envelope::default();
    }
    Envelope { burst: network.control.max_packet * packets, rate }
}
