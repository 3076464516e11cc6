//! Where programs, links and maps are pinned, so that the data path outlives its agent.
//!
//! ```text
//! host/          the congestion control and its maps; one for the whole kernel
//! node-COOKIE/   what the agent of one network namespace has installed
//! lab-NAME/      empty, for as long as that lab is up
//! ```
//!
//! Small facts, such as a sysctl's old value, are kept beside the pins as symbolic links, so that
//! both last equally long.

use std::fs::{self, File, TryLockError};
use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::fs::{MetadataExt, symlink};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use nix::mount::{MntFlags, MsFlags, mount, umount2};
use nix::sys::statfs::{BPF_FS_MAGIC, statfs};
use tcpslice_common::abi;

use super::sys;

const TENANT: &str = "switch-";
pub const RUNTIME_DIRECTORY: &str = "/run/tcpslice";
const SYSTEM_BPFFS: &str = "/sys/fs/bpf";
/// For a system that mounts none. It is unmounted with its last pin.
const OWN_BPFFS: &str = "/run/tcpslice/bpf";

fn is_bpffs(path: &str) -> bool {
    statfs(path).is_ok_and(|stat| stat.filesystem_type() == BPF_FS_MAGIC)
}

pub fn absent_is_fine(result: io::Result<()>) -> io::Result<()> {
    result
        .or_else(|error| if error.kind() == io::ErrorKind::NotFound { Ok(()) } else { Err(error) })
}

/// The root of all pins, locked against every other tcpslice process for as long as this lives.
pub struct Pins {
    pub root: Directory,
    _lock: File,
}

impl Pins {
    pub fn lock() -> Result<Self> {
        let lock = loop {
            fs::create_dir_all(RUNTIME_DIRECTORY)
                .with_context(|| format!("cannot make {RUNTIME_DIRECTORY}"))?;
            let Ok(directory) = File::open(RUNTIME_DIRECTORY) else { continue };
            directory.lock()?;
            // The last user removes the directory, perhaps while this one waited.
            let identity = |file: fs::Metadata| (file.dev(), file.ino());
            if fs::metadata(RUNTIME_DIRECTORY).ok().map(identity)
                == Some(identity(directory.metadata()?))
            {
                break directory;
            }
        };
        if !is_bpffs(OWN_BPFFS) && !is_bpffs(SYSTEM_BPFFS) {
            fs::create_dir_all(OWN_BPFFS)?;
            mount(Some("bpf"), OWN_BPFFS, Some("bpf"), MsFlags::empty(), Some("mode=700"))
                .context("no BPF file system is mounted, and none could be; run `mount -t bpf bpf /sys/fs/bpf`")?;
        }
        let root = Directory(
            Path::new(if is_bpffs(OWN_BPFFS) { OWN_BPFFS } else { SYSTEM_BPFFS }).join("tcpslice"),
        );
        root.create()?;
        Ok(Self { root, _lock: lock })
    }

    pub fn host(&self) -> Directory {
        self.root.child("host")
    }

    pub fn node(&self, netns: u64) -> Directory {
        self.root.child(&format!("node-{netns}"))
    }

    /// It keeps the file system mounted. Each `lab exec` has a mount namespace of its own, and one that
    /// it mounted there would be lost to all others.
    pub fn lab(&self, name: &str) -> Directory {
        self.root.named_child("lab-", name)
    }

    /// The namespaces that have something installed.
    pub fn nodes(&self) -> Vec<u64> {
        self.root.names("node-").iter().filter_map(|cookie| cookie.parse().ok()).collect()
    }
}

impl Drop for Pins {
    /// Each step fails while anything is left, which is as it should be.
    fn drop(&mut self) {
        if fs::remove_dir(&self.root.0).is_ok() && is_bpffs(OWN_BPFFS) {
            let _ = umount2(OWN_BPFFS, MntFlags::MNT_DETACH);
            let _ = fs::remove_dir(OWN_BPFFS);
        }
        let _ = fs::remove_dir(RUNTIME_DIRECTORY);
    }
}

#[derive(Clone, Debug)]
pub struct Directory(PathBuf);

impl Directory {
    pub fn path(&self, name: &str) -> PathBuf {
        self.0.join(name)
    }

    pub fn child(&self, name: &str) -> Self {
        Self(self.path(name))
    }

    pub fn create(&self) -> Result<()> {
        fs::create_dir_all(&self.0).with_context(|| format!("cannot make {}", self.0.display()))
    }

