//! `cargo xtask vm-test`: boots Debian's kernels under QEMU, with no network device, and runs the
//! kernel tests from an initramfs.

use std::env::consts::ARCH;
use std::ffi::OsString;
use std::fs::{self, File};
use std::io::{BufRead, BufReader};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};

use crate::shell::{
    Executables, assignment, build_executables, ensure_programs, find_program, fresh_directory,
    install_libraries_of, install_packages, output, run, target_directory, unpack_package,
    unpacked_together, update_package_lists,
};
use crate::test::TOOLS;

const QEMU: &str = "qemu-system-x86_64";
const PASSED: &str = "vm-test: all passed";
const TIME_LIMIT: &str = "90m";
/// Without the features that are fast only on a real CPU, or that guard nothing in this guest. Under
/// QEMU 7.2, `cmpxchg16b` can leave garbage in the flags, and the guest dies of a double fault.
const EMULATED_CPU: &str = "max,la57=off,erms=off,fsrm=off,smap=off,pku=off,cx16=off";
const KERNEL_OPTIONS: &str = "console=ttyS0 quiet panic=-1 mitigations=off init_on_alloc=0";

#[derive(clap::Args)]
pub struct Arguments {
    /// A kernel series that apt offers; may be repeated
    #[arg(long, default_values = ["6.1", "6.12"])]
    kernel: Vec<String>,
    /// Faster than an emulated CPU, but it can hang inside another virtual machine
    #[arg(long)]
    kvm: bool,
    /// Run this benchmark, with any flags of its own, in place of the tests; an emulated CPU suits only slow links
    #[arg(long, value_name = "NAME", conflicts_with = "filters")]
    bench: Option<String>,
    /// Only tests whose names contain one of these
    filters: Vec<String>,
}

pub fn test(arguments: &Arguments) -> Result<()> {
    let own_tools = [("cpio", "cpio"), ("depmod", "kmod")];
    ensure_programs("the VM tests", &[&TOOLS[..], &own_tools].concat())?;
    if find_program("busybox").is_none() {
        install_packages("the VM tests", &["busybox-static"])?;
    }
    let qemu = qemu()?;
    let built = build_executables(&["test", "--no-run"])?;
    let mut failed = Vec::new();
    for series in &arguments.kernel {
        let kernel = unpacked_kernel(series)?;
        let image = fs::read_dir(kernel.join("boot"))?
            .flatten()
            .find(|file| file.file_name().to_string_lossy().starts_with("vmlinuz-"));
        let image = image.context("the package has no kernel")?.path();
        let release =
            image.to_string_lossy().rsplit("vmlinuz-").next().unwrap_or_default().to_owned();
        let initramfs = initramfs(&kernel, &release, &built, arguments)?;
        if !boot(&qemu, &image, &initramfs, arguments.kvm)? {
            failed.push(release);
        }
    }
    ensure!(failed.is_empty(), "the tests failed on Linux {}", failed.join(" and "));
    Ok(())
}

/// The words that start it. It is unpacked, as apt would remove a newer `qemu-utils` to install it.
fn qemu() -> Result<Vec<OsString>> {
    if let Some(installed) = find_program(QEMU) {
        return Ok(vec![installed.into()]);
    }
    install_libraries_of("the VM tests", "qemu-system-x86")?;
    let packages = ["qemu-system-x86", "qemu-system-common", "qemu-system-data", "seabios"];
    let root = unpacked_together("qemu", &packages)?.join("usr");
    let modules = root.join(format!("lib/{ARCH}-linux-gnu/qemu"));
    let mut words = vec![
        "env".into(),
        assignment("QEMU_MODULE_DIR", &modules),
        root.join("bin").join(QEMU).into(),
    ];
    for firmware in ["share/qemu", "share/seabios"] {
        words.extend(["-L".into(), root.join(firmware).into()]);
    }
    Ok(words)
}

fn unpacked_kernel(series: &str) -> Result<PathBuf> {
    let directory =
        target_directory().join("vm").join(format!("linux-{}", series.replace('.', "-")));
    if !directory.join("boot").exists() {
        update_package_lists();
        let names = output(
            Command::new("apt-cache").args(["pkgnames", &format!("linux-image-{series}.")]),
        )?;
        let numbers = |name: &&str| {
            name.split(|c: char| !c.is_ascii_digit())
                .filter_map(|part| part.parse().ok())
                .collect::<Vec<u32>>()
        };
        let newest =
            names.lines().filter(|name| name.ends_with("-cloud-amd64")).max_by_key(numbers);
        unpack_package(
            newest.with_context(|| format!("apt offers no cloud kernel {series}"))?,
            &directory,
        )?;
    }
    Ok(directory)
}

