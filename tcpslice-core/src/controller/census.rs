//! From the places where something has changed to a job for the planner, in as many goes as it takes.
//!
//! It visits only the domains of those places. Whatever changes meanwhile marks its places again, as
//! it does while a job is out.

use super::connections::{Cause, State};
use super::domains::{Needs, Place, Ties};
use super::effort::Effort;
use super::ids::ConnectionId;
use super::planner::Round;
use super::survey::{Survey, Want};
use super::turns::Turn;
use crate::allocate::Booking;
use crate::network::{Bound, ControlMode, LinkId, Network, opposite};

pub(super) struct Census {
    stage: Stage,
    steps: usize,
}

enum Stage {
    Exploring(Explorer),
    Gathering(Box<Gatherer>),
}

/// What a census works with.
pub(super) struct Grounds<'a> {
    pub survey: Survey<'a>,
    pub is_locked: &'a dyn Fn(Place) -> bool,
    pub needs: &'a mut Needs,
    pub effort: &'a mut Effort,
    /// The connections that the job leaves out, with where they are to go.
    pub settlements: &'a mut Vec<(ConnectionId, State)>,
}

pub(super) enum Count {
    Unfinished(Census),
    /// All that has changed waits for a change that is under way.
    Nothing,
    /// It has the connections, and lacks the links.
    Done(Box<Round>),
}

impl Census {
    pub fn new(network: &Network, needs: &Needs, is_locked: &dyn Fn(Place) -> bool) -> Self {
        let mut explorer = Explorer {
            ties: Ties::new(network),
            is_open: vec![None; network.links.len() + 1],
            ahead: Vec::new(),
        };
        needs.places().for_each(|place| explorer.reach(network, place, is_locked));
        // The descent steps all prices together, and the coarse formula counts every flow.
        if network.control.mode == ControlMode::Reactive
            || network.control.bound == Bound::PaperCoarse
        {
            for place in Place::all(network) {
                explorer.ties.tie(place, Place::UNRATED);
                explorer.reach(network, place, is_locked);
            }
        }
        Self { stage: Stage::Exploring(explorer), steps: 0 }
    }

    pub fn go_on(mut self, grounds: &mut Grounds<'_>) -> Count {
        let file = grounds.survey.file;
        loop {
            if self.steps >= file.network.control.large_domain && !grounds.effort.spend(1) {
                return Count::Unfinished(self);
            }
            self.steps += 1;
            let goes_on = match &mut self.stage {
                Stage::Exploring(explorer) => explorer.step(grounds),
                Stage::Gathering(gatherer) => gatherer.step(grounds),
            };
            match &mut self.stage {
                _ if goes_on => {}
                Stage::Exploring(Explorer { ties, is_open, .. }) => {
                    let is_shut = |place: Place| is_open[place.index()] != Some(true);
                    let mut job = Round::new(file);
                    job.scope.domains = grounds.needs.take(&file.network, ties, is_shut);
                    if job.scope.domains.all.is_empty() {
                        return Count::Nothing;
                    }
                    let ahead = job.scope.domains.places().map(|it| Turn::before_all(it, it));
                    let (ahead, newcomers) = (ahead.collect(), Vec::new());
                    self.stage = Stage::Gathering(Box::new(Gatherer { job, newcomers, ahead }));
                }
                Stage::Gathering(gatherer) => return Count::Done(Box::new(gatherer.finish())),
            }
        }
    }
}

/// Follows the ties from place to place. It stops at those that are locked.
struct Explorer {
    ties: Ties,
    /// By place. `None` until it is reached.
    is_open: Vec<Option<bool>>,
    /// How far it has got at each place that it has yet to finish.
    ahead: Vec<Turn>,
}

