//! One whole analysis of a model.

use super::curve::{Curve, Envelope};
use super::delay::Delay;
use super::model::{Model, Server, Setting};
use super::sweep::{HopState, Load, Sweep};
use super::tandem;
use crate::units::Time;

pub(crate) struct Findings {
    pub delays: Vec<Delay>,
    /// All that arrives at each server, which a lower priority has to wait for.
    pub loads: Vec<Envelope>,
    /// The same, held to the lines that it comes by. Empty unless there is a level below.
    pub arrivals: Vec<Curve>,
    /// The terms of TFA, in the order of [`Graph::turns`].
    pub inlet_delays: Vec<Time>,
    /// The longest at each server.
    pub stays: Vec<Time>,
    /// How many hops the sweeps around cycles have visited.
    pub cycle_hops: usize,
    pub(super) hops: Vec<HopState>,
    pub(super) inlets: Vec<Load>,
    pub(super) servers: Vec<Server>,
}

impl Model<'_> {
    /// One for each path of the graph.
    pub fn delays(self) -> Vec<Delay> {
        self.examine(Setting { with_path_tfa: true, ..Setting::default() }).delays
    }

    pub(crate) fn examine(self, setting: Setting<'_>) -> Findings {
        let mut sweep = Sweep::run(self, setting);
        let delays = self
            .graph
            .ends
            .iter()
            .map(|&end| tandem::delay(&mut sweep, end, setting.with_path_tfa))
            .collect();
        let loads = sweep.servers.iter().map(|it| Envelope { burst: it.together, rate: it.rate });
        let (loads, servers) = (loads.collect(), self.servers.to_vec());
        let used = (0..servers.len()).filter(|_| setting.has_level_below);
        let arrivals = used.map(|server| sweep.arrivals_at(server, true)).collect();
        let Sweep { inlet_delays, delays: stays, cycle_hops, hops, inlets, .. } = sweep;
        Findings { delays, loads, arrivals, inlet_delays, stays, cycle_hops, hops, inlets, servers }
    }
}
