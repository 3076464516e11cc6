//! Bounds for a network in Saihu's output-port format.

mod format;

use rustc_hash::{FxHashMap, FxHashSet};
use serde::Serialize;

use self::format::{Dimension, File, Number, Units};
use super::curve::{Curve, Envelope, RateLatency};
use super::delay::{Delay, Method};
use super::graph::Graph;
use super::model::{Model, Scheduling, Server, Shapes};
use crate::network::FileError;
use crate::network::text::{decode, printable, suggest};
use crate::units::{Data, Rate, Time};

const MAX_SEGMENTS: usize = 32;
const MAX_BRANCHES: usize = 256;

#[derive(Debug, Serialize)]
pub struct Bounds {
    pub flows: Vec<FlowBound>,
}

#[derive(Debug, Serialize)]
pub struct FlowBound {
    pub name: String,
    /// For a multicast flow, that of its slowest path.
    pub delay_bound_s: Time,
    pub method: Method,
    /// Why there is no bound.
    pub reason: Option<String>,
    pub paths: Vec<PathBound>,
}

#[derive(Debug, Serialize)]
pub struct PathBound {
    pub name: String,
    pub delay_bound_s: Time,
    pub method: Method,
}

struct Path {
    flow: usize,
    name: String,
    servers: Vec<usize>,
}

struct Parsed {
    scheduling: Scheduling,
    paths: Vec<Path>,
    arrivals: Vec<Curve>,
    services: Vec<Vec<RateLatency>>,
    /// Each with its fastest service.
    servers: Vec<Server>,
}

/// `bytes` is a network in the output-port JSON format of the Saihu tool.
pub fn bounds(bytes: &[u8]) -> Result<Bounds, FileError> {
    let file: File = serde_json::from_str(&decode(bytes)?).map_err(|error| {
        FileError::whole(format!("not Saihu's output-port JSON: {}", printable(&error.to_string())))
    })?;
    let parsed = Parsed::new(&file).map_err(FileError::whole)?;
    let graph = Graph::new(
        file.servers.len(),
        parsed.paths.iter().map(|path| (path.flow, &path.servers[..])),
    );
    let delays = parsed.delays(&graph);
    let all: Vec<(&Path, Delay)> = parsed.paths.iter().zip(delays).collect();
    let flows = all.chunk_by(|a, b| a.0.flow == b.0.flow).map(|paths| {
        let (path, worst) =
            paths.iter().copied().fold(paths[0], |a, b| if b.1.time > a.1.time { b } else { a });
        let bound = |&(path, delay): &(&Path, Delay)| PathBound {
            name: path.name.clone(),
            delay_bound_s: delay.time,
            method: delay.method,
        };
        FlowBound {
            name: file.flows[path.flow].name.clone(),
            delay_bound_s: worst.time,
            method: worst.method,
            reason: (!worst.time.is_finite()).then(|| why_unbounded(&file, &graph, path)),
            paths: paths.iter().map(bound).collect(),
        }
    });
    Ok(Bounds { flows: flows.collect() })
}

fn why_unbounded(file: &File, graph: &Graph, path: &Path) -> String {
    let names = |servers: &[usize]| {
        servers.iter().map(|&s| printable(&file.servers[s].name)).collect::<Vec<_>>()
    };
    match path.servers.last().and_then(|&last| graph.cycle_before(last)) {
        Some(cycle) => {
            format!("bursts have no fixed point around the cycle {}", names(&cycle).join(" -> "))
        }
        None => format!(
            "flows exceed the service rate at or before {}",
            names(&path.servers).join(", ")
        ),
    }
}

impl Parsed {
    fn new(file: &File) -> Result<Self, String> {
        let settings = &file.network;
        let scheduling = match settings
            .multiplexing
            .as_deref()
            .map(|word| word.trim().to_uppercase())
            .as_deref()
        {
            None | Some("FIFO") => Scheduling::Fifo,
            Some("ARBITRARY") => Scheduling::Blind,
            Some(other) => {
                return Err(format!("multiplexing `{}`: use FIFO or ARBITRARY", printable(other)));
            }
        };
        let mut parsed =
            Self { scheduling, paths: vec![], arrivals: vec![], services: vec![], servers: vec![] };
        let index = unique("server", file.servers.iter().map(|server| server.name.as_str()))?;
        unique("flow", file.flows.iter().map(|flow| flow.name.as_str()))?;
        let mut packets = vec![Data::ZERO; file.servers.len()];
        for flow in &file.flows {
            let added = parsed.add_flow(flow, settings, &index, &mut packets);
            added.map_err(|cause| format!("flow `{}`: {cause}", printable(&flow.name)))?;
        }
        for (server, packet) in file.servers.iter().zip(packets) {
            let added = parsed.add_server(server, settings, packet);
            added.map_err(|cause| format!("server `{}`: {cause}", printable(&server.name)))?;
        }
        Ok(parsed)
    }

