//! Keeps a stream to the leading controller open, for as long as the agent runs.

use std::time::Duration;

use anyhow::{Result, anyhow, bail};
use tcpslice_core::protocol::Update;
use tokio::sync::{mpsc, watch};
use tokio_stream::wrappers::ReceiverStream;

use super::fence::Fence;
use crate::api::Target;
use crate::api::leader::{Candidates, Controllers};
use crate::api::proto::{AgentMessage, Term};
use crate::api::validity::keep_checking;
use crate::system::runtime;

/// Well within the time for which a restarted controller waits for its agents.
const RETRY: Duration = Duration::from_millis(200);
const COMPLAIN_AFTER: Duration = Duration::from_secs(5);
const BACKLOG: usize = 4096;

pub enum Event {
    /// With the newest term that it has obeyed.
    Connected(mpsc::Sender<AgentMessage>, Term),
    Update(Box<Update>),
    Lost,
}

struct Connection {
    events: mpsc::Sender<Event>,
    fence: Fence,
    last_complaint: String,
}

/// It has a thread of its own, since loading a program blocks the agent's for so long that the
/// controller would take it for gone. The thread ends with the receiver.
pub fn keep_up(
    controllers: watch::Receiver<Controllers>,
    fence: Fence,
) -> Result<mpsc::Receiver<Event>> {
    let ((events, receiver), runtime) = (mpsc::channel(BACKLOG), runtime()?);
    let connection = Connection { events: events.clone(), fence, last_complaint: String::new() };
    let checked = controllers.clone();
    let check = move || checked.borrow().0.iter().for_each(Target::warn_of_dates);
    std::thread::spawn(move || {
        runtime.block_on(async {
            tokio::select! {
                () = events.closed() => {}
                () = connection.run(controllers) => {}
                _ = keep_checking(check) => {}
            }
        });
    });
    Ok(receiver)
}

impl Connection {
    /// A change of `controllers` counts from the next connection on.
    async fn run(mut self, mut controllers: watch::Receiver<Controllers>) {
        let mut candidates = None;
        loop {
            if controllers.has_changed().unwrap_or(false) {
                candidates = None;
            }
            let Controllers(targets) = controllers.borrow_and_update().clone();
            let ended = match &targets[..] {
                [only] => self.converse(only).await,
                all => {
                    self.follow_leader(candidates.get_or_insert_with(|| Candidates::listen(all)))
                        .await
                }
            };
            // A newer leader is waiting, and new connections can wait for it too.
            let Err(error) = ended else { continue };
            let complaint = format!("{error:#}");
            if self.events.send(Event::Lost).await.is_err() {
                return;
            }
            if complaint != self.last_complaint {
                tracing::warn!(
                    "{complaint}; admitted connections keep their rates, and new ones run as best effort"
                );
                self.last_complaint = complaint;
            }
            tokio::time::sleep(RETRY).await;
        }
    }

    /// Returns `Ok` when a newer leader has appeared. The old one may be too stuck to hang up.
    async fn follow_leader(&mut self, candidates: &mut Candidates) -> Result<()> {
        let newest = self.fence.newest;
        let found =
            tokio::time::timeout(COMPLAIN_AFTER, candidates.leader(|it| !it.is_older_than(newest)))
                .await;
        let (leader, term) = found.map_err(|_| anyhow!(candidates.account()))?;
        tokio::select! {
            ended = self.converse(&leader) => ended,
            _ = candidates.leader(|it| term.is_older_than(it)) => Ok(()),
        }
    }

    async fn converse(&mut self, controller: &Target) -> Result<()> {
        let explain = |status| controller.explain(status);
        let mut client = controller.connect().await?;
        let (reports, outgoing) = mpsc::channel(BACKLOG);
        self.events.send(Event::Connected(reports, self.fence.newest)).await?;
        let mut updates =
            client.attach(ReceiverStream::new(outgoing)).await.map_err(explain)?.into_inner();
        tracing::info!("connected to the controller at {controller}");
        self.last_complaint.clear();
        while let Some(update) = updates.message().await.map_err(explain)? {
            self.fence.pass(update.term.unwrap_or_default())?;
            self.events.send(Event::Update(Box::new(update.try_into()?))).await?;
        }
        bail!("the controller closed the connection")
    }
}
