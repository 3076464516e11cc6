//! Connections that were admitted into a vacancy, and that no plan in force has counted.
//!
//! A *guest* needs its seats under the plan in force, and under each that is on its way there. A plan
//! that has no seats for one cannot be followed. Seats are never given back: the next plan has new ones.

use std::collections::{BTreeMap, BTreeSet};

use tcpslice_common::units::Nanos;

use crate::allocate::Booking;
use crate::allocate::vacancy::{Seats, Vacancy, seats_of};
use crate::calculus::Envelope;
use crate::controller::domains::{Domains, Place};
use crate::controller::ids::ConnectionId;
use crate::controller::planner::{Part, Plan};
use crate::network::{LinkId, Network, PriorityLevel};

/// What is expected for a plan falls by this factor with each, and to nothing when none has come for so long.
const FADING: f64 = 0.8;
const QUIET: Nanos = Nanos::from_millis(10_000);

#[derive(Clone, Copy, Default)]
struct Arrivals {
    since_census: Envelope,
    expected: Envelope,
    latest: Nanos,
}

#[derive(Default)]
pub struct Guests {
    seated: BTreeMap<ConnectionId, Booking>,
    /// No two have a link in common.
    in_force: Vec<Vacancy>,
    arrivals: BTreeMap<(LinkId, PriorityLevel), Arrivals>,
    swept_at: Nanos,
    overtaken: BTreeSet<Place>,
}

impl Guests {
    pub fn contains(&self, id: ConnectionId) -> bool {
        self.seated.contains_key(&id)
    }

    /// Its room is then waited for like any other that has come free.
    pub fn remove(&mut self, id: ConnectionId) {
        self.seated.remove(&id);
    }

    /// `coming` are the vacancies of the changes on its path that are not yet in force.
    pub fn seat(
        &mut self,
        booking: &Booking,
        level: PriorityLevel,
        coming: Vec<&mut Vacancy>,
        now: Nanos,
    ) -> bool {
        for (place, seat) in seats_of(booking, level) {
            let arrivals = self.arrivals.entry(place).or_default();
            (arrivals.since_census, arrivals.latest) = (arrivals.since_census + seat, now);
        }
        let first = booking.path.rated.first();
        let in_force =
            self.in_force.iter_mut().find(|it| first.is_some_and(|&at| it.has(at, level)));
        let Some(in_force) = in_force else { return false };
        let all: Vec<&mut Vacancy> = coming.into_iter().chain([in_force]).collect();
        let fits = all.iter().all(|vacancy| vacancy.welcomes(booking, level));
        if fits {
            all.into_iter().for_each(|vacancy| _ = vacancy.seat(booking, level));
            self.seated.insert(ConnectionId::of_key(booking.key), booking.clone());
        }
        fits
    }

    /// Seats those that have come too late for the plan. Returns false if one does not fit.
    pub fn seat_in(
        &self,
        network: &Network,
        plan: &Plan,
        domains: &Domains,
        parts: &mut [Part],
    ) -> bool {
        let is_late = |booking: &&Booking| {
            plan.index_of(booking.key).is_none()
                && Place::along(&booking.path).any(|place| domains.index_at(place).is_some())
        };
        self.seated.values().filter(is_late).all(|booking| {
            let domain = domains.around(&booking.path);
            domain.is_some_and(|domain| parts[domain].vacancy.seat(booking, booking.level(network)))
        })
    }

    /// For a plan that is not followed. The next has the guest that did not fit. If that fares no
    /// better, the third has no guests beside it.
    pub fn overtake(&mut self, domains: &Domains) {
        if domains.places().any(|place| self.overtaken.contains(&place)) {
            self.close(|place| domains.index_at(place).is_some());
        }
        self.overtaken.extend(domains.places());
    }

    pub fn withdraw(&mut self, is_chosen: impl Fn(Place) -> bool) {
        self.seated.retain(|_, booking| !Place::along(&booking.path).any(&is_chosen));
        self.close(is_chosen);
    }

    fn close(&mut self, is_closed: impl Fn(Place) -> bool) {
        self.in_force.iter_mut().for_each(|it| it.give_up(|link| is_closed(Place::of_link(link))));
        self.in_force.retain(|vacancy| !vacancy.is_empty());
    }

    /// For when all that is installed at the sorted `places` is within the plan.
    pub fn follow(&mut self, plan: &Plan, places: &[Place], vacancy: Vacancy) {
        let is_there = |place: Place| places.binary_search(&place).is_ok();
        self.close(is_there);
        self.overtaken.retain(|&place| !is_there(place));
        self.in_force.extend(Some(vacancy).filter(|it| !it.is_empty()));
        self.seated.retain(|id, booking| {
            !is_there(Place::first_of(&booking.path)) || plan.index_of(id.key()).is_none()
        });
    }

    /// What the next plan of these domains is to expect.
    pub fn take_arrivals(&mut self, domains: &Domains) -> Seats {
        let mut seats = Seats::new();
        for link in domains.links() {
            let levels = (link, PriorityLevel::FIRST)..(link + 1, PriorityLevel::FIRST);
            for (&place, Arrivals { since_census, expected, .. }) in self.arrivals.range_mut(levels)
            {
                *expected = expected.times(FADING).greatest(std::mem::take(since_census));
                seats.insert(place, *expected);
            }
        }
        seats
    }

    /// The places whose vacancies are now larger than they need be.
    pub fn sweep(&mut self, now: Nanos) -> Vec<Place> {
        if now.since(self.swept_at) < QUIET {
            return Vec::new();
        }
        self.swept_at = now;
        let quiet = self.arrivals.extract_if(.., |_, it| now.since(it.latest) >= QUIET);
        let kept =
            quiet.filter(|((link, level), _)| self.in_force.iter().any(|it| it.has(*link, *level)));
        kept.map(|((link, _), _)| Place::of_link(link)).collect()
    }
}
