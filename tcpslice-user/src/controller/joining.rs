//! The gRPC handlers of membership: tokens, joining, a member's port, and its removal.

use std::sync::Arc;

use rcgen::{CertificateSigningRequestParams, PublicKeyData};
use tcpslice_core::network::text::{normalize_name, printable};
use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Request, Response, Result, Status};

use super::Command;
use super::membership::Membership;
use super::roster::{self, Change, MOST_ADDRESSES, Port};
use super::service::Service;
use crate::api::tls::{Holder, Role, fingerprint};
use crate::api::token::Token;
use crate::api::{Address, proto};

const USUAL_TOKEN_LIFE_S: u64 = 3_600;

fn internal(error: anyhow::Error) -> Status {
    Status::internal(format!("{error:#}"))
}

impl From<Port> for proto::MemberPort {
    fn from(Port { interface, out_bps, in_bps, addresses, probe }: Port) -> Self {
        let addresses = addresses.iter().map(ToString::to_string).collect();
        Self { interface, out_bps, in_bps, addresses, probe: probe.map(|it| it.to_string()) }
    }
}

/// The network's parser checks the rest.
fn port_in(port: proto::MemberPort) -> Result<Port> {
    let proto::MemberPort { interface, out_bps, in_bps, addresses, probe } = port;
    let address = |text: &String| {
        let found = text.parse().map(|it: std::net::IpAddr| it.to_canonical());
        found.map_err(|_| {
            Status::invalid_argument(format!("`{}` is not one address", printable(text)))
        })
    };
    let addresses = addresses.iter().take(MOST_ADDRESSES).map(address).collect::<Result<_>>()?;
    Ok(Port {
        interface,
        out_bps,
        in_bps,
        addresses,
        probe: probe.as_ref().map(address).transpose()?,
    })
}

impl Service {
    fn membership(&self) -> Result<&Arc<Membership>> {
        let none = || {
            Status::failed_precondition(
                "this controller lets no host join; start it with `tcpslice up --serve ADDRESS`",
            )
        };
        self.membership.as_ref().ok_or_else(none)
    }

    async fn change(&self, change: Change) -> Result<()> {
        self.ask(|reply| Command::Members(change, reply)).await.map(drop)
    }

    pub(super) async fn invite(&self, valid_for_s: u64) -> Result<String> {
        let Membership { authority, controllers, .. } = &**self.membership()?;
        let token = Token::new(authority.fingerprint.clone(), controllers.borrow().clone())
            .map_err(internal)?;
        let valid_for_s = if valid_for_s == 0 { USUAL_TOKEN_LIFE_S } else { valid_for_s };
        self.change(Change::Invite { token: token.fingerprint(), valid_for_s }).await?;
        token.reveal().map_err(internal)
    }

    pub(super) async fn remove(&self, name: &str) -> Result<()> {
        let name = normalize_name(name);
        if self.membership()?.own.role == Role::Agent(name.clone()) {
            return Err(Status::failed_precondition(format!(
                "`{name}` runs this controller; end it with `tcpslice down` there"
            )));
        }
        self.change(Change::Remove { name }).await
    }

    /// The stream lasts while the member is one, and this controller leads.
    pub(super) async fn hear(
        &self,
        caller: Option<Holder>,
        port: Option<proto::MemberPort>,
    ) -> Result<ReceiverStream<Result<proto::Standing>>> {
        let membership = self.membership()?;
        let Some(ref holder @ Holder { role: Role::Agent(ref name), ref key }) = caller else {
            return Err(Status::unauthenticated("this call needs a member's certificate"));
        };
        let (port, is_leader) = (port.map(port_in).transpose()?, *holder == membership.own);
        self.change(Change::Announce { name: name.clone(), key: key.clone(), port, is_leader })
            .await?;
        let (mut roster, mut controllers) =
            (membership.roster.subscribe(), membership.controllers.subscribe());
        let ((standings, stream), mut lead, holder) =
            (mpsc::channel(1), self.lead.clone(), holder.clone());
        tokio::spawn(async move {
            let tell = async {
                controllers.mark_changed();
                while controllers.changed().await.is_ok() {
                    let controllers = controllers.borrow().iter().map(Address::to_string).collect();
                    _ = standings.send(Ok(proto::Standing { controllers })).await;
                }
            };
            let is_removed = tokio::select! {
                found = roster.wait_for(|roster| roster.has_removed(&holder)) => found.is_ok(),
                _ = lead.wait_for(Option::is_none) => false,
                () = standings.closed() => false,
                () = tell => false,
            };
            if is_removed {
                _ = standings.send(Err(roster::removed())).await;
            }
        });
        Ok(stream.into())
    }
}

#[tonic::async_trait]
impl proto::joining_server::Joining for Service {
    async fn join(
        &self,
        request: Request<proto::JoinRequest>,
    ) -> Result<Response<proto::JoinReply>> {
        let proto::JoinRequest { secret, name, certificate_request } = request.into_inner();
        let (authority, name) = (&self.membership()?.authority, normalize_name(&name));
        let asked = CertificateSigningRequestParams::from_der(&certificate_request.into());
        let public_key = asked
            .map_err(|_| Status::invalid_argument("the certificate request is damaged"))?
            .public_key;
        let key = fingerprint(&public_key.subject_public_key_info());
        self.change(Change::Join { token: fingerprint(&secret), name: name.clone(), key }).await?;
        let certificate = authority.sign(&Role::Agent(name), &public_key).map_err(internal)?;
        Ok(Response::new(proto::JoinReply {
            certificate,
            authority: authority.certificate.clone(),
        }))
    }
}
