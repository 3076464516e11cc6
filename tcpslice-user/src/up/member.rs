//! A member of a star: it joins once, and then keeps the leader told of its port.

use std::collections::BTreeSet;
use std::convert::Infallible;
use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use tcpslice_core::network::one_machine::Line;
use tcpslice_core::network::text::printable;
use tokio::sync::watch;
use tonic::{Code, Streaming};

use super::state::State;
use crate::api::leader::Controllers;
use crate::api::proto::{Announcement, Standing};
use crate::api::tls::{Identity, Role};
use crate::api::token::Token;
use crate::api::{Address, Addresses, Target};
use crate::controller::membership::Membership;
use crate::controller::roster::{self, MOST_ADDRESSES, Port};
use crate::input::shown;
use crate::netlink::Netlink;
use crate::netlink::routes::RouteChanges;

const RETRY: Duration = Duration::from_millis(200);
/// After a refusal, which may cost the controller a whole reload.
const SLOW_RETRY: Duration = Duration::from_secs(2);
const FAREWELL_WITHIN: Duration = Duration::from_secs(2);
/// A candidate that is down is not among those that a leader names, and may yet come back.
const MOST_CONTROLLERS: usize = 5;

pub struct Options {
    pub line: Line,
    pub state: State,
    pub credential: Credential,
}

pub enum Credential {
    /// It serves, and has made its own identity.
    Hub(Box<Identity>, Arc<Membership>),
    /// A host that has joined before needs none, and keeps its name unless the user has given another.
    Token { token: Option<Token>, insists_on_name: bool },
}

/// The controller has removed this member, with these words.
#[derive(Debug)]
pub struct Removed(String);

impl fmt::Display for Removed {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&self.0)
    }
}

impl std::error::Error for Removed {}

pub fn port_of(line: &Line) -> Result<Port> {
    ensure!(!line.rates.varies(), "a switch's port has a fixed rate; give --rate no range");
    let (mut netlink, [out, back]) = (Netlink::open()?, line.rates.least);
    let index = netlink.interface(&line.interface)?.index;
    let mut addresses = netlink.addresses_on(index)?;
    // One address can be there with two prefix lengths.
    let mut seen = BTreeSet::new();
    addresses.retain(|it| seen.insert(*it));
    addresses.truncate(MOST_ADDRESSES);
    ensure!(
        !addresses.is_empty(),
        "{} has no address; give --dev the interface that has this host's",
        printable(&line.interface)
    );
    let (interface, probe) = (line.interface.clone(), line.probe);
    Ok(Port { interface, out_bps: out.bps().0, in_bps: back.bps().0, addresses, probe })
}

pub struct Member<'a> {
    options: &'a Options,
    identity: Identity,
    /// Of the controllers, the most recently learned first.
    addresses: Vec<Address>,
    /// For its agent too.
    pub controllers: watch::Sender<Controllers>,
    changes: RouteChanges,
    /// What it has announced to whom, and their answers.
    announced: Option<(Port, Target, Streaming<Standing>)>,
    complaint: String,
}

/// Why an announcement has come to nothing.
enum Setback {
    Unreachable(anyhow::Error),
    Refused(anyhow::Error),
}

impl<'a> Member<'a> {
    /// Returns once the leader has taken its port in.
    pub async fn enter(options: &'a Options) -> Result<Self> {
        let was_member = options.state.identity()?.is_some();
        let has_token = matches!(options.credential, Credential::Token { token: Some(_), .. });
        match Self::try_to_enter(options).await {
            // It was removed while it was away, and may have been given a new token.
            Err(error) if error.is::<Removed>() && was_member && has_token => {
                Self::try_to_enter(options).await
            }
            entered => entered,
        }
    }

    async fn try_to_enter(options: &'a Options) -> Result<Self> {
        let (identity, given) = options.identity().await?;
        let mut member = Self {
            options,
            identity,
            addresses: options.state.controllers(),
            controllers: watch::Sender::new(Controllers(Vec::new())),
            changes: RouteChanges::subscribe().context("cannot follow the addresses")?,
            announced: None,
            complaint: String::new(),
        };
        member.hear_of(given)?;
        loop {
            match member.announce().await {
                Ok(()) => return Ok(member),
                Err(Setback::Refused(error)) => return Err(error),
                Err(Setback::Unreachable(error)) => member.wait_after(&error, RETRY).await,
            }
        }
    }

    pub fn name(&self) -> String {
        match &self.identity.holder.role {
            Role::Agent(name) => name.clone(),
            _ => self.options.line.node.clone(),
        }
    }

    fn hear_of(&mut self, news: Vec<Address>) -> Result<()> {
        if news.iter().any(|address| !self.addresses.contains(address)) {
            self.addresses.retain(|address| !news.contains(address));
            self.addresses.splice(..0, news.iter().cloned());
            self.addresses.truncate(MOST_CONTROLLERS.max(news.len()));
            self.options.state.set_controllers(&self.addresses)?;
        } else if !self.controllers.borrow().0.is_empty() {
            return Ok(());
        }
        ensure!(
            !self.addresses.is_empty(),
            "{} names no controller; give --join a token",
            shown(&self.options.state.0)
        );
        self.controllers
            .send_replace(Addresses(self.addresses.clone()).with(Some(&self.identity))?);
        Ok(())
    }

