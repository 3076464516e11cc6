//! Commands that run traffic: `demo`, `sim` and `lab`.

use std::fs::{self, OpenOptions};
use std::path::Path;

use anyhow::{Context, Result, ensure};
use maud::Markup;
use serde::Serialize;
use serde_json::json;
use tcpslice_common::abi::ALGORITHM;
use tcpslice_core::network::{Network, Overrides};
use tcpslice_core::results::Results;
use tcpslice_core::sim;
use tcpslice_core::units::Time;

use super::Outcome;
use super::arguments::{LabCommand, LabRun, NetworkFile, RunOutput};
use crate::input::{Source, shown};
use crate::lab::controls::{self, PRIORITY};
use crate::lab::{self, RunOptions};
use crate::output::{Progress, csv, report, say, tables};
use crate::paper::{self, Reproduction};
use crate::system::netns::has_congestion_control;
use crate::system::runtime;

const DEMO_NETWORK: &str = include_str!("../../../examples/paper-short.toml");
const DEMO_REPLIES: &str = include_str!("../../../examples/replies.toml");
const DEMO_REPORT: &str = "tcpslice-demo.html";

impl RunOutput {
    /// Before the run, so that a slip in a name costs no measurement and no network file.
    fn check(&self, input: Option<&Path>) -> Result<()> {
        ensure!(
            self.report.is_none() || self.report != self.csv,
            "--report and --csv name the same file"
        );
        for path in self.report.iter().chain(&self.csv) {
            let is_input = input.is_some_and(|input| {
                path.canonicalize()
                    .is_ok_and(|path| input.canonicalize().is_ok_and(|input| input == path))
            });
            ensure!(
                !is_input,
                "{} is the network file; choose another name for the output",
                shown(path)
            );
            let existed = fs::symlink_metadata(path).is_ok();
            OpenOptions::new()
                .append(true)
                .create(true)
                .open(path)
                .with_context(|| format!("cannot write {}", shown(path)))?;
            if !existed {
                fs::remove_file(path)?;
            }
        }
        Ok(())
    }

    fn deliver(&self, source: &Source, network: &Network, runs: &[Results]) -> Result<Outcome> {
        match runs {
            [run] => self.json.show(run, tables::results)?,
            _ => self.json.show(&json!({ "runs": runs }), |_| tables::compared(runs))?,
        }
        self.write_files(source, network, runs, &Markup::default())?;
        Ok(Outcome::done_if(runs.first().is_some_and(|run| run.failures().is_empty())))
    }

    fn write_files(
        &self,
        source: &Source,
        network: &Network,
        runs: &[Results],
        preface: &Markup,
    ) -> Result<()> {
        let write = |path: &Path, what: &str, bytes: &[u8]| -> Result<()> {
            fs::write(path, bytes).with_context(|| format!("cannot write {}", shown(path)))?;
            say(format_args!("The {what} is in {}", shown(path)));
            Ok(())
        };
        if let Some(path) = &self.csv {
            write(path, "series", &csv::series(runs)?)?;
        }
        if let Some(path) = &self.report {
            let name = source.name.rsplit('/').next().unwrap_or_default();
            write(path, "report", report::page(name, network, runs, preface)?.as_bytes())?;
        }
        Ok(())
    }
}

fn simulate(source: &Source, options: sim::Options) -> Result<(Network, Results)> {
    let (network, progress) = (source.load_traces(source.network()?)?, Progress::new("simulating"));
    let results =
        sim::run(&network, options, |part| progress.set(part)).map_err(anyhow::Error::msg)?;
    Ok((network, results))
}

pub fn sim(
    file: &NetworkFile,
    seed: u64,
    duration: Option<Time>,
    output: &RunOutput,
) -> Result<Outcome> {
    let source = file.open()?;
    output.check(Some(&file.file))?;
    let (network, results) = simulate(&source, sim::Options { seed, duration })?;
    output.deliver(&source, &network, &[results])
}

/// On the kernel with this congestion control, or else in the simulator.
fn play(source: &Source, cc: Option<&str>) -> Result<(Network, Results)> {
    let Some(cc) = cc.map(str::to_owned) else { return simulate(source, sim::Options::default()) };
    lab::run(source, &RunOptions { cc, duration: None, spin: true, switch: Default::default() })
}

/// It reports what it finds, and judges nothing: the paper's formulas are no guarantees.
pub fn paper(on_kernel: bool, overrides: Overrides, output: &RunOutput) -> Result<Outcome> {
    output.check(None)?;
    let run = |source: &Source| play(source, on_kernel.then_some(ALGORITHM));
    let source = paper::figure_source(overrides);
    let (network, figure) = run(&source)?;
    let whole = Reproduction { figure, table: paper::table(run)? };
    output.json.show(&whole, tables::reproduction)?;
    let preface = report::of_paper(&network, &whole)?;
    output.write_files(&source, &network, &[whole.figure], &preface).map(|()| Outcome::Done)
}

#[derive(Serialize)]
struct Demo {
    #[serde(flatten)]
    paper: Results,
    /// Under each algorithm. The simulator has only ours.
    replies: Vec<Results>,
}

