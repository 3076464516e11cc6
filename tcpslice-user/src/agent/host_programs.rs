//! The congestion control, the selector and their maps, which all agents on one kernel share.

use std::fs::File;
use std::os::fd::OwnedFd;

use anyhow::{Context, Result};
use tcpslice_common::abi::{ALGORITHM, Overflows, SliceKey, SourceRecord, Stored};
use tcpslice_common::host::messages::Declared;
use tcpslice_common::host::promise::Promise;
use tcpslice_common::host::source::Grant;
use tcpslice_common::host::watch::Watch;
use tcpslice_core::protocol::SliceSetup;

use super::rules::RuleMaps;
use crate::bpf::btf::KernelTypes;
use crate::bpf::map::Map;
use crate::bpf::pins::Directory;
use crate::bpf::struct_ops::{Algorithm, unregister};
use crate::bpf::{self, Object};
use crate::system::netns::has_congestion_control;

const MAPS: [&str; 10] = [
    "ts_rules",
    "ts_rule_index",
    "ts_slices",
    "ts_sources",
    "ts_grants",
    "ts_overflows",
    "ts_events",
    "ts_promises",
    "ts_watches",
    bpf::LOG_MAP,
];
const SELECTOR: &str = "ts_selector";
const LOG_READER: &str = "log_reader";
const BUILD: &str = "build";

pub struct HostPrograms {
    pub selector: OwnedFd,
    pub rules: RuleMaps,
    /// These three are `None` in the pins of format 1.
    slices: Option<Map<SliceKey, Declared>>,
    promises: Option<Map<SliceKey, Promise>>,
    watches: Option<Map<u64, Watch>>,
    pub sources: Map<u64, SourceRecord>,
    pub grants: Map<u64, Grant>,
    pub overflows: Map<u64, Overflows>,
    /// The values are the descriptors of ring buffers.
    pub events: Map<u64, u32>,
}

fn load(pins: Option<&Directory>, max_sources: u32) -> Result<(Algorithm, OwnedFd)> {
    let kernel = KernelTypes::load()?;
    let options = bpf::Options {
        pinned: pins.map(|directory| (directory, &MAPS[..])),
        sizes: &[
            ("ts_sources", max_sources),
            ("ts_grants", max_sources),
            ("ts_watches", max_sources),
        ],
        offsets: Some(kernel.offsets()?),
        tracking: None,
    };
    let mut object = Object::open(bpf::HOST, &options)?;
    RuleMaps { rules: object.map("ts_rules")?, nodes: Some(object.map("ts_rule_index")?) }
        .index_older_rules()?;
    Ok((Algorithm::load(&object, &kernel)?, object.program(SELECTOR)?))
}

/// Puts the programs before the verifier, and installs nothing.
pub fn verify() -> Result<()> {
    load(None, 1).map(drop)
}

/// The ring of the programs' messages can have only one reader: the agent that holds the lock.
pub struct SharedLog {
    directory: Directory,
    reader: Option<(File, bpf::Log)>,
}

impl SharedLog {
    pub fn new(directory: Directory) -> Self {
        Self { directory, reader: None }
    }

    pub fn flush(&mut self) -> Result<()> {
        if self.reader.is_none() {
            let seat = self.directory.child(LOG_READER);
            seat.create()?;
            let Some(lock) = seat.try_lock()? else { return Ok(()) };
            let pinned = Some((&self.directory, &MAPS[..]));
            let options = bpf::Options { pinned, ..bpf::Options::default() };
            self.reader = Some((lock, Object::open(bpf::HOST, &options)?.take_log()?));
        }
        self.reader.iter_mut().for_each(|(_, log)| log.flush());
        Ok(())
    }
}

