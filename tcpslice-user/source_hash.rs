//! The hash that ties the committed BPF objects to their sources. The build script checks it, and
//! `cargo xtask build-ebpf` writes it.

use std::fs;
use std::io;
use std::path::{Path, PathBuf};

use sha2::{Digest, Sha256};

/// Relative to the workspace.
pub const SOURCES: [&str; 2] = ["tcpslice-common/src", "tcpslice-ebpf/src"];
pub const HASH_FILE: &str = "tcpslice-user/bpf/sources.sha256";

pub fn source_hash(workspace: &Path) -> io::Result<String> {
    let mut files = vec![PathBuf::from("tcpslice-ebpf/Cargo.toml")];
    for directory in SOURCES {
        collect(workspace, Path::new(directory), &mut files)?;
    }
    files.sort();
    let mut hash = Sha256::new();
    for file in files {
        // A checkout may have changed the line ends, which changes no object.
        let text = fs::read_to_string(workspace.join(&file))?.replace("\r\n", "\n");
        hash.update(format!("{}\0{text}\0", file.display()));
    }
    Ok(hash.finalize().iter().map(|byte| format!("{byte:02x}")).collect())
}

fn collect(workspace: &Path, directory: &Path, files: &mut Vec<PathBuf>) -> io::Result<()> {
    for entry in fs::read_dir(workspace.join(directory))? {
        let entry = entry?;
        let path = directory.join(entry.file_name());
        if entry.file_type()?.is_dir() {
            collect(workspace, &path, files)?;
        } else if path.extension().is_some_and(|extension| extension == "rs") {
            files.push(path);
        }
    }
    Ok(())
}
