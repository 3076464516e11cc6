//! Reads from a plan what has to change in one domain.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::entries::Allotment;
use super::ledger::{Context, Ledger};
use super::link::{Buckets, Holder};
use crate::allocate::Reservation;
use crate::allocate::headroom::Headroom;
use crate::allocate::keys::Owner;
use crate::calculus::Envelope;
use crate::controller::agents::Receipt;
use crate::controller::flows::flow::Flow;
use crate::controller::flows::state::FlowState;
use crate::controller::ids::FlowId;
use crate::controller::plan::domains::Place;
use crate::controller::plan::planner::{Part, Plan, Scope};
use crate::network::{ControlMode, LinkId, Network, NodeId};
use crate::units::{Data, Time};

#[derive(Clone, Copy)]
pub struct Move {
    pub id: FlowId,
    pub target: Allotment,
    pub bound: Time,
    /// Its index in the plan.
    pub reservation: usize,
}

#[derive(Default)]
pub struct LinkMove {
    pub id: LinkId,
    /// `None` where the router could not be told anything.
    pub pools: Option<Buckets>,
    /// By slice id.
    pub pool_bounds: Vec<(u32, Time)>,
    pub price: f64,
    /// Some flow goes on from it to another rated link.
    pub feeds_others: bool,
}

#[derive(Default)]
pub struct Draft {
    /// `None` for a provisional flow's.
    pub plan: Option<Arc<Plan>>,
    /// The plan's, until that is in force.
    pub headroom: Option<Headroom>,
    /// The indices of the domain's reservations, each of which is to be read.
    pub reservations: Vec<usize>,
    frozen: Arc<[u64]>,
    /// Sorted, as are `links`.
    pub places: Vec<Place>,
    /// Those whose agents it cannot do without.
    pub nodes: BTreeSet<NodeId>,
    pub moves: Vec<Move>,
    pub links: Vec<LinkMove>,
    /// Of every flow in the domain, once the change is made.
    pub bounds: Vec<(FlowId, Time)>,
    /// For the reservations that the plan takes to be free.
    pub leftovers: Vec<Receipt>,
}

