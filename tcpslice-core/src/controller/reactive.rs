//! The paper's Algorithm 2: one step of projected dual descent in each period.
//!
//! ```text
//! multiplier ← [multiplier + step × (measured load − limit)]⁺
//! ```
//!
//! Three things differ from the paper:
//!
//! - So that one default suits every scale, the step is `GAIN` over the constraint's curvature: how much load one unit of price moves,
//!   times the number of multipliers that move the same flows.
//! - A source takes tens of milliseconds to read a price, and a descent on raw rates would wind up
//!   meanwhile. So a flow's rate is the one that its price asks for, times the ratio that has been
//!   measured between the two ([`Tracker`]). At rest that is the measured rate.
//! - While the multipliers are on their way, the price that is marked is raised as far as it takes
//!   to meet the constraints. One period over a link's rate would queue for many.

use std::sync::Arc;

use tcpslice_common::units::Nanos;

use super::Controller;
use super::flow::{Level, publish};
use super::job::Planned;
use crate::allocate::prices::Prices;
use crate::allocate::problem::Problem;
use crate::allocate::{Allocation, Analysis};
use crate::network::{Mode, Network, Slice};
use crate::units::{Rate, Time};

/// Below 1 no step can overshoot a linear response, and a third leaves room for the curve.
const GAIN: f64 = 0.35;

/// A step prices every flow and reads every meter. For each time this many flows it gets one
/// period more, so that its work cannot crowd out the agents' messages.
const FLOWS_PER_PERIOD: usize = 500;

/// A price is sent again when the rate that it asks for has moved by this part.
const WORTH_SENDING: f64 = 5e-4;

/// A ratio is measured over this long, or over this many bursts at `min_rate`. Four of them in a
/// row outlast a source's start.
const LEAST_WINDOW: Time = Time::from_millis(100.0);
const WINDOW_BURSTS: f64 = 8.0;
const WINDOWS: usize = 4;

/// The policer allows this much above the highest recent price's rate, for the source's error.
const POLICED_ABOVE: f64 = 1.5;

/// A source learns only from marks, so its price may ask for no more than this many times what it
/// has lately sent. A lower price would leave it without a mark for too long.
const LEAP: f64 = 8.0;
const SMOOTHING: f64 = 0.25;

/// How a flow's measured rate compares with the rate that its price asks for.
#[derive(Debug)]
pub(super) struct Tracker {
    smoothed: Rate,
    /// The highest smoothed and priced rates, in this window and the ones before.
    peaks: [(Rate, Rate); WINDOWS],
    ratios: [f64; WINDOWS],
    sums: (Rate, Rate),
    window_began: Option<Nanos>,
}

impl Default for Tracker {
    fn default() -> Self {
        Self {
            smoothed: Rate::ZERO,
            peaks: Default::default(),
            ratios: [1.0; WINDOWS],
            sums: Default::default(),
            window_began: None,
        }
    }
}

impl Tracker {
    pub fn ceiling(&self, priced: Rate) -> Rate {
        self.peaks.iter().map(|peak| peak.1).fold(priced, Rate::max) * POLICED_ABOVE
    }

    fn recent_peak(&self) -> Rate {
        self.peaks.iter().map(|peak| peak.0).fold(Rate::ZERO, Rate::max)
    }

    /// Only what all windows agree on counts, so a short dip is not taken for spare capacity.
    fn ratio(&self) -> f64 {
        let (least, most) =
            self.ratios.iter().fold((f64::MAX, 0.0_f64), |(a, b), &r| (a.min(r), b.max(r)));
        1.0_f64.max(least).min(most).min(POLICED_ABOVE)
    }

    /// Returns true at the end of a window.
    fn observe(
        &mut self,
        measured: Rate,
        priced: Rate,
        slice: &Slice,
        period: Time,
        now: Nanos,
    ) -> bool {
        self.smoothed += (measured - self.smoothed) * SMOOTHING;
        let (peak, one_burst) = (self.recent_peak(), slice.burst / period * SMOOTHING);
        if self.ratio() < 0.9 && self.smoothed > (peak * 1.25 + one_burst).max(slice.min_rate) {
            self.ratios = [1.0; WINDOWS];
        }
        self.peaks[0] = (self.peaks[0].0.max(self.smoothed), self.peaks[0].1.max(priced));
        self.sums = (self.sums.0 + measured, self.sums.1 + priced);
        let window = LEAST_WINDOW.max(slice.burst / slice.min_rate * WINDOW_BURSTS);
        if Time::from(now.since(*self.window_began.get_or_insert(now))) < window {
            return false;
        }
        self.ratios.rotate_right(1);
        self.peaks.rotate_right(1);
        (self.ratios[0], self.peaks[0]) = (self.sums.0 / self.sums.1, (self.smoothed, priced));
        (self.sums, self.window_began) = (Default::default(), Some(now));
        true
    }
}

