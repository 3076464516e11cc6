//! The released binary, which the upgrade tests start from.

use std::fs;
use std::path::PathBuf;
use std::process::Command;

use anyhow::Result;

use crate::shell::{cargo, fresh_directory, run, succeeds, target_directory, workspace};

/// The last commit with maps of format 1.
const COMMIT: &str = "5f0736f";

/// `None` if this checkout lacks the commit.
pub fn binary() -> Result<Option<PathBuf>> {
    let tools = target_directory().join("tools");
    let (binary, source) = (tools.join(format!("tcpslice-{COMMIT}")), tools.join("released"));
    let git = |arguments: &[&str]| {
        let mut command = Command::new("git");
        command.current_dir(workspace()).args(arguments);
        command
    };
    if binary.exists() {
        return Ok(Some(binary));
    }
    if !succeeds(&mut git(&["cat-file", "-e", COMMIT])) {
        return Ok(None);
    }
    eprintln!("xtask: building commit {COMMIT}, for the upgrade tests");
    fresh_directory(&source)?;
    let archive = source.join("source.tar");
    run(git(&["archive", COMMIT, "--output"]).arg(&archive))?;
    run(Command::new("tar").arg("-xf").arg(&archive).current_dir(&source))?;
    // Cargo would take its crates for this checkout's, were their versions the same.
    let manifest = fs::read_to_string(source.join("Cargo.toml"))?;
    fs::write(
        source.join("Cargo.toml"),
        manifest.replacen("version = \"0.1.0", "version = \"0.0.1", 1),
    )?;
    // Sharing the directory saves building the dependencies again.
    run(cargo()
        .current_dir(&source)
        .args(["build", "--bin=tcpslice", "--target-dir"])
        .arg(target_directory()))?;
    fs::copy(target_directory().join("debug/tcpslice"), &binary)?;
    fs::remove_dir_all(source)?;
    Ok(Some(binary))
}
