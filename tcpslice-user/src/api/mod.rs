//! The gRPC API: where a controller is, and how to reach it safely.
//!
//! Plain text is used only on a Unix socket or loopback. No flag turns TLS off anywhere else.

pub mod authority;
pub mod convert;
mod convert_setup;
mod convert_status;
pub mod leader;
pub mod revoked;
pub mod tls;
pub mod token;
pub(crate) mod validity;
pub(crate) mod verifiers;

use std::error::Error;
use std::fmt;
use std::net::{IpAddr, SocketAddr, ToSocketAddrs};
use std::path::PathBuf;
use std::str::FromStr;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
use tcpslice_common::abi::CONTROL_PORT;
use tcpslice_core::controller::status::Status;
use tcpslice_core::controller::{Preview, Suggestion};
use tcpslice_core::network::text::printable;
use tokio_rustls::rustls::AlertDescription;
use tonic::transport::{Channel, Endpoint};

use self::leader::Controllers;
use self::proto::controller_client::ControllerClient;
use self::tls::Identity;
use self::validity::{Kind, Lapse};
use self::verifiers::CONTROLLERS_CERTIFICATE;

#[allow(clippy::all, reason = "generated code")]
pub mod proto {
    tonic::include_proto!("tcpslice.v1");
}

pub const DEFAULT_SOCKET: &str = "/run/tcpslice/controller.sock";

/// The largest honest message, a router's whole table at `max_flows`, has about 20 MB.
pub const MAX_MESSAGE_BYTES: usize = 32 << 20;
/// A status with a long reason for every flow.
const MAX_REPLY_BYTES: usize = 128 << 20;

/// A peer that misses a ping for this long is cut off.
pub const KEEPALIVE: Duration = Duration::from_secs(2);
const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);
const STATUS_TIMEOUT: Duration = Duration::from_secs(10);

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Address {
    Unix(PathBuf),
    Tcp(String, u16),
}

impl FromStr for Address {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        if let Some(path) = text.strip_prefix("unix://").or(text.strip_prefix("unix:")) {
            return Ok(Self::Unix(path.into()));
        }
        if text.contains('/') && !text.contains("://") {
            return Ok(Self::Unix(text.into()));
        }
        if let Ok(address) = text.parse::<SocketAddr>() {
            return Ok(Self::Tcp(address.ip().to_string(), address.port()));
        }
        if let Ok(address) = text.trim_matches(['[', ']']).parse::<IpAddr>() {
            return Ok(Self::Tcp(address.to_string(), CONTROL_PORT));
        }
        let (host, port) = text
            .split_once(':')
            .map_or((text, Ok(CONTROL_PORT)), |(host, port)| (host, port.parse()));
        let is_name = !host.is_empty()
            && host.chars().all(|c| c.is_ascii_alphanumeric() || ".-_".contains(c));
        let port = port
            .ok()
            .filter(|_| is_name)
            .ok_or("write HOST, HOST:PORT, [IPv6]:PORT or the path of a Unix socket")?;
        Ok(Self::Tcp(host.to_owned(), port))
    }
}

/// Several, with commas between them.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Addresses(pub Vec<Address>);

impl FromStr for Addresses {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let mut items: Vec<String> = Vec::new();
        for piece in text.split(',') {
            // A socket's path may have a comma in it.
            let begins_another = piece.trim_start().starts_with('/') || piece.contains(':');
            match items.last_mut().filter(|last| last.contains('/') && !begins_another) {
                Some(path) => *path = format!("{path},{piece}"),
                None => items.push(piece.trim_start().to_owned()),
            }
        }
        items.iter().map(|item| item.parse()).collect::<Result<_, _>>().map(Self)
    }
}

impl Addresses {
    pub fn with(self, identity: Option<&Identity>) -> Result<Controllers> {
        let targets = self.0.into_iter().map(|address| Target::new(address, identity.cloned()));
        targets.collect::<Result<_>>().map(Controllers)
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Unix(path) => f.write_str(&crate::input::shown(path)),
            Self::Tcp(host, port) if host.contains(':') => write!(f, "[{host}]:{port}"),
            Self::Tcp(host, port) => write!(f, "{host}:{port}"),
        }
    }
}

impl Address {
    /// Decided from the text alone, so that no name server has a say in it.
    pub fn require_tls_unless_local(&self, identity: Option<&Identity>) -> Result<()> {
        let is_local = match self {
            Self::Unix(_) => true,
            Self::Tcp(host, _) => {
                host == "localhost"
                    || host.parse().is_ok_and(|ip: IpAddr| ip.to_canonical().is_loopback())
            }
        };
        if !is_local && identity.is_none() {
            bail!(
                "{self} is neither a Unix socket nor loopback, so it needs mutual TLS; make \
                 certificates with `tcpslice certs`, and pass one with --identity"
            );
        }
        Ok(())
    }

    pub fn resolve(host: &str, port: u16) -> Result<SocketAddr> {
        let host = if host == "localhost" { "127.0.0.1" } else { host };
        (host, port)
            .to_socket_addrs()
            .ok()
            .and_then(|mut found| found.next())
            .with_context(|| format!("cannot resolve {host}"))
    }
}

/// A controller to connect to.
#[derive(Clone)]
pub struct Target {
    address: Address,
    /// `None` without TLS.
    identity: Option<Identity>,
}

