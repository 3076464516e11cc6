//! `cargo xtask package`: a Debian package with the binary, its units, manual and completions.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};

use crate::shell::{
    build_executables, cargo, ensure_programs, fresh_directory, output, privileged, run,
    target_directory, workspace,
};

const VERSION: &str = env!("CARGO_PKG_VERSION");

/// From the workspace, into the package.
const FILES: [(&str, &str); 11] = [
    ("packaging/tcpslice.service", "lib/systemd/system/"),
    ("packaging/tcpslice-agent.service", "lib/systemd/system/"),
    ("packaging/tcpslice-controller.service", "lib/systemd/system/"),
    ("packaging/default", "etc/default/tcpslice"),
    ("packaging/debian/.", "DEBIAN/"),
    ("packaging/alerts.yml", "usr/share/doc/tcpslice/examples/"),
    ("examples", "usr/share/doc/tcpslice/"),
    ("docs", "usr/share/doc/tcpslice/"),
    ("README.md", "usr/share/doc/tcpslice/"),
    ("tcpslice-user/proto/tcpslice.proto", "usr/share/doc/tcpslice/"),
    ("LICENSE-MIT", "usr/share/doc/tcpslice/copyright"),
];

const COMPLETIONS: [(&str, &str); 3] = [
    ("bash", "usr/share/bash-completion/completions/tcpslice"),
    ("zsh", "usr/share/zsh/vendor-completions/_tcpslice"),
    ("fish", "usr/share/fish/vendor_completions.d/tcpslice.fish"),
];

pub fn release_binary() -> Result<PathBuf> {
    Ok(build_executables(&["build", "--release", "--package=tcpslice-user"])?
        .get("tcpslice")?
        .to_owned())
}

pub fn build(verify: bool) -> Result<()> {
    ensure_programs("the package", &[("dpkg-deb", "dpkg"), ("objdump", "binutils")])?;
    let (binary, root) = (release_binary()?, target_directory().join("debian/root"));
    fresh_directory(&root)?;
    let place = |path: &str| -> Result<PathBuf> {
        fs::create_dir_all(
            root.join(path.rsplit_once('/').map_or("", |(directory, _)| directory)),
        )?;
        Ok(root.join(path))
    };
    fs::copy(&binary, place("usr/bin/tcpslice")?)?;
    for (from, to) in FILES {
        run(Command::new("cp").arg("-r").arg(workspace().join(from)).arg(place(to)?))?;
    }
    for (shell, path) in COMPLETIONS {
        fs::write(place(path)?, output(Command::new(&binary).args(["completions", shell]))?)?;
    }
    let manual = place("usr/share/man/man1/")?;
    run(Command::new(&binary).arg("man").arg(&manual))?;
    run(Command::new("gzip").arg("-9nr").arg(&manual))?;
    place("etc/tcpslice/")?;
    for script in ["postinst", "prerm"] {
        fs::set_permissions(root.join("DEBIAN").join(script), fs::Permissions::from_mode(0o755))?;
    }

    let architecture = output(Command::new("dpkg").arg("--print-architecture"))?.trim().to_owned();
    let control = fs::read_to_string(root.join("DEBIAN/control"))?;
    let control = control
        .replace("@VERSION@", VERSION)
        .replace("@ARCHITECTURE@", &architecture)
        .replace("@GLIBC@", &glibc_needed(&binary)?);
    fs::write(root.join("DEBIAN/control"), control)?;
    run(Command::new("chmod").args(["-R", "u=rwX,go=rX"]).arg(&root))?;
    let package = root.with_file_name(format!("tcpslice_{VERSION}_{architecture}.deb"));
    output(
        Command::new("dpkg-deb").args(["--root-owner-group", "--build"]).arg(&root).arg(&package),
    )?;
    println!("{}", package.display());
    if verify { verify_installs(&package) } else { Ok(()) }
}

fn glibc_needed(binary: &Path) -> Result<String> {
    let headers = output(Command::new("objdump").arg("-p").arg(binary))?;
    let minors = headers
        .split_whitespace()
        .filter_map(|word| word.strip_prefix("GLIBC_2.")?.split('.').next()?.parse::<u32>().ok());
    Ok(format!("2.{}", minors.max().context("the binary does not link to glibc")?))
}

/// `cargo install` takes the last commit, not the working tree.
fn verify_installs(package: &Path) -> Result<()> {
    let outside = std::env::temp_dir().join(format!("tcpslice-verify-{}", std::process::id()));
    fs::create_dir(&outside)?;
    run(Command::new("dpkg-deb").arg("--extract").arg(package).arg(&outside))?;
    let url = format!("file://{}", workspace().display());
    run(cargo()
        .args(["install", "--locked", "--git", &url, "tcpslice-user", "--root"])
        .arg(&outside)
        // In the usual place, cargo would take the checkout's own build for this one.
        .arg("--target-dir")
        .arg(target_directory().join("install")))?;
    for (binary, report) in [("usr/bin/tcpslice", "package.html"), ("bin/tcpslice", "git.html")] {
        let demo = privileged(outside.join(binary))
            .args(["demo", "--json", "--report", report])
            .current_dir(&outside)
            .output()?;
        let results: serde_json::Value = serde_json::from_slice(&demo.stdout)
            .with_context(|| String::from_utf8_lossy(&demo.stderr).into_owned())?;
        ensure!(
            results["measured_in"] == "kernel" && outside.join(report).exists(),
            "{binary} did not run the demo on the kernel"
        );
        eprintln!("xtask: {binary} ran the demo: {} packets", results["packets"]);
    }
    Ok(fs::remove_dir_all(outside)?)
}
