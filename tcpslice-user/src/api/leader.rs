//! Finding the one that leads among several controllers.

use std::future::pending;
use std::time::Duration;

use anyhow::{Result, bail};
use tokio::sync::watch;
use tokio::task::JoinSet;

use super::Target;
use super::proto::{LeadRequest, Term};

const RETRY: Duration = Duration::from_millis(200);
/// Long enough for a standby to take over.
const PATIENCE: Duration = Duration::from_secs(5);

impl Term {
    /// It is of a controller that runs without etcd.
    pub fn is_unelected(self) -> bool {
        self.epoch == 0
    }

    /// Terms of different epochs have no order.
    pub fn is_older_than(self, other: Self) -> bool {
        self.epoch == other.epoch && self.number < other.number
    }
}

#[derive(Clone, Debug, PartialEq)]
enum Heard {
    NotYet,
    Leads(Term),
    StandsBy,
    Failed(String),
}

/// Listens to all candidates for as long as it lives.
pub struct Candidates {
    targets: Vec<Target>,
    heard: watch::Receiver<Vec<Heard>>,
    _listeners: JoinSet<()>,
}

impl Candidates {
    pub fn listen(targets: &[Target]) -> Self {
        let (sender, heard) = watch::channel(vec![Heard::NotYet; targets.len()]);
        let mut listeners = JoinSet::new();
        for (index, target) in targets.iter().cloned().enumerate() {
            let sender = sender.clone();
            let note = move |news: Heard| {
                _ = sender.send_if_modified(|all| {
                    std::mem::replace(&mut all[index], news.clone()) != news
                })
            };
            listeners.spawn(async move {
                loop {
                    if let Err(error) = follow(&target, &note).await {
                        note(Heard::Failed(format!("{error:#}")));
                    }
                    tokio::time::sleep(RETRY).await;
                }
            });
        }
        Self { targets: targets.to_vec(), heard, _listeners: listeners }
    }

    /// Waits for one whose term is accepted, and returns the newest of those.
    pub async fn leader(&mut self, accepts: impl Fn(Term) -> bool) -> (Target, Term) {
        loop {
            let leading = self
                .heard
                .borrow_and_update()
                .iter()
                .zip(&self.targets)
                .rev()
                .filter_map(|(heard, target)| match heard {
                    Heard::Leads(term) if accepts(*term) => Some((target.clone(), *term)),
                    _ => None,
                })
                .max_by_key(|(_, term)| term.number);
            match leading {
                Some(found) => return found,
                None if self.heard.changed().await.is_err() => pending().await,
                None => {}
            }
        }
    }

    /// What each has last said.
    pub fn account(&self) -> String {
        let heard = self.heard.borrow();
        let lines = heard.iter().zip(&self.targets).map(|(heard, target)| match heard {
            Heard::NotYet => format!("{target} does not answer"),
            Heard::Leads(term) => format!("{target} leads in the old term {}", term.number),
            Heard::StandsBy => format!("{target} stands by"),
            Heard::Failed(cause) => cause.clone(),
        });
        format!("no controller leads: {}", lines.collect::<Vec<_>>().join("; "))
    }

    async fn all_fail(mut heard: watch::Receiver<Vec<Heard>>) {
        let _ = heard.wait_for(|all| all.iter().all(|it| matches!(it, Heard::Failed(_)))).await;
    }
}

async fn follow(target: &Target, note: &impl Fn(Heard)) -> Result<()> {
    let explain = |status| target.explain(status);
    let mut leads = match target.connect().await?.watch_lead(LeadRequest {}).await {
        // One that is older than elections leads whenever it runs.
        Err(status) if status.code() == tonic::Code::Unimplemented => {
            note(Heard::Leads(Term::default()));
            return Ok(());
        }
        other => other.map_err(explain)?.into_inner(),
    };
    while let Some(lead) = leads.message().await.map_err(explain)? {
        note(lead.term.map_or(Heard::StandsBy, Heard::Leads));
    }
    bail!("the controller at {target} closed the connection")
}

/// The controllers that a command or an agent was given. There is at least one.
#[derive(Clone)]
pub struct Controllers(pub Vec<Target>);

impl Controllers {
    /// For an agent whose list never changes.
    pub fn fixed(self) -> watch::Receiver<Self> {
        watch::channel(self).1
    }

    /// One alone is taken to lead, and says so itself if it does not.
    pub async fn leader(&self) -> Result<Target> {
        if let [only] = &self.0[..] {
            return Ok(only.clone());
        }
        let mut candidates = Candidates::listen(&self.0);
        let hopeless =
            tokio::time::timeout(PATIENCE, Candidates::all_fail(candidates.heard.clone()));
        tokio::select! {
            (leader, _) = candidates.leader(|_| true) => Ok(leader),
            _ = hopeless => bail!(candidates.account()),
        }
    }

    pub async fn status(&self) -> Result<tcpslice_core::controller::status::Status> {
        self.leader().await?.status().await
    }
}
