//! The gRPC handlers: they check who is calling, and pass commands to the daemon.

use std::pin::Pin;
use std::sync::Arc;
use std::time::Duration;

use tcpslice_common::packet::flow::FlowKey;
use tcpslice_core::network::text::{normalize_name, printable};
use tcpslice_core::protocol::Features;
use tokio::sync::{mpsc, oneshot, watch};
use tokio_stream::wrappers::{ReceiverStream, WatchStream};
use tokio_stream::{Stream, StreamExt};
use tonic::{Request, Response, Result, Status, Streaming};

use super::membership::Membership;
use super::{Command, Reply, Ticket, roster};
use crate::api::proto::{self, agent_message::Body};
use crate::api::revoked::{self, Revoked};
use crate::api::tls::{Holder, Role};
use crate::api::validity::{Validity, keep_checking};
use crate::api::verifiers::callers_validity;

/// Five seconds of `reactive` updates.
const UPDATE_BACKLOG: usize = 1024;
const HELLO_TIMEOUT: Duration = Duration::from_secs(10);

#[derive(Clone)]
pub struct Service {
    pub commands: mpsc::Sender<Command>,
    /// Its term, while it leads.
    pub lead: watch::Receiver<Option<proto::Term>>,
    /// False on a Unix socket or plain loopback, whose callers are trusted with everything.
    pub needs_certificate: bool,
    pub revoked: Arc<Revoked>,
    pub membership: Option<Arc<Membership>>,
}

fn malformed(error: anyhow::Error) -> Status {
    Status::invalid_argument(format!("{error:#}"))
}

impl Service {
    fn require_valid(&self, holder: Option<&Holder>) -> Result<()> {
        let is_removed =
            |it: &Holder| self.membership.iter().any(|all| all.roster.borrow().has_removed(it));
        match holder {
            Some(holder) if self.revoked.contains(holder) => Err(Status::unauthenticated(
                "this identity has been revoked; `tcpslice certs` makes a new one",
            )),
            Some(holder) if is_removed(holder) => Err(roster::removed()),
            _ => Ok(()),
        }
    }

    fn caller<T>(&self, request: &Request<T>) -> Result<Option<Holder>> {
        let holder =
            || request.peer_certs().and_then(|chain| Holder::of_certificate(chain.first()?));
        let unknown = || Status::unauthenticated("the certificate names no role");
        let holder = self.needs_certificate.then(|| holder().ok_or_else(unknown)).transpose()?;
        self.require_valid(holder.as_ref())?;
        Ok(holder)
    }

    fn require_operator<T>(&self, request: &Request<T>) -> Result<()> {
        match self.caller(request)?.map(|caller| caller.role) {
            None | Some(Role::Operator) => Ok(()),
            Some(_) => Err(Status::permission_denied(
                "this call needs the operator's certificate, operator.pem",
            )),
        }
    }

    pub(super) async fn ask<T>(&self, command: impl FnOnce(Reply<T>) -> Command) -> Result<T> {
        let (reply, answer) = oneshot::channel();
        let _ = self.commands.send(command(reply)).await;
        answer.await.map_err(|_| Status::unavailable("the controller is stopping"))?
    }
}

#[tonic::async_trait]
impl proto::controller_server::Controller for Service {
    type AttachStream = ReceiverStream<Result<proto::Update>>;
    type WatchLeadStream = Pin<Box<dyn Stream<Item = Result<proto::Lead>> + Send>>;
    type AnnounceStream = ReceiverStream<Result<proto::Standing>>;

    async fn make_token(
        &self,
        request: Request<proto::TokenRequest>,
    ) -> Result<Response<proto::TokenReply>> {
        self.require_operator(&request)?;
        let token = self.invite(request.into_inner().valid_for_s).await?;
        Ok(Response::new(proto::TokenReply { token }))
    }

    async fn remove_member(
        &self,
        request: Request<proto::RemoveRequest>,
    ) -> Result<Response<proto::RemoveReply>> {
        self.require_operator(&request)?;
        self.remove(&request.into_inner().name).await?;
        Ok(Response::new(proto::RemoveReply {}))
    }

    async fn announce(
        &self,
        request: Request<proto::Announcement>,
    ) -> Result<Response<Self::AnnounceStream>> {
        self.hear(self.caller(&request)?, request.into_inner().port).await.map(Response::new)
    }

    async fn watch_lead(
        &self,
        request: Request<proto::LeadRequest>,
    ) -> Result<Response<Self::WatchLeadStream>> {
        self.caller(&request)?;
        Ok(Response::new(Box::pin(
            WatchStream::new(self.lead.clone()).map(|term| Ok(proto::Lead { term })),
        )))
    }

    async fn get_status(
        &self,
        request: Request<proto::StatusRequest>,
    ) -> Result<Response<proto::Status>> {
        self.require_operator(&request)?;
        let status = self.ask(Command::Status).await?;
        let message = tokio::task::spawn_blocking(|| Arc::unwrap_or_clone(status).into()).await;
        Ok(Response::new(message.map_err(|error| Status::internal(error.to_string()))?))
    }

