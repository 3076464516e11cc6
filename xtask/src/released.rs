//! The released binaries, which the upgrade tests start from.

use std::ffi::OsString;
use std::fs;
use std::path::PathBuf;
use std::process::Command;

use anyhow::Result;

use crate::shell::{
    assignment, cargo, fresh_directory, run, succeeds, target_directory, workspace,
};

/// Each with the format of its maps.
const COMMITS: [(u32, &str); 2] = [(1, "5f0736f"), (2, "e8f45f9")];

/// The variables that name them. `None` if this checkout lacks a commit.
pub fn binaries() -> Result<Option<Vec<OsString>>> {
    let named = |(format, commit): (u32, &str)| {
        let binary = binary(format, commit)?;
        Ok(binary.map(|binary| assignment(&format!("TCPSLICE_FORMAT_{format}"), &binary)))
    };
    COMMITS.into_iter().map(named).collect()
}

fn binary(format: u32, commit: &str) -> Result<Option<PathBuf>> {
    let tools = target_directory().join("tools");
    let (binary, source) = (tools.join(format!("tcpslice-{commit}")), tools.join("released"));
    let git = |arguments: &[&str]| {
        let mut command = Command::new("git");
        command.current_dir(workspace()).args(arguments);
        command
    };
    if binary.exists() {
        return Ok(Some(binary));
    }
    if !succeeds(&mut git(&["cat-file", "-e", commit])) {
        return Ok(None);
    }
    eprintln!("xtask: building commit {commit}, for the upgrade tests");
    fresh_directory(&source)?;
    let archive = source.join("source.tar");
    run(git(&["archive", commit, "--output"]).arg(&archive))?;
    run(Command::new("tar").arg("-xf").arg(&archive).current_dir(&source))?;
    // Cargo would take its crates for this checkout's, were their versions the same.
    let manifest = fs::read_to_string(source.join("Cargo.toml"))?;
    fs::write(
        source.join("Cargo.toml"),
        manifest.replacen("version = \"0.1.0", &format!("version = \"0.0.{format}"), 1),
    )?;
    // Sharing the directory saves building the dependencies again. The tests' network is so small
    // that the release's own crates need no optimising.
    let unoptimised = ["core", "user"]
        .map(|it| format!("--config=profile.dev.package.tcpslice-{it}.opt-level=0"));
    run(cargo()
        .current_dir(&source)
        .args(unoptimised)
        .args(["build", "--bin=tcpslice", "--target-dir"])
        .arg(target_directory()))?;
    fs::copy(target_directory().join("debug/tcpslice"), &binary)?;
    fs::remove_dir_all(source)?;
    Ok(Some(binary))
}
