//! One whole analysis of a model.

use super::curve::Envelope;
use super::delay::Delay;
use super::model::{Model, Server};
use super::sweep::{HopState, Load, Sweep};
use super::tandem;
use crate::units::{Data, Time};

pub(crate) struct Findings {
    pub delays: Vec<Delay>,
    /// All that arrives at each server, which a lower priority has to wait for.
    pub loads: Vec<Envelope>,
    /// The terms of TFA, in the order of [`Graph::turns`].
    pub inlet_delays: Vec<Time>,
    /// The longest at each server.
    pub stays: Vec<Time>,
    pub(super) hops: Vec<HopState>,
    pub(super) inlets: Vec<Load>,
    pub(super) servers: Vec<Server>,
}

impl Model<'_> {
    /// One for each path of the graph.
    pub fn delays(self) -> Vec<Delay> {
        self.examine(&[], true).delays
    }

    /// Each server may be `ahead` of its line by so much, as a token bucket is.
    pub(crate) fn examine(self, ahead: &[Data], with_path_tfa: bool) -> Findings {
        let mut sweep = Sweep::run(self, ahead);
        let delays = self
            .graph
            .ends
            .iter()
            .map(|&end| tandem::delay(&mut sweep, end, with_path_tfa))
            .collect();
        let loads = sweep.servers.iter().map(|it| Envelope { burst: it.together, rate: it.rate });
        let (loads, servers) = (loads.collect(), self.servers.to_vec());
        let Sweep { inlet_delays, delays: stays, hops, inlets, .. } = sweep;
        Findings { delays, loads, inlet_delays, stays, hops, inlets, servers }
    }
}
