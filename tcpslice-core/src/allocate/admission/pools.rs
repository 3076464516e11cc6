//! The pools of the slices with `messages`, as reservations that the analysis counts like any flow.
//!
//! Each link polices a slice's pool afresh, so each pool is a reservation of one hop. The slice's delay
//! is split into a *budget* for each link, and that is the reservation's promise. A message's bound is
//! the sum of its hops' bounds; `docs/bounds.md` has the derivation.

use std::collections::BTreeMap;

use super::admitted::Admission;
use super::refusal::four_digits;
use crate::allocate::budgets;
use crate::allocate::budgets::{Budget, one_hop};
use crate::allocate::keys::Owner;
use crate::allocate::reservation::Reservation;
use crate::calculus::Envelope;
use crate::network::{LinkId, Messages, Network, Path, PriorityLevel, SliceId};
use crate::units::{Data, Rate, Time};

const LONGEST_DELAY: Time = Time(3600.0);
const BISECTIONS: usize = 28;

fn pool_key(slice: SliceId, link: LinkId) -> u64 {
    Owner::Pool(slice).key(link)
}

/// Up to `wanted` more for the pool of a level's slices without `messages`. It competes as one flow.
pub(crate) fn spare_reservation(
    network: &Network,
    link: LinkId,
    level: PriorityLevel,
    wanted: Rate,
) -> Reservation {
    Reservation {
        key: Owner::Spare(level).key(link),
        slice: network.slice_at(level),
        path: one_hop(link),
        delay: Time::INFINITE,
        min_rate: Rate::ZERO,
        max_rate: wanted,
        burst: Data::ZERO,
        weight: network.slices.iter().map(|slice| slice.weight).reduce(f64::max).unwrap_or(1.0),
    }
}

/// Up to `wanted` for a slice's senders that no grant speaks for. It counts towards its totals.
pub(crate) fn unpaced_reservation(
    network: &Network,
    link: LinkId,
    slice: SliceId,
    wanted: Rate,
) -> Reservation {
    let (key, weight) = (Owner::Unpaced(slice).key(link), network.slices[slice].weight);
    Reservation {
        key,
        slice,
        weight,
        ..spare_reservation(network, link, PriorityLevel::FIRST, wanted)
    }
}

