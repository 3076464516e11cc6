//! Delays that are passed only with a given probability, where senders are independent.
//!
//! Bernstein's inequality bounds what such senders send in one window. A union bound takes that to
//! all windows on a grid, and so to the queue. At a later hop they are no longer independent, so their
//! traffic is traced back to their senders, through upstream delays that fail with a far smaller
//! probability: each *rung* of a ladder rests on the next rarer one. `docs/bounds.md` has the proof.

use rustc_hash::FxHashMap;

use super::approach::Approach;
use super::curve::Envelope;
use crate::units::{Data, Rate, Time};

/// The rarest rests on the worst case.
const MOST_RUNGS: usize = 8;
const SEARCH_STEPS: usize = 32;
/// For the traffic of higher levels that comes while a packet waits.
const WAIT_STEPS: usize = 6;

/// One level's queue at one link, as the worst-case analysis has found it.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Queue {
    /// The link's rate, and the frame that it may have begun.
    pub service: Envelope,
    /// What the link can pass on to the next.
    pub line: Envelope,
    /// All that arrives for this level and those above it.
    pub load: Envelope,
    pub longest: Time,
    /// What is no flow's.
    pub extra: Envelope,
}

/// The flows of one level that have come the same way from their senders.
#[derive(Clone, Copy, Debug)]
struct Branch {
    link: usize,
    level: usize,
    parent: Option<usize>,
    approach: Option<Approach>,
    depth: usize,
}

/// It holds no rates, so one serves every step of an optimisation.
#[derive(Debug, Default)]
pub(crate) struct Branches {
    /// Each after its parent.
    all: Vec<Branch>,
    /// By flow: its last.
    ends: Vec<Option<usize>>,
    /// For each link in use: sorted by level, and then by approach.
    by_link: Vec<Vec<usize>>,
}

/// What some flows send in a window of length t: at most `mean` and the lesser of `bursts` and the
/// deviation for a variance of `variance + spread × t`.
#[derive(Clone, Copy, Debug, Default)]
struct Traffic {
    /// With the whole bursts of those that are not independent.
    mean: Envelope,
    bursts: Data,
    largest: Data,
    /// In bit², and bit² a second.
    variance: f64,
    spread: f64,
}

impl Traffic {
    fn of_flow(Envelope { burst, rate }: Envelope, is_independent: bool) -> Self {
        if !is_independent {
            return Self { mean: Envelope { burst, rate }, ..Self::default() };
        }
        let mean = Envelope { burst: Data::ZERO, rate };
        Self { mean, bursts: burst, largest: burst, variance: 0.0, spread: burst.0 * rate.0 }
    }

    fn and(self, other: Self) -> Self {
        Self {
            mean: self.mean + other.mean,
            bursts: self.bursts + other.bursts,
            largest: self.largest.max(other.largest),
            variance: self.variance + other.variance,
            spread: self.spread + other.spread,
        }
    }

    fn widened(self, by: Time) -> Self {
        let mean = Envelope { burst: self.mean.burst + self.mean.rate * by, ..self.mean };
        Self { mean, variance: self.variance + self.spread * by.0, ..self }
    }

    /// It is passed with a probability of at most e^−`rarity`. The packet's own sender is known to
    /// be sending, so one burst is counted whole.
    fn most_within(self, window: Time, rarity: f64) -> Data {
        let (Self { mean, variance, .. }, skew) =
            (self.widened(window), self.largest.0 * rarity / 3.0);
        let deviation = Data(skew + (skew * skew + 2.0 * variance * rarity).sqrt());
        mean.burst + self.bursts.min(deviation + self.largest)
    }
}

/// What comes to a queue at one level from one link.
struct Inlet {
    traffic: Traffic,
    line: Option<Envelope>,
    is_above: bool,
}

/// The times at which a busy period can have begun.
struct Grid {
    horizon: Time,
    step: Time,
}

