//! `lab run`: builds the lab, plays the file's traffic over real TCP, measures, and cleans up.

use std::collections::BTreeMap;
use std::io::{BufRead, BufReader, Write};
use std::process::{ChildStdin, ChildStdout, Stdio};
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use rustc_hash::FxHashMap;
use tcpslice_common::abi::ALGORITHM;
use tcpslice_common::units::Nanos;
use tcpslice_core::network::Network;
use tcpslice_core::network::text::printable;
use tcpslice_core::results::{BackgroundResult, Delivery, Recorder, Results, Timeline};
use tcpslice_core::units::{Data, Time};

use super::experiment::{Kind, PACED, Stream, streams};
use super::probe::Probe;
use super::state::Life;
use super::traffic::payload_part;
use super::{Lab, Spinners, check_interrupted, daemons, prepare, steal_time, topology};
use crate::input::Source;
use crate::netlink::{Netlink, queues};
use crate::output::Progress;
use crate::system::{netns, now};

/// Time for every traffic process to hear of the start.
const LEAD: Nanos = Nanos::from_millis(100);
/// Packets that have not arrived after this long without any count as lost.
const QUIET: Nanos = Nanos::from_millis(300);
const POLL: Duration = Duration::from_millis(25);

pub struct RunOptions {
    /// A kernel's congestion control, or [`PACED`].
    pub cc: String,
    pub duration: Option<Time>,
    pub spin: bool,
}

struct Player {
    input: ChildStdin,
    output: BufReader<ChildStdout>,
}

pub fn run(source: &Source, options: &RunOptions) -> Result<(Network, Results)> {
    let network = source.lab_network()?;
    topology::check(&network)?;
    if let Some(flow) = network.flows.iter().find(|flow| flow.ignores_marks) {
        bail!("flow `{}` has `ignores_marks`, which only `tcpslice sim` can play", flow.name);
    }
    let timeline = Timeline::new(&network, options.duration).map_err(anyhow::Error::msg)?;
    let streams = streams(&network)?;
    prepare()?;
    let cc = options.cc.as_str();
    ensure!(
        cc == ALGORITHM || cc == PACED || netns::has_congestion_control(cc),
        "this kernel has no congestion control `{}`; use {ALGORITHM}, {PACED} or one of: {}",
        printable(cc),
        netns::sysctl("ipv4/tcp_available_congestion_control").unwrap_or_default(),
    );

    let progress = Progress::new("building the lab");
    let mut lab =
        Lab::create(&format!("run-{}", std::process::id()), &network, source, Life::OneRun)?;
    topology::build(&lab, &network)?;
    if cc == ALGORITHM {
        let file = lab.network_file();
        daemons::start(&mut lab, &network, &file, source.overrides)?;
    } else {
        set_up_without_daemons(&lab, &network, cc)?;
    }
    let mut probe = Probe::attach(&lab, &network)?;
    let mut players = start_players(&mut lab, source, &streams, cc, timeline.duration)?;

    let spinners = options.spin.then(Spinners::start);
    let (steal_before, start) = (steal_time(), now() + LEAD);
    players.iter_mut().try_for_each(|player| writeln!(player.input, "{}", start.0))?;
    progress.begin(&format!("{cc}, {}", timeline.duration));
    let mut tally = Tally::new(&network, &timeline, &streams, start);
    while now() < (start + timeline.duration.nanos()).max(tally.latest_arrival) + QUIET {
        std::thread::sleep(POLL);
        check_interrupted()?;
        lab.check_children()?;
        tally.drain(&mut probe);
        progress.set(Time::from(now().since(start)) / timeline.duration);
    }
    let steal_s = steal_time().zip(steal_before).map(|(after, before)| after - before);
    drop(spinners);

    let background = background_rates(players, &network, &streams, timeline.duration)?;
    let results = Results {
        measured_in: "kernel",
        cc: cc.to_owned(),
        steal_s,
        background,
        ..tally.finish(&probe)
    };
    Ok((network, results))
}

/// Each rated link gets one plain queue, as a network without tcpslice has.
fn set_up_without_daemons(lab: &Lab, network: &Network, cc: &str) -> Result<()> {
    for (id, link) in network.links.iter().enumerate() {
        netns::inside(&lab.namespace(link.from)?, || {
            let mut netlink = Netlink::open()?;
            let interface = netlink.interface(topology::interface_name(network, id))?;
            if link.is_rated() {
                queues::shape(&mut netlink, interface, link.rate, link.buffer)?;
            }
            let sent =
                network.flows.iter().filter(|flow| cc == PACED && flow.route.from == link.from);
            let segments = sent
                .map(|flow| {
                    network.slices[flow.slice].terms().segments_per_send(interface.frame_bytes())
                })
                .min();
            segments.map_or(Ok(()), |segments| {
                topology::limit_super_packets(&mut netlink, interface, segments)
            })
        })?;
    }
    Ok(())
}

