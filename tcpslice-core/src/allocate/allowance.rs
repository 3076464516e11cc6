//! The pool of the slices without `messages`.
//!
//! A newcomer's first packets leave before any controller can know of them, and a reply is larger
//! than a burst. What the promises leave spare is set aside for such packets, as one more token
//! bucket on each link.

use super::Analysis;
use crate::calculus::{Bucket, Delay};
use crate::network::{LinkId, Network};
use crate::units::{Rate, Time};

const MOST_PACKETS: u32 = 64;
const HALVINGS: usize = 2;

/// A bucket for each link, and the bounds that hold with them. `rates` must keep every promise.
pub fn spare_buckets(analysis: &Analysis<'_>, rates: &[Rate]) -> (Vec<Bucket>, Vec<Delay>) {
    let (network, without) = (analysis.network, analysis.bounds(rates));
    // Powers of two change seldom, and so seldom need sending.
    let fitting = |link: LinkId, wait: Time| {
        let packets = (network.links[link].rate * wait / network.control.max_packet) as u32;
        1 << packets.clamp(1, MOST_PACKETS).ilog2()
    };
    // A full pool must not make its own packets late.
    let sharing = network.slices.iter().filter(|slice| slice.messages.is_none());
    let tightest = sharing.map(|slice| slice.delay).fold(Time::INFINITE, Time::min);
    let mut packets: Vec<u32> =
        (0..network.links.len()).map(|link| fitting(link, tightest * 0.5)).collect();
    for (claim, bound) in analysis.claims.iter().zip(&without) {
        let for_each_hop = (claim.delay - bound.time) * (0.5 / claim.path.rated.len() as f64);
        for &link in &claim.path.rated {
            packets[link] = packets[link].min(fitting(link, for_each_hop));
        }
    }
    let buckets = |packets: &[u32]| {
        packets
            .iter()
            .enumerate()
            .map(|(link, &count)| bucket(network, link, count))
            .collect::<Vec<_>>()
    };
    for round in 0..=HALVINGS + 1 {
        let tried = buckets(&packets);
        let bounds = analysis.bounds_beside(rates, |link| tried[link]);
        let broken = analysis.broken(&bounds);
        if broken.is_empty() {
            return (tried, bounds);
        }
        let before = packets.clone();
        for &link in broken.iter().flat_map(|&flow| &analysis.claims[flow].path.rated) {
            packets[link] = if round < HALVINGS { before[link] / 2 } else { 0 };
        }
    }
    analysis.links.iter().for_each(|&link| packets[link] = 0);
    (buckets(&packets), without)
}

/// Half of what `utilization` leaves; the other half stays with the other queues.
pub(crate) fn least_spare_rate(network: &Network, link: LinkId) -> Rate {
    network.links[link].rate * ((1.0 - network.control.utilization) / 2.0)
}

fn bucket(network: &Network, link: LinkId, packets: u32) -> Bucket {
    let rate = least_spare_rate(network, link);
    if packets == 0 || !rate.is_finite() || rate <= Rate::ZERO {
        return Bucket::default();
    }
    Bucket { burst: network.control.max_packet * f64::from(packets), rate }
}