pub fn demo(overrides: Overrides, mut output: RunOutput) -> Result<Outcome> {
    let source = Source::of("paper-short.toml", DEMO_NETWORK, overrides);
    if output.report.is_none() {
        output.report = Some(DEMO_REPORT.into());
        if let Err(error) = output.check(None) {
            say(format_args!("No report: {error:#}. Choose a place with --report."));
            output.report = None;
        }
    }
    output.check(None)?;
    let obstacle = crate::doctor::diagnose().checks.into_iter().find(|check| check.result != "ok");
    let mut algorithms = vec![ALGORITHM];
    match &obstacle {
        Some(check) => {
            say(format_args!("Running the simulator instead of the kernel: {}.", check.detail))
        }
        None if has_congestion_control("cubic") => algorithms.extend(["cubic", PRIORITY]),
        None => say("This kernel has no cubic, so the replies have nothing to compare with."),
    }
    let run = |source: &Source, cc: &str| play(source, obstacle.is_none().then_some(cc));
    let (network, paper) = run(&source, ALGORITHM)?;
    let replies = Source::of("replies.toml", DEMO_REPLIES, overrides);
    let replies = algorithms.into_iter().map(|cc| Ok(run(&replies, cc)?.1));
    let demo = Demo { paper, replies: replies.collect::<Result<_>>()? };
    output.json.show(&demo, |demo| {
        format!("{}\n{}", tables::results(&demo.paper), tables::replies_text(&demo.replies))
    })?;
    let is_kept = demo.paper.failures().is_empty() || demo.paper.is_late_only_in_stalls();
    output.write_files(&source, &network, &[demo.paper], &report::of_replies(&demo.replies))?;
    Ok(Outcome::done_if(is_kept))
}

fn measure(run: &LabRun, algorithms: &[&str]) -> Result<Outcome> {
    let source = run.network.open()?;
    let network = source.lab_network()?;
    run.output.check(Some(&run.network.file))?;
    let runs = algorithms.iter().map(|&cc| {
        let options = RunOptions {
            cc: cc.to_owned(),
            duration: run.duration.duration,
            spin: !run.spin.no_spin,
            switch: run.switch.switch,
        };
        Ok(lab::run(&source, &options)?.1)
    });
    run.output.deliver(&source, &network, &runs.collect::<Result<Vec<Results>>>()?)
}

pub fn lab(command: LabCommand) -> Result<Outcome> {
    match command {
        LabCommand::Run { cc, run } => return measure(&run, &[&cc]),
        LabCommand::Compare(run) => {
            // A fault in the file is worth knowing before one has found root.
            run.network.open()?.lab_network()?;
            crate::system::privileges::check(crate::system::privileges::Task::Lab)?;
            let is_present = |cc: &&str| {
                let lacks = controls::lack(cc);
                lacks.inspect(|it| {
                    say(format_args!("This kernel has no {it}, so {cc} is left out."))
                });
                lacks.is_none()
            };
            let peers = controls::PEERS.into_iter().filter(is_present);
            return measure(&run, &[ALGORITHM].into_iter().chain(peers).collect::<Vec<_>>());
        }
        LabCommand::Up { network, queues, switch, lab: name, spin, json } => {
            let lab = lab::up(
                &name.name,
                &network.file,
                &network.open()?,
                &queues,
                switch.switch,
                !spin.no_spin,
            )?;
            let (nodes, directory) = (lab.node_names()?, lab.path(""));
            json.show(&json!({ "name": lab.name, "nodes": nodes, "controller": lab.socket(), "directory": directory }), |_| {
                format!(
                    "The lab is up, with the nodes {}. Its logs are in {}\n\
                     Use it with `tcpslice lab exec NODE -- COMMAND` and `tcpslice status`; `tcpslice lab down` removes it.\n",
                    nodes.join(", "),
                    directory.display()
                )
            })?;
        }
        LabCommand::Exec { lab: name, node, command } => {
            match lab::exec(&name.name, &node, &command)? {}
        }
        LabCommand::Down { lab: name, json } => {
            let removed = lab::down(&name.name)?;
            let text = if removed.is_empty() {
                "No lab was up.\n".to_owned()
            } else {
                format!("Removed: {}.\n", removed.join(", "))
            };
            json.show(&json!({ "removed": removed }), |_| text)?;
        }
        LabCommand::Spin(controller) => lab::spin_while_busy(&controller.target()?)?,
        LabCommand::Wires { network, traces, lab: name } => {
            let lab = lab::Lab::find(&name.name).context("the lab is gone")?;
            let source = Source { directory: traces, ..network.open()? };
            lab::wire::carry_all(&lab, &source.load_traces(source.lab_network()?)?)?;
        }
        LabCommand::Traffic { network, host, cc, duration } => {
            runtime()?.block_on(lab::traffic::play(
                network.open()?.lab_network()?,
                host,
                cc,
                duration,
            ))?;
        }
    }
    Ok(Outcome::Done)
}