/// Copies a program to `to` under `root`, and its libraries to their own paths there.
fn add_program(root: &Path, program: &Path, to: &str) -> Result<()> {
    let linked = Command::new("ldd").arg(program).output()?;
    let linked = String::from_utf8_lossy(&linked.stdout);
    let libraries = linked
        .split_whitespace()
        .filter_map(|word| Some((Path::new(word), word.strip_prefix('/')?)));
    for (from, to) in libraries.chain([(program, to)]) {
        fs::create_dir_all(root.join(to).parent().unwrap_or(root))?;
        fs::copy(from, root.join(to)).with_context(|| format!("cannot copy {}", from.display()))?;
    }
    Ok(())
}

fn initramfs(
    kernel: &Path,
    release: &str,
    built: &Executables,
    arguments: &Arguments,
) -> Result<PathBuf> {
    let root = target_directory().join("vm/root");
    fresh_directory(&root)?;
    // busybox's shell would run its own `ip` and `tc`.
    for tool in TOOLS.map(|(tool, _)| tool).into_iter().chain(["modprobe", "busybox", "sh"]) {
        add_program(
            &root,
            &find_program(tool).with_context(|| format!("{tool} is missing"))?,
            &format!("sbin/{tool}"),
        )?;
    }
    for name in ["tcpslice", "kernel", "optional_modules"] {
        add_program(&root, built.get(name)?, &format!("sbin/{name}"))?;
    }
    if let Some(name) = &arguments.bench {
        let built = build_executables(&["build", "--package=tcpslice-bench"])?;
        add_program(&root, built.get("tcpslice-bench")?, "sbin/tcpslice-bench")?;
        fs::write(root.join("benchmark"), name)?;
    }
    let modules = ["lib/modules", "usr/lib/modules"]
        .map(|path| kernel.join(path))
        .into_iter()
        .find(|path| path.exists());
    run(Command::new("cp")
        .arg("-r")
        .arg(modules.context("the package has no modules")?)
        .arg(root.join("lib")))?;
    run(Command::new(find_program("depmod").context("depmod is missing")?)
        .arg("-b")
        .arg(&root)
        .arg(release))?;

    let init = root.join("init");
    fs::write(&init, include_str!("vm-init.sh").replace("@PASSED@", PASSED))?;
    fs::write(root.join("kernel-tests.sh"), include_str!("kernel-tests.sh"))?;
    fs::write(root.join("filters"), arguments.filters.join(" "))?;
    fs::set_permissions(&init, fs::Permissions::from_mode(0o755))?;
    let archive = root.with_extension("cpio");
    run(Command::new("sh")
        .args(["-c", "find . | cpio --quiet -o -H newc -R 0:0"])
        .current_dir(&root)
        .stdout(File::create(&archive)?))?;
    Ok(archive)
}

fn boot(program: &[OsString], image: &Path, initramfs: &Path, kvm: bool) -> Result<bool> {
    let mut qemu = Command::new("timeout");
    qemu.args(["--foreground", TIME_LIMIT]).args(program);
    qemu.args(["-nodefaults", "-display", "none", "-serial", "stdio", "-no-reboot"]);
    qemu.args([
        "-accel",
        if kvm { "kvm" } else { "tcg" },
        "-cpu",
        if kvm { "max" } else { EMULATED_CPU },
        "-smp",
        "2",
        "-m",
        "4096",
    ]);
    qemu.arg("-kernel").arg(image).arg("-initrd").arg(initramfs).args(["-append", KERNEL_OPTIONS]);
    let mut qemu =
        qemu.stdin(Stdio::null()).stdout(Stdio::piped()).spawn().context("cannot start QEMU")?;
    let mut passed = false;
    for line in BufReader::new(qemu.stdout.take().context("QEMU has no output")?).split(b'\n') {
        let line = String::from_utf8_lossy(&line?).trim_end().to_owned();
        passed |= line == PASSED;
        println!("{line}");
    }
    Ok(qemu.wait()?.success() && passed)
}
