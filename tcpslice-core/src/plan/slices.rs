//! What a plan says of each slice as a whole.

use std::collections::BTreeMap;

use rustc_hash::FxHashMap;
use serde::Serialize;

use crate::allocate::Reservation;
use crate::allocate::pools::{Pools, message_bound_along};
use crate::network::{LinkId, Network, Path, Sides, Slice, SliceId, Writers, on_the_wire};
use crate::units::{Data, Rate, Time};

#[derive(Clone, Debug, Serialize)]
pub struct PlannedSlice {
    pub name: String,
    /// Its priority among the guaranteed queues, from 1.
    pub level: u32,
    pub promised_delay_s: Time,
    /// The accepted probability that a packet of a connection with a grant is late.
    pub risk: Option<f64>,
    /// From `write` to arrival, for messages that keep within its `messages`.
    pub message_bound_s: Option<Time>,
    /// The same before first packets and late timers are given what the promises leave.
    pub bound_without_spare_s: Option<Time>,
    /// Why its pools or totals do not fit, and what would.
    pub reason: Option<String>,
    /// Where the file itself leaves the conditions of the bound.
    pub warnings: Vec<String>,
}

/// `pooled` are the reservations of the flows that travel in a pool.
pub(super) fn plan(
    network: &Network,
    pools: &Pools,
    pooled: &[Reservation],
    [with_spare, without_spare]: [&dyn Fn(u64) -> Option<Time>; 2],
) -> Vec<PlannedSlice> {
    let (mut detours, sides) = (detours(network), Sides::of(network));
    let mut arrivals = arrivals(network);
    let slices = network.slices.iter().enumerate().map(|(id, slice)| PlannedSlice {
        name: slice.name.clone(),
        level: slice.level.number(),
        promised_delay_s: slice.promised_delay(),
        risk: network.risk_of(id),
        message_bound_s: pools
            .message_bound(network, id, |way| message_bound_along(id, way, with_spare)),
        bound_without_spare_s: pools
            .message_bound(network, id, |way| message_bound_along(id, way, without_spare)),
        reason: pools.refused.get(&id).cloned(),
        warnings: held_by_max_rate(network, id)
            .into_iter()
            .chain(unused_risk(network, id))
            .chain(unused_from(&sides, slice))
            .chain(slice.idle_cause().filter(|_| !slice.rules.is_empty()).map(str::to_owned))
            .chain(detours.remove(&id))
            .chain(arrivals.remove(&id))
            .collect(),
    });
    let mut slices: Vec<PlannedSlice> = slices.collect();
    let (mut warned, declared) = (None, declared(network));
    for ((slice, link), (burst, rate)) in offered(network, pooled) {
        let (most_burst, most_rate) = declared.get(&(slice, link)).copied().unwrap_or_default();
        if most_rate > Rate::ZERO
            && (burst > most_burst || rate > most_rate * (1.0 + 1e-9))
            && warned.replace(slice) != Some(slice)
        {
            slices[slice].warnings.push(format!(
                "across {} its flows can write {burst} at once and {rate}, with headers, and it \
                 declares {most_burst} and {most_rate}; the excess has no promise",
                network.link_name(link)
            ));
        }
    }
    slices
}

fn declared(network: &Network) -> FxHashMap<(SliceId, LinkId), (Data, Rate)> {
    let mut declared: FxHashMap<_, (Data, Rate)> = FxHashMap::default();
    for (id, slice) in network.slices.iter().enumerate() {
        for declaration in &slice.declarations {
            for link in declaration.reserved_links() {
                let (burst, rate) = declared.entry((id, link)).or_default();
                *burst += declaration.messages.burst(&network.control);
                *rate += declaration.messages.rate(&network.control);
            }
        }
    }
    declared
}

fn offered(network: &Network, pooled: &[Reservation]) -> BTreeMap<(SliceId, LinkId), (Data, Rate)> {
    let mut offered: BTreeMap<_, (Data, Rate)> = BTreeMap::new();
    for reservation in pooled {
        let flow = &network.flows[reservation.key as usize];
        let size = flow.writes.map(|writes| on_the_wire(writes.size, &network.control));
        for &link in &reservation.path.rated {
            let (burst, rate) = offered.entry((reservation.slice, link)).or_default();
            *burst += size.unwrap_or_default();
            *rate += flow.demand;
        }
    }
    offered
}

/// By slice: a link that `pick` finds on one of its paths.
fn links_of_slices(
    network: &Network,
    pick: impl Fn(&Path) -> Option<LinkId>,
) -> BTreeMap<SliceId, LinkId> {
    let flows = network.flows.iter().map(|flow| (flow.slice, &flow.route.path));
    let slices = network.slices.iter().enumerate();
    let ways = slices.flat_map(|(id, slice)| slice.ways.iter().map(move |way| (id, way)));
    ways.chain(flows).filter_map(|(slice, path)| Some((slice, pick(path)?))).collect()
}

/// By slice: that the bounds rest on a queue that is not ours.
fn arrivals(network: &Network) -> BTreeMap<SliceId, String> {
    let links = links_of_slices(network, |path| network.uncovered_arrival(path));
    let warning = |link: LinkId| {
        format!(
            "{} is shaped only as it arrives, so the bound leaves out the queue at {}; there the \
             delay is watched, and not guaranteed",
            network.link_name(link),
            network.nodes[network.links[link].from].name
        )
    };
    links.into_iter().map(|(slice, link)| (slice, warning(link))).collect()
}

/// By slice: that the bounds rest on its flows keeping to their way.
fn detours(network: &Network) -> BTreeMap<SliceId, String> {
    let links = links_of_slices(network, Path::avoidable_link);
    let warning = |link: LinkId| {
        format!(
            "links without a rate give its flows a way round {}, or a second way on from it; \
             after a route change they could arrive unpoliced or bunched up, and make others \
             late; give those links a rate",
            network.link_name(link)
        )
    };
    links.into_iter().map(|(slice, link)| (slice, warning(link))).collect()
}

fn unused_from(sides: &Sides<'_>, slice: &Slice) -> Option<String> {
    let senders_on = sides.senders(slice);
    let is_unused = slice.tells_ends_apart()
        && !slice.rules.is_empty()
        && slice.ways.iter().all(|way| senders_on(way) == Writers::Both);
    is_unused.then(|| {
        "`messages.from` saves no room, as any host can be a client or a server; name its \
         `match.servers`, and give the hosts addresses"
            .to_owned()
    })
}

fn unused_risk(network: &Network, slice: SliceId) -> Option<String> {
    let is_unused = network.slices[slice].risk > 0.0 && network.risk_of(slice).is_none();
    is_unused.then(|| {
        "its `risk` has no effect, as only the bound `fifo` uses one; remove it, or use that \
         bound"
            .to_owned()
    })
}

fn held_by_max_rate(network: &Network, slice: SliceId) -> Option<String> {
    let (slice, control) = (&network.slices[slice], &network.control);
    let messages = slice.messages?;
    let credit = slice.declared(control).credit_bytes(&slice.terms(), control.max_packet.bytes());
    let is_held = slice.max_rate < messages.rate(control)
        || Data::from_bytes(credit) < messages.burst(control);
    is_held.then(|| {
        format!(
            "max_rate holds each connection to {}, so the bound holds only if the messages are \
             spread over several connections; else raise max_rate",
            slice.max_rate
        )
    })
}