impl Grid {
    fn new(queue: &Queue, largest: Data) -> Option<Self> {
        let slack = queue.service.rate - queue.load.rate;
        let horizon = (queue.load.burst + queue.service.burst) / slack;
        (slack > Rate::ZERO
            && largest > Data::ZERO
            && horizon.is_finite()
            && queue.longest.is_finite())
        .then(|| Self { horizon, step: largest / slack * 0.5 })
    }

    fn points(&self) -> f64 {
        self.horizon / self.step + 2.0
    }
}

impl Branches {
    /// Each flow has a level, and its links with their approaches.
    pub fn new(
        flows: impl Iterator<Item = (usize, impl Iterator<Item = (usize, Option<Approach>)>)>,
    ) -> Self {
        let (mut branches, mut known) = (Self::default(), FxHashMap::default());
        for (level, links) in flows {
            let mut parent = None;
            for (depth, (link, approach)) in links.enumerate() {
                parent = Some(*known.entry((parent, link, approach, level)).or_insert_with(|| {
                    branches.all.push(Branch { link, level, parent, approach, depth });
                    branches.all.len() - 1
                }));
            }
            branches.ends.push(parent);
        }
        let (all, mut order) = (&branches.all, Vec::from_iter(0..branches.all.len()));
        order.sort_unstable_by_key(|&it| (all[it].link, branches.inlet_of(it)));
        branches.by_link =
            order.chunk_by(|&a, &b| all[a].link == all[b].link).map(Vec::from).collect();
        branches
    }

    /// An estimate of what [`Self::delays`] costs, in hops of the worst-case analysis.
    pub fn work(&self) -> usize {
        const FOR_A_BRANCH: usize = 3;
        const FOR_A_LINK: usize = 200;
        self.all.len() * FOR_A_BRANCH + self.by_link.len() * FOR_A_LINK
    }

    fn inlet_of(&self, branch: usize) -> (usize, Option<Approach>) {
        (self.all[branch].level, self.all[branch].approach)
    }

    /// By flow, the delay that a packet passes with a probability of at most `risk`, if it has no more
    /// than `hops`. Each of `senders` says whether it is independent. `queues` is by level and link.
    pub fn delays(
        &self,
        senders: &[(Envelope, bool)],
        queues: &[Vec<Queue>],
        risk: f64,
        hops: usize,
    ) -> Vec<Time> {
        let mut traffic = vec![Traffic::default(); self.all.len()];
        for (end, &(bucket, is_independent)) in self.ends.iter().zip(senders) {
            end.inspect(|&end| {
                traffic[end] = traffic[end].and(Traffic::of_flow(bucket, is_independent))
            });
        }
        for (index, branch) in self.all.iter().enumerate().rev() {
            branch.parent.inspect(|&parent| traffic[parent] = traffic[parent].and(traffic[index]));
        }
        // Each queue that chance can shorten: its link and level, the branches that it waits for, and its grid.
        let mut places = Vec::new();
        for here in &self.by_link {
            for (level, queues) in queues.iter().enumerate() {
                let seen = &here[..here.partition_point(|&it| self.all[it].level <= level)];
                let (link, largest) =
                    (self.all[here[0]].link, seen.iter().map(|&it| traffic[it].largest));
                let is_used = seen.last().is_some_and(|&it| self.all[it].level == level);
                let grid = Grid::new(&queues[link], largest.fold(Data::ZERO, Data::max));
                places.extend(grid.filter(|_| is_used).map(|grid| (link, level, seen, grid)));
            }
        }
        let upstream_events =
            |seen: &[usize]| seen.iter().map(|&it| self.all[it].depth as f64).sum::<f64>();
        let events = places.iter().map(|(.., seen, grid)| grid.points() * upstream_events(seen));
        let rung_height = (2.0 * events.clone().fold(1.0, f64::max)).ln();
        let rungs = MOST_RUNGS.min(1 + events.filter(|&count| count > 0.0).count());

        let mut waits: Vec<Vec<Time>> =
            queues.iter().map(|it| it.iter().map(|it| it.longest).collect()).collect();
        for rung in (0..rungs).rev() {
            let (rarity, reached) =
                ((hops as f64 / risk).ln() + rung as f64 * rung_height, self.sums(&waits));
            for (link, level, seen, grid) in &places {
                let inlets =
                    seen.chunk_by(|&a, &b| self.inlet_of(a) == self.inlet_of(b)).map(|together| {
                        let jitter = |it: usize| {
                            self.all[it].parent.map_or(Time::ZERO, |parent| reached[parent])
                        };
                        let widened = together.iter().map(|&it| traffic[it].widened(jitter(it)));
                        let (own_level, approach) = self.inlet_of(together[0]);
                        let line =
                            approach.and_then(|it| it.limit(queues[own_level][it.from].line));
                        Inlet {
                            traffic: widened.fold(Traffic::default(), Traffic::and),
                            line,
                            is_above: own_level < *level,
                        }
                    });
                let extras = (0..=*level).map(|it| Inlet {
                    traffic: Traffic::of_flow(queues[it][*link].extra, false),
                    line: None,
                    is_above: it < *level,
                });
                let inlets: Vec<Inlet> = inlets.chain(extras).collect();
                let wait = &mut waits[*level][*link];
                *wait = wait.min(longest_wait(&queues[*level][*link], &inlets, grid, rarity));
            }
        }
        let sums = self.sums(&waits);
        self.ends.iter().map(|end| end.map_or(Time::ZERO, |end| sums[end])).collect()
    }

