//! Says what is missing before the kernel can answer with a bare EPERM.

use std::fs;
use std::path::Path;

use anyhow::{Result, bail};

use crate::bpf::btf::KERNEL_BTF;

const NET_ADMIN: u32 = 12;
const SYS_ADMIN: u32 = 21;
const PERFMON: u32 = 38;
const BPF: u32 = 39;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Task {
    Agent,
    /// Also makes namespaces and mounts.
    Lab,
}

pub fn check_privileges(task: Task) -> Result<()> {
    let status = fs::read_to_string("/proc/self/status").unwrap_or_default();
    let effective = status.lines().find_map(|line| line.strip_prefix("CapEff:"));
    let effective = effective.and_then(|hex| u64::from_str_radix(hex.trim(), 16).ok()).unwrap_or(0);
    let has = |capability: u32| effective >> capability & 1 == 1;
    let needs = [
        ("CAP_NET_ADMIN", has(NET_ADMIN)),
        ("CAP_BPF", has(BPF) || has(SYS_ADMIN)),
        ("CAP_PERFMON", has(PERFMON) || has(SYS_ADMIN)),
        ("CAP_SYS_ADMIN", has(SYS_ADMIN) || task == Task::Agent),
    ];
    let missing: Vec<&str> = needs.iter().filter(|(_, has)| !has).map(|(name, _)| *name).collect();
    if !missing.is_empty() {
        bail!("this needs root privileges (it lacks {}); run it with sudo", missing.join(", "));
    }
    Ok(())
}

pub fn check_btf() -> Result<()> {
    if !fs::metadata(Path::new(KERNEL_BTF)).is_ok_and(|file| file.len() > 0) {
        bail!(
            "this kernel has no BTF ({KERNEL_BTF} is missing), so no congestion control can be \
             loaded; boot one built with CONFIG_DEBUG_INFO_BTF=y"
        );
    }
    Ok(())
}

pub fn check(task: Task) -> Result<()> {
    check_privileges(task)?;
    check_btf()
}