    fn add_flow(
        &mut self,
        flow: &format::SaihuFlow,
        settings: &format::Settings,
        index: &FxHashMap<&str, usize>,
        packets: &mut [Data],
    ) -> Result<(), String> {
        let (curve, scopes) = (&flow.arrival_curve, [&flow.units, &settings.units]);
        let pieces = segments(&curve.bursts, Dimension::Data, &curve.rates, scopes)?;
        let mut buckets: Vec<Envelope> =
            pieces.into_iter().map(|(burst, rate)| Envelope { burst: Data(burst), rate }).collect();
        // No packet is longer than the least burst.
        let least_burst = buckets.iter().map(|bucket| bucket.burst).fold(Data::INFINITE, Data::min);
        let packet = match (&flow.max_packet_length, &settings.max_packet_length) {
            (Some(own), _) => Data(own.value(Dimension::Data, scopes)?),
            (None, Some(common)) => Data(common.value(Dimension::Data, [&settings.units; 2])?),
            (None, None) => least_burst,
        };
        if flow.multicast.len() > MAX_BRANCHES {
            return Err(format!("it has more than {MAX_BRANCHES} multicast paths"));
        }
        let branches = flow.multicast.iter().map(|branch| (&branch.name, &branch.path));
        for (number, (name, path)) in
            [(&flow.path_name, &flow.path)].into_iter().chain(branches).enumerate()
        {
            let servers = resolve(path, index)?;
            servers.iter().for_each(|&server| packets[server] = packets[server].max(packet));
            let name = name.clone().unwrap_or_else(|| format!("p{number}"));
            self.paths.push(Path { flow: self.arrivals.len(), name, servers });
        }
        self.arrivals.push(Curve::least_of(&mut buckets));
        Ok(())
    }

    fn add_server(
        &mut self,
        server: &format::Server,
        settings: &format::Settings,
        packet: Data,
    ) -> Result<(), String> {
        let (curve, scopes) = (&server.service_curve, [&server.units, &settings.units]);
        let pieces = segments(&curve.latencies, Dimension::Time, &curve.rates, scopes)?.into_iter();
        let mut services: Vec<RateLatency> =
            pieces.map(|(latency, rate)| RateLatency { rate, latency: Time(latency) }).collect();
        services.sort_by(|a, b| b.rate.0.total_cmp(&a.rate.0));
        let fastest = services[0];
        let capacity = server.capacity.as_ref().map(|number| number.value(Dimension::Rate, scopes));
        let capacity = capacity.transpose()?.map(Rate);
        if fastest.rate <= Rate::ZERO || capacity.is_some_and(|capacity| capacity <= Rate::ZERO) {
            return Err("its rate and its capacity must be above zero".to_owned());
        }
        let packet = if settings.packetizer { packet } else { Data::ZERO };
        let shapes =
            settings.analysis_option.iter().any(|option| option.trim().eq_ignore_ascii_case("IS"));
        self.servers.push(Server {
            service: fastest,
            packet_time: packet / capacity.unwrap_or(fastest.rate),
            line: capacity.filter(|_| shapes).map(|rate| Envelope { burst: packet, rate }),
        });
        self.services.push(services);
        Ok(())
    }

    /// Any one piece of each curve gives a sound bound, so the least over several choices is one.
    fn delays(&self, graph: &Graph) -> Vec<Delay> {
        let pieces: Vec<Vec<(Time, Envelope)>> = self.arrivals.iter().map(Curve::pieces).collect();
        let shapes = Some(Shapes { arrivals: &self.arrivals, services: &self.services });
        let mut best = vec![Delay::UNBOUNDED; self.paths.len()];
        for slower in 0..self.services.iter().map(Vec::len).max().unwrap_or(1) {
            let with_piece = |(server, services): (&Server, &Vec<RateLatency>)| Server {
                service: services[slower.min(services.len() - 1)],
                ..*server
            };
            let servers: Vec<Server> =
                self.servers.iter().zip(&self.services).map(with_piece).collect();
            for steeper in 1..=pieces.iter().map(Vec::len).max().unwrap_or(1) {
                let arrivals: Vec<Envelope> =
                    pieces.iter().map(|own| own[own.len().saturating_sub(steeper)].1).collect();
                let model = Model {
                    graph,
                    scheduling: self.scheduling,
                    servers: &servers,
                    arrivals: &arrivals,
                    shapes,
                };
                best.iter_mut()
                    .zip(model.delays())
                    .for_each(|(best, delay)| *best = best.least(delay));
            }
        }
        best
    }
}

fn unique<'a>(
    kind: &str,
    names: impl Iterator<Item = &'a str>,
) -> Result<FxHashMap<&'a str, usize>, String> {
    let mut index = FxHashMap::default();
    for name in names {
        if index.insert(name, index.len()).is_some() {
            return Err(format!("duplicate {kind} `{}`; give each its own name", printable(name)));
        }
    }
    Ok(index)
}

fn resolve(path: &[String], index: &FxHashMap<&str, usize>) -> Result<Vec<usize>, String> {
    let mut seen = FxHashSet::default();
    let servers = path.iter().map(|name| match index.get(name.as_str()) {
        Some(&server) if seen.insert(server) => Ok(server),
        Some(_) => Err(format!("its path crosses `{}` twice", printable(name))),
        None => {
            let fix = printable(&suggest(name, index.keys().copied()));
            Err(format!("there is no server `{}`; {fix}", printable(name)))
        }
    });
    if path.is_empty() { Err("its path is empty".to_owned()) } else { servers.collect() }
}

fn segments(
    offsets: &[Number],
    dimension: Dimension,
    rates: &[Number],
    scopes: [&Units; 2],
) -> Result<Vec<(f64, Rate)>, String> {
    if offsets.len() != rates.len() || !(1..=MAX_SEGMENTS).contains(&rates.len()) {
        return Err(format!(
            "its curve needs two lists of the same length, from 1 to {MAX_SEGMENTS}"
        ));
    }
    let pairs = offsets.iter().zip(rates);
    pairs
        .map(|(offset, rate)| {
            Ok((offset.value(dimension, scopes)?, Rate(rate.value(Dimension::Rate, scopes)?)))
        })
        .collect()
}