    /// By branch: its waits so far, its own included.
    fn sums(&self, waits: &[Vec<Time>]) -> Vec<Time> {
        let mut sums = Vec::with_capacity(self.all.len());
        for Branch { link, level, parent, .. } in &self.all {
            sums.push(parent.map_or(Time::ZERO, |parent| sums[parent]) + waits[*level][*link]);
        }
        sums
    }
}

/// Half of the probability e^−`rarity` is for the envelopes here, and half for the delays upstream.
fn longest_wait(queue: &Queue, inlets: &[Inlet], grid: &Grid, rarity: f64) -> Time {
    let random = inlets.iter().filter(|inlet| inlet.traffic.largest > Data::ZERO).count();
    let rarity = rarity + (2.0 * grid.points() * (random + 1) as f64).ln();
    let work = |busy: Time, wait: Time| {
        let (mut apart, mut together) = (Data::ZERO, Traffic::default());
        for Inlet { traffic, line, is_above } in inlets {
            let window = busy + grid.step + if *is_above { wait } else { Time::ZERO };
            let by_line = line.map_or(Data::INFINITE, |line| line.burst + line.rate * window);
            apart += traffic.most_within(window, rarity).min(by_line);
            together = together.and(traffic.widened(window));
        }
        (apart.min(together.most_within(Time::ZERO, rarity)) + queue.service.burst)
            / queue.service.rate
    };
    let above: Rate = inlets.iter().filter(|it| it.is_above).map(|it| it.traffic.mean.rate).sum();
    let (part, mut wait) = (above / queue.service.rate, queue.longest);
    if !inlets.iter().all(|inlet| inlet.traffic.mean.burst.is_finite()) {
        return wait;
    }
    // A wait that is no shorter than it implies is a bound, and so is each next one.
    for _ in 0..if inlets.iter().any(|it| it.is_above) { WAIT_STEPS } else { 1 } {
        let implied = greatest_lead(|busy| work(busy, wait), grid.horizon);
        wait = wait.min((implied - wait * part) * (1.0 - part).recip());
    }
    wait
}

/// At least the most by which a concave, rising `work` is ahead of the time, up to `horizon`.
fn greatest_lead(work: impl Fn(Time) -> Time, horizon: Time) -> Time {
    let (mut low, mut high) = (Time::ZERO, horizon);
    for _ in 0..SEARCH_STEPS {
        let [early, late] = [0.49, 0.51].map(|part| low + (high - low) * part);
        if work(late) - work(early) > late - early { low = early } else { high = late }
    }
    work(high) - low
}
