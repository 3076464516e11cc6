//! Reservations on the paths that a slice is seen to take, where the file has reserved none.

use std::collections::BTreeMap;
use std::sync::Arc;

use tcpslice_common::units::Nanos;

use crate::allocate::{Patience, Reservation, admit};
use crate::controller::tunables::{
    LEARNED_PATH_RETRY, LEARNED_PATH_UNUSED, MOST_LEARNED_PATHS, MOST_PATHS_IN_A_JOB,
};
use crate::model::{LearnedPath, Model};
use crate::network::{Path, SliceId};

struct Candidate {
    seen_at: Nanos,
    /// When it was last tried, and why it did not fit.
    refusal: Option<(Nanos, String)>,
}

#[derive(Default)]
pub(crate) struct LearnedPaths(BTreeMap<LearnedPath, Candidate>);

impl LearnedPaths {
    pub fn note(&mut self, model: &Model, slice: SliceId, path: &Path, now: Nanos) {
        if model.lacks_path(slice, path) && self.0.len() < MOST_LEARNED_PATHS {
            let way = LearnedPath::new(model.network.slices[slice].terms().slice_id, path);
            self.0.entry(way).or_insert(Candidate { seen_at: now, refusal: None }).seen_at = now;
        }
    }

    /// Whether some are to be tried, or tried again. Those that are still in use must then be noted.
    pub fn are_due(&self, now: Nanos) -> bool {
        self.0.values().any(|candidate| candidate.is_due(now))
    }

    pub fn take_due(&mut self, model: &Model, now: Nanos) -> Vec<LearnedPath> {
        self.0.retain(|way, candidate| {
            now.since(candidate.seen_at) < LEARNED_PATH_UNUSED && model.lacks(way)
        });
        let due = self.0.iter().filter(|(_, candidate)| candidate.is_due(now));
        due.map(|(way, _)| way.clone()).take(MOST_PATHS_IN_A_JOB).collect()
    }

    /// `changed` is by link.
    pub fn adopt(&mut self, changed: &[bool]) {
        self.0.retain(|way, _| !way.links.iter().any(|&link| changed[link]));
    }

    pub fn refuse(&mut self, way: LearnedPath, reason: String, now: Nanos) {
        self.0.entry(way).and_modify(|candidate| candidate.refusal = Some((now, reason)));
    }

    pub fn problems<'a>(
        &'a self,
        model: &'a Model,
        slice_id: u32,
    ) -> impl Iterator<Item = String> + 'a {
        let own =
            self.0.iter().filter(move |(way, _)| way.slice_id == slice_id && model.lacks(way));
        own.filter_map(|(way, candidate)| {
            let rated = model.network.link_names(&way.path(&model.network).rated);
            let (_, reason) = candidate.refusal.as_ref()?;
            Some(format!(
                "its traffic is seen to cross {}, where its reservation does not fit: {reason}",
                rated.join(", ")
            ))
        })
    }
}

impl Candidate {
    fn is_due(&self, now: Nanos) -> bool {
        self.refusal.as_ref().is_none_or(|(at, _)| now.since(*at) >= LEARNED_PATH_RETRY)
    }
}

pub(crate) struct ReserveJob {
    pub model: Arc<Model>,
    pub ways: Vec<LearnedPath>,
    /// The grants that must still fit.
    pub grants: Vec<Reservation>,
}

pub(crate) struct ReserveOutcome {
    pub old: Arc<Model>,
    /// With the ways that fit.
    pub new: Arc<Model>,
    pub refused: Vec<(LearnedPath, String)>,
}

impl ReserveJob {
    pub fn run(self) -> ReserveOutcome {
        let (mut new, mut refused) = (Arc::clone(&self.model), Vec::new());
        match self.try_paths(&new, &self.ways) {
            Ok(model) => new = model,
            Err(_) => self.ways.iter().for_each(|way| {
                match self.try_paths(&new, std::slice::from_ref(way)) {
                    Ok(model) => new = model,
                    Err(reason) => refused.push((way.clone(), reason)),
                }
            }),
        }
        ReserveOutcome { old: self.model, new, refused }
    }

    fn try_paths(&self, old: &Model, ways: &[LearnedPath]) -> Result<Arc<Model>, String> {
        if old.learned.len() + ways.len() > MOST_LEARNED_PATHS {
            return Err(format!(
                "the controller has reached its limit of {MOST_LEARNED_PATHS} learned paths; pin \
                 this one in the file"
            ));
        }
        let new = old.with_paths(ways);
        let mut refused =
            new.pools.refused.iter().filter(|(slice, _)| !old.pools.refused.contains_key(slice));
        if let Some((&slice, reason)) = refused.next() {
            return Err(format!(
                "slice {} would be refused: {reason}",
                new.network.slices[slice].name
            ));
        }
        let verdicts =
            admit(&new.network, new.pools.reservations.clone(), &self.grants, Patience::LIVE);
        match verdicts.iter().flatten().count() {
            0 => Ok(new),
            count => Err(format!("it would take the promises of {count} of the open connections")),
        }
    }
}
