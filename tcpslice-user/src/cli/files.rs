//! Commands that only write files: `init`, `certs`, `completions` and `man`.

use std::fs::{self, File};
use std::io::{ErrorKind, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use clap::CommandFactory;
use tcpslice_core::network::Overrides;

use super::Outcome;
use super::arguments::Arguments;
use crate::api::authority::make_identities;
use crate::api::revoked::{FILE_NAME, revoke};
use crate::input::{Source, shown};
use crate::output::{print, say};

const TEMPLATE: &str = include_str!("template.toml");

pub fn init(path: &Path) -> Result<Outcome> {
    if path == Path::new("-") {
        return print(TEMPLATE).map(|()| Outcome::Done);
    }
    let name = shown(path);
    match File::create_new(path).and_then(|mut file| file.write_all(TEMPLATE.as_bytes())) {
        Err(error) if error.kind() == ErrorKind::AlreadyExists => {
            bail!("{name} exists; choose another name, or remove it")
        }
        other => other.with_context(|| format!("cannot write {name}"))?,
    }
    say(format_args!("Wrote {name}. Edit it, then see what it gives with `tcpslice plan`."));
    Ok(Outcome::Done)
}

pub fn certs(file: &Path, directory: &Path, revoked: &[PathBuf]) -> Result<Outcome> {
    let network = Source::open(file, Overrides::default())?.network()?;
    revoked.iter().try_for_each(|identity| revoke(identity, directory))?;
    if !revoked.is_empty() {
        say(format_args!(
            "Revoked. Put {} beside the controller's identity; it takes effect within two seconds.",
            shown(&directory.join(FILE_NAME))
        ));
    }
    let made = make_identities(Some(&network), directory)?;
    print(made.iter().map(|path| shown(path) + "\n").collect::<String>())?;
    say(match made.len() {
        0 => "Every identity is there already.",
        _ => {
            "Each file holds a private key: copy it only to its own machine. ca.pem is needed only to add nodes."
        }
    });
    Ok(Outcome::Done)
}

pub fn schema() -> Result<Outcome> {
    print(tcpslice_core::network::SCHEMA).map(|()| Outcome::Done)
}

pub fn completions(shell: clap_complete::Shell) -> Result<Outcome> {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Arguments::command(), "tcpslice", &mut script);
    print(script).map(|()| Outcome::Done)
}

pub fn man_pages(directory: &Path) -> Result<Outcome> {
    let written = fs::create_dir_all(directory)
        .and_then(|()| clap_mangen::generate_to(Arguments::command(), directory));
    written.with_context(|| format!("cannot write to {}", shown(directory))).map(|()| Outcome::Done)
}
