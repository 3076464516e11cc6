//! `lab run`: builds the lab, plays the file's traffic over real TCP, measures, and cleans up.

use std::io::{BufRead, BufReader, Write};
use std::process::{ChildStdin, ChildStdout, Stdio};
use std::time::Duration;

use anyhow::{Context, Result, bail};
use tcpslice_common::units::Nanos;
use tcpslice_core::network::Network;
use tcpslice_core::results::{BackgroundResult, Results, Timeline};
use tcpslice_core::units::{Data, Time};

use super::experiment::{Kind, Stream, streams};
use super::lines::Lines;
use super::probe::Probe;
use super::state::Life;
use super::tally::Tally;
use super::traffic::{Log, payload_part};
use super::{
    Lab, Spinners, Witness, check_interrupted, controls, daemons, equip, prepare, steal_time,
    switches, topology,
};
use crate::input::Source;
use crate::output::{Progress, say};
use crate::system::now;
use tcpslice_core::network::Route;

/// Time for every traffic process to hear of the start.
const LEAD: Nanos = Nanos::from_millis(100);
/// Packets that have not arrived after this long without any count as lost.
const QUIET: Nanos = Nanos::from_millis(300);
/// A stall is known only once it has ended, so a late packet is judged this much later.
const LONGEST_STALL: Nanos = Nanos::from_millis(2_000);
const POLL: Duration = Duration::from_millis(25);

pub struct RunOptions {
    /// A kernel's congestion control, or one of [`controls`].
    pub cc: String,
    pub duration: Option<Time>,
    pub spin: bool,
    pub switch: switches::Kind,
}

struct Player {
    input: ChildStdin,
    output: BufReader<ChildStdout>,
}

pub fn run(source: &Source, options: &RunOptions) -> Result<(Network, Results)> {
    let network = source.load_traces(source.lab_network()?)?;
    topology::check(&network)?;
    switches::check_routes(&network)?;
    if let Some(flow) = network.flows.iter().find(|it| it.ignores_marks || it.reroute.is_some()) {
        let key = if flow.ignores_marks { "ignores_marks" } else { "reroute" };
        bail!("flow `{}` has `{key}`, which only `tcpslice sim` can play", flow.name);
    }
    let flows = network.flows.iter().map(|flow| (&flow.name, &flow.route));
    let mut routes = flows.chain(network.background.iter().map(|it| (&it.name, &it.route)));
    let is_apart =
        |it: &Route| network.pinned.get(&(it.from, it.to)).is_some_and(|pin| *pin != it.path);
    if let Some((name, _)) = routes.find(|(_, route)| is_apart(route)) {
        bail!(
            "the lab routes by address, and flow `{name}` has another `path` than the rest between \
             its hosts; give it a host of its own, or use `tcpslice sim`"
        );
    }
    let timeline = Timeline::new(&network, options.duration).map_err(anyhow::Error::msg)?;
    let streams = streams(&network)?;
    prepare()?;
    let cc = options.cc.as_str();
    controls::check(cc)?;

    let progress = Progress::new("building the lab");
    let mut lab =
        Lab::create(&format!("run-{}", std::process::id()), &network, source, Life::OneRun)?;
    topology::build(&lab, &network)?;
    switches::build(&mut lab, &network, options.switch)?;
    let file = lab.network_file();
    equip(&mut lab, &network, &file, source, cc)?;
    let mut probe = Probe::attach(&lab, &network)?;
    let mut players = start_players(&mut lab, source, &streams, cc, timeline.duration)?;

    let spinners = options.spin.then(Spinners::start);
    let unwitnessed = |error: &_| say(format_args!("No stall will be witnessed: {error:#}."));
    let mut witness = Witness::start().inspect_err(unwitnessed).ok();
    let (steal_before, start) = (steal_time(), now() + LEAD);
    players.iter_mut().try_for_each(|player| writeln!(player.input, "{}", start.0))?;
    let mut lines = Lines::begin(&lab, &network, start)?;
    progress.begin(&format!("{cc}, {}", timeline.duration));
    let mut tally = Tally::new(&network, &timeline, &streams, cc, start);
    let latencies = streams.iter().map(|stream| stream.route.path.latency);
    let quiet = QUIET + (latencies.fold(Time::ZERO, Time::max) * 2.0).nanos();
    while now() < (start + timeline.duration.nanos()).max(tally.latest_arrival) + quiet {
        std::thread::sleep(POLL);
        check_interrupted()?;
        lab.check_children()?;
        if now() < start + timeline.duration.nanos() {
            lines.sample();
        }
        tally.drain(&mut probe);
        tally.judge(witness.as_mut().map(Witness::stalls), now().since(LONGEST_STALL));
        progress.set(Time::from(now().since(start)) / timeline.duration);
    }
    let steal_s = steal_time().zip(steal_before).map(|(after, before)| after - before);
    drop(spinners);

    let log = collect_logs(players)?;
    tally.drain(&mut probe);
    let stalls = witness.as_mut().map(Witness::stalls);
    tally.judge(stalls, Nanos(u64::MAX));
    let stalled_s = stalls.map(|it| it.within(start..start + timeline.duration.nanos()).into());
    let background = background_rates(&log, &network, &streams, timeline.duration);
    let mut results = Results {
        measured_in: "kernel",
        cc: cc.to_owned(),
        steal_s,
        stalled_s,
        background,
        lines: lines.finish(),
        ..tally.finish(&probe, &log)
    };
    if results.is_overloaded() {
        results.late_in_stalls = 0;
    }
    Ok((network, results))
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

fn collect_logs(mut players: Vec<Player>) -> Result<Log> {
    // A host's last messages need their receiver, so none is told to end before all have.
    for player in &mut players {
        player.output.read_line(&mut String::new())?;
    }
    let mut all = Log::default();
    for Player { input, output } in players {
        drop(input);
        let mut log: Log = serde_json::from_reader(output)
            .context("the lab's traffic ended without its counts")?;
        all.received_bytes.append(&mut log.received_bytes);
        all.written.append(&mut log.written);
        all.read.append(&mut log.read);
    }
    Ok(all)
}

fn background_rates(
    log: &Log,
    network: &Network,
    streams: &[Stream],
    duration: Time,
) -> Vec<BackgroundResult> {
    let rates = streams[network.flows.len()..].iter().map(|stream| {
        let data =
            Data::from_bytes(log.received_bytes.get(&stream.client.port()).copied().unwrap_or(0));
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
    rates.collect()
}
