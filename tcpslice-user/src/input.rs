//! Reading the user's files.

use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use tcpslice_core::network::text::{MAX_FILE_BYTES, printable};
use tcpslice_core::network::trace::Trace;
use tcpslice_core::network::{Control, ControlMode, Network, Overrides};

pub fn shown(path: &Path) -> String {
    printable(&path.to_string_lossy())
}

/// Stops one byte past the limit, so that an endless file gets the parser's message.
pub fn read(path: &Path) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|file| file.take(MAX_FILE_BYTES as u64 + 1).read_to_end(&mut bytes))
        .with_context(|| format!("cannot read {}", shown(path)))?;
    Ok(bytes)
}

/// A network file, and the flags that override it.
pub struct Source {
    pub name: String,
    pub bytes: Vec<u8>,
    pub overrides: Overrides,
    /// Where the files lie that it names.
    pub directory: PathBuf,
}

impl Source {
    pub fn open(path: &Path, overrides: Overrides) -> Result<Self> {
        let directory = std::path::absolute(path.with_file_name("."))?;
        Ok(Self { name: shown(path), bytes: read(path)?, overrides, directory })
    }

    /// For one that has not come from a file.
    pub fn of(name: &str, bytes: impl Into<Vec<u8>>, overrides: Overrides) -> Self {
        Self { name: name.to_owned(), bytes: bytes.into(), overrides, directory: PathBuf::new() }
    }

    pub fn load_traces(&self, mut network: Network) -> Result<Network> {
        network.load_traces(|name| {
            let path = self.directory.join(name);
            Trace::from_mahimahi(&read(&path)?).with_context(|| shown(&path))
        })?;
        Ok(network)
    }

    pub fn network(&self) -> Result<Network> {
        let mut network = Network::from_bytes(&self.bytes).with_context(|| self.name.clone())?;
        network.control.apply(self.overrides);
        let Control { mode, step, .. } = network.control;
        if mode == ControlMode::Twin && step != Control::default().step {
            tracing::warn!(
                "{}: control.step has no effect in twin mode; remove it, or set mode = \"reactive\"",
                self.name
            );
        }
        Ok(network)
    }

    /// With the addresses, interface names and ports that the lab fills in.
    pub fn lab_network(&self) -> Result<Network> {
        let mut network = self.network()?;
        network.assign_addresses();
        network.assign_ports();
        Ok(network)
    }
}
