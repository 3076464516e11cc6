//! `cargo xtask test`.

use std::env;
use std::ffi::OsString;
use std::path::Path;

use anyhow::{Result, ensure};

use crate::shell::{
    assignment, build_executables, can_get_privileges, cargo, ensure_programs, find_program,
    install_libraries_of, privileged, run, unpacked_program, unpacked_together, workspace,
};
use crate::{ebpf, released};

/// What the kernel tests run beside tcpslice, each with its Debian package.
pub const TOOLS: [(&str, &str); 8] = [
    ("ip", "iproute2"),
    ("tc", "iproute2"),
    ("ss", "iproute2"),
    ("nstat", "iproute2"),
    ("iperf3", "iperf3"),
    ("bpftool", "bpftool"),
    ("nft", "nftables"),
    ("setpriv", "util-linux"),
];

const MININET_TOOLS: [(&str, &str); 2] = [("mnexec", "mininet"), ("ethtool", "ethtool")];

/// The variables with which its programs are found. Installing it would start a switch.
pub fn open_vswitch() -> Result<Vec<OsString>> {
    if find_program("ovs-vswitchd").is_some() && find_program("ovs-testcontroller").is_some() {
        return Ok(Vec::new());
    }
    install_libraries_of("Open vSwitch", "openvswitch-switch")?;
    let packages = ["openvswitch-common", "openvswitch-switch", "openvswitch-testcontroller"];
    let root = unpacked_together("openvswitch", &packages)?.join("usr");
    let (own, path) =
        (["bin", "sbin", "lib/openvswitch-switch"], env::var_os("PATH").unwrap_or_default());
    let path =
        env::join_paths(own.map(|it| root.join(it)).into_iter().chain(env::split_paths(&path)))?;
    Ok(vec![
        assignment("PATH", Path::new(&path)),
        assignment("OVS_PKGDATADIR", &root.join("share/openvswitch")),
    ])
}

pub fn etcd() -> Result<[OsString; 2]> {
    Ok([
        assignment("ETCD_PROGRAM", &unpacked_program("etcd-server", "usr/bin/etcd")?),
        assignment("ETCDCTL_PROGRAM", &unpacked_program("etcd-client", "usr/bin/etcdctl")?),
    ])
}

pub fn run_all(filter: Option<&str>) -> Result<()> {
    ebpf::check_committed()?;
    run(cargo().args(["test", "--locked"]).args(filter))?;
    if !can_get_privileges() {
        ensure!(
            env::var_os("CI").is_none(),
            "the kernel tests need root, and CI may not skip them"
        );
        eprintln!("xtask: SKIPPED the kernel tests: they need root, and sudo gave none");
        return Ok(());
    }
    ensure_programs("the kernel tests", &[&TOOLS[..], &MININET_TOOLS].concat())?;
    let (promtool, released) =
        (unpacked_program("prometheus", "usr/bin/promtool")?, released::binaries()?);
    if find_program("bird").is_none() {
        install_libraries_of("the kernel tests", "bird2")?;
    }
    let mut command = privileged("env");
    command.arg(assignment("BIRD", &unpacked_program("bird2", "usr/sbin/bird")?));
    command.args(open_vswitch()?).args(etcd()?);
    command.arg(assignment("PROMTOOL", &promtool));
    command.args(released.iter().flatten());
    let built = build_executables(&["test", "--no-run"])?;
    if filter.is_none() {
        command.arg(workspace().join("xtask/src/kernel-tests.sh")).arg(built.get("tcpslice")?);
    }
    // They share the kernel's one algorithm named tcpslice, and its maps.
    command.arg(built.get("kernel")?).args(["--ignored", "--test-threads=1"]).args(filter);
    if released.is_none() {
        eprintln!("xtask: SKIPPED the upgrade tests: they need a git checkout with its history");
        command.arg("--skip=upgrade::");
    }
    run(&mut command)
}
