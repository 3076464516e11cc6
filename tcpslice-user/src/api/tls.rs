//! Certificates for mutual TLS.
//!
//! An identity is one PEM file: a private key, its certificate, and the authority's certificate.
//! The common name is the role: `controller`, `operator` or `agent:NODE`.

use std::fs::{self, OpenOptions};
use std::io::Write;
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, bail};
use pem::Pem;
use rcgen::{
    BasicConstraints, CertificateParams, DistinguishedName, DnType, ExtendedKeyUsagePurpose, IsCa,
    Issuer, KeyPair, KeyUsagePurpose,
};
use sha2::{Digest, Sha256};
use tcpslice_core::network::Network;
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
const SERVER_NAME: &str = "controller.tcpslice";
const VALID_FOR: std::time::Duration = std::time::Duration::from_secs(10 * 365 * 86_400);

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

    pub(super) fn file_name(&self) -> String {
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
    pub(super) key: String,
}

impl Holder {
    pub fn of_certificate(der: &[u8]) -> Option<Self> {
        let (_, certificate) = x509_parser::parse_x509_certificate(der).ok()?;
        let role = match certificate.subject().iter_common_name().next()?.as_str().ok()? {
            "controller" => Role::Controller,
            "operator" => Role::Operator,
            other => Role::Agent(other.strip_prefix("agent:")?.to_owned()),
        };
        let digest = Sha256::digest(certificate.public_key().raw);
        Some(Self { role, key: digest.iter().map(|byte| format!("{byte:02x}")).collect() })
    }
}

#[derive(Clone)]
pub struct Identity {
    pub holder: Holder,
    /// The private key and its certificate.
    own: [Pem; 2],
    authority: Arc<RootCertStore>,
    own_validity: Validity,
    authoritys_validity: Validity,
}

/// `None` unless the file has just so many.
fn pem_blocks<const N: usize>(path: &Path) -> Result<Option<[Pem; N]>> {
    Ok(pem::parse_many(read_secret(path)?).ok().and_then(|blocks| blocks.try_into().ok()))
}

fn authoritys_validity(certificate: &Pem, path: &Path) -> Option<Validity> {
    let subject = format!("the authority's certificate in {}", shown(path));
    Validity::of_certificate(certificate.contents(), subject, Kind::Authority)
}

#[allow(deprecated, reason = "ring has no post-quantum key exchange, but tonic's clients use it")]
fn cryptography() -> Arc<CryptoProvider> {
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
        })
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
            Arc::new(OfController(verifier.build()?)),
        )?)
    }

    /// tonic's own acceptor takes no verifier, and so could not say whose certificate has expired.
    pub(crate) fn acceptor(&self) -> Result<TlsAcceptor> {
        let [key, certificate] = self.own.clone().map(Pem::into_contents);
        let key = PrivateKeyDer::try_from(key).map_err(anyhow::Error::msg)?;
        let verifier = WebPkiClientVerifier::builder_with_provider(
            Arc::clone(&self.authority),
            cryptography(),
        );
        let mut config = ServerConfig::builder_with_provider(cryptography())
            .with_safe_default_protocol_versions()?
            .with_client_cert_verifier(Arc::new(OfCallers(verifier.build()?)))
            .with_single_cert(vec![certificate.into()], key)?;
        config.alpn_protocols = vec![b"h2".to_vec()];
        Ok(Arc::new(config).into())
    }
}

fn parameters(common_name: &str, names: Vec<String>) -> Result<CertificateParams> {
    let mut parameters = CertificateParams::new(names)?;
    parameters.distinguished_name = DistinguishedName::new();
    parameters.distinguished_name.push(DnType::CommonName, common_name);
    parameters.not_after = (std::time::SystemTime::now() + VALID_FOR).into();
    Ok(parameters)
}

fn write_secret(path: &Path, text: &str) -> Result<()> {
    let file = OpenOptions::new().write(true).create_new(true).mode(0o600).open(path);
    file.and_then(|mut file| file.write_all(text.as_bytes()))
        .with_context(|| format!("cannot write {}", shown(path)))
}

/// Makes the identities that `directory` lacks, and returns their paths. Nothing is overwritten,
/// so a second run adds the nodes that are new.
pub fn make_identities(network: &Network, directory: &Path) -> Result<Vec<PathBuf>> {
    fs::DirBuilder::new()
        .recursive(true)
        .mode(0o700)
        .create(directory)
        .with_context(|| format!("cannot make {}", shown(directory)))?;
    let agents = network.nodes.iter().map(|node| Role::Agent(node.name.clone()));
    let roles = [Role::Controller, Role::Operator].into_iter().chain(agents);
    let (present, missing): (Vec<Role>, Vec<Role>) =
        roles.partition(|role| directory.join(role.file_name()).exists());
    let (mut made, authority_path) = (Vec::new(), directory.join("ca.pem"));
    if !authority_path.exists() {
        if !present.is_empty() {
            bail!(
                "{} holds identities but not their ca.pem; put it back, or use an empty directory",
                shown(directory)
            );
        }
        let (key, mut authority) =
            (KeyPair::generate()?, parameters("tcpslice authority", Vec::new())?);
        authority.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
        authority.key_usages = vec![KeyUsagePurpose::KeyCertSign];
        write_secret(
            &authority_path,
            &(key.serialize_pem() + &authority.self_signed(&key)?.pem()),
        )?;
        made.push(authority_path.clone());
    }
    let damaged = || format!("{} is damaged", shown(&authority_path));
    let blocks: [Pem; 2] = pem_blocks(&authority_path)?.with_context(damaged)?;
    authoritys_validity(&blocks[1], &authority_path).with_context(damaged)?.warn();
    for role in present {
        if let Ok(identity) = Identity::read(&directory.join(role.file_name())) {
            identity.own_validity.warn();
        }
    }
    let [key, authority] = blocks.map(|block| block.to_string().replace('\r', ""));
    let issuer = KeyPair::from_pem(&key)
        .and_then(|key| Issuer::from_ca_cert_pem(&authority, key))
        .with_context(damaged)?;
    for role in missing {
        let (names, purpose) = match role {
            Role::Controller => (vec![SERVER_NAME.to_owned()], ExtendedKeyUsagePurpose::ServerAuth),
            _ => (Vec::new(), ExtendedKeyUsagePurpose::ClientAuth),
        };
        let (key, mut leaf) = (KeyPair::generate()?, parameters(&role.common_name(), names)?);
        (leaf.extended_key_usages, leaf.use_authority_key_identifier_extension) =
            (vec![purpose], true);
        let path = directory.join(role.file_name());
        write_secret(
            &path,
            &(key.serialize_pem() + &leaf.signed_by(&key, &issuer)?.pem() + &authority),
        )?;
        made.push(path);
    }
    Ok(made)
}
