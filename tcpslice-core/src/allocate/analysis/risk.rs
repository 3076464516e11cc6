//! Gives the reservations of slices with a `risk` their statistical bounds. All others keep the worst case,
//! in which these count like any flow.

use tcpslice_common::units::Bps;

use crate::allocate::keys::{Owner, is_connection};
use crate::allocate::reservation::Reservation;
use crate::calculus::chance::{Branches, Queue};
use crate::calculus::{Delay, Envelope, Findings, Method};
use crate::network::{LinkId, Network, PriorityLevel, shaper};

pub(crate) struct Risks {
    branches: Branches,
    /// Each risk, with the reservations that accept it.
    classes: Vec<(f64, Vec<usize>)>,
    /// By reservation.
    is_independent: Vec<bool>,
}

/// A pool's messages keep their worst case. A total stands for connections that are yet to come.
pub(crate) fn risk_of(network: &Network, reservation: &Reservation) -> Option<f64> {
    let is_promised = matches!(Owner::of_key(reservation.key), None | Some(Owner::Total(_)))
        && reservation.delay.is_finite();
    network.risk_of(reservation.slice).filter(|_| is_promised)
}

impl Risks {
    /// `None` if no reservation has one.
    pub fn new(network: &Network, reservations: &[Reservation]) -> Option<Self> {
        let mut accepted: Vec<(f64, usize)> = reservations
            .iter()
            .zip(0..)
            .filter_map(|(reservation, index)| Some((risk_of(network, reservation)?, index)))
            .collect();
        accepted.sort_by(|a, b| a.0.total_cmp(&b.0));
        let classes = accepted
            .chunk_by(|a, b| a.0 == b.0)
            .map(|it| (it[0].0, it.iter().map(|it| it.1).collect()));
        let is_independent =
            |it: &Reservation| is_connection(it.key) && risk_of(network, it).is_some();
        (!accepted.is_empty()).then(|| Self {
            branches: Branches::new(
                reservations.iter().map(|it| (it.level(network).index(), it.path.hops())),
            ),
            classes: classes.collect(),
            is_independent: reservations.iter().map(is_independent).collect(),
        })
    }

    pub fn work(&self) -> usize {
        self.classes.len() * self.branches.work()
    }

    /// `found` is the worst case of each level, and `buckets` and `delays` are by reservation.
    pub fn lower(
        &self,
        (network, reservations): (&Network, &[Reservation]),
        found: &[Findings],
        buckets: impl Iterator<Item = Envelope>,
        extra: impl Fn(LinkId, PriorityLevel) -> Envelope,
        delays: &mut [Delay],
    ) {
        let (packet, mut queues) = (|link| network.largest_packet(link), Vec::<Vec<Queue>>::new());
        for (found, level) in found.iter().zip(PriorityLevel::ALL) {
            let queues_here = network.links.iter().enumerate().map(|(id, link)| Queue {
                service: Envelope { burst: packet(id), rate: link.rate },
                line: Envelope {
                    burst: shaper::burst(link.rate, packet(id)),
                    rate: if link.varies() { Bps::MAX.into() } else { link.rate },
                },
                load: found.loads[id]
                    + queues.last().map_or_else(Envelope::default, |above| above[id].load),
                longest: found.stays[id],
                extra: extra(id, level),
            });
            queues.push(queues_here.collect());
        }
        let senders: Vec<(Envelope, bool)> =
            buckets.zip(self.is_independent.iter().copied()).collect();
        for (risk, members) in &self.classes {
            let hops =
                members.iter().map(|&it| reservations[it].path.rated.len()).fold(1, usize::max);
            let times = self.branches.delays(&senders, &queues, *risk, hops);
            for &member in members {
                delays[member] = delays[member]
                    .least(Delay { time: times[member], method: Method::Statistical });
            }
        }
    }
}