impl fmt::Display for Target {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.address.fmt(f)
    }
}

impl Target {
    pub fn new(address: Address, identity: Option<Identity>) -> Result<Self> {
        address.require_tls_unless_local(identity.as_ref())?;
        let identity = identity.filter(|_| matches!(address, Address::Tcp(..)));
        Ok(Self { address, identity })
    }

    pub async fn connect(&self) -> Result<ControllerClient<Channel>> {
        self.warn_of_dates();
        let endpoint = match (&self.address, &self.identity) {
            (Address::Unix(path), _) => {
                Endpoint::try_from(format!("unix://{}", std::path::absolute(path)?.display()))?
            }
            (Address::Tcp(host, port), None) => {
                Endpoint::try_from(format!("http://{}", Address::resolve(host, *port)?))?
            }
            (address, Some(identity)) => {
                identity.secure(Endpoint::try_from(format!("https://{address}"))?)?
            }
        };
        let endpoint = endpoint.http2_keep_alive_interval(KEEPALIVE).keep_alive_timeout(KEEPALIVE);
        let connected = tokio::time::timeout(CONNECT_TIMEOUT, endpoint.connect()).await;
        let channel = connected
            .map_err(|_| anyhow!("no answer"))
            .and_then(|channel| Ok(channel?))
            .map_err(|error| {
                if let Some(fault) = self.certificate_fault(error.as_ref()) {
                    return fault;
                }
                let cause = error.root_cause().to_string();
                let fix = if cause.contains("ermission") {
                    "run this with sudo"
                } else {
                    "is it running there?"
                };
                anyhow!("cannot reach a controller at {self} ({cause}); {fix}")
            })?;
        Ok(ControllerClient::new(channel).max_decoding_message_size(MAX_REPLY_BYTES))
    }

    pub async fn status(&self) -> Result<Status> {
        let mut client = self.connect().await?;
        let reply =
            tokio::time::timeout(STATUS_TIMEOUT, client.get_status(proto::StatusRequest {})).await;
        Ok(reply
            .map_err(|_| anyhow!("the controller at {self} does not answer"))?
            .map_err(|it| self.explain(it))?
            .into_inner()
            .into())
    }

    /// Whether the file was applied, and what it does or would do.
    pub async fn reload(&self, request: proto::ReloadRequest) -> Result<(bool, Preview)> {
        let reply = self
            .connect()
            .await?
            .reload(request)
            .await
            .map_err(|it| self.explain(it))?
            .into_inner();
        Ok((reply.applied, Preview { flows: reply.flows.into_iter().map(Into::into).collect() }))
    }

    pub async fn suggest(&self) -> Result<Vec<Suggestion>> {
        let reply = self.connect().await?.suggest(proto::SuggestRequest {}).await;
        let reply = reply.map_err(|it| self.explain(it))?.into_inner();
        Ok(reply.slices.into_iter().map(Into::into).collect())
    }

    pub async fn tell_capacity(&self, request: proto::CapacityRequest) -> Result<()> {
        let reply = self.connect().await?.tell_capacity(request).await;
        reply.map(drop).map_err(|it| self.explain(it))
    }

    pub async fn make_token(&self, valid_for: Duration) -> Result<String> {
        let request = proto::TokenRequest { valid_for_s: valid_for.as_secs() };
        let reply = self.connect().await?.make_token(request).await;
        Ok(convert_status::clean(reply.map_err(|it| self.explain(it))?.into_inner().token))
    }

    pub async fn remove_member(&self, name: String) -> Result<()> {
        let reply = self.connect().await?.remove_member(proto::RemoveRequest { name }).await;
        reply.map(drop).map_err(|it| self.explain(it))
    }

    /// A failed call, as one sentence.
    pub(crate) fn explain(&self, status: tonic::Status) -> anyhow::Error {
        match std::iter::successors(status.source(), |&cause| cause.source()).last() {
            Some(cause) => self.certificate_fault(&status).unwrap_or_else(|| {
                anyhow!(
                    "the connection to the controller failed ({})",
                    printable(&cause.to_string())
                )
            }),
            None => {
                anyhow!(
                    "the controller says: {}",
                    convert_status::clean(status.message().to_owned())
                )
            }
        }
    }

    /// The cause of a failed connection, if it lies in either end's dates.
    fn certificate_fault(&self, error: &(dyn Error + 'static)) -> Option<anyhow::Error> {
        if let Some(fault) = self.identity.as_ref()?.fault() {
            return Some(anyhow!(fault));
        }
        if let Some(lapse) = Lapse::behind(error) {
            let fault = lapse.describe(CONTROLLERS_CERTIFICATE, Kind::Identity);
            return Some(anyhow!("cannot trust {self}: {fault}"));
        }
        // h2 keeps only the text of an error. TLS has this one alert for both ends of the dates.
        let alert = format!("{:?}", AlertDescription::CertificateExpired);
        let mut causes = std::iter::successors(Some(error), |&cause| cause.source());
        causes.any(|cause| cause.to_string().contains(&alert)).then(|| {
            anyhow!(
                "the controller at {self} takes this certificate for expired or not yet valid, \
                 which by this machine's clock it is not; set the clock that is wrong"
            )
        })
    }

    pub(crate) fn warn_of_dates(&self) {
        self.identity.iter().for_each(Identity::warn_of_dates);
    }
}
