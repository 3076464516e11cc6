//! Running other programs, with privileges only where they are needed.

use std::env;
use std::ffi::{OsStr, OsString};
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::Once;

use anyhow::{Context, Result, bail, ensure};

pub fn workspace() -> PathBuf {
    // Cargo sets it at run time too, which keeps a shared target directory honest.
    let here = env::var_os("CARGO_MANIFEST_DIR").unwrap_or(env!("CARGO_MANIFEST_DIR").into());
    Path::new(&here).ancestors().nth(1).unwrap_or(Path::new(".")).to_owned()
}

pub fn target_directory() -> PathBuf {
    workspace().join(env::var_os("CARGO_TARGET_DIR").unwrap_or("target".into()))
}

pub fn cargo() -> Command {
    let mut command = Command::new(env::var_os("CARGO").unwrap_or("cargo".into()));
    command.current_dir(workspace());
    // Build scripts watch these, and would rerun on every switch between cargo and xtask.
    for (name, _) in env::vars_os() {
        let text = name.to_string_lossy();
        if text.starts_with("CARGO_PKG_") || text.starts_with("CARGO_MANIFEST_") {
            command.env_remove(name);
        }
    }
    command
}

pub fn run(command: &mut Command) -> Result<()> {
    let name = command.get_program().display().to_string();
    let status = command.status().with_context(|| format!("cannot run {name}"))?;
    ensure!(status.success(), "{name} failed ({status})");
    Ok(())
}

pub fn output(command: &mut Command) -> Result<String> {
    let name = command.get_program().display().to_string();
    let output = command.stderr(Stdio::inherit()).output();
    let output = output.with_context(|| format!("cannot run {name}"))?;
    ensure!(output.status.success(), "{name} failed ({})", output.status);
    Ok(String::from_utf8_lossy(&output.stdout).into_owned())
}

pub fn succeeds(command: &mut Command) -> bool {
    command
        .stdout(Stdio::null())
        .stderr(Stdio::null())
        .status()
        .is_ok_and(|status| status.success())
}

/// Looks in `sbin` too, which an ordinary user's `PATH` leaves out.
pub fn find_program(name: &str) -> Option<PathBuf> {
    let path = env::var_os("PATH").unwrap_or_default();
    let directories = env::split_paths(&path).chain(["/usr/sbin".into(), "/sbin".into()]);
    directories.map(|directory| directory.join(name)).find(|file| file.is_file())
}

fn is_root() -> bool {
    fs::metadata("/proc/self").is_ok_and(|process| process.uid() == 0)
}

/// May ask for the user's password.
pub fn can_get_privileges() -> bool {
    is_root() || Command::new("sudo").arg("true").status().is_ok_and(|status| status.success())
}

pub fn privileged(program: impl AsRef<OsStr>) -> Command {
    if is_root() {
        return Command::new(program);
    }
    let mut command = Command::new("sudo");
    command.arg("--preserve-env=RUST_LOG").arg(program);
    command
}

/// Installs those of Debian's `packages` that are missing, and says so first.
pub fn install_packages(purpose: &str, packages: &[&str]) -> Result<()> {
    if find_program("apt-get").is_none() {
        bail!("{purpose} needs what Debian calls {}; please install it", packages.join(", "));
    }
    let is_installed = |package: &str| {
        let query =
            Command::new("dpkg-query").args(["-Wf", "${db:Status-Status}", package]).output();
        query.is_ok_and(|query| query.stdout == b"installed")
    };
    let missing: Vec<&str> = packages.iter().copied().filter(|name| !is_installed(name)).collect();
    if missing.is_empty() {
        return Ok(());
    }
    eprintln!("xtask: installing {} with apt-get, for {purpose}", missing.join(", "));
    update_package_lists();
    run(privileged("env")
        .args(["DEBIAN_FRONTEND=noninteractive", "apt-get", "install", "-y", "-qq"])
        .args(["--no-install-recommends", "--no-remove"])
        .args(missing))
}

pub fn is_packaged(package: &str) -> bool {
    find_program("apt-get").is_some() && {
        update_package_lists();
        succeeds(Command::new("apt-cache").args(["show", package]))
    }
}

/// One unreachable source fails the update, while the lists that matter may be fine.
pub fn update_package_lists() {
    static ONCE: Once = Once::new();
    ONCE.call_once(|| {
        if let Err(error) = run(privileged("apt-get").args(["update", "-qq"])) {
            eprintln!("xtask: {error}; going on with the lists that there are");
        }
    });
}

