//! `cargo xtask test`.

use std::env;
use std::ffi::OsString;
use std::fs;
use std::path::PathBuf;

use anyhow::{Result, ensure};

use crate::ebpf;
use crate::shell::{
    build_executables, can_get_privileges, cargo, ensure_programs, find_program, privileged, run,
    target_directory, unpack_package,
};

/// What the kernel tests run beside tcpslice, each with its Debian package.
pub const TOOLS: [(&str, &str); 7] = [
    ("ip", "iproute2"),
    ("tc", "iproute2"),
    ("ss", "iproute2"),
    ("iperf3", "iperf3"),
    ("bpftool", "bpftool"),
    ("nft", "nftables"),
    ("setpriv", "util-linux"),
];

pub fn run_all(filter: Option<&str>) -> Result<()> {
    ebpf::build()?;
    run(cargo().args(["test", "--locked"]).args(filter))?;
    if !can_get_privileges() {
        ensure!(
            env::var_os("CI").is_none(),
            "the kernel tests need root, and CI may not skip them"
        );
        eprintln!("xtask: SKIPPED the kernel tests: they need root, and sudo gave none");
        return Ok(());
    }
    ensure_programs("the kernel tests", &TOOLS)?;
    let mut promtool = OsString::from("PROMTOOL=");
    promtool.push(promtool_path()?);
    let built = build_executables(&["test", "--no-run"])?;
    // They share the kernel's one algorithm named tcpslice, and check that it is gone afterwards.
    run(privileged("env")
        .arg(promtool)
        .arg(built.get("kernel")?)
        .args(["--ignored", "--test-threads=1"])
        .args(filter))
}

/// Debian has it only in the server's package, whose installation would start the server.
fn promtool_path() -> Result<PathBuf> {
    let own = target_directory().join("tools/promtool");
    if let Some(found) = find_program("promtool").or(own.exists().then(|| own.clone())) {
        return Ok(found);
    }
    let unpacked = target_directory().join("tools/prometheus");
    unpack_package("prometheus", &unpacked)?;
    fs::rename(unpacked.join("usr/bin/promtool"), &own)?;
    fs::remove_dir_all(unpacked)?;
    Ok(own)
}
