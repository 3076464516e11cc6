//! A token, and how a host trades it for a certificate.
//!
//! It holds the hash of the authority's certificate, a secret, and where the controllers are. The host
//! sends the secret only once it has found that authority behind the controller's certificate.

use std::str::FromStr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use rcgen::{CertificateParams, KeyPair};
use sha2::{Digest, Sha256};
use tokio_rustls::rustls::CertificateError;
use tonic::Code;
use tonic::transport::{ClientTlsConfig, Endpoint};

use super::proto::JoinRequest;
use super::proto::joining_client::JoiningClient;
use super::tls::{SERVER_NAME, cryptography, fingerprint};
use super::verifiers::OfController;
use super::{Address, CONNECT_TIMEOUT, STATUS_TIMEOUT, convert_status};

const PREFIX: &str = "tcpslice1_";
const SECRET_BYTES: usize = 16;
const AUTHORITY_BYTES: usize = 32;
/// It tells a token that was cut or mistyped from one that is another controller's.
const CHECKSUM_BYTES: usize = 4;
/// Long enough for a controller to start, or for a standby to take over.
const TRIES: usize = 15;
const RETRY: Duration = Duration::from_millis(400);

/// It has neither `Debug` nor `Display`, so that no log can get it.
pub struct Token {
    /// Its fingerprint.
    pub authority: String,
    secret: [u8; SECRET_BYTES],
    pub controllers: Vec<Address>,
}

impl FromStr for Token {
    type Err = anyhow::Error;

    /// A terminal or a mail program may have broken the line.
    fn from_str(text: &str) -> Result<Self> {
        let text: String = text.trim_start_matches('\u{feff}').split_whitespace().collect();
        let encoded = text.strip_prefix(PREFIX).with_context(|| {
            format!(
                "that is not a token, as it does not begin with `{PREFIX}`; `tcpslice token` on \
                 the serving host prints one"
            )
        })?;
        let read = || {
            let bytes = URL_SAFE_NO_PAD.decode(encoded).ok()?;
            let (body, checksum) = bytes.split_last_chunk::<CHECKSUM_BYTES>()?;
            let body = Sha256::digest(body).starts_with(checksum).then_some(body)?;
            let (authority, rest) = body.split_first_chunk::<AUTHORITY_BYTES>()?;
            let (&secret, controllers) = rest.split_first_chunk()?;
            let controllers = str::from_utf8(controllers).ok()?.split(',');
            let controllers =
                controllers.map(|it| it.parse().ok().filter(|it| matches!(it, Address::Tcp(..))));
            Some(Self {
                authority: hex::encode(authority),
                secret,
                controllers: controllers.collect::<Option<_>>()?,
            })
        };
        read().context("the token is cut short or mistyped; copy it again, whole")
    }
}

impl Token {
    pub fn new(authority: String, controllers: Vec<Address>) -> Result<Self> {
        let mut secret = [0; SECRET_BYTES];
        cryptography()
            .secure_random
            .fill(&mut secret)
            .map_err(|_| anyhow!("the system gives no random numbers"))?;
        Ok(Self { authority, secret, controllers })
    }

    /// All that a controller keeps of it.
    pub fn fingerprint(&self) -> String {
        fingerprint(&self.secret)
    }

    pub fn reveal(&self) -> Result<String> {
        let controllers = Vec::from_iter(self.controllers.iter().map(Address::to_string)).join(",");
        let body =
            [&hex::decode(&self.authority)?, &self.secret[..], controllers.as_bytes()].concat();
        let whole = [&body, &Sha256::digest(&body)[..CHECKSUM_BYTES]].concat();
        Ok(format!("{PREFIX}{}", URL_SAFE_NO_PAD.encode(whole)))
    }

    /// Returns the text of an identity. Only the public half of `key` travels.
    pub async fn redeem(&self, name: &str, key: &KeyPair) -> Result<String> {
        let request = JoinRequest {
            secret: self.secret.into(),
            name: name.to_owned(),
            certificate_request: CertificateParams::default()
                .serialize_request(key)?
                .der()
                .to_vec(),
        };
        let mut excuses = Vec::new();
        for _ in 0..TRIES {
            excuses.clear();
            for address in &self.controllers {
                match self.ask(address, request.clone()).await? {
                    Ok(certificates) => return Ok(key.serialize_pem() + &certificates),
                    Err(excuse) => excuses.push(format!("{address}: {excuse}")),
                }
            }
            tokio::time::sleep(RETRY).await;
        }
        bail!(
            "no controller of the token answers ({}); is `tcpslice up --serve` running there?",
            excuses.join("; ")
        )
    }

    /// The inner error is one that another try or another candidate may not have.
    async fn ask(&self, address: &Address, request: JoinRequest) -> Result<Result<String, String>> {
        let verifier = Arc::new(OfController::Pinned(self.authority.clone()));
        let endpoint = Endpoint::try_from(format!("https://{address}"))?
            .tls_config_with_verifier(ClientTlsConfig::new().domain_name(SERVER_NAME), verifier)?
            .timeout(STATUS_TIMEOUT);
        let connected = tokio::time::timeout(CONNECT_TIMEOUT, endpoint.connect()).await;
        let channel = match connected.map_err(|_| anyhow!("no answer")).and_then(|it| Ok(it?)) {
            Ok(channel) => channel,
            Err(error) => {
                let cause = error.root_cause().to_string();
                ensure!(
                    !cause.contains(&CertificateError::UnknownIssuer.to_string()),
                    "the controller at {address} is not the one that made the token; get a new one there"
                );
                return Ok(Err(cause));
            }
        };
        match JoiningClient::new(channel).join(request).await {
            Ok(reply) => Ok(Ok(reply.get_ref().certificate.clone() + &reply.get_ref().authority)),
            Err(status) => {
                let words = convert_status::clean(status.message().to_owned());
                let is_final = matches!(
                    status.code(),
                    Code::PermissionDenied | Code::AlreadyExists | Code::InvalidArgument
                );
                if is_final { Err(anyhow!("cannot join: {words}")) } else { Ok(Err(words)) }
            }
        }
    }
}
