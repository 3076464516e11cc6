//! The paper's Algorithm 2: one step of projected dual descent in each period.
//!
//! ```text
//! multiplier ← [multiplier + step × (measured load − limit)]⁺
//! ```
//!
//! Three things differ from the paper:
//!
//! - So that one default suits every scale, the step is `GAIN` over the constraint's curvature: how much load one unit of price moves,
//!   times the number of multipliers that move the same flows. `control.step` multiplies it.
//! - A source takes tens of milliseconds to read a price, and a descent on raw rates would wind up
//!   meanwhile. So a flow's rate is the one that its price asks for, times the ratio that has been
//!   measured between the two ([`Tracker`]). At rest that is the measured rate.
//! - While the multipliers are on their way, the price that is marked is raised as far as it takes
//!   to meet the constraints. One period over a link's rate would queue for many.

use std::cell::OnceCell;
use std::sync::Arc;

use rustc_hash::FxHashMap;
use tcpslice_common::units::Nanos;

use super::readout::Readout;
use crate::allocate::prices::Prices;
use crate::allocate::problem::Problem;
use crate::allocate::{Allocation, Analysis};
use crate::controller::ids::FlowId;
use crate::controller::plan::planner::Plan;
use crate::controller::tunables::POLICED_ABOVE;
use crate::network::{Network, Slice, StepFactors};
use crate::units::{Rate, Time};

/// Below 1 no step can overshoot a linear response, and a third leaves room for the curve.
const GAIN: f64 = 0.35;

/// A price is sent again when the rate that it asks for has moved by this part.
const WORTH_SENDING: f64 = 5e-4;

/// A ratio is measured over this long, or over this many bursts at `min_rate`. Four of them in a
/// row outlast a source's start.
const LEAST_WINDOW: Time = Time::from_millis(100.0);
const WINDOW_BURSTS: f64 = 8.0;
const WINDOWS: usize = 4;

/// A source learns only from marks, so its price may ask for no more than this many times what it
/// has lately sent. A lower price would leave it without a mark for too long.
const LEAP: f64 = 8.0;
const SMOOTHING: f64 = 0.25;

