//! Reading keys and passwords, which as a rule only their owner may.

use std::io::{self, ErrorKind};
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use anyhow::{Result, anyhow};
use nix::unistd::{User, geteuid};

use crate::input::{read, shown};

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