    async fn wait_after(&mut self, error: &anyhow::Error, pause: Duration) {
        let complaint = format!("{error:#}");
        if complaint != self.complaint {
            tracing::warn!("cannot report this host's port: {complaint}; trying again");
            self.complaint = complaint;
        }
        tokio::time::sleep(pause).await;
    }

    async fn send(&self, port: Option<Port>) -> Result<(Target, Streaming<Standing>), Setback> {
        let controllers = self.controllers.borrow().clone();
        let leader = controllers.leader().await.map_err(|error| self.unless_removed(error))?;
        let mut client = leader.connect().await.map_err(Setback::Unreachable)?;
        match client.announce(Announcement { port: port.map(Into::into) }).await {
            Ok(standings) => Ok((leader, standings.into_inner())),
            Err(status) => Err(self.setback(&leader, status)),
        }
    }

    fn unless_removed(&self, error: anyhow::Error) -> Setback {
        if roster::says_removed(&error) {
            self.removed(roster::removed().message().to_owned())
        } else {
            Setback::Unreachable(error)
        }
    }

    fn removed(&self, words: String) -> Setback {
        Setback::Refused(
            self.options.state.forget_identity().err().unwrap_or(Removed(words).into()),
        )
    }

    fn setback(&self, leader: &Target, status: tonic::Status) -> Setback {
        match (status.code(), leader.explain(status)) {
            (Code::PermissionDenied, error) => self.removed(error.to_string()),
            (Code::AlreadyExists | Code::InvalidArgument | Code::FailedPrecondition, error) => {
                Setback::Refused(error)
            }
            (_, error) => Setback::Unreachable(error),
        }
    }

    async fn announce(&mut self) -> Result<(), Setback> {
        if let Credential::Hub(_, membership) = &self.options.credential {
            let candidates = membership.controllers.borrow().clone();
            self.hear_of(candidates).map_err(Setback::Refused)?;
        }
        let port = port_of(&self.options.line).map_err(Setback::Refused)?;
        let (leader, standings) = self.send(Some(port.clone())).await?;
        (self.announced, self.complaint) = (Some((port, leader, standings)), String::new());
        Ok(())
    }

    /// Returns when it must announce its port again.
    async fn listen(&mut self) -> Result<(), Setback> {
        let Some((port, leader, mut standings)) = self.announced.take() else { return Ok(()) };
        loop {
            tokio::select! {
                () = self.changes.next() => if port_of(&self.options.line).is_ok_and(|now| now != port) {
                    return Ok(());
                },
                message = standings.message() => match message {
                    Ok(Some(Standing { controllers })) => {
                        let named = controllers.iter().filter_map(|it| it.parse().ok());
                        self.hear_of(named.collect()).map_err(Setback::Refused)?;
                    }
                    Ok(None) => return Err(Setback::Unreachable(anyhow!("{leader} no longer leads"))),
                    Err(status) => return Err(self.setback(&leader, status)),
                },
            }
        }
    }

    /// Ends only when it is removed.
    pub async fn stay(&mut self) -> Result<Infallible> {
        loop {
            match async {
                self.listen().await?;
                self.announce().await
            }
            .await
            {
                Ok(()) => {}
                Err(Setback::Refused(error)) if error.is::<Removed>() => return Err(error),
                Err(Setback::Refused(error)) => self.wait_after(&error, SLOW_RETRY).await,
                Err(Setback::Unreachable(error)) => self.wait_after(&error, RETRY).await,
            }
        }
    }

    /// It keeps its name and its key.
    pub async fn go_away(&self) {
        if !tokio::time::timeout(FAREWELL_WITHIN, self.send(None)).await.is_ok_and(|it| it.is_ok())
        {
            tracing::warn!(
                "no controller has heard that this host is leaving; `tcpslice remove` takes it out of `status`"
            );
        }
    }
}

impl Options {
    /// With the controllers that come with it.
    async fn identity(&self) -> Result<(Identity, Vec<Address>)> {
        let (token, insists_on_name) = match &self.credential {
            Credential::Hub(own, membership) => {
                return Ok(((**own).clone(), membership.controllers.borrow().clone()));
            }
            Credential::Token { token, insists_on_name } => (token.as_ref(), *insists_on_name),
        };
        let (directory, node) = (shown(&self.state.0), &self.line.node);
        let identity = match (self.state.identity()?, token) {
            (Some(identity), _) => identity,
            (None, Some(token)) => self.state.join(token, node).await?,
            (None, None) => bail!(
                "{directory} holds no membership; give --join the token that `tcpslice token` prints"
            ),
        };
        ensure!(
            token.is_none_or(|token| token.authority == identity.authority()),
            "{directory} holds a membership of another controller than the token's; delete it, or use another --state"
        );
        if let Role::Agent(name) = &identity.holder.role {
            ensure!(
                !insists_on_name || name == node,
                "{directory} holds the membership of `{}`; leave --node out, or use another --state",
                printable(name)
            );
        }
        Ok((identity, token.map(|token| token.controllers.clone()).unwrap_or_default()))
    }
}
