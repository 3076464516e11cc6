//! A controller under `--etcd`: standing by, and taking over.

use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use tcpslice_core::network::text::printable;
use tokio::sync::watch;

use super::Options;
use super::election::{Election, ElectionState};
use super::etcd::KeyValue;
use super::membership::Membership;
use super::reloads::Configuration;
use crate::api::proto::Term;

const RETRY: Duration = Duration::from_millis(300);
/// Time for another candidate to try, after one could not use the stored file.
const AFTER_RESIGNING: Duration = Duration::from_secs(2);

#[derive(Clone)]
pub struct Candidacy {
    election: Arc<Election>,
    state: watch::Receiver<ElectionState>,
}

/// Leave to lead, for as long as it holds.
#[derive(Clone)]
pub struct Mandate {
    candidacy: Candidacy,
    key: KeyValue,
    pub term: Term,
}

impl Candidacy {
    pub fn begin(election: Arc<Election>) -> Self {
        Self { state: Arc::clone(&election).stand(), election }
    }

    /// Why it does not lead.
    pub fn excuse(&self) -> String {
        let state = self.state.borrow();
        let why = match (&state.problem, state.names().first()) {
            (Some(problem), _) => problem.clone(),
            (None, Some(leader)) if state.lead().is_none() => {
                format!(
                    "{} leads; give --controller the addresses of all candidates",
                    printable(leader)
                )
            }
            _ => "the election is under way".to_owned(),
        };
        format!("it is a standby: {why}")
    }

    /// Waits for its turn. Returns what it is to start from.
    pub async fn take_over(mut self, options: Arc<Options>) -> (Mandate, Configuration) {
        loop {
            let won = self
                .state
                .wait_for(|it| it.lead().is_some())
                .await
                .ok()
                .and_then(|it| it.lead().cloned());
            if let Some(key) = won {
                match self.try_to_lead(key, &options).await {
                    Ok(Some(ready)) => return ready,
                    Ok(None) => tokio::time::sleep(AFTER_RESIGNING).await,
                    Err(error) => tracing::warn!("cannot take over yet: {error:#}"),
                }
            }
            tokio::time::sleep(RETRY).await;
        }
    }

    /// `None` if it has made way for another.
    async fn try_to_lead(
        &self,
        key: KeyValue,
        options: &Arc<Options>,
    ) -> Result<Option<(Mandate, Configuration)>> {
        let (term, stored) = (self.election.term(&key).await?, self.election.stored_file().await?);
        let (members, membership) =
            (self.election.stored_members().await?, options.membership.clone());
        let (options, is_first, has_members) =
            (Arc::clone(options), stored.is_none(), members.is_some());
        // Off this thread, which must go on renewing the lease.
        let read = tokio::task::spawn_blocking(move || -> Result<Configuration> {
            if let Some((membership, bytes)) = options.membership.as_ref().zip(members) {
                membership.adopt_from_etcd(&bytes)?;
            }
            let source = options.source(stored.map(|bytes| ("the file in etcd", bytes)))?;
            if !options.source(None).is_ok_and(|own| own.bytes == source.bytes) {
                tracing::warn!(
                    "starting from the file in etcd, which differs from this candidate's; `tcpslice reload` applies this one"
                );
            }
            options.read(source, options.roster(), None)
        });
        let configuration = match read.await? {
            Ok(read) => read,
            Err(error) => {
                tracing::error!("cannot lead: {error:#}");
                return self.resign().await.map(|()| None);
            }
        };
        if is_first && let Err(error) = self.election.store_file(&key, &configuration.file).await {
            tracing::warn!("{error:#}; each leader will start from its own file");
        }
        let mandate = Mandate { candidacy: self.clone(), key, term };
        if let Some(membership) = membership.filter(|_| !has_members) {
            membership.store(&configuration.roster, Some(&mandate)).await?;
        }
        Ok(Some((mandate, configuration)))
    }

    /// Runs for as long as the election does.
    pub async fn tell_members(mut self, membership: Arc<Membership>) {
        while self.state.changed().await.is_ok() {
            membership.note_candidates(&self.state.borrow().names());
        }
    }

    pub async fn resign(&self) -> Result<()> {
        let state = self.state.borrow().clone();
        self.election.resign(&state).await
    }
}

impl Mandate {
    pub fn holds(&self) -> bool {
        self.candidacy.state.borrow().lead() == Some(&self.key)
    }

    /// Its own first.
    pub fn names(&self) -> Vec<String> {
        self.candidacy.state.borrow().names()
    }

    pub async fn store_members(&self, bytes: &[u8]) -> Result<()> {
        self.candidacy.election.store_members(&self.key, bytes).await
    }

    pub async fn store_file(&self, bytes: &[u8]) -> Result<()> {
        self.candidacy.election.store_file(&self.key, bytes).await
    }
}