pub(super) struct Descent {
    planned: Arc<Planned>,
    prices: Prices,
    /// The time between two steps.
    pub period: Time,
    ticks_since_step: usize,
}

/// One flow's part in a step, in the problem's units.
#[derive(Clone, Copy, Default)]
struct Payer {
    rate: f64,
    price: f64,
    slope: f64,
    /// How far its price is below the one at which it leaves `max_rate`.
    dead_zone: f64,
    /// The multipliers that it pays and that may move.
    moving: f64,
}

fn ticks_per_step(planned: &Planned) -> usize {
    planned.claims.len().div_ceil(FLOWS_PER_PERIOD).max(1)
}

impl Descent {
    /// Flows that outlived a controller start at the optimum; zero prices would set them all loose.
    fn new(planned: &Arc<Planned>, period: Time, earlier: Option<Self>) -> Self {
        let ticks_since_step = earlier.as_ref().map_or(0, |earlier| earlier.ticks_since_step);
        let (problem, optimal) = (&planned.allocation.problem, &planned.allocation.prices);
        let mut prices = match earlier {
            Some(earlier) => earlier.prices.carried(&earlier.planned.allocation.problem, problem),
            None => optimal.clone(),
        };
        prices.fairness.clone_from(&optimal.fairness);
        Self {
            planned: Arc::clone(planned),
            prices,
            period: period * ticks_per_step(planned) as f64,
            ticks_since_step,
        }
    }

    /// The rates that the prices ask for, cut where a step has overshot. The linear constraints
    /// only approximate a sound bound, so where the full analysis objects, no flow is asked for
    /// more than the planner's rate, which it has passed.
    fn safe_rates(&self, network: &Network, ratios: &[f64]) -> Vec<Rate> {
        let Allocation { problem, rates: checked, .. } = &self.planned.allocation;
        let totals = self.prices.totals(problem).into_iter().zip(&problem.utilities);
        let asked: Vec<f64> = totals.map(|(price, utility)| utility.rate_at(price)).collect();
        let expected =
            |flow: usize| problem.utilities[flow].within_range(asked[flow] * ratios[flow]);
        let mut safe: Vec<f64> = (0..asked.len()).map(expected).collect();
        problem.make_feasible(&mut safe);
        let mut safe: Vec<Rate> = safe.into_iter().map(Rate::from_mbit).collect();
        let is_unchecked = safe.iter().zip(checked).any(|(rate, checked)| rate > checked);
        if network.control.bound.is_sound()
            && is_unchecked
            && !Analysis::new(network, &self.planned.claims).holds(&safe)
        {
            safe.iter_mut().zip(checked).for_each(|(rate, &checked)| *rate = rate.min(checked));
        }
        (0..asked.len()).map(|flow| safe[flow] * (asked[flow] / expected(flow))).collect()
    }

