//! Prometheus metrics. Each scrape is built from the daemon's state at that moment, so a slice
//! that is removed takes its series with it. There is no series for a single connection.

use std::collections::BTreeMap;
use std::net::{Ipv4Addr, SocketAddr};
use std::str::FromStr;
use std::sync::Arc;

use anyhow::{Context, Result};
use axum::http::{StatusCode, header};
use prometheus::core::Collector;
use prometheus::proto::{self, LabelPair, Metric, MetricFamily, MetricType};
use prometheus::{Histogram, HistogramOpts, TEXT_FORMAT, TextEncoder};
use tcpslice_common::abi::Skipped;
use tcpslice_core::agent::Figures;
use tcpslice_core::controller::status::{AGENT_UP, PoolStatus, STATES, Status, TotalStatus};
use tcpslice_core::controller::{Controller, Counters, DelayHistogram};
use tcpslice_core::units::Rate;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{mpsc, oneshot};

use crate::agent::marker::Marker;
use crate::system::descriptors::accept;

pub const CONTROLLER_PORT: u16 = 9473;
pub const AGENT_PORT: u16 = 9474;

/// Each is to be answered with a page.
pub type Scrapes = mpsc::Receiver<oneshot::Sender<String>>;

#[derive(Clone, Copy, Debug)]
pub enum Listen {
    Off,
    /// A daemon runs on without its metrics if this port is taken.
    Loopback(u16),
    At(SocketAddr),
}

impl FromStr for Listen {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        if text == "off" {
            Ok(Self::Off)
        } else {
            text.parse().map(Self::At).map_err(|_| "write ADDRESS:PORT, or `off`")
        }
    }
}

/// For two daemons that share a page.
pub fn share(mut scrapes: Scrapes) -> [Scrapes; 2] {
    let [(first, for_first), (second, for_second)] =
        [(); 2].map(|()| mpsc::channel::<oneshot::Sender<String>>(1));
    tokio::spawn(async move {
        while let Some(reply) = scrapes.recv().await {
            let mut page = String::new();
            for daemon in [&first, &second] {
                let (ask, part) = oneshot::channel();
                let _ = daemon.send(ask).await;
                page += &part.await.unwrap_or_default();
            }
            let _ = reply.send(page);
        }
    });
    [for_first, for_second]
}

/// axum's own logs each failure to accept, and names no fix.
struct Listener(TcpListener);

impl axum::serve::Listener for Listener {
    type Io = TcpStream;
    type Addr = SocketAddr;

    async fn accept(&mut self) -> (TcpStream, SocketAddr) {
        accept(|| self.0.accept()).await
    }

    fn local_addr(&self) -> std::io::Result<SocketAddr> {
        self.0.local_addr()
    }
}

/// Each scrape arrives as a place to put the page.
pub async fn serve(listen: Listen) -> Result<Scrapes> {
    let (scrapes, receiver) = mpsc::channel(4);
    let listener = match listen {
        Listen::Off => None,
        Listen::At(address) => Some(
            TcpListener::bind(address)
                .await
                .with_context(|| format!("cannot serve metrics on {address}"))?,
        ),
        Listen::Loopback(port) => {
            let bound = TcpListener::bind((Ipv4Addr::LOCALHOST, port)).await;
            bound
                .inspect_err(|error| {
                    tracing::warn!(
                        "cannot serve metrics on port {port} ({error}); choose another with \
                         --metrics"
                    )
                })
                .ok()
        }
    };
    let scrape = move || async move {
        let (reply, page) = oneshot::channel();
        let _ = scrapes.send(reply).await;
        page.await
            .map(|page| ([(header::CONTENT_TYPE, TEXT_FORMAT)], page))
            .map_err(|_| StatusCode::SERVICE_UNAVAILABLE)
    };
    if let Some(listener) = listener {
        tokio::spawn(
            axum::serve(
                Listener(listener),
                axum::Router::new().route("/metrics", axum::routing::get(scrape)),
            )
            .into_future(),
        );
    }
    Ok(receiver)
}

fn label_pair((label, value): (&str, &str)) -> LabelPair {
    let mut pair = LabelPair::default();
    pair.set_name(label.to_owned());
    pair.set_value(value.to_owned());
    pair
}

#[derive(Default)]
struct Page(Vec<MetricFamily>);

