//! What keeps a plan from giving a connection more, in the words of `plan` and `status`.

use super::allocation::{Allocation, Limit};
use crate::allocate::analysis::Analysis;
use crate::allocate::keys::Owner;
use crate::network::{LinkId, Network};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Constraint {
    Demand,
    MaxRate,
    Nothing,
    /// The file's `burst` carries no more over its round trip.
    Burst,
    Total(LinkId),
    /// The link that carries its ACKs.
    Acks(LinkId),
    Capacity(LinkId),
    Fairness(LinkId),
    /// The delay promised to the reservation with this key.
    Delay {
        of: u64,
        link: Option<LinkId>,
    },
}

impl Allocation {
    /// By reservation.
    pub(crate) fn constraints(&self, analysis: &Analysis<'_>) -> Vec<Constraint> {
        let (network, reservations) = (analysis.network, analysis.claims);
        let constraint = |(index, limit): (usize, Limit)| match limit {
            Limit::MaxRate => {
                let (reservation, frame) = (&reservations[index], network.control.max_packet);
                match network.slices.get(reservation.slice) {
                    Some(slice) if reservation.max_rate >= slice.max_rate => {
                        if slice.has_max_rate {
                            Constraint::MaxRate
                        } else {
                            Constraint::Nothing
                        }
                    }
                    Some(slice)
                        if reservation.max_rate == slice.carried_rate(&reservation.path, frame) =>
                    {
                        Constraint::Burst
                    }
                    _ => Constraint::Demand,
                }
            }
            Limit::Capacity(link) if self.is_held_by_total(index, link) => Constraint::Total(link),
            Limit::Capacity(link) => {
                self.acks_hold(network, link).map_or(Constraint::Capacity(link), Constraint::Acks)
            }
            Limit::Fairness(link) => Constraint::Fairness(link),
            Limit::Delay { of, link } => Constraint::Delay { of: reservations[of].key, link },
        };
        self.limits().into_iter().enumerate().map(constraint).collect()
    }
}

impl Constraint {
    /// `name_of` names a connection by its key.
    pub(crate) fn describe(self, network: &Network, name_of: impl Fn(u64) -> String) -> String {
        let name = |link: LinkId| network.link_name(link);
        match self {
            Self::Demand => "its demand".to_owned(),
            Self::MaxRate => "max_rate".to_owned(),
            Self::Nothing => "nothing, as it crosses no rated link".to_owned(),
            Self::Burst => "its burst, over this round trip".to_owned(),
            Self::Total(link) => format!("total_max_rate on {}", name(link)),
            Self::Acks(link) => format!("its ACKs on {}", name(link)),
            Self::Capacity(link) => format!("capacity of {}", name(link)),
            Self::Fairness(link) => format!("fairness on {}", name(link)),
            Self::Delay { of, link } => {
                let whose = Owner::of_key(of).map_or_else(|| name_of(of), |it| it.name(network));
                let place = link.map(|link| format!(" on {}", name(link))).unwrap_or_default();
                format!("delay of {whose}{place}")
            }
        }
    }
}
