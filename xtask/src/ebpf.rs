//! Builds the BPF objects from source, and installs the tools for it.

use std::env;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};

use crate::object;
use crate::shell::{
    cargo, find_program, install_packages, is_packaged, output, run, succeeds, target_directory,
    workspace,
};
use crate::source_hash::{HASH_FILE, source_hash};

const OBJECTS: [&str; 3] = ["host", "marker", "probe"];
const TARGET: &str = "bpfel-unknown-none";
const LINKER_VERSION: &str = "0.13.0";
const DEBIAN_RUSTC: &str = "/usr/bin/rustc";
/// Names the tools that built the committed objects.
const TOOLCHAIN_FILE: &str = "tcpslice-user/bpf/toolchain.txt";
const PURPOSE: &str = "building the BPF programs";

enum Compiler {
    /// rustup's nightly, which builds `core` from source.
    Nightly,
    /// Debian's, which ships `core` for BPF.
    Debian,
}

impl Compiler {
    fn find_or_install() -> Result<Self> {
        if has_component(Command::new(DEBIAN_RUSTC), &format!("lib/rustlib/{TARGET}")) {
            return Ok(Self::Debian);
        }
        if has_component(Self::Nightly.rustc(), "lib/rustlib/src") || install_nightly() {
            let llvm_major = Self::Nightly.llvm_major()?;
            if find_program("bpf-linker").is_some()
                || is_packaged(&format!("llvm-{llvm_major}-dev"))
            {
                return Ok(Self::Nightly);
            }
            eprintln!("xtask: nightly needs LLVM {llvm_major}, which apt does not offer");
        }
        install_packages(PURPOSE, &["rustc-web", "libstd-rust-web-dev-bpf"])?;
        Ok(Self::Debian)
    }

    fn rustc(&self) -> Command {
        match self {
            Self::Nightly => nightly("rustc"),
            Self::Debian => Command::new(DEBIAN_RUSTC),
        }
    }

    fn cargo_build(&self) -> Command {
        let mut command;
        match self {
            Self::Nightly => {
                command = nightly("cargo");
                command.current_dir(workspace()).args(["build", "-Zbuild-std=core"]);
            }
            Self::Debian => {
                command = cargo();
                // aya-ebpf uses inline assembly, which is unstable for BPF.
                command.arg("build").env("RUSTC", DEBIAN_RUSTC).env("RUSTC_BOOTSTRAP", "1");
            }
        }
        command
    }

    /// The linker reads the compiler's bitcode, so both need the same LLVM.
    fn llvm_major(&self) -> Result<String> {
        let version = output(self.rustc().arg("-vV"))?;
        let llvm = version.lines().find_map(|line| line.strip_prefix("LLVM version: "));
        let major = llvm.and_then(|llvm| llvm.split('.').next());
        Ok(major.context("rustc does not name its LLVM")?.to_owned())
    }
}

fn install_nightly() -> bool {
    if find_program("rustup").is_none() {
        return false;
    }
    eprintln!("xtask: installing rustup's nightly toolchain, for {PURPOSE}");
    let install = ["toolchain", "install", "nightly", "--no-self-update", "--profile=minimal"];
    let installed =
        succeeds(Command::new("rustup").args(install).args(["--component", "rust-src"]));
    if !installed {
        eprintln!("xtask: rustup cannot fetch it");
    }
    installed
}

fn nightly(program: &str) -> Command {
    let mut command = Command::new("rustup");
    command.args(["run", "nightly", program]).env_remove("RUSTC").env_remove("RUSTUP_TOOLCHAIN");
    command
}

fn has_component(mut rustc: Command, directory: &str) -> bool {
    let sysroot =
        rustc.args(["--print", "sysroot"]).output().ok().filter(|out| out.status.success());
    sysroot.is_some_and(|out| {
        Path::new(String::from_utf8_lossy(&out.stdout).trim()).join(directory).exists()
    })
}

fn ensure_linker(llvm_major: &str, llvm: &Path) -> Result<()> {
    if find_program("bpf-linker").is_some() {
        return Ok(());
    }
    let (headers, polly) = (format!("llvm-{llvm_major}-dev"), format!("libpolly-{llvm_major}-dev"));
    install_packages(PURPOSE, &[&headers, &polly, "libzstd-dev"])?;
    eprintln!("xtask: installing bpf-linker {LINKER_VERSION} with cargo, for {PURPOSE}");
    let path = env::var_os("PATH").unwrap_or_default();
    run(cargo()
        .args(["install", "bpf-linker", "--version", LINKER_VERSION, "--no-default-features"])
        .args(["--features", &format!("llvm-{llvm_major}")])
        .env("LLVM_PREFIX", llvm)
        .env(
            "PATH",
            env::join_paths([llvm.join("bin")].into_iter().chain(env::split_paths(&path)))?,
        ))
}

