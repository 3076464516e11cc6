//! The end-to-end bound of one path: the least of the two TFAs, the two SFAs and PMOO.

use super::companions;
use super::curve::RateLatency;
use super::delay::{Delay, Method};
use super::model::Scheduling;
use super::sweep::Sweep;
use crate::units::{Data, Rate, Time};

pub(super) fn delay(sweep: &mut Sweep<'_>, end: Option<usize>, with_path_tfa: bool) -> Delay {
    let Some(end) = end else { return Delay { time: Time::ZERO, method: Method::Tfa } };
    let model = sweep.model;
    let flow = model.graph.hops[end].flow();
    let own = model.arrivals[flow];

    let [mut tfa, mut fifo_sfa, mut sfa, mut waits] = [Time::ZERO; 4];
    let (mut residual, mut cross) = (Rate::INFINITE, Data::ZERO);
    for index in std::iter::successors(Some(end), |&hop| model.graph.hops[hop].parent()) {
        let (hop, state) = (model.graph.hops[index], sweep.hops[index]);
        let (server, load) = (model.servers[hop.server()], sweep.servers[hop.server()]);
        // A packet has arrived when its last bit leaves the last server.
        let forwarding = if index == end { Time::ZERO } else { server.packet_time };
        let latency = |scheduling| sweep.latency(scheduling, hop.server(), own.rate, state.others);
        tfa += sweep.inlet_delays[hop.inlet()];
        fifo_sfa += latency(Scheduling::Fifo) + forwarding;
        sfa += latency(Scheduling::Blind) + forwarding;

        let stable = server.service.carries(load.rate) && load.apart.is_finite();
        residual =
            residual.min(if stable { sweep.residual(hop.server(), own.rate) } else { Rate::ZERO });
        let already_paid =
            if hop.parent().is_some() { sweep.inlets[hop.inlet()].apart } else { own.burst };
        let wait = server.service.latency + forwarding;
        waits += wait;
        cross += load.apart - already_paid + (load.rate - own.rate) * wait;
    }
    let mut pmoo = waits + cross / residual;
    let has_sets = sweep.has_sets(model.graph.hops[end].server());
    if has_sets {
        let alone = sweep.set(model.graph.hops[end].server(), end..end + 1);
        pmoo = pmoo.min(sweep.shared_path_service(alone).1.latency);
    }

    let own_burst = match model.shapes {
        Some(shapes) => shapes.arrivals[flow]
            .delay_through(&[RateLatency { rate: residual, latency: Time::ZERO }]),
        None => own.burst / residual,
    };
    let fifo_sfa = if model.scheduling == Scheduling::Fifo { fifo_sfa } else { Time::INFINITE };
    let is_affordable = with_path_tfa && has_sets && model.graph.hops[end].parent().is_some();
    // Where it gains nothing, rounding must not take TFA's name away.
    let path_tfa =
        (is_affordable && tfa.is_finite()).then(|| companions::delay(sweep, end) * (1.0 + 1e-12));
    [
        (tfa, Method::Tfa),
        (path_tfa.unwrap_or(Time::INFINITE), Method::PathTfa),
        (fifo_sfa + own_burst, Method::FifoSfa),
        (sfa + own_burst, Method::Sfa),
        (pmoo + own_burst, Method::Pmoo),
    ]
    .into_iter()
    .fold(Delay::UNBOUNDED, |best, (time, method)| best.least(Delay { time, method }))
}