impl HostPrograms {
    /// Programs of another build are replaced, and keep their maps unless the layouts differ too.
    pub fn install(directory: &Directory, max_sources: u32) -> Result<Self> {
        if directory.is_of_another_version() {
            Self::remove(directory)?;
        }
        if directory.note(BUILD).as_deref() != Some(bpf::BUILD)
            || !has_congestion_control(ALGORITHM)
        {
            if directory.has(BUILD) {
                tracing::info!(
                    "replacing the congestion control of another build; its maps and connections stay"
                );
            }
            directory.create_for_this_version()?;
            let (algorithm, selector) = load(Some(directory), max_sources)?;
            algorithm.register(directory)?;
            directory.pin(SELECTOR, &selector)?;
            directory.set_note(BUILD, bpf::BUILD)?;
        }
        Self::open(directory)
    }

    pub fn open(directory: &Directory) -> Result<Self> {
        fn map<K: Stored, V: Stored>(directory: &Directory, name: &str) -> Result<Map<K, V>> {
            let fd = directory.open(name).context("it is missing");
            fd.and_then(Map::new)
                .with_context(|| format!("cannot use {}", directory.path(name).display()))
        }
        fn newer<K: Stored, V: Stored>(
            directory: &Directory,
            name: &str,
        ) -> Result<Option<Map<K, V>>> {
            directory.has(name).then(|| map(directory, name)).transpose()
        }
        Ok(Self {
            selector: directory.open(SELECTOR).context("the selector is not pinned")?,
            rules: RuleMaps {
                rules: map(directory, "ts_rules")?,
                nodes: newer(directory, "ts_rule_index")?,
            },
            slices: newer(directory, "ts_slices")?,
            promises: newer(directory, "ts_promises")?,
            watches: newer(directory, "ts_watches")?,
            sources: map(directory, "ts_sources")?,
            grants: map(directory, "ts_grants")?,
            overflows: map(directory, "ts_overflows")?,
            events: map(directory, "ts_events")?,
        })
    }

    pub fn remove(directory: &Directory) -> Result<()> {
        unregister(directory)?;
        directory.remove_all()
    }

    pub fn set_slices(
        &self,
        owner: u64,
        slices: &[SliceSetup],
        promises: &[(u32, Promise)],
    ) -> Result<()> {
        let declared: Vec<_> =
            slices.iter().map(|slice| (slice.slice_id, slice.declared)).collect();
        set_by_slice(self.slices.as_ref(), owner, &declared)?;
        set_by_slice(self.promises.as_ref(), owner, promises)
    }

    /// `None` for a connection that still runs an older congestion control.
    pub fn watch(&self, id: u64) -> Option<Watch> {
        self.watches.as_ref()?.get(&id)
    }

    /// Takes an owner out of the shared maps. Its open connections fall back to best effort.
    pub fn forget(&self, owner: u64) -> Result<()> {
        self.rules.set(owner, &[])?;
        self.set_slices(owner, &[], &[])?;
        self.events.remove_all(&[owner])?;
        self.overflows.remove_all(&[owner])?;
        let owned = self.sources.entries()?.into_iter().filter(|(_, record)| record.netns == owner);
        let ids: Vec<u64> = owned.map(|(id, _)| id).collect();
        self.sources.remove_all(&ids)?;
        self.watches.iter().try_for_each(|watches| watches.remove_all(&ids))?;
        Ok(self.grants.remove_all(&ids)?)
    }
}

/// Replaces all of an owner's entries.
fn set_by_slice<V: Stored>(
    map: Option<&Map<SliceKey, V>>,
    owner: u64,
    values: &[(u32, V)],
) -> Result<()> {
    let Some(map) = map else { return Ok(()) };
    let key = |slice_id: u32| SliceKey { netns: owner, slice_id: slice_id.into() };
    map.set_all(values.iter().map(|&(slice_id, value)| (key(slice_id), value)))?;
    let owned = map.entries()?.into_iter().map(|(key, _)| key).filter(|key| key.netns == owner);
    let gone: Vec<SliceKey> =
        owned.filter(|old| values.iter().all(|&(slice_id, _)| key(slice_id) != *old)).collect();
    Ok(map.remove_all(&gone)?)
}