impl Explorer {
    fn reach(&mut self, network: &Network, place: Place, is_locked: &dyn Fn(Place) -> bool) {
        if self.is_open[place.index()].is_some() {
            return;
        }
        self.is_open[place.index()] = Some(!is_locked(place));
        self.ahead.extend((!is_locked(place)).then_some(Turn::before_all(place, Place::UNRATED)));
        let is_uneven = |&link: &LinkId| {
            [link, opposite(link)].into_iter().any(|it| network.slower_way_back(it).is_some())
        };
        if let Some(back) = place.link().filter(is_uneven).map(opposite).map(Place::of_link) {
            self.ties.tie(place, back);
            self.reach(network, back, is_locked);
        }
    }

    /// Returns false at the end.
    fn step(&mut self, Grounds { survey, is_locked, .. }: &Grounds<'_>) -> bool {
        let network = &survey.file.network;
        let Some(last) = self.ahead.pop() else {
            // These come last, as any connection can have become one meanwhile.
            let mut has_grown = false;
            for path in survey.ledger.leftovers().iter().map(|leftover| &leftover.path) {
                if Place::along(path).any(|place| self.is_open[place.index()] == Some(true)) {
                    for place in Place::along(path) {
                        has_grown |= self.is_open[place.index()].is_none();
                        self.ties.tie(place, Place::first_of(path));
                        self.reach(network, place, is_locked);
                    }
                }
            }
            return has_grown;
        };
        match survey.connections.turns.after(last) {
            None => {}
            Some(turn) if self.ties.are_tied(turn.at, turn.other) => {
                self.ahead.push(turn.skipped())
            }
            Some(turn) => {
                self.ahead.push(turn);
                if survey.connections.get(turn.id).is_some_and(|it| survey.ties_its_links(it)) {
                    self.ties.tie(turn.at, turn.other);
                    self.reach(network, turn.other, is_locked);
                }
            }
        }
        true
    }
}

struct Gatherer {
    job: Round,
    newcomers: Vec<Booking>,
    ahead: Vec<Turn>,
}

impl Gatherer {
    /// Returns false at the end.
    fn step(&mut self, Grounds { survey, needs, settlements, .. }: &mut Grounds<'_>) -> bool {
        let Some(last) = self.ahead.pop() else { return false };
        let Some(turn) = survey.connections.turns.after(last).filter(|it| it.other == it.at) else {
            return true;
        };
        self.ahead.push(turn);
        let (job, Some(connection)) = (&mut self.job, survey.connections.get(turn.id)) else {
            return true;
        };
        let (domains, path) = (&job.scope.domains, &connection.path);
        let Some((slice, domain)) = connection.slice.zip(domains.index_of(path)) else {
            return true;
        };
        let need = domains.all[domain].need;
        let is_twin = survey.file.network.control.mode == ControlMode::Twin;
        if is_twin
            && connection.is_idle()
            && connection.is_reachable(&survey.file.network, survey.agents)
        {
            job.idle.push(turn.id.key());
        }
        match survey.want(connection, slice, path, need) {
            Want::Nothing => {}
            Want::Pool if survey.holds_nothing(connection) => {}
            Want::Pool => settlements.push((turn.id, State::Pooled)),
            Want::Agent => settlements.push((turn.id, State::BestEffort(Cause::Unmanaged))),
            // It has come since the ties were followed.
            _ if domains.around(path).is_none() => needs.mark(Place::along(path), need),
            Want::Frozen(booking) => {
                job.scope.frozen.push(booking.key);
                job.settled.push(booking);
            }
            Want::Rate(booking) => job.settled.push(booking),
            Want::Readmission(booking) => job.candidates.push(booking),
            Want::Admission(booking) => self.newcomers.push(booking),
        }
        true
    }

    /// Each kind is admitted in order of arrival.
    fn finish(&mut self) -> Round {
        let empty = Round::new(&self.job.file);
        let mut job = std::mem::replace(&mut self.job, empty);
        job.idle.sort_unstable();
        job.candidates.sort_unstable_by_key(|booking| booking.key);
        self.newcomers.sort_unstable_by_key(|booking| booking.key);
        job.candidates.append(&mut self.newcomers);
        job
    }
}