impl Page {
    /// A name that ends in `_total` is a counter, and any other a gauge.
    fn add<'a, const N: usize>(
        &mut self,
        name: &str,
        help: &str,
        labels: [&str; N],
        series: impl IntoIterator<Item = ([&'a str; N], f64)>,
    ) {
        let is_counter = name.ends_with("_total");
        let metrics = series.into_iter().map(|(values, value)| {
            let pairs = labels.into_iter().zip(values).map(label_pair);
            let (mut metric, mut counter, mut gauge) =
                (Metric::default(), proto::Counter::default(), proto::Gauge::default());
            counter.set_value(value);
            gauge.set_value(value);
            metric.set_label(pairs.collect());
            if is_counter {
                metric.set_counter(counter)
            } else {
                metric.set_gauge(gauge)
            }
            metric
        });
        let kind = if is_counter { MetricType::COUNTER } else { MetricType::GAUGE };
        self.add_family(name, help, kind, metrics.collect());
    }

    fn add_family(&mut self, name: &str, help: &str, kind: MetricType, metrics: Vec<Metric>) {
        let mut family = MetricFamily::default();
        family.set_name(format!("tcpslice_{name}"));
        family.set_help(help.to_owned());
        family.set_field_type(kind);
        family.set_metric(metrics);
        self.0.extend((!family.get_metric().is_empty()).then_some(family));
    }

    fn one(&mut self, name: &str, help: &str, value: f64) {
        self.add(name, help, [], [([], value)]);
    }

    fn text(&self) -> String {
        TextEncoder::new().encode_to_string(&self.0).unwrap_or_default()
    }
}

#[derive(Clone)]
pub struct Timings {
    pub tick: Histogram,
    pub planning: Histogram,
    pub refused_reloads: u64,
}

impl Timings {
    pub fn new() -> Result<Self> {
        let buckets = [1e-4, 2.5e-4, 5e-4, 1e-3, 2.5e-3, 5e-3, 0.01, 0.025, 0.05, 0.1, 0.25, 1.0];
        let histogram = |name: &str, help: &str| {
            Histogram::with_opts(HistogramOpts::new(name, help).buckets(buckets.into()))
        };
        Ok(Self {
            tick: histogram(
                "tcpslice_tick_work_seconds",
                "CPU time of the control loop in one period, gRPC included.",
            )?,
            planning: histogram(
                "tcpslice_planning_seconds",
                "Duration of one admission and allocation, beside the loop.",
            )?,
            refused_reloads: 0,
        })
    }
}

fn bytes(rate: Rate) -> f64 {
    rate.0 / tcpslice_common::units::BITS_PER_BYTE as f64
}

fn delay_histogram(slice: &str, delays: &DelayHistogram) -> Metric {
    let buckets = DelayHistogram::EDGES.into_iter().zip(delays.cumulative).map(|(edge, count)| {
        let mut bucket = proto::Bucket::default();
        bucket.set_upper_bound(edge);
        bucket.set_cumulative_count(count);
        bucket
    });
    let (mut metric, mut histogram) = (Metric::default(), proto::Histogram::default());
    histogram.set_bucket(buckets.collect());
    histogram.set_sample_count(delays.count);
    histogram.set_sample_sum(delays.sum.0);
    metric.set_label(vec![label_pair(("slice", slice))]);
    metric.set_histogram(histogram);
    metric
}

fn add_pools(page: &mut Page, pools: &[PoolStatus]) {
    let mut add = |name: &str, help: &str, value: fn(&PoolStatus) -> f64| {
        let series = pools.iter().map(|pool| ([pool.slice.as_str(), &pool.link], value(pool)));
        page.add(name, help, ["slice", "link"], series);
    };
    add("pool_rate_bytes_per_second", "The rate of the slice's pool on the link.", |pool| {
        bytes(pool.rate_bps)
    });
    add("pool_burst_bytes", "The depth of the pool.", |pool| pool.burst_bytes as f64);
    add("pool_used_bytes_total", "What the pool has taken.", |pool| pool.used_bytes as f64);
    add("pool_excess_bytes_total", "What neither a grant nor the pool had room for.", |pool| {
        pool.excess_bytes as f64
    });
    add("pool_exceeded", "1 if the slice has lately gone past its declared messages.", |pool| {
        u8::from(pool.exceeded).into()
    });
}

fn add_totals(page: &mut Page, totals: &[TotalStatus]) {
    let mut add = |name: &str, help: &str, value: fn(&TotalStatus) -> Option<f64>| {
        let series =
            totals.iter().filter_map(|it| Some(([it.slice.as_str(), &it.link], value(it)?)));
        page.add(name, help, ["slice", "link"], series);
    };
    add("total_min_rate_bytes_per_second", "The slice's total_min_rate.", |it| {
        it.total_min_rate_bps.map(bytes)
    });
    add("total_max_rate_bytes_per_second", "The slice's total_max_rate.", |it| {
        it.total_max_rate_bps.map(bytes)
    });
    add("total_allotted_bytes_per_second", "Its grants and its pool on the link.", |it| {
        Some(bytes(it.rate_bps))
    });
    add("total_sent_bytes_per_second", "All that it sends on the link.", |it| {
        Some(bytes(it.measured_bps))
    });
    add("total_dropped_bytes_total", "What its total_max_rate had no room for.", |it| {
        Some(it.dropped_bytes as f64)
    });
}

fn lead(is_leading: bool) -> Page {
    let mut page = Page::default();
    page.one(
        "leading",
        "1 while this controller leads, and 0 while it stands by.",
        f64::from(u8::from(is_leading)),
    );
    page
}

pub fn standby() -> String {
    lead(false).text()
}

/// Returns what writes the page, which takes a while for many connections.
pub fn controller(
    controller: &Controller,
    status: Arc<Status>,
    timings: &Timings,
) -> impl FnOnce() -> String + Send + use<> {
    let delays = status.slices.iter().map(|it| controller.measured_delays(&it.name)).collect();
    let (counters, timings) = (controller.counters, timings.clone());
    move || controller_page(&status, delays, counters, &timings)
}

fn controller_page(
    status: &Status,
    delays: Vec<DelayHistogram>,
    counters: Counters,
    timings: &Timings,
) -> String {
    let mut page = lead(true);
    page.one(
        "healthy",
        "1 unless a promise is at risk or an agent is away.",
        u8::from(status.healthy).into(),
    );

    let all_states = status
        .slices
        .iter()
        .flat_map(|slice| STATES.map(|state| ([slice.name.as_str(), state], 0.0)));
    let mut counts: BTreeMap<[&str; 2], f64> = all_states.collect();
    status
        .flows
        .iter()
        .for_each(|flow| *counts.entry([&flow.slice, &flow.state]).or_default() += 1.0);
    page.add("slice_connections", "Open connections, by state.", ["slice", "state"], counts);
    let slices = || status.slices.iter().map(|slice| ([slice.name.as_str()], slice));
    page.add(
        "slice_promised_delay_seconds",
        "The delay that the slice promises.",
        ["slice"],
        slices().map(|(name, slice)| (name, slice.delay_s.0)),
    );
    page.add(
        "slice_risk",
        "The accepted probability that a packet is late, where the slice has one.",
        ["slice"],
        slices().filter_map(|(name, slice)| Some((name, slice.risk?))),
    );
    let bounds = slices().filter_map(|(name, slice)| Some((name, slice.delay_bound_s?.0)));
    page.add(
        "slice_delay_bound_seconds",
        "The largest delay bound of its admitted connections.",
        ["slice"],
        bounds,
    );
    page.add(
        "slice_message_bound_seconds",
        "From write to arrival, for messages that keep within its declaration.",
        ["slice"],
        slices().filter_map(|(name, slice)| Some((name, slice.message_bound_s?.0))),
    );
    page.add(
        "slice_allotted_bytes_per_second",
        "The rates allotted to its connections.",
        ["slice"],
        slices().map(|(name, slice)| (name, bytes(slice.rate_bps))),
    );
    page.add(
        "slice_sent_bytes_per_second",
        "What its admitted connections send.",
        ["slice"],
        slices().map(|(name, slice)| (name, bytes(slice.measured_bps))),
    );
    page.add_family(
        "slice_delay_seconds",
        "One-way delay, estimated from round trips, for each second in which a connection sends.",
        MetricType::HISTOGRAM,
        slices().zip(delays).map(|(([name], _), delays)| delay_histogram(name, &delays)).collect(),
    );

    add_pools(&mut page, &status.pools);
    add_totals(&mut page, &status.totals);

    let links = || status.links.iter().map(|link| ([link.name.as_str()], link));
    page.add(
        "link_rate_bytes_per_second",
        "The link's rate; for a line whose rate varies, its floor.",
        ["link"],
        links().map(|(name, link)| (name, bytes(link.rate_bps))),
    );
    page.add(
        "link_top_rate_bytes_per_second",
        "The most that a line whose rate varies is shaped to.",
        ["link"],
        links().filter_map(|(name, link)| Some((name, bytes(link.top_rate_bps?)))),
    );
    page.add(
        "link_capacity_bytes_per_second",
        "The agent's estimate of what such a line carries now.",
        ["link"],
        links().filter_map(|(name, link)| Some((name, bytes(link.capacity_bps?)))),
    );
    page.add(
        "link_allotted_bytes_per_second",
        "The rates allotted on the link.",
        ["link"],
        links().map(|(name, link)| (name, bytes(link.load_bps))),
    );
    page.add(
        "link_connections",
        "Admitted connections on the link.",
        ["link"],
        links().map(|(name, link)| (name, link.flows as f64)),
    );
    page.add(
        "link_price",
        "The multiplier of the link's capacity.",
        ["link"],
        links().map(|(name, link)| (name, link.price)),
    );
    let faults = links().map(|(name, link)| (name, u8::from(link.problem.is_some()).into()));
    page.add(
        "link_faulty",
        "1 if its marker or queues are not as the bounds assume.",
        ["link"],
        faults,
    );
    let agents = status
        .agents
        .iter()
        .map(|agent| ([agent.node.as_str()], u8::from(agent.state == AGENT_UP).into()));
    page.add("node_up", "1 if the node's agent answers in time.", ["node"], agents);

    let verdicts = [
        (["admitted"], counters.admitted),
        (["refused"], counters.refused),
        (["untracked"], counters.untracked),
    ];
    page.add(
        "admissions_total",
        "Decisions on connections.",
        ["result"],
        verdicts.map(|(label, count)| (label, count as f64)),
    );
    page.one(
        "seated_total",
        "Connections that were admitted into a plan's headroom, without a plan.",
        counters.seated as f64,
    );
    page.one(
        "overtaken_plans_total",
        "Plans that were dropped, as they had no room for such a connection.",
        counters.overtaken_plans as f64,
    );
    page.one(
        "refused_reloads_total",
        "Reloads that left the old file in force.",
        timings.refused_reloads as f64,
    );
    page.0.extend(timings.tick.collect().into_iter().chain(timings.planning.collect()));
    page.text()
}

pub fn agent(figures: Figures, marker: Option<&Marker>) -> String {
    let mut page = Page::default();
    let Skipped { not_tcp, fragments, unreadable } =
        marker.map(Marker::skipped).unwrap_or_default();
    page.one(
        "agent_connected",
        "1 while the controller is in reach.",
        u8::from(figures.is_connected).into(),
    );
    page.one(
        "agent_problems",
        "Faults in this node's programs or queues.",
        figures.problems as f64,
    );
    page.one("agent_sources", "Open connections of a slice on this host.", figures.sources as f64);
    page.one("agent_policies", "Entries in the marker's table.", figures.policies as f64);
    page.one(
        "agent_overflows_total",
        "Connections that found the host's table full.",
        figures.overflows as f64,
    );
    page.one(
        "agent_packets_total",
        "Data packets of admitted connections on rated links.",
        figures.packets.seen as f64,
    );
    page.one(
        "agent_marked_packets_total",
        "Those that the marker set CE on.",
        figures.packets.marked as f64,
    );
    page.one(
        "agent_demoted_packets_total",
        "Those that were over their rate or burst.",
        figures.packets.demoted as f64,
    );
    let skipped = [(["not_tcp"], not_tcp), (["fragment"], fragments), (["unreadable"], unreadable)];
    page.add(
        "agent_skipped_packets_total",
        "Packets that belong to no TCP flow.",
        ["reason"],
        skipped.map(|(label, count)| (label, count as f64)),
    );
    page.add(
        "agent_verdicts_total",
        "Packets on rated links, by why the marker gave them their queue.",
        ["reason"],
        marker.into_iter().flat_map(Marker::verdicts).map(|(word, count)| ([word], count as f64)),
    );
    page.text()
}