    fn step(&mut self, ratios: &[f64]) {
        let problem: &Problem = &self.planned.allocation.problem;
        let totals = self.prices.totals(problem);
        let payer = |flow: usize| {
            let (utility, price) = (problem.utilities[flow], totals[flow]);
            let asked = utility.rate_at(price);
            let moves = utility.min < utility.max;
            Payer {
                rate: utility.within_range(asked * ratios[flow]),
                price: if moves { price.max(utility.price_at(utility.max)) } else { f64::INFINITY },
                slope: if moves { utility.slope_at(asked) * ratios[flow] } else { 0.0 },
                dead_zone: if moves && ratios[flow] > 0.0 {
                    (utility.price_at(utility.max) - price).max(0.0)
                } else {
                    f64::INFINITY
                },
                moving: 0.0,
            }
        };
        let mut payers: Vec<Payer> = (0..totals.len()).map(payer).collect();
        let capacity_prices = self.prices.capacity_prices(problem);
        let load = |payers: &[Payer], members: std::ops::Range<usize>| {
            members.map(|m| payers[problem.flow_of(m)].rate).sum::<f64>()
        };

        for (resource, &capacity_price) in problem.resources.iter().zip(&capacity_prices) {
            let load = load(&payers, resource.members.clone());
            let may_move = |payers: &[Payer], member: usize| {
                let excess =
                    load - payers[problem.flow_of(member)].rate - problem.members[member].headroom;
                f64::from(u8::from(self.prices.rebates[member] > 0.0 || excess > 0.0))
            };
            let own = f64::from(u8::from(capacity_price > 0.0 || load > resource.capacity));
            let all =
                own + resource.members.clone().map(|member| may_move(&payers, member)).sum::<f64>();
            for member in resource.members.clone() {
                payers[problem.flow_of(member)].moving += all - may_move(&payers, member);
            }
        }
        for (index, resource) in problem.resources.iter().enumerate() {
            let here = resource.members.clone().map(|member| payers[problem.flow_of(member)]);
            let (load, curvature) = here
                .clone()
                .fold((0.0, 0.0), |sum, p| (sum.0 + p.rate, sum.1 + p.slope * p.moving));
            // Rates go as 1 / price: a price that falls by much of itself overshoots.
            let fall =
                here.clone().map(|p| p.price / p.moving.max(1.0)).fold(f64::INFINITY, f64::min);
            let jump = here.map(|p| p.dead_zone / p.moving.max(1.0)).fold(f64::INFINITY, f64::min);
            let stepped = |multiplier: f64, excess: f64, curvature: f64| match excess {
                _ if curvature <= 1e-12 * load * load => {
                    if excess > 0.0 {
                        multiplier
                    } else {
                        0.0
                    }
                }
                0.0.. => {
                    multiplier
                        + GAIN * excess / curvature
                        + if jump.is_finite() { jump } else { 0.0 }
                }
                _ => (multiplier + GAIN * (excess / curvature).max(-fall)).max(0.0),
            };
            let mut price = stepped(capacity_prices[index], load - resource.capacity, curvature);
            for member in resource.members.clone() {
                let own = payers[problem.flow_of(member)];
                let excess = load - own.rate - problem.members[member].headroom;
                self.prices.rebates[member] = stepped(
                    self.prices.rebates[member],
                    excess,
                    curvature - own.slope * own.moving,
                );
                price += self.prices.rebates[member];
            }
            self.prices.resources[index] = price;
        }
    }
}

impl Controller {
    pub(super) fn restart_descent(&mut self, planned: &Arc<Planned>) {
        let (control, before) = (&self.network.control, self.meter_period());
        let descent = || Descent::new(planned, control.period, self.descent.take());
        self.descent = (control.mode == Mode::Reactive).then(descent);
        let after = self.meter_period();
        for (_, link) in self.network.rated_links().filter(|_| after != before) {
            self.agents.outbox(link.from).meter_period = Some(after);
        }
    }

    pub(super) fn descend(&mut self, now: Nanos) {
        let Some(descent) = self.descent.as_mut().filter(|_| !self.needs.readmission) else {
            return;
        };
        let (network, planned) = (&self.network, Arc::clone(&descent.planned));
        descent.ticks_since_step += 1;
        if planned.claims.is_empty() || descent.ticks_since_step < ticks_per_step(&planned) {
            return;
        }
        descent.ticks_since_step = 0;
        let ratio =
            |serial: &u64| self.flows.all.get(serial).map_or(1.0, |flow| flow.tracker.ratio());
        let problem = &planned.allocation.problem;
        let ratios: Vec<f64> = problem.keys.iter().map(ratio).collect();
        descent.step(&ratios);

        let asked = descent.safe_rates(network, &ratios);
        let capacity_prices = descent.prices.capacity_prices(problem);
        for (index, claim) in planned.claims.iter().enumerate() {
            let Some(flow) = self.flows.all.get_mut(&claim.key) else { continue };
            let Some((old, slice)) = flow.policed.zip(flow.slice) else { continue };
            if !flow.is_admitted()
                || flow.is_stale
                || claim.path.rated.is_empty()
                || !flow.is_reachable(network, &self.agents)
            {
                continue;
            }
            let slice = &network.slices[slice];
            let window_ended =
                flow.tracker.observe(flow.meter.rate, old.rate, slice, descent.period, now);
            let rate = asked[index].min(
                (flow.tracker.recent_peak().max(slice.min_rate) + Rate::from_mbit(1.0)) * LEAP,
            );
            if window_ended || (rate / old.rate - 1.0).abs() > WORTH_SENDING {
                let weights = descent.prices.split_over_hops(
                    problem,
                    &capacity_prices,
                    index,
                    claim.path.rated.len(),
                );
                flow.price(slice, Level { rate, ..old }, &weights);
                publish(&mut self.agents, flow.data_policies(network));
            }
        }
    }
}
