//! `cargo xtask lint`: all that can be checked without running the product.

use std::fs;
use std::path::PathBuf;
use std::process::Command;

use anyhow::{Result, ensure};

use crate::shell::{
    cargo, ensure_programs, find_program, fresh_directory, run, succeeds, target_directory,
    workspace,
};

const CARGO_DENY: &str = "0.19.0";
const UNITS: [&str; 3] =
    ["tcpslice.service", "tcpslice-agent.service", "tcpslice-controller.service"];

pub fn run_all() -> Result<()> {
    run(cargo().args(["fmt", "--all", "--check"]))?;
    run(cargo().args(["clippy", "--locked", "--workspace", "--all-targets"]).args([
        "--features=tcpslice-fuzz/engine",
        "--",
        "-Dwarnings",
    ]))?;
    run(cargo()
        .args(["doc", "--locked", "--no-deps", "--package=tcpslice-core"])
        .env("RUSTDOCFLAGS", "-Dwarnings"))?;
    run(Command::new(cargo_deny()?)
        .args([
            "--locked",
            "--workspace",
            "check",
            "--hide-inclusion-graph",
            "licenses",
            "bans",
            "sources",
        ])
        .current_dir(workspace()))?;
    ensure_programs("the checks", &[("mypy", "mypy"), ("systemd-analyze", "systemd")])?;
    run(Command::new("mypy")
        .args(["--strict", "--ignore-missing-imports", "--cache-dir=/dev/null"])
        .arg(workspace().join("examples/mininet/paper.py")))?;
    verify_units()
}

/// conda-forge's build saves minutes, where micromamba is at hand.
fn cargo_deny() -> Result<PathBuf> {
    let root = target_directory().join("tools").join(format!("cargo-deny-{CARGO_DENY}"));
    let program = root.join("bin/cargo-deny");
    if !program.exists() {
        eprintln!("xtask: installing cargo-deny into {}", root.display());
        let is_fetched = find_program("micromamba").is_some_and(|micromamba| {
            let package = format!("cargo-deny={CARGO_DENY}");
            succeeds(
                Command::new(micromamba)
                    .args(["create", "-y", "-c", "conda-forge", &package, "-p"])
                    .arg(&root),
            )
        });
        if !is_fetched {
            run(cargo()
                .args([
                    "install",
                    "--locked",
                    "--debug",
                    "cargo-deny",
                    "--version",
                    CARGO_DENY,
                    "--root",
                ])
                .arg(&root))?;
        }
    }
    Ok(program)
}

fn verify_units() -> Result<()> {
    let directory = target_directory().join("units");
    fresh_directory(&directory)?;
    for unit in UNITS {
        // It insists that the program is installed.
        let text = fs::read_to_string(workspace().join("packaging").join(unit))?;
        fs::write(directory.join(unit), text.replace("/usr/bin/tcpslice", "/bin/true"))?;
    }
    let mut verify = Command::new("systemd-analyze");
    let verified =
        verify.args(["verify", "--man=no"]).args(UNITS.map(|it| directory.join(it))).output()?;
    // It only warns of a key that it does not know.
    let said = String::from_utf8_lossy(&verified.stderr);
    ensure!(
        verified.status.success() && !said.contains("tcpslice-"),
        "systemd-analyze says: {said}"
    );
    Ok(())
}