    async fn reload(
        &self,
        request: Request<proto::ReloadRequest>,
    ) -> Result<Response<proto::ReloadReply>> {
        self.require_operator(&request)?;
        let (applied, preview) =
            self.ask(|reply| Command::Reload(request.into_inner(), reply)).await?;
        Ok(Response::new(proto::ReloadReply {
            applied,
            flows: preview.flows.into_iter().map(Into::into).collect(),
        }))
    }

    async fn suggest(
        &self,
        request: Request<proto::SuggestRequest>,
    ) -> Result<Response<proto::SuggestReply>> {
        self.require_operator(&request)?;
        let observations = self.ask(Command::Observe).await?;
        let slices = tokio::task::spawn_blocking(move || observations.suggest()).await;
        let slices = slices.map_err(|error| Status::internal(error.to_string()))?;
        let slices = slices.map_err(Status::failed_precondition)?.into_iter().map(Into::into);
        Ok(Response::new(proto::SuggestReply { slices: slices.collect() }))
    }

    async fn tell_capacity(
        &self,
        request: Request<proto::CapacityRequest>,
    ) -> Result<Response<proto::CapacityReply>> {
        self.require_operator(&request)?;
        self.ask(|reply| Command::Capacity(request.into_inner(), reply)).await?;
        Ok(Response::new(proto::CapacityReply {}))
    }

    async fn attach(
        &self,
        request: Request<Streaming<proto::AgentMessage>>,
    ) -> Result<Response<Self::AttachStream>> {
        let caller = self.caller(&request)?;
        let validity = request.peer_certs().and_then(|chain| callers_validity(chain.first()?));
        let ends = request.remote_addr().zip(request.local_addr());
        let flow = ends
            .filter(|(far, near)| far.ip() != near.ip())
            .map(|(far, near)| FlowKey::new(far, near));
        let mut messages = request.into_inner();
        let first =
            tokio::time::timeout(HELLO_TIMEOUT, messages.message()).await.unwrap_or(Ok(None))?;
        let Some(Body::Hello(hello)) = first.and_then(|message| message.body) else {
            return Err(Status::invalid_argument("an agent must begin with a Hello"));
        };
        let node = normalize_name(&hello.node);
        let is_anothers = |it: &Holder| {
            self.membership.iter().any(|all| all.roster.borrow().is_anothers_name(it))
        };
        if caller.as_ref().is_some_and(|it| it.role != Role::Agent(node.clone()) || is_anothers(it))
        {
            return Err(Status::permission_denied(format!(
                "the certificate is not that of the agent of `{}`",
                printable(&node)
            )));
        }
        let features = Features {
            lends: hello.lends,
            watches: hello.watches,
            serves_not_ect: hello.serves_not_ect,
        };
        let obeyed = hello.term.unwrap_or_default();
        let hello = hello.try_into().map_err(malformed)?;
        let (updates, stream) = mpsc::channel(UPDATE_BACKLOG);
        let weak = updates.downgrade();
        let ticket = self
            .ask(|reply| Command::Attach { node, hello, features, obeyed, flow, updates, reply })
            .await?;
        let service = self.clone();
        let check = move || service.require_valid(caller.as_ref());
        let relay = relay(messages, ticket, self.commands.clone(), weak, check);
        tokio::spawn(async move {
            tokio::select! {
                () = relay => {}
                _ = keep_checking(|| validity.iter().for_each(Validity::warn)) => {}
            }
        });
        Ok(Response::new(ReceiverStream::new(stream)))
    }
}

/// Holds the updates only weakly: when the daemon drops them, the stream must end.
async fn relay(
    mut messages: Streaming<proto::AgentMessage>,
    ticket: Ticket,
    commands: mpsc::Sender<Command>,
    updates: mpsc::WeakSender<Result<proto::Update>>,
    check_caller: impl Fn() -> Result<()>,
) {
    let ended: Result<()> = async {
        loop {
            // A caller that keeps silent is checked too.
            let next = tokio::time::timeout(revoked::READ_PERIOD, messages.message()).await;
            check_caller()?;
            match next {
                Ok(Ok(Some(proto::AgentMessage { body: Some(Body::Report(report)) }))) => {
                    let report = report.try_into().map_err(malformed)?;
                    let _ = commands.send(Command::Report(ticket, report)).await;
                }
                // A newer agent may send kinds that this controller does not know.
                Ok(Ok(Some(_))) | Err(_) => {}
                Ok(Ok(None) | Err(_)) => return Ok(()),
            }
        }
    }
    .await;
    if let (Err(cause), Some(updates)) = (ended, updates.upgrade()) {
        let _ = updates.try_send(Err(cause));
    }
    let _ = commands.send(Command::Detach(ticket)).await;
}