    pub fn exists(&self) -> bool {
        self.0.exists()
    }

    pub fn has(&self, name: &str) -> bool {
        fs::symlink_metadata(self.path(name)).is_ok()
    }

    /// The rest of each name that begins with `prefix`.
    pub fn names(&self, prefix: &str) -> Vec<String> {
        let entries = fs::read_dir(&self.0).into_iter().flatten().flatten();
        entries
            .filter_map(|entry| Some(entry.file_name().to_str()?.strip_prefix(prefix)?.to_owned()))
            .collect()
    }

    /// In a namespace's directory: that of one of several nodes that share it.
    pub fn tenant(&self, node: &str) -> Self {
        self.named_child(TENANT, node)
    }

    fn named_child(&self, prefix: &str, name: &str) -> Self {
        // The BPF file system keeps names with a dot for itself.
        self.child(&format!("{prefix}{}", crate::system::file_name_for(name).replace('.', "%2E")))
    }

    /// This one, and those of its tenants.
    pub fn with_tenants(&self) -> Vec<Self> {
        let tenants = self.names(TENANT).into_iter().map(|it| self.child(&format!("{TENANT}{it}")));
        tenants.chain([self.clone()]).collect()
    }

    /// `None` if another process holds it. An agent holds its node's directory while it runs.
    pub fn try_lock(&self) -> Result<Option<File>> {
        let directory = File::open(&self.0)?;
        match directory.try_lock() {
            Ok(()) => Ok(Some(directory)),
            Err(TryLockError::WouldBlock) => Ok(None),
            Err(TryLockError::Error(error)) => Err(error.into()),
        }
    }

    pub fn pin(&self, name: &str, object: &OwnedFd) -> io::Result<()> {
        self.remove(name)?;
        sys::pin(object.as_fd(), &self.path(name))
    }

    pub fn open(&self, name: &str) -> Option<OwnedFd> {
        sys::open_pin(&self.path(name)).ok()
    }

    pub fn note(&self, name: &str) -> Option<String> {
        Some(fs::read_link(self.path(name)).ok()?.to_str()?.to_owned())
    }

    pub fn set_note(&self, name: &str, value: &str) -> io::Result<()> {
        self.remove(name)?;
        symlink(value, self.path(name))
    }

    pub fn remove(&self, name: &str) -> io::Result<()> {
        absent_is_fine(fs::remove_file(self.path(name)))
    }

    /// Detaches a pinned link, and removes the pin.
    pub fn unlink(&self, name: &str) -> io::Result<()> {
        if let Some(link) = self.open(name) {
            // Where the kernel cannot detach this kind, losing the pin does it a little later.
            let _ = sys::detach_link(link.as_fd());
        }
        self.remove(name)
    }

    pub fn remove_all(&self) -> Result<()> {
        absent_is_fine(fs::remove_dir_all(&self.0))
            .with_context(|| format!("cannot remove {}", self.0.display()))
    }

    /// Whether its maps are of a format that this one cannot take over. Says so if they are.
    pub fn is_of_another_version(&self) -> bool {
        let (found, own) = (self.note(Self::VERSION), abi::VERSION);
        let number = found.as_ref().and_then(|found| found.parse().ok());
        let is_known = number.is_some_and(|it| it == own || abi::MIGRATED_VERSIONS.contains(&it));
        let differs = self.exists() && !is_known;
        if differs {
            tracing::warn!(
                "the maps pinned in {} are of format {}, not {own}; replacing them",
                self.0.display(),
                found.as_deref().unwrap_or("unknown"),
            );
        }
        differs
    }

    /// The maps of a migrated format stay as they are, and the loader adds those that it lacks.
    pub fn create_for_this_version(&self) -> Result<()> {
        self.create()?;
        let (found, own) = (self.note(Self::VERSION), abi::VERSION.to_string());
        if found.as_ref() != Some(&own) {
            if let Some(found) = found {
                tracing::info!(
                    "migrating the maps in {} from format {found} to {own}",
                    self.0.display()
                );
            }
            // A rename leaves no moment at which a crash would lose the note.
            self.set_note(Self::NEXT_VERSION, &own)?;
            fs::rename(self.path(Self::NEXT_VERSION), self.path(Self::VERSION))?;
        }
        Ok(())
    }

    const VERSION: &str = "version";
    const NEXT_VERSION: &str = "next_version";
}