/// Installs the package of each `(program, package)` whose program is missing.
pub fn ensure_programs(purpose: &str, programs: &[(&str, &str)]) -> Result<()> {
    let missing = programs.iter().filter(|(program, _)| find_program(program).is_none());
    let packages: Vec<&str> = missing.map(|&(_, package)| package).collect();
    if packages.is_empty() { Ok(()) } else { install_packages(purpose, &packages) }
}

/// Unpacks a Debian package without installing it, so that it starts no service and changes no boot.
pub fn unpack_package(package: &str, into: &Path) -> Result<()> {
    let downloads = into.with_extension("download");
    fresh_directory(&downloads)?;
    eprintln!("xtask: unpacking {package} into {}", into.display());
    update_package_lists();
    run(Command::new("apt-get").args(["download", "-qq", package]).current_dir(&downloads))?;
    let file = fs::read_dir(&downloads)?.next().context("apt-get downloaded nothing")??.path();
    run(Command::new("dpkg-deb").arg("--extract").arg(file).arg(into))?;
    Ok(fs::remove_dir_all(downloads)?)
}

/// For a program that Debian has only in a package whose installation would start a server.
pub fn unpacked_program(package: &str, path_in_package: &str) -> Result<PathBuf> {
    let name = path_in_package.rsplit('/').next().unwrap_or_default();
    let own = target_directory().join("tools").join(name);
    if let Some(found) = find_program(name).or(own.exists().then(|| own.clone())) {
        return Ok(found);
    }
    let unpacked = own.with_extension("unpacked");
    unpack_package(package, &unpacked)?;
    fs::rename(unpacked.join(path_in_package), &own)?;
    fs::remove_dir_all(unpacked)?;
    Ok(own)
}

/// The root of several packages' files, for programs that need more than themselves.
pub fn unpacked_together(name: &str, packages: &[&str]) -> Result<PathBuf> {
    let root = target_directory().join("tools").join(name);
    if !root.exists() {
        let partial = root.with_extension("partial");
        packages.iter().try_for_each(|package| unpack_package(package, &partial))?;
        fs::rename(partial, &root)?;
    }
    Ok(root)
}

pub fn dependencies_of(package: &str) -> Result<Vec<String>> {
    update_package_lists();
    let needs = output(Command::new("apt-cache").env("LC_ALL", "C").args(["depends", package]))?;
    Ok(needs
        .lines()
        .filter_map(|line| line.trim().strip_prefix("Depends: "))
        .map(Into::into)
        .collect())
}

/// What a program of `package` needs to run, when it is only unpacked.
pub fn install_libraries_of(purpose: &str, package: &str) -> Result<()> {
    let needs = dependencies_of(package)?;
    let libraries = needs.iter().map(String::as_str).filter(|it| it.starts_with("lib"));
    install_packages(purpose, &libraries.collect::<Vec<_>>())
}

/// An argument for `env`, which carries a variable past `sudo`.
pub fn assignment(name: &str, path: &Path) -> OsString {
    [OsStr::new(name), path.as_os_str()].join(OsStr::new("="))
}

pub fn fresh_directory(path: &Path) -> Result<()> {
    if path.exists() {
        fs::remove_dir_all(path).with_context(|| format!("cannot remove {}", path.display()))?;
    }
    Ok(fs::create_dir_all(path)?)
}

/// By the name of their target.
pub struct Executables(Vec<(String, PathBuf)>);

impl Executables {
    pub fn get(&self, name: &str) -> Result<&Path> {
        let found = self.0.iter().find(|(target, _)| target == name);
        found.map(|(_, path)| path.as_path()).with_context(|| format!("cargo built no {name}"))
    }
}

/// Leaves out the unit-test builds of binaries, which share their names.
pub fn build_executables(arguments: &[&str]) -> Result<Executables> {
    let messages = output(
        cargo().args(arguments).args(["--locked", "--message-format=json-render-diagnostics"]),
    )?;
    let executables = messages.lines().filter_map(|line| {
        let message: serde_json::Value = serde_json::from_str(line).ok()?;
        let is_unit_test =
            message["profile"]["test"] == true && message["target"]["kind"][0] != "test";
        let path = message["executable"].as_str().filter(|_| !is_unit_test)?;
        Some((message["target"]["name"].as_str()?.to_owned(), path.into()))
    });
    Ok(Executables(executables.collect()))
}
