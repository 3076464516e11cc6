//! The file's `[[flows]]` and `[[background]]`: traffic for the planner, the simulator and the lab.

use std::sync::Arc;

use rustc_hash::{FxHashMap, FxHashSet};
use tcpslice_common::units::Nanos;

use super::messages::largest_datagram;
use super::table::{Result, Table, Value};
use super::text::suggest;
use super::topology::Names;
use super::{Keyword, Network, NodeId, Path, PathFinder, Protocol, SliceId, Writes, keys, limits};
use crate::units::{Rate, Time};

const MAX_BACKGROUND: usize = 1_000;
const LATEST: Time = Time(1e8);

/// Where and when traffic runs.
#[derive(Clone, Debug, PartialEq)]
pub struct Route {
    pub from: NodeId,
    pub to: NodeId,
    pub path: Arc<Path>,
    pub start: Time,
    pub stop: Time,
}

impl Route {
    pub fn is_active_at(&self, time: Time) -> bool {
        self.start <= time && time < self.stop
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct OnOff {
    pub on: Time,
    pub off: Time,
}

/// One of the file's `[[flows]]`.
#[derive(Clone, Debug, PartialEq)]
pub struct ListedFlow {
    pub name: String,
    pub slice: SliceId,
    pub route: Route,
    pub protocol: Protocol,
    /// What the application offers; infinite if it always has more.
    pub demand: Rate,
    pub on_off: Option<OnOff>,
    pub writes: Option<Writes>,
    /// A sender that keeps to no law and sends at its slice's `max_rate`, to try the policer.
    pub ignores_marks: bool,
    pub reroute: Option<Reroute>,
}

/// From then on a flow's data takes another path, of which nobody tells the controller.
#[derive(Clone, Debug, PartialEq)]
pub struct Reroute {
    pub at: Time,
    pub path: Arc<Path>,
}

impl ListedFlow {
    pub(crate) fn path_at(&self, time: Time) -> &Arc<Path> {
        self.reroute.as_ref().filter(|it| it.at <= time).map_or(&self.route.path, |it| &it.path)
    }

    /// When it writes each of its messages, in a run that lasts until `end`.
    pub fn write_times(&self, end: Time) -> impl Iterator<Item = Time> + use<> {
        let (start, on_off) = (self.route.start, self.on_off);
        let life = self.route.stop.min(end).nanos().since(start.nanos());
        let every = self.writes.map(|writes| writes.every.nanos().0 as usize);
        let ages = every.into_iter().flat_map(move |every| (0..life.0).step_by(every));
        let is_on = move |age: &u64| {
            on_off.is_none_or(|OnOff { on, off }| age % (on + off).nanos().0 < on.nanos().0)
        };
        ages.filter(is_on).map(move |age| start + Nanos(age).into())
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum BackgroundKind {
    Cubic,
    Udp,
}

impl Keyword for BackgroundKind {
    const WORDS: &[(&str, Self)] = &[("cubic", Self::Cubic), ("udp", Self::Udp)];
}

/// Traffic of no slice.
#[derive(Clone, Debug, PartialEq)]
pub struct Background {
    pub name: String,
    pub kind: BackgroundKind,
    pub route: Route,
    /// Of a UDP flood.
    pub rate: Rate,
}

pub(super) fn parse(file: Table<'_>, network: &mut Network, names: &Names) -> Result<()> {
    let tables = |key: &str, most: usize, keys: &[&str]| -> Result<Vec<Table<'_>>> {
        file.list(key, most)?.into_iter().map(|value| value.table(keys)).collect()
    };
    let flows = tables("flows", limits::FLOWS.most, keys::FLOW)?;
    let background = tables("background", MAX_BACKGROUND, keys::BACKGROUND)?;
    let mut total = 0;
    for table in &flows {
        total += count(*table)?.unwrap_or(1) as usize;
        limits::FLOWS.check(total, table.whole)?;
    }
    let mut routes = routes(&[&flows[..], &background[..]].concat(), network, names)?.into_iter();

    let slices: FxHashMap<&str, SliceId> =
        network.slices.iter().map(|slice| slice.name.as_str()).zip(0..).collect();
    let mut taken = FxHashSet::default();
    let mut reservation = |table: Table<'_>, name: String| {
        if taken.insert(name.clone()) {
            return Ok(name);
        }
        Err(table
            .require("name")?
            .error(format!("duplicate flow `{name}`; give each its own name")))
    };
    for (table, route) in flows.into_iter().zip(&mut routes) {
        let reroute = table.optional("reroute", |value| reroute(value, &route, network, names))?;
        let flow = ListedFlow { reroute, ..flow(table, route, &slices, network)? };
        match count(table)? {
            None => network.flows.push(ListedFlow { name: reservation(table, flow.name)?, ..flow }),
            Some(count) => {
                for index in 0..count {
                    let name = reservation(table, format!("{}.{index}", flow.name))?;
                    network.flows.push(ListedFlow { name, ..flow.clone() });
                }
            }
        }
    }
    for (table, route) in background.into_iter().zip(routes) {
        let kind = table.require("kind")?.keyword()?;
        let rate = match (kind, table.get("rate")) {
            (BackgroundKind::Udp, _) => table.require("rate")?.rate()?,
            (BackgroundKind::Cubic, None) => Rate::INFINITE,
            (BackgroundKind::Cubic, Some(rate)) => {
                return Err(rate.error("cubic takes all that it gets; remove this key"));
            }
        };
        let name = reservation(table, table.require("name")?.name()?)?;
        network.background.push(Background { name, kind, route, rate });
    }
    Ok(())
}

fn reroute(value: Value<'_>, route: &Route, network: &Network, names: &Names) -> Result<Reroute> {
    let table = value.table(keys::REROUTE)?;
    let (at, list) =
        (table.require("at")?.time(route.start..=route.stop.min(LATEST))?, table.require("path")?);
    let (path, ends) = names.path(network, list)?;
    if ends != (route.from, route.to) {
        return Err(list.error("it must begin at `from` and end at `to`"));
    }
    Ok(Reroute { at, path: Arc::new(path) })
}

fn count(table: Table<'_>) -> Result<Option<u32>> {
    table.optional("count", |value| value.integer(1..=limits::FLOWS.most as u32))
}

fn flow(
    table: Table<'_>,
    route: Route,
    slices: &FxHashMap<&str, SliceId>,
    network: &Network,
) -> Result<ListedFlow> {
    let value = table.require("slice")?;
    let slice = value.name()?;
    let slice = slices.get(slice.as_str()).copied().ok_or_else(|| {
        value.error(format!(
            "there is no slice `{slice}`; {}",
            suggest(&slice, slices.keys().copied())
        ))
    })?;
    let span = |key: &str| table.require(key)?.time(Time(1e-4)..=LATEST);
    let alternates = table.get("on").is_some() || table.get("off").is_some();
    let writes = Writes::parse(table)?;
    let demand = table.optional("demand", Value::rate)?;
    let protocol = table.optional("protocol", Value::keyword)?;
    let protocol = protocol.unwrap_or(network.slices[slice].protocols[0]);
    let flow = ListedFlow {
        protocol,
        name: table.require("name")?.name()?,
        slice,
        route,
        demand: writes
            .map(|writes| writes.demand(&network.control))
            .or(demand)
            .unwrap_or(Rate::INFINITE),
        writes,
        on_off: if alternates { Some(OnOff { on: span("on")?, off: span("off")? }) } else { None },
        ignores_marks: table.optional("ignores_marks", Value::flag)?.unwrap_or(false),
        reroute: None,
    };
    check_protocol(table, &flow, network).map(|()| flow)
}

fn check_protocol(table: Table<'_>, flow: &ListedFlow, network: &Network) -> Result<()> {
    if !network.slices[flow.slice].takes(flow.protocol) {
        let message =
            format!("its slice does not take {}; see `match.protocol`", flow.protocol.word());
        return Err(table.require("protocol")?.error(message));
    }
    if flow.ignores_marks && !network.is_paced(flow) {
        return Err(table
            .require("ignores_marks")?
            .error("only TCP from a host with an agent follows marks; remove this key"));
    }
    let largest = largest_datagram(&network.control);
    match flow.writes {
        _ if flow.protocol == Protocol::Tcp => Ok(()),
        Some(writes) if writes.reconnect => {
            Err(table.require("reconnect")?.error("UDP has no connections; remove it"))
        }
        Some(writes) if writes.size > largest => Err(table
            .require("message")?
            .error(format!("a datagram must fit one frame; use at most {largest}"))),
        None if !flow.demand.is_finite() => {
            Err(table.whole.error("nothing slows a UDP flow; give it a `message` or a `demand`"))
        }
        _ => Ok(()),
    }
}

fn routes(tables: &[Table<'_>], network: &mut Network, names: &Names) -> Result<Vec<Route>> {
    let mut links = 0;
    let mut count_links = |table: Table<'_>, path: &Path| {
        limits::LINKS_OF_A_PATH.check(path.links.len(), table.whole)?;
        let rerouted = table.get("reroute").and_then(|it| it.open_table().ok()?.get("path"));
        let longest = path.links.len().max(rerouted.map_or(0, |nodes| nodes.items().len()));
        links += longest * count(table)?.unwrap_or(1) as usize;
        limits::LINKS_OF_FLOWS.check(links, table.whole)
    };
    let (mut routes, unknown) = (Vec::new(), Arc::new(Path::default()));
    for table in tables {
        let (from, to) = (
            names.host(network, table.require("from")?)?,
            names.host(network, table.require("to")?)?,
        );
        if from == to {
            return Err(table.require("to")?.error("it is the same host as `from`"));
        }
        let mut path = Arc::clone(&unknown);
        if let Some(list) = table.get("path") {
            let (own, ends) = names.pin(network, list)?;
            if ends != (from, to) {
                return Err(list.error("it must begin at `from` and end at `to`"));
            }
            count_links(*table, &own)?;
            path = Arc::new(own);
        }
        let instant = |key: &str| table.optional(key, |value| value.time(Time::ZERO..=LATEST));
        let (start, stop) =
            (instant("start")?.unwrap_or_default(), instant("stop")?.unwrap_or(Time::INFINITE));
        if stop.nanos() <= start.nanos() {
            return Err(table
                .require("stop")?
                .error(format!("{stop} is not after the start, {start}")));
        }
        routes.push(Route { from, to, path, start, stop });
    }
    let mut finder = PathFinder::new(network);
    let mut order: Vec<usize> =
        (0..routes.len()).filter(|&index| routes[index].path.links.is_empty()).collect();
    order.sort_by_key(|&index| finder.root_of(network, routes[index].to));
    for index in order {
        let Route { from, to, .. } = routes[index];
        routes[index].path = finder.path(network, from, to).ok_or_else(|| {
            let [from, to] = [from, to].map(|node| &network.nodes[node].name);
            tables[index].whole.error(format!(
                "`{to}` is unreachable from `{from}`; add links between them (only routers forward)"
            ))
        })?;
        count_links(tables[index], &routes[index].path)?;
        limits::SEARCH_STEPS.check(finder.steps, tables[index].whole)?;
    }
    Ok(routes)
}