pub(crate) fn held_reservation(
    network: &Network,
    link: LinkId,
    level: PriorityLevel,
    held: Envelope,
) -> Reservation {
    let reservation = spare_reservation(network, link, level, Rate::ZERO).fixed_at(held);
    Reservation { key: Owner::Held(level).key(link), ..reservation }
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Pools {
    /// In the order of their keys. They fit together.
    pub reservations: Vec<Reservation>,
    /// The slices whose pools or totals do not fit beside those before them, and why.
    pub refused: BTreeMap<SliceId, String>,
}

impl Network {
    /// Fails, with what would fit, if the links cannot carry the slices' `messages` and totals.
    pub fn check_pools(&self) -> Result<(), String> {
        Pools::new(self).check(self)
    }
}

impl Pools {
    pub fn new(network: &Network) -> Self {
        let slices = network.slices.iter().enumerate();
        let wishes = slices.filter_map(|(id, slice)| {
            Some(Wish { slice: id, messages: slice.messages?, delay: slice.delay })
        });
        let wishes: Vec<Wish> = wishes.collect();
        let (mut admission, mut refused) = (Admission::new(network), BTreeMap::new());
        for (id, slice) in network.slices.iter().enumerate() {
            if slice.total_min_rate > Rate::ZERO
                && let Err(reason) = keep_total(&mut admission, id)
            {
                admission.totals.give_up(id);
                refused.insert(id, reason);
            }
        }
        if wishes.is_empty() {
            return Self { reservations: Vec::new(), refused };
        }
        let all: Option<Vec<Vec<Reservation>>> =
            wishes.iter().map(|wish| wish.reservations(network)).collect();
        if !all.is_some_and(|all| admission.try_all(&all.concat())) {
            for wish in wishes {
                if !wish
                    .reservations(network)
                    .is_some_and(|reservations| admission.try_all(&reservations))
                {
                    refused.insert(wish.slice, wish.explain(&mut admission));
                }
            }
        }
        Self { reservations: admission.admitted, refused }
    }

    pub fn check(&self, network: &Network) -> Result<(), String> {
        self.refused.first_key_value().map_or(Ok(()), |(&slice, reason)| {
            Err(format!("slice {} is refused: {reason}", network.slices[slice].name))
        })
    }

    pub fn get(&self, slice: SliceId, link: LinkId) -> Option<&Reservation> {
        let found = self
            .reservations
            .binary_search_by_key(&pool_key(slice, link), |reservation| reservation.key);
        found.ok().map(|index| &self.reservations[index])
    }

    /// Whether a message of `slice` is promised its delay along `path`.
    pub fn cover(&self, network: &Network, slice: SliceId, path: &Path) -> bool {
        let budget = |&link: &LinkId| self.get(slice, link).map(|reservation| reservation.delay);
        let budgets: Option<Time> = path.rated.iter().map(budget).sum();
        let promise = network.slices[slice].delay * (1.0 + 1e-9);
        network.slices[slice].messages.is_some()
            && !self.refused.contains_key(&slice)
            && budgets.is_some_and(|budgets| budgets + path.latency <= promise)
    }

    /// From `write` to arrival on the slowest of the slice's ways.
    pub fn message_bound(
        &self,
        network: &Network,
        slice: SliceId,
        bound_along: impl Fn(&Path) -> Option<Time>,
    ) -> Option<Time> {
        let ways = network.slices[slice].ways.iter();
        let bounds = ways.map(|way| bound_along(way));
        let worst = bounds.reduce(|a, b| Some(a?.max(b?))).flatten();
        worst.filter(|_| {
            network.slices[slice].messages.is_some() && !self.refused.contains_key(&slice)
        })
    }
}

pub(crate) fn message_bound_along(
    slice: SliceId,
    path: &Path,
    bound_of: impl Fn(u64) -> Option<Time>,
) -> Option<Time> {
    let hops: Option<Time> = path.rated.iter().map(|&link| bound_of(pool_key(slice, link))).sum();
    Some(hops? + path.latency)
}

fn keep_total(admission: &mut Admission<'_>, id: SliceId) -> Result<(), String> {
    let (network, slice) = (admission.network, &admission.network.slices[id]);
    let total = format!("its total_min_rate of {}", slice.total_min_rate);
    if !admission.totals.keep(network, id) {
        return Err(format!("{total} cannot be kept on a path whose latency is above its delay"));
    }
    let mut links = slice.ways.iter().flat_map(|way| &way.rated);
    if let Some((link, full)) = links.find_map(|&it| Some((it, admission.overbooked(it)?))) {
        if full != link {
            return Err(format!(
                "the ACKs of {total} do not fit on link {}",
                network.link_name(full)
            ));
        }
        let (name, left) = (network.link_name(link), admission.left_for(id, link));
        return Err(format!("{total} does not fit on link {name}, which has {left} left for it"));
    }
    let (reservations, bounds, broken) = admission.analyse();
    broken.first().map_or(Ok(()), |&index| {
        let victim = &reservations[index];
        Err(format!(
            "with {total}, link {} would delay slice {} by {}, and can have only {} of its delay",
            network.link_name(victim.path.rated[0]),
            network.slices[victim.slice].name,
            bounds[index].time,
            victim.delay
        ))
    })
}

/// What one slice asks for.
#[derive(Clone, Copy)]
struct Wish {
    slice: SliceId,
    messages: Messages,
    delay: Time,
}

impl Wish {
    fn reservations(&self, network: &Network) -> Option<Vec<Reservation>> {
        let rate = self.messages.rate(&network.control);
        let reservation = |Budget { link, delay, jitter }| Reservation {
            key: pool_key(self.slice, link),
            slice: self.slice,
            path: one_hop(link),
            delay,
            min_rate: rate,
            max_rate: rate,
            burst: self.messages.burst(&network.control) + rate * jitter,
            weight: network.slices[self.slice].weight,
        };
        Some(
            budgets::split(network, self.slice, self.delay)?.into_iter().map(reservation).collect(),
        )
    }

    fn fits(&self, admission: &mut Admission<'_>) -> bool {
        let before = admission.admitted.len();
        let fits = self
            .reservations(admission.network)
            .is_some_and(|reservations| admission.try_all(&reservations));
        admission.truncate(before);
        fits
    }

    /// Changes one key at a time, to the value nearest to the file's that fits.
    fn explain(self, admission: &mut Admission<'_>) -> String {
        let messages = self.messages;
        let mut nearest = |easy: f64, asked: f64, with: &dyn Fn(f64) -> Self| {
            let (mut safe, mut too_much) = (easy, asked);
            if !with(safe).fits(admission) {
                return None;
            }
            for _ in 0..BISECTIONS {
                let middle = (safe * too_much).sqrt();
                if with(middle).fits(admission) { safe = middle } else { too_much = middle }
            }
            Some(safe)
        };
        let declaring = |messages: Messages| Self { messages, ..self };
        let bytes = |bytes: f64| Data::from_bytes(bytes as u64);
        let size = nearest(1.0, messages.size.bytes().into(), &|size| {
            declaring(Messages { size: bytes(size), ..messages })
        });
        let at_once = nearest(1.0, messages.at_once.into(), &|count| {
            declaring(Messages { at_once: count as u32, ..messages })
        });
        let per_second = nearest(1e-3, messages.per_second, &|per_second| {
            declaring(Messages { per_second, ..messages })
        });
        let delay =
            nearest(LONGEST_DELAY.0, self.delay.0, &|delay| Self { delay: Time(delay), ..self });
        let fixes = [
            size.map(|size| format!("a size of at most {}", bytes(four_digits(size, f64::floor)))),
            at_once.map(|count| format!("at_once at most {}", count as u32)),
            per_second
                .map(|count| format!("per_second at most {}", four_digits(count, f64::floor))),
            delay.map(|delay| {
                format!("a delay of at least {}", Time(four_digits(delay, f64::ceil)))
            }),
        ];
        let fixes: Vec<String> = fixes.into_iter().flatten().collect();
        let beside = if admission.admitted.is_empty() && !admission.totals.keeps_any() {
            ""
        } else {
            " beside the other pools and totals"
        };
        format!(
            "its messages ({} of {} at once, {} a second) cannot all arrive within {}{beside}; {}",
            messages.at_once,
            messages.size,
            messages.per_second,
            self.delay,
            if fixes.is_empty() {
                "no one key is enough: it needs faster links, or several keys eased".to_owned()
            } else {
                format!("it would fit with {}", fixes.join(", or "))
            }
        )
    }
}
