//! What a controller needs to let hosts join, and where it keeps its [`Roster`].

use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::SystemTime;

use anyhow::{Context, Result, ensure};
use tokio::sync::watch;

use super::candidacy::Mandate;
use super::roster::{self, Roster};
use crate::api::Address;
use crate::api::authority::{self, Authority};
use crate::api::tls::Holder;
use crate::input::shown;
use crate::system::secret::write_secret;

const FILE_NAME: &str = "members.json";

pub struct Membership {
    pub authority: Authority,
    /// This host, as a member.
    pub own: Holder,
    /// The one in force.
    pub roster: watch::Sender<Arc<Roster>>,
    /// Where members reach the candidates, its own first.
    pub controllers: watch::Sender<Vec<Address>>,
    path: PathBuf,
}

pub fn now_s() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs()
}

fn parse(bytes: &[u8]) -> Result<Roster> {
    let roster: Roster = serde_json::from_slice(bytes).context("it is damaged")?;
    ensure!(
        roster.version == roster::VERSION,
        "it has format {}; upgrade tcpslice",
        roster.version
    );
    Ok(roster)
}

/// `None` if no host has ever joined.
pub fn stored_roster(directory: &Path) -> Result<Option<Roster>> {
    let path = directory.join(FILE_NAME);
    let read = match std::fs::read(&path) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
        other => other.map_err(Into::into).and_then(|bytes| parse(&bytes)),
    };
    read.map(Some).with_context(|| format!("cannot use {}", shown(&path)))
}

impl Membership {
    pub fn open(directory: &Path, own: Holder, address: Address) -> Result<Self> {
        let authority = Authority::read(directory)?;
        let roster =
            stored_roster(directory)?.unwrap_or_else(|| Roster::new(authority.fingerprint.clone()));
        let (controllers, path) = (watch::Sender::new(vec![address]), directory.join(FILE_NAME));
        let membership =
            Self { authority, own, roster: watch::Sender::default(), controllers, path };
        membership.adopt(roster).with_context(|| shown(&membership.path))?;
        Ok(membership)
    }

    fn adopt(&self, roster: Roster) -> Result<()> {
        ensure!(
            roster.authority == self.authority.fingerprint,
            "its members have another authority; give each candidate the same {}, before its first start",
            authority::FILE_NAME
        );
        self.roster.send_replace(Arc::new(roster));
        Ok(())
    }

    pub(super) fn adopt_from_etcd(&self, bytes: &[u8]) -> Result<()> {
        parse(bytes).and_then(|roster| self.adopt(roster)).context("the list of members in etcd")
    }

    /// The candidates stand for election under their addresses.
    pub(super) fn note_candidates(&self, names: &[String]) {
        self.controllers.send_if_modified(|all| {
            let others =
                names.iter().filter_map(|name| name.parse().ok()).filter(|it| *it != all[0]);
            let new: Vec<Address> = all[..1].iter().cloned().chain(others).collect();
            std::mem::replace(all, new.clone()) != new
        });
    }

    pub(super) async fn store(&self, roster: &Roster, mandate: Option<&Mandate>) -> Result<()> {
        let (bytes, path) = (serde_json::to_vec(roster)?, self.path.clone());
        if let Some(mandate) = mandate {
            mandate.store_members(&bytes).await?;
        }
        // Beside etcd too, for `--print` and for a start without it.
        tokio::task::spawn_blocking(move || write_secret(&path, bytes)).await?
    }
}
