//! Which links must be planned and changed together, and where a plan is needed.
//!
//! Bounds and prices couple flows only through the links that they share. Links that paths
//! or ACKs tie together form a *domain*, and what happens in one domain cannot matter in another.

use rustc_hash::{FxHashMap, FxHashSet};

use crate::network::{LinkId, Network, Path};

/// A rated link. The paths without one have a place too, which they all share.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(crate) struct Place(usize);

impl Place {
    pub const UNRATED: Self = Self(0);

    pub fn of_link(link: LinkId) -> Self {
        Self(link + 1)
    }

    pub fn link(self) -> Option<LinkId> {
        self.0.checked_sub(1)
    }

    pub fn first_of(path: &Path) -> Self {
        path.rated.first().copied().map_or(Self::UNRATED, Self::of_link)
    }

    pub fn along(path: &Path) -> impl Iterator<Item = Self> {
        let later = path.rated.iter().skip(1).copied().map(Self::of_link);
        [Self::first_of(path)].into_iter().chain(later)
    }

    pub fn all(network: &Network) -> impl Iterator<Item = Self> {
        [Self::UNRATED].into_iter().chain(network.rated_links().map(|(id, _)| Self::of_link(id)))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Need {
    Rates,
    /// Room may have come free, so those that were refused get another try.
    Retry,
}

/// Where things have changed since the last plan.
#[derive(Default)]
pub(crate) struct Needs {
    marks: FxHashMap<Place, Need>,
    /// Nothing has happened since the marks were last looked at.
    is_seen: bool,
}

impl Needs {
    pub fn mark(&mut self, places: impl IntoIterator<Item = Place>, need: Need) {
        for place in places {
            let mark = self.marks.entry(place).or_insert(need);
            (*mark, self.is_seen) = (need.max(*mark), false);
        }
    }

    /// Marks that had to wait may now be served.
    pub fn look_again(&mut self) {
        self.is_seen = false;
    }

    pub fn is_worth_a_look(&mut self, is_locked: impl Fn(Place) -> bool) -> bool {
        !std::mem::replace(&mut self.is_seen, true) && !self.marks.keys().all(|&it| is_locked(it))
    }

    /// Takes the marks of the domains that have no locked place.
    pub fn take(
        &mut self,
        network: &Network,
        joined: &mut UnionFind,
        is_locked: impl Fn(Place) -> bool,
    ) -> Domains {
        let mut by_root: FxHashMap<usize, Option<usize>> = FxHashMap::default();
        for place in Place::all(network).filter(|&place| is_locked(place)) {
            by_root.insert(joined.root(place), None);
        }
        let mut all: Vec<Domain> = Vec::new();
        let mut marks: Vec<(Place, Need)> = self.marks.drain().collect();
        marks.sort_unstable();
        for (place, need) in marks {
            let index = *by_root.entry(joined.root(place)).or_insert_with(|| {
                all.push(Domain { places: Vec::new(), need });
                Some(all.len() - 1)
            });
            match index {
                Some(index) => all[index].need = all[index].need.max(need),
                None => _ = self.marks.insert(place, need),
            }
        }
        let mut by_place = vec![None; joined.0.len()];
        for place in Place::all(network) {
            by_place[place.0] = by_root.get(&joined.root(place)).copied().flatten();
            by_place[place.0].inspect(|&index| all[index].places.push(place));
        }
        Domains { all, by_place }
    }
}

/// A union-find over places.
pub(crate) struct UnionFind(Vec<usize>);

impl UnionFind {
    pub fn new(network: &Network) -> Self {
        Self((0..=network.links.len()).collect())
    }

    pub fn are_joined(&mut self, mut places: impl Iterator<Item = Place>) -> bool {
        let first = places.next().map(|place| self.root(place));
        places.all(|place| Some(self.root(place)) == first)
    }

    pub fn join(&mut self, mut places: impl Iterator<Item = Place>) {
        let Some(first) = places.next().map(|place| self.root(place)) else { return };
        for place in places {
            let root = self.root(place);
            self.0[root] = first;
        }
    }

    /// These places, and all that are joined to one of them.
    pub fn around(&mut self, places: impl Iterator<Item = Place>) -> FxHashSet<Place> {
        let roots: FxHashSet<usize> = places.map(|place| self.root(place)).collect();
        (0..self.0.len()).map(Place).filter(|&place| roots.contains(&self.root(place))).collect()
    }

    fn root(&mut self, Place(mut at): Place) -> usize {
        while self.0[at] != at {
            self.0[at] = self.0[self.0[at]];
            at = self.0[at];
        }
        at
    }
}

#[derive(Debug)]
pub(crate) struct Domain {
    pub places: Vec<Place>,
    pub need: Need,
}

/// Those of one plan.
#[derive(Debug, Default)]
pub(crate) struct Domains {
    pub all: Vec<Domain>,
    by_place: Vec<Option<usize>>,
}

impl Domains {
    /// `None` if the plan leaves it out.
    pub fn index_of(&self, path: &Path) -> Option<usize> {
        self.index_at(Place::first_of(path))
    }

    pub fn index_at(&self, place: Place) -> Option<usize> {
        self.by_place.get(place.0).copied().flatten()
    }

    /// `None` unless one domain has all of the path.
    pub fn around(&self, path: &Path) -> Option<usize> {
        self.index_of(path).filter(|&it| Place::along(path).all(|at| self.index_at(at) == Some(it)))
    }

    pub fn places(&self) -> impl Iterator<Item = Place> {
        self.all.iter().flat_map(|domain| &domain.places).copied()
    }

    pub fn links(&self) -> impl Iterator<Item = LinkId> {
        self.places().filter_map(Place::link)
    }
}
