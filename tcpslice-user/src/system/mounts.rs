//! Finding the cgroup hierarchy, and the mount namespace in which pins last.

use std::fs::{self, File};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use nix::sched::{CloneFlags, setns};

/// Also in the hybrid layout, where it is not `/sys/fs/cgroup` itself.
pub fn cgroup_root() -> Result<PathBuf> {
    cgroup_root_of("self").context(
        "cgroup v2 is not mounted, so connections cannot be selected; mount it with \
         `mount -t cgroup2 none /sys/fs/cgroup`",
    )
}

/// The path of a cgroup's directory under the root. `None` for the root itself.
pub fn below_cgroup_root(directory: &Path) -> Option<PathBuf> {
    let path =
        directory.canonicalize().ok()?.strip_prefix(cgroup_root_of("self")?).ok()?.to_owned();
    path.iter().next().is_some().then_some(path)
}

fn cgroup_root_of(process: &str) -> Option<PathBuf> {
    let mounts = fs::read_to_string(format!("/proc/{process}/mounts")).ok()?;
    mounts.lines().find_map(|line| match line.split(' ').collect::<Vec<_>>()[..] {
        [_, path, "cgroup2", ..] => Some(PathBuf::from(path.replace("\\040", " "))),
        _ => None,
    })
}

fn parent_of(process: &str) -> Option<String> {
    let status = fs::read_to_string(format!("/proc/{process}/status")).ok()?;
    let parent = status.lines().find_map(|line| line.strip_prefix("PPid:"))?.trim();
    (parent != "0").then(|| parent.to_owned())
}

/// `ip netns exec` hides the cgroup and BPF file systems behind a fresh `/sys`, in a mount
/// namespace that ends with the command. This returns to that of the nearest ancestor that sees
/// them, provided that its root directory is ours. It must run before any thread is started.
pub fn leave_ip_netns_exec() -> Result<()> {
    if cgroup_root_of("self").is_some() {
        return Ok(());
    }
    let root = |process: &str| {
        fs::metadata(format!("/proc/{process}/root/")).ok().map(|root| (root.dev(), root.ino()))
    };
    let mut ancestors = std::iter::successors(parent_of("self"), |process| parent_of(process));
    let Some(home) = ancestors
        .find(|process| cgroup_root_of(process).is_some() && root(process) == root("self"))
    else {
        return Ok(());
    };
    let directory = std::env::current_dir();
    setns(File::open(format!("/proc/{home}/ns/mnt"))?, CloneFlags::CLONE_NEWNS).context(
        "cannot reach the BPF file system, which `ip netns exec` hides; use `nsenter --net`",
    )?;
    directory
        .map_or(Ok(()), std::env::set_current_dir)
        .context("cannot return to the working directory")
}
