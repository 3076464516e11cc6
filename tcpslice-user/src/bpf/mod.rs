//! The kernel programs: their objects, and how they are loaded, attached and pinned.

pub mod attach;
pub mod btf;
mod functions;
pub mod map;
pub mod pins;
pub(crate) mod ring;
pub mod struct_ops;
pub mod sys;

use std::os::fd::{AsFd, OwnedFd};

use anyhow::{Context, Result, anyhow};
use aya::programs::{Program, ProgramError, SchedClassifier};
use aya::{Ebpf, EbpfLoader};
use tcpslice_common::abi::{CgroupOffsets, Offsets, QueueOffsets, Stored, TrackingOffsets};
use zerocopy::IntoBytes;

use self::map::Map;
use self::pins::Directory;

pub const HOST: &[u8] = aya::include_bytes_aligned!("../../bpf/host.o");
pub const MARKER: &[u8] = aya::include_bytes_aligned!("../../bpf/marker.o");
pub const PROBE: &[u8] = aya::include_bytes_aligned!("../../bpf/probe.o");

/// Names the sources from which the objects were built.
pub const BUILD: &str = include_str!("../../bpf/sources.sha256").trim_ascii();

/// The name that aya-log gives to an object's ring of messages.
pub const LOG_MAP: &str = "AYA_LOGS";
pub type Log = aya_log::EbpfLogger<&'static dyn log::Log>;

#[derive(Default)]
pub struct Options<'a> {
    /// The maps to take from a directory, or else to make and pin there.
    pub pinned: Option<(&'a Directory, &'a [&'a str])>,
    pub sizes: &'a [(&'a str, u32)],
    pub offsets: Option<Offsets>,
    pub cgroup: Option<CgroupOffsets>,
    pub tracking: Option<TrackingOffsets>,
    pub queue: Option<QueueOffsets>,
}

/// An object whose maps exist, and whose programs can be loaded.
pub struct Object(Ebpf);

impl Object {
    pub fn open(bytes: &[u8], options: &Options<'_>) -> Result<Self> {
        let mut loader = EbpfLoader::new();
        for &(name, size) in options.sizes {
            loader.map_max_entries(name, size);
        }
        if let Some((directory, names)) = options.pinned {
            names.iter().for_each(|name| _ = loader.map_pin_path(name, directory.path(name)));
        }
        let globals = [
            ("OFFSETS", options.offsets.as_ref().map(IntoBytes::as_bytes)),
            ("CGROUP", options.cgroup.as_ref().map(IntoBytes::as_bytes)),
            ("TRACKING", options.tracking.as_ref().map(IntoBytes::as_bytes)),
            ("QUEUE", options.queue.as_ref().map(IntoBytes::as_bytes)),
        ];
        for (name, bytes) in globals {
            bytes.map(|bytes| loader.override_global(name, bytes, true));
        }
        let object = loader.load(bytes).map_err(|error| {
            let cause = anyhow!(error).root_cause().to_string();
            anyhow!("the kernel refused to make BPF maps ({cause}); `tcpslice doctor` says what it lacks")
        });
        object.map(Self)
    }

    /// Loads a tc or sock_ops program, or a socket filter.
    pub fn program(&mut self, name: &str) -> Result<OwnedFd> {
        let program = self
            .0
            .program_mut(name)
            .with_context(|| format!("the object has no program {name}"))?;
        let loaded = match program {
            Program::SchedClassifier(program) => program.load(),
            Program::SockOps(program) => program.load(),
            Program::SocketFilter(program) => program.load(),
            _ => Err(ProgramError::UnexpectedProgramType),
        };
        match loaded {
            Err(ProgramError::LoadError { io_error, verifier_log }) => {
                Err(refused(name, &io_error, &verifier_log.to_string()))
            }
            Ok(()) | Err(ProgramError::AlreadyLoaded) => {
                Ok(program.fd()?.as_fd().try_clone_to_owned()?)
            }
            Err(error) => Err(error).with_context(|| format!("cannot load {name}")),
        }
    }

    /// A tc program that is loaded.
    pub fn classifier(&self, name: &str) -> Option<&SchedClassifier> {
        self.0.program(name)?.try_into().ok()
    }

    /// What its programs log goes to the process's own log, at each `flush`.
    pub fn take_log(&mut self) -> Result<Log> {
        Log::init(&mut self.0).context("cannot read the kernel programs' log")
    }

    pub fn map_fd(&self, name: &str) -> Result<OwnedFd> {
        use aya::maps::Map::{
            Array, HashMap, HashOfMaps, LruHashMap, PerCpuArray, RingBuf, SkStorage,
        };
        match self.0.map(name) {
            Some(
                Array(map) | HashMap(map) | HashOfMaps(map) | LruHashMap(map) | PerCpuArray(map)
                | RingBuf(map) | SkStorage(map),
            ) => Ok(map.fd().as_fd().try_clone_to_owned()?),
            _ => Err(anyhow!("the object has no map {name}")),
        }
    }

    pub fn map<K: Stored, V: Stored>(&self, name: &str) -> Result<Map<K, V>> {
        Map::new(self.map_fd(name)?).with_context(|| format!("map {name}"))
    }
}

/// The verifier's log is for developers; users get a sentence.
fn refused(name: &str, error: &std::io::Error, log: &str) -> anyhow::Error {
    tracing::debug!("verifier log of {name}:\n{log}");
    anyhow!(
        "the kernel refused the program {name} ({error}); tcpslice needs Linux 6.1 or later with \
         the BPF JIT, and root outside any user namespace. RUST_LOG=debug shows the verifier's log"
    )
}
