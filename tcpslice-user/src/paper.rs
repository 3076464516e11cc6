//! The paper's figure and table, as tcpslice reproduces them, beside what the paper reports.
//!
//! Its figures are from section VI of Roy and Das, arXiv:2312.01869.

use anyhow::Result;
use serde::Serialize;
use tcpslice_core::allocate::{Analysis, Reservation};
use tcpslice_core::network::{Bound, ControlMode, Network, Overrides};
use tcpslice_core::results::Results;
use tcpslice_core::units::{Data, Rate, Time};

use crate::input::Source;

const NETWORK: &str = include_str!("../../examples/paper.toml");

/// What its text says of each phase of the figure: the rates, and the bounds.
pub const REPORTED: [[&str; 2]; 5] = [
    ["100", "about 0.23"],
    ["about 50 each", "about 0.8"],
    ["about 100 used, f2 penalised", "at most 1"],
    ["128 in all, f2 penalised", "at most 1"],
    ["not stated", "not stated"],
];

/// The rows of its table: two rates in Mbit/s, and their two bounds in milliseconds.
const TABLE: [([f64; 2], [f64; 2]); 2] =
    [([20.0, 20.0], [0.6048, 0.6048]), ([15.0, 25.0], [0.806, 0.483])];
const TABLE_LINK: Rate = Rate::from_mbit(40.0);
const TABLE_PACKET: Data = Data(1_512.0 * 8.0);

#[derive(Serialize)]
pub struct Reproduction {
    pub figure: Results,
    pub table: Vec<TableFlow>,
}

/// One of the two flows of one row.
#[derive(Serialize)]
pub struct TableFlow {
    pub name: String,
    pub rate_bps: Rate,
    pub other_rate_bps: Rate,
    pub reported_s: Time,
    /// One packet over the rate that the other flow leaves, which is how the paper gets its table.
    pub own_packet_s: Time,
    /// Under each of our `bound`s.
    pub paper_fluid_s: Time,
    pub paper_s: Time,
    pub fifo_s: Time,
    pub delay_p99_s: Option<Time>,
    pub delay_max_s: Option<Time>,
}

/// The paper runs its Algorithm 2, and its figure fits the formula without packets.
pub fn figure_source(Overrides { mode, bound, marking }: Overrides) -> Source {
    let (mode, bound) = (mode.or(Some(ControlMode::Reactive)), bound.or(Some(Bound::PaperFluid)));
    Source::of("paper.toml", NETWORK, Overrides { mode, bound, marking })
}

/// The bounds of these flows, by their indices in the file, if they sent at these rates.
pub fn bounds_at(network: &Network, flows: &[(usize, Rate)]) -> Vec<Time> {
    let reservation = |&(index, _): &(usize, Rate)| {
        let flow = &network.flows[index];
        Reservation::new(index as u64, &network.slices, flow.slice, &flow.route.path)
    };
    let reservations: Vec<Reservation> = flows.iter().map(reservation).collect();
    let rates: Vec<Rate> = flows.iter().map(|(_, rate)| *rate).collect();
    Analysis::new(network, &reservations).bounds(&rates).iter().map(|bound| bound.time).collect()
}

/// The paper's two promises would be refused, so these are loose, and the rates are held fixed.
fn table_source([first, second]: [f64; 2]) -> Source {
    let (link, bytes) = (TABLE_LINK.mbit(), TABLE_PACKET.bytes());
    let slice = |mbit: f64| {
        format!(
            "{{ delay = '10ms', min_rate = '{mbit}mbit', max_rate = '{mbit}mbit', burst = '{bytes}B' }}"
        )
    };
    let file = format!(
        "hosts = ['a', 'b', 'server']\nrouters = ['r']\n\
         links = [{{ ends = ['r', 'server'], rate = '{link}mbit' }}, {{ ends = ['a', 'r'] }}, {{ ends = ['b', 'r'] }}]\n\
         control = {{ utilization = 1, max_packet = '{bytes}B' }}\n\
         slices = {{ x1 = {}, x2 = {} }}\n\
         flows = [{{ name = 'x1', slice = 'x1', from = 'a', to = 'server' }}, {{ name = 'x2', slice = 'x2', from = 'b', to = 'server' }}]\n",
        slice(first),
        slice(second)
    );
    Source::of("the paper's table", file, Overrides::default())
}

/// `run` plays a file, in the simulator or on the kernel.
pub fn table(run: impl Fn(&Source) -> Result<(Network, Results)>) -> Result<Vec<TableFlow>> {
    let mut all = Vec::new();
    for (mbit, reported_ms) in TABLE {
        let (mut network, results) = run(&table_source(mbit))?;
        let rates = mbit.map(Rate::from_mbit);
        let [fluid, packets, fifo] = [Bound::PaperFluid, Bound::Paper, Bound::Fifo].map(|bound| {
            network.control.bound = bound;
            bounds_at(&network, &[(0, rates[0]), (1, rates[1])])
        });
        all.extend(results.flows().zip([[0, 1], [1, 0]]).map(|(flow, [own, other])| TableFlow {
            name: flow.name.clone(),
            rate_bps: rates[own],
            other_rate_bps: rates[other],
            reported_s: Time::from_millis(reported_ms[own]),
            own_packet_s: TABLE_PACKET / (TABLE_LINK - rates[other]),
            paper_fluid_s: fluid[own],
            paper_s: packets[own],
            fifo_s: fifo[own],
            delay_p99_s: flow.delays.delay_p99_s,
            delay_max_s: flow.delays.delay_max_s,
        }));
    }
    Ok(all)
}
