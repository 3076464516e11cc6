//! Certificates for mutual TLS.
//!
//! An identity is one PEM file: a private key, its certificate, and the authority's certificate.
//! The common name is the role: `controller`, `operator` or `agent:NODE`.

use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result};
use pem::Pem;
use rcgen::KeyPair;
use sha2::{Digest, Sha256};
use tokio_rustls::TlsAcceptor;
use tokio_rustls::rustls::client::WebPkiServerVerifier;
use tokio_rustls::rustls::crypto::CryptoProvider;
use tokio_rustls::rustls::pki_types::PrivateKeyDer;
use tokio_rustls::rustls::server::WebPkiClientVerifier;
use tokio_rustls::rustls::{RootCertStore, ServerConfig};
use tonic::transport::{self, ClientTlsConfig, Endpoint};

use super::validity::{Kind, Validity};
use super::verifiers::{OfCallers, OfController};
use crate::input::shown;
use crate::system::file_name_for;
use crate::system::once::warn_once;
use crate::system::secret::read_secret;

/// The name in the controller's certificate. It is fixed, so that a controller can move, and no
/// agent's certificate has it.
pub(super) const SERVER_NAME: &str = "controller.tcpslice";

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Role {
    Controller,
    Operator,
    Agent(String),
}

impl Role {
    pub(super) fn common_name(&self) -> String {
        match self {
            Self::Controller => "controller".to_owned(),
            Self::Operator => "operator".to_owned(),
            Self::Agent(node) => format!("agent:{node}"),
        }
    }

    pub fn file_name(&self) -> String {
        match self {
            Self::Agent(node) => format!("agent-{}.pem", file_name_for(node)),
            other => format!("{}.pem", other.common_name()),
        }
    }
}

/// Whom a certificate names.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Holder {
    pub role: Role,
    /// The SHA-256 of its public key, in hex. A hash of the whole certificate would not do, as
    /// anyone can turn an ECDSA signature into another valid one.
    pub key: String,
}

/// The SHA-256, in hex.
pub fn fingerprint(bytes: &[u8]) -> String {
    hex::encode(Sha256::digest(bytes))
}

impl Holder {
    pub fn of_certificate(der: &[u8]) -> Option<Self> {
        let (_, certificate) = x509_parser::parse_x509_certificate(der).ok()?;
        let role = match certificate.subject().iter_common_name().next()?.as_str().ok()? {
            "controller" => Role::Controller,
            "operator" => Role::Operator,
            other => Role::Agent(other.strip_prefix("agent:")?.to_owned()),
        };
        Some(Self { role, key: fingerprint(certificate.public_key().raw) })
    }
}

#[derive(Clone)]
pub struct Identity {
    pub holder: Holder,
    /// The private key and its certificate.
    own: [Pem; 2],
    authority: Arc<RootCertStore>,
    authoritys_certificate: Pem,
    pub(super) own_validity: Validity,
    authoritys_validity: Validity,
}

/// `None` unless the file has just so many.
pub(super) fn pem_blocks<const N: usize>(path: &Path) -> Result<Option<[Pem; N]>> {
    Ok(pem::parse_many(read_secret(path)?).ok().and_then(|blocks| blocks.try_into().ok()))
}

pub(super) fn authoritys_validity(certificate: &Pem, path: &Path) -> Option<Validity> {
    let subject = format!("the authority's certificate in {}", shown(path));
    Validity::of_certificate(certificate.contents(), subject, Kind::Authority)
}

#[allow(deprecated, reason = "ring has no post-quantum key exchange, but tonic's clients use it")]
pub(super) fn cryptography() -> Arc<CryptoProvider> {
    Arc::new(tokio_rustls::rustls::crypto::ring::default_provider())
}

impl Identity {
    pub fn read(path: &Path) -> Result<Self> {
        pem_blocks(path)?.and_then(|blocks| Self::of_blocks(blocks, path)).with_context(|| {
            format!("{} is not an identity that `tcpslice certs` made", shown(path))
        })
    }

    fn of_blocks([key, certificate, authority]: [Pem; 3], path: &Path) -> Option<Self> {
        KeyPair::try_from(key.contents()).ok()?;
        let mut roots = RootCertStore::empty();
        roots.add(authority.contents().into()).ok()?;
        let subject = format!("the certificate in {}", shown(path));
        Some(Self {
            holder: Holder::of_certificate(certificate.contents())?,
            own_validity: Validity::of_certificate(
                certificate.contents(),
                subject,
                Kind::Identity,
            )?,
            authoritys_validity: authoritys_validity(&authority, path)?,
            own: [key, certificate],
            authority: Arc::new(roots),
            authoritys_certificate: authority,
        })
    }

    /// As a token pins it.
    pub fn authority(&self) -> String {
        fingerprint(self.authoritys_certificate.contents())
    }

    /// Why its own certificate is not valid now.
    pub(super) fn fault(&self) -> Option<String> {
        self.own_validity.fault()
    }

    /// rustls trusts an authority whatever its dates, but other clients of the API may not.
    pub(crate) fn warn_of_dates(&self) {
        match self.fault() {
            None => {
                [&self.own_validity, &self.authoritys_validity].into_iter().for_each(Validity::warn)
            }
            Some(fault) if self.holder.role == Role::Controller => warn_once(fault),
            // A client gives this as the cause when its connection fails.
            Some(_) => {}
        }
    }

    pub(super) fn secure(&self, endpoint: Endpoint) -> Result<Endpoint> {
        let [key, certificate] = self.own.each_ref().map(pem::encode);
        let own = transport::Identity::from_pem(certificate, key);
        let verifier = WebPkiServerVerifier::builder_with_provider(
            Arc::clone(&self.authority),
            cryptography(),
        );
        Ok(endpoint.tls_config_with_verifier(
            ClientTlsConfig::new().identity(own).domain_name(SERVER_NAME),
            Arc::new(OfController::Known(verifier.build()?)),
        )?)
    }

    /// tonic's own acceptor takes no verifier, and so could not say whose certificate has expired.
    /// A host that joins has no certificate yet, and knows the authority's only by its hash.
    pub(crate) fn acceptor(&self, lets_hosts_join: bool) -> Result<TlsAcceptor> {
        let [key, certificate] = self.own.clone().map(Pem::into_contents);
        let key = PrivateKeyDer::try_from(key).map_err(anyhow::Error::msg)?;
        let verifier = WebPkiClientVerifier::builder_with_provider(
            Arc::clone(&self.authority),
            cryptography(),
        );
        let verifier = if lets_hosts_join { verifier.allow_unauthenticated() } else { verifier };
        let authority = lets_hosts_join.then(|| self.authoritys_certificate.contents().to_vec());
        let chain = [certificate].into_iter().chain(authority).map(Into::into).collect();
        let mut config = ServerConfig::builder_with_provider(cryptography())
            .with_safe_default_protocol_versions()?
            .with_client_cert_verifier(Arc::new(OfCallers(verifier.build()?)))
            .with_single_cert(chain, key)?;
        config.alpn_protocols = vec![b"h2".to_vec()];
        Ok(Arc::new(config).into())
    }
}
