//! Files with keys and passwords, which as a rule only their owner may read.

use std::fs::{DirBuilder, File};
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::Path;

use anyhow::{Context, Result, anyhow};
use nix::unistd::{User, geteuid};

use crate::input::{read, shown};

pub fn make_private_directory(path: &Path) -> Result<()> {
    let made = DirBuilder::new().recursive(true).mode(0o700).create(path);
    made.with_context(|| format!("cannot make {}", shown(path)))
}

/// A crash leaves either the old file or the new one.
pub fn write_secret(path: &Path, contents: impl AsRef<[u8]>) -> Result<()> {
    let write = || -> io::Result<()> {
        let directory = std::path::absolute(path)?.with_file_name(".");
        let mut file = tempfile::NamedTempFile::new_in(&directory)?;
        file.write_all(contents.as_ref())?;
        file.as_file().sync_all()?;
        file.persist(path)?;
        File::open(directory)?.sync_all()
    };
    write().with_context(|| format!("cannot write {}", shown(path)))
}

pub fn read_secret(path: &Path) -> Result<Vec<u8>> {
    read(path).map_err(|error| match error.downcast_ref().map(io::Error::kind) {
        Some(ErrorKind::PermissionDenied) => {
            anyhow!("cannot read {}: {}", shown(path), why_it_is_denied(path))
        }
        _ => error,
    })
}

/// The units run as root without `CAP_DAC_OVERRIDE`, so the file's owner and mode bind them too.
fn why_it_is_denied(path: &Path) -> String {
    let (own_id, name) = (geteuid(), shown(path));
    let user = User::from_uid(own_id).ok().flatten().map_or(own_id.to_string(), |user| user.name);
    match path.metadata() {
        Err(_) => format!(
            "a directory on its path is closed to this process; move it to /etc/tcpslice, and let \
             {user} enter that"
        ),
        Ok(file) if file.uid() != own_id.as_raw() => format!(
            "it belongs to user {}, and this process may not read other users' keys; run `chown \
             {user} {name}`",
            file.uid()
        ),
        Ok(file) if file.mode() & libc::S_IRUSR == 0 => {
            format!("not even its owner may read it; run `chmod 600 {name}`")
        }
        Ok(_) => "its owner and mode are right, so look for a denial by SELinux or AppArmor".into(),
    }
}
