//! What people see: tables, the live view, reports and progress.

mod charts;
pub mod csv;
pub mod report;
pub mod suggestions;
pub mod tables;
pub mod top;
mod topology;

use std::cell::Cell;
use std::io::{self, BufWriter, IsTerminal, Write};

use anyhow::{Context, Result};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use serde::Serialize;

/// A reader that has left, as `head` does, is no error.
fn print_with(write: impl FnOnce(&mut dyn Write) -> io::Result<()>) -> Result<()> {
    let mut output = BufWriter::new(io::stdout().lock());
    match write(&mut output).and_then(|()| output.flush()) {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => {
            Err(error).context("cannot write the output")
        }
        _ => Ok(()),
    }
}

pub fn print(text: impl AsRef<[u8]>) -> Result<()> {
    print_with(|output| output.write_all(text.as_ref()))
}

pub fn print_json(value: &impl Serialize) -> Result<()> {
    print_with(|output| {
        serde_json::to_writer_pretty(&mut *output, value)?;
        writeln!(output)
    })
}

/// On standard error, which leaves standard output to the result.
pub fn say(text: impl std::fmt::Display) {
    let _ = writeln!(io::stderr(), "{text}");
}

/// A bar on a terminal. In a log, a line for each quarter of a step that takes real time.
pub struct Progress {
    bar: ProgressBar,
    logged_quarters: Cell<Option<u64>>,
}

impl Progress {
    const STEPS: u64 = 1_000;

    pub fn new(message: &'static str) -> Self {
        let style = ProgressStyle::with_template("{msg} {wide_bar} {percent:>3}%")
            .unwrap_or_else(|_| ProgressStyle::default_bar());
        let bar = ProgressBar::new(Self::STEPS)
            .with_style(style)
            .with_message(message)
            .with_finish(ProgressFinish::AndClear);
        bar.tick();
        Self { bar, logged_quarters: Cell::new(None) }
    }

    pub fn begin(&self, message: &str) {
        self.bar.set_message(message.to_owned());
        if !io::stderr().is_terminal() {
            say(format_args!("running {message}"));
            self.logged_quarters.set(Some(0));
        }
    }

    pub fn set(&self, part: f64) {
        self.bar.set_position((part * Self::STEPS as f64) as u64);
        let quarters = (part * 4.0) as u64;
        if self.logged_quarters.get().is_some_and(|logged| logged < quarters && quarters < 4) {
            self.logged_quarters.set(Some(quarters));
            say(format_args!("  {}%", quarters * 25));
        }
    }
}
