//! One candidate's part in etcd's election, and what a leader keeps there.
//!
//! Each candidate holds a key under a lease, and the oldest key leads. The revision that made it is
//! the term. A leader counts its lease from before it asked to renew it, so it steps down before
//! etcd lets another lead. If it cannot, as when it is paused, the agents' fence stops it.

use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use tcpslice_common::units::Nanos;
use tcpslice_core::units::Data;
use tokio::sync::watch;
use tokio::task::JoinSet;

use super::etcd::{Etcd, KeyValue};
use crate::api::proto::Term;
use crate::api::validity::Validity;
use crate::system::now;

/// The least that etcd grants with its default timing.
const LEASE_SECONDS: i64 = 2;
const RENEWAL: Duration = Duration::from_millis(300);

pub struct Election {
    pub etcd: Etcd,
    /// Of all its keys.
    pub prefix: String,
    /// As `status` shows it.
    pub name: String,
    /// Of the certificate that it shows to etcd.
    pub(crate) validity: Option<Validity>,
}

/// What a candidate last heard from etcd.
#[derive(Clone, Default)]
pub struct ElectionState {
    lease: Option<i64>,
    /// The oldest first.
    candidates: Vec<KeyValue>,
    /// When its lease ends at the soonest.
    until: Nanos,
    pub problem: Option<String>,
}

impl ElectionState {
    /// Its own key, while it leads.
    pub fn lead(&self) -> Option<&KeyValue> {
        self.candidates
            .first()
            .filter(|first| Some(first.lease) == self.lease && now() < self.until)
    }

    /// The leader first.
    pub fn names(&self) -> Vec<String> {
        self.candidates.iter().map(|it| String::from_utf8_lossy(&it.value).into_owned()).collect()
    }
}

impl Election {
    fn key(&self, name: &str) -> String {
        format!("{}/{name}", self.prefix.trim_end_matches('/'))
    }

    /// Runs for as long as someone watches.
    pub fn stand(self: Arc<Self>) -> watch::Receiver<ElectionState> {
        let (sender, receiver) = watch::channel(ElectionState::default());
        tokio::spawn(async move {
            let (mut state, mut campaign) = (ElectionState::default(), JoinSet::new());
            while !sender.is_closed() {
                self.validity.iter().for_each(Validity::warn);
                let problem =
                    self.renew(&mut state, &mut campaign).await.err().map(|it| format!("{it:#}"));
                if let Some(problem) = problem.as_ref().filter(|_| problem != state.problem) {
                    tracing::warn!("{problem}");
                }
                state.problem = problem;
                sender.send_replace(state.clone());
                tokio::select! {
                    // A campaign that is won needs no pause, and one that has failed does.
                    Some(Ok(Ok(()))) = campaign.join_next() => {}
                    () = tokio::time::sleep(RENEWAL) => {}
                }
            }
        });
        receiver
    }

    async fn renew(
        self: &Arc<Self>,
        state: &mut ElectionState,
        campaign: &mut JoinSet<Result<()>>,
    ) -> Result<()> {
        let lease = match state.lease {
            Some(lease) => lease,
            None => *state.lease.insert(self.etcd.grant_lease(LEASE_SECONDS).await?),
        };
        let (asked_at, name) = (now(), self.key("leader"));
        let Some(seconds) = self.etcd.renew_lease(lease).await? else {
            (*state, *campaign) = Default::default();
            return Ok(());
        };
        state.candidates = self.etcd.candidates(&name).await?;
        state.until = asked_at + Nanos::from_millis(u64::from(seconds) * 1_000);
        // etcd deletes the key of a campaign whose connection breaks.
        if state.candidates.iter().all(|it| it.lease != lease) {
            let election = Arc::clone(self);
            *campaign = JoinSet::new();
            campaign
                .spawn(async move { election.etcd.campaign(&name, lease, &election.name).await });
        }
        Ok(())
    }

    /// Lets the next one lead at once.
    pub async fn resign(&self, state: &ElectionState) -> Result<()> {
        let Some(lease) = state.lease else { return Ok(()) };
        self.etcd.revoke_lease(lease).await
    }

    /// The revisions of an etcd that is made anew begin again, so it gets another epoch.
    pub async fn term(&self, lead: &KeyValue) -> Result<Term> {
        let key = self.key("epoch");
        let stored = self.etcd.get(&key).await?;
        let epoch = match stored
            .and_then(|it| String::from_utf8(it).ok()?.parse().ok())
            .filter(|it| *it != 0)
        {
            Some(epoch) => epoch,
            None => {
                let epoch = RandomState::new().hash_one(now().0).max(1);
                self.put(lead, &key, epoch.to_string().as_bytes()).await.map(|()| epoch)?
            }
        };
        Ok(Term { epoch, number: lead.create_revision.unsigned_abs() })
    }

    pub async fn stored_file(&self) -> Result<Option<Vec<u8>>> {
        self.etcd.get(&self.key("file")).await
    }

    pub async fn store_file(&self, lead: &KeyValue, bytes: &[u8]) -> Result<()> {
        self.put(lead, &self.key("file"), bytes).await.with_context(|| {
            let size = Data::from_bytes(bytes.len() as u64);
            format!("cannot store the file of {size} in etcd, which takes 1.5 MiB unless its --max-request-bytes is raised")
        })
    }

    pub async fn stored_members(&self) -> Result<Option<Vec<u8>>> {
        self.etcd.get(&self.key("members")).await
    }

    pub async fn store_members(&self, lead: &KeyValue, bytes: &[u8]) -> Result<()> {
        self.put(lead, &self.key("members"), bytes)
            .await
            .context("cannot store the members in etcd")
    }

    async fn put(&self, lead: &KeyValue, key: &str, value: &[u8]) -> Result<()> {
        ensure!(self.etcd.put_while(lead, key, value).await?, "another candidate leads by now");
        Ok(())
    }
}