/// How a flow's measured rate compares with the rate that its price asks for.
#[derive(Debug)]
struct Tracker {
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
    fn priced_peak(&self) -> Rate {
        self.peaks.iter().map(|peak| peak.1).fold(Rate::ZERO, Rate::max)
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

pub(crate) struct Descent {
    pub plan: Arc<Plan>,
    prices: Prices,
    trackers: FxHashMap<FlowId, Tracker>,
    /// By reservation: what it is expected to send at these prices.
    rates: Vec<Rate>,
    /// It costs an analysis, so it is made only for a step that somebody asks about.
    readout: OnceCell<Readout>,
}

/// A flow that can be steered.
#[derive(Clone, Copy)]
pub(crate) struct Observed {
    pub measured: Rate,
    pub priced: Rate,
}

/// A new price for one flow.
pub(crate) struct Step {
    pub id: FlowId,
    pub rate: Rate,
    /// The highest rate that its price has lately asked for.
    pub peak: Rate,
    /// Each hop's part of the price.
    pub weights: Vec<f32>,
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

impl Descent {
    /// Flows that outlived a controller start at the optimum; zero prices would set them all loose.
    pub fn new(plan: &Arc<Plan>) -> Self {
        Self {
            plan: Arc::clone(plan),
            prices: plan.allocation.prices.clone(),
            trackers: FxHashMap::default(),
            rates: plan.allocation.rates.clone(),
            readout: OnceCell::new(),
        }
    }

    pub fn readout(&self, network: &Network) -> &Readout {
        self.readout.get_or_init(|| Readout::new(network, &self.plan, &self.rates, &self.prices))
    }

    pub fn follow(&mut self, plan: &Arc<Plan>) {
        if !Arc::ptr_eq(plan, &self.plan) {
            self.trackers.retain(|id, _| plan.index_of(id.key()).is_some());
            self.prices =
                self.prices.carried(&self.plan.allocation.problem, &plan.allocation.problem);
            self.prices.fairness.clone_from(&plan.allocation.prices.fairness);
            self.prices.tolls.clone_from(&plan.allocation.prices.tolls);
            self.plan = Arc::clone(plan);
            (self.rates, self.readout) = (plan.allocation.rates.clone(), OnceCell::new());
        }
    }

    /// `observed` is by reservation, and `period` is the time between two steps.
    pub fn take_step(
        &mut self,
        network: &Network,
        observed: &[Option<Observed>],
        period: Time,
        now: Nanos,
    ) -> Vec<Step> {
        let plan = Arc::clone(&self.plan);
        let problem = &plan.allocation.problem;
        let ratio =
            |key: &u64| self.trackers.get(&FlowId::of_key(*key)).map_or(1.0, Tracker::ratio);
        let ratios: Vec<f64> = problem.keys.iter().map(ratio).collect();
        self.step(&ratios, network.control.step);

        let [expected, asked] = self.safe_rates(network, &ratios);
        (self.rates, self.readout) = (expected, OnceCell::new());
        let capacity_prices = self.prices.capacity_prices(problem);
        let steps = plan.reservations.iter().enumerate().filter_map(|(index, reservation)| {
            let (id, hops) = (FlowId::of_key(reservation.key), reservation.path.rated.len());
            let Observed { measured, priced } = observed[index].filter(|_| hops > 0)?;
            let (slice, tracker) =
                (&network.slices[reservation.slice], self.trackers.entry(id).or_default());
            let window_ended = tracker.observe(measured, priced, slice, period, now);
            let most = (tracker.recent_peak().max(slice.min_rate) + Rate::from_mbit(1.0)) * LEAP;
            let rate = asked[index].min(most);
            (window_ended || (rate / priced - 1.0).abs() > WORTH_SENDING).then(|| Step {
                id,
                rate,
                peak: tracker.priced_peak(),
                weights: self.prices.split_over_hops(problem, &capacity_prices, index, hops),
            })
        });
        steps.collect()
    }

    /// The rates that flows are expected to send, and those that the prices ask for. Both are cut
    /// where a step has overshot. The linear constraints only approximate a sound bound, so where
    /// the full analysis objects, no flow is asked for more than the planner's rate, which it has
    /// passed.
    fn safe_rates(&self, network: &Network, ratios: &[f64]) -> [Vec<Rate>; 2] {
        let Allocation { problem, rates: checked, .. } = &self.plan.allocation;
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
            && !Analysis::new(network, &self.plan.reservations).holds(&safe)
        {
            safe.iter_mut().zip(checked).for_each(|(rate, &checked)| *rate = rate.min(checked));
        }
        let cut = (0..asked.len()).map(|flow| safe[flow] * (asked[flow] / expected(flow)));
        let cut = cut.collect();
        [safe, cut]
    }

    fn step(&mut self, ratios: &[f64], factors: StepFactors) {
        let problem: &Problem = &self.plan.allocation.problem;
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
            let stepped = |multiplier: f64, excess: f64, curvature: f64, factor: f64| match excess {
                _ if curvature <= 1e-12 * load * load => {
                    if excess > 0.0 {
                        multiplier
                    } else {
                        0.0
                    }
                }
                0.0.. => {
                    multiplier
                        + factor * GAIN * excess / curvature
                        + if jump.is_finite() { jump } else { 0.0 }
                }
                _ => (multiplier + factor * GAIN * (excess / curvature).max(-fall)).max(0.0),
            };
            let mut price =
                stepped(capacity_prices[index], load - resource.capacity, curvature, factors.link);
            for member in resource.members.clone() {
                let own = payers[problem.flow_of(member)];
                let excess = load - own.rate - problem.members[member].headroom;
                self.prices.rebates[member] = stepped(
                    self.prices.rebates[member],
                    excess,
                    curvature - own.slope * own.moving,
                    factors.delay,
                );
                price += self.prices.rebates[member];
            }
            self.prices.resources[index] = price;
        }
    }
}
