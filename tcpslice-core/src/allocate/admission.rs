//! Admits a claim only if it and all earlier ones keep their promises at their minimum rates.
//!
//! One more flow never lowers a bound, so a run of claims that fit together would have fitted one
//! by one. Runs are therefore tried whole, and halved when they fail.

use rustc_hash::FxHashMap;

use super::analysis::has_room;
use super::{Analysis, Claim, Refusal};
use crate::network::{LinkId, Network, SliceId};
use crate::units::Rate;

/// The hops that exact admission may analyse. Past that, the remaining claims are decided in
/// batches, which is as safe but may refuse some that would have fitted.
#[derive(Clone, Copy, Debug)]
pub struct Patience(pub usize);

impl Patience {
    /// A few seconds.
    pub const PLANNING: Self = Self(20_000_000);
    /// Other connections wait meanwhile.
    pub const LIVE: Self = Self(500_000);
}

pub(super) struct Admission<'a> {
    pub network: &'a Network,
    pub admitted: Vec<Claim>,
    /// The sum of the minimum rates on each link.
    pub loads: Vec<Rate>,
    work: usize,
}

/// The verdict on each candidate, in order: `None` if it is admitted.
pub fn admit(
    network: &Network,
    settled: Vec<Claim>,
    candidates: &[Claim],
    patience: Patience,
) -> Vec<Option<Refusal>> {
    let mut admission = Admission::new(network);
    settled.into_iter().for_each(|claim| admission.push(claim));
    let mut verdicts = Vec::with_capacity(candidates.len());
    let mut refused: FxHashMap<(SliceId, &[LinkId]), Refusal> = FxHashMap::default();
    let mut run = candidates.len();
    while let Some(next) = candidates.get(verdicts.len()) {
        let (rest, kind) = (&candidates[verdicts.len()..], (next.slice, &next.path.links[..]));
        if let Some(refusal) = refused.get(&kind) {
            verdicts.push(Some(refusal.clone()));
        } else if admission.work > patience.0 {
            verdicts.extend(admission.shed(rest));
        } else if admission.try_all(&rest[..run.min(rest.len())]) {
            verdicts.resize(verdicts.len() + run.min(rest.len()), None);
            run *= 2;
        } else if run > 1 {
            run = run.min(rest.len()).div_ceil(2);
        } else {
            let refusal = admission.explain(next);
            verdicts.push(Some(refused.entry(kind).or_insert(refusal).clone()));
        }
    }
    verdicts
}

impl<'a> Admission<'a> {
    pub fn new(network: &'a Network) -> Self {
        Self {
            network,
            admitted: Vec::new(),
            loads: vec![Rate::ZERO; network.links.len()],
            work: 0,
        }
    }

    pub fn push(&mut self, claim: Claim) {
        claim.path.rated.iter().for_each(|&link| self.loads[link] += claim.min_rate);
        self.admitted.push(claim);
    }

    pub fn truncate(&mut self, count: usize) {
        for claim in self.admitted.drain(count..) {
            claim.path.rated.iter().for_each(|&link| self.loads[link] -= claim.min_rate);
        }
    }

    pub fn full_link(&self, claim: &Claim) -> Option<LinkId> {
        let is_full =
            |link: &LinkId| !has_room(self.network, *link, self.loads[*link] + claim.min_rate);
        claim.path.rated.iter().copied().find(is_full)
    }

    /// Keeps the claims if they all fit.
    pub fn try_all(&mut self, claims: &[Claim]) -> bool {
        let before = self.admitted.len();
        let has_capacity = claims.iter().all(|claim| {
            let fits = self.full_link(claim).is_none();
            self.push(claim.clone());
            fits
        });
        let fits = has_capacity && {
            let analysis = Analysis::new(self.network, &self.admitted);
            analysis.broken(&analysis.bounds(&analysis.min_rates())).is_empty()
        };
        let hops = self.admitted.iter().map(|claim| claim.path.rated.len() + 1).sum::<usize>();
        self.work += hops + self.loads.len();
        if !fits {
            self.truncate(before);
        }
        fits
    }

    /// Takes all claims in, then drops the latest ones on the paths of broken promises, more in
    /// each round, until none is broken.
    fn shed(&mut self, claims: &[Claim]) -> Vec<Option<Refusal>> {
        let settled = self.admitted.len();
        let mut verdicts = vec![None; claims.len()];
        for round in 0_u32.. {
            self.truncate(settled);
            let mut inside = Vec::new();
            for (index, claim) in claims.iter().enumerate() {
                match self.full_link(claim) {
                    _ if verdicts[index].is_some() => {}
                    Some(link) => verdicts[index] = Some(self.no_capacity(link, Vec::new(), claim)),
                    None => {
                        self.push(claim.clone());
                        inside.push(index);
                    }
                }
            }
            let analysis = Analysis::new(self.network, &self.admitted);
            let broken = analysis.broken(&analysis.bounds(&analysis.min_rates()));
            if broken.is_empty() || inside.is_empty() {
                break;
            }
            let quota = 1.5_f64.powi(round as i32) as usize;
            let mut to_drop = vec![(0, 0); self.loads.len()];
            for &victim in &broken {
                let victim = &self.admitted[victim];
                victim.path.rated.iter().for_each(|&link| to_drop[link] = (quota, victim.key));
            }
            // A promise can also be broken from upstream, or on a path without a rated link.
            let mut anywhere = (quota >> 8, self.admitted[broken[0]].key);
            for (position, &index) in inside.iter().enumerate().rev() {
                let rated = &claims[index].path.rated;
                let link = rated.iter().copied().find(|&link| to_drop[link].0 > 0);
                let slot = link.map_or(&mut anywhere, |link| &mut to_drop[link]);
                if slot.0 > 0
                    || (rated.is_empty() && broken.binary_search(&(settled + position)).is_ok())
                {
                    slot.0 = slot.0.saturating_sub(1);
                    verdicts[index] = Some(Refusal::in_batch(link, slot.1));
                }
            }
        }
        verdicts
    }
}