fn start_players(
    lab: &mut Lab,
    source: &Source,
    streams: &[Stream],
    cc: &str,
    duration: Time,
) -> Result<Vec<Player>> {
    let hosts: std::collections::BTreeSet<usize> =
        streams.iter().flat_map(|stream| [stream.route.from, stream.route.to]).collect();
    let mut players = Vec::new();
    for host in hosts {
        let name = format!("traffic-{host}");
        let mut command = lab.command(lab.entrance(host, Some(host))?, &name)?;
        command
            .args(["lab", "traffic"])
            .arg(lab.network_file())
            .args(daemons::override_flags(source.overrides));
        command.args([
            format!("--host={host}"),
            format!("--cc={cc}"),
            format!("--duration={}s", duration.0),
        ]);
        let mut child = command
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()
            .context("cannot start the lab's traffic")?;
        let (input, output) =
            child.stdin.take().zip(child.stdout.take()).context("a child has no pipes")?;
        players.push(Player { input, output: BufReader::new(output) });
        lab.children.push((name, child));
    }
    for player in &mut players {
        if player.output.read_line(&mut String::new())? == 0 {
            std::thread::sleep(POLL);
            lab.check_children()?;
            bail!("the lab's traffic ended before it began");
        }
    }
    Ok(players)
}

fn background_rates(
    players: Vec<Player>,
    network: &Network,
    streams: &[Stream],
    duration: Time,
) -> Result<Vec<BackgroundResult>> {
    let mut received = BTreeMap::<u16, u64>::new();
    for Player { input, output } in players {
        drop(input);
        received.append(
            &mut serde_json::from_reader(output)
                .context("the lab's traffic ended without its counts")?,
        );
    }
    let rates = streams[network.flows.len()..].iter().map(|stream| {
        let data = Data::from_bytes(received.get(&stream.client.port()).copied().unwrap_or(0));
        let frames = if stream.kind == Kind::Cubic {
            data * payload_part(network, stream.client).recip()
        } else {
            data
        };
        BackgroundResult {
            name: stream.name.clone(),
            rate_bps: frames
                / (stream.route.stop.min(duration) - stream.route.start).max(Time(1e-9)),
        }
    });
    Ok(rates.collect())
}

struct Count {
    flow: usize,
    arrived: u64,
    /// Once it has been refused, its losses are not held against the run.
    was_always_promised: bool,
    latest: Nanos,
}

struct Tally<'a> {
    network: &'a Network,
    timeline: &'a Timeline,
    recorder: Recorder<'a>,
    start: Nanos,
    /// By source port.
    counts: FxHashMap<u16, Count>,
    latest_arrival: Nanos,
}

impl<'a> Tally<'a> {
    fn new(network: &'a Network, timeline: &'a Timeline, streams: &[Stream], start: Nanos) -> Self {
        let count =
            |flow: usize| Count { flow, arrived: 0, was_always_promised: true, latest: Nanos(0) };
        let counts = (0..network.flows.len())
            .map(|flow| (streams[flow].client.port(), count(flow)))
            .collect();
        Self {
            network,
            timeline,
            recorder: Recorder::new(network, timeline),
            start,
            counts,
            latest_arrival: start,
        }
    }

    fn drain(&mut self, probe: &mut Probe) {
        while let Some(arrival) = probe.next_arrival() {
            let Some(count) = self.counts.get_mut(&(arrival.source_port as u16)) else { continue };
            let (sent, arrived) = (
                Nanos(arrival.sent_ns).since(self.start),
                Nanos(arrival.arrived_ns).since(self.start),
            );
            let promised = self
                .timeline
                .plan_at(self.network, count.flow, sent)
                .is_some_and(|plan| plan.admitted);
            // Two CPUs can report out of order. The delay stays exact; the packet counts a little later.
            let behind = count.latest.since(arrived);
            (count.latest, count.arrived) =
                (arrived + behind, count.arrived + u64::from(arrival.segments));
            count.was_always_promised &= promised;
            self.latest_arrival = self.latest_arrival.max(Nanos(arrival.arrived_ns));
            let (segments, bytes, marked) = (arrival.segments, arrival.bytes, arrival.marked != 0);
            self.recorder.record(Delivery {
                flow: count.flow,
                sent: sent + behind,
                arrived: count.latest,
                segments,
                bytes,
                marked,
                promised,
            });
        }
    }

    fn finish(self, probe: &Probe) -> Results {
        let missing = |(&port, count): (&u16, &Count)| {
            probe.segments_sent_from(port).saturating_sub(count.arrived)
        };
        let lost: u64 =
            self.counts.iter().filter(|(_, count)| count.was_always_promised).map(missing).sum();
        Results {
            packets: self.counts.keys().map(|&port| probe.segments_sent_from(port)).sum(),
            lost_packets: lost.saturating_sub(probe.unmeasured()),
            unmeasured_packets: probe.unmeasured(),
            ..self.recorder.finish()
        }
    }
}
