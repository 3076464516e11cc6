//! The calculus under strict priority. A flow keeps its level on all its hops, so each level is a
//! network of its own, whose links serve it with what the levels above leave.

use crate::allocate::reservation::Reservation;
use crate::calculus::{
    Curve, Envelope, Findings, Graph, Model, RateLatency, Scheduling, Server, Setting,
};
use crate::network::{Bound, LinkId, Network, PriorityLevel, hops, shaper};
use crate::units::{Data, Rate};

/// A level's service is followed through so many bends, and from then on is its last piece.
const MOST_PIECES: usize = 4;

/// The reservations of one level.
pub(super) struct Tier {
    pub members: Vec<usize>,
    pub graph: Graph,
    /// The graph of its members and then those of the levels above. `None` where that gains nothing.
    with_above: Option<(Graph, Vec<usize>)>,
}

impl Tier {
    /// `links` are those that any reservation uses.
    pub fn new(
        network: &Network,
        reservations: &[Reservation],
        links: &[LinkId],
        level: PriorityLevel,
    ) -> Self {
        let graph = |members: &[usize]| {
            // Each link has one more flow of its own, which stands for traffic that is not admitted yet.
            let paths = members.iter().map(|&it| reservations[it].path.hops());
            let paths = paths.chain(links.chunks(1).map(|link| hops(link, &[None])));
            Graph::with_approaches(network.links.len(), paths.enumerate())
        };
        let at = |is_chosen: fn(&PriorityLevel, &PriorityLevel) -> bool| {
            (0..reservations.len())
                .filter(move |&it| is_chosen(&reservations[it].level(network), &level))
        };
        let members: Vec<usize> = at(PriorityLevel::eq).collect();
        let goes_on = |it: usize| reservations[it].path.rated.len() > 1;
        let can_gain = members.iter().any(|&it| goes_on(it)) && at(PriorityLevel::lt).any(goes_on);
        let all = can_gain.then(|| members.iter().copied().chain(at(PriorityLevel::lt)).collect());
        let with_above = all.map(|all: Vec<usize>| (graph(&all), all));
        Self { graph: graph(&members), members, with_above }
    }
}

/// By level. `extra` is what each level of each link has beside the reservations' buckets.
pub(super) fn examine(
    network: &Network,
    tiers: &[Tier],
    links: &[LinkId],
    bucket: impl Fn(usize) -> Envelope,
    extra: impl Fn(LinkId, PriorityLevel) -> Envelope,
) -> Vec<Findings> {
    let fifo = network.control.bound == Bound::Fifo;
    let scheduling = if fifo { Scheduling::Fifo } else { Scheduling::Blind };
    let links_and_packets =
        || network.links.iter().zip(0..).map(|(link, id)| (link, network.largest_packet(id)));
    let ahead: Vec<Data> = links_and_packets()
        .map(|(link, packet)| shaper::burst(link.rate, packet) - packet)
        .collect();
    let (mut above, mut shaped) = (vec![Envelope::default(); ahead.len()], Vec::<Curve>::new());
    let whole_links = servers(network, &above);
    let levels = tiers.iter().zip(PriorityLevel::ALL).map(|(tier, level)| {
        let arrivals = |members: &[usize], levels: &[PriorityLevel]| -> Vec<Envelope> {
            let extras = links.iter().map(|&link| {
                levels.iter().fold(Envelope::default(), |sum, &level| sum + extra(link, level))
            });
            members.iter().map(|&it| bucket(it)).chain(extras).collect()
        };
        let services = shaped.iter().zip(&network.links).enumerate().map(|(id, (above, link))| {
            let packet = blocking(network, id);
            let usable = above.pieces().into_iter().filter(|(_, piece)| piece.rate < link.rate);
            let mut all: Vec<_> = usable.map(|(_, it)| left_by(it, link.rate, packet)).collect();
            let last = all.pop();
            all.into_iter().take(MOST_PIECES).chain(last).collect()
        });
        let setting = Setting {
            ahead: &ahead,
            services: &services.collect::<Vec<_>>(),
            // Where a level is served slower than its lines, path TFA can fall as rates rise.
            with_path_tfa: level == PriorityLevel::FIRST,
            has_level_below: level.index() + 1 < tiers.len(),
        };
        let (servers, own) = (&servers(network, &above), &arrivals(&tier.members, &[level]));
        let model = Model { graph: &tier.graph, scheduling, servers, arrivals: own, shapes: None };
        let mut found = model.examine(setting);
        // Priority is one of the orders that `Blind` allows, in which a burst overtakes only once.
        if let Some((graph, members)) = &tier.with_above {
            let arrivals = &arrivals(members, &PriorityLevel::ALL[..=level.index()]);
            let (scheduling, servers) = (Scheduling::Blind, &whole_links[..]);
            let delays = Model { graph, scheduling, servers, arrivals, shapes: None }.delays();
            let own = found.delays[..tier.members.len()].iter_mut();
            own.zip(delays).for_each(|(delay, other)| *delay = delay.least(other));
        }
        above.iter_mut().zip(&found.loads).for_each(|(above, load)| *above = *above + *load);
        shaped.resize(found.arrivals.len(), Curve::default());
        shaped.iter_mut().zip(&found.arrivals).for_each(|(shaped, more)| shaped.add(more));
        found
    });
    levels.collect()
}

/// A level can find one packet of another on the wire. At a switch's priority port it can do so again
/// at the shaper behind, and a packet must have left the port before it gets there. The two queues have
/// the same traffic, so bursts are paid for only once.
fn blocking(network: &Network, link: LinkId) -> Data {
    network.largest_packet(link) * if network.is_priority_port(link) { 3.0 } else { 1.0 }
}

/// A level waits for the `packet` that blocks it, and for all that comes from `above`.
fn left_by(above: Envelope, rate: Rate, packet: Data) -> RateLatency {
    let left = (rate - above.rate).max(Rate::ZERO);
    RateLatency { rate: left, latency: (packet + above.burst) / left }
}

fn servers(network: &Network, above: &[Envelope]) -> Vec<Server> {
    let server = |link: LinkId, rate: Rate, above: Envelope| {
        let packet = network.largest_packet(link);
        Server {
            service: left_by(above, rate, blocking(network, link)),
            packet_time: packet / rate,
            // Above its floor, a line that varies smooths nothing for the next hop.
            line: (!network.links[link].varies()).then_some(Envelope { burst: packet, rate }),
        }
    };
    let links = network.links.iter().zip(above).enumerate();
    links.map(|(id, (link, &above))| server(id, link.rate, above)).collect()
}
