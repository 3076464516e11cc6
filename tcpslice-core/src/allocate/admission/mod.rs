//! Admits a reservation only if it and all earlier ones keep their promises at their minimum rates.
//!
//! One more flow never lowers a bound, so a run of reservations that fit together would have fitted one
//! by one. Runs are therefore tried whole, and halved when they fail.
//!
//! | File | Holds |
//! |---|---|
//! | `admitted` | What is admitted so far, and whether more would fit |
//! | `refusal`, `explain` | Why a reservation does not fit and what would, and how that is found |
//! | `pools` | The pools of the slices with `messages`, which are admitted before any flow |
//! | `wish` | The pools that one slice needs, and what would make them fit |

pub(super) mod admitted;
mod explain;
pub(crate) mod pools;
pub(super) mod refusal;
mod wish;

use rustc_hash::FxHashMap;

use self::admitted::Admission;
use self::refusal::Refusal;
use super::reservation::Reservation;
use crate::network::{LinkId, Network, SliceId};

/// The hops that exact admission may analyse. Past that, the remaining reservations are decided in
/// batches, which is as safe but may refuse some that would have fitted. The searches for what would
/// let refused ones in may take as much again.
#[derive(Clone, Copy, Debug)]
pub struct Patience(pub usize);

impl Patience {
    /// A few seconds.
    pub const PLANNING: Self = Self(20_000_000);
    /// Other connections wait meanwhile.
    pub const LIVE: Self = Self(500_000);
}

/// The verdict on each candidate, in order: `None` if it is admitted.
pub fn admit(
    network: &Network,
    settled: Vec<Reservation>,
    candidates: &[Reservation],
    patience: Patience,
) -> Vec<Option<Refusal>> {
    let faults: Vec<_> = candidates.iter().map(|it| Refusal::for_burst(network, it)).collect();
    let sound = candidates.iter().zip(&faults).filter(|(_, fault)| fault.is_none());
    let sound: Vec<Reservation> = sound.map(|(reservation, _)| reservation.clone()).collect();
    let mut verdicts = admit_in_runs(network, settled, &sound, patience).into_iter();
    faults.into_iter().map(|fault| fault.or_else(|| verdicts.next().flatten())).collect()
}

fn admit_in_runs(
    network: &Network,
    settled: Vec<Reservation>,
    candidates: &[Reservation],
    patience: Patience,
) -> Vec<Option<Refusal>> {
    let mut admission = Admission::holding(network, settled);
    let mut verdicts = Vec::with_capacity(candidates.len());
    let mut refused: FxHashMap<(SliceId, u32, &[LinkId]), Refusal> = FxHashMap::default();
    let (mut run, mut searching) = (candidates.len(), 0);
    while let Some(next) = candidates.get(verdicts.len()) {
        let (rest, kind) =
            (&candidates[verdicts.len()..], (next.slice, next.burst.bytes(), &next.path.links[..]));
        if let Some(refusal) = refused.get(&kind) {
            verdicts.push(Some(refusal.clone()));
        } else if admission.work() - searching > patience.0 {
            verdicts.extend(admission.shed(rest));
        } else if admission.try_all(&rest[..run.min(rest.len())]) {
            verdicts.resize(verdicts.len() + run.min(rest.len()), None);
            run *= 2;
        } else if run > 1 {
            run = run.min(rest.len()).div_ceil(2);
        } else {
            let (mut refusal, start) = (admission.explain(next), admission.work());
            if searching <= patience.0 {
                admission.with_patience(Patience::PLANNING, |it| {
                    it.search_for_fixes(next, &mut refusal)
                });
                searching += admission.work() - start;
            }
            verdicts.push(Some(refused.entry(kind).or_insert(refusal).clone()));
        }
    }
    verdicts
}

impl Admission<'_> {
    /// Takes all reservations in, then drops the latest ones on the paths of broken promises, more in
    /// each round, until none is broken.
    fn shed(&mut self, reservations: &[Reservation]) -> Vec<Option<Refusal>> {
        let settled = self.admitted.len();
        let mut verdicts = vec![None; reservations.len()];
        let (mut round, start) = (0, self.work());
        loop {
            self.truncate(settled);
            let mut inside = Vec::new();
            for (index, reservation) in reservations.iter().enumerate() {
                match self.full_link(reservation) {
                    _ if verdicts[index].is_some() => {}
                    _ if let Some(host) = self.full_host(reservation) => {
                        verdicts[index] = Some(Refusal::of_host(host))
                    }
                    Some(link) => {
                        verdicts[index] = Some(self.no_capacity(link, Vec::new(), reservation))
                    }
                    None => {
                        self.push(reservation.clone());
                        inside.push(index);
                    }
                }
            }
            let (analysed, _, broken) = self.analyse();
            if broken.is_empty() || inside.is_empty() {
                break;
            }
            let quota = 1.5_f64.powi(round as i32) as usize;
            self.count_an_analysis();
            // Where rounds are costly, they take ever larger steps.
            round += 1 + (self.work() - start) / Patience::PLANNING.0;
            let mut to_drop = vec![(0, 0); self.network.links.len()];
            for &victim in &broken {
                let victim = &analysed[victim];
                victim.path.rated.iter().for_each(|&link| to_drop[link] = (quota, victim.key));
            }
            // A promise can also be broken from upstream, or on a path without a rated link.
            let mut anywhere = (quota >> 8, analysed[broken[0]].key);
            for (position, &index) in inside.iter().enumerate().rev() {
                let rated = &reservations[index].path.rated;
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
