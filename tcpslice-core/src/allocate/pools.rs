//! The pools of the slices with `messages`, as claims that the analysis counts like any flow.
//!
//! Each link polices a slice's pool afresh, so each pool is a claim of one hop. The slice's delay
//! is split into a *budget* for each link, and that is the claim's promise. A message's bound is
//! the sum of its hops' bounds; `docs/bounds.md` has the derivation.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::Claim;
use super::admission::Admission;
use super::refusal::four_digits;
use crate::calculus::Bucket;
use crate::network::{LinkId, Messages, Network, Path, SliceId};
use crate::units::{Data, Rate, Time};

/// Keys from here up belong to no connection. They sort after all that do.
const POOLS: u64 = 1 << 62;
const HELD: u64 = 1 << 63;
const SPARES: u64 = HELD | POOLS;

const LONGEST_DELAY: Time = Time(3600.0);
const BISECTIONS: usize = 28;

pub(crate) fn pool_key(slice: SliceId, link: LinkId) -> u64 {
    POOLS | (slice as u64) << 32 | link as u64
}

pub(crate) fn is_connection(key: u64) -> bool {
    key < POOLS
}

pub(crate) fn slice_of_pool(key: u64) -> Option<SliceId> {
    (POOLS..HELD).contains(&key).then_some(((key ^ POOLS) >> 32) as SliceId)
}

/// `None` for the key of a connection.
pub(crate) fn name_of_pool(network: &Network, key: u64) -> Option<String> {
    let holder = slice_of_pool(key).map_or("new connections", |slice| &network.slices[slice].name);
    (!is_connection(key)).then(|| format!("the pool of {holder}"))
}

fn one_hop(link: LinkId) -> Arc<Path> {
    Arc::new(Path { links: vec![link], rated: vec![link], latency: Time::ZERO })
}

/// Up to `wanted` more for the pool of the slices without `messages`. It competes as one flow.
pub(crate) fn spare_claim(network: &Network, link: LinkId, wanted: Rate) -> Claim {
    Claim {
        key: SPARES | link as u64,
        slice: 0,
        path: one_hop(link),
        delay: Time::INFINITE,
        min_rate: Rate::ZERO,
        max_rate: wanted,
        burst: Data::ZERO,
        weight: network.slices.iter().map(|slice| slice.weight).reduce(f64::max).unwrap_or(1.0),
    }
}

/// What a link whose router cannot be told anything may still be letting through.
pub(crate) fn held_claim(network: &Network, link: LinkId, held: Bucket) -> Claim {
    Claim { key: HELD | link as u64, ..spare_claim(network, link, Rate::ZERO).fixed_at(held) }
}

pub(crate) fn is_spare(key: u64) -> bool {
    key >= SPARES
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Pools {
    /// In the order of their keys. They fit together.
    pub claims: Vec<Claim>,
    /// The slices whose pools do not fit beside those before them, and why.
    pub refused: BTreeMap<SliceId, String>,
}

impl Network {
    /// Fails, with what would fit, if the links cannot carry the slices' `messages` in time.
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
        if wishes.is_empty() {
            return Self::default();
        }
        let (mut admission, mut refused) = (Admission::new(network), BTreeMap::new());
        let all: Option<Vec<Vec<Claim>>> = wishes.iter().map(|wish| wish.claims(network)).collect();
        if !all.is_some_and(|all| admission.try_all(&all.concat())) {
            for wish in wishes {
                if !wish.claims(network).is_some_and(|claims| admission.try_all(&claims)) {
                    refused.insert(wish.slice, wish.explain(&mut admission));
                }
            }
        }
        Self { claims: admission.admitted, refused }
    }

    pub fn check(&self, network: &Network) -> Result<(), String> {
        self.refused.first_key_value().map_or(Ok(()), |(&slice, reason)| {
            Err(format!("slice {} is refused: {reason}", network.slices[slice].name))
        })
    }

    pub fn get(&self, slice: SliceId, link: LinkId) -> Option<&Claim> {
        let found = self.claims.binary_search_by_key(&pool_key(slice, link), |claim| claim.key);
        found.ok().map(|index| &self.claims[index])
    }

    /// Whether a message of `slice` is promised its delay along `path`.
    pub fn cover(&self, network: &Network, slice: SliceId, path: &Path) -> bool {
        let budget = |&link: &LinkId| self.get(slice, link).map(|claim| claim.delay);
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
        worst.filter(|_| !self.refused.contains_key(&slice))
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

/// What one slice asks for.
#[derive(Clone, Copy)]
struct Wish {
    slice: SliceId,
    messages: Messages,
    delay: Time,
}

impl Wish {
    /// Each way splits what its latency leaves as a frame's time on its links does. `None` if
    /// that is nothing.
    fn budgets(&self, network: &Network) -> Option<BTreeMap<LinkId, Time>> {
        let mut budgets = BTreeMap::new();
        let slowness = |link: &LinkId| 1.0 / network.links[*link].rate.0;
        for way in &network.slices[self.slice].ways {
            let left = Some(self.delay - way.latency).filter(|left| *left >= Time::ZERO)?;
            let whole: f64 = way.rated.iter().map(slowness).sum();
            for link in &way.rated {
                let budget = budgets.entry(*link).or_insert(Time::INFINITE);
                *budget = budget.min(left * (slowness(link) / whole));
            }
        }
        Some(budgets)
    }

    fn claims(&self, network: &Network) -> Option<Vec<Claim>> {
        let (slice, budgets) = (&network.slices[self.slice], self.budgets(network)?);
        // The soonest and the latest that a message can reach each link, after its write.
        let mut reached: BTreeMap<LinkId, (Time, Time)> = BTreeMap::new();
        for way in &slice.ways {
            let (mut soonest, mut latest) = (Time::ZERO, Time::ZERO);
            for link in &way.links {
                if let Some(&budget) = budgets.get(link) {
                    let span = reached.entry(*link).or_insert((soonest, latest));
                    *span = (span.0.min(soonest), span.1.max(latest));
                    latest += budget;
                }
                soonest += network.links[*link].latency;
                latest += network.links[*link].latency;
            }
        }
        let max_packet = network.control.max_packet;
        let rate = self.messages.rate(max_packet);
        let claim = |(link, (soonest, latest)): (LinkId, (Time, Time))| Claim {
            key: pool_key(self.slice, link),
            slice: self.slice,
            path: one_hop(link),
            delay: budgets[&link],
            min_rate: rate,
            max_rate: rate,
            burst: self.messages.burst(max_packet) + rate * (latest - soonest),
            weight: slice.weight,
        };
        Some(reached.into_iter().map(claim).collect())
    }

    fn fits(&self, admission: &mut Admission<'_>) -> bool {
        let before = admission.admitted.len();
        let fits = self.claims(admission.network).is_some_and(|claims| admission.try_all(&claims));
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
        let beside = if admission.admitted.is_empty() { "" } else { " beside the other pools" };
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
