//! Room on the paths that a slice is seen to take, where the file has reserved none.

use std::collections::BTreeMap;
use std::sync::Arc;

use tcpslice_common::units::Nanos;

use super::file::File;
use crate::allocate::{Booking, Patience, admit};
use crate::network::{LinkId, Path, SliceId};

/// Each is kept until the controller restarts, and costs every later change of the pools.
const MOST_WAYS: usize = 4_096;
/// Where they do not fit together, each takes a trial of its own.
const MOST_IN_A_TRIAL: usize = 16;
const RETRY: Nanos = Nanos::from_millis(5_000);
/// Longer than a marker's longest pause between two announcements.
const UNUSED: Nanos = Nanos::from_millis(15_000);

/// A slice's id, and the links of a path.
pub(super) type Way = (u32, Vec<LinkId>);

struct Wish {
    seen_at: Nanos,
    /// When it was last tried, and why it did not fit.
    refusal: Option<(Nanos, String)>,
}

#[derive(Default)]
pub(super) struct Ways(BTreeMap<Way, Wish>);

impl Ways {
    pub fn note(&mut self, file: &File, slice: SliceId, path: &Path, now: Nanos) {
        if file.lacks_way(slice, path) && self.0.len() < MOST_WAYS {
            let way = (file.network.slices[slice].terms().slice_id, path.links.clone());
            self.0.entry(way).or_insert(Wish { seen_at: now, refusal: None }).seen_at = now;
        }
    }

    /// Whether some are to be tried, or tried again. Those that are still in use must then be noted.
    pub fn are_due(&self, now: Nanos) -> bool {
        self.0.values().any(|wish| wish.is_due(now))
    }

    pub fn take_due(&mut self, file: &File, now: Nanos) -> Vec<Way> {
        self.0.retain(|way, wish| now.since(wish.seen_at) < UNUSED && file.lacks(way));
        let due = self.0.iter().filter(|(_, wish)| wish.is_due(now));
        due.map(|(way, _)| way.clone()).take(MOST_IN_A_TRIAL).collect()
    }

    /// `changed` is by link.
    pub fn follow(&mut self, changed: &[bool]) {
        self.0.retain(|(_, links), _| !links.iter().any(|&link| changed[link]));
    }

    pub fn refuse(&mut self, way: Way, reason: String, now: Nanos) {
        self.0.entry(way).and_modify(|wish| wish.refusal = Some((now, reason)));
    }

    pub fn problems<'a>(
        &'a self,
        file: &'a File,
        slice_id: u32,
    ) -> impl Iterator<Item = String> + 'a {
        let own = self.0.iter().filter(move |(way, _)| way.0 == slice_id && file.lacks(way));
        own.filter_map(|((_, links), wish)| {
            let rated = file.network.link_names(&Path::along(&file.network, links.clone()).rated);
            let (_, reason) = wish.refusal.as_ref()?;
            Some(format!(
                "it is seen to cross {}, and its room does not fit there: {reason}",
                rated.join(", ")
            ))
        })
    }
}

impl Wish {
    fn is_due(&self, now: Nanos) -> bool {
        self.refusal.as_ref().is_none_or(|(at, _)| now.since(*at) >= RETRY)
    }
}

pub(super) struct Trial {
    pub file: Arc<File>,
    pub ways: Vec<Way>,
    /// The grants that must still fit.
    pub grants: Vec<Booking>,
}

pub(super) struct Tried {
    pub old: Arc<File>,
    /// With the ways that fit.
    pub new: Arc<File>,
    pub refused: Vec<(Way, String)>,
}

impl Trial {
    pub fn run(self) -> Tried {
        let (mut new, mut refused) = (Arc::clone(&self.file), Vec::new());
        match self.try_ways(&new, &self.ways) {
            Ok(file) => new = file,
            Err(_) => self.ways.iter().for_each(|way| {
                match self.try_ways(&new, std::slice::from_ref(way)) {
                    Ok(file) => new = file,
                    Err(reason) => refused.push((way.clone(), reason)),
                }
            }),
        }
        Tried { old: self.file, new, refused }
    }

    fn try_ways(&self, old: &File, ways: &[Way]) -> Result<Arc<File>, String> {
        if old.learned.len() + ways.len() > MOST_WAYS {
            return Err(format!(
                "the controller has reserved room on {MOST_WAYS} paths beside the file's"
            ));
        }
        let new = old.with_ways(ways);
        let mut refused =
            new.pools.refused.iter().filter(|(slice, _)| !old.pools.refused.contains_key(slice));
        if let Some((&slice, reason)) = refused.next() {
            return Err(format!(
                "slice {} would be refused: {reason}",
                new.network.slices[slice].name
            ));
        }
        let verdicts =
            admit(&new.network, new.pools.bookings.clone(), &self.grants, Patience::LIVE);
        match verdicts.iter().flatten().count() {
            0 => Ok(new),
            count => Err(format!("it would take the promises of {count} of the open connections")),
        }
    }
}
