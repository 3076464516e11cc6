//! The congestion control, the selector and their maps, which all agents on one kernel share.

use std::fs::File;
use std::os::fd::OwnedFd;

use anyhow::{Context, Result};
use rustc_hash::FxHashMap;
use tcpslice_common::abi::{ALGORITHM, ANY_SLICE, Overflows, SliceKey, SourceRecord, Stored};
use tcpslice_common::host::messages::Declared;
use tcpslice_common::host::promise::Promise;
use tcpslice_common::host::source::Grant;
use tcpslice_common::host::watch::Watch;
use tcpslice_common::slice::cgroup::PathHash;
use tcpslice_common::slice::name::Ranked;
use tcpslice_common::slice::terms::Terms;
use tcpslice_core::protocol::Setup;

use super::rules::RuleMaps;
use crate::bpf::btf::KernelTypes;
use crate::bpf::map::Map;
use crate::bpf::pins::Directory;
use crate::bpf::struct_ops::{Algorithm, unregister};
use crate::bpf::{self, Object};
use crate::system::netns::has_congestion_control;

const MAPS: [&str; 12] = [
    "ts_ranks",
    "ts_selections",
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
/// Present if the selector cannot read a socket's cgroup.
const BLIND_TO_CGROUPS: &str = "blind_to_cgroups";
const BUILD: &str = "build";

pub struct HostPrograms {
    pub selector: OwnedFd,
    pub rules: RuleMaps,
    pub reads_cgroups: bool,
    /// `None` in the pins of formats 1 and 2.
    ranks: Option<Map<SliceKey, Ranked>>,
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
    let cgroup = kernel.cgroup_offsets();
    if let Some(pins) = pins.filter(|_| cgroup.is_none()) {
        pins.set_note(BLIND_TO_CGROUPS, "yes")?;
    }
    let options = bpf::Options {
        pinned: pins.map(|directory| (directory, &MAPS[..])),
        sizes: &[
            ("ts_sources", max_sources),
            ("ts_grants", max_sources),
            ("ts_watches", max_sources),
        ],
        offsets: Some(kernel.offsets()?),
        cgroup,
        ..bpf::Options::default()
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
            reads_cgroups: !directory.has(BLIND_TO_CGROUPS),
            ranks: newer(directory, "ts_ranks")?,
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

    /// Replaces all of an owner's rules and slices. Without a setup it has none.
    pub fn configure(&self, owner: u64, setup: Option<&Setup>) -> Result<()> {
        let (slices, promises) = setup.map_or((&[][..], &[][..]), |it| (&it.slices, &it.promises));
        let declared = slices.iter().map(|slice| (slice.slice_id.into(), slice.declared));
        set_by_slice(self.slices.as_ref(), owner, declared.collect())?;
        set_by_slice(
            self.promises.as_ref(),
            owner,
            promises.iter().map(|it| (it.0.into(), it.1)).collect(),
        )?;
        let setup = setup.filter(|setup| setup.is_host);
        let mut ranks = setup.map(ranks).unwrap_or_default();
        // `ts_ranks` also lists the cgroups that have rules, so that those can be found again.
        for (path, rules) in setup.iter().flat_map(|setup| &setup.cgroup_rules) {
            let table = PathHash::of(path.as_bytes()).rules_of(owner);
            self.rules.set(table, rules)?;
            ranks.insert(table, Ranked::default());
        }
        for gone in set_by_slice(self.ranks.as_ref(), owner, ranks)? {
            if PathHash::is_owner(gone) {
                self.rules.remove(gone)?;
            }
        }
        self.rules.set(owner, setup.map_or(&[], |setup| &setup.rules))
    }

    /// `None` for a connection that still runs an older congestion control.
    pub fn watch(&self, id: u64) -> Option<Watch> {
        self.watches.as_ref()?.get(&id)
    }

    /// Takes an owner out of the shared maps. Its open connections fall back to best effort.
    pub fn forget(&self, owner: u64) -> Result<()> {
        self.configure(owner, None)?;
        self.rules.remove(owner)?;
        self.events.remove_all(&[owner])?;
        self.overflows.remove_all(&[owner])?;
        let owned = self.sources.entries()?.into_iter().filter(|(_, record)| record.netns == owner);
        let ids: Vec<u64> = owned.map(|(id, _)| id).collect();
        self.sources.remove_all(&ids)?;
        self.watches.iter().try_for_each(|watches| watches.remove_all(&ids))?;
        Ok(self.grants.remove_all(&ids)?)
    }
}

/// By slice id. Empty unless some slice can be named.
fn ranks(setup: &Setup) -> FxHashMap<u64, Ranked> {
    let rules = setup.rules.iter().chain(setup.cgroup_rules.values().flatten());
    let terms: FxHashMap<u32, Terms> = rules.map(|it| (it.terms.slice_id, it.terms)).collect();
    let ranked = setup.slices.iter().zip(0..).filter_map(|(slice, rank)| {
        let (terms, is_nameable) = (*terms.get(&slice.slice_id)?, slice.is_nameable.into());
        Some((slice.slice_id.into(), Ranked { terms, rank, is_nameable }))
    });
    let names_any = setup.slices.iter().any(|slice| slice.is_nameable);
    ranked.chain([(ANY_SLICE, Ranked::default())]).filter(|_| names_any).collect()
}

/// Replaces all of an owner's entries. Returns the ids of those that are gone.
fn set_by_slice<V: Stored>(
    map: Option<&Map<SliceKey, V>>,
    owner: u64,
    values: FxHashMap<u64, V>,
) -> Result<Vec<u64>> {
    let Some(map) = map else { return Ok(Vec::new()) };
    map.set_all(
        values.iter().map(|(&slice_id, &value)| (SliceKey { netns: owner, slice_id }, value)),
    )?;
    let owned = map.entries()?.into_iter().map(|(key, _)| key).filter(|key| key.netns == owner);
    let gone: Vec<SliceKey> = owned.filter(|old| !values.contains_key(&old.slice_id)).collect();
    map.remove_all(&gone)?;
    Ok(gone.iter().map(|key| key.slice_id).collect())
}