fn find_strip(llvm_major: &str, llvm: &Path) -> Result<PathBuf> {
    let matching = llvm.join("bin/llvm-strip");
    if let Some(strip) = matching.exists().then(|| matching.clone()).or(find_program("llvm-strip"))
    {
        return Ok(strip);
    }
    install_packages(PURPOSE, &[&format!("llvm-{llvm_major}")])?;
    Ok(matching)
}

/// BTF names each source file, and must not name the machine that built it.
fn path_remappings() -> Vec<String> {
    let home = env::var_os("CARGO_HOME").map(PathBuf::from);
    let home = home.or(env::home_dir().map(|home| home.join(".cargo"))).unwrap_or_default();
    let registries = fs::read_dir(home.join("registry/src")).into_iter().flatten().flatten();
    let roots = registries.map(|registry| registry.path()).chain([workspace()]);
    roots.map(|root| format!("--remap-path-prefix={}=.", root.display())).collect()
}

/// What is committed of a build: each file by its path in the workspace.
type Files = Vec<(String, Vec<u8>)>;

pub fn build() -> Result<()> {
    compile()?.iter().try_for_each(|(path, bytes)| write_if_changed(path, bytes))
}

/// Users run the committed objects, so those are what is tested, and they must be what their
/// source builds to. Only the same tools give the same code.
pub fn check_committed() -> Result<()> {
    let built = compile()?;
    let differs = |(path, bytes): &&(String, Vec<u8>)| {
        !fs::read(workspace().join(path)).is_ok_and(|committed| committed == *bytes)
    };
    let mut stale: Vec<&str> =
        built.iter().filter(differs).map(|(path, _)| path.as_str()).collect();
    if stale.contains(&TOOLCHAIN_FILE) && workspace().join(TOOLCHAIN_FILE).exists() {
        eprintln!(
            "xtask: SKIPPED comparing the committed BPF objects with their source: that needs the \
             tools in {TOOLCHAIN_FILE}"
        );
        stale.retain(|path| *path == HASH_FILE);
    }
    ensure!(
        stale.is_empty(),
        "the source does not build to {}; run `cargo xtask build-ebpf`, and commit the result",
        stale.join(", ")
    );
    Ok(())
}

fn compile() -> Result<Files> {
    let compiler = Compiler::find_or_install()?;
    let llvm_major = compiler.llvm_major()?;
    let llvm = PathBuf::from(format!("/usr/lib/llvm-{llvm_major}"));
    ensure_linker(&llvm_major, &llvm)?;
    let strip = find_strip(&llvm_major, &llvm)?;

    let flags = [
        // The architecture only selects register names, which no program here uses.
        "--cfg=bpf_target_arch=\"x86_64\"",
        "-Ctarget-cpu=v3",
        "-Clink-arg=--btf",
        // Else every memset is a call of a loop over bytes, for each packet and for the verifier.
        "-Clink-arg=--disable-expand-memcpy-in-order",
    ];
    let flags: Vec<String> = flags.map(String::from).into_iter().chain(path_remappings()).collect();
    let built = target_directory().join("ebpf");
    run(compiler
        .cargo_build()
        .args([
            "--locked",
            "--package=tcpslice-ebpf",
            "--bins",
            "--profile=bpf",
            "--target",
            TARGET,
        ])
        .arg("--target-dir")
        .arg(&built)
        .env("CARGO_ENCODED_RUSTFLAGS", flags.join("\x1f")))?;

    let mut files = Files::new();
    for name in OBJECTS {
        let stripped = built.join(format!("{name}.o"));
        let linked = built.join(TARGET).join("bpf").join(name);
        run(Command::new(&strip).arg("--strip-debug").arg(linked).arg("-o").arg(&stripped))?;
        let path = format!("tcpslice-user/bpf/{name}.o");
        let committed = workspace().join(&path);
        let is_current = object::is_equivalent(&stripped, &committed, &strip)?;
        files.push((path, fs::read(if is_current { committed } else { stripped })?));
    }
    let linker = find_program("bpf-linker").context("bpf-linker is not on the PATH")?;
    let rustc = output(compiler.rustc().arg("-vV"))?;
    let rustc = rustc.lines().filter(|line| line.starts_with("rustc") || line.starts_with("LLVM"));
    let tools: Vec<&str> = rustc.collect();
    let tools = format!("{}\n{}", tools.join("\n"), output(Command::new(linker).arg("--version"))?);
    files.push((TOOLCHAIN_FILE.to_owned(), tools.into()));
    files.push((HASH_FILE.to_owned(), format!("{}\n", source_hash(&workspace())?).into()));
    Ok(files)
}

/// An untouched file spares the rebuild of everything that embeds it.
fn write_if_changed(path: &str, bytes: &[u8]) -> Result<()> {
    let file = workspace().join(path);
    if fs::read(&file).is_ok_and(|old| old == bytes) {
        return Ok(());
    }
    fs::write(file, bytes).with_context(|| format!("cannot write {path}"))
}
