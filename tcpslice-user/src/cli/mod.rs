//! From arguments to an exit code.

mod arguments;
mod daemons;
mod files;
mod live;
mod runs;
mod up;

use std::io::IsTerminal;
use std::process::ExitCode;

use anyhow::{Context, Result};
use clap::Parser;
use serde::Serialize;
use tcpslice_core::calculus::saihu;
use tcpslice_core::plan::Plan;
use tracing_subscriber::EnvFilter;

use self::arguments::{Arguments, Command, Json, NetworkFile};
use crate::input::{self, Source};
use crate::output::{print, print_json, say, tables};

/// Of a command that ran to its end.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Outcome {
    Done = 0,
    /// A flow was refused, or a promise was missed or is at risk.
    Shortfall = 1,
    CannotRun = 2,
}

impl Outcome {
    fn done_if(all_is_well: bool) -> Self {
        if all_is_well { Self::Done } else { Self::Shortfall }
    }
}

pub fn main() -> ExitCode {
    let command = Arguments::parse().command;
    start_logging(matches!(command, Command::Controller(_) | Command::Agent(_) | Command::Up(_)));
    let outcome = run(command).unwrap_or_else(|error| {
        say(format_args!("error: {error:#}"));
        Outcome::CannotRun
    });
    ExitCode::from(outcome as u8)
}

fn start_logging(is_daemon: bool) {
    let filter = EnvFilter::try_from_default_env()
        .unwrap_or_else(|_| EnvFilter::new("error,tcpslice_user=info,tcpslice_core=info"));
    let logs = tracing_subscriber::fmt()
        .with_env_filter(filter)
        .with_target(false)
        .log_internal_errors(false);
    let logs = logs.with_writer(std::io::stderr).with_ansi(std::io::stderr().is_terminal());
    if is_daemon { logs.init() } else { logs.without_time().init() }
}

fn run(command: Command) -> Result<Outcome> {
    match command {
        Command::Up(arguments) => up::up(*arguments),
        Command::Token { valid_for, controller } => live::token(valid_for, &controller),
        Command::Remove { member, controller } => live::remove(member, &controller),
        Command::Down => up::down(),
        Command::Demo { overrides, output } => runs::demo(overrides.into(), output),
        Command::Paper { kernel, overrides, output } => {
            runs::paper(kernel, overrides.into(), &output)
        }
        Command::Doctor(json) => {
            let diagnosis = crate::doctor::diagnose();
            json.show(&diagnosis, tables::diagnosis)?;
            Ok(if diagnosis.ready { Outcome::Done } else { Outcome::CannotRun })
        }
        Command::Init { file } => files::init(&file),
        Command::Plan { network, live: true, controller, json, .. } => {
            live::preview(&network.file, &controller, json)
        }
        Command::Plan { network, at, json, .. } => {
            let plan = Plan::new(&network.open()?.network()?, at);
            json.show(&plan, tables::plan)?;
            Ok(Outcome::done_if(plan.admits_all()))
        }
        Command::Bounds { file, json } => {
            let bounds =
                saihu::bounds(&input::read(&file)?).with_context(|| input::shown(&file))?;
            json.show(&bounds, tables::bounds)?;
            Ok(Outcome::done_if(bounds.flows.iter().all(|flow| flow.delay_bound_s.is_finite())))
        }
        Command::Sim { network, seed, duration, output } => {
            runs::sim(&network, seed, duration.duration, &output)
        }
        Command::Lab(command) => runs::lab(command),
        Command::Controller(arguments) => daemons::controller(arguments),
        Command::Agent(arguments) => daemons::agent(arguments),
        Command::Certs { file, out, revoke } => files::certs(&file, &out, &revoke),
        Command::Status { controller, json } => live::status(&controller, json),
        Command::Suggest { controller, json } => live::suggest(&controller, json),
        Command::Capacity { rates, link, valid_for, controller } => {
            live::capacity(&rates, link, valid_for, &controller)
        }
        Command::Top(controller) => {
            crate::output::top::run(&controller.target()?).map(|()| Outcome::Done)
        }
        Command::Reload { file, force, controller, json } => {
            live::reload(file.as_deref(), force, &controller, json)
        }
        Command::Schema => files::schema(),
        Command::Completions { shell } => files::completions(shell),
        Command::Man { directory } => files::man_pages(&directory),
    }
}

impl Json {
    fn show<T: Serialize>(self, value: &T, text: impl FnOnce(&T) -> String) -> Result<()> {
        if self.json { print_json(value) } else { print(text(value)) }
    }
}

impl NetworkFile {
    fn open(&self) -> Result<Source> {
        Source::open(&self.file, self.overrides.into())
    }
}
