//! How a leader changes its network: the worker reads the new one, tries it on the live connections,
//! and stores it. Only then is it put in force, or the next leader could take it back.

use std::collections::VecDeque;
use std::sync::Arc;

use anyhow::Result;
use tcpslice_core::controller::{Model, Preview};
use tonic::Status;

use super::Reply;
use super::leader::Leader;
use super::membership::now_s;
use super::roster::{Change, Roster};
use super::worker::Done;
use crate::api::proto::ReloadRequest;

/// A model, and what it was made from.
pub struct Configuration {
    pub model: Arc<Model>,
    pub file: Vec<u8>,
    pub roster: Arc<Roster>,
}

/// Changes of routes and members are facts, so only a file can be refused for breaking a promise.
pub enum Cause {
    File(ReloadRequest),
    /// This machine's routes have changed.
    Routes,
    Members(Change),
}

/// With whether it was applied. A SIGHUP has no reply.
type Reload = (Cause, Option<Reply<(bool, Preview)>>);

pub struct Reloads {
    /// Those in force.
    file: Vec<u8>,
    roster: Arc<Roster>,
    under_way: Option<Reload>,
    waiting: VecDeque<Reload>,
}

impl Reloads {
    pub fn new(Configuration { file, roster, .. }: Configuration) -> Self {
        Self { file, roster, under_way: None, waiting: VecDeque::new() }
    }

    pub fn roster(&self) -> &Roster {
        &self.roster
    }

    pub fn is_waiting(&self) -> bool {
        !self.waiting.is_empty()
    }

    pub fn is_under_way(&self) -> bool {
        self.under_way.is_some()
    }

    pub fn add(&mut self, cause: Cause, reply: Option<Reply<(bool, Preview)>>) {
        if let Cause::Members(Change::Join { token, name, key }) = &cause
            && let Err(refusal) = self.roster.check_token(token, [name, key], now_s())
        {
            reply.map(|reply| reply.send(Err(refusal)));
            return;
        }
        self.waiting.push_back((cause, reply));
    }
}

impl Leader {
    /// Returns false if none needs the worker.
    pub(super) fn start_reload(&mut self) -> bool {
        while self.worker.is_idle()
            && let Some((mut cause, reply)) = self.reloads.waiting.pop_front()
        {
            let (mut file, mut roster) = (Some(self.reloads.file.clone()), Ok(None));
            match &mut cause {
                Cause::File(request) => file = request.file.take(),
                Cause::Routes => {}
                Cause::Members(change) => {
                    roster = self.reloads.roster.after(change, now_s()).map(Some)
                }
            }
            self.reloads.under_way = Some((cause, reply));
            let (model, old) =
                (Arc::clone(self.controller.file()), Arc::clone(&self.reloads.roster));
            match roster {
                Err(refusal) => self.answer(Err(refusal)),
                // As when all members come back to a controller that has restarted.
                Ok(Some(roster)) if roster == *old => self.answer(Ok((true, Preview::default()))),
                Ok(Some(roster)) if roster.spokes() == old.spokes() => {
                    let (file, roster) = (file.unwrap_or_default(), Arc::new(roster));
                    self.store(Configuration { model, file, roster }, Preview::default());
                }
                Ok(new) => {
                    let (options, roster) = (Arc::clone(&self.options), new.map_or(old, Arc::new));
                    let name = if matches!(self.reloads.under_way, Some((Cause::File(_), _))) {
                        "the new file"
                    } else {
                        "the network"
                    };
                    self.worker.start(move || {
                        let source = options.source(file.map(|bytes| (name, bytes)));
                        Done::Read(source.and_then(|it| options.read(it, roster, Some(&model))))
                    });
                }
            }
        }
        !self.worker.is_idle()
    }

    pub(super) fn after_reading(&mut self, read: Result<Configuration>) {
        match (read, &self.reloads.under_way) {
            (Err(error), _) => self.answer(Err(Status::invalid_argument(format!("{error:#}")))),
            (Ok(new), Some((Cause::File(_), _))) => match self.controller.rehearse(&new.model) {
                Ok(rehearsal) => self.worker.start(|| Done::Rehearsed(new, rehearsal.run())),
                Err(cause) => self.answer(Err(Status::failed_precondition(cause))),
            },
            (Ok(new), _) => self.store(new, Preview::default()),
        }
    }

    pub(super) fn store(&mut self, new: Configuration, preview: Preview) {
        let (mandate, membership) = (self.mandate.clone(), self.options.membership.clone());
        match (&self.reloads.under_way, mandate, membership) {
            (Some((Cause::File(request), _)), ..)
                if request.dry_run || (!request.force && preview.breaks_a_promise()) =>
            {
                self.answer(Ok((false, preview)));
            }
            (Some((Cause::File(_), _)), Some(mandate), _) => self.worker.wait_for(async move {
                Done::Stored(mandate.store_file(&new.file).await.map(|()| (new, preview)))
            }),
            (Some((Cause::Members(_), _)), mandate, Some(membership)) => {
                self.worker.wait_for(async move {
                    Done::Stored(
                        membership
                            .store(&new.roster, mandate.as_ref())
                            .await
                            .map(|()| (new, preview)),
                    )
                })
            }
            _ => self.apply(Ok((new, preview))),
        }
    }

    pub(super) fn apply(&mut self, stored: Result<(Configuration, Preview)>) {
        let (Configuration { model, file, roster }, preview) = match stored {
            Ok(stored) => stored,
            Err(error) => return self.answer(Err(Status::unavailable(format!("{error:#}")))),
        };
        self.options
            .membership
            .iter()
            .for_each(|it| _ = it.roster.send_replace(Arc::clone(&roster)));
        (self.reloads.file, self.reloads.roster) = (file, roster);
        let old = Arc::clone(self.controller.file());
        let is_applied = Arc::ptr_eq(&old, &model) || self.controller.apply(model);
        let nodes = &self.controller.network().nodes;
        self.agents.resize(nodes.len(), None);
        // The agent of a node that has left stays connected only until its id passes to another.
        for (agent, (old, new)) in self.agents.iter_mut().zip(old.network().nodes.iter().zip(nodes))
        {
            agent.take_if(|_| old.name != new.name);
        }
        self.answer(Ok((is_applied, preview)));
    }

    pub(super) fn answer(&mut self, result: tonic::Result<(bool, Preview)>) {
        let Some((cause, reply)) = self.reloads.under_way.take() else { return };
        match (&cause, &result) {
            (Cause::Members(_) | Cause::File(ReloadRequest { dry_run: true, .. }), _) => {}
            (_, Ok((true, _))) => tracing::info!("the new file is in force"),
            (_, refused) => {
                let breaks = "the new one would break a promise; `tcpslice reload` says which";
                tracing::error!(
                    "the old file stays: {}",
                    refused.as_ref().map_or_else(Status::message, |_| breaks)
                );
                self.timings.refused_reloads += 1;
            }
        }
        reply.map(|reply| reply.send(result));
    }
}
