//! Room in the guaranteed queues for connections that still await their answer.
//!
//! A newcomer's first packet leaves before any controller can know of it. What the promises leave
//! spare is set aside for such packets, as one more token bucket on each link.

use super::Analysis;
use crate::calculus::{Bucket, Delay};
use crate::network::{LinkId, Network};
use crate::units::Rate;

const MOST_PACKETS: u32 = 64;
const HALVINGS: usize = 2;

/// A bucket for each link, and the bounds that hold with them. `rates` must keep every promise.
pub fn spare_buckets(analysis: &Analysis<'_>, rates: &[Rate]) -> (Vec<Bucket>, Vec<Delay>) {
    let (network, without) = (analysis.network, analysis.bounds(rates));
    let mut packets = vec![MOST_PACKETS; network.links.len()];
    for (claim, bound) in analysis.claims.iter().zip(&without) {
        let for_each_hop = (claim.delay - bound.time) * (0.5 / claim.path.rated.len() as f64);
        for &link in &claim.path.rated {
            let fitting =
                (network.links[link].rate * for_each_hop / network.control.max_packet) as u32;
            // Powers of two change seldom, and so seldom need sending.
            packets[link] = packets[link].min(1 << fitting.max(1).ilog2());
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
fn bucket(network: &Network, link: LinkId, packets: u32) -> Bucket {
    let rate = network.links[link].rate * ((1.0 - network.control.utilization) / 2.0);
    if packets == 0 || !rate.is_finite() || rate <= Rate::ZERO {
        return Bucket::default();
    }
    Bucket { burst: network.control.max_packet * f64::from(packets), rate }
}