/// One for each domain.
pub fn begin(
    (context, ledger): (&Context<'_>, &Ledger),
    scope: &Scope,
    plan: &Arc<Plan>,
    parts: Vec<Part>,
) -> Vec<Draft> {
    let (network, frozen) = (&context.model.network, Arc::<[u64]>::from(&scope.frozen[..]));
    let is_away = |link: LinkId| scope.away.binary_search(&link).is_ok();
    let link_move = |id: LinkId| {
        let spare = network.levels().iter().flat_map(|&level| {
            let spare = plan.spare[id][level.index()];
            [(Holder::Spare(level), spare.data), (Holder::Signals(level), spare.signals)]
        });
        let pools = (!is_away(id)).then(|| spare.collect());
        LinkMove { id, pools, price: plan.capacity_prices[id], ..LinkMove::default() }
    };
    let drafts =
        scope.domains.all.iter().zip(parts).map(|(domain, Part { reservations, headroom })| {
            let links = domain.places.iter().filter_map(|place| place.link());
            Draft {
                plan: Some(Arc::clone(plan)),
                headroom: Some(headroom),
                reservations,
                frozen: Arc::clone(&frozen),
                places: domain.places.clone(),
                links: links.map(link_move).collect(),
                ..Draft::default()
            }
        });
    let mut drafts: Vec<Draft> = drafts.collect();
    for leftover in ledger.leftovers().iter().filter(|it| plan.index_of(it.id.key()).is_none()) {
        for domain in Place::along(&leftover.path).filter_map(|it| scope.domains.index_at(it)) {
            drafts[domain].nodes.insert(leftover.receipt.node);
            drafts[domain].leftovers.push(leftover.receipt);
        }
    }
    drafts
}

impl Draft {
    /// It gets its `min_rate`, and borrows the rest until a plan has counted it.
    pub fn for_provisional(network: &Network, flow: &Flow, reservation: &Reservation) -> Self {
        let bucket = Envelope { burst: reservation.burst, rate: reservation.min_rate };
        let target = Allotment { bucket, borrows: true };
        Self {
            nodes: flow.installing_nodes(network).collect(),
            moves: vec![Move { id: flow.id, target, bound: reservation.delay, reservation: 0 }],
            ..Self::default()
        }
    }

    pub fn touches(&self, mut places: impl Iterator<Item = Place>) -> bool {
        places.any(|place| self.places.binary_search(&place).is_ok())
    }

    fn link_mut(&mut self, id: LinkId) -> Option<&mut LinkMove> {
        let at = self.links.binary_search_by_key(&id, |link| link.id).ok()?;
        self.links.get_mut(at)
    }

    /// Each hop's part of the move's price.
    pub fn weights(&self, step: &Move) -> Vec<f32> {
        self.plan.as_ref().map_or_else(Vec::new, |plan| {
            let (problem, prices) = (&plan.allocation.problem, &plan.allocation.prices);
            let hops = plan.reservations[step.reservation].path.rated.len();
            prices.split_over_hops(problem, &plan.capacity_prices, step.reservation, hops)
        })
    }

    pub fn read_reservation(
        &mut self,
        (context, ledger): (&Context<'_>, &Ledger),
        plan: &Plan,
        index: usize,
    ) {
        let network = &context.model.network;
        let (reservation, bound) = (&plan.reservations[index], plan.bounds[index]);
        for &link in reservation.path.rated.iter().rev().skip(1) {
            self.link_mut(link).into_iter().for_each(|link| link.feeds_others = true);
        }
        if let Some(flow) = context.flows.get(FlowId::of_key(reservation.key)) {
            self.bounds.push((flow.id, bound));
            if self.frozen.binary_search(&reservation.key).is_err()
                && let Some(step) = move_of((context, ledger), flow, plan, index)
            {
                self.nodes.extend(flow.installing_nodes(network));
                self.moves.push(step);
            }
        } else if let Some(Owner::Pool(slice)) = Owner::of_key(reservation.key)
            && let Some(link) = self.link_mut(reservation.path.rated[0])
        {
            let slice_id = network.slices[slice].terms().slice_id;
            let pool = Envelope { burst: reservation.burst, rate: reservation.min_rate };
            link.pools.as_mut().map(|pools| pools.insert(Holder::Slice(slice_id), pool));
            link.pool_bounds.push((slice_id, bound));
        }
    }

    /// Once all reservations are read.
    pub fn add_routers(&mut self, Context { model, agents, .. }: &Context<'_>, ledger: &Ledger) {
        for LinkMove { id, pools, .. } in &self.links {
            let link = ledger.link(*id);
            if pools.as_ref().is_some_and(|it| !(link.is_at(it) && link.is_shaped(model, agents))) {
                self.nodes.insert(model.network.links[*id].shaper());
            }
        }
    }
}

/// `None` if it has what the plan gives it.
fn move_of(
    (context, ledger): (&Context<'_>, &Ledger),
    flow: &Flow,
    plan: &Plan,
    index: usize,
) -> Option<Move> {
    let network = &context.model.network;
    let (reservation, entries) = (&plan.reservations[index], ledger.entries(flow.id));
    let is_twin = network.control.mode == ControlMode::Twin;
    // The descent moves its flows itself; here they only get started.
    let rate = match plan.allocation.rates[index] {
        planned if is_twin || reservation.path.rated.is_empty() => planned,
        planned => entries.rate().min(planned).max(reservation.min_rate),
    };
    // A transfer that has begun since the plan was made cannot be paced in less than a frame.
    // On a line that varies, a grant is a share of the floor, and all above that must be borrowed.
    let borrows = is_twin
        && (flow.demand().is_finite()
            || reservation.burst < network.control.max_packet
            || network.varies_along(&reservation.path))
        && flow.can_be_lent_to(network, context.agents);
    // A sender that is not paced has no late timer to forgive, and would use it all.
    let tolerance = if borrows { Data::ZERO } else { plan.tolerances[index] };
    let target =
        Allotment { bucket: Envelope { burst: reservation.burst + tolerance, rate }, borrows };
    let is_there =
        entries.policer().is_some_and(|it| (it.allotment, it.reserved) == (target, target.bucket))
            && entries.rate().bps() == rate.bps()
            && entries.host_borrows(flow) == borrows;
    let is_needed = flow.state != FlowState::Admitted || (is_twin && !is_there);
    let bound = plan.bounds[index];
    is_needed.then_some(Move { id: flow.id, target, bound, reservation: index })
}
