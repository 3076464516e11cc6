//! Flows that were admitted into a plan's headroom, and that no plan in force has counted.
//!
//! Such a *provisional* flow needs headroom in the plan in force, and in each that is being rolled out.
//! A plan without headroom for one cannot be followed. Headroom is never given back: each plan has its own.

use std::collections::{BTreeMap, BTreeSet};

use tcpslice_common::units::Nanos;

use crate::allocate::Reservation;
use crate::allocate::headroom::{Headroom, LinkBuckets, buckets_of};
use crate::calculus::Envelope;
use crate::controller::ids::FlowId;
use crate::controller::plan::domains::{Domains, Place};
use crate::controller::plan::planner::{Part, Plan};
use crate::controller::tunables::{ARRIVALS_FADING, ARRIVALS_QUIET};
use crate::network::{LinkId, Network, PriorityLevel};

#[derive(Clone, Copy, Default)]
struct Arrivals {
    since_snapshot: Envelope,
    expected: Envelope,
    latest: Nanos,
}

#[derive(Default)]
pub struct ProvisionalFlows {
    flows: BTreeMap<FlowId, Reservation>,
    /// No two have a link in common.
    in_force: Vec<Headroom>,
    arrivals: BTreeMap<(LinkId, PriorityLevel), Arrivals>,
    swept_at: Nanos,
    overtaken: BTreeSet<Place>,
}

impl ProvisionalFlows {
    pub fn contains(&self, id: FlowId) -> bool {
        self.flows.contains_key(&id)
    }

    /// Its reservation is then waited for like any other that has come free.
    pub fn remove(&mut self, id: FlowId) {
        self.flows.remove(&id);
    }

    /// `coming` is the headroom of the changes on its path that are not yet in force.
    pub fn admit_fast(
        &mut self,
        reservation: &Reservation,
        level: PriorityLevel,
        coming: Vec<&mut Headroom>,
        now: Nanos,
    ) -> bool {
        for (place, bucket) in buckets_of(reservation, level) {
            let arrivals = self.arrivals.entry(place).or_default();
            (arrivals.since_snapshot, arrivals.latest) = (arrivals.since_snapshot + bucket, now);
        }
        let first = reservation.path.rated.first();
        let in_force =
            self.in_force.iter_mut().find(|it| first.is_some_and(|&at| it.has(at, level)));
        let Some(in_force) = in_force else { return false };
        let all: Vec<&mut Headroom> = coming.into_iter().chain([in_force]).collect();
        let fits = all.iter().all(|headroom| headroom.welcomes(reservation, level));
        if fits {
            all.into_iter().for_each(|headroom| _ = headroom.take(reservation, level));
            self.flows.insert(FlowId::of_key(reservation.key), reservation.clone());
        }
        fits
    }

    /// Fits in those that have come too late for the plan. Returns false if one does not fit.
    pub fn fit_into(
        &self,
        network: &Network,
        plan: &Plan,
        domains: &Domains,
        parts: &mut [Part],
    ) -> bool {
        let is_late = |reservation: &&Reservation| {
            plan.index_of(reservation.key).is_none()
                && Place::along(&reservation.path).any(|place| domains.index_at(place).is_some())
        };
        self.flows.values().filter(is_late).all(|reservation| {
            let domain = domains.around(&reservation.path);
            domain.is_some_and(|domain| {
                parts[domain].headroom.take(reservation, reservation.level(network))
            })
        })
    }

    /// For a plan that is dropped, as it has no headroom for a flow that came while it was made. After
    /// two such plans in a row, fast admission pauses until one is followed.
    pub fn overtake(&mut self, domains: &Domains) {
        if domains.places().any(|place| self.overtaken.contains(&place)) {
            self.close(|place| domains.index_at(place).is_some());
        }
        self.overtaken.extend(domains.places());
    }

    pub fn withdraw(&mut self, is_chosen: impl Fn(Place) -> bool) {
        self.flows.retain(|_, reservation| !Place::along(&reservation.path).any(&is_chosen));
        self.close(is_chosen);
    }

    fn close(&mut self, is_closed: impl Fn(Place) -> bool) {
        self.in_force.iter_mut().for_each(|it| it.give_up(|link| is_closed(Place::of_link(link))));
        self.in_force.retain(|headroom| !headroom.is_empty());
    }

    /// For when all that is installed at the sorted `places` is within the plan.
    pub fn follow(&mut self, plan: &Plan, places: &[Place], headroom: Headroom) {
        let is_there = |place: Place| places.binary_search(&place).is_ok();
        self.close(is_there);
        self.overtaken.retain(|&place| !is_there(place));
        self.in_force.extend(Some(headroom).filter(|it| !it.is_empty()));
        self.flows.retain(|id, reservation| {
            !is_there(Place::first_of(&reservation.path)) || plan.index_of(id.key()).is_none()
        });
    }

    /// What the next plan of these domains is to expect.
    pub fn take_arrivals(&mut self, domains: &Domains) -> LinkBuckets {
        let mut buckets = LinkBuckets::new();
        for link in domains.links() {
            let levels = (link, PriorityLevel::FIRST)..(link + 1, PriorityLevel::FIRST);
            for (&place, Arrivals { since_snapshot, expected, .. }) in
                self.arrivals.range_mut(levels)
            {
                *expected =
                    expected.times(ARRIVALS_FADING).greatest(std::mem::take(since_snapshot));
                buckets.insert(place, *expected);
            }
        }
        buckets
    }

    /// The places whose headroom is now larger than it need be.
    pub fn sweep(&mut self, now: Nanos) -> Vec<Place> {
        if now.since(self.swept_at) < ARRIVALS_QUIET {
            return Vec::new();
        }
        self.swept_at = now;
        let quiet = self.arrivals.extract_if(.., |_, it| now.since(it.latest) >= ARRIVALS_QUIET);
        let kept =
            quiet.filter(|((link, level), _)| self.in_force.iter().any(|it| it.has(*link, *level)));
        kept.map(|((link, _), _)| Place::of_link(link)).collect()
    }
}
